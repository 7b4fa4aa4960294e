"""Stored work is resumed by the model that made it, and by no other of the same name."""

import json
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

import kalmanac as km
from kalmanac.base import ChangedModelError, holds_code
from kalmanac.parameters import Bounded, Positive
from support import plugin
from support.examples import BUILT_IN, example

Y = np.random.default_rng(0).normal(size=(4, 30, 1)).cumsum(axis=1) / 3


def autoregression(phi, p):
    return km.StateSpace(transition=phi, state_cov=p["q"], design=1.0, obs_cov=0.1)


def builder(change):
    return km.Custom(partial(autoregression, 0.9 - change), {"q": Positive(1.0)})


def bounds(change):
    class Limited(km.Model):
        def dynamics(self, series):
            dynamics = plugin.WalkDynamics(0.1)
            dynamics.space, _ = km.parameters.declare({"drift": 0.0, "step_var": Bounded(0.1, 0.0, 0.2 + change)})
            return dynamics

    return Limited()


def outside_model(change):
    class Hidden(km.Model):
        def dynamics(self, series):
            return plugin.WalkDynamics(0.1 + change)

    return Hidden()


def custom_family(change):
    var = 0.1 + change
    density = (lambda y, x: -((y - x) ** 2) / (2 * var), lambda y, x: (y - x) / var, lambda y, x: 0 * x - 1 / var)
    return km.Structural(family=km.families.Custom(*density))


def family_moments(change):
    class Shifted(plugin.Logistic):
        def moments(self, x):
            return x + change, np.ones_like(x)

    return km.Structural(family=Shifted(0.2))


def kernel(change):
    def function(s, r, p):
        return p["a"] * np.exp(-((r - s) ** 2).sum(axis=-1) / (0.01 + change / 10))

    return km.IDEM(km.idem.Cosine(4), kernel=km.idem.Kernel(function, {"a": Positive(4.0)}))


def basis(change):
    class Bent(plugin.Legendre):
        kind = "bent"

        def values(self, sites, bounds):
            return super().values(sites + change * sites**2, bounds)

    return km.IDEM(Bent(3))


def optimiser(change):
    steps = 1 if change > 1e-6 else 200
    return lambda cost, x0: minimize(cost, x0, jac=True, method="L-BFGS-B", options={"maxiter": steps})


OF_SERIES = [builder, bounds, outside_model, custom_family, family_moments, optimiser]


@pytest.fixture(autouse=True)
def forget_the_basis():
    yield
    km.spatial.bases.BASES.pop("bent", None)


def call(kind, change):
    if kind is optimiser:
        return km.Structural(), {"method": optimiser(change)}
    return kind(change), {"draws": 0}


def interrupt(stage, *_):
    if stage == "best restarts":
        raise KeyboardInterrupt


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def drop_signatures(folder):
    """As release 0.1 stored it."""
    for path in folder.rglob("*.json"):
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "signature"}))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.setattr("kalmanac.base.checkpoint._SECONDS_BETWEEN_WRITES", -1)

    def run(kind, change, progress=None):
        model, options = call(kind, change)
        y = example("idem")[1] if kind in (kernel, basis) else Y[0]
        with suppress(KeyboardInterrupt):
            return model.fit(y, restarts=1, checkpoint=tmp_path / "fit.json", progress=progress, **options)

    return run


@pytest.mark.parametrize("kind", [*OF_SERIES, kernel, basis])
def test_a_checkpoint_serves_only_the_same_code(kind, fit, tmp_path):
    fit(kind, 0.0, interrupt)
    before, stages = contents(tmp_path), set()
    with pytest.raises(km.errors.StorageError, match=r"another (model|fit)"):
        fit(kind, 1e-3)
    assert contents(tmp_path) == before
    assert fit(kind, 1e-13, lambda stage, *_: stages.add(stage)) and "restarts" not in stages


@pytest.mark.parametrize("kind", [builder, outside_model, custom_family, kernel, basis])
def test_a_checkpoint_without_a_signature_is_checked_by_its_likelihoods(kind, fit, tmp_path):
    fit(kind, 0.0, interrupt)
    drop_signatures(tmp_path)
    with pytest.raises(ChangedModelError):
        fit(kind, 0.05)
    assert fit(kind, 1e-13)


@pytest.mark.parametrize("kind", OF_SERIES)
def test_a_folder_serves_only_the_same_code(kind, tmp_path):
    def fit_many(change, **more):
        model, options = call(kind, change)
        return km.fit_many(model, Y, output=tmp_path, **options, **more)

    first, before, done = fit_many(0.0).loglik, contents(tmp_path), []
    with pytest.raises(km.errors.StorageError, match="another model"):
        fit_many(1e-3)
    assert fit_many(1e-13, progress=lambda count, _: done.append(count)).loglik == first
    assert done == [4] and contents(tmp_path) == before


@pytest.mark.parametrize("pooled", [False, True])
def test_a_folder_without_a_signature_is_checked_by_its_likelihoods(pooled, tmp_path):
    first = km.fit_many(builder(0.0), Y, output=tmp_path, pooled=pooled).loglik
    drop_signatures(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ChangedModelError):
        km.fit_many(builder(0.01), Y, output=tmp_path, pooled=pooled)
    assert contents(tmp_path) == before
    assert km.fit_many(builder(0.0), Y, output=tmp_path, pooled=pooled).loglik == first


def test_a_pooled_search_serves_only_the_same_code(tmp_path):
    with suppress(KeyboardInterrupt):
        km.fit_many(builder(0.0), Y, output=tmp_path, pooled=True, progress=lambda *_: interrupt("best restarts"))
    with pytest.raises(ChangedModelError, match=r"search\.json"):
        km.fit_many(builder(0.01), Y, output=tmp_path, pooled=True)


def test_a_change_that_shows_only_at_the_estimates_is_noticed(tmp_path):
    def floored(floor):
        return km.Custom(lambda p: autoregression(0.9, {"q": max(p["q"], floor)}), {"q": Positive(100.0)})

    km.fit_many(floored(0.0), Y, output=tmp_path)
    with pytest.raises(ChangedModelError):
        km.fit_many(floored(0.2), Y, output=tmp_path)


def test_a_change_that_shows_only_in_the_forecasts_is_noticed(tmp_path):
    def ending_in(last):
        transition = np.append(np.full(31, 0.9), [last] * 2)[:, None, None]
        return km.Custom(partial(autoregression, transition), {"q": Positive(1.0)})

    km.fit_many(ending_in(0.9), Y, output=tmp_path, forecast=3)
    with pytest.raises(ChangedModelError):
        km.fit_many(ending_in(0.1), Y, output=tmp_path, forecast=3)


@pytest.mark.parametrize("options", [{"draws": 20}, {"draws": 20, "method": "mcem", "max_iter": 2}, {"max_iter": 0}])
def test_sampled_and_unfinished_fits_resume(options, tmp_path):
    model, panel = plugin.Walk(family=plugin.Logistic(0.2)), {"a": Y[0], "b": Y[1, :20], "empty": Y[2] * np.nan}
    first, second = (km.fit_many(model, panel, output=tmp_path, **options).table for _ in range(2))
    assert second.equals(first)


def test_an_optimiser_that_draws_at_random_resumes(tmp_path):
    rng = np.random.default_rng(0)
    method = lambda cost, x0: optimiser(0)(cost, x0 + rng.normal(size=len(x0)))  # noqa: E731
    first, second = (km.fit_many(km.Structural(), Y, output=tmp_path, method=method).loglik for _ in range(2))
    assert second == first


def test_kalmanac_s_own_models_need_no_signature():
    models = [example(name)[0] for name in (*BUILT_IN, "counts")]
    assert [model.kind for model in models if holds_code(model)] == ["custom"]
