"""The progress of a long fit on disk, so that it can go on after an interruption."""

import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kalmanac.base.atomic import atomic_path
from kalmanac.base.errors import StorageError

_FORMAT = 1
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Lists of arrays by key, in a JSON file that belongs to one model, data set and choice of options."""

    def __init__(self, path: str | os.PathLike[str] | None = None, identities: Sequence[str] = ("",)) -> None:
        """A new file is marked with the first of the `identities`; one that exists may bear any."""
        self._path, self._written = None if path is None else Path(path), -np.inf
        self._search = 0
        self._content: dict[str, Any] = {"format": _FORMAT, "fingerprint": identities[0], "entries": {}}
        if self._path is None or not self._path.exists():
            return
        try:
            stored = json.loads(self._path.read_text())
            belongs = stored["format"] == _FORMAT and stored["fingerprint"] in identities
        except (OSError, ValueError, KeyError, TypeError):
            raise StorageError(f"{self._path} is not a checkpoint. Remove it, or name another file.") from None
        if not belongs:
            raise StorageError(f"{self._path} is the checkpoint of another fit. Remove it, or name another file.")
        self._content = stored

    @property
    def active(self) -> bool:
        """Whether there is a file."""
        return self._path is not None

    def next_search(self) -> None:
        """Keep what follows apart from the entries so far: a fit may search more than once."""
        self._search += 1

    def get(self, key: str) -> list[np.ndarray] | None:
        """What was stored under `key`."""
        entry = self._content["entries"].get(f"{self._search} {key}")
        return None if entry is None else [np.array(array) for array in entry]

    def put(self, key: str, arrays: Any) -> None:
        """Store arrays under `key`; the file is rewritten at most once a second."""
        if self._path is None:
            return
        self._content["entries"][f"{self._search} {key}"] = [array.tolist() for array in arrays]
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        """Write the file now."""
        if self._path is not None:
            with atomic_path(self._path) as draft:
                draft.write_text(json.dumps(self._content))
            self._written = time.monotonic()

    def remove(self) -> None:
        """Delete the file of a fit that has finished."""
        if self._path is not None:
            self._path.unlink(missing_ok=True)
