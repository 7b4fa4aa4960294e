"""A job's identity: what is fitted to which data, and with which versions."""

import hashlib
import json
import platform
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path

from kalmanac_experiments.config.differences import off_their_defaults
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.folder import CHECKPOINT, Ledger
from kalmanac_experiments.names import file_name

# The packages on which the numbers depend.
_PACKAGES = ("kalmanac", "numpy", "scipy", "numba", "pandas")
_FIRST_VERSION = "0.1.0"  # which is part of the keys of stored folders


@dataclass(frozen=True)
class Job:
    """Settings, with the hashes of the data and of any code of the user's that they name."""

    settings: Settings
    data_hash: str
    code_hash: str = ""
    label: str | None = None

    @property
    def subject(self) -> str:
        return f"{self.settings.model.get('kind')} on {self.settings.data.name}"

    @property
    def name(self) -> str:
        if given := self.label or self.settings.tracking.name:
            return given
        return f"{self.subject}: {', '.join(off_their_defaults(self.settings))}".removesuffix(": ")

    @cached_property
    def key(self) -> str:
        """Equal for the same job, wherever its files lie, wherever it runs, and in any release."""
        config = self.settings.defining()
        config["data"]["path"] = self.settings.data.path and Path(self.settings.data.path).name
        return digest([config, self.data_hash, self.code_hash, _FIRST_VERSION])

    def folder_name(self, number: int = 1) -> str:
        """It ends with the key, by which a sweep finds its jobs."""
        stem = file_name(self.label or self.settings.tracking.name or self.subject)
        return f"{stem}-{self.key}" if number == 1 else f"{stem}-{number}-{self.key}"

    def ledger(self) -> Ledger:
        """The ledger of this job before it has run."""
        tags = {"subject": self.subject, "data_hash": self.data_hash, "seed": str(self.settings.fit.seed)}
        tags |= {"data": self.settings.data.source, **version_tags()}
        tags |= {"code_hash": self.code_hash} if self.code_hash else {}
        return Ledger(self.key, self.name, tags, files=[] if self.settings.data.many else [CHECKPOINT])


def digest(value: object) -> str:
    """A short hash of plain values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that compute."""
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def version_tags() -> dict[str, str]:
    """`versions` under the keys that they have in MLflow."""
    return {f"version.{name}": number for name, number in versions().items()}
