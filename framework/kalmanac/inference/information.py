"""The covariance of the estimates."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanac.base.checks import normal_quantile
from kalmanac.base.errors import KalmanacWarning, ModelError
from kalmanac.estimation.ascent import surface_of
from kalmanac.estimation.surface import Curvature, exact_curvature
from kalmanac.inference.residuals import observed_innovations
from kalmanac.parameters.space import ParameterSpace
from kalmanac_backends import linalg
from kalmanac_backends.devices import HOST

if TYPE_CHECKING:
    from kalmanac.results.posterior import Posterior

_STEP = 1e-5


def covariance(posterior: "Posterior", scale: np.ndarray, method: str) -> np.ndarray:
    """The inverse information, found in unconstrained coordinates and carried to the parameters.

    Inside the constraints that equals the inverse in the parameters themselves. On a boundary it holds
    the parameters there, which get NaN.
    """
    if method not in ("observed", "harvey"):
        raise ModelError(f"Unknown method {method!r} for standard errors: choose 'observed' or 'harvey'.")
    problem, space, p = posterior.problem.exact(), posterior.problem.space, len(posterior.params)
    if not p:
        return np.zeros((0, 0))
    x, first = space.release(posterior.params[None], scale[None]), np.zeros(1, int)
    surface = surface_of(problem, scale[None], first)
    with np.errstate(all="ignore"):
        if method == "observed":
            information = exact_curvature(surface, x, first)
        else:
            information = posterior.expected_information(space.constrain(stencil(x[0]), scale[None]))[None] / _STEP**2
        gradient = surface.function(x, first)[1][0]
    (roots,), (directions,), (sizes,) = Curvature.of(np.nan_to_num(information))
    curved, held = roots > max(1e-8, problem.precision**0.5), space.on_boundary(posterior.params[None])[0]
    jacobian = space.pull_back(x.repeat(p, axis=0), scale[None], np.eye(p))
    whitening = directions[:, curved] / np.sqrt(roots[curved])
    reach = np.abs(jacobian) @ np.maximum(sizes, 1e-12) ** -0.5
    unknown = (np.abs(jacobian @ directions[:, ~curved]) > 1e-3 * reach[:, None]).any(axis=1) & ~held
    if (gain := 0.5 * np.sum((gradient @ whitening) ** 2)) > 1:
        message = f"The log-likelihood of these data still rises from these parameters, by about {gain:.3g}"
        warnings.warn(f"{message}, so their standard errors are rough.", KalmanacWarning, 4)
    if unknown.any():
        warnings.warn(
            f"The likelihood is flat, or not at a maximum, in {space.listed(unknown)}: they have no standard error.",
            KalmanacWarning,
            4,
        )
    blank = held | unknown
    return np.where(blank[:, None] | blank, np.nan, (jacobian @ whitening) @ (jacobian @ whitening).T)


def stencil(x: np.ndarray) -> np.ndarray:
    """x, then x plus a small step in each coordinate, then x minus it."""
    steps = _STEP * np.eye(len(x))
    return x + np.concatenate([steps[:1] * 0, steps, -steps])


def harvey(posterior: "Posterior", points: np.ndarray) -> np.ndarray:
    """Harvey (1989, 3.4.69): sum_t tr(F^-1 dF_i F^-1 dF_j) / 2 + dv_i' F^-1 dv_j, differenced over a stencil."""
    p = len(points) // 2

    def innovations(row: int) -> tuple[np.ndarray, np.ndarray]:
        values, cov, _ = observed_innovations(posterior.conditioned(points[row : row + 1]))
        return values, cov

    lower, pivots = linalg.ldl(HOST, innovations(0)[1])
    whitener = np.sqrt(linalg.reciprocal(HOST, pivots))[..., None] * linalg.invert_lower(HOST, lower)
    slopes = []
    for i in range(p):
        (v_up, cov_up), (v_down, cov_down) = innovations(1 + i), innovations(1 + p + i)
        parts = whitener @ (v_up - v_down)[..., None], whitener @ (cov_up - cov_down) @ whitener.mT / np.sqrt(2)
        slopes.append(np.concatenate([part.ravel() for part in parts]) / 2)
    return np.array(slopes) @ np.array(slopes).T


def intervals(params: pd.Series, errors: pd.Series, space: ParameterSpace, level: float) -> pd.DataFrame:
    """Normal intervals; for a variance, whose estimate is skewed and positive, normal in its logarithm."""
    reach, variances, (least, most) = normal_quantile(level) * errors, space.variances, space.bounds
    factor = np.exp((reach / params.where(variances & (params > 0))).clip(upper=700))
    lower, upper = (
        (params / factor).where(variances, np.maximum(params - reach, least)),
        (params * factor).where(variances, np.minimum(params + reach, most)),
    )
    return pd.DataFrame({"estimate": params, "se": errors, "lower": lower, "upper": upper})
