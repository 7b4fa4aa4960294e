"""How the kernels are compiled."""

import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core import event

from kalmanac_backends.compiled.cache import SealedCache

# Without reference counting, taking a view of an array costs nothing; the price is that kernels cannot
# allocate. Contraction to fused multiply-adds is the only liberty taken with the arithmetic.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inline: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_INTERNAL)
"""A piece of a kernel that is merged into its caller."""

routine: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL)
"""A piece of a kernel that is rarely run, or long enough to be worth a call."""

# Numba's cache notices edits to an entry point's own file only, but it keys on the numbers that the
# entry point closes over. Each therefore closes over this digest of all the kernels' sources, and of the
# modules from which they take constants.
_FOLDER = Path(__file__).parent
_SOURCES = sorted([*_FOLDER.rglob("*.py"), *_FOLDER.parent.glob("*.py")])
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))
_LOCK = threading.Lock()


def reads(ndim: int, dtype: Any = numba.float64) -> Any:
    """The type of a contiguous array that a kernel only reads."""
    return numba.types.Array(dtype, ndim, "C", readonly=True)


def writes(ndim: int, dtype: Any = numba.float64) -> Any:
    """The type of a contiguous array that a kernel fills."""
    return numba.types.Array(dtype, ndim, "C")


class EntryPoint:
    """A kernel that Python calls: compiled for one signature, then read from disk.

    The first use of any loads them all, so that only the first run ever waits for the compiler.
    """

    _all: ClassVar[list["EntryPoint"]] = []

    def __init__(self, define: Callable[[int], Callable[..., Any]], *signature: Any) -> None:
        self._define, self._signature = define, signature
        self._compiled: Any = None
        self._all.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _LOCK:
                for entry in self._all:
                    entry._compiled = entry._compiled or entry._compile()  # noqa: SLF001
        return self._compiled(*arguments)

    def _compile(self) -> Any:
        function = self._define(_DIGEST)
        dispatcher = numba.njit(**_OPTIONS)(function)
        with suppress(RuntimeError, OSError):  # no folder for the cache is writable
            dispatcher._cache = SealedCache(function)  # noqa: SLF001
        dispatcher.compile(self._signature)
        dispatcher.disable_compile()
        return dispatcher


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback`, once, if a kernel has to be compiled inside the block."""

    class Listener(event.Listener):
        called = False

        def on_start(self, _: Any) -> None:
            if not self.called:
                self.called = True
                callback()

        def on_end(self, _: Any) -> None:
            return

    with event.install_listener("numba:compile", Listener()):
        yield
