"""The keys of `cluster=slurm`, and the scripts of its jobs."""

import re
import shlex
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from kalmanac_experiments import console
from kalmanac_experiments.clusters import gpus
from kalmanac_experiments.clusters.slurm_commands import JobId, require_slurm, sbatch, seconds_in
from kalmanac_experiments.clusters.slurm_workers import LAST_WORDS, SlurmWorkers
from kalmanac_experiments.clusters.workers import LOOPBACK, WORKER_ENVIRONMENT, Workers, own_scheduler, quieten
from kalmanac_experiments.errors import ClusterError, ConfigError
from kalmanac_experiments.interrupts import keeping_handlers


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
    # Runs that release 0.1 logged lack these.
    driver_memory: str = "4GB"
    driver_walltime: str = "24:00:00"

    def __post_init__(self) -> None:
        if not (self.jobs and self.cores):
            raise ConfigError("cluster.jobs and cluster.cores must be at least 1.")

    @contextmanager
    def open(self) -> Iterator[Workers]:
        self._check()
        lifetime = self.lifetime
        # The workers read their TLS keys from a file system that they share with the driver.
        with tempfile.TemporaryDirectory(prefix=".kalmanac-keys-", dir=Path.cwd()) as keys:
            security = _new_keys(Path(keys)) if self.tls else None
            listeners = {"interface": self.interface, "protocol": "tls" if self.tls else "tcp"}
            with own_scheduler(security, dashboard_address=f"{LOOPBACK}:0", **listeners) as (cluster, client):
                script = partial(self.worker_script, cluster.scheduler_address, security)
                workers = SlurmWorkers(client, self.timeout, script, self._log_stem(), self.cores, lifetime)
                with workers.kept_up(cluster.scheduler, self.jobs):
                    yield workers

    @property
    def lifetime(self) -> int | None:
        """Seconds after the start of a job at which its workers retire, so that Slurm need not kill them."""
        overriding = re.findall(r"(?:^|\s)(?:--time[= ]|-t ?)(\S+)", " ".join(map(str, self.directives)))
        walltime = [self.walltime, *overriding][-1]
        try:
            seconds = seconds_in(walltime)
        except ValueError:
            raise ConfigError(
                f"cluster.walltime must be a time such as 02:30:00 or 1-12:00:00, not {walltime!r}."
            ) from None
        return seconds and seconds - min(max(seconds // 10, 15), seconds // 3, 300)

    def worker_script(self, scheduler: str, security: Any, name: str, log: Path) -> str:
        """The script of a job of workers. dask-jobqueue quotes nothing."""
        # Even without its dashboard a worker serves HTTP, by default on every interface.
        arguments = [
            "--no-dashboard",
            "--dashboard-address",
            f"{LOOPBACK}:0",
            "--protocol",
            scheduler.partition(":")[0],
        ]
        arguments += ["--preload", gpus.__name__]
        if security is not None:
            files = {"ca-file": security.tls_ca_file, "cert": security.tls_worker_cert, "key": security.tls_worker_key}
            arguments += [word for part, file in files.items() for word in (f"--tls-{part}", shlex.quote(file))]
        if lifetime := self.lifetime:  # the prologue may have used up some of it
            arguments += ["--lifetime", f"$(({lifetime} > SECONDS ? {lifetime} - SECONDS : 1))s"]
        prologue = [
            f"exec >>{shlex.quote(str(log))} 2>&1",  # even if a directive sends Slurm's own messages elsewhere
            f"trap 'echo {LAST_WORDS} $?' EXIT",
            *(f"export {variable}={value}" for variable, value in WORKER_ENVIRONMENT.items()),
            f"export {gpus.WORKERS_VARIABLE}={self.cores}",
            *self.prologue,
        ]
        options = {"scheduler": shlex.quote(scheduler), "name": name, "interface": self.interface}
        options |= {"python": self._python, "job_name": "kalmanac", "memory": self.memory, "walltime": self.walltime}
        job = self._job(
            log, self.cores, self.directives, job_script_prologue=prologue, worker_extra_args=arguments, **options
        )
        return job.job_script()

    def submit_driver(self, arguments: Sequence[str], environment: dict[str, str]) -> tuple[JobId, Path]:
        """Have Slurm run `kalmanac` with these arguments, in the working folder. Returns the job and its log."""
        self._check()
        log = Path(f"{self._log_stem()}-driver.log")
        directives = [
            line for line in self.directives if not re.match(r"--gres[= ]\S*gpu|--gpu|--\S+-per-gpu|-G", str(line))
        ]
        job = self._job(
            log, 1, directives, job_name="kalmanac-driver", memory=self.driver_memory, walltime=self.driver_walltime
        )
        lines = [
            job.shebang,
            job.job_header,
            f"#SBATCH --time={self.driver_walltime}",  # a directive's limit is for the workers
            f"cd {shlex.quote(str(Path.cwd()))} || exit",
            *self.prologue,
            f"exec {self._python} -m kalmanac_experiments {shlex.join(arguments)}",
        ]
        return sbatch("\n".join(lines) + "\n", environment), log

    def _check(self) -> None:
        require_slurm()
        for key in ("memory", "driver_memory"):
            if not re.fullmatch(r"(?i)[\d.]+ *[kmgt]i?b?", getattr(self, key)):
                raise ConfigError(
                    f"cluster.{key} must be a size with its unit, such as 16GB, not {getattr(self, key)!r}."
                )
        if self.python and " " not in self.python and shutil.which(self.python) is None:
            console.warn(
                f"There is no {self.python} on this node. Unless the others have it, the jobs will die at once."
            )
        if self.interface == "lo":
            console.note("Only workers on the driver's node can connect. For others, set cluster.interface (ib0, say).")

    @property
    def _python(self) -> str:
        """A path is quoted. Anything else may be a command of several words, such as one that enters a container."""
        python = self.python or sys.executable
        return shlex.quote(python) if Path(python).exists() else python

    def _log_stem(self) -> Path:
        folder = Path(self.log_directory or ".").expanduser().absolute()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"Cannot make cluster.log_directory, {folder}: {error.strerror}.") from error
        return folder / f"kalmanac-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"

    def _job(self, log: Path, cores: int, directives: list[str], **options: Any) -> Any:
        try:
            with keeping_handlers():  # it would make Ctrl-C end the process as a success
                from dask_jobqueue.slurm import SLURMJob
        except ImportError as error:
            raise ClusterError(
                "cluster=slurm needs Kalmanac's `slurm` extra: pip install 'kalmanac[slurm]'."
            ) from error

        quieten()
        # Slurm reads % in the name of a log as the start of a pattern.
        directives = [f"--output={shlex.quote(str(log).replace('%', '%%'))}", "--open-mode=append", *directives]
        shared = {"queue": self.queue, "account": self.account, "job_extra_directives": directives}
        try:
            return SLURMJob(cores=cores, processes=cores, **shared, **options)
        except ValueError as error:
            raise ConfigError(f"Cannot write the job for Slurm: {error}") from error


def _new_keys(folder: Path) -> Any:
    """A `Security` with a fresh self-signed certificate for all parties, in files under `folder`."""
    from distributed.security import Security

    made: Any = Security.temporary()
    files = {"cert": folder / "cert.pem", "key": folder / "key.pem"}
    files["cert"].write_text(made.tls_ca_file)
    files["key"].write_text(made.tls_client_key)
    roles = {f"tls_{role}_{part}": str(files[part]) for role in ("client", "scheduler", "worker") for part in files}
    return Security(require_encryption=True, tls_ca_file=str(files["cert"]), **roles)
