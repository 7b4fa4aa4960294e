"""Give each worker of a node a GPU of its own or, where they are too few, a fair share of one's memory.

Slurm's workers load this module as they start, before anything has touched a device.
"""

import os
from collections.abc import Sequence
from typing import Any

WORKERS_VARIABLE = "KALMANAC_WORKERS_OF_JOB"
_USABLE_PERCENT = 90  # each process's CUDA context takes some too


def visible_devices() -> list[str]:
    """Those that Slurm or the user has allowed, if either has."""
    return [device.strip() for device in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if device.strip()]


def environments(devices: Sequence[str]) -> list[dict[str, str]]:
    """The variables of each worker, from the device of each."""
    sharing = {device: devices.count(device) for device in devices}
    limits = {
        device: {"CUPY_GPU_MEMORY_LIMIT": f"{_USABLE_PERCENT / count:.4g}%"}
        for device, count in sharing.items()
        if count > 1
    }
    return [{"CUDA_VISIBLE_DEVICES": device} | limits.get(device, {}) for device in devices]


def dask_setup(worker: Any) -> None:
    """Dask calls this. A job's workers are named job7-0, job7-1 and so on, or job7 if it has one."""
    if devices := visible_devices():
        in_turn = [devices[number % len(devices)] for number in range(int(os.environ[WORKERS_VARIABLE]))]
        os.environ.update(environments(in_turn)[int(str(worker.name).partition("-")[2] or 0)])
