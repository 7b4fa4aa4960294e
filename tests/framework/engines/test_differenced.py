"""The ARIMA likelihood from differences, against dense conditioning and the filter over all the states."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.engines.kalman.objective import KalmanObjective
from kalmanac_backends import DIFFERENTIABLE
from support.dense import assert_close, condition

ORDERS = [
    ((0, 0, 0), (0, 0, 0, 0)),
    ((3, 0, 1), (0, 0, 0, 0)),
    ((0, 1, 3), (0, 0, 0, 0)),
    ((2, 1, 2), (1, 0, 1, 12)),
    ((0, 1, 1), (0, 1, 1, 7)),
    ((5, 2, 4), (2, 1, 1, 4)),
]
AIRLINE = km.ARIMA((0, 1, 1), (0, 1, 1, 12))
AIRLINE_PARAMS = {"ma": -0.4, "seasonal_ma": -0.6, "innovation_var": 2.0}


def case(orders, steps, gaps, seed=0):
    rng, model = np.random.default_rng(seed), km.ARIMA(*orders, regressors=["x"])
    space = model.dynamics(("y",)).space
    values = space.constrain(0.5 * rng.normal(size=(1, len(space))), np.ones(1))[0]
    y = rng.normal(size=steps).cumsum()
    y[gaps] = np.nan
    return model, y, dict(zip(space.names, values, strict=True)), pd.DataFrame({"x": rng.normal(size=steps)})


@pytest.fixture
def forbid_the_filter(monkeypatch):
    def refuse(*_):
        raise AssertionError("The filter over all the states was run.")

    return lambda: monkeypatch.setattr(KalmanObjective, "_evaluate", refuse)


@pytest.mark.parametrize("gaps", [[], [0, 1, -1], [0, 2, 20, -2]], ids=str)
@pytest.mark.parametrize("orders", ORDERS[1:-1], ids=str)  # the dense matrix of the last is too ill-conditioned
def test_it_equals_dense_conditioning(orders, gaps, forbid_the_filter):
    model, y, params, covariates = case(orders, 36, gaps)
    system = model.system(y, params, covariates)
    dense = condition({name: getattr(system, name) for name in (*DIFFERENTIABLE, "diffuse")}, y[:, None])
    forbid_the_filter()
    assert model.loglik(y, params, covariates) == pytest.approx(dense.loglik, rel=1e-9)


@pytest.mark.parametrize("gaps", [[], [3, 4]], ids=str)
@pytest.mark.parametrize("steps", [33, 64, 300])
@pytest.mark.parametrize("orders", ORDERS, ids=str)
def test_its_score_is_that_of_the_filter(orders, steps, gaps, forbid_the_filter):
    model, y, params, covariates = case(orders, steps, gaps, seed=steps)
    loglik, score = model.objective(y, covariates, filter="sequential")(params)
    forbid_the_filter()
    found = model.objective(y, covariates)(params)
    assert found[0] == pytest.approx(loglik, rel=1e-12)
    assert_close(found[1], score, 1e-11)


@pytest.mark.parametrize("units", [1e-100, 1e100])
def test_the_units_of_the_data_change_only_units(units, forbid_the_filter):
    y = AIRLINE.simulate(AIRLINE_PARAMS, 80).y.copy()
    y[[5, 40, 41]] = np.nan
    forbid_the_filter()
    plain = AIRLINE.objective(y)(AIRLINE_PARAMS)
    scaled = AIRLINE.objective(y * units)(AIRLINE_PARAMS | {"innovation_var": 2.0 * units**2})
    assert scaled[0] + (77 - 13) * np.log(units) == pytest.approx(plain[0], rel=1e-11)
    assert_close(scaled[1] * [1, 1, units**2], plain[1])


@pytest.mark.parametrize("gaps", [slice(3, None, 12), slice(10, None), slice(20, 90)], ids=["a month", "short", "many"])
def test_gaps_that_it_cannot_serve_are_left_to_the_filter(gaps):
    y = AIRLINE.simulate(AIRLINE_PARAMS, 100).y.copy()
    y[gaps] = np.nan
    assert AIRLINE.loglik(y, AIRLINE_PARAMS) == AIRLINE.loglik(y, AIRLINE_PARAMS, filter="sequential")


def test_a_root_next_to_one_loses_no_digits():
    ar, y = 1 - 1e-12, 1e6 + np.random.default_rng(0).normal(size=50).cumsum()
    share = (1 - ar) * (1 + ar)
    exact = 0.5 * (np.log(share) - share * y[0] ** 2 - np.sum((y[1:] - ar * y[:-1]) ** 2) - 50 * np.log(2 * np.pi))
    assert km.ARIMA(mean=False).loglik(y, {"ar": ar, "innovation_var": 1.0}) == pytest.approx(exact, abs=1e-3)


def test_a_series_gets_the_same_fit_in_any_chunk():
    rng, panel = np.random.default_rng(0), {}
    for i in range(20):
        y = AIRLINE.simulate(AIRLINE_PARAMS, 40 + 3 * i, seed=i).y[:, 0]
        panel[i] = np.where(rng.random(len(y)) < 0.04 * (i % 4), np.nan, y)
    together, apart = (km.fit_many(AIRLINE, panel, chunk_size=size).table for size in (20, 3))
    pd.testing.assert_frame_equal(together, apart, check_exact=True)
    assert together["loglik"][7] == AIRLINE.fit(panel[7]).loglik


def test_a_yearly_season_in_daily_data_is_the_fit_of_its_differences():
    rng = np.random.default_rng(0)
    changes = km.ARIMA((1, 0, 1), mean=False).simulate({"ar": 0.7, "ma": 0.3, "innovation_var": 1.0}, 365).y[:, 0]
    first_year = rng.normal(size=365)
    whole = km.ARIMA((1, 0, 1), (0, 1, 0, 365)).fit(np.r_[first_year, first_year + changes])
    assert whole.converged and whole.loglik == pytest.approx(km.ARIMA((1, 0, 1), mean=False).fit(changes).loglik)


@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_season_converges_on_the_boundary(seed):
    rng = np.random.default_rng(seed)
    y = np.tile(rng.normal(size=12), 10) + rng.normal(size=120)
    fit = km.ARIMA((0, 0, 0), (1, 0, 1, 12), mean=False).fit(y)
    season = km.StateSpace(np.roll(np.eye(12), 1, 0), np.zeros((12, 12)), np.eye(1, 12), 1.0, initial_cov=np.eye(12))
    assert fit.converged and fit.loglik > season.loglik(y)


@pytest.mark.parametrize("x", [np.sin(np.arange(80) * np.pi / 6), 0.1 * np.arange(80)], ids=["wave", "line"])
def test_a_regressor_that_differencing_removes_but_for_rounding_is_refused(x):
    model = km.ARIMA((0, 1, 1), (0, 1, 1, 12), regressors=["x"])
    with pytest.raises(km.KalmanacError, match="zero or collinear"):
        model.fit(AIRLINE.simulate(AIRLINE_PARAMS, 80).y, {"x": x})


def test_a_regressor_that_is_zero_wherever_y_is_seen_is_named():
    y = np.where(np.arange(40) == 7, np.nan, np.random.default_rng(0).normal(size=40))
    with pytest.warns(km.KalmanacWarning, match="does not depend on coefficients.x"):
        km.ARIMA(regressors=["x"]).fit(y, {"x": np.isnan(y) * 1.0})


@pytest.mark.parametrize("model", [AIRLINE, km.ARIMA((0, 2, 1)), km.ARIMA(regressors=["x"])], ids=repr)
def test_rounding_errors_are_not_fitted_as_noise(model):
    line = 0.1 * np.arange(144.0)
    fit = model.fit(line, {"x": line / 3} if model.regressors else None)
    assert not fit.converged and "unbounded" in fit.status


def test_a_long_season_has_a_summary():
    model = km.ARIMA((0, 0, 1), (0, 1, 1, 365))
    fit = model.fit(np.random.default_rng(0).normal(size=1100))
    assert "seasonal_ma.1" in str(fit.summary()) and "diagnostics()" in str(fit.summary())
