"""Plots of how fits were found, and of what they found."""

import numpy as np
import pandas as pd

from kalmanac.plots import canvas


def trace(steps: pd.DataFrame) -> "canvas.Figure":
    """The log-likelihood at each iteration."""
    figure, ((panel,),) = canvas.grid(1, 1, "Log-likelihood during the search")
    panel.plot(steps["iteration"], steps["loglik"], color="0.8")
    for stage, part in steps.groupby("stage", sort=False):
        panel.plot(part["iteration"], part["loglik"], "o", markersize=4, label=stage)
    panel.set_xlabel("iteration")
    panel.locator_params(axis="x", integer=True)
    panel.ticklabel_format(axis="y", useOffset=False)
    if len(steps):
        panel.legend(frameon=False, loc="lower right")
    return figure


def restarts(table: pd.DataFrame) -> "canvas.Figure":
    """How far below the best each start ended, best first: a plateau is a maximum."""
    figure, ((panel,),) = canvas.grid(1, 1, "Where the restarts ended")
    table = table.sort_values("loglik", ascending=False, kind="stable")
    gap, rank = table["loglik"] - table["loglik"].max(), np.arange(1, len(table) + 1)
    for kept, label, colour in (
        (table["finished"], "followed to the end", canvas.MODEL),
        (~table["finished"], "short run only", "0.7"),
    ):
        panel.plot(rank[kept], gap[kept], "o", color=colour, markersize=4, label=label)
    panel.set_yscale("symlog", linthresh=1)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set_ylim(min(-1.0, 1.3 * gap.min()), 0.2)
    panel.set(xlabel="rank", ylabel="log-likelihood less the best")
    panel.locator_params(axis="x", integer=True)
    panel.legend(loc="best", fontsize=9)
    return figure


def histograms(params: pd.DataFrame) -> "canvas.Figure":
    """A panel per parameter. With many series the outer percent is left out, or one wild fit would set the axis."""
    figure, panels = canvas.panels(list(params), f"Estimates of {len(params):,} series")
    for panel, (_, values) in zip(panels, params.items(), strict=False):
        if len(values):
            ends = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
            bins = int(np.clip(np.sqrt(len(values)), 5, 60))
            panel.hist(values, bins, range=(ends[0], ends[1]), color=canvas.MODEL, alpha=0.8)
    return figure
