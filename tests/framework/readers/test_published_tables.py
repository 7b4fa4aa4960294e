"""Tables as statistical offices and agencies publish them: flags, preambles, rows of types and coded blanks."""

import calendar

import numpy as np
import pandas as pd
import pytest

from kalmanac.errors import DataError
from support.tables import CLEAN, assert_same, clean_table, noted, read_text

MONTHS = list(calendar.month_abbr[1:])
HEADER, *BODY = CLEAN.splitlines()
NAN = np.nan


def lines(*parts):
    return "".join(f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part))


@pytest.mark.parametrize("flag", [" p", " bep", "p", "E", "A", "r", "(P)", " [r]", " [note 3]", "*", "#", "†", " e *"])
def test_a_flagged_number_is_that_number(tmp_path, flag):
    table = read_text(tmp_path, CLEAN.replace("1204.5", f"1204.5{flag}").replace("-3.5", f"-3.5{flag}"))
    assert_same(table, clean_table())
    assert noted(table, repr(flag.strip()))


@pytest.mark.parametrize("blank", [": c", ": @C", ".. x", "[x]", "(D)", "(NA)", "*", "*****"])
def test_a_flag_alone_is_missing(tmp_path, blank):
    assert_same(read_text(tmp_path, CLEAN.replace("987.25,", f"987.25,{blank}")), clean_table())


def test_flags_do_not_hide_the_decimal_mark(tmp_path):
    table = read_text(tmp_path, "t\ty\n1\t1.204,5 p\n2\t987,25 r\n3\t1.000 e\n")
    assert table["y"].tolist() == [1204.5, 987.25, 1000]


@pytest.mark.parametrize("suffix", ["k", "M", "B", "b", " bn", " (m)", "S", " W", "²", "V"])
def test_a_suffix_that_may_change_the_number_needs_the_option(tmp_path, suffix):
    content = CLEAN.replace("-3.5", f"-3.5{suffix}")
    with pytest.raises(DataError, match=r"row 4, column 'north'.*data\.flags"):
        read_text(tmp_path, content)
    assert_same(read_text(tmp_path, content, flags=suffix.strip()), clean_table())


@pytest.mark.parametrize(("cell", "code"), [("7 u", "7 u"), ("-99 p", -99), ("M", "m")])
def test_a_code_for_missing_wins_over_a_flag(tmp_path, cell, code):
    assert_same(read_text(tmp_path, CLEAN.replace("987.25,", f"987.25,{cell}"), missing=code), clean_table())


def test_one_message_lists_all_the_words_among_the_numbers(tmp_path):
    with pytest.raises(DataError, match=r"missing=\['Ice', 'Eqp'\]"):
        read_text(tmp_path, CLEAN.replace("987.25", "Ice").replace("-3.5", "Eqp"))


def test_a_row_or_a_column_in_which_every_number_is_flagged_is_kept(tmp_path):
    content = lines("geo,2001,2002,2003", "a,12E,1p,3r", "b,14,2,3")
    assert read_text(tmp_path, content).to_dict("list") == {"a": [12, 1, 3], "b": [14, 2, 3]}
    assert read_text(tmp_path, lines("a,b", "12e,1p", "14,2", "15,5", "13p,7p"))["a"].tolist() == [12, 14, 15, 13]


def test_codes_that_look_like_flagged_numbers_stay_names(tmp_path):
    table = read_text(tmp_path, "year,class,y\n2001,1A,1\n2001,2C,2\n2002,1A,3\n2002,2C,4\n")
    assert table.to_dict("list") == {"1A": [1, 3], "2C": [2, 4]}


@pytest.mark.parametrize("flag", [" [p]", "*", "p", " (r)", " [YR2005]"])
@pytest.mark.parametrize("across", [False, True])
def test_a_time_may_be_flagged(tmp_path, flag, across):
    content = clean_table().T.to_csv() if across else CLEAN
    assert_same(read_text(tmp_path, content.replace("2005", f"2005{flag}")), clean_table(), names=False)


def test_flags_in_columns_of_their_own(tmp_path):
    content = lines("Unit,,Number", "", "TIME,2019,,2020,,2021,", "GEO,,,,,,", "A,1.4,e,1.5,b,1.6,p", "B,7,,:,,6,e")
    table = read_text(tmp_path, content + lines("", "Flags:", "b,break in the series"))
    np.testing.assert_array_equal(table, [[1.4, 7], [1.5, NAN], [1.6, 6]])
    assert (list(table), list(table.index)) == (["A", "B"], [2019, 2020, 2021])


AROUND = {
    "widths and types": lines("# a gauge", HEADER, "4d,14n,10s", BODY),
    "names of types": lines(HEADER, "date,float,int64", BODY),
    "types and units": lines(HEADER, "<int>,<dbl>,<dbl>", ",m3 s-1,kg", ",Avg,Smp", BODY),
    "joined with their types": lines(HEADER, "4d,14n,10s", BODY[:2], "# the rest", HEADER, "4d,14n,10s", BODY[2:]),
    "keys below the names": lines(HEADER, "Base year,2015,2010", "Release date,17-01-2024,18-01-2024", "Notes,,", BODY),
    "keys that repeat or hold digits": lines(HEADER, "Note,one,two", "Note,a,b", "Base 2015,100,100", BODY),
    "a frequency that names a time": lines(HEADER, "Frequency,Year,Year", "Count,5,4", "Start,2001,2001", BODY),
    "numbers in the preamble": lines("Latitude,45.3", "Longitude,-75.7", "Date,2024-01-05", HEADER, BODY),
    "a very long preamble": lines((f"Key {number},{number}" for number in range(150)), HEADER, BODY),
    "keys with colons": lines((f"Key {number}: some words" for number in range(20)), HEADER, BODY),
    "a declared code": lines("# Missing: -999", CLEAN.replace("987.25,", "987.25,-999").splitlines()),
    "footnotes": lines(HEADER, BODY, "", "Footnotes:", "1,Counted from the air.", "", "Last updated,2024-01-05"),
}


@pytest.mark.parametrize("form", AROUND)
def test_what_surrounds_the_table_is_skipped(tmp_path, form):
    assert_same(read_text(tmp_path, AROUND[form]), clean_table())


@pytest.mark.parametrize("years", [3, 30])
def test_a_series_below_keys_and_values_without_a_header(tmp_path, years):
    preamble = ["Title,Prices", "Code,ZZ9", "Unit,Index", "Base year,2015", "Release date,01-02-2020", "Notes,None yet"]
    table = read_text(tmp_path, lines(preamble, (f"{1990 + n},{n}.5" for n in range(years))))
    assert table["ZZ9"].to_dict() == {1990 + n: n + 0.5 for n in range(years)}


def test_a_mistyped_first_time_is_not_taken_for_a_key(tmp_path):
    with pytest.raises(DataError, match="'2oo1' at row 2"):
        read_text(tmp_path, CLEAN.replace("2001", "2oo1"))


def test_series_named_like_years_do_not_make_the_others_keys(tmp_path):
    content = lines("film,2020,2021,2022", "Alien,1,5,2", "Jaws,4,1,6", "1917,7,3,9", "2046,8,1,4")
    assert list(read_text(tmp_path, content, layout="rows")) == ["Alien", "Jaws", "1917", "2046"]


def gauge(site, name="flow"):
    rows = (f"AB\t{site}\t2020-01-0{day}\t{100 + day}\tA" for day in range(1, 5))
    return lines(f"# Site {site}", f"agency_cd\tsite_no\tdatetime\t{name}\t{name}_cd", "5s\t15s\t20d\t14n\t10s", rows)


def test_the_number_of_a_gauge_is_no_series(tmp_path):
    flows = [101, 102, 103, 104]
    assert read_text(tmp_path, gauge("0164")).to_dict("list") == {"flow": flows}
    assert read_text(tmp_path, gauge("0164") + gauge("0165")).to_dict("list") == {"0164": flows, "0165": flows}


def test_a_second_table_with_other_names_is_refused(tmp_path):
    with pytest.raises(DataError, match="Another table, with other names, starts in row 9"):
        read_text(tmp_path, gauge("0164") + gauge("0165", "level"), group="site_no")


def test_a_station_file_in_fixed_columns(tmp_path):
    top = ["Some Airport", "Estimated data is marked with a * after the value for that month or year.", ""]
    names = ["   yyyy  mm   tmax    rain", "              degC      mm"]
    rows = ["   2020  11    8.9*    ---", "   2020  12    7.1    55.2#", "   2021   1    6.0    80.5   Provisional"]
    table = read_text(tmp_path, lines(top, names, rows))
    np.testing.assert_array_equal(table[["tmax", "rain"]], [[8.9, NAN], [7.1, 55.2], [6.0, 80.5]])
    assert table.index.equals(pd.period_range("2020-11", periods=3, freq="M"))


def test_a_gap_in_fixed_columns_does_not_shift_the_numbers(tmp_path):
    table = read_text(tmp_path, lines("year    a    b    c", "2001  1.5  2.5  3.5", "2002  4.5       6.5", "2003  7.5"))
    np.testing.assert_array_equal(table, [[1.5, 2.5, 3.5], [4.5, NAN, 6.5], [7.5, NAN, NAN]])


def test_millimetres_beside_a_year_are_no_months(tmp_path):
    assert read_text(tmp_path, "year,mm,days\n2001,3,1\n2002,12,4\n2003,7,2\n")["mm"].tolist() == [3, 12, 7]


def by_year(code, last, prefix=""):
    cells = [code, code, *map(str, range(1, last + 1))]
    cells += [code] * (36 - len(cells))
    return [f"{prefix}{2018 + n}," + ",".join(cells[12 * n : 12 * n + 12]) for n in range(3)]


@pytest.mark.parametrize(
    ("code", "missing"), [("***", None), ("***", "***"), ("M", "M"), ("-99.9", None), ("-99.90", -99.9), ("0", 0)]
)
def test_coded_months_at_either_end_are_no_part_of_the_series(tmp_path, code, missing):
    table = read_text(tmp_path, lines(",".join(["Year", *MONTHS]), by_year(code, 26)), missing=missing)
    assert table["value"].tolist() == list(range(1, 27))
    assert table.index.equals(pd.period_range("2018-03", "2020-04", freq="M"))


def test_each_group_ends_with_its_own_last_month(tmp_path):
    content = lines(",".join(["month", "yr", *MONTHS]), by_year("M", 26, "a,"), by_year("M", 30, "b,"))
    table = read_text(tmp_path, content, missing="M", group="month")
    ends = table.groupby("month", observed=True)["time"].max().astype(str)
    assert ends.to_dict() == {"a": "2020-04", "b": "2020-08"}


YEARS = [f"{year},{year - 2000}" for year in (2010, 2011)]
QUARTERS = [f"{year} Q{n},{100 + n}" for year in (2010, 2011) for n in range(1, 5)]
MONTHLY = [f"{year} {name.upper()},{200 + n}" for year in (2010, 2011) for n, name in enumerate(MONTHS, 1)]


@pytest.mark.parametrize(
    ("step", "values"), [(None, [*range(201, 213)] * 2), ("quarter", [*range(101, 105)] * 2), ("year", [10, 11])]
)
def test_one_frequency_is_read_of_several(tmp_path, step, values):
    table = read_text(tmp_path, lines("Code,X", "Unit,Index", YEARS, QUARTERS, MONTHLY), step=step)
    assert table["X"].tolist() == values and noted(table, "mixes frequencies")


def test_a_series_that_has_only_quarters_keeps_them(tmp_path):
    content = lines("id,time,y", (f"a,{row}" for row in QUARTERS + MONTHLY), (f"b,{row}" for row in QUARTERS))
    table = read_text(tmp_path, content, group="id")
    assert table.groupby("id", observed=True)["y"].agg(["size", "min"]).to_numpy().tolist() == [[24, 201], [8, 101]]


@pytest.mark.parametrize(("letter", "count"), [("M", 12), ("Q", 4)])
def test_periods_within_a_year_and_their_annual_mean(tmp_path, letter, count):
    rows = (f"{year},{letter}{n:02},{n}" for year in (2020, 2021) for n in range(1, count + 2))
    table = read_text(tmp_path, lines("year,period,value", rows))
    assert table["value"].tolist() == [*range(1, count + 1)] * 2
    assert table.index.equals(pd.period_range("2020-01", periods=2 * count, freq=letter))
