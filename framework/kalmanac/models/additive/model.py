"""A model that is a list of components."""

import operator
from dataclasses import dataclass, replace
from typing import Any, Self

from kalmanac.base import ModelError, stored
from kalmanac.data import Observations
from kalmanac.models.additive.component import COMPONENTS, Component, columns_of, processes_of
from kalmanac.models.additive.dynamics import AdditiveDynamics
from kalmanac.models.additive.library import Noise, Regression, Seasonal, without_shared_waves
from kalmanac.models.additive.process import Process
from kalmanac.models.options import described
from kalmanac.models.timed import TimedModel


@stored("Additive")
@dataclass(frozen=True, eq=False, repr=False)
class Additive(TimedModel):
    """The signal is a sum of `components`. Nothing is added unasked: no mean, and no noise.

    Parameters
    ----------
    components : list
        From `kalmanac.components`, or your own. As in a config, each may also be its kind, such as "level", or a
        dict such as ``{"kind": "seasonal", "period": 12}``.
    family : optional
        A distribution for y given the signal, in place of the normal one.
    time : {"discrete", "continuous"}
        In continuous time the index of y is used as it is: numbers or dates, at any distances and with ties.
    unit : str, optional
        For dates in continuous time, the unit of the parameters: "second", "minute", "hour", "day" (the default),
        "week", or "year" of 365.25 days. Numbers and periods are in their own unit.

    Examples
    --------
    >>> import kalmanac as km
    >>> from kalmanac import components as c
    >>> flow = km.dataset("nile")["flow"]
    >>> round(km.Additive([c.Level(), c.Noise()]).fit(flow).loglik, 2)
    -632.55
    >>> fit = km.Additive([c.Spline(), c.Noise()], time="continuous").fit(flow.sample(60, random_state=0))
    >>> fit.predict([1900.5, 1950.25]).mean.round(-1).tolist()
    [940.0, 850.0]
    """

    kind = "additive"

    components: Any
    family: Any = None
    time: str = "discrete"
    unit: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.components if isinstance(self.components, tuple) else (self.components,)
        if classes := [each.__name__ for each in given if isinstance(each, type)]:
            raise ModelError(f"A component is an instance, not a class: write {classes[0]}(), with its brackets.")
        self._set("components", tuple(c if isinstance(c, Component) else COMPONENTS.build(c) for c in given))
        if all(process.is_white for process, _ in self._parts()):
            raise ModelError("The model has no component but noise.")

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*(name for each in self.components for name in columns_of(each)))

    def dynamics(self, series: tuple[str, ...]) -> AdditiveDynamics:
        return AdditiveDynamics(self._parts(), series, self.covariate_names, self.family is not None, self._clock)

    def _resolve(self, data: Observations, pooled: bool) -> Self:
        components = without_shared_waves(self.components, data.labels.series)
        return self if all(map(operator.is_, components, self.components)) else replace(self, components=components)

    @property
    def _signal_columns(self) -> tuple[str, ...]:
        in_signal = (each for each in self.components if not isinstance(each, Noise) or self.family is not None)
        return tuple(name for each in in_signal for name in columns_of(each))

    def _parts(self) -> list[tuple[Process, Component]]:
        """Several seasonals are named by their periods, and a second of any other name is numbered."""
        parts, taken = [], set[str]()
        periods = {each.period for each in self.components if isinstance(each, Seasonal)}
        for component in self.components:
            name = component.name
            if name is None and isinstance(component, Seasonal) and len(periods) > 1:
                name = f"seasonal_{component.period:g}"
            processes = processes_of(component, name, self._is_continuous)
            if component.name is not None and _names(processes) & taken:
                raise ModelError(f"Two components are named {component.name!r}.")
            usual = "regression" if isinstance(component, Regression) and processes[1:] else processes[0].name
            number = 1
            while _names(processes) & taken:
                number += 1
                processes = processes_of(component, f"{usual}_{number}", self._is_continuous)
            taken |= _names(processes)
            parts += [(process, component) for process in processes]
        return parts

    def __repr__(self) -> str:
        return described(self, f"[{', '.join(map(repr, self.components))}]")


def _names(processes: list[Process]) -> set[str]:
    return {name for process in processes for name in (process.name, *(each.name for each in process.disturbances))}
