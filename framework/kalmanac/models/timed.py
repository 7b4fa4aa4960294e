"""What the models that can be in continuous time have in common."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, check_count, options_of, require_memory
from kalmanac.data import Observations, Rows, clock, placed
from kalmanac.engines.options import FitOptions
from kalmanac.engines.protocols import Conditional, Objective
from kalmanac.models.base import Model
from kalmanac.results.series import SeriesView
from kalmanac.results.view import View

_BYTES_PER_TIME = 150.0  # the least that its label, its matrices and its values take


class TimedModel(Model):
    """A subclass has the fields `time` and `unit`, as `Additive` describes them."""

    time: Any
    unit: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time not in (None, "discrete", clock.CONTINUOUS):
            raise ModelError(f"time is 'discrete' or 'continuous'; it is {self.time!r}. The times are the index of y.")
        if self.unit is not None and not self._is_continuous:
            raise ModelError('A unit of time needs time="continuous"; otherwise the unit is the step.')
        if self.unit not in (None, *clock.DAYS):
            raise ModelError(f"unit is one of {', '.join(clock.DAYS)}; it is {self.unit!r}.")

    @property
    def reader_options(self) -> dict[str, Any]:
        """The keywords with which `read_table` gives a table for this model."""
        return super().reader_options | ({"step": clock.CONTINUOUS} if self._is_continuous else {})

    @property
    def _is_continuous(self) -> bool:
        return bool(self.time == clock.CONTINUOUS)

    @property
    def _clock(self) -> clock.Clock:
        return clock.Clock(self._is_continuous, 1 / clock.DAYS[self.unit or clock.DATES])

    @property
    def _signal_columns(self) -> tuple[str, ...]:
        """The covariates on which the signal depends."""
        return self.covariate_names

    def _empty_rows(self, steps: Any, covariates: Any, series: Any) -> Observations:
        if not self._is_continuous:
            return super()._empty_rows(steps, covariates, series)
        if steps is None and covariates is not None:
            steps = pd.DataFrame(covariates).index
        are_times = isinstance(steps, range | pd.Index) or np.ndim(steps)
        index = clock.read(steps) if are_times else pd.RangeIndex(check_count("steps", steps))
        require_memory(_BYTES_PER_TIME * len(index), f"Simulating {len(index):,} times", "Ask for fewer.")
        y, labels = self._all_missing(check_count("steps", len(index)), series)
        return placed(y, labels, Rows.in_order(index), covariates, self.covariate_names)

    def _bind(self, data: Any, options: FitOptions, pooled: bool, prepared: bool = False) -> Objective:
        if self.unit is not None and data.labels.unit not in (None, clock.DATES):
            raise ModelError(f"unit={self.unit!r} is for dates. These times are counted by the {data.labels.unit}.")
        families = self._family if isinstance(self._family, tuple) else (self._family,)
        for name, value in (pair for family in families for pair in options_of(family).items()):
            if self._is_continuous and isinstance(value, np.ndarray) and value.size > len(data.labels.series):
                raise ModelError(
                    f"In continuous time, rows are sorted and added, so the {name} of a family cannot be an array "
                    f'over time. Make it a column of y, and give its name, as in {name}="{name}".'
                )
        return super()._bind(data, options, pooled, prepared)

    def _view(self, conditional: Conditional) -> View:
        return replace(cast(SeriesView, super()._view(conditional)), signal_names=self._signal_columns, unit=self.unit)
