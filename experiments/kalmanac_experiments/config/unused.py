"""Keys that are set but cannot apply. Each is worth a warning, since the user expects an effect."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kalmanac.models.base import Model
from kalmanac.readers.panels.parquet import is_parquet
from kalmanac_experiments.config.settings import DataSettings, Settings
from kalmanac_experiments.config.typed_names import as_text

# The first bytes of the formats that are not text. A zip archive may be either a workbook or text.
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BUNDLED = ("nile", "sunspots", "us_macro")
_HYDRA_FOLDER_KEYS = ("hydra.run.", "hydra.sweep.", "hydra.job.chdir", "hydra.output_subdir")
_DOCUMENT_KEYS = ("separator", "encoding", "header", "sheet")


def overruled_keys(typed: Mapping[str, str]) -> list[str]:
    """Warnings for a command line by key. A preset's data are there to be replaced, so only typed keys count."""
    given = {".".join(key.split(".")[:2]) for key, value in typed.items() if value != "null"}
    reasons = {key: "output= names the folder" for key in typed if key.startswith(_HYDRA_FOLDER_KEYS)}
    sources: list[str] = [
        key for key in ("data.path", "data.simulate", "data.dataset") if key in given
    ]  # the first wins
    if typed.get("data") in _BUNDLED:
        sources.append(f"data={typed['data']}")
    for overruled in sources[1:]:
        reasons[overruled] = f"{sources[0]} wins"
    return _warnings(reasons)


def unused_keys(settings: Settings, model: Model) -> list[str]:
    """Warnings for the settings of one job."""
    data, fit, tracking = settings.data, settings.fit, settings.tracking
    reasons = _unused_by_format(data)
    if fit.chunk_size is not None and not data.many:
        reasons["fit.chunk_size"] = "it is for many series, with data.group or data.separate"
    if not fit.treated:
        changed = [key for key, value in fit.treatment.items() if value not in (None, "filtered")]
        reasons |= {f"fit.treatment.{key}": "there is no fit.treatment.start" for key in changed}
    if data.separate and data.reader["group"] is not None:
        reasons["data.separate"] = "data.group already tells the series apart"
    for key in ("time", "value"):
        named = as_text(data.reader[key])
        if named is not None and model.reader_options.get(key, named) != named:
            reasons[f"model.{key}"] = f"data.{key} wins"
    if not tracking.enabled:
        stores = [key for key in ("uri", "experiment") if getattr(tracking, key) is not None]
        reasons |= {f"tracking.{key}": "tracking is off" for key in stores}
    return _warnings(reasons)


def unused_by_layout(data: DataSettings, roles: Mapping[str, Any]) -> list[str]:
    """Warnings for the options of the reader, once it has found the layout of the table."""
    layout, reasons = roles["layout"], {}
    given = {key for key, value in data.reader.items() if value is not None}
    if "coordinates" in given and layout != "spatial":
        reasons["data.coordinates"] = f"the layout is {layout}"
    if "series" in given and layout in ("wide", "spatial"):
        reasons["data.series"] = f"the layout is {layout}"
    if {"value", "columns"} <= given and layout not in ("long", "rows"):
        reasons["data.columns"] = "data.value wins"
    return _warnings(reasons)


def _unused_by_format(data: DataSettings) -> dict[str, str]:
    if not any(data.reader[key] is not None for key in (*_DOCUMENT_KEYS, "decimal")):
        return {}
    source, ignored = ("simulated", (*_DOCUMENT_KEYS, "decimal")) if data.simulation else _format_of(data.file)
    return {f"data.{key}": f"the data are {source}" for key in ignored if data.reader[key] is not None}


def _format_of(file: Path) -> tuple[str, tuple[str, ...]]:
    """What the data are, and the options that their reader does not look at."""
    if is_parquet(file):
        return "in Parquet", _DOCUMENT_KEYS
    try:
        with file.open("rb") as opened:
            start = opened.read(4)
    except OSError:  # the reader says why
        return "", ()
    if start in _NETCDF:
        return "in NetCDF", _DOCUMENT_KEYS
    if start not in _ARCHIVES:
        return "text", ("sheet",)
    return ("in a workbook", ("separator", "encoding")) if file.suffix.lower() in _WORKBOOK_SUFFIXES else ("", ())


def _warnings(reasons: Mapping[str, str]) -> list[str]:
    return [f"{key} has no effect: {reason}." for key, reason in reasons.items()]
