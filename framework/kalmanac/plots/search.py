"""Plots of how a fit was found."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from kalmanac.plots import canvas

if TYPE_CHECKING:
    from kalmanac.results.fit import Fit


def trace(fit: "Fit") -> Figure:
    """The log-likelihood at each iteration."""
    figure, ((panel,),) = canvas.grid(1, 1, "Log-likelihood during the search")
    steps = fit.trace
    panel.plot(steps["iteration"], steps["loglik"], color="0.8")
    for stage, part in steps.groupby("stage", sort=False):
        panel.plot(part["iteration"], part["loglik"], "o", markersize=4, label=stage)
    panel.set_xlabel("iteration")
    panel.locator_params(axis="x", integer=True)
    panel.ticklabel_format(axis="y", useOffset=False)
    if len(steps):
        panel.legend(frameon=False, loc="lower right")
    return figure


def restarts(fit: "Fit") -> Figure:
    """How far below the best each start ended, best first: a plateau is a maximum."""
    figure, ((panel,),) = canvas.grid(1, 1, "Where the restarts ended")
    table = fit.restarts.sort_values("loglik", ascending=False, kind="stable")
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


PLOTS: dict[str | None, Callable[["Fit"], Figure]] = {"trace": trace, "restarts": restarts}
