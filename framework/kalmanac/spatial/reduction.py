"""Reduce each time's values at sites to at most as many rows as there are basis functions."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from kalmanac.base import DataError
from kalmanac.spatial.bases import Basis
from kalmanac.spatial.records import Records
from kalmanac_backends import single_thread


class Reduced:
    """All that the likelihood needs of the records, in a size that does not grow with their number.

    Each time's weighted [basis | regressors | z] is rotated so that at most as many rows as there are basis
    functions depend on the state. Of the other rows only the cross-products remain. z is first reduced by
    its least-squares fit, and the regressors made orthogonal, so that large offsets cost no digits.
    """

    @single_thread()
    def __init__(self, records: Records, basis: Basis, bounds: np.ndarray) -> None:
        self.basis, self.bounds, self._known_noise = basis, bounds, records.variances is not None
        steps, m = len(records.times), basis.count(len(bounds))
        rows = min(m, int(np.bincount(records.step).max()))
        columns = self._centred(records)
        weights = np.ones(len(records.z)) if records.variances is None else records.variances**-0.5
        columns *= weights[:, None]
        self.columns = np.full((steps, rows, columns.shape[1]), np.nan)  # [regressors | z]
        self.rest, self.log_weights = np.zeros((columns.shape[1],) * 2), float(np.log(weights).sum())
        designs: dict[int, np.ndarray] = {}
        factor, previous = None, slice(0)
        for step in np.unique(records.step):
            own = records.at(step)
            if factor is None or not all(np.array_equal(a[own], a[previous]) for a in (records.sites, weights)):
                factor = _Factor(basis, bounds, records.sites[own], weights[own])
            kept, previous = factor.rotate(columns[own]), own
            designs[step], self.columns[step, : len(kept)] = factor.design, kept
            if len(kept) < own.stop - own.start:
                self.rest += columns[own].T @ columns[own] - kept.T @ kept
        varies = any(design is not designs[step] for design in designs.values())
        self.design = np.zeros((steps if varies else 1, rows, m))
        for step, design in designs.items():
            self.design[step if varies else 0, : len(design)] = design
        self.rest_count = len(records.z) - int((~np.isnan(self.columns[..., -1])).sum())

    @property
    def noise_guess(self) -> float:
        """A first guess of the noise variance: what the basis cannot explain, if enough rows show that."""
        total, kept = self.variance or 1.0, (~np.isnan(self.columns[..., -1])).sum()
        guess = self.rest[-1, -1] / self.rest_count if self.rest_count > 0.2 * kept else 0.1 * total
        return 1.0 if self._known_noise else max(guess, 1e-8 * total)

    def _centred(self, records: Records) -> np.ndarray:
        """Sets the least-squares `beta`, and `triangle`, which maps a change in it to the orthogonal regressors."""
        orthogonal, triangle = np.linalg.qr(records.regressors)
        count, lengths = len(records.z), np.linalg.norm(records.regressors, axis=0)
        if count < len(lengths) or (np.abs(np.diag(triangle)) <= 1e-11 * lengths).any():
            raise DataError("The covariates are constant or collinear (an intercept is always included); drop one.")
        self.triangle, self.beta = triangle / np.sqrt(count), solve_triangular(triangle, orthogonal.T @ records.z)
        residual = records.z - records.regressors @ self.beta
        self.variance = float(np.mean(residual**2))
        return np.column_stack([orthogonal * np.sqrt(count), residual])


class _Factor:
    """A root of Phi'Phi for one set of weighted sites, by pivoted Cholesky; Phi itself if that is smaller."""

    def __init__(self, basis: Basis, bounds: np.ndarray, sites: np.ndarray, weights: np.ndarray) -> None:
        self._m = basis.count(len(bounds))
        self._tiles = None
        if len(sites) <= self._m:
            self.design = basis.matrix(sites, bounds) * weights[:, None]
            return
        tiles = basis.tiles(sites, bounds)
        self._tiles = [(rows, columns, values * weights[rows, None]) for rows, columns, values in tiles]
        gram = np.zeros((self._m, self._m))
        for _, columns, values in self._tiles:
            gram[columns[:, None], columns] += values.T @ values
        root, pivots, rank, _ = lapack.dpstrf(gram)
        self._order, self._root = pivots[:rank] - 1, np.triu(root[:rank, :rank])
        self.design = np.triu(root[:rank])[:, np.argsort(pivots)]

    def rotate(self, columns: np.ndarray) -> np.ndarray:
        """The part of some columns that the basis can explain, in the coordinates of `design`."""
        if self._tiles is None:
            return columns
        products = np.zeros((self._m, columns.shape[1]))
        for rows, functions, values in self._tiles:
            products[functions] += values.T @ columns[rows]
        return np.asarray(solve_triangular(self._root, products[self._order], trans="T"))
