"""The progress of a long fit on disk, so that it can go on after an interruption."""

import hashlib
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kalmanac.base.atomic import atomic_path
from kalmanac.base.errors import StorageError
from kalmanac.base.identity import Identities
from kalmanac.base.signature import Signature, signed

_FORMAT = 2  # version 1 has no checksum
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Lists of arrays by key, in a JSON file that belongs to one model, data set and choice of options."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        identity: Identities | None = None,
        signature: Signature | None = None,
    ) -> None:
        """A new file is marked with the `identity` of its call. One that exists must bear it, and be undamaged."""
        self.path, self._written = None if path is None else Path(path).expanduser(), -np.inf
        self._search = 0
        content: dict[str, Any] = {"entries": {}}
        if self.path is not None and identity is not None:
            content = identity.marks() | (_read(self.path, identity) if self.path.exists() else content)
        self._content: dict[str, Any] = signed(content, signature, self.path) | {"format": _FORMAT}

    @property
    def active(self) -> bool:
        """Whether there is a file."""
        return self.path is not None

    def next_search(self) -> None:
        """Keep what follows apart from the entries so far: a fit may search more than once."""
        self._search += 1

    def get(self, key: str, like: Sequence[np.ndarray]) -> list[np.ndarray] | None:
        """What was stored under `key`, if anything. It must have the sizes and types of the arrays `like`."""
        if (entry := self._content["entries"].get(f"{self._search} {key}")) is None:
            return None
        arrays = list(map(np.array, entry))
        if len(arrays) != len(like) or not all(map(_can_stand_for, arrays, like)):
            raise _damaged(self.path)
        return [array.reshape(template.shape) for array, template in zip(arrays, like, strict=True)]

    def get_first_rows(self, key: str, like: np.ndarray) -> np.ndarray:
        """`like`, with its first rows replaced by those stored under `key`. A release may have had fewer."""
        entry = self._content["entries"].get(f"{self._search} {key}") or [()]
        count = np.size(entry[0]) // max(like.shape[1], 1)
        [stored] = self.get(key, [like[: count or None]]) or [like]
        return np.concatenate([stored, like[len(stored) :]])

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
                draft.write_text(json.dumps(self._content | {"checksum": _checksum(self._content)}))
            self._written = time.monotonic()

    def remove(self) -> None:
        """Delete the file of a fit that has finished."""
        if self.path is not None:
            self.path.unlink(missing_ok=True)


def _read(path: Path, identity: Identities) -> dict[str, Any]:
    """The content of an undamaged file of this call, without its checksum."""
    try:
        stored = json.loads(path.read_bytes())
        version, checksum, belongs = stored["format"], stored.pop("checksum", None), identity.matches(stored)
        arrays = [np.array(array) for entry in stored["entries"].values() for array in entry]
    except OSError as error:
        raise StorageError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise StorageError(f"{path} is not a checkpoint, or is damaged. Remove it, or name another file.") from None
    if (version != 1 or checksum is not None) and checksum != _checksum(stored):
        raise _damaged(path)
    if version not in (1, _FORMAT):
        raise StorageError(f"{path} is a checkpoint of a later Kalmanac. Upgrade Kalmanac, or name another file.")
    if not belongs:
        raise StorageError(f"{path} is the checkpoint of another fit. Remove it, or name another file.")
    if not all(array.ndim and array.dtype.kind in "fib" for array in arrays):
        raise _damaged(path)
    return stored


def _checksum(content: dict[str, Any]) -> str:
    """A hash of all but the signature, which is checked against the code itself."""
    covered = {name: part for name, part in content.items() if name != "signature"}
    return hashlib.sha256(json.dumps(covered).encode()).hexdigest()


def _can_stand_for(array: np.ndarray, template: np.ndarray) -> bool:
    return array.size == template.size and (not array.size or array.dtype.kind == template.dtype.kind)


def _damaged(path: Path | None) -> StorageError:
    return StorageError(f"The checkpoint {path} is damaged. Remove it, and the work begins again.")
