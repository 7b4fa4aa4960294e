"""Kalman kernels: arrays in, arrays out. Internal to Kalmanac; programs should import `kalmanac`."""

from kalmanac_backends.compiled import stationary
from kalmanac_backends.compiled.arma.driver import Arma, Differenced
from kalmanac_backends.compiled.arma.driver import run as arma_pass
from kalmanac_backends.compiled.decay import decay_terms
from kalmanac_backends.compiled.jit import on_compile
from kalmanac_backends.compiled.scaling import spread_start
from kalmanac_backends.devices import HOST, Device, device_of, get_device, single_thread
from kalmanac_backends.dispatch import Backend
from kalmanac_backends.errors import KalmanacError, KalmanacWarning
from kalmanac_backends.linalg import cholesky, diagonal, embed, symmetric
from kalmanac_backends.resident import Resident, zeros_with_gaps
from kalmanac_backends.selfcheck import check_backends
from kalmanac_backends.system import (
    DIFFERENTIABLE,
    LOG_2PI,
    TIMED,
    Array,
    Augmented,
    Failure,
    FreeStates,
    Pass,
    Request,
    System,
    map_passes,
)
