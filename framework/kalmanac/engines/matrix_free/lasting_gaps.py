"""A preconditioner for the cells that are gaps at every time, as on land, if those are few.

Filling a wide hole in a smooth field is badly conditioned, and for these cells the same at every step. So their block
of `Completion`'s matrix B is factorised once for each of a few bands of frequency in time, and once for the first step.
"""

import itertools

import numpy as np
from scipy import fft
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_matrix

from kalmanac.engines.matrix_free.filter import WaveFilter
from kalmanac_backends import Array

MOST_CELLS = 1200
_BAND_EDGES = (0.02, 0.05, 0.1, 0.2, 0.45)  # as shares of the highest frequency


class LastingGaps:
    """A matrix R with R R' near the inverse of B on some `cells` (across, along), and the identity elsewhere."""

    def __init__(self, waves: WaveFilter, cells: np.ndarray) -> None:
        operators, noise, count = waves.operators, waves.noise, int(cells.sum())
        self._device, later = waves.device, waves.steps - 1
        chosen = csr_matrix((np.ones(count), np.flatnonzero(cells), np.arange(count + 1)), (count, cells.size))
        self._chosen = self._device.put_sparse(chosen, waves.dtype)
        edges = np.unique(np.round(later * np.array([0, *_BAND_EDGES, 1])).astype(int))
        self._bands = [slice(0, 1), *(slice(1 + low, 1 + high) for low, high in itertools.pairwise(edges))]
        power, coherence = operators.transport.power, operators.transport.coherence
        first, second = (waves.get(array) for array in (waves.gains[0], waves.predicted[1]))
        spectra = [1 / (operators.first + noise) + power * first**2 / (second + noise)]
        for band in self._bands[1:]:
            memory = np.maximum(
                1 + power - 2 * coherence * np.cos(np.pi * (band.start + band.stop - 2) / 2 / later), 1e-9
            )
            spectra.append(1 / (operators.process / memory + noise))
        factors = [_factor(noise * spectrum, cells) for spectrum in spectra]
        self._roots = [self._device.put(solve_triangular(upper, np.eye(count)), waves.dtype) for upper in factors]
        sizes = [band.stop - band.start for band in self._bands]
        self.log_determinant = float(2 * np.dot(sizes, [np.log(np.diag(upper)).sum() for upper in factors]))
        """Of the inverse of R R'."""

    def times(self, stack: Array, transposed: bool = False) -> Array:
        """R, or its transpose, times a stack."""
        steps, batch = stack.shape[:2]
        given = (self._chosen @ stack.reshape(steps * batch, -1).T).T.reshape(steps, batch, -1)
        mapped = given.copy()
        if transposed:
            mapped[1:] = self._device.to_waves(mapped[1:], (0,))
        for band, root in zip(self._bands, self._roots, strict=True):
            rows = mapped[band].reshape(-1, len(root))
            mapped[band] = (rows @ (root if transposed else root.T)).reshape(mapped[band].shape)
        if not transposed:
            mapped[1:] = self._device.from_waves(mapped[1:], (0,))
        return stack + (self._chosen.T @ (mapped - given).reshape(steps * batch, -1).T).T.reshape(stack.shape)


def _factor(spectrum: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor of the matrix that multiplies each wave by `spectrum`, between some cells.

    A product of cosines is the sum of two, so each entry sums a function of lag over a cell's mirror images.
    """
    by_lag = fft.dctn(np.pad(spectrum, (0, 1)), type=1) / (4 * spectrum.size)
    lags = []
    for along, count in zip(np.nonzero(cells), cells.shape, strict=True):
        mirrored = along[:, None] + along + 1
        lags.append([np.abs(along[:, None] - along), np.minimum(mirrored, 2 * count - mirrored)])
    matrix = np.sum([by_lag[pair] for pair in itertools.product(*lags)], axis=0)
    matrix[np.diag_indices(len(matrix))] *= 1 + 1e-12  # which only makes it a little less near
    return np.asarray(cholesky(matrix))
