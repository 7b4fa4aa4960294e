"""Data that stay on the device from one pass to the next."""

from functools import cached_property
from typing import Any

import numpy as np

from kalmanac_backends.devices import Device
from kalmanac_backends.system import Array


class Resident:
    """Host data (N, T, n), which are uploaded when a kernel first wants them. A pickle holds the host's alone."""

    def __init__(self, y: Array) -> None:
        self.y, self._uploaded = y, None

    def __reduce__(self) -> tuple[Any, ...]:
        return Resident, (self.y,)

    @property
    def all(self) -> "Selection":
        """Every series, in order."""
        return Selection(self, np.arange(len(self.y)))

    @cached_property
    def zeroed(self) -> "Resident":
        """`zeros_with_gaps` of the data."""
        return Resident(zeros_with_gaps(self.y))

    def fits_on(self, device: Device) -> bool:
        """Whether they leave the device room to work."""
        return self._uploaded is not None or 2 * self.y.nbytes <= device.working_memory()

    def on(self, device: Device) -> Array:
        """(T, n, N), so that neighbouring threads read neighbouring series."""
        if self._uploaded is None:
            self._uploaded = device.put(np.ascontiguousarray(np.moveaxis(self.y, 0, -1)), np.float64)
        return self._uploaded


class Selection:
    """Some series of resident data, in any order and with repeats. It stands for the host array of them."""

    def __init__(self, source: Resident, rows: Array) -> None:
        self.source, self.rows, self.shape = source, rows, (len(rows), *source.y.shape[1:])

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Array | slice) -> "Selection":
        return Selection(self.source, self.rows[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.source.y.take(self.rows, axis=0), dtype)


def zeros_with_gaps(y: Array) -> Array:
    """Data with every observed value set to zero."""
    return Selection(y.source.zeroed, y.rows) if isinstance(y, Selection) else np.where(np.isnan(y), np.nan, 0.0)
