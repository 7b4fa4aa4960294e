"""Values at sites and times, taken from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import ADDED, DESCRIPTIVE, DataError, stored
from kalmanac.data import times
from kalmanac.data.ticks import chained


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
    arguments: np.ndarray | None = field(default=None, metadata=ADDED)  # (rows, columns) that a family names
    source: dict[str, Any] | None = field(default=None, metadata=DESCRIPTIVE)  # see `readers.formats.netcdf.describe`

    def at(self, step: int) -> slice:
        """The rows of one time."""
        return slice(*np.searchsorted(self.step, [step, step + 1]))

    def take(self, rows: np.ndarray | slice) -> "Records":
        """Some of the rows, on the same time axis."""
        kept: dict[str, Any] = {name: column[rows] for name, column in self._by_row().items()}
        return replace(self, **kept)

    def between(self, first: int, stop: int) -> "Records":
        """The times from `first` up to, but not including, `stop`."""
        kept = self.take(slice(*np.searchsorted(self.step, [first, stop])))
        return replace(kept, times=self.times[first:stop], step=kept.step - first)

    def followed_by(self, later: "Records") -> "Records":
        """These and the records of the times that follow."""
        later = replace(later, step=later.step + len(self.times))
        joined: dict[str, Any] = {
            name: np.concatenate([column, getattr(later, name)]) for name, column in self._by_row().items()
        }
        return replace(self, times=chained(self.times, later.times), **joined)

    def _by_row(self) -> dict[str, Any]:
        return {name: column for name, column in vars(self).items() if isinstance(column, np.ndarray)}


class Columns(NamedTuple):
    """Which column of a long table holds what."""

    time: str
    coordinates: tuple[str, ...]
    value: str
    covariates: tuple[str, ...]
    variance: str | None
    arguments: tuple[str, ...] = ()  # of a family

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
        if records.arguments is not None:
            columns |= dict(zip(self.arguments, records.arguments.T, strict=True))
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
    if not seen.any() and after is None:
        raise DataError(f"Column {columns.value!r} has no observed value.")
    table, step = table if seen.all() else table[seen], step[seen]
    variances = None if columns.variance is None else numbers(table, [columns.variance], "the variances")[:, 0]
    if variances is not None and (variances <= 0).any():
        raise DataError(
            f"Column {columns.variance!r} has a variance that is not positive at row {table.index[variances.argmin()]}."
        )
    sites, z = numbers(table, columns.coordinates, "the coordinates"), numbers(table, [columns.value], "the values")
    arguments = numbers(table, columns.arguments, "the family's arguments") if columns.arguments else None
    parts = (step, sites, z[:, 0], regressors_of(table, columns.covariates), variances, arguments)
    records = Records(index.rename(columns.time), *parts, table.attrs.get("netcdf"))
    return records if (np.diff(step) >= 0).all() else records.take(np.argsort(step, kind="stable"))
