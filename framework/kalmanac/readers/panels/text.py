"""A long table in a large text file, which is read once, in blocks, and then waits on disk as numbers.

The rows are those that `read_table` gives. What must hold for the whole file is settled once: the columns' roles
by the first block, and the times by all their distinct spellings together.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.readers.cells import read_numbers
from kalmanac.readers.formats.text_blocks import NeedsWholeFile, sheets_of
from kalmanac.readers.frequencies import mixes_frequencies
from kalmanac.readers.keys import as_group_keys, key_columns, read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.panels.panel import LongLayout, Panel, Piece, covariate_values, keys_by_column
from kalmanac.readers.panels.parquet import content_hash
from kalmanac.readers.panels.spool import Spool
from kalmanac.readers.roles import Roles, assign_roles
from kalmanac.readers.sheet import Sheet, encode
from kalmanac.readers.tidy import assemble, has_times_across, without_empty_rows
from kalmanac.readers.time_column import RowTimes, read_times, time_cells

_ROWS_AT_ONCE = 250_000


class TextPanel(Panel):
    """The driver reads the pieces back, and sends them."""

    def __init__(self, path: Path, covariates: Any, names: Sequence[str], options: Mapping[str, Any]) -> None:
        self._table = _SpooledTable(path, Options.from_keywords(**options))
        first = self._table.rows(range(1))
        self._layout = LongLayout.of(first, covariates, names, options)
        keys, names = self._table.keys, self._layout.key_names
        self.keys = keys_by_column({name: keys.get_level_values(level).tolist() for level, name in enumerate(names)})
        self._digest = self._layout.digest(self.keys, self._table.parts())  # this also finds any fault in the rows
        self._path, self._options = path, dict(options)
        self.roles = first.attrs | {"notes": self._table.notes}

    def piece(self, span: range) -> Piece:
        return self._layout.piece(self._table.rows(span))

    def digest(self) -> str:
        return self._digest

    def content(self) -> Any:
        return [content_hash(self._path), self._options, covariate_values(self._layout)]


class _Numbering:
    """Labels, numbered in the order in which they first appear."""

    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}

    def of(self, codes: np.ndarray, labels: pd.Index) -> np.ndarray:
        numbers = [self.numbers.setdefault(label, len(self.numbers)) for label in labels.tolist()]
        return np.array(numbers, np.int32)[codes]


class _SpooledTable:
    """A grouped table, of which `rows` gives the part for any run of series."""

    def __init__(self, path: Path, options: Options) -> None:
        self._options, self._notes = options, list[str]()
        self._groups, self._time_labels = _Numbering(), _Numbering()
        self._lengths = np.zeros(0, np.int64)
        self._marks: dict[str, str] = {}
        self._examples: list[tuple[Sheet, np.ndarray]] = []
        for number, sheet in enumerate(sheets_of(path, options, self._notes)):
            if number == 0:
                self._roles = _roles_in(sheet, options)
                numbers = ("numbers", "f8", (len(self._roles.numbers),))
                self._spool = Spool(np.dtype([("group", "i4"), ("time", "i4"), ("row", "i8"), numbers]))
            self._add(without_empty_rows(sheet, self._roles))
        self.keys = as_group_keys(pd.Index(list(self._groups.numbers)))
        self._times = self._read_times()

    def rows(self, span: range) -> pd.DataFrame:
        """The tidy table of the series at these positions."""
        records, roles = self._spool.fetch(span), self._roles
        labels = key_columns(self.keys[span.start : span.stop], records["group"] - span.start)
        columns = {name: pa.chunked_array([pa.array(cells)]) for name, cells in zip(roles.keys, labels, strict=True)}
        sheet = Sheet(columns, pd.Index(records["row"]))
        times = replace(self._times, ranks=self._times.ranks[records["time"]])
        table = assemble(
            sheet, roles, times, dict(zip(roles.numbers, records["numbers"].T, strict=True)), self._options
        )
        self._notes += [note for note in sheet.notes if note not in self._notes]
        return table

    def parts(self) -> Iterator[pd.DataFrame]:
        """All the rows, a few series at a time."""
        batch = np.cumsum(self._lengths) // _ROWS_AT_ONCE
        bounds = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(batch)]
        return map(self.rows, map(range, bounds[:-1], bounds[1:]))

    @property
    def notes(self) -> list[str]:
        """The reader's notes so far. Of those that differ only in their numbers, the first stands for all."""
        alike: dict[str, list[str]] = {}
        for note in dict.fromkeys(self._notes):
            alike.setdefault(re.sub(r"(?<![\w'])\d[\d,.]*", "", note), []).append(note)
        return [first + " The like is so in later parts of the file." * bool(later) for first, *later in alike.values()]

    def _add(self, sheet: Sheet) -> None:
        roles, records = self._roles, np.empty(len(sheet.rows), self._spool.dtype)
        known_times = len(self._time_labels.numbers)
        records["group"] = self._groups.of(*read_keys(sheet, roles.keys))
        records["time"] = self._time_labels.of(*encode(time_cells(sheet, roles.time)))
        records["row"] = sheet.rows
        records["numbers"] = np.column_stack(list(read_numbers(sheet, roles.numbers, self._options).values()))
        if any(self._marks.setdefault(name, mark) != mark for name, mark in sheet.decimal_marks.items()):
            raise NeedsWholeFile("its parts leave the decimal mark in doubt")
        self._spool.add(records)
        lengths = np.bincount(records["group"], minlength=len(self._groups.numbers))
        lengths[: len(self._lengths)] += self._lengths
        self._lengths = lengths
        # The reader judges times by their distinct spellings, and their spacing by the first series.
        is_new_time = (records["time"] >= known_times) & ~pd.Index(records["time"]).duplicated()
        chosen = np.flatnonzero(is_new_time | (records["group"] == 0))
        columns = {name: sheet.columns[name].take(chosen) for name in (*roles.time, *roles.keys)}
        self._examples.append((replace(sheet, columns=columns, rows=sheet.rows[chosen]), records["time"][chosen]))

    def _read_times(self) -> RowTimes:
        """The distinct times, and the rank among them of each spelling."""
        sheets, spellings = zip(*self._examples, strict=True)
        self._examples = []
        columns = {
            name: pa.chunked_array([chunk for sheet in sheets for chunk in sheet.columns[name].chunks])
            for name in sheets[0].columns
        }
        examples = replace(sheets[0], columns=columns, rows=pd.Index(np.concatenate([sheet.rows for sheet in sheets])))
        if mixes_frequencies(time_cells(examples, self._roles.time)):
            raise NeedsWholeFile("its times mix years, quarters or months")
        times = read_times(examples, self._roles.time, self._options, self._roles.keys)
        ranks = np.empty(len(self._time_labels.numbers), times.ranks.dtype)
        ranks[spelled := np.concatenate(spellings)] = times.ranks
        if (ranks[spelled] != times.ranks).any():
            raise NeedsWholeFile("its clock is put back, so that one spelling stands for two times")
        return RowTimes(times.distinct, ranks)


def _roles_in(first: Sheet, options: Options) -> Roles:
    if has_times_across(first, options):
        raise NeedsWholeFile("its headings are times")
    return assign_roles(first, options)
