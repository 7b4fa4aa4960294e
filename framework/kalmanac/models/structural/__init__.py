"""Structural time series: trend, seasonals, cycle, autoregression and regression."""
