"""Fit a model of series to each split of its data, and score the values that the fit did not see."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from kalmanac.base import ModelError, Status, nan_like
from kalmanac.data import Labels, Observations, scales, split
from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.options import FitOptions
from kalmanac.engines.protocols import Conditional, DenseConditional, Objective
from kalmanac.estimation.maximise import choose_start, maximise
from kalmanac.inference.naive import naive_error
from kalmanac.inference.scores import CELL_COLUMNS, WHY_NO_PREDICTION, WHY_NO_SCALE, is_predicted, score_cells
from kalmanac.models.base import Model, bind, resolve
from kalmanac.results.curve import observations_of
from kalmanac.workflows.splits import Split

_MOST_TOGETHER, _COVARIANCE_CELLS = 256, 2**24

Cells = dict[str, np.ndarray]


class Tested(NamedTuple):
    """What the fit to one split gave."""

    status: Status
    params: dict[str, float]  # NaN if the fit failed
    cells: Cells  # the `score_cells` of the tested values, and the `scale` of each


def in_tasks(splits: Sequence[Split], sample: Objective) -> list[Sequence[Split]]:
    """Splits go through the kernels together if padding leaves their maxima as they are: with normal data, under a
    search that ends by a gradient, and unless replicates take the batch axis."""
    steps, states = max(each.data.steps for each in splits), len(sample.model.dynamics.states)
    can_be_padded = sample.exact and not sample.model.options.is_plain_em and len(splits[0].data.y) == 1
    size = int(np.clip(_COVARIANCE_CELLS // (steps * states**2), 1, _MOST_TOGETHER)) if can_be_padded else 1
    return [splits[first : first + size] for first in range(0, len(splits), size)]


@np.errstate(all="ignore")
def run_splits(model: Model, options: FitOptions, start: Any, splits: Sequence[Split]) -> list[Tested]:
    """Fit and score the splits of one task. Any standardisation and the start values come from the training data."""
    pooled, training = len(splits[0].data.y) > 1, _padded([each.training for each in splits])
    bound_to = partial(bind, resolve(model, training, pooled), options=options, pooled=pooled)
    objective = bound_to(training)
    found = maximise(objective, choose_start(objective, start), start is None)
    params = np.where(np.isfinite(found.loglik)[:, None], found.params, objective.model.start.candidates[:, 0])

    actual = _padded([each.data for each in splits]).y
    prepared = objective.model.dynamics.prepare(actual)
    if objective.exact:
        conditional = bound_to(_padded([each.seen for each in splits])).condition(params)
        scored = score_cells(observations_of(conditional, conditional.marginals.signal), prepared)
    else:
        scored = _scored_under_family(splits[0], prepared, lambda data: bound_to(data).condition(params))
    if prepared is not actual:
        scored = _in_units_of_data(scored, objective.model.dynamics, actual, training.y)
    # A fold's gaps would lengthen the steps between its values, so folds take their scale from all the data.
    scale = np.broadcast_to(naive_error(training.y if splits[0].horizon else actual), actual.shape)

    tested = []
    for row, each in enumerate(splits):
        member, step, series = each.tested
        at, loglik = (member + row, step, series), found.loglik[row]
        cells = {name: nan_like(loglik, values[at]) for name, values in scored.items()}
        estimates = dict(zip(objective.model.space.names, nan_like(loglik, params[row]).tolist(), strict=True))
        tested.append(Tested(found.status[row], estimates, cells | {"y": actual[at], "scale": scale[at]}))
    return tested


def all_cells(tested: Sequence[Tested]) -> Cells:
    """The cells of several splits, end to end."""
    return {name: np.concatenate([each.cells[name] for each in tested]) for name in tested[0].cells}


def caveats(tested: Sequence[Tested], cells: Cells) -> Iterator[str]:
    """Clauses that say which of `all_cells` are not scored and why, and whether any fit is in doubt."""
    predicted = is_predicted(cells)
    if not predicted.all():
        first = next(each for each in tested if not is_predicted(each.cells).all())
        cause = WHY_NO_PREDICTION if first.status.converged else f"their fit ended so: {first.status.text}"
        yield f"{(~predicted).sum()} of {len(predicted)} values have no prediction, and are not scored: {cause}"
    if unscaled := np.isnan(cells["scale"][predicted]).sum():
        yield f"{unscaled} of {len(predicted)} values are left out of mase and scaled_crps: {WHY_NO_SCALE}"
    if doubtful := [each.status.text for each in tested if not each.status.converged]:
        yield f"{len(doubtful)} of {len(tested)} fits did not converge; the first ended so: {doubtful[0]}"


def _scored_under_family(each: Split, y: np.ndarray, given: Callable[[Observations], Conditional]) -> Cells:
    """The `score_cells` of one split. `given` conditions its fit on some data."""
    scored = {name: np.full(y.shape, np.nan) for name in CELL_COLUMNS}
    seen, members = each.seen, np.unique(each.tested[0])
    if not each.horizon:
        conditional = given(seen)
        for member in members.tolist():
            prediction = observations_of(conditional, conditional.marginals.signal, member=member)
            for name, values in score_cells(prediction, y[[member]]).items():
                scored[name][member] = values[0]
        return scored
    seen = replace(seen, labels=replace(seen.labels, spans=None))  # which would refuse replicates that end apart
    for origin in np.unique(each.origins[members]).tolist():
        steps, is_own = slice(origin, origin + each.horizon), each.origins == origin
        past, later = split(split(seen, steps.stop)[0], origin)
        for name, values in score_cells(cast(DenseConditional, given(past)).predict(later), y[:, steps]).items():
            scored[name][is_own, steps] = values[is_own]
    return scored


def _in_units_of_data(scored: Cells, dynamics: Dynamics, y: np.ndarray, training: np.ndarray) -> Cells:
    """Undo `Dynamics.prepare`, which may shift and stretch each series of y.

    Its line is read from two points of the data's own size. At 0 and 1, rounding would lose the slope of large data.
    """
    centre = np.zeros(y.shape) + scales.mean(training)[:, None]
    beyond = centre + scales.positive(scales.mean(np.abs(training)))[:, None]
    at_centre = dynamics.prepare(centre)
    unit = (beyond - centre) / (dynamics.prepare(beyond) - at_centre)

    def restored(values: np.ndarray) -> np.ndarray:
        return np.asarray(centre + unit * (values - at_centre))

    is_restored = np.abs(restored(dynamics.prepare(y)) - y) <= 1e-6 * (np.abs(y) + beyond - centre)
    if not (is_restored | np.isnan(y)).all():
        raise ModelError(
            "The `prepare` of this model's dynamics does more than shift and stretch each series, so its predictions "
            "cannot be scored in the units of the data. Transform the data before you pass them."
        )
    ends = restored(scored["lower"]), restored(scored["upper"])
    return scored | {
        "mean": restored(scored["mean"]),
        "se": scored["se"] * np.abs(unit),
        "lower": np.minimum(*ends),
        "upper": np.maximum(*ends),
        "crps": scored["crps"] * np.abs(unit),
        "log_score": scored["log_score"] - np.log(np.abs(unit)),
    }


def _padded(members: list[Observations]) -> Observations:
    """As one batch. The last covariates of each are repeated, since a model may not be able to take zeros."""
    if len(members[0].y) > 1:
        return members[0]
    steps, labels = max(each.steps for each in members), members[0].labels
    y = np.full((len(members), steps, members[0].y.shape[2]), np.nan)
    for row, each in enumerate(members):
        y[row, : each.steps] = each.y[0]
    covariates = np.concatenate([each.covariates[:, np.minimum(np.arange(steps), each.steps - 1)] for each in members])
    covariates = covariates if covariates.shape[2] else covariates[:1]
    return Observations(y, covariates, Labels(labels.series, keys=tuple(range(len(y))), unit=labels.unit))
