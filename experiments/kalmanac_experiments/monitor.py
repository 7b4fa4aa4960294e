"""Keep the terminal, the log and the store told how far a run is, whatever the main thread is busy with."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from kalmanac_experiments import console
from kalmanac_experiments.clusters.workers import Workers
from kalmanac_experiments.folder import RunFolder
from kalmanac_experiments.tracking.recorder import Recorder

SECONDS_BETWEEN_HEARTBEATS = 60.0
_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_BETWEEN_REPORTS = 3.0


@contextmanager
def monitoring(folder: RunFolder, recorder: Recorder, workers: Workers) -> Iterator[None]:
    """Watch from a thread, for the length of the block."""
    ended = threading.Event()
    watcher = threading.Thread(target=_watch, args=(folder, recorder, workers, ended), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()


def _watch(folder: RunFolder, recorder: Recorder, workers: Workers, ended: threading.Event) -> None:
    activity, reported, reported_at, printed_at = console.activity, "", -math.inf, time.monotonic()
    while not ended.wait(_SECONDS_BETWEEN_LOOKS):
        census, now = workers.census(), time.monotonic()
        if ended.is_set():
            return
        has_changed, activity.workers = census != activity.workers, census
        # A log has no live line. It gets one when the workers change, and now and then.
        if not console.is_live() and (has_changed or now > printed_at + SECONDS_BETWEEN_HEARTBEATS):
            console.note(str(activity))
            printed_at = now
        pause = SECONDS_BETWEEN_HEARTBEATS if str(activity) == reported else _SECONDS_BETWEEN_REPORTS
        if recorder.active and now > reported_at + pause:
            reported, reported_at = str(activity), now
            recorder.report_progress(folder, reported)
