"""Writing results so that they last."""
