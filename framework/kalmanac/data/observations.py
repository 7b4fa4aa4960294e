"""Turn what a user passes as y and covariates into arrays and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import DataError, frozen, require_memory, stored, warn
from kalmanac.data import clock
from kalmanac.data.alignment import Rows
from kalmanac.data.dates import month_number
from kalmanac.data.fill_values import without_fill_values
from kalmanac.data.labels import Labels


@stored("Observations")
@dataclass(frozen=True, eq=False)
class Observations:
    """A batch of series, padded with NaN to one length."""

    y: np.ndarray  # (N, T, n)
    covariates: np.ndarray  # (N or 1, at least T, k): rows beyond T lie in the future; NaN is a gap
    labels: Labels

    @property
    def steps(self) -> int:
        """T."""
        return int(self.y.shape[1])

    @cached_property
    def window(self) -> "Window":
        """These steps, with their covariates. Gaps are filled, with values that cannot matter."""
        return Window(0, without_gaps(self.covariates[:, : self.steps]))

    @property
    def window_with_gaps(self) -> "Window":
        """The same with NaN in the gaps, for a family."""
        return Window(0, self.covariates[:, : self.steps])

    @property
    def has_covariate_gaps(self) -> bool:
        """Whether a covariate is missing at one of the T steps."""
        return bool(np.isnan(self.covariates[:, : self.steps]).any())

    def take(self, rows: np.ndarray) -> "Observations":
        """Some members of the batch."""
        keys = self.labels.keys and tuple(self.labels.keys[row] for row in rows)
        spans = self.labels.spans and tuple(self.labels.spans[row] for row in rows)
        covariates = self.covariates if len(self.covariates) == 1 else self.covariates[rows]
        return Observations(self.y[rows], covariates, replace(self.labels, keys=keys, spans=spans))

    def member(self, key: Any) -> "Observations":
        """One member as a series of its own, with its own times and no padding."""
        keys = list(self.labels.keys or ())
        if key not in keys:
            raise DataError(f"There is no replicate {key!r}; there are {keys[:12]}.")
        row = keys.index(key)
        one, steps = self.take(np.array([row])), self.labels.length(row, self.steps)
        span = self.labels.index if self.labels.spans is None else self.labels.spans[row]
        labels = Labels(self.labels.series, None if isinstance(span, int) else span, unit=self.labels.unit)
        covariates = one.covariates if steps == self.steps else one.covariates[:, :steps]
        return Observations(one.y[:, :steps], covariates, labels)


class Window(NamedTuple):
    """The steps that a system is wanted for.

    Attributes
    ----------
    first : int
        How many steps of the data came before.
    covariates : numpy.ndarray
        (B or 1, steps, k) the columns that the model names in `covariate_names`. In continuous time one more follows,
        with the time since the step before.
    """

    first: int
    covariates: np.ndarray

    @property
    def steps(self) -> int:
        """How many steps."""
        return int(self.covariates.shape[1])


def without_gaps(covariates: np.ndarray) -> np.ndarray:
    """Each gap filled with the greatest value of its column, which any model must be able to take."""
    if not np.isnan(covariates).any():
        return covariates
    greatest = np.nan_to_num(np.fmax.reduce(covariates, axis=1, keepdims=True), nan=1.0)
    return np.where(np.isnan(covariates), greatest, covariates)


def observe(y: Any, covariates: Any = None, names: Sequence[str] = (), continuous: bool = False) -> Observations:
    """The data of a model that uses the covariates `names`.

    A dict, or a list of arrays or tables, is a batch whose members may differ in length. Labelled times
    are put on a regular axis or, if time is `continuous`, only in order.
    """
    if isinstance(y, Observations):
        return y
    y, covariates = split_covariates(_as_members(y), covariates, names)
    if isinstance(y, Mapping):
        return _observe_members(y, covariates, names, continuous)
    if continuous:
        _require_times_as_index(y)
    values, labels = as_batch(y)
    if _has_a_column_per_month(y):
        warn("Each month of y is a series of its own. km.read_table reads a table of years by months as one series.")
    rows = rows_of(y, continuous)
    for note in rows.notes:
        warn(note)
    return placed(values, labels, rows, covariates, names)


def rows_of(y: Any, continuous: bool = False) -> Rows:
    """Where `observe` puts the rows of one array or table."""
    if isinstance(y, Observations):
        return Rows(y.steps, y.labels.index, is_continuous=continuous)
    y = _from_xarray(y)
    is_table = isinstance(y, pd.Series | pd.DataFrame)
    if continuous:
        return Rows.in_order(y.index)
    if is_table or (hasattr(y, "dims") and holds_times(y.get_index(y.dims[1]))):
        given = y.index if is_table else y.get_index(y.dims[1])
        return Rows.on_lattice(given, width=y.size // len(given))
    shape = np.shape(y)
    return Rows(shape[len(shape) == 3], y.get_index(y.dims[1]) if hasattr(y, "dims") else None)


def rows_by_member(y: Any, continuous: bool = False) -> list[Rows]:
    """`rows_of` each of the replicates that were given apart, or of y as a whole."""
    y = _as_members(y)
    return [rows_of(each, continuous) for each in (y.values() if isinstance(y, Mapping) else [y])]


def placed(
    y: np.ndarray, labels: Labels, rows: Rows, covariates: Any, names: Sequence[str], before: pd.Index | None = None
) -> Observations:
    """Values (N, rows, n) and their covariates at their steps. In continuous time, `before` are the earlier times."""
    y = y if rows.are_steps else frozen(rows.arrange(y, "y", axis=1))
    known, labels = read_covariates(covariates, names, rows, len(y)), replace(labels, index=rows.index)
    if not rows.is_continuous:
        return Observations(y, known, labels)
    known = frozen(clock.with_elapsed(known, rows.index, before))
    return Observations(y, known, replace(labels, unit=clock.unit_of(rows.index)))


def _as_members(y: Any) -> Any:
    """A list of arrays or tables as a dict of replicates."""
    if not (isinstance(y, list | tuple) and y and all(hasattr(member, "shape") and member.shape for member in y)):
        return y
    if len(y) > 1 and all(isinstance(row, np.ndarray) and row.shape == y[0].shape == (len(row),) for row in y):
        raise DataError(
            "y is a list of vectors of one length, which could be steps or replicates. "
            "Pass an array (T, n) for steps, or a dict for replicates."
        )
    return dict(enumerate(y))


def holds_times(index: pd.Index) -> bool:
    """Whether labels are numbers, dates or periods, and so have an order in time."""
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufmM"


def _has_a_column_per_month(y: Any) -> bool:
    if not isinstance(y, pd.DataFrame) or y.attrs or not 12 <= y.shape[1] < 20:
        return False
    return len({*map(month_number, map(str, y))} - {None}) == 12


def _require_times_as_index(y: Any) -> None:
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise DataError(
            "In continuous time y needs its times as its index, as in pd.Series(values, index=times). For replicates, "
            "give a dict of such series."
        )
    columns = [] if y.ndim == 1 else [name for name in y if str(name).lower() in ("time", "times", "date", "datetime")]
    if columns and y.index.name is None and y.index.equals(pd.RangeIndex(len(y))):
        raise DataError(f"The times must be the index of y, and not a column: pass y.set_index({columns[0]!r}).")


def split_covariates(y: Any, covariates: Any, names: Sequence[str]) -> tuple[Any, Any]:
    """Take the columns `names` out of y. They are the covariates, unless others are given."""
    y = _from_xarray(y)
    if isinstance(y, pd.DataFrame) and (inside := [column for column in y if str(column) in names]):
        return y.drop(columns=inside), y[inside] if covariates is None else covariates
    return y, covariates


def as_batch(y: Any, *, copy: bool = True) -> tuple[np.ndarray, Labels]:
    """y as (N, T, n) floats, a row per step, and its labels."""
    y = _from_xarray(y)
    values = _numbers(y, "y", copy)
    if not 1 <= values.ndim <= 3 or 0 in values.shape:
        raise DataError(f"y has shape {values.shape}; it must be (T,), (T, n) or (N, T, n), with no empty axis.")
    n = values.shape[-1] if values.ndim > 1 else 1
    series, index = tuple(f"Y{i + 1}" for i in range(n)), None
    keys = tuple(range(len(values))) if values.ndim == 3 else None
    if isinstance(y, pd.DataFrame):
        series, index = tuple(map(str, y.columns)), y.index
    elif isinstance(y, pd.Series):
        series, index = series if y.name is None else (str(y.name),), y.index
    elif hasattr(y, "dims"):
        members, index, columns = (y.get_index(axis) for axis in y.dims)
        series, keys = tuple(map(str, columns)), tuple(members)
    if len(set(series)) < n:
        raise DataError(f"y has two columns named {next(s for s in series if series.count(s) > 1)!r}.")
    labels = Labels(series, index, values.ndim == 1, keys)
    values = values.reshape(len(values) if values.ndim == 3 else 1, -1, n)
    if np.isinf(np.fmax.reduce(values, axis=None)) or np.isinf(np.fmin.reduce(values, axis=None)):
        raise DataError(f"y is infinite at {place(labels, *np.argwhere(np.isinf(values))[0])}; NaN marks a gap.")
    return frozen(values), labels


def place(labels: Labels, member: int, step: int, series: int) -> str:
    """Name a cell of y."""
    row = f"row {step + 1}" + ("" if labels.index is None else f" ({labels.index[step]})")
    return f"{row}, column {labels.series[series]!r}" + (f", series {labels.keys[member]!r}" if labels.keys else "")


def read_covariates(covariates: Any, names: Sequence[str], rows: Rows, batch: int = 1) -> np.ndarray:
    """The columns `names` as (N or 1, at least the steps of `rows`, k), each value at the step of its row."""
    steps = rows.steps
    if not names:
        if covariates is not None and np.size(list(covariates) if isinstance(covariates, Mapping) else covariates):
            warn("The covariates have no effect: the model names none, as regressors=[...] or d=[...] would.")
        return np.empty((1, steps, 0))
    if covariates is None:
        raise DataError(f"The model uses the covariates {list(names)}: pass them as `covariates`, for {steps} steps.")
    values, own_labels = covariate_columns(covariates, names, steps)
    if len(values) not in (1, batch):
        raise DataError(f"The covariates have shape {values.shape}, for {len(values)} replicates; y has {batch}.")
    if not _are_constants(covariates):
        values = rows.arrange(values, "the covariates", own_labels, axis=1)
    if values.shape[1] < steps:
        raise DataError(f"The covariates have {values.shape[1]} rows, and {steps} steps need them.")
    if np.isinf(values[:, :steps]).any():
        raise no_finite_covariate(np.isinf(values), names, rows.index, "NaN marks a gap")
    usable = np.isfinite(values).all(axis=(0, 2)) | (np.arange(values.shape[1]) < steps)
    return frozen(values if usable.all() else values[:, : usable.argmin()])


def covariate_columns(covariates: Any, names: Sequence[str], steps: int) -> tuple[np.ndarray, pd.Index | None]:
    """The columns `names` as (N or 1, rows, k), and the labels of those rows. Single numbers fill `steps` rows."""
    covariates, labels = _from_xarray(covariates), None
    if isinstance(covariates, Mapping):
        shapes = {np.shape(column) for column in covariates.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise DataError("The covariates must be a table, or a dict of single numbers or of vectors of one length.")
        columns = {name: _from_xarray(column) for name, column in covariates.items()}
        is_labelled = any(isinstance(column, pd.Series) for column in columns.values())
        covariates = pd.DataFrame(columns, None if shapes else range(steps))
        labels = covariates.index if is_labelled else None
    elif isinstance(covariates, pd.Series | pd.DataFrame):
        labels = covariates.index
    elif hasattr(covariates, "dims") and covariates.dims[1] in covariates.indexes:
        labels = covariates.get_index(covariates.dims[1])
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(names[0] if covariates.name is None else covariates.name)
    if isinstance(covariates, pd.DataFrame):
        covariates = covariates.rename(columns=str)
        if absent := [name for name in names if name not in covariates]:
            raise DataError(f"The covariates have no column {absent[0]!r}; they have {list(covariates)}.")
        covariates = covariates[list(names)]
    values = _numbers(covariates, "covariates", copy=True)
    values = values[:, None] if values.ndim == 1 else values
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] != len(names):
        raise DataError(f"The covariates have shape {np.shape(covariates)}; the model needs columns {list(names)}.")
    return values, labels


def _are_constants(covariates: Any) -> bool:
    return isinstance(covariates, Mapping) and not any(np.ndim(column) for column in covariates.values())


def no_finite_covariate(cells: np.ndarray, names: Sequence[str], index: pd.Index | None, reason: str) -> DataError:
    """The error that names the first of some cells (N or 1, steps, k) of the covariates."""
    member, step, column = np.argwhere(cells)[0]
    when = f"row {step + 1}" + ("" if index is None or step >= len(index) else f" ({index[step]})")
    when += f" of replicate {member + 1}" if len(cells) > 1 else ""
    return DataError(f"Covariate {names[column]!r} has no finite value at {when}; {reason}.")


def _observe_members(
    members: Mapping[Any, Any], covariates: Any, names: Sequence[str], continuous: bool
) -> Observations:
    if not members:
        raise DataError("y holds no series.")
    if isinstance(covariates, list | tuple):
        covariates = dict(enumerate(covariates))
    own = isinstance(covariates, Mapping) and set(covariates) == set(members)
    parts = [
        observe(member, covariates[key] if own else covariates, names, continuous) for key, member in members.items()
    ]
    first, steps = parts[0], max(part.steps for part in parts)
    y = np.full((len(parts), steps, first.y.shape[2]), np.nan)
    padded = np.zeros((len(parts), steps, first.covariates.shape[2]))
    for row, (key, part) in enumerate(zip(members, parts, strict=True)):
        if len(part.y) > 1 or part.y.shape[2] != y.shape[2]:
            raise DataError(f"Series {key!r} has shape {part.y.shape[1:]}; the first has {y.shape[2]} columns.")
        if y.shape[2] > 1 and part.labels.index is not None and part.labels.series != first.labels.series:
            raise DataError(f"Series {key!r} has columns {part.labels.series}, and the first {first.labels.series}.")
        if part.labels.unit != first.labels.unit:
            raise DataError(f"Series {key!r} has another kind of times than the first.")
        y[row, : part.steps], padded[row, : part.steps] = part.y[0], part.covariates[0, : part.steps]
    spans = tuple(part.steps if part.labels.index is None else part.labels.index for part in parts)
    return Observations(
        frozen(y), frozen(padded), Labels(first.labels.series, keys=tuple(members), spans=spans, unit=first.labels.unit)
    )


def _from_xarray(data: Any) -> Any:
    """Up to two labelled axes as pandas, with the one named "time" first."""
    data = without_fill_values(data, warn) if hasattr(data, "dims") else data
    if hasattr(data, "data_vars"):  # a Dataset: each variable is a series
        if len(data.dims) != 1:
            raise DataError(f"A Dataset must have time as its only dimension, not {list(data.dims)}; pass a DataArray.")
        return data.to_pandas()[list(data.data_vars)]
    if not hasattr(data, "dims") or len(data.dims) > 2:
        return data
    return (data.transpose("time", ...) if "time" in data.dims else data).to_pandas()


def _numbers(data: Any, what: str, copy: bool) -> np.ndarray:
    if hasattr(data, "__cuda_array_interface__"):
        data = data.get()
    if isinstance(data, pd.DataFrame | pd.Series):
        for name, dtype in data.dtypes.items() if data.ndim == 2 else [(data.name, data.dtype)]:
            if dtype.kind not in "fiub" and (dtype.kind in "Mmc" or not _is_numeric(data, name)):
                raise DataError(f"Column {name!r} of {what} is not numeric. Make it the index, or drop it.")
        return np.array(data.to_numpy(dtype=float, na_value=np.nan), order="C")
    if isinstance(data, np.ndarray) and (copy or data.dtype != float):  # which may be mapped from a file
        require_memory(8.0 * data.size, f"A copy of the {data.size:,} values of {what}")
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        if np.iscomplexobj(data):
            raise TypeError("complex values")
        return np.array(data, dtype=float, order="C", copy=copy or None)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of real numbers ({error}).") from None


def _is_numeric(data: Any, name: Any) -> bool:
    try:
        (data if data.ndim == 1 else data[name]).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return False
    return True
