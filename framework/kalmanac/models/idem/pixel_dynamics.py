"""How a field of pixels moves, as operators; and as matrices, for a user who asks for them on a small grid."""

from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from kalmanac.base import require_memory
from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.matrix_free.operators import Operators, Slopes
from kalmanac.models.idem.pixel_start import rough_estimates
from kalmanac.parameters.constraints import ClosedInterval
from kalmanac.spatial.bases import Basis, Constant
from kalmanac.spatial.covariances import Stationary
from kalmanac.spatial.first_field import FirstField
from kalmanac.spatial.gaussian_kernel import GaussianKernel
from kalmanac.spatial.pixels import Lattice, Pixels
from kalmanac.spatial.reduction import Pooled, Reduced
from kalmanac.spatial.transport import Transport
from kalmanac.statespace import diffuse_columns
from kalmanac_backends import HOST, Backend, System

_DETAIL = 5  # cells: the search then measures the root of the width in cells
_TAIL_RANGE = 6.0  # cells. Waves much longer than this are too few to have a say in the Gaussian part
_FIRST_TAIL = 0.3
_MIXED = 40
_FLOW_UNIT = 0.5  # cells


class PixelDynamics(Dynamics):
    """It `HasOperators`."""

    searches_per_task = 1
    uses_blas = is_matrix_free = True
    follows_every_start = False
    differentiates = ("transition", "state_cov", "initial_cov")

    def __init__(
        self, pixels: Pixels, bounds: np.ndarray, offset_basis: Basis | None, process_noise: Any, initial_var: Any
    ) -> None:
        self.lattice = lattice = Lattice.of(pixels, bounds)
        self.flow_memory, self._backend = pixels.flow_memory, Backend()
        self._varies = not isinstance(offset_basis, Constant | None)
        points = lattice.points if self._varies else lattice.bounds.mean(axis=1)[None]
        bases = {"amplitude": None, "width": None, "offset": offset_basis}
        self._gaussian = GaussianKernel(bases, points, lattice.bounds, _DETAIL * float(lattice.steps.min()))
        self.space, self._flow = self._gaussian.space, self._gaussian.on_grid["offset"]
        self._tail = None
        if pixels.heavy_tails:
            self._tail = int(self.space.add("tail_share", None, ClosedInterval(0.0, 1.0), default=0.0)[0])
        self._tail_range = _TAIL_RANGE * float(lattice.steps.min())
        self._noise = Stationary(_white if process_noise == "scalar" else process_noise, self.space)
        self._offsets, self._levels = np.array(self._gaussian.offsets), list(self._gaussian.levels.values())
        self._first = FirstField(initial_var, lattice, self.space)
        self._spectrum = partial(self._noise.spectrum, lattice=lattice)

    @cached_property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        """The cells, with the last coordinate varying fastest."""
        return tuple(f"alpha.{i + 1}" for i in range(self.lattice.size))

    @property
    def flow_changes(self) -> np.ndarray:
        """See `HasOperators`."""
        if not (self._varies and self.flow_memory):
            return np.zeros((0, len(self.space)))
        roots, vectors = np.linalg.eigh(self._flow.T @ self._flow / len(self._flow))
        whitened = (vectors / np.sqrt(np.abs(roots)))[:, roots > 1e-8 * roots.max()].T
        changes = np.zeros((len(self._offsets), len(whitened), len(self.space)))
        for axis, positions in enumerate(self._offsets):
            changes[axis][:, positions] = self.lattice.steps[axis] * whitened
        return changes.reshape(-1, len(self.space))

    def move_to(self, backend: Backend) -> None:
        self._backend = backend

    def spectral_radius(self, params: np.ndarray) -> float:
        """The largest factor by which the blur lets a wave grow in a step."""
        return float(self._blur(params).max())

    def movement(self, params: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, float]:
        """As `GaussianKernel.movement`."""
        movement, reach = self._gaussian.movement(params, sites)
        return movement, reach + self._tail_range / 2

    def kernel(self, params: np.ndarray, sites: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(sites, points) values, as far as cells can show them. The tail is a mixture of wider Gaussians."""
        wider = -4 * self._tail_range**2 * np.log((np.arange(_MIXED) + 0.5) / _MIXED)  # exponentially distributed
        widths = params[self._levels[1]] + self.lattice.steps.min() ** 2 / 6 + np.r_[0.0, wider]  # a cell has its own
        masses = np.r_[self._gaussian_mass(params), np.full(_MIXED, self._tail_mass(params) / _MIXED)]
        mixed, one = np.zeros((len(sites), len(points))), params.copy()
        for mass, width in zip(masses, widths, strict=True):
            one[self._levels] = mass / (np.pi * width) ** (len(self.lattice.counts) / 2), width
            mixed += self._gaussian.kernel(one, sites, points)
        return mixed

    def operators(self, params: np.ndarray, backend: Backend | None = None) -> Operators:
        offsets = np.nan_to_num(params[self._offsets] @ self._flow.T / self.lattice.steps[:, None], posinf=0, neginf=0)
        transport = Transport.of(self.lattice, backend or self._backend, self._blur(params), offsets)
        process = params[self._noise.variance] * self._spectrum(params)
        return Operators(transport, process, self._first.at(params, process, transport.power).spectrum)

    def pull_back(self, params: np.ndarray, operators: Operators, slopes: Slopes) -> np.ndarray:
        transport, first = operators.transport, self._first.at(params, operators.process, operators.transport.power)
        by_power = slopes.by_power + first.by_power * slopes.by_first
        by_process = slopes.by_process + first.by_process * slopes.by_first
        by_log_power = by_power * transport.power
        by_log_blur = (slopes.by_log_blur + 2 * by_log_power).reshape(len(by_power), -1)
        by_masses, (amplitude, width) = by_log_blur / self._masses(params).ravel(), params[self._levels]
        mass, by_tail_mass = self._gaussian_mass(params), by_masses @ self._tail_spectrum.ravel()
        by_log_mass = mass * (by_masses.sum(axis=1) - self._tail_share(params) * by_tail_mass)
        by_spread = -0.25 * by_log_blur @ self.lattice.wave_numbers_squared.ravel()
        gradient = np.zeros((len(by_power), len(params)))
        gradient[:, self._levels[0]] = by_log_mass / amplitude
        gradient[:, self._levels[1]] = by_log_mass * len(self.lattice.counts) / (2 * width) + by_spread
        if self._tail is not None:
            gradient[:, self._tail] = (1 - mass) * by_tail_mass
        if self._first.position is not None:
            gradient[:, self._first.position] = (slopes.by_first * self._first.excess).sum(axis=(1, 2))
        by_offsets = slopes.by_offsets + transport.offsets_through_power(by_log_power)
        for positions, by_cell, step in zip(self._offsets, by_offsets, self.lattice.steps, strict=True):
            gradient[:, positions] = by_cell @ self._flow / step
        self._noise.enter_gradient(gradient, params, self._spectrum, by_process)
        return gradient

    def start(self, data: Reduced) -> Start:
        rough, lattice = rough_estimates(cast(Pooled, data), self._flow), self.lattice
        candidates, scale = np.zeros((1, len(self.space))), np.ones(len(self.space))
        width = float(lattice.steps.min()) ** 2
        candidates[0, self._levels] = rough.mass / (np.pi * width) ** (len(lattice.counts) / 2), width
        candidates[0, self._offsets] = rough.flow * lattice.steps[:, None]
        scale[self._offsets] = _FLOW_UNIT * lattice.steps[:, None]
        if self._tail is not None:
            candidates[0, self._tail] = _FIRST_TAIL
        if self._first.position is not None:
            candidates[0, self._first.position] = scale[self._first.position] = 0.5 * (data.variance or 1.0)
        self._noise.start(candidates, rough.reach)
        candidates[0, self._noise.variance] = rough.misfit / self._spectrum(candidates[0]).mean()
        scale[self._noise.variance] = candidates[0, self._noise.variance]
        return Start(candidates[None], scale[None])

    def system(self, params: np.ndarray, window: Window) -> System:
        waves, m = self._waves_of_each_cell(), self.lattice.size
        flat, each = waves.reshape(m, m), [self.operators(values, Backend()) for values in params]
        transition = np.stack([flat @ one.transport.forward(waves).reshape(m, m).T for one in each])
        noise, first = (
            np.stack([flat * getattr(one, name).ravel() @ flat.T for one in each]) for name in ("process", "first")
        )
        zeros, zero, proper = np.zeros((1, 1, m)), np.zeros((1, 1, 1)), diffuse_columns(np.zeros((1, m), bool))
        return System(transition[:, None], noise[:, None], zeros[None], zero, zeros, zero, zeros[0], first, proper)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        waves, m, gradients = self._waves_of_each_cell(), self.lattice.size, []
        flat = waves.reshape(m, m)
        for row, values in enumerate(params):
            operators = self.operators(values, Backend())
            by_moved = (score["transition"][row, 0].T @ flat).reshape(waves.shape)
            pulled, by_offsets = operators.transport.backward_with_slopes(by_moved, waves)
            by_log_blur, by_offsets = (pulled * waves).sum(axis=0)[None], np.sum(by_offsets, axis=1, keepdims=True)
            by_matrices = (score["state_cov"][row, 0], score["initial_cov"][row])
            by_process, by_first = ((each @ flat * flat).sum(axis=0).reshape(by_log_blur.shape) for each in by_matrices)
            slopes = Slopes(by_log_blur, by_offsets, np.zeros_like(by_log_blur), by_process, by_first, np.zeros(1))
            gradients.append(self.pull_back(values, operators, slopes)[0])
        return np.array(gradients)

    def _tail_share(self, params: np.ndarray) -> float:
        return 0.0 if self._tail is None else float(params[self._tail])

    def _tail_mass(self, params: np.ndarray) -> float:
        return self._tail_share(params) * (1 - self._gaussian_mass(params))

    def _blur(self, params: np.ndarray) -> np.ndarray:
        return self._masses(params) * np.exp(-0.25 * params[self._levels[1]] * self.lattice.wave_numbers_squared)

    def _gaussian_mass(self, params: np.ndarray) -> float:
        amplitude, width = params[self._levels]
        return float(amplitude * (np.pi * width) ** (len(self.lattice.counts) / 2))

    def _masses(self, params: np.ndarray) -> np.ndarray:
        """What the kernel multiplies each wave by, before the Gaussian's blur."""
        return np.asarray(self._gaussian_mass(params) + self._tail_mass(params) * self._tail_spectrum)

    @cached_property
    def _tail_spectrum(self) -> np.ndarray:
        return np.asarray(1 / (1 + self._tail_range**2 * self.lattice.wave_numbers_squared))

    def _waves_of_each_cell(self) -> np.ndarray:
        m = self.lattice.size
        require_memory(100.0 * m * m, f"The matrices of {m:,} pixels", "The fit itself does without them.")
        return HOST.to_waves(np.eye(m).reshape(m, *self.lattice.shape))


def _white(distances: np.ndarray) -> np.ndarray:
    return (distances == 0).astype(float)
