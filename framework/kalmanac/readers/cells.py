"""Cells as numbers: missing codes, flags, decimal marks, thousands separators and signs."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, listing, setting
from kalmanac.readers.flags import is_flagged_blank, is_flagged_number, split_flag, without_flags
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
_MARK_NAMES = {".": "point", ",": "comma"}
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_SAMPLE = 500
_MOST_CODES_SHOWN = 8


def is_number(cell: str) -> bool:
    """Whether a cell is a number under any convention."""
    return len(cell) < 64 and _NUMBER.fullmatch(cell) is not None and not re.match(r"\d+\.\d\d?\.\d", cell)


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether a column is stored as text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def means_missing(cell: str) -> bool:
    """Whether a cell is empty, spells NA, or holds a flag in place of a number."""
    return cell.lower() in MISSING or is_flagged_blank(cell)


def is_blank(column: pa.ChunkedArray, is_code: Callable[[str], bool] = means_missing) -> np.ndarray:
    """Which cells are null, or hold text for which `is_code` is true."""
    blank = column.is_null(nan_is_null=True)
    if is_text(column):
        found = [cell for cell in column.unique().to_pylist() if cell is not None and is_code(cell.strip())]
        blank = pc.or_(blank, pc.is_in(column, pa.array(found, pa.string()))) if found else blank
    return blank.to_numpy()


def is_nameless(column: pa.ChunkedArray) -> np.ndarray:
    """Which cells of a column of names are empty. NA may well be the name of a series."""
    return is_blank(column, lambda cell: not cell)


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
    if any(is_number(cell) or is_flagged_number(cell) for cell in cells):
        return True
    if 2 * len(set(cells)) > len(cells) and all(re.fullmatch(r"\d+[eprEPR]", cell) for cell in cells):
        return True  # every number is estimated, provisional or revised; codes would repeat
    return 2 * sum(bool(_MEASURE.fullmatch(c)) for c in cells) >= len(cells)


def end_to_end(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Several columns as one: as floats if all are stored as numbers, and else as text."""
    kind = pa.float64() if all(not is_text(column) and holds_numbers(column) for column in columns) else pa.string()
    return pa.chunked_array([chunk for column in columns for chunk in column.cast(kind, safe=False).chunks], kind)


def read_numbers(sheet: Sheet, names: Sequence[str], options: Options) -> dict[str, np.ndarray]:
    """The named columns as floats, with NaN for what is missing."""
    words = [str(code).strip().lower() for code in (*options.missing, *sheet.missing)]
    codes = [float(word) for word in (w.replace(",", ".") for w in words) if re.match(_PLAIN, word)]
    texts = {name: sheet.columns[name] for name in names if is_text(sheet.columns[name])}
    texts = _unflagged(texts, words, options.flags, sheet.notes)
    sheet = replace(sheet, columns=sheet.columns | texts)
    mark = options.decimal_mark or _decimal_mark(sheet, texts)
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


def likely_missing_code(values: np.ndarray) -> float | None:
    """The lowest value, if it is a usual code for missing such as -999 and lies far below all the others."""
    lowest = float(np.fmin.reduce(values, initial=0.0))
    if lowest not in _SENTINELS or (values[values != lowest] < lowest / 2).any():
        return None
    return int(lowest) if lowest % 1 == 0 else lowest


def _unflagged(
    texts: dict[str, pa.ChunkedArray], words: list[str], own: Sequence[str], notes: list[str]
) -> dict[str, pa.ChunkedArray]:
    """The columns without their flags. A cell that is one of the `words` for missing, flag and all, is missing."""
    bare, found = dict(texts), dict[str, None]()
    for name, column in texts.items():
        if _cast(column) is not None or _cast(cleaned := _clean(column, words)) is not None:
            continue
        trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
        cells, flags = without_flags(pc.if_else(cleaned.is_null(), None, trimmed), own)
        if flags:
            bare[name] = cells
            found |= dict.fromkeys(flags)
    if found:
        notes.append(f"These flags were dropped: {listing(found)}. A number was kept, and a flag alone is missing.")
    return bare


def _has_marks(text: pa.ChunkedArray) -> bool:
    """Whether any number has a point or a comma. The first cells are tried first, which is quicker."""
    return any(_first_match(part.cast(pa.string()), r"[.,]\d") is not None for part in (text[:_SAMPLE], text))


def _inspect(values: np.ndarray, sheet: Sheet, name: str) -> None:
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"The value at {sheet.place(int(infinite.argmax()), name)} is infinite. Mend it, or treat such "
            f"values as missing with {setting('missing', ['inf', '-inf'])}."
        )
    if (code := likely_missing_code(values)) is not None:
        sheet.notes.append(
            f"{code} at {sheet.place(int(np.argmax(values == code)), name)} was read as a number; if it "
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
    if not declared:
        mark = proven_mark([text]) or mark
    for unit in _UNITS:
        if pc.all(pc.match_substring(text, unit)).as_py():
            text = pc.utf8_trim_whitespace(pc.replace_substring(text, unit, "", max_replacements=1))
            sheet.notes.append(f"The sign {unit} was dropped from the numbers of {name!r}.")
    text = with_decimal_points(text, mark)
    if (position := _first_match(text, _PLAIN, matches=False)) is not None:
        refused = column.cast(pa.string()).filter(pc.invert(pc.match_substring_regex(text, _PLAIN))).unique()
        cells = [cell.strip() for cell in refused[:_SAMPLE].to_pylist()]
        raise _not_a_number(cells, sheet.place(position, name), mark)
    return text.cast(pa.float64()).to_numpy(), mark


def with_decimal_points(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Numbers with a leading minus, no thousands separators and a decimal point."""
    for pattern, plain in _RESPELLINGS.items():
        text = pc.replace_substring_regex(text, pattern, plain)
    for separator in (re.escape(_OTHER[mark]), _SPACES):
        grouped = pc.match_substring_regex(text, rf"{_grouped(separator)}({re.escape(mark)}\d*)?$")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    # Beside decimal commas, a point that is left over must fail rather than mark decimals too.
    return text if mark == "." else pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")


def _not_a_number(cells: list[str], place: str, mark: str) -> DataError:
    """Refuse the first of the `cells`, with advice that also covers the others of its kind."""
    cell = cells[0]
    if is_number(cell) and _OTHER[mark] in cell:
        return DataError(
            f"{cell!r} at {place} is not a number with a decimal {_MARK_NAMES[mark]}. Write all numbers one "
            f"way, or give {setting('decimal', _MARK_NAMES[_OTHER[mark]])}."
        )
    parts = [split_flag(each) for each in cells]
    suffixes = [rest.strip() if is_number(value) and re.fullmatch(r"\D{1,12}", rest) else "" for value, rest in parts]
    if suffixes[0]:
        flags = list(dict.fromkeys(filter(None, suffixes)))[:_MOST_CODES_SHOWN]
        advice = (
            f"If {suffixes[0]!r} does not change its size, keep the number with {setting('flags', flags)}. Else mend"
        )
        codes = [cell[:40]]
    else:
        advice = "Mend"
        codes = [cell[:40], *(each for each in cells[1:] if each.isalpha() and len(each) < 12)][:_MOST_CODES_SHOWN]
    return DataError(
        f"{cell[:40]!r} at {place} is not a number. {advice} it, treat it as missing with "
        f"{setting('missing', codes)}, or leave that column out with {setting('columns')}."
    )


def _first_match(text: pa.ChunkedArray, pattern: str, matches: bool = True) -> int | None:
    position = pc.index(pc.match_substring_regex(text, pattern), matches).as_py()
    return position if position >= 0 else None


def proven_mark(texts: Iterable[pa.ChunkedArray]) -> str | None:
    """The decimal mark, if some cells can be read with one mark only and all of those agree."""
    marks = {mark for text in texts for mark in _proven_marks(text.cast(pa.string()))}
    return marks.pop() if len(marks) == 1 else None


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
