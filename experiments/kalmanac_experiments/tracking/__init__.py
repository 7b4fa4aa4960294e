"""The record of runs in MLflow. Only the driver writes to it."""
