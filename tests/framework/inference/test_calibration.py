"""The residuals of a true model pass their own tests, at the rate that those state."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanac as km
from support.examples import CASES, SPREAD, example

OWN_FAMILIES = ("logistic", "by_hand")
SERIES = [name for name in SPREAD if CASES[name][2] and not name.endswith(OWN_FAMILIES)]
FIELDS = [name for name in SPREAD if not CASES[name][2] and not name.endswith("by_hand")]


def true_fit(name, seed, steps=150):
    """The model at the parameters from which its data are drawn."""
    model, params, n = CASES[name]
    model = replace(model, standardize=False) if isinstance(model, km.DFA) else model
    rng = np.random.default_rng(seed)
    is_continuous = getattr(model, "time", None) == "continuous"
    times = pd.Index(rng.exponential(size=steps).cumsum()) if is_continuous else pd.RangeIndex(steps)
    columns = pd.DataFrame({"heat": rng.normal(size=steps), "effort": rng.uniform(1, 2, steps)}, times)
    covariates = columns[list(model.covariate_names)] if model.covariate_names and n else None
    if n is None:
        y = model.simulate(params, 18, sites=None if name == "idem-pixels" else 30, seed=seed).y
    else:
        y = model.simulate(params, times if is_continuous else steps, seed, covariates, series=list("abc"[:n])).y
        y = y.mask(rng.random(y.shape) < 0.05)
    draws = {"draws": 0} if getattr(model, "family", None) and n else {}
    with warnings.catch_warnings(action="ignore"):
        return model.fit(y, covariates, start=params, max_iter=0, seed=seed, **draws)


@pytest.mark.parametrize("name", SERIES)
def test_the_tests_of_a_true_model_reject_at_their_rate(name):
    fits = [true_fit(name, seed) for seed in range(20)]
    tests = pd.concat([fit.diagnostics() for fit in fits])
    for column in ("ljung_box_p", "jarque_bera_p"):
        assert (tests[column] < 0.05).sum() <= stats.binom.isf(1e-3, len(tests), 0.05)
    assert stats.kstest(tests["ljung_box_p"], "uniform").pvalue > 1e-3
    residuals = np.concatenate([fit.residuals().iloc[:, 0].dropna() for fit in fits])
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", FIELDS)
def test_the_innovations_of_a_true_field_have_unit_variance(name):
    residuals = np.concatenate([true_fit(name, seed).residuals()["residual"] for seed in range(4)])
    assert np.nanmean(residuals**2) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("family", ["stochastic_volatility", km.families.Gamma(0.5), "poisson"], ids=str)
def test_residuals_are_those_of_an_exact_filter_on_a_grid(family):
    model, params = km.ARIMA((1, 0, 0), family=family), {"mean": 1.0, "ar.1": 0.9, "innovation_var": 0.2}
    y = np.ravel(model.simulate(params, 300).y)
    x = np.linspace(-7, 9, 600)
    given_x = {
        "stochastic_volatility": stats.norm(scale=np.exp(x / 2)),
        "gamma": stats.gamma(0.5, scale=2 * np.exp(x)),
        "poisson": stats.poisson(np.exp(x)),
    }[model.family.kind]
    step, chance, ranges = stats.norm.pdf(x[:, None], 0.1 + 0.9 * x, 0.2**0.5), stats.norm.pdf(x, 1, 1.026), []
    for value in y:
        chance /= chance.sum()
        ranges.append([given_x.cdf(value - model.family.discrete) @ chance, given_x.cdf(value) @ chance])
        chance = step @ (chance * (given_x.pmf(value) if model.family.discrete else given_x.pdf(value)))
    found = stats.norm.cdf(np.ravel(model.fit(y, start=params, max_iter=0, draws=0).residuals()))
    lowest, highest = np.transpose(ranges)
    assert np.abs(found - np.clip(found, lowest, highest)).max() < 0.02


def test_a_wrong_model_is_still_rejected():
    volatility = km.ARIMA((1, 0, 0), family="stochastic_volatility")
    returns = np.ravel(volatility.simulate({"mean": 0.0, "ar.1": 0.95, "innovation_var": 0.05}, 1000).y)
    assert volatility.fit(returns[1:] + 0.3 * returns[:-1], draws=0).diagnostics()["ljung_box_p"].item() < 1e-6
    counts = np.random.default_rng(0).poisson(20 + 10 * np.sin(np.arange(200) * np.pi / 2))
    assert km.Structural(family="poisson").fit(counts, draws=0).diagnostics()["ljung_box_p"].item() < 1e-6


def test_a_gaussian_family_has_the_residuals_of_the_kalman_filter():
    y, params = km.dataset("nile")["flow"], {"level_var": 1500.0}
    plain = km.Structural().fit(y, start=params | {"irregular_var": 15000.0}, max_iter=0)
    with_family = km.Structural(family=km.families.Gaussian(15000.0)).fit(y, start=params, max_iter=0)
    for kind in ("innovations", "smoothed"):
        np.testing.assert_allclose(with_family.residuals(kind), plain.residuals(kind), atol=1e-5)


def test_a_small_return_is_no_outlier():
    model, params = km.ARIMA((1, 0, 0), family="stochastic_volatility"), {"mean": 0, "ar.1": 0.9, "innovation_var": 0.1}
    fit = model.fit(model.simulate(params, 500).y, start=params, max_iter=0, draws=0)
    assert np.abs(fit.residuals("smoothed")).max() < 4.5


@pytest.mark.parametrize("family", OWN_FAMILIES)
def test_a_family_without_a_distribution_function_gets_no_test(family):
    model, table, _ = example(f"structural-{family}")
    fit = model.fit(table, draws=0)
    with pytest.warns(km.KalmanacWarning, match="no valid test"):
        tests = fit.diagnostics()
    assert tests["n"].item() > 100
    assert tests.drop(columns="n").isna().all(axis=None)
    assert "no valid test" in str(fit.summary())
