"""The diffuse and the marginal likelihood."""

from dataclasses import replace

import numpy as np

from kalmanac.base import ModelError
from kalmanac.statespace.arrays import with_unit_noise
from kalmanac_backends import LOG_2PI, Backend, Pass, Request, System, zeros_with_gaps

KINDS = ("diffuse", "marginal")


def check_kind(kind: str) -> str:
    """Refuse an unknown kind of likelihood."""
    if kind not in KINDS:
        raise ModelError(f"Unknown likelihood {kind!r}: choose 'diffuse' or 'marginal'.")
    return kind


def likelihood_pass(backend: Backend, system: System, y: np.ndarray, request: Request, kind: str = "diffuse") -> Pass:
    """A pass whose `loglik` and `score` are of the likelihood `kind`."""
    result = backend.run(system, y, request)
    if kind == "marginal" and system.diffuse.shape[2]:
        # log|X'X| is, up to constants, minus twice the likelihood of zeros under unit noise and fixed states.
        zeroed = ("state_cov", "state_intercept", "obs_intercept", "initial_mean", "initial_cov")
        bare = with_unit_noise(system)._replace(**{name: np.zeros_like(getattr(system, name)[:1]) for name in zeroed})
        shaping = tuple(name for name in request.score if name in ("transition", "design"))
        regression = replace(backend, form="auto").run(bare, zeros_with_gaps(y), Request(score=shaping))
        result.loglik = result.loglik - regression.loglik - 0.5 * LOG_2PI * (regression.count - regression.rank)
        for name in shaping:
            result.score[name] = result.score[name] - regression.score[name]
    return result
