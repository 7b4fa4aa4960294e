"""Time axes and the keys of series, in the parts that a saved file holds: text, numbers and arrays."""

from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd

from kalmanac.base.zones import read_zone, spell_zone

Convert = Callable[[Any], Any]
"""The codec's encoder or decoder, for the parts of a label."""


class _Kind(NamedTuple):
    types: Any
    parts: Callable[[Any], Any]  # gives the arguments of `build`
    build: Callable[..., Any]


def _moment_parts(moment: Any) -> tuple[int, str, Any]:
    """The ticks, their unit and the zone of a timestamp."""
    moments = pd.DatetimeIndex([moment])
    return int(moments.asi8[0]), moments.unit, None if moments.tz is None else spell_zone(moments)


def _moment(ticks: int, unit: Any, zone: Any) -> pd.Timestamp:
    moment = pd.Timestamp(np.datetime64(ticks, unit))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(read_zone(zone))


def _duration_parts(duration: Any) -> tuple[int, str]:
    durations = pd.TimedeltaIndex([duration])
    return int(durations.asi8[0]), durations.unit


def _offset_parts(offset: pd.offsets.BaseOffset) -> tuple[str, int, bool, dict[str, Any]]:
    """A calendar of business days is its week and its holidays."""
    options = {name: value for name, value in offset.kwds.items() if name != "calendar"}
    if (calendar := getattr(offset, "calendar", None)) is not None:
        options |= {"weekmask": calendar.weekmask.tolist(), "holidays": calendar.holidays.astype(str).tolist()}
    return type(offset).__name__, offset.n, offset.normalize, options


def _offset(name: str, n: int, normalize: bool, options: dict[str, Any]) -> pd.offsets.BaseOffset:
    cls = getattr(pd.offsets, name)
    if not issubclass(cls, pd.offsets.BaseOffset):
        raise ValueError(f"{name} is not a frequency")
    return cls(n, normalize, **options)


# The first kind that fits is taken: NaT is a datetime, and a datetime is a date.
_KINDS = {
    "NaT": _Kind(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "NA": _Kind(type(pd.NA), lambda _: (), lambda: pd.NA),
    "moment": _Kind(datetime | np.datetime64, _moment_parts, _moment),
    "duration": _Kind(timedelta | np.timedelta64, _duration_parts, lambda *parts: pd.Timedelta(np.timedelta64(*parts))),
    "date": _Kind(date, lambda day: [day.isoformat()], date.fromisoformat),
    "time": _Kind(time, lambda clock: [clock.isoformat()], time.fromisoformat),
    "period": _Kind(pd.Period, lambda p: (p.ordinal, p.freqstr), lambda count, freq: pd.Period(None, freq, count)),
    "interval": _Kind(pd.Interval, lambda span: (span.left, span.right, span.closed), pd.Interval),
    "offset": _Kind(pd.offsets.BaseOffset, _offset_parts, _offset),
    "bytes": _Kind(bytes, lambda raw: [raw.hex()], bytes.fromhex),
    "complex": _Kind(complex, lambda number: (number.real, number.imag), complex),
    "decimal": _Kind(Decimal, lambda number: [str(number)], Decimal),
    "fraction": _Kind(Fraction, Fraction.as_integer_ratio, lambda top, bottom: Fraction(top, bottom)),
    "frozenset": _Kind(frozenset, tuple, lambda *members: frozenset(members)),
    "path": _Kind(Path, lambda path: [path.as_posix()], Path),
    "uuid": _Kind(UUID, lambda code: [code.hex], UUID),
}


def encode_label(value: Any, encode: Convert) -> dict[str, Any] | None:
    """A date, a period or another label that JSON has no form for; None if the value is not of a known kind."""
    for name, kind in _KINDS.items():
        if isinstance(value, kind.types):
            return {"type": "label", "kind": name, "parts": encode(list(kind.parts(value)))}
    return None


def decode_label(stored: Mapping[str, Any], decode: Convert) -> Any:
    """The reverse of `encode_label`."""
    return _KINDS[stored["kind"]].build(*decode(stored["parts"]))


def encode_index(index: pd.Index, encode: Convert, for_hash: bool) -> dict[str, Any]:
    """The stored form of an index, less its name.

    For a hash, the zone and the frequency are given by their text, so that stored hashes still match.
    """
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"periods": encode(index.asi8), "freq": index.freqstr}
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        is_mixed = index.dtype == object and not for_hash
        return {"values": encode(index.to_numpy())} | ({"dtype": "object"} if is_mixed else {})
    dtype = f"{'timedelta64' if index.dtype.kind == 'm' else 'datetime64'}[{index.unit}]"
    freq, zone = index.freqstr, None
    if getattr(index, "tz", None) is not None:
        zone = str(index.tz) if for_hash else spell_zone(index)
    if not for_hash and freq is not None and not _is_all_in_its_name(index.freq):
        freq = encode(index.freq)
    return {"ticks": encode(index.asi8), "dtype": dtype, "freq": freq, "zone": zone}


def decode_index(stored: Mapping[str, Any], decode: Convert) -> pd.Index:
    """The reverse of `encode_index`."""
    if "range" in stored:
        return pd.RangeIndex(*stored["range"])
    if "periods" in stored:
        return pd.PeriodIndex.from_ordinals(decode(stored["periods"]), freq=stored["freq"])
    if "ticks" not in stored:
        return pd.Index(decode(stored["values"]), object if "dtype" in stored else None, tupleize_cols=False)
    index = pd.Index(decode(stored["ticks"]).astype(stored["dtype"]))
    index = index.tz_localize("UTC").tz_convert(read_zone(stored["zone"])) if stored["zone"] else index
    try:
        return type(index)(index, freq=decode(stored["freq"]))
    except ValueError:  # release 0.1 stored only the name of a calendar with holidays
        return index


def _is_all_in_its_name(freq: pd.offsets.BaseOffset) -> bool:
    """Whether a name such as "2h" gives this frequency again, as it does not for one with holidays."""
    try:
        return bool(pd.tseries.frequencies.to_offset(freq.freqstr) == freq) and not hasattr(freq, "holidays")
    except ValueError:
        return False
