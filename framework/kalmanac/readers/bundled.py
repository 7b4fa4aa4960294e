"""Small public-domain data sets that ship with the package."""

from pathlib import Path

import pandas as pd

from kalmanac.base import DataError
from kalmanac.readers.reader import read_table

_FOLDER = Path(__file__).parent / "datasets"


def dataset_path(name: str) -> Path:
    """The CSV file of a bundled data set; `CREDITS.md` beside it gives the sources."""
    paths = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}
    if name not in paths:
        raise DataError(f"There is no bundled data set {name!r}. Choose one of: {', '.join(paths)}.")
    return paths[name]


def dataset(name: str) -> pd.DataFrame:
    """Read a bundled public-domain data set.

    Parameters
    ----------
    name : {"nile", "sunspots", "us_macro"}
        The annual flow of the Nile (1871-1970), yearly sunspot numbers (1700-2008), or six stationary
        quarterly series of the US economy (1959Q2-2009Q3).

    Returns
    -------
    pandas.DataFrame
        One float column per series, indexed by time.

    Examples
    --------
    >>> import kalmanac as km
    >>> km.dataset("nile").shape
    (100, 1)
    """
    return read_table(dataset_path(name))
