"""The end of a data set, and the steps that follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, frozen, require_room_for_forecast, warn
from kalmanac.data import clock
from kalmanac.data.alignment import Rows
from kalmanac.data.labels import Labels
from kalmanac.data.observations import (
    Observations,
    Window,
    as_batch,
    no_finite_covariate,
    placed,
    read_covariates,
    rows_of,
    split_covariates,
    without_gaps,
)
from kalmanac.data.splitting import join_covariates
from kalmanac.data.ticks import chained


@dataclass(frozen=True)
class Frontier:
    """Where some data end, in a size that does not grow with them."""

    batch: int
    steps: int
    covariates: np.ndarray  # from the last step seen onwards
    labels: Labels  # with the last few times

    @classmethod
    def of(cls, data: Observations) -> "Frontier":
        """The end of `data`."""
        if data.labels.is_continuous and data.labels.spans is not None:
            raise DataError("The replicates have times of their own, so continue each by itself: fit.member(key).")
        if any(data.labels.length(row, data.steps) < data.steps for row in range(len(data.y))):
            raise DataError("The replicates end at different steps, so continue each by itself: fit.member(key).")
        labels = replace(
            data.labels, index=None if data.labels.index is None else data.labels.index[-_kept(data.labels) :]
        )
        return cls(len(data.y), data.steps, data.covariates[:, data.steps - 1 :], labels)

    def after(self, later: Observations) -> "Frontier":
        """The end once `later` has been added."""
        index = (
            None if self.labels.index is None else chained(self.labels.index, later.labels.index)[-_kept(self.labels) :]
        )
        rest = later.covariates[:, later.steps - 1 :]
        return Frontier(self.batch, self.steps + later.steps, rest, replace(self.labels, index=index))

    def empty(self, steps: Any, covariates: Any = None, names: Sequence[str] = ()) -> Observations:
        """The next steps, with nothing observed. In continuous time, `steps` may be their times."""
        has_times = self.labels.is_continuous and self.labels.index is not None
        times = self._times_ahead(steps, covariates) if has_times else None
        count, n = steps if times is None else len(times), len(self.labels.series)
        require_room_for_forecast(count, self.batch * n)
        nothing = np.full((self.batch, count, n), np.nan)
        if times is None:
            future = self._next(nothing, covariates, names)
        else:
            clock.require_after(self.labels.index, times)
            future = placed(nothing, self.labels, Rows.in_order(times), covariates, names, before=self.labels.index)
        if future.has_covariate_gaps:
            raise no_finite_covariate(np.isnan(future.covariates), names, future.labels.index, "a forecast needs it")
        return future

    def observe(self, y: Any, covariates: Any, names: Sequence[str]) -> Observations:
        """New data in the known order of series, with gaps for the times that they skip."""
        series = list(self.labels.series)
        if isinstance(y, pd.Series) and set(series) <= set(map(str, y.index)):  # one row of a table
            y = pd.DataFrame([y])
        y, covariates = split_covariates(y, covariates, names)
        if isinstance(y, pd.DataFrame) and self.labels.index is not None:
            if set(map(str, y.columns)) != set(series):
                raise DataError(f"The new data have the columns {list(y.columns)}; the fit has {series}.")
            y = y.rename(columns=str)[series]
        if self.labels.is_continuous:
            return self._observe_at_times(y, covariates, names)
        if isinstance(y, Mapping):
            return self._observe_members(y, covariates, names)
        values, rows = self._read([y] if np.isscalar(y) else y)
        if values.shape == (1, len(series), 1) and isinstance(y, np.ndarray | list) and np.ndim(y) == 1:
            return self._next(values.mT, covariates, names)  # a value for each series: one step
        return self._next(values, covariates, names, [rows])

    def window(self, later: Observations) -> Window:
        """The last step seen, then the steps of `later`."""
        covariates = join_covariates([self.covariates[:, :1], later.window_with_gaps.covariates])
        return Window(self.steps - 1, without_gaps(covariates))

    def _times_ahead(self, steps: Any, covariates: Any) -> pd.Index:
        """A number of steps takes the times of a table of covariates, if it has any."""
        seen: pd.Index = self.labels.index
        if not isinstance(steps, int):
            return clock.read(steps, seen)
        is_table = isinstance(covariates, pd.DataFrame | pd.Series)
        if not is_table or covariates.index.equals(pd.RangeIndex(len(covariates))):
            return clock.following(seen, steps)
        offered = clock.read(covariates.index, seen).sort_values()
        offered = offered if offered[0] >= seen[-1] else offered[offered > seen[-1]]
        if len(offered) < steps:
            raise DataError(f"The covariates have {len(offered)} rows after the data, and {steps} steps need them.")
        return offered[:steps]

    def _observe_at_times(self, y: Any, covariates: Any, names: Sequence[str]) -> Observations:
        if not isinstance(y, pd.DataFrame | pd.Series):
            raise DataError("In continuous time the new data need their times as their index.")
        values, rows = as_batch(y)[0], Rows.in_order(y.index, self.labels.index)
        if values.shape[2] != len(self.labels.series):
            raise DataError(f"The new data must have the columns {list(self.labels.series)}.")
        clock.require_after(self.labels.index, rows.index)
        return placed(values, self.labels, rows, covariates, names, before=self.labels.index)

    def _observe_members(self, y: Mapping[Any, Any], covariates: Any, names: Sequence[str]) -> Observations:
        parts = [split_covariates(each, None, names) for each in self._members(y)]
        if covariates is None and all(own is not None for _, own in parts):
            covariates = {key: own for key, (_, own) in zip(self.labels.keys or (), parts, strict=True)}
        arrays, rows = zip(*(self._read(each) for each, _ in parts), strict=True)
        if len({array.shape for array in arrays}) > 1:
            raise DataError("The new data of all replicates must have one shape; for others see fit.member(key).")
        return self._next(np.concatenate(arrays), covariates, names, rows)

    def _read(self, y: Any) -> tuple[np.ndarray, Rows]:
        """New values (N, steps, n) on a regular axis, and where their rows went."""
        values, labels = as_batch(y)
        if labels.index is None or labels.index.equals(pd.RangeIndex(values.shape[1])):
            return values, Rows(values.shape[1])
        if self.labels.index is not None:
            rows = Rows.after(self.labels.index, labels.index)
        else:  # the fit has no times, so only those of the new rows can order them
            rows = rows_of(y) if self.labels.keys else Rows(values.shape[1])
        for note in rows.notes:
            warn(note)
        return rows.arrange(values, "y", axis=1), rows

    def _members(self, given: Mapping[Any, Any]) -> list[Any]:
        """What was given for each replicate, in their order."""
        if set(given) != set(self.labels.keys or ()):
            raise DataError(f"The keys {list(given)} are not those of the replicates, {list(self.labels.keys or ())}.")
        return [given[key] for key in self.labels.keys or ()]

    def _next(self, y: np.ndarray, covariates: Any, names: Sequence[str], rows: Sequence[Rows] = ()) -> Observations:
        """Values at the next steps, which came as `rows`: one for all of them, or one for each replicate.

        Covariates that came with the earlier data serve, if they reach far enough and no others are given.
        """
        (batch, steps, n), series = y.shape, self.labels.series
        if (batch, n) != (self.batch, len(series)):
            each = f" for each of {self.batch} replicates" if self.batch > 1 else ""
            raise DataError(f"The new data must be (steps, {len(series)}){each}; they are {y.shape[1:]}.")
        labels, known = self.labels.following(steps), self.covariates[:, 1:]
        in_place = Rows(steps, labels.index)  # for rows that came without times
        rows = [in_place if each.index is None else each for each in rows] or [in_place]
        if isinstance(covariates, Mapping) and self.labels.keys and not set(names) & set(covariates):
            pairs = zip(self._members(covariates), cycle(rows))
            known = np.concatenate([read_covariates(own, names, each)[:, :steps] for own, each in pairs])
        elif covariates is not None and len(rows) > 1 and not all(each.are_steps for each in rows):
            known = np.concatenate([read_covariates(covariates, names, each)[:, :steps] for each in rows])
        elif covariates is not None or known.shape[1] < steps:
            known = read_covariates(covariates, names, rows[0], self.batch)
        return Observations(frozen(y), known, labels)


def _kept(labels: Labels) -> int:
    return clock.RECENT if labels.is_continuous else 2
