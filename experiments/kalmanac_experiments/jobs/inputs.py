"""From settings to a model, a job's identity, and the tables that are fitted."""

import glob
import hashlib
import inspect
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import pandas as pd

from kalmanac.base import listing, options_of
from kalmanac.components import Component
from kalmanac.data import split
from kalmanac.errors import DataError
from kalmanac.families.base import Family
from kalmanac.models.base import MODELS, Model, describes_series, is_continuous
from kalmanac.readers.panels.parquet import content_hash
from kalmanac.readers.reader import read_table
from kalmanac.readers.tidy import tidy_table
from kalmanac.spatial.bases import Basis
from kalmanac_experiments.config.plugins import import_plugins
from kalmanac_experiments.config.settings import DataSettings, Settings
from kalmanac_experiments.config.typed_names import TEXT_KEYS, as_text, with_text_names
from kalmanac_experiments.config.unused import unused_by_layout
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.jobs.job import digest
from kalmanac_experiments.validation import refuse_unknown


@dataclass(frozen=True)
class Inputs:
    """The data of a single fit. Each table holds the series and the covariates."""

    fitted: pd.DataFrame
    held_out: pd.DataFrame | None
    future: pd.DataFrame | None  # the covariates of the steps to forecast


def model_of(settings: Settings) -> Model:
    """The model. Code of the user's that it names is found in the working folder, and travels with it."""
    import_plugins(settings.plugins)
    model = MODELS.build(with_text_names(settings.model))
    for module in _own_modules(model):
        cloudpickle.register_pickle_by_value(module)
    return model


def hash_code(model: Model) -> str:
    """An edit to the user's own code makes it another job, as an edit to the data does."""
    sources = [Path(str(module.__file__)).read_bytes() for module in _own_modules(model)]
    return digest([hashlib.sha256(source).hexdigest() for source in sources]) if sources else ""


def hash_data(data: DataSettings) -> str:
    """The hash of the data's bytes, or of the recipe that simulates them."""
    if data.simulation:
        return digest(data.simulation)
    if not data.file.exists():
        read_table(data.file)  # it knows how to say what is missing
    return content_hash(data.file)


def matching_files(data: DataSettings) -> list[str] | None:
    """If `data.path` is a pattern such as sites/*.csv, and no file has that very name, the paths that match it."""
    if data.path is None or not set(data.source) & set("*?[") or Path(data.path).exists():
        return None
    # The source is relative to the working folder, whose own name may hold brackets.
    return sorted(glob.glob(data.source, recursive=True)) or None


def reader_options(data: DataSettings, model: Model) -> dict[str, Any]:
    """The keywords of `read_table`: the user's, and those that the model needs."""
    options = {name: value for name, value in data.reader.items() if value is not None}
    options |= {name: as_text(options[name]) for name in TEXT_KEYS if name in options}
    named = options.pop("covariates", [])
    covariates = [*(named if isinstance(named, list) else [named]), *model.reader_options["covariates"]]
    if isinstance(columns := options.get("columns"), list):
        options["columns"] = [name for name in columns if name not in covariates] or None
    return model.reader_options | options | {"covariates": list(dict.fromkeys(covariates)) or None}


def read_inputs(settings: Settings, model: Model) -> Inputs:
    """Read the file, and set aside the steps that are held out or lie in the future."""
    options, fit = reader_options(settings.data, model), settings.fit
    simulation, spatial = settings.data.simulation, not describes_series(model)
    table = tidy_table(_simulate(simulation), **options) if simulation else read_table(settings.data.file, **options)
    if table.attrs["layout"] == "spatial" and not spatial:
        raise DataError("This table holds a field in space. Fit it with model=idem, or set data.layout.")
    if not spatial:
        table = table[[*table.attrs["series"], *model.covariate_names]]
    future = None
    if fit.forecast and set(model.covariate_names) - set(table.attrs["coordinates"]):
        table, future = split(table, -fit.forecast)
        if future[table.attrs["series"]].notna().any(axis=None):
            raise DataError(
                f"To forecast, the model needs {', '.join(model.covariate_names)} for the steps ahead. "
                f"End the file with {fit.forecast} steps that hold those and leave the series empty."
            )
    if not fit.holdout:
        return Inputs(table, None, future)
    has_value = table[table.attrs["series"]].notna().any(axis=1).to_numpy()
    to_last_value = table.iloc[: len(table) - has_value[::-1].argmax()]  # blank rows after it are no test
    fitted = split(to_last_value, -fit.holdout)[0]
    return Inputs(fitted, table.iloc[len(fitted) :], future)


def describe(roles: Mapping[str, Any], data: DataSettings, model: Model) -> list[str]:
    """What the reader took the columns for, and what the user should know of that."""
    names = ("time", "group", "coordinates", "series", "covariates")
    parts = [f"{name}: {_listed(roles[name])}" for name in names if roles.get(name)]
    lines = ["Columns taken as " + "; ".join(parts), *roles["notes"]]
    if roles["group"] and not is_continuous(model):
        lines.append("Each series has its own time axis; a time that it skips is a missing step.")
    if unused := [name for name in roles["covariates"] if name not in model.reader_options["covariates"]]:
        lines.append(f"The model does not use {_listed(unused)}: model.c, .d, .regressors or .covariates would.")
    return lines + [f"Warning: {warning}" for warning in unused_by_layout(data, roles)]


def _simulate(recipe: Mapping[str, Any]) -> pd.DataFrame:
    refuse_unknown(recipe, ("model", "params", "steps", "seed", "sites", "series"), "data.simulate.")
    if not all(isinstance(recipe.get(name), dict) for name in ("model", "params")):
        raise ConfigError("data.simulate needs a model, as in {kind:arima}, its params, and steps.")
    model = MODELS.build(with_text_names(recipe["model"]))
    y = model.simulate(**{name: recipe[name] for name in recipe if name != "model"}).y
    return y if isinstance(y, pd.DataFrame) else pd.DataFrame(y).rename(columns=lambda i: f"Y{i + 1}")


def _listed(names: str | list[str]) -> str:
    return listing([names] if isinstance(names, str) else names, quoted=False)


def _own_modules(model: Model) -> list[ModuleType]:
    """The modules of the model's class, its functions and its parts, but for Kalmanac's and installed ones."""
    options = [each for value in options_of(model).values() for each in (value if type(value) is tuple else [value])]
    code = (
        each for each in (model, *options) if callable(each) or isinstance(each, Model | Family | Basis | Component)
    )
    modules = (inspect.getmodule(each) for each in code)
    installed = Path(sysconfig.get_path("purelib"))
    users = (each for each in modules if each is not None and each.__name__.partition(".")[0] != "kalmanac")
    files = ((module, getattr(module, "__file__", None)) for module in users)
    return [module for module, file in files if file and not Path(file).is_relative_to(installed)]
