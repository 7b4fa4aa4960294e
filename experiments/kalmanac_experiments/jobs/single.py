"""A single fit, and the files that it yields. This may run on a worker, so it hands back bytes."""

import io
import json
import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from kalmanac.base import Outcome, Signature, collecting_warnings, csv_bytes, holds_code
from kalmanac.base.tables import names_beside
from kalmanac.engines.options import FitOptions, Progress
from kalmanac.engines.protocols import Objective, needs_scoring
from kalmanac.estimation.signing import signature_of
from kalmanac.models.base import Model, describes_series, objective_of
from kalmanac.results.fit import Fit, parts_of
from kalmanac.results.summary import Summary, notes_of
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.folder import SIGNATURE
from kalmanac_experiments.jobs.findings import Findings, find
from kalmanac_experiments.jobs.inputs import Inputs
from kalmanac_experiments.names import distinct, file_name

FIT = "fit.kalmanac"
SUMMARY = "summary.txt"

_CHANCES_SHOWN = 10
# Matplotlib's caches and the summary's capture of warnings are shared by all threads.
_PRESENTING = threading.Lock()


@dataclass(frozen=True)
class Product:
    """The content of `result.json`, the other files by name, and what to show in a terminal."""

    result: dict[str, Any]
    files: dict[str, bytes]
    summary: Any = None


def fit_single(
    settings: Settings,
    model: Model,
    inputs: Inputs,
    checkpoint: Path | None,
    client: Any = None,
    progress: Progress | None = None,
) -> Product:
    """Fit, and do all else that `settings.fit` asks. A worker that cannot see the folder keeps no checkpoint."""
    options: dict[str, Any] = settings.fit_keywords() | {"client": client, "progress": progress}
    options["checkpoint"] = checkpoint if checkpoint is not None and checkpoint.parent.is_dir() else None
    files = {}
    with collecting_warnings(silently=False) as warnings:
        found = find(settings, model, inputs, options)
        if holds_code(model):
            files[SIGNATURE] = json.dumps(signature_of_job(settings, model, inputs).to_json()).encode()
        with _PRESENTING:
            summary = _summary(found, settings.data.reader.get("transform"))
            files |= {SUMMARY: f"{summary}\n".encode(), **_files(found, settings.fit.figures)}
    result = _result(found.fit) | found.result | {"warnings": list(dict.fromkeys([*warnings, *notes_of(summary)]))}
    return Product(result, files, summary)


def signature_of_job(settings: Settings, model: Model, inputs: Inputs) -> Signature:
    """What the user's code computes for the data, and for the steps that are held out or forecast."""
    return signature_of(objective_of_job(settings, model, inputs), ahead=settings.fit.holdout + settings.fit.forecast)


def has_tasks(settings: Settings, model: Model, inputs: Inputs) -> bool:
    """Whether the fit is made of tasks that a cluster can share: such as restarts, chains or origins."""
    if (options := options_of_job(settings)) != options.here():  # the driver lacks the workers' GPU
        return False
    fit = settings.fit
    if fit.restarts or fit.bootstrap or fit.origins or fit.folds or fit.sampler:
        return True
    return not describes_series(model) and needs_scoring(objective_of_job(settings, model, inputs))


def objective_of_job(settings: Settings, model: Model, inputs: Inputs) -> Objective:
    """The likelihood that the job maximises."""
    return objective_of(model, inputs.fitted, options_of_job(settings).here())


def options_of_job(settings: Settings) -> FitOptions:
    """Their device may be on the workers alone."""
    keywords = {name: value for name, value in settings.fit_keywords().items() if name != "start"}
    return FitOptions.of(is_for_workers=True, **keywords)


def table_files(tables: Mapping[str, pd.DataFrame]) -> dict[str, bytes]:
    """Tables as CSV files. A bare row number is left out."""
    files = {}
    for name, stem in distinct(tables, file_name).items():
        table, index = tables[name], tables[name].index
        headings = names_beside(index.names, table.columns)  # for a column of groups that is named "status", say
        table = table.rename_axis([headings[each] for each in index.names])
        files[f"{stem}.csv"] = csv_bytes(table, index=index.name is not None or index.dtype.kind != "i")
    return files


def _result(fit: Fit) -> dict[str, Any]:
    names = ("loglik", "aic", "aicc", "bic", "converged", "status", "n_params", "n_obs")
    values = {name: getattr(fit, name) for name in names}
    values["outcome"] = Outcome(parts_of(fit).estimate.status[0].outcome).name.lower()
    return values | {"params": fit.params.to_dict(), "comparison_key": fit.comparison_key}


def _summary(found: Findings, transform: str | list[str] | None) -> Summary:
    """The fit's summary, with what else the run found."""
    result, facts, tables = found.result, {}, {}
    if transform:
        steps = transform if isinstance(transform, str) else " then ".join(transform)
        facts["Transform"] = f"{steps}; all results, effects and forecasts too, are on that scale"
    if "holdout_key" in result:
        scores = (result[f"holdout_{name}"] for name in ("rmse", "mase", "coverage", "log_score"))
        facts["Held out"] = "RMSE {:.4g}, MASE {:.4g}, 95% coverage {:.4g}, log score {:.4g}".format(*scores)
    if "effect" in result:
        totals = pd.DataFrame(result["effect"]).T
        tables["Total effect, summed over the steps"] = totals.set_axis(["estimate", "lower", "upper"], axis=1)
    if "true_params" in result:
        tables["Simulated with"] = pd.DataFrame({"true": result["true_params"], "estimate": found.fit.params})
    titles = {
        "profile": "Profile-likelihood intervals",
        "posterior": "Posterior",
        "cv_scores": "Cross-validation, by horizon",
    }
    tables |= {title: found.tables[name] for name, title in titles.items() if name in found.tables}
    if "crossing_chance" in result:
        chances = found.tables["crossing"].groupby("series", sort=False)["chance"].max().nlargest(_CHANCES_SHOWN)
        facts["Chance of crossing"] = ", ".join(f"{chance:.3g} for {name}" for name, chance in chances.items())
    if found.posterior is not None:
        facts |= {
            "Posterior": found.posterior.status,
            "Priors": "; ".join(f"{n} {t}" for n, t in found.posterior.priors.items()),
        }
    summary = found.fit.summary()
    summary.add(facts, tables)
    return summary


def _files(found: Findings, with_figures: bool) -> dict[str, bytes]:
    fit = found.fit
    files = table_files(fit.tables() | found.tables)
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(Path(scratch, FIT))
        if found.posterior is not None:
            found.posterior.save(Path(scratch, "posterior.kalmanac"))
        if not describes_series(fit.model):
            smoothed = fit.predict()
            smoothed.to_netcdf(Path(scratch, "field.nc"))
            if with_figures:
                smoothed.animate(Path(scratch, "field.gif"))
        files |= {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    if with_figures:
        figures = {name: draw() for name, draw in found.plotted.items()} | fit.figures()
        for name, stem in distinct(figures, file_name).items():
            figures[name].savefig(image := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
            files[f"{stem}.png"] = image.getvalue()
    return files
