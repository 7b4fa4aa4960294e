"""Carry the estimate of one model over to a larger one.

A model that contains another has a point with the other's likelihood. No rules say which contains which: a few
likely points are tried, and one that beats the larger model's estimate proves that this is no global maximum.
"""

import re
from typing import NamedTuple

import numpy as np

from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.protocols import Embeds, Objective
from kalmanac.parameters.space import ParameterSpace

_SHARE_OF_USUAL_START = 1e-4


class Embedding(NamedTuple):
    """The log-likelihood that the estimate of a smaller model gives the larger, and a start next to it."""

    loglik: float
    start: np.ndarray


def embed(objective: Objective, smaller: Dynamics, estimate: np.ndarray) -> Embedding:
    """The likeliest reading of the (p,) `estimate` of `smaller` as parameters of the objective's model."""
    dynamics, usual = objective.model.dynamics, objective.model.start.candidates[0, 0]
    known = dict(zip(smaller.space.names, estimate, strict=True))
    points = [_by_name(dynamics.space, known, usual, spread) for spread in (True, False)]
    if isinstance(dynamics, Embeds) and type(smaller) is type(dynamics):
        points.append(
            dynamics.embed(smaller, estimate, np.where(np.isin(dynamics.space.names, list(known)), points[0], usual))
        )
    candidates = np.unique(points, axis=0)
    with np.errstate(all="ignore"):
        loglik = objective.evaluate(candidates, np.zeros(len(candidates), int), gradient=False).loglik
    best = int(np.nan_to_num(loglik, nan=-np.inf).argmax())
    # A search cannot leave a variance of exactly zero, nor loadings that are all zero.
    return Embedding(float(loglik[best]), candidates[best] + _SHARE_OF_USUAL_START * (usual - candidates[best]))


def _by_name(space: ParameterSpace, known: dict[str, float], usual: np.ndarray, spread: bool) -> np.ndarray:
    """What the smaller model lacks is zero, if it can be. One value for a group goes to all of it, or to its first."""
    can_be_zero = space.scaling | (space.bounds[0] < 0)
    values, given = np.where(can_be_zero, 0.0, usual), set()
    for position, name in enumerate(space.names):
        on_diagonal = re.sub(r"\.\((.+),\1\)$", r".\1", name)
        group = name.partition(".")[0]
        if name in known or on_diagonal in known:
            values[position] = known[name if name in known else on_diagonal]
        elif group in known and (spread or group not in given):
            values[position] = known[group]
            given.add(group)
    return values
