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
from kalmanac.base.signature import Signature, signed

_FORMAT = 1
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Lists of arrays by key, in a JSON file that belongs to one model, data set and choice of options."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        identities: Sequence[str] = ("",),
        signature: Signature | None = None,
    ) -> None:
        """A new file is marked with the first of the `identities`; one that exists may bear any."""
        self.path, self._written = None if path is None else Path(path), -np.inf
        self._search = 0
        content = {"format": _FORMAT, "fingerprint": identities[0], "entries": {}}
        if self.path is not None and self.path.exists():
            content = _read(self.path, identities)
        self._content = signed(content, signature, self.path)

    @property
    def active(self) -> bool:
        """Whether there is a file."""
        return self.path is not None

    def next_search(self) -> None:
        """Keep what follows apart from the entries so far: a fit may search more than once."""
        self._search += 1

    def get(self, key: str) -> list[np.ndarray] | None:
        """What was stored under `key`."""
        entry = self._content["entries"].get(f"{self._search} {key}")
        return None if entry is None else [np.array(array) for array in entry]

    def entries(self) -> list[list[np.ndarray]]:
        """All that was stored for the present search."""
        stored = self._content["entries"].items()
        return [list(map(np.array, entry)) for key, entry in stored if key.startswith(f"{self._search} ")]

    def put(self, key: str, arrays: Any) -> None:
        """Store arrays under `key`; the file is rewritten at most once a second."""
        if self.path is None:
            return
        self._content["entries"][f"{self._search} {key}"] = [array.tolist() for array in arrays]
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        """Write the file now."""
        if self.path is not None:
            with atomic_path(self.path) as draft:
                draft.write_text(json.dumps(self._content))
            self._written = time.monotonic()

    def remove(self) -> None:
        """Delete the file of a fit that has finished."""
        if self.path is not None:
            self.path.unlink(missing_ok=True)


def _read(path: Path, identities: Sequence[str]) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_text())
        belongs = stored["format"] == _FORMAT and stored["fingerprint"] in identities
    except (OSError, ValueError, KeyError, TypeError):
        raise StorageError(f"{path} is not a checkpoint. Remove it, or name another file.") from None
    if not belongs:
        raise StorageError(f"{path} is the checkpoint of another fit. Remove it, or name another file.")
    return stored
