"""Dynamics times observations: a model bound to its data."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kalmanac.base import frozen
from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.gaps import cells_without_covariates
from kalmanac.engines.observed import Observed
from kalmanac.engines.options import FitOptions
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import SystemAndData, during, exact_product
from kalmanac_backends import HOST, TIMED, Backend, Request, Resident, System, single_thread

_BATCH_BYTES, _DEVICE_BATCH_BYTES = 2**24, 2**30

ONLY_DATASET = frozen(np.zeros(1, int))
"""The `datasets` of one row of parameters, for a model that has one data set."""


@runtime_checkable
class HasEarlierPrior(Protocol):
    """Dynamics that carry a prior at time 0 to the first step themselves, and so need no `lead`."""

    def prior_at_time_zero(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Its mean (1, m) and covariance (1, m, m), if that is where the prior is."""


class Batch(NamedTuple):
    """Parameters, covariates and data, with a row for each replicate at each set of parameters."""

    params: np.ndarray
    window: Window
    y: Any  # an array, or a `Selection` that stands for one


@dataclass(frozen=True, eq=False)
class BoundModel:
    """Each series of the batch is a *data set* with its own likelihood or, if `pooled`, all are replicates in one.

    Wherever parameters (B, p) come with `datasets` (B,), the latter say which data set each row is for.
    """

    dynamics: Dynamics
    observed: Observed
    options: FitOptions
    pooled: bool

    @property
    def space(self) -> ParameterSpace:
        """The parameters of the dynamics, then those of the observations."""
        return self.dynamics.space

    @property
    def n_datasets(self) -> int:
        """How many likelihoods there are."""
        return 1 if self.pooled else len(self.observed.rows.y)

    @cached_property
    def replicates(self) -> int:
        """How many series each of them sums."""
        return len(self.observed.rows.y) if self.pooled else 1

    @cached_property
    def n_obs(self) -> np.ndarray:
        """(n_datasets,) observed values."""
        return self.sum_replicates(self.observed.counts)

    @cached_property
    def differentiates(self) -> tuple[str, ...]:
        """The arrays whose gradient `adjoint` needs."""
        return (*self.dynamics.differentiates, *self.observed.differentiates)

    @cached_property
    def start(self) -> Start:
        """Start values for each data set. Replicates' are averaged, weighted by how many changes each shows."""
        with self.threads():
            candidates, scale = self.observed.start(self.dynamics)
        if self.replicates > 1:
            weights = np.maximum(self.observed.counts - self._y.shape[2], 1e-300)
            candidates, scale = (np.average(part, 0, weights)[None] for part in (candidates, scale))
        return Start(candidates, self.space.units(scale))

    def threads(self) -> AbstractContextManager[None]:
        """The context in which to compute. NumPy's and SciPy's BLAS threads slow each other on small matrices."""
        size = 0 if self.dynamics.is_matrix_free else len(self.dynamics.states)
        return single_thread(size) if self.dynamics.uses_blas else nullcontext()

    def generic_params(self) -> np.ndarray:
        """(1, p) values near the start, at which nothing holds by coincidence."""
        (candidates, scale), space = self.start, self.space
        nudges = 0.05 + 0.03 * np.cos(np.arange(len(space)))
        return space.constrain(space.release(candidates[:1, 0], scale[:1]) + nudges, scale[:1])

    def with_data(self, data: Any, **changes: Any) -> "BoundModel":
        """The same model for other data, in the units that it describes."""
        return replace(self, observed=self.observed.with_data(data), **changes)

    def as_gaussian(self) -> "BoundModel":
        """`Observed.as_gaussian` under the same dynamics and start values."""
        stand_in = replace(self, observed=self.observed.as_gaussian())
        vars(stand_in)["start"] = self.start
        return stand_in

    def system(self, params: np.ndarray, window: Window) -> System:
        """The systems that describe the rows of the data."""
        return self.observed.measure(self.dynamics.system(params, window), params)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        """The gradient for the parameters, from those for the arrays of `system`."""
        gradient = self.dynamics.adjoint(params, window, system, score)
        if gradient.shape != params.shape:
            gradient = np.pad(gradient, ((0, 0), (0, params.shape[1] - gradient.shape[1])))
        self.observed.add_adjoint(gradient, score)
        return gradient

    def batch(self, params: np.ndarray, datasets: np.ndarray, only_to_filter: bool = False) -> Batch:
        """What one pass needs to evaluate these parameters. Data that are `only_to_filter` stay on a GPU."""
        y = self._resident.all if only_to_filter and self.options.backend.is_gpu else self._y
        window = self.observed.rows.window
        if len(y) == 1:
            return Batch(params, window, y)
        series = self.series_of(datasets)
        window = Window(0, window.covariates[series]) if len(window.covariates) > 1 else window
        return Batch(params.repeat(self.replicates, axis=0), window, y[series])

    def series_of(self, datasets: np.ndarray) -> np.ndarray:
        """The positions of all the replicates of these data sets."""
        if self.replicates == 1:
            return datasets
        return (datasets[:, None] * self.replicates + np.arange(self.replicates)).ravel()

    def sum_replicates(self, values: np.ndarray) -> np.ndarray:
        """From a row for each replicate to a row for each data set."""
        return values if self.replicates == 1 else values.reshape(-1, self.replicates, *values.shape[1:]).sum(axis=1)

    @cached_property
    def largest_batch(self) -> int:
        """How many sets of parameters one pass should take at most, for the sake of memory."""
        size = len(self.dynamics.states) + self._y.shape[2]
        most = _DEVICE_BATCH_BYTES if self.has_thread_per_series else _BATCH_BYTES
        per_step = 2 * size if self.observed.rows.labels.is_continuous else 1  # the system then varies
        return max(1, most // (8 * size * (self._y.shape[1] * per_step + 8 * size) * self.replicates))

    @property
    def has_thread_per_series(self) -> bool:
        """Whether a GPU takes the series side by side, so that it wants thousands at a time."""
        return self.options.backend.fuses(len(self.dynamics.states), self.observed.rows.y.shape[2])

    @property
    def backend_beside_search(self) -> Backend:
        """For forecasts and simulations, which a GPU does not fuse: of a small system, the CPU is quicker at them."""
        backend = self.options.backend
        return replace(backend, name=HOST.name) if self.has_thread_per_series else backend

    def check_covariate_gaps(self) -> None:
        """Refuse a gap in the covariates that would matter."""
        _ = self._unknown_cells

    @cached_property
    def _unknown_cells(self) -> np.ndarray | None:
        """(N, T, n): where the signal is unknown for want of a covariate."""
        if not (rows := self.observed.rows).has_covariate_gaps:
            return None
        system_for = partial(self.system, self.generic_params().repeat(len(rows.covariates), axis=0))
        return cells_without_covariates(system_for, rows, self.observed.covariates, self.dynamics.lead)

    @cached_property
    def unlearned(self) -> np.ndarray | None:
        """(N or 1, 1, n): the series without data that have a parameter which no other series tells, if any do.

        Such a parameter stays at its start value. It moves the likelihood only if the series is given values.
        """
        y = self.observed.rows.y
        if y.shape[2] == 1 or self.observed.is_reduced or self.options.max_iter == 0 or not len(self.space):
            return None
        is_empty = np.isnan(y).all(axis=(0, 1) if self.pooled else 1).reshape(self.n_datasets, -1)
        found = np.zeros(is_empty.shape, bool)
        for dataset, column in np.argwhere(is_empty & ~is_empty.all(axis=1, keepdims=True)):
            found[dataset, column] = self.as_gaussian()._has_idle_parameter(dataset, column)  # noqa: SLF001
        return found[:, None] if found.any() else None

    def _has_idle_parameter(self, dataset: int, column: int) -> bool:
        (candidates, scale), space = self.start, self.space
        scale = scale[[dataset] * (len(space) + 1)]
        x = space.release(candidates[[dataset], 0], scale[:1]) + 0.05 + 0.1 * np.eye(len(space) + 1, len(space), k=-1)
        params, window, y = self.batch(space.constrain(x, scale), np.full(len(x), dataset))
        filled = np.array(y)
        filled[..., column] = np.nanmean(filled) + np.nanstd(filled) * np.cos(np.arange(filled.shape[1]))
        system, backend = self.system(params, window), replace(self.backend_beside_search, dtype="float64")
        with np.errstate(all="ignore"):
            own, if_filled = (self.sum_replicates(backend.run(system, each, Request()).loglik) for each in (y, filled))
        is_idle = np.isclose(own[1:], own[0], rtol=1e-11, atol=0)
        return bool((is_idle & ~np.isclose(if_filled[1:], if_filled[0], rtol=1e-11, atol=0)).any())

    def at(self, params: np.ndarray, from_time_zero: bool = False) -> SystemAndData:
        """The system at params (n_datasets, p) with its data, from their first step on unless `from_time_zero`."""
        batch, labels, lead = self.batch(params, np.arange(len(params))), self.observed.rows.labels, self.dynamics.lead
        one_system_serves_all = len(params) == len(batch.window.covariates) == 1
        system = self.system(params if one_system_serves_all else batch.params, batch.window)
        unknown = self._unknown_cells
        if self.unlearned is not None:
            unknown = self.unlearned | (np.zeros(self.observed.rows.y.shape, bool) if unknown is None else unknown)
        if from_time_zero and (prior := self.earlier_prior) is not None:
            return self._starting_at(prior, system, batch.y)
        if from_time_zero:
            unknown = None if unknown is None else np.pad(unknown, ((0, 0), (lead, 0), (0, 0)))
            labels, lead = replace(labels, index=None), 0
        for _ in range(lead):
            system = _one_step_on(system)
        return SystemAndData(system, batch.y[:, lead:], self.options.backend, labels, self.dynamics.states, unknown)

    @property
    def earlier_prior(self) -> tuple[np.ndarray, np.ndarray] | None:
        """See `HasEarlierPrior`."""
        return self.dynamics.prior_at_time_zero() if isinstance(self.dynamics, HasEarlierPrior) else None

    def _starting_at(self, prior: tuple[np.ndarray, np.ndarray], system: System, y: np.ndarray) -> SystemAndData:
        """With a step without data before the first."""
        varying = {name: array for name in TIMED if (array := getattr(system, name)).shape[1] > 1}
        longer = {name: np.concatenate([array[:, :1], array], axis=1) for name, array in varying.items()}
        system = system._replace(**longer, initial_mean=prior[0], initial_cov=prior[1])
        y, labels = np.pad(y, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan), self.observed.rows.labels
        return SystemAndData(system, y, self.options.backend, replace(labels, index=None), self.dynamics.states)

    @cached_property
    def _resident(self) -> Resident:
        return Resident(self._y)

    @cached_property
    def _y(self) -> np.ndarray:
        """The rows, after an empty step for each that the system has before them."""
        y, lead = self.observed.rows.y, self.dynamics.lead
        return np.concatenate([np.full((len(y), lead, y.shape[2]), np.nan), y], axis=1) if lead else y


def _one_step_on(system: System) -> System:
    """Move the initial state through the first transition, and drop that step."""
    transition = system.transition[:, 0]
    return during(system, 1)._replace(
        initial_mean=(transition @ system.initial_mean[..., None])[..., 0] + system.state_intercept[:, 0],
        initial_cov=transition @ system.initial_cov @ transition.mT + system.state_cov[:, 0],
        diffuse=exact_product(transition, system.diffuse),
    )
