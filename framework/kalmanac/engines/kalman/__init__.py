"""The engine for Gaussian observations, where the Kalman filter and smoother are exact."""
