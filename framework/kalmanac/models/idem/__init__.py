"""Integro-difference equation models: fields that spread and drift over space."""
