"""Where to search for the parameters of a sum of components."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import cast

import numpy as np

from kalmanac.data import Observations, scales
from kalmanac.data.clock import Clock
from kalmanac.engines.dynamics import Start
from kalmanac.models.additive.block import Block
from kalmanac.models.additive.cycles import LIKE_NOISE, WAVES, Wave
from kalmanac.models.additive.periodogram import PEAKS
from kalmanac.models.additive.process import Survey
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace

_MOST_CANDIDATES = 16
_BESIDE_A_PEAK = 0.1  # of their usual start values


def start_values(
    blocks: Sequence[Block],
    noises: Sequence[Block],
    data: Observations,
    covariates: Sequence[str],
    count: int,
    clock: Clock,
) -> Start:
    """Each variance starts as a share of that of the changes in y. Each candidate of a process meets all others'."""
    y, ranks, choices = data.y, Counter[type](), []
    size, noise_share = _size_of_changes(y, [block.process.season for block in blocks if block.process.season])
    elapsed = clock.elapsed(data.window.covariates)
    (params, scale), waves = np.zeros((2, len(y), count)), []
    for block in noises:
        _enter(params, block.covariances[0], (size * noise_share)[:, block.rows])
    for block in blocks:
        process, rows = block.process, block.rows[: block.copies]
        has_trend = any(other.process.is_trend and rows[0] in other.rows for other in blocks)
        context = (_mean_interval(y[..., rows], elapsed), elapsed, has_trend, ranks[type(process)])
        survey = Survey(y[..., rows], size[:, rows], 1 - 2 * noise_share[:, rows], *context)
        ranks[type(process)] += 1
        reach = scales.positive(block.loadings.fixed[None, : block.copies] ** 2)  # the square of what multiplies it
        if process.columns:
            column = data.window.covariates[:, :, covariates.index(process.columns[0]), None]
            reach = reach * scales.positive(scales.mean(np.where(np.isnan(survey.y), np.nan, column**2)))
        for covariance, variances in zip(block.covariances, process.variance_starts(survey), strict=True):
            _enter(params, covariance, variances / reach)
        if len(process.own):
            options, scale[:, process.own] = process.own_starts(survey)
            choices.append((process.own, options))
        if isinstance(process, Wave) and not process.guess and elapsed is not None:
            waves.append((block, survey, reach))
        if block.loadings.free:
            options = _loadings(y[..., block.rows], has_mean=bool(process.diffuse.any()))
            scale[:, block.loadings.own] = np.abs(options[0])
            choices.append((block.loadings.own, options))
    candidates = params[:, None]
    for positions, options in choices:
        candidates = np.tile(candidates[:, None], (1, len(options), 1, 1))
        for number, option in enumerate(options):
            candidates[:, number][..., positions] = np.broadcast_to(option, (len(y), len(positions)))[:, None]
        candidates = candidates.reshape(len(y), -1, count)
        if candidates.shape[1] > _MOST_CANDIDATES:
            candidates = candidates[:, np.linspace(0, candidates.shape[1] - 1, _MOST_CANDIDATES).round().astype(int)]
    if waves:
        candidates = np.concatenate([candidates, _at_peaks(waves, candidates[:, 0], params > 0)], axis=1)
    return Start(candidates, scale + params)


def _at_peaks(
    waves: Sequence[tuple[Block, Survey, np.ndarray]], usual: np.ndarray, is_variance: np.ndarray
) -> np.ndarray:
    """(N, PEAKS, p): the cycles at the peaks of the periodogram, and the other variances small enough to leave them."""
    points = np.where(is_variance, _BESIDE_A_PEAK * usual, usual)[:, None].repeat(PEAKS, axis=1)
    for (block, survey, reach), (row, own) in itertools.product(waves, enumerate(points)):
        if found := cast(Wave, block.process).at_peaks(survey, row):
            own[:, block.process.own] = found[0]
            _enter(own, block.covariances[0], scales.positive(found[1], 0.01 * survey.size[row]) / reach)
    return points


def other_waves(
    blocks: Sequence[Block], noises: Sequence[Block], space: ParameterSpace, params: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(B, any, p): a nearly fixed wave has a narrow maximum at each peak of the spectrum. A guess picks one."""
    found = [params[:, None][:, :0]]
    for block in blocks:
        if not isinstance(wave := block.process, Wave) or wave.guess:
            continue
        periods, shares, losses, silent = map(np.array, zip(*WAVES, strict=True))
        own, factors = wave.tried(scale, periods, losses)
        points, cycle = params[:, None].repeat(len(periods), axis=1), _variances(block.covariances[0])
        points[..., cycle] = (shares * factors)[:, None] * scale[:, None, cycle]
        for other in (*noises, *blocks):  # these take over what the cycle explained
            role = "irregular" if other in noises else "level" if other.process.name == "level" else ""
            free = [each for each in other.covariances if each.free and other is not block]
            for positions in map(_variances, free[-1:]):
                enough = np.maximum(params[:, positions], 0.3 * scale[:, positions])
                points[..., positions] = enough[:, None] * (silent != role)[:, None]
        for irregular in (_variances(each.covariances[0]) for each in noises[:1]):
            if len(irregular) == len(cycle):
                replaced = params.copy()
                replaced[:, cycle], replaced[:, irregular] = params[:, cycle] + 0.5 * params[:, irregular], 0.0
                points[:, losses == LIKE_NOISE] = replaced[:, None]
        points[..., space.scaling & ~space.variances] = 0.0
        points[..., wave.own] = own
        found.append(points)
    return np.concatenate(found, axis=1)


def _variances(covariance: Affine) -> np.ndarray:
    """The positions of the parameters on its diagonal."""
    return np.asarray(covariance.params[covariance.cells % (len(covariance.fixed) + 1) == 0])


def _enter(params: np.ndarray, covariance: Affine, variances: np.ndarray) -> None:
    if covariance.free:
        params[:, _variances(covariance)] = variances


def _size_of_changes(y: np.ndarray, seasons: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """(N, n): the mean square change of y, and the share of it that observation noise has.

    That noise enters two consecutive changes with opposite signs, so their correlation is minus its share.
    """
    size, changes = scales.step_variance(y), scales.changes(y)
    share = -scales.mean(changes * np.roll(changes, 1, axis=1)) / size
    for period in (int(period) for period in seasons if 2 * period < y.shape[1]):
        adjusted = scales.mean(scales.changes(y[:, period:] - y[:, :-period]) ** 2) / 2
        size = np.minimum(size, scales.positive(adjusted, size))
    return size, np.minimum(np.maximum(share, 0.15), 0.45)


def _mean_interval(y: np.ndarray, elapsed: np.ndarray | None) -> np.ndarray:
    """(N, 1) between the values of a series."""
    if elapsed is None:
        return np.ones((len(y), 1))
    times = np.where(np.isnan(y), np.nan, elapsed.cumsum(axis=1)[..., None])
    return scales.positive(scales.mean(scales.changes(times)).mean(axis=1, keepdims=True))


def _loadings(y: np.ndarray, has_mean: bool) -> list[np.ndarray]:
    """(N, series - 1): the ratios of the spreads, with the signs of the correlations; and then of the means."""
    centred, means = scales.centred(y), scales.mean(y)
    spreads = np.sqrt(scales.positive(scales.mean(centred**2)))
    # Series that are never seen together are compared with the latest value of the first.
    latest = np.maximum.accumulate(np.where(np.isnan(y[..., :1]), 0, np.arange(y.shape[1])[:, None]), axis=1)
    products = scales.mean(centred[..., 1:] * np.take_along_axis(centred[..., :1], latest, axis=1))
    by_spread = np.where(products < 0, -1.0, 1.0) * spreads[:, 1:] / spreads[:, :1]
    is_clear = np.abs(means[:, :1]) > spreads[:, :1]
    by_mean = np.where(is_clear, means[:, 1:] / np.where(is_clear, means[:, :1], 1.0), -by_spread)
    return [by_spread, by_mean] if has_mean else [by_spread]
