"""Refuse a file that unpacks to far more than real data do, or than memory holds."""

from kalmanac.base import MAX_COUNTS, DataError, memory_limit, require_memory, setting
from kalmanac.readers.options import Options

# For each kind of file: the default of `max_unpacked` in GB, and the bytes of memory needed to read one of its bytes.
_KINDS = {"text": (2, 8), "workbook": (1, 4), "binary": (8, 3)}
_ADVICE = f"Read a part of it, or split it into a folder of Parquet files and fit its series with {setting('group')}."


def most_unpacked(kind: str, options: Options) -> int:
    """The most bytes that `check_unpacked` lets pass."""
    return int(min(unpacked_limit(kind, options), memory_limit() / _KINDS[kind][1]))


def unpacked_limit(kind: str, options: Options) -> int:
    """`max_unpacked` in bytes."""
    return int(1e9 * (options.max_unpacked or _KINDS[kind][0]))


def check_unpacked(size: float, kind: str, options: Options, most: int | None = None) -> None:
    """Refuse `size` unpacked bytes if they exceed `most`, which is by default `most_unpacked` as it is now."""
    if size <= (most_unpacked(kind, options) if most is None else most):
        return
    if size > (limit := unpacked_limit(kind, options)):
        reason = (
            f"the limit is {limit / 1e9:g} GB. If it is meant to be so large, raise {setting('max_unpacked')}, in GB."
        )
    else:
        reason = f"that is too much for the memory of this process, whatever {setting('max_unpacked')} is. {_ADVICE}"
    raise DataError(f"Unpacked, the data take some {size / 1e9:,.3g} GB or more, and {reason}")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table of too many columns, or of more cells than memory holds."""
    if columns > MAX_COUNTS["columns"]:
        raise DataError(
            f"The table has {columns:,} columns or series, and the limit is {MAX_COUNTS['columns']:,}. Check "
            f"{setting('separator')}, or store a row per series and time and give {setting('group')}."
        )
    require_memory(8.0 * rows * columns, f"A table of {rows:,} rows and {columns:,} columns", _ADVICE)
