"""Run a pass in chunks of series that fit the device's memory."""

from collections.abc import Callable

import numpy as np

from kalmanac_backends.devices import HOST, Device
from kalmanac_backends.errors import BackendError
from kalmanac_backends.system import Array, Pass, System, map_passes


def in_chunks(
    device: Device, system: System, y: Array, bytes_per_series: int, run: Callable[[System, Array], Pass], most: int
) -> Pass:
    """`run` gives the pass of at `most` so many series, on the host. If memory runs out, the chunks are halved."""
    count, done, parts = max(system.batch, len(y)), 0, []
    size = max(1, min(most, count, device.working_memory() // bytes_per_series))
    while done < count:
        rows = slice(done, done + size)
        try:
            parts.append(run(system.take(rows), y if len(y) == 1 else y[rows]))
            done += size
        except MemoryError as error:
            if device is HOST:
                raise
            if size == 1:
                raise BackendError(f"The GPU's memory is too small for one series of this model: {error}") from None
            size //= 2
    return parts[0] if len(parts) == 1 else map_passes(lambda *arrays: np.concatenate(arrays), *parts)
