"""Jobs of several fits."""
