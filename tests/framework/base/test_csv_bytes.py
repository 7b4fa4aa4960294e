import csv
import io

import numpy as np
import pandas as pd
import pytest

from kalmanac.base import atomic_path, csv_bytes


def cells(frame, **options):
    return list(csv.reader(io.StringIO(csv_bytes(frame, **options).decode(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_wherever_they_stand(text, dtype):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text), dtype=dtype)
    assert cells(frame) == [["'" + text] * 2] * 2
    assert frame.iloc[0, 0] == text


def test_every_level_of_the_index_is_guarded():
    index = pd.MultiIndex.from_tuples([("=a", 1), ("b", 2)], names=["=s", "t"])
    assert cells(pd.DataFrame({"y": [3, 4]}, index)) == [["'=s", "t", "y"], ["'=a", "1", "3"], ["b", "2", "4"]]


def test_a_line_break_in_a_name_starts_no_row():
    assert cells(pd.DataFrame({"name": ["a\r=1", "b\n=1"]}), index=False) == [["name"], ["a\r=1"], ["b\n=1"]]


@pytest.mark.parametrize("index", [True, False])
def test_numbers_and_times_are_written_as_pandas_writes_them(index):
    columns = {
        "y": [-0.1 - 0.2, np.nan, np.inf],
        "single": np.array([0.1, 1e-20, np.nan], np.float32),
        "n": [-1, 2, 2**60],
        "nullable": pd.array([1, None, 3], "Int64"),
        "share": pd.array([0.5, None, 1e300], "Float64"),
        "flag": [True, False, True],
        "é": ["-5", None, 'a "b", c'],
        "day": pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        "moment": pd.date_range("2020-03-29", periods=3, freq="90min", tz="Europe/Berlin"),
        "span": pd.to_timedelta([0, 1, 2], "h"),
    }
    frame = pd.DataFrame(columns, pd.period_range("2020-01", periods=3, freq="M", name="month"))
    for table in (frame, frame[:0]):
        assert csv_bytes(table, index=index).decode() == table.to_csv(index=index, lineterminator="\r\n")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(UnicodeError), atomic_path(path) as draft:
        draft.write_bytes(b"new")
        csv_bytes(pd.DataFrame({"name": ["\ud800"]}, dtype=object))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
