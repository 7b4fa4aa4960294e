"""Searches from random starts, as seeded tasks: a short run for each, and the best of them to the end."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kalmanac.base import Checkpoint, Outcome, generator, require_memory, run_tasks
from kalmanac.engines.dynamics import Start
from kalmanac.engines.options import Progress
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.methods import search
from kalmanac.estimation.searches import Monitor, Searches, Trace, best_searches
from kalmanac.estimation.signing import still_hold

SHORT_RUN = 15
"""Iterations that a random start gets before the best quarter go on."""

RestartTable = list[tuple[int, float, float, bool]]
"""For each start, 0 being the default: its log-likelihood after the short run and at the end, and if it converged."""


@dataclass(frozen=True)
class Supervision:
    """Where a fit's tasks run, who hears of its progress and where that is kept. No result depends on these."""

    client: Any = None
    progress: Progress | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)


def require_room_for_restarts(restarts: int, start: Start) -> None:
    """Refuse restarts whose start values and results cannot be held."""
    n_datasets, _, p = start.candidates.shape
    what = f"{restarts:,} restarts of {p:,} parameters" + (f" for {n_datasets:,} series" if n_datasets > 1 else "")
    require_memory(64.0 * restarts * n_datasets * (p + 2), what, "Ask for fewer.")


def restart(
    objective: Objective, start: Start, default: Searches, supervision: Supervision
) -> tuple[Searches, RestartTable, Trace]:
    """The winner for each data set; and for the first, the table, and the winner's trace if it is a restart."""
    space, options = objective.model.space, objective.model.options
    n_datasets, n_candidates, p = start.candidates.shape
    numbers = np.arange(options.restarts)
    normals = np.array([generator(options.seed, int(number)).standard_normal(p) for number in numbers])
    datasets = np.arange(n_datasets).repeat(len(numbers))
    scale, around = start.scale[datasets], start.candidates[:, numbers % n_candidates].reshape(-1, p)
    params = space.constrain(space.perturb(space.release(around, scale), np.tile(normals, (n_datasets, 1))), scale)
    short, _ = _in_tasks(objective, Searches.at(params, scale, datasets), SHORT_RUN, supervision)

    ranking = np.argsort(-np.nan_to_num(short.loglik, nan=-np.inf).reshape(n_datasets, -1), axis=1, kind="stable")
    chosen = np.sort(ranking[:, : max(4, len(numbers) // 4)], axis=1)
    finalists = short.take((chosen + len(numbers) * np.arange(n_datasets)[:, None]).ravel())
    finalists.outcome[:] = Outcome.MAX_ITER
    full, traces = _in_tasks(objective, finalists, None, supervision)
    together = Searches.join([default, full])
    together = together.take(np.argsort(together.datasets, kind="stable"))
    best = best_searches(together)

    endings = list(zip(together.loglik.tolist(), (together.outcome == Outcome.CONVERGED).tolist(), strict=True))
    finished = dict(zip(chosen[0].tolist(), endings[1:], strict=False))
    table: list[Any] = [(0, np.nan, *endings[0])]
    table += [(i + 1, float(short.loglik[i]), *finished.get(i, (np.nan, False))) for i in range(len(numbers))]
    last_step = (int(together.iterations[best[0]]), "restart", endings[best[0]][0])  # all that a checkpoint keeps
    return together.take(best), table, (traces[best[0] - 1] or [last_step]) if best[0] else []


def _in_tasks(
    objective: Objective, starts: Searches, short_run: int | None, supervision: Supervision
) -> tuple[Searches, list[Trace]]:
    stage, checkpoint = "best restarts" if short_run is None else "restarts", supervision.checkpoint
    size = objective.model.n_datasets * objective.searches_per_task
    chunks = [starts.take(slice(first, first + size)) for first in range(0, len(starts.params), size)]
    kept = {i: Searches(*arrays) for i, chunk in enumerate(chunks) if (arrays := checkpoint.get(f"{stage} {i}", chunk))}
    done: dict[int, Any] = {
        i: (ends, [[]] * len(ends.params))
        for i, ends in kept.items()
        if still_hold(objective, ends)  # a later release may have mended the model
    }
    waiting = [i for i in range(len(chunks)) if i not in done]
    task = partial(_search_chunk, objective, short_run)
    for position, result in run_tasks(task, [chunks[i] for i in waiting], supervision.client):
        done[waiting[position]] = result
        checkpoint.put(f"{stage} {waiting[position]}", result[0])
        if supervision.progress is not None:
            logliks = np.concatenate([searches.loglik for searches, _ in done.values()])
            supervision.progress(stage, len(logliks), float(np.fmax.reduce(logliks)))
    return Searches.join([done[i][0] for i in sorted(done)]), [trace for i in sorted(done) for trace in done[i][1]]


def _search_chunk(objective: Objective, short_run: int | None, starts: Searches) -> tuple[Searches, list[Trace]]:
    monitor = Monitor()
    ends = search(objective, starts, monitor, short_run)
    return ends, [monitor.trace(row) if dataset == 0 else [] for row, dataset in enumerate(ends.datasets)]
