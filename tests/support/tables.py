"""A small table for the reader's tests, and a way to read text as if from a user's file."""

import numpy as np
import pandas as pd

from kalmanac.readers.reader import read_table

CLEAN = "year,north,Côte\n2001,1204.5,7\n2002,987.25,\n2003,-3.5,9\n2004,12000,10\n2005,5.125,11\n"


def clean_table():
    columns = {"north": [1204.5, 987.25, -3.5, 12000, 5.125], "Côte": [7, np.nan, 9, 10, 11]}
    return pd.DataFrame(columns, index=pd.RangeIndex(2001, 2006, name="year"))


def read_text(folder, content, name="data.csv", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def read_at(folder, times, name="date", **options):
    """Read the values 0.5, 1.5, ... at the given spellings of time."""
    rows = "".join(f'"{time}",{number + 0.5}\n' for number, time in enumerate(times))
    return read_text(folder, f"{name},y\n{rows}", **options)


def assert_same(table, expected, names=True):
    pd.testing.assert_frame_equal(table, expected, check_exact=True, check_names=names)


def noted(table, words):
    return any(words in note for note in table.attrs["notes"])
