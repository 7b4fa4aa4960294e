"""`fit_many`: a fit for each of many series, in chunks on Dask."""
