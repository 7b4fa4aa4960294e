"""From a table as it was written to the table that models take."""

from typing import Any

import pandas as pd

from kalmanac.data.options import Options
from kalmanac.data.times import lattice


def tidy_table(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """Tidy a table that is already in memory; the options and the result are those of `read_table`."""
    chosen = Options.from_keywords(**options)
    time = chosen.time[0] if chosen.time else frame.columns[0]
    spatial = "s1" in frame
    others = (time, chosen.group, "s1", "s2", *chosen.covariates)
    series = list(chosen.columns) or [name for name in frame if name not in others]
    labels = frame[time]
    if time in ("month", "quarter"):
        labels = pd.PeriodIndex(labels, freq=time[0].upper())
    index, position = lattice(labels)
    if spatial or chosen.group:
        table = frame.assign(**{time: index[position]})
    else:
        table = frame[[*series, *chosen.covariates]].astype(float).set_axis(index[position]).reindex(index)
    table.attrs = {
        "layout": "spatial" if spatial else "grouped" if chosen.group else "wide",
        "time": time,
        "series": series,
        "covariates": list(chosen.covariates),
        "group": chosen.group,
        "coordinates": [name for name in ("s1", "s2") if name in frame],
        "notes": [],
    }
    return table
