"""Importance sampling around the mode, with antithetic pairs and common random numbers."""

from functools import cached_property

import numpy as np

from kalmanac.base import require_memory, warn
from kalmanac.engines.laplace.mode import Laplace


class Sample:
    """Draws from a Laplace approximation, and their weights. Draw j and draw j + pairs mirror each other."""

    def __init__(self, laplace: Laplace, draws: int, rng: np.random.Generator) -> None:
        self.laplace, self.pairs = laplace, max(2, -(-draws // 2))
        (batch, steps, n), m = laplace.mode.shape, laplace.system.transition.shape[-1]
        size = 8.0 * batch * steps * (2 * m + 5 * n) * self.pairs
        require_memory(size, f"{draws:,} draws of {batch * steps:,} steps", "Ask for fewer draws.")
        pseudo, normals = laplace.pseudo, rng.standard_normal((1, steps, m, self.pairs))
        self.chain = laplace.backend.posterior_chain(pseudo.system, pseudo.y, signed=True)
        with np.errstate(all="ignore"):
            self.errors = self.chain.draw(normals)
            moves = self._moves = laplace.system.design @ self.errors
            curvature, flat = laplace.curvature, moves.reshape(batch, -1, self.pairs)
            linear = (laplace.gradient.reshape(batch, 1, -1) @ flat)[:, 0]
            if curvature.ndim == 3:
                quadratic = (curvature.reshape(batch, 1, -1) @ (flat * flat))[:, 0]
            else:
                quadratic = (moves * (curvature @ moves)).sum(axis=(1, 2))
            sides = [laplace.density.total(laplace.mode[..., None] + moves) - linear]
            sides.append(laplace.density.total(laplace.mode[..., None] - moves) + linear)
            self._log_weights = np.hstack([side + 0.5 * quadratic for side in sides]) - laplace.log_density[:, None]
            top = self._log_weights.max(axis=1, keepdims=True)
            weights = np.exp(self._log_weights - top)
            self.correction = top[:, 0] + np.log(weights.mean(axis=1))
            self.weights = weights / weights.sum(axis=1, keepdims=True)

    @property
    def loglik(self) -> np.ndarray:
        """(N,) the Laplace value plus the logarithm of the mean weight."""
        return self.laplace.loglik + self.correction

    @cached_property
    def pair_sums(self) -> np.ndarray:
        """(N, pairs) the weight of each pair."""
        return self.weights[:, : self.pairs] + self.weights[:, self.pairs :]

    @cached_property
    def pair_differences(self) -> np.ndarray:
        """(N, pairs) the weight of a draw less that of its mirror image."""
        return self.weights[:, : self.pairs] - self.weights[:, self.pairs :]

    @property
    def loglik_se(self) -> np.ndarray:
        """(N,) the Monte Carlo error of `loglik`; the pairs are independent."""
        return self.pair_sums.std(axis=1, ddof=1) * np.sqrt(self.pairs)

    @property
    def ess(self) -> np.ndarray:
        """(N,) Kish's effective sample size."""
        return 1 / (self.weights**2).sum(axis=1)

    def signals(self, steps: slice = slice(None)) -> np.ndarray:
        """(N, T, n, draws)."""
        moves = self._moves[:, steps]
        return self.laplace.mode[:, steps, :, None] + np.concatenate([moves, -moves], axis=-1)

    def states(self) -> np.ndarray:
        """(N, T, m, draws)."""
        assert self.laplace.result.mean is not None
        return self.laplace.result.mean[..., None] + np.concatenate([self.errors, -self.errors], axis=-1)

    def shift(self, errors: np.ndarray) -> np.ndarray:
        """The weighted mean of a linear function (N, T, k, pairs) of the errors."""
        return (errors @ self.pair_differences[:, None, :, None])[..., 0]

    def shift_se(self, errors: np.ndarray) -> np.ndarray:
        """The Monte Carlo error of `shift`."""
        weighted, mean = errors * self.pair_differences[:, None, None], self.shift(errors)[..., None]
        parts = weighted - mean * self.pair_sums[:, None, None]
        return np.sqrt((parts * parts).sum(axis=-1))

    def cov_change(self) -> np.ndarray:
        """What the weights add to the Gaussian covariance of each state.

        The unweighted sample is a control variate, so equal weights change nothing.
        """
        excess, shift = (self.pair_sums - 1 / self.pairs)[:, None, None], self.shift(self.errors)
        return (self.errors * excess) @ self.errors.mT - shift[..., None] * shift[..., None, :]

    def stein(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the errors (N, T, m, 1), and u (N, T, m, pairs) with E(e e') = V + u @ errors'.

        By parts, E(e) = V E(h) and E(e e') = V + V E(h e'), where V is the Gaussian covariance of the path and
        h the gradient of the log weight. As h is small, this is far less noisy than weighting e e' itself.
        """
        laplace, weights = self.laplace, np.split(self.weights[:, None, None], 2, axis=-1)
        curvature = laplace.curvature
        curved = curvature[..., None] * self._moves if curvature.ndim == 3 else curvature @ self._moves
        mode, gradient = laplace.mode[..., None], laplace.gradient[..., None]
        up = weights[0] * (laplace.density.slopes(mode + self._moves) - gradient + curved)
        down = weights[1] * (laplace.density.slopes(mode - self._moves) - gradient - curved)
        slopes = np.concatenate([(up + down).sum(axis=-1, keepdims=True), up - down], axis=-1)
        responses = self.chain.cov_times(laplace.system.design.mT @ slopes)
        return responses[..., :1], responses[..., 1:]

    def warn_if_unreliable(self) -> None:
        """Warn if too few draws carry the weight, or if its tail is too heavy by Hill's estimator."""
        usable, draws = np.isfinite(self.laplace.loglik), 2 * self.pairs
        if not usable.any():
            return
        top = np.sort(self._log_weights[usable], axis=1)[:, -max(3, int(min(draws / 5, 3 * draws**0.5))) :]
        tail, ess = float((top[:, 1:] - top[:, :1]).mean(axis=1).max()), float(self.ess[usable].min())
        if not (tail <= 0.7 and ess >= 0.05 * draws):
            warn(
                f"The importance weights are unreliable (effective sample size {ess:.0f} of {draws}, tail index "
                f"{tail:.2f}), so the Monte Carlo errors are understated. Use more draws, or compare several seeds."
            )
