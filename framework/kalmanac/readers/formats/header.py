"""Find the table in a grid of cells: its header, and the titles, remarks and totals around it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, listing, setting
from kalmanac.readers.cells import MISSING, holds_numbers
from kalmanac.readers.flags import is_flag
from kalmanac.readers.formats.asides import copies, describe_asides, find_asides, refuse_second_table
from kalmanac.readers.formats.lines import (
    TOP,
    cells_of,
    has_times_for_names,
    holds_types,
    is_date_or_year,
    is_datum,
    is_wordy,
)
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, name_columns
from kalmanac.readers.time_column import is_time_name

_LEFT = 40
_LONGEST_PREAMBLE = 1000
_BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"
_DECLARES_MISSING = re.compile(r"(?i)[# ]*(?:missing|no ?data)(?:[ _](?:value|data|code)s?)*[ :=]+((?:-9|999)[9.]*0*)")
# The first cell of a row that says something about each column, and so does not name them.
_ABOUT = re.compile(r"(?i).*(units?\b|notes?\b|source|release|update|frequency)|[(\[].*[)\]]$")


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
    header = _header_row(sheet, candidates, filled, options)
    headings = [""] * len(cells) if header is None else cells_of(sheet, header)
    if header is not None:
        if (above := int(wanted[:header].sum())) and options.header is None:
            notes.append(f"Row {header + 1} was taken as the header; {above} row(s) above it were skipped.")
        wanted[: header + 1] = False
        wanted[copies(sheet, headings)] = False
    else:
        wanted[: candidates[0]] = False
    ends = (not skipped, not goes_on)
    asides = find_asides(sheet, headings, np.flatnonzero(wanted), filled, remarks, options, ends)
    notes += describe_asides(sheet, asides)
    wanted[asides] = False
    refuse_second_table(sheet, headings, wanted)
    if not wanted.any():
        raise DataError("The file has a header but no rows of data.")
    body = replace(sheet.keep(wanted), header=0 if header is None else header + 1)
    body = replace(body, missing=_declared_missing(sheet, int(wanted.argmax()), notes))
    return _name(body, headings, headed=header is not None)


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    trimmed = pc.utf8_trim(column, _BLANKS)
    # Most columns have nothing to trim, and keeping them as they are saves holding a large file twice.
    return column if trimmed.equals(column) else trimmed


def _declared_missing(sheet: Sheet, start: int, notes: list[str]) -> tuple[str, ...]:
    """The code for missing values, if a row before `start`, where the data begin, names one as in `Missing: -999`."""
    for position in range(min(start, _LONGEST_PREAMBLE)):
        if declared := _DECLARES_MISSING.fullmatch(" ".join(cells_of(sheet, position, 4)).strip()):
            notes.append(f"Row {position + 1} says that {declared[1]} means missing.")
            return (declared[1],)
    return ()


def _header_row(sheet: Sheet, candidates: np.ndarray, counts: np.ndarray, options: Options) -> int | None:
    """The position of the header among the rows that hold anything, or None if there is none.

    `counts` is the number of filled cells in each row of the sheet.
    """
    if options.header is not None:
        if options.header not in range(len(sheet.rows)) or isinstance(options.header, bool):
            raise DataError(f"header={options.header!r} must be the number of a row above the data, or 0.")
        return int(options.header) - 1 if options.header else None
    preamble = _preamble_length(sheet, candidates, counts)
    top = candidates[: preamble + TOP]
    rows = [cells_of(sheet, position, _LEFT) for position in top]
    data = np.array([[is_datum(cell) for cell in row] for row in rows])
    filled = np.array([[cell.lower() not in MISSING for cell in row] for row in rows])
    if not data[preamble:].any():
        return int(top[preamble])
    start, stop = (preamble + row for row in _extent_of_data(data[preamble:], rows[preamble:]))
    used = np.flatnonzero(filled[start:stop].mean(axis=0) > 0.3)
    # Spaces cut a sentence into more cells than the table has.
    most = filled[start:stop].sum(axis=1).max() + 1 if sheet.separator == " " else _LEFT
    least = max(1, 0.6 * (len(used) - 1))
    fitting = [
        n for n in range(start) if filled[n, used].sum() >= least and (filled[n].sum() <= most or n == start - 1)
    ]
    named = {fold(name) for name in (*options.time, *options.columns, *options.group, *options.series)}

    is_labelled = not is_datum(rows[start][0])

    def names_a_column(n: int) -> bool:
        is_key_and_value = (data[n].any() and n < start - 1) or (not is_labelled and _ABOUT.match(rows[n][0]))
        return not is_key_and_value and any(is_time_name(cell) or fold(cell) in named for cell in rows[n])

    def merit(n: int) -> tuple[int, ...]:
        names = [cell for cell in rows[n] if cell]
        are_names = (not holds_types(rows[n]), names_a_column(n), not data[n].any())
        are_likelier = (not _ABOUT.match(rows[n][0]), len(set(names)) == len(names), is_wordy(rows[n]))
        return (*are_names, filled[n].sum(), *are_likelier, n)

    has_plain_header = any(names_a_column(n) and filled[n].sum() >= len(used) for n in fitting)
    # Times that serve as names are the first row of numbers. Years and dates may stand higher, above a row of units.
    least_times = max(3, data[start].sum() / 2)
    above = [n for n in range(preamble, start) if is_labelled and sum(map(is_date_or_year, rows[n])) >= least_times]
    timed = next((n for n in (*above, start) if has_times_for_names(rows[n])), None)
    if timed is not None and not has_plain_header:
        return int(top[timed])
    if fitting:
        return int(top[max(fitting, key=merit)])
    return int(top[start - 1]) if start else None


def _preamble_length(sheet: Sheet, candidates: np.ndarray, counts: np.ndarray) -> int:
    """How many of the first rows are titles, or keys with a value each, above a wider header or a column of times."""
    for number, position in enumerate(candidates[:_LONGEST_PREAMBLE]):
        row = cells_of(sheet, position, _LEFT)
        if counts[position] > 2 or is_datum(row[0]):
            return number if is_date_or_year(row[0]) or is_wordy(row) or has_times_for_names(row) else 0
    return 0


def _extent_of_data(data: np.ndarray, rows: list[list[str]]) -> tuple[int, int]:
    """The first row of the body and the first of its footnotes, from which cells of each row are numbers or times."""
    has_values = np.count_nonzero(data[:, 1:], axis=1) > 0
    stop = len(data) - int(has_values[::-1].argmax()) if has_values.sum() > 1 else len(data)
    # The body starts where the column that is most steadily numbers or times turns into them for good.
    counts = data[stop // 2 : stop].sum(axis=0)
    ends_in_times = stop > 3 and all(is_date_or_year(row[0]) for row in rows[stop - 3 : stop])
    key = data[:stop, 0 if ends_in_times else np.argmax(counts >= 0.9 * counts.max())]
    start = int(np.argmax(key & np.append(key[1:], True))) if (key[:-1] & key[1:]).any() else int(key.argmax())
    return start, stop


def _name(sheet: Sheet, headings: list[str], headed: bool) -> Sheet:
    columns = list(sheet.columns.values())
    used = [bool(pc.max(pc.binary_length(column)).as_py()) for column in columns]
    while not (used[-1] or headings[-1]):
        columns, used, headings = columns[:-1], used[:-1], headings[:-1]
    if not headed:
        sheet.notes.append("The table has no header, so its columns are numbered.")
    elif not headings[-1] and sheet.separator is not None:
        headings, columns = _beyond_the_header(sheet, headings, columns)
    kept = [n for n, heading in enumerate(headings) if heading or used[n]]
    return replace(sheet, columns=name_columns([headings[n] for n in kept], [columns[n] for n in kept]))


def _beyond_the_header(
    sheet: Sheet, headings: list[str], columns: list[pa.ChunkedArray]
) -> tuple[list[str], list[pa.ChunkedArray]]:
    """Match the headings to rows that have more cells than the header has names.

    The extra cells are either R's row names, in front, or remarks after the numbers, which are dropped.
    """
    beyond = pc.not_equal(columns[-1], "")
    first = columns[0][:TOP].to_pylist()
    numbered = first == [str(row + 1) for row in range(len(first))]
    named = sheet.separator in (" ", "\t") and not is_time_name(headings[0])
    if (numbered or named) and all(headings[:-1]) and pc.all(beyond).as_py():
        sheet.notes.append("The header is one name short, so the first column was taken as R's row names.")
        return ["", *headings[:-1]], columns
    width = max((number for number, heading in enumerate(headings, 1) if heading), default=0)
    surplus = [cell for column in columns[width:] for cell in column.unique()[:TOP].to_pylist() if cell]
    # A comma within a number also leaves a cell over, so with commas only flags are safe to drop.
    are_remarks = all(map(is_flag, surplus)) if sheet.separator == "," else not any(map(is_datum, surplus))
    if width and are_remarks and holds_numbers(columns[width - 1]):
        sheet.notes.append(f"Remarks after the last column were left out: {listing(surplus, 3)}.")
        return headings[:width], columns[:width]
    position = pc.index(beyond, True).as_py()
    raise DataError(
        f"Row {sheet.rows[position]} has more cells than the header ({listing(filter(None, headings))}): "
        f"{columns[-1][position].as_py()[:40]!r} is left over. Name that column, quote cells that hold "
        f"{sheet.separator!r}, or give {setting('separator')} or {setting('header')}."
    )
