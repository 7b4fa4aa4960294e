"""Measures by which fits are compared: information criteria, and the accuracy of forecasts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.base import DataError
from kalmanac.engines.protocols import Conditional
from kalmanac.statespace import Prediction, likelihood_pass, with_unit_noise
from kalmanac_backends import Request

SCALED = {"mase": "mae", "scaled_crps": "crps"}
"""The scores without units, each with the score whose losses it divides by the error of the naive forecast."""

SCORES = ("rmse", "mae", "crps", "log_score", "coverage", *SCALED)
CELL_COLUMNS = ("y", "mean", "se", "lower", "upper", "crps", "log_score")

WHY_NO_PREDICTION = "the fitted data do not determine them, as under a regressor that has not varied yet"
WHY_NO_SCALE = "their series has not changed in the fitted data, so it has no scale"


def criteria(loglik: Any, n_params: int, n_obs: Any) -> dict[str, Any]:
    """AIC, AICc and BIC. AICc is infinite unless there are at least two more values than parameters."""
    aic, spare = 2 * n_params - 2 * loglik, n_obs - n_params - 1
    correction = np.where(spare > 0, 2 * n_params * (n_params + 1) / np.maximum(spare, 1), math.inf)
    return {"aic": aic, "aicc": aic + correction, "bic": n_params * np.log(np.maximum(n_obs, 1)) - 2 * loglik}


def comparison_key(conditional: Conditional) -> str:
    """Equal for likelihoods of the same data that integrate out the same diffuse directions.

    The first word stands for the data. The others give the rank of those directions and, where the likelihood
    depends on it, their volume log|X'X|.
    """
    objective = conditional.objective
    data, kind = objective.model.observed.digest(), objective.model.options.likelihood
    if conditional.dynamics.is_matrix_free or not (source := conditional.source).system.diffuse.shape[2]:
        return f"{data} proper"
    system = source.system if objective.exact else with_unit_noise(source.system)
    plain, marginal = (
        likelihood_pass(source.backend, system, source.y, Request(), each) for each in ("diffuse", "marginal")
    )
    rank, volume = int(plain.rank.sum()), float((marginal.loglik - plain.loglik).sum())
    return f"{data} {rank} {kind} {volume if kind == 'diffuse' else 0:.4f}" if rank else f"{data} proper"


def forecast_scores(
    prediction: Prediction, y: np.ndarray, n_datasets: int = 1, scale: np.ndarray | float | None = None
) -> list[dict[str, float]]:
    """For each data set: the root mean square error, the share inside the 95% interval, and the mean log-density.

    Given the `scale` of each value, the `SCALED` scores follow. All are NaN if a value has no prediction.
    """
    cells = score_cells(prediction, y, with_crps=scale is not None)
    cells["scale"] = np.broadcast_to(np.nan if scale is None else scale, y.shape)
    names = ["rmse", "coverage", "log_score", *(() if scale is None else SCALED)]
    by_dataset = {name: values.reshape(n_datasets, -1) for name, values in cells.items()}
    scores = []
    for row, seen in enumerate(~np.isnan(by_dataset["y"])):
        if not seen.any():
            raise DataError("The held-out data have no observed value.")
        own = {name: values[row, seen] for name, values in by_dataset.items()}
        scores.append(summarise_cells(own, names) if is_predicted(own).all() else dict.fromkeys(names, math.nan))
    return scores


def why_unscored(scores: dict[str, float]) -> str | None:
    """A clause that explains any NaN in one data set's `forecast_scores`."""
    if math.isnan(scores["rmse"]):
        return f"the held-out values have no scores, since some have no prediction: {WHY_NO_PREDICTION}"
    if math.isnan(scores.get("mase", 0.0)):
        return f"the held-out values have no mase or scaled_crps: {WHY_NO_SCALE}"
    return None


def score_cells(prediction: Prediction, y: np.ndarray, with_crps: bool = True) -> dict[str, np.ndarray]:
    """Each value with its prediction, its 95% interval and its scores: the `CELL_COLUMNS`."""
    moments, crps = prediction.y, prediction.crps(y) if with_crps else np.full(y.shape, np.nan)
    columns = y, moments.mean, np.sqrt(moments.var), *prediction.interval(0.95), crps, prediction.log_density(y)
    return dict(zip(CELL_COLUMNS, columns, strict=True))


def is_predicted(cells: Any) -> np.ndarray:
    """Which of some `score_cells` can be scored: those whose prediction has a mean and a density."""
    return np.asarray(np.isfinite(cells["mean"]) & ~np.isnan(cells["log_score"]))


def cell_losses(cells: Any, score: str) -> Any:
    """What a score averages, with the sign that makes lower better. That of `rmse` is the square.

    A `SCALED` score is NaN for a value that has no `scale`.
    """
    if score in SCALED:
        return cell_losses(cells, SCALED[score]) / cells.get("scale", np.nan)
    if score in ("rmse", "mae"):
        return abs(cells["y"] - cells["mean"]) ** (2 if score == "rmse" else 1)
    return -cells["log_score"] if score == "log_score" else cells["crps"]


def summarise_cells(cells: Any, names: Sequence[str] = SCORES) -> dict[str, float]:
    """Some `SCORES` of a table of `score_cells`. The `SCALED` ones are of the values that have a `scale`."""

    def summary(name: str) -> float:
        if name == "coverage":
            return float(np.mean((cells["lower"] <= cells["y"]) & (cells["y"] <= cells["upper"])))
        losses = np.asarray(cell_losses(cells, name))
        losses = losses[~np.isnan(losses)] if name in SCALED else losses
        mean = float(losses.mean()) if len(losses) else math.nan
        return math.sqrt(mean) if name == "rmse" else -mean if name == "log_score" else mean

    return {name: summary(name) for name in names}


def error_of_mean(values: np.ndarray, lags: int) -> float:
    """The standard error of the mean of differences in loss, which may be correlated over some lags.

    It is Diebold and Mariano's (1995), with the correction for few values of Harvey, Leybourne and Newbold (1997).
    Where that variance is below the one of independent values, the latter stands.
    """
    count, centred = len(values), values - values.mean()
    if count <= lags + 1:
        return math.nan
    total = centred @ centred + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1))
    return math.sqrt(max(total, centred @ centred) / ((count - lags) * (count - lags - 1)))
