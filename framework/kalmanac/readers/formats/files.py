"""Open a file of any supported format, which its first bytes tell, as a sheet."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from kalmanac.base import DataError, KalmanacError, listing, require_memory, setting
from kalmanac.readers.formats.delimited import read_grid
from kalmanac.readers.formats.header import find_table
from kalmanac.readers.formats.netcdf import describe, flatten
from kalmanac.readers.formats.parquet import read_parquet
from kalmanac.readers.formats.sizes import check_unpacked, most_unpacked
from kalmanac.readers.options import DOCUMENT_OPTIONS, Options
from kalmanac.readers.sheet import Sheet, find_name, from_frame

PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 1 << 24
_FAIR_SAMPLE = 1 << 28


def open_sheet(path: Path, options: Options) -> tuple[Sheet, Options]:
    """The cells of a file, and the options completed by what the file says of its own layout."""
    start = b"PAR1"
    if not path.is_dir():
        with reading("a file"), path.open("rb") as file:
            start = file.read(8)
    if start.startswith(b"PAR1"):
        options.warn_if_given(DOCUMENT_OPTIONS, "the data are in Parquet")
        return _parquet(path, options), options
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        options.warn_if_given(DOCUMENT_OPTIONS, "the data are in NetCDF")
        return _netcdf(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path, options)):
        options.warn_if_given(("separator", "encoding"), "the data are in a workbook")
        return _workbook(path, options), options
    options.warn_if_given(("sheet",), "the data are text")
    require_memory(4 * path.stat().st_size, "Reading the file", "Store it as partitioned Parquet.")
    notes: list[str] = []
    grid, separator = read_grid(_unpacked(path, start, options), options, notes)
    return find_table(grid, options, notes, separator), options


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file; the user needs one."""
    try:
        yield
    except (KalmanacError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200] or type(error).__name__
        raise DataError(f"Cannot read this as {kind}: {reason.rstrip('.')}.") from error


def _is_workbook(path: Path, options: Options) -> bool:
    """Whether a zip archive is a workbook; one that unpacks to too much is refused."""
    with reading("a workbook or zip archive"), zipfile.ZipFile(path) as archive:
        is_workbook = not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked(size, "workbook" if is_workbook else "text", options)
    return is_workbook


def _unpacked(path: Path, start: bytes, options: Options) -> bytes:
    with reading("a compressed file"):
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
                if len(names) != 1:
                    raise DataError(f"The archive holds {listing(names)}. Unpack the one that you want.")
                return archive.read(names[0])
        unpack = next((unpack for mark, unpack in PACKED.items() if start.startswith(mark)), None)
        return _within_limit(path, unpack, options) if unpack else path.read_bytes()


def _within_limit(path: Path, unpack: Callable[[IO[bytes]], Any], options: Options) -> bytes:
    """All of a packed stream, whose size shows only as it is unpacked."""
    text, most = io.BytesIO(), most_unpacked("text", options)
    with path.open("rb") as packed, unpack(packed) as stream:
        while block := stream.read(_BLOCK):
            size = text.tell() + len(block)
            check_unpacked(size, "text", options, most)
            if size > _FAIR_SAMPLE:  # what is plainly too large need not be unpacked to the limit
                check_unpacked(0.8 * size * path.stat().st_size / packed.tell(), "text", options, most)
            text.write(block)
    return text.getvalue()


def _parquet(path: Path, options: Options) -> Sheet:
    with reading("a folder of Parquet files" if path.is_dir() else "Parquet"):
        return read_parquet(path, options)


def _netcdf(path: Path, options: Options) -> tuple[Sheet, Options]:
    import xarray as xr

    notes: list[str] = []
    # An axis is loaded with its index, so indexes wait until the size is known.
    as_stored: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    with reading("NetCDF"), xr.open_dataset(path, create_default_indexes=False, **as_stored) as dataset:
        frame, options, counted = flatten(dataset, options, notes)
        source = describe(dataset, options.value) if options.layout == "spatial" else None
    return replace(from_frame(frame), notes=notes, counted=counted, source=source), options


def _workbook(path: Path, options: Options) -> Sheet:
    notes = []
    # The library warns of styles and extensions that it skips; none bears on the cells.
    with reading("a workbook"), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = pd.ExcelFile(file)
        tables = []
        for name in _sheet_names(book.sheet_names, options.sheet):
            _check_extent(book, name, options)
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


def _check_extent(book: pd.ExcelFile, name: str, options: Options) -> None:
    """One cell in a far corner takes no room in the file, but makes a table of all the empty cells before it."""
    if book.engine != "openpyxl":
        return
    sheet = book.book[name]
    if sheet.max_row and 8 * sheet.max_row * sheet.max_column < most_unpacked("workbook", options):
        return
    # The extent that a sheet declares also counts cells that are merely formatted.
    sheet.reset_dimensions()
    rows = columns = 0
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if cells.count(None) < len(cells):
            last = next(n for n in range(len(cells), 0, -1) if cells[n - 1] is not None)
            rows, columns = number, max(columns, last)
            check_unpacked(8 * rows * columns, "workbook", options)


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
