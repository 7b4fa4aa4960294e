"""A long table in Parquet files, which is never held whole.

The driver learns only which series lie in which file. A series may span files, however they are partitioned.
"""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, fingerprint, results_in_order, run_tasks
from kalmanac.readers.formats.files import reading
from kalmanac.readers.formats.parquet import ParquetTable, data_files, unpacked_size
from kalmanac.readers.formats.sizes import check_unpacked
from kalmanac.readers.keys import first_rows
from kalmanac.readers.options import Options
from kalmanac.readers.panels.panel import LongLayout, Member, Panel, Piece, covariate_values, keys_by_column
from kalmanac.readers.sheet import Sheet, find_name, fold, is_unnamed
from kalmanac.readers.tidy import has_times_across, tidy_table

_PROBED_SERIES = 20


def is_parquet(path: Path) -> bool:
    """Whether `path` is a folder, or a file that starts as Parquet does."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def is_long(path: Path, options: Mapping[str, Any]) -> bool:
    """Whether the table has a row for each series and time, and not one for each series or each year."""
    files = data_files(path)
    source = _open(path, files, options)
    with reading("Parquet"):
        head = source.table.dataset(files[:1]).head(100, source.columns)
    sheet = Sheet(dict(zip(head.column_names, head.columns, strict=True)), pd.RangeIndex(1, len(head) + 1))
    return len(head) == 0 or not has_times_across(sheet, Options.from_keywords(**options))


def content_hash(path: Path, client: Any = None) -> str:
    """The SHA-256 of a file; or that of a folder's names and contents, whose files the workers read."""
    if not path.is_dir():
        return _file_hash(path)
    files = data_files(path)
    hashes = results_in_order(_file_hash, files, client)
    return fingerprint([[file.relative_to(path).as_posix(), hashes[i]] for i, file in enumerate(files)])


def _file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Workers read a folder at the driver's path.") from None


@dataclass(frozen=True)
class _Source:
    """What a worker needs to read some of the files."""

    path: Path
    table: ParquetTable
    group: list[str]
    columns: list[str]
    options: Mapping[str, Any]

    def scan(self, files: Sequence[Path], columns: list[str], condition: Any = None) -> pa.Table:
        try:
            return self.table.dataset(files).to_table(columns, filter=condition, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise DataError(f"Cannot read the Parquet files at {self.path}: {str(error).splitlines()[0]}") from None

    def keys_in(self, file: Path) -> pa.Table:
        """The distinct groups of a file."""
        try:
            check_unpacked(unpacked_size(file, self.group), "binary", Options.from_keywords(**self.options))
        except DataError as error:
            raise DataError(f"{file.name}: {error}") from None
        keys = self.scan([file], self.group)
        for name in self.group:
            if keys[name].null_count:
                raise DataError(f"{file} has rows with no {name!r}.")
        with reading("Parquet"):  # not every type of column can be a key
            return _distinct(keys)

    def read(self, files: Sequence[Path], keys: pa.Table) -> pd.DataFrame:
        """The rows of these groups, tidied. Each group column holds positions in `keys`."""
        table = self.scan(files, self.columns, reduce(operator.and_, (_among(name, keys[name]) for name in self.group)))
        positions = _positions(table.select(self.group), keys)
        # The scan tests each key alone: for (shop 1, item A) and (shop 2, item B) it also finds (shop 1, item B).
        if positions.null_count:
            table, positions = table.filter(positions.is_valid()), positions.drop_null()
        numbered = table
        for name in self.group:
            numbered = numbered.set_column(self.columns.index(name), name, positions)
        try:
            return self._tidied(numbered)
        except DataError:
            self._tidied(table)  # fails too, and names the series by its key
            raise

    def _tidied(self, table: pa.Table) -> pd.DataFrame:
        try:
            frame = table.to_pandas(date_as_object=False, use_threads=False, ignore_metadata=True)
            return tidy_table(frame, **self.options)
        except DataError as error:
            first = ", ".join(str(table[name][0]) for name in self.group) if len(table) else ""
            raise DataError(f"{self.path.name}, counting rows from the series {first}: {error}") from None


class ParquetPanel(Panel):
    """Workers read a folder themselves. The pieces of a lone file are read by the driver, and sent."""

    def __init__(
        self, path: Path, covariates: Any, names: Sequence[str], options: Mapping[str, Any], client: Any
    ) -> None:
        self._files, self._sent = data_files(path), not path.is_dir()
        self._client = None if self._sent else client
        source = _open(path, self._files, options)
        by_file = results_in_order(source.keys_in, self._files, self._client)
        self._keys = _distinct(pa.concat_tables(by_file))
        self._positions = [np.sort(_positions(keys, self._keys).to_numpy()) for keys in by_file]
        self.keys = keys_by_column(self._keys.to_pydict())

        # The columns' roles are settled once, so that every piece is read alike.
        probe = range(min(_PROBED_SERIES, len(self.keys)))
        [(_, sample)] = run_tasks(partial(source.read, self._holding(probe)), [self._keys[: len(probe)]], self._client)
        self.roles = sample.attrs
        self._layout = LongLayout.of(sample, covariates, names, options)
        self._source = replace(source, options={**options, "columns": self.roles["series"], "value": None})

    def piece(self, span: range) -> Piece:
        keys = self._keys.take(np.array(span))
        piece = partial(_read_members, self._source, self._layout, self._holding(span), keys)
        return partial(list, piece()) if self._sent else piece

    def digest(self) -> str:
        content = content_hash(self._source.path, self._client)
        return fingerprint([content, dict(self._source.options), covariate_values(self._layout)])

    def _holding(self, span: range) -> list[Path]:
        ends = [np.searchsorted(positions, [span.start, span.stop]) for positions in self._positions]
        return [file for file, (first, last) in zip(self._files, ends, strict=True) if last > first]


def _identities(keys: pa.Table) -> pa.ChunkedArray:
    """One value for each row of keys, which is equal where the keys are."""
    if keys.num_columns == 1:
        return keys[0]
    return pc.binary_join_element_wise(*(column.cast(pa.string()) for column in keys.columns), "\x1f")


def _distinct(keys: pa.Table) -> pa.Table:
    """The distinct rows, in the order in which they first appear."""
    codes = _identities(keys).dictionary_encode().combine_chunks().indices.to_numpy()
    return keys.take(first_rows(codes))


def _positions(keys: pa.Table, known: pa.Table) -> pa.ChunkedArray:
    """The position of each row of keys among the `known` ones, or null."""
    return pc.index_in(_identities(keys), _identities(known))


def _among(name: str, values: pa.ChunkedArray) -> Any:
    """The condition that a column holds one of these values. Their range lets the reader skip row groups."""
    column, (least, most) = pc.field(name), pc.min_max(values).values()
    return (column >= least) & (column <= most) & column.isin(values.combine_chunks())


def _read_members(source: _Source, layout: LongLayout, files: list[Path], keys: pa.Table) -> list[Member]:
    members = layout.split(source.read(files, keys))
    return [members.get(position, "it has no rows with a time") for position in range(len(keys))]


def _open(path: Path, files: list[Path], options: Mapping[str, Any]) -> _Source:
    """Look at the folder names and at the files' schemas."""
    if not files:
        raise DataError(f"The folder {path} holds no Parquet files.")
    try:
        table = ParquetTable.of(path, files)
    except (OSError, ValueError, KeyError, pa.ArrowException, DataError) as error:
        raise DataError(f"Cannot read {path} as Parquet: {str(error).splitlines()[0]}") from None
    chosen, schema = Options.from_keywords(**options), table.schema
    group = list(dict.fromkeys(find_name(name, schema.names, f"column {name!r}", "group") for name in chosen.group))
    named = {fold(name) for name in (*group, *chosen.time, *chosen.columns, *chosen.covariates)}
    # A folder's name is a column only if it is asked for; `bucket=3` is no series.
    columns = [name for name in schema.names if name in table.stored or fold(name) in named]
    row_numbers = [field.name for field in schema if is_unnamed(field.name) and pa.types.is_integer(field.type)]
    return _Source(path, table, group, [name for name in columns if name not in row_numbers], options)
