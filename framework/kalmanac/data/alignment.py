"""Where the rows of y go on the time axis, so that whatever came with them goes there too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, require_memory, warn
from kalmanac.data import clock, times
from kalmanac.data.spacing import AS_THEY_ARE
from kalmanac.data.ticks import chained

_NO_ROW = -1


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of y as they were given, and the step of the time axis that each belongs to."""

    steps: int
    index: pd.Index | None = None  # the time axis; None for a plain array
    given: pd.Index | None = None  # the labels of the rows, in their own order
    places: np.ndarray | None = None  # the step of each row; None if the rows are the steps
    is_continuous: bool = False
    notes: tuple[str, ...] = ()  # what the user should know of how the times were read

    @classmethod
    def on_lattice(cls, given: pd.Index, width: int = 1) -> "Rows":
        """Rows on the regular axis that holds their times. Each step will hold `width` numbers."""
        notes: list[str] = []
        try:
            index, places = times.lattice(times.as_times(given, notes), width=width, notes=notes)
        except DataError as error:
            raise DataError(
                f"{error} The index of y must hold its times; if time runs along the columns, as in R's MARSS, pass "
                "y.T, and to take the rows as consecutive steps, y.reset_index(drop=True)."
            ) from None
        if index is not given and (repeated := pd.Index(places).duplicated()).any():
            raise DataError(f"y has two rows for time {given[repeated][0]}. {AS_THEY_ARE}")
        if len(index) > len(given):
            notes.append(f"y skips {len(index) - len(given)} of its times; they count as missing steps.")
        return cls(len(index), index, given, None if index is given else _unless_in_place(places), notes=tuple(notes))

    @classmethod
    def after(cls, seen: pd.Index, given: pd.Index) -> "Rows":
        """Rows on the steps that follow a regular axis."""
        index = times.extend(seen, len(given))
        if given.equals(index):
            return cls(len(index), index)
        index, places = times.following(seen, given)
        if (repeated := pd.Index(places).duplicated()).any():
            raise DataError(f"The new data have two rows for time {given[repeated][0]}.")
        return cls(len(index), index, given, _unless_in_place(places))

    @classmethod
    def in_order(cls, given: Any, like: pd.Index | None = None) -> "Rows":
        """Rows in continuous time, sorted; those of one time keep their order. Times are read as those of `like`."""
        index = clock.read(given, like)
        labels = given if isinstance(given, pd.Index) else index
        if index.is_monotonic_increasing:
            return cls(len(index), index, labels, is_continuous=True)
        order = index.argsort(kind="stable")
        return cls(len(index), index[order], labels, order.argsort(), is_continuous=True)

    @property
    def are_steps(self) -> bool:
        """Whether the rows came in order of time, with none left out."""
        return self.places is None

    def are_among(self, labels: pd.Index) -> bool:
        """Whether some labels hold the time of every row."""
        spellings = [] if self.index is None else [self.index if self.places is None else self.index[self.places]]
        return any(each.isin(labels).all() for each in spellings + ([] if self.given is None else [self.given]))

    def arrange(self, values: np.ndarray, what: str, labels: pd.Index | None = None, axis: int = 0) -> np.ndarray:
        """Values that came with the rows, put at the steps, with NaN where a step has none.

        Parameters
        ----------
        values : numpy.ndarray
            With a row for each entry of `axis`. Rows beyond those of y follow the last step.
        what : str
            Their name in a message, such as "the covariates".
        labels : pandas.Index, optional
            The index that they came with. Times are matched to those of y; without them, rows go with rows.
        """
        by_time = labels is not None and self._are_times(labels, what)
        sources = self._by_time(labels, what) if by_time else self._by_row(values.shape[axis], what)
        if sources is None:
            return values
        width = values.size // values.shape[axis]
        require_memory(16.0 * len(sources) * width, f"{len(sources):,} steps of {what}", "Is a time mistyped?")
        arranged = values.take(sources, axis)
        if (empty := sources == _NO_ROW).any():
            arranged = arranged.astype(float if values.dtype.kind in "fiub" else object)
            np.moveaxis(arranged, axis, 0)[empty] = np.nan
        return arranged

    def _are_times(self, labels: pd.Index, what: str) -> bool:
        """Whether labels must be looked up among the times: they are neither those of y nor a mere count from 0."""
        if self.index is None or not len(labels) or (self.given is not None and labels.equals(self.given)):
            return False
        if not labels.equals(pd.RangeIndex(len(labels))):
            return True
        holds_the_times = bool(self.index.isin(labels).all())
        if len(labels) != self.steps or not holds_the_times:
            return holds_the_times
        if not self.are_steps and self.index.is_unique:
            reading = "row by row" if self.is_continuous else "by these numbers, and not row by row"
            warn(
                f"The times of y are the numbers of the rows of {what}, in another order. They are matched {reading}; "
                "to be sure, give both the same index."
            )
        return not self.is_continuous

    def _by_row(self, count: int, what: str) -> np.ndarray | None:
        """Which of `count` rows without times each step takes; None if each takes its own."""
        if self.places is None:
            return None
        rows, advice = len(self.places), "give them an index of times, or make them columns of y"
        if count < rows:
            raise DataError(f"There are {count} rows of {what}, and y has {rows}.")
        if count > rows and (np.diff(self.places) < 0).any():
            raise DataError(
                f"The {rows} rows of y are not in order of time, so it is unclear which of the {count} rows of {what} "
                f"go with them: {advice}."
            )
        if count >= self.steps > rows:
            reading = "one for each step, skipped or not" if count == self.steps else "those of y, and then the future"
            warn(f"y skips some times, and the {count} rows of {what} are taken as {reading}. To be sure, {advice}.")
            if count == self.steps:
                return None
        sources = np.full(self.steps, _NO_ROW)
        sources[self.places] = np.arange(rows)
        return np.concatenate([sources, np.arange(rows, count)])

    def _by_time(self, labels: pd.Index, what: str) -> np.ndarray | None:
        """Which of some labelled rows each step takes, and on a regular axis each of the steps that follow."""
        index: pd.Index = self.index
        if labels.equals(index):
            return None
        if self.is_continuous:
            own = clock.read(labels, index)
            if self.given is not None and own.equals(clock.read(self.given, index)):
                return self._by_row(len(own), what)
            if own[: self.steps].equals(index):
                return None
        elif index.isin(labels).all():
            own = labels
        else:
            axis, places = times.lattice(times.as_times(labels, []))
            own = axis[places]
        if own.has_duplicates:
            time = labels[own.duplicated()][0]
            raise DataError(f"There are two rows of {what} for time {time}: give them the index of y.")
        if self.is_continuous:
            return np.asarray(own.get_indexer(index))
        present = index.isin(own)
        if not present.any():
            raise DataError(f"There is no row of {what} for time {index[0]}.")
        return np.asarray(own.get_indexer(chained(index, times.extend(index, len(own) - int(present.sum())))))


def _unless_in_place(places: np.ndarray) -> np.ndarray | None:
    return None if np.array_equal(places, np.arange(len(places))) else places
