"""Cut data in two at a time, and join consecutive data again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError
from kalmanac.data import clock, times
from kalmanac.data.observations import Observations
from kalmanac.data.ticks import chained


def split(data: Any, origin: int) -> tuple[Any, Any]:
    """The first `origin` steps of `Observations` or of a reader's table, and the rest. A negative origin counts
    from the end.

    Data are split before a model sees them, so nothing after the origin can reach a fit. Covariates are known
    in advance, so the first part of `Observations` keeps them all.
    """
    if isinstance(data, Observations):
        step = data.steps + origin if origin < 0 else origin
        return _during(data, slice(step), data.covariates), _during(data, slice(step, None), data.covariates[:, step:])
    row_times = pd.Index(data[data.attrs["time"]]) if data.attrs["layout"] == "spatial" else data.index
    is_continuous = data.attrs.get("step") == clock.CONTINUOUS  # then each row is a step
    axis, steps = (row_times, np.arange(len(data))) if is_continuous else times.lattice(row_times, allow_gaps=True)
    if abs(origin) >= len(axis):
        raise DataError(f"The data have {len(axis)} steps: too few to set {abs(origin)} aside.")
    row = int(steps.searchsorted(origin % len(axis)))  # rows are in the order of time
    return data.iloc[:row], data.iloc[row:]


def _during(data: Observations, steps: slice, covariates: np.ndarray) -> Observations:
    index = None if data.labels.index is None else data.labels.index[steps]
    return Observations(data.y[:, steps], covariates, replace(data.labels, index=index))


def joined(parts: list[Observations]) -> Observations:
    """Consecutive data as one."""
    y, labels = np.concatenate([part.y for part in parts], axis=1), replace(parts[0].labels, spans=None)
    covariates = join_covariates([*(part.covariates[:, : part.steps] for part in parts[:-1]), parts[-1].covariates])
    if labels.index is not None and labels.is_continuous:
        labels = replace(labels, index=chained(*(part.labels.index for part in parts)))
    elif labels.index is not None:
        labels = replace(labels, index=chained(labels.index, labels.following(y.shape[1] - parts[0].steps).index))
    return Observations(y, covariates, labels)


def merged(data: Observations, others: Observations) -> tuple[Observations, np.ndarray]:
    """Two sets of rows in continuous time as one, in order of time; and where those of the second went."""
    assert data.labels.index is not None
    index = chained(data.labels.index, others.labels.index)
    order = index.argsort(kind="stable")
    covariates = join_covariates([data.window_with_gaps.covariates, others.covariates])[:, order, :-1]
    y, labels = np.concatenate([data.y, others.y], axis=1)[:, order], replace(data.labels, index=index[order])
    return Observations(y, clock.with_elapsed(covariates, index[order]), labels), order.argsort()[data.steps :]


def join_covariates(covariates: list[np.ndarray]) -> np.ndarray:
    """Those of consecutive steps as one array. Some may be shared by the batch, and some not."""
    batch = max(map(len, covariates))
    return np.concatenate([np.broadcast_to(part, (batch, *part.shape[1:])) for part in covariates], axis=1)
