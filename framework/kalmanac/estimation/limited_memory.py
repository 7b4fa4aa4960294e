"""The curvature of one search among many parameters, known only through products of the Hessian with vectors.

Each product is a difference of gradients. A few of them give a diagonal, which the latest moves correct (L-BFGS).
Conjugate gradients give the true Newton step at the end, and show that no direction curves upwards. Time and memory
are linear in the number of parameters.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from kalmanac.estimation.metrics import Newton, least_upward
from kalmanac.estimation.surface import RESOLVED, Surface, curvature_along

_MEMORY = 160  # moves
_FIRST_STEPS, _MOST_STEPS = 12, 200  # between renewals of the diagonal
_PROBES = 6
_FEW_PRODUCTS, _MOST_PRODUCTS = 10, 1000
_MISSED = 0.01  # about the chance that a direction of upward curvature escapes the proof

Product = Callable[[np.ndarray], np.ndarray]


class LimitedMemory:
    """A `Metric` for a batch of one."""

    def __init__(self, proves: bool) -> None:
        """Unless it `proves`, its own estimate passes for the Newton step."""
        self.steps, self.is_exact, self._age, self._proves = 0, False, 0, proves
        self._rng = np.random.default_rng(0)  # probes need only be unrelated to the model

    def renew(
        self, surface: Surface, x: np.ndarray, rows: np.ndarray, gradient: np.ndarray, negligible: np.ndarray
    ) -> Newton:
        product, p = curvature_along(surface, x, rows, gradient), x.shape[1]
        is_due, is_first = self._age >= self.steps, not self.steps
        if is_first:
            self._diagonal, self._moves, self._changes = np.ones(p), np.zeros((0, p)), np.zeros((0, p))
            self._products = np.zeros((0, 0))
        if is_due:
            for _ in range(2 if is_first else 1):
                self._equilibrate(product)
            self.steps, self._age = min(max(3 * self.steps, _FIRST_STEPS), _MOST_STEPS), 0
        step, upward = self._times(gradient[0]), np.zeros(p)
        self.is_exact = not is_due or 0.5 * step @ gradient[0] < negligible[0]
        if self.is_exact and self._proves:
            step, upward = self._newton(product, gradient[0], negligible[0], least_upward(surface))
        gain = np.nan_to_num(0.5 * step @ gradient[0], nan=np.inf)
        return Newton(step[None], np.array([gain]), 1 / self._diagonal[None], upward[None])

    def step(self, gradient: np.ndarray) -> np.ndarray:
        return self._times(gradient[0])[None]

    def update(self, move: np.ndarray, change: np.ndarray, product: np.ndarray) -> None:
        self._age += 1
        if product[0] > 0:
            self._remember(move, change)

    def keep(self, chosen: np.ndarray) -> None:
        """The only search resumes with all that is known."""

    def _times(self, vector: np.ndarray) -> np.ndarray:
        """The two loops of L-BFGS, each as a triangular solve (Byrd, Nocedal and Schnabel 1994)."""
        if not len(self._moves):
            return self._diagonal * vector
        weights = dtrsv(self._products, self._moves @ vector)
        plain = self._diagonal * (vector - weights @ self._changes)
        corrections = dtrsv(self._products, self._products.diagonal() * weights - self._changes @ plain, trans=1)
        return plain + corrections @ self._moves

    def _equilibrate(self, product: Product) -> None:
        """Rescale the coordinates so that each row of the Hessian has a length of about 1."""
        units = np.sqrt(self._diagonal)
        signs = self._rng.choice([-1.0, 1.0], (_PROBES, len(units)))
        lengths = np.sqrt(np.mean((units * product(units * signs)) ** 2, axis=0))
        self._diagonal = np.minimum(self._diagonal / np.where(lengths > 0, lengths, 1.0), 1e8)

    def _newton(
        self, product: Product, gradient: np.ndarray, negligible: float, saddle: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Newton step, and any direction that curves upwards.

        Along an eigenvector whose curvature is not positive, conjugate gradients cannot shrink the residual. A random
        right-hand side has about 1 / p of its square there, so a far smaller residual shows that there is none.
        """
        step, upward = self._solve(product, gradient, RESOLVED, RESOLVED, saddle, negligible)
        if upward.any() or not 0.5 * step @ gradient < negligible:
            return step, upward
        generic = self._rng.standard_normal(len(step)) / np.sqrt(self._diagonal)
        solution, upward = self._solve(product, generic, _MISSED**2 / len(step), saddle, saddle, np.inf)
        return step if np.isfinite(solution).all() else solution, upward

    def _solve(
        self, product: Product, target: np.ndarray, accuracy: float, floor: float, saddle: float, enough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """(H + floor M)^-1 target, where M is this metric, until the squared residual has shrunk by `accuracy`.

        A rough solution will do once it promises `enough`. At a direction that curves upwards this stops, and returns
        that too. NaN says that it failed. The products that it takes are remembered as moves.
        """
        solution, upward = np.zeros_like(target), np.zeros_like(target)
        pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        residual, direction, lowered = target, self._times(target), target  # lowered is M direction
        norm = first = residual @ direction
        for count in range(_MOST_PRODUCTS):
            if norm <= accuracy * first or (count >= _FEW_PRODUCTS and 0.5 * solution @ target > enough):
                break
            mapped, square = product(direction[None])[0], direction @ lowered
            curvature = direction @ mapped
            if curvature <= -saddle * square:
                solution, upward = solution if count else direction, direction / np.sqrt(-curvature)
                break
            mapped += (floor - 2 * min(curvature / square, 0.0)) * lowered
            if not np.isfinite(curvature) or count == _MOST_PRODUCTS - 1:
                return np.full_like(target, np.nan), upward
            pairs.append((direction, mapped))
            length = norm / (direction @ mapped)
            solution, residual = solution + length * direction, residual - length * mapped
            raised = self._times(residual)
            norm, before = residual @ raised, norm
            direction, lowered = raised + norm / before * direction, residual + norm / before * lowered
        if pairs:
            self._remember(*map(np.array, zip(*pairs, strict=True)))
        return solution, upward

    def _remember(self, moves: np.ndarray, changes: np.ndarray) -> None:
        kept = slice(max(len(self._moves) + len(moves) - _MEMORY, 0), None)
        self._moves, self._changes = np.vstack([self._moves[kept], moves]), np.vstack([self._changes[kept], changes])
        products, old = np.zeros((len(self._moves),) * 2, order="F"), len(self._moves) - len(moves)
        products[:old, :old], products[:, old:] = self._products[kept, kept], self._moves @ changes.T
        self._products = products  # only its upper triangle is read
