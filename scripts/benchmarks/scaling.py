"""How a run of many series scales: the driver's memory, two workers against one, and the cost of a task.

Usage: python scripts/benchmarks/scaling.py [--series 100000] [--steps 200] [--repeats 2]

The panel is simulated into partitioned Parquet, and then into one CSV file.
Each run is the real command with `cluster=local`, tracked, in a process of its own.
Run it on an idle machine with at least two cores.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.csv
import pyarrow.parquet

from kalmanac.base.tasks import run_tasks
from kalmanac_experiments.clusters.local import Local

SERIES_PER_FILE = 2000
EMPTY_TASKS = 3000


def write_panel(folder: Path, series: int, steps: int) -> None:
    """Local linear trends with a twentieth of the values missing."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for first in range(0, series, SERIES_PER_FILE):
        ids = np.arange(first, min(first + SERIES_PER_FILE, series))
        slope, level, noise = rng.normal(size=(3, len(ids), steps))
        y = (0.1 * slope.cumsum(axis=1) + 0.5 * level).cumsum(axis=1) + noise
        y[rng.random(y.shape) < 0.05] = np.nan
        table = pd.DataFrame({"id": ids.repeat(steps), "time": np.tile(np.arange(steps), len(ids)), "y": y.ravel()})
        table.to_parquet(folder / f"part-{first:09}.parquet", index=False)


def write_as_one_csv(folder: Path, file: Path) -> None:
    """The same panel as text."""
    parts = sorted(folder.iterdir())
    with pyarrow.csv.CSVWriter(file, pyarrow.parquet.read_schema(parts[0])) as writer:
        for part in parts:
            writer.write(pyarrow.parquet.read_table(part))


def run_command(folder: Path, data: Path, workers: int) -> dict[str, float]:
    """Time the whole command, and the stretch in which results arrive; watch the driver's memory."""
    output = Path(tempfile.mkdtemp(dir=folder))
    settings = [f"data.path={data}", "data.group=id", "model=structural", "model.slope=stochastic"]
    settings += ["cluster=local", f"cluster.workers={workers}", f"output={output}"]
    command = [sys.executable, "-m", "kalmanac_experiments", "run", *settings]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            peak = max(peak, driver.memory_info().rss)
            time.sleep(0.05)
    seconds = time.perf_counter() - began
    if driver.returncode:
        raise SystemExit(f"This failed: {' '.join(command)}")
    result = json.loads((output / "result.json").read_text())
    # Until each worker has returned its first part, the workers are still loading the kernels.
    arrivals = sorted(path.stat().st_mtime for path in (output / "series" / "table").iterdir())[workers - 1 :]
    parts = len(arrivals) + workers - 1
    rate = result["n_series"] * (len(arrivals) - 1) / parts / (arrivals[-1] - arrivals[0]) if arrivals[1:] else np.nan
    figures = {"seconds": seconds, "series per second": rate, "tasks": parts, "driver MB": peak / 1e6}
    return figures | {"converged": result["n_converged"], "loglik": result["loglik"]}


def cost_per_task() -> float:
    """Seconds of processor time that the driver, which holds the scheduler, spends on a task that does nothing."""
    with Local("local", 2, None, 0).open() as workers:
        workers.wait()
        client = workers.client
        list(run_tasks(abs, range(20), client))
        began = time.process_time()
        list(run_tasks(abs, range(EMPTY_TASKS), client))
        return (time.process_time() - began) / EMPTY_TASKS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=2, help="the fastest of these runs is reported")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_panel(folder / "small", 50, options.steps)
        write_panel(folder / "panel", options.series, options.steps)
        run_command(folder, folder / "small", 1)  # compiles the kernels and makes the store
        runs = [
            {"workers": workers, **run_command(folder, folder / "panel", workers)}
            for _ in range(options.repeats)
            for workers in (1, 2)
        ]
        write_as_one_csv(folder / "panel", text := folder / "panel.csv")
        from_text, text_size = run_command(folder, text, 2), text.stat().st_size
    table = pd.DataFrame(runs)
    if {*table["loglik"], from_text["loglik"]} != {from_text["loglik"]}:
        raise SystemExit(f"The runs disagree:\n{table}\n{from_text}")
    best = table.sort_values("seconds").groupby("workers").first()
    print(f"{options.series:,} series of {options.steps} steps on {os.cpu_count()} cores")
    print(table.drop(columns="loglik").round(1).to_string(index=False))
    print(f"Two workers against one, whole command: {best['seconds'][1] / best['seconds'][2]:.2f}x")
    print(f"Two workers against one, while fitting: {best['series per second'][2] / best['series per second'][1]:.2f}x")
    seconds, peak = from_text["seconds"], from_text["driver MB"]
    print(f"Two workers, from one CSV file of {text_size / 1e6:.0f} MB: {seconds:.1f} s, driver {peak:.0f} MB")
    print(f"Driver and scheduler per empty task: {1e3 * cost_per_task():.2f} ms")


if __name__ == "__main__":
    main()
