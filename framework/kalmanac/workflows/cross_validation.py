"""Judge a model by values that its fits have not seen."""

import itertools
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.base import (
    DataError,
    ModelError,
    check_count,
    listing,
    names_memory_errors,
    results_in_order,
    sentence,
    warn,
)
from kalmanac.base.tables import names_beside
from kalmanac.data import Observations, show
from kalmanac.engines.options import FitOptions
from kalmanac.engines.sites import AtSites
from kalmanac.estimation.checks import check_before_fitting
from kalmanac.inference.naive import naive_error_of_field
from kalmanac.inference.scores import is_predicted, score_cells
from kalmanac.models.base import Model, bind, describes_series, in_step_with, objective_of, observed_by, resolve
from kalmanac.results.fit import parts_of
from kalmanac.results.validation import CrossValidation
from kalmanac.spatial.records import Columns, Records
from kalmanac.workflows.folds import folds_of_field, folds_of_series
from kalmanac.workflows.refits import Tested, all_cells, caveats, in_tasks, run_splits
from kalmanac.workflows.splits import Split, last_origins, rolling

_Table = tuple[pd.Index, list[Tested], list[dict[str, Any]]]  # each split's name, its result, and its cells' labels


@names_memory_errors
def cross_validate(
    model: Model,
    y: Any,
    horizon: int = 1,
    origins: int = 10,
    client: Any = None,
    *,
    covariates: Any = None,
    folds: Any = None,
    **options: Any,
) -> CrossValidation:
    """Refit a model at each of the last origins and score its forecasts; or refit it without each fold of values.

    Nothing from after an origin reaches its fit. Scores are in the units of the data, or have none, so any two models
    compare. A warning says which values could not be scored, and why.

    Parameters
    ----------
    model : Model
    y, covariates
        As for `Model.fit`.
    horizon, origins : int
        The origins are the last so many steps whose `horizon` steps ahead hold a value and end by the last one.
        Each replicate counts back from its own last value.
    client : distributed.Client, optional
        Where the fits run; by default on Dask's threads. The result is the same.
    folds : int, array, table or dict, optional
        In place of origins, leave out values, and predict them from all the others, as R's MARSScv does. Give a
        number of random folds, or the fold of each value or of each row of y. A table of folds is matched to y by its
        index, and an array row by row. For replicates, give a dict with y's keys.
    **options
        Those of `Model.fit`, such as `start`, `restarts` and `seed`.

    Returns
    -------
    CrossValidation
        `compare` ranks several.

    Examples
    --------
    >>> import kalmanac as km
    >>> checked = km.cross_validate(km.Structural(), km.dataset("nile"), horizon=2, origins=20)
    >>> checked.scores["rmse"].round().tolist()
    [126.0, 133.0]
    """
    if not isinstance(model, Model):
        raise ModelError("cross_validate takes a model first, such as km.Structural() or fit.model.")
    if np.ndim(horizon):
        raise ModelError("cross_validate takes its covariates by keyword: covariates=...")
    if folds is not None and (horizon, origins) != (1, 10):
        raise ModelError("Cross-validate by folds, or by origins and a horizon, not both.")
    horizon = check_count("horizon", horizon, limit="forecast")
    origins = check_count("origins", origins, limit="replicates")
    of_kind = _of_series if describes_series(model) else _of_field
    names, tested, labels = of_kind(model, y, covariates, horizon, origins, folds, options, client)
    cells, places = all_cells(tested), pd.concat([pd.DataFrame(where) for where in labels], ignore_index=True)
    remarks = [sentence(clause) for clause in caveats(tested, cells)]
    if not (is_scored := is_predicted(cells)).any():
        raise DataError(f"No value could be predicted. {remarks[0]}")
    for remark in remarks:
        warn(remark)
    places.insert(0, "split", names.repeat([len(each.cells["y"]) for each in tested]))
    fits = {"split": names, "converged": [each.status.converged for each in tested]}
    fits |= {"status": [each.status.text for each in tested]}
    estimates = pd.DataFrame([each.params for each in tested])
    fits |= {name: estimates[own] for own, name in names_beside(estimates, fits).items()}
    return CrossValidation(repr(model), _columns(places.assign(**cells)[is_scored]), _columns(pd.DataFrame(fits)))


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    return {name: pd.Index(column.array, tupleize_cols=False) for name, column in table.items()}


def _of_series(
    model: Model, y: Any, covariates: Any, horizon: int, origins: int, folds: Any, options: dict[str, Any], client: Any
) -> _Table:
    data, start = observed_by(model, y, covariates), options.get("start")
    model = in_step_with(model, y, data)
    settings = FitOptions.of(is_for_workers=client is not None, **{k: v for k, v in options.items() if k != "start"})
    if folds is None:
        splits = rolling(data, horizon, origins)
        names = data.labels.times(data.steps)[[each.origins.max() - 1 for each in splits]]
    else:
        names, numbers = folds_of_series(folds, y, data, settings.seed)
        all_steps = np.full(len(data.y), data.steps)
        splits = [Split(data, all_steps, fold=(numbers, number)) for number in range(len(names))]
    bind(resolve(model, data, pooled=True), data, settings.here(), pooled=True)  # which refuses a value by its row
    first = splits[0].training
    try:
        check_before_fitting(sample := bind(resolve(model, first, pooled=True), first, settings.here(), pooled=True))
    except (DataError, ModelError) as error:
        part = f"the data up to the first origin, {show(names[0])}" if folds is None else "the data without a fold"
        remedy = "Use fewer origins" if folds is None else "Use more folds"
        raise type(error)(f"The model cannot be fitted to {part}. {remedy}, or mend this: {error}") from None
    batches = results_in_order(partial(run_splits, model, settings, start), in_tasks(splits, sample), client)
    return names, list(itertools.chain(*batches)), _places(data, splits)


def _places(data: Observations, splits: list[Split]) -> list[dict[str, Any]]:
    """The labels of each split's tested values. A series that has none in any split is named in a warning."""
    labels, places = data.labels, []
    times, members = labels.times(data.steps), pd.Index(labels.keys or (), tupleize_cols=False)
    is_untested = np.ones((len(data.y), len(labels.series)), bool)
    for each in splits:
        member, step, series = each.tested
        is_untested[member, series] = False
        where = {"horizon": np.maximum(step + 1 - each.origins[member], 0), "time": times[step]}
        where |= {"member": members[member]} if labels.keys else {}
        places.append(where | {"series": pd.Index(labels.series)[series]})
    if is_untested.any():
        named = [
            repr(labels.series[series]) + (f" of replicate {labels.keys[member]!r}" if labels.keys else "")
            for member, series in np.argwhere(is_untested)
        ]
        where_none = "after any origin" if splits[0].horizon else "in any fold"
        warn(f"These series have no value {where_none}, and so are not scored: {listing(named, quoted=False)}.")
    return places


def _of_field(
    model: Model, y: Any, covariates: Any, horizon: int, origins: int, folds: Any, options: dict[str, Any], client: Any
) -> _Table:
    sites = cast(AtSites, objective_of(model, y, FitOptions(), covariates).model.observed)
    records, columns = sites.data, sites.columns
    step = records.step
    if folds is None:
        fitted_steps = last_origins(np.bincount(step), horizon, origins, fewest=2)
        names = records.times[fitted_steps - 1]
        parts = [(np.arange(*step.searchsorted([origin, origin + horizon])), origin) for origin in fitted_steps]
    else:
        names, numbers = folds_of_field(folds, y, sites, options.get("seed", 0))
        parts = [(np.flatnonzero(numbers == number), len(records.times)) for number in range(len(names))]
    tested = results_in_order(partial(_field_split, model, records, columns, options), parts, client)
    coordinates = names_beside(columns.coordinates, ["split", "horizon", "time", *tested[0].cells]).values()
    places = [
        {"horizon": np.maximum(step[hidden] + 1 - origin, 0), "time": records.times[step[hidden]]}
        | dict(zip(coordinates, records.sites[hidden].T, strict=True))
        for hidden, origin in parts
    ]
    return names, tested, places


def _field_split(
    model: Model, records: Records, columns: Columns, options: Any, part: tuple[np.ndarray, int]
) -> Tested:
    """Fit a field and score some rows. `part` has those rows, and the steps that are fitted: all of them for a fold."""
    hidden, origin = part
    is_fold, known = origin == len(records.times), records.between(0, origin)
    table, later = columns.table(known), columns.table(records.take(hidden))
    if is_fold:  # its rows stay, without their values, so that the times stay as they are
        table.loc[hidden, columns.value] = np.nan
    fit = model.fit(table, **options)
    _, _, view, estimate = parts_of(fit)
    cells = score_cells(*(cast(Any, view).left_out(later) if is_fold else view.held_out(later, None)))
    cells["scale"] = np.full(len(hidden), naive_error_of_field(known))
    return Tested(estimate.status[0], fit.params.to_dict(), cells)
