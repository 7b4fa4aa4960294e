"""What a quasi-Newton search knows of the curvature, and the form in which it holds the whole inverse Hessian."""

from typing import NamedTuple, Protocol

import numpy as np

from kalmanac.estimation.surface import Curvature, Surface, newton_metric


class Newton(NamedTuple):
    """What freshly measured curvature says of B points."""

    step: np.ndarray  # (B, p)
    gain: np.ndarray  # (B,) that the step promises; inf if the curvature could not be measured
    sizes: np.ndarray  # (B, p) the diagonal of the negative Hessian
    upward: np.ndarray  # (B, p) a direction along which the curvature is +1, or zeros if none curves upwards


class Metric(Protocol):
    """An estimate of the inverse of the negative Hessian, for each of some searches."""

    steps: int
    """How many steps it serves for before it should be renewed."""

    is_exact: bool
    """Whether the last renewal gave the true Newton step. It always does if it gave a negligible gain."""

    def renew(
        self, surface: Surface, x: np.ndarray, rows: np.ndarray, gradient: np.ndarray, negligible: np.ndarray
    ) -> Newton:
        """Measure the curvature of these searches."""

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse times the gradient."""

    def update(self, move: np.ndarray, change: np.ndarray, product: np.ndarray) -> None:
        """BFGS, for the fall in gradient over a move. Where their product is not positive, nothing changes."""

    def keep(self, chosen: np.ndarray) -> None:
        """Drop the other searches, until the next renewal."""


def least_upward(surface: Surface) -> float:
    """The upward curvature, relative to the diagonal, that marks a saddle."""
    return max(1e-4, surface.relative_error**0.25)


class DenseMetric:
    """A renewal costs a gradient for each parameter."""

    steps, is_exact = 8, True
    _measured: tuple[np.ndarray, Curvature, np.ndarray] | None = None  # where, and what `newton_metric` found

    def renew(
        self, surface: Surface, x: np.ndarray, rows: np.ndarray, gradient: np.ndarray, negligible: np.ndarray
    ) -> Newton:
        if not self._still_proves(surface, x, gradient, negligible):
            self._measured = x.copy(), *newton_metric(surface, x, rows, gradient)
        assert self._measured is not None
        _, (roots, directions, sizes), whitening = self._measured
        self._inverse, self.steps = whitening @ whitening.mT, max(8, x.shape[1])
        white, least = (gradient[:, None] @ whitening)[:, 0], roots[:, :1]
        gain = np.where(np.isnan(least[:, 0]), np.inf, 0.5 * np.vecdot(white, white))
        upward = directions[:, :, 0] / np.sqrt(np.where(least < -least_upward(surface), -least, np.inf))
        return Newton((whitening @ white[..., None])[..., 0], gain, sizes, upward)

    def _still_proves(self, surface: Surface, x: np.ndarray, gradient: np.ndarray, negligible: np.ndarray) -> bool:
        """Whether a lone search has nothing left to gain by the curvature that was measured close by."""
        if self._measured is None or len(x) > 1 or len(self._measured[0]) > 1:
            return False
        where, curvature, whitening = self._measured
        is_close = np.abs(x - where).max() < surface.steady_within and curvature.roots[0, 0] > -least_upward(surface)
        return bool(is_close and 0.5 * np.sum((gradient @ whitening[0]) ** 2) < negligible[0])

    def step(self, gradient: np.ndarray) -> np.ndarray:
        return (self._inverse @ gradient[..., None])[..., 0]

    def update(self, move: np.ndarray, change: np.ndarray, product: np.ndarray) -> None:
        move, mapped = move / np.where(product > 0, product, np.inf)[:, None], self.step(change)
        half = move[:, :, None] * (0.5 * (product + np.vecdot(change, mapped))[:, None] * move - mapped)[:, None, :]
        self._inverse += half + half.mT

    def keep(self, chosen: np.ndarray) -> None:
        self._inverse = self._inverse[chosen]
