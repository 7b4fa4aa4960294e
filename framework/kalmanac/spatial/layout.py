"""How some sites lie: on a grid or scattered, which cells suit them, and which places are near them."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from kalmanac.spatial.pixels import Lattice, Pixels, shape_in

OFF_LATTICE = 0.15
"""How far a site may lie from the centre of its cell, in steps: coordinates are often rounded in files."""

_LEAST_FILLED = 0.02  # a lattice that its sites fill less than this is only the rounding of scattered coordinates
_REMOTE = 2.0  # times the distance within which nine in ten sites have a neighbour
_CELLS_PER_SITE, _MOST_CELLS_FOR_FEW_SITES = 16, 4096


def lattice_for(pixels: Pixels, sites: np.ndarray, per_time: int, bounds: np.ndarray | None) -> Lattice:
    """The cells for data at these sites, of which one time has at most `per_time`."""
    own, spanned = own_lattice(sites), range_of(sites)
    own_steps = None if own is None else own.steps
    if pixels.shape is None and own_steps is not None:
        if bounds is not None:  # whole cells of the data's grid, as far as the bounds reach
            spanned += np.trunc((bounds - spanned) / own_steps[:, None] * (1 + 1e-9)) * own_steps[:, None]
        return Lattice(spanned, tuple(((np.ptp(spanned, axis=1) / own_steps).round().astype(int) + 1).tolist()))
    extent = np.ptp(spanned if bounds is None else bounds, axis=1)
    if pixels.shape is None:
        cells = min(_CELLS_PER_SITE * per_time, max(_MOST_CELLS_FOR_FEW_SITES, per_time))
        side = (extent.prod() / cells) ** (1 / len(extent))
        counts = tuple(np.maximum(np.round(extent / side), 4).astype(int).tolist())
    else:
        counts = shape_in(pixels, len(extent))
    if bounds is not None or own_steps is None:
        return Lattice(spanned if bounds is None else bounds, counts)
    sides = (extent + own_steps) / counts  # so that a coarser cell is a block of the data's
    return Lattice(spanned + np.outer(sides - own_steps, [0.5, -0.5]), counts)


def range_of(sites: np.ndarray) -> np.ndarray:
    """(dimensions, 2) the least and the greatest of each coordinate."""
    return np.array([[along.min(), along.max()] for along in sites.T])


def own_lattice(sites: np.ndarray) -> Lattice | None:
    """The grid that the sites lie on, which may have holes; None if they are scattered."""
    axes = [np.sort(pd.unique(along)) for along in sites.T]
    counts = [_cells_along(values) for values in axes]
    if min(counts) < 2 or math.prod(counts) * _LEAST_FILLED > len(sites):
        return None
    lattice = Lattice(np.array([values[[0, -1]] for values in axes]), tuple(counts))
    return lattice if _is_held(lattice, sites).mean() >= _LEAST_FILLED else None


def is_near(points: np.ndarray, sites: np.ndarray, reach: np.ndarray | float = 0.0) -> np.ndarray:
    """Which points are in a cell of the sites' own grid or, among scattered sites, no more remote than those are.

    A point that stands for a cell reaches so far along each axis.
    """
    if (lattice := own_lattice(sites)) is not None:
        sides = np.maximum(lattice.steps / 2, reach) * (1 + 1e-9)
        held = KDTree(lattice.points[_is_held(lattice, sites)] / sides, balanced_tree=False)
        return np.asarray(held.query(points / sides, p=np.inf, distance_upper_bound=1.0)[0] <= 1)
    tree = KDTree(distinct := np.unique(sites, axis=0))
    spacing = np.quantile(tree.query(distinct, 2)[0][:, 1], 0.9) if len(distinct) > 1 else np.inf
    return np.asarray(tree.query(points)[0] <= max(_REMOTE * spacing, np.max(reach)))


def one_in_each_cell(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    """The row of one of the sites for each cell that holds any, in the order of the cells."""
    rows = np.full(lattice.size, -1)
    rows[lattice.cells_of(sites)] = np.arange(len(sites))
    return rows[rows >= 0]


def _is_held(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    return np.bincount(lattice.cells_of(sites), minlength=lattice.size) > 0


def _cells_along(values: np.ndarray) -> int:
    """How many evenly spaced cells hold some increasing values; 0 if no such cells do."""
    if len(values) < 2:
        return 0
    gaps = np.diff(values)
    positions = np.r_[0, np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).cumsum()]
    is_even = np.abs((values - values[0]) / np.ptp(values) * positions[-1] - positions).max() <= OFF_LATTICE
    return int(positions[-1]) + 1 if is_even else 0
