"""States, components and futures, averaged over draws of the parameters."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from kalmanac.base import ModelError, collecting_warnings, generator, require_memory
from kalmanac.data import clock
from kalmanac.engines.protocols import DenseConditional
from kalmanac.families.assignment import Assignment
from kalmanac.results.field import Field
from kalmanac.results.fit import FitParts
from kalmanac.results.view import Paths, View, steps_ahead
from kalmanac.statespace import Forecast, MeanVar, Prediction
from kalmanac.statespace.mixtures import MixedPrediction, Mixture
from kalmanac.statespace.prediction import effective_draws

_MOST_USED, _FEWEST_USED, _CELLS = 1000, 50, 2**24  # draws of the parameters, and the states of all of them
_AT_ONCE, _FOR_A_CURVE = 50, 200
_IMPORTANCE_DRAWS = 100  # for each of those draws, under a family
_PATHS_FOR_COUNTS, _PATHS_FOR_TAILS = 20_000, 200_000  # of a forecast under a family of counts, or of any other
_FEWEST_VALUES = 200  # for each reading of a large field

Result = TypeVar("Result")


class Averages:
    """Over evenly spread rows of `params` (draws, p), for the model and the data of a fit."""

    def __init__(self, parts: FitParts, params: np.ndarray, seed: int) -> None:
        self._parts, self._params, self._seed = parts, params, seed
        self._fitted = cast(DenseConditional, parts.view.conditional)
        objective = self._fitted.objective.approximation or self._fitted.objective
        self._model, self._is_field = objective.model, objective.model.observed.is_reduced
        if not objective.exact:
            options = replace(self._model.options, draws=_IMPORTANCE_DRAWS)
            objective = objective.with_data(self._model.observed.data, options=options)
        self._objective = objective

    def states(self) -> Mixture:
        """(N, T, m)."""
        return self._mixture(lambda each: MeanVar(each.marginals.moments.mean, each.marginals.moments.var))

    def state_paths(self) -> np.ndarray:
        """(draws, N, T, m). Under a family the rows of a batch share their candidates, so each picks another."""
        rng, picks = generator(self._seed), 1 if self._objective.exact else 10

        def drawn(each: DenseConditional) -> np.ndarray:
            paths = each.sample(picks, int(rng.integers(2**62)))
            paths = paths.reshape(-1, picks, *paths.shape[-2:])  # pixels have no batch axis
            return _by_draw(each, paths[np.arange(len(paths)), np.arange(len(paths)) % picks])

        return np.concatenate(self._over_draws(drawn))

    @cached_property
    def components(self) -> dict[str, Mixture]:
        """(N, T, n) the signal, and then each of its parts."""
        if self._is_field:
            raise ModelError("A field has no components; see `states` and `forecast`.")

        def part(mask: np.ndarray, each: DenseConditional) -> MeanVar:
            return each.marginals.moments.project(each.source.system.design * mask)

        masks = self._model.dynamics.components(self._fitted.source.system)
        parts = {name: self._mixture(partial(part, mask)) for name, mask in masks.items()}
        return {"signal": self._mixture(lambda each: each.marginals.signal)} | parts

    def forecast(self, steps: Any, covariates: Any) -> Forecast:
        """A mixture of normal distributions or, under a family, a sample."""
        steps, data = steps_ahead(self._fitted, steps), self._model.observed.rows
        if self._is_field:
            return self._averaged(lambda each: self._view(each).forecast(steps, covariates), _FEWEST_USED)
        future = self._fitted.frontier.empty(steps, covariates, self._model.observed.covariates)

        def moments(each: DenseConditional) -> list[np.ndarray]:
            prediction = each.predict(future)
            return [_by_draw(each, array) for array in (*prediction.y, *prediction.signal)]

        if self._objective.exact:
            self._require_room(_MOST_USED, future.y.size, f"A forecast of {future.steps:,} steps")
            found = self._over_draws(moments)
            prediction = MixedPrediction(_mixed([each[:2] for each in found]), _mixed([each[2:] for each in found]))
        else:
            most = _PATHS_FOR_COUNTS if cast(Assignment, self._model.observed.family).are_counts else _PATHS_FOR_TAILS
            count = int(np.clip(_CELLS // (future.y.size * len(self._model.dynamics.states)), _PATHS_FOR_COUNTS, most))
            paths = self.paths(steps, covariates, count, self._seed)
            samples = (np.swapaxes(cast(np.ndarray, drawn), 0, 1) for drawn in (paths.y, paths.signals))
            y, signal = (Mixture(MeanVar(sample, np.zeros_like(sample[:1]))) for sample in samples)
            effective = effective_draws(np.moveaxis(cast(np.ndarray, paths.levels), 1, -1))
            prediction = MixedPrediction(y, signal, has_family=True, effective=effective)
        return Forecast(cast(Prediction, prediction), future.labels, data.y, data.labels)

    def paths(self, steps: Any, covariates: Any, draws: int, seed: int) -> Paths:
        """Each draw of the parameters that is used gets the same number of paths, to within one."""
        steps, rng = steps_ahead(self._fitted, steps), generator(seed)
        most = min(draws, _FEWEST_USED if self._is_field else _MOST_USED)
        each_gets = -(-draws // len(self._thinned(most)))
        count = steps if isinstance(steps, int) else len(clock.read(steps))
        batch, _, n = self._model.observed.rows.y.shape
        size = 48.0 * draws * count * batch * (1 if self._is_field else n)
        require_memory(size, f"{draws:,} draws of {count:,} steps", "Ask for fewer.")

        def drawn(each: DenseConditional) -> Paths:
            return self._view(each).paths(steps, covariates, each_gets, int(rng.integers(2**62)))

        def joined(parts: list[Any]) -> np.ndarray:
            paths = np.concatenate(parts)
            paths = np.moveaxis(paths.reshape(-1, self._model.replicates, *paths.shape[1:]), 0, 2)
            return paths.reshape(len(paths), -1, *paths.shape[3:])[:, :draws]

        found = self._over_draws(drawn, most)
        names = ["y"] if self._is_field else ["signals", "levels", "y"]
        arrays: dict[str, Any] = {name: joined([getattr(each, name) for each in found]) for name in names}
        return found[0]._replace(**arrays)

    def predict(self, places: Any, covariates: Any) -> Forecast:
        """The signal at any sites or times."""

        def signal(each: DenseConditional) -> Forecast:
            return self._view(each).predict(places, covariates, 0, False, None)

        return self._averaged(signal, _FEWEST_USED if self._is_field else _FOR_A_CURVE)

    def _averaged(self, forecast_of: Callable[[DenseConditional], Forecast], most: int) -> Forecast:
        """The mixture of a field or a curve over the draws. The first draw shows whether all can be held."""
        found: list[Forecast] = []

        def add(each: DenseConditional) -> None:
            found.append(forecast_of(each))
            if len(found) == 1:
                values = np.size(found[0].mean)
                self._require_room(most, values, f"A prediction of {values:,} values")

        self._over_draws(add, most, at_once=1)
        return mixed(found)

    def _require_room(self, most: int, values: int, what: str) -> None:
        """Each draw keeps four moments of each value, and these are copied once."""
        draws = len(self._thinned(most))
        require_memory(64.0 * draws * values, f"{what} at {draws:,} draws of the parameters", "Ask for fewer.")

    def _thinned(self, most: int) -> np.ndarray:
        cells = self._model.observed.rows.y.size * len(self._model.dynamics.states)
        count = min(most, len(self._params), max(_FEWEST_USED, _CELLS // cells))
        return self._params[np.linspace(0, len(self._params) - 1, count).round().astype(int)]

    def _over_draws(
        self, result_of: Callable[[DenseConditional], Result], most: int = _MOST_USED, at_once: int = _AT_ONCE
    ) -> list[Result]:
        """For several draws at a time, unless the batch axis is the replicates' or the model a field."""
        model, params = self._model, self._thinned(most)
        size = 1 if model.replicates > 1 or self._is_field else min(at_once, 1 + model.largest_batch // _AT_ONCE)
        with collecting_warnings():  # of weights, at one draw among many
            batches = (params[first : first + size] for first in range(0, len(params), size))
            return [result_of(cast(DenseConditional, self._objective.condition(batch))) for batch in batches]

    def _mixture(self, moments_of: Callable[[DenseConditional], MeanVar]) -> Mixture:
        return _mixed(self._over_draws(lambda each: [_by_draw(each, array) for array in moments_of(each)]))

    def _view(self, conditional: DenseConditional) -> View:
        return cast(View, self._parts.resolved._view(conditional))  # noqa: SLF001


def _by_draw(conditional: DenseConditional, array: np.ndarray) -> np.ndarray:
    """(draws, N, ...) from a batch axis that holds the conditional's draws, or the replicates at its one draw."""
    return array.reshape(len(conditional.params), -1, *array.shape[1:])


def _mixed(parts: list[list[np.ndarray]]) -> Mixture:
    """From the means and variances of each batch of draws."""
    return Mixture(MeanVar(*map(np.concatenate, zip(*parts, strict=True))))


def mixed(forecasts: list[Forecast]) -> Forecast:
    """The average of fields, or of curves, at the same times and places. Under a family, quantiles are sampled."""
    found, predictions = copy.copy(forecasts[0]), [vars(each)["_prediction"] for each in forecasts]
    y, signal = (_mixed([[a[None] for a in getattr(each, part)] for each in predictions]) for part in ("y", "signal"))
    if has_family := predictions[0].has_family:
        count = int(np.clip(_CELLS // y.mean.size, _FEWEST_VALUES, _PATHS_FOR_TAILS)) // len(predictions) + 1
        y = y.with_sample(np.concatenate([each.sample(count, number) for number, each in enumerate(predictions)]))
    vars(found)["_prediction"] = MixedPrediction(y, signal, has_family)
    if isinstance(found, Field):
        vars(found).update(_process=np.mean([vars(each)["_process"] for each in forecasts], axis=0), _sampler=None)
    return found
