"""Keep a number of Slurm jobs of workers going: replace those that end, and give up if they keep dying.

Each of `cluster.jobs` is a slot that holds one job after another. A job that ends without having finished a task is
a failure of its slot, and a slot is given up after a few failures in a row.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kalmanac_experiments import console
from kalmanac_experiments.clusters.slurm_commands import JobId, Listing, sbatch, scancel, squeue
from kalmanac_experiments.clusters.workers import Workers, running
from kalmanac_experiments.errors import ClusterError, cause_of
from kalmanac_experiments.interrupts import uninterrupted

if TYPE_CHECKING:
    from distributed import Client

LAST_WORDS = "The job of workers ended with code"
"""What a job's script writes to its log as it exits."""

_RETIRING = "worker-lifetime-reached"  # the reason that Dask logs
_MOST_FAILURES = 3
_MOST_RESTARTS_PER_CORE = 10  # one task that kills its workers costs 8
_SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_BETWEEN_QUERIES = 10.0  # of Slurm's controller, which serves the whole site
_SECONDS_TO_BE_LISTED = 60.0
_LOG_LINES = 15


@dataclass
class _Tally:
    """What the scheduler has seen of one job's workers."""

    connected: set[str] = field(default_factory=set)
    first_joined: float | None = None
    tasks_given: int = 0
    tasks_finished: int = 0
    left_since_last_task: int = 0


@dataclass
class _Job:
    id: JobId
    log: Path
    tally: _Tally
    submitted: float
    listing: Listing | None = None
    is_unlisted: bool = False  # as a job that has ended is

    @property
    def has_joined(self) -> bool:
        return self.tally.first_joined is not None

    @property
    def age(self) -> float:
        """Seconds since its first worker joined."""
        return 0.0 if self.tally.first_joined is None else time.monotonic() - self.tally.first_joined

    @property
    def is_queued(self) -> bool:
        return not self.has_joined and (self.listing is None or self.listing.state == "PENDING")


@dataclass
class _Slot:
    job: _Job | None = None
    failures: int = 0
    not_before: float = -math.inf


class SlurmWorkers(Workers):
    """`script(name, log)` writes a job. Its workers retire `lifetime` seconds after it starts."""

    def __init__(
        self,
        client: "Client",
        timeout: float | None,
        script: Callable[[str, Path], str],
        log_stem: Path,
        cores: int,
        lifetime: int | None,
    ) -> None:
        super().__init__(client, timeout, f"See `squeue` and the logs in {console.short_path(log_stem.parent)}")
        self._script, self._log_stem, self._cores, self._lifetime = script, log_stem, cores, lifetime or math.inf
        self._slots: list[_Slot] = []
        self._tallies: dict[str, _Tally] = {}
        self._numbers = itertools.count(1)
        self._queried = -math.inf
        self._last_failure = ""
        self._closing, self._submitting = threading.Event(), threading.Lock()

    def census(self) -> str:
        jobs = self._jobs
        queued = [job for job in jobs if job.is_queued]
        starting = sum(not job.has_joined for job in jobs) - len(queued)
        reasons = sorted({job.listing.reason for job in queued if job.listing} - {"None", ""})
        text = f"{running(sum(len(job.tally.connected) for job in jobs))}, {len(queued) * self._cores:,} queued"
        return (
            text
            + f" ({', '.join(reasons)})" * bool(reasons)
            + f", {starting * self._cores:,} starting" * bool(starting)
        )

    @contextmanager
    def kept_up(self, scheduler: Any, count: int) -> Iterator[None]:
        """Have `count` jobs for the length of the block, and none after it."""
        scheduler.add_plugin(_tallying(scheduler, self._tallies))
        self._has_waiting_tasks = lambda: bool(len(scheduler.unrunnable) + len(scheduler.queued))
        self._slots = [_Slot() for _ in range(count)]
        try:
            for slot in self._slots:
                with uninterrupted():
                    self._fill(slot)
            threading.Thread(target=self._supervise, daemon=True).start()
            yield
        finally:
            with uninterrupted(), self._submitting:
                self._closing.set()
                scancel([job.id for job in self._jobs])

    @property
    def _jobs(self) -> list[_Job]:
        return [job for job in (slot.job for slot in self._slots) if job is not None]

    def _fill(self, slot: _Slot) -> None:
        number = next(self._numbers)
        name, log = f"job{number}", Path(f"{self._log_stem}-{number}.log")
        self._tallies[name] = tally = _Tally()
        with self._submitting:
            if not self._closing.is_set():
                slot.job = _Job(sbatch(self._script(name, log)), log, tally, time.monotonic())
        self._queried = -math.inf

    def _supervise(self) -> None:
        try:
            while not self._closing.wait(_SECONDS_BETWEEN_LOOKS):
                self._look()
        except Exception as error:  # here nobody would see it, and the command would wait for ever
            self.give_up(ClusterError(cause_of(error)))

    def _look(self) -> None:
        if self._jobs and time.monotonic() > self._queried + _SECONDS_BETWEEN_QUERIES:
            self._query()
        for slot in self._slots:
            if slot.job is not None and self._has_ended(slot.job) and not self._closing.is_set():
                self._empty(slot, slot.job)
            if slot.job is None and slot.failures < _MOST_FAILURES and time.monotonic() > slot.not_before:
                self._refill(slot)
        if all(slot.failures >= _MOST_FAILURES for slot in self._slots):
            raise ClusterError(self._last_failure)

    def _query(self) -> None:
        jobs = self._jobs
        listings, self._queried = squeue([job.id for job in jobs]), time.monotonic()
        for job in jobs if listings is not None else ():
            listing = (listings or {}).get(job.id.number)
            should_be_listed = job.listing or job.has_joined or self._queried > job.submitted + _SECONDS_TO_BE_LISTED
            job.listing, job.is_unlisted = listing or job.listing, listing is None and bool(should_be_listed)

    def _has_ended(self, job: _Job) -> bool:
        if job.tally.left_since_last_task >= _MOST_RESTARTS_PER_CORE * self._cores:
            return True
        return not job.tally.connected and (job.is_unlisted or job.age > self._lifetime or LAST_WORDS in _tail(job.log))

    def _empty(self, slot: _Slot, job: _Job) -> None:
        scancel([job.id])
        slot.job, tally = None, job.tally
        has_retired = job.age > self._lifetime or _RETIRING in _tail(job.log, lines=100)
        was_idle = not tally.tasks_given and tally.left_since_last_task <= self._cores and not self._has_waiting_tasks()
        if tally.tasks_finished:
            slot.failures = 0
        if tally.tasks_finished or (has_retired and was_idle):
            ending = "has used up its walltime" if has_retired else "ended early"
            console.note(f"Slurm job {job.id.number} {ending}; another takes its place.")
            return
        slot.failures += 1
        log = console.short_path(job.log)
        sequel = "another takes its place" if slot.failures < _MOST_FAILURES else "it is not replaced"
        console.warn(f"Slurm job {job.id.number} ended before it had finished a task; {sequel}. Its log is {log}.")
        self._last_failure = _outlasted() if has_retired and tally.tasks_given else _died(job)

    def _refill(self, slot: _Slot) -> None:
        """While other jobs are at work, a refusal is only a delay."""
        try:
            self._fill(slot)
        except ClusterError as refusal:
            if self._last_failure != str(refusal):
                console.warn(f"{refusal} It is tried again.")
            slot.failures += not self._jobs
            slot.not_before, self._last_failure = time.monotonic() + _SECONDS_BETWEEN_QUERIES, str(refusal)


def _outlasted() -> str:
    return (
        f"{_MOST_FAILURES} Slurm jobs in a row used up their walltime before they had finished a task. Raise "
        "cluster.walltime or, with many series, lower fit.chunk_size. Finished work and checkpoints are kept."
    )


def _died(job: _Job) -> str:
    said = _tail(job.log)
    log = f"The last one's log, {console.short_path(job.log)}, ends:\n{said}"
    silence = (
        f"The last one wrote nothing to {job.log}. Can the nodes write there? `sacct -j {job.id.number}` may say more."
    )
    return f"The workers keep dying: {_MOST_FAILURES} Slurm jobs in a row finished no task. {log if said else silence}"


def _tail(log: Path, lines: int = _LOG_LINES) -> str:
    try:
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 32768))
            said = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return "\n".join(f"  {line}" for line in said[-lines:])


def _tallying(scheduler: Any, tallies: dict[str, _Tally]) -> Any:
    """A plugin of the scheduler that keeps the tallies. A worker is named after its job: job7, or job7-0."""
    from distributed import SchedulerPlugin

    by_address: dict[str, _Tally] = {}

    class Tallying(SchedulerPlugin):
        def add_worker(self, scheduler: Any, worker: str) -> None:
            job = str(scheduler.workers[worker].name).partition("-")[0]
            by_address[worker] = tally = tallies.get(job, _Tally())
            tally.connected.add(worker)
            tally.first_joined = tally.first_joined or time.monotonic()

        def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
            tally = by_address.pop(worker)
            tally.connected.discard(worker)
            tally.left_since_last_task += 1

        def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
            if finish == "processing":
                by_address[scheduler.tasks[key].processing_on.address].tasks_given += 1
            elif (start, finish) == ("processing", "memory") and (tally := by_address.get(details["worker"])):
                tally.tasks_finished += 1
                tally.left_since_last_task = 0

    return Tallying()
