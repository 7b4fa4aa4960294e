"""Figures from arrays and frames alone. They never touch pyplot, so they are safe in threads and leave no state."""
