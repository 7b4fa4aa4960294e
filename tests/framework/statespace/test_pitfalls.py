"""Inputs on which state-space libraries go wrong."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov

import kalmanac as km
from kalmanac.statespace.smoothed import _repair
from support.dense import assert_close, central_difference, condition, joint, random_case

LEVEL = km.StateSpace(transition=1.0, state_cov=0.5, design=1.0, obs_cov=4.0)


def walk(steps, seed=0):
    return np.random.default_rng(seed).normal(size=steps).cumsum()


def regression(x, obs_cov=1.0, state_var=0.1):
    design = np.stack([np.ones(len(x)), x], axis=1)[:, None]
    return km.StateSpace(np.eye(2), np.diag([state_var, 0.0]), design, obs_cov)


def test_a_step_regressor_leaves_exactly_two_innovations_undefined(on_each_form):
    filtered = regression(1.0 * (np.arange(1, 101) >= 41)).filter(walk(100), **on_each_form)
    assert list(np.flatnonzero(np.isnan(filtered.innovations)) + 1) == [1, 41]
    assert np.isinf(filtered.var[:40, 1]).all() and np.isfinite(filtered.var[:, 0]).all()


def test_an_unidentified_state_is_named_and_disturbs_no_other(on_each_form):
    y = np.column_stack([walk(30), np.full(30, np.nan)])
    system = km.StateSpace(np.eye(2), 0.5 * np.eye(2), np.eye(2), 4 * np.eye(2), states=["north", "south"])
    with pytest.warns(km.KalmanacWarning, match="south"):
        smoothed = system.smooth(y, **on_each_form)
    alone = LEVEL.smooth(y[:, 0])
    assert np.isinf(smoothed.var[:, 1]).all() and np.isnan(smoothed.mean[:, 1]).all()
    assert np.isinf(smoothed.imputed_var[:, 1]).all() and "north" not in smoothed.status
    assert_close(smoothed.mean[:, :1], alone.mean)
    assert smoothed.loglik == pytest.approx(alone.loglik, rel=1e-12)
    assert np.isinf(system.forecast(y, 2, **on_each_form).se[:, 1]).all()


def test_collinear_diffuse_states_leave_the_signal_determined(on_each_form):
    y = walk(25)
    with pytest.warns(km.KalmanacWarning, match="X1, X2"):
        smoothed = regression(np.full(25, 3.0), 4.0, 0.5).smooth(y, **on_each_form)
    assert_close(smoothed.signal_mean, LEVEL.smooth(y).signal_mean)
    assert smoothed.loglik == pytest.approx(LEVEL.loglik(y) - 0.5 * np.log(10), rel=1e-11)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["auto", "covariance", "information", "sqrt", "sqrt_information", "parallel"])
def test_units_of_a_series_or_a_state_change_nothing(factor, method):
    arrays, y = random_case(1, steps=15, m=3, diffuse=2, varying=True)
    series, states = np.array([1, factor, 1]), np.array([1 / factor, 1, factor])
    scaled = km.StateSpace(
        arrays["transition"] * states[:, None] / states,
        arrays["state_cov"] * np.outer(states, states),
        arrays["design"] * series[:, None] / states,
        arrays["obs_cov"] * np.outer(series, series),
        arrays["state_intercept"] * states,
        arrays["obs_intercept"] * series,
        arrays["initial_mean"] * states,
        arrays["initial_cov"] * np.outer(states, states),
        arrays["diffuse"],
    )
    smoothed, dense = scaled.smooth(y * series, method=method), condition(arrays, y)
    jacobian = np.log(states[:2]).sum() - (~np.isnan(y) * np.log(series)).sum()
    assert smoothed.loglik == pytest.approx(dense.loglik + jacobian, abs=1e-9)
    assert_close(smoothed.mean / states, dense.mean)
    assert_close(smoothed.lag_cov / np.outer(states, states), dense.lag_cov)
    assert_close(smoothed.imputed_mean / series, dense.imputed_mean)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_of_the_data_or_a_regressor_change_nothing(factor, on_each_form):
    x, y = 2000 + walk(60, 1) / 10, walk(60)
    plain = regression(x).smooth(y)
    assert_close(regression(x * factor).smooth(y, **on_each_form).mean * [1, factor], plain.mean)
    marginal = regression(x * factor).loglik(y, "marginal", **on_each_form)
    assert marginal == pytest.approx(regression(x).loglik(y, "marginal"), abs=1e-8)
    assert_close(
        regression(x, factor**2, 0.1 * factor**2).smooth(y * factor, **on_each_form).cov / factor**2, plain.cov
    )


def test_a_huge_level_costs_no_digits(on_each_form):
    y = walk(200)
    assert LEVEL.loglik(y + 1e7, **on_each_form) == pytest.approx(LEVEL.loglik(y), abs=1e-6)


def test_impossible_data_are_not_skipped(on_each_form):
    line = km.StateSpace([[1, 1], [0, 1]], np.zeros((2, 2)), [[1, 0]], 0.0)
    y = 0.1 + 0.3 * np.arange(8)
    assert np.isfinite(line.loglik(y, **on_each_form))
    assert_close(line.smooth(y, **on_each_form).mean[:, 1], np.full(8, 0.3))
    y[6] += 1e-4
    assert line.loglik(y, **on_each_form) == -np.inf
    with pytest.raises(km.KalmanacError, match="impossible"):
        line.smooth(y, **on_each_form)


def test_one_failing_series_leaves_the_batch_untouched(on_each_form):
    twice = km.StateSpace(1.0, 1.0, [[1.0], [1.0]], np.zeros((2, 2)))
    y = np.repeat(np.stack([walk(6, seed) for seed in range(3)])[..., None], 2, axis=2)
    y[1, 3, 1] += 1
    smoothed = twice.smooth(y, **on_each_form)
    assert smoothed.status[0] == smoothed.status[2] == "ok" and "impossible" in smoothed.status[1]
    assert np.isnan(smoothed.mean[1]).all() and smoothed.loglik[1] == -np.inf
    assert_close(smoothed.mean[2], y[2, :, :1])


def test_noiseless_autoregression_with_gaps_gives_draws_through_the_data(on_each_form):
    system = km.StateSpace([[1.2, -0.5], [1, 0]], np.diag([0.7, 0]), [[1, 0]], 0.0)
    y = system.simulate(45, seed=1).y
    y[::3] = np.nan
    draws = system.sample(y, draws=50, seed=2, **on_each_form)
    seen = ~np.isnan(y[:, 0])
    assert np.abs(draws[:, seen, 0] - y[seen, 0]).max() < 1e-10
    assert np.abs(draws[:, 1:, 1] - draws[:, :-1, 0]).max() < 1e-12 < draws[:, 3, 0].std()


def test_randomness_comes_from_the_seed_alone():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = LEVEL.simulate(20, seed=3)
    LEVEL.replace(obs_cov=9.0).simulate(20, seed=3)
    np.testing.assert_array_equal(LEVEL.simulate(20, seed=3).y, first.y)
    assert not np.array_equal(LEVEL.simulate(20, seed=4).y, first.y)
    np.testing.assert_array_equal(LEVEL.sample(first.y, 5, seed=1), LEVEL.sample(first.y, 5, seed=1))
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_simulated_data_have_the_joint_distribution(on_each_form):
    arrays, _ = random_case(4, steps=4, varying=True, diffuse=0, singular=True)
    mean, cov, _ = joint(arrays, 4)
    y, states = km.StateSpace(**arrays).simulate(seed=0, draws=40_000, **on_each_form)
    paths = np.hstack([states.reshape(len(y), -1), y.reshape(len(y), -1)])
    sd = np.sqrt(np.diag(cov))[:20]
    assert np.abs((paths.mean(axis=0) - mean[:20]) / sd).max() < 0.02
    assert np.abs((np.cov(paths.T) - cov[:20, :20]) / np.outer(sd, sd)).max() < 0.03


def test_forecasts_of_the_signal_and_of_y_differ_by_the_noise():
    y = pd.Series(walk(30), pd.period_range("2020-01", periods=30, freq="M"))
    forecast = LEVEL.forecast(y, 3)
    assert_close(forecast.se**2 - forecast.signal_se**2, np.full(3, 4.0))
    assert_close(forecast.signal_se**2, LEVEL.filter(y).var.iloc[-1, 0] + 0.5 * np.arange(1, 4))
    assert str(forecast.mean.index[0]) == "2022-07"


def test_a_likelihood_needs_no_memory_that_grows_with_the_steps():
    system = km.StateSpace(0.5 * np.eye(50), np.eye(50), np.ones((1, 50)), 1.0)
    y = walk(20_000)
    y[::7] = np.nan
    system.loglik(y[:10])
    peaks = []
    for steps in (2_000, 20_000):
        tracemalloc.start()
        system.loglik(y[:steps])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8_000 < 1e6


def test_the_automatic_start_is_stationary_where_it_can_be():
    transition = np.zeros((6, 6))
    transition[:2, :2], transition[2, 2], transition[3, 3] = [[0.5, 0.3], [1, 0]], 1.0, 1.2
    transition[3, 0], transition[4, 2], transition[4, 4], transition[5, 1] = 0.4, 1.0, 0.5, 0.7
    system = km.StateSpace(transition, np.eye(6), np.ones((1, 6)), 1.0, state_intercept=np.ones(6))
    assert list(system.diffuse) == [False, False, True, True, True, False]
    stable = np.ix_(~system.diffuse, ~system.diffuse)
    assert_close(system.initial_cov[stable], solve_discrete_lyapunov(transition[stable], np.eye(3)))
    assert_close(system.initial_mean[~system.diffuse], np.linalg.solve(np.eye(3) - transition[stable], np.ones(3)))


def test_the_score_passes_through_the_automatic_start():
    arrays, y = random_case(0, steps=12, m=3)
    arrays["transition"] = np.array([[0.5, 0.2, 0], [-0.3, 0.6, 0], [0.4, 0, 1.1]])
    system = km.StateSpace(**{name: arrays[name] for name in list(arrays)[:6]})
    score = system.score(y)
    for name in ("transition", "state_cov", "state_intercept"):
        direction = arrays[name] ** 2
        slope = central_difference(lambda a, k=name: system.replace(**{k: a}).loglik(y), arrays[name], direction)
        assert (getattr(score, name) * direction).sum() == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize("method", ["sqrt", "sqrt_information", "auto"])
def test_square_root_forms_survive_float32_where_the_textbook_filter_breaks(method):
    design, noise = np.array([[1, 1], [1, 1 + 2.0**-11]]), 2.0**-26 * np.eye(2)
    system = km.StateSpace(np.eye(2), np.zeros((2, 2)), design, noise, initial_cov=np.eye(2))
    y = system.simulate(10, seed=0).y.astype(np.float32).astype(float)
    cov, design32, broken = np.eye(2, dtype=np.float32), design.astype(np.float32), False
    for z in np.tile(design32, (10, 1)):
        cov = cov - np.outer(cov @ z, cov @ z) / (z @ cov @ z + np.float32(2.0**-26))
        broken |= np.linalg.eigvalsh(design @ cov.astype(float) @ design.T)[0] <= 0
    assert broken
    exact, single = system.smooth(y, method="sqrt"), system.smooth(y, method=method, dtype="float32")
    assert single.mean.dtype == np.float32
    assert np.abs((single.mean - exact.mean) / np.sqrt(exact.var)).max() < 0.05
    assert_close(single.cov, exact.cov, 0.01)
    assert single.loglik == pytest.approx(exact.loglik, abs=0.05)


def test_the_information_form_takes_a_flat_prior_and_a_singular_transition():
    arrays, y = random_case(2, m=3, diffuse=3, missing=0.1)
    arrays["transition"][2] = arrays["state_cov"][2] = arrays["state_cov"][:, 2] = 0
    assert_close(km.StateSpace(**arrays).smooth(y, method="information").cov, condition(arrays, y).cov)


def test_an_indefinite_smoothed_covariance_is_repaired_and_counted():
    cov = np.array([[np.eye(2), [[1.0, 1.01], [1.01, 1.0]]]])
    assert _repair(cov, np.array([True]), regression(np.ones(2))._arrays) == 1
    assert np.linalg.eigvalsh(cov[0]).min() > -1e-15 and np.array_equal(cov[0, 0], np.eye(2))


def test_labelled_input_gives_labelled_output():
    y = pd.DataFrame({"flow": walk(5)}, index=range(2001, 2006))
    smoothed = LEVEL.smooth(y)
    assert list(smoothed.mean.index) == list(smoothed.cov.time) == list(y.index)
    assert list(smoothed.imputed_mean) == ["flow"] and smoothed.to_xarray()["var"].dims == ("time", "state")
    assert LEVEL.smooth(y["flow"].to_numpy()).imputed_mean.shape == (5,)


def test_a_system_cannot_be_changed():
    transition = np.eye(1)
    system = km.StateSpace(transition, 1.0, 1.0, 1.0)
    transition[0, 0] = 2
    assert system.transition[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        system.transition[0, 0] = 3
    with pytest.raises(AttributeError, match="immutable"):
        system.design = 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov is not positive semi-definite"),
        ({"state_cov": [[1e16, 1.1], [1.1, 1e-16]]}, "state_cov is not positive semi-definite"),
        ({"state_cov": [[1, 0.5], [0.2, 1]]}, r"state_cov .* cell \[0, 1\] differs"),
        ({"obs_cov": [[[1.0]], [[-1.0]]]}, r"obs_cov\[0, 0\] is a negative variance at step 1"),
        ({"initial_cov": [[0, 1], [1, 1]]}, "initial_cov is not a covariance"),
        ({"design": [[1, 0, 0]]}, r"design has shape \(1, 3\)"),
        ({"design": [1, 0]}, "it must be a matrix"),
        ({"transition": [[1, np.nan], [0, 1]]}, r"transition\[0, 1\] is not a finite"),
        ({"diffuse": [True]}, "each of the 2 states"),
        ({"design": np.ones((3, 1, 2)), "obs_cov": np.ones((4, 1, 1))}, "design has 3, obs_cov has 4"),
    ],
)
def test_a_bad_array_is_refused_by_name(changes, message):
    with pytest.raises(km.KalmanacError, match=message):
        km.StateSpace(**{"transition": np.eye(2), "state_cov": np.eye(2), "design": [[1, 0]], "obs_cov": 1} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LEVEL.loglik([1.0, np.inf]), "infinite at row 2"),
        (lambda: LEVEL.loglik(np.ones((3, 5))), "y has 5 series"),
        (lambda: LEVEL.loglik([]), "no empty axis"),
        (lambda: LEVEL.loglik(pd.DataFrame({"site": ["a", "b"]})), "'site' of y is not numeric"),
        (lambda: LEVEL.loglik([1.0], "exact"), "Unknown likelihood"),
        (lambda: LEVEL.loglik([1.0], method="fast"), "Unknown filter form"),
        (lambda: LEVEL.loglik([1.0], dtype="int32"), "float64 or float32"),
        (lambda: regression(np.ones(4)).loglik(np.ones(5)), "design varies over 4 steps, but y has 5"),
        (lambda: LEVEL.replace(obs_cov=0.0).loglik([1.0, 2.0], method="information"), "method='sequential'"),
        (lambda: LEVEL.replace(transition=1e10).loglik([1.0, *[np.nan] * 50, 1.0]), "overflowed"),
    ],
)
def test_bad_data_and_options_are_refused(call, message):
    with pytest.raises(km.KalmanacError, match=message):
        call()
