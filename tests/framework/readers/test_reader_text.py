"""Delimited text as people really save it."""

import gzip
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmanac.errors import DataError, KalmanacError
from kalmanac.readers.reader import read_table
from support.tables import CLEAN, assert_same, clean_table, noted, read_text

LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(LINES))


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows code page": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": each_line(lambda _, line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "thousands commas": CLEAN.replace("1204.5", '"1,204.5"').replace("12000", '"12,000"'),
    "thousands points": EUROPEAN.replace("1204", "1.204").replace("12000", "12.000"),
    "thousands spaces": EUROPEAN.replace("1204", "1\u202f204").replace("12000", "12\xa0000"),
    "thousands apostrophes": CLEAN.replace("1204", "1'204").replace("12000", "12'000"),
    "thousands in years": CLEAN.replace(",", "\t").replace("\n200", "\n2,00"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountants' minus": CLEAN.replace("-3.5", "(3.5)"),
    "exponents": CLEAN.replace("12000", "1.2E+04"),
    "title": "Seal counts, 2001 to 2005\n\n" + CLEAN,
    "padded title": "Seal counts;;\n;;\n" + EUROPEAN,
    "export details": "Station,123\nLatitude,4.5\nDate,2024-01-05\n\n" + CLEAN,
    "comments": "# from the survey, 2006\n" + CLEAN.replace("2003", "# new boat\n2003"),
    "units": CLEAN.replace("Côte\n", "Côte\n,kg,m/s\n"),
    "two header rows": "Time,Sites,\n" + CLEAN,
    "repeated header": CLEAN.replace("2004", LINES[0] + "\n2004"),
    "empty rows": "\n" + CLEAN.replace("2003", "\n  \n,,\n2003") + ",,\n\n",
    "total and source": CLEAN + "Total,14193.375,37\n\nSource: the survey\n",
    "stray spaces": each_line(lambda _, line: " " + line.replace(",", " ,\xa0") + " "),
    "space before quotes": CLEAN.replace(",north,Côte", ', "north", "Côte"'),
    "trailing separator": each_line(lambda _, line: line + ","),
    "empty first column": each_line(lambda _, line: "," + line),
    "short row": CLEAN.replace("987.25,", "987.25"),
    "write.csv": each_line(lambda n, line: f'"{n or ""}",{line}'),
    "write.table": each_line(lambda n, line: f'"{n}",' * bool(n) + line).replace(",\n", ",NA\n"),
    "pandas index": each_line(lambda n, line: f"{n - 1 if n else 'Unnamed: 0'},{line}"),
    "reversed rows": "\n".join([LINES[0], *LINES[:0:-1]]),
    "remarks column": each_line(lambda n, line: line + (',"ok; see, p. 3"' if n else ",remarks")),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form):
    assert_same(read_text(tmp_path, FORMS[form]), clean_table())


@pytest.mark.parametrize("code", ["NA", "na", "N/A", "NaN", "#N/A", "null", "None", ".", "-", "?", " "])
def test_spellings_of_missing(tmp_path, code):
    assert_same(read_text(tmp_path, CLEAN.replace("987.25,", f"987.25,{code}")), clean_table())


@pytest.mark.parametrize(("cell", "code"), [("-999.0", -999), ("-999", "-999"), ("lost", ["Lost"]), ("Inf", "inf")])
def test_missing_codes_of_ones_own(tmp_path, cell, code):
    assert_same(read_text(tmp_path, CLEAN.replace("987.25,", f"987.25,{cell}"), missing=code), clean_table())


def test_a_likely_missing_code_is_kept_but_pointed_out(tmp_path):
    table = read_text(tmp_path, CLEAN.replace("987.25,", "987.25,-999"))
    assert table.loc[2002, "Côte"] == -999
    assert noted(table, "missing=[-999]")


def test_names_match_in_any_letter_case_and_come_back_as_asked(tmp_path):
    assert_same(read_text(tmp_path, CLEAN.upper(), time="year", columns=["north", "Côte"]), clean_table())


def test_accents_in_the_path_in_either_encoding(tmp_path):
    (tmp_path / unicodedata.normalize("NFD", "données (2).CSV")).write_text(CLEAN, encoding="utf-8")
    assert_same(read_table(str(tmp_path / "données (2).CSV")), clean_table())


def test_a_zipped_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert_same(read_table(tmp_path / "data.zip"), clean_table())


def test_another_code_page_is_pointed_out_and_can_be_named(tmp_path):
    content = CLEAN.replace("Côte", "Łódź").encode("cp1250")
    assert noted(read_text(tmp_path, content), "data.encoding")
    assert list(read_text(tmp_path, content, encoding="cp1250")) == ["north", "Łódź"]


def test_a_stray_byte_spares_the_other_accents(tmp_path):
    content = CLEAN.replace("north", "île").encode() + b"\xff note\n"
    assert list(read_text(tmp_path, content)) == ["île", "Côte"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('t,y\n1,"1,120"\n2,963\n3,"1,210"\n', [1120, 963, 1210]),
        ("t;y\n1;1.120\n2;963\n3;1.210\n", [1120, 963, 1210]),
        ("t;y\n1;1,125\n2;2,250\n3;3,375\n", [1.125, 2.25, 3.375]),
        ("t,y\n1,1.120\n2,963\n3,1.210\n", [1.12, 963, 1.21]),
        ("t,y\n1,12%\n2,9.5%\n3,1%\n", [12, 9.5, 1]),
        ("t,y\n1,TRUE\n2,FALSE\n3,TRUE\n", [1, 0, 1]),
    ],
)
def test_marks_are_read_as_is_usual_with_the_separator(tmp_path, content, expected):
    assert read_text(tmp_path, content)["y"].tolist() == expected


@pytest.mark.parametrize(("decimal", "expected"), [("comma", 1120), ("point", 1.12), (",", 1120)])
def test_a_mark_that_could_be_either_needs_the_option(tmp_path, decimal, expected):
    content = "t;y\n1;1.120\n2;1.160\n3;1.210\n"
    with pytest.raises(DataError, match=r"'1.120' at row 2, column 'y'.*data.decimal"):
        read_text(tmp_path, content)
    assert read_text(tmp_path, content, decimal=decimal)["y"].iloc[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace("-3.5", "about 4"), r"'about 4' at row 6, column 'north'.*data.missing"),
        (CLEAN.replace("-3.5", "-Inf"), r"row 4, column 'north' is infinite.*data.missing"),
        (CLEAN.replace("-3.5", "1e999"), r"row 4, column 'north' is infinite"),
        (CLEAN.replace("-3.5", "3 5"), r"'3 5' at row 4"),
        (CLEAN.replace("-3.5", "0x1F"), r"'0x1F' at row 4"),
        (CLEAN.replace("-3.5", "3%"), r"'3%' at row 4"),
        (EUROPEAN.replace("-3,5", "-3.5"), r"'-3.5' at row 4.*decimal comma"),
        ("year,y,w\n2001,1,3 kg\n2002,2,4 kg\n", r"'3 kg' at row 2, column 'w'"),
        ("year,y,w\n2001,1,<0.1\n2002,2,nd\n", r"'<0.1' at row 2"),
        (CLEAN.replace("1204.5", "1,204.5"), r"Row 2 has more cells than the header"),
        (CLEAN.replace("Côte", "north"), r"'north' heads more than one column"),
        (CLEAN.replace("2003,", ","), r"time is missing at row 4"),
        (CLEAN.replace("2003", "20o3"), r"'20o3' at row 4, column 'year'"),
        ('year,y,note\n2001,1,"open\n2002,2,b\n2003,3,c\n', r"quote that opens in row 2"),
        ("", "empty"),
        (LINES[0], "no rows"),
        ("year,y\n2001,\n2002,NA\n", "Every value"),
        ("name,colour\nx,red\ny,blue\n", "No column of numbers"),
        (bytes(range(256)), "not a CSV"),
    ],
)
def test_a_flaw_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(DataError, match="data.csv: .*" + message):
        read_text(tmp_path, content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["nort"]}, "Did you mean 'north'"),
        ({"time": "when"}, "no column 'when'"),
        ({"columns": "north", "covariates": "north"}, "named twice"),
        ({"layout": "tall"}, "Choose from"),
        ({"transform": "sqrt"}, "Choose from"),
        ({"encoding": "klingon"}, "not known"),
        ({"separator": "::"}, "one character"),
        ({"header": 99}, "number of a row"),
        ({"step": "week"}, "does not suit"),
        ({"step": 0}, "does not suit"),
        ({"value": ["a", "b"]}, "one value"),
        ({"flags": [5]}, "letters or signs"),
    ],
)
def test_a_wrong_option_is_explained(tmp_path, options, message):
    with pytest.raises(DataError, match=message):
        read_text(tmp_path, CLEAN, **options)


def test_a_missing_file_gets_a_suggestion(tmp_path):
    (tmp_path / "seals.csv").touch()
    with pytest.raises(DataError, match=r"Did you mean 'seals.csv'"):
        read_table(tmp_path / "seal.csv")


def test_without_a_header_no_row_is_lost(tmp_path):
    table = read_text(tmp_path, "\n".join(LINES[1:]))
    np.testing.assert_array_equal(table, clean_table())
    assert table.index[0] == 2001


def test_the_header_row_can_be_named(tmp_path):
    assert list(read_text(tmp_path, "1,101,102\n2,5,6\n3,7,9\n4,1,1\n", header=1)) == ["101", "102"]


def test_an_empty_line_in_a_lone_column_is_a_missing_step(tmp_path):
    table = read_text(tmp_path, "flow\n1120\n1160\n\n963\n")
    np.testing.assert_array_equal(table["flow"], [1120, 1160, np.nan, 963])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=12),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_numbers_come_back_bit_for_bit(tmp_path_factory, values, dialect):
    frame = pd.DataFrame({"y": values, "half": 0.5}, index=pd.RangeIndex(1, len(values) + 1, name="t"))
    content = frame.to_csv(sep=dialect[0], decimal=dialect[1])
    assert_same(read_text(tmp_path_factory.mktemp("floats"), content, time="t"), frame)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*',,,;\t\n\n\n" -./', "1", "20", "2001", "year", "a", "NA", "Jan", "é"]), max_size=40))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, pieces):
    try:
        table = read_text(tmp_path_factory.getbasetemp(), "".join(pieces))
    except KalmanacError as error:
        assert str(error).startswith("data.csv: ")
    else:
        assert table.index.is_monotonic_increasing and (table.dtypes == "float64").all()
