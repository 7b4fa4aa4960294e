"""The linear Gaussian system, and what it says about data."""
