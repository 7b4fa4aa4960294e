"""The settings of a sweep's jobs.

Hydra takes a tenth of a second to compose a config. So it composes each choice of files once, and the overrides of
single keys are applied to the branch that they name.
"""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from kalmanac_experiments.config.arguments import Request
from kalmanac_experiments.config.composition import to_settings, unresolved
from kalmanac_experiments.config.settings import Settings

_OF_ONE_KEY = re.compile(r"(?:\+\+)?(?P<group>data|model|fit|backend)\.(?P<path>(?P<name>[\w-]+)[\w.-]*)=")


class Composer:
    """Composes jobs under a sweep's own config."""

    def __init__(self, loader: ConfigLoader, sweep_config: DictConfig, request: Request) -> None:
        self._loader, self._sweep_config, self._request = loader, sweep_config, request
        self._parser = OverridesParser.create()
        self._composed: dict[tuple[str, ...], dict[str, Any]] = {}
        self._branches: dict[tuple[str, str], Any] = {}

    def settings(self, overrides: Sequence[str]) -> Settings:
        """What Hydra would compose from one job's overrides."""
        matches = [(override, _OF_ONE_KEY.match(override)) for override in overrides]
        choices = tuple(override for override, match in matches if match is None)
        if choices not in self._composed:
            self._composed[choices] = unresolved(self._loader.load_sweep_config(self._sweep_config, list(choices)))
        groups = dict(self._composed[choices])
        for override, match in matches:
            if match is not None:
                group, name = groups[match["group"]], match["name"]
                groups[match["group"]] = group | {name: self._overridden(group.get(name), override, match)}
        return to_settings(groups, self._request, self._sweep_config)

    def _overridden(self, branch: Any, override: str, key: re.Match[str]) -> Any:
        if (known := (override, repr(branch))) not in self._branches:
            holder = OmegaConf.create({key["name"]: branch})
            OmegaConf.update(holder, key["path"], self._parser.parse_override(override).value(), force_add=True)
            [self._branches[known]] = OmegaConf.to_container(holder).values()  # type: ignore[union-attr]
        return self._branches[known]
