"""The reader's options, and the way that messages name them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from kalmanac.base import DataError, listing, setting, suggest, warn
from kalmanac.data import clock

_LISTS = ("time", "columns", "covariates", "group", "series", "coordinates", "transform", "missing", "flags")
DOCUMENT_OPTIONS = ("separator", "encoding", "header", "sheet")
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
    group: tuple[str, ...] = ()
    layout: str = "auto"
    transform: tuple[str, ...] = ()
    missing: tuple[str | float, ...] = ()
    series: tuple[str, ...] = ()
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
    max_unpacked: float | None = None
    flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        size = self.max_unpacked
        if size is not None and (isinstance(size, bool) or not isinstance(size, int | float) or not size > 0):
            raise DataError(f"{setting('max_unpacked')} is a positive number of GB; it is {size!r}.")
        for name in ("separator", "encoding", "date_format"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{setting(name)} is text; it is {getattr(self, name)!r}.")
        for flag in self.flags:
            if not isinstance(flag, str) or not flag.strip() or flag[0] in "0123456789.,":
                raise DataError(f"{setting('flags')} lists the letters or signs after numbers; {flag!r} is none.")

    @property
    def is_continuous(self) -> bool:
        """Whether the times stay as they are."""
        return self.step == clock.CONTINUOUS

    @property
    def decimal_mark(self) -> str | None:
        """The character that `decimal` names."""
        return {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)

    def warn_if_given(self, names: Iterable[str], reason: str) -> None:
        """Say that these options have no effect, if they were set."""
        for name in names:
            if getattr(self, name) not in (None, ()):
                warn(f"{setting(name)} has no effect: {reason}.")

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        """Check a caller's keywords. None stands for the default, as `null` does in a config."""
        known = [field.name for field in fields(cls)]
        given: dict[str, Any] = {}
        for name, value in keywords.items():
            if name not in known:
                raise DataError(f"The reader has no option {name!r}. {suggest(name, known)}")
            if value is None or (name in ("group", "series") and isinstance(value, str) and not value):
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
