"""A worker's part of `fit_many`: fit the series of one piece together, and tabulate them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import Outcome, Status, nan_like
from kalmanac.data import Observations, split
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.m_step import m_step_of
from kalmanac.estimation.maximise import choose_start, maximise
from kalmanac.inference.scores import criteria
from kalmanac.readers.panels.panel import Member, Piece
from kalmanac.workflows.many.forecasts import forecasts, holdout_scores
from kalmanac.workflows.many.recipe import Recipe, by_length, fitted_steps, with_future
from kalmanac.workflows.many.score_columns import with_scores
from kalmanac.workflows.many.validation import validation_scores
from kalmanac_backends.compiled.across.driver import MOST_STEPS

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
    if recipe.forecast:
        whole = {row: with_future(member, recipe.forecast) for row, member in fitted.items()}
        parts = {row: split(member, fitted_steps(member, recipe.forecast)) for row, member in whole.items()}
        fitted = {row: past for row, (past, _) in parts.items()}
        given_times = {row: rest.labels.index for row, (_, rest) in parts.items() if rest.labels.is_continuous}
    if recipe.holdout:
        table = with_scores(table, "holdout", holdout_scores(recipe, fitted, params))
    if recipe.validation:
        table = with_scores(table, "cv", validation_scores(recipe, fitted))
    return Tables(table, forecasts(recipe, fitted, params, given_times) if recipe.forecast and fitted else None)


def _estimates(recipe: Recipe, members: list[Member]) -> pd.DataFrame:
    usable = {row: member for row, member in enumerate(members) if not isinstance(member, str)}
    causes = {row: cause for row, cause in enumerate(members) if isinstance(cause, str)}
    failed = {row: {**_FAILED, "status": Status.of(Outcome.BAD_DATA, cause).text} for row, cause in causes.items()}
    parts = [_fit_batch(recipe, objective).set_axis(rows) for rows, objective in batches(recipe, usable)]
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


def batches(recipe: Recipe, members: dict[int, Observations]) -> Iterator[tuple[list[int], Objective]]:
    """All series together if padding leaves their searches as they are, and else those of each length."""
    if not members:
        return
    objective = recipe.bind(list(members.values()))
    groups = by_length(members)
    if len(groups) == 1 or not _feels_padding(recipe, objective):
        yield list(members), objective
    else:
        yield from ((rows, recipe.bind([members[row] for row in rows])) for rows in groups)


def _feels_padding(recipe: Recipe, objective: Objective) -> bool:
    """EM averages over the empty steps too, a family draws for them, and covariates' sums round otherwise.

    And a short series that is padded beyond what the side-by-side kernel takes would get another kernel.
    """
    method = recipe.settings.method
    if objective.model.observed.rows.steps + objective.model.dynamics.lead > MOST_STEPS:
        return True
    if not objective.exact or recipe.model.covariate_names or recipe.settings.is_plain_em:
        return True
    return method == "auto" and m_step_of(objective, complete=False) is not None


def _fit_batch(recipe: Recipe, objective: Objective) -> pd.DataFrame:
    found = recipe.shared or maximise(objective, choose_start(objective, recipe.start), recipe.start is None)
    count = objective.model.n_datasets
    params, loglik, status = found.params, found.loglik, found.status
    if recipe.shared is not None:
        params, status = params.repeat(count, axis=0), status * count
        loglik = objective.evaluate(params, np.arange(count), gradient=False).loglik
    table = pd.DataFrame(nan_like(loglik[:, None], params), columns=list(recipe.names))
    table["converged"], table["status"] = [each.converged for each in status], [each.text for each in status]
    return table.assign(loglik=loglik, iterations=np.broadcast_to(found.iterations, count), n_obs=objective.model.n_obs)
