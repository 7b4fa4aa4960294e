"""A Parquet file, or a folder of them as one table, whatever types each file chose for its columns."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from kalmanac.base import DataError, listing
from kalmanac.readers.formats.sizes import check_shape, check_unpacked
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, from_frame

_TEXT = (pa.string(), pa.large_string())


@dataclass(frozen=True)
class ParquetTable:
    """What the folder names and the files' footers say.

    `schema` holds the values of every file without loss. It includes `partitions`, the columns that are folder
    names such as `year=2020`. `texts` are the columns that all files store as text.
    """

    root: str
    schema: pa.Schema
    partitions: pa.Schema
    stored: frozenset[str]
    texts: tuple[str, ...]

    @classmethod
    def of(cls, path: Path, files: Sequence[Path]) -> "ParquetTable":
        if not files:
            raise DataError("The folder holds no Parquet files.")
        root = path if path.is_dir() else path.parent
        first = pq.read_schema(files[0])
        check_shape(0, len(first))
        types: dict[str, set[pa.DataType]] = {}
        for file in files:
            for field in pq.read_schema(file):
                kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
                types.setdefault(field.name, set()).add(kind)
        common = {name: _common_type(name, kinds) for name, kinds in types.items()}
        partitions = {name: common.get(name, kind) for name, kind in _partition_types(root, files).items()}
        mixed = {name for name, kinds in types.items() if len(kinds) > 1}
        schema = pa.schema(common | partitions, _pandas_metadata(first, mixed))
        texts = tuple(name for name, kinds in types.items() if kinds <= set(_TEXT) and name not in partitions)
        return cls(str(root), schema, pa.schema(partitions), frozenset(types), texts)

    def dataset(self, files: Sequence[Path], encoded: Sequence[str] = ()) -> Any:
        """Some of the files, ready to scan. The `encoded` columns hold each distinct text once."""
        schema = self.schema
        for name in encoded:
            schema = schema.set(schema.get_field_index(name), pa.field(name, pa.dictionary(pa.int32(), pa.string())))
        return ds.dataset(
            list(map(str, files)),
            schema,
            ds.ParquetFileFormat(dictionary_columns=list(encoded)),
            partitioning=ds.partitioning(self.partitions, flavor="hive"),
            partition_base_dir=self.root,
        )


def data_files(path: Path) -> list[Path]:
    """The file itself, or the files of a folder but for the hidden ones and those of Parquet's metadata."""
    if not path.is_dir():
        return [path]
    visible = (file for file in path.rglob("*") if all(part[0] not in "._" for part in file.relative_to(path).parts))
    return sorted(file for file in visible if file.is_file())


def read_parquet(path: Path, options: Options) -> Sheet:
    """The whole table."""
    files = data_files(path)
    table = ParquetTable.of(path, files)
    names = _needed(table.schema.names, options)
    check_unpacked(sum(unpacked_size(file, names) for file in files), "binary", options)
    cells = table.dataset(files, table.texts).to_table(names)
    frame = cells.to_pandas(split_blocks=True, self_destruct=True, date_as_object=False)
    return replace(from_frame(frame), rows=pd.RangeIndex(1, len(frame) + 1))


def unpacked_size(file: Path, names: Sequence[str]) -> int:
    """The bytes that some columns take in memory, from the footer: eight a cell, or more if their pages do."""
    footer, wanted = pq.read_metadata(file), set(names)
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = (group.column(number) for group in groups for number in range(group.num_columns))
    sizes = [max(8 * c.num_values, c.total_uncompressed_size) for c in chunks if _column_of(c, wanted)]
    return int(sum(sizes))


def _column_of(chunk: Any, names: set[str]) -> bool:
    """Whether a chunk belongs to one of the columns; the parts of a nested column are named `column.part`."""
    return chunk.path_in_schema in names or chunk.path_in_schema.partition(".")[0] in names


def _needed(names: list[str], options: Options) -> list[str]:
    """The columns to load: all, unless the options of a grouped table name those that are used."""
    if not (options.time and options.columns and options.group):
        return names
    wanted = {fold(name) for name in (*options.time, *options.columns, *options.covariates, *options.group)}
    needed = [name for name in names if fold(name) in wanted]
    return needed if len(needed) == len(wanted) else names


def _common_type(name: str, kinds: set[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all `kinds`. Beside text, numbers and dates are read as a CSV's cells are."""
    kinds = kinds - {pa.null()} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(pa.types.is_signed_integer(kind) or kind in (pa.uint8(), pa.uint16(), pa.uint32()) for kind in kinds):
        return pa.int64()
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if all(any(check(kind) for check in numeric) for kind in kinds):
        return pa.float64()
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        zones = {getattr(kind, "tz", None) for kind in kinds}
        unit = "ns" if any(getattr(kind, "unit", None) == "ns" for kind in kinds) else "us"
        if len(zones) == 1 or None not in zones:
            return pa.timestamp(unit, zones.pop() if len(zones) == 1 else "UTC")
    elif not kinds.isdisjoint(_TEXT):
        return pa.string()
    raise DataError(f"The files store the column {name!r} as {listing(sorted(map(str, kinds)))}. Give it one type.")


def _partition_types(root: Path, files: Sequence[Path]) -> dict[str, pa.DataType]:
    """Keys are numbers only if no spelling is lost by that: 01001 is a name."""
    keys: dict[str, set[str]] = {}
    for file in files:
        for folder in file.relative_to(root).parts[:-1]:
            name, is_key, value = folder.partition("=")
            if is_key:
                keys.setdefault(unquote(name), set()).add(value)
    whole = re.compile(r"0|-?[1-9]\d{0,17}|__HIVE_DEFAULT_PARTITION__")
    return {name: pa.int64() if all(map(whole.fullmatch, values)) else pa.string() for name, values in keys.items()}


def _pandas_metadata(first: pa.Schema, mixed: set[str]) -> dict[str, str] | None:
    """What pandas wrote of its index and its types, less the types that other files contradict."""
    if (described := first.pandas_metadata) is None:
        return None
    for column in described["columns"]:
        if column["name"] in mixed:
            column.update(pandas_type="object", numpy_type="object", metadata=None)
    return {"pandas": json.dumps(described)}
