"""Compose the files of `conf/` with the user's overrides."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from kalmanac.base import is_outside
from kalmanac.models.base import MODELS
from kalmanac_experiments import console
from kalmanac_experiments.config.arguments import Request, parse_arguments
from kalmanac_experiments.config.own_file import ROOT_CONFIG
from kalmanac_experiments.config.plugins import import_plugins, plugins_of
from kalmanac_experiments.config.settings import Settings, TrackingSettings
from kalmanac_experiments.config.typed_names import restore_names
from kalmanac_experiments.errors import ConfigError

_OWN_CONFIG = "kalmanac_own_file"


def config_folder() -> Path:
    """`conf/`: inside the package when installed from a wheel, else at the top of the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


@contextmanager
def hydra_session(request: Request) -> Iterator[str]:
    """Set Hydra up for the block, and shorten its errors. Yields the name of the primary config."""
    for warning in request.warnings:
        console.warn(warning)
    import_plugins(request.plugins)
    for kind in (kind for kind, model in MODELS.items() if is_outside(model)):
        ConfigStore.instance().store(kind, {"kind": kind}, group="model")
    if request.primary is not None:
        ConfigStore.instance().store(_OWN_CONFIG, request.primary)
    try:
        with initialize_config_dir(str(config_folder()), job_name="kalmanac", version_base="1.3"):
            yield ROOT_CONFIG if request.primary is None else _OWN_CONFIG
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ConfigError(_shorten(error)) from error


def compose_settings(request: Request) -> Settings:
    """The settings of a single run."""
    with hydra_session(request) as config_name:
        config = compose(config_name, list(request.overrides), return_hydra_config=True)
        if config.hydra.sweeper.params:
            raise ConfigError("This config is a sweep. Start it with `kalmanac sweep`, or add --multirun.")
        return to_settings(unresolved(config), request)


def tracking_settings(arguments: Sequence[str]) -> TrackingSettings:
    """The settings of a command that only looks at the store."""
    for argument in arguments:
        if not argument.lstrip("+").startswith("tracking."):
            raise ConfigError(f"This command takes only tracking.uri and tracking.experiment, not {argument}.")
        if argument.lstrip("+").startswith("tracking.name="):
            console.warn("tracking.name has no effect: this command starts no run.")
    return compose_settings(parse_arguments(arguments)).tracking


def unresolved(config: DictConfig) -> dict[str, Any]:
    """A composed config as plain values, without Hydra's own."""
    groups: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]))
    return groups


def to_settings(groups: Any, request: Request, resolved_before: DictConfig | None = None) -> Settings:
    """Resolve and check a config. A `${now:...}` keeps the value that it has in the config `resolved_before`."""
    if re.search(r"\$\{|'\?\?\?'", repr(groups)):  # OmegaConf takes longer than a small fit, so only where needed
        config = OmegaConf.create(groups)
        if resolved_before is not None:
            OmegaConf.copy_cache(resolved_before, config)
        groups = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if resolved_before is not None:
            OmegaConf.copy_cache(config, resolved_before)
    import_plugins(plugins_of(groups.get("plugins")))  # the options of a user's own model are read as they come
    values = restore_names(groups)
    if request.tracking_uri is not None:
        values["tracking"]["uri"] = request.tracking_uri
    return Settings.from_dict(values)


def _shorten(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        own = {"data": ", or give your file as data.path", "model": ", or import yours with plugins="}.get(group, "")
        return f"There is no {group}={name}. Choose from {', '.join(error.options)}{own}."
    if unknown := re.match(r"Could not override '(hydra\.\S+)'", str(error)):
        return f"Unknown key {unknown[1]}. Hydra adds a key of its own only if it is written +{unknown[1]}=VALUE."
    text = re.split(r"\n\s*(?:See https|Config search path|full_key)", str(error))[0].strip()
    return text or f"The configuration cannot be composed: {error.__cause__}"
