"""The Monte Carlo E-step: the approximating model's exact moments, corrected by importance sampling."""

from dataclasses import replace
from functools import partial

import numpy as np

from kalmanac.data import Window
from kalmanac.engines.bound import Batch, BoundModel
from kalmanac.engines.expectations import Equation, Expectations, add_score, expect, zero_score
from kalmanac.engines.laplace.importance import Sample
from kalmanac.families.assignment import Assignment


def expect_states(model: BoundModel, sample: Sample, window: Window) -> Expectations:
    """The moments of the state equation and the initial state under the true posterior."""
    laplace, pseudo, errors = sample.laplace, sample.laplace.pseudo, sample.errors
    found, _ = expect(laplace.backend, pseudo.system, window, pseudo.y, model.dynamics.lead, signed=True)
    state, initial = found.equations["state"], found.equations["initial"]
    proper = ~laplace.system.diffuse.any(axis=-1)[:, None, :, None]

    def parts(path: np.ndarray) -> dict[str, np.ndarray]:
        noise = path[:, 1:] - state.cut(laplace.system.transition) @ path[:, :-1]
        return {"w": noise, "x": path[:, :-1], "first": path[:, :1] * proper}

    drawn, mean, response = parts(errors), *map(parts, sample.stein())

    def added(a: str, b: str) -> np.ndarray:
        change = (response[a] @ drawn[b].mT + drawn[a] @ response[b].mT) / 2 - mean[a] @ mean[b].mT
        return change if state.ww.shape[1] > 1 else change.sum(axis=1, keepdims=True)

    means = (state.w + mean["w"][..., 0], state.x + mean["x"][..., 0])
    covariances = (state.ww + added("w", "w"), state.wx + added("w", "x"), state.xx + added("x", "x"))
    state = Equation(state.steps, *means, *covariances)
    initial = replace(initial, w=initial.w + mean["first"][..., 0], ww=initial.ww + added("first", "first"))
    return Expectations(laplace.system, window, {"state": state, "initial": initial})


def expected_density(
    model: BoundModel, batch: Batch, states: np.ndarray, weights: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean log-density of y given drawn states, at other parameters, and its gradient."""
    system, family = model.system(params, batch.window), family_of(model)
    signals = system.obs_intercept[..., None] + system.design @ states
    density = partial(family.density, batch.y, batch.window, lead=model.dynamics.lead)

    def mean_density(values: np.ndarray) -> np.ndarray:
        return (density(values).total(signals) * weights).sum(axis=1)

    slopes = density(params).slopes(signals) * weights[:, None, None]
    score = zero_score(system, len(params))
    add_score(score["design"], "design", slopes @ states.mT, slice(None))
    add_score(score["obs_intercept"], "obs_intercept", slopes.sum(axis=-1), slice(None))
    gradient = model.adjoint(params, batch.window, system, score)
    family.enter_slopes(gradient, mean_density, params)
    return mean_density(params), gradient


def family_of(model: BoundModel) -> Assignment:
    """The families of a model that this engine was chosen for."""
    assert model.observed.family is not None
    return model.observed.family
