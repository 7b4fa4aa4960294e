"""A model, a family and a basis as a user would write them: with public names only."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

import kalmanac as km


class WalkDynamics(km.Dynamics):
    states = ("level",)
    differentiates = ("state_intercept", "state_cov")

    def __init__(self, noise_var):
        self.space, _ = km.parameters.declare({"drift": 0.0, "step_var": km.parameters.Positive(1.0)})
        self.noise_var = noise_var

    def system(self, params, window):
        one, zero = np.ones((1, 1, 1, 1)), np.zeros((1, 1, 1))
        drift, step_var = params[:, 0, None, None], params[:, 1, None, None, None]
        return km.System(one, step_var, one, zero + self.noise_var, drift, zero, zero[0], zero, one[0])

    def adjoint(self, params, window, system, score):
        return np.column_stack([score["state_intercept"][:, 0, 0], score["state_cov"][:, 0, 0, 0]])

    def start(self, data):
        size = np.nanvar(np.diff(data.y, axis=1), axis=1)
        return km.Start(np.hstack([np.zeros_like(size), size / 4])[:, None], np.hstack([size**0.5, size]))


@dataclass(frozen=True, eq=False, repr=False)
class Walk(km.Model):
    """A random walk with drift, seen through noise of a known variance."""

    kind = "walk"
    noise_var: float = 0.0
    family: Any = None

    def dynamics(self, series):
        return WalkDynamics(self.noise_var)


@dataclass(frozen=True, eq=False)
class Logistic(km.families.Family):
    kind = "logistic"
    spread: Any = None

    def log_density(self, y, x):
        z = (y - x) / self.spread
        return -z - 2 * np.logaddexp(0, -z) - np.log(self.spread)

    def derivatives(self, y, x):
        share = expit((y - x) / self.spread)
        return (2 * share - 1) / self.spread, -2 * share * (1 - share) / self.spread**2

    def moments(self, x):
        return x, np.full_like(x, np.pi**2 / 3) * self.spread**2

    def sample(self, rng, x):
        return rng.logistic(x, self.spread)

    def start(self, name, step_variance):
        return 0.3 * np.sqrt(step_variance)


@dataclass(frozen=True)
class Legendre(km.idem.Basis):
    """Polynomials along a line."""

    kind = "legendre"
    degree: int = 5

    def count(self, dimensions):
        return self.degree + 1

    def detail(self, bounds):
        return np.ptp(bounds, axis=1) / self.degree

    def values(self, sites, bounds):
        position = 2 * (sites[:, 0] - bounds[0, 0]) / np.ptp(bounds) - 1
        return np.arange(self.degree + 1), np.polynomial.legendre.legvander(position, self.degree)
