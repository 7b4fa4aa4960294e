"""One set of parameters for all series. They stay on the workers, which send back likelihood and gradient."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kalmanac.base.checkpoint import Checkpoint
from kalmanac.base.errors import ModelError
from kalmanac.base.tasks import run_tasks, submit
from kalmanac.data.observations import Observations
from kalmanac.estimation.loop import choose_start, maximise
from kalmanac.estimation.problem import Evaluation, Problem
from kalmanac.readers.panels.panel import Piece
from kalmanac.workflows.many.recipe import Recipe, Shared, stack


class PooledProblem(Problem):
    """The sum of the shards' likelihoods. Start values and explanations come from a sample of the series."""

    chunk = 1000  # restarts go together, since each evaluation already fills the cluster

    def __init__(self, sample: Problem, shards: list[Any], n_obs: int, client: Any) -> None:
        super().__init__(sample.mapping, sample.data, sample.settings, pooled=True)
        self._shards, self._n_obs, self._client = shards, n_obs, client

    @property
    def n_obs(self) -> np.ndarray:
        return np.array([self._n_obs])

    def evaluate(self, params: np.ndarray, owners: np.ndarray, gradient: bool = True) -> Evaluation:
        parts = _in_order(partial(_evaluate, params, gradient), self._shards, self._client)
        loglik, score, collapsed = map(np.array, zip(*parts, strict=True))
        return Evaluation(loglik.sum(axis=0), score.sum(axis=0), collapsed.max(axis=0))

    def m_step(self, exact: bool) -> None:
        if exact:
            raise ModelError("A pooled fit of many series climbs the summed gradient: use method='auto'.")


def pool(
    recipe: Recipe, pieces: Iterable[Piece], sample: list[Observations], client: Any, checkpoint: Checkpoint
) -> Recipe:
    """The recipe with its model resolved for all the data, and the shared parameters found."""
    if getattr(recipe.model, "family", None) is not None:
        raise ModelError("With a family, pool the series as replicates: model.fit(dict_of_series).")
    batches = _kept(partial(_load, recipe), pieces, client)
    moments = _in_order(_moments, batches, client)
    count = sum(int(part[0].sum()) for part in moments)
    recipe = replace(recipe, model=recipe.model._resolve(_alike(sample[0], moments), pooled=True))
    shards = _kept(
        partial(_bind, recipe), [b for b, part in zip(batches, moments, strict=True) if part[0].any()], client
    )
    local = recipe.bind(sample, pooled=True)
    start = choose_start(local, recipe.start)
    local.check()
    found = maximise(PooledProblem(local, shards, count, client), start, checkpoint=checkpoint)
    if np.isnan(found.loglik[0]):
        raise ModelError(f"The pooled fit {found.status[0]}.")
    return replace(
        recipe, shared=Shared(found.params[0], bool(found.converged[0]), found.status[0], int(found.iterations[0]))
    )


def _kept(function: Any, items: Iterable[Any], client: Any) -> list[Any]:
    """Results that stay where they are made. As futures, they are made again if their worker dies."""
    if client is None:
        return _in_order(function, items, None)
    return [submit(client, function, item) for item in items]


def _in_order(function: Any, items: Iterable[Any], client: Any) -> list[Any]:
    """Sums are taken in a fixed order, so that they cannot depend on which worker is first."""
    done = dict(run_tasks(function, items, client))
    return [done[position] for position in sorted(done)]


def _load(recipe: Recipe, piece: Piece) -> Observations | None:
    usable = [member for member in map(recipe.training, piece()) if not isinstance(member, str)]
    return stack(usable) if usable else None


def _bind(recipe: Recipe, data: Observations) -> Problem:
    return recipe.model._bind(data, recipe.settings, pooled=True)


def _evaluate(params: np.ndarray, gradient: bool, shard: Problem) -> Evaluation:
    with np.errstate(all="ignore"):
        return shard.evaluate(params, np.zeros(len(params), int), gradient)


def _moments(data: Observations | None) -> tuple[np.ndarray, ...]:
    """For each column: the count, the mean, and the sum of squares about it."""
    if data is None:
        return (np.zeros(1),) * 3
    count = np.isfinite(data.y).sum(axis=(0, 1))
    mean = np.nansum(data.y, axis=(0, 1)) / np.maximum(count, 1)
    return count, mean, np.nansum((data.y - mean) ** 2, axis=(0, 1))


def _alike(member: Observations, moments: list[tuple[np.ndarray, ...]]) -> Observations:
    """Two steps with the mean and standard deviation of all the data, for a model that standardises."""
    count, mean, squares = (np.array(np.broadcast_arrays(*part)) for part in zip(*moments, strict=True))
    total = count.sum(axis=0)
    centre = (count * mean).sum(axis=0) / np.maximum(total, 1)
    variance = (squares + count * (mean - centre) ** 2).sum(axis=0) / np.maximum(total - 1, 1)
    return replace(member, y=(centre + np.sqrt(variance / 2) * np.array([[-1.0], [1.0]]))[None])
