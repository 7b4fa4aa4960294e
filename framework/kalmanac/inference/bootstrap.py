"""Parametric and innovations bootstraps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, generator, require_memory, results_in_order, tail_shares, warn
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import Conditional, Objective
from kalmanac.estimation.maximise import maximise
from kalmanac.inference.residuals import resample_innovations
from kalmanac.inference.simulation import simulate_data
from kalmanac.parameters.space import ParameterSpace

_RUNAWAY = 20


@dataclass(frozen=True)
class Bootstrap:
    """Refits to resampled data. Those that did not converge are left out of every summary.

    Attributes
    ----------
    params : DataFrame
        A row of estimates per replicate.
    converged : Series
        False too for those that ran away.
    ran_away : Series
        Whether an estimate went off along a ridge, to many times its size and the spread of the others.
    aic : float
        Cavanaugh and Shumway's (1997) AICb, whose penalty is measured instead of counted.
    """

    params: pd.DataFrame
    converged: pd.Series
    aic: float
    ran_away: pd.Series | None = None

    def std_errors(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates.

        Returns
        -------
        pandas.Series
        """
        return self.params[self.converged].std().rename("se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per parameter: `lower` and `upper`.
        """
        return self.params[self.converged].quantile(tail_shares(level)).set_axis(["lower", "upper"]).T


def bootstrap(
    conditional: Conditional, scale: np.ndarray, replicates: int, seed: int, kind: str, client: Any
) -> Bootstrap:
    """Replicate i depends on the seed and on i alone. `scale` is (1, p)."""
    objective, size = conditional.objective, 4 * conditional.objective.searches_per_task
    if kind not in ("parametric", "innovations"):
        raise ModelError(f"Unknown kind of bootstrap {kind!r}: choose 'parametric' or 'innovations'.")
    if kind == "innovations" and (objective.model.observed.is_reduced or not objective.exact):
        raise ModelError("A field, or a model with a family, has no innovations to resample; use kind='parametric'.")
    p = len(objective.model.space)
    require_memory(40.0 * replicates * p, f"{replicates:,} replicates of {p:,} parameters", "Ask for fewer.")
    chunks = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]
    done = results_in_order(partial(_refit, objective, conditional.params, scale, seed, kind), chunks, client)
    params, converged, on_data = map(np.concatenate, zip(*done, strict=True))
    far = _far_out(params, conditional.params, scale, objective.model.space)
    if (ran_away := far.any(axis=1)).any():
        names = objective.model.space.listed(np.asarray(far.any(axis=0)))
        warn(f"{ran_away.sum()} of {replicates} bootstrap fits ran away in {names}, and are left out of the errors.")
    if others := (~converged & ~ran_away).sum():
        warn(f"{others} of {replicates} bootstrap fits did not converge.")
    converged &= ~ran_away
    index = pd.RangeIndex(replicates, name="replicate")
    penalty = 4 * np.mean(conditional.loglik - on_data[converged]) if converged.any() else np.nan
    table = pd.DataFrame(params, index, pd.Index(objective.model.space.names, name="parameter"))
    kept, lost = pd.Series(converged, index, name="converged"), pd.Series(ran_away, index, name="ran_away")
    return Bootstrap(table, kept, float(penalty - 2 * conditional.loglik), lost)


def _far_out(params: np.ndarray, estimate: np.ndarray, scale: np.ndarray, space: ParameterSpace) -> np.ndarray:
    """(replicates, p) flags. A variance at zero has replicates that mostly agree, so its few others are spared."""
    distance = np.abs(params - estimate)
    usual = np.fmax(np.fmax(np.abs(estimate), scale), np.nanmedian(distance, axis=0))
    return (distance > _RUNAWAY * usual) & ~(space.scaling & ~space.saturating)


def _refit(
    objective: Objective, params: np.ndarray, scale: np.ndarray, seed: int, kind: str, numbers: range
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates from some replicates, whether they converged, and their likelihood on the real data."""
    model, rngs, simulated = objective.model, [generator(seed, i) for i in numbers], objective
    if (backend := model.backend_beside_search) != model.options.backend:
        simulated = objective.with_data(model.observed.data, options=replace(model.options, backend=backend))
    conditional = simulated.condition(params)
    if kind == "parametric":
        copies = [simulate_data(conditional, rng)[0] for rng in rngs]
    else:
        copies = [replace(model.observed.rows, y=resample_innovations(conditional.source, rng)) for rng in rngs]
    options, estimates = replace(model.options, method="lbfgs", restarts=0, max_iter=None, tol=None), []
    for data in model.observed.batched(copies):
        resampled = objective.with_data(data, options=options, pooled=model.replicates > 1)
        count = resampled.model.n_datasets
        start = Start(np.tile(params, (count, 1, 1)), np.tile(scale, (count, 1)))
        estimates.append(maximise(resampled, start, explores=False))
    found = np.concatenate([estimate.params for estimate in estimates])
    with np.errstate(all="ignore"):
        on_data = objective.evaluate(found, np.zeros(len(found), int), gradient=False).loglik
    return found, np.array([status.converged for estimate in estimates for status in estimate.status]), on_data
