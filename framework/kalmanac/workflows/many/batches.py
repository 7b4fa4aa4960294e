"""A worker's part of `fit_many`: fit the series of one piece together, and tabulate them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.data.observations import Observations
from kalmanac.estimation.loop import choose_start, maximise
from kalmanac.estimation.problem import Problem
from kalmanac.readers.panels.panel import Member, Piece
from kalmanac.results.fit import criteria
from kalmanac.workflows.many.forecasts import forecasts, holdout_scores
from kalmanac.workflows.many.recipe import Recipe, by_length

STATISTICS = ["loglik", "converged", "status", "iterations", "n_obs"]
CRITERIA = ["aic", "aicc", "bic"]
_FAILED = {"loglik": np.nan, "converged": False, "iterations": 0, "n_obs": 0}


class Tables(NamedTuple):
    """The results of some series, indexed by their positions."""

    table: pd.DataFrame
    forecasts: pd.DataFrame | None


def fit_piece(recipe: Recipe, piece: Piece) -> Tables:
    """Fit each series of a piece. One that cannot be fitted gets a status, and the others are untouched."""
    members = piece()
    table = _estimates(recipe, [_screened(recipe, recipe.training(member)) for member in members])
    params, has_fit = table[list(recipe.names)].to_numpy(), np.isfinite(table["loglik"].to_numpy())
    fitted = {row: member for row, member in enumerate(members) if has_fit[row] and not isinstance(member, str)}
    if recipe.holdout:
        table = table.join(holdout_scores(recipe, fitted, params))
    return Tables(table, forecasts(recipe, fitted, params) if recipe.forecast and fitted else None)


def _estimates(recipe: Recipe, members: list[Member]) -> pd.DataFrame:
    usable = {row: member for row, member in enumerate(members) if not isinstance(member, str)}
    failed = {row: {**_FAILED, "status": f"failed: {why}"} for row, why in enumerate(members) if isinstance(why, str)}
    parts = [_fit_batch(recipe, problem).set_axis(rows) for rows, problem in _batches(recipe, usable)]
    table = pd.concat([*parts, pd.DataFrame.from_dict(failed, "index")] if failed else parts).sort_index()
    table = table.assign(**criteria(table["loglik"], len(recipe.names), table["n_obs"]))
    # With shared parameters, no one series has criteria of its own.
    return table.reindex(columns=[*STATISTICS, *(CRITERIA if recipe.shared is None else []), *recipe.names])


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
    groups = by_length(members)
    if len(groups) == 1 or not _feels_padding(recipe, problem):
        yield list(members), problem
    else:
        yield from ((rows, recipe.bind([members[row] for row in rows])) for rows in groups)


def _feels_padding(recipe: Recipe, problem: Problem) -> bool:
    """EM averages over the empty steps too, a family draws for them, and covariates' sums round otherwise."""
    method = recipe.settings.method
    if type(problem) is not Problem or recipe.model.covariate_names or method == "em":
        return True
    return method == "auto" and problem.m_step(exact=False) is not None


def _fit_batch(recipe: Recipe, problem: Problem) -> pd.DataFrame:
    if recipe.shared is None:
        found: Any = maximise(problem, choose_start(problem, recipe.start))
        params, loglik = found.params, found.loglik
    else:
        found, params = recipe.shared, np.tile(recipe.shared.params, (problem.size, 1))
        loglik = problem.evaluate(params, np.arange(problem.size), gradient=False).loglik
    table = pd.DataFrame(np.where(np.isnan(loglik)[:, None], np.nan, params), columns=list(recipe.names))
    return table.assign(
        loglik=loglik, converged=found.converged, status=found.status, iterations=found.iterations, n_obs=problem.n_obs
    )
