"""Mirror a run's folder in MLflow.

The folder is the truth and the store a copy of it, so logging as a run goes, after a crash and weeks later
are one and the same operation, and doing it twice does no harm.
"""

import csv
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from kalmanac_experiments import console
from kalmanac_experiments.config.settings import TrackingSettings
from kalmanac_experiments.errors import TrackingError
from kalmanac_experiments.folder import CHECKPOINT, Ledger, RunFolder
from kalmanac_experiments.names import distinct, mlflow_key
from kalmanac_experiments.tracking.store import DEFAULT_EXPERIMENT, Store

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

TOKEN_TAG = "kalmanac.token"
PARENT_TAG = "mlflow.parentRunId"
STATUS = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED", "interrupted": "KILLED"}
RESULT_TAGS = ("converged", "status", "comparison_key", "holdout_key")
# The files hold everything; as metrics, more than this only slows the store and its pages.
_MOST_TRACE_POINTS = 300
_MOST_PARAMETERS = 200
_LONGEST_TEXT = 5000


class Recorder:
    """Logs folders to one experiment. If the store fails, it says so once and lets the work go on."""

    def __init__(self, settings: TrackingSettings) -> None:
        self.store = Store.named(settings.uri)
        self.active = settings.enabled
        self._experiment = settings.experiment or DEFAULT_EXPERIMENT

    def describe(self, folder: RunFolder) -> str | None:
        """Where the folder's run is logged, if it is."""
        if not self.active:
            return None
        place = self.store if self.store.file is None else console.short_path(self.store.file)
        return f"{folder.ledger.run_id} in {place}"

    def record(self, folder: RunFolder, parent: RunFolder | None = None) -> None:
        """Bring the store up to date with `folder`, if it can be reached."""
        if not self.active:
            return
        try:
            self.mirror(folder, parent)
        except TrackingError as error:
            self.active = False
            place = console.short_path((parent or folder).path)
            console.warn(f"{error} The results are still written. Log them later with: kalmanac log {place}")

    def mirror(self, folder: RunFolder, parent: RunFolder | None = None) -> None:
        """Bring the store up to date with `folder`, or raise a `TrackingError`."""
        ledger = folder.ledger
        with self.store.reporting():
            run = self._find(ledger.token)
            if run is not None and ledger.logged_to == str(self.store):
                return
            for token in ledger.abandoned:
                self._close_abandoned(token)
            run = run or self._create(ledger, parent)
            run_id = run.info.run_id
            folder.update(run_id=run_id, abandoned=[])
            if folder.finished and folder.result["run_id"] != run_id:
                folder.write_result(folder.result)
            self._log(run, folder)
        folder.update(logged_to=str(self.store))

    @contextmanager
    def following(self, folder: RunFolder, parent: RunFolder | None = None) -> Iterator[None]:
        """Record the folder before the block and after it, however it ends."""
        try:
            with folder.watching():
                self.record(folder, parent)
                yield
        finally:
            self.record(folder, parent)

    @cached_property
    def _client(self) -> "MlflowClient":
        return self.store.connect(create=True)

    @cached_property
    def _experiment_id(self) -> str:
        return self.store.experiment_id(self._client, self._experiment)

    def _find(self, token: str) -> "Run | None":
        runs = self._client.search_runs([self._experiment_id], f"tags.`{TOKEN_TAG}` = '{token}'")
        return runs[0] if runs else None

    def _create(self, ledger: Ledger, parent: RunFolder | None) -> "Run":
        tags = {TOKEN_TAG: ledger.token}
        if parent is not None and (parent_id := parent.ledger.run_id):
            tags[PARENT_TAG] = parent_id
        return self._client.create_run(self._experiment_id, tags=tags, run_name=ledger.name[:250])

    def _close_abandoned(self, token: str) -> None:
        if run := self._find(token):
            self._kill_running(f"tags.`{PARENT_TAG}` = '{run.info.run_id}'")
            self._kill_running(f"tags.`{TOKEN_TAG}` = '{token}'")

    def _kill_running(self, condition: str) -> None:
        for run in self._client.search_runs([self._experiment_id], f"{condition} and status = 'RUNNING'"):
            self._client.set_terminated(run.info.run_id, "KILLED")

    def _log(self, run: "Run", folder: RunFolder) -> None:
        from mlflow.entities import Metric, Param, RunTag

        ledger, run_id = folder.ledger, run.info.run_id
        ended = ledger.state != "running"
        result = folder.result if ended and folder.finished else {}
        tags = ledger.tags | {name: result[name] for name in RESULT_TAGS if result.get(name) is not None}
        tags |= {"folder": str(folder.path), "mlflow.runName": ledger.name[:250]}
        if ledger.error:
            tags["error"] = ledger.error
        elif "error" in run.data.tags:
            self._client.delete_tag(run_id, "error")
        params = dict(_flatten(folder.config))
        keys = distinct(params, mlflow_key)
        self._client.log_batch(
            run_id,
            # One fixed time stamp lets the store drop repeats.
            [Metric(key, value, run.info.start_time, step) for key, value, step in _metrics(folder, result)],
            [Param(keys[k], _text(value)) for k, value in params.items() if keys[k] not in run.data.params],
            [RunTag(key, _text(value)) for key, value in tags.items()],
        )
        if not ended:
            self._client.update_run(run_id, status="RUNNING")
            return
        for name in ledger.files:
            if (folder.path / name).is_file() and name != CHECKPOINT:
                self._client.log_artifact(run_id, str(folder.path / name))
        self._client.set_terminated(run_id, STATUS[ledger.state])


def _metrics(folder: RunFolder, result: Mapping[str, Any]) -> list[tuple[str, float, int]]:
    """(key, value, step). The history of `loglik` is the trace, and ends at the final value."""
    if not result:
        return []
    trace = _trace(folder)
    numbers = {key: value for key, value in result.items() if type(value) in (int, float)}
    metrics = [("loglik", value, step) for step, value in enumerate(trace) if math.isfinite(value)]
    metrics = metrics[:: math.ceil(len(metrics) / _MOST_TRACE_POINTS) or 1]
    metrics += [(key, value, len(trace) if key == "loglik" else 0) for key, value in numbers.items()]
    params = dict(list(result.get("params", {}).items())[:_MOST_PARAMETERS])
    keys = distinct(params, mlflow_key)
    return metrics + [(f"param.{keys[name]}", value, 0) for name, value in params.items() if value is not None]


def _trace(folder: RunFolder) -> list[float]:
    if "trace.csv" not in folder.ledger.files:
        return []
    with (folder.path / "trace.csv").open(encoding="utf-8", newline="") as file:
        return [float(row["loglik"] or "nan") for row in csv.DictReader(file)]


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))[:_LONGEST_TEXT]
