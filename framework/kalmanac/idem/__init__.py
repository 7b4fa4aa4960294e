"""The parts of an `IDEM`: bases over space, and kernels of your own."""

from kalmanac.spatial.bases import Bisquare, Constant, Cosine, Gaussian
from kalmanac.spatial.propagators import Kernel

__all__ = ["Bisquare", "Constant", "Cosine", "Gaussian", "Kernel"]
