"""Engines turn a model and its data into a likelihood, and into states given the data. See `protocols`."""
