"""Integro-difference equation models: fields that spread and drift over space."""

from kalmanac.idem.bases import Bisquare, Constant, Cosine, Gaussian
from kalmanac.idem.propagators import Kernel

__all__ = ["Bisquare", "Constant", "Cosine", "Gaussian", "Kernel"]
