"""Run a portable pass on the device, in chunks of series that fit its memory."""

from collections.abc import Callable

import numpy as np

from kalmanac_backends.chunks import in_chunks
from kalmanac_backends.devices import Device, single_thread
from kalmanac_backends.portable.ledger import Inputs
from kalmanac_backends.system import Array, Pass, Request, System, map_passes


def run(
    loop: Callable[[Inputs, Request], Pass],
    device: Device,
    dtype: str,
    system: System,
    y: Array,
    request: Request,
    all_steps_at_once: bool = False,
    most_series: int = 2**31,
) -> Pass:
    """One pass of `loop` over y (N or 1, T, n)."""
    bytes_per_series = np.dtype(dtype).itemsize * _working_size(system, y.shape, request, all_steps_at_once)

    def run_chunk(system: System, y: Array) -> Pass:
        return map_passes(device.get, loop(Inputs(device, system, y, np.dtype(dtype)), request))

    with single_thread(max(system.design.shape[2:])), np.errstate(all="ignore"):
        return in_chunks(device, system, y, bytes_per_series, run_chunk, most_series)


def _working_size(system: System, shape: tuple[int, ...], request: Request, all_steps_at_once: bool) -> int:
    """Roughly how many numbers a pass holds for one series of data shaped (N, T, n)."""
    _, steps, n = shape
    _, m, d = system.diffuse.shape
    side = m + (min(n, 2 * m) if system.diagonal_noise else n)
    per_step = 3 * (m + n) * (side + 1 + d)
    stored_steps = 4 * steps if all_steps_at_once else steps if request.backward or request.filtered else 1
    return per_step * (stored_steps + 4) + steps * n + sum(array[0].size for array in system)
