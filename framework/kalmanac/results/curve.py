"""The signal of a model in continuous time, at any times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, require_memory
from kalmanac.data import Labels, Observations, Rows, Window, clock, merged, placed, show
from kalmanac.data.observations import no_finite_covariate
from kalmanac.engines.gaps import moves_the_signal
from kalmanac.engines.protocols import Conditional
from kalmanac.plots import series as plots
from kalmanac.results.family_prediction import FamilyPrediction
from kalmanac.statespace import Forecast, MeanVar, NormalPrediction, Prediction, noise_variances

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curve(Forecast):
    """Its times may lie among the data."""

    def __init__(self, prediction: Prediction, labels: Labels, data: Observations, what: str, shows_data: bool) -> None:
        self._prediction, self._labels, self._past_y, self._past_labels = prediction, labels, data.y, data.labels
        self._first = 0
        self._what, self._shows_data = what, shows_data

    def plot(self, level: float = 0.95) -> "Figure":
        curves = np.stack([self._prediction.y.mean, *self._prediction.interval(level)])[:, 0]
        seen = pd.DataFrame(self._past_y[0], self._past_labels.times(self._past_y.shape[1]), self._labels.series)
        title = f"{self._what}, with {level:.0%} interval"
        return plots.among_data(
            title, seen if self._shows_data else seen[:0], self._labels.times(curves.shape[1]), curves
        )


def curve(
    conditional: Conditional, times: Any, covariates: Any, names: Sequence[str], needed: Sequence[str], noise: bool
) -> Forecast:
    """Given all the data, in the order of `times`. The covariates `names` that are not `needed` may be left out."""
    model = conditional.objective.model
    data, family = model.observed.rows, model.observed.family
    if data.labels.index is None:
        raise DataError("The replicates have times of their own, so predict each by itself: fit.member(key).")
    if isinstance(times, pd.DataFrame):
        times, covariates = times.index, times if covariates is None else covariates
    asked = clock.read(times, data.labels.index)
    (batch, steps, n), m = data.y.shape, len(conditional.dynamics.states)
    bytes_per_time = 100.0 + 48.0 * m * m + 48.0 * batch * (m + n)  # its label, its matrices, and its results
    require_memory(bytes_per_time * (steps + len(asked)), f"A prediction at {len(asked):,} times", "Ask for fewer.")
    if asked.min() < data.labels.index[0] and not conditional.dynamics.reaches_back:
        raise ModelError(
            f"The model's start is given for {show(data.labels.index[0])}, so it says nothing of earlier times."
        )
    if not noise and (covariates is None or isinstance(covariates, Mapping | pd.DataFrame)):
        offered = set(map(str, () if covariates is None else covariates))
        moves = partial(moves_the_signal, partial(model.system, conditional.params), data.window)
        needed = [name for name in needed if name in offered or moves(names.index(name))]
    nothing = np.full((1, len(asked), data.y.shape[2]), np.nan)
    order = Rows.in_order(asked)
    rows = placed(nothing, data.labels, order, covariates if needed else None, needed)
    if rows.has_covariate_gaps:
        raise no_finite_covariate(np.isnan(rows.covariates), needed, order.index, "the prediction needs it")
    filled = data.window.covariates[:1, -1:].repeat(len(asked), axis=1)  # values that the model can take
    filled[..., [names.index(name) for name in needed]] = rows.covariates[..., :-1]
    together, places = merged(data, replace(rows, covariates=filled))
    places = places if order.are_steps else places[order.places]
    longer = conditional.objective.with_data(together).condition(conditional.params)
    signal = MeanVar(*(part[:, places] for part in longer.marginals.signal))
    prediction = observations_of(longer, signal, places) if noise else NormalPrediction(signal, signal)
    what = "New observations" if noise else "Signal"
    return Curve(prediction, replace(data.labels, index=asked), data, what, shows_data=noise or family is None)


def observations_of(
    conditional: Conditional, signal: MeanVar, steps: Any = slice(None), member: int | None = None
) -> Prediction:
    """New observations at some steps of a model's rows, from the distribution (N, steps, n) of their signal.

    Under a family they are those of one replicate, which is the `member` if there are several.
    """
    model = conditional.objective.model
    rows, family = model.observed.rows, model.observed.family
    if family is None:
        variances = noise_variances(conditional.source.system)
        variances = np.broadcast_to(variances, (len(variances), *rows.y.shape[1:]))[:, steps]
        return NormalPrediction(MeanVar(signal.mean, signal.var + variances), signal)
    if len(rows.y) > 1 and member is None:
        raise DataError("With a family, take the replicates one at a time: fit.member(key).")
    density = family.density(rows.y[:, steps], Window(0, rows.window.covariates[:, steps]), conditional.params)
    own = slice(member or 0, (member or 0) + 1)
    return FamilyPrediction(MeanVar(signal.mean[own], signal.var[own]), density.take(own), model.options.seed)
