"""The keys that set a job apart, written as they would be typed."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import yaml

from kalmanac_experiments.config.composition import config_folder
from kalmanac_experiments.config.settings import Settings

# These say where the data are, or do not bear on the result.
_UNTELLING = {"model.kind", "data.path", "data.dataset", "data.simulate", "data.max_unpacked"}
_UNTELLING |= {"fit.figures", "fit.chunk_size"}


def off_their_defaults(settings: Settings) -> list[str]:
    """What a run has that the plain choice of its model has not."""
    choices = {"data": "file", "model": str(settings.model.get("kind")), "fit": "default", "backend": "numpy"}
    defaults = _flat({group: _defaults(group, choice) for group, choice in choices.items()})
    return [f"{key}={text}" for key, text in _flat(settings.to_dict()).items() if text != defaults.get(key, "null")]


def among(jobs: Sequence[Settings]) -> list[list[str]]:
    """For each job, its values of the keys that differ among them."""
    flats = [{"data": job.data.source, "model": str(job.model.get("kind"))} | _flat(job.to_dict()) for job in jobs]
    seen = defaultdict(set)
    for flat in flats:
        for key, text in flat.items():
            seen[key].add(text)
    return [[f"{key}={text}" for key, text in flat.items() if len(seen[key]) > 1] for flat in flats]


def _flat(config: dict[str, Any]) -> dict[str, str]:
    keys = {
        f"{group}.{key}": value for group in ("model", "data", "fit", "backend") for key, value in config[group].items()
    }
    keys |= {f"fit.treatment.{key}": value for key, value in keys.pop("fit.treatment").items()}
    return {key: _as_typed(value) for key, value in keys.items() if key not in _UNTELLING}


def _as_typed(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{_as_typed(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


@cache
def _defaults(group: str, choice: str) -> dict[str, Any]:
    """A file of `conf/` on top of those that it extends. A model of the user's has none."""
    file = config_folder() / group / f"{choice}.yaml"
    values = yaml.safe_load(file.read_bytes()) if file.is_file() else {}
    bases = [_defaults(group, base) for base in values.pop("defaults", []) if base != "_self_"]
    return {key: value for each in (*bases, values) for key, value in each.items()}
