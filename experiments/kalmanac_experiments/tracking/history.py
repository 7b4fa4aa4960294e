"""Read runs back from the store."""

import json
import tempfile
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from kalmanac_experiments.errors import TrackingError
from kalmanac_experiments.folder import CONFIG, RESULT, SIGNATURE
from kalmanac_experiments.rankings.ordering import Entry
from kalmanac_experiments.tracking.recorder import PARENT_TAG, RESULT_TAGS, STATUS, TOKEN_TAG
from kalmanac_experiments.tracking.store import Store, pages

if TYPE_CHECKING:
    from mlflow.entities import Run

_OURS = f"tags.`{TOKEN_TAG}` != ''"
_MOST_EXPERIMENTS = 500
_STATES = {status: state for state, status in STATUS.items()}


class History:
    """The runs that Kalmanac has logged to a store."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._client = store.connect(create=False)

    def latest(self, limit: int | None, experiment: str | None = None, parent: "Run | None" = None) -> list["Run"]:
        """The newest runs, or with no limit all: of the store, of an experiment or of a sweep."""
        if parent is None:
            return self._search(_OURS, experiment, limit)
        with self._store.reporting():
            condition = f"tags.`{PARENT_TAG}` = '{parent.info.run_id}'"
            return pages(self._client.search_runs, [parent.info.experiment_id], condition, most=limit)

    def sweeps(self, limit: int, experiment: str | None = None) -> list["Run"]:
        """The newest sweeps, however many jobs have come since."""
        return self._search(f"{_OURS} and tags.jobs != ''", experiment, limit)

    def running(self, experiment: str | None = None) -> list["Run"]:
        """The runs and sweeps that have not ended, without the sweeps' jobs."""
        runs = self._search(f"{_OURS} and attributes.status = 'RUNNING'", experiment, None)
        return [run for run in runs if PARENT_TAG not in run.data.tags]

    def find(self, run_id: str) -> "Run":
        """The run whose ID is, or starts with, `run_id`."""
        if len(run_id) == 32:
            with self._store.reporting():
                return self._client.get_run(run_id)
        matches = (
            self._search(f"{_OURS} and attributes.run_id LIKE '{run_id}%'", None, None) if run_id.isalnum() else []
        )
        if len(matches) != 1:
            count = f"{len(matches)} runs have" if matches else "No run has"
            raise TrackingError(f"{count} an ID that starts with {run_id} in {self._store}. See `kalmanac runs`.")
        return matches[0]

    def _search(self, condition: str, experiment: str | None, limit: int | None) -> list["Run"]:
        with self._store.reporting():
            chosen = [each.experiment_id for each in self._experiments if experiment in (None, each.name)]
            # A database takes only so many values in one query.
            batches = [chosen[first : first + _MOST_EXPERIMENTS] for first in range(0, len(chosen), _MOST_EXPERIMENTS)]
            runs = [run for batch in batches for run in pages(self._client.search_runs, batch, condition, most=limit)]
        return sorted(runs, key=lambda run: -run.info.start_time)[:limit]

    @cached_property
    def _experiments(self) -> list[Any]:
        return pages(self._client.search_experiments)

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


def to_entry(run: "Run", *, within_sweep: bool = False) -> Entry:
    """A logged run as it stands in a ranking: among all runs, or among the jobs of its sweep."""
    tags = run.data.tags
    result: dict[str, Any] = dict(run.data.metrics) | {name: tags[name] for name in RESULT_TAGS if name in tags}
    result["converged"] = tags.get("converged") == "true"
    result["warnings"] = tags.get("warnings", "").splitlines()
    if "n_params" in result:
        result["n_params"] = int(result["n_params"])
    name, subject = run.info.run_name, tags.get("subject", "")
    name = name if subject in name or within_sweep else f"{subject}: {name}"
    state, data = _STATES.get(run.info.status, "running"), tags.get("data", "") if within_sweep else ""
    return Entry(name, state, run.info.run_id, result, tags.get("error"), data)
