"""Criteria and forecast scores, against values that are found without Kalmanac's filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import kalmanac as km
from support.dense import assert_close
from support.examples import EXAMPLES, example


def test_the_criteria_of_white_noise_are_the_textbook_ones():
    y = np.random.default_rng(0).normal(3, 2, size=50)
    y[::10] = np.nan
    deviance = -2 * stats.norm(np.nanmean(y), np.nanstd(y)).logpdf(y[~np.isnan(y)]).sum()
    expected = [deviance + 4, deviance + 4 + 12 / 42, deviance + 2 * np.log(45)]
    fit, many = km.ARIMA((0, 0, 0)).fit(y), km.fit_many(km.ARIMA((0, 0, 0)), {"only": y})
    assert_close([fit.aic, fit.aicc, fit.bic], expected)
    assert_close(many.table.loc["only", ["aic", "aicc", "bic"]].astype(float), expected)


def test_bic_counts_the_values_of_all_series_and_no_diffuse_state():
    y = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0)
    fit = km.Structural(irregular=False, correlated=False).fit(y)
    steps = np.diff(y, axis=0)
    deviance = -2 * stats.norm(0, np.sqrt((steps**2).mean(axis=0))).logpdf(steps).sum()
    assert fit.bic == pytest.approx(deviance + 2 * np.log(80))


def test_the_scores_of_an_autoregression_follow_from_its_closed_form():
    later, steps = np.array([2.5, np.nan, -3.0, 1.2]), np.arange(1, 5)
    fit = km.ARIMA().fit([0.3, 1.9, 2.0], start={"mean": 1, "ar": 0.6, "innovation_var": 2}, max_iter=0)
    forecast = stats.norm(1 + 0.6**steps, np.sqrt(2 * (1 - 0.36**steps) / (1 - 0.36)))
    rmse = np.sqrt(np.nanmean((later - forecast.mean()) ** 2))
    expected = {"rmse": rmse, "coverage": 2 / 3, "log_score": np.nanmean(forecast.logpdf(later))}
    assert fit.forecast_score(later) == pytest.approx(expected, rel=1e-12)


def test_the_log_score_of_counts_equals_quadrature():
    """One count of 4 under a stationary log-intensity, and then a 7."""
    model = km.Custom(lambda _: km.StateSpace(0.8, 0.18, 1.0, obs_intercept=1.0), {}, family="poisson")
    x = np.linspace(-6, 6, 1201)
    posterior = stats.norm(0, 0.5**0.5).pdf(x) * stats.poisson(np.exp(1 + x)).pmf(4)
    ahead = integrate.trapezoid(stats.norm(0.8 * x, 0.18**0.5).pdf(x[:, None]) * posterior, x)
    chance = integrate.trapezoid(ahead * stats.poisson(np.exp(1 + x)).pmf(7), x) / integrate.trapezoid(posterior, x)
    score = model.fit([4.0], draws=200_000).forecast_score([7.0])
    assert score["log_score"] == pytest.approx(np.log(chance), abs=0.01)


def test_the_log_score_of_a_field_equals_dense_conditioning():
    model, past, future = example("idem")
    past, future = past[past["time"] > 12], future[future["time"] < 18]
    rows, fit = pd.concat([past, future]), model.fit(past, start=EXAMPLES["idem"][1], max_iter=0)
    params, transition = fit.params, fit.system.transition
    powers = [np.linalg.matrix_power(transition, k) for k in range(6)]
    # The state at step t is the sum of M^(t - s) times what entered at step s, the prior at s = 0 included.
    entered = [1.0] + [params["process_var"]] * 5
    design, steps = model.basis.matrix(rows[["s1"]], [[0, 1]]), (rows["time"] - 12).to_numpy()
    cov = params["obs_var"] * np.eye(len(rows))
    for s, variance in enumerate(entered):
        response = np.array([row @ powers[t - s] * (t >= s) for row, t in zip(design, steps, strict=True)])
        cov += variance * response @ response.T
    z = (rows["z"] - params["beta.intercept"] - params["beta.s1"] * rows["s1"]).to_numpy()
    seen, new = slice(len(past)), slice(len(past), None)
    gain = np.linalg.solve(cov[seen, seen], cov[seen, new]).T
    forecast = stats.norm(gain @ z[seen], np.sqrt(np.diag(cov[new, new] - gain @ cov[seen, new])))
    assert fit.forecast_score(future)["log_score"] == pytest.approx(forecast.logpdf(z[new]).mean(), rel=1e-8)


def test_harveys_errors_of_a_field_count_all_of_its_values():
    model, rows, _ = example("idem")
    fit = model.fit(rows)
    np.testing.assert_allclose(fit.std_errors("harvey"), fit.std_errors(), rtol=0.25)
    assert fit.std_errors("harvey")["obs_var"] == pytest.approx(fit.std_errors()["obs_var"], rel=0.02)
