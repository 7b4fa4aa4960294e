"""The user's own modules, whose models, families and bases register themselves as they are imported."""

import sys
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from kalmanac_experiments.errors import ConfigError


def plugins_of(given: Any) -> list[str]:
    """The key `plugins`, which holds one name or several."""
    return [given] if isinstance(given, str) else list(map(str, given or []))


def import_plugins(names: Iterable[str]) -> None:
    """Import modules from the environment or the working folder, which stays on the path for a builder too."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    for name in names:
        try:
            import_module(name)
        except ImportError as error:
            raise ConfigError(f"Cannot import the plugin {name!r}, a module's name without .py: {error}.") from error
