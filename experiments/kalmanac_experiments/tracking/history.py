"""Read runs back from the store."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from kalmanac_experiments.errors import TrackingError
from kalmanac_experiments.folder import CONFIG, RESULT, SIGNATURE
from kalmanac_experiments.ranking import Entry
from kalmanac_experiments.tracking.recorder import PARENT_TAG, RESULT_TAGS, STATUS, TOKEN_TAG
from kalmanac_experiments.tracking.store import Store

if TYPE_CHECKING:
    from mlflow.entities import Run

MOST_RUNS = 50_000  # what MLflow gives in one search
_STATES = {status: state for state, status in STATUS.items()}


class History:
    """The runs that Kalmanac has logged to a store."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._client = store.connect(create=False)

    def latest(self, limit: int, experiment: str | None = None, parent: "Run | None" = None) -> list["Run"]:
        """The newest runs: all of them, an experiment's or a sweep's."""
        condition = f"tags.`{PARENT_TAG}` = '{parent.info.run_id}'" if parent else f"tags.`{TOKEN_TAG}` != ''"
        with self._store.reporting():
            found = self._client.search_experiments()
            experiments = [each.experiment_id for each in found if experiment in (None, each.name)]
            return list(self._client.search_runs(experiments, condition, max_results=limit)) if experiments else []

    def find(self, run_id: str) -> "Run":
        """The run whose ID is, or starts with, `run_id`."""
        if len(run_id) == 32:
            with self._store.reporting():
                return self._client.get_run(run_id)
        matches = [run for run in self.latest(MOST_RUNS) if run.info.run_id.startswith(run_id)]
        if len(matches) != 1:
            count = f"{len(matches)} runs have" if matches else "No run has"
            raise TrackingError(f"{count} an ID that starts with {run_id} in {self._store}. See `kalmanac runs`.")
        return matches[0]

    def config_and_result(self, run: "Run") -> tuple[dict[str, Any], dict[str, Any]]:
        """The files that say what a finished run was asked and what it found."""
        with self._store.reporting(), tempfile.TemporaryDirectory() as scratch:
            paths = (self._client.download_artifacts(run.info.run_id, name, scratch) for name in (CONFIG, RESULT))
            config, result = (Path(path).read_bytes() for path in paths)
        return yaml.safe_load(config), json.loads(result)

    def signature(self, run: "Run") -> Any:
        """What the user's code computed in a finished run; None if the run has no record of that."""
        with self._store.reporting(), tempfile.TemporaryDirectory() as scratch:
            if SIGNATURE not in (file.path for file in self._client.list_artifacts(run.info.run_id)):
                return None
            return json.loads(Path(self._client.download_artifacts(run.info.run_id, SIGNATURE, scratch)).read_bytes())


def is_sweep(run: "Run") -> bool:
    """Whether the run is the parent of a sweep's jobs."""
    return "jobs" in run.data.tags


def to_entry(run: "Run") -> Entry:
    """A logged run as it stands in a ranking."""
    tags = run.data.tags
    result = dict(run.data.metrics) | {name: tags[name] for name in RESULT_TAGS if name in tags}
    result["converged"] = tags.get("converged") == "true"
    if "n_params" in result:
        result["n_params"] = int(result["n_params"])
    name, subject = run.info.run_name, tags.get("subject", "")
    name = name if subject in name else f"{subject}: {name}"
    return Entry(name, _STATES.get(run.info.status, "running"), run.info.run_id, result, tags.get("error"))
