"""The covariance of the estimates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, normal_quantile, require_memory, warn
from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.protocols import Conditional, needs_scoring
from kalmanac.estimation.scoring import SampledSurface
from kalmanac.estimation.searches import SATURATED
from kalmanac.estimation.surface import Curvature, Surface, exact_curvature
from kalmanac.inference.harvey import harvey_information
from kalmanac.parameters.space import ParameterSpace

_FAR = 2.5  # a bounded coordinate beyond this is within a hundredth of its limit


class Uncertainty(NamedTuple):
    """Of the estimates."""

    covariance: np.ndarray
    monte_carlo_errors: np.ndarray | None = None  # if they are the root of a sampled score


def uncertainty(conditional: Conditional, scale: np.ndarray, method: str) -> Uncertainty:
    """The inverse information, found in unconstrained coordinates and carried to the parameters.

    Inside the constraints that equals the inverse in the parameters themselves. On a boundary it holds
    the parameters there, which get NaN. `scale` is (1, p).
    """
    if method not in ("observed", "harvey"):
        raise ModelError(f"Unknown method {method!r} for standard errors: choose 'observed' or 'harvey'.")
    objective, params, space = conditional.objective, conditional.params, conditional.dynamics.space
    if not (p := len(space)):
        return Uncertainty(np.zeros((0, 0)))
    require_memory(80.0 * p * p, f"The covariance of {p:,} parameters")
    if method == "harvey" and not objective.exact:
        raise ModelError("Harvey's form of the information is for Gaussian data in closed form; use method='observed'.")
    x, surface = space.release(params, scale), Surface.of(objective, scale, ONLY_DATASET)
    sampled = None
    with np.errstate(all="ignore"):
        if needs_scoring(objective):
            sampled = (scoring := SampledSurface(objective, scale)).at(x[0])
            information = scoring.information(sampled)[None]
        elif method == "observed":
            # The sampled gradient of a field is differenced itself, and too rough to be differenced again.
            smooth = (objective.approximation or objective) if objective.model.observed.is_reduced else objective
            information = exact_curvature(Surface.of(smooth, scale, ONLY_DATASET), x, ONLY_DATASET)
        else:
            information = harvey_information(objective.model, x, scale)[None]
        gradient = surface.function(x, ONLY_DATASET)[1][0] if sampled is None else sampled.gradient
    (roots,), (directions,), (sizes,) = Curvature.of(np.nan_to_num(information))
    curved = roots > max(1e-8, objective.relative_error**0.5)
    jacobian = space.pull_back(x.repeat(p, axis=0), scale, np.eye(p))
    # A singular covariance can still move among those of its rank; only its cells that cannot are held.
    at_limit = space.on_boundary(params)[0] & ~(space.joint & (params[0] != 0))
    has_levelled_off = space.saturating & (sizes < SATURATED) & (np.abs(x[0]) > _FAR)
    held = at_limit | has_levelled_off
    whitening = directions[:, curved] / np.sqrt(roots[curved])
    reach = np.abs(jacobian) @ np.maximum(sizes, 1e-12) ** -0.5
    unknown = (np.abs(jacobian @ directions[:, ~curved]) > 1e-3 * reach[:, None]).any(axis=1) & ~held
    if (gain := 0.5 * np.sum((gradient @ whitening) ** 2)) > 1:
        message = f"The log-likelihood of these data still rises from these parameters, by about {gain:.3g}"
        warn(f"{message}, so their standard errors are rough.")
    if unknown.any():
        warn(f"The likelihood is flat, or not at a maximum, in {space.listed(unknown)}: they have no standard error.")
    blank = held | unknown
    covariance = np.where(blank[:, None] | blank, np.nan, (jacobian @ whitening) @ (jacobian @ whitening).T)
    if sampled is None:
        return Uncertainty(covariance)
    response = jacobian @ whitening @ whitening.T  # of the estimates to an error in the score
    return Uncertainty(covariance, np.where(blank, np.nan, np.sqrt(np.vecdot(response @ sampled.noise, response))))


def intervals(params: pd.Series, errors: pd.Series, space: ParameterSpace, level: float) -> pd.DataFrame:
    """Normal intervals; for a variance, whose estimate is skewed and positive, normal in its logarithm."""
    estimate, se, variances, (lower_bound, upper_bound) = (
        params.to_numpy(),
        errors.to_numpy(),
        space.variances,
        space.bounds,
    )
    reach = normal_quantile(level) * se
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(np.minimum(reach / np.where(variances & (estimate > 0), estimate, np.nan), 700))
        lower = np.where(variances, estimate / factor, np.maximum(estimate - reach, lower_bound))
        upper = np.where(variances, estimate * factor, np.minimum(estimate + reach, upper_bound))
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, params.index)
