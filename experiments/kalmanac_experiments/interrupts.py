"""Ctrl-C and SIGTERM stop the command once, and never in the middle of a write to the store."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PATIENCE = 15.0
"""Seconds after the first signal from which another one stops the command wherever it is."""


@dataclass
class _State:
    depth: int = 0  # of `uninterrupted` blocks
    deferred: bool = False
    first_signal: float | None = None


_state = _State()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn either signal into a `KeyboardInterrupt` for the length of a command, unless it is being ignored."""
    _state.deferred, _state.first_signal = False, None
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _on_signal) for number in heeded}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """For the import of a library that sets its own."""
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let the main thread finish the block before a signal takes effect."""
    _state.depth += 1
    try:
        yield
    finally:
        _state.depth -= 1
        if _state.deferred and not _state.depth:
            _state.deferred = False
            raise KeyboardInterrupt


def _on_signal(*_: object) -> None:
    if _state.first_signal is None:
        _state.first_signal = time.monotonic()
    if time.monotonic() > _state.first_signal + _PATIENCE:
        raise KeyboardInterrupt
    if _is_stopping():
        return
    if not _state.depth:
        raise KeyboardInterrupt
    _state.deferred = True


def _is_stopping() -> bool:
    """Whether the main thread is cleaning up after an earlier signal."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
