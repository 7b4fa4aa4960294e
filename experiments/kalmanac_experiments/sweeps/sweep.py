"""Run a sweep's jobs on one cluster, into one folder, under one parent run.

No task waits for another. A single fit is one task, restarts and all; a job of many series is led by the
driver, and its chunks are the tasks. Only the driver writes files and talks to MLflow.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from kalmanac.base import run_tasks
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.config.typed_names import without_marks
from kalmanac_experiments.config.unused import unused_keys
from kalmanac_experiments.errors import ConfigError, cause_of
from kalmanac_experiments.folder import CHECKPOINT, JOBS, Ledger, RunFolder, claimed
from kalmanac_experiments.jobs.inputs import describe, hash_data, job_of, model_of, read_inputs
from kalmanac_experiments.jobs.job import Job, digest, version_tags
from kalmanac_experiments.jobs.many import fit_panel
from kalmanac_experiments.jobs.reuse import is_outdated
from kalmanac_experiments.jobs.running import deliver
from kalmanac_experiments.jobs.single import Product, fit_single, table_files
from kalmanac_experiments.ranking import Entry, rank, show_rankings
from kalmanac_experiments.sweeps.report import ranking_table, render_report
from kalmanac_experiments.tracking.recorder import Recorder

_REPORT = "report.html"
_KEY = "sweep"  # any sweep may add jobs to a sweep's folder


@dataclass(frozen=True)
class _Plan:
    """A job with its model, or with the reason why it cannot start."""

    job: Job
    model: Model | Exception


def run_sweep(jobs: Sequence[Settings], overrides: Sequence[Sequence[str]]) -> list[Entry]:
    """Run the jobs that are not done, then rank and report all of them. Returns an entry for each."""
    first = jobs[0]
    if any((job.cluster, job.tracking, job.output) != (first.cluster, first.tracking, first.output) for job in jobs):
        raise ConfigError("All jobs of a sweep share one cluster, tracking and output; these cannot be swept.")
    labels, varied = _labels(overrides)
    with first.cluster.open() as client:
        plans = _plan(jobs, labels, client)
        distinct = list({plan.job.key: plan for plan in plans}.values())
        subjects = ", ".join(dict.fromkeys(plan.job.subject for plan in plans))
        title = first.tracking.name or f"{subjects}, by {', '.join(varied)}".removesuffix(", by ")
        name = f"sweep-{digest(sorted(plan.job.key for plan in distinct))}"
        with claimed(first.output, name, is_free=lambda _: True) as path:
            sweep = _Sweep(RunFolder(path), first, client)
            entries = sweep.run(title, distinct)
    console.show_facts({"Report": path / _REPORT, "Outputs": path, "Run": sweep.recorder.describe(sweep.folder)})
    return [entries[plan.job.key] for plan in plans]


def _labels(overrides: Sequence[Sequence[str]]) -> tuple[list[str], list[str]]:
    """Name each job by the overrides that set it apart; also list the keys that vary."""
    common = set.intersection(*map(set, overrides))
    distinct = [[override for override in job if override not in common] for job in overrides]
    own = [[without_marks(each).lstrip("+").replace("\\", "").replace("'", "") for each in job] for job in distinct]
    return [", ".join(job) for job in own], [override.partition("=")[0] for override in own[0]]


def _plan(jobs: Sequence[Settings], labels: list[str], client: Any) -> list[_Plan]:
    """If no job at all can start, the fault is the command's, and nothing is written."""
    hashes: dict[str, str] = {}
    plans = []
    for settings, label in zip(jobs, labels, strict=True):
        data = settings.data
        try:
            model, source = model_of(settings), repr((data.path, data.dataset, data.simulate))
            hashes[source] = hashes.get(source) or hash_data(data, client)
            plans.append(_Plan(job_of(settings, model, hashes[source], label), model))
        except Exception as error:
            plans.append(_Plan(Job(settings, "", label=label), error))
    refusals = [plan.model for plan in plans if isinstance(plan.model, Exception)]
    if len(refusals) == len(plans):
        raise refusals[0]
    unused = [unused_keys(plan.job.settings, plan.model) for plan in plans if not isinstance(plan.model, Exception)]
    for warning in unused[0]:
        if all(warning in of_job for of_job in unused):  # a key that serves some of the jobs is in use
            console.warn(warning)
    return plans


class _Sweep:
    """One start of a sweep, in a folder that earlier starts may have filled in part."""

    def __init__(self, folder: RunFolder, settings: Settings, client: Any) -> None:
        self.folder, self.recorder = folder, Recorder(settings.tracking)
        self._settings, self._client = settings, client
        self._folders: dict[str, RunFolder] = {}
        self._say = cache(console.note)
        self._ended = 0

    def run(self, title: str, plans: list[_Plan]) -> dict[str, Entry]:
        """Returns each job's entry by its key."""
        config = self._settings.to_dict()
        config = {group: config[group] for group in ("cluster", "tracking", "output")}
        ledger = Ledger(_KEY, title, {"jobs": str(len(plans)), **version_tags()})
        self.folder.begin(ledger, config, self._settings.overwrite)
        self.folder.reserve(JOBS, overwrite=self._settings.overwrite)
        existing = defaultdict(list)
        for folder in self.folder.jobs:
            existing[folder.path.name.rpartition("-")[2]].append(folder)
        self._folders = {plan.job.key: self._folder_for(plan, existing[plan.job.key]) for plan in plans}
        with self.recorder.following(self.folder):
            try:
                self._run_jobs(plans)
            finally:
                self._close_open_jobs()
            entries = {plan.job.key: _entry(plan.job, self._folders[plan.job.key]) for plan in plans}
            self._report(title, entries)
        return entries

    def _folder_for(self, plan: _Plan, earlier: list[RunFolder]) -> RunFolder:
        """The job's folder from an earlier start. If its code now computes other numbers, a new one beside that."""
        job, model = plan.job, plan.model
        for folder in sorted(earlier, key=lambda folder: not folder.finished):
            # A job whose code fails here fails again when it runs, and is then marked with the cause.
            if isinstance(model, Exception) or not _attempt(partial(is_outdated, folder, job, model, self._client)):
                return folder
        if earlier:
            console.warn(f"{job.name} is fitted again: your code, or something that it uses, computes other numbers.")
        numbered = (self.folder.path / JOBS / job.folder_name(number) for number in itertools.count(1))
        return next(folder for folder in map(RunFolder, numbered) if not folder.exists)

    def _run_jobs(self, plans: list[_Plan]) -> None:
        left = [plan for plan in plans if not self._folders[plan.job.key].finished]
        self._ended = len(plans) - len(left)
        if self._ended:
            console.note(f"Skipping {self._ended} of {len(plans)} jobs, which have already finished.")
        singles = [plan for plan in left if not plan.job.settings.data.many]
        sent: list[Job] = []
        with console.progress(f"Running {len(left)} jobs") as update:
            for position, outcome in run_tasks(_attempt, self._tasks(singles, sent), self._client, cause_of):
                self._end(sent[position], outcome)
                update(f"{self._ended} of {len(plans)} jobs", self._ended, len(plans))
        for plan in left:
            if plan.job.settings.data.many:
                self._end(plan.job, _attempt(partial(self._fit_panel, plan)))

    def _tasks(self, plans: list[_Plan], sent: list[Job]) -> Iterator[Any]:
        """Open each job only as the cluster is ready for it, so that few tables are in memory at once."""
        for plan in plans:
            task = _attempt(partial(self._prepare, plan))
            if isinstance(task, str):
                self._end(plan.job, task)
            else:
                sent.append(plan.job)
                yield task

    def _prepare(self, plan: _Plan) -> Any:
        model, folder = self._begin(plan)
        inputs = read_inputs(plan.job.settings, model)
        for line in describe(inputs.fitted.attrs, plan.job.settings.data, model):
            self._say(line)
        folder.reserve(CHECKPOINT)
        return partial(fit_single, plan.job.settings, model, inputs, folder.path / CHECKPOINT)

    def _fit_panel(self, plan: _Plan) -> Product:
        return fit_panel(plan.job, *self._begin(plan), self._client)

    def _begin(self, plan: _Plan) -> tuple[Model, RunFolder]:
        folder = self._folders[plan.job.key]
        folder.begin(plan.job.ledger(), plan.job.settings.to_dict(), overwrite=False)
        self.recorder.record(folder, self.folder)
        if isinstance(plan.model, Exception):
            raise plan.model
        return plan.model, folder

    def _end(self, job: Job, outcome: Product | str) -> None:
        folder = self._folders[job.key]
        if isinstance(outcome, str):
            folder.update(state="failed", error=outcome)
            ending, style = f"failed: {outcome}", "red"
        else:
            deliver(outcome, folder, overwrite=False)
            ending, style = outcome.result["status"], "dim"
        self.recorder.record(folder, self.folder)
        self._ended += 1
        console.note(f"[{self._ended}/{len(self._folders)}] {job.name}: {ending}", style)

    def _close_open_jobs(self) -> None:
        """Leave no job running, whether this start left it so or a killed one, and log what is unlogged."""
        for folder in self.folder.jobs:
            if folder.ledger.state == "running":
                folder.update(state="interrupted")
            self.recorder.record(folder, self.folder)

    def _report(self, title: str, entries: dict[str, Entry]) -> None:
        rankings = rank(entries.values())
        folders = {entry.name: self._folders[key] for key, entry in entries.items()}
        files = table_files({"ranking": ranking_table(rankings, folders)})
        files[_REPORT] = render_report(title, rankings, folders).encode()
        self.folder.write(files, self._settings.overwrite)
        failed = sum(entry.state != "finished" for entry in entries.values())
        error = f"{failed} of {len(entries)} jobs failed." if failed else None
        self.folder.update(state="failed" if failed else "finished", error=error)
        console.show()
        show_rankings(rankings)
        if error:
            console.note(f"Error: {error}", "red")


def _attempt(work: Any) -> Any:
    """The work's result, or the cause of its failure: one job must not stop the others."""
    try:
        return work()
    except (Exception, SystemExit) as error:
        return cause_of(error)


def _entry(job: Job, folder: RunFolder) -> Entry:
    ledger = folder.ledger
    return Entry(job.name, ledger.state, ledger.run_id, folder.result if folder.finished else {}, ledger.error)
