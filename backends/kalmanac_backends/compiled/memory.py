"""Memory for the kernels, which cannot allocate."""

import math
import threading
from functools import lru_cache

import numpy as np

from kalmanac_backends.compiled.lanes import LANES

_LARGEST_KEPT = 2**17  # doubles


def aligned(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Uninitialised arrays in which no lane straddles two cache lines."""
    sizes = [math.prod(shape) for shape in shapes]
    memory, arrays = np.empty(sum(sizes) + LANES * (len(sizes) + 1)), []
    start = -memory.ctypes.data // 8 % LANES
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(memory[start : start + size].reshape(shape))
        start += (size + LANES - 1) & -LANES
    return arrays


def scratch(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """`aligned` arrays that the next call in this thread may get again. A small pass costs less than making them."""
    return _kept(threading.get_ident(), shapes) or aligned(*shapes)


@lru_cache(32)
def _kept(thread: int, shapes: tuple[tuple[int, ...], ...]) -> list[np.ndarray] | None:
    return aligned(*shapes) if sum(map(math.prod, shapes)) <= _LARGEST_KEPT else None
