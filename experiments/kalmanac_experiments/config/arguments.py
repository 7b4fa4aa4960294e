"""Turn what a person types into Hydra overrides.

Hydra's grammar refuses accents, brackets and much else in unquoted values, and wants a `+` before a key
that no file lists. Both are put right here; unknown keys are caught later, against the real options.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from kalmanac_experiments.config.own_file import GROUPS, find_own_file, keys_set_in, read_own_file
from kalmanac_experiments.config.plugins import plugins_of
from kalmanac_experiments.config.typed_names import protect_names
from kalmanac_experiments.config.unused import overruled_keys
from kalmanac_experiments.errors import ConfigError

_PATH_KEYS = {"output", "data.path", "cluster.tls_ca", "cluster.tls_cert", "cluster.tls_key"}
_SYMBOL_KEYS = {"data.separator", "data.decimal", "data.date_format", "cluster.walltime"}
_KEY = re.compile(r"[A-Za-z_][\w-]*(?:[./]\w[\w-]*)*", re.ASCII)
_QUOTED = r"""'[^']*'|"[^"]*\""""
# Inside lists and dicts: an item already quoted, a dict's key, or a bare item.
_ITEM = re.compile(rf"\s*(?:{_QUOTED})|\s*[A-Za-z_](?:[\w.]|\\.)*:|(?P<bare>[^\[\]{{}},]+)")


@dataclass(frozen=True)
class Request:
    """The overrides for Hydra, and the tracking URI, which Hydra would echo and save, password and all."""

    overrides: tuple[str, ...]
    tracking_uri: str | None
    plugins: list[str]
    warnings: list[str]  # of keys that others overrule
    primary: dict[str, Any] | None  # from a config file of the user's


def parse_arguments(
    arguments: Sequence[str], *, sweep: bool = False, config_dir: Path | None = None, config_name: str | None = None
) -> Request:
    """Read `key=value` arguments. Only in a sweep does a comma outside brackets make alternatives."""
    overrides, typed, tracking_uri, plugins = {}, {}, None, []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        key = key.lstrip("+")
        typed[key] = value
        if not equals or not _KEY.fullmatch(key):
            raise ConfigError(
                f"Settings are written key=value, as in data.path=seals.csv, and in quotes if they hold spaces; "
                f"got {argument!r}."
            )
        elif key == "tracking.uri":
            tracking_uri = value[1:-1] if re.fullmatch(_QUOTED, value) else value
        elif key == "plugins":
            plugins = re.findall(r"[^][,'\"\s]+", value)
            overrides[key] = f"plugins=[{','.join(map(quote, plugins))}]"
        elif key in GROUPS:
            overrides[key] = f"{key}={_names(value)}"
        elif key.startswith("hydra/"):
            overrides[key] = f"{key}={_readable(value)}"
        elif key.startswith("hydra."):
            overrides[key] = f"{argument.partition('=')[0]}={_readable(value)}"
        else:
            overrides[key] = f"++{key}={protect_names(key, _value(key, value, sweep))}"
    if config_dir is None and config_name is not None and Path(config_name).is_dir():
        config_dir, config_name = Path(config_name), None  # --config is also short for --config-dir
    if config_dir is not None and not config_dir.is_dir():
        raise ConfigError(f"--config-dir: there is no folder {config_dir}.")
    folders, primary, keys = [config_dir] if config_dir else [], None, set(overrides)
    if config_name is not None:
        file = find_own_file(config_name, folders)
        primary = read_own_file(file, typed)
        folders, keys = [*folders, file.parent], keys | keys_set_in(primary)
        plugins = plugins or plugins_of(primary.get("plugins"))
    if folders:
        places = dict.fromkeys(quote(f"file://{folder.resolve()}") for folder in folders)
        overrides["hydra.searchpath"] = f"hydra.searchpath=[{','.join(places)}]"
    if not sweep:
        _refuse_alternatives(list(overrides.values()))
    return Request((*_default_data(keys), *overrides.values()), tracking_uri, plugins, overruled_keys(typed), primary)


def _default_data(keys: set[str]) -> list[str]:
    """With no data named there is still something to see."""
    simulates = any(key.startswith("data.simulate") for key in keys)
    if simulates or keys & {"data", "data.path", "data.dataset", "experiment"}:
        return []
    return ["data=us_macro"] if "model" in keys else ["experiment=demo"]


def _value(key: str, value: str, sweep: bool) -> str:
    if value == "null" or re.fullmatch(rf"(?:{_QUOTED})(?:,(?:{_QUOTED}))*", value):
        return value
    if key == "data.path" and sweep and not Path(value).expanduser().exists():
        return _names(value[5:-1] if re.fullmatch(r"glob\(.*\)", value) else value)
    return quote(value) if key in _PATH_KEYS | _SYMBOL_KEYS else _readable(value)


def _names(value: str) -> str:
    """One name, or alternatives, as text whatever they look like."""
    if value.startswith(("choice(", "glob(", "'", '"')):
        return _readable(value)
    return ",".join(map(quote, value.split(",")))


def _readable(value: str) -> str:
    """`value` itself if Hydra can read it, else with quotes round the items that it cannot."""
    if _parses(value):
        return value
    # A dict's key cannot be quoted, only escaped; parameter names such as Q.(a,b) need that.
    quoted = re.sub(rf"({_QUOTED})\s*:", lambda key: re.sub(r"([^\w.])", r"\\\1", key[1][1:-1]) + ":", value)
    quoted = _ITEM.sub(lambda item: item[0] if _parses(item["bare"] or "") else quote(item[0].strip()), quoted)
    if _parses(quoted):
        return quoted
    if value.startswith(("[", "{")):
        raise ConfigError(f"Cannot read {value!r}. Lists are written [a,b], and mappings {{key:value}}.")
    return quote(value)


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def quote(text: str) -> str:
    """`text` as a quoted value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def _refuse_alternatives(overrides: list[str]) -> None:
    for override in OverridesParser.create().parse_overrides(overrides):
        if override.is_sweep_override():
            raise ConfigError(
                f"{override.key_or_group} has several values. Use `kalmanac sweep` or --multirun to try each, "
                "or write [a,b] for a list."
            )
