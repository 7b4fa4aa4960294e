"""Maximum likelihood for every model: one problem, one optimiser, one fitting loop."""
