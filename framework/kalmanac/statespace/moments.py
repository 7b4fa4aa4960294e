"""Means and covariances in which some directions may be undetermined by the data."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kalmanac.base import at_step, normal_quantile, require_memory
from kalmanac_backends import HOST, Augmented, Pass, System, diagonal, diffuse

_CANCELLED = 1e-9


class MeanVar(NamedTuple):
    """The mean and variance of each entry of an array."""

    mean: np.ndarray
    var: np.ndarray

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, and the ends of its central normal interval."""
        reach = normal_quantile(level) * np.sqrt(self.var)
        return self.mean, self.mean - reach, self.mean + reach


class Vague(NamedTuple):
    """Covariances in two parts, rest + errors @ errors.T, where the data barely determine the diffuse states.

    Slow waves, seen for a small part of their period, are an example. Each then has a vast variance, and their sum a
    small one, which only the `errors` keep: squared, they would cancel to nothing but rounding.
    """

    rest: np.ndarray  # (N, steps, k, k)
    errors: np.ndarray  # (N, steps, k, d)

    @property
    def cov(self) -> np.ndarray:
        """The two parts as one."""
        return np.asarray(self.rest + self.errors @ self.errors.mT)

    def mapped(self, matrix: np.ndarray, noise: np.ndarray | float = 0.0) -> "Vague":
        """Those of matrix @ x + independent noise."""
        steps = self.rest.shape[1]
        matrix, noise = matrix[:, :steps], noise[:, :steps] if isinstance(noise, np.ndarray) else noise
        return Vague(matrix @ self.rest @ matrix.mT + noise, matrix @ self.errors)


@dataclass(frozen=True)
class Moments:
    """A normal distribution per series and step, flat along the columns of `open`."""

    centre: np.ndarray  # (N, T, k) the mean, where it is determined
    spread: np.ndarray  # (N, T, k, k) the covariance, likewise
    open: np.ndarray | None = None  # (N, T or fewer, k, d): later steps are determined
    vague: Vague | None = None  # `spread` in parts, for as many of the first steps as need them

    @classmethod
    def of(cls, state: Augmented, evidence: np.ndarray, system: System, result: Pass) -> "Moments":
        """Integrate the diffuse effects out of filtered states, given the evidence (N, T, ...) at each."""
        evidence = diffuse.settled(evidence)
        lacking = np.flatnonzero((diagonal(evidence) == 0).any(axis=(0, 2)))
        directions = None
        if len(lacking):
            directions = diffuse.open_directions(evidence[:, : lacking[-1] + 1], result.effect_scale[:, None])
        centre, spread, vague = integrate_effects(state, evidence)
        return cls(centre, spread, open_states(system, directions), vague).failing(result.failure != 0)

    @property
    def undetermined(self) -> np.ndarray:
        """(N, T, k): which entries the data say nothing about."""
        flags = np.zeros(self.centre.shape, bool)
        if self.open is not None:
            flags[:, : self.open.shape[1]] = (self.open != 0).any(axis=-1)
        return flags

    @property
    def mean(self) -> np.ndarray:
        """NaN where undetermined."""
        return self.centre if self.open is None else np.where(self.undetermined, np.nan, self.centre)

    @property
    def var(self) -> np.ndarray:
        """Infinite where undetermined."""
        variances = diagonal(self.spread)
        return variances if self.open is None else np.where(self.undetermined, np.inf, variances)

    @property
    def cov(self) -> np.ndarray:
        """An undetermined entry has infinite variance and NaN covariances."""
        if self.open is None:
            return self.spread
        flags = self.undetermined
        cov = np.where(flags[..., None] | flags[..., None, :], np.nan, self.spread)
        return np.where(flags[..., None] & np.eye(flags.shape[-1], dtype=bool), np.inf, cov)

    @cached_property
    def information(self) -> np.ndarray:
        """The limit of the inverse covariance, as that grows along `open`. NaN where it is infinite."""
        variances, size = np.nan_to_num(diagonal(self.spread)), self.centre.shape[-1]
        units, known = np.sqrt(np.where(variances > 0, variances, 1.0)), np.zeros(self.spread.shape) + np.eye(size)
        if self.open is not None:  # `known` projects on what is not open
            steps = self.open.shape[1]
            directions = self.open / units[:, :steps, :, None]
            lengths = np.linalg.norm(directions, axis=-2, keepdims=True)
            directions = directions / np.where(lengths > 0, lengths, 1.0)
            known[:, :steps] -= directions @ np.linalg.pinv(directions, rtol=_CANCELLED)
        scale = units[..., None] * units[..., None, :]
        roots, vectors = np.linalg.eigh(known @ np.nan_to_num(self.spread / scale) @ known + np.eye(size) - known)
        roots = np.where(roots[..., :1] > _CANCELLED, roots, np.nan)
        return np.asarray(known @ (vectors / roots[..., None, :]) @ vectors.mT @ known / scale)

    def mapped(self, matrix: np.ndarray, intercept: np.ndarray, noise: np.ndarray | float = 0.0) -> "Moments":
        """The moments of intercept + matrix @ x + independent noise; arrays have batch and time axes."""
        centre = intercept + (matrix @ self.centre[..., None])[..., 0]
        count, size = max(math.prod(self.spread.shape[:-2]), math.prod(matrix.shape[:-2])), matrix.shape[-2]
        require_memory(16.0 * count * size**2, f"{count:,} covariances of {size:,} series or states", "Use fewer.")
        spread, vague = matrix @ self.spread @ matrix.mT + noise, self.vague and self.vague.mapped(matrix, noise)
        if vague:
            spread[:, : vague.rest.shape[1]] = vague.cov
        return Moments(centre, spread, self._open_after(matrix), vague)

    def cov_with(self, matrix: np.ndarray) -> np.ndarray:
        """(N, T, k, rows) the covariances of x with matrix @ x, where both are determined."""
        cov = self.spread @ matrix.mT
        if self.vague:
            (rest, errors), first = self.vague, slice(self.vague.rest.shape[1])
            cov[:, first] = rest @ matrix[:, first].mT + errors @ (matrix[:, first] @ errors).mT
        return np.asarray(cov)

    def project(self, matrix: np.ndarray, intercept: np.ndarray | float = 0.0) -> MeanVar:
        """The mean and variance of intercept + matrix @ x, without forming its covariances."""
        mean = intercept + (matrix @ self.centre[..., None])[..., 0]
        var = np.maximum(((matrix @ self.spread) * matrix).sum(axis=-1), 0.0)
        if self.vague:
            (rest, errors), first = self.vague, slice(self.vague.rest.shape[1])
            rows = matrix[:, first]
            var[:, first] = np.maximum(((rows @ rest) * rows).sum(axis=-1), 0.0) + np.square(rows @ errors).sum(axis=-1)
        flags = Moments(mean, var, self._open_after(matrix)).undetermined
        return MeanVar(np.where(flags, np.nan, mean), np.where(flags, np.inf, var))

    def entries(self, which: np.ndarray) -> "Moments":
        """The moments of some entries."""
        directions = None if self.open is None else self.open[..., which, :]
        return Moments(self.centre[..., which], self.spread[..., which[:, None], which], directions)

    def during(self, steps: slice) -> "Moments":
        """The moments at some steps, counted from the first."""
        directions = None if self.open is None else self.open[:, steps]
        vague = self.vague and Vague(*(part[:, steps] for part in self.vague))
        vague = vague if vague and vague.rest.size else None
        return Moments(self.centre[:, steps], self.spread[:, steps], directions, vague)

    def failing(self, failed: np.ndarray) -> "Moments":
        """The same with NaN for the series that failed."""
        vague = self.vague and self.vague._replace(rest=blank(self.vague.rest, failed))
        return Moments(blank(self.centre, failed), blank(self.spread, failed), self.open, vague)

    def _open_after(self, matrix: np.ndarray) -> np.ndarray | None:
        return None if self.open is None else exact_product(matrix[:, : self.open.shape[1]], self.open)


def integrate_effects(state: Augmented, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray, Vague | None]:
    """The means and covariances of states (N, T, ...) given the evidence at each, and the parts of the vague ones."""
    if not evidence.shape[-2]:
        return state.columns[..., 0], state.cov, None
    effects = diffuse.posterior(HOST, evidence)
    columns, is_vague = state.columns @ effects, diffuse.is_vague(effects)
    mean, errors = columns[..., 0], columns[..., 1:]
    cov = state.cov + errors @ errors.mT
    if not is_vague.any():
        return mean, cov, None
    first = slice(np.flatnonzero(is_vague.any(axis=0))[-1] + 1)
    apart = is_vague[:, first, None, None]
    return mean, cov, Vague(np.where(apart, state.cov[:, first], cov[:, first]), errors[:, first] * apart)


def blank(values: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """NaN in the rows of the series that failed."""
    return np.where(failed.reshape(-1, *(1,) * (values.ndim - 1)), np.nan, values) if failed.any() else values


def exact_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, with an exact 0 wherever the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) <= _CANCELLED * (np.abs(left) @ np.abs(right)), 0.0, product)


def open_states(system: System, directions: np.ndarray | None) -> np.ndarray | None:
    """Follow open directions (N, steps, d, d) of the diffuse effects to the states that they move."""
    if directions is None:
        return None
    responses, path = system.diffuse, []
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(directions.shape[1]):
            path.append(exact_product(responses, directions[:, t]))
            responses = exact_product(at_step(system.transition, t), responses)
    return np.stack(path, axis=1)


def open_at_end(system: System, result: Pass, steps: int) -> np.ndarray | None:
    """`Moments.open` at every step, for directions that all of the data leave open."""
    d = system.diffuse.shape[2]
    if (result.rank == d).all():
        return None
    directions = diffuse.open_directions(result.evidence, result.effect_scale)
    return open_states(system, np.broadcast_to(directions[:, None], (len(directions), steps, d, d)))
