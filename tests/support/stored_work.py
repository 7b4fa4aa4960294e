"""The calls whose files are kept as samples. A release wrote them; the tests repeat the calls on those files."""

from pathlib import Path

import numpy as np
import pandas as pd

import kalmanac as km
from support.examples import EXAMPLES
from support.first_release import Drift

NILE = km.dataset("nile")["flow"]
PANEL = {f"shop {i}": NILE[i : 60 + i] for i in range(6)}

# The data that the release simulated, to the last bit. Another processor would simulate slightly different ones.
_SAMPLES = Path(__file__).parents[1] / "compatibility" / "samples" / "version-1"
FIELD = pd.read_csv(_SAMPLES / "idem.csv", float_precision="round_trip")
COUNTS = pd.read_csv(_SAMPLES / "counts.csv", float_precision="round_trip", index_col="quarter")
COUNTS.index = pd.PeriodIndex(COUNTS.index, freq="Q")

# Fits whose status is not plain convergence, and whether each counts as converged.
ENDINGS = {
    "boundary": (lambda: km.Structural(slope="stochastic").fit(NILE), True),
    "max_iter": (lambda: km.Structural().fit(NILE, max_iter=1), False),
    "unbounded": (lambda: km.Structural().fit(np.ones(30)), False),
    "runs_off": (lambda: km.MARSS(family="poisson").fit(np.zeros(50), draws=0), False),
    "appended": (lambda: km.Structural().fit(NILE[:90]).append(NILE[90:]), False),
    "replicates": (lambda: km.Structural().fit({"early": NILE[:40], "late": NILE[40:]}), True),
}

# Fits that were interrupted among their restarts.
CHECKPOINTS = {
    "structural": lambda **options: km.Structural().fit(NILE, restarts=12, start={"level_var": 900}, **options),
    "counts": lambda **options: EXAMPLES["counts"][0].fit(COUNTS, restarts=12, draws=0, **options),
    "idem": lambda **options: EXAMPLES["idem"][0].fit(FIELD, restarts=5, **options),
    "outside": lambda **options: Drift().fit(NILE, restarts=12, **options),
}

# Calls that were interrupted after their first chunk.
MANY = {
    "separate": lambda **options: km.fit_many(km.Structural(), PANEL, forecast=2, holdout=3, chunk_size=2, **options),
    "pooled": lambda **options: km.fit_many(km.Structural(), PANEL, pooled=True, chunk_size=2, **options),
    "outside": lambda **options: km.fit_many(Drift(), PANEL, chunk_size=2, **options),
}

# Command lines, all tracked in one store. The last was interrupted.
COMMANDS = {
    "single": "run data=nile model=structural fit.holdout=5 fit.forecast=2",
    "many": "run data=us_macro data.separate=true model=arima fit.forecast=2",
    "sweep": "sweep data=nile model=arima model.order=[1,0,0],[1,0,1]",
    "interrupted": "run data=nile model=structural fit.restarts=12",
}
