"""The mistakes that are made in writing a model or a family give a message, not a number."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from support.plugin import Logistic, Walk, WalkDynamics

NILE = km.dataset("nile")["flow"]


def walk_with(**methods):
    """A model whose dynamics have these methods or attributes changed."""
    changed = type("Changed", (WalkDynamics,), methods)
    return type("Model", (Walk,), {"dynamics": lambda self, series: changed(self.noise_var)})(15000)


def test_whole_numbers_serve_in_a_system():
    whole, real = (Walk(noise_var).fit(NILE).forecast(2).to_frame() for noise_var in (15000, 15000.0))
    assert whole.equals(real)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("transition", (1, 1)), ("state_cov", (1, 7, 1, 1)), ("design", (1, 1, 2, 1)), ("diffuse", (3, 1, 1))],
)
def test_an_array_of_the_wrong_shape_is_named(name, shape):
    model = walk_with(system=lambda *args: WalkDynamics.system(*args)._replace(**{name: np.ones(shape)}))
    with pytest.raises(km.errors.ModelError, match=re.escape(f"give {name} the shape {shape}")):
        model.loglik(NILE, {"drift": 0, "step_var": 1000})


def test_a_model_of_one_series_refuses_two():
    with pytest.raises(km.errors.ModelError, match="n = 2 series"):
        Walk().loglik(np.column_stack([NILE, NILE]), {"drift": 0, "step_var": 1000})


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("factors", [[0, 1], [1.1, 1], [-1, 1]])
def test_a_wrong_adjoint_is_refused_before_it_can_converge_anywhere(factors, family):
    model = walk_with(adjoint=lambda *args: WalkDynamics.adjoint(*args) * factors)
    with pytest.raises(km.errors.ModelError, match="gradient for drift disagrees"):
        dataclasses.replace(model, family=family, noise_var=0 if family else 15000).fit(NILE)


@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"likelihood": "marginal"}, {}])
@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
def test_a_right_adjoint_passes_in_any_units(units, options):
    assert Walk(15000 * units**2).fit(NILE * units, **options).params["drift"] < 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": "level"}, "needs `states`"),
        ({"differentiates": ("state_covs",)}, "needs `differentiates`"),
        ({"differentiates": "state_cov"}, "needs `differentiates`"),
        ({"__init__": lambda self, noise_var: None}, "needs a `space`"),
        ({"adjoint": lambda *args: WalkDynamics.adjoint(*args)[:1]}, r"adjoint has shape \(1, 2\), not \(5, 2\)"),
        ({"adjoint": lambda *args: WalkDynamics.adjoint(*args)[:, :1]}, r"adjoint has shape \(5, 1\)"),
        ({"start": lambda *_: km.Start(np.ones((1, 2)), np.ones((1, 2)))}, r"shape \(1, 2\), not \(1, 1, 2\)"),
        ({"start": lambda *_: km.Start(-np.ones((1, 1, 2)), np.ones((1, 2)))}, "step_var"),
    ],
)
def test_a_wrong_declaration_or_shape_is_named(change, message):
    with pytest.raises(km.errors.ModelError, match=message):
        walk_with(**change).fit(NILE)


def test_a_negative_variance_is_refused():
    with pytest.raises(km.errors.ModelError, match=r"obs_cov\[0, 0\] is a negative variance"):
        Walk(-1.0).fit(NILE)


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (lambda window: np.arange(window.steps)[None, :, None], "ignores `window.first`"),
        (lambda window: window.covariates[:1], "each row of `window.covariates`"),
        (lambda window: window.first + np.arange(window.steps)[None, :, None] + window.covariates, None),
    ],
)
def test_faults_that_one_fit_would_not_show_are_warned_of(offset, message):
    def system(self, params, window):
        return WalkDynamics.system(self, params, window)._replace(obs_intercept=offset(window))

    model = walk_with(system=system)
    type(model).covariate_names = ("x",)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(NILE, pd.DataFrame({"x": np.cos(np.arange(100))}, NILE.index))
    assert [message in str(each.message) for each in caught] == [True] * bool(message)


@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
@pytest.mark.parametrize("factors", [(1, 1), (1, 2), (1, 0.9), (1.2, 1)])
def test_a_family_whose_derivatives_are_wrong_is_warned_of(factors, units):
    def derivatives(self, y, x):
        return tuple(factor * each for factor, each in zip(factors, Logistic.derivatives(self, y, x), strict=True))

    family = type("Changed", (Logistic,), {"derivatives": derivatives})(70 * units)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        km.fit_many(km.Structural(family=family), {"nile": NILE * units}, draws=0, max_iter=1)
    assert any("not those of its `log_density`" in str(each.message) for each in caught) == (factors != (1, 1))


@pytest.mark.parametrize("value", [0.5, -1])
def test_a_discrete_family_takes_counts_only(value):
    counts = type("Counts", (Logistic,), {"discrete": True})
    with pytest.raises(km.errors.DataError, match=f"y is {value}"):
        km.Structural(family=counts(1.0)).fit([1, 2, value, 3])
