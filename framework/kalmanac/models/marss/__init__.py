"""Multivariate autoregressive models with linear constraints, in the letters of R's MARSS."""
