"""Many series, cut into pieces that workers unpack themselves."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, KalmanacError, fingerprint
from kalmanac.data import Labels, Observations, Rows, clock, lattice, observe, placed

Member = Observations | str
"""One series as a batch of one, or why it cannot be used."""

Piece = Callable[[], list[Member]]
"""Some consecutive series, on their way to a worker."""


class Panel(ABC):
    """Series in a fixed order, with a key each."""

    keys: pd.Index
    roles: Mapping[Any, Any] = {}  # what the reader took the columns for

    @abstractmethod
    def piece(self, span: range) -> Piece:
        """The series at these positions. The piece holds their data, or knows where to read them."""

    @abstractmethod
    def digest(self) -> str:
        """A hash of the data."""

    def content(self) -> Any:
        """What identifies the data even if another processor rounded them otherwise; None if the `digest` does."""
        return None


class ArrayPanel(Panel):
    """Series of one length: an array (N, T, n), or a table with a column each."""

    def __init__(self, data: Observations) -> None:
        self._data, self.keys = data, key_index(data.labels.keys or ())

    @classmethod
    def of_array(cls, y: Any, covariates: Any, names: Sequence[str], continuous: bool) -> "ArrayPanel":
        if np.ndim(y) != 3:
            raise DataError(
                f"An array of many series is (N, T, n), and this one is {np.shape(y)}. "
                "If it has a series in each row, pass panel[:, :, None]."
            )
        return cls(observe(y, covariates, names, continuous))

    @classmethod
    def of_columns(cls, table: pd.DataFrame, covariates: Any, names: Sequence[str], continuous: bool) -> "ArrayPanel":
        wide = observe(table, covariates, names, continuous)
        keys = tuple(column for column in table if str(column) not in names)
        return cls(
            replace(wide, y=wide.y.T, labels=Labels(("Y1",), wide.labels.index, keys=keys, unit=wide.labels.unit))
        )

    def piece(self, span: range) -> Piece:
        return partial(_split_batch, self._data.take(np.array(span)))

    def digest(self) -> str:
        return fingerprint(self._data)

    def content(self) -> Any:
        return self._data


class DictPanel(Panel):
    """Series by key. The covariates are shared, or a dict with the same keys."""

    def __init__(self, members: Mapping[Any, Any], covariates: Any, names: Sequence[str], continuous: bool) -> None:
        own = isinstance(covariates, Mapping) and set(covariates) == set(members)
        self._pairs = [(member, covariates[key] if own else covariates) for key, member in members.items()]
        self._observe, self.keys = partial(_observe_each, tuple(names), continuous), key_index(list(members))
        first_members = self._observe(self._pairs[:100], None)
        usable = (member for member in first_members if not isinstance(member, str))
        columns = [member.labels.series for member in usable]
        # Lone series that each bear a name of their own still share their parameters' names.
        self._series = ("Y1",) if len(set(columns)) > 1 and len(columns[0]) == 1 else next(iter(columns), None)

    def piece(self, span: range) -> Piece:
        return partial(self._observe, self._pairs[span.start : span.stop], self._series)

    def digest(self) -> str:
        return fingerprint(self.content())

    def content(self) -> Any:
        return [self.keys, self._members]

    @cached_property
    def _members(self) -> list[Member]:
        return self.piece(range(len(self.keys)))()


@dataclass(frozen=True)
class LongLayout:
    """How to take series out of a grouped table as the reader returns it."""

    group: str | list[str]
    time: str
    series: tuple[str, ...]
    names: tuple[str, ...]  # of the model's covariates
    covariates: Any  # a table by time, or None if they are columns of the long table
    step: str | float | None
    allow_gaps: bool

    @classmethod
    def of(cls, table: pd.DataFrame, covariates: Any, names: Sequence[str], options: Mapping[str, Any]) -> "LongLayout":
        roles, step = table.attrs, options.get("step")
        series = tuple(name for name in roles["series"] if name not in names)
        # The reader has already numbered the rows.
        step = 1 if step == "row" else step
        allow_gaps = bool(options.get("allow_gaps"))
        return cls(roles["group"], roles["time"], series, tuple(names), covariates, step, allow_gaps)

    @property
    def key_names(self) -> list[str]:
        """The columns that tell the series apart."""
        return [self.group] if isinstance(self.group, str) else self.group

    def piece(self, rows: pd.DataFrame) -> Piece:
        """The series of these rows. Codes replace the keys, or each piece would carry those of the whole panel."""
        lengths = np.diff(group_bounds(rows[self.key_names]))
        codes = np.arange(len(lengths)).repeat(lengths)
        return partial(_split_long, self, rows.assign(**dict.fromkeys(self.key_names, codes)))

    def digest(self, keys: pd.Index, parts: Iterable[pd.DataFrame]) -> str:
        """A hash of a table, however it is cut into parts."""
        digest = hashlib.sha256(fingerprint([keys, vars(self) | covariate_values(self)]).encode())
        for rows in parts:
            digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy())
        return digest.hexdigest()

    def split(self, table: pd.DataFrame) -> dict[Any, Member]:
        """Each group on a time axis of its own. Every key column holds the group's code."""
        groups = table[self.key_names[0]].array
        bounds = group_bounds(table[self.key_names[:1]])
        codes, times = pd.factorize(table[self.time])
        y = table[list(self.series)].to_numpy(float)
        own = table[list(self.names)].to_numpy(float) if self.covariates is None else None
        axes: dict[bytes, Rows] = {}

        def member(rows: slice) -> Observations:
            if self.step == clock.CONTINUOUS:
                steps = Rows.in_order(times[codes[rows]].rename(self.time))
            elif (pattern := codes[rows].tobytes()) in axes:
                steps = axes[pattern]
            else:
                given = times[codes[rows]].rename(self.time)
                index, places = lattice(given, step=self.step, allow_gaps=self.allow_gaps, width=y.shape[1])
                steps = axes[pattern] = Rows(len(index), index, places=None if len(index) == len(given) else places)
            if own is not None:
                return placed(y[None, rows], Labels(self.series), steps, own[rows], self.names)
            on_axis = steps.arrange(y[None, rows], "y", axis=1)  # shared covariates go with no one series' rows
            return placed(on_axis, Labels(self.series), replace(steps, places=None), self.covariates, self.names)

        keys = np.asarray(groups[bounds[:-1]])
        return {key: _tried(member, slice(*bounds[i : i + 2])) for i, key in enumerate(keys.tolist())}


class LongPanel(Panel):
    """A table with a row for each series and time, sorted by series."""

    def __init__(self, table: pd.DataFrame, layout: LongLayout) -> None:
        self._table, self._layout, self._bounds = table, layout, group_bounds(table[layout.key_names])
        self.keys = keys_by_column({name: table[name].iloc[self._bounds[:-1]].tolist() for name in layout.key_names})

    def piece(self, span: range) -> Piece:
        return self._layout.piece(self._table.iloc[self._bounds[span.start] : self._bounds[span.stop]])

    def digest(self) -> str:
        starts = range(0, len(self._table), 1_000_000)
        return self._layout.digest(self.keys, (self._table.iloc[first : first + 1_000_000] for first in starts))

    def content(self) -> Any:
        names = [name for name in (*self._layout.series, *self._layout.names) if name in self._table]
        labels = self._layout.digest(self.keys, [self._table.drop(columns=names)])
        return [labels, self._table[names].to_numpy(float)]


def key_index(keys: Sequence[Any], name: str = "series") -> pd.Index:
    """The keys of a panel, as they head its table."""
    if not len(keys):
        raise DataError("The panel holds no series.")
    return pd.Index(keys, name=name, tupleize_cols=False)


def keys_by_column(columns: Mapping[str, list[Any]]) -> pd.Index:
    """The keys of a panel from their values in each key column. Several columns give a `MultiIndex`."""
    levels = [key_index(values, name) for name, values in columns.items()]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def group_bounds(keys: pd.DataFrame) -> np.ndarray:
    """The first row of each run of equal keys, and then the number of rows."""
    changes = np.zeros(len(keys) - 1, bool)
    for _, column in keys.items():
        codes = column.array.codes if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
        changes |= codes[1:] != codes[:-1]
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(keys)]])


def covariate_values(layout: LongLayout) -> dict[str, Any]:
    """The shared covariates in a form that `fingerprint` reads in full."""
    table = pd.DataFrame(layout.covariates)
    return {"covariates": [table.index, table.columns, table.to_numpy()]}


def _split_batch(data: Observations) -> list[Member]:
    labels, shared = replace(data.labels, keys=None), len(data.covariates) == 1
    return [Observations(y[None], data.covariates[0 if shared else row][None], labels) for row, y in enumerate(data.y)]


def _split_long(layout: LongLayout, table: pd.DataFrame) -> list[Member]:
    return list(layout.split(table).values())


def _observe_each(
    names: tuple[str, ...], continuous: bool, pairs: list[tuple[Any, Any]], series: tuple[str, ...] | None
) -> list[Member]:
    def member(pair: tuple[Any, Any]) -> Observations:
        data = observe(*pair, names, continuous)
        found = data.labels.series
        if len(data.y) > 1:
            raise DataError(f"Each series is (T,) or (T, n), and this one is {data.y.shape}.")
        if series is not None and found != series and not len(found) == len(series) == 1:
            raise DataError(f"It has the columns {list(found)}, and the first series {list(series)}.")
        return replace(data, labels=replace(data.labels, series=series or found))

    return [_tried(member, pair) for pair in pairs]


def _tried(member: Callable[[Any], Observations], source: Any) -> Member:
    try:
        return member(source)
    except KalmanacError as error:
        return str(error)
