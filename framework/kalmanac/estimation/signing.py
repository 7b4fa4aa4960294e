"""Tell whether stored work belongs to a model that has code of a user's, by what that code computes.

There are two tests. The `Signature` probes the code around its start values, in all that results depend on.
And stored estimates must give their stored likelihood again: that probes it where the search went, and also serves
for work that has no signature.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kalmanac.base import ChangedModelError, Checkpoint, Signature, generator
from kalmanac.data import Window
from kalmanac.engines.bound import BoundModel
from kalmanac.engines.protocols import Objective, loglik_at
from kalmanac.estimation.searches import Searches

_DISTANCES = (0.1, -0.7, 1.5)  # from the start, in unconstrained coordinates
_OPTIMISER_CALLS = 500
_OPTIMISER_TOLERANCE = 1e-5

Reading = tuple[float, float]
"""A value and its tolerance."""


@np.errstate(all="ignore")
def signature_of(objective: Objective, ahead: int = 0) -> Signature:
    """The signature of an objective of one data set, whose results reach so many steps beyond the data."""
    model, cheap = objective.model, objective.approximation or objective
    (candidates, scale), space, window = model.start, model.space, model.observed.rows.window
    future = Window(window.steps, window.covariates[:, -1:].repeat(ahead, axis=1))
    # A field's transition holds the inverse of a Gram matrix, whose rounding is large; its likelihood is stable.
    windows = [] if model.observed.is_reduced else [each for each in (window, future) if each.steps]
    precision = cheap.relative_error**0.5
    readings: list[Reading] = []
    for number, distance in enumerate(_DISTANCES):
        direction = 0.3 + np.cos((number + 1) * np.arange(len(space)))
        params = space.constrain(space.release(candidates[:, 0], scale) + distance * direction, scale)
        readings += [(value, precision * (abs(value) + unit)) for value, unit in zip(params[0], scale[0], strict=True)]
        probes = [partial(_system, model, params, each) for each in windows]
        if model.observed.family is not None:
            probes += [partial(_family, model, params, distance, sample) for sample in (False, True)]
        readings += [_summed(array, precision) for probe in probes for array in _tried(probe, [np.nan])]
        loglik = _tried(partial(loglik_at, cheap, params), np.nan)
        readings.append((loglik, _loglik_tolerance(cheap, loglik)))
    if callable(model.options.method):
        readings += _optimiser_readings(model.options.method, len(space))
    values, tolerances = np.array(readings).T
    names = [str(name) for name in (*space.names, *model.dynamics.states)]
    return Signature(names, values.tolist(), np.nan_to_num(tolerances, posinf=0.0).tolist())


@np.errstate(all="ignore")
def gives_again(objective: Objective, params: np.ndarray, datasets: np.ndarray, loglik: np.ndarray) -> bool:
    """Whether params (B, p) have the likelihoods (B,) that were stored with them."""
    rows = np.isfinite(loglik)
    if not rows.any():
        return True
    found, _, collapsed, _ = objective.evaluate(params[rows], datasets[rows], gradient=False)
    agrees = np.abs(found - loglik[rows]) <= _loglik_tolerance(objective, loglik[rows])
    return bool((agrees | (collapsed >= 0)).all())  # the height of a spike is rounding error


def still_hold(objective: Objective, ends: Searches) -> bool:
    """Whether stored searches are sound, and end at the likelihoods that were stored with them."""
    is_sound = ends.are_sound(objective.model.n_datasets, objective.model.observed.rows.y.shape[2])
    return is_sound and gives_again(objective, ends.params, ends.datasets, ends.loglik)


def verify_searches(checkpoint: Checkpoint, objective: Objective) -> None:
    """Refuse a checkpoint whose present search is not of this objective.

    The main search keeps only its position, which is a fair start for any model with these parameters.
    """
    for arrays in checkpoint.entries():
        is_same = bool(arrays) and arrays[0].shape[-1] == len(objective.model.space)
        if is_same and len(arrays) == len(Searches._fields):
            is_same = still_hold(objective.approximation or objective, Searches(*arrays))
        if not is_same:
            raise ChangedModelError(checkpoint.path)


def _loglik_tolerance(objective: Objective, loglik: Any) -> Any:
    return objective.relative_error**0.5 * (objective.model.n_obs.max() + np.abs(loglik))


def _tried(probe: Callable[[], Any], otherwise: Any) -> Any:
    """A probe asks what the fit itself may never ask, so its failure is a reading and not an error."""
    try:
        return probe()
    except Exception:
        return otherwise


def _summed(array: Any, precision: float) -> Reading:
    """An array as one number, in which each cell has a weight of its own."""
    cells = np.ravel(array).astype(float)
    finite = np.where(np.isfinite(cells), cells, 0.0)
    weights = 2 + np.cos(np.arange(len(cells)))
    return float(weights @ finite), precision * float(np.linalg.norm(weights * finite))


def _system(model: BoundModel, params: np.ndarray, window: Window) -> list[np.ndarray]:
    return list(model.dynamics.system(params, Window(window.first, window.covariates[:1])))


def _family(model: BoundModel, params: np.ndarray, shift: float, sample: bool) -> list[np.ndarray]:
    """What forecasts and simulations ask of a family, which its likelihood does not show."""
    rows, family = model.observed.rows, model.observed.family
    assert family is not None
    density = family.density(rows.y, rows.window, params)
    signal = np.nan_to_num(density.guess(), posinf=0.0, neginf=0.0)[..., None] + shift
    return [density.sample(generator(0), signal)] if sample else list(density.moments(signal))


def _optimiser_readings(minimise: Callable[..., Any], size: int) -> list[Reading]:
    """How an optimiser crosses a fixed valley. One that never takes the same way twice has only its name."""
    first, second = (_cross_valley(minimise, size) for _ in range(2))
    if not np.allclose(first, second, 0, _OPTIMISER_TOLERANCE, equal_nan=True):
        return []
    return [(value, _OPTIMISER_TOLERANCE * (1 + abs(value))) for value in first]


def _cross_valley(minimise: Callable[..., Any], size: int) -> list[float]:
    """The first points that it tries in a valley like Rosenbrock's, and the one that it returns."""
    visited: list[np.ndarray] = []
    centre = 0.7 + 0.2 * np.cos(np.arange(size))

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(visited) >= _OPTIMISER_CALLS:
            raise RuntimeError("The trial of the optimiser is over.")
        visited.append(x := np.array(x, float))
        offset, bend = x - centre, x[1:] - x[:-1] ** 2
        gradient = 2 * offset + 4 * offset**3
        gradient[1:] += 60 * bend
        gradient[:-1] -= 120 * bend * x[:-1]
        return float(np.sum(offset**2 + offset**4) + 30 * bend @ bend), gradient

    def end() -> list[np.ndarray]:
        found = minimise(cost, -1.2 * centre)
        return [np.array(getattr(found, "x", found), float)]

    returned = _tried(end, [])
    points = [_summed(point, 0.0)[0] for point in (*returned, *visited[:5])]
    return points + [np.nan] * (6 - len(points))
