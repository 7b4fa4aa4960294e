"""Rows in a temporary file, from which those of any run of series can be fetched."""

import tempfile
import weakref

import numpy as np

from kalmanac.base import StorageError

_STRIDE = 512  # rows between two entries of the index


class Spool:
    """Blocks of records, each in the order of its field `group`. Memory holds only a sparse index of each block."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self._file = tempfile.TemporaryFile(prefix="kalmanac-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._blocks: list[tuple[range, np.ndarray]] = []
        self._length = 0

    def add(self, records: np.ndarray) -> None:
        """Append a block."""
        ordered = _by_group(records)
        try:
            self._file.write(ordered.data)
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"Cannot keep the rows in {tempfile.gettempdir()}: {error.strerror}. "
                "The variable TMPDIR names another folder."
            ) from error
        index = np.append(ordered["group"][::_STRIDE], ordered["group"][-1])
        self._blocks.append((range(self._length, self._length + len(ordered)), index))
        self._length += len(ordered)

    def fetch(self, groups: range) -> np.ndarray:
        """The records of these groups, in the order of the groups and then as they were added."""
        parts = []
        for rows, index in self._blocks:
            first, last = np.searchsorted(index, [groups.start, groups.stop])
            if first < len(index) and last > 0:
                wanted = rows[max(0, first - 1) * _STRIDE : last * _STRIDE]
                self._file.seek(wanted.start * self.dtype.itemsize)
                records = np.frombuffer(self._file.read(len(wanted) * self.dtype.itemsize), self.dtype)
                parts.append(records[slice(*np.searchsorted(records["group"], [groups.start, groups.stop]))])
        return _by_group(np.concatenate(parts))


def _by_group(records: np.ndarray) -> np.ndarray:
    groups = records["group"]
    return records if (groups[1:] >= groups[:-1]).all() else records.take(np.argsort(groups, kind="stable"))
