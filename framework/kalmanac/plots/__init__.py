"""Figures. They never touch pyplot, so they are safe in threads and leave no global state."""
