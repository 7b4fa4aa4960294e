"""Structural time series: a signal that is a sum of components (Harvey 1989)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from kalmanac.base import ModelError, check_count, stored, warn_if_text
from kalmanac.data import Observations
from kalmanac.models.additive import library
from kalmanac.models.additive.component import Component
from kalmanac.models.additive.dynamics import AdditiveDynamics
from kalmanac.models.additive.model import Additive
from kalmanac.models.base import Model
from kalmanac.models.options import names_of

_SEASONAL = {"period": None, "form": None, "stochastic": True, "harmonics": None, "without": None}
_CYCLE = {"damped": True, "period": None}


@stored("Structural")
@dataclass(frozen=True, eq=False, repr=False)
class Structural(Model):
    """y = level + seasonals + cycle + autoregression + regression + irregular.

    It is a shortcut for an `Additive` model. With several series each has every component, and each
    variance becomes a covariance over the series.

    Parameters
    ----------
    level, slope : {"stochastic", "fixed", "none"}
    seasonal : number, dict, or a list of them
        A period, or ``{"period", "form", "stochastic", "harmonics", "without"}``. The form is "dummy" or
        "trigonometric"; a period that is not whole, or a number of `harmonics`, implies the latter. Harmonics that a
        shorter season has too are left out: see `components.Seasonal`.
    cycle : bool or dict
        ``{"damped": True, "period": guess}``; the period is estimated, from the guess if there is one.
    autoregressive : int
        The order of a stationary autoregression.
    irregular : bool, optional
        Whether there is white noise; by default only without a `family`. Under one, it is part of the signal.
    regressors : sequence of str
        Covariate columns. Their coefficients are diffuse states; see ``fit.tables()["coefficients"]``.
    varying : sequence of str
        Regressors whose coefficients follow a random walk.
    correlated : bool
        Whether the disturbances of several series are correlated.
    family : optional
        A distribution for y given the signal, in place of the normal one.

    Examples
    --------
    >>> import kalmanac as km
    >>> km.Structural(slope="stochastic").fit(km.dataset("nile")).status
    'converged, on the boundary: slope_var'
    """

    kind = "structural"

    level: str = "stochastic"
    slope: str = "none"
    seasonal: Any = None
    cycle: Any = None
    autoregressive: int = 0
    irregular: bool | None = None
    regressors: Any = ()
    family: Any = None
    varying: Any = ()
    correlated: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("level", "slope"):
            if getattr(self, name) not in ("stochastic", "fixed", "none"):
                raise ModelError(f"{name} is 'stochastic', 'fixed' or 'none'; it is {getattr(self, name)!r}.")
        if self.level == "none" and self.slope != "none":
            raise ModelError("A slope needs a level: use level='fixed' for a smooth trend.")
        check_count("autoregressive", self.autoregressive, 0)
        self._set("varying", names_of("varying", self.varying))
        self._set("regressors", tuple(dict.fromkeys(names_of("regressors", self.regressors) + self.varying)))
        warn_if_text(irregular=self.irregular, correlated=self.correlated)
        _ = self._additive  # which checks the other options

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.regressors)

    def dynamics(self, series: tuple[str, ...]) -> AdditiveDynamics:
        return self._additive.dynamics(series)

    def _resolve(self, data: Observations, pooled: bool) -> Self:
        if not isinstance(self.seasonal, tuple):
            return self
        components = library.without_shared_waves(self._additive.components, data.labels.series)
        seasonals = [each for each in components if isinstance(each, library.Seasonal)]
        if not any(each.without for each in seasonals):
            return self
        written_out = [
            {name: each.var is None if name == "stochastic" else getattr(each, name) for name in _SEASONAL}
            for each in seasonals
        ]
        return replace(self, seasonal=written_out)

    @cached_property
    def _additive(self) -> Additive:
        return Additive(self._components(), self.family)

    def _components(self) -> list[Component]:
        each: dict[str, Any] = {"correlated": bool(self.correlated)}
        level_var, slope_var = (None if choice == "stochastic" else 0.0 for choice in (self.level, self.slope))
        parts: list[Component] = []
        if self.slope != "none":
            parts.append(library.Trend(level_var, slope_var, **each))
        elif self.level != "none":
            parts.append(library.Level(var=level_var, **each))
        given = () if self.seasonal is None else self.seasonal if isinstance(self.seasonal, tuple) else (self.seasonal,)
        seasonals = [_options("seasonal", s if isinstance(s, Mapping) else {"period": s}, _SEASONAL) for s in given]
        for seasonal in seasonals:
            warn_if_text(stochastic=seasonal["stochastic"])
            parts.append(library.Seasonal(var=None if seasonal.pop("stochastic") else 0.0, **seasonal, **each))
        if len({seasonal["period"] for seasonal in seasonals}) < len(seasonals):
            raise ModelError("Two seasonals have the same period.")
        if self.cycle is not None and self.cycle is not False:
            parts.append(library.Cycle(**_options("cycle", {} if self.cycle is True else self.cycle, _CYCLE), **each))
        if self.autoregressive:
            parts.append(library.Autoregression(self.autoregressive, **each))
        parts += [library.Regression(name, name in self.varying, **each) for name in self.regressors]
        if self.irregular or (self.irregular is None and self.family is None):
            parts.append(library.Noise(**each))
        return parts


def _options(name: str, given: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping) or set(given) - set(defaults):
        raise ModelError(f"{name} takes a dict with the keys {', '.join(defaults)}; it is {given!r}.")
    return defaults | {key: value for key, value in given.items() if value is not None}
