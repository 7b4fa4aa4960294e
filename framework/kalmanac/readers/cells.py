"""Cells as numbers: missing codes, decimal marks, thousands separators and signs."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, setting
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet

_NA_WORDS = "na n/a n.a. n.a nan -nan nat null none nil missing <na> #n/a #na #n/d #nv \\n k.a."
_NA_SIGNS = "? : . .. ... - -- --- \u2013 \u2014 \u2026"
MISSING = frozenset(["", *_NA_WORDS.split(), *_NA_SIGNS.split()])
_SPACES = "[ '\u00a0\u2009\u202f\u2019]"
_UNITS = "%$€£¥"
_NUMBER = re.compile(
    rf"(?i)[(\-+\u2212{_UNITS} ]*[.,]?\d([\d.,]|{_SPACES}\d{{3}})*"
    rf"(e[-+\u2212]?\d+)?[){_UNITS}\s-]*|true|false"
)
_MEASURE = re.compile(r"[<>~≈]?\s*[-+]?[\d.,]+(\s\D+|[^\w]*)|[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_RESPELLINGS = {"\u2212": "-", r"^\((.*)\)$|^(.*\d)-$": r"-\1\2", "^true$": "1", "^false$": "0"}
_OTHER = {".": ",", ",": "."}
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_MARK_NAMES = {".": "point", ",": "comma"}
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_SAMPLE = 500


def is_number(cell: str) -> bool:
    """Whether a cell is a number under any convention."""
    return len(cell) < 64 and _NUMBER.fullmatch(cell) is not None and not re.match(r"\d+\.\d\d?\.\d", cell)


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether a column is stored as text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_blank(column: pa.ChunkedArray, words: frozenset[str] = MISSING) -> np.ndarray:
    """Which cells are empty, or hold one of the `words`."""
    blank = column.is_null(nan_is_null=True)
    if is_text(column):
        found = [cell for cell in column.unique().to_pylist() if cell is not None and cell.strip().lower() in words]
        blank = pc.or_(blank, pc.is_in(column, pa.array(found, pa.string()))) if found else blank
    return blank.to_numpy()


def sample(column: pa.ChunkedArray) -> list[str]:
    """Some cells of a text column from all along it, leaving out those that mean missing."""
    spread = column
    if len(column) > _SAMPLE:
        starts = np.linspace(0, len(column) - _SAMPLE // 10, 10).astype(int)
        spread = pa.chunked_array([c for start in starts for c in column.slice(start, _SAMPLE // 10).chunks])
    cells = [cell.strip() for cell in spread.to_pylist() if cell]
    if not (cells := [cell for cell in cells if cell.lower() not in MISSING]) and spread is not column:
        return _clean(column, ()).drop_null()[:_SAMPLE].to_pylist()
    return cells


def holds_numbers(column: pa.ChunkedArray) -> bool:
    """Whether a column is meant as numbers, even if flawed or empty, rather than as names or dates."""
    if not is_text(column):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
        return pa.types.is_null(kind) or any(check(kind) for check in checks)
    if len(column) and is_number(column[0].as_py() or ""):
        return True
    cells = sample(column)
    return any(map(is_number, cells)) or 2 * sum(bool(_MEASURE.fullmatch(c)) for c in cells) >= len(cells)


def read_numbers(sheet: Sheet, names: Sequence[str], options: Options) -> dict[str, np.ndarray]:
    """The named columns as floats, with NaN for what is missing."""
    texts = {name: sheet.columns[name] for name in names if is_text(sheet.columns[name])}
    mark = _MARKS[options.decimal] if options.decimal else _decimal_mark(sheet, texts)
    words = [str(code).strip().lower() for code in options.missing]
    codes = [float(word) for word in (w.replace(",", ".") for w in words) if re.match(_PLAIN, word)]
    numbers = {}
    for name in names:
        if name in texts:
            values, own_mark = _parse(sheet, name, mark, words, declared=options.decimal is not None)
            if _has_marks(texts[name]):
                sheet.decimal_marks[name] = own_mark
        elif holds_numbers(column := sheet.columns[name]):
            values = column.cast(pa.float64(), safe=False).to_numpy()
        else:
            raise DataError(f"The column {name!r} holds values of type {column.type}, not numbers.")
        if codes:
            values = np.where(np.isin(values, codes) | np.isin(values, np.array(codes, np.float32)), np.nan, values)
        _inspect(values, sheet, name)
        numbers[name] = values
    return numbers


def _has_marks(text: pa.ChunkedArray) -> bool:
    """Most columns show in their first cells that they have."""
    return any(_first_match(part.cast(pa.string()), r"[.,]\d") is not None for part in (text[:_SAMPLE], text))


def _inspect(values: np.ndarray, sheet: Sheet, name: str) -> None:
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"The value at {sheet.place(int(infinite.argmax()), name)} is infinite. Mend it, or treat such "
            f"values as missing with {setting('missing', ['inf', '-inf'])}."
        )
    lowest = float(np.fmin.reduce(values, initial=0.0))
    if lowest in _SENTINELS and not (values[values != lowest] < lowest / 2).any():
        code = int(lowest) if lowest % 1 == 0 else lowest
        sheet.notes.append(
            f"{code} at {sheet.place(int(np.argmax(values == lowest)), name)} was read as a number; if it "
            f"means missing, give {setting('missing', [code])}."
        )


def _clean(column: pa.ChunkedArray, words: Sequence[str]) -> pa.ChunkedArray:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string())))
    return pc.if_else(pc.is_in(text, pa.array([*MISSING, *words])), None, text)


def _cast(text: pa.ChunkedArray) -> np.ndarray | None:
    try:
        return text.cast(pa.float64()).to_numpy()
    except pa.ArrowException:
        return None


def _grouped(separator: str) -> str:
    """The pattern of a whole number with its thousands set off, in threes or in the Indian way."""
    return rf"^[^\d.,]*[1-9]\d{{0,2}}({separator}\d{{2,3}})*{separator}\d{{3}}"


def _parse(sheet: Sheet, name: str, mark: str, words: list[str], declared: bool) -> tuple[np.ndarray, str]:
    """The numbers, and the decimal mark by which they were read."""
    column = sheet.columns[name]
    if mark == "." and not words and (values := _cast(column)) is not None:
        return values, mark
    text = _clean(column, words)
    if mark == "." and (values := _cast(text)) is not None:
        return values, mark
    if not declared and len(own := _proven_marks(text)) == 1:
        mark = own.pop()
    for unit in _UNITS:
        if pc.all(pc.match_substring(text, unit)).as_py():
            text = pc.utf8_trim_whitespace(pc.replace_substring(text, unit, "", max_replacements=1))
            sheet.notes.append(f"The sign {unit} was dropped from the numbers of {name!r}.")
    text = _plainly(text, mark)
    if (position := _first_match(text, _PLAIN, matches=False)) is not None:
        raise _not_a_number(column[position].as_py().strip(), sheet.place(position, name), mark)
    return text.cast(pa.float64()).to_numpy(), mark


def _plainly(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Numbers with a leading minus, no thousands separators and a decimal point."""
    for pattern, plain in _RESPELLINGS.items():
        text = pc.replace_substring_regex(text, pattern, plain)
    for separator in (re.escape(_OTHER[mark]), _SPACES):
        grouped = pc.match_substring_regex(text, rf"{_grouped(separator)}({re.escape(mark)}\d*)?$")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    # Beside decimal commas, a point that is left over must fail rather than mark decimals too.
    return text if mark == "." else pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")


def _not_a_number(cell: str, place: str, mark: str) -> DataError:
    if is_number(cell) and _OTHER[mark] in cell:
        return DataError(
            f"{cell!r} at {place} is not a number with a decimal {_MARK_NAMES[mark]}. Write all numbers one "
            f"way, or give {setting('decimal', _MARK_NAMES[_OTHER[mark]])}."
        )
    return DataError(
        f"{cell[:40]!r} at {place} is not a number. Mend it, treat it as missing with "
        f"{setting('missing', [cell[:40]])}, or leave that column out with {setting('columns')}."
    )


def _first_match(text: pa.ChunkedArray, pattern: str, matches: bool = True) -> int | None:
    position = pc.index(pc.match_substring_regex(text, pattern), matches).as_py()
    return position if position >= 0 else None


def _proven_marks(text: pa.ChunkedArray) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    marks = set()
    for mark, other in _OTHER.items():
        m, o = re.escape(mark), re.escape(other)
        proofs = (
            rf"\d*{m}(\d\d?|\d{{4,}})",  # 1.5
            rf"(0|\d{{4,}})?{m}\d{{3}}",  # 0.125
            rf"\d*{m}\d+[eE][-+]?\d+",  # 1.125e3
            rf"\d+(({o}|{_SPACES})\d{{2,3}})+{m}\d+",  # 1,000.125
            rf"\d+({o}\d{{2,3}})+{o}\d{{3}}",  # 1,000,000
        )
        if _first_match(text, rf"^[^\w.,]*({'|'.join(proofs)})[^\w.,]*$") is not None:
            marks.add(mark)
    return marks


def _decimal_mark(sheet: Sheet, texts: dict[str, pa.ChunkedArray]) -> str:
    """The table's decimal mark: as its cells prove, else as is usual with its separator."""
    chunks = [chunk.cast(pa.string()) for text in texts.values() for chunk in text.chunks]
    cells = pa.chunked_array(chunks, pa.string())
    usual = "," if sheet.separator == ";" else "."
    if sheet.separator in (",", None) and not pc.any(pc.match_substring(cells, ",")).as_py():
        return usual
    if proven := _proven_marks(cells):
        return usual if usual in proven else proven.pop()
    for mark in (_OTHER[usual], usual):
        for name, text in texts.items():
            position = _first_match(text.cast(pa.string()), _grouped(re.escape(mark)) + r"\D*$")
            if position is not None:
                return _settle(sheet, name, position, mark, usual)
    return usual


def _settle(sheet: Sheet, name: str, position: int, mark: str, usual: str) -> str:
    """Decide on 1,234 or 1.234. Beside whole numbers such as 987, the mark is likely to set off thousands."""
    cell, place = sheet.columns[name][position].as_py(), sheet.place(position, name)
    text = sheet.columns[name].cast(pa.string())
    hundreds, thousands = _first_match(text, r"^-?\d{3}$"), _first_match(text, r"^-?\d{4,}$")
    beside_hundreds = hundreds is not None and thousands is None
    if mark == usual and not beside_hundreds:
        decimal = mark
    elif mark != usual and (beside_hundreds or sheet.separator == ","):
        decimal = usual
    else:
        raise DataError(
            f"In {cell!r} at {place}, the {_MARK_NAMES[mark]} may mark decimals or thousands. Name the "
            f"decimal mark with {setting('decimal', 'comma')} or {setting('decimal', 'point')}."
        )
    sheet.notes.append(
        f"The {_MARK_NAMES[mark]} in numbers such as {cell!r} was taken to mark "
        f"{'decimals' if decimal == mark else 'thousands'}; if it does not, give "
        f"{setting('decimal', _MARK_NAMES[_OTHER[decimal]])}."
    )
    return decimal
