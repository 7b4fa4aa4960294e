"""Open a file of any supported format, which its first bytes tell, as a sheet."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from kalmanac.base import DataError, KalmanacError, listing, require_memory, setting
from kalmanac.readers.formats.delimited import read_grid
from kalmanac.readers.formats.header import find_table
from kalmanac.readers.formats.netcdf import flatten
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, find_name, fold, from_frame

_PACKED = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}


def open_sheet(path: Path, options: Options) -> tuple[Sheet, Options]:
    """The cells of a file, and the options completed by what the file says of its own layout."""
    if path.is_dir():
        return _parquet(path, options), options
    with _reading("a file"), path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        return _parquet(path, options), options
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return _netcdf(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path)):
        return _workbook(path, options), options
    require_memory(4 * path.stat().st_size, "Reading the file", "Store it as partitioned Parquet.")
    notes: list[str] = []
    grid, separator = read_grid(_unpacked(path, start), options, notes)
    return find_table(grid, options, notes, separator), options


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file; the user needs one."""
    try:
        yield
    except (KalmanacError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200] or type(error).__name__
        raise DataError(f"Cannot read this as {kind}: {reason.rstrip('.')}.") from error


def _is_workbook(path: Path) -> bool:
    with _reading("a workbook or zip archive"), zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def _unpacked(path: Path, start: bytes) -> bytes:
    with _reading("a compressed file"):
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
                if len(names) != 1:
                    raise DataError(f"The archive holds {listing(names)}. Unpack the one that you want.")
                return archive.read(names[0])
        unpack = next((unpack for mark, unpack in _PACKED.items() if start.startswith(mark)), bytes)
        return unpack(path.read_bytes())


def _parquet(path: Path, options: Options) -> Sheet:
    import pyarrow.parquet as pq

    with _reading("a folder of Parquet files" if path.is_dir() else "Parquet"):
        schema = pq.ParquetDataset(path).schema
        if not schema.names:
            raise DataError("The folder holds no Parquet files.")
        names = _needed(schema.names, options)
        texts = [field.name for field in schema if field.type in (pa.string(), pa.large_string())]
        table = pq.read_table(path, columns=names, read_dictionary=texts, use_pandas_metadata=True)
        frame = table.to_pandas(split_blocks=True, self_destruct=True, date_as_object=False)
    sheet = from_frame(frame)
    return replace(sheet, rows=pd.RangeIndex(1, len(frame) + 1))


def _needed(names: list[str], options: Options) -> list[str] | None:
    """The columns to load, if the options of a grouped table name them all."""
    if not (options.time and options.columns and options.group):
        return None
    wanted = {fold(name) for name in (*options.time, *options.columns, *options.covariates, options.group)}
    needed = [name for name in names if fold(name) in wanted]
    return needed if len(needed) == len(wanted) else None


def _netcdf(path: Path, options: Options) -> tuple[Sheet, Options]:
    import xarray as xr

    notes = []
    with _reading("NetCDF"), xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
        try:
            dataset = xr.decode_cf(dataset, decode_timedelta=False)
        except ValueError:
            notes.append("The file's calendar or unit of time has no exact dates, so its times stay numbers.")
        frame, options = flatten(dataset, options)
    return replace(from_frame(frame), notes=notes), options


def _workbook(path: Path, options: Options) -> Sheet:
    notes = []
    # The library warns of styles and extensions that it skips; none bears on the cells.
    with _reading("a workbook"), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = pd.ExcelFile(file)
        tables = []
        for name in _sheet_names(book.sheet_names, options.sheet):
            cells = book.parse(name, header=None, dtype=object, na_filter=False)
            if cells.size:
                tables.append((name, cells))
            if cells.size and _has_numbers(cells):
                break
    if not tables:
        raise DataError("The sheet is empty.")
    name, cells = tables[-1] if _has_numbers(tables[-1][1]) else tables[0]
    if options.sheet is None and len(book.sheet_names) > 1:
        notes.append(f"The sheet {name!r} of {listing(book.sheet_names)} was read; {setting('sheet')} picks one.")
    grid = [pa.chunked_array([list(map(_as_text, column))], pa.string()) for _, column in cells.items()]
    return find_table(grid, options, notes, separator=None)


def _sheet_names(names: list[str], wanted: str | int | None) -> list[str]:
    if wanted is None:
        return names
    if isinstance(wanted, int) and str(wanted) not in names and 1 <= wanted <= len(names):
        return [names[wanted - 1]]
    return [find_name(wanted, names, f"sheet {wanted!r}", "sheet")]


def _has_numbers(cells: pd.DataFrame) -> bool:
    return sum(isinstance(cell, int | float) for cell in cells.head(100).to_numpy().flat) > 2


def _as_text(cell: Any) -> str:
    """A cell spelled without loss. Excel's error values, such as #N/A, arrive as NaN and are missing."""
    return "NA" if cell != cell else str(cell).removesuffix(" 00:00:00")
