"""Choose what each fit of a cross-validation sees, and which values it is tested on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanac.base import DataError, ModelError, require_memory
from kalmanac.data import Observations, split

_ALWAYS_ALLOWED, _MOST_VALUES_FITTED = 1000, 10**9  # splits, and the values of all their fits together
_BYTES_PER_PREDICTION = 400.0  # of its scores and labels, with their copies


class Split(NamedTuple):
    """One fit's share of some series: the steps before an origin, or the values outside a fold."""

    data: Observations  # the series, cut after the last step that this split predicts
    origins: np.ndarray  # (N,) how many steps of each replicate are fitted; all of them for a fold
    horizon: int = 0  # how many steps are forecast; none for a fold
    fold: tuple[np.ndarray, int] | None = None  # the fold (N, T, n) of each value, and the one that is hidden

    @property
    def hidden(self) -> np.ndarray:
        """The cells (N, T, n) of y that the fit does not see."""
        if self.fold is None:
            return np.broadcast_to(self._steps_ahead > 0, self.data.y.shape)
        numbers, own = self.fold
        return np.asarray(numbers == own)

    @property
    def tested(self) -> tuple[np.ndarray, ...]:
        """The replicate, step and series of each hidden value that is to be scored."""
        is_in_reach = (self._steps_ahead <= self.horizon) & (self.origins > 0)[:, None, None]
        return (self.hidden & is_in_reach & ~np.isnan(self.data.y)).nonzero()

    @property
    def seen(self) -> Observations:
        """The data with gaps in the hidden cells."""
        return replace(self.data, y=np.where(self.hidden, np.nan, self.data.y))

    @property
    def training(self) -> Observations:
        """Those as far as the last origin, and no covariate beyond it."""
        past = split(self.seen, int(self.origins.max()))[0]
        return replace(past, covariates=past.covariates[:, : past.steps])

    @property
    def _steps_ahead(self) -> np.ndarray:
        """(N, T, 1): 1 for the first step after a replicate's origin, and so on."""
        return (np.arange(1, self.data.steps + 1) - self.origins[:, None])[..., None]


def valued_steps(y: np.ndarray) -> np.ndarray:
    """(N,) the steps of each member of y (N, T, n), without the blank ones after its last value."""
    has_value = ~np.isnan(y).all(axis=2)
    return np.where(has_value.any(axis=1), y.shape[1] - has_value[:, ::-1].argmax(axis=1), 0)


def last_origins(counts: np.ndarray, horizon: int, origins: int, fewest: int = 1) -> np.ndarray:
    """How many steps to fit at each origin, given the `counts` of values at each step.

    The last forecast ends on the last value. An origin whose forecast would meet only blank steps is passed over,
    and so is one with fewer than `fewest` steps with a value before it.
    """
    valued = np.flatnonzero(counts)
    candidates = np.arange(valued.max(initial=-1) + 2 - horizon)
    before, within_reach = valued.searchsorted(candidates), valued.searchsorted(candidates + horizon)
    chosen = candidates[(before >= fewest) & (within_reach > before)][-origins:]
    if len(chosen) < origins:
        raise DataError(
            f"The data have {len(valued)} steps with a value: too few for {origins} origins and a horizon of {horizon}."
        )
    require_modest("origins", origins, int(counts.sum()))
    if (predictions := origins * horizon * float(counts.max())) > 1e6:  # a panel asks this for each of its series
        what = f"Scoring {origins:,} origins with a horizon of {horizon:,}"
        require_memory(_BYTES_PER_PREDICTION * predictions, what, "Use fewer origins, or a shorter horizon.")
    return chosen


def rolling(data: Observations, horizon: int, origins: int) -> list[Split]:
    """The splits at the `last_origins`. Each replicate counts back from its own last value."""
    ends = valued_steps(data.y)
    shortfalls = ends.max() - ends
    member, step, _ = (~np.isnan(data.y)).nonzero()
    chosen = last_origins(np.bincount(step + shortfalls[member]), horizon, origins)
    return [Split(split(data, origin + horizon)[0], origin - shortfalls, horizon) for origin in chosen.tolist()]


def require_modest(name: str, splits: int, values: int) -> None:
    """Refuse so many fits to so many values that they would hardly ever end."""
    if splits > (most := max(_ALWAYS_ALLOWED, _MOST_VALUES_FITTED // values)):
        raise ModelError(
            f"There may be at most {most:,} {name} for data of {values:,} values, since each needs a fit of its own; "
            f"there are {splits:,}."
        )
