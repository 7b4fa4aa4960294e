"""What every model offers. A new kind needs its options as fields, a `kind`, and `dynamics`."""

import copy
import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from kalmanac.base import (
    Checkpoint,
    ModelError,
    Registry,
    check_count,
    holds_code,
    identities,
    is_outside,
    options_of,
    require_memory,
    results_in_order,
    warn,
)
from kalmanac.data import Labels, Observations, Rows, clock, observe, read_covariates, rows_by_member
from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.choice import objective_for
from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.gpu_advice import advise_if_small
from kalmanac.engines.observed import ObservedSeries
from kalmanac.engines.options import FitOptions, Progress
from kalmanac.engines.protocols import Conditional, DenseConditional, Objective
from kalmanac.estimation.checks import warn_of_unused_options
from kalmanac.estimation.maximise import Estimate, estimate_one
from kalmanac.estimation.restarts import Supervision
from kalmanac.estimation.sampling import SamplerOptions
from kalmanac.estimation.signing import signature_of, verify_searches
from kalmanac.families.assignment import Assignment, columns_of, parse_family
from kalmanac.families.by_row import array_arguments, at_steps
from kalmanac.inference.convergence import load_arviz
from kalmanac.models.guard import GuardedDynamics
from kalmanac.models.options import described, snapshot
from kalmanac.parameters.joint_prior import read_priors
from kalmanac.results.counterfactual import Counterfactual, estimate_effect
from kalmanac.results.fit import Fit, FitParts
from kalmanac.results.posterior import Posterior
from kalmanac.results.sampling import posterior_of
from kalmanac.results.series import SeriesView
from kalmanac.results.view import View, simulation
from kalmanac.statespace import Simulation, StateSpace, wrap
from kalmanac_backends import Backend

MODELS: Registry["Model"] = Registry("model")
SomeModel = TypeVar("SomeModel", bound="Model")

Search = Callable[[Objective, Any], Estimate]
"""(objective, a user's start values) -> its maximum."""


class Model(ABC):
    """The base of every model: dynamics with free parameters, and the way in which they are observed.

    Models are immutable. To write one, subclass this as a frozen dataclass of its options, name its `kind`, and
    write `dynamics`. A field `family` lets it take counts and other non-Gaussian data.

    Attributes
    ----------
    kind : str
        The model's name in configs and saved fits. Declaring it registers the class.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_map" in vars(cls):  # release 0.1's name for `dynamics`
            cls.dynamics = vars(cls)["_map"]  # type: ignore[method-assign]
        MODELS.add(cls)

    def __post_init__(self) -> None:
        for name, value in options_of(self).items():
            self._set(name, snapshot(value, keep_labels=name == "family"))
        if self._family is not None:
            self._set("family", parse_family(self._family))

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns()

    @property
    def reader_options(self) -> dict[str, Any]:
        """The keywords with which `read_table` gives a table for this model."""
        return {"covariates": list(self.covariate_names)}

    @abstractmethod
    def dynamics(self, series: tuple[str, ...]) -> Dynamics:
        """The map from the parameters to a system.

        Parameters
        ----------
        series : tuple of str
            The names of the series in the data.

        Returns
        -------
        Dynamics
            A new one at each call, since the observations may add parameters to its space.
        """

    def fit(
        self,
        y: Any,
        covariates: Any = None,
        method: str | Callable[..., Any] = "auto",
        start: Any = None,
        restarts: int = 0,
        seed: int = 0,
        max_iter: int | None = None,
        tol: float | None = None,
        backend: str = "numpy",
        client: Any = None,
        *,
        likelihood: str = "diffuse",
        dtype: Any = None,
        filter: str = "auto",
        draws: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
    ) -> Fit[Self]:
        """Maximise the likelihood.

        Parameters
        ----------
        y : array_like, table or dict
            (T,) or (T, n), labelled or not, with NaN for gaps. Replicates that share their parameters are
            (N, T, n) or, if their lengths differ, a dict of series. An `IDEM` takes a long table of sites.
        covariates : table, optional
            The model takes from it the columns that it names. They may also be columns of y.
        method : {"auto", "em", "em_safe", "lbfgs", "mcem"} or callable
            "auto" takes a few closed-form EM steps if the model has them, then quasi-Newton steps on the
            exact gradient; "lbfgs" only the latter; "em" is plain EM, and "mcem" its Monte Carlo form for
            models with a `family`. "em_safe" smooths again between the updates of a MARSS model's letters.
            A callable ``minimise(cost, x0)`` gets ``cost(x) -> (value, gradient)``
            in unconstrained coordinates and returns the best x, or an object that has it as ``.x``.
        start : dict or Series, optional
            Start values by name; the others come from the data.
        restarts, seed : int
            Random starts to try as well. Each gets a short run, and the best quarter go on.
        max_iter : int, optional
            With 0, the fit just holds `start`.
        tol : float, optional
            A fit has converged when a Newton step promises less log-likelihood than this (by default 1e-8;
            1e-5 for EM) and no direction curves upwards.
        backend, dtype, filter
            The device, precision and filter form, as `backend`, `dtype` and `method` of `StateSpace`.
        client : distributed.Client, optional
            Where restarts, and the draws for pixels, run; by default on Dask's threads. The result is the same.
            If only its workers have a GPU, one of them makes the whole search, and the fit's methods use the CPU.
        likelihood : {"diffuse", "marginal"}
            The marginal one does not depend on how the diffuse states are scaled.
        draws : int, optional
            Importance draws for a model with a `family`: 1,000 by default, 0 for the Laplace approximation.
            For pixels with gaps or a family, the draws of Monte Carlo EM: from 4 to 16 by default.
        checkpoint : path, optional
            A file that keeps the progress. The same call resumes from it, and removes it when done.
        progress : callable, optional
            Called as ``progress(stage, iteration, loglik)``.

        Returns
        -------
        Fit
            See its `converged` and `status` before you rely on it.

        Examples
        --------
        >>> import kalmanac as km
        >>> km.ARIMA(order=(1, 0, 1)).fit(km.dataset("nile"), restarts=4)
        <Fit of ARIMA(order=(1, 0, 1)): loglik -637.0388, converged>
        """
        chosen = Backend.of(backend, dtype, filter, is_for_workers=client is not None)
        options = FitOptions(method, restarts, seed, max_iter, tol, likelihood, draws, chosen)
        if chosen.here() == chosen:
            resolved, objective, estimate = self._estimate(y, covariates, options, start, checkpoint, client, progress)
        else:  # only the workers have a GPU, so one of them takes the whole search
            [(resolved, data, estimate)] = results_in_order(
                partial(self._estimate_on_worker, y, covariates, options, start), [checkpoint], client
            )
            objective = resolved._bind(data, options.here(), pooled=True, prepared=True)  # noqa: SLF001
        if chosen.is_gpu:
            advise_if_small(objective.model, objective.model.replicates)
        view = resolved._view(objective.condition(estimate.params, float(estimate.loglik[0])))  # noqa: SLF001
        view.warn()
        return Fit(FitParts(self, resolved, view, estimate))

    def sample_posterior(
        self,
        y: Any,
        covariates: Any = None,
        priors: Any = None,
        chains: int = 4,
        draws: int = 1000,
        seed: int = 0,
        client: Any = None,
        *,
        warmup: int = 300,
        target_accept: float = 0.85,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Posterior:
        """Draw the parameters from their posterior by NUTS, with the states integrated out. It needs the `bayes` extra.

        Parameters
        ----------
        y, covariates
            As for `fit`.
        priors : dict, optional
            From `kalmanac.priors`, by the name of a parameter or of a group. The others get weak defaults that are
            scaled to the data, which `Posterior.summary` prints.
        chains, draws, warmup : int
            How many chains, and how many draws each keeps and first discards.
        seed, client, checkpoint, progress
            As for `fit`. Up to four chains make a task, and a checkpoint keeps every 250 draws.
        target_accept : float
            Nearer 1, the steps are shorter and diverge less. After a divergence the draws begin again with steps half
            as long, at most twice.
        **options
            For the `fit` that finds where to begin, such as `start`, `restarts` and `likelihood`.

        Returns
        -------
        Posterior
            See its `converged` before you rely on it.

        Examples
        --------
        >>> import kalmanac as km
        >>> priors = {"level_var": km.priors.InverseGamma(2, 1e3)}
        >>> draws = km.Structural().sample_posterior(km.dataset("nile"), priors=priors)
        >>> draws.converged, draws.params.shape
        (True, (4000, 2))
        """
        if unknown := sorted(set(options) - set(inspect.signature(self.fit).parameters)):
            raise TypeError(f"sample_posterior() got an unexpected keyword argument {unknown[0]!r}")
        sampler = SamplerOptions(read_priors(priors), chains, draws, warmup, target_accept, seed)
        load_arviz()  # so that its absence is known before the fit
        fit = self.fit(y, covariates, seed=seed, client=client, **options)
        return posterior_of(fit, sampler, Supervision(client, progress), checkpoint)

    def loglik(self, y: Any, params: Any, covariates: Any = None, **options: Any) -> float:
        """The log-likelihood at given parameters.

        Parameters
        ----------
        y, covariates
            As for `fit`.
        params : dict or Series
            A value for each parameter, by name, as in `Fit.params`.
        **options
            `likelihood`, `backend`, `dtype`, `filter`, `draws` and `seed`, as for `fit`.

        Returns
        -------
        float
            With all its constants; -inf for data that are impossible.

        Examples
        --------
        >>> import kalmanac as km
        >>> round(km.Structural().loglik(km.dataset("nile"), {"irregular_var": 15000, "level_var": 1500}), 2)
        -632.55
        """
        return _evaluate(self._likelihood(y, covariates, options), params, gradient=False)[0]

    def score(self, y: Any, params: Any, covariates: Any = None, **options: Any) -> pd.Series:
        """The gradient of `loglik`.

        Parameters
        ----------
        y, params, covariates, **options
            As for `loglik`.

        Returns
        -------
        pandas.Series
            By parameter.
        """
        return self.objective(y, covariates, **options)(params)[1]

    def objective(self, y: Any, covariates: Any = None, **options: Any) -> Callable[[Any], tuple[float, pd.Series]]:
        """`loglik` and `score` with the data prepared once, for profiles, samplers and other loops.

        Parameters
        ----------
        y, covariates, **options
            As for `loglik`.

        Returns
        -------
        callable
            ``params -> (loglik, score)``.
        """
        return partial(_evaluate, self._likelihood(y, covariates, options), gradient=True)

    def system(self, y: Any, params: Any, covariates: Any = None) -> StateSpace:
        """The system that given parameters make for data like y.

        Parameters
        ----------
        y, params, covariates
            As for `loglik`.

        Returns
        -------
        StateSpace
        """
        source = self._view_at(y, covariates, params, FitOptions()).conditional.source
        return wrap(source.system, source.states)

    def simulate(
        self,
        params: Any,
        steps: Any = None,
        seed: int = 0,
        covariates: Any = None,
        *,
        series: int | Sequence[str] | None = None,
        backend: str = "numpy",
        times: Any = None,
    ) -> Simulation:
        """Draw data from the model. Diffuse states start at zero.

        Parameters
        ----------
        params : dict or Series
            A value for each parameter, by name.
        steps : int or sequence, optional
            By default the rows of `covariates`. In continuous time, so many steps are at 0, 1, 2, ...
        times : sequence, optional
            In continuous time, the times. They may also stand in the place of `steps`.
        seed, covariates, backend
            As for `fit`.
        series : int or sequence of str, optional
            The number of series or their names, which parameter names may include. By default it is what the
            model's matrices imply, or 1.

        Returns
        -------
        Simulation
            Data (T, n) and states (T, m); tables if the series have names.
        """
        empty = self._empty_rows(steps if times is None else times, covariates, series)
        return simulation(self._view_at(empty, None, params, FitOptions.of(backend)), seed, anchored=False)

    def counterfactual(
        self,
        y: Any,
        start: Any,
        end: Any = None,
        covariates: Any = None,
        *,
        series: str | Sequence[str] | None = None,
        kind: str = "filtered",
        posterior: bool = False,
        **options: Any,
    ) -> Counterfactual:
        """What y would have been without a treatment, from a fit to the untreated data alone.

        Parameters
        ----------
        y, covariates
            As for `fit`: one set of series with Gaussian noise.
        start, end
            The first and last treated time of a labelled y, or positions from 0. `end` defaults to the last step.
        series : str or sequence of str, optional
            The treated series; the others serve as controls. By default all are treated.
        kind : {"filtered", "smoothed"}
            "smoothed" also uses the data after `end`, which is right only if the effect has passed by then.
        posterior : bool
            Average over the posterior of the parameters, given the untreated data.
        **options
            These go to `fit`, or to `sample_posterior`.

        Returns
        -------
        Counterfactual

        Examples
        --------
        >>> import kalmanac as km
        >>> dam = km.Structural().counterfactual(km.dataset("nile")["flow"], start=1899, end=1908)
        >>> round(dam.effect.mean())
        -269
        """
        data = self._observe(y, covariates) if describes_series(self) else None
        if data is None or self._family is not None or data.labels.keys is not None:
            raise ModelError(
                "Counterfactuals need one set of series with Gaussian noise: no family, IDEM or replicates."
            )
        return estimate_effect(
            partial(self.sample_posterior if posterior else self.fit, **options), data, start, end, series, kind
        )

    # The steps from a user's data to a fit. A model of other data than series has its own.

    def _estimate(
        self,
        y: Any,
        covariates: Any,
        options: FitOptions,
        start: Any,
        checkpoint: Any,
        client: Any = None,
        progress: Progress | None = None,
    ) -> tuple[Self, Objective, Estimate]:
        """The search of `fit`: the resolved model, its likelihood and the maximum."""
        resolved, objective = self._objective(y, covariates, options)
        kept, signature = Checkpoint(), None
        if checkpoint is not None:
            signature = signature_of(objective) if holds_code([self, options.method]) else None
            kept = Checkpoint(checkpoint, identities([self, objective.model.observed.data, options, start]), signature)

        def search(objective: Objective, start: Any) -> Estimate:
            kept.next_search()
            if signature is not None:
                verify_searches(kept, objective)
            return estimate_one(objective, start, Supervision(client, progress, kept))

        found = self._refine(resolved, objective, search(objective, start), search)
        kept.remove()
        return found

    def _estimate_on_worker(self, *problem: Any) -> tuple[Self, Any, Estimate]:
        """With the data in place of the likelihood, which holds arrays of the device."""
        resolved, objective, estimate = self._estimate(*problem)
        return resolved, objective.model.observed.data, estimate

    def _observe(self, y: Any, covariates: Any) -> Observations:
        return observe(y, covariates, self.covariate_names, is_continuous(self))

    def _objective(self, y: Any, covariates: Any, options: FitOptions) -> tuple[Self, Objective]:
        """The resolved model, and the one likelihood of all of a user's data."""
        data = self._observe(y, covariates)
        resolved = in_step_with(self, y, data)._resolve(data, pooled=True)  # noqa: SLF001
        return resolved, resolved._bind(data, options, pooled=True)  # noqa: SLF001

    def _resolve(self, data: Observations, pooled: bool) -> Self:
        """The model with every choice that depends on the data written out."""
        return self

    def _bind(self, data: Any, options: FitOptions, pooled: bool, prepared: bool = False) -> Objective:
        """A resolved model's likelihood: one for each series, or one for all. Saved data are already `prepared`."""
        if is_continuous(self) != data.labels.is_continuous:
            raise ModelError('A model with time="continuous", and no other, takes data read with step="continuous".')
        dynamics, series, family = self.dynamics(data.labels.series), data.labels.series, None
        if is_outside(type(dynamics)):
            dynamics = cast(Dynamics, GuardedDynamics(dynamics, len(series)))
        if not prepared:
            dynamics.require_steps(data.steps)
            data = replace(data, y=dynamics.prepare(data.y))
        if self._family is not None:
            family = Assignment(self._family, series, self.covariate_names, dynamics.space)
        return objective_for(dynamics, ObservedSeries(data, self.covariate_names, family), options, pooled)

    def _refine(
        self, resolved: Self, objective: Objective, estimate: Estimate, search: Search
    ) -> tuple[Self, Objective, Estimate]:
        """For dynamics with a discretisation: check it at the estimate, and search again on a finer one if need be."""
        return resolved, objective, estimate

    def _view(self, conditional: Conditional) -> View:
        return SeriesView(cast(DenseConditional, conditional), self.covariate_names)

    @property
    def _family(self) -> Any:
        return getattr(self, "family", None)

    @property
    def _varies_by_step(self) -> bool:
        """Whether the user gave matrices with a slice for each step."""
        return False

    def _with_family_columns(self, *names: str) -> tuple[str, ...]:
        """Some covariate columns, and those that hold a family's exposure or trials."""
        return tuple(dict.fromkeys(names + (() if self._family is None else columns_of(self._family))))

    def _implied_series(self) -> int:
        return 1

    def _empty_rows(self, steps: Any, covariates: Any, series: Any) -> Observations:
        """What `simulate` fills, from its arguments."""
        if steps is None and covariates is not None:
            steps = len(pd.DataFrame(covariates))
        y, labels = self._all_missing(check_count("steps", steps), series)
        return Observations(y, read_covariates(covariates, self.covariate_names, Rows(y.shape[1])), labels)

    def _all_missing(self, steps: int, series: Any) -> tuple[np.ndarray, Labels]:
        series = self._implied_series() if series is None else series
        series = [series] if isinstance(series, str) else series
        series = check_count("series", series, limit="columns") if np.isscalar(series) else series
        names = [f"Y{i + 1}" for i in range(series)] if isinstance(series, int) else list(map(str, series))
        require_memory(48.0 * steps * len(names), f"Simulating {steps:,} steps of {len(names):,} series")
        labels = Labels(tuple(names), None if isinstance(series, int) else pd.RangeIndex(steps))
        return np.full((1, steps, len(names)), np.nan), labels

    def _view_at(self, y: Any, covariates: Any, params: Any, options: FitOptions) -> View:
        resolved, objective = self._objective(y, covariates, options)
        return resolved._view(objective.condition(objective.model.space.read(params)[None]))  # noqa: SLF001

    def _likelihood(self, y: Any, covariates: Any, options: dict[str, Any]) -> Objective:
        if unknown := set(options) - {"likelihood", "backend", "dtype", "filter", "draws", "seed"}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        objective = self._objective(y, covariates, FitOptions.of(**options))[1]
        warn_of_unused_options(objective)
        return objective

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return described(self)


def _evaluate(objective: Objective, params: Any, gradient: bool) -> tuple[float, pd.Series]:
    space = objective.model.space
    values = space.read(params)
    with np.errstate(all="ignore"):
        (loglik,), (score,), *_ = objective.evaluate(values[None], ONLY_DATASET, gradient)
        if np.isnan(loglik) or (gradient and np.isinf(loglik)):
            raise ModelError(f"There is no likelihood here: {objective.explain_failure(values, 0)}.")
    return float(loglik), space.label(score, "score")


# The layers above take a model's steps through these functions, so that the steps do not become public.


def is_continuous(model: Model) -> bool:
    """Whether the model takes times as they are."""
    return model.reader_options.get("step") == clock.CONTINUOUS


def describes_series(model: Model) -> bool:
    """Whether the model's data are series, and not values at sites."""
    return model.reader_options.get("layout") != "spatial"


def observed_by(model: Model, y: Any, covariates: Any) -> Observations:
    """A user's series, as the model reads them."""
    return model._observe(y, covariates)  # noqa: SLF001


def in_step_with(model: SomeModel, y: Any, data: Observations) -> SomeModel:
    """The model for the `data` that it read from y: its own arrays go where the rows of y went."""
    if is_continuous(model):
        return model
    family, varies_by_step = model._family, model._varies_by_step  # noqa: SLF001
    if not (array_arguments(family) or varies_by_step):
        return model
    rows = rows_by_member(y)
    if varies_by_step and not all(each.are_steps for each in rows):
        warn(
            "The rows of y are out of order or skip a time, and the model's matrices vary in time. Their slices are "
            "taken as the steps in order of time, skipped ones too, and not as the rows of y."
        )
    arranged = family if family is None else at_steps(family, rows, data.labels.series)
    if arranged is family:
        return model
    model = copy.copy(model)
    model._set("family", arranged)  # noqa: SLF001
    return model


def objective_of(model: Model, y: Any, options: FitOptions, covariates: Any = None) -> Objective:
    """The likelihood that `fit` maximises."""
    return model._objective(y, covariates, options)[1]  # noqa: SLF001


def resolve(model: Model, data: Observations, pooled: bool) -> Model:
    """The model with every choice that depends on these series written out."""
    return model._resolve(data, pooled)  # noqa: SLF001


def bind(resolved: Model, data: Observations, options: FitOptions, pooled: bool) -> Objective:
    """The likelihood of each series or, if `pooled`, of all together."""
    return resolved._bind(data, options, pooled)  # noqa: SLF001
