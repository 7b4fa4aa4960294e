"""Give each value its fold: at random, or as the user did for the rows of y, wherever those rows went."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, check_count, generator, warn
from kalmanac.data import Observations, rows_by_member
from kalmanac.engines.family_sites import FamilyAtSites
from kalmanac.engines.sites import AtSites
from kalmanac.readers.sites import as_table
from kalmanac.spatial.records import read_records
from kalmanac.workflows.splits import require_modest

_ROW = "kalmanac row"


def folds_of_series(folds: Any, y: Any, data: Observations, seed: int) -> tuple[pd.Index, np.ndarray]:
    """The names of the folds, and the position (N, T, n) of each value's fold among them; -1 where it has none."""
    is_seen, numbers = ~np.isnan(data.y), np.full(data.y.shape, -1)
    if not _is_a_number(folds):
        folds = _at_steps(_like(y, folds), y, data)[is_seen]
    names, numbers[is_seen] = _numbered(folds, int(is_seen.sum()), seed)
    return names, numbers


def folds_of_field(folds: Any, y: Any, sites: AtSites, seed: int) -> tuple[pd.Index, np.ndarray]:
    """The names of the folds, and the position of each record's fold among them; -1 where it has none."""
    return _numbered(folds if _is_a_number(folds) else _by_record(folds, y, sites), len(sites.data.z), seed)


def _is_a_number(folds: Any) -> bool:
    return not isinstance(folds, Mapping | list | tuple) and np.ndim(folds) == 0


def _numbered(folds: Any, count: int, seed: int) -> tuple[pd.Index, np.ndarray]:
    """The names of the folds and the position of each of `count` values, from a number of folds or their labels."""
    if _is_a_number(folds):
        folds = min(check_count("folds", folds, 2), count)
        numbers, names = generator(seed, 12).permutation(count) % max(folds, 1), pd.RangeIndex(1, folds + 1)
    else:
        numbers, labels = pd.factorize(folds, sort=True)
        names = pd.Index(labels.tolist(), tupleize_cols=False)
    if not len(names):
        raise DataError("There is no observed value that has a fold.")
    require_modest("folds", len(names), count)
    if foldless := (numbers < 0).sum():
        warn(f"{foldless} of {count} values have no fold, so every fit sees them and they are not scored.")
    return names, numbers


def _as_labels(folds: Any) -> np.ndarray:
    """An array of objects, which has room for None. It goes through pandas, since NumPy makes numbers of dates."""
    try:
        return np.asarray(pd.Series(np.ravel(folds)).to_numpy(object)).reshape(np.shape(folds))
    except ValueError:
        raise DataError("The rows of folds differ in length, and it needs a fold for each value.") from None


def _like(y: Any, folds: Any) -> Any:
    """The folds of an xarray object, with its axes in its order."""
    if not hasattr(y, "dims"):
        return folds
    if hasattr(folds, "dims") and set(folds.dims) <= set(y.dims):
        folds = folds if all(folds[axis].equals(y[axis]) for axis in folds.dims) else folds.reindex_like(y)
        return folds.broadcast_like(y).transpose(*y.dims)
    has_its_shape = not isinstance(folds, pd.Series | pd.DataFrame) and np.shape(folds) == getattr(y, "shape", None)
    return y.copy(data=np.asarray(folds)) if has_its_shape else folds


def _at_steps(folds: Any, y: Any, data: Observations) -> np.ndarray:
    """The label (N, T, n) of the fold of each cell of `data`, which were read from y."""
    rows, (count, _, width) = rows_by_member(y, data.labels.is_continuous), data.y.shape
    if isinstance(folds, Mapping):
        if set(folds) != set(keys := data.labels.keys or ()):
            raise DataError(f"The keys of folds, {list(folds)}, are not those of y's replicates, {list(keys)}.")
        parts = [folds[key] for key in keys]
    elif data.labels.keys is None or isinstance(folds, pd.Series | pd.DataFrame):
        parts = [folds] * count
    elif len(folds) == count:
        parts = list(folds)
    elif count == 1:
        parts = [folds]
    else:
        raise DataError(f"folds has {len(folds)} entries, and needs a fold for each value of {count} replicates.")
    labels = np.full(data.y.shape, None, object)
    for member, (own, part) in enumerate(zip(rows * (count // len(rows)), parts, strict=True)):
        values, times = _by_row(part, data.labels.series)
        if times is None and own.are_steps and len(values) == data.steps:  # padded to the longest replicate
            values = values[: own.steps]
        given = own.steps if own.places is None else len(own.places)
        is_by_time = times is not None and own.index is not None and (own.are_among(times) or not _is_a_count(times))
        arranged = own.arrange(values, "folds", times) if is_by_time or len(values) in (given, own.steps) else ()
        if len(arranged) < own.steps:
            raise DataError(f"folds has shape {np.shape(part)}, and needs a fold for each value: {(given, width)}.")
        labels[member, : own.steps] = arranged[: own.steps]
    return labels


def _by_row(folds: Any, series: tuple[str, ...]) -> tuple[np.ndarray, pd.Index | None]:
    """One replicate's folds as (rows, n or 1), and the labels of those rows."""
    if hasattr(folds, "dims"):
        folds = (folds.transpose("time", ...) if "time" in folds.dims else folds).to_pandas()
    if isinstance(folds, pd.DataFrame) and set(series) <= set(map(str, folds)):
        folds = folds.rename(columns=str)[list(series)]
    values = _as_labels(folds)
    if len(series) == 1 and sum(length > 1 for length in values.shape) == 1:
        values = values.ravel()
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    if values.ndim != 1 and values.shape[1:] not in ((1,), (len(series),)):
        raise DataError(f"folds has shape {values.shape}, and needs a fold for each value of {len(series)} series.")
    return values.reshape(len(values), -1), folds.index if isinstance(folds, pd.Series | pd.DataFrame) else None


def _by_record(folds: Any, y: Any, sites: AtSites) -> np.ndarray:
    """The label of each record's fold, from those of all the rows of y or of the rows that have a value."""
    table, value = as_table(y, sites.columns.value), sites.columns.value
    # The number of each row is read as a covariate, and so goes wherever its row goes.
    numbered = read_records(table.assign(**{_ROW: np.arange(len(table))}), sites.columns._replace(covariates=(_ROW,)))
    rows = (sites.informative(numbered) if isinstance(sites, FamilyAtSites) else numbered).regressors[:, 1].astype(int)
    folds = _like(y, folds)
    if not isinstance(y, pd.DataFrame) and not hasattr(y, "dims"):
        warn("folds go with the rows as read_table gives them, which may not be their order in the file.")
    elif isinstance(folds, pd.Series) and isinstance(y, pd.DataFrame) and _goes_by_label(folds.index, y.index, rows):
        return _as_labels(folds.loc[y.index[rows]])
    labels = _as_labels(folds).ravel()
    for covered in (np.arange(len(table)), np.flatnonzero(table[value].notna()), np.sort(rows)):
        if len(labels) == len(covered):
            return np.asarray(labels[covered.searchsorted(rows)])
    raise DataError(f"folds has shape {np.shape(folds)}, and needs a fold for each value: {(len(table),)}.")


def _goes_by_label(own: pd.Index, of_table: pd.Index, rows: np.ndarray) -> bool:
    """Whether a Series of folds is to be looked up by the labels of a table's `rows`, and not taken in order."""
    if own.equals(of_table) or own.equals(of_table[np.sort(rows)]):
        return False
    can_be_looked_up = own.is_unique and of_table.is_unique and bool(of_table[rows].isin(own).all())
    if not _is_a_count(own):
        if not can_be_looked_up:
            raise DataError("The index of folds does not name each row of y once. Give it y's index, or pass an array.")
    elif can_be_looked_up and len(own) == len(of_table):
        warn("folds is matched to y by its index, and not row by row. To be sure, give both the same index.")
    return can_be_looked_up


def _is_a_count(index: pd.Index) -> bool:
    """Whether rows are merely numbered from 0."""
    return bool(index.equals(pd.RangeIndex(len(index))))
