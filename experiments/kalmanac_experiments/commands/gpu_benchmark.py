"""`kalmanac info --benchmark`: each kernel of the GPU beside the CPU, as a table to paste into a bug report."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import kalmanac as km
from kalmanac.base import collecting_warnings
from kalmanac_backends import get_device
from kalmanac_backends.cuda.selftest import is_trusted
from kalmanac_experiments import console
from kalmanac_experiments.errors import cause_of

SERIES, STEPS, STATES, PIXELS = 20_000, 200, 400, 256
_FORMS = ("sequential", "covariance", "information", "sqrt", "sqrt_information", "parallel")


class _Case(NamedTuple):
    kernel: str
    job: str
    compute: Callable[..., Any]  # takes `backend`
    tolerance: float = 1e-8


def show() -> int:
    """Print the table as Markdown, a row at a time. Returns the exit code."""
    device = get_device("cupy")
    with suppress(Exception):  # the table matters more than its heading
        runtime = device.xp.cuda.runtime
        name = runtime.getDeviceProperties(0)["name"].decode()
        console.show(f"{name}, driver {runtime.driverGetVersion()}, CuPy {device.xp.__version__}")
    is_fused = is_trusted(device)
    console.show(f"The fused kernel {'passes' if is_fused else 'FAILS'} its own check.\n")
    console.show("| Kernel | Job | Difference | CPU, s | GPU, s | CPU / GPU |\n|---|---|---|---|---|---|")
    with collecting_warnings():
        agreements = [_show_row(case) for case in _cases()]
    return int(not (is_fused and all(agreements)))


def _show_row(case: _Case) -> bool:
    try:
        (expected, on_cpu), (found, on_gpu) = (_timed(case, backend) for backend in ("numpy", "cupy"))
    except Exception as error:  # a broken CUDA installation can raise anything
        console.show(f"| {case.kernel} | {case.job} | FAILED: {' '.join(cause_of(error).split())[:200]} | | | |")
        return False
    difference = np.abs(found - expected).max() / np.abs(expected).max()
    agrees = bool(difference <= case.tolerance)
    verdict = f"{difference:.0e}" if agrees else f"{difference:.0e} WRONG"
    console.show(f"| {case.kernel} | {case.job} | {verdict} | {on_cpu:.3f} | {on_gpu:.3f} | {on_cpu / on_gpu:.2g} |")
    return agrees


def _timed(case: _Case, backend: str) -> tuple[np.ndarray, float]:
    """The first call compiles. Results come back to the host, so the time includes the transfers."""
    case.compute(backend=backend)
    began = time.perf_counter()
    result = np.asarray(case.compute(backend=backend), float)
    return result, time.perf_counter() - began


def _cases() -> Iterator[_Case]:
    rng = np.random.default_rng(0)

    def with_gaps(values: np.ndarray) -> np.ndarray:
        return np.where(rng.random(values.shape) < 0.05, np.nan, values)

    def scores(system: km.StateSpace, y: np.ndarray, **options: Any) -> Any:
        return system.score(y, **options).state_cov

    def means(system: km.StateSpace, y: np.ndarray, **options: Any) -> Any:
        return system.smooth(y, **options).mean

    trend = km.StateSpace([[1, 1], [0, 1]], np.diag([0.1, 0.01]), [[1, 0]], 1.0)
    panel, job = with_gaps(rng.normal(size=(SERIES, STEPS, 1)).cumsum(axis=1)), f"of {SERIES:,} trends of {STEPS} steps"
    yield _Case("fused", f"Likelihood {job}", partial(trend.loglik, panel))
    yield _Case("fused", f"Score {job}", partial(scores, trend, panel))
    yield _Case("fused", f"Smoother {job}", partial(means, trend, panel))
    for form in _FORMS:
        yield _Case(form, "Score of 8 trends of 20 steps", partial(scores, trend, panel[:8, :20], method=form))

    mixing, design = rng.normal(size=(2, STATES, STATES)) / (2 * STATES**0.5)
    dense = km.StateSpace(mixing, np.eye(STATES), design, np.eye(STATES), initial_cov=np.eye(STATES))
    yield _Case(
        "large",
        f"Smoother of {STATES} states, 20 steps",
        partial(means, dense, with_gaps(rng.normal(size=(20, STATES)))),
    )

    field = km.IDEM(basis=km.idem.Pixels(PIXELS), bounds=[[0, PIXELS - 1]] * 2)
    params = {"amplitude": 0.6, "width": 0.5, "offset_x": -1.0, "offset_y": 0.5, "obs_var": 0.1, "beta": 0.0}
    params |= {"process_var": 1.0, "process_range": 3.0, "process_smoothness": 1.0}
    frames: Any = field.simulate(params, steps=8).y
    job, away = f"Score of {PIXELS} x {PIXELS} pixels, 8 steps", params | {"amplitude": 0.5}
    yield _Case("matrix-free", job, partial(field.score, frames, away))
    yield _Case("matrix-free", f"{job}, float32", partial(field.score, frames, away, dtype="float32"), 1e-3)
    cloudy = frames.assign(z=with_gaps(frames["z"].to_numpy()))
    yield _Case("matrix-free", f"{job}, with gaps", partial(field.score, cloudy, away, draws=2), 1e-3)
