"""Begin a run or a sweep: its cluster, its folder and its record, in the order that can lose nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kalmanac_experiments import console
from kalmanac_experiments.clusters.kinds import Cluster
from kalmanac_experiments.folder import Ledger, RunFolder
from kalmanac_experiments.monitor import monitoring
from kalmanac_experiments.tracking.recorder import Recorder


@contextmanager
def started(
    folder: RunFolder, ledger: Ledger, config: dict[str, Any], overwrite: bool, cluster: Cluster, recorder: Recorder
) -> Iterator[tuple[Any, console.Update]]:
    """Yield the client, once it has workers, and the progress line. The run is in the store while it waits."""
    folder.require_free(ledger.key, overwrite)
    with console.progress() as update, cluster.open() as workers:
        if overwrite and folder.exists:  # results are not thrown away for a cluster that never comes
            workers.wait()
        folder.begin(ledger, config, overwrite)
        with recorder.following(folder), monitoring(folder, recorder, workers), workers.explaining():
            workers.wait()
            yield workers.client, update
