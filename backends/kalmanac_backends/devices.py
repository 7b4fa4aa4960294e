"""The array interface: everything in which NumPy and CuPy differ."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from kalmanac_backends.errors import BackendError
from kalmanac_backends.system import Array

BACKENDS = ("numpy", "cupy")
_THREADED_SIZE = 400


class Device:
    """NumPy on the host. `xp` is the array module."""

    name = "numpy"
    xp: Any = np
    _scipy = "scipy"

    def put(self, array: Array, dtype: Any = None) -> Array:
        """Move a host array to the device."""
        return self.xp.asarray(array, dtype=dtype)

    def get(self, array: Array) -> Array:
        """Move a device array to the host."""
        return array

    def may_hold(self, condition: Array) -> bool:
        """False if `condition` is known to fail everywhere, so that work which depends on it can be skipped."""
        return bool(condition.any())

    def cholesky(self, matrix: Array) -> Array:
        """Lower factors of a stack. Where one does not exist the result is arbitrary, so check it."""
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:  # one failure is raised for the whole stack
            if matrix.ndim == 2:
                return np.full_like(matrix, np.nan)
            return np.stack([self.cholesky(part) for part in matrix])

    def to_waves(self, values: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
        """The orthonormal cosine transform (DCT-II) along some axes."""
        return self._library("fft").dctn(values, axes=axes, norm="ortho")

    def from_waves(self, waves: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
        """Its inverse, which is also its transpose."""
        return self._library("fft").idctn(waves, axes=axes, norm="ortho")

    def put_sparse(self, matrix: Any, dtype: Any) -> Any:
        """Move one of SciPy's CSR matrices to the device."""
        return self._library("sparse").csr_matrix(matrix.astype(dtype, copy=False))

    def _library(self, name: str) -> Any:
        return importlib.import_module(f"{self._scipy}.{name}")

    def working_memory(self) -> int:
        """Bytes that one chunk of a batch may use."""
        return 2**30


class _CuPy(Device):
    """CuPy on the current CUDA device. No method but `get` waits for the device."""

    name = "cupy"
    _scipy = "cupyx.scipy"

    def __init__(self) -> None:
        try:
            self.xp = importlib.import_module("cupy")
        except ImportError as error:
            raise BackendError(
                "backend='cupy' needs CuPy: install it with `pip install 'cupy-cuda12x[ctk]'` "
                "(the `cupy` extra), or use backend='numpy'."
            ) from error
        if not self.xp.cuda.is_available():
            raise BackendError(
                "backend='cupy' found CuPy but no CUDA device: install NVIDIA's driver on a machine "
                "with a GPU, or use backend='numpy'."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return get_device, (self.name,)  # a module cannot be pickled

    def get(self, array: Array) -> Array:
        return array.get()

    def may_hold(self, condition: Array) -> bool:
        return True

    def cholesky(self, matrix: Array) -> Array:
        return self.xp.linalg.cholesky(matrix)

    def working_memory(self) -> int:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return int(free + self.xp.get_default_memory_pool().free_bytes()) // 2


HOST = Device()


def get_device(backend: str) -> Device:
    """The device behind `backend=`."""
    if backend not in BACKENDS:
        raise BackendError(f"Unknown backend {backend!r}: choose 'numpy' or 'cupy'.")
    return HOST if backend == "numpy" else _CuPy()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SingleThread:
    """The BLAS limit is process-wide, so the first thread in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @contextmanager
    def __call__(self, size: int = 0) -> Iterator[None]:
        if size >= _THREADED_SIZE:
            yield
            return
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


single_thread = _SingleThread()
"""A context in which BLAS runs on one thread, unless its matrices have a `size` at which more would help."""
