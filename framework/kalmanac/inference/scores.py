"""Measures by which fits are compared: information criteria, and the accuracy of forecasts."""

import math
from typing import Any

import numpy as np

from kalmanac.base import DataError
from kalmanac.engines.protocols import Conditional
from kalmanac.statespace import Prediction, likelihood_pass, with_unit_noise
from kalmanac_backends import Request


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


def forecast_scores(prediction: Prediction, y: np.ndarray, n_datasets: int = 1) -> list[dict[str, float]]:
    """For each data set: the root mean square error, the share inside the 95% interval, and the mean log-density."""
    lower, upper = prediction.interval(0.95)
    cells = (~np.isnan(y), (y - prediction.y.mean) ** 2, (lower <= y) & (y <= upper), prediction.log_density(y))
    scores = []
    for seen, *values in zip(*(array.reshape(n_datasets, -1) for array in cells), strict=True):
        if not seen.any():
            raise DataError("The held-out data have no observed value.")
        square, coverage, log_score = (float(each[seen].mean()) for each in values)
        scores.append({"rmse": math.sqrt(square), "coverage": coverage, "log_score": log_score})
    return scores
