"""Times in their common spellings, and what is ambiguous about them."""

import numpy as np
import pandas as pd
import pytest

from kalmanac.errors import DataError, KalmanacError
from support.tables import noted, read_at, read_text

MONTHS = pd.period_range("1979-11", periods=15, freq="M")
QUARTERS = pd.period_range("1979Q3", periods=7, freq="Q")
DAYS = pd.date_range("2020-02-27", periods=6)
YEARS = pd.RangeIndex(1998, 2003)
FIRSTS, LASTS = MONTHS.to_timestamp(), MONTHS.to_timestamp(how="end").normalize()

SPELLINGS = [
    *((MONTHS, MONTHS.strftime(form)) for form in ("%Y-%m", "%Y/%m", "%m/%Y", "%m.%Y", "%Y%m", "%YM%m", "%Y.%m")),
    *((MONTHS, MONTHS.strftime(form)) for form in ("%b %Y", "%B %Y", "%b-%y", "%Y %b", "X%Y.%m")),
    *((MONTHS, FIRSTS.strftime(form)) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-15")),
    (MONTHS, LASTS.strftime("%d/%m/%Y")),
    (MONTHS, pd.date_range("1979-11", periods=15, freq="BME").strftime("%Y-%m-%d")),
    (MONTHS, [f"{month.year + (month.month - 1) / 12:.3f}" for month in MONTHS]),
    (MONTHS, [f"{month.year + (month.month - 0.5) / 12:.2f}" for month in MONTHS]),
    (MONTHS[:5], ["nov. 1979", "Dez 1979", "enero 1980", "févr. 1980", "März 1980"]),
    *((QUARTERS, QUARTERS.strftime(form)) for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%qQ%y", "%Y.%q")),
    (QUARTERS, [quarter.year + (quarter.quarter - 1) / 4 for quarter in QUARTERS]),
    (QUARTERS, QUARTERS.to_timestamp().strftime("%Y-%m-%d")),
    *((DAYS, DAYS.strftime(form)) for form in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y")),
    *((DAYS, DAYS.strftime(form)) for form in ("%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%a %d %b %Y", "%d%b%Y")),
    (DAYS, DAYS.strftime("%m/%d/%Y 12:00:00 AM")),
    (DAYS, range(43888, 43894)),
    (DAYS[:3], ["2020-02-27", "28th February 2020", "2/29/2020"]),
    *((YEARS, [form.format(year) for year in YEARS]) for form in ("{}", "{}.0", "X{}", "FY{}", "{}-12-31")),
    (YEARS, ["1998/99", "1999/00", "2000/01", "2001/02", "2002/03"]),
    (pd.date_range("2020-12-21", periods=3, freq="7D"), ["2020-W52", "2020-W53", "2021-W01"]),
    (
        pd.date_range("2020-01-13 11:50", periods=3, freq="10min"),
        ["13/1/2020 11:50", "13/1/2020 12:00 PM", "13/1/2020 12:10"],
    ),
    (
        pd.date_range("2021-03-28 00:00", periods=2, freq="h", tz="UTC"),
        ["2021-03-28T01:00:00+01:00", "2021-03-28T03:00:00+02:00"],
    ),
    (pd.timedelta_range("8h", periods=3, freq="10min"), ["8:00", "08:10", "08:20:00"]),
    (QUARTERS, QUARTERS.strftime("%Y:%q")),
    (pd.RangeIndex(1, 4), ["week 1", "week 2", "week 3"]),
]


@pytest.mark.parametrize(("expected", "labels"), SPELLINGS, ids=[str(labels[0]) for _, labels in SPELLINGS])
def test_spellings_in_any_order(tmp_path, expected, labels):
    order = np.random.default_rng(0).permutation(len(labels))
    table = read_at(tmp_path, [labels[position] for position in order])
    assert table.index.tolist() == expected.tolist()
    assert getattr(table.index, "freq", "a count") is not None
    np.testing.assert_array_equal(table["y"].to_numpy()[order], np.arange(len(order)) + 0.5)


@pytest.mark.parametrize(
    ("content", "first", "second"),
    [
        ("Year,Month,y\n1980,12,1\n1981,1,2\n", pd.Period("1980-12"), pd.Period("1981-01")),
        ("y,month,year\n1,Dec,1980\n2,Jan,1981\n", pd.Period("1980-12"), pd.Period("1981-01")),
        ("year,quarter,y\n1980,Q4,1\n1981,1,2\n", pd.Period("1980Q4"), pd.Period("1981Q1")),
        (
            "year,month,day,y\n1980,1,2,1\n1980,1,3,2\n",
            pd.Timestamp("1980-01-02"),
            pd.Timestamp("1980-01-03"),
        ),
        (
            "date,time,y\n1980-01-02,9:00,1\n1980-01-02,10:00,2\n",
            pd.Timestamp("1980-01-02 09:00"),
            pd.Timestamp("1980-01-02 10:00"),
        ),
        (
            "year,date,y\n1980,1980-01-02,1\n1980,1980-01-03,2\n",
            pd.Timestamp("1980-01-02"),
            pd.Timestamp("1980-01-03"),
        ),
    ],
)
def test_a_time_in_several_columns(tmp_path, content, first, second):
    assert read_text(tmp_path, content).to_dict() == {"y": {first: 1, second: 2}}


def test_short_years_stay_together_across_a_century(tmp_path):
    months = pd.period_range("1959-01", "2009-12", freq="M")
    assert read_at(tmp_path, months.strftime("%b-%y")).index.equals(months)


@pytest.mark.parametrize(
    ("times", "skipped"),
    [
        ([2001, 2002, 2005], "2 skipped times became missing steps: 2003, 2004"),
        ([1990, 1995, 2005], "2000"),
        ([0.1, 0.2, 0.4], "0.3"),
        (["2001-01", "2001-02", "2001-04"], "2001-03"),
        (["2001-01-01", "2001-02-01", "2001-04-01"], "2001-03"),
        (["2001-01-01", "2001-01-08", "2001-01-22"], "2001-01-15"),
    ],
)
def test_a_skipped_time_becomes_a_missing_step_and_is_reported(tmp_path, times, skipped):
    table = read_at(tmp_path, times)
    assert table["y"].iloc[2:-1].isna().all() and table["y"].count() == 3 < len(table)
    assert noted(table, skipped)


def test_trading_days_skip_holidays_but_not_weekends(tmp_path):
    days = pd.bdate_range("2024-03-01", periods=25).delete(20).strftime("%Y-%m-%d")
    assert read_at(tmp_path, days).shape == (25, 1)
    assert read_at(tmp_path, days, step="day").shape == (35, 1)


def test_day_or_month_first_must_be_said_if_the_dates_do_not_show_it(tmp_path):
    dates = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(DataError, match=r"'01/02/2024' at row 2, column 'date'.*data.dayfirst"):
        read_at(tmp_path, dates)
    assert read_at(tmp_path, dates, dayfirst=True).index[0] == pd.Period("2024-02")
    assert read_at(tmp_path, dates, dayfirst=False).index[0] == pd.Timestamp("2024-01-02")
    assert read_at(tmp_path, dates, date_format="%d/%m/%Y").index[0] == pd.Period("2024-02")


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, r"row 2.*day first.*row 3.*month first"),
        (["2023-02-27", "2023-02-28", "2023-02-29"], {}, r"'2023-02-29' at row 4"),
        (["2023-11", "2023-12", "2023-13"], {}, r"'2023-13' at row 4"),
        (["27.02.2023", "2023"], {"date_format": "%d.%m.%Y"}, r"'2023' at row 3.*date_format"),
        (["01/05", "02/05"], {}, r"'01/05' at row 2.*date_format"),
        ([1, 2, "inf"], {}, r"row 4"),
    ],
)
def test_an_impossible_time_is_named(tmp_path, times, options, message):
    with pytest.raises(DataError, match=message):
        read_at(tmp_path, times, **options)


@pytest.mark.parametrize(("how", "expected"), [("mean", 2.5), ("sum", 5), ("first", 1.5), ("last", 3.5)])
def test_duplicate_times_need_the_option(tmp_path, how, expected):
    times = [2001, 2002, 2003, 2002]
    with pytest.raises(DataError, match=r"2002 is duplicated, in row 3 and row 5.*data.duplicates"):
        read_at(tmp_path, times)
    assert read_at(tmp_path, times, duplicates=how)["y"].tolist() == [0.5, expected, 2.5]


@pytest.mark.parametrize(
    ("times", "row", "step"),
    [
        (["2024-01-01", "2024-01-08", "2024-01-16", "2024-01-22", "2024-01-29"], 4, "week"),
        (["2024-01-15", "2024-02-15", "2024-03-19", "2024-04-15", "2024-05-15"], 4, "month"),
        ([f"2024-01-01 {clock}" for clock in ("01:00", "02:00", "03:00", "03:57", "05:00")], 5, "hour"),
        ([1900, 1910, 1921, 1930, 1940], 4, 10),
        ([0.5, 1.0, 1.5, 2.13, 2.5], 5, 0.5),
    ],
)
def test_irregular_spacing_needs_the_option(tmp_path, times, row, step):
    with pytest.raises(DataError, match=rf"not evenly spaced.* row {row},.*data.step={step}"):
        read_at(tmp_path, times)
    for settled in (read_at(tmp_path, times, step=step), read_at(tmp_path, times, step="row")):
        assert settled["y"].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]
        assert settled.attrs["notes"]


def test_a_coarser_step_aggregates(tmp_path):
    table = read_at(tmp_path, DAYS.strftime("%Y-%m-%d"), step="month", duplicates="sum")
    assert table["y"].to_dict() == {pd.Period("2020-02"): 4.5, pd.Period("2020-03"): 13.5}


@pytest.mark.parametrize("mistyped", [2985, 19850, 198])
def test_one_mistyped_year_is_refused_unless_gaps_are_allowed(tmp_path, mistyped):
    years = [mistyped if year == 1985 else year for year in range(1978, 2000)]
    with pytest.raises(DataError, match=rf"{mistyped} at row 9, column 'date'.*data.allow_gaps=true"):
        read_at(tmp_path, years)
    assert len(read_at(tmp_path, years, allow_gaps=True)) == max(years) - min(years) + 1


def test_a_real_pause_is_accepted(tmp_path):
    assert len(read_at(tmp_path, [*range(1880, 1900), *range(1980, 2000)])) == 120


@pytest.mark.parametrize(
    "times",
    [
        [2001, 2002, 2003, 200420052006],
        ["2020-01-01 00:00:01", "2020-01-01 00:00:02", "2020-01-01 00:00:03", "9020-01-01 00:00:04"],
    ],
)
def test_a_lattice_beyond_memory_is_refused_with_its_size(tmp_path, times):
    with pytest.raises(KalmanacError, match=r"would need [\d,.]+ GB.*row 5"):
        read_at(tmp_path, times, allow_gaps=True)
