"""Flags: the marks that statistical offices put after a number or a time, as in `5150 p`, `3.6(P)` or `2020*`."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

# A cell is a number, a sign for no value, or nothing; and then the rest. Python and Arrow both read this pattern.
_PARTS = (
    "^(?P<value>[-+\u2212($€£¥ ]*[.,]?[0-9](?:[0-9.,]|[ '\u00a0\u2009\u202f\u2019][0-9])*"
    "(?:[eE][-+\u2212]?[0-9]+)?[%)]?|:|[.]{1,3}|-{1,3}|)(?P<rest>.*)$"
)
# Signs, raised letters and footnotes. A bracketed k or m is left out, since it may stand for thousands or millions.
_MARK = r"(?:[*#†‡§ᵃ-ᶻʰ-ʸ]|[(\[](?:[a-jln-zA-JLN-Z]|[0-9][0-9]?|(?:[Nn]ote ?|YR)[0-9]+)[)\]])"
# The letters of Eurostat and Statistics Canada. Those that may change a number's size (k, M, B, bn) are no flags,
# nor are the points of the compass that change its sign (S, W).
_LETTERS = r"\s+(?!bn)[bcdefinprsuz]{1,4}|\s*[cdefinprsuzACDEPR]"
_AFTER_A_NUMBER = re.compile(rf"(?:{_LETTERS})?(?:[\s,]*{_MARK})*")
_AFTER_NO_VALUE = re.compile(r"\s*@?[A-Za-z]{1,4}")
_IN_PLACE_OF_A_NUMBER = re.compile(r"\*+|[(\[](?:[A-Za-z]|NA)[)\]]")
_AFTER_A_TIME = rf"([0-9]{{4}}) ?[eprEPR]$|([0-9])(?: *{_MARK})+$"
_CODE = re.compile(r"\d+[A-Za-z]+")


def split_flag(cell: str) -> tuple[str, str]:
    """Split a cell into the number that it starts with, if any, and the rest."""
    parts = re.match(_PARTS, cell)
    return (parts["value"], parts["rest"]) if parts else ("", cell)


def is_flagged_number(cell: str, *, or_code: bool = False) -> bool:
    """Whether a cell is a number with a usual flag. One such as 1A or 20d is as likely a code; `or_code` admits it."""
    value, rest = split_flag(cell)
    is_flagged = rest and re.search("[0-9]", value) and _AFTER_A_NUMBER.fullmatch(rest)
    return bool(is_flagged and (or_code or not _CODE.fullmatch(cell)))


def is_flagged_blank(cell: str) -> bool:
    """Whether a cell has a flag and no number, as `: c`, `[x]` and `***` have."""
    if cell[-1:].isdigit():  # as most cells do, so this saves time
        return False
    value, rest = split_flag(cell)
    if not value:
        return _IN_PLACE_OF_A_NUMBER.fullmatch(rest) is not None
    return not value.strip(":.-") and rest[:1].isspace() and _AFTER_NO_VALUE.fullmatch(rest) is not None


def without_flags(cells: pa.ChunkedArray, own: Sequence[str]) -> tuple[pa.ChunkedArray, list[str]]:
    """Take the usual flags, and the user's `own`, off trimmed cells. Return the cells and the flags that they had.

    A cell that held only a flag becomes empty. Any other text stays, for the caller to refuse.
    """
    parts = pc.extract_regex(cells, _PARTS)
    values, rests = pc.struct_field(parts, "value"), pc.struct_field(parts, "rest")
    has_number = pc.match_substring_regex(values, "[0-9]")
    suffixes = pc.unique(rests.filter(has_number)).to_pylist()
    flags = [suffix for suffix in suffixes if suffix and _AFTER_A_NUMBER.fullmatch(_less(suffix, own))]
    words = pc.unique(cells.filter(pc.invert(has_number))).to_pylist()
    blanks = [word for word in words if is_flagged_blank(word) or word in own]
    is_flagged = pc.and_kleene(pc.is_in(rests, pa.array(flags, pa.string())), has_number)
    bare = pc.if_else(pc.fill_null(is_flagged, False), values, cells)
    bare = pc.if_else(pc.is_in(cells, pa.array(blanks, pa.string())), "", bare)
    return bare, list(dict.fromkeys([*(flag.strip() for flag in flags), *blanks]))


def time_without_flag(cell: str) -> str:
    """A time such as `2020 [p]`, `2020p` or `2020 [YR2020]` without its flag."""
    return re.sub(_AFTER_A_TIME, r"\1\2", cell)


def times_without_flags(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """`time_without_flag` for a column of text."""
    return pc.replace_substring_regex(cells, _AFTER_A_TIME, r"\1\2")


def is_flag(cell: str) -> bool:
    """Whether a cell holds just the flag of the number before it."""
    return _AFTER_A_NUMBER.fullmatch(f" {cell}") is not None


def _less(suffix: str, own: Sequence[str]) -> str:
    """What is left of a number's suffix without the user's own flags."""
    for flag in sorted(own, key=len, reverse=True):
        suffix = suffix.replace(flag, "")
    return suffix.rstrip()
