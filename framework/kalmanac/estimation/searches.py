"""A batch of searches for a maximum, the record of their progress, and the quasi-Newton stage."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base import Outcome
from kalmanac.engines.options import Progress
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.quasi_newton import Maxima, Running, quasi_newton
from kalmanac.estimation.surface import Surface

_LONG_STEP = 0.2  # if a step this long gains nothing, the standard error would be thousands of typical sizes
SATURATED = 1e-2  # curvature in a coordinate that has gone as far as matters

Trace = list[tuple[int, str, float]]
"""The iteration, stage and log-likelihood of each step of one search."""


class Searches(NamedTuple):
    """Where B searches stand. Checkpoints hold the fields in this order."""

    params: np.ndarray
    scale: np.ndarray
    datasets: np.ndarray
    loglik: np.ndarray
    outcome: np.ndarray
    iterations: np.ndarray
    collapsed: np.ndarray  # the series whose variance vanished, or -1
    drifting: np.ndarray  # (B, p) the parameters that are on their way to a limit

    @classmethod
    def at(cls, params: np.ndarray, scale: np.ndarray, datasets: np.ndarray) -> "Searches":
        """Searches that have not begun."""
        count, drifting = len(params), np.zeros(params.shape, bool)
        loglik, outcome = np.full(count, np.nan), np.full(count, int(Outcome.MAX_ITER))
        return cls(params, scale, datasets, loglik, outcome, np.zeros(count, int), np.full(count, -1), drifting)

    @classmethod
    def join(cls, parts: list["Searches"]) -> "Searches":
        """Several batches as one, in new arrays."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def are_sound(self, n_datasets: int, n_series: int) -> bool:
        """Whether searches from a checkpoint without a checksum have shapes and codes that are safe to use."""
        matrices, codes = (self.params, self.scale, self.drifting), (self.datasets, self.outcome, self.collapsed)
        if self.params.ndim != 2 or any(each.shape != self.params.shape for each in matrices):
            return False
        if any(each.shape != (len(self.params),) for each in (*codes, self.loglik, self.iterations)):
            return False
        allowed = (range(n_datasets), list(Outcome), range(-1, n_series))
        pairs = zip(codes, allowed, strict=True)
        return all(each.dtype.kind == "i" and np.isin(each, known).all() for each, known in pairs)

    def take(self, rows: Any) -> "Searches":
        """Some of the searches."""
        return Searches(*[array[rows] for array in self])

    def continued(self) -> "Searches":
        """New searches from these parameters, whose count of iterations goes on."""
        return Searches.at(self.params, self.scale, self.datasets)._replace(iterations=self.iterations + 1)


def best_searches(ends: Searches) -> np.ndarray:
    """The row of each data set's best search, in the order of the data sets.

    A spike of an unbounded likelihood never beats a true maximum, and a later search must gain something to
    displace an earlier one.
    """
    converged, size = ends.outcome == Outcome.CONVERGED, ends.datasets.max() + 1
    has_maximum = np.bincount(ends.datasets, converged, size) > 0
    unusable = ~np.isfinite(ends.loglik) | ((ends.outcome == Outcome.UNBOUNDED) & has_maximum[ends.datasets])
    merit, highest = np.where(unusable, -np.inf, ends.loglik + 1e-4 * converged), np.full(size, -np.inf)
    np.maximum.at(highest, ends.datasets, merit)
    (as_good,) = (merit >= highest[ends.datasets] - 1e-6).nonzero()
    return as_good[np.unique(ends.datasets[as_good], return_index=True)[1]]


@dataclass
class Monitor:
    """Called after each iteration: keeps the likelihoods, reports progress, and saves the parameters."""

    progress: Progress | None = None
    save: Callable[[np.ndarray], None] | None = None
    client: Any = None  # for a search whose steps are themselves made of tasks
    steps: list[tuple[str, np.ndarray, np.ndarray]] = field(default_factory=list)

    def __call__(self, stage: str, iterations: np.ndarray, loglik: np.ndarray, params: Callable[[], Any]) -> None:
        self.steps.append((stage, iterations.copy(), loglik.copy()))
        if self.progress is not None:
            self.progress(stage, int(iterations.max()), float(np.fmax.reduce(loglik)))
        if self.save is not None:
            self.save(params())

    def shift(self, count: int, change: float) -> None:
        """Add to the last few likelihoods, of which only the differences were known."""
        for _, _, loglik in self.steps[-count:]:
            loglik += change

    def trace(self, row: int) -> Trace:
        """The steps of one search, once per iteration."""
        seen = {int(iterations[row]): (stage, float(loglik[row])) for stage, iterations, loglik in self.steps[::-1]}
        return [(iteration, *seen[iteration]) for iteration in sorted(seen)]


def by_quasi_newton(
    objective: Objective,
    start: Searches,
    max_iter: int,
    tol: float,
    monitor: Monitor | None = None,
    stage: str = "quasi-newton",
    held: np.ndarray | None = None,
    gives_up: Callable[[Running], np.ndarray] | None = None,
    is_rough: bool = False,
) -> Searches:
    """Follow the gradient, then put the variances that vanished at exactly zero. With `max_iter` 0, only judge.

    `held` (B, p) marks variances that stay at zero. For the rest, see `quasi_newton`.
    """
    space, scale, datasets = objective.model.space, start.scale, start.datasets

    def on_step(now: Maxima) -> None:
        assert monitor is not None
        done = start.iterations + now.iterations
        monitor(stage if np.count_nonzero(done) else "start", done, now.value, lambda: space.constrain(now.x, scale))

    surface, x = Surface.of(objective, scale, datasets), space.release(start.params, scale)
    if held is not None:
        surface = surface.holding(held, np.zeros_like(x))
    found = quasi_newton(surface, x, tol, max_iter, on_step if monitor else None, gives_up, is_rough)
    params = np.where(found.iterations[:, None] > 0, space.constrain(found.x, scale), start.params)
    snapped = space.snap(found.x, found.curvature)
    rows = np.flatnonzero((snapped != found.x).any(axis=1) & (found.outcome == Outcome.CONVERGED))
    if len(rows) and max_iter:
        on_boundary = space.constrain(snapped[rows], scale[rows])
        loglik, before = objective.evaluate(on_boundary, datasets[rows], gradient=False).loglik, found.value[rows]
        as_good = (np.abs(loglik - before) < 1e-3) & (loglik > before - max(tol, 1e-9))
        params[rows[as_good]], found.value[rows[as_good]] = on_boundary[as_good], loglik[as_good]
    # Under a loose tolerance, a long last step is no sign of an asymptote.
    on_asymptote = (np.abs(found.newton_step) > np.maximum(_LONG_STEP, 0.01 * np.abs(found.x))) & (tol < 1e-5)
    drifting = on_asymptote | (space.saturating & (found.curvature < SATURATED))
    collapsed, iterations = np.maximum(found.collapsed, start.collapsed), start.iterations + found.iterations
    outcome = np.where(collapsed >= 0, Outcome.UNBOUNDED, found.outcome)
    return Searches(params, scale, datasets, found.value, outcome, iterations, collapsed, drifting)
