"""The labels of an input, and how to put them back on results."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd

from kalmanac.base import DataError, frozen, stored
from kalmanac.base.codec import ADDED
from kalmanac.data import clock, times

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Labelled: TypeAlias = Union[np.ndarray, pd.Series, pd.DataFrame, "DataArray"]
"""An array for plain data. For labelled data a pandas object or, with more than two axes, an xarray one."""

PerSeries: TypeAlias = float | np.ndarray | pd.Series
"""A number for one series, and one for each member of a batch."""


@stored("Labels")
@dataclass(frozen=True, eq=False)
class Labels:
    """How the user's y looked. Results arrive with a batch axis, and leave looking like it."""

    series: tuple[str, ...]
    index: pd.Index | None = None  # None for a plain array, whose results are plain arrays
    flat: bool = False  # y had no axis for its one series
    keys: tuple[Hashable, ...] | None = None  # of a batch's members; None for one series
    spans: tuple[pd.Index | int, ...] | None = None  # each member's own times, or their number, if given apart
    unit: str | None = field(default=None, metadata=ADDED)  # of time, if that is continuous: see `clock`

    @property
    def is_continuous(self) -> bool:
        """Whether the times are taken as they are, and not as steps."""
        return self.unit is not None

    def times(self, steps: int) -> pd.Index:
        """The time axis, counted from 1 if y had none."""
        return pd.RangeIndex(1, steps + 1, name="step") if self.index is None else self.index[:steps]

    def positions(self, series: str | Sequence[str] | None, error: type[Exception] = DataError) -> list[int]:
        """The columns of the series that a user named; of all, for None."""
        names = self.series if series is None else [series] if isinstance(series, str) else series
        if unknown := [name for name in names if name not in self.series]:
            raise error(f"y has no series {unknown[0]!r}; it has {list(self.series)}.")
        return [self.series.index(name) for name in names]

    def length(self, member: int, steps: int) -> int:
        """How many of the `steps` of a batch are the member's own."""
        span = steps if self.spans is None else self.spans[member]
        return span if isinstance(span, int) else len(span)

    def following(self, steps: int) -> "Labels":
        """The labels of the next steps."""
        extend = clock.following if self.is_continuous else times.extend
        return replace(self, index=None if self.index is None else extend(self.index, steps), spans=None)

    def tidy(self, columns: dict[str, np.ndarray], names: Sequence[str], axis: str, first: int = 0) -> pd.DataFrame:
        """(N, T, k) arrays as the columns of a table with a row per member, time and name."""
        steps = next(iter(columns.values())).shape[1]
        axis_of_time = self.times(steps) + first if self.index is None else self.times(steps)
        axes = {"time": axis_of_time, axis: pd.Index(names)}
        if self.keys is not None:
            axes = {"member": pd.Index(self.keys, tupleize_cols=False), **axes}
        positions = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1)
        keys = {name: labels.take(rows) for (name, labels), rows in zip(axes.items(), positions, strict=True)}
        table = pd.DataFrame(keys | {name: np.ravel(values) for name, values in columns.items()})
        if not self.is_continuous or self.spans is None:
            return table
        own_times: list[Any] = list(self.spans)  # a step's number says nothing of its time
        table = table[positions[1] < np.array(list(map(len, own_times)))[positions[0]]].reset_index(drop=True)
        return table.assign(time=own_times[0].append(own_times[1:]).repeat(len(names)))

    def each(self, values: np.ndarray) -> PerSeries:
        """One value per member of the batch."""
        if self.keys is None:
            return values[0].item()
        return values if self.index is None else pd.Series(values, index=list(self.keys))

    def unbatched(self, values: np.ndarray) -> np.ndarray:
        """(N, ...) values, without the first axis unless y was a batch."""
        return values[0] if self.keys is None else values

    def like_y(self, values: np.ndarray) -> Labelled:
        """(N, T, n) values, shaped as y was."""
        if not self.flat:
            return self.table(values, self.series, "series")
        column = frozen(values[0, :, 0])
        return column if self.index is None else pd.Series(column, self.index, name=self.series[0])

    def table(self, values: np.ndarray, names: Sequence[str], axis: str) -> Labelled:
        """(N, T, k) values with a name for each of the k."""
        if self.index is not None and self.keys is None:
            return pd.DataFrame(values[0], self.index[: values.shape[1]], pd.Index(names, name=axis), copy=True)
        return self._array(values, {axis: names})

    def matrices(self, values: np.ndarray, names: Sequence[str], axis: str) -> Labelled:
        """(N, T, k, k) values."""
        return self._array(values, {axis: names, f"other_{axis}": names})

    def by_state_and_series(self, values: np.ndarray, states: Sequence[str]) -> Labelled:
        """(N, T, m, n) values."""
        return self._array(values, {"state": states, "series": self.series})

    def step_of(self, time: Any, steps: int) -> int:
        """The position of a time of labelled data. Other data have only positions."""
        index = pd.RangeIndex(steps) if self.index is None else self.index[:steps]
        try:
            (step,) = np.atleast_1d(np.arange(steps)[index.get_loc(time)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            raise DataError(f"{time!r} is not one step of y, which runs from {index[0]} to {index[-1]}.") from None
        return int(step)

    def _array(self, values: np.ndarray, axes: dict[str, Sequence[str]]) -> Labelled:
        if self.index is None:
            return frozen(self.unbatched(values))
        import xarray

        coordinates: dict[str, Any] = {"time": self.index[: values.shape[1]].rename("time")}
        coordinates |= {axis: list(names) for axis, names in axes.items()}
        if self.keys is None:
            return xarray.DataArray(frozen(values[0]), coordinates, list(coordinates))
        return xarray.DataArray(frozen(values), {"member": list(self.keys), **coordinates}, ["member", *coordinates])


def as_dataset(tidy: pd.DataFrame) -> "Dataset":
    """A table from `Labels.tidy` as an `xarray.Dataset`."""
    table = tidy.set_index(list(tidy.columns[: tidy.columns.get_loc("time") + 2]))
    if table.index.has_duplicates:
        raise DataError("Some rows share a time, which an xarray Dataset cannot hold; use to_frame().")
    return table.to_xarray()
