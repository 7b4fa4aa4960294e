"""What `fit_many` does to every series, and how series become a batch."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base import DataError
from kalmanac.data import Frontier, Labels, Observations, joined, split
from kalmanac.engines.options import FitOptions
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.maximise import Estimate
from kalmanac.models.base import Model, bind, resolve
from kalmanac.readers.panels.panel import Member
from kalmanac.workflows.splits import valued_steps


@dataclass(frozen=True)
class Recipe:
    """All that is the same for every series. A folder of results is marked with a hash of these names and values."""

    model: Model
    settings: FitOptions
    start: Any
    holdout: int
    forecast: int
    names: tuple[str, ...] = ()  # of the parameters
    fewest: int = 0  # observed values: one for each parameter and each diffuse state
    shared: Estimate | None = None  # of a pooled search, which every series inherits
    validation: tuple[int, int] | None = None  # the horizon and the origins of a cross-validation

    @property
    def marks(self) -> dict[str, Any]:
        """What is hashed. A field that came after release 0.1 is left out while it is unset."""
        return {name: value for name, value in vars(self).items() if name != "validation" or value is not None}

    def here(self) -> "Recipe":
        """For the driver, which may lack the workers' GPU."""
        return replace(self, settings=self.settings.here())

    def origin(self, data: Observations) -> int:
        """How many steps of a series are fitted. Those that are held out end on its last value."""
        return int(valued_steps(data.y)[0]) - self.holdout if self.holdout else data.steps

    def training(self, member: Member) -> Member:
        """The part of a series that is fitted."""
        if isinstance(member, str):
            return member
        member = with_future(member, self.forecast)
        end = fitted_steps(member, self.forecast)
        steps = self.origin(member) if self.holdout else end
        if steps < 1 or np.isnan(member.y[:, :steps]).all():
            return "there is no observed value" + (" before the held-out steps" if self.holdout else "")
        ahead = member.covariates[:, end : end + self.forecast]
        if ahead.shape[2] and (ahead.shape[1] < self.forecast or np.isnan(ahead).any()):
            return f"the covariates do not cover the {self.forecast} steps to forecast"
        if member.has_covariate_gaps:
            try:
                bind(resolve(self.model, member, pooled=True), member, self.settings, pooled=True)
            except DataError as error:
                return str(error).rstrip(".")
        return member if steps == member.steps else split(member, steps)[0]

    def bind(self, members: list[Observations], pooled: bool = False) -> Objective:
        """The likelihoods of some series, padded to one length."""
        data = stack(members)
        return bind(resolve(self.model, data, pooled), data, self.settings, pooled)


def with_future(data: Observations, forecast: int) -> Observations:
    """In continuous time, the steps to forecast are empty last rows. If no covariates need those, they are added."""
    if not forecast or not data.labels.is_continuous or data.covariates.shape[2] > 1:
        return data
    return joined([data, Frontier.of(data).empty(forecast)])


def fitted_steps(data: Observations, forecast: int) -> int:
    """The steps of the data; but last rows that hold only covariates are the future, if one is wanted."""
    lacks_covariates = data.covariates.shape[2] and data.covariates.shape[1] < data.steps + forecast
    return data.steps - forecast if lacks_covariates and np.isnan(data.y[:, -forecast:]).all() else data.steps


def stack(members: list[Observations], ahead: int = 0) -> Observations:
    """Series as one batch, with covariates for `ahead` more steps."""
    first, steps = members[0], max(member.steps for member in members)
    y = np.full((len(members), steps, first.y.shape[2]), np.nan)
    covariates = np.zeros((len(members) if first.covariates.shape[2] else 1, steps + ahead, first.covariates.shape[2]))
    for row, member in enumerate(members):
        y[row, : member.steps] = member.y[0]
        if covariates.size:
            covariates[row, : member.steps + ahead] = member.covariates[0, : member.steps + ahead]
    return Observations(
        y, covariates, Labels(first.labels.series, keys=tuple(range(len(members))), unit=first.labels.unit)
    )


def by_length(members: Mapping[int, Observations]) -> list[list[int]]:
    """The rows of the series, grouped by their number of steps."""
    groups = defaultdict(list)
    for row, member in members.items():
        groups[member.steps].append(row)
    return list(groups.values())
