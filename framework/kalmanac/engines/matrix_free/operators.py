"""What the matrix-free engine asks of dynamics."""

from typing import NamedTuple, Protocol

import numpy as np

from kalmanac.spatial.pixels import Lattice
from kalmanac.spatial.transport import Transport


class Operators(NamedTuple):
    """The dynamics at one set of parameters. A spectrum is a frame that holds the variance of each cosine wave."""

    transport: Transport
    process: np.ndarray  # the spectrum of the process noise
    first: np.ndarray  # that of the first field


class Slopes(NamedTuple):
    """The gradients of a batch of values, on the host. Frames are (batch, across, along)."""

    by_log_blur: np.ndarray  # a frame, for the factor by which the transport multiplies each wave
    by_offsets: np.ndarray  # (dimensions, batch, 1 or cells)
    by_power: np.ndarray  # a frame, for `Transport.power`
    by_process: np.ndarray
    by_first: np.ndarray
    by_noise: np.ndarray  # (batch,) for the variance of a cell's reading


class HasOperators(Protocol):
    """What dynamics that say `is_matrix_free` offer in place of their matrices."""

    lattice: Lattice

    flow_changes: np.ndarray
    """(any, p) orthogonal changes to the parameters, each of which moves the flow by a cell in root mean square.
    There are none if forecasts are to keep the fitted flow."""

    flow_memory: int
    """How many of the latest frames show the present flow."""

    def operators(self, params: np.ndarray) -> Operators:
        """At params (p,)."""

    def pull_back(self, params: np.ndarray, operators: Operators, slopes: Slopes) -> np.ndarray:
        """(batch, p) gradients for the parameters."""
