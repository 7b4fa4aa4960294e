"""A single fit, and all else that its settings ask for: forecasts, scores, posteriors and effects."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from kalmanac.base import digest
from kalmanac.errors import ModelError
from kalmanac.estimation.restarts import Supervision
from kalmanac.inference.scores import summarise_cells
from kalmanac.models.base import Model, describes_series
from kalmanac.results.fit import Fit, parts_of
from kalmanac.results.posterior import Posterior
from kalmanac.results.risk import crossing_plot
from kalmanac.results.sampling import posterior_of
from kalmanac.results.validation import count_series, losses_of, validation_key
from kalmanac.workflows.cross_validation import cross_validate
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.config.typed_names import as_text
from kalmanac_experiments.jobs.inputs import Inputs
from kalmanac_experiments.rankings.ordering import LOSSES
from kalmanac_experiments.rankings.rounding import OUTLINES, outlines_for


@dataclass
class Findings:
    fit: Fit
    result: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    plotted: dict[str, Callable[[], Any]] = field(default_factory=dict)  # what draws each figure
    posterior: Posterior | None = None
    scored: dict[str, Any] = field(default_factory=dict)  # the values behind each key of the result that is a hash


def find(settings: Settings, model: Model, inputs: Inputs, options: dict[str, Any]) -> Findings:
    """`options` are the keywords of `Model.fit`."""
    if settings.fit.treated:
        sampling = {"posterior": True} | settings.fit.posterior if settings.fit.sampler else {}
        found = _counterfactual(model, inputs.fitted, settings.fit.treatment, options | sampling)
    elif (sampler := settings.fit.sampler) is not None:  # the checkpoint is for the chains, which take the time
        found = Findings(model.fit(inputs.fitted, client=options["client"], **settings.fit_keywords()))
        supervision = Supervision(options["client"], options["progress"])
        found.posterior = posterior_of(found.fit, sampler, supervision, options["checkpoint"])
    else:
        found = Findings(model.fit(inputs.fitted, **options))
    fit, dynamics = found.fit, parts_of(found.fit).view.conditional.dynamics
    if inputs.held_out is not None:
        scores = fit.forecast_score(inputs.held_out, scaled=True)
        found.result |= {f"holdout_{name}": value for name, value in scores.items()}
        values = inputs.held_out[inputs.held_out.attrs["series"]].to_numpy()
        # Equal where the same values were forecast in the same units; a model may have standardised them.
        found.scored["holdout_key"] = dynamics.prepare(values[None])
        found.result["holdout_key"] = digest(found.scored["holdout_key"])
        if describes_series(model):
            found.plotted["holdout"] = partial(fit.plot, "holdout", y=inputs.held_out)
    if settings.fit.forecast:
        _look_ahead(found, settings, inputs)
    if settings.fit.profile:
        found.tables["profile"] = fit.intervals(method="profile")
    if settings.fit.origins or settings.fit.folds:
        _cross_validate(found, settings, inputs.fitted, options["client"])
    if (draws := found.posterior) is not None:
        table = draws.summary().params
        found.tables |= {"posterior": table, "draws": draws.params}
        found.plotted["posterior"] = draws.plot
        found.result |= _sampler_result(draws, table, fit)
    if settings.fit.bootstrap:
        bootstrap = fit.bootstrap(settings.fit.bootstrap, settings.fit.seed, client=options["client"])
        found.tables["bootstrap"] = bootstrap.intervals().assign(se=bootstrap.std_errors())
    if settings.data.simulation or settings.data.reader.get("transform"):
        found.result[OUTLINES] = outlines_for(fit, found.scored)
    if settings.data.simulation:
        with suppress(ModelError):  # a model other than the simulated one has other parameters
            values = dynamics.space.read(settings.data.simulation["params"])
            found.result["true_params"] = dynamics.space.label(values, "true").to_dict()
    return found


def _look_ahead(found: Findings, settings: Settings, inputs: Inputs) -> None:
    seen: Fit | Posterior = found.posterior or found.fit
    if inputs.held_out is not None:
        seen = seen.append(inputs.held_out)
    forecast = seen.forecast(settings.fit.forecast, inputs.future)
    found.plotted["forecast"], found.tables["forecast"] = forecast.plot, forecast.to_frame()
    if settings.fit.has_threshold:
        threshold = settings.fit.crossing
        table = seen.crossing(settings.fit.forecast, covariates=inputs.future, seed=settings.fit.seed, **threshold)
        found.tables["crossing"], found.result["crossing_chance"] = table, float(table["chance"].max())
        found.plotted["crossing"] = partial(crossing_plot, table, **threshold)


def _cross_validate(found: Findings, settings: Settings, table: pd.DataFrame, client: Any) -> None:
    fit = settings.fit
    checked = cross_validate(
        found.fit.model,
        table,
        client=client,
        **{"folds": fit.folds} if fit.folds else {"horizon": fit.horizon, "origins": fit.origins},
        **settings.fit_keywords(),
    )
    cells = checked.predictions
    found.scored["cv_key"] = [pd.factorize(cells["split"])[0], cells["horizon"].to_numpy(), cells["y"].to_numpy()]
    found.result |= {f"cv_{name}": value for name, value in summarise_cells(cells).items()}
    found.result |= {"cv_key": validation_key(checked), "cv_n_series": count_series(cells)}
    for score, key in LOSSES.items():
        losses, lags = losses_of(cells, score.removeprefix("cv_"))
        found.result[key] = {"values": losses.tolist(), "lags": lags}
    found.tables |= {"cv_scores": checked.scores, "cv_predictions": cells}
    if len(checked.scores) > 1:
        found.plotted["cv_scores"] = checked.plot


def _sampler_result(draws: Posterior, table: pd.DataFrame, fit: Fit) -> dict[str, Any]:
    """A run whose chains cannot be trusted has not converged, whatever its fit did."""
    result = {
        "r_hat": float(table["r_hat"].max()),
        "ess": float(table["ess_bulk"].min()),
        "posterior_status": draws.status,
    }
    if fit.converged and not draws.converged:
        return result | {"converged": False, "outcome": "not_converged", "status": f"posterior {draws.status}"}
    return result


def _counterfactual(
    model: Model, table: pd.DataFrame, treatment: Mapping[str, Any], options: dict[str, Any]
) -> Findings:
    given = {name: value for name, value in treatment.items() if value is not None}
    if "series" in given:
        given["series"] = as_text(given["series"])
    for name in {"start", "end"} & set(given):
        if isinstance(table.index, pd.PeriodIndex | pd.DatetimeIndex):  # 1983 is then a year, not a number
            given[name] = str(given[name])
        elif table.index.dtype.kind in "iuf":
            with suppress(ValueError):
                given[name] = pd.to_numeric(given[name])
    effect = model.counterfactual(table, **(options | given))
    frame = effect.to_frame()
    ends = frame.groupby("series", sort=False).last()
    totals = ends[["cumulative", "cumulative_lower", "cumulative_upper"]].to_dict("index")
    fit, draws = (effect.fit.fit, effect.fit) if isinstance(effect.fit, Posterior) else (effect.fit, None)
    return Findings(fit, {"effect": totals}, {"counterfactual": frame}, {"counterfactual": effect.plot}, draws)
