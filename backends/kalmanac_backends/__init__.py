"""Kalman kernels: arrays in, arrays out. Internal to Kalmanac; programs should import `kalmanac`."""

from kalmanac_backends.compiled.jit import on_compile
from kalmanac_backends.dispatch import Backend
from kalmanac_backends.selfcheck import check_backends
from kalmanac_backends.system import Array, Failure, Pass, Request, System

__all__ = ["Array", "Backend", "Failure", "Pass", "Request", "System", "check_backends", "on_compile"]
