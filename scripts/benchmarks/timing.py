"""Timing in turns, and the rows of the report."""

import json
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

SHARED = Path(__file__).resolve().parents[3] / "shared"
_TURN = 0.03  # seconds: a quick job repeats within its turn, so that it too finds the caches warm


def race(*runners: Callable[[], Any], seconds: float = 1.0) -> list[float]:
    """The best time of each warm runner. They take turns, so that a noisy machine treats them alike."""
    best, rounds, deadline = [np.inf] * len(runners), 0, time.perf_counter() + seconds
    while rounds < 3 or time.perf_counter() < deadline:
        for i, runner in enumerate(runners):
            turn = time.perf_counter()
            while (began := time.perf_counter()) < turn + _TURN:
                runner()
                best[i] = min(best[i], time.perf_counter() - began)
        rounds += 1
    return best


def agree(ours: Any, theirs: Any, tolerance: float = 1e-7) -> None:
    """Stop unless both sides computed the same thing."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def once(runner: Callable[[], Any]) -> tuple[float, Any]:
    """The time and the result of a peer that is too slow to be repeated."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = runner()
    return time.perf_counter() - began, result


def peak_memory(runner: Callable[[], Any]) -> int:
    """The most bytes that a warm run holds at once, beyond its inputs."""
    tracemalloc.start()
    runner()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def megabytes(size: int) -> str:
    """For a cell of the table."""
    return f"{size / 1e6:.3g} MB"


def costs(
    smaller: Callable[[], Any], larger: Callable[[], Any], axis: str, is_larger: bool = False
) -> tuple[float, str]:
    """The time of a job and the cells of its memory and growth, from it and the same with ten times or a tenth."""
    times = race(smaller, larger)
    peaks = [peak_memory(smaller), peak_memory(larger)]
    growth = f"{axis}: {times[1] / times[0]:.1f}x the time, {peaks[1] / peaks[0]:.1f}x the memory"
    return times[is_larger], f"{megabytes(peaks[is_larger])} | {growth}"


def in_r(package: str, script: str, inputs: Any) -> Any:
    """Run a script of this folder on JSON inputs, and return its JSON output; None without the package."""
    present = f"quit(status = !all(sapply(c('{package}', 'jsonlite'), requireNamespace)))"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", present], capture_output=True).returncode:
        note(f"R's {package}", "skipped: it, or jsonlite, is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "in.json"), Path(folder, "out.json")
        given.write_text(json.dumps(inputs).replace("NaN", "null"))
        subprocess.run(["Rscript", Path(__file__).with_name(script), given, answer], check=True, capture_output=True)
        return json.loads(answer.read_text())


def compare(job: str, ours: float, theirs: float, peer: str, cost: str = " | ") -> float:
    """Print a row, and return the ratio."""
    times = f"{1e3 * ours:.4g} ms | {1e3 * theirs:.5g} ms ({peer})"
    print(f"| {job} | {times} | {theirs / ours:.3g}x | {cost} |", flush=True)
    return theirs / ours


def summarise(job: str, ratios: list[float], cost: str = " | ") -> None:
    """Print the least ratio and their geometric mean."""
    note(job, f"least {min(ratios):.1f}x, geometric mean {geometric_mean(ratios):.1f}x", cost)


def note(job: str, text: str, cost: str = " | ") -> None:
    """Print a row without times."""
    print(f"| {job} | | | {text} | {cost} |", flush=True)
