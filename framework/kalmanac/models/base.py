"""What every model offers. A new kind needs its options as fields, and `_map`."""

import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from kalmanac.base.arrays import frozen
from kalmanac.base.checkpoint import Checkpoint
from kalmanac.base.checks import check_count
from kalmanac.base.errors import ModelError
from kalmanac.base.registry import Registry
from kalmanac.base.seeds import generator
from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations, observe, read_covariates
from kalmanac.estimation.loop import Estimate, choose_start, maximise
from kalmanac.estimation.mapping import SystemMap
from kalmanac.estimation.problem import Problem
from kalmanac.estimation.settings import Progress, Settings
from kalmanac.results.fit import Fit
from kalmanac.results.posterior import Posterior
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.system import StateSpace

if TYPE_CHECKING:
    from kalmanac.inference.counterfactual import Counterfactual


MODELS: Registry["Model"] = Registry("model")


class Model(ABC):
    """A family of state-space systems with free parameters. Models are immutable.

    Wherever a method takes `y`, it is (T,) or (T, n), labelled or not, with NaN for gaps. Replicates that
    share their parameters are (N, T, n) or, if their lengths differ, a list or dict of series.
    `covariates` is a table from which the model takes the columns that it names; they may also be columns
    of `y`. `params` is `fit.params`, or a dict by name.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        MODELS.add(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            self._set(field.name, _snapshot(getattr(self, field.name)))
        if getattr(self, "family", None) is not None:
            from kalmanac.families.assignment import parse_family

            self._set("family", parse_family(self.family))  # type: ignore[attr-defined]

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return ()

    @property
    def _family_columns(self) -> tuple[str, ...]:
        """The covariate columns that hold a family's exposure or trials."""
        if (family := getattr(self, "family", None)) is None:
            return ()
        from kalmanac.families.assignment import columns_of

        return columns_of(family)

    @abstractmethod
    def _map(self, series: tuple[str, ...]) -> SystemMap:
        """The map from parameters to a system, for these series."""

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
    ) -> Fit:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "em", "lbfgs", "mcem"} or callable
            "auto" takes a few closed-form EM steps if the model has them, then quasi-Newton steps on the
            exact gradient; "lbfgs" only the latter; "em" is plain EM, and "mcem" its Monte Carlo form for
            models with a `family`. A callable ``minimise(cost, x0)`` gets ``cost(x) -> (value, gradient)``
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
            Where restarts run; by default on Dask's threads. The result is the same.
        likelihood : {"diffuse", "marginal"}
        draws : int, optional
            Importance draws for a model with a `family`: 1,000 by default, 0 for the Laplace approximation.
        checkpoint : path, optional
            A file that keeps the progress. The same call resumes from it, and removes it when done.
        progress : callable, optional
            Called as ``progress(stage, iteration, loglik)``.
        """
        settings = Settings.of(
            backend,
            dtype,
            filter,
            method=method,
            restarts=restarts,
            seed=seed,
            max_iter=max_iter,
            tol=tol,
            likelihood=likelihood,
            draws=draws,
        )
        store = Checkpoint()

        def search(problem: Problem, given: Any) -> Estimate:
            nonlocal store
            if checkpoint is not None:
                from kalmanac.base.codec import identities

                identity = identities([self, problem.stored_data, settings, start])
                store = store if store.active else Checkpoint(checkpoint, identity)
                store.next_search()
            first = choose_start(problem, given)
            if max_iter != 0:
                problem.check()
            estimate = maximise(problem, first, client=client, progress=progress, checkpoint=store)
            if np.isnan(estimate.loglik[0]):
                raise ModelError(f"The fit {estimate.status[0]}.")
            return estimate

        resolved, problem, estimate = self._estimate(self._observe(y, covariates), settings, start, search)
        store.remove()
        posterior = problem.posterior(estimate.params[0], float(estimate.loglik[0]))
        posterior.warn()
        return Fit(self, resolved, posterior, estimate)

    def loglik(self, y: Any, params: Any, covariates: Any = None, **options: Any) -> float:
        """The log-likelihood at `params`. Options: likelihood, backend, dtype, filter, draws and seed."""
        return _evaluate(self._likelihood(y, covariates, options), params, gradient=False)[0]

    def score(self, y: Any, params: Any, covariates: Any = None, **options: Any) -> pd.Series:
        """The gradient of `loglik` for each parameter."""
        return self.objective(y, covariates, **options)(params)[1]

    def objective(self, y: Any, covariates: Any = None, **options: Any) -> Callable[[Any], tuple[float, pd.Series]]:
        """``params -> (loglik, score)`` with the data prepared once, for profiles, samplers and other loops."""
        return partial(_evaluate, self._likelihood(y, covariates, options), gradient=True)

    def system(self, y: Any, params: Any, covariates: Any = None) -> StateSpace:
        """The `StateSpace` that `params` give for data like y."""
        return self._posterior(self._observe(y, covariates), params, Settings()).system

    def simulate(
        self,
        params: Any,
        steps: int | None = None,
        seed: int = 0,
        covariates: Any = None,
        *,
        series: int | Sequence[str] | None = None,
        backend: str = "numpy",
    ) -> Simulation:
        """Data (T, n) and states (T, m) from the model. Diffuse states start at zero.

        `series` is the number of series or their names, which parameter names may include; by default it
        is what the model's matrices imply, or 1. `steps` defaults to the rows of `covariates`.
        """
        steps = check_count(
            "steps", len(pd.DataFrame(covariates)) if steps is None and covariates is not None else steps
        )
        series = self._implied_series() if series is None else series
        names = [f"Y{i + 1}" for i in range(series)] if isinstance(series, int) else list(map(str, series))
        labels = Labels(tuple(names), None if isinstance(series, int) else pd.RangeIndex(steps))
        values = read_covariates(covariates, self.covariate_names, steps, None)
        data = Observations(np.full((1, steps, len(names)), np.nan), values, labels)
        return self._posterior(data, params, Settings.of(backend)).simulation(generator(seed), anchored=False)

    def counterfactual(
        self,
        y: Any,
        start: Any,
        end: Any = None,
        covariates: Any = None,
        *,
        series: str | Sequence[str] | None = None,
        kind: str = "filtered",
        **options: Any,
    ) -> "Counterfactual":
        """What y would have been without a treatment from `start` to `end`, both included, and its effect.

        The model is fitted to the untreated data alone; `options` go to `fit`.

        Parameters
        ----------
        start, end
            Times of a labelled y, or positions from 0. `end` defaults to the last step.
        series : str or sequence of str, optional
            The treated series; the others serve as controls. By default all are treated.
        kind : {"filtered", "smoothed"}
            "smoothed" also uses the data after `end`, which is right only if the effect has passed by then.
        """
        from kalmanac.inference.counterfactual import estimate_effect

        return estimate_effect(self, self._observe(y, covariates), start, end, series, kind, options)

    def _observe(self, y: Any, covariates: Any) -> Observations:
        """The user's data as arrays."""
        return observe(y, covariates, self.covariate_names)

    def _resolve(self, data: Observations, pooled: bool) -> "Model":
        """The model with every choice that depends on the data written out."""
        return self

    def _bind(self, data: Observations, settings: Settings, pooled: bool, prepared: bool = False) -> Problem:
        """The likelihood of a resolved model: one for each series, or one for all if `pooled`."""
        mapping = self._map(data.labels.series)
        if not prepared:
            mapping.require_steps(data.steps)
            data = replace(data, y=mapping.prepare(data.y))
        if (family := getattr(self, "family", None)) is not None:
            from kalmanac.engines.laplace.objective import NonGaussianProblem

            return NonGaussianProblem(mapping, data, settings, pooled, family, self.covariate_names)
        if settings.method == "mcem":
            raise ModelError("method='mcem' is for models with a `family`; a Gaussian model has exact EM, method='em'.")
        return Problem(mapping, data, settings, pooled)

    def _estimate(
        self, data: Observations, settings: Settings, start: Any, search: Callable[[Problem, Any], Estimate]
    ) -> tuple["Model", Problem, Estimate]:
        """Resolve, bind and search."""
        resolved, problem = self._pooled(data, settings)
        return resolved, problem, search(problem, start)

    def _pooled(self, data: Observations, settings: Settings) -> tuple["Model", Problem]:
        """The resolved model, and the one likelihood of all the data."""
        resolved = self._resolve(data, pooled=True)
        return resolved, resolved._bind(data, settings, pooled=True)

    def _implied_series(self) -> int:
        return 1

    def _posterior(self, data: Observations, params: Any, settings: Settings) -> Posterior:
        problem = self._pooled(data, settings)[1]
        return problem.posterior(problem.space.read(params), np.nan)

    def _likelihood(self, y: Any, covariates: Any, options: dict[str, Any]) -> Problem:
        if unknown := set(options) - {"likelihood", "backend", "dtype", "filter", "draws", "seed"}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        return self._pooled(self._observe(y, covariates), Settings.of(**options))[1].exact()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = {field.name: _brief(getattr(self, field.name)) for field in fields}
        listed = (f"{field.name}={shown[field.name]}" for field in fields if shown[field.name] != _brief(field.default))
        return f"{type(self).__name__}({', '.join(listed)})"


def _evaluate(problem: Problem, params: Any, gradient: bool) -> tuple[float, pd.Series]:
    values = problem.space.read(params)
    with np.errstate(all="ignore"):
        (loglik,), (score,), _ = problem.evaluate(values[None], np.zeros(1, int), gradient)
    if np.isnan(loglik) or (gradient and np.isinf(loglik)):
        raise ModelError(f"There is no likelihood here: {problem.failure(values, 0)}.")
    return float(loglik), problem.space.label(score, "score")


def names_of(option: str, given: Any) -> tuple[str, ...]:
    """An option that names covariate columns, as a tuple."""
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(
            f"{option} names columns of the covariates, such as {option}=['temp']; pass the values to fit()."
        )
    if len(set(names)) < len(names):
        raise ModelError(f"{option} names a column twice: {list(names)}.")
    return names


def _snapshot(value: Any) -> Any:
    """A copy that later changes to the user's lists and arrays cannot reach."""
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | pd.Index):
        array = np.array(value)
        return frozen(array) if array.dtype.kind in "fiub" else _snapshot(array.tolist())
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(map(_snapshot, value))
    return value.item() if isinstance(value, np.generic) else value


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"<array {value.shape}>"
    text = getattr(value, "__qualname__", None) or repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
