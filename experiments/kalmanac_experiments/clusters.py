"""The places where tasks can run. Each is a config group and opens as a `distributed.Client`, or as None."""

import logging
import math
import os
import shutil
import signal
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from kalmanac.models.structural.model import Structural
from kalmanac_experiments import console
from kalmanac_experiments.errors import ClusterError, ConfigError
from kalmanac_experiments.validation import build_group

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"


class Cluster(Protocol):
    """The keys `cluster.*`."""

    def open(self) -> AbstractContextManager["Client | None"]:
        """Start or join the cluster for the length of a block."""


@dataclass(frozen=True)
class Threads:
    """Threads of this process. Opens no port."""

    kind: str
    workers: int | None

    @contextmanager
    def open(self) -> Iterator[None]:
        import dask

        with dask.config.set(num_workers=self.workers or None):
            yield None


@dataclass(frozen=True)
class Local:
    """Processes on this machine, with one thread each."""

    kind: str
    workers: int | None
    memory: str | None
    dashboard_port: int

    def open(self) -> AbstractContextManager["Client"]:
        from dask.system import CPU_COUNT

        # If the kernels must be compiled, then once and visibly, not by every worker in silence.
        Structural().loglik([0.0, 1.0], {"irregular_var": 1.0, "level_var": 1.0})
        return _processes([{}] * (self.workers or CPU_COUNT), self.memory, self.dashboard_port)


@dataclass(frozen=True)
class Cuda:
    """A process for each GPU of this machine, which sees that GPU alone."""

    kind: str
    devices: list[int] | None
    memory: str | None
    dashboard_port: int

    def open(self) -> AbstractContextManager["Client"]:
        environments = [{"CUDA_VISIBLE_DEVICES": device} for device in self._devices()]
        return _processes(environments, self.memory, self.dashboard_port)

    def _devices(self) -> list[str]:
        if self.devices:
            return [str(device) for device in self.devices]
        if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
            return [device.strip() for device in visible.split(",")]
        try:
            import cupy

            return [str(device) for device in range(cupy.cuda.runtime.getDeviceCount())]
        except (ImportError, RuntimeError) as error:
            raise ClusterError(
                f"cluster=cuda found no GPU ({error}). It needs an NVIDIA driver and Kalmanac's "
                "`cupy` extra; cluster=local uses the CPU."
            ) from error


@dataclass(frozen=True)
class Remote:
    """A scheduler that is already running. It is left running."""

    kind: str
    address: str | None
    tls_ca: str | None
    tls_cert: str | None
    tls_key: str | None
    timeout: float

    @contextmanager
    def open(self) -> Iterator["Client"]:
        from distributed import Client

        if self.address is None:
            raise ConfigError("cluster=remote needs the scheduler, as in cluster.address=tcp://head:8786.")
        _quieten()
        try:
            client = Client(self.address, security=self._security(), timeout=self.timeout, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"Cannot reach a scheduler at {self.address}: {error.__cause__ or error}. "
                "Check cluster.address, and cluster.tls_ca, tls_cert and tls_key if it uses TLS."
            ) from error
        with client:
            _await_workers(client, self.timeout, "Start one with `dask worker ADDRESS`")
            yield client

    def _security(self) -> Any:
        from distributed.security import Security

        files = {"tls_ca_file": self.tls_ca, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
        given = {name: Path(path).expanduser() for name, path in files.items() if path is not None}
        for path in given.values():
            if not path.is_file():
                raise ConfigError(f"There is no TLS file {path}.")
        return Security(require_encryption=True, **{k: str(v) for k, v in given.items()}) if given else None


@dataclass(frozen=True)
class Slurm:
    """Workers submitted to Slurm, with the scheduler in this process."""

    kind: str
    jobs: int
    cores: int
    memory: str
    walltime: str
    queue: str | None
    account: str | None
    interface: str
    tls: bool
    python: str | None
    prologue: list[str]
    directives: list[str]
    log_directory: str | None
    timeout: float | None

    @contextmanager
    def open(self) -> Iterator["Client"]:
        from distributed import Client

        if shutil.which("sbatch") is None:
            raise ClusterError("cluster=slurm needs the command sbatch. Start from a Slurm login node.")
        if self.interface == "lo":
            console.note("Only workers on this node can connect. For others, set cluster.interface (ib0, say).")
        refusals: list[str] = []
        with (
            # The workers read their TLS keys from a file system that they share with the driver.
            tempfile.TemporaryDirectory(prefix=".kalmanac-keys-", dir=Path.cwd()) as keys,
            self.build(keys, refusals) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.scale(jobs=self.jobs)
            _await_workers(client, self.timeout, "See `squeue` and the logs in cluster.log_directory", refusals)
            yield client

    def build(self, keys: str, refusals: list[str]) -> Any:
        """The `SLURMCluster`, with no job submitted yet. Whatever `sbatch` refuses is added to `refusals`."""
        try:
            from dask_jobqueue.slurm import SLURMCluster, SLURMJob
        except ImportError as error:
            raise ClusterError("cluster=slurm needs dask-jobqueue: pip install dask-jobqueue.") from error
        from distributed.deploy.spec import ProcessInterface

        class Job(SLURMJob):
            async def start(self) -> None:
                try:
                    await super().start()
                except RuntimeError as error:  # raised in the background, where nobody would see it
                    said = str(error).rpartition("stderr:")[2].strip().splitlines()
                    refusals.append(f"Slurm refused the job: {' '.join(said[-3:])}")
                    await ProcessInterface.start(self)  # so that the cluster can close as usual

        _quieten()
        try:
            return SLURMCluster(
                job_cls=Job,  # type: ignore[arg-type]
                job_name="kalmanac",
                cores=self.cores,
                processes=self.cores,
                memory=self.memory,
                walltime=self.walltime,
                queue=self.queue,
                account=self.account,
                interface=self.interface,
                security=_new_keys(Path(keys)) if self.tls else None,
                python=self.python,
                job_script_prologue=[*(f"export {k}={v}" for k, v in _ONE_THREAD.items()), *self.prologue],
                job_extra_directives=self.directives,
                log_directory=self.log_directory,
                worker_extra_args=["--no-dashboard"],
                scheduler_options={"dashboard_address": f"{_LOOPBACK}:0"},
            )
        except (RuntimeError, ValueError) as error:
            raise ClusterError(f"Cannot start the scheduler for Slurm: {error}") from error


_KINDS: dict[str, Any] = {"threads": Threads, "local": Local, "cuda": Cuda, "remote": Remote, "slurm": Slurm}
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}


def cluster_from_dict(values: dict[str, Any]) -> Cluster:
    """The cluster that the keys `cluster.*` describe."""
    if values.get("kind") not in _KINDS:
        raise ConfigError(f"cluster.kind must be one of {', '.join(_KINDS)}.")
    return build_group(_KINDS[values["kind"]], values, "cluster.")


@contextmanager
def _processes(environments: list[dict[str, str]], memory: str | None, port: int) -> Iterator["Client"]:
    """A worker process for each set of environment variables, with every listener on loopback."""
    from dask.utils import parse_bytes
    from distributed import Client, Nanny, Scheduler, SpecCluster

    _quieten()
    try:
        limit = parse_bytes(memory or "0")
    except ValueError as error:
        raise ConfigError(f"cluster.memory must be a size such as 4GB, not {memory!r}.") from error
    options = {"host": _LOOPBACK, "nthreads": 1, "memory_limit": limit, "silence_logs": logging.ERROR}
    workers = {
        number: {"cls": Nanny, "options": options | {"env": _ONE_THREAD | environment}}
        for number, environment in enumerate(environments)
    }
    listeners = {"host": _LOOPBACK, "port": 0, "dashboard": True, "dashboard_address": f"{_LOOPBACK}:{port}"}
    with (
        SpecCluster(workers, {"cls": Scheduler, "options": listeners}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        # Ctrl-C reaches the whole process group, and stopping is the driver's to do.
        client.run(_ignore_interrupts)
        console.note(f"Cluster: {len(workers)} worker processes; dashboard at {client.dashboard_link}")
        yield client


def _new_keys(folder: Path) -> Any:
    """A `Security` with a fresh self-signed certificate for all parties, in files under `folder`."""
    from distributed.security import Security

    made: Any = Security.temporary()
    files = {"cert": folder / "cert.pem", "key": folder / "key.pem"}
    files["cert"].write_text(made.tls_ca_file)
    files["key"].write_text(made.tls_client_key)
    roles = {f"tls_{role}_{part}": str(files[part]) for role in ("client", "scheduler", "worker") for part in files}
    return Security(require_encryption=True, tls_ca_file=str(files["cert"]), **roles)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _quieten() -> None:
    for name in ("distributed", "dask_jobqueue", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _await_workers(client: "Client", timeout: float | None, advice: str, refusals: Sequence[str] = ()) -> None:
    """Wait for a first worker, and make sure that the workers have this Kalmanac."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    if not client.nthreads():
        console.note(f"Waiting for a worker. {advice}.")
    while not client.nthreads():
        if refusals:
            raise ClusterError(refusals[0])
        if time.monotonic() > deadline:
            raise ClusterError(f"No worker joined within {timeout:g} s. {advice}, or raise cluster.timeout.")
        time.sleep(0.1)
    ours = version("kalmanac")
    for worker, theirs in client.run(version, "kalmanac", on_error="return").items():
        if theirs != ours:
            found = theirs if isinstance(theirs, str) else "none"
            raise ClusterError(f"Every worker needs Kalmanac {ours}; the one at {worker} has {found}.")
