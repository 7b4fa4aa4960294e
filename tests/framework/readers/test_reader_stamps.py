"""Times as databases, loggers and climate models write them, in files and in memory."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kalmanac as km
from kalmanac.data import observe
from kalmanac.errors import DataError, KalmanacWarning
from support.tables import noted, read_at, read_text

WEEKS = pd.date_range("2019-12-30", periods=120, freq="7D")
WEEK_NUMBERS = [int(week) for week in WEEKS.strftime("%G%V")]
QUARTERS = pd.period_range("2021Q1", periods=12, freq="Q")
MONTHS = pd.period_range("2019-01", periods=40, freq="M")
DAYS = pd.date_range("2021-03-01", periods=280)
HOURS = pd.date_range("2021-03-27", "2021-11-08", freq="h")
FIRSTS, NEXT_FIRSTS = MONTHS.to_timestamp(), (MONTHS + 1).to_timestamp()
TRADING = pd.Series(pd.bdate_range("2019-01-02", "2022-04-30").drop(pd.to_datetime(["2020-01-01", "2021-05-31"])))


def jittered(times, seconds, early=True):
    return times + pd.to_timedelta(np.random.default_rng(1).integers(-seconds * early, seconds, len(times)), "s")


def in_utc(times, zone):
    return times.tz_localize(zone).tz_convert("UTC")


NUMBERS = {
    "weeks": ("week", WEEK_NUMBERS, WEEKS),
    "weeks under any name": ("period", WEEK_NUMBERS, WEEKS),
    "the first weeks of a year": ("yearweek", WEEK_NUMBERS[:9], WEEKS[:9]),
    "quarters": ("quarter", [int(q) for q in QUARTERS.strftime("%Y%q")], QUARTERS),
    "quarters under any name": ("date", [int(q) for q in QUARTERS.strftime("%Y%q")], QUARTERS),
    "quarters of two digits": ("quarter", [int(q) for q in QUARTERS.strftime("%Y0%q")], QUARTERS),
    "days of the year": (
        "date",
        [int(day) for day in (DAYS + pd.Timedelta("100D")).strftime("%Y%j")],
        DAYS + pd.Timedelta("100D"),
    ),
}
STAMPS = {
    **{
        f"midnights of {zone}": (in_utc(DAYS, zone), DAYS)
        for zone in ("Europe/Paris", "Europe/London", "Australia/Sydney", "America/Chicago")
    },
    "midnights in UTC, unmarked": (in_utc(DAYS, "Europe/Paris").tz_localize(None), DAYS),
    "late midnights in UTC": (jittered(in_utc(DAYS, "Europe/Paris"), 90), DAYS),
    "months in UTC": (in_utc(FIRSTS, "Europe/Paris"), MONTHS),
    "months in UTC under older rules": (
        in_utc(pd.date_range("1975", periods=99, freq="MS"), "Europe/Paris"),
        pd.period_range("1975-01", periods=99, freq="M"),
    ),
    "mid-month": (FIRSTS + (NEXT_FIRSTS - FIRSTS) / 2, MONTHS),
    "months with jitter": (jittered(FIRSTS, 200), MONTHS),
    "first trading days": (pd.DatetimeIndex(TRADING.groupby(TRADING.dt.to_period("M")).min()), MONTHS),
    "last trading days": (pd.DatetimeIndex(TRADING.groupby(TRADING.dt.to_period("M")).max()), MONTHS),
    "days with jitter": (jittered(DAYS, 600), DAYS),
    "noons that come late": (jittered(DAYS + pd.Timedelta("12h"), 9, early=False), DAYS + pd.Timedelta("12h")),
    "hours with jitter": (jittered(HOURS[:99], 200), HOURS[:99]),
    **{
        f"hours on the clock of {zone}": (hours.tz_localize(None), hours)
        for zone in ("Europe/Berlin", "America/New_York")
        for hours in [HOURS.tz_localize("UTC").tz_convert(zone)]
    },
}


@pytest.mark.parametrize("case", NUMBERS)
def test_numbers_that_spell_a_part_of_a_year(tmp_path, case):
    name, numbers, expected = NUMBERS[case]
    assert read_at(tmp_path, numbers, name).index.tolist() == expected.tolist()
    with pytest.warns(KalmanacWarning) if "days" not in case else nullcontext():
        data = observe(pd.Series(1.0, pd.Index(numbers, name=name)))
    assert data.labels.index.tolist() == expected.tolist()


@pytest.mark.parametrize("form", ["%G-%V", "%G.%V"])
def test_other_spellings_in_a_column_of_weeks(tmp_path, form):
    assert read_at(tmp_path, WEEKS.strftime(form), "week").index.tolist() == WEEKS.tolist()


def test_a_year_and_a_week_in_two_columns(tmp_path):
    rows = "".join(f"{number // 100},{number % 100},1.5\n" for number in WEEK_NUMBERS)
    assert read_text(tmp_path, f"year,week,y\n{rows}").index.tolist() == WEEKS.tolist()


@pytest.mark.parametrize(
    "numbers",
    [
        [202151, 202152, 202153, 202201, 202202],
        [202250, 202251, 202252, 202300, 202301],
        [202124, 202125, 202126, 202201, 202202],
        [20211, 20212, 20221, 20222, 20231],
    ],
)
def test_parts_of_a_year_that_fit_no_calendar_need_the_option(tmp_path, numbers):
    with pytest.raises(DataError, match=r"data\.step=row"):
        read_at(tmp_path, numbers, "period")
    assert len(read_at(tmp_path, numbers, "period", step="row")) == 5


@pytest.mark.parametrize("numbers", [range(202090, 202130), range(200013, 200050), range(20211, 20260)])
def test_a_plain_count_stays_one(tmp_path, numbers):
    assert read_at(tmp_path, numbers, "time").index.tolist() == list(numbers)


@pytest.mark.parametrize("case", STAMPS)
def test_stamps_move_to_the_steps_that_they_stand_for(tmp_path, case):
    stamps, expected = STAMPS[case]
    table = read_at(tmp_path, stamps.astype(str))
    assert table.index.tolist() == expected.tolist() and table.attrs["notes"]
    np.testing.assert_array_equal(table["y"], np.arange(len(stamps)) + 0.5)
    with pytest.warns(KalmanacWarning):
        data = observe(pd.Series(np.arange(len(stamps)), stamps))
    np.testing.assert_array_equal(data.y.ravel(), np.arange(len(stamps)))


@pytest.mark.parametrize("case", ["mid-month", "late midnights in UTC", "hours on the clock of Europe/Berlin"])
@pytest.mark.parametrize("group", [None, "site"])
def test_stamps_of_several_series(tmp_path, case, group):
    stamps, expected = STAMPS[case]
    y = np.random.default_rng(0).normal(size=(2, len(stamps))).cumsum(axis=1).round(3)
    later = stamps + pd.Timedelta(seconds=7 * ("late" in case))
    parts = [
        pd.DataFrame({"site": site, "time": times, "y": y[n]})
        for n, (site, times) in enumerate([("a", stamps), ("b", later)])
    ]
    pd.concat(parts).to_csv(path := tmp_path / "long.csv", index=False)
    if group is None:
        assert km.read_table(path, series="site").index.tolist() == expected.tolist()
        np.testing.assert_array_equal(km.read_table(path, series="site"), y.T)
    else:
        right = km.fit_many(km.Structural(), y[:, :, None]).table["loglik"]
        np.testing.assert_allclose(km.fit_many(km.Structural(), path, group=group).table["loglik"], right)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("%Y-%m-%dT%H:%M%z", {}),
        ("%Y-%m-%d %H:%M:%S.%f %z", {}),
        ("%d.%m.%Y %H:%M %z", {}),
        ("%d.%m.%Y %H:%M %z", {"date_format": "%d.%m.%Y %H:%M %z"}),
    ],
)
@pytest.mark.parametrize("days", [DAYS, DAYS + pd.Timedelta("12h")], ids=["midnight", "noon"])
def test_local_days_with_their_offsets(tmp_path, form, options, days):
    assert (
        read_at(tmp_path, days.tz_localize("Asia/Jerusalem").strftime(form), **options).index.tolist() == days.tolist()
    )


def test_an_hour_that_is_skipped_on_an_ordinary_night_is_missing(tmp_path):
    table = read_at(tmp_path, HOURS[100:400].delete(22).astype(str))
    assert table.index.tolist() == HOURS[100:400].tolist() and noted(table, "1 skipped")


@pytest.mark.filterwarnings("ignore::kalmanac.errors.KalmanacWarning")
@pytest.mark.parametrize(
    "case", ["weeks", "quarters", "mid-month", "months in UTC", "late midnights in UTC", "hours with jitter"]
)
def test_later_data_in_the_same_spelling_continue_a_fit(case):
    index = pd.Index(NUMBERS[case][1], name=NUMBERS[case][0]) if case in NUMBERS else STAMPS[case][0]
    y = pd.Series(np.random.default_rng(0).normal(size=len(index)).cumsum(), index)
    later = km.Structural().fit(y.iloc[:-3]).append(y.iloc[-3:])
    assert later.loglik == pytest.approx(km.Structural().fit(y.to_numpy()[:-3]).append(y.to_numpy()[-3:]).loglik)


def write_times(folder, counts, units, calendar, **variables):
    time = ("time", counts, {"units": units, "calendar": calendar, "bounds": "edges"})
    data = xr.Dataset({"tas": ("time", np.arange(len(counts)) + 0.5), **variables}, {"time": time})
    data.to_netcdf(folder / "model.nc", engine="h5netcdf")
    return folder / "model.nc"


@pytest.mark.parametrize("calendar", ["noleap", "365_day", "360_day", "all_leap", "julian", "standard"])
@pytest.mark.parametrize("year", ["0001", "1850", "2290"])
def test_the_months_of_any_calendar(tmp_path, calendar, year):
    firsts = xr.date_range(f"{year}-01-01", periods=61, freq="MS", calendar=calendar, use_cftime=True)
    edges = (firsts - firsts[0]).days.to_numpy()
    path = write_times(tmp_path, (edges[:-1] + edges[1:]) / 2, f"days since {year}-01-01", calendar)
    expected = [(int(year) + n // 12, n % 12 + 1) for n in range(60)]
    assert [(month.year, month.month) for month in km.read_table(path).index] == expected
    in_memory = observe(xr.DataArray(np.arange(60.0), {"time": firsts[:-1]}))
    assert [(month.year, month.month) for month in in_memory.labels.index] == expected


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_the_days_of_a_model_calendar_have_no_gaps(tmp_path, calendar):
    counts = np.arange(1500, 2200) + 0.5
    table = km.read_table(write_times(tmp_path, counts, "days since 2000-01-01", calendar))
    assert table.index.tolist() == counts.tolist() and noted(table, calendar)
    days = xr.date_range("2003-06-01", periods=700, calendar=calendar, use_cftime=True)
    np.testing.assert_array_equal(observe(xr.DataArray(counts, {"time": days})).y.ravel(), counts)


def test_days_beyond_the_range_of_nanoseconds(tmp_path):
    table = km.read_table(write_times(tmp_path, np.arange(400), "days since 2300-01-01", "standard"))
    assert table.index.tolist() == pd.date_range("2300-01-01", periods=400, unit="us").tolist()


@pytest.mark.parametrize(
    ("counts", "units"), [(np.arange(40) + 0.5, "months"), (np.arange(40, dtype="f4") / 12, "years")]
)
def test_months_since_a_date(tmp_path, counts, units):
    assert km.read_table(write_times(tmp_path, counts, f"{units} since 2019-01-01", "standard")).index.equals(MONTHS)


def test_months_that_are_stamped_at_their_end(tmp_path):
    edges = np.column_stack([np.arange(40), np.arange(1, 41)]) * 30.0
    path = write_times(tmp_path, edges[:, 1], "days since 2019-01-01", "360_day", edges=(("time", "side"), edges))
    assert km.read_table(path).index.equals(MONTHS)


@pytest.mark.parametrize("clock", ["", " 12:00:00", "T12:00"])
def test_text_in_the_calendar_of_360_days(tmp_path, clock):
    def read(days):
        rows = [
            f"{year}-{month:02}-{day:02}{clock},{day}\n"
            for year in (2001, 2002)
            for month in range(1, 13)
            for day in days
        ]
        (tmp_path / "model.csv").write_text("date,value\n" + "".join(rows))
        return km.read_table(tmp_path / "model.csv")

    daily, monthly = read(range(1, 31)), read([30])
    assert noted(daily, "360 days") and noted(monthly, "360 days")
    assert len(daily) == 720 and daily["value"].notna().all() and set(np.diff(daily.index)) == {1}
    assert monthly.index.equals(pd.period_range("2001-01", periods=24, freq="M"))
    with pytest.raises(DataError, match="Cannot read '2001-02-30"):
        read([30, 31])
