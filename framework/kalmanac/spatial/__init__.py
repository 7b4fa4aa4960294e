"""Space: bases, integration grids, propagators, and values at sites."""
