"""Start values for a field of pixels, by least squares of each frame on the one before."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from kalmanac.models.idem.start import likely_shifts
from kalmanac.spatial.pixels import Lattice
from kalmanac.spatial.reduction import Pooled
from kalmanac.spatial.transport import Transport
from kalmanac_backends import HOST, Backend

_MOST_VALUES = 2**19  # in the pairs of frames that are compared
_BLURS = (4.0, 4.0, 2.0, 2.0, 1.0, 1.0)  # in cells, for one Gauss-Newton step each


class Rough(NamedTuple):
    """First estimates."""

    flow: np.ndarray  # (dimensions, functions) coefficients of the offsets, in cells
    mass: float
    misfit: float  # the mean square that they leave
    reach: float  # the distance over which what they leave is correlated


def rough_estimates(pooled: Pooled, flow_basis: np.ndarray) -> Rough:
    """`flow_basis` is (cells or 1, functions). The likelihood has a maximum every few cells of offset."""
    lattice, seen = pooled.lattice, pooled.seen
    paired = np.flatnonzero(seen[:-1] & seen[1:])
    if not len(paired):
        return Rough(
            np.zeros((len(lattice.counts), flow_basis.shape[1])), 0.5, pooled.variance or 1.0, lattice.steps.min()
        )
    paired = paired[:: -(-len(paired) // max(2, _MOST_VALUES // lattice.size))]
    frames = pooled.means(-1)
    before, after = (lattice.roughly_filled(frames[at]) for at in (paired, paired + 1))
    pairs, one = _Pairs(lattice, before, after, ~np.isnan(frames[paired + 1])), np.ones((1, 1))
    shifts = likely_shifts(before.reshape(len(paired), -1), after.reshape(len(paired), -1), lattice.counts)
    flow = min((pairs.refined(shift[:, None], one, _BLURS[3:]) for shift in shifts), key=pairs.roughness)
    if len(flow_basis) > 1:
        uniform = np.linalg.lstsq(flow_basis, np.ones(len(flow_basis)), rcond=1e-3)[0]
        flow = pairs.refined(flow * uniform, flow_basis, _BLURS)
    moved = pairs.moved(flow @ flow_basis.T, 0.7)
    mass = float(np.clip(np.vdot(moved, after * pairs.seen) / (np.vdot(moved, moved * pairs.seen) or 1.0), 0.1, 0.99))
    left = after - mass * moved
    misfit = max(float(np.mean(left[pairs.seen] ** 2)), 1e-6 * pooled.variance) or 1.0
    roughness = np.mean(np.diff(left, axis=1) ** 2) / (np.mean(left**2) or 1.0)
    return Rough(flow, mass, misfit, float(lattice.steps[0] / np.clip(np.sqrt(roughness), 4 / lattice.counts[0], 2)))


class _Pairs(NamedTuple):
    lattice: Lattice
    before: np.ndarray
    after: np.ndarray
    seen: np.ndarray  # the cells of `after` that have data

    def moved(self, offsets: np.ndarray, blur: float) -> np.ndarray:
        """The earlier frames, blurred by so many cells and read at these offsets."""
        transport = Transport.of(self.lattice, Backend(), np.ones(self.lattice.shape), offsets)
        return HOST.from_waves(transport.forward(HOST.to_waves(_blurred(self.before, blur))))

    def roughness(self, offsets: np.ndarray) -> float:
        """The misfit of the small features, which is what a likelihood weighs most."""
        misfit = _blurred(self.after, 1.0) - self.moved(offsets, 1.0)
        return float(np.mean((misfit - _blurred(misfit, 4.0))[self.seen] ** 2))

    def refined(self, flow: np.ndarray, basis: np.ndarray, blurs: tuple[float, ...]) -> np.ndarray:
        """Gauss-Newton steps on ever sharper frames (Lucas and Kanade 1981), each no longer than its blur."""
        for blur in blurs:
            blur = min(blur, max(1.0, min(self.lattice.counts) / 16))
            moved = self.moved(flow @ basis.T, blur)
            misfit = (_blurred(self.after, blur) - moved) * self.seen
            slopes = [np.gradient(moved, axis=1 + axis) * self.seen for axis in range(len(flow))]

            def by_cell(first: np.ndarray, second: np.ndarray) -> np.ndarray:
                return np.asarray(np.einsum("tij,tij->ij", first, second).reshape(len(basis), -1).sum(axis=1))

            normal = np.block([[basis.T * by_cell(one, other) @ basis for other in slopes] for one in slopes])
            ridge = (1e-3 * np.trace(normal) / len(normal) or 1.0) * np.eye(len(normal))
            step = np.linalg.solve(normal + ridge, np.concatenate([by_cell(one, misfit) @ basis for one in slopes]))
            step = step.reshape(flow.shape)
            flow = flow + step / max(1.0, np.abs(step @ basis.T).max() / blur)
        return flow


def _blurred(frames: np.ndarray, cells: float) -> np.ndarray:
    return np.asarray(gaussian_filter(frames, (0, cells, cells)))
