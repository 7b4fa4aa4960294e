"""The result of fitting any model."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, Outcome, Status, as_loaded, check_count, warn
from kalmanac.data import Labelled
from kalmanac.engines.protocols import on_other_data
from kalmanac.estimation.maximise import Estimate
from kalmanac.inference import information
from kalmanac.inference.bootstrap import Bootstrap, bootstrap
from kalmanac.inference.profiles import profile_ends
from kalmanac.inference.residuals import gaussian_residuals
from kalmanac.inference.scores import comparison_key, criteria
from kalmanac.plots import search as search_plots
from kalmanac.plots.canvas import plain
from kalmanac.results import figures
from kalmanac.results.field import Field
from kalmanac.results.risk import HasPaths
from kalmanac.results.saving import SavedFit, write_fit
from kalmanac.results.summary import Summary, summarise
from kalmanac.results.validation import held_out_scores
from kalmanac.results.view import Paths, View, own_tables, simulation, steps_ahead
from kalmanac.statespace import Forecast, Simulation, Smoothed, StateEstimates, StateSpace, smooth, wrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FittedModel = TypeVar("FittedModel", covariant=True)


class FitParts(NamedTuple):
    """What a `Fit` is made of."""

    model: Any
    resolved: Any  # the model with every choice that depends on the data written out
    view: View
    estimate: Estimate


def parts_of(fit: "Fit[Any]") -> FitParts:
    """For the rest of Kalmanac, without making them public."""
    return fit._parts  # noqa: SLF001


class Fit(HasPaths, Generic[FittedModel]):
    """A fitted model, from `Model.fit` or `load`.

    It is immutable, and computes states, errors and forecasts when they are asked for.

    Examples
    --------
    >>> import kalmanac as km
    >>> fit = km.Structural().fit(km.dataset("nile"))
    >>> fit.status, round(fit.loglik, 2)
    ('converged', -632.55)
    >>> fit.params.round(-1).to_dict()
    {'irregular_var': 15100.0, 'level_var': 1470.0}
    """

    def __init__(self, parts: FitParts) -> None:
        self._parts, self._view, self._estimate = parts, parts.view, parts.estimate
        self._conditional, self._space = parts.view.conditional, parts.view.conditional.dynamics.space
        self._uncertainties: dict[str, information.Uncertainty] = {}

    @property
    def model(self) -> FittedModel:
        """The model that was fitted."""
        return self._parts.model

    @property
    def params(self) -> pd.Series:
        """The estimates by name."""
        return self._space.label(self._conditional.params[0], "estimate")

    @property
    def loglik(self) -> float:
        """The log-likelihood at `params`."""
        return self._conditional.loglik

    @property
    def converged(self) -> bool:
        """Whether `params` were shown to be a maximum."""
        return self._estimate.status[0].converged

    @property
    def status(self) -> str:
        """How the search ended, in a sentence."""
        return self._estimate.status[0].text

    @property
    def trace(self) -> pd.DataFrame:
        """The iteration, stage and log-likelihood of each step of the winning search, from its start."""
        return pd.DataFrame(self._estimate.trace, columns=["iteration", "stage", "loglik"])

    @property
    def restarts(self) -> pd.DataFrame:
        """A row per start, 0 being the default: the likelihood after its short run and, if it went on, its end."""
        rows = self._estimate.restarts or [(0, np.nan, float(self._estimate.loglik[0]), self.converged)]
        table = pd.DataFrame(rows, columns=["restart", "short_loglik", "loglik", "converged"])
        table.insert(3, "finished", table["loglik"].notna())
        return table.assign(loglik=table["loglik"].fillna(table["short_loglik"]))

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return len(self._space)

    @property
    def n_obs(self) -> int:
        """The number of observed values, over all series."""
        return self._conditional.n_obs

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return float(criteria(self.loglik, self.n_params, self.n_obs)["aic"])

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for `n_obs`."""
        return float(criteria(self.loglik, self.n_params, self.n_obs)["aicc"])

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(criteria(self.loglik, self.n_params, self.n_obs)["bic"])

    @cached_property
    def comparison_key(self) -> str:
        """Equal for fits whose criteria can be compared: the same data, and the same diffuse part."""
        return comparison_key(self._conditional)

    @cached_property
    def system(self) -> StateSpace:
        """The fitted `StateSpace`, from the first step of the data on."""
        return wrap(self._conditional.source.system, self._conditional.source.states)

    @cached_property
    def states(self) -> StateEstimates:
        """The states given all the data: `Smoothed` or, with a family, `Weighted`. Pixels have no covariances."""
        return cast(StateEstimates, self._conditional.states())

    @cached_property
    def filtered(self) -> StateEstimates:
        """The states at each step, given the data up to it: `Filtered` or, with a family, `WeightedFiltered`."""
        return self._view.filtered()

    @cached_property
    def one_step(self) -> Forecast:
        """The prediction of each step of the data from those before it. It is NaN while a diffuse state is open."""
        return self._view.one_step()

    @cached_property
    def states_from_time_zero(self) -> Smoothed:
        """For a prior at time 0: `states` as plain arrays whose first row, step 1 in `to_frame`, is that time."""
        objective = self._conditional.objective
        if not objective.exact or objective.model.dynamics.is_matrix_free:
            raise ModelError("The state at time 0 is only available for Gaussian data, and not for pixels.")
        if not objective.model.dynamics.lead and objective.model.earlier_prior is None:
            raise ModelError("This model's initial state is at the first step of the data, so it is in `states`.")
        return Smoothed(smooth(objective.model.at(self._conditional.params, from_time_zero=True)))

    def cov_params(self, method: str = "observed") -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        method : {"observed", "harvey"}
            Invert the observed information, or Harvey's (1989) form of it, as R's MARSS does by default.

        Returns
        -------
        pandas.DataFrame
            NaN for a parameter on the boundary, or one that the data do not determine.
        """
        return pd.DataFrame(self._uncertainty(method).covariance, self.params.index, self.params.index, copy=True)

    def std_errors(self, method: str = "observed") -> pd.Series:
        """The standard errors of the estimates.

        Parameters
        ----------
        method : {"observed", "harvey"}
            As for `cov_params`.

        Returns
        -------
        pandas.Series
            NaN for a parameter on the boundary, or one that the data do not determine.
        """
        return self._space.label(np.sqrt(np.diag(self.cov_params(method))), "se")

    def intervals(self, level: float = 0.95, method: str = "observed") -> pd.DataFrame:
        """Intervals for the parameters.

        Parameters
        ----------
        level : float
            The share of data sets in which an interval holds the truth.
        method : {"observed", "harvey", "profile"}
            The first two give normal intervals, as for `cov_params`; that of a variance is normal in its logarithm.
            "profile" gives the values that a likelihood-ratio test does not reject, which may reach a boundary.

        Returns
        -------
        pandas.DataFrame
            A row per parameter: `estimate`, `se`, `lower` and `upper`.
        """
        if method not in ("observed", "harvey", "profile"):
            raise ModelError(f"Unknown method {method!r} for intervals: choose 'observed', 'harvey' or 'profile'.")
        errors = self.std_errors("observed" if method == "profile" else method)
        table = information.intervals(self.params, errors, self._space, level)
        if method == "profile":
            table["lower"], table["upper"] = profile_ends(
                self._conditional, self._estimate.scale, errors.to_numpy(), level
            )
        return table

    def bootstrap(
        self, replicates: int = 200, seed: int = 0, kind: str = "parametric", client: Any = None
    ) -> Bootstrap:
        """Refit the model to copies of the data.

        Parameters
        ----------
        replicates, seed : int
            How many copies, and the source of their randomness.
        kind : {"parametric", "innovations"}
            Simulate the copies from the fit, or rebuild them from its resampled innovations.
        client : distributed.Client, optional
            Where the refits run; by default on Dask's threads. The result is the same.

        Returns
        -------
        Bootstrap
        """
        replicates = check_count("replicates", replicates, 2)
        return bootstrap(self._conditional, self._estimate.scale, replicates, seed, kind, client)

    def residuals(self, kind: str = "innovations", standardize: bool = True) -> Labelled:
        """The residuals; NaN where they are undefined.

        Parameters
        ----------
        kind : {"innovations", "cholesky", "smoothed", "state"}
            One-step errors; the same made independent of the series before them; the smoothed observation
            noise; or the smoothed state noise that leads from each step to the next.
        standardize : bool
            Divide each by its own standard deviation. Under a built-in family, innovations and smoothed residuals
            become quantile residuals instead, which are standard normal if the model is true.

        Returns
        -------
        array or table
            Shaped as y, or (T, m) for "state". For a field, the table of the data with a column `residual`.
        """
        if kind != "state":
            return self._view.residuals(kind, standardize)
        source = self._conditional.gaussian_form
        return source.labels.table(gaussian_residuals(source, kind, standardize), source.states, "state")

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Test the standardised innovations.

        Parameters
        ----------
        lags : int, optional
            For the Ljung-Box test; by default a fifth of the values, and at most 10.

        Returns
        -------
        pandas.DataFrame
            Ljung-Box and Jarque-Bera tests by series. For a field, the mean and standard deviation by time.
        """
        return self._view.diagnostics(lags)

    def forecast(self, steps: Any, covariates: Any = None) -> Forecast:
        """The distribution of the next steps.

        Parameters
        ----------
        steps : int or sequence
            How many or, in continuous time, their times. There a number of steps takes the times of `covariates`, if
            that has any, and else goes on at the median distance of the last 100 times.
        covariates : table, optional
            Their covariates, unless those given to `fit` covered them. For a field, the table of sites.

        Returns
        -------
        Forecast
            A `Predictive` with a family, and a `Field` for a field.

        Examples
        --------
        >>> import kalmanac as km
        >>> fit = km.Structural().fit(km.dataset("nile")["flow"])
        >>> fit.forecast(2).se.round(1).to_dict()
        {1971: 143.5, 1972: 148.6}
        """
        return self._view.forecast(steps_ahead(self._conditional, steps), covariates)

    def forecast_score(self, y: Any, covariates: Any = None, *, scaled: bool = False) -> dict[str, float]:
        """Measure the forecast against data that follow.

        Parameters
        ----------
        y, covariates
            The later data, in the form that `fit` was given.
        scaled : bool
            Add `mase` and `scaled_crps`, which have no units: the mean absolute error and the CRPS, divided by the mean
            size of the changes in each fitted series.

        Returns
        -------
        dict
            The `rmse`, the `coverage` of 95% intervals, and `log_score`, the mean log-density of a value.
        """
        return held_out_scores(self._view, y, covariates, scaled)

    def append(self, y: Any, covariates: Any = None) -> "Fit[FittedModel]":
        """Take in the steps that follow, without refitting.

        Parameters
        ----------
        y, covariates
            The later data, in the form that `fit` was given.

        Returns
        -------
        Fit
            With the same parameters. Not being refitted, it is not `converged`.
        """
        return self._on_other_data(self._view.append(y, covariates), f"the first {self.n_obs} values")

    def member(self, key: Any) -> "Fit[FittedModel]":
        """One of several replicates, with its own times.

        Parameters
        ----------
        key : hashable
            Its key in the dict that was fitted, or its position.

        Returns
        -------
        Fit
            With the same parameters.
        """
        view, rows = copy.copy(self._view), self._conditional.objective.model.observed.rows
        data = rows.member(key if key in (rows.labels.keys or ()) else as_loaded(key))
        vars(view)["conditional"] = on_other_data(self._conditional, data)
        return self._on_other_data(view, "all the replicates")

    def simulate(self, seed: int = 0) -> Simulation:
        """Draw data like the fitted ones. Diffuse states start where the data put them.

        Parameters
        ----------
        seed : int

        Returns
        -------
        Simulation
            The data, without gaps, and their states.
        """
        return simulation(self._view, seed, anchored=True)

    def predict(
        self,
        sites: Any = None,
        steps: int = 0,
        covariates: Any = None,
        *,
        noise: bool = False,
        lead: int | None = None,
        times: Any = None,
    ) -> Field:
        """For an `IDEM`, the field at any sites; in continuous time, the signal at any times.

        Parameters
        ----------
        sites : table or array, optional
            The coordinates, and any other covariates; by default a grid over the bounds.
        times : sequence, optional
            In continuous time: in any order, and by default those of the data. They may stand in the place of `sites`.
        steps : int
            For a field: how many times to add after those of the data.
        covariates : table, optional
            Those of the times. For a field, another name for `sites`, as `forecast` has it.
        noise : bool
            Describe a new reading, on the data's scale, and not the signal.
        lead : int, optional
            For a field: give each time only the data up to so many steps before it: 0 for the filtered field, and
            more for hindcasts. By default each time has all the data. The parameters are the fit's either way.

        Returns
        -------
        Field
            In continuous time, a plain `Forecast`.
        """
        if isinstance(steps, Mapping | pd.DataFrame):
            raise ModelError("predict takes its covariates by keyword: covariates=...")
        sites = sites if times is None else times
        if lead is not None and check_count("lead", lead, 0, limit="forecast") and steps:
            raise ModelError("Hindcasts are for the times of the data: give `lead` or `steps`, not both.")
        steps = check_count("steps", steps, 0, limit="forecast")
        return cast(Field, self._view.predict(sites, covariates, steps, bool(noise), lead))

    def loadings(self, rotate: bool = True) -> pd.DataFrame:
        """For a `DFA`: the loading of each series on each trend.

        Parameters
        ----------
        rotate : bool
            Apply a varimax rotation.

        Returns
        -------
        pandas.DataFrame
            A row per series and a column per trend.
        """
        name, tables = "rotated_loadings" if rotate else "loadings", own_tables(self._conditional)
        if name not in tables:
            raise ModelError(f"A fit of {type(self.model).__name__} has no {name.replace('_', ' ')}.")
        return tables[name]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every result that is a table.

        Returns
        -------
        dict of pandas.DataFrame
            By name: "params", "trace", "states", and those that the model adds. A large field of pixels has no
            table of its states: see `Field.to_netcdf`.
        """
        restarts = {"restarts": self.restarts} if self._estimate.restarts else {}
        shared = {"params": self.summary().params, "trace": self.trace, **restarts}
        return shared | self._view.tables() | own_tables(self._conditional)

    def summary(self) -> Summary:
        """The criteria, estimates and diagnostics.

        Returns
        -------
        Summary
            It prints as text, and shows as HTML in a notebook.
        """
        return self._summary

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw one figure.

        Parameters
        ----------
        kind : str, optional
            A name from `figures`, or "forecast", "crossing", "holdout" or "outliers". By default the data with the
            fitted signal, or a field's maps.
        **options
            `level` for plots with bands, and `series` for those by series. "forecast" and "crossing" take the
            arguments of those methods, and "holdout" the later data `y`. Maps take `times` and `diverging`, as
            `Field.plot` does. Of replicates one is drawn: `member`, by default the first.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind in ("trace", "restarts"):
            if options:
                warn(f"{min(options)} has no effect on the plot of the {kind}.")
            return search_plots.trace(self.trace) if kind == "trace" else search_plots.restarts(self.restarts)
        if keys := self._conditional.objective.model.observed.rows.labels.keys:
            key = options.pop("member", keys[0])
            figure = self.member(key).plot(kind, **options)
            figure.texts[0].set_text(f"{figure.get_suptitle()}: replicate {plain(key)}")
            return figure
        by_name = figures.of_the_future(self)
        by_name |= {"holdout": partial(figures.holdout, self._view), "outliers": partial(figures.outliers, self._view)}
        return figures.draw(by_name if kind in by_name else self._view.plots() | by_name, kind, options)

    def figures(self) -> dict[str, "Figure"]:
        """Draw every figure of this fit.

        Returns
        -------
        dict of matplotlib.figure.Figure
            By the name that `plot` takes.
        """
        kinds = [*self._view.plots(), "trace", *(["restarts"] if self._estimate.restarts else [])]
        return {kind: self.plot(kind) for kind in kinds}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the data and the estimates to one file, which `load` reads.

        Parameters
        ----------
        path : path-like
            It is replaced atomically. A fit that could not be loaded again is refused, and nothing is written.
        """
        write_fit(as_saved(self), path)

    def _paths(self, steps: Any, covariates: Any, draws: int, seed: int) -> Paths:
        return self._view.paths(steps_ahead(self._conditional, steps), covariates, draws, seed)

    def _in_units_of_paths(self, values: np.ndarray) -> np.ndarray:
        return self._conditional.dynamics.prepare(values)

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self, self._view, self._estimate, partial(self._uncertainty, "observed"))

    def _uncertainty(self, method: str) -> information.Uncertainty:
        if method not in self._uncertainties:
            self._uncertainties[method] = information.uncertainty(self._conditional, self._estimate.scale, method)
        return self._uncertainties[method]

    def _on_other_data(self, view: View, origin: str) -> "Fit[FittedModel]":
        [status] = self._estimate.status
        if status.outcome != Outcome.NOT_REFITTED:
            status = Status.of(Outcome.NOT_REFITTED, origin, status.text)
        return Fit(self._parts._replace(view=view, estimate=replace(self._estimate, status=[status])))

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: loglik {self.loglik:.4f}, {self.status}>"


def as_saved(fit: Fit[Any]) -> SavedFit:
    """What its file holds."""
    model, resolved, view, estimate = parts_of(fit)
    bound, resolved = view.conditional.objective.model, None if resolved is model else resolved
    return SavedFit(model, resolved, bound.observed.data, bound.options, estimate, bound.space.names, fit.loglik)
