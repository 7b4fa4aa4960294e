"""Every kernel form and filter form against dense Gaussian conditioning, on random models."""

import numpy as np
import pytest

import kalmanac as km
from kalmanac_backends.kernels import FORMS
from kalmanac_backends.system import DIFFERENTIABLE
from support.dense import assert_close, central_difference, condition, random_case

SHAPES = [
    {},
    {"varying": True, "diffuse": 2, "m": 3},
    {"correlated": False, "diffuse": 0, "n": 5},
    {"correlated": False, "varying": True, "singular": True, "m": 4, "n": 2, "steps": 9},
    {"steps": 1, "missing": 0},
    {"steps": 3, "n": 3, "m": 3},
    {"n": 1, "m": 1},
    {"m": 9, "n": 10, "diffuse": 3, "steps": 5},
    {"m": 8, "n": 2, "diffuse": 0, "missing": 0, "steps": 6},
    {"m": 7, "n": 3, "diffuse": 7, "steps": 20, "missing": 0.1},
]
MOMENTS = [
    "mean", "cov", "lag_cov", "imputed_mean", "imputed_var", "obs_disturbance_mean", "obs_disturbance_var",
    "state_disturbance_mean", "state_disturbance_var",
]  # fmt: skip


@pytest.fixture(params=FORMS[1:])
def options(request, on_each_form):
    return {"method": request.param, **on_each_form}


@pytest.mark.parametrize("seed", range(len(SHAPES)))
def test_likelihood_and_moments(seed, options):
    arrays, y = random_case(seed, **SHAPES[seed])
    system, dense = km.StateSpace(**arrays), condition(arrays, y)
    assert system.loglik(y, **options) == pytest.approx(dense.loglik, rel=1e-10)
    assert system.loglik(y, "marginal", **options) == pytest.approx(dense.marginal_loglik, rel=1e-10)
    smoothed = system.smooth(y, **options)
    for name in MOMENTS:
        assert_close(1 + getattr(smoothed, name), 1 + getattr(dense, name))


def test_filter_is_the_smoother_of_the_data_so_far(options):
    arrays, y = random_case(3, steps=6, m=3, diffuse=2, varying=True, missing=0.1)
    filtered = km.StateSpace(**arrays).filter(y, **options)
    for t in range(1, 6):
        now, before = (condition(arrays, np.where(np.arange(6)[:, None] < k, y, np.nan)) for k in (t + 1, t))
        assert_close(filtered.mean[t], now.mean[t])
        assert_close(filtered.cov[t], now.cov[t])
        assert_close(filtered.predicted_cov[t], before.cov[t])
        assert_close(filtered.innovations[t], y[t] - before.imputed_mean[t])
        assert_close(np.diag(filtered.innovation_cov[t]), before.imputed_var[t])


@pytest.mark.parametrize("kind", ["diffuse", "marginal"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7])
def test_score_matches_finite_differences(seed, kind, options):
    arrays, y = random_case(seed, **SHAPES[seed])
    score, rng = km.StateSpace(**arrays).score(y, kind, **options), np.random.default_rng(seed)
    for name in DIFFERENTIABLE:
        direction = rng.normal(size=arrays[name].shape)
        direction = direction + direction.mT if name.endswith("cov") else direction

        def loglik(value, name=name):
            dense = condition(arrays | {name: value}, y)
            return dense.loglik if kind == "diffuse" else dense.marginal_loglik

        slope = central_difference(loglik, arrays[name], direction)
        assert (getattr(score, name) * direction).sum() == pytest.approx(slope, rel=1e-6, abs=1e-7), name


def test_a_batch_equals_the_loop_with_shared_and_with_own_systems(options):
    cases = [random_case(seed, steps=3, n=3, m=3, diffuse=seed % 3) for seed in range(3)]
    systems, y = [km.StateSpace(**arrays) for arrays, _ in cases], np.stack([y for _, y in cases])
    for batch, members in ((km.StateSpace.stack(systems), systems), (systems[1], [systems[1]] * 3)):
        smoothed, score = batch.smooth(y, **options), batch.score(y, **options)
        for row, system in enumerate(members):
            alone = system.smooth(y[row])
            assert smoothed.loglik[row] == pytest.approx(alone.loglik, rel=1e-11)
            assert_close(smoothed.mean[row], alone.mean)
            assert_close(smoothed.lag_cov[row], alone.lag_cov)
            assert_close(score.design[row].reshape(3, 3), system.score(y[row]).design)
        assert list(smoothed.status) == ["ok"] * 3


def test_draws_have_the_joint_posterior_of_the_whole_path(on_each_form):
    arrays, y = random_case(5, steps=5, m=3, varying=True, singular=True)
    dense = condition(arrays, y)
    draws = km.StateSpace(**arrays).sample(y, draws=40_000, seed=1, **on_each_form)
    assert draws.shape == (40_000, 5, 3)
    deviations = np.sqrt(np.diag(dense.path_cov))
    errors = (draws.reshape(len(draws), -1) - dense.mean.ravel()) / deviations
    assert np.abs(errors.mean(axis=0)).max() < 0.02
    assert np.abs(np.cov(errors.T) - dense.path_cov / np.outer(deviations, deviations)).max() < 0.03


@pytest.mark.parametrize("correlated", [False, True])
def test_shortcuts_on_long_series_change_nothing(correlated):
    """The compiled filter drops spent diffuse columns, and rests once its covariance has converged."""
    arrays, y = random_case(2, steps=900, n=3, m=4, diffuse=2, missing=0, correlated=correlated)
    arrays["state_intercept"] = np.random.default_rng(0).normal(size=(900, 4))
    y[[400, 401, 700], [0, 1, 2]] = np.nan
    system = km.StateSpace(**arrays)
    assert system.loglik(y) == pytest.approx(system.loglik(y, method="sqrt"), rel=1e-13)
    assert_close(system.smooth(y).lag_cov, system.smooth(y, method="sqrt").lag_cov, 1e-12)
    assert_close(system.score(y).transition, system.score(y, method="sqrt").transition, 1e-11)
