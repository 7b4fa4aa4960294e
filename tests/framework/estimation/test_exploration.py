"""The default fit finds the best maximum, as judged by searches that share nothing with its screening."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import kalmanac as km
from kalmanac.parameters import Positive
from support.dense import central_difference

TREND = km.Structural(slope="stochastic")


def wave(seed):
    """A periodic part that a trend model does not hold, and can take for its level or for its slope."""
    rng = np.random.default_rng(seed)
    swing = rng.uniform(2, 6) * np.sin(2 * np.pi * np.arange(150) / (7, 12, 20)[seed % 3])
    return swing + (0.3 * rng.normal(size=150)).cumsum() + rng.uniform(0.2, 0.6) * rng.normal(size=150)


def best_by_nelder_mead(y):
    def cost(roots):
        noise, level, slope = roots**2 + 1e-12
        return -km.StateSpace([[1, 1], [0, 1]], np.diag([level, slope]), [[1, 0]], noise).loglik(y)

    return -min(minimize(cost, start, method="Nelder-Mead").fun for start in 0.1 + np.eye(3))


@pytest.mark.parametrize("seed", range(6))
def test_a_trend_reaches_the_best_of_direct_searches(seed):
    fit = TREND.fit(wave(seed))
    assert fit.converged and fit.loglik > best_by_nelder_mead(wave(seed)) - 1e-3
    assert fit.trace["loglik"].iloc[-1] == pytest.approx(fit.loglik)


def test_the_summary_tells_of_several_maxima_and_given_start_values_are_only_followed():
    spots = km.dataset("sunspots")
    fit, from_start = TREND.fit(spots), TREND.fit(spots, start={"slope_var": 1.0})
    assert (fit.loglik, from_start.loglik) == pytest.approx((-1397.86, -1414.33), abs=0.01)
    assert "found 2 maxima; the next are lower by 16.4" in str(fit.summary())
    assert "maxima" not in str(km.Structural().fit(km.dataset("nile")).summary())


@pytest.mark.parametrize("seed", range(4))
def test_no_nested_model_scores_higher(seed):
    kinds = ("stochastic", "fixed")
    fits = [
        km.Structural(level, slope, {"period": 4, "stochastic": varies}, irregular=noisy).fit(wave(seed))
        for level, slope, varies, noisy in itertools.product(kinds, kinds, (True, False), (True, False))
        if noisy or "stochastic" in (level, slope) or varies
    ]
    assert fits[0].loglik > max(fit.loglik for fit in fits) - 1e-6


def test_a_custom_model_is_searched_as_widely():
    def build(p):
        return km.StateSpace([[1, 1], [0, 1]], np.diag([p["level"], p["slope"]]), [[1, 0]], p["noise"])

    model = km.Custom(build, {"noise": Positive(80.0), "level": Positive(250.0), "slope": Positive(4.0)})
    assert model.fit(km.dataset("sunspots")).loglik == pytest.approx(-1397.86, abs=0.01)


def test_many_series_are_each_searched_as_they_would_be_alone():
    panel = {seed: wave(seed)[: 150 - 10 * seed] for seed in range(5)}
    alone = [TREND.fit(y).loglik for y in panel.values()]
    np.testing.assert_allclose(km.fit_many(TREND, panel).table["loglik"], alone, atol=1e-6)


@pytest.mark.parametrize("model", [km.Structural(cycle=True), km.ARIMA((2, 1, 2))], ids=["cycle", "arima"])
def test_a_faint_fixed_wave_is_found_at_its_own_frequency(model):
    rng = np.random.default_rng(3)
    y = 0.7 * np.sin(2 * np.pi * np.arange(200) / 2.6) + rng.normal(size=200).cumsum()
    fit = model.fit(y)
    roots = np.linalg.eigvals(fit.system.transition)
    assert 2 * np.pi / np.angle(roots[roots.imag.argmax()]) == pytest.approx(2.6, abs=0.02)


def test_the_coordinates_of_a_damped_cycle_have_their_exact_slope():
    space = km.Structural(cycle=True).dynamics(("a", "b")).space
    rng = np.random.default_rng(0)
    x, weights, direction = rng.normal(size=(3, 1, len(space)))
    scale = space.units(np.full_like(x, 2.0))
    slope = central_difference(lambda at: (space.constrain(at, scale) * weights).sum(), x, direction, 1e-5)
    assert (space.pull_back(x, scale, weights) * direction).sum() == pytest.approx(slope, rel=1e-7)
    values = space.constrain(x, scale)
    np.testing.assert_allclose(space.constrain(space.release(values, scale), scale), values)


def test_a_variance_next_to_zero_is_not_taken_for_a_collapse():
    fit = TREND.fit(km.dataset("sunspots"), start={"irregular_var": 0.0, "level_var": 0.0, "slope_var": 520.0})
    assert fit.converged and fit.loglik == pytest.approx(-1397.86, abs=0.01)


def test_the_seals_reach_their_best_maximum(shared):
    assert km.MARSS().fit(km.read_table(shared / "data" / "harbor_seal_wa.csv")).loglik == pytest.approx(
        19.794, abs=1e-3
    )


@pytest.mark.parametrize("centre", [0.1, 0.5, 0.9])
def test_a_kernel_is_recovered_wherever_the_first_field_lies(centre):
    basis, rng = km.idem.Bisquare(np.linspace(0, 1, 21)[:, None], np.full(21, 0.1)), np.random.default_rng(0)
    model, sites = km.IDEM(basis, bounds=[0, 1]), np.linspace(0, 1, 60)
    truth = {"amplitude": 12.0, "width": 0.002, "offset_x": -0.1, "process_var": 1e-4, "obs_var": 1e-4, "beta": 0.0}
    table = model.simulate(truth, 8, sites=sites).y
    transition, state, values = model.system(table, truth).transition, np.eye(21)[int(20 * centre)], []
    for _ in range(8):
        values.append(basis.matrix(sites, [[0, 1]]) @ state + 0.01 * rng.normal(size=60))
        state = transition @ state + 0.01 * rng.normal(size=21)
    fit = model.fit(table.assign(z=np.concatenate(values)))
    for name in ("amplitude", "width", "process_var"):
        assert abs(fit.params[name] - truth[name]) < 3 * fit.std_errors()[name] < truth[name]
