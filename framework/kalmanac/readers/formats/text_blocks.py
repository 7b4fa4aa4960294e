"""A large text file as a sequence of sheets, so that it is never held whole."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

from kalmanac.base import DataError
from kalmanac.readers.formats.delimited import marked_encoding, read_grid
from kalmanac.readers.formats.files import PACKED, reading
from kalmanac.readers.formats.header import find_table
from kalmanac.readers.formats.sizes import check_unpacked, unpacked_limit
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet

BLOCK_BYTES = 1 << 23
_BLOCKS_OF_A_LARGE_FILE = 4
_OTHER_FORMATS = (b"PAR1", b"CDF", b"\x89HDF", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_QUOTED_LINES = 1000


class NeedsWholeFile(DataError):
    """What the file means cannot be told from one part at a time."""


def is_large_text(path: Path) -> bool:
    """Whether the file is worth reading in blocks."""
    if not path.is_file():
        return False
    with reading("a file"), path.open("rb") as file:
        start = file.read(8)
    blocks = 1 if start.startswith(tuple(PACKED)) else _BLOCKS_OF_A_LARGE_FILE
    return path.stat().st_size > blocks * BLOCK_BYTES and not start.startswith(_OTHER_FORMATS)


def sheets_of(path: Path, options: Options, notes: list[str]) -> Iterator[Sheet]:
    """Consecutive parts of the table. The first settles the separator and the header, which all others get too."""
    head, skipped = b"", 0
    for block, goes_on in _blocks(path, options):
        grid, separator = read_grid(head + block, options, notes)
        sheet = find_table(grid, options, notes, separator, skipped, goes_on)
        yield sheet
        if not skipped:
            head = b"".join(block.splitlines(keepends=True)[: sheet.header])
            options = replace(options, separator=separator, header=sheet.header)
            if head.count(b'"') % 2:
                raise NeedsWholeFile("its header has a name of several lines")
        skipped += len(grid[0]) - sheet.header


def _blocks(path: Path, options: Options) -> Iterator[tuple[bytes, bool]]:
    """Whole rows, and whether more follow. The last block is long, so that it holds all of the table's foot."""
    with reading("text"), path.open("rb") as file:
        start = file.peek(8)
        unpack = next((unpack for mark, unpack in PACKED.items() if start.startswith(mark)), None)
        stream: IO[bytes] = unpack(file) if unpack else file
        block = stream.read(BLOCK_BYTES)
        if marked_encoding(block) or any(bits in (options.encoding or "") for bits in ("16", "32")):
            raise NeedsWholeFile("it is in UTF-16 or UTF-32")
        while len(following := stream.read(BLOCK_BYTES)) == BLOCK_BYTES:
            if unpack:
                check_unpacked(stream.tell(), "text", options, unpacked_limit("text", options))
            end = _end_of_last_row(block)
            yield block[:end], True
            block = block[end:] + following
        yield block + following, False


def _end_of_last_row(block: bytes) -> int:
    """The position after the last line break that is outside quotes."""
    end, quotes = len(block), block.count(b'"')
    for _ in range(_MOST_QUOTED_LINES):
        line_break = block.rfind(b"\n", 0, end)
        if line_break < 0:
            break
        quotes, end = quotes - block.count(b'"', line_break, end), line_break
        if quotes % 2 == 0:
            return line_break + 1
    raise NeedsWholeFile("its lines do not end with a line feed, or a quote is left open")
