"""A job of many series. The driver streams its chunks to the cluster, and their results to the folder."""

import io
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.errors import ModelError
from kalmanac.inference.scores import SCALED
from kalmanac.models.base import Model
from kalmanac.readers.panels.panel import Panel
from kalmanac.readers.panels.sources import open_panel
from kalmanac.workflows.many.fit_many import fit_many
from kalmanac.workflows.many.forecasts import ENDS_EARLY, HOLDOUT_SCORES
from kalmanac.workflows.many.result import ManyFits
from kalmanac.workflows.many.score_columns import has_scales, unscored_series
from kalmanac.workflows.many.validation import VALIDATION_SCORES
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.folder import SERIES, RunFolder
from kalmanac_experiments.jobs.inputs import describe, reader_options
from kalmanac_experiments.jobs.job import Job, digest
from kalmanac_experiments.jobs.single import SUMMARY, Product, table_files
from kalmanac_experiments.rankings.ordering import LOSSES

_SHOWN_PROBLEMS, _MOST_LOSSES = 5, 200


def fit_panel(job: Job, model: Model, folder: RunFolder, client: Any, update: console.Update) -> Product:
    """Fit the series that the folder does not hold yet, and sum up all of them."""
    settings, fit = job.settings, job.settings.fit
    update("Listing the series")
    panel = panel_of(settings, model, client)
    for line in describe(panel.roles, settings.data, model):
        console.note(line)
    folder.reserve(SERIES, overwrite=settings.overwrite)
    console.note(f"Fitting {len(panel.keys):,} series ...")
    update("Seeking the shared parameters" if fit.pooled else "Starting on the series")
    calls = itertools.count()

    def progress(done: int, total: int) -> None:
        if next(calls) == 0 and done:
            console.note(f"Resuming: {done:,} of them are done.")
        update(f"{done:,} of {total:,} series", done, total)

    fits = fit_into(folder, settings, model, panel, client, progress)
    if fits.table["loglik"].isna().all():
        raise ModelError(f"No series could be fitted. The first {fits.table['status'].iloc[0]}.")
    result = _result(job, fits)
    summary = _summary(fits, result)
    files = {SUMMARY: summary.encode(), **table_files({"series": fits.table})}
    if fit.figures and not fit.pooled and fits.params.size:
        fits.plot().savefig(image := io.BytesIO(), format="png")
        files["estimates.png"] = image.getvalue()
    return Product(result, files, summary)


def panel_of(settings: Settings, model: Model, client: Any) -> Panel:
    """The series of a job."""
    return open_panel(settings.data.file, None, model.covariate_names, reader_options(settings.data, model), client)


def fit_into(
    folder: RunFolder,
    settings: Settings,
    model: Model,
    panel: Panel,
    client: Any,
    progress: Callable[[int, int], None],
    **changes: Any,
) -> ManyFits:
    """`fit_many` as the settings say, resuming the series that the folder holds. `changes` replace some keywords."""
    return fit_many(
        model,
        panel,
        client,
        pooled=settings.fit.pooled,
        forecast=settings.fit.forecast,
        holdout=settings.fit.holdout,
        origins=settings.fit.origins,
        horizon=settings.fit.horizon,
        output=folder.path / SERIES,
        chunk_size=settings.fit.chunk_size,
        progress=progress,
        **settings.fit_keywords() | changes,
    )


def _result(job: Job, fits: ManyFits) -> dict[str, Any]:
    table, data = fits.table, job.settings.defining()["data"] | {"path": None}
    same_data = digest([job.data_hash, data, job.settings.fit.holdout])
    result = {
        "loglik": fits.loglik,
        "aicc": fits.aicc,
        "converged": fits.converged,
        "status": fits.status,
        "n_params": int(fits.params.notna().to_numpy().sum()),
        "n_obs": int(table["n_obs"].sum()),
        "n_series": len(table),
        "n_converged": int(table["converged"].sum()),
        "params": fits.params.to_dict() if job.settings.fit.pooled else {},
        "comparison_key": f"{same_data} {fits.comparison_key}",
    }
    if (fit := job.settings.fit).holdout:
        result |= _means(table, HOLDOUT_SCORES)
        units = job.settings.defining()["model"].get("standardize") or None  # such a model scores in its own units
        unscored = table["holdout_rmse"].isna().tolist()
        ending_early = sum(ENDS_EARLY in status for status in table["holdout_status"].dropna())
        result["holdout_key"] = _key([same_data, unscored, units, units and fit.pooled], ending_early)
    if fit.origins:
        result |= _means(table, VALIDATION_SCORES)
        unscored, in_part = table["cv_crps"].isna().tolist(), table["cv_n_unscored"].fillna(0).to_numpy()
        result["cv_key"] = _key(
            [same_data, fit.origins, fit.horizon, unscored], in_part.tolist() if in_part.any() else None
        )
        for score, key in LOSSES.items():
            if score in result and len(losses := table[score].dropna().to_numpy()):  # the series count as independent
                sums = [part.sum() for part in np.array_split(losses, min(len(losses), _MOST_LOSSES))]
                result[key] = {"values": [total * len(sums) / len(losses) for total in sums], "lags": 0}
    return result | {"warnings": unscored_series(table)}


def _means(table: pd.DataFrame, names: list[str]) -> dict[str, float]:
    """Some columns of scores over the series that have them, each series counting once."""
    prefix = names[0].partition("_")[0]
    means = table[names].mean().to_dict() | {f"{prefix}_rmse": float((table[f"{prefix}_rmse"] ** 2).mean() ** 0.5)}
    incomplete = [] if has_scales(table, prefix) else [f"{prefix}_{name}" for name in SCALED]
    return {name: mean for name, mean in means.items() if name not in incomplete}


def _key(usual: list[Any], unusual: Any) -> str:
    """A hash of what was scored. Without anything `unusual` it is the one that stored runs have."""
    return digest([*usual, unusual] if unusual else usual)


def _summary(fits: ManyFits, result: dict[str, Any]) -> str:
    estimates = fits.params
    if isinstance(estimates, pd.DataFrame):
        estimates = estimates.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "median", "95%"]).T
    lines = [f"{'Status':<16}{fits.status}", f"{'Log-likelihood':<16}{fits.loglik:.4f} in all"]
    for prefix, title in {"holdout": "Held out", "cv": "Cross-validated"}.items():
        if f"{prefix}_mase" in result:
            scores = (result[f"{prefix}_{name}"] for name in ("mase", "scaled_crps", "coverage"))
            lines.append(f"{title:<16}" + "MASE {:.4g}, scaled CRPS {:.4g}, 95% coverage {:.4g}".format(*scores))
    lines += ["", pd.DataFrame(estimates).to_string(float_format="{:.5g}".format)]
    problems = fits.table.loc[~fits.table["converged"], "status"]
    if len(problems):
        lines += ["", *(f"{key}: {status}" for key, status in problems.head(_SHOWN_PROBLEMS).items())]
    if len(problems) > _SHOWN_PROBLEMS:
        lines.append(f"... and {len(problems) - _SHOWN_PROBLEMS:,} more in series.csv")
    return "\n".join([*lines, ""])
