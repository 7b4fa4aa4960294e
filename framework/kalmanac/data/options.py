"""The reader's options, and the way that messages name them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from kalmanac.errors import DataError

_LISTS = ("time", "columns", "covariates", "coordinates", "transform", "missing")
_CHOICES = {
    "layout": ("auto", "wide", "long", "rows", "spatial"),
    "transform": ("log", "log1p", "zscore"),
    "duplicates": ("error", "mean", "sum", "first", "last"),
    "decimal": (".", ",", "point", "comma"),
    "dayfirst": (True, False),
    "allow_gaps": (True, False),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, checked; those that may hold several values are tuples."""

    time: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    group: str | None = None
    layout: str = "auto"
    transform: tuple[str, ...] = ()
    missing: tuple[str | float, ...] = ()
    series: str | None = None
    value: str | None = None
    coordinates: tuple[str, ...] = ()
    step: str | float | None = None
    duplicates: str = "error"
    allow_gaps: bool = False
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        """Check a caller's keywords. None stands for the default, as `null` does in a config."""
        known = [field.name for field in fields(cls)]
        given: dict[str, Any] = {}
        for name, value in keywords.items():
            if name not in known:
                raise DataError(f"The reader has no option {name!r}. {suggest(name, known)}")
            if value is None:
                continue
            several = isinstance(value, Iterable) and not isinstance(value, str)
            if several and name not in _LISTS:
                raise DataError(f"The option {name} takes one value, not {value}.")
            items = tuple(value) if several else (value,)
            for item in items:
                if name in _CHOICES and item not in _CHOICES[name]:
                    raise DataError(f"{name}={item!r} is not known. Choose from {listing(_CHOICES[name])}.")
            given[name] = items if name in _LISTS else value
        return cls(**given)


def setting(name: str, value: object = ...) -> str:
    """An option as it is written in Python and, in brackets, on the command line."""
    if value is ...:
        return f"{name}=... (data.{name}=...)"
    command = f"data.{name}={_as_override(value)}"
    if not command.isascii() or set(command) & set("['"):
        command = f'"{command}"'
    return f"{name}={value!r} ({command})"


def listing(names: Iterable[object], limit: int = 12, *, quoted: bool = True) -> str:
    """Names for a message, cut short if there are many."""
    shown = [repr(name) if quoted else str(name) for name in names]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def suggest(name: str, known: Sequence[object]) -> str:
    """A sentence with the known name closest to a mistyped one, or with all of them."""
    close = get_close_matches(name, [str(candidate) for candidate in known], n=1)
    return f"Did you mean {close[0]!r}?" if close else f"There are: {listing(known, 25)}."


def _as_override(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_override, value))}]"
    if isinstance(value, str):
        return value if value.isascii() and value.isidentifier() else f"'{value}'"
    return str(value).lower()
