"""A worker's part of `fit_many`: fit the series of one piece together, and tabulate them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations
from kalmanac.errors import DataError
from kalmanac.estimation.loop import choose_start, maximise
from kalmanac.estimation.problem import Problem
from kalmanac.estimation.settings import Settings
from kalmanac.models.base import Model
from kalmanac.results.fit import criteria
from kalmanac.sharding.panels import Member, Piece

_FAILED = {"loglik": np.nan, "converged": False, "iterations": 0, "n_obs": 0}


class Shared(NamedTuple):
    """The outcome of a pooled search, which every series inherits."""

    params: np.ndarray
    converged: bool
    status: str
    iterations: int


class Tables(NamedTuple):
    """The results of some series, indexed by their positions."""

    table: pd.DataFrame
    forecasts: pd.DataFrame | None


@dataclass(frozen=True)
class Recipe:
    """All that is the same for every series."""

    model: Model
    settings: Settings
    start: Any
    holdout: int
    forecast: int
    names: tuple[str, ...] = ()  # of the parameters
    fewest: int = 0  # observed values: one for each parameter and each diffuse state
    shared: Shared | None = None

    def training(self, member: Member) -> Member:
        """The part of a series that is fitted."""
        if isinstance(member, str):
            return member
        steps = fitted_steps(member, self.forecast) - self.holdout
        if steps < 1 or np.isnan(member.y[:, :steps]).all():
            return "there is no observed value" + (" before the held-out steps" if self.holdout else "")
        if member.covariates.shape[2] and member.covariates.shape[1] < steps + self.holdout + self.forecast:
            return f"the covariates do not cover the {self.forecast} steps to forecast"
        return member if steps == member.steps else first_steps(member, steps)

    def bind(self, members: list[Observations], pooled: bool = False) -> Problem:
        """The likelihoods of some series, padded to one length."""
        data = stack(members, self.holdout + self.forecast)
        return self.model._resolve(data, pooled)._bind(data, self.settings, pooled)


def fitted_steps(data: Observations, forecast: int) -> int:
    """The steps of the data; but last rows that hold only covariates are the future, if one is wanted."""
    is_future = forecast and data.covariates.shape[2] and np.isnan(data.y[:, -forecast:]).all()
    return data.steps - forecast if is_future and data.covariates.shape[1] < data.steps + forecast else data.steps


def first_steps(data: Observations, steps: int) -> Observations:
    """The data up to a step. The covariates beyond it stay, as those of the future."""
    index = data.labels.index
    return replace(
        data, y=data.y[:, :steps], labels=replace(data.labels, index=None if index is None else index[:steps])
    )


def stack(members: list[Observations], ahead: int = 0) -> Observations:
    """Series as one batch, with covariates for `ahead` more steps."""
    first, steps = members[0], max(member.steps for member in members)
    y = np.full((len(members), steps, first.y.shape[2]), np.nan)
    covariates = np.zeros((len(members) if first.covariates.shape[2] else 1, steps + ahead, first.covariates.shape[2]))
    for row, member in enumerate(members):
        y[row, : member.steps] = member.y[0]
        if covariates.size:
            covariates[row, : member.steps + ahead] = member.covariates[0, : member.steps + ahead]
    return Observations(y, covariates, Labels(first.labels.series, keys=tuple(range(len(members)))))


def fit_piece(recipe: Recipe, piece: Piece) -> Tables:
    """Fit each series of a piece. One that cannot be fitted gets a status, and the others are untouched."""
    whole = piece()
    members = [_screened(recipe, recipe.training(member)) for member in whole]
    usable = {row: member for row, member in enumerate(members) if not isinstance(member, str)}
    failed = {row: {**_FAILED, "status": f"failed: {why}"} for row, why in enumerate(members) if isinstance(why, str)}
    parts = [_fit_batch(recipe, problem).set_axis(rows) for rows, problem in _batches(recipe, usable)]
    table = pd.concat([*parts, pd.DataFrame.from_dict(failed, "index")] if failed else parts).sort_index()
    table = table.assign(**criteria(table["loglik"], 0 if recipe.shared else len(recipe.names), table["n_obs"]))
    statistics = [
        "loglik",
        "converged",
        "status",
        "iterations",
        "n_obs",
        *([] if recipe.shared else ["aic", "aicc", "bic"]),
    ]
    table = table.reindex(columns=[*statistics, *recipe.names])
    params = table[list(recipe.names)].to_numpy()
    fitted = {
        row: data for row in usable if np.isfinite(table["loglik"].iat[row]) and not isinstance(data := whole[row], str)
    }
    if recipe.holdout:
        scores = {row: _holdout_score(recipe, usable[row], fitted[row], params[row]) for row in fitted}
        columns = ["rmse", "coverage", "log_score"]
        table = table.join(
            pd.DataFrame.from_dict(scores, "index").reindex(columns=columns).astype(float).add_prefix("holdout_")
        )
    return Tables(table, _forecasts(recipe, fitted, params) if recipe.forecast and fitted else None)


def _screened(recipe: Recipe, member: Member) -> Member:
    """Refuse a series that is too short to say anything of its parameters."""
    if isinstance(member, str) or recipe.shared is not None:
        return member
    count = int(np.isfinite(member.y).sum())
    if count < recipe.fewest:
        return f"it has {count} observed values, and the model needs at least {recipe.fewest}"
    return member


def _batches(recipe: Recipe, members: dict[int, Observations]) -> Iterator[tuple[list[int], Problem]]:
    """All series together if padding leaves their searches as they are, and else those of each length."""
    if not members:
        return
    problem = recipe.bind(list(members.values()))
    by_length = _grouped(members, lambda member: member.steps)
    plain = type(problem) is Problem and not recipe.model.covariate_names and recipe.settings.method != "em"
    if len(by_length) == 1 or (plain and problem.m_step(exact=False) is None):
        yield list(members), problem
    else:
        yield from ((rows, recipe.bind([members[row] for row in rows])) for rows in by_length)


def _grouped(members: dict[int, Observations], key: Callable[[Observations], int]) -> list[list[int]]:
    groups = defaultdict(list)
    for row, member in members.items():
        groups[key(member)].append(row)
    return list(groups.values())


def _fit_batch(recipe: Recipe, problem: Problem) -> pd.DataFrame:
    if (shared := recipe.shared) is None:
        found = maximise(problem, choose_start(problem, recipe.start))
        params, loglik, outcome = found.params, found.loglik, (found.converged, found.status, found.iterations)
    else:
        params, outcome = np.tile(shared.params, (problem.size, 1)), shared[1:]
        loglik = problem.evaluate(params, np.arange(problem.size), gradient=False).loglik
    table = pd.DataFrame(np.where(np.isnan(loglik)[:, None], np.nan, params), columns=list(recipe.names))
    return table.assign(
        loglik=loglik, n_obs=problem.n_obs, **dict(zip(("converged", "status", "iterations"), outcome, strict=True))
    )


def _holdout_score(recipe: Recipe, training: Observations, whole: Observations, params: np.ndarray) -> dict[str, float]:
    held_out = whole.y[0, training.steps : training.steps + recipe.holdout]
    posterior = recipe.bind([training]).posterior(params, np.nan)
    try:
        return posterior.forecast_score(held_out, None, recipe.model.covariate_names)
    except DataError:  # no held-out value was observed
        return {}


def _forecasts(recipe: Recipe, members: dict[int, Observations], params: np.ndarray) -> pd.DataFrame:
    """From the end of each series, held-out steps included. Series of one length share a pass."""
    steps, parts = recipe.forecast, []
    members = {row: first_steps(member, fitted_steps(member, steps)) for row, member in members.items()}
    for rows in _grouped(members, lambda member: member.steps):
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
    known: dict[Any, pd.Index] = {}
    following = []
    for member in batch:
        index = member.labels.index
        last = member.steps if index is None else tuple(index[-2:])
        if last not in known:
            known[last] = (
                pd.RangeIndex(last + 1, last + 1 + steps) if index is None else member.labels.following(steps).index
            )
        following.append(known[last])
    return following[0].append(following[1:])
