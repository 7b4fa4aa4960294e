"""A config file of the user's own, which says only what differs from `conf/`, or is the `config.yaml` of a run."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from kalmanac.base.codec import from_first_release
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.folder import CONFIG, RunFolder

GROUPS = ("data", "model", "fit", "backend", "cluster", "tracking", "experiment")
ROOT_CONFIG = "config"

# The keys by which a file makes the choice that `GROUP=NAME` makes on the command line.
_CHOOSING_KEYS = {
    "data": ("path", "dataset", "simulate"),
    "model": ("kind",),
    "backend": ("name",),
    "cluster": ("kind",),
    "tracking": ("enabled",),
}
_KEYS_OF_FIRST_RELEASE = {*_CHOOSING_KEYS, "fit", "output", "overwrite"}


def find_own_file(name: str, folders: list[Path]) -> Path:
    """The file that `--config-name` means: a path, or a name in one of the folders, with or without its ending."""
    for folder in (*folders, Path.cwd()):
        for ending in ("", ".yaml", ".yml"):
            if (file := folder / Path(name + ending).expanduser()).is_file():
                return file.absolute()
    raise ConfigError(f"There is no config file {name} in {', '.join(map(str, folders)) or 'the working folder'}.")


def read_own_file(file: Path, typed: Collection[str]) -> dict[str, Any]:
    """The file as a primary config for Hydra, on top of the root config. `typed` are the keys of the command line."""
    try:
        body: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (OSError, ValueError, YAMLError, OmegaConfBaseException) as error:
        raise ConfigError(f"Cannot read {file}: {' '.join(str(error).split())}") from error
    if not isinstance(body, dict) or not isinstance(defaults := body.pop("defaults", []), list):
        raise ConfigError(f"{file} must hold keys such as data: and model:, and any defaults: as a list.")
    if file.name == CONFIG and RunFolder(file.parent).exists:
        if "model" not in body:
            raise ConfigError(f"{file} says only where a sweep ran. Each of its jobs has a {CONFIG} to start from.")
        body |= {"output": None, "overwrite": False}  # or a job's settings could replace the sweep that it is part of
    if set(body) == _KEYS_OF_FIRST_RELEASE and isinstance(body["model"], dict) and not defaults:
        body["model"] = from_first_release(body["model"])
    choices = {}
    for group in set(GROUPS) & set(body):
        if isinstance(body[group], str):  # `model: dfa`, as on the command line
            choices[group] = body.pop(group)
        elif not isinstance(body[group], dict):
            raise ConfigError(f"In {file}, {group}: must hold keys, or name a choice as in `model: dfa`.")
        elif group in typed and body[group].keys() & set(_CHOOSING_KEYS.get(group, ())):
            del body[group]  # its keys belong to the choice that the command line replaces
        elif "kind" in body[group]:
            choices[group] = body[group]["kind"]
    includes = []
    for entry in defaults:
        [(key, name)] = entry.items() if isinstance(entry, dict) and len(entry) == 1 else [("", entry)]
        group = re.sub(r"^(override )?/?", "", key)
        if group in GROUPS or group.startswith("hydra/"):
            choices[group] = name
        elif entry not in (ROOT_CONFIG, f"/{ROOT_CONFIG}"):
            includes.append(entry)
    includes += ["_self_"] * ("_self_" not in includes)
    return {
        "defaults": [ROOT_CONFIG, *includes, *({f"override {group}": name} for group, name in choices.items())],
        **body,
    }


def keys_set_in(primary: dict[str, Any]) -> set[str]:
    """The groups that a primary config chooses, and the keys of `data` that it sets. What it includes may set any."""
    defaults = [entry for entry in primary["defaults"] if entry not in (ROOT_CONFIG, "_self_")]
    named = {next(iter(entry)) if isinstance(entry, dict) else entry for entry in defaults}
    groups = {name.removeprefix("override ") if name.startswith("override ") else "data" for name in named}
    return (
        groups | ({"model"} & set(primary)) | {f"data.{key}" for key, value in primary.get("data", {}).items() if value}
    )
