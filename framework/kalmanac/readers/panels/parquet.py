"""A long table in Parquet files, which is never held whole.

The driver learns only which series lie in which file. A series may span files, however they are partitioned.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, fingerprint, results_in_order, run_tasks
from kalmanac.readers.formats.parquet import ParquetTable, data_files, unpacked_size
from kalmanac.readers.formats.sizes import check_unpacked
from kalmanac.readers.options import Options
from kalmanac.readers.panels.panel import LongLayout, Member, Panel, Piece, covariate_values, key_index
from kalmanac.readers.sheet import find_name, fold, is_unnamed
from kalmanac.readers.tidy import tidy_table

_PROBED_SERIES = 20


def is_parquet(path: Path) -> bool:
    """Whether `path` is a folder, or a file that starts as Parquet does."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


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
    group: str
    columns: list[str]
    options: Mapping[str, Any]

    def scan(self, files: Sequence[Path], columns: list[str], condition: Any = None) -> pa.Table:
        try:
            return self.table.dataset(files).to_table(columns, filter=condition, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise DataError(f"Cannot read the Parquet files at {self.path}: {str(error).splitlines()[0]}") from None

    def keys_in(self, file: Path) -> pa.Array:
        """The distinct groups of a file."""
        try:
            check_unpacked(unpacked_size(file, [self.group]), "binary", Options.from_keywords(**self.options))
        except DataError as error:
            raise DataError(f"{file.name}: {error}") from None
        found = pc.unique(self.scan([file], [self.group])[self.group])
        if found.null_count:
            raise DataError(f"{file} has rows with no {self.group!r}.")
        return found

    def read(self, files: Sequence[Path], keys: pa.Array) -> pd.DataFrame:
        """The rows of these groups, tidied. The group column holds positions in `keys`."""
        group, (least, most) = pc.field(self.group), pc.min_max(keys).values()
        # The range lets the reader skip row groups by their statistics.
        table = self.scan(files, self.columns, (group >= least) & (group <= most) & group.isin(keys))
        numbered = table.set_column(self.columns.index(self.group), self.group, pc.index_in(table[self.group], keys))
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
            first = table[self.group][0] if len(table) else ""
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
        self._keys = pc.unique(pa.chunked_array(by_file))
        self._positions = [np.sort(pc.index_in(keys, self._keys).to_numpy()) for keys in by_file]
        self.keys = key_index(self._keys.to_pylist(), source.group)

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


def _read_members(source: _Source, layout: LongLayout, files: list[Path], keys: pa.Array) -> list[Member]:
    members = layout.split(source.read(files, keys))
    return [members.get(position, "it has no rows with a time") for position in range(len(keys))]


def _open(path: Path, files: list[Path], options: Mapping[str, Any]) -> _Source:
    """Look at the folder names and at the files' schemas."""
    if not files:
        raise DataError(f"The folder {path} holds no Parquet files.")
    try:
        table = ParquetTable.of(path, files)
    except (OSError, pa.ArrowException, DataError) as error:
        raise DataError(f"Cannot read {path} as Parquet: {str(error).splitlines()[0]}") from None
    chosen, schema = Options.from_keywords(**options), table.schema
    group = find_name(chosen.group, schema.names, f"column {chosen.group!r}", "group")
    named = {fold(name) for name in (group, *chosen.time, *chosen.columns, *chosen.covariates)}
    # A folder's name is a column only if it is asked for; `bucket=3` is no series.
    columns = [name for name in schema.names if name in table.stored or fold(name) in named]
    row_numbers = [field.name for field in schema if is_unnamed(field.name) and pa.types.is_integer(field.type)]
    return _Source(path, table, group, [name for name in columns if name not in row_numbers], options)
