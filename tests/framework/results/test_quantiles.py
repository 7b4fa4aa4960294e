"""Intervals and medians under a family, against a filter on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import kalmanac as km
from kalmanac import components as c
from kalmanac.results.averaging import mixed
from support.examples import example
from support.plugin import Logistic

pytestmark = pytest.mark.filterwarnings("ignore:The importance weights are unreliable")

GRID = np.linspace(-8, 8, 641)
PARAMS = {"mean": 0.0, "ar.1": 0.9, "innovation_var": 0.15}
STEP = stats.norm.pdf(GRID[:, None], 0.9 * GRID, 0.15**0.5)
FAMILIES = {
    "volatility": (km.families.StochasticVolatility(), lambda x: stats.norm(scale=np.exp(x / 2))),
    "gamma": (km.families.Gamma(2.0), lambda x: stats.gamma(2.0, scale=np.exp(x) / 2)),
    "narrow gamma": (km.families.Gamma(100.0), lambda x: stats.gamma(100.0, scale=np.exp(x) / 100)),
    "student": (km.families.StudentT(3.0, 1.0), lambda x: stats.t(3.0, x)),
    "own": (Logistic(0.5), lambda x: stats.logistic(x, 0.5)),
}


def chances_ahead(given_x, y, steps):
    """(steps, grid) the distribution of the signal after y."""
    chance, ahead = stats.norm.pdf(GRID, 0, (0.15 / 0.19) ** 0.5), []
    for value in y:
        chance = STEP @ (chance * (given_x.pmf(value) if hasattr(given_x.dist, "pmf") else given_x.pdf(value)))
        chance /= chance.sum()
    for _ in range(steps):
        ahead.append(chance / chance.sum())
        chance = STEP @ chance
    return np.array(ahead)


def quantile(given_x, chance, share):
    return optimize.brentq(lambda value: given_x.cdf(value) @ chance - share, -1e3, 1e3)


def true_fit(family, steps):
    model = km.ARIMA((1, 0, 0), family=family)
    y = np.ravel(model.simulate(PARAMS, steps).y)
    return y, model.fit(y, start=PARAMS, max_iter=0)


@pytest.mark.parametrize("steps", [30, 1000])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_tails_of_a_forecast_are_right_to_two_percent(name, steps):
    family, given_x = FAMILIES[name][0], FAMILIES[name][1](GRID)
    y, fit = true_fit(family, steps)
    forecast, chances = fit.forecast(3), chances_ahead(given_x, y, 3)
    for level in (0.95, 0.99):
        for found, share in zip(forecast.interval(level), (0.5 - level / 2, 0.5 + level / 2), strict=True):
            np.testing.assert_allclose(found, [quantile(given_x, chance, share) for chance in chances], rtol=0.02)
    medians = [quantile(given_x, chance, 0.5) for chance in chances]
    np.testing.assert_allclose(forecast.median, medians, rtol=0.02, atol=0.02 * (name in ("student", "own")) + 1e-9)


def test_a_long_series_of_counts_has_the_right_mean_and_paths():
    y, fit = true_fit("poisson", 3000)
    wanted = chances_ahead(stats.poisson(np.exp(GRID)), y, 2) @ np.exp(GRID)
    assert fit.states.ess < 100  # so the weights of whole paths would not do
    np.testing.assert_allclose(fit.forecast(2).mean, wanted, rtol=0.06)
    np.testing.assert_allclose(fit.paths(2, draws=4000, signal=True).mean(axis=0)[:, 0], wanted, rtol=0.06)


@pytest.mark.parametrize("name", FAMILIES)
def test_new_readings_between_the_data(name):
    family, given = FAMILIES[name]
    model, params = km.Additive([c.Matern(0.5)], family, "continuous"), {"matern_var": 0.8, "matern_range": 9.0}
    fit = model.fit(model.simulate(params, 40, series=["y"]).y["y"], start=params, max_iter=0)
    readings = fit.predict([10.5, 60.0], noise=True)
    chances = stats.norm.pdf(GRID, readings.signal_mean.values[:, None], readings.signal_se.values[:, None])
    for found, share in zip(readings.interval(0.99), (0.005, 0.995), strict=True):
        wanted = [quantile(given(GRID), chance / chance.sum(), share) for chance in chances]
        np.testing.assert_allclose(found, wanted, rtol=0.02)


def test_each_series_of_a_list_of_families_gets_its_own_quantiles():
    families = [km.families.Poisson(5.0), km.families.Gamma(3.0)]
    model = km.Additive([c.Level(var=0.02)], families)
    y = model.simulate({}, 50, series=["count", "size"]).y
    lower, upper = model.fit(y).forecast(2).interval(0.99)
    alone = km.Additive([c.Level(var=0.02)], families[1]).fit(y["size"]).forecast(2).interval(0.99)
    np.testing.assert_allclose([lower["size"], upper["size"]], alone, rtol=0.02)
    assert (upper["count"] % 1 == 0).all()


def test_the_median_stands_beside_the_mean_under_a_family():
    flow = km.dataset("nile")["flow"]
    normal, skewed = (km.Structural(family=family).fit(flow).forecast(2) for family in (None, "gamma"))
    pd.testing.assert_series_equal(normal.median, normal.mean)
    assert "median" not in normal.to_frame()
    assert list(skewed.to_frame().columns[2:4]) == ["mean", "median"]
    assert (skewed.median < skewed.mean).all()


def test_a_mean_that_rests_on_a_few_draws_says_so(recwarn):
    counts = pd.Series(np.random.default_rng(0).poisson(4, 30).astype(float))
    posterior = km.Structural(slope="stochastic", family="poisson").sample_posterior(counts, chains=1, draws=300)
    posterior.forecast(1)
    assert not [each for each in recwarn if "few draws" in str(each.message)]
    with pytest.warns(km.KalmanacWarning) as said:
        forecast = posterior.forecast(15)
    assert any("few draws" in str(each.message) for each in said)
    assert 1 <= forecast.median.iloc[-1] <= 12
    assert forecast.plot().get_suptitle().startswith("Median")


def test_the_posterior_forecast_of_a_field_has_the_quantiles_of_its_family():
    model, table, _ = example("idem-gamma")
    fit = model.fit(table)
    at_one_point = fit.forecast(1)
    for found, wanted in zip(mixed([at_one_point] * 50).interval(0.99), at_one_point.interval(0.99), strict=True):
        assert np.sqrt(np.mean(np.square(found / wanted - 1))) < 0.02  # over the sites, since these are sampled
