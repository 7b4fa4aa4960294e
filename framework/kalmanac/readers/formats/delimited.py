"""Delimited text as a grid of cells: its encoding, its separator and rows of unequal length."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from kalmanac.base import DataError, setting
from kalmanac.readers.formats.sizes import check_shape
from kalmanac.readers.options import Options

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE_LINES = 200
_BLOCK = 1 << 24


def read_grid(data: bytes, options: Options, notes: list[str]) -> tuple[list[pa.ChunkedArray], str]:
    """The columns of a text file, with one cell for each row from the top, and the separator found."""
    data = _to_utf8(data, options.encoding, notes).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    lines = [line for line in _head(data) if line.strip() and not line.startswith("#")]
    if not lines:
        raise DataError("The file is empty.")
    declared = re.match(r'(?i)"?sep=(.)', lines[0])
    separator = options.separator or (declared[1] if declared else _find_separator(lines))
    separator = _SEPARATORS.get(separator, separator).replace("\\t", "\t")
    if len(separator.encode()) != 1 or separator in '"\r\n':
        raise DataError(f"separator={separator!r} must be one character or one of {', '.join(_SEPARATORS)}.")
    width = Counter(len(_split(line, separator)) for line in lines).most_common(1)[0][0]
    check_shape(0, width)
    try:
        return _parse(data, separator, width), separator
    except MemoryError:
        raise
    except (pa.ArrowException, csv.Error) as error:
        raise DataError(f"The text is not a table ({str(error)[:100]}). Is a quote left open?") from error


def _head(data: bytes) -> list[str]:
    lines = data[: _BLOCK >> 8].splitlines()
    lines = lines if len(lines) > _SAMPLE_LINES else data[:_BLOCK].splitlines()
    return [line.decode(errors="ignore") for line in lines[:_SAMPLE_LINES]]


def _to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding := encoding or marked_encoding(data):
        try:
            return data.decode(encoding).encode()
        except LookupError:
            raise DataError(f"encoding={encoding!r} is not known; try 'utf-8' or 'cp1252'.") from None
        except UnicodeError as error:
            raise DataError(f"This is not {encoding} text ({error}). Give {setting('encoding')}.") from None
    if b"\x00" in data[:4096].rstrip(b"\x00"):
        raise DataError("This is not a CSV, TSV, Excel, Parquet or NetCDF file: it holds zero bytes.")
    if data.isascii() or (damaged := (text := data.decode(errors="replace")).count("\ufffd")) == 0:
        return data
    # Text in a code page is hardly ever valid UTF-8 by chance, so valid accents mean a stray byte.
    if len(re.findall(r"[^\x00-\x7f\ufffd]", text)) > damaged:
        notes.append(f"{damaged} character(s) are not UTF-8; if names look wrong, give {setting('encoding')}.")
        return text.encode()
    notes.append(f"The text was read as Windows-1252; if names look wrong, give {setting('encoding')}.")
    return data.decode("cp1252", errors="replace").encode()


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit.
    even, odd = data[:4096:2], data[1:4096:2]
    for half, other, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if half.count(0) > len(half) / 2 and 0 not in other:
            return encoding
    return None


def _find_separator(lines: list[str]) -> str:
    """The mark that most lines hold outside quotes. Commas come last, since they may mark decimals."""
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    shares = {mark: np.mean([mark in line for line in bare]) for mark in _SEPARATORS.values()}
    spaces = shares.pop(" ")
    if max(shares.values()) < 0.5 and (numeric := [line for line in bare if _is_mostly_digits(line)]):
        # The lines of a preamble may outnumber those of a short table.
        among_numbers = {mark: np.mean([mark in line for line in numeric]) for mark in shares}
        shares = among_numbers if len(numeric) > 1 and max(among_numbers.values()) > 0.8 else shares
    best = max(shares.values())
    if best < 0.5 < spaces and not all(re.fullmatch(r"\D*|\d{1,3}( \d{3})*", line) for line in bare):
        return " "
    return next(mark for mark, share in shares.items() if share >= 0.8 * best) if best else ","


def _is_mostly_digits(line: str) -> bool:
    return sum(map(str.isdigit, line[:200])) > sum(map(str.isalpha, line[:200]))


def _split(line: str, separator: str) -> list[str]:
    text = io.StringIO(line.strip(" "), newline="")
    return next(csv.reader(text, delimiter=separator, skipinitialspace=True), [])


def _parse(data: bytes, separator: str, width: int) -> list[pa.ChunkedArray]:
    if separator == " ":
        return _merge([], dict(enumerate(_spaced_rows(data.decode().splitlines(), width))))
    uneven: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    names = [str(number) for number in range(width)]
    columns = arrow_csv.read_csv(
        pa.BufferReader(data if data.endswith((b"\n", b"\r")) else data + b"\n"),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ).columns
    columns = _merge(columns, {row: _split(text, separator) for row, text in uneven.items()})
    if data.count(b'"') % 2 and any(re.search(r"[\r\n]", column[-1].as_py()) for column in columns):
        raise DataError(f"A quote that opens in row {len(columns[0])} is never closed.")
    return columns


def _spaced_rows(lines: list[str], width: int) -> Iterator[list[str]]:
    """The cells of lines that spaces separate. A short line keeps its cells under those of the last full one."""
    full = ""
    for line in lines:
        cells = _split(line, " ")
        if len(cells) == width:
            full = line
        yield (_aligned(line, full) if 0 < len(cells) < width else None) or cells


def _aligned(line: str, full: str) -> list[str] | None:
    """The cells of a line in the columns of a full line, with empty ones in its gaps; None if they do not line up."""
    if '"' in line + full:
        return None
    words, cells = list(re.finditer(r"\S+", line))[::-1], []
    for column in re.finditer(r"\S+", full):
        if not line[max(0, column.start() - 1) : column.end() + 1].strip():
            cells.append("")
        elif words and words[-1].start() < column.end() and words[-1].end() > column.start():
            cells.append(words.pop()[0])
        else:
            return None
    return None if words else cells


def _merge(columns: list[pa.ChunkedArray], uneven: dict[int, list[str]]) -> list[pa.ChunkedArray]:
    """Put rows of another length back in their places, padding all to the longest."""
    if not uneven:
        return columns
    even = len(columns[0]) if columns else 0
    width = max(len(columns), *map(len, uneven.values()))
    check_shape(even + len(uneven), width)
    is_uneven = np.zeros(even + len(uneven), bool)
    is_uneven[list(uneven)] = True
    order = np.where(is_uneven, even + np.cumsum(is_uneven), np.cumsum(~is_uneven)) - 1
    merged = []
    for number in range(width):
        chunks = columns[number].chunks if number < len(columns) else [pa.repeat("", even)]
        extra = pa.array([cells[number] if number < len(cells) else "" for cells in uneven.values()], pa.string())
        merged.append(pa.chunked_array([*chunks, extra]).take(order))
    return merged
