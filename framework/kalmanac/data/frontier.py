"""The end of a data set, and the steps that follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError
from kalmanac.data.labels import Labels
from kalmanac.data.observations import (
    Observations,
    Window,
    no_finite_covariate,
    observe,
    read_covariates,
    split_covariates,
    without_gaps,
)
from kalmanac.data.splitting import join_covariates


@dataclass(frozen=True)
class Frontier:
    """Where some data end, in a size that does not grow with them."""

    batch: int
    steps: int
    covariates: np.ndarray  # from the last step seen onwards
    labels: Labels  # with the last two times

    @classmethod
    def of(cls, data: Observations) -> "Frontier":
        """The end of `data`."""
        if any(data.labels.length(row, data.steps) < data.steps for row in range(len(data.y))):
            raise DataError("The replicates end at different steps, so continue each by itself: fit.member(key).")
        labels = replace(data.labels, index=None if data.labels.index is None else data.labels.index[-2:])
        return cls(len(data.y), data.steps, data.covariates[:, data.steps - 1 :], labels)

    def after(self, later: Observations) -> "Frontier":
        """The end once `later` has been added."""
        index = None if self.labels.index is None else self.labels.index.append(later.labels.index)[-2:]
        rest = later.covariates[:, later.steps - 1 :]
        return Frontier(self.batch, self.steps + later.steps, rest, replace(self.labels, index=index))

    def empty(self, steps: int, covariates: Any = None, names: Sequence[str] = ()) -> Observations:
        """The next steps, with nothing observed."""
        future = self._next(np.full((self.batch, steps, len(self.labels.series)), np.nan), covariates, names)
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
        if isinstance(y, pd.DataFrame | pd.Series):
            y = (self.labels.placed_after(y) if self.labels.index is not None and len(y) else y).reset_index(drop=True)
        if isinstance(y, Mapping):
            parts = [split_covariates(each, None, names) for each in self._members(y)]
            if covariates is None and all(own is not None for _, own in parts):
                covariates = {key: own for key, (_, own) in zip(self.labels.keys or (), parts, strict=True)}
            arrays = [observe(each).y[0] for each, _ in parts]
            if len({array.shape for array in arrays}) > 1:
                raise DataError("The new data of all replicates must have one shape; for others see fit.member(key).")
            y = np.stack(arrays)
        values = observe([y] if np.isscalar(y) else y).y
        if values.shape == (1, len(series), 1) and isinstance(y, np.ndarray | list) and np.ndim(y) == 1:
            values = values.mT  # a value for each series: one step
        if (len(values), values.shape[2]) != (self.batch, len(series)):
            each = f" for each of {self.batch} replicates" if self.batch > 1 else ""
            raise DataError(f"The new data must be (steps, {len(series)}){each}; they are {values.shape[1:]}.")
        return self._next(values, covariates, names)

    def window(self, later: Observations) -> Window:
        """The last step seen, then the steps of `later`."""
        covariates = join_covariates([self.covariates[:, :1], later.window_with_gaps.covariates])
        return Window(self.steps - 1, without_gaps(covariates))

    def _members(self, given: Mapping[Any, Any]) -> list[Any]:
        """What was given for each replicate, in their order."""
        if set(given) != set(self.labels.keys or ()):
            raise DataError(f"The keys {list(given)} are not those of the replicates, {list(self.labels.keys or ())}.")
        return [given[key] for key in self.labels.keys or ()]

    def _next(self, y: np.ndarray, covariates: Any, names: Sequence[str]) -> Observations:
        """Covariates that came with the earlier data serve, if they reach far enough and no others are given."""
        labels, known = self.labels.following(y.shape[1]), self.covariates[:, 1:]
        if isinstance(covariates, Mapping) and self.labels.keys and not set(names) & set(covariates):
            tables = self._members(covariates)
            known = np.concatenate([read_covariates(each, names, y.shape[1], None)[:, : y.shape[1]] for each in tables])
        elif covariates is not None or known.shape[1] < y.shape[1]:
            known = read_covariates(covariates, names, y.shape[1], labels.index, self.batch)
        return Observations(y, known, labels)
