"""Find the table in a grid of cells: its header, and the titles, remarks and totals around it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, listing, setting
from kalmanac.data import is_calendar_time
from kalmanac.readers.cells import MISSING, is_number
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, name_columns
from kalmanac.readers.time_column import is_time_name

_TOP = 100
_LEFT = 40
_BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"
_SUMMARY = re.compile(r"(?i)(grand )?totale?s?|sum(me)?|mean|average|gesamt")


def find_table(
    grid: list[pa.ChunkedArray],
    options: Options,
    notes: list[str],
    separator: str | None,
    skipped: int = 0,
    goes_on: bool = False,
) -> Sheet:
    """The sheet in columns of text that start at the top of a file.

    For a part of a large file, `skipped` rows lie between the header and the part, and `goes_on` if more follow.
    """
    cells = {str(n): _trimmed(column) for n, column in enumerate(grid)}
    sheet = Sheet(cells, pd.RangeIndex(1, len(grid[0]) + 1) + skipped, notes, separator, written=True)
    filled = np.zeros(len(sheet.rows), np.int32)
    for column in cells.values():
        filled += pc.binary_length(column).to_numpy() > 0
    wanted = filled > 0
    remarks = pc.match_substring_regex(cells["0"], r"^#($|[^\d])").to_numpy(zero_copy_only=False)
    candidates = np.flatnonzero(wanted & ~remarks)
    if len(candidates) == 0:
        raise DataError("The file is empty.")
    header = _header_row(sheet, candidates[:_TOP], options)
    headings = [""] * len(cells) if header is None else _row(sheet, header)
    if header is not None:
        if (above := int(wanted[:header].sum())) and options.header is None:
            notes.append(f"Row {header + 1} was taken as the header; {above} row(s) above it were skipped.")
        wanted[: header + 1] = False
        wanted[_repeats(sheet, headings)] = False
    else:
        wanted[: candidates[0]] = False
    for position in _asides(sheet, np.flatnonzero(wanted), filled, remarks, not skipped, not goes_on):
        notes.append(f"Row {sheet.rows[position]} was skipped: {' '.join(_row(sheet, position)).strip()[:40]!r}.")
        wanted[position] = False
    if not wanted.any():
        raise DataError("The file has a header but no rows of data.")
    body = replace(sheet.keep(wanted), header=0 if header is None else header + 1)
    return _name(body, headings, headed=header is not None)


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    trimmed = pc.utf8_trim(column, _BLANKS)
    # Most columns have nothing to trim, and keeping them as they are saves holding a large file twice.
    return column if trimmed.equals(column) else trimmed


def _row(sheet: Sheet, position: int, width: int | None = None) -> list[str]:
    cells = [column[position].as_py() for column in list(sheet.columns.values())[:width]]
    return [cell[1:-1].strip() if re.fullmatch(r'".*"', cell) else cell for cell in cells]


def _is_datum(cell: str) -> bool:
    return is_number(cell) or (len(cell) < 40 and is_calendar_time(cell))


def _header_row(sheet: Sheet, top: np.ndarray, options: Options) -> int | None:
    """The position of the header among the first rows that hold anything, or None if there is none."""
    if options.header is not None:
        if options.header not in range(len(sheet.rows)) or isinstance(options.header, bool):
            raise DataError(f"header={options.header!r} must be the number of a row above the data, or 0.")
        return options.header - 1 if options.header else None
    rows = [_row(sheet, position, _LEFT) for position in top]
    data = np.array([[_is_datum(cell) for cell in row] for row in rows])
    filled = np.array([[cell.lower() not in MISSING for cell in row] for row in rows])
    if not data.any():
        return int(top[0])
    # The body starts where the column that is most steadily numbers or times turns into them for good.
    counts = data[len(data) // 2 :].sum(axis=0)
    key = data[:, np.argmax(counts >= 0.9 * counts.max())]
    start = int(np.argmax(key & np.append(key[1:], True))) if (key[:-1] & key[1:]).any() else int(key.argmax())
    used = np.flatnonzero(filled[start:].mean(axis=0) > 0.3)
    named = {fold(name) for name in (*options.time, *options.columns)}
    names_a_column = [any(is_time_name(cell) or fold(cell) in named for cell in row) for row in rows[:start]]
    wide_enough = [n for n in range(start) if filled[n, used].sum() >= max(1, 0.6 * (len(used) - 1))]
    has_plain_header = any(names_a_column[n] and filled[n].sum() >= len(used) for n in wide_enough)
    if _has_times_for_names(rows[start]) and not has_plain_header:
        return int(top[start])
    if wide_enough:  # best is a row that names a column, then one without numbers, the fullest, and the last
        return int(top[max(wide_enough, key=lambda n: (names_a_column[n], not data[n].any(), filled[n].sum(), n))])
    return int(top[start - 1]) if start else None


def _has_times_for_names(row: list[str]) -> bool:
    """Whether a row is a header such as `site, 1978, 1979`, rather than the first row of data."""
    names = [cell for cell in row if _is_datum(cell)]
    labelled = not _is_datum(row[0]) or not (_is_datum(row[-1]) or row[-1].lower() in MISSING)
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    if not any(map(is_number, names)):
        return labelled or len(names) > 2
    numbers = pd.to_numeric(pd.Index(names), errors="coerce").to_numpy(float)
    steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if not (steps > 0).all():
        return False
    even = len(steps) > 1 and np.isclose(steps, steps.min(), rtol=0.1, atol=0).mean() > 0.6
    years = numbers.min() >= 1500 and numbers.max() < 2200
    return bool((even or years) if labelled else even and years)


def _repeats(sheet: Sheet, headings: list[str]) -> list[int]:
    """Copies of the header, as joining files leaves them."""
    last = max((number for number, heading in enumerate(headings) if heading), default=0)
    same = pc.equal(sheet.columns[str(last)], headings[last]).to_numpy()
    return [position for position in np.flatnonzero(same).tolist() if _row(sheet, position) == headings]


def _asides(
    sheet: Sheet, body: np.ndarray, filled: np.ndarray, remarks: np.ndarray, has_top: bool, has_foot: bool
) -> list[int]:
    """Rows that are no data: remarks, units beneath the header, and sources or totals at the foot."""

    def is_wordy(position: int) -> bool:
        cells = [cell for cell in _row(sheet, position) if cell.lower() not in MISSING]
        return bool(cells) and not any(map(_is_datum, cells))

    asides = {int(position) for position in body[remarks[body]] if is_wordy(position) or filled[position] == 1}
    if len(body) < 3 or filled.max() == 1:
        return sorted(asides)
    labelled = not any(_is_datum(_row(sheet, position, 1)[0]) for position in body[1:4])
    if has_top and is_wordy(body[0]) and not is_wordy(body[1]) and not labelled:
        asides.add(int(body[0]))
    for position in body[:0:-1][:_TOP] if has_foot else ():
        is_total = _SUMMARY.fullmatch(_row(sheet, position, 1)[0]) and not labelled
        if not (is_total or (is_wordy(position) and (filled[position] == 1 or not labelled))):
            break
        asides.add(int(position))
    return sorted(asides)


def _name(sheet: Sheet, headings: list[str], headed: bool) -> Sheet:
    columns = list(sheet.columns.values())
    used = [bool(pc.max(pc.binary_length(column)).as_py()) for column in columns]
    while not (used[-1] or headings[-1]):
        columns, used, headings = columns[:-1], used[:-1], headings[:-1]
    if not headed:
        sheet.notes.append("The table has no header, so its columns are numbered.")
    elif not headings[-1]:
        headings = _with_row_names(sheet, headings, columns)
    kept = [n for n, heading in enumerate(headings) if heading or used[n]]
    return replace(sheet, columns=name_columns([headings[n] for n in kept], [columns[n] for n in kept]))


def _with_row_names(sheet: Sheet, headings: list[str], columns: list[pa.ChunkedArray]) -> list[str]:
    """Explain cells beyond the header: R's `write.table` gives its column of row names no heading."""
    if sheet.separator is None:
        return headings
    beyond = pc.not_equal(columns[-1], "")
    first = columns[0][:_TOP].to_pylist()
    numbered = first == [str(row + 1) for row in range(len(first))]
    named = sheet.separator in " \t" and not is_time_name(headings[0])
    if (numbered or named) and all(headings[:-1]) and pc.all(beyond).as_py():
        sheet.notes.append("The header is one name short, so the first column was taken as R's row names.")
        return ["", *headings[:-1]]
    position = pc.index(beyond, True).as_py()
    raise DataError(
        f"Row {sheet.rows[position]} has more cells than the header ({listing(filter(None, headings))}): "
        f"{columns[-1][position].as_py()[:40]!r} is left over. Name that column, quote cells that hold "
        f"{sheet.separator!r}, or give {setting('separator')} or {setting('header')}."
    )
