"""Observations in memory, with their labels and time axes.

The layers above use the names that are imported here.
"""

from kalmanac.data import clock
from kalmanac.data.alignment import Rows
from kalmanac.data.calendars import as_calendar, from_360_day_text, from_model_calendar, named_unit
from kalmanac.data.dates import calendar_unit, is_calendar_time, month_number, parse_times
from kalmanac.data.fill_values import without_fill_values
from kalmanac.data.frontier import Frontier
from kalmanac.data.labels import Labelled, Labels, PerSeries, as_dataset
from kalmanac.data.observations import (
    Observations,
    Window,
    as_batch,
    covariate_columns,
    holds_times,
    observe,
    place,
    placed,
    read_covariates,
    rows_by_member,
    rows_of,
)
from kalmanac.data.spacing import coarsen, show
from kalmanac.data.splitting import joined, merged, split
from kalmanac.data.stamps import across_clock_changes, settle
from kalmanac.data.ticks import with_room_for_span
from kalmanac.data.times import extend, first_place, lattice
