"""Before its first use in a process, the fused kernel must give the CPU's answers on a tiny case."""

import threading
import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from kalmanac_backends.compiled.across import driver as across
from kalmanac_backends.cuda import launch
from kalmanac_backends.devices import Device, get_device
from kalmanac_backends.errors import KalmanacWarning
from kalmanac_backends.system import DIFFERENTIABLE, Array, Pass, Request, System

TOLERANCE = 1e-10
REQUEST = Request(mean=True, cov=True, score=DIFFERENTIABLE)
_LOCK = threading.Lock()


def tiny_case() -> tuple[System, Array]:
    """More series than a block has threads, with gaps, a diffuse state, and arrays that vary by series and by step."""
    rng, count, steps = np.random.default_rng(0), 70, 20
    system = System(
        transition=np.array([[[[1.0, 0.3], [0.0, 0.6]]]]),
        state_cov=np.array([[0.5, 0.1], [0.1, 0.3]]) * (0.5 + rng.random((count, 1, 1, 1))),
        design=rng.normal(size=(1, steps, 3, 2)),
        obs_cov=1 + rng.random((count, 1, 3)),
        state_intercept=rng.normal(size=(1, 1, 2)),
        obs_intercept=rng.normal(size=(count, steps, 3)),
        initial_mean=np.zeros((1, 2)),
        initial_cov=np.eye(2)[None],
        diffuse=np.array([[[1.0], [0.0]]]),
    )
    return system, np.where(rng.random((count, steps, 3)) < 0.2, np.nan, rng.normal(size=(count, steps, 3)))


def difference(found: Pass, expected: Pass) -> float:
    """The largest, relative to each array's size, between two answers to `REQUEST`. NaN counts as infinite."""

    def arrays(result: Pass) -> list[Any]:
        totals = [result.logdet, result.squares, result.evidence] if result.loglik is None else [result.loglik]
        return [1 + result.failure, *totals, result.mean, result.cov, *result.score.values()]

    pairs = zip(arrays(found), arrays(expected), strict=True)
    errors = [np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1.0) for ours, theirs in pairs]
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def is_trusted(device: Device) -> bool:
    """If it is not, there is one warning, and the portable kernels take its place."""
    with _LOCK:
        return _passes(device.xp)


@lru_cache(1)
def _passes(_module: Any) -> bool:
    system, y = tiny_case()
    try:
        error = difference(
            launch.run(get_device("cupy"), "float64", system, y, REQUEST), across.run(system, y, REQUEST)
        )
        fault = None if error <= TOLERANCE else f"it differs from the CPU's by {error:.1e}"
    except Exception as failure:  # a broken CUDA installation can raise anything
        fault = f"{type(failure).__name__}: {str(failure)[:300]}"
    if fault:
        message = f"The fused GPU kernel failed its check ({fault}). Far slower kernels take its place."
        warnings.warn(f"{message} Please report this, with `kalmanac info --benchmark`.", KalmanacWarning, 2)
    return fault is None
