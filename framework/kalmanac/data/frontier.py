"""The end of a data set, and the steps that follow it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations, observe, read_covariates, split_covariates
from kalmanac.errors import DataError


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
        labels = replace(data.labels, index=None if data.labels.index is None else data.labels.index[-2:])
        return cls(len(data.y), data.steps, data.covariates[:, data.steps - 1 :], labels)

    def after(self, later: Observations) -> "Frontier":
        """The end once `later` has been added."""
        index = None if self.labels.index is None else self.labels.index.append(later.labels.index)[-2:]
        rest = later.covariates[:, later.steps - 1 :]
        return Frontier(self.batch, self.steps + later.steps, rest, replace(self.labels, index=index))

    def empty(self, steps: int, covariates: Any, names: Sequence[str]) -> Observations:
        """The next steps, with nothing observed."""
        return self._next(np.full((self.batch, steps, len(self.labels.series)), np.nan), covariates, names)

    def observe(self, y: Any, covariates: Any, names: Sequence[str]) -> Observations:
        """New data in the known order of series, with gaps for the times that they skip."""
        y, covariates = split_covariates(y, covariates, names)
        series = list(self.labels.series)
        if isinstance(y, pd.DataFrame) and self.labels.index is not None:
            if set(map(str, y.columns)) != set(series):
                raise DataError(f"The new data have the columns {list(y.columns)}; the fit has {series}.")
            y = y.rename(columns=str)[series]
        if isinstance(y, pd.DataFrame | pd.Series):
            y = (self.labels.placed_after(y) if self.labels.index is not None and len(y) else y).reset_index(drop=True)
        values = observe([y] if np.isscalar(y) else y).y
        if (len(values), values.shape[2]) != (self.batch, len(series)):
            each = f" for each of {self.batch} replicates" if self.batch > 1 else ""
            raise DataError(f"The new data must be (steps, {len(series)}){each}; they are {values.shape[1:]}.")
        return self._next(values, covariates, names)

    def covariates_through(self, later: Observations) -> np.ndarray:
        """Those of the last step seen, then those of `later`."""
        return _stacked([self.covariates[:, :1], later.covariates[:, : later.steps]])

    def _next(self, y: np.ndarray, covariates: Any, names: Sequence[str]) -> Observations:
        """Covariates that came with the earlier data serve, if they reach far enough and no others are given."""
        labels, known = self.labels.following(y.shape[1]), self.covariates[:, 1:]
        if covariates is not None or known.shape[1] < y.shape[1]:
            known = read_covariates(covariates, names, y.shape[1], labels.index, self.batch)
        return Observations(y, known, labels)


def joined(parts: list[Observations]) -> Observations:
    """Consecutive data as one."""
    y, labels = np.concatenate([part.y for part in parts], axis=1), parts[0].labels
    covariates = _stacked([*(part.covariates[:, : part.steps] for part in parts[:-1]), parts[-1].covariates])
    if labels.index is not None:
        labels = replace(labels, index=labels.index.append(labels.following(y.shape[1] - parts[0].steps).index))
    return Observations(y, covariates, labels)


def _stacked(covariates: list[np.ndarray]) -> np.ndarray:
    batch = max(map(len, covariates))
    return np.concatenate([np.broadcast_to(part, (batch, *part.shape[1:])) for part in covariates], axis=1)
