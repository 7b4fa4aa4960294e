"""The fitting loop of every model: start values, restarts, ascent and verdict."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kalmanac.base.checkpoint import Checkpoint
from kalmanac.base.codec import stored
from kalmanac.base.seeds import generator
from kalmanac.estimation.ascent import Ascent, Watcher, ascend
from kalmanac.estimation.climb import Outcome
from kalmanac.estimation.mapping import Start
from kalmanac.estimation.problem import Problem
from kalmanac.estimation.settings import Progress

SHORT_RUN = 15
"""Iterations that a random start gets before the best quarter go on."""


@stored("Estimate")
@dataclass(frozen=True)
class Estimate:
    """The result for each likelihood of a problem."""

    params: np.ndarray  # (size, p)
    scale: np.ndarray  # (size, p)
    loglik: np.ndarray  # (size,); NaN where the fit failed
    converged: np.ndarray
    iterations: np.ndarray
    status: list[str]
    trace: list[tuple[int, str, float]]  # of the first likelihood
    restarts: list[tuple[int, float, float, bool]]  # of the first: number, short run, final, converged

    def continued_by(self, later: "Estimate") -> "Estimate":
        """The result of a search that started where this one ended, with the history of both."""
        done = int(self.iterations[0])
        trace = self.trace + [(done + iteration, stage, loglik) for iteration, stage, loglik in later.trace[1:]]
        return replace(later, iterations=self.iterations + later.iterations, trace=trace, restarts=self.restarts)


def choose_start(problem: Problem, given: Any = None) -> Start:
    """The model's start values, overridden by those that the user gave."""
    start = problem.start()
    if given is None:
        return start
    candidates = np.array([[problem.space.read(given, defaults[0])] for defaults in start.candidates])
    return Start(candidates, start.scale)


def maximise(
    problem: Problem,
    start: Start | None = None,
    *,
    client: Any = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Estimate:
    """Fit every likelihood of the problem, together. One that fails gets a status and disturbs no other."""
    start, checkpoint = start or problem.start(), checkpoint or Checkpoint()
    size, count, p = start.candidates.shape
    owners = np.arange(size).repeat(count)
    first = Ascent.at(start.candidates.reshape(size * count, p), start.scale[owners], owners)
    if (resumed := checkpoint.get("ascent")) is not None:
        first = first._replace(params=resumed[0].reshape(first.params.shape))
    watcher = Watcher(progress, (lambda params: checkpoint.put("ascent", [params])) if checkpoint.active else None)
    ends = ascend(problem, first, watcher)
    best = _best(ends, size)
    trace, winners = watcher.trace(best[0]), ends.take(best)
    restarts: list[tuple[int, float, float, bool]] = []
    if problem.settings.restarts and p:
        winners, restarts, better = _restart(problem, start, winners, client, progress, checkpoint)
        trace = better or trace
    watcher = Watcher(progress)
    winners = problem.finish(winners, watcher)
    trace += [step for step in watcher.trace(0) if not trace or step[0] > trace[-1][0]]
    params = problem.mapping.canonical(winners.params)
    converged, status = _verdicts(problem, winners._replace(params=params))
    loglik = np.where(np.isfinite(winners.loglik) & (problem.n_obs > 0), winners.loglik, np.nan)
    return Estimate(params, start.scale, loglik, converged, winners.iterations, status, trace, restarts)


def _best(ends: Ascent, size: int) -> np.ndarray:
    """The row of each owner's best search. A spike of an unbounded likelihood never beats a true maximum,
    and a later search must gain something to displace an earlier one."""
    if len(ends.loglik) == size:
        return np.arange(size)
    loglik = np.nan_to_num(ends.loglik, nan=-np.inf, neginf=-np.inf).reshape(size, -1)
    converged = (ends.outcome == Outcome.CONVERGED).reshape(size, -1)
    spike = (ends.outcome == Outcome.UNBOUNDED).reshape(size, -1) & converged.any(axis=1, keepdims=True)
    merit = np.where(spike, -np.inf, loglik + 1e-4 * converged)
    return np.arange(size) * merit.shape[1] + (merit >= merit.max(axis=1, keepdims=True) - 1e-6).argmax(axis=1)


def _restart(
    problem: Problem, start: Start, default: Ascent, client: Any, progress: Progress | None, checkpoint: Checkpoint
) -> tuple[Ascent, list[tuple[int, float, float, bool]], list[tuple[int, str, float]]]:
    """Short runs from random starts; the best of them go on. Returns the winners, a table and a trace."""
    space, settings, (size, count, p) = problem.space, problem.settings, start.candidates.shape
    numbers = np.arange(settings.restarts)
    normals = np.array([generator(settings.seed, int(number)).standard_normal(p) for number in numbers])
    owners = np.arange(size).repeat(len(numbers))
    scale, around = start.scale[owners], start.candidates[:, numbers % count].reshape(-1, p)
    params = space.constrain(space.perturb(space.release(around, scale), np.tile(normals, (size, 1))), scale)
    short, _ = _in_tasks(problem, Ascent.at(params, scale, owners), SHORT_RUN, client, progress, checkpoint)

    order = np.argsort(-np.nan_to_num(short.loglik, nan=-np.inf).reshape(size, -1), axis=1, kind="stable")
    chosen = np.sort(order[:, : max(4, len(numbers) // 4)], axis=1)
    going = short.take((chosen + len(numbers) * np.arange(size)[:, None]).ravel())
    going = going._replace(outcome=np.full(len(going.outcome), int(Outcome.EXHAUSTED)))
    full, traces = _in_tasks(problem, going, None, client, progress, checkpoint)
    together = Ascent.join([default, full])
    together = together.take(np.argsort(together.owners, kind="stable"))
    best = _best(together, size)

    final = {int(number): row for row, number in enumerate(chosen[0])}
    table = [(0, np.nan, float(default.loglik[0]), bool(default.outcome[0] == Outcome.CONVERGED))]
    for number in range(len(numbers)):
        row = final.get(number)
        end = (
            (np.nan, False) if row is None else (float(full.loglik[row]), bool(full.outcome[row] == Outcome.CONVERGED))
        )
        table.append((number + 1, float(short.loglik[number]), *end))
    trace = traces[best[0] - 1] or [(int(together.iterations[best[0]]), "restart", float(together.loglik[best[0]]))]
    return together.take(best), table, trace if best[0] else []


def _in_tasks(
    problem: Problem, starts: Ascent, budget: int | None, client: Any, progress: Progress | None, checkpoint: Checkpoint
) -> tuple[Ascent, list[list[tuple[int, str, float]]]]:
    """Ascend in chunks of a fixed size, so that the result cannot depend on the number of workers."""
    from kalmanac.base.tasks import run_tasks

    stage, length = "best restarts" if budget is None else "restarts", problem.chunk * problem.size
    chunks = [starts.take(slice(first, first + length)) for first in range(0, len(starts.params), length)]
    stored = {i: checkpoint.get(f"{stage} {i}") for i in range(len(chunks))}
    done: dict[int, Any] = {
        i: (Ascent(*arrays), [[]] * len(arrays[0])) for i, arrays in stored.items() if arrays is not None
    }
    waiting = [i for i in range(len(chunks)) if i not in done]
    for position, result in run_tasks(partial(_ascend_chunk, problem, budget), [chunks[i] for i in waiting], client):
        done[waiting[position]] = result
        checkpoint.put(f"{stage} {waiting[position]}", result[0])
        if progress is not None:
            logliks = np.concatenate([ascent.loglik for ascent, _ in done.values()])
            progress(stage, len(logliks), float(np.fmax.reduce(logliks)))
    return Ascent.join([done[i][0] for i in sorted(done)]), [trace for i in sorted(done) for trace in done[i][1]]


def _ascend_chunk(problem: Problem, budget: int | None, starts: Ascent) -> tuple[Ascent, list[Any]]:
    watcher = Watcher()
    ends = ascend(problem, starts, watcher, budget)
    return ends, [watcher.trace(row) if owner == 0 else [] for row, owner in enumerate(ends.owners)]


def _verdicts(problem: Problem, ends: Ascent) -> tuple[np.ndarray, list[str]]:
    """Whether each fit converged, and a sentence on how it ended."""
    space, converged, statuses = problem.space, ends.outcome == Outcome.CONVERGED, []
    saturating, n_obs = space.saturating, problem.n_obs
    boundary = space.on_boundary(ends.params) | (ends.drifting & saturating)
    for row, (params, outcome) in enumerate(zip(ends.params, ends.outcome, strict=True)):
        if not n_obs[row]:
            status = "failed: there is no observed value"
        elif outcome == Outcome.UNDEFINED:
            status = f"failed at the start values: {problem.failure(params, row)}"
        elif outcome == Outcome.UNBOUNDED:
            status = _unbounded(problem, params / ends.scale[row], ends.runaway[row])
        elif doubt := problem.doubt(params, row):
            status = doubt
        elif outcome == Outcome.EXHAUSTED:
            status = f"not converged: stopped at the limit of {ends.iterations[row]} iterations (max_iter)"
        elif outcome == Outcome.STALLED and problem.settings.method == "em" and boundary[row].any():
            status = f"not converged: EM cannot move {space.listed(boundary[row])} off the boundary; use method='auto'"
        elif outcome == Outcome.STALLED:
            status = "not converged: no step raises the likelihood, although its gradient is not zero"
        elif outcome == Outcome.NOISY:
            status = "not converged: Monte Carlo error hides the maximum; use more draws"
        elif (escaping := ends.drifting[row] & ~saturating).any() and not boundary[row, escaping].all():
            status = (
                f"not converged: no finite maximum exists; the likelihood rises as {space.listed(escaping)} run off"
            )
        else:
            status = "converged"
            if boundary[row].any():
                status += f", on the boundary: {space.listed_boundary(boundary[row])}"
        converged[row] = status.startswith("converged")
        statuses.append(status)
    return converged, statuses


def _unbounded(problem: Problem, relative: np.ndarray, series: int) -> str:
    smallest = problem.space.variances & (relative < 1e-3)
    return (
        f"the likelihood is unbounded: the variance of series {problem.data.labels.series[series]!r} collapses to zero"
        + (f" (through {problem.space.listed(smallest)})" if smallest.any() else " given the series before it")
        + ", as it does for a constant or duplicated series; these parameters are the last good iterate"
    )
