"""The result of fitting any model."""

import math
import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.checks import check_count
from kalmanac.base.errors import ModelError
from kalmanac.base.seeds import generator
from kalmanac.estimation.loop import Estimate
from kalmanac.inference import information
from kalmanac.results.posterior import Posterior
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.system import StateSpace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kalmanac.inference.bootstrap import Bootstrap
    from kalmanac.models.base import Model
    from kalmanac.results.summary import Summary


_NOT_REFITTED = "not refitted: the parameters come from"


def criteria(loglik: Any, n_params: int, n_obs: Any) -> dict[str, Any]:
    """AIC, AICc and BIC. AICc is infinite unless there are at least two more values than parameters."""
    aic, spare = 2 * n_params - 2 * loglik, n_obs - n_params - 1
    correction = np.where(spare > 0, 2 * n_params * (n_params + 1) / np.maximum(spare, 1), math.inf)
    return {"aic": aic, "aicc": aic + correction, "bic": n_params * np.log(np.maximum(n_obs, 1)) - 2 * loglik}


class Fit:
    """A fitted model. It is immutable, and computes states, errors and forecasts when they are asked for."""

    def __init__(self, model: "Model", resolved: "Model", posterior: Posterior, estimate: Estimate) -> None:
        self._model, self._resolved, self._posterior, self._estimate = model, resolved, posterior, estimate
        self._space = posterior._base.space
        self._covariances: dict[str, np.ndarray] = {}

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The estimates by name."""
        return self._space.label(self._posterior.params, "estimate")

    @property
    def loglik(self) -> float:
        """The log-likelihood at `params`."""
        return self._posterior.loglik

    @property
    def converged(self) -> bool:
        """Whether `params` were shown to be a maximum."""
        return bool(self._estimate.converged[0])

    @property
    def status(self) -> str:
        """How the search ended, in a sentence."""
        return self._estimate.status[0]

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
        return self._posterior.n_obs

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

    @property
    def comparison_key(self) -> str:
        """Equal for fits whose criteria can be compared: the same data, and the same diffuse part."""
        return self._posterior.comparison_key

    @property
    def system(self) -> StateSpace:
        """The fitted `StateSpace`, from the first step of the data on."""
        return self._posterior.system

    @property
    def states(self) -> Any:
        """The states given all of the data, as from `StateSpace.smooth`."""
        return self._posterior.states

    @property
    def states_from_time_zero(self) -> Any:
        """For a prior at time 0: `states` as plain arrays whose first row is that time."""
        if not self._posterior.problem.mapping.lead:
            raise ModelError("This model's initial state is at the first step of the data, so it is in `states`.")
        return self._posterior.initial_state

    def cov_params(self, method: str = "observed") -> pd.DataFrame:
        """The covariance of the estimates, from the "observed" information or from Harvey's (1989) form."""
        if method not in self._covariances:
            self._covariances[method] = information.covariance(self._posterior, self._estimate.scale[0], method)
        return pd.DataFrame(self._covariances[method], self.params.index, self.params.index, copy=True)

    def std_errors(self, method: str = "observed") -> pd.Series:
        """Standard errors; NaN for a parameter on the boundary, or one that the data do not determine."""
        return self._space.label(np.sqrt(np.diag(self.cov_params(method))), "se")

    def intervals(self, level: float = 0.95, method: str = "observed") -> pd.DataFrame:
        """Estimates with standard errors and normal intervals; those of variances are normal in the logarithm."""
        return information.intervals(self.params, self.std_errors(method), self._space, level)

    def bootstrap(
        self, replicates: int = 200, seed: int = 0, kind: str = "parametric", client: Any = None
    ) -> "Bootstrap":
        """Refit to simulated ("parametric") data, or to data rebuilt from resampled "innovations", on Dask."""
        from kalmanac.inference.bootstrap import bootstrap

        return bootstrap(
            self._posterior, self._estimate.scale[0], check_count("replicates", replicates, 2), seed, kind, client
        )

    def residuals(self, kind: str = "innovations", standardize: bool = True) -> Any:
        """Residuals, shaped as y; NaN where they are undefined.

        Parameters
        ----------
        kind : {"innovations", "cholesky", "smoothed", "state"}
            One-step errors; the same made independent of the series before them; the smoothed observation
            noise; or the smoothed state noise that leads from each step to the next, (T, m).
        standardize : bool
            Divide each by its own standard deviation.
        """
        return self._posterior.labelled_residuals(kind, standardize)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Ljung-Box and Jarque-Bera tests of each series' standardised innovations."""
        return self._posterior.diagnostics(lags)

    def forecast(self, steps: int, covariates: Any = None) -> Any:
        """The next steps, as a `Forecast`. `covariates` are theirs, unless those given to `fit` covered them."""
        return self._posterior.forecast(check_count("steps", steps), covariates, self._model.covariate_names)

    def forecast_score(self, y: Any, covariates: Any = None) -> dict[str, float]:
        """The `rmse`, 95% `coverage` and mean `log_score` of the forecast for data that follow."""
        return self._posterior.forecast_score(y, covariates, self._model.covariate_names)

    def append(self, y: Any, covariates: Any = None) -> "Fit":
        """A fit with the same parameters that has also seen the steps y. Not being refitted, it is not `converged`."""
        posterior = self._posterior.append(y, covariates, self._model.covariate_names)
        return self._on_other_data(posterior, f"the first {self.n_obs} values")

    def member(self, key: Any) -> "Fit":
        """Of replicates: a fit with the same parameters that holds just this one, with its own times."""
        problem = self._posterior.problem.with_data(self._posterior.problem.data.member(key))
        params = self._posterior.params
        return self._on_other_data(problem.posterior(params, problem.loglik(params)), "all the replicates")

    def simulate(self, seed: int = 0) -> Simulation:
        """Data like the fitted ones, without gaps, and their states."""
        return self._posterior.simulation(generator(seed))

    def predict(self, sites: Any = None, steps: int = 0, covariates: Any = None) -> Any:
        """IDEM: the `Field` at `sites`, by default a grid, for every time of the data and `steps` more."""
        if not hasattr(self._posterior, "predict"):
            raise ModelError("Only an IDEM has sites. For other models see `states` and `forecast`.")
        return self._posterior.predict(sites, check_count("steps", steps, 0), covariates)

    def loadings(self, rotate: bool = True) -> pd.DataFrame:
        """DFA: the loadings of each series on each trend, after a varimax rotation unless `rotate` is False."""
        return self._table("rotated_loadings" if rotate else "loadings")

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every result that is a table, by name."""
        restarts = {"restarts": self.restarts} if self._estimate.restarts else {}
        return {"params": self.summary().params, "trace": self.trace, **restarts, **self._posterior.tables()}

    def summary(self) -> "Summary":
        """The criteria, estimates and diagnostics, for a terminal or a notebook."""
        return self._summary

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """One of `figures` by name; by default the data with the fitted signal, or an IDEM's maps.

        "forecast" takes `steps` and `covariates`; plots with bands take `level`. Of replicates one is drawn:
        `member`, by default the first.
        """
        from kalmanac.plots import canvas, search

        if (keys := self._posterior.problem.data.labels.keys) and kind not in search.PLOTS:
            key = options.pop("member", keys[0])
            chosen = self.member(key).plot(kind, **options)
            chosen.texts[0].set_text(f"{chosen.get_suptitle()}: replicate {canvas.plain(key)}")
            return chosen
        if kind == "forecast":
            level = options.pop("level", 0.95)
            figure: Figure = self.forecast(**{"steps": 12} | options).plot(level)
            return figure
        return search.PLOTS[kind](self) if kind in search.PLOTS else self._posterior.plot(kind, **options)

    def figures(self) -> dict[str, "Figure"]:
        """Every plot of this fit, by name."""
        kinds = [*self._posterior.plots(), "trace", *(["restarts"] if self._estimate.restarts else [])]
        return {kind: self.plot(kind) for kind in kinds}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the data and the estimates to one file, atomically. `load` reads it."""
        from kalmanac.results.saving import save

        save(self, path)

    @cached_property
    def _summary(self) -> "Summary":
        from kalmanac.results.summary import Summary

        return Summary(self)

    def _on_other_data(self, posterior: Posterior, origin: str) -> "Fit":
        status = self.status if self.status.startswith(_NOT_REFITTED) else f"{_NOT_REFITTED} {origin} ({self.status})"
        estimate = replace(self._estimate, converged=np.zeros(1, bool), status=[status])
        return Fit(self._model, self._resolved, posterior, estimate)

    def _table(self, name: str) -> pd.DataFrame:
        tables = self._posterior.problem.mapping.tables(self._posterior)
        if name not in tables:
            raise ModelError(f"A fit of {type(self._model).__name__} has no {name.replace('_', ' ')}.")
        return tables[name]

    def __repr__(self) -> str:
        return f"<Fit of {self._model!r}: loglik {self.loglik:.4f}, {self.status}>"
