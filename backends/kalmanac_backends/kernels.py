"""The kernels that can run a pass, and the choice among them. A new one is an entry in `KERNELS`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac_backends.compiled import collapsed
from kalmanac_backends.compiled import driver as compiled
from kalmanac_backends.compiled.across import driver as across
from kalmanac_backends.compiled.lanes import SERIES
from kalmanac_backends.compiled.sparse import SPARSE_SHARE
from kalmanac_backends.cuda import launch as fused
from kalmanac_backends.cuda.selftest import is_trusted
from kalmanac_backends.devices import HOST, Device
from kalmanac_backends.errors import BackendError
from kalmanac_backends.portable import driver as portable
from kalmanac_backends.portable import large, parallel, serial
from kalmanac_backends.system import Array, Pass, Request, System

COMPILED_STATES, CORRELATED_SERIES = 256, 96
"""Above these, BLAS beats the compiled loops. With a sparse transition it never does."""

_FEW_LARGE = 2  # series that take fewer launches one after another than the batched form takes for all

SHORTCUT = "shortcut"
"""The form of the kernels that only "auto" takes. They leave the series that they cannot serve to "sequential"."""


class Job(NamedTuple):
    """A pass that is to be run."""

    device: Device
    dtype: str
    system: System
    y: Array
    request: Request


@dataclass(frozen=True)
class Kernel:
    """One implementation of a filter form, with its smoother and score."""

    form: str
    run: Callable[..., Pass]  # takes the fields of a `Job`
    inverts: str | None = None  # the matrix that must not be singular
    supports: Callable[[Job], bool] = lambda job: True
    suits: Callable[[Job], bool] = lambda job: True  # whether form="auto" may take it
    is_fused: bool = (
        False  # it takes data that stay on the device, and leaves the series that it cannot serve to the CPU
    )


def _can_be_compiled(job: Job) -> bool:
    n, m = job.system.design.shape[2:]
    if job.device is not HOST or job.dtype != "float64" or (n > CORRELATED_SERIES and not job.system.diagonal_noise):
        return False
    if m <= COMPILED_STATES:
        return True
    transition = job.system.transition
    return bool(COMPILED_STATES and np.count_nonzero(transition) <= SPARSE_SHARE * transition.size)


def _gains_across_series(job: Job) -> bool:
    are_many = job.request.side_by_side or max(job.system.batch, len(job.y)) >= SERIES // 2
    return are_many and across.supports(job.system, job.y, job.request) and _can_be_compiled(job)


def _gains_by_collapsing(job: Job) -> bool:
    return collapsed.supports(job.system, job.request) and _can_be_compiled(job)


def _can_be_fused(job: Job) -> bool:
    return job.device is not HOST and fused.supports(job.system, job.request) and is_trusted(job.device)


def _is_large_on_a_gpu(job: Job) -> bool:
    is_plain = job.device is not HOST and not _is_float32(job) and not _has_many_series(job)
    return is_plain and max(job.system.batch, len(job.y)) <= _FEW_LARGE and large.supports(job.system, job.request)


def _on_the_host(run: Callable[[System, Array, Request], Pass]) -> Callable[..., Pass]:
    return lambda _device, _dtype, *inputs: run(*inputs)


def _has_many_series(job: Job) -> bool:
    n, m = job.system.design.shape[2:]
    return job.system.diagonal_noise and n > 2 * m


def _is_float32(job: Job) -> bool:
    return job.dtype == "float32"


def _serial(form: str, inverts: str | None = None, suits: Callable[[Job], bool] = lambda job: True) -> Kernel:
    return Kernel(form, partial(portable.run, partial(serial.run, serial.FORMS[form])), inverts, suits=suits)


KERNELS = (
    Kernel(SHORTCUT, _on_the_host(across.run), suits=_gains_across_series),
    Kernel(SHORTCUT, _on_the_host(collapsed.run), suits=_gains_by_collapsing),
    Kernel(SHORTCUT, fused.run, suits=_can_be_fused, is_fused=True),
    Kernel(SHORTCUT, partial(portable.run, large.run, most_series=1), suits=_is_large_on_a_gpu),
    Kernel("sequential", _on_the_host(compiled.run), supports=_can_be_compiled),
    _serial("sqrt_information", "obs_cov", suits=lambda job: _is_float32(job) and _has_many_series(job)),
    _serial("sqrt", "the covariance of each step's values", suits=_is_float32),
    _serial("information", "obs_cov", suits=_has_many_series),
    _serial("covariance", "the covariance of each step's values"),
    _serial("sequential"),
    Kernel(
        "parallel", partial(portable.run, parallel.run, all_steps_at_once=True), "design state_cov design' + obs_cov"
    ),
)
"""In order of preference."""

FORMS = ("auto", *dict.fromkeys(kernel.form for kernel in KERNELS if kernel.form != SHORTCUT))


def choose_kernel(form: str, job: Job) -> Kernel:
    """The first kernel that supports the job and has this form or, for "auto", suits the job."""
    for kernel in KERNELS:
        if (kernel.suits(job) if form == "auto" else kernel.form == form) and kernel.supports(job):
            return kernel
    raise BackendError(f"No kernel of the {form} form can run this model.")
