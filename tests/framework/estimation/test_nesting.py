"""The estimate of a nested model gives the larger one the same likelihood."""

import numpy as np
import pytest

import kalmanac as km
from kalmanac.engines.options import FitOptions
from kalmanac.estimation.nesting import embed
from kalmanac.models.base import objective_of

MACRO = km.dataset("us_macro").iloc[:60, :4]
GDP = MACRO[["gdp"]]
PAIRS = {
    "orders": (km.ARIMA((1, 0, 0), mean=False), km.ARIMA((2, 0, 1)), GDP),
    "seasonal orders": (km.ARIMA((1, 0, 0)), km.ARIMA((1, 0, 0), (1, 0, 1, 4)), GDP),
    "a slope that moves": (km.Structural(slope="fixed"), km.Structural(slope="stochastic"), GDP),
    "an autoregression": (km.Structural(), km.Structural(autoregressive=2), GDP),
    "correlated noise": (km.Structural(correlated=False), km.Structural(), MACRO.iloc[:, :2]),
    "shared variances": (km.MARSS(U="equal", Q="diagonal and equal"), km.MARSS(Q="unconstrained"), MACRO),
    "a shared covariance": (km.MARSS(Q="equalvarcov"), km.MARSS(Q="unconstrained", R="diagonal and unequal"), MACRO),
    "a free transition": (km.MARSS(), km.MARSS(B="unconstrained"), MACRO.iloc[:, :2]),
    "trends": (km.DFA(1), km.DFA(3, R="equalvarcov"), MACRO),
    "trends that revert": (km.DFA(1, B="diagonal and unequal"), km.DFA(2, B="unconstrained"), MACRO),
}


@pytest.mark.parametrize("name", PAIRS)
def test_the_likelihood_carries_over(name):
    smaller, larger, y = PAIRS[name]
    fit = smaller.fit(y)
    objective = objective_of(larger, y, FitOptions.of())
    found = embed(objective, objective_of(smaller, y, FitOptions.of()).model.dynamics, fit.params.to_numpy())
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-8)
    start = dict(zip(objective.model.space.names, found.start, strict=True))
    assert np.isclose(larger.loglik(y, start), fit.loglik, rtol=0, atol=0.5)
