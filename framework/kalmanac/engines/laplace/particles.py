"""Weighted draws of the state at one step, which stay even however long the series is.

The weight of a whole path is a product over its steps, so on a long series a few paths get nearly all of it. Here
the same paths are drawn step by step, and resampled whenever their weights grow uneven (Vihola et al. 2020).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from kalmanac.base import at_step
from kalmanac.engines.laplace.importance import Sample
from kalmanac.engines.laplace.mode import Laplace

_EVEN_ENOUGH = 0.5  # the effective share of the draws
_EARLY, _LATE, _LATE_STEPS = 4, 32, 25  # a fine sample has 4 times the draws, and for its last steps 32 times those


class Particles(NamedTuple):
    """Draws of the state at `step`, as errors (N, m, draws) from the mode, with weights (N, draws) that sum to 1."""

    laplace: Laplace
    step: int
    errors: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, sample: Sample, step: int, rng: np.random.Generator, fine: bool = False) -> "Particles":
        """At the last step with data: the sample's own draws where those are even enough, or many more if `fine`."""
        errors, draws = sample.errors[:, step], 2 * sample.pairs
        own = cls(sample.laplace, step, np.concatenate([errors, -errors], axis=-1), sample.weights)
        if fine and not sample.laplace.density.needs_whole_series:
            return cls(sample.laplace, step, *_resampled(sample, step, _EARLY * draws, _LATE, rng))
        if not (uneven := is_uneven(sample)).any():
            return own
        errors, weights = _resampled(sample, step, draws, 1, rng)
        errors[~uneven], weights[~uneven] = own.errors[~uneven], own.weights[~uneven]
        return cls(sample.laplace, step, errors, weights)

    def pick(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(N, draws, m) equally weighted states."""
        assert self.laplace.result.mean is not None
        states = self.laplace.result.mean[:, self.step, :, None] + self.errors
        picks = [rng.choice(len(weights), draws, p=weights) for weights in np.nan_to_num(self.weights)]
        return np.stack([each.T[picked] for each, picked in zip(states, picks, strict=True)])

    def signals_ahead(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each later step, the signal's mean (N, n, draws) given each draw, and its sd (N or 1, n, 1)."""
        system, errors = self.laplace.system, self.errors
        cov = np.zeros(system.transition.shape[-2:])
        for t in range(self.step + 1, self.laplace.mode.shape[1]):
            transition, noise = at_step(system.transition, t - 1), at_step(system.state_cov, t - 1)
            design = at_step(system.design, t)
            errors, cov = transition @ errors, transition @ cov @ transition.mT + noise
            variances = ((design @ cov) * design).sum(axis=-1, keepdims=True)
            yield self.laplace.mode[:, t, :, None] + design @ errors, np.sqrt(np.abs(variances))


def is_uneven(sample: Sample) -> np.ndarray:
    """(N,) which series need resampling, and can have it."""
    return (sample.ess < _EVEN_ENOUGH * 2 * sample.pairs) & (not sample.laplace.density.needs_whole_series)


@np.errstate(all="ignore")
def _resampled(sample: Sample, last: int, draws: int, growth: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Errors and weights at step `last`. Shortly before it, each draw becomes `growth` draws."""
    laplace, chain = sample.laplace, sample.chain
    slope, root = chain.device.get(chain.slope), chain.device.get(chain.root)
    batch, _, m, _ = root.shape
    errors, log_weights = np.zeros((batch, m, draws)), np.zeros((batch, draws))
    for t in range(last + 1):
        if t == max(0, last - _LATE_STEPS):
            errors, log_weights = errors.repeat(growth, axis=-1), log_weights.repeat(growth, axis=-1)
        count, offset = errors.shape[-1], rng.random()
        weights = softmax(log_weights, axis=1)
        for row in np.flatnonzero(1 / np.square(weights).sum(axis=1) < _EVEN_ENOUGH * count):
            picks = np.searchsorted(weights[row].cumsum(), (np.arange(count) + offset) / count)
            errors[row], log_weights[row] = errors[row].take(picks, axis=-1, mode="clip"), 0.0
        normals = rng.standard_normal((m, count // 2))
        errors = at_step(slope, max(t - 1, 0)) @ errors + root[:, t] @ np.hstack([normals, -normals])
        moves = at_step(laplace.system.design, t) @ errors
        exact = laplace.density.take(slice(None), slice(t, t + 1)).cells((laplace.mode[:, t, :, None] + moves)[:, None])
        quadratic = moves * (laplace.gradient[:, t, :, None] - 0.5 * laplace.curvature[:, t, :, None] * moves)
        log_weights += (exact[:, 0] - quadratic).sum(axis=1)
    return errors, softmax(log_weights, axis=1)
