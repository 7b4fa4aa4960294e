"""`kalmanac info`: versions, and the back ends with their self-checks."""

from argparse import Namespace

from rich.table import Table

from kalmanac_backends import check_backends
from kalmanac_backends.cuda.source import TARGETS, compile_for
from kalmanac_experiments import console
from kalmanac_experiments.commands import gpu_benchmark
from kalmanac_experiments.config.composition import config_folder
from kalmanac_experiments.jobs.job import versions
from kalmanac_experiments.tracking.store import Store


def main(options: Namespace) -> int:
    console.show(", ".join(f"{name} {number}" for name, number in versions().items()))
    if options.compile_gpu:
        _show_compiled()
    if options.benchmark:
        return gpu_benchmark.show()
    if not options.compile_gpu:
        _show_back_ends()
    return 0


def _show_compiled() -> None:
    table = Table(
        "kernel",
        "target",
        "registers",
        "spill stores (bytes)",
        "spill loads (bytes)",
        "stack (bytes)",
        box=None,
        pad_edge=False,
    )
    for target in TARGETS:
        for compiled in compile_for(target):
            table.add_row(*map(str, compiled))
    console.show(table)
    console.show("These were compiled, not run. All other work on a GPU is done by CuPy's own kernels.")


def _show_back_ends() -> None:
    console.show(f"Configs: {config_folder()}")
    console.show(f"Store:   {Store.named(None)}\n")
    table = Table("back end", "usable", "self-check", box=None, pad_edge=False)
    for name, available, detail in check_backends():
        table.add_row(name, console.plain("yes", "green") if available else "no", console.plain(detail))
    console.show(table)
