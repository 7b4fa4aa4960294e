"""`kalmanac runs`: list and rank what the store holds."""

from argparse import Namespace

from kalmanac_experiments import console
from kalmanac_experiments.config.composition import tracking_settings
from kalmanac_experiments.ranking import rank, show_rankings
from kalmanac_experiments.tracking.history import History, is_sweep, to_entry
from kalmanac_experiments.tracking.store import Store


def main(options: Namespace) -> int:
    tracking = tracking_settings(options.settings)
    store = Store.named(tracking.uri)
    history = History(store)
    parent = history.find(options.sweep) if options.sweep else None
    runs = history.latest(options.limit, tracking.experiment, parent)
    if not runs:
        console.show(f"There are no such runs in {store}.")
    show_rankings(rank(to_entry(run) for run in runs if not is_sweep(run)))
    for entry in (to_entry(run) for run in runs if is_sweep(run)):
        console.show(f"Sweep {str(entry.run_id)[:8]} ({entry.state}): {entry.name}")
    if len(runs) == options.limit:
        console.note(f"These are the latest {options.limit} runs; --limit shows more.")
    return 0
