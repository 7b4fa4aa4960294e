"""Structural time series: a signal that is a sum of components (Harvey 1989)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kalmanac.base import ModelError, check_count, stored, warn_if_text
from kalmanac.models.base import Model
from kalmanac.models.options import names_of
from kalmanac.models.structural.components import Structure
from kalmanac.models.structural.dynamics import StructuralDynamics

_SEASONAL = {"period": None, "form": None, "stochastic": True, "harmonics": None}
_CYCLE = {"damped": True, "period": None}


@stored("Structural")
@dataclass(frozen=True, eq=False, repr=False)
class Structural(Model):
    """y = level + seasonals + cycle + autoregression + regression + irregular.

    With several series each has every component, and each variance becomes a covariance over the series.

    Parameters
    ----------
    level, slope : {"stochastic", "fixed", "none"}
    seasonal : number, dict, or a list of them
        A period, or ``{"period", "form", "stochastic", "harmonics"}``. The form is "dummy" or
        "trigonometric"; a period that is not whole, or a number of `harmonics`, implies the latter.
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
        others = self._seasonals or self._cycle or self.autoregressive or self.regressors
        if self.level == "none" and not others:
            raise ModelError("The model has no component but noise.")
        warn_if_text(irregular=self.irregular, correlated=self.correlated, damped=(self._cycle or {}).get("damped"))
        for seasonal in self._seasonals:
            warn_if_text(stochastic=seasonal["stochastic"])

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.regressors)

    @property
    def _seasonals(self) -> list[dict[str, Any]]:
        given = () if self.seasonal is None else self.seasonal if isinstance(self.seasonal, tuple) else (self.seasonal,)
        seasonals = [_seasonal(each if isinstance(each, Mapping) else {"period": each}) for each in given]
        if len({each["period"] for each in seasonals}) < len(seasonals):
            raise ModelError("Two seasonals have the same period.")
        return seasonals

    @property
    def _cycle(self) -> dict[str, Any] | None:
        if self.cycle is None or self.cycle is False:
            return None
        cycle = _options("cycle", {} if self.cycle is True else self.cycle, _CYCLE)
        if cycle["period"] is not None and not (isinstance(cycle["period"], int | float) and cycle["period"] > 2):
            raise ModelError(f"The period of a cycle must be a number above 2; it is {cycle['period']!r}.")
        return cycle

    def dynamics(self, series: tuple[str, ...]) -> StructuralDynamics:
        irregular = "none"
        if self.irregular or (self.irregular is None and self.family is None):
            irregular = "observed" if self.family is None else "signal"
        components = (self.level, self.slope, self._seasonals, self._cycle, self.autoregressive)
        structure = Structure(*components, self.regressors, self.varying, irregular, self.correlated)
        return StructuralDynamics(structure, series)


def _options(name: str, given: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping) or set(given) - set(defaults):
        raise ModelError(f"{name} takes a dict with the keys {', '.join(defaults)}; it is {given!r}.")
    return defaults | {key: value for key, value in given.items() if value is not None}


def _seasonal(given: Mapping[str, Any]) -> dict[str, Any]:
    seasonal = _options("seasonal", given, _SEASONAL)
    period, harmonics = seasonal["period"], seasonal["harmonics"]
    if not isinstance(period, int | float) or not 2 <= period < 1e9:
        raise ModelError(f"The period of a seasonal must be a number of at least 2; it is {period!r}.")
    plain = period == int(period) and harmonics is None
    seasonal["form"] = seasonal["form"] or ("dummy" if plain else "trigonometric")
    if seasonal["form"] not in (("dummy", "trigonometric") if plain else ("trigonometric",)):
        raise ModelError(
            "The form of a seasonal is 'trigonometric' or, for a whole period without harmonics, 'dummy'; "
            f"it is {given}."
        )
    if harmonics is not None and check_count("harmonics", harmonics) > period / 2:
        raise ModelError(f"A period of {period} has at most {int(period / 2)} harmonics, not {harmonics}.")
    return seasonal
