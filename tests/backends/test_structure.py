"""The kernels that use structure, against dense Gaussian conditioning and the portable square-root form."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

import kalmanac as km
from kalmanac.statespace import arrays_of
from kalmanac_backends import DIFFERENTIABLE, Backend, FreeStates, Request, kernels
from kalmanac_backends.compiled import driver
from support.dense import assert_close, condition, random_case

EVERYTHING = Request(mean=True, cov=True, score=DIFFERENTIABLE)


def with_gaps(y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def seasonal(period, steps, form="dummy", noise=0.7, units=1.0):
    """A trend, a season and an autoregression."""
    model = km.Structural(slope="stochastic", seasonal={"period": period, "form": form}, autoregressive=2)
    variances = {"irregular_var": noise, "level_var": 0.3, "slope_var": 1e-4, "seasonal_var": 0.05, "ar_var": 0.4}
    params = {name: value * units**2 for name, value in variances.items()} | {"ar": [0.5, -0.2]}
    y = with_gaps(model.simulate(params, steps).y, 0.05)
    return model.system(y, params), y


def run(system, y, request=EVERYTHING, form="auto"):
    return Backend(form=form).run(arrays_of(system), y if y.ndim == 3 else y[None], request)


def assert_same(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-11)
    for name in ("mean", "cov", "lag_cov"):
        if getattr(expected, name) is not None:
            assert_close(getattr(found, name), getattr(expected, name), tolerance)
    for name, gradient in expected.score.items():
        assert_close(1e-3 + found.score[name], 1e-3 + gradient, 10 * tolerance)


@pytest.fixture
def only(monkeypatch):
    """Make the first kernel that is chosen serve every series by itself."""

    def refuse(*_):
        raise AssertionError("A series was left to the sequential kernel.")

    return lambda: monkeypatch.setattr(Backend, "_redo_singular", refuse)


@pytest.mark.parametrize(("period", "form"), [(12, "dummy"), (16, "trigonometric"), (24, "dummy")])
def test_a_season_equals_dense_conditioning(period, form):
    system, y = seasonal(period, 3 * period, form)
    arrays = {name: getattr(system, name) for name in (*DIFFERENTIABLE, "diffuse")}
    dense, smoothed = condition(arrays, y), system.smooth(y)
    assert system.loglik(y) == pytest.approx(dense.loglik, rel=1e-10)
    for name in ("mean", "cov", "lag_cov", "state_disturbance_var", "obs_disturbance_mean"):
        assert_close(getattr(smoothed, name), getattr(dense, name))


@pytest.mark.parametrize("noise", [0.7, 0.0])
@pytest.mark.parametrize(("period", "form"), [(7, "dummy"), (29, "dummy"), (37, "trigonometric"), (101, "dummy")])
def test_sparse_products_and_the_fold_change_nothing(period, form, noise):
    system, y = seasonal(period, 3 * period + 40, form, noise)
    assert_same(run(system, y), run(system, y, form="sqrt"))
    last = [km.StateSpace.forecast(system, y, 3, method=method) for method in ("auto", "sqrt")]
    assert_close(last[0].mean, last[1].mean)
    assert_close(last[0].se, last[1].se)


@pytest.mark.parametrize("units", [1e-90, 1e90])
def test_the_units_of_the_data_change_only_units(units):
    plain, scaled = (run(*seasonal(24, 120, units=each)) for each in (1.0, units))
    assert scaled.loglik + (scaled.count - scaled.rank) * np.log(units) == pytest.approx(plain.loglik, rel=1e-10)
    assert_close(scaled.mean / units, plain.mean)
    assert_close(scaled.score["state_cov"] * units**2, plain.score["state_cov"])


def test_the_score_of_the_free_states_alone_is_that_part_of_the_whole():
    system, y = seasonal(40, 150)
    free = FreeStates((0, 1, 2, 41), (41, 42))
    request = Request(score=("transition", "state_cov"))
    part, whole = run(system, y, dataclasses.replace(request, free=free)).score, run(system, y, request).score
    assert_close(part["state_cov"][..., free.state_cov_rows, :], whole["state_cov"][..., free.state_cov_rows, :])
    assert_close(part["transition"][..., 41:], whole["transition"][..., 41:])


@pytest.mark.parametrize("seed", range(3))
def test_a_tape_in_spans_gives_the_same_bits(seed, monkeypatch):
    arrays, y = random_case(seed, steps=70, n=3, m=4, diffuse=seed, varying=seed == 1)
    for system, data in ((km.StateSpace(**arrays), y), seasonal(20 + seed, 90)):
        request = dataclasses.replace(EVERYTHING, lag_cov=seed == 2)
        whole = run(system, data, request)
        with monkeypatch.context() as patch:
            patch.setattr(driver, "_TAPE_BYTES", 0)
            spans = run(system, data, request)
        assert spans.loglik == whole.loglik and np.array_equal(spans.cov, whole.cov)
        assert all(np.array_equal(spans.score[name], whole.score[name]) for name in DIFFERENTIABLE)


def test_a_score_holds_no_covariance_for_each_step(monkeypatch):
    monkeypatch.setattr(driver, "_TAPE_BYTES", 2**20)
    system, y = seasonal(60, 3000)
    tracemalloc.start()
    system.score(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 3000 * 60**2


SMALL = [
    {"m": 1, "n": 1},
    {"m": 2, "n": 1, "diffuse": 2},
    {"m": 3, "n": 2, "diffuse": 1, "varying": True},
    {"m": 5, "n": 4, "diffuse": 0},
    {"m": 4, "n": 3, "diffuse": 4, "varying": True},
]


@pytest.mark.parametrize("steps", [6, 45])
@pytest.mark.parametrize("shape", SMALL, ids=str)
def test_series_side_by_side_equal_each_alone(shape, steps, only):
    cases = [random_case(seed, steps=steps, correlated=False, missing=0.1, **shape) for seed in range(19)]
    for arrays, _ in cases:  # a diffuse state that died out before the first value would be all but undetermined
        arrays["transition"] = 0.95 * np.linalg.qr(arrays["transition"]).Q
    systems, y = km.StateSpace.stack([km.StateSpace(**arrays) for arrays, _ in cases]), np.stack([y for _, y in cases])
    y[::3, : steps // 4] = np.nan  # so that they fold at different times
    assert_same(run(systems, y), run(systems, y, form="sqrt"), 1e-8)
    only()
    request = Request(mean=True, score=DIFFERENTIABLE, per_step=("state_cov", "obs_intercept"))
    assert_same(run(systems, y, request), run(systems, y, request, "sqrt"), 1e-8)


def test_a_series_gets_the_same_bits_whatever_is_beside_it():
    system, _ = seasonal(7, 10)
    y = with_gaps(system.simulate(80, draws=40).y, 0.1)
    y[5, :30] = y[6, 20:] = y[7, 3:] = y[8, 12:] = np.nan
    request = dataclasses.replace(EVERYTHING, side_by_side=True)
    together = run(system, y, request)
    for row, steps in ((0, 80), (5, 80), (6, 20), (7, 3), (8, 12), (39, 80)):
        alone = run(system, y[row, :steps], request)
        assert alone.loglik[0] == together.loglik[row]
        for name in ("transition", "state_cov", "obs_cov", "initial_cov"):
            assert np.array_equal(alone.score[name][0], together.score[name][row]), (row, name)


def test_series_that_need_care_are_left_to_the_sequential_kernel():
    variances = [(1.0, 1.0, 1.0), (0.0, 0.0, 1.0), (1e-3, 1e-3, 1e12), (1.0, 0.0, 1.0)] * 3
    systems = km.StateSpace.stack([km.StateSpace(1.0, q, 1.0, h, initial_cov=p) for q, h, p in variances])
    y = np.random.default_rng(0).normal(size=(1, 30, 1))
    found, expected = run(systems, y), run(systems, y, form="sequential")
    assert list(found.failure) == list(expected.failure) and found.loglik[1] == -np.inf
    assert np.array_equal(found.loglik[2::4], expected.loglik[2::4])
    assert not found.cov[3].any()


def many_series(seed=0, steps=30, n=40, m=3, **options):
    arrays, y = random_case(seed, steps=steps, n=n, m=m, correlated=False, **options)
    y[3], y[4, 1:], y[5, m:], y[7:12] = np.nan, np.nan, np.nan, np.nan_to_num(y[7:12])
    return arrays, y


@pytest.mark.parametrize("change", ["none", "an unseen state", "equal columns", "varying intercept"])
def test_collapsed_series_equal_dense_conditioning(change, only):
    arrays, y = many_series(steps=14)
    if change == "an unseen state":
        arrays["design"][:, 1] = 0.0
    if change == "equal columns":
        arrays["design"][:, 1] = arrays["design"][:, 2] * (1 + 1e-7 * np.arange(40))
    if change == "varying intercept":
        arrays["obs_intercept"] = np.random.default_rng(0).normal(size=y.shape)
    system, dense = km.StateSpace(**arrays), condition(arrays, y)
    only()
    found = run(system, y)
    assert found.loglik[0] == pytest.approx(dense.loglik, rel=1e-11)
    assert_close(found.cov[0], dense.cov)
    assert_same(found, run(system, y, form="sequential"))
    assert_close(system.filter(y).mean[6:], system.filter(y, method="sequential").mean[6:])


@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_a_series_with_next_to_no_noise_is_not_collapsed(noise):
    arrays, y = many_series()
    arrays["obs_cov"][2, 2] = noise
    found, expected = (run(km.StateSpace(**arrays), y, form=form) for form in ("auto", "sequential"))
    assert found.loglik == expected.loglik and np.array_equal(found.score["obs_cov"], expected.score["obs_cov"])


def test_no_user_can_ask_for_a_shortcut():
    assert kernels.SHORTCUT not in kernels.FORMS
