"""Spatial observations: reading them from a table, and reducing each time's to the size of the basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular

from kalmanac.data import times
from kalmanac.errors import DataError
from kalmanac.idem.bases import Basis


@dataclass(frozen=True, eq=False)
class Records:
    """The rows that have a value, in order of time."""

    times: pd.Index  # regular
    step: np.ndarray  # (rows,) position in `times`
    sites: np.ndarray  # (rows, dimensions)
    z: np.ndarray
    regressors: np.ndarray  # (rows, 1 + covariates), a one first
    variances: np.ndarray | None  # if known

    def at(self, step: int) -> slice:
        """The rows of one time."""
        return slice(*np.searchsorted(self.step, [step, step + 1]))

    def followed_by(self, later: "Records") -> "Records":
        """These and the records of the times that follow."""
        return Records(
            self.times.append(later.times),
            np.r_[self.step, later.step + len(self.times)],
            np.r_[self.sites, later.sites],
            np.r_[self.z, later.z],
            np.r_[self.regressors, later.regressors],
            None if self.variances is None else np.r_[self.variances, later.variances],
        )


def as_table(data: Any, value: str) -> pd.DataFrame:
    """A long table from itself, from an xarray object, or from the path of a file."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        from kalmanac.data.reader import read_table

        return read_table(data, layout="spatial")
    if hasattr(data, "dims"):
        data = data.to_dataframe() if hasattr(data, "data_vars") else data.to_dataframe(name=value)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "IDEM data are a long table of time, coordinates and value, an xarray object, or a file's path."
        )
    return data.reset_index() if any(name is not None and name not in data for name in data.index.names) else data


def numbers(table: pd.DataFrame, names: Sequence[str], role: str) -> np.ndarray:
    """(rows, names) finite values."""
    if absent := [name for name in names if name not in table]:
        raise DataError(f"The table has no column {absent[0]!r} for {role}; it has {list(table)}.")
    values = np.empty((len(table), len(names)))
    for k, name in enumerate(names):
        column = table[name]
        values[:, k] = (
            np.nan
            if column.dtype.kind in "Mm"
            else pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        )
        if not (finite := np.isfinite(values[:, k])).all():
            row = finite.argmin()
            raise DataError(
                f"Column {name!r} has {column.iloc[row]!s} at row {table.index[row]}; {role} must be finite numbers."
            )
    return values


def regressors_of(table: pd.DataFrame, covariates: Sequence[str]) -> np.ndarray:
    """A one, then the covariates."""
    return np.column_stack([np.ones(len(table)), numbers(table, covariates, "the covariates")])


def read_records(table: pd.DataFrame, model: Any, after: pd.Index | None = None) -> Records:
    """The columns that a model with resolved names uses. With `after`, the times continue that index."""
    for role in ("time", "value"):
        if getattr(model, role) not in table:
            raise DataError(
                f"The table has no column {getattr(model, role)!r}: name its {role} with {role}=; it has {list(table)}."
            )
    index, step = (
        times.lattice(table[model.time]) if after is None else times.following(after, pd.Index(table[model.time]))
    )
    seen = table[model.value].notna().to_numpy()
    if not seen.any():
        raise DataError(f"Column {model.value!r} has no observed value.")
    table, step = table if seen.all() else table[seen], step[seen]
    order = np.argsort(step, kind="stable")
    variances = None if model.variance is None else numbers(table, [model.variance], "the variances")[:, 0]
    if variances is not None and variances.min() <= 0:
        raise DataError(
            f"Column {model.variance!r} has a variance that is not positive at row {table.index[variances.argmin()]}."
        )
    return Records(
        index.rename(model.time),
        step[order],
        numbers(table, model.coordinates, "the coordinates")[order],
        numbers(table, [model.value], "the values")[order, 0],
        regressors_of(table, model.covariates)[order],
        None if variances is None else variances[order],
    )


class Reduced:
    """All that the likelihood needs of the records, in a size that does not grow with their number.

    Each time's weighted [basis | regressors | z] is rotated so that at most as many rows as there are basis
    functions depend on the state. Of the other rows only the cross-products remain. z is first reduced by
    its least-squares fit, and the regressors made orthogonal, so that large offsets cost no digits.
    """

    def __init__(self, records: Records, basis: Basis, bounds: np.ndarray) -> None:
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
            self.design[step * varies, : len(design)] = design
        self.rest_count = len(records.z) - int((~np.isnan(self.columns[..., -1])).sum())

    def _centred(self, records: Records) -> np.ndarray:
        """Sets `fit`, the least-squares beta, and `triangle`, which maps beta - fit to the orthogonal regressors."""
        orthogonal, triangle = np.linalg.qr(records.regressors)
        count, lengths = len(records.z), np.linalg.norm(records.regressors, axis=0)
        if count < len(lengths) or (np.abs(np.diag(triangle)) <= 1e-11 * lengths).any():
            raise DataError("The covariates are constant or collinear (an intercept is always included); drop one.")
        self.triangle, self.fit = triangle / np.sqrt(count), solve_triangular(triangle, orthogonal.T @ records.z)
        residual = records.z - records.regressors @ self.fit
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
        self._tiles = [
            (rows, columns, values * weights[rows, None]) for rows, columns, values in basis.tiles(sites, bounds)
        ]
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
