"""Values at sites and times, taken from a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base.codec import stored
from kalmanac.base.errors import DataError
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


def as_table(data: Any, value: str) -> pd.DataFrame:
    """A long table from itself, from an xarray object, or from the path of a file."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        from kalmanac.readers.reader import read_table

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
