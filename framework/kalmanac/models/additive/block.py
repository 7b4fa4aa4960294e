"""A process as a part of several series: a copy for each, or one that they share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.base import DataError, ModelError
from kalmanac.models.additive.component import Component, is_shared
from kalmanac.models.additive.process import Disturbance, Matrices, Process
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import check_covariance


class Block:
    """State i of a process is followed by the same state of its other copies, so its arrays are Kronecker products.

    Attributes
    ----------
    rows : numpy.ndarray
        The positions of its series.
    covariances : list of Affine
        (copies, copies) for each disturbance.
    loadings : Affine
        (rows,) what multiplies the process in each series.
    """

    def __init__(self, process: Process, component: Component, series: Sequence[str], space: ParameterSpace) -> None:
        """Add its variances to `space`."""
        self.process, self._component = process, component
        if unknown := [name for name in component.series or () if name not in series]:
            raise DataError(f"{component!r} names the series {unknown[0]!r}, and y has {list(series)}.")
        self.series = list(component.series or series)
        self.rows = np.array([series.index(name) for name in self.series])
        self.is_shared = is_shared(component)
        self.copies = 1 if self.is_shared else len(self.rows)
        is_plain = self.is_shared or len(series) == 1
        self.states = list(process.states) if is_plain else [f"{s}.{n}" for s in process.states for n in self.series]
        self.covariances = [self._covariance(each, space) for each in process.disturbances]
        if len(process.columns) not in (0, 1, len(self.rows)):
            raise ModelError(f"{component!r} has {len(process.columns)} columns for the series {self.series}.")

    def declare(self, space: ParameterSpace) -> None:
        """Add its other parameters."""
        free = [each.params for each in self.covariances]
        self.process.declare(space, np.unique(np.concatenate(free)))
        fixed, count = self._component.loadings, len(self.rows)
        if fixed is not None and np.shape(fixed) != (count,):
            raise ModelError(f"{self._component!r} needs a loading for each of its series, {self.series}.")
        self.loadings = Affine(np.ones(count) if fixed is None else np.array(fixed, float))
        if self.is_shared and fixed is None and count > 1:
            positions = space.add(f"{self.process.name}_loading", self.series[1:])
            self.loadings = Affine.of_positions(1.0 * (np.arange(count) == 0), np.r_[-1, positions])

    def design(self, first: int, m: int) -> tuple[np.ndarray, np.ndarray]:
        """(k, rows): the flat cells of an (n, m) design that hold each state, if its own are counted from `first`;
        and (k, 1) what a loading of 1 puts there."""
        copy = np.zeros(len(self.rows), int) if self.is_shared else np.arange(self.copies)
        columns = first + self.copies * np.arange(len(self.process.states))[:, None] + copy
        return self.rows * m + columns, 1.0 * self.process.observed[:, None]

    def arrays(self, params: np.ndarray, at: Matrices) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Its transition, its noise, and the covariance of its start, if that has one."""
        covariances = [each.value(params) for each in self.covariances]
        transition = at.transition if self.copies == 1 else _kronecker(at.transition, np.eye(self.copies))
        first, *others = (_kronecker(unit, each[:, None]) for unit, each in zip(at.noises, covariances, strict=True))
        return transition, sum(others, first), None if at.start is None else _kronecker(at.start, covariances[0])

    def add_adjoint(self, out: np.ndarray, params: np.ndarray, intervals: np.ndarray, scores: Sequence[Any]) -> None:
        """Add to a (B, p) gradient, from the `scores` of the three `arrays`. Those that are not needed may be None."""
        at, k = self.process.matrices(params, intervals), len(self.process.states)
        by_transition, by_noise, by_start = (_by_copy(each, k, self.copies) for each in scores)
        for number, (unit, covariance) in enumerate(zip(at.noises, self.covariances, strict=True)):
            if covariance.free:
                gradient = np.einsum("bsiajc,bsij->bac", by_noise, unit)
                if number == 0 and at.start is not None:
                    gradient += np.einsum("biajc,bij->bac", by_start, at.start)
                covariance.add_adjoint(out, gradient)
        if len(self.process.own):
            covariances = [each.value(params) for each in self.covariances]
            by = Matrices(
                _like(at.transition, np.einsum("bsiaja->bsij", by_transition)),
                [
                    _like(unit, np.einsum("bsiajc,bac->bsij", by_noise, each))
                    for unit, each in zip(at.noises, covariances, strict=True)
                ],
                None if at.start is None else np.einsum("biajc,bac->bij", by_start, covariances[0]),
            )
            out[:, self.process.own] = self.process.adjoint(params, intervals, at, by)

    def _covariance(self, disturbance: Disturbance, space: ParameterSpace) -> Affine:
        size, name = self.copies, disturbance.name
        if disturbance.fixed is None:
            positions = space.add_covariance(name, self.series[:size], bool(self._component.correlated))
            return Affine.of_positions(np.zeros((size, size)), positions)
        fixed = np.array(disturbance.fixed, float)
        if fixed.shape not in ((), (size,), (size, size)):
            raise ModelError(
                f"The fixed {name} has shape {fixed.shape}; it needs one value, {size}, or {size} x {size}."
            )
        if fixed.ndim == 2:
            check_covariance(name, fixed[None])
        return Affine(fixed if fixed.ndim == 2 else fixed * np.eye(size))


def _kronecker(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    product = outer[..., :, None, :, None] * inner[..., None, :, None, :]
    size = outer.shape[-1] * inner.shape[-1]
    return np.asarray(product.reshape(*product.shape[:-4], size, size))


def _by_copy(score: np.ndarray | None, states: int, copies: int) -> Any:
    return None if score is None else score.reshape(*score.shape[:-2], states, copies, states, copies)


def _like(array: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient for an array that may be the same at every step."""
    return gradient if gradient.shape[1] == array.shape[1] else gradient.sum(axis=1, keepdims=True)
