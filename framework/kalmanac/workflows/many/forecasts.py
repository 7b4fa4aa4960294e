"""Forecasts of many series, and their scores on held-out steps."""

from typing import Any

import numpy as np
import pandas as pd

from kalmanac.data.observations import Observations
from kalmanac.data.times import extend
from kalmanac.workflows.many.recipe import Recipe, by_length, first_steps, fitted_steps, stack

HOLDOUT_SCORES = ["holdout_rmse", "holdout_coverage", "holdout_log_score"]


def holdout_scores(recipe: Recipe, members: dict[int, Observations], params: np.ndarray) -> pd.DataFrame:
    """A row for each series of which a held-out value was observed."""
    scores = {}
    for row, member in members.items():
        end = fitted_steps(member, recipe.forecast)
        training, held_out = first_steps(member, end - recipe.holdout), member.y[0, end - recipe.holdout : end]
        if not np.isnan(held_out).all():
            posterior = recipe.bind([training]).posterior(params[row], np.nan)
            scores[row] = posterior.forecast_score(held_out, None, recipe.model.covariate_names)
    return pd.DataFrame.from_dict(scores, "index").add_prefix("holdout_").reindex(columns=HOLDOUT_SCORES).astype(float)


def forecasts(recipe: Recipe, members: dict[int, Observations], params: np.ndarray) -> pd.DataFrame:
    """From the end of each series, held-out steps included. Series of one length share a pass."""
    steps, parts = recipe.forecast, []
    members = {row: first_steps(member, fitted_steps(member, steps)) for row, member in members.items()}
    for rows in by_length(members):
        batch = [members[row] for row in rows]
        training = stack([first_steps(member, member.steps - recipe.holdout) for member in batch])
        problem = recipe.model._resolve(training, False)._bind(stack(batch, steps), recipe.settings, False)
        mean, se = problem.forecast_each(params[rows], steps)
        series = batch[0].labels.series
        columns = {
            "step": np.tile(np.arange(1, steps + 1).repeat(len(series)), len(rows)),
            "time": _future_times(batch, steps).repeat(len(series)),
            "variable": np.tile(series, len(rows) * steps),
        }
        index = np.repeat(rows, steps * len(series))
        parts.append(pd.DataFrame(columns | {"mean": mean.ravel(), "se": se.ravel()}, index))
    return pd.concat(parts).sort_index(kind="stable")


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
    return following[0].append(following[1:])
