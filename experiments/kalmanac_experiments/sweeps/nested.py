"""A job that scores below one nested in it has stopped at a local maximum. Refit it from there, or mark it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base import collecting_warnings, run_tasks
from kalmanac.errors import KalmanacError
from kalmanac.estimation.nesting import embed
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.errors import cause_of
from kalmanac_experiments.folder import RunFolder
from kalmanac_experiments.jobs.inputs import Inputs
from kalmanac_experiments.jobs.single import Product, fit_single, objective_of_job
from kalmanac_experiments.sweeps.plans import Plan, Planner, attempt

_LEAST_GAIN = 1e-3  # in log-likelihood
_MOST_RIVALS = 50
_SCORES = ("loglik", "aicc", "holdout_log_score", "converged")
_Member = tuple[Plan, RunFolder]
_Result = Mapping[str, Any]


@dataclass(frozen=True)
class _Rival:
    """A job with fewer parameters and a higher likelihood."""

    name: str
    model: Model
    params: Mapping[str, float]


@dataclass(frozen=True)
class _Check:
    """One job and its rivals, on their way to a worker."""

    settings: Settings
    model: Model
    inputs: Inputs
    result: Mapping[str, Any]
    steps: int  # of its trace
    rivals: list[_Rival]


def refit_those_below_nested(
    members: list[_Member], planner: Planner, client: Any, deliver: Callable[[Plan, Product], None]
) -> None:
    """`deliver` gets each changed job. A refit may put a larger model to shame in its turn, so this goes in rounds."""
    tried: set[tuple[str, str, float]] = set()
    while suspects := list(_suspects(members, tried)):
        checks = (
            _Check(plan.job.settings, plan.model, planner.inputs(plan), folder.result, len(folder.trace), rivals)
            for (plan, folder), rivals in suspects
        )
        for position, outcome in run_tasks(_checked, checks, client, cause_of):
            (plan, _), _ = suspects[position]
            if isinstance(outcome, Product):
                deliver(plan, outcome)
            elif outcome is not None:
                console.warn(f"{plan.job.name} could not be checked against the smaller models: {outcome}")


def before_any_refit(result: Mapping[str, Any]) -> Mapping[str, Any]:
    """The scores that a job had when it first ended, which is what an adaptive search was told."""
    return {**result, **result.get("refit", {}).get("first", {})}


def _suspects(members: list[_Member], tried: set[tuple[str, str, float]]) -> Iterator[tuple[_Member, list[_Rival]]]:
    """Each job that has rivals which were not `tried` on it yet at their present likelihood."""
    for group in _alike(members):
        maxima = [(plan, folder.result) for plan, folder in group if folder.result["converged"]]
        for plan, folder in group:
            rivals = []
            for other, result in _smaller_yet_likelier(plan, folder.result, maxima):
                if (pair := (plan.job.key, other.job.key, result["loglik"])) not in tried:
                    tried.add(pair)
                    rivals.append(_Rival(other.job.name, other.model, result["params"]))
            if rivals:
                yield (plan, folder), rivals


def _alike(members: list[_Member]) -> list[list[_Member]]:
    """Single fits that differ in their model alone: a sweep of seeds or methods is to show their differences."""
    groups = defaultdict(list)
    for plan, folder in members:
        settings = plan.job.settings
        if plan.can_start and folder.finished and not (settings.data.many or settings.fit.treated):
            all_else = repr([folder.result["comparison_key"], settings.data, settings.fit, settings.backend])
            groups[all_else].append((plan, folder))
    return list(groups.values())


def _smaller_yet_likelier(
    plan: Plan, own: _Result, maxima: Sequence[tuple[Plan, _Result]]
) -> list[tuple[Plan, _Result]]:
    """The nearest models first. A search that the user cut short is not expected to be at its maximum."""
    settings = plan.job.settings
    if own["loglik"] is None or (settings.fit.max_iter is not None and not own["converged"]):
        return []
    likelier = [(other, result) for other, result in maxima if result["loglik"] > own["loglik"] + _LEAST_GAIN]
    smaller = [(other, result) for other, result in likelier if result["n_params"] < own["n_params"]]
    smaller.sort(key=lambda each: (_distance(settings.model, each[0].job.settings.model), -each[1]["loglik"]))
    return smaller[:_MOST_RIVALS]


def _distance(options: Mapping[str, Any], other: Mapping[str, Any]) -> int:
    return sum(other.get(key) != value for key, value in options.items())


def _checked(check: _Check) -> Product | str | None:
    with collecting_warnings():
        return attempt(lambda: _improved(check))


def _improved(check: _Check) -> Product | None:
    """The job refitted or marked; None if no rival's estimate does better in its model."""
    old, objective = check.result, objective_of_job(check.settings, check.model, check.inputs)
    embeddings = {}
    for rival in check.rivals:
        with suppress(KalmanacError):  # such as a covariate that this job lacks
            smaller = objective_of_job(check.settings, rival.model, check.inputs).model.dynamics
            embeddings[rival.name] = embed(
                objective, smaller, np.array([rival.params[name] for name in smaller.space.names])
            )
    better = {name: each for name, each in embeddings.items() if each.loglik > old["loglik"] + _LEAST_GAIN}
    if not better:
        return None
    name = max(better, key=lambda name: better[name].loglik)
    shortfall = better[name].loglik - old["loglik"]
    mark = f"Not at its maximum: the estimate of {name} gives it a log-likelihood higher by {shortfall:.3g}."
    if mark in old.get("warnings", []):
        return None
    start = dict(zip(objective.model.space.names, better[name].start.tolist(), strict=True))
    refit = attempt(lambda: fit_single(check.settings.starting_from(start), check.model, check.inputs, None))
    if (
        isinstance(refit, str)
        or not refit.result["converged"]
        or refit.result["loglik"] < better[name].loglik - _LEAST_GAIN
    ):
        return Product({**old, "warnings": [mark, *old.get("warnings", [])]}, {})
    earlier = old.get("refit", {"first": {key: old[key] for key in _SCORES if key in old}, "first_step": 0})
    gain = refit.result["loglik"] - earlier["first"]["loglik"]
    record = {
        "from": name,
        "start": start,
        "first": earlier["first"],
        "first_step": earlier["first_step"] + check.steps + 1,
    }
    warning = (
        f"Refitted from the estimate of {name}, which it had scored below. That gained {gain:.3g} in log-likelihood."
    )
    return Product(refit.result | {"refit": record, "warnings": [warning, *refit.result["warnings"]]}, refit.files)
