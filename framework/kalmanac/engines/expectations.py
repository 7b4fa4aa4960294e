"""The E-step, as moments of each equation's noise.

The smoother's gradient already holds those moments: for noise w of covariance S,
E(w) = S @ intercept score, E(w w') = S + 2 S @ covariance score @ S and E(w x') = S @ matrix score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kalmanac.data import Window
from kalmanac_backends import DIFFERENTIABLE, TIMED, Backend, Pass, Request, System

EQUATIONS = {
    "state": ("transition", "state_intercept", "state_cov"),
    "obs": ("design", "obs_intercept", "obs_cov"),
    "initial": (None, "initial_mean", "initial_cov"),
}
"""The matrix, intercept and noise covariance of each equation, by their names in a system."""


@dataclass(frozen=True)
class Equation:
    """Posterior moments of the noise w and the state x in `response = matrix @ x + intercept + w`.

    Covariances are per step or, if no matrix or covariance of the system varies, summed over the steps.
    """

    steps: slice  # of the system
    w: np.ndarray  # (B, T, k) means
    x: np.ndarray  # (B, T, m)
    ww: np.ndarray  # (B, T or 1, k, k) covariances; only the diagonals if the system has no more of the noise's
    wx: np.ndarray
    xx: np.ndarray

    @property
    def count(self) -> int:
        """How many steps each covariance sums."""
        return self.w.shape[1] // max(self.ww.shape[1], 1)

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a_t b_t', kept or summed over the steps as the covariances are."""
        return (a.mT @ b)[:, None] if self.ww.shape[1] == 1 else a[..., None] * b[..., None, :]

    def noise_products(self) -> np.ndarray:
        """w_t w_t', shaped as `ww`."""
        if self.ww.ndim == 4:
            return self.products(self.w, self.w)
        return (self.w**2).sum(axis=1, keepdims=True) if self.ww.shape[1] == 1 else self.w**2

    def cut(self, array: np.ndarray) -> np.ndarray:
        """A system array at this equation's steps."""
        return array[:, self.steps] if array.shape[1] > 1 else array

    def moved(self, matrix: np.ndarray | None, intercept: np.ndarray | float = 0.0) -> "Equation":
        """The moments once the matrix and the intercept have changed by these amounts."""
        if matrix is None:
            return replace(self, w=self.w - intercept)
        wx = self.wx - matrix @ self.xx
        explained = np.vecdot(matrix, self.wx + wx) if self.ww.ndim == 3 else matrix @ self.wx.mT + wx @ matrix.mT
        return replace(self, w=self.w - intercept - at_each_step(matrix, self.x), ww=self.ww - explained, wx=wx)


class Expectations(NamedTuple):
    """One E-step, with a row for each replicate of each data set."""

    system: System
    window: Window
    equations: dict[str, Equation]


class SampledExpectations(NamedTuple):
    """One Monte Carlo E-step."""

    loglik: float
    states: Expectations  # of the state equation and the initial state
    observations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None
    """At params (replicates, p): the expected log-density of y, and its gradient. None if no parameter enters."""


def expect(
    backend: Backend, system: System, window: Window, y: np.ndarray, lead: int, signed: bool = False
) -> tuple[Expectations, Pass]:
    """The E-step, from one smoother pass. Pseudo-observations, whose variances are `signed`, give no "obs" moments."""
    steps = y.shape[1]
    varies = any(getattr(system, name).shape[1] > 1 for name in TIMED[:4]) or steps < 3
    # Where nothing varies, the covariances of the first step, the middle ones and the last are all that is needed.
    slots = None if varies else np.concatenate([[0], np.ones(steps - 2, int), [2]])
    per_step = TIMED if varies else TIMED[4:]
    request = Request(mean=True, cov=True, cov_slots=slots, score=DIFFERENTIABLE, per_step=per_step, signed=signed)
    result = backend.run(system, y, request)
    assert result.mean is not None and result.cov is not None
    equations = {}
    spans = {"state": slice(0, steps - 1)} | ({} if signed else {"obs": slice(lead, steps)})
    for name, span in spans.items():
        by_matrix, by_intercept, by_cov = (result.score[array] for array in EQUATIONS[name] if array)
        noise, x = getattr(system, EQUATIONS[name][2]), result.mean[:, span]
        if varies:
            noise = noise[:, span] if noise.shape[1] > 1 else noise
            by_matrix, by_cov, xx = by_matrix[:, span], by_cov[:, span], result.cov[:, span]
        else:
            xx = result.cov[:, slice(2) if name == "state" else slice(lead, 3)].sum(axis=1, keepdims=True)
        w = at_each_step(noise, by_intercept[:, span])
        equations[name] = _centred(Equation(span, w, x, by_cov, by_matrix, xx), noise)
    noise, no_x = system.initial_cov[:, None], np.zeros((len(result.mean), 1, 0, 0))  # no state comes before the first
    w = (noise @ result.score["initial_mean"][:, None, :, None])[..., 0]
    by_cov = result.score["initial_cov"][:, None]
    first = Equation(slice(0, 1), w, no_x.reshape(len(w), 1, 0), by_cov, by_cov[..., :0], no_x)
    return Expectations(system, window, equations | {"initial": _centred(first, noise)}), result


def _centred(scores: Equation, noise: np.ndarray) -> Equation:
    """Turn an equation that holds scores in `ww` and `wx` into one that holds covariances."""
    ww = scores.count * noise + 2 * sandwiched(noise, scores.ww) - scores.noise_products()
    return replace(scores, ww=ww, wx=times(noise, scores.wx) - scores.products(scores.w, scores.x))


def times(cov: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """cov @ matrix. Here and below, arrays have a batch and a time axis, and a covariance may be only its diagonal."""
    return cov[..., None] * matrix if cov.ndim == 3 else cov @ matrix


def sandwiched(cov: np.ndarray, other: np.ndarray) -> np.ndarray:
    """cov @ other @ cov."""
    return cov * other * cov if cov.ndim == 3 else cov @ other @ cov


def at_each_step(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A matrix or a covariance times each of the vectors (B, T, k)."""
    if matrix.ndim == 3:
        return matrix * vectors
    return vectors @ matrix[:, 0].mT if matrix.shape[1] == 1 else (matrix @ vectors[..., None])[..., 0]


def add_score(total: np.ndarray, array: str, part: np.ndarray, steps: slice) -> None:
    """Add the gradient of some steps to that of a system array, in whatever shape it has."""
    if array not in TIMED:
        total += part[:, 0]
    elif total.shape[1] == 1:
        total += part.sum(axis=1, keepdims=True)
    else:
        total[:, steps] += part


def zero_score(system: System, batch: int) -> dict[str, np.ndarray]:
    """A gradient of zero for each array."""
    return {name: np.zeros((batch, *getattr(system, name).shape[1:])) for name in DIFFERENTIABLE}
