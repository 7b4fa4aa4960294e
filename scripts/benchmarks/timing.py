"""Timing in turns, and the rows of the report."""

import time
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


def compare(job: str, ours: float, theirs: float, peer: str) -> float:
    """Print a row, and return the ratio."""
    print(f"| {job} | {1e3 * ours:.3g} ms | {1e3 * theirs:.4g} ms ({peer}) | {theirs / ours:.1f}x |", flush=True)
    return theirs / ours


def summarise(job: str, ratios: list[float]) -> None:
    """Print the least ratio and their geometric mean."""
    note(job, f"least {min(ratios):.1f}x, geometric mean {geometric_mean(ratios):.1f}x")


def note(job: str, text: str) -> None:
    """Print a row without times."""
    print(f"| {job} | | | {text} |", flush=True)
