"""Flat, seeded tasks on Dask."""
