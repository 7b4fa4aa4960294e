"""Run a sweep's jobs on one cluster, into one folder, under one parent run.

No task waits for another. A single fit is one task, restarts and all; a job of many series is led by the
driver, and its chunks are the tasks. Only the driver writes files and talks to MLflow.
"""

import itertools
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

from kalmanac.base import collecting_warnings, run_tasks
from kalmanac_experiments import console
from kalmanac_experiments.clusters.local import Threads
from kalmanac_experiments.errors import cause_of
from kalmanac_experiments.folder import CHECKPOINT, JOBS, Ledger, RunFolder, claimed
from kalmanac_experiments.jobs.inputs import describe
from kalmanac_experiments.jobs.job import version_tags, versions
from kalmanac_experiments.jobs.many import fit_panel
from kalmanac_experiments.jobs.reuse import is_outdated, note_other_releases
from kalmanac_experiments.jobs.single import Product, fit_single, table_files
from kalmanac_experiments.jobs.starting import started
from kalmanac_experiments.rankings.ordering import Entry, Ranking, rank
from kalmanac_experiments.rankings.report import best_by_series, ranking_table, render_report
from kalmanac_experiments.rankings.rounding import SharedKeys
from kalmanac_experiments.rankings.terminal import show_rankings
from kalmanac_experiments.sweeps.earlier import entry_of, require_related, with_earlier
from kalmanac_experiments.sweeps.nested import refit_those_below_nested
from kalmanac_experiments.sweeps.plans import Plan, Planner, attempt, check_plans, what_it_reads
from kalmanac_experiments.tracking.recorder import Recorder

REPORT = "report.html"
_KEY = "sweep"  # a sweep may add jobs to the folder of another
_MOST_SHOWN = 30
_RUSH_JOBS, _RUSH_SECONDS = 5, 1.5


class Sweep:
    """One command's work in a folder that earlier ones may have filled in part. Jobs may come in batches."""

    def __init__(self, folder: RunFolder, first_plans: list[Plan], planner: Planner, trials: int | None) -> None:
        """`trials` are those of an adaptive search. A grid has None, and all its jobs in the first batch."""
        self.settings = first_plans[0].job.settings
        self.folder, self.recorder, self._planner = folder, Recorder(self.settings.tracking), planner
        self._first_plans, self._trials = first_plans, trials
        self._jobs: dict[str, tuple[Plan, RunFolder]] = {}  # by key
        self._tried: set[str] = set()
        self._with_shared_keys = SharedKeys()
        self._client: Any = None
        self._say = cache(console.note)
        self._ended, self._total = 0, trials or len({plan.job.key for plan in first_plans})
        self._latest_endings: deque[float] = deque(maxlen=_RUSH_JOBS)
        self._update: console.Update

    @classmethod
    @contextmanager
    def claiming(
        cls, default_name: str, first_plans: list[Plan], planner: Planner, trials: int | None
    ) -> Iterator["Sweep"]:
        """Hold the folder. All that can be refused cheaply is refused here, before a cluster starts."""
        check_plans(first_plans)
        settings = first_plans[0].job.settings
        with claimed(settings.output, default_name, is_free=lambda _: True) as folder:
            folder.require_free(_KEY, settings.overwrite)
            if folder.holds(_KEY) and not settings.overwrite:
                require_related(folder, [plan.job for plan in first_plans])
            yield cls(folder, first_plans, planner, trials)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the cluster, unless nothing is left for it, and end with the report."""
        settings, cluster, trials = self.settings, self.settings.cluster, self._trials
        name = _title(self._first_plans)
        if not settings.overwrite and self.folder.holds(_KEY):
            folders = [self._folder_of(plan) for plan in self._first_plans]
            if trials is None and all(folder.finished for folder in folders):
                cluster = Threads("threads", None)
            if len(self.folder.jobs) > sum(folder.exists for folder in folders):
                name = settings.tracking.name or self.folder.ledger.name
        config = {
            group: values for group, values in settings.to_dict().items() if group in ("cluster", "tracking", "output")
        }
        ledger = Ledger(_KEY, name, {"jobs": str(self._total), **version_tags()}, files=[JOBS])
        console.note(f"Running {self._total:,} {'trials' if trials else 'jobs'} ...")
        with started(self.folder, ledger, config, settings.overwrite, cluster, self.recorder) as (client, update):
            self._client, self._update = client, update
            yield
            self._update("Checking nested models")
            refit_those_below_nested(list(self._jobs.values()), self._planner, self._client, self._refitted)
            self._update("Writing the report")
            rankings = self._report(name)
        console.show()
        show_rankings(rankings, _MOST_SHOWN, "all are in ranking.csv")

    def run(self, plans: list[Plan]) -> list[Entry]:
        """Run those of the jobs that are not done. Returns an entry for each."""
        distinct = {plan.job.key: plan for plan in plans}
        new = [plan for key, plan in distinct.items() if key not in self._tried]
        left = [plan for plan in new if not self._folder_of(plan).finished]
        self._tried |= set(distinct)
        self._count(len(plans if self._trials else distinct) - len(left))
        if len(left) < len(new) and not self._trials:
            console.note(f"Skipping {len(new) - len(left):,} of {len(new):,} jobs, which have already finished.")
            note_other_releases(folder for folder in map(self._folder_of, new) if folder.finished)
        if self._trials and len(left) < len(plans):
            console.note(f"[{self._ended}/{self._total}] {len(plans) - len(left)} trial(s) had been proposed before.")
        by_tables = defaultdict(list)
        for plan in (plan for plan in left if not plan.job.settings.data.many):
            by_tables[what_it_reads(plan)].append(plan)
        sent: list[Plan] = []
        tasks = self._tasks(list(itertools.chain(*by_tables.values())), sent)
        for position, outcome in run_tasks(_fit, tasks, self._client, cause_of):
            self._end(sent[position], outcome)
        for plan in (plan for plan in left if plan.job.settings.data.many):
            self._end(plan, attempt(partial(self._fit_panel, plan)))
        entries = [entry_of(self._folder_of(plan), plan.job.name, plan.job.settings) for plan in plans]
        return self._with_shared_keys(entries)

    @cached_property
    def _earlier_by_key(self) -> dict[str, list[RunFolder]]:
        found = defaultdict(list)
        for folder in self.folder.jobs:
            found[folder.path.name.rpartition("-")[2]].append(folder)
        return found

    def _folder_of(self, plan: Plan) -> RunFolder:
        if plan.job.key not in self._jobs:
            self._jobs[plan.job.key] = plan, self._find_folder(plan)
        return self._jobs[plan.job.key][1]

    def _find_folder(self, plan: Plan) -> RunFolder:
        """The job's folder from an earlier start. If its code now computes other numbers, a new one beside that."""
        job, earlier = plan.job, self._earlier_by_key.get(plan.job.key, [])
        for folder in sorted(earlier, key=lambda folder: not folder.finished):
            # A job whose code fails here fails again when it runs, and is then marked with the cause.
            if not plan.can_start or not attempt(partial(is_outdated, folder, job, plan.model)):
                return folder
        if earlier:
            console.warn(f"{job.name} is fitted again: your code, or something that it uses, computes other numbers.")
        numbered = (self.folder.path / JOBS / job.folder_name(number) for number in itertools.count(1))
        return next(folder for folder in map(RunFolder, numbered) if not folder.exists)

    def _tasks(self, plans: list[Plan], sent: list[Plan]) -> Iterator[Callable[[], Product]]:
        """Open each job only as the cluster is ready for it, so that few tables are in memory at once."""
        for plan in plans:
            task = attempt(partial(self._prepare, plan))
            if isinstance(task, str):
                self._end(plan, task)
            else:
                sent.append(plan)
                yield task

    def _prepare(self, plan: Plan) -> Callable[[], Product]:
        folder, settings = self._begin(plan), plan.job.settings
        inputs = self._planner.inputs(plan)
        for line in describe(inputs.fitted.attrs, settings.data, plan.model):
            self._say(line)
        return partial(fit_single, settings, plan.model, inputs, folder.path / CHECKPOINT)

    def _fit_panel(self, plan: Plan) -> Product:
        folder = self._begin(plan)
        return fit_panel(
            plan.job, plan.model, folder, self._client, lambda doing, *_: self._update(f"{self._done}; {doing}")
        )

    def _begin(self, plan: Plan) -> RunFolder:
        folder = self._folder_of(plan)
        if not folder.exists:
            self.folder.jobs.append(folder)
        folder.begin(plan.job.ledger(), plan.job.settings.to_dict(), overwrite=False)
        if not self._is_rushed:  # logging a job as running nearly doubles the cost of tracking it
            self.recorder.record(folder, self.folder)
        return folder

    def _end(self, plan: Plan, outcome: Product | str) -> None:
        folder = self._folder_of(plan)
        if isinstance(outcome, str):
            folder.update(state="failed", error=outcome)
            lines, style = [f"failed: {outcome}"], "red"
        else:
            folder.finish(outcome.result, outcome.files)
            lines, style = [outcome.result["status"], *outcome.result.get("warnings", [])], "dim"
        self.recorder.record(folder, self.folder)
        self._count(1)
        self._latest_endings.append(time.monotonic())
        console.note(f"[{self._ended}/{self._total}] {plan.job.name}: " + "\n    ".join(lines), style)

    def _refitted(self, plan: Plan, product: Product) -> None:
        folder = self._folder_of(plan)
        folder.finish(product.result, product.files)
        self.recorder.record(folder, self.folder)
        console.note(f"{plan.job.name}: {product.result['warnings'][0]}", "yellow")

    def _count(self, ended: int) -> None:
        self._ended += ended
        self._update(self._done, self._ended, self._total)

    @property
    def _is_rushed(self) -> bool:
        """Whether jobs end so fast that the driver is what holds them up."""
        endings = self._latest_endings
        return len(endings) == endings.maxlen and time.monotonic() - endings[0] < _RUSH_SECONDS

    @property
    def _done(self) -> str:
        return f"{self._ended:,} of {self._total:,} jobs"

    def _report(self, title: str) -> list[Ranking]:
        own = [(plan.job, folder) for plan, folder in self._jobs.values()]
        entries = self._with_shared_keys(with_earlier(self.folder, own))
        if earlier := len(entries) - len(own):
            console.note(f"The ranking keeps the {earlier:,} other job(s) that the folder holds.")
        rankings = rank(entries)
        files = table_files({"ranking": ranking_table(rankings)} | best_by_series(rankings)) | {
            REPORT: render_report(title, rankings, versions()).encode()
        }
        self.folder.write(files, self.settings.overwrite)
        failed = sum(not folder.finished for _, folder in own)
        error = f"{failed:,} of {len(own):,} jobs failed." if failed else None
        self.folder.update(state="failed" if failed else "finished", error=error)
        return rankings


def _fit(task: Callable[[], Product]) -> Product | str:
    """On a worker. The job's warnings are in its result, and are shown with its name."""
    with collecting_warnings():
        outcome = attempt(task)
    return outcome if isinstance(outcome, str) else replace(outcome, summary=None)


def _title(plans: list[Plan]) -> str:
    if given := plans[0].job.settings.tracking.name:
        return given
    subjects = list(dict.fromkeys(plan.job.subject for plan in plans))
    if len(subjects) > 3:
        kinds = dict.fromkeys(str(plan.job.settings.model.get("kind")) for plan in plans)
        sources = dict.fromkeys(plan.job.settings.data.source for plan in plans)
        subjects = [
            f"{', '.join(kinds)} on {f'{len(sources):,} data sets' if len(sources) > 1 else next(iter(sources))}"
        ]
    return f"{', '.join(subjects)}, by {', '.join(plans[0].varied)}".removesuffix(", by ")
