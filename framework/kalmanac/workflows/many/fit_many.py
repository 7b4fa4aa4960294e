"""Fit a model to each of many series, or to all of them with shared parameters."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kalmanac.base import (
    ChangedModelError,
    Checkpoint,
    DataError,
    ModelError,
    Signature,
    capacity,
    check_count,
    holds_code,
    identities,
    names_memory_errors,
    run_tasks,
    warn,
    warn_if_text,
)
from kalmanac.data import Observations, clock
from kalmanac.engines.gpu_advice import advise_if_small
from kalmanac.engines.options import FitOptions
from kalmanac.estimation.checks import check_before_fitting
from kalmanac.estimation.maximise import choose_start
from kalmanac.estimation.signing import signature_of, verify_searches
from kalmanac.families.by_row import array_arguments
from kalmanac.models.base import Model, describes_series, in_step_with, is_continuous
from kalmanac.readers.options import Options
from kalmanac.readers.panels.panel import ArrayPanel, Panel, Piece
from kalmanac.readers.panels.sources import open_panel
from kalmanac.workflows.many.batches import CRITERIA, STATISTICS, fit_piece
from kalmanac.workflows.many.parts import ParquetParts, Parts
from kalmanac.workflows.many.pooled import fit_shared, pool
from kalmanac.workflows.many.recipe import Recipe
from kalmanac.workflows.many.replay import parts_hold
from kalmanac.workflows.many.result import ManyFits
from kalmanac.workflows.many.score_columns import score_columns, unscored_series

_LARGEST_CHUNK, _LARGEST_GPU_CHUNK = 1000, 32_768
_SAMPLE = 50


@names_memory_errors
def fit_many(
    model: Model,
    panel: Any,
    client: Any = None,
    *,
    covariates: Any = None,
    pooled: bool = False,
    forecast: int = 0,
    holdout: int = 0,
    origins: int = 0,
    horizon: int = 1,
    output: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> ManyFits:
    """Fit `model` to each series of a panel, in chunks on the batched kernels.

    The results do not depend on the workers or on `chunk_size`. A series that cannot be fitted gets a status
    that says why, and disturbs no other.

    Parameters
    ----------
    model : Model
        Any but an `IDEM`.
    panel
        An array (N, T, n); a dict of series of any lengths; a table with a column per series; a long table
        with a row per series and time; or the path of a file with either. The workers read a folder of
        Parquet files themselves, and must see it at the same path. All other data are sent to them.
    client : distributed.Client, optional
        Where the chunks run; by default on this machine's threads.
    covariates : optional
        A table by time for all series, an array (N, T, k), or a dict with the panel's keys. They may also be
        columns of the panel. To be forecast, a series needs them for the steps ahead: as further rows of
        `covariates`, or as its own last rows, with no y.
    pooled : bool
        Estimate one set of parameters for all series.
    forecast : int
        Steps to forecast from the end of each series.
    holdout : int
        Steps of each series, up to its last value, to leave out of its fit. The table then scores their forecasts.
    origins, horizon : int
        Cross-validate each series as `cross_validate` does. The table then has `cv_crps` and the other scores, over
        all horizons, and `compare` picks the best of several models for each series. To average over series, take
        `cv_scaled_crps` or `cv_mase`, which have no units. `cv_status` says why anything is not scored.
    output : path, optional
        A folder to which results stream, as the Parquet data sets `table/` and `forecasts/`. The same call
        again fits only the series that are not there yet; a model that computes anything else is refused.
    chunk_size : int, optional
        Series per task; by default up to 1,000, or 32,768 on a GPU.
    progress : callable, optional
        Called as ``progress(series_done, series_in_all)``.
    **options
        Those of `Model.fit`, such as `method`, `start`, `restarts`, `seed` and `backend`; and for a table or
        a file those of `read_table`, such as `group`, `time` and `columns`.

    Returns
    -------
    ManyFits

    Examples
    --------
    >>> import kalmanac as km
    >>> fits = km.fit_many(km.ARIMA(), km.dataset("us_macro"), forecast=4)
    >>> fits.status
    '6 of 6 series converged'
    >>> round(float(fits.params.loc["unemployment", "ar.1"]), 2)
    0.66
    """
    if not isinstance(model, Model) or not describes_series(model):
        raise ModelError("fit_many takes a model of series first, such as MARSS, DFA, Structural, ARIMA or Custom.")
    warn_if_text(pooled=pooled)
    start, settings, reading = _sort_options(options, client)
    recipe = Recipe(model, settings, start, check_count("holdout", holdout, 0), check_count("forecast", forecast, 0))
    if origins := check_count("origins", origins, 0, limit="replicates"):
        if pooled:
            raise ModelError(
                "origins is for separate fits. To cross-validate a pooled model, give cross_validate a dict."
            )
        recipe = replace(recipe, validation=(check_count("horizon", horizon, limit="forecast"), origins))
    reading = ({"step": clock.CONTINUOUS} if is_continuous(model) else {}) | reading
    source = open_panel(panel, covariates, model.covariate_names, reading, client)
    count = len(source.keys)
    size = _chunk_size(count, settings, pooled, client) if chunk_size is None else chunk_size
    size = check_count("chunk_size", size)
    sample = _sample(recipe, source, client)
    if arrays := array_arguments(getattr(model, "family", None)):
        keeps_rows = isinstance(source, ArrayPanel) and not reading and not isinstance(panel, str | os.PathLike)
        recipe = replace(recipe, model=_with_shared_arrays(model, arrays, panel if keeps_rows else None, sample[0]))
    recipe = _checked(recipe, sample)
    if settings.backend.is_gpu:
        advise_if_small(recipe.here().bind(sample[:1]).model, count)

    parts, checkpoint, signature = Parts(source.keys), Checkpoint(), None
    if output is not None:
        folder, digest = Path(output).expanduser(), source.digest()
        identity = identities([recipe.marks, pooled, digest], [recipe.marks, pooled, source.content() or digest])
        signature = _signature(recipe, sample)
        parts = ParquetParts(source.keys, folder, identity, signature)
        checkpoint = Checkpoint(folder / "search.json" if pooled else None, identity, signature)
    if client is None:  # stored work of other machines' GPUs is checked on the CPU
        recipe = recipe.here()
    if pooled:
        recipe, objective = pool(recipe, map(source.piece, Parts(source.keys).missing(size)), sample, client)
    if signature is not None and not parts_hold(recipe, source, parts, client):
        raise ChangedModelError(output)
    if pooled:
        if signature is not None:
            verify_searches(checkpoint, objective)
        recipe = fit_shared(recipe, objective, checkpoint)

    spans = parts.missing(size)
    done = count - sum(map(len, spans))
    report = progress or (lambda done, count: None)
    report(done, count)
    for position, tables in run_tasks(partial(fit_piece, recipe), map(source.piece, spans), client):
        parts.add(spans[position], tables)
        done += len(spans[position])
        report(done, count)
    fits = ManyFits(recipe, parts, sample[0])
    for remark in unscored_series(fits.table) if score_columns(recipe) else ():
        warn(remark)
    return fits


def _with_shared_arrays(model: Model, arrays: list[np.ndarray], panel: Any, member: Observations) -> Model:
    """A family's arrays serve every series. They follow the rows of a `panel` that has the same rows for all."""
    advice = "For values that stay with their rows, make them a column of the data, and give the family its name."
    if any(array.ndim == 3 and len(array) > 1 for array in arrays):
        raise ModelError(f"In fit_many, a family's array cannot differ between the series. {advice}")
    if panel is not None:
        return in_step_with(model, panel, member)
    if member.labels.index is not None and any(array.size > member.y.shape[2] for array in arrays):
        warn(f"A family's array is taken as the steps of each series, in order of time. {advice}")
    return model


def _sort_options(options: Mapping[str, Any], client: Any) -> tuple[Any, FitOptions, dict[str, Any]]:
    """The start values, the settings of the search, and the reader's options."""
    fitting = {"dtype", "filter", *(field.name for field in fields(FitOptions))}
    reading = {field.name for field in fields(Options)}
    if unknown := set(options) - fitting - reading - {"start"}:
        raise TypeError(f"fit_many() got an unexpected keyword argument {min(unknown)!r}")
    settings = FitOptions.of(
        is_for_workers=client is not None, **{name: value for name, value in options.items() if name in fitting}
    )
    return options.get("start"), settings, {name: value for name, value in options.items() if name in reading}


def _chunk_size(count: int, settings: FitOptions, pooled: bool, client: Any) -> int:
    """Large enough to spread Python's cost per iteration, small enough to keep every worker busy to the end."""
    if settings.backend.is_gpu:  # which a chunk must fill
        return max(
            1,
            min(
                _LARGEST_GPU_CHUNK // (1 + settings.restarts), math.ceil(count / capacity(client)) if client else count
            ),
        )
    if pooled:
        return _LARGEST_CHUNK
    return max(1, min(_LARGEST_CHUNK // (1 + settings.restarts), max(32, math.ceil(count / (4 * capacity(client))))))


def _sample(recipe: Recipe, source: Panel, client: Any) -> list[Observations]:
    """The first few series that hold data."""
    reason = ""
    for span in Parts(source.keys).missing(_SAMPLE):
        [(_, members)] = run_tasks(partial(_training, recipe), [source.piece(span)], client)
        if usable := [member for member in members if not isinstance(member, str)]:
            return usable
        reason = reason or members[0]
    raise DataError(f"No series can be fitted. For {source.keys[0]!r}, {reason[0].lower()}{reason[1:].rstrip('.')}.")


def _training(recipe: Recipe, piece: Piece) -> list[Any]:
    return [recipe.training(member) for member in piece()]


def _signature(recipe: Recipe, sample: list[Observations]) -> Signature | None:
    """What any code of the user's computes for the fullest series of the sample."""
    if not holds_code([recipe.model, recipe.settings.method]):
        return None
    fullest = max(sample, key=lambda member: np.isfinite(member.y).sum())
    return signature_of(recipe.here().bind([fullest]), ahead=recipe.holdout + recipe.forecast)


def _checked(recipe: Recipe, sample: list[Observations]) -> Recipe:
    """Refuse, once and for all, a model that suits none of the sample; and learn its parameters' names."""
    refusals = []
    for member in sorted(sample, key=lambda member: np.isnan(member.y).sum() - member.y.size)[:5]:
        objective = recipe.here().bind([member])
        model = objective.model
        if taken := set(model.space.names) & {*STATISTICS, *CRITERIA, *score_columns(recipe)}:
            raise ModelError(f"Rename the parameter {min(taken)!r}: the table of results has a column of that name.")
        start = choose_start(objective, recipe.start)
        try:
            check_before_fitting(objective)
        except (DataError, ModelError) as refusal:
            refusals.append(refusal)
        else:
            diffuse = model.at(start.candidates[:, 0], from_time_zero=True).system.diffuse.shape[2]
            return replace(recipe, names=tuple(model.space.names), fewest=len(model.space) + diffuse)
    raise refusals[0]
