"""Pieces of messages: lists of names, hints, and the spelling of an option."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def listing(names: Iterable[object], limit: int = 12, *, quoted: bool = True) -> str:
    """Names for a message, cut short if there are many."""
    shown = [repr(name) if quoted else str(name) for name in names]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def suggest(name: str, known: Sequence[object]) -> str:
    """A sentence with the known name closest to a mistyped one, or with all of them."""
    close = get_close_matches(name, [str(candidate) for candidate in known], n=1)
    return f"Did you mean {close[0]!r}?" if close else f"There are: {listing(known, 25)}."


def setting(name: str, value: object = ...) -> str:
    """An option as it is written in Python and, in brackets, on the command line."""
    if value is ...:
        return f"{name}=... (data.{name}=...)"
    command = f"data.{name}={_as_override(value)}"
    if not command.isascii() or set(command) & set("['"):
        command = f'"{command}"'
    return f"{name}={value!r} ({command})"


def _as_override(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_override, value))}]"
    if isinstance(value, str):
        return value if value.isascii() and value.isidentifier() else f"'{value}'"
    return str(value).lower()


def sentence(clause: str) -> str:
    """A clause with a capital and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."
