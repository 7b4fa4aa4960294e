"""Reading data, and putting it on a regular time axis."""
