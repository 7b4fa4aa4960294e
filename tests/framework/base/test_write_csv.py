import csv

import pandas as pd
import pytest

from kalmanac.base.tables import write_csv


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_wherever_they_stand(tmp_path, text, dtype):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text), dtype=dtype)
    write_csv(frame, tmp_path / "table.csv")
    assert cells(tmp_path / "table.csv") == [["'" + text] * 2] * 2
    assert frame.iloc[0, 0] == text


def test_every_level_of_an_axis_is_guarded(tmp_path):
    axis = pd.MultiIndex.from_tuples([("=a", 1), ("b", 2)], names=["=s", "t"])
    write_csv(pd.DataFrame([[1, 2], [3, 4]], index=axis, columns=axis), tmp_path / "table.csv")
    written = [cell for row in cells(tmp_path / "table.csv") for cell in row]
    assert written.count("'=a") == written.count("'=s") == 2


def test_a_line_break_in_a_name_starts_no_row(tmp_path):
    write_csv(pd.DataFrame({"name": ["a\r=1", "b\n=1"]}), tmp_path / "table.csv", index=False)
    assert cells(tmp_path / "table.csv") == [["name"], ["a\r=1"], ["b\n=1"]]


def test_numbers_and_times_are_written_as_they_are(tmp_path):
    months = pd.period_range("2020-01", periods=2, freq="M", name="month")
    write_csv(
        pd.DataFrame({"y": [-0.1 - 0.2, None], "n": [-1, 2], "é": ["-5", None]}, months),
        tmp_path / "a" / "t.csv",
    )
    expected = [
        ["month", "y", "n", "é"],
        ["2020-01", "-0.30000000000000004", "-1", "-5"],
        ["2020-02", "", "2", ""],
    ]
    assert cells(tmp_path / "a" / "t.csv") == expected


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(UnicodeError):
        write_csv(pd.DataFrame({"name": ["\ud800"]}, dtype=object), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
