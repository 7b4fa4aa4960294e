"""Waves that are seen for a small part of their period have vast variances, which cancel in the signal."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import kalmanac as km

STEPS, AHEAD, NOISE = 110, 5, 0.04
MODEL = km.Structural(level="fixed", seasonal=[{"period": 7}, {"period": 365.25, "harmonics": 10}])
PARAMS = {"irregular_var": NOISE, "seasonal_7_var": 0.0, "seasonal_365.25_var": 0.0}


@pytest.fixture(scope="module")
def y():
    return np.sin(np.arange(STEPS) / 20) + np.random.default_rng(0).normal(0, NOISE**0.5, STEPS)


@pytest.fixture(scope="module")
def system(y):
    return MODEL.system(y, PARAMS)


@pytest.fixture(scope="module")
def exact(y, system):
    """The mean and variance of the signal, one step ahead and given all of y, by least squares in 200 digits."""
    decimals = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=200):
        transition, rows = decimals(system.transition), [decimals(system.design[0])]
        for _ in range(STEPS + AHEAD - 1):
            rows.append(rows[-1] @ transition)
        mean, cov, one_step = 0 * rows[0], decimals(1e90 * np.eye(len(transition))), []
        for row, value in zip(rows, decimals(y), strict=False):
            one_step.append((row @ mean, row @ cov @ row))
            gain = cov @ row / (one_step[-1][1] + Decimal(NOISE))
            mean, cov = mean + gain * (value - row @ mean), cov - np.outer(gain, row @ cov)
        return np.array(one_step, float).T, np.array([(row @ mean, row @ cov @ row) for row in rows], float).T


def assert_moments(mean, var, wanted):
    np.testing.assert_allclose(var, wanted[1], rtol=1e-3)
    assert np.abs((mean - wanted[0]) / np.sqrt(wanted[1])).max() < 1e-3


def test_one_step_predictions(y, system, exact):
    filtered, late = system.filter(y), slice(100, None)
    assert np.abs(filtered.predicted_cov[late]).max() > 1e20
    assert_moments(filtered.predictions[late], filtered.innovation_cov[late, 0, 0] - NOISE, exact[0][:, late])


def test_the_smoothed_signal_and_the_forecast(y, system, exact):
    smoothed, forecast = system.smooth(y), system.forecast(y, AHEAD)
    assert_moments(smoothed.signal_mean, smoothed.signal_var, exact[1][:, :STEPS])
    assert_moments(forecast.signal_mean, forecast.signal_se**2, exact[1][:, STEPS:])


def test_a_neighbour_in_a_batch_is_untouched(y, system):
    long = np.random.default_rng(1).normal(size=400)
    both = system.smooth(np.stack([np.pad(y, (0, 400 - STEPS), constant_values=np.nan), long])[..., None])
    np.testing.assert_allclose(both.signal_var[0, :STEPS, 0], system.smooth(y).signal_var, rtol=1e-3)
    np.testing.assert_allclose(both.signal_var[1, :, 0], system.smooth(long).signal_var, rtol=1e-9)


def test_appending_and_drawing_paths(y, exact):
    fit = MODEL.fit(y[:100], start=PARAMS, max_iter=0).append(y[100:])
    assert fit.loglik == pytest.approx(MODEL.loglik(y, PARAMS), abs=1e-3)
    paths = np.asarray(fit.paths(AHEAD, draws=4000)).reshape(4000, AHEAD)
    np.testing.assert_allclose(paths.var(axis=0), exact[1][1, STEPS:] + NOISE, rtol=0.1)


@pytest.mark.parametrize(
    "seasons",
    [
        [{"period": 24, "harmonics": 8}, {"period": 168, "harmonics": 6}],
        [{"period": 24, "harmonics": 8}, {"period": 168, "harmonics": 6}, {"period": 8766, "harmonics": 2}],
        [{"period": 7}, {"period": 365.25, "harmonics": 10}],
    ],
)
def test_the_innovations_of_the_true_model_are_standard(seasons):
    model = km.Structural(seasonal=seasons)
    params = {"irregular_var": 2e-3, "level_var": 2e-3} | {f"seasonal_{each['period']}_var": 1e-7 for each in seasons}
    fit = model.fit(model.simulate(params, steps=800, seed=0).y, start=params, max_iter=0)
    for kind in ("innovations", "cholesky", "smoothed"):
        residuals = np.ravel(fit.residuals(kind))
        assert np.nanmax(np.abs(residuals)) < 4.5
        assert np.nanmean(residuals**2) == pytest.approx(1, abs=0.15)
