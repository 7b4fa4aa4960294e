"""The estimates of many series at a glance."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from kalmanac.plots import canvas


def histograms(params: pd.DataFrame) -> Figure:
    """A panel per parameter. With many series the outer percent is left out, or one wild fit would set the axis."""
    figure, panels = canvas.panels(list(params), f"Estimates of {len(params):,} series")
    for panel, (_, values) in zip(panels, params.items(), strict=False):
        if len(values):
            ends = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
            bins = int(np.clip(np.sqrt(len(values)), 5, 60))
            panel.hist(values, bins, range=(ends[0], ends[1]), color=canvas.MODEL, alpha=0.8)
    return figure
