"""The sequential filter and smoother, compiled for the CPU."""
