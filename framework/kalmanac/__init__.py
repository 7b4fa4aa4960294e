"""State-space models: exact filters and smoothers, constrained EM, counts and fields."""
