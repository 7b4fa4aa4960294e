"""Time zones as a saved file spells them: by a name of the tz database, or by a fixed offset."""

import os
import re
import zoneinfo
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any

import pandas as pd

from kalmanac.base.errors import StorageError, warn

# Release 0.1 wrote str(zone), which for these classes of dateutil and pytz is their repr.
_OLD_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)")
_OLD_OFFSET = re.compile(r"tzoffset\(.*, (?P<seconds>-?\d+)\)|pytz\.FixedOffset\((?P<minutes>-?\d+)\)")


def spell_zone(times: pd.DatetimeIndex) -> str | dict[str, Any]:
    """The zone of some times, in the form that `read_zone` takes.

    A zone that has neither a name nor a fixed offset, such as dateutil's `tzlocal()`, is stored as a named zone
    that shows the same clock at these times and through the two years after them.
    """
    zone = times.tz
    if isinstance(zone, zoneinfo.ZoneInfo) and zone.key is not None:
        return zone.key
    if (offset := zone.utcoffset(None)) is not None:
        name = zone.tzname(None)
        return "UTC" if not offset and name == "UTC" else {"seconds": offset.total_seconds(), "name": name}
    known = times.dropna().as_unit("s")
    if known.empty:
        return "UTC"
    probes = known.append(pd.date_range(known.max(), periods=2 * 365 * 4, freq="6h", unit="s"))
    clock = probes.tz_localize(None)
    for name in _names_to_try(zone):
        if (named := _named(name)) is not None and probes.tz_convert(named).tz_localize(None).equals(clock):
            return name
    raise StorageError(
        f"The time zone {zone!r} cannot be stored, since no named zone shows the same clock. Convert the times "
        "before the fit, as in y.tz_convert('UTC')."
    )


def read_zone(spelled: str | dict[str, Any]) -> tzinfo:
    """The zone that a file spells. If that is unknown here, the same instants are shown in UTC, with a warning."""
    if isinstance(spelled, dict):
        offset = timedelta(seconds=spelled["seconds"])
        has_own_name = spelled["name"] not in (None, timezone(offset).tzname(None))
        return timezone(offset, spelled["name"]) if has_own_name else timezone(offset)
    if found := _OLD_OFFSET.fullmatch(spelled):
        return timezone(timedelta(seconds=int(found["seconds"] or 0), minutes=int(found["minutes"] or 0)))
    if found := _OLD_FILE.fullmatch(spelled):
        spelled = f"dateutil/{found[1]}"
    if (zone := _named("UTC" if spelled == "tzutc()" else spelled)) is None:
        warn(f"The saved times are in the zone {spelled!r}, which is not known here, so they are shown in UTC.")
    return zone or UTC


def _names_to_try(zone: tzinfo) -> Iterator[str]:
    """The zone's own name if it has one, then that of this machine's zone, and then all that there are."""
    if found := _OLD_FILE.fullmatch(str(zone)):
        yield f"dateutil/{found[1]}"
    yield getattr(zone, "zone", "")  # pytz
    yield os.environ.get("TZ") or os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    yield from sorted(zoneinfo.available_timezones() - {"localtime"})


def _named(name: str) -> tzinfo | None:
    """The zone that pandas knows by this name, if any. A path is no name, since another machine may lack the file."""
    key = name.removeprefix("dateutil/")
    if not key or os.path.isabs(key) or ".." in key:
        return None
    try:
        zone: tzinfo | None = pd.Timestamp(0, tz="UTC").tz_convert(name).tz
    except (LookupError, ValueError, TypeError, OSError):
        return None
    return zone
