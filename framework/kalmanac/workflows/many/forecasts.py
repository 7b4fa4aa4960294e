"""Forecasts of many series, and their scores on held-out steps."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.data import Observations, extend, split
from kalmanac.data.ticks import chained
from kalmanac.engines.protocols import DenseConditional
from kalmanac.inference.naive import naive_error
from kalmanac.inference.scores import SCALED, forecast_scores, why_unscored
from kalmanac.models.base import bind, resolve
from kalmanac.statespace.prediction import Prediction, warn_if_absurd
from kalmanac.workflows.many.recipe import Recipe, by_length, stack

HOLDOUT_SCORES = [f"holdout_{name}" for name in ("rmse", "coverage", "log_score", *SCALED)]
ENDS_EARLY = "its last steps are blank, so those that are held out end on its last value"


def holdout_scores(recipe: Recipe, members: dict[int, Observations], params: np.ndarray) -> dict[int, dict[str, Any]]:
    """For each series, the scores of its held-out steps and any `caveats`."""
    valued = {row: split(member, recipe.origin(member) + recipe.holdout)[0] for row, member in members.items()}
    results = {}
    for rows, prediction, past_y, y in _predictions(recipe, valued, params, recipe.holdout):
        for row, scores in zip(rows, forecast_scores(prediction, y, len(rows), naive_error(past_y)), strict=True):
            remarks = [why_unscored(scores), valued[row].steps < members[row].steps and ENDS_EARLY]
            results[row] = scores | {"caveats": list(filter(None, remarks))}
    return results


def forecasts(
    recipe: Recipe, members: dict[int, Observations], params: np.ndarray, given_times: dict[int, pd.Index]
) -> pd.DataFrame:
    """From the end of each series, held-out steps included. In continuous time, the times of the steps are given."""
    steps, parts = recipe.forecast, []
    for rows, prediction, *_ in _predictions(recipe, members, params, 0):
        series = members[rows[0]].labels.series
        own = [given_times[row] for row in rows if row in given_times]
        times = chained(*own) if own else _future_times([members[row] for row in rows], steps)
        columns = {
            "step": np.tile(np.arange(1, steps + 1).repeat(len(series)), len(rows)),
            "time": times.repeat(len(series)),
            "variable": np.tile(series, len(rows) * steps),
            "mean": prediction.y.mean.ravel(),
            "se": np.sqrt(prediction.y.var).ravel(),
        }
        parts.append(pd.DataFrame(columns, np.repeat(rows, steps * len(series))))
    return pd.concat(parts).sort_index(kind="stable")


def _predictions(
    recipe: Recipe, members: dict[int, Observations], params: np.ndarray, held_out: int
) -> Iterator[tuple[list[int], Prediction, np.ndarray, np.ndarray]]:
    """Batches of rows, with the prediction of their `held_out` steps or, if none, of the future; then the values
    before those steps, and in them.

    Series of one length share a pass, unless each needs a sample of its own.
    """
    together = members and recipe.bind([next(iter(members.values()))]).exact
    for rows in by_length(members) if together else [[row] for row in members]:
        data = stack([members[row] for row in rows], recipe.forecast)
        fitted = [split(members[row], recipe.origin(members[row]))[0] for row in rows] if recipe.holdout else None
        model = resolve(recipe.model, data if fitted is None else stack(fitted), pooled=False)
        past, later = split(data, data.steps - held_out)
        conditional = cast(DenseConditional, bind(model, past, recipe.settings, pooled=False).condition(params[rows]))
        future = later if held_out else conditional.frontier.empty(recipe.forecast)
        prediction = conditional.predict(future)
        past_y = conditional.dynamics.prepare(past.y)
        warn_if_absurd(prediction, past_y, past.labels.series)
        yield rows, prediction, past_y, conditional.dynamics.prepare(future.y)


def _future_times(batch: list[Observations], steps: int) -> pd.Index:
    """The times that follow each series, end to end. Most series share their last times, and so these."""
    if batch[0].labels.index is None:
        return pd.Index(np.tile(batch[0].steps + np.arange(1, steps + 1), len(batch)))
    known: dict[tuple[Any, ...], pd.Index] = {}
    following = []
    for member in batch:
        times = member.labels.times(member.steps)
        if (last := tuple(times[-2:])) not in known:
            known[last] = extend(times, steps)
        following.append(known[last])
    return chained(*following)
