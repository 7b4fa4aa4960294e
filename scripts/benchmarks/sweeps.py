"""What a sweep of small jobs costs beyond its fits, beside one whole `kalmanac run`.

Usage: python scripts/benchmarks/sweeps.py [--jobs 1000] [--clusters local threads]

Each job is the local level of the Nile, without figures. With `local`, one worker process fits the jobs, so the
driver's processor time is the cost of the sweep itself, scheduler included. With `threads` it includes the fits.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

JOB = ["data=nile", "model=structural", "fit.figures=false"]


def measure(folder: Path, *arguments: str) -> dict[str, float]:
    """Seconds to the first line, to the first finished job and to the end; and the driver's own use of the machine."""
    command = [sys.executable, "-m", "kalmanac_experiments", *arguments, *JOB]
    began, figures = time.perf_counter(), {"peak MB": 0.0}
    with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as driver:
        for line in driver.stdout:
            figures.setdefault("first line", time.perf_counter() - began)
            if line.startswith("["):
                figures.setdefault("first job", time.perf_counter() - began)
            with suppress(psutil.Error):
                figures["processor"] = sum(driver.cpu_times()[:2])
                figures["peak MB"] = max(figures["peak MB"], driver.memory_info().rss / 1e6)
    if driver.returncode:
        raise SystemExit(f"This failed: {' '.join(command)}")
    return figures | {"whole": time.perf_counter() - began}


def sweep_row(folder: Path, jobs: int, cluster: str, tracking: str) -> dict[str, object]:
    """Costs per job are those beyond a single run on the same cluster."""
    output = Path(tempfile.mkdtemp(dir=folder))
    settings = [f"cluster={cluster}", f"tracking={tracking}", *["cluster.workers=1"] * (cluster == "local")]
    single = measure(folder, "run", *settings)
    sweep = ["sweep", *settings, f"fit.seed=range({jobs})", f"output={output}"]
    first, again = measure(folder, *sweep), measure(folder, *sweep)
    return {
        "cluster": cluster,
        "tracking": tracking,
        "single run, s": single["whole"],
        "first line, s": first["first line"],
        "first job, s": first["first job"],
        "driver, ms a job": 1e3 * (first["processor"] - single["processor"]) / jobs,
        "wall, ms a job": 1e3 * (first["whole"] - single["whole"]) / jobs,
        "again, s": again["whole"],
        "driver, MB": first["peak MB"],
        "report, kB": (output / "report.html").stat().st_size / 1e3,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--clusters", nargs="+", default=["local", "threads"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure(folder, "run")  # compiles the kernels and makes the store
        rows = [
            sweep_row(folder, options.jobs, cluster, tracking)
            for cluster in options.clusters
            for tracking in ("none", "mlflow")
        ]
    print(f"{options.jobs:,} jobs")
    print(pd.DataFrame(rows).round(1).to_string(index=False))


if __name__ == "__main__":
    main()
