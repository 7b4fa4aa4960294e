"""Rows below the header that are no data: units, types, keys and values, remarks, totals and footnotes."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from kalmanac.base import DataError
from kalmanac.readers.cells import means_missing
from kalmanac.readers.formats.lines import TOP, cells_of, has_times_for_names, is_date_or_year, is_datum, is_wordy
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet
from kalmanac.readers.time_column import is_time_name

_SUMMARY = re.compile(r"(?i)(grand )?totale?s?|sum(me)?|mean|average|gesamt")
_MOST_ROWS_NOTED = 3


def copies(sheet: Sheet, row: list[str]) -> list[int]:
    """The positions of all rows that equal `row`, as the header and the units recur in files that were joined."""
    last = max((number for number, cell in enumerate(row) if cell), default=0)
    same = pc.equal(sheet.columns[str(last)], row[last]).to_numpy()
    return [position for position in np.flatnonzero(same).tolist() if cells_of(sheet, position) == row]


def refuse_second_table(sheet: Sheet, headings: list[str], is_body: np.ndarray) -> None:
    """Stop at a later header with other names, since the columns below it need not be those above."""
    for number in [number for number, heading in enumerate(headings[:TOP]) if is_time_name(heading)][:1]:
        again = np.flatnonzero(pc.equal(sheet.columns[str(number)], headings[number]).to_numpy() & is_body)
        if len(again) and is_wordy(cells_of(sheet, again[0])):
            raise DataError(
                f"Another table, with other names, starts in row {sheet.rows[again[0]]}. Give both the same names, "
                "or save each in a file of its own."
            )


def find_asides(
    sheet: Sheet,
    headings: list[str],
    body: np.ndarray,
    filled: np.ndarray,
    remarks: np.ndarray,
    options: Options,
    ends: tuple[bool, bool],
) -> list[int]:
    """The positions among `body` to skip.

    `filled` counts each row's cells, and `remarks` marks those that start with #. `ends` says whether the sheet holds
    the top of the table, and whether its foot.
    """
    codes = {str(code).strip().lower() for code in options.missing}

    def row(position: int) -> list[str]:
        return ["NA" if cell.lower() in codes else cell for cell in cells_of(sheet, position)]

    asides = {int(position) for position in body[remarks[body]] if filled[position] == 1 or is_wordy(row(position))}
    body = body[~np.isin(body, list(asides))] if asides else body
    if len(body) < 2 or filled.max() == 1:
        return sorted(asides)
    has_top, has_foot = ends
    first_cells = [cells_of(sheet, position, 1)[0] for position in body[:TOP]]
    above = _rows_above(headings, first_cells, (row(position) for position in body[:TOP])) if has_top else 0
    for position in body[:above]:
        asides.add(int(position))
        asides.update(copies(sheet, cells) if is_wordy(cells := cells_of(sheet, position)) else ())
    if has_foot and len(body) - above > 2:
        labelled = not any(map(is_datum, first_cells[above + 1 : above + 4]))
        upwards = body[:above:-1][:TOP]
        follows_gap = (filled[upwards - 1] == 0).tolist()
        asides.update(upwards[: _rows_below(map(row, upwards), follows_gap, labelled)].tolist())
    return sorted(asides)


def describe_asides(sheet: Sheet, asides: list[int]) -> list[str]:
    """A note for each skipped row, or for each long run of them."""
    notes = []
    for run in np.split(np.array(asides, int), np.flatnonzero(np.diff(asides) > 1) + 1):
        texts = [repr(" ".join(cells_of(sheet, position)).strip()[:40]) for position in run[:_MOST_ROWS_NOTED]]
        if len(run) > _MOST_ROWS_NOTED:
            notes.append(f"Rows {sheet.rows[run[0]]} to {sheet.rows[run[-1]]} were skipped: {texts[0]} and so on.")
        else:
            notes += [f"Row {number} was skipped: {text}." for number, text in zip(sheet.rows[run], texts, strict=True)]
    return notes


def _is_key(cell: str, time: str = "") -> bool:
    """Whether a cell names something, as `Release date` does, and is not a mistyped time of the kind of `time`."""
    if means_missing(cell) or is_datum(cell):
        return False
    return not re.search(r"^\d|\d\d", cell) or (time[:1].isdigit() and cell[:3].isalpha())


def _rows_above(headings: list[str], first_cells: list[str], rows: Iterator[list[str]]) -> int:
    """How many of the rows under the header come before the data."""
    start = next((number for number, cell in enumerate(first_cells) if is_datum(cell)), 0)
    above = list(itertools.islice(rows, start + 1))
    if sum(map(is_datum, first_cells[start : start + 2])) == 2 and not has_times_for_names(headings):
        # Where times run down the first column, a row that has a word there is a key and its values.
        keys = [cell for cell in first_cells[:start] if cell]
        are_times = all(map(is_date_or_year, first_cells[start : start + 2])) and len(set(keys)) == len(keys)
        if are_times or any(map(is_wordy, above[:start])):
            skippable = (_is_key(row[0], first_cells[start]) or is_wordy(row) for row in above[:start])
            return max((count for count, is_aside in enumerate(skippable, 1) if is_aside), default=0)
    wordy = []
    for row in itertools.chain(above, rows):
        if not is_wordy(row):
            break
        wordy.append(row)
    else:
        return 0
    if is_datum(row[0]):
        return len(wordy)
    # If the first column holds names, a row of words may just be a series with no values. It is a row of units or
    # types only if it has no name, or has a word above every column of numbers.
    columns = [number for number, cell in enumerate(row) if is_datum(cell)]

    def describes(cells: list[str]) -> bool:
        return len(columns) > 1 and not (cells[0] and any(means_missing(cells[number]) for number in columns))

    return len(list(itertools.takewhile(describes, wordy)))


def _rows_below(upwards: Iterator[list[str]], follows_gap: list[bool], labelled: bool) -> int:
    """How many rows, counted from the last, come after the data."""
    count = 0
    for number, (row, is_apart) in enumerate(zip(upwards, follows_gap, strict=True), 1):
        is_total = not labelled and _SUMMARY.fullmatch(row[0])
        is_source = is_wordy(row) and (not labelled or sum(map(bool, row)) == 1)
        has_key = not labelled and _is_key(row[0])
        if any(map(is_datum, row[1:])) and not has_key:
            break
        # Below an empty row, a remark opens a block of legends and footnotes, which may start with numbers.
        if ((is_total or is_source) and count == number - 1) or (is_apart and (has_key or is_wordy(row))):
            count = number
    return count
