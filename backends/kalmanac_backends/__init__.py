"""Kalman kernels: arrays in, arrays out."""
