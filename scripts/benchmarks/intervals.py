"""How often 95% intervals cover the truth, on simulated data.

Usage: python scripts/benchmarks/intervals.py [--replicates 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import kalmanac as km

STEPS, AHEAD = 200, 20
CASES = {
    "Local level": (km.Structural(), {"irregular_var": 1.0, "level_var": 0.3}),
    "ARMA(1, 1)": (km.ARIMA((1, 0, 1)), {"mean": 2.0, "ar.1": 0.7, "ma.1": 0.3, "innovation_var": 1.0}),
    "MARSS, three series of one state": (
        km.MARSS(Z=[[1], [1], [1]], B=[["b"]], U="zero", x0="zero"),
        {"A.Y2": 1.0, "A.Y3": -1.0, "R.diag": 0.5, "B.b": 0.8, "Q.Q": 0.4},
    ),
}


def covered(model: km.Structural | km.ARIMA | km.MARSS, truth: dict[str, float], seed: int) -> dict[str, bool]:
    """For one data set with a tenth missing. A parameter without an interval counts as a miss."""
    y = np.array(model.simulate(truth, STEPS + AHEAD, seed).y)
    y[:STEPS][np.random.default_rng(seed).random(y[:STEPS].shape) < 0.1] = np.nan
    fit = model.fit(y[:STEPS])
    hits = {name: row.lower <= truth[name] <= row.upper for name, row in fit.intervals().iterrows()}
    lower, upper = fit.forecast(5).interval()
    hits["forecast, 5 steps"] = lower[-1, 0] <= y[STEPS + 4, 0] <= upper[-1, 0]
    y[STEPS:, 0] += 1.0
    last = model.counterfactual(y, STEPS, series="Y1").to_frame().iloc[-1]
    hits["effect"] = last.effect_lower <= 1 <= last.effect_upper
    hits["cumulative effect"] = last.cumulative_lower <= AHEAD <= last.cumulative_upper
    return hits


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    seeds = range(parser.parse_args().replicates)
    warnings.simplefilter("ignore", km.KalmanacWarning)
    print(
        "| Model | Parameters, least to most | Forecast, 5 steps | Effect | Cumulative effect |\n|---|---|---|---|---|"
    )
    for name, (model, truth) in CASES.items():
        rates = pd.DataFrame([covered(model, truth, seed) for seed in seeds]).mean()
        params, others = rates[list(truth)], " | ".join(f"{rate:.1%}" for rate in rates[len(truth) :])
        print(f"| {name} | {params.min():.1%} to {params.max():.1%} | {others} |")


if __name__ == "__main__":
    main()
