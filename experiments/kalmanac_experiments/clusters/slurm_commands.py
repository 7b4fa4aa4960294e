"""Slurm's own commands, and its way of writing a time limit."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kalmanac_experiments.errors import ClusterError

_SECONDS_TO_ANSWER = 120


class JobId(NamedTuple):
    """A job's number and, if a directive sent it to another cluster of the site, that cluster."""

    number: str
    cluster: str | None = None


class Listing(NamedTuple):
    """What `squeue` says of a job."""

    state: str
    reason: str


def require_slurm() -> None:
    """Refuse a machine from which no job can be submitted."""
    if shutil.which("sbatch") is None:
        raise ClusterError("cluster=slurm needs the command sbatch. Start from a Slurm login node.")


def sbatch(script: str, environment: dict[str, str] | None = None) -> JobId:
    """Submit a job."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "job.sh")).write_text(script, encoding="utf-8")
        try:
            answer = _run(["sbatch", str(file)], environment)
        except ClusterError as error:
            raise ClusterError(f"Slurm refused the job: {error}") from None
    found = re.search(r"batch job (\d+)(?: on cluster (\S+))?", answer) or re.search(r"(\d+)(?:;(\S+))?", answer)
    if found is None:
        raise ClusterError(f"sbatch named no job, but said: {answer.strip()!r}")
    return JobId(*found.groups())


def squeue(jobs: Sequence[JobId]) -> dict[str, Listing] | None:
    """Those of the jobs that have not ended, by number. None if Slurm does not answer."""
    command = ["squeue", "--noheader", "--format=%i %T %r", f"--jobs={','.join(job.number for job in jobs)}"]
    try:
        answer = _run([*command, *_cluster_of(jobs)])
    except ClusterError as error:
        return {} if "Invalid job id" in str(error) else None
    rows = ((*line.split(maxsplit=2), "", "") for line in answer.splitlines() if line.strip())
    return {number: Listing(state, reason) for number, state, reason, *_ in rows}


def scancel(jobs: Sequence[JobId]) -> None:
    """End the jobs. Some may have ended already; workers that are missed leave once their scheduler has gone."""
    if jobs:
        with suppress(ClusterError):
            _run(["scancel", *_cluster_of(jobs), *(job.number for job in jobs)])


def seconds_in(walltime: str) -> int | None:
    """A time limit in seconds, or None if there is none. Raises `ValueError` for what Slurm would not read."""
    if walltime.lower() in ("unlimited", "infinite"):
        return None
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)
    if found is None:
        raise ValueError(walltime)
    days, parts = found[1], [int(part) for part in found[2].split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False)) or None


def _cluster_of(jobs: Sequence[JobId]) -> list[str]:
    clusters = sorted({job.cluster for job in jobs if job.cluster})
    return [f"--clusters={','.join(clusters)}"] if clusters else []


def _run(command: list[str], environment: dict[str, str] | None = None) -> str:
    """The command's output. It has a session of its own, since a Ctrl-C in its midst could leave a job behind."""
    try:
        ended = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_SECONDS_TO_ANSWER,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(str(error)) from error
    if ended.returncode:
        raise ClusterError(" ".join(ended.stderr.strip().splitlines()[-3:]))
    return ended.stdout
