"""Start values for an IDEM, from rough maps of the field at each time."""

from typing import TYPE_CHECKING

import numpy as np

from kalmanac.estimation.mapping import Start
from kalmanac.spatial.propagators import GaussianPropagator

if TYPE_CHECKING:
    from kalmanac.models.idem.dynamics import IDEMMap

_SPREADS = (0.1, 0.3)  # square roots of the width that are tried, in units of the basis's detail


def start_values(mapping: "IDEMMap") -> Start:
    """Candidates that differ in their flow; the caller keeps the most likely."""
    grid, reduced, propagator = mapping.grid, mapping.reduced, mapping.propagator
    noise, coefficients = _rough_fields(mapping)
    values = grid.get(grid.values).reshape(len(grid.points), -1)
    paired = np.flatnonzero(coefficients[:-1].any(axis=1) & coefficients[1:].any(axis=1))
    before, after = coefficients[paired] @ values.T, coefficients[paired + 1] @ values.T
    params, scale = np.zeros(len(mapping.space)), np.ones(len(mapping.space))
    params[mapping.beta] = reduced.fit
    if mapping.noise is not None:
        params[mapping.noise] = scale[mapping.noise] = noise
    unit = len(mapping.states) / grid.weights.sum() if mapping.model.process_noise == "gram" else grid.mean_square

    def completed(candidate: np.ndarray, rescale: int | None) -> tuple[float, np.ndarray]:
        """Fit the amplitude by least squares of each map on the one before; the misfit gives the process noise."""
        moved = coefficients[paired] @ propagator.transition(candidate).T @ values.T
        if rescale is not None:
            factor = np.clip(np.vdot(moved, after) / np.vdot(moved, moved), 0.1, 1.0) if moved.any() else 0.5
            candidate[rescale], moved = factor * candidate[rescale], factor * moved
        misfit = max(float(np.mean((after - moved) ** 2)) if len(paired) else 0.0, 0.01 * reduced.variance) or 1.0
        candidate[mapping.process] = misfit / unit
        return misfit, candidate

    if isinstance(propagator, GaussianPropagator):
        detail, uniform = mapping.detail, propagator.uniform_offset()
        amplitude, width = propagator.levels.values()
        floor = 0.0 if mapping.model.rule == "auto" else max(axis.step for axis in grid.axes)

        def shaped(offset: np.ndarray, spread: float) -> np.ndarray:
            candidate = params.copy()
            candidate[np.array(propagator.offsets)] = offset[:, None] * uniform
            candidate[width] = max(spread * detail, floor) ** 2
            candidate[amplitude] = (np.pi * candidate[width]) ** (-len(offset) / 2)
            return candidate

        candidates = [
            min((completed(shaped(offset, spread), amplitude) for spread in _SPREADS), key=lambda pair: pair[0])[1]
            for offset in _offsets(mapping, before, after)
        ]
        scale[np.array(propagator.offsets)] = 0.2 * detail
    else:
        params[: len(propagator.start)], scale[: len(propagator.start)] = propagator.start, propagator.scale
        candidates = [completed(params, None)[1]]
    scale[mapping.process] = candidates[0][mapping.process]
    return Start(np.array(candidates)[None], scale[None])


def _rough_fields(mapping: "IDEMMap") -> tuple[float, np.ndarray]:
    """The noise variance, and (T, m) coefficients by ridge regression at each time alone."""
    reduced, z = mapping.reduced, mapping.reduced.columns[..., -1]
    total = reduced.variance or 1.0
    noise = (
        reduced.rest[-1, -1] / reduced.rest_count if reduced.rest_count > 0.2 * (~np.isnan(z)).sum() else 0.1 * total
    )
    noise = 1.0 if mapping.noise is None else max(noise, 1e-8 * total)
    ridge, coefficients = noise * mapping.grid.mean_square / total, np.zeros((len(z), len(mapping.states)))
    for step, values in enumerate(z):
        design = reduced.design[min(step, len(reduced.design) - 1)][~np.isnan(values)]
        coefficients[step] = design.T @ np.linalg.solve(
            design @ design.T + ridge * np.eye(len(design)), values[~np.isnan(values)]
        )
    return noise, coefficients


def _offsets(mapping: "IDEMMap", before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """No flow, and the shifts at which consecutive maps match best, with and without their mean over time."""
    axes = mapping.grid.axes
    shape, found = tuple(len(axis.nodes) for axis in axes), [np.zeros(len(axes))]
    padded, over = [2 * count for count in shape], tuple(range(1, len(axes) + 1))

    def correlation(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """sum_s later(s) earlier(s + shift), for every shift."""
        first, second = (np.fft.rfftn(maps.reshape(-1, *shape), padded, over) for maps in (earlier, later))
        return np.fft.irfftn((first * second.conj()).sum(axis=0), padded, range(len(axes)))

    lags = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in padded), indexing="ij")
    near = np.all([np.abs(lag) <= count / 3 for lag, count in zip(lags, shape, strict=True)], axis=0)
    for static in (0.0, (before + after).mean(axis=0) / 2) if before.any() else ():
        earlier, later, ones = before - static, after - static, np.ones((1, before.shape[1]))
        energy = correlation((earlier**2).sum(axis=0), ones) * correlation(ones, (later**2).sum(axis=0))
        best = np.where(near, correlation(earlier, later) / np.sqrt(np.maximum(energy, 1e-300)), -np.inf).argmax()
        found.append(np.array([lag.flat[best] * axis.step for lag, axis in zip(lags, axes, strict=True)]))
    return np.unique(found, axis=0)
