"""The kinds of model. Each is a map from parameters to one state-space system."""
