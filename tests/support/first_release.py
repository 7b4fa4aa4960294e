"""A model written as the manual of the first release taught."""

from dataclasses import dataclass

import numpy as np

from kalmanac.estimation import scales
from kalmanac.estimation.mapping import Start, SystemMap
from kalmanac.models.base import Model
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac_backends import System


class DriftMap(SystemMap):
    states = ("level",)
    differentiates = ("state_intercept", "state_cov")

    def __init__(self):
        self.space = ParameterSpace()
        self.space.add("drift")
        self.space.add("variance", constraint=SQUARE)

    def system(self, params, window):  # params is (B, 2); arrays have a batch and a time axis
        one, zero = np.ones((1, 1, 1, 1)), np.zeros((1, 1, 1))
        return System(one, params[:, 1, None, None, None], one, zero, params[:, :1, None], zero, zero[0], zero, one[0])

    def adjoint(self, params, window, system, score):
        return np.column_stack([score["state_intercept"][:, 0, 0], score["state_cov"][:, 0, 0, 0]])

    def start(self, data):
        size = scales.step_variance(data.y)
        return Start(np.hstack([0 * size, size])[:, None], np.hstack([size**0.5, size]))


@dataclass(frozen=True, eq=False, repr=False)
class Drift(Model):
    kind = "drift"

    def _map(self, series):
        return DriftMap()
