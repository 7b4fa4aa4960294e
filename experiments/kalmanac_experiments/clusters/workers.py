"""An open cluster, and what its kinds have in common."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from kalmanac.base import ClusterLost, count_workers
from kalmanac_experiments import console
from kalmanac_experiments.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client, SpecCluster

LOOPBACK = "127.0.0.1"
WORKER_ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
# Dask would have the C library hand every freed array back to the system, which can take a third of a worker's time.
WORKER_ENVIRONMENT |= {"MALLOC_TRIM_THRESHOLD_": str(1 << 27), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}
WORKER_ENVIRONMENT |= {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}


class Workers:
    """The workers of a client or, without one, the threads of this process."""

    def __init__(self, client: "Client | None" = None, timeout: float | None = None, advice: str = "") -> None:
        self.client, self._timeout, self._advice = client, timeout, advice
        self._failure: ClusterError | None = None
        self._has_waited = client is None

    def census(self) -> str:
        """How many there are, in words."""
        try:
            return "" if self.client is None else running(count_workers(self.client))
        except ClusterLost:
            return "no scheduler"

    def wait(self) -> None:
        """Return once there are workers to start with, and they have this Kalmanac."""
        if self._has_waited or self.client is None:
            return
        deadline = time.monotonic() + (math.inf if self._timeout is None else self._timeout)
        with self.explaining():
            if self._advice and not self._are_enough():
                console.note(f"Waiting for a worker. {self._advice}.")
                console.activity.doing = "Waiting"
            while not self._are_enough():
                if time.monotonic() > deadline:
                    raise self._too_late()
                time.sleep(0.05)
        ours = version("kalmanac")
        for worker, theirs in self.client.run(version, "kalmanac", on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):  # a worker that has just left is no fault
                found = theirs if isinstance(theirs, str) else "none"
                raise ClusterError(f"Every worker needs Kalmanac {ours}; the one at {worker} has {found}.")
        self._has_waited = True

    def give_up(self, failure: ClusterError) -> None:
        """From any thread: end all waits for tasks, with this as the cause."""
        self._failure = failure
        if self.client is not None:
            self.client.close()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """If the block loses the cluster because it was given up, say why that was."""
        try:
            yield
        except ClusterLost:
            if self._failure is None:
                raise
            raise self._failure from None

    def _are_enough(self) -> bool:
        return count_workers(self.client) > 0

    def _too_late(self) -> ClusterError:
        return ClusterError(f"No worker joined within {self._timeout:g} s. {self._advice}, or raise cluster.timeout.")


def running(count: int) -> str:
    """The start of a census."""
    return f"{count:,} worker{'' if count == 1 else 's'} running"


@contextmanager
def own_scheduler(security: Any = None, **options: Any) -> Iterator[tuple["SpecCluster", "Client"]]:
    """A scheduler in this process, as yet without workers, and a client of it."""
    from distributed import Client, Scheduler, SpecCluster

    quieten()
    scheduler = {"cls": Scheduler, "options": {"port": 0, "security": security, **options}}
    try:
        cluster = SpecCluster({}, scheduler, security=security)
    except (RuntimeError, ValueError) as error:
        raise ClusterError(f"Cannot start the scheduler: {error}") from error
    with cluster, Client(cluster, set_as_default=False) as client:
        yield cluster, client


def quieten() -> None:
    """Failures reach the user as errors of the command; Dask's logs would repeat them at length."""
    for name in ("distributed", "dask_jobqueue", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
