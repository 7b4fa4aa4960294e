"""The one reader of users' files."""

import os
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import pandas as pd

from kalmanac.base import DataError, KalmanacError, names_memory_errors
from kalmanac.readers.formats.files import open_sheet
from kalmanac.readers.options import Options
from kalmanac.readers.tidy import tidy_sheet


@names_memory_errors
def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    layout: str = "auto",
    transform: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    series: str | Sequence[str] | None = None,
    value: str | None = None,
    coordinates: str | Sequence[str] | None = None,
    step: str | float | None = None,
    duplicates: str = "error",
    allow_gaps: bool = False,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    max_unpacked: float | None = None,
    flags: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV, TSV, Excel, Parquet or NetCDF file.

    Most files need no option. Whatever is ambiguous raises an error that names the place and the option
    that settles it. Names are matched without regard to letter case.

    Parameters
    ----------
    path : path-like
        The file, or a folder of Parquet files. Text may be compressed.
    time : str or list of str, optional
        The time column, or its parts, such as ``["year", "month"]``.
    columns : str or list of str, optional
        The series to keep, in this order. By default, all that hold numbers.
    covariates : str or list of str, optional
        Columns to put after the series. They are never transformed.
    group : str or list of str, optional
        The column that splits the rows into separate series, as `fit_many` takes them; or several that do so
        together, such as ``["shop", "item"]``.
    layout : {"auto", "wide", "long", "rows", "spatial"}
        A column per series; a row per time and series; a row per series; or a row per time and site.
    transform : {"log", "log1p", "zscore"} or a list of them, optional
        Applied to the series in turn. Z-scores use the sample standard deviation, within each group.
    missing : str, float or a list of them, optional
        Codes that mean missing, beyond an empty cell and the usual spellings of NA.
    series : str or list of str, optional
        The column of a long table that holds each row's series name. The names in several are joined by ", ".
    value : str, optional
        The column of a long table that holds the values.
    coordinates : str or list of str, optional
        The one or two columns of a spatial table that hold the position.
    step : str or float, optional
        The time step: a number, "year", "quarter", "month", "week", "day", "weekday", "hour", a duration
        such as "10min", or "row" for one step per time. Times between steps move to their step.
        "continuous" keeps the times as they are, at any distances and with ties, for a model in continuous time.
    duplicates : {"error", "mean", "sum", "first", "last"}
        What to do with rows of one series that share a time.
    allow_gaps : bool
        Accept a time axis that is nearly all gaps, which is otherwise taken for a mistyped time.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_format : str, optional
        A `strptime` format, "excel" for serial days or "unix" for seconds.
    decimal : {"point", "comma"}, optional
        The decimal mark; the other then sets off thousands.
    separator : str, optional
        One character, or "comma", "semicolon", "tab", "pipe" or "space".
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    header : int, optional
        The row that holds the names, counted from 1; 0 if there is none.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 1.
    max_unpacked : float, optional
        The most GB that the file may unpack to. By default 2 for text, 1 for a workbook, and 8 for Parquet and NetCDF.
    flags : str or list of str, optional
        Marks after numbers to drop, beyond the usual ones such as ``p``, ``(P)`` and ``*``. The numbers are kept.

    Returns
    -------
    pandas.DataFrame
        A float column per series, then the covariates, on a regular time index in which skipped times are
        rows of NaN. Grouped and spatial tables stay long, with the keys and the time as columns. `attrs`
        holds the `layout`, the names taken as `time`, `series`, `covariates`, `group` and `coordinates`,
        and `notes` on all that was inferred, skipped or inserted. A NetCDF field also has its names and units in
        `netcdf`.

    Examples
    --------
    >>> import kalmanac as km
    >>> from pathlib import Path
    >>> _ = Path("seals.csv").write_text("Year;Seals\\n2001;310\\n2002;322\\n2004;355\\n")
    >>> km.read_table("seals.csv")["Seals"].to_dict()
    {2001: 310.0, 2002: 322.0, 2003: nan, 2004: 355.0}
    """
    keywords = {name: given for name, given in locals().items() if name != "path"}
    options = Options.from_keywords(**keywords)
    file = _existing(Path(path).expanduser())
    try:
        return tidy_sheet(*open_sheet(file, options))
    except KalmanacError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__
    except MemoryError:
        raise DataError(f"{file.name}: The table is too large for the memory that this process may use.") from None


def _existing(path: Path) -> Path:
    """The file, whichever way the accents in its name are encoded."""
    for spelling in (str(path), *(unicodedata.normalize(form, str(path)) for form in ("NFC", "NFD"))):
        if os.path.exists(spelling):
            return Path(spelling)
    neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
    close = get_close_matches(path.name, neighbours, n=1, cutoff=0.75)
    where = "" if path.is_absolute() else f" (looking from {Path.cwd()})"
    raise DataError(f"There is no file {path}{where}." + (f" Did you mean {close[0]!r}?" if close else ""))
