"""`kalmanac runs`: list and rank what the store holds, and say how far the running ones are."""

import time
from argparse import Namespace
from typing import TYPE_CHECKING

from kalmanac_experiments import console
from kalmanac_experiments.config.composition import tracking_settings
from kalmanac_experiments.monitor import SECONDS_BETWEEN_HEARTBEATS
from kalmanac_experiments.rankings.ordering import rank
from kalmanac_experiments.rankings.terminal import show_rankings
from kalmanac_experiments.tracking.history import History, is_sweep, to_entry
from kalmanac_experiments.tracking.recorder import PROGRESS_TAG, PROGRESS_TIME_TAG
from kalmanac_experiments.tracking.store import Store

if TYPE_CHECKING:
    from mlflow.entities import Run

_MOST_SWEEPS = 20


def main(options: Namespace) -> int:
    tracking = tracking_settings(options.settings)
    store = Store.named(tracking.uri)
    history = History(store)
    if options.sweep:
        sweeps = [history.find(options.sweep)]
        runs, running = history.latest(None, parent=sweeps[0]), []
    else:
        runs, running = history.latest(options.limit, tracking.experiment), history.running(tracking.experiment)
        sweeps = history.sweeps(_MOST_SWEEPS, tracking.experiment)
    if not runs:
        console.show(f"There are no such runs in {store}.")
    entries = [to_entry(run, within_sweep=bool(options.sweep)) for run in runs if not is_sweep(run)]
    show_rankings(rank(entries), options.limit, "--limit shows more")
    for run in {run.info.run_id: run for run in (*reversed(sweeps), *running)}.values():
        entry = to_entry(run)
        console.show(f"{'Sweep' if is_sweep(run) else 'Run'} {run.info.run_id[:8]} ({entry.state}): {entry.name}")
        if detail := _progress(run) if entry.state == "running" else entry.error:
            console.show(f"  {detail}")
    if len(runs) == options.limit and not options.sweep:
        console.note(f"These are the latest {options.limit} runs; --limit shows more, and --sweep ID all of a sweep.")
    return 0


def _progress(run: "Run") -> str | None:
    tags = run.data.tags
    if PROGRESS_TAG not in tags:
        return None
    age = max(0, time.time() - float(tags[PROGRESS_TIME_TAG]))
    if age < 3 * SECONDS_BETWEEN_HEARTBEATS:
        return f"{tags[PROGRESS_TAG]} ({age:.0f} s ago)"
    return f"{tags[PROGRESS_TAG]}, but that was {age / 60:,.0f} minutes ago. If the command was killed, give it again."
