"""Values at sites and times, taken from a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, stored
from kalmanac.data import times


@stored("Records")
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


class Columns(NamedTuple):
    """Which column of a long table holds what."""

    time: str
    coordinates: tuple[str, ...]
    value: str
    covariates: tuple[str, ...]
    variance: str | None

    def site_table(self, sites: Any) -> pd.DataFrame:
        """Sites as a table of the coordinates, which are s1 and s2 if they have no names yet."""
        if isinstance(sites, pd.DataFrame):
            return sites
        try:
            array = np.array(sites, float).reshape(len(sites), -1)
            return pd.DataFrame(array, columns=list(self.coordinates or ("s1", "s2")[: array.shape[1]]))
        except (TypeError, ValueError):
            raise DataError(f"Sites are a table, or an array with a column for each of {self.coordinates}.") from None

    def table(self, records: Records) -> pd.DataFrame:
        """The reverse of `read_records`."""
        columns = {self.time: records.times[records.step]} | dict(zip(self.coordinates, records.sites.T, strict=True))
        columns |= {self.value: records.z} | dict(zip(self.covariates, records.regressors.T[1:], strict=True))
        return pd.DataFrame(columns | ({self.variance: records.variances} if self.variance else {}))


def numbers(table: pd.DataFrame, names: Sequence[str], role: str) -> np.ndarray:
    """(rows, names) finite values."""
    if absent := [name for name in names if name not in table]:
        raise DataError(f"The table has no column {absent[0]!r} for {role}; it has {list(table)}.")
    values = np.empty((len(table), len(names)))
    for k, name in enumerate(names):
        column = table[name]
        is_time = column.dtype.kind in "Mm"
        values[:, k] = np.nan if is_time else pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if not (finite := np.isfinite(values[:, k])).all():
            row = finite.argmin()
            raise DataError(
                f"Column {name!r} has {column.iloc[row]!s} at row {table.index[row]}; {role} must be finite numbers."
            )
    return values


def regressors_of(table: pd.DataFrame, covariates: Sequence[str]) -> np.ndarray:
    """A one, then the covariates."""
    return np.column_stack([np.ones(len(table)), numbers(table, covariates, "the covariates")])


def read_records(table: pd.DataFrame, columns: Columns, after: pd.Index | None = None) -> Records:
    """The rows of a table that have a value. With `after`, the times continue that index."""
    for role, name in (("time", columns.time), ("value", columns.value)):
        if name not in table:
            raise DataError(f"The table has no column {name!r}: name its {role} with {role}=; it has {list(table)}.")
    row_times = table[columns.time]
    index, step = times.lattice(row_times) if after is None else times.following(after, pd.Index(row_times))
    seen = table[columns.value].notna().to_numpy()
    if not seen.any():
        raise DataError(f"Column {columns.value!r} has no observed value.")
    table, step = table if seen.all() else table[seen], step[seen]
    order = np.argsort(step, kind="stable")
    variances = None if columns.variance is None else numbers(table, [columns.variance], "the variances")[:, 0]
    if variances is not None and variances.min() <= 0:
        raise DataError(
            f"Column {columns.variance!r} has a variance that is not positive at row {table.index[variances.argmin()]}."
        )
    sites, z = numbers(table, columns.coordinates, "the coordinates"), numbers(table, [columns.value], "the values")
    regressors, known = regressors_of(table, columns.covariates), None if variances is None else variances[order]
    return Records(index.rename(columns.time), step[order], sites[order], z[order, 0], regressors[order], known)


def require_inside(sites: np.ndarray, bounds: np.ndarray, coordinates: tuple[str, ...], margin: float = 0.05) -> None:
    """Refuse sites (S, dimensions) further outside the domain than a `margin` of its size."""
    if sites.shape[1] != len(bounds):
        raise ModelError(f"bounds has {len(bounds)} axes, but the sites have the coordinates {list(coordinates)}.")
    slack = margin * np.ptp(bounds, axis=1)
    if (outside := (sites < bounds[:, 0] - slack) | (sites > bounds[:, 1] + slack)).any():
        row, axis = np.argwhere(outside)[0]
        raise DataError(
            f"A site has {coordinates[axis]} = {sites[row, axis]:g}, outside the model's bounds "
            f"{bounds[axis].tolist()}. Fit with wider bounds."
        )
