"""Observations in memory, with their labels and time axes."""
