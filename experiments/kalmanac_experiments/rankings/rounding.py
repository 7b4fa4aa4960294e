"""Rank runs side by side although the nodes of a cluster rounded their transformed or simulated data differently.

The keys that tell which scores can be compared are hashes of every bit of the values. A run of computed data also
records an outline of what each key stands for, and outlines are compared within rounding.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from kalmanac.base import Signature, outline_of
from kalmanac.data import Observations
from kalmanac.results.fit import Fit, parts_of
from kalmanac_experiments.rankings.ordering import Entry

OUTLINES = "outlines"
"""The key of a result that holds them, by the name of the key that each stands for."""

_HASH_LENGTH = 16  # of the part of a comparison key that stands for the values


def outlines_for(fit: Fit[Any], scored: dict[str, Any]) -> dict[str, Any]:
    """The outlines of a fit's comparison key, and of the values that were `scored` under each other key."""
    data = parts_of(fit).view.conditional.objective.model.observed.data
    values = [data.y, data.labels.index] if isinstance(data, Observations) else [data.step, data.sites, data.z]
    behind_keys = scored | {"comparison_key": [fit.comparison_key[_HASH_LENGTH:], *values]}
    return {name: outline_of(content).to_json() for name, content in behind_keys.items()}


class SharedKeys:
    """Gives each entry the key of the first entry that it has seen of the same values, but for rounding."""

    def __init__(self) -> None:
        self._outlines: dict[str, dict[str, Signature]] = defaultdict(dict)  # by data set, and then by shared key

    def __call__(self, entries: Iterable[Entry]) -> list[Entry]:
        return [replace(entry, result={**entry.result, **self._keys_of(entry)}) for entry in entries]

    def _keys_of(self, entry: Entry) -> dict[str, str]:
        seen, keys = self._outlines[entry.data], {}
        for name, outline in entry.result.get(OUTLINES, {}).items():
            own = entry.result[name]
            alike = (key for key, known in seen.items() if known.matches(outline))
            keys[name] = own if own in seen else next(alike, own)
            seen.setdefault(keys[name], Signature(**outline))
        return keys
