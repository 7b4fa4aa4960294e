"""The search that forms no Hessian."""

import numpy as np
import pytest

import kalmanac as km
from kalmanac.base import Outcome
from kalmanac.estimation import quasi_newton as module
from kalmanac.estimation.quasi_newton import quasi_newton
from kalmanac.estimation.surface import Surface
from support.dense import assert_close

SIZE = 400


def quartic(roots, seed=0):
    """-x'Hx / 2 - (w'x)^4 / 4, where w is the first eigenvector of H; each coordinate has its own units."""
    rng = np.random.default_rng(seed)
    vectors, units, calls = np.linalg.qr(rng.normal(size=(SIZE, SIZE))).Q, np.exp(rng.normal(size=SIZE)), []
    hessian, first = units[:, None] * (vectors * roots @ vectors.T) * units, units * vectors[:, 0]

    def function(x, _):
        calls.append(len(x))
        along = x @ first
        value = -0.5 * np.vecdot(x @ hessian, x) - along**4 / 4
        return value, -x @ hessian - along[:, None] ** 3 * first, np.full(len(x), -1)

    return Surface(function, np.zeros(SIZE, bool), np.finfo(float).eps), calls


def test_it_converges_in_fewer_gradients_than_one_hessian_takes():
    surface, calls = quartic(np.r_[0.001, 0.01, 0.05, np.linspace(0.5, 2, SIZE - 3)])
    found = quasi_newton(surface, np.ones((1, SIZE)), 1e-8, 1000)
    assert found.outcome[0] == Outcome.CONVERGED and found.value[0] > -2e-8
    assert sum(calls) < SIZE


@pytest.mark.parametrize("seed", range(5))
def test_one_upward_direction_among_hundreds_is_found(seed):
    surface, _ = quartic(np.r_[-0.02, np.linspace(0.5, 2, SIZE - 1)], seed)
    assert quasi_newton(surface, np.zeros((1, SIZE)), 1e-8, 0).outcome[0] == Outcome.MAX_ITER
    found = quasi_newton(surface, np.zeros((1, SIZE)), 1e-10, 1000)
    assert found.outcome[0] == Outcome.CONVERGED and found.value[0] == pytest.approx(0.02**2 / 4, rel=1e-4)


def test_a_gain_along_a_nearly_flat_direction_is_not_overlooked():
    surface, _ = quartic(np.r_[1.0, 1e-4, np.ones(SIZE - 2)])
    found = quasi_newton(surface, np.ones((1, SIZE)), 1e-8, 1000)
    assert found.outcome[0] == Outcome.CONVERGED and found.value[0] > -2e-8


def factor_data(n, steps=80, seed=0):
    rng = np.random.default_rng(seed)
    system = km.StateSpace(np.diag([0.8, 0.4]), np.eye(2), rng.normal(size=(n, 2)), np.diag(rng.uniform(0.5, 2, n)))
    return np.where(rng.random((steps, n)) < 0.1, np.nan, system.simulate(steps, seed=seed).y)


def test_a_factor_model_ends_where_the_whole_hessian_leads(monkeypatch):
    model, y = km.DFA(2, B="unconstrained", R="diagonal and unequal"), factor_data(45)
    fit = model.fit(y)
    assert len(fit.params) > module.MANY_PARAMETERS and fit.converged
    monkeypatch.setattr(module, "MANY_PARAMETERS", 1000)
    assert model.fit(y, start=fit.params, max_iter=0, tol=1e-7).converged
    dense = model.fit(y, start={})
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-6)
    assert_close(fit.params, dense.params, 1e-3)


def test_among_many_variances_one_reaches_zero():
    y = factor_data(130, 40)
    model = km.MARSS(Z=np.ones((130, 1)), A="zero", U="zero", x0="zero", R="diagonal and unequal")
    level = np.random.default_rng(1).normal(size=(40, 1)).cumsum(axis=0)
    y = level + 10 * y * (np.arange(130) > 0)
    fit = model.fit(y, start={"R.(Y1,Y1)": 0.0})
    assert fit.converged and fit.loglik == pytest.approx(model.fit(y).loglik, abs=1e-6)


def test_a_limit_on_the_iterations_is_not_called_convergence():
    assert not km.DFA(2, R="diagonal and unequal").fit(factor_data(45), max_iter=8).converged


def test_the_euro_area_factors_reach_the_maximum_that_statsmodels_leads_to(shared):
    y = km.read_table(shared / "data" / "euro_area.csv").iloc[:, :92]
    fit = km.DFA(4, B="unconstrained", R="diagonal and unequal").fit(y)
    assert fit.converged and fit.loglik > -27683.28  # its own principal components lead to -27845.76


def test_nearly_collinear_parameters_get_the_whole_hessian():
    y = np.nan_to_num(factor_data(45))
    model = km.DFA(2, R="diagonal and unequal", A="unequal", standardize=False)
    far, near = model.fit(y + 1000, start={}), model.fit(y, start={})
    assert far.converged and far.loglik == pytest.approx(near.loglik, abs=1e-5)
