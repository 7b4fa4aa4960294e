"""`kalmanac info`: versions, and the back ends with their self-checks."""

from argparse import Namespace

from rich.table import Table

from kalmanac_backends import check_backends
from kalmanac_experiments import console
from kalmanac_experiments.config.composition import config_folder
from kalmanac_experiments.jobs.job import versions
from kalmanac_experiments.tracking.store import Store


def main(options: Namespace) -> int:
    console.show(", ".join(f"{name} {number}" for name, number in versions().items()))
    console.show(f"Configs: {config_folder()}")
    console.show(f"Store:   {Store.named(None)}\n")
    table = Table("back end", "usable", "self-check", box=None, pad_edge=False)
    for name, available, detail in check_backends():
        table.add_row(name, console.plain("yes", "green") if available else "no", console.plain(detail))
    console.show(table)
    return 0
