"""Compiled kernels on disk. Whatever is wrong with a file costs a compilation, and nothing else.

Numba's own cache writes an index and then the code, so a failure between the two leaves old code under a new key,
and it loads damaged machine code unchecked. Here a kernel is one file, which starts with a hash of its content and
of all that it was compiled from.
"""

import hashlib
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_SEAL_BYTES = 32


class SealedCache(FunctionCache):
    """Numba still chooses the folder, and turns code into bytes and back."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None if it must be compiled."""
        target_context.refresh()
        codegen = target_context.codegen()
        try:
            content = self._file(codegen).read_bytes()
        except OSError:
            return None
        seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal != self._seal(sig, codegen, code):
            return None
        return self._impl.rebuild(target_context, pickle.loads(code))

    def save_overload(self, sig: Any, data: Any) -> None:
        """Replace the file in one step, so that other processes read the old one or the new, if it can be written."""
        if not self._impl.check_cachable(data):
            return
        code, file = dumps(self._impl.reduce(data)), self._file(data.codegen)
        draft = file.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            with suppress(OSError):
                file.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(self._seal(sig, data.codegen, code) + code)
                draft.replace(file)
        finally:
            with suppress(OSError):
                draft.unlink()

    def _file(self, codegen: Any) -> Path:
        """One for each kind of processor, since a cluster's nodes may share the folder."""
        processor = hashlib.sha256(repr(codegen.magic_tuple()).encode()).hexdigest()[:12]
        return Path(self.cache_path, f"{self._impl.filename_base}.{processor}.nbc")

    def _seal(self, sig: Any, codegen: Any, code: bytes) -> bytes:
        source = (self._impl.filename_base, self._impl.locator.get_source_stamp(), self._index_key(sig, codegen))
        origin = repr((numba.__version__, llvmlite.__version__, source))
        return hashlib.sha256(origin.encode() + code).digest()
