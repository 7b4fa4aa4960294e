"""From the keys `cluster.*` to a cluster."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from kalmanac_experiments.clusters.local import Cuda, Local, Threads
from kalmanac_experiments.clusters.remote import Remote
from kalmanac_experiments.clusters.slurm import Slurm
from kalmanac_experiments.clusters.workers import Workers
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.validation import build_group

_KINDS: dict[str, Any] = {"threads": Threads, "local": Local, "cuda": Cuda, "remote": Remote, "slurm": Slurm}


class Cluster(Protocol):
    """The keys `cluster.*`."""

    def open(self) -> AbstractContextManager[Workers]:
        """Start or join the cluster for the length of a block. Its workers may still be on their way."""


def cluster_from_dict(values: dict[str, Any]) -> Cluster:
    """The cluster that the keys `cluster.*` describe."""
    if values.get("kind") not in _KINDS:
        raise ConfigError(f"cluster.kind must be one of {', '.join(_KINDS)}.")
    return build_group(_KINDS[values["kind"]], values, "cluster.")
