"""Tell whether a basis is too coarse for its data: what it leaves is then alike at neighbouring sites."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

_SITES_PER_FUNCTION = 2  # with fewer, a finer basis has nothing to resolve
_TIMES, _MOST_PAIRS = 6, 5000  # that are looked at, and at each
_LEAST_CORRELATION, _LEAST_STANDARD_ERRORS = 0.1, 6


def neighbour_correlation(
    step: np.ndarray, functions: int, residuals: Callable[[int], tuple[np.ndarray, np.ndarray]]
) -> float:
    """Of each residual with that of the nearest site; 0 if it is slight, or could be chance.

    `step` is the time of each record, and `residuals` gives the positions and the residuals of one time.
    """
    crowded, pairs = np.flatnonzero(np.bincount(step) > _SITES_PER_FUNCTION * functions), []
    for time in crowded[:: 1 + len(crowded) // _TIMES]:
        positions, values = residuals(int(time))
        rows = np.arange(0, len(values), 1 + len(values) // _MOST_PAIRS)
        nearest = KDTree(positions, balanced_tree=False).query(positions[rows], 2)[1]
        pairs.append([values[rows], values[np.where(nearest[:, 0] == rows, nearest[:, 1], nearest[:, 0])]])
    if not pairs:
        return 0.0
    own, neighbours = np.hstack(pairs)
    correlation = float(own @ neighbours / (np.sqrt((own @ own) * (neighbours @ neighbours)) or 1.0))
    return correlation if correlation > max(_LEAST_CORRELATION, _LEAST_STANDARD_ERRORS / np.sqrt(len(own))) else 0.0
