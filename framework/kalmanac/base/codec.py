"""Models, data and estimates as JSON plus numeric arrays. Decoding builds known types only, and runs no code."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base.errors import StorageError


@cache
def _records() -> dict[str, type]:
    """The dataclasses that may be stored, by their tag. Tags and field names are part of the format."""
    from kalmanac.data.labels import Labels
    from kalmanac.data.observations import Observations
    from kalmanac.estimation.loop import Estimate
    from kalmanac.estimation.settings import Settings
    from kalmanac.families.assignment import FAMILIES
    from kalmanac.models.registry import MODELS
    from kalmanac.parameters.declared import KINDS
    from kalmanac.spatial.bases import BASES
    from kalmanac.spatial.records import Records
    from kalmanac_backends import Engine

    types = [Labels, Observations, Estimate, Settings, Engine, *MODELS.values(), *KINDS.values(), Records]
    tagged = {f"family.{name}": family for name, family in FAMILIES.items()}
    tagged |= {f"basis.{name}": basis for name, basis in BASES.items()}
    return tagged | {record.__name__: record for record in types}


class Encoder:
    """Turns a value into JSON, and collects its arrays on the side."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any, field: str = "") -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            self.arrays.append(value)
            return {"type": "array", "number": len(self.arrays) - 1}
        if isinstance(value, pd.Index):
            return {"type": "index", "name": self(value.name), **self._index(value)}
        if isinstance(value, list | tuple | np.ndarray):
            return [self(item, field) for item in value]
        if isinstance(value, Mapping | pd.Series):
            return {"type": "dict", "items": [[self(key), self(item, field)] for key, item in value.items()]}
        if tag := next((tag for tag, record in _records().items() if record is type(value)), None):
            fields = {each.name: self(getattr(value, each.name), each.name) for each in dataclasses.fields(value)}
            return {"type": tag, "fields": fields}
        if callable(value) or field in ("family", "kernel"):
            return {"type": "code", "argument": field, "name": getattr(value, "__qualname__", type(value).__name__)}
        if field.endswith("basis"):
            raise StorageError(f"A basis of your own class, {type(value).__name__}, cannot be stored.")
        return str(value)  # a label of some other type

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.RangeIndex):
            return {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.PeriodIndex):
            return {"periods": self(index.asi8), "freq": index.freqstr}
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            zone = getattr(index, "tz", None)
            ticks = index.asi8
            return {
                "ticks": self(ticks),
                "dtype": f"{'timedelta64' if index.dtype.kind == 'm' else 'datetime64'}[{index.unit}]",
                "freq": index.freqstr,
                "zone": zone and str(zone),
            }
        return {"values": self(index.to_numpy())}


class Decoder:
    """The reverse. `code` holds the functions and objects that the user passed in again, by argument."""

    def __init__(self, arrays: list[np.ndarray], code: Mapping[str, Any]) -> None:
        self._arrays, self._code = arrays, code

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self, value))
        if not isinstance(value, dict):
            return value
        match value["type"]:
            case "float":
                return float(value["value"])
            case "array":
                return self._arrays[value["number"]]
            case "index":
                return self._index(value).rename(self(value["name"]))
            case "dict":
                return {self(key): self(item) for key, item in value["items"]}
            case "code":
                return self._supplied(value["argument"], value["name"])
        return _records()[value["type"]](**{name: self._field(name, item) for name, item in value["fields"].items()})

    def _field(self, name: str, value: Any) -> Any:
        if name == "build" and not (isinstance(value, dict) and value["type"] == "code"):
            raise ValueError("a builder must not be named by its import path")
        return self._code[name] if name == "family" and name in self._code else self(value)

    def _supplied(self, argument: str, name: str) -> Any:
        if argument == "method":  # an optimiser of the user's own is not needed once the fit is done
            return "lbfgs"
        if argument not in self._code:
            raise StorageError(
                f"This fit uses your own {argument} ({name}), and files hold no code: pass it as {argument}=."
            )
        return self._code[argument]

    def _index(self, value: dict[str, Any]) -> pd.Index:
        if "range" in value:
            return pd.RangeIndex(*value["range"])
        if "periods" in value:
            return pd.PeriodIndex.from_ordinals(self(value["periods"]), freq=value["freq"])
        if "ticks" not in value:
            return pd.Index(self(value["values"]))
        index = pd.Index(self(value["ticks"]).astype(value["dtype"]))
        index = index.tz_localize("UTC").tz_convert(value["zone"]) if value["zone"] else index
        try:
            return type(index)(index, freq=value["freq"])
        except ValueError:  # a calendar with holidays is more than its name says
            return index


def fingerprint(value: Any) -> str:
    """A hash of anything that can be stored."""
    encoder = Encoder()
    digest = hashlib.sha256(json.dumps(encoder(value)).encode())
    for array in encoder.arrays:
        digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
