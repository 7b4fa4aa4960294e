"""Counts with empty seasons, empty rows and any size."""

import warnings
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanac as km
from kalmanac.families import Binomial, NegativeBinomial, Poisson
from kalmanac.parameters import Covariance
from support.dense import assert_close

SALES = np.random.default_rng(0).poisson(20, 84).astype(float)
SUNDAYS = np.arange(84) % 7 == 6


@pytest.mark.parametrize("form", ["dummy", "trigonometric"])
@pytest.mark.parametrize(("family", "limit"), [("poisson", 0), (NegativeBinomial(9), 0), (Binomial(50), 50)])
def test_a_season_at_its_limit_leaves_the_others_their_means(family, limit, form):
    model = km.Structural("fixed", seasonal={"period": 7, "stochastic": False, "form": form}, family=family)
    with pytest.warns(km.KalmanacWarning, match="only counts at their limit: 12 of them, the first at row 7"):
        fit = model.fit(np.where(SUNDAYS, limit, SALES), draws=0)
    mode = fit.tables()["fitted"]["fitted"][:7]
    assert_close(mode, [*SALES.reshape(-1, 7).mean(axis=0)[:6], limit], 1e-6)
    assert fit.forecast(7).mean[6] == pytest.approx(limit, abs=1e-6)


def test_a_dummy_that_sees_only_zeros_gives_the_estimates_of_the_other_days():
    y = np.where(SUNDAYS, 0, np.round(SALES * np.exp(np.sin(np.arange(84) / 9))))
    fit = km.Structural(regressors=["shut"], family="poisson").fit(y, {"shut": 1e6 * SUNDAYS})
    without = km.Structural(family="poisson").fit(np.where(SUNDAYS, np.nan, y))
    assert fit.converged and fit.params["level_var"] == pytest.approx(without.params["level_var"], rel=0.01)
    assert fit.forecast(2, {"shut": [0, 1e6]}).mean == pytest.approx([without.forecast(1).mean[0], 0], 0.01, 1e-6)


def test_one_such_series_among_many_disturbs_no_other():
    model, panel = km.Structural(seasonal=7, family="poisson"), {"shut": SALES * ~SUNDAYS, "open": SALES}
    table = km.fit_many(model, panel, draws=0).table
    assert_close(table["loglik"], [model.fit(y, draws=0).loglik for y in panel.values()], 1e-6)


@pytest.mark.parametrize("family", [Poisson("size"), Binomial("size"), NegativeBinomial(exposure="size")])
def test_a_zero_out_of_nothing_is_a_missing_value(family):
    table = pd.DataFrame({"y": SALES * ~SUNDAYS, "size": 50.0 * ~SUNDAYS})
    fit = km.Structural(family=family).fit(table)
    missing = km.Structural(family=family).fit(pd.DataFrame({"y": table["y"].mask(SUNDAYS), "size": 50.0}))
    assert fit.converged and (fit.n_obs, fit.loglik) == pytest.approx((72, missing.loglik))
    with pytest.raises(km.errors.DataError, match="row 7"):
        km.Structural(family=family).fit(table.assign(y=SALES))


def test_the_densities_are_those_of_scipy():
    y, x = np.array([0.0, 1, 7, 350, 990, 1000])[:, None], np.array([-30, -2, 0.5, 6, 20])
    np.testing.assert_allclose(Poisson(2.0).log_density(y, x), stats.poisson.logpmf(y, 2 * np.exp(x)), 1e-11, 1e-15)
    x = x / 3
    assert_close(Binomial(1000).log_density(y, x), stats.binom.logpmf(y, 1000, 1 / (1 + np.exp(-x))), 1e-10)
    for size in (0.3, 5.0, 2000.0):
        expected = stats.nbinom.logpmf(y, size, size / (size + np.exp(x)))
        assert_close(NegativeBinomial(size).log_density(y, x), expected, 1e-10)


def test_a_huge_count_keeps_the_digits_of_its_density():
    y, signals = 10**12, np.log(1e12) + np.array([0, 2e-6])
    with localcontext(prec=40):
        exact = [y * Decimal(x) - Decimal(x).exp() for x in signals]
    assert np.diff(Poisson().log_density(np.array(1e12), signals)) == pytest.approx(
        float(exact[1] - exact[0]), abs=1e-7
    )


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial"])
def test_the_estimates_do_not_depend_on_the_size_of_large_counts(kind):
    rng = np.random.default_rng(0)
    shape = np.exp((0.05 * rng.normal(size=60)).cumsum()) * rng.gamma(400, 1 / 400, 60)
    small, large = (
        km.Structural(family=Binomial(4 * size) if kind == "binomial" else kind).fit(np.round(size * shape), draws=100)
        for size in (1e7, 1e10)
    )
    assert small.converged and large.converged
    np.testing.assert_allclose(large.params, small.params, 0.01)


def test_a_singular_covariance_converges_under_the_sampled_likelihood():
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(3 + np.outer(0.15 * rng.normal(size=40).cumsum(), [1, 0.5, -1])))
    model = km.Custom(
        lambda p: km.StateSpace(np.eye(3), p["Q"], np.eye(3)), {"Q": Covariance(0.01 * np.eye(3))}, family="poisson"
    )
    fit = model.fit(y, draws=200)
    assert fit.status == "converged, on the boundary: Q (singular)"
    assert fit.loglik == pytest.approx(model.fit(y, draws=0).loglik, abs=0.1)


def test_a_forecast_that_is_absurd_comes_with_its_likely_cause():
    rng = np.random.default_rng(0)
    lumpy = np.where(rng.random(60) < 0.25, rng.poisson(4, 60), 0)
    with pytest.warns(km.KalmanacWarning, match="forecast of 'Y1' reaches .* overdispersed"):
        km.Structural(family="poisson").fit(lumpy, draws=100).forecast(12)
    with pytest.warns(km.KalmanacWarning, match="overdispersed"):
        km.fit_many(km.Structural(family="poisson"), {"a": lumpy}, forecast=12, draws=0)
    with pytest.warns(km.KalmanacWarning, match="explosive"):
        km.StateSpace(1.5, 1.0, 1.0, 1.0).forecast(SALES, 20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        km.Structural(slope="stochastic").fit(SALES.cumsum()).forecast(200)
    assert not caught


def test_a_free_coefficient_that_sees_only_zeros_has_no_maximum():
    closed = (np.arange(80) % 8 == 0) * 1.0
    y = np.random.default_rng(0).poisson(5, 80) * (1 - closed)
    fit = km.MARSS(family="poisson", d=["closed"], U="zero").fit(y, {"closed": closed}, draws=0)
    assert not fit.converged and "no finite maximum" in fit.status and "D.D" in fit.status
