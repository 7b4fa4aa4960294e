"""The prior of the first field of pixels, as a spectrum."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac.spatial.covariances import matern_spectrum
from kalmanac.spatial.pixels import Lattice

_SPIN_UP = 100  # steps
_SMOOTHNESS = 2.5  # of what the first field has beyond the process's own variation


class First(NamedTuple):
    """A spectrum, and its slopes in those of the process noise and of `Transport.power`."""

    spectrum: np.ndarray
    by_process: np.ndarray | float
    by_power: np.ndarray | float


class FirstField:
    """From an IDEM's `initial_var`: a number, {"first": variance, "range": distance} or, by default, a range alone.

    The default is the field after a long spin-up, plus a smooth one of that range whose variance `first_var` is
    estimated. A prior that is merely wide would not do: most waves hold only noise, which it would take for a signal
    that then fades, and so the kernel would come out too wide.
    """

    def __init__(self, initial_var: Any, lattice: Lattice, space: ParameterSpace) -> None:
        self._earlier_var = initial_var if isinstance(initial_var, int | float) else None
        self.position = None
        if self._earlier_var is None and "first" in initial_var:
            self._given = initial_var["first"] * matern_spectrum(lattice, initial_var.get("range", 0.0), 0.5)
        elif self._earlier_var is None:
            self.position = int(space.add("first_var", None, SQUARE, default=0.0)[0])
            self.excess = matern_spectrum(lattice, initial_var["range"], _SMOOTHNESS)

    def at(self, params: np.ndarray, process: np.ndarray, power: np.ndarray) -> First:
        """At params (p,)."""
        if self._earlier_var is not None:
            return First(self._earlier_var * power + process, 1.0, self._earlier_var)
        if self.position is None:
            return First(self._given, 0.0, 0.0)
        total, slope = _geometric_sum(power)
        return First(total * process + params[self.position] * self.excess, total, slope * process)


def _geometric_sum(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the powers below `_SPIN_UP`, and its slope."""
    loss = np.where(np.abs(1 - ratio) < 1e-7, 1e-7, 1 - ratio)
    gone = -np.expm1(_SPIN_UP * np.log1p(-np.minimum(loss, 1 - 1e-16)))
    return gone / loss, (gone / loss - _SPIN_UP * (1 - gone) / np.maximum(1 - loss, 1e-16)) / loss


def range_like(frames: np.ndarray, lattice: Lattice) -> float:
    """The range at which the smooth part has a variogram that rises as steeply as that of frames with NaN for gaps.

    The rise is measured from the shortest lag that has data, which leaves out their noise.
    """
    variance, extent = float(np.nanvar(frames)) or 1.0, float(np.ptp(lattice.bounds, axis=1).max())
    steepest = variance / extent**2
    for axis, (count, side) in enumerate(zip(lattice.counts, lattice.steps, strict=True)):
        along, nearest = frames.swapaxes(1, 1 + axis), None
        for lag in 2 ** np.arange(int(np.log2(count))):
            changes = along[:, lag:] - along[:, :-lag]
            if len(changes := changes[~np.isnan(changes)]):
                here = np.array([(lag * side) ** 2, 0.5 * np.mean(changes**2)])
                run, rise = (1.0, 0.0) if nearest is None else here - nearest
                steepest, nearest = max(steepest, rise / run), here if nearest is None else nearest
    return float(np.sqrt(variance / (4 * (_SMOOTHNESS - 1) * steepest)))
