"""The options of the components that Kalmanac has."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kalmanac.base import ADDED, ModelError, check_count, warn_if_text
from kalmanac.families.base import columns_named
from kalmanac.models.additive.component import Component, is_shared
from kalmanac.models.additive.cycles import DampedWave, DecayingWave, Wave
from kalmanac.models.additive.process import Process
from kalmanac.models.additive.seasons import Dummies, Harmonics
from kalmanac.models.additive.stationary import Lags, MaternProcess
from kalmanac.models.additive.walks import Coefficient, IntegratedWalk, LevelAndSlope, Walk, White
from kalmanac.models.options import names_of

_MOST_WAVES = 10**6  # a model with more is refused for its size


def _is_above(value: Any, bound: float) -> bool:
    return isinstance(value, int | float) and bound < value <= sys.float_info.max


@dataclass(frozen=True, eq=False, repr=False)
class Level(Component):
    """A random walk, which starts diffuse. With ``var=0`` it is a constant mean. Its parameter is `level_var`.

    Parameters
    ----------
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "level"

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        return [Walk(name or "level", self.var)]


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Component):
    """A level and its slope, each a random walk with a diffuse start. Its parameters are `level_var` and `slope_var`.

    Parameters
    ----------
    level_var, slope_var : float, sequence or matrix, optional
        Fix one of the two, as `var` fixes both. ``slope_var=0`` gives a random walk with drift.
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "trend"

    level_var: Any = None
    slope_var: Any = None

    @property
    def _variances(self) -> dict[str, Any]:
        return {"var": self.var, "level_var": self.level_var, "slope_var": self.slope_var}

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        states = [name, f"{name}_slope"] if name else ["level", "slope"]
        level_var, slope_var = (self.var if own is None else own for own in (self.level_var, self.slope_var))
        return [LevelAndSlope(name or "trend", states, level_var, slope_var, is_integrated=is_continuous)]


@dataclass(frozen=True, eq=False, repr=False)
class Spline(Component):
    """The integral of a continuous random walk, whose smoothed mean is a cubic smoothing spline.

    It starts diffuse, and has its own mean and slope. Its parameter is `spline_var`.

    Parameters
    ----------
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "spline"

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        return [IntegratedWalk(name or "spline", self.var)]


@dataclass(frozen=True, eq=False, repr=False)
class Seasonal(Component):
    """A pattern of known period, which starts diffuse. With ``var=0`` it is fixed. Its parameter is `seasonal_var`.

    Parameters
    ----------
    period : float
        In steps or, in continuous time, in the unit of time.
    harmonics : int, optional
        How many waves make up the pattern. By default as many as the steps can show; continuous time needs it.
    form : {"dummy", "trigonometric"}, optional
        By default the first, for a whole period without `harmonics`.
    without : sequence of int, optional
        Harmonics to leave out, counted from 1. A model adds those that a shorter seasonal has too, such as the
        seventh of a week beside a day, since no data could tell the two apart.
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "seasonal"

    period: float
    harmonics: int | None = None
    form: str | None = None
    without: Any = field(default=None, kw_only=True, metadata=ADDED)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_above(self.period, 0):
            raise ModelError(f"The period of a seasonal must be a positive number; it is {self.period!r}.")
        if self.harmonics is not None:
            check_count("harmonics", self.harmonics)
        if self.without is not None:
            left_out = {check_count("without", each) for each in np.atleast_1d(self.without).tolist()}
            if max(left_out, default=0) > _highest(self) or len(left_out) >= _highest(self):
                raise ModelError(f"without names some of the harmonics 1 to {_highest(self)}, not all; it is {self!r}.")
            self._set("without", tuple(sorted(left_out)) or None)
        if self.form not in (None, "trigonometric") and not (self.form == "dummy" and self._has_whole_steps):
            raise ModelError(
                "The form of a seasonal is 'trigonometric' or, for a whole period without harmonics, 'dummy'; "
                f"it is {self!r}."
            )

    @property
    def _has_whole_steps(self) -> bool:
        return self.period == int(self.period) and self.harmonics is None and self.without is None

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        name, most = name or "seasonal", int(self.period / 2)
        if is_continuous and self.harmonics is None:
            raise ModelError(
                f"{self!r} has no meaning in continuous time, where a period has no steps. Say how many waves make up "
                f"the pattern, as in Seasonal({self.period:g}, harmonics=2)."
            )
        if not is_continuous and not 2 <= self.period < 1e9:
            raise ModelError(f"The period of a seasonal must be a number of at least 2; it is {self.period!r}.")
        if not is_continuous and (self.harmonics or 0) > most:
            raise ModelError(f"A period of {self.period} has at most {most} harmonics, not {self.harmonics}.")
        if self._has_whole_steps and self.form != "trigonometric":
            return [Dummies(name, int(self.period), self.var)]
        return [Harmonics(name, self.period, _highest(self), self.var, is_continuous, self.without or ())]


def _highest(seasonal: Seasonal) -> int:
    """Its highest harmonic."""
    return seasonal.harmonics or int(seasonal.period / 2)


def without_shared_waves(components: Sequence[Component], series: Sequence[str]) -> list[Component]:
    """Each seasonal less the harmonics that a shorter one gives to all its series, unless that leaves it none."""
    found, seasonals = list(components), [(i, each) for i, each in enumerate(components) if isinstance(each, Seasonal)]
    seasonals.sort(key=lambda pair: (pair[1].period, _highest(pair[1])))
    for rank, (position, longer) in enumerate(seasonals):
        own_series, left_out = set(longer.series or series), set(longer.without or ())
        for _, shorter in seasonals[:rank]:
            is_for_each = len(own_series) == 1 or not is_shared(shorter)
            if is_for_each and own_series <= set(shorter.series or series):
                waves = np.setdiff1d(np.arange(1, min(_highest(shorter), _MOST_WAVES) + 1), shorter.without or ())
                as_harmonics = waves * longer.period / shorter.period
                is_in_both = np.isclose(as_harmonics, as_harmonics.round(), rtol=1e-12, atol=0)
                left_out |= {int(each) for each in as_harmonics[is_in_both].round() if each <= _highest(longer)}
        if len(longer.without or ()) < len(left_out) < _highest(longer):
            found[position] = replace(longer, form="trigonometric", without=tuple(left_out))
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Cycle(Component):
    """A wave whose amplitude and phase drift. Its parameters are `cycle_var` and `cycle_period`.

    A damped one starts stationary. It also has `cycle_damping`, the factor by which it shrinks at each step. In
    continuous time it has `cycle_decay` instead, the time in which it shrinks by a factor e, and `cycle_var` is then
    the variance of the wave itself.

    Parameters
    ----------
    period : float, optional
        A guess to start from. By default many are tried.
    period_bounds : (lower, upper), optional
        The period lies between them; the upper may be None.
    damped : bool
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "cycle"

    period: float | None = None
    period_bounds: Any = None
    damped: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        warn_if_text(damped=self.damped)
        bounds = self.period_bounds
        is_pair = isinstance(bounds, tuple) and len(bounds) == 2 and _is_above(bounds[0], 0)
        if bounds is not None and not (is_pair and (bounds[1] in (None, math.inf) or _is_above(bounds[1], bounds[0]))):
            raise ModelError(f"period_bounds are (lower, upper), with 0 < lower < upper; they are {bounds!r}.")

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        shortest = 0.0 if is_continuous else 2.0
        lower, upper = self.period_bounds or (shortest, None)
        if lower < shortest:
            raise ModelError(f"No cycle is shorter than 2 steps, so period_bounds cannot start at {lower}.")
        if self.period is not None and not (_is_above(self.period, lower) and self.period < (upper or math.inf)):
            limits = f"above {lower:g}" + (f" and below {upper:g}" if upper else "")
            raise ModelError(f"The period of a cycle must be a number {limits}; it is {self.period!r}.")
        wave = (DecayingWave if is_continuous else DampedWave) if self.damped else Wave
        return [wave(name or "cycle", self.var, self.period, (lower, upper or math.inf), is_continuous)]


@dataclass(frozen=True, eq=False, repr=False)
class Autoregression(Component):
    """A stationary autoregression around zero, in discrete time. Its parameters are `ar_var`, `ar.1`, `ar.2`, ...

    Parameters
    ----------
    order : int
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "autoregression"

    order: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("The order of an autoregression", self.order)

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        if is_continuous:
            raise ModelError(
                f"{self!r} has no meaning in continuous time, which has no lags. Matern(smoothness=0.5) is the "
                "autoregression of order 1 there, and Cycle() or a smoother Matern() stands for one of order 2."
            )
        return [Lags(name or "autoregression", name or "ar", self.order, self.var)]


@dataclass(frozen=True, eq=False, repr=False)
class Matern(Component):
    """A stationary Gaussian process around zero. Its parameters are `matern_var` and `matern_range`.

    With x = sqrt(2 smoothness) distance / range, its correlation is exp(-x) times 1, 1 + x or 1 + x + x^2 / 3.

    Parameters
    ----------
    smoothness : {0.5, 1.5, 2.5}
        The first is the Ornstein-Uhlenbeck process. The others have one and two derivatives.
    range : float, optional
        A guess to start from.
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "matern"

    smoothness: float = 1.5
    range: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.smoothness, float) or self.smoothness not in (0.5, 1.5, 2.5):
            raise ModelError(f"The smoothness of Matern is 0.5, 1.5 or 2.5; it is {self.smoothness!r}.")
        if self.range is not None and not _is_above(self.range, 0):
            raise ModelError(f"The range of Matern must be a positive number; it is {self.range!r}.")

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        return [MaternProcess(name or "matern", math.ceil(self.smoothness), self.var, self.range)]


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Component):
    """Covariates times coefficients, which are diffuse states: see ``fit.tables()["coefficients"]``.

    Parameters
    ----------
    columns : str or sequence of str
        Of the covariates. Each coefficient bears its column's name.
    varying : bool
        Whether the coefficients are random walks, of variance `<column>_var`. Fixing that by `var` implies it.
    var, series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "regression"

    columns: Any
    varying: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        warn_if_text(varying=self.varying)
        self._set("columns", names_of("columns", self.columns))
        if not self.columns:
            raise ModelError("A Regression needs the names of its columns, as in Regression(['price']).")

    @property
    def _columns(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        var = 0.0 if self.var is None and not self.varying else self.var
        names = [column if not name else f"{name}_{column}" if self.columns[1:] else name for column in self.columns]
        return [Coefficient(each, var, column) for each, column in zip(names, self.columns, strict=True)]


@dataclass(frozen=True, eq=False, repr=False)
class Noise(Component):
    """White noise, new for each observation. Its parameter is `irregular_var`.

    It is the observation noise. Under a family, or if it is `shared`, it is part of the signal.

    Parameters
    ----------
    var : float, sequence, matrix, str or sequence of str, optional
        As for any component; or the covariate that holds the known variance of each observation, or one for each
        series.
    series, shared, loadings, correlated, name
        See `Component`.
    """

    kind = "noise"

    @property
    def _variances(self) -> dict[str, Any]:
        return {} if self._columns else {"var": self.var}

    @property
    def _columns(self) -> tuple[str, ...]:
        return columns_named(self.var)

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        if self._columns and self.correlated:
            raise ModelError("Noise whose variances are in a column cannot be correlated.")
        return [White(name or ("known" if self._columns else "irregular"), self.var, self._columns)]
