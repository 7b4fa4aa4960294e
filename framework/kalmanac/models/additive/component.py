"""What a component is."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from kalmanac.base import ModelError, Registry, options_of, warn_if_text
from kalmanac.models.additive.built import BuiltProcess
from kalmanac.models.additive.process import Process
from kalmanac.models.options import described, snapshot
from kalmanac.statespace import LinearSDE, StateSpace

COMPONENTS: Registry["Component"] = Registry("component")


@dataclass(frozen=True, eq=False, repr=False)
class Component:
    """A part of the signal of an `Additive` model. Every component takes the keywords below.

    To write one, subclass this, name its `kind`, and write `build`. Options of your own are fields of a frozen
    dataclass.

    Parameters
    ----------
    var : float, sequence or matrix, optional
        Fix the variance of its noise: for all its series, for each, or as their covariance. By default it is estimated.
    series : str or sequence of str, optional
        The series that it is part of; by default all.
    shared : bool
        Whether those series see one and the same process, each times a loading, and not one each.
    loadings : sequence of float, optional
        Fix the loadings of a shared process. By default the first is 1, and the others are estimated.
    correlated : bool
        Whether the noises of separate processes have a full covariance, and not a diagonal one.
    name : str, optional
        For its states, its parameters and its plot.

    Attributes
    ----------
    kind : str
        Its name in configs and saved fits. Declaring it registers the class.
    params : dict
        The parameters that `build` takes, declared as for `Custom`.

    Examples
    --------
    >>> import kalmanac as km
    >>> class DampedSlope(km.components.Component):
    ...     kind, params = "damped_slope", {"damping": km.parameters.Bounded(0.8, 0, 1)}
    ...     def build(self, params):
    ...         return km.StateSpace([[1, 1], [0, params["damping"]]], [[0, 0], [0, 1]], design=[[1, 0]])
    >>> km.Additive([DampedSlope(), km.components.Noise()]).fit(km.dataset("nile")).params.index.tolist()
    ['irregular_var', 'damped_slope_var', 'damped_slope_damping']
    """

    kind: ClassVar[str]
    params: ClassVar[Mapping[str, Any]] = {}

    _: KW_ONLY
    var: Any = None
    series: Any = None
    shared: bool = False
    loadings: Any = None
    correlated: bool = False
    name: str | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        COMPONENTS.add(cls)

    def __post_init__(self) -> None:
        for option, value in options_of(self).items():
            self._set(option, snapshot(value))
        title = type(self).__name__
        if COMPONENTS.get(vars(type(self)).get("kind", "")) is None:
            raise ModelError(f"The component {title} needs a `kind` of its own, such as kind = {title.lower()!r}.")
        warn_if_text(shared=self.shared, correlated=self.correlated)
        if self.series is not None:
            self._set("series", tuple(map(str, self.series if isinstance(self.series, tuple) else [self.series])))
            if not self.series or len(set(self.series)) < len(self.series):
                raise ModelError(f"The series of {title} must be one or more different names; they are {self.series}.")
        if self.correlated and (self.shared or self.loadings is not None):
            raise ModelError(f"{title} is either one shared process or several correlated ones, not both.")
        if self.loadings is not None and not _are_numbers(self.loadings, -np.inf):
            raise ModelError(
                f"The loadings of {title} are a number for each of its series; they are {self.loadings!r}."
            )
        for option, value in self._variances.items():
            if value is not None and not _are_numbers(value, 0.0 if np.ndim(value) < 2 else -np.inf):
                raise ModelError(f"{option} of {title} is a variance, or one for each series; it is {value!r}.")

    def build(self, params: dict[str, Any]) -> StateSpace | LinearSDE:
        """The process for one series, if its variance is 1.

        Parameters
        ----------
        params : dict
            A value for each of the declared `params`.

        Returns
        -------
        StateSpace or LinearSDE
            With one row of design, which has no parameter, and no observation noise or intercept. Its covariances
            are multiplied by the component's `var`. Only an equation serves in continuous time.
        """
        raise ModelError(
            f"{type(self).__name__} has no method build(self, params), which a component of your own needs."
        )

    # The components of Kalmanac's own write their matrices, and the adjoints of those, by hand.

    def _processes(self, name: str | None, is_continuous: bool) -> list[Process]:
        """`name` replaces the usual one."""
        return [BuiltProcess(name or self.kind, self.build, self.params, self.var, is_continuous)]

    @property
    def _variances(self) -> dict[str, Any]:
        return {"var": self.var}

    @property
    def _columns(self) -> tuple[str, ...]:
        return ()

    def _set(self, option: str, value: Any) -> None:
        object.__setattr__(self, option, value)

    def __repr__(self) -> str:
        return described(self)


def _are_numbers(given: Any, least: float) -> bool:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        return False
    return bool(values.size and (np.isfinite(values) & (values >= least)).all())


def processes_of(component: Component, name: str | None, is_continuous: bool) -> list[Process]:
    """For the rest of Kalmanac, without making them public."""
    return component._processes(name, is_continuous)  # noqa: SLF001


def columns_of(component: Component) -> tuple[str, ...]:
    """The covariates that it uses."""
    return component._columns  # noqa: SLF001


def is_shared(component: Component) -> bool:
    """Whether its series see one process, and not a copy each."""
    return bool(component.shared) or component.loadings is not None
