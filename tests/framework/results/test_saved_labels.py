"""What `save` writes, `load` reads: times in any zone and on any calendar, and keys of any type."""

import copy
import datetime as dt
import enum
import json
import time
import uuid
import zipfile
import zoneinfo
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from pandas.tseries.holiday import USFederalHolidayCalendar

import kalmanac as km
from kalmanac import components as c
from kalmanac.errors import StorageError

VALUES = km.dataset("nile")["flow"].to_numpy()[:40]
HELD = {"start": {"irregular_var": 15000.0, "level_var": 1500.0}, "max_iter": 0}
CONTINUOUS = km.Additive([c.Level(), c.Noise()], time="continuous")


def without_name(zone):
    """As if it were read from a file of the user's own."""
    nameless = copy.copy(zone)
    vars(nameless)["_filename"] = "zone.bin"
    return nameless


ZONES = {
    "zoneinfo": zoneinfo.ZoneInfo("America/Sao_Paulo"),
    "tzutc": tz.tzutc(),
    "tzfile": tz.gettz("Europe/Berlin"),
    "tzfile without a name": without_name(tz.gettz("America/New_York")),
    "tzoffset": tz.tzoffset(None, 3600),
    "tzoffset with a name": tz.tzoffset("BRST", -7200),
    "named offset": dt.timezone(dt.timedelta(hours=2), "CEST"),
    "offset with the name of a zone": dt.timezone(dt.timedelta(hours=1), "CET"),
    "offset with seconds": dt.timezone(dt.timedelta(hours=5, minutes=21, seconds=10)),
    "plain offset": dt.timezone(dt.timedelta(hours=-9, minutes=-30)),
}


def reloaded(result, folder):
    result.save(folder / "saved")
    return km.load(folder / "saved")


def assert_same_forecast(loaded, fit, steps=300):
    """The same instants and the same clock, beyond the next change to or from summer time."""
    found, expected = loaded.forecast(steps).mean, fit.forecast(steps).mean
    assert [each.isoformat() for each in found.index] == [each.isoformat() for each in expected.index]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ZONES)
@pytest.mark.parametrize("model", [km.Structural(), CONTINUOUS], ids=["steps", "continuous"])
def test_times_in_any_zone(model, name, tmp_path):
    y = pd.Series(VALUES, pd.date_range("2024-02-01", periods=40, tz=ZONES[name]))
    fit = model.fit(y[:38], **HELD)
    loaded = reloaded(fit, tmp_path)
    assert_same_forecast(loaded, fit)
    assert_same_forecast(reloaded(loaded.append(y[38:]), tmp_path), fit.append(y[38:]))


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone of the process cannot be set")
def test_the_local_zone_is_saved_by_name_for_a_machine_in_another_zone(tmp_path):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "Australia/Sydney")
            time.tzset()
            y = pd.Series(VALUES, pd.date_range("2024-03-15", periods=40, tz=tz.tzlocal()))
            km.Structural().fit(y, **HELD).save(tmp_path / "saved")
    finally:
        time.tzset()
    assert km.load(tmp_path / "saved").forecast(1).mean.index[0].isoformat() == "2024-04-24T00:00:00+10:00"


def with_zone(path, spelled):
    """A saved fit whose zone is spelled as release 0.1 did."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(changed := path.with_name("changed"), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"zone": "UTC"', f'"zone": {json.dumps(spelled)}'.encode()))
    return changed


@pytest.mark.parametrize(
    ("spelled", "first"),
    [
        ("tzutc()", "2024-07-01T00:00:00+00:00"),
        ("tzfile('/usr/share/zoneinfo/Europe/Berlin')", "2024-07-01T02:00:00+02:00"),
        ("tzoffset(None, 3600)", "2024-07-01T01:00:00+01:00"),
        ("pytz.FixedOffset(-90)", "2024-06-30T22:30:00-01:30"),
        ("UTC+05:30", "2024-07-01T05:30:00+05:30"),
    ],
)
def test_the_zones_that_earlier_releases_wrote_open(spelled, first, tmp_path):
    y = pd.Series(VALUES, pd.date_range("2024-07-01", periods=40, freq="h", tz="UTC"))
    km.Structural().fit(y, **HELD).save(path := tmp_path / "saved")
    assert km.load(with_zone(path, spelled)).states.mean.index[0].isoformat() == first
    with pytest.warns(km.KalmanacWarning, match="'CEST', which is not known here"):
        assert km.load(with_zone(path, "CEST")).states.mean.index.equals(y.index)


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CustomBusinessDay(holidays=["2024-01-15", "2024-04-01"]),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
        pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
        pd.offsets.CustomBusinessMonthEnd(holidays=["2024-01-31", "2028-01-31"]),
        pd.offsets.BusinessHour(start="08:30", end="12:30"),
        pd.offsets.DateOffset(months=1),
        pd.offsets.DateOffset(days=1, hours=2),
        pd.offsets.SemiMonthEnd(day_of_month=10),
        pd.offsets.WeekOfMonth(week=2, weekday=4),
    ],
    ids=str,
)
def test_a_calendar_goes_on_as_it_did(freq, tmp_path):
    fit = km.Structural().fit(pd.Series(VALUES, pd.date_range("2024-01-10", periods=40, freq=freq)), **HELD)
    assert_same_forecast(reloaded(fit, tmp_path), fit, steps=100)


KEYS = {
    "tuples": [("a", 1), ("b", 2)],
    "tuples of two lengths": [("a", (1, 2.5)), ("b",)],
    "mixed": [1, "1"],
    "numbers": [1, 2.5],
    "flags": [True, None],
    "huge": [2**70, -(2**70)],
    "numpy": [np.uint64(2**63), np.float32(0.5)],
    "timestamps": [pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timestamp("2021", tz=tz.gettz("Asia/Tokyo"))],
    "datetimes": [dt.datetime(2020, 1, 1, 12), np.datetime64("2021-01-01", "ns")],
    "dates": [dt.date(2020, 1, 1), dt.date(2021, 1, 1)],
    "dates in tuples": [("a", pd.Timestamp("2020")), ("a", pd.Timestamp("2021"))],
    "clock times": [dt.time(6), dt.time(18, 30)],
    "durations": [dt.timedelta(days=1), pd.Timedelta(3, "ns")],
    "periods": [pd.Period("2020Q1"), pd.Period("2020Q2")],
    "intervals": [pd.Interval(0, 10), pd.Interval(10, 20)],
    "bytes": [b"a", b"\xff"],
    "exact numbers": [Decimal("1.10"), Fraction(1, 3)],
    "others": [uuid.UUID(int=5), Path("sites/a.csv")],
    "sets": [frozenset({"a", "b"}), 2j],
    "text": ["día\n", "北"],
}


@pytest.mark.parametrize("name", KEYS)
def test_replicates_keep_their_keys(name, tmp_path):
    members = dict(zip(KEYS[name], [pd.Series(VALUES), pd.Series(-VALUES)], strict=True))
    fit = km.Structural().fit(members, **HELD)
    loaded = reloaded(fit, tmp_path)
    for key in members:
        np.testing.assert_allclose(loaded.member(key).forecast(1).mean, fit.member(key).forecast(1).mean, rtol=1e-12)
    assert loaded.states.to_frame()["member"].tolist() == fit.states.to_frame()["member"].tolist()

    checked = km.cross_validate(km.Structural(), members, origins=2)
    pd.testing.assert_frame_equal(reloaded(checked, tmp_path).predictions, checked.predictions)


class Site(enum.Enum):
    NORTH = 1
    SOUTH = 2


@pytest.mark.parametrize("keys", [list(Site), [int, len], [("a", Site.NORTH), ("a", Site.SOUTH)]], ids=str)
def test_keys_of_other_classes_are_stored_as_text_and_still_find_their_replicate(keys, tmp_path):
    fit = km.Structural().fit(dict(zip(keys, [VALUES, -VALUES], strict=True)), **HELD)
    loaded = reloaded(fit, tmp_path)
    for key in keys:
        np.testing.assert_allclose(loaded.member(key).forecast(1).mean, fit.member(key).forecast(1).mean, rtol=1e-12)


def test_keys_that_cannot_be_told_apart_as_text_are_refused(tmp_path):
    fit = km.Structural().fit({Site.NORTH: VALUES, "Site.NORTH": -VALUES}, **HELD)
    with pytest.raises(StorageError, match=r"two keys would both be stored as 'Site\.NORTH'"):
        fit.save(tmp_path / "saved")
    assert not list(tmp_path.iterdir())
