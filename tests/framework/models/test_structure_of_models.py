"""Models whose matrices are mostly zero: their results are those of the dense forms, and their memory is not."""

import tracemalloc

import numpy as np
import pytest

import kalmanac as km
from kalmanac.inference import harvey
from kalmanac.models.marss import checks
from kalmanac.parameters import Positive
from kalmanac.statespace import stationary_cov
from support.dense import assert_close, central_difference


def panel(n, steps=30, m=2, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(n, m))
    y = rng.normal(size=(steps, m)).cumsum(axis=0) @ design.T + rng.normal(size=(steps, n))
    return design, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("tinitx", [0, 1])
def test_nothing_about_a_fit_needs_a_cell_for_each_pair_of_series(tinitx):
    design, y = panel(4000, 12)
    model = km.MARSS(Z=design, A="zero", B="unconstrained", U="zero", tinitx=tinitx)

    def everything():
        fit = model.fit(y)
        assert fit.converged and model.fit(y, method="em", max_iter=2).loglik < fit.loglik
        assert np.isfinite([fit.std_errors()["R.diag"], fit.std_errors(method="harvey")["R.diag"]]).all()
        return str(fit.summary()), fit.residuals(), fit.residuals("smoothed"), fit.forecast(2).se, fit.states.mean

    assert peak_memory(everything) < 0.5 * 8 * 4000**2


def test_em_for_a_variance_and_loadings_of_each_series_needs_none_either():
    model, y = km.DFA(2, R="diagonal and unequal"), panel(4000, 12)[1]
    assert peak_memory(lambda: model.fit(y, method="em", max_iter=2)) < 0.5 * 8 * 4000**2


@pytest.mark.parametrize("noise", ["diagonal and equal", "diagonal and unequal"])
def test_em_on_the_diagonal_takes_the_steps_of_em_on_the_matrix(noise):
    y, letters = panel(6)[1], {"R": noise, "B": "unconstrained", "A": "unequal"}
    diagonal = km.DFA(2, **letters)
    full = km.DFA(2, H=-np.eye(6), **letters)  # the same noise, by a loading
    assert_close(*(model.fit(y, method="em", max_iter=4).params for model in (diagonal, full)), 1e-9)


@pytest.mark.parametrize("letters", [{}, {"diffuse": True, "tinitx": 1, "V0": "zero"}], ids=str)
def test_harveys_information_for_many_series_is_the_plain_one(letters, monkeypatch):
    y = {"a": panel(14)[1], "b": panel(14, seed=1)[1][:20]}
    y["a"][3], y["a"][4, 1:] = np.nan, np.nan
    model = km.DFA(2, R="diagonal and unequal", B="diagonal and unequal", A="equal", **letters)
    fit = model.fit(y, max_iter=30, likelihood="marginal")
    found = fit.std_errors(method="harvey")
    monkeypatch.setattr(harvey, "_has_many_noisy_series", lambda _: False)
    expected = model.fit(y, start=fit.params, max_iter=0, likelihood="marginal").std_errors(method="harvey")
    assert found.notna().sum() > 30
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_confounded_means_are_named_although_the_data_are_checked_in_parts(monkeypatch):
    monkeypatch.setattr(checks, "_MANY_VALUES", 500)
    design, y = panel(5, 60)
    with pytest.raises(km.KalmanacError, match="confounded"):
        km.MARSS(Z=design, A="unequal").fit(y)
    late = {"late": (np.arange(60) > 50) * 1.0}  # which the first steps know nothing of
    assert km.MARSS(Z=design, A="zero", d=["late"], D="equal").fit(y, late).converged


def season(p, period=20):
    transition = np.eye(period, k=-1)
    transition[0, :-1], transition[-1] = -1, p["memory"] * (np.arange(period) == period - 1)
    state_cov = np.diag(np.r_[p["season"], np.zeros(period - 2), p["level"]])
    design = np.isin(np.arange(period), (0, period - 1))[None] * 1.0
    return km.StateSpace(transition, state_cov, design, p["noise"])


def correlated(p, n=24):
    obs_cov = p["noise"] * np.eye(n) + p["memory"] * (np.eye(n, k=1) + np.eye(n, k=-1))
    return km.StateSpace(0.8, p["level"], np.full((n, 1), p["season"]), obs_cov)


def independent(p):
    return correlated(p | {"memory": 0.0, "noise": p["noise"] + p["memory"]})


@pytest.mark.parametrize(("build", "memory"), [(season, 0.6), (season, 0.0), (correlated, 0.0), (independent, 0.2)])
def test_a_custom_score_covers_wherever_the_parameters_enter(build, memory):
    declared = {"season": Positive(0.2), "level": Positive(0.5), "noise": Positive(1.0), "memory": 0.3}
    model, values = km.Custom(build, declared), np.array([0.2, 0.5, 1.0, memory])
    y = model.simulate(dict(zip(declared, values, strict=True)), 70).y

    def loglik(point):
        return build(dict(zip(declared, point, strict=True))).loglik(y, method="sqrt")

    expected = [central_difference(loglik, values, direction) for direction in np.eye(4)]
    assert_close(model.score(y, dict(zip(declared, values, strict=True))), expected, 1e-7)


def test_a_marss_score_covers_the_free_cells_of_a_sparse_system():
    transition = np.eye(16, k=-1).astype(object)
    transition[0, [0, 15]] = "a", "b"
    loading = np.eye(16, 2) + np.eye(16, 2, k=-5)
    model = km.MARSS(
        B=transition.tolist(), G=loading, Q="unconstrained", Z=np.eye(1, 16), U="zero", x0="zero", A="zero"
    )
    y = np.random.default_rng(0).normal(size=60)
    params = model.fit(y, max_iter=0).params + 0.05
    assert_close(model.score(y, params), model.score(y, params, filter="sqrt"))


@pytest.mark.parametrize("m", [1, 3, 8, 9])
def test_stationary_covariances_solve_their_equation_whatever_is_beside_them(m):
    rng = np.random.default_rng(m)
    transition = np.array([0.1, 0.9, 1 - 1e-9, 1.01])[:, None, None] * np.linalg.qr(rng.normal(size=(4, m, m))).Q
    noise = np.eye(m)[None] + 1.0
    cov = stationary_cov(transition, noise)
    for row in range(3):
        assert_close(transition[row] @ cov[row] @ transition[row].T + noise[0], cov[row], 1e-6 if row == 2 else 1e-13)
    assert np.isnan(cov[3]).all() and np.array_equal(cov[1], stationary_cov(transition[1:2], noise)[0])
