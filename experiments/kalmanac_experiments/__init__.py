"""The `kalmanac` command: configured, tracked and sharded runs."""
