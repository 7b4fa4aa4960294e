"""Any Python function from parameters to a system."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from kalmanac.base import DataError, ModelError, stored
from kalmanac.base.codec import ADDED
from kalmanac.engines.dynamics import Dynamics
from kalmanac.models.built import BuiltDynamics, Discretised, built_dynamics
from kalmanac.models.options import names_of
from kalmanac.models.timed import TimedModel
from kalmanac.parameters.declared import declaration, declare


@stored("Custom")
@dataclass(frozen=True, eq=False, repr=False)
class Custom(TimedModel):
    """A model of your own. Its gradient costs one smoother pass: only the builder is differenced.

    Parameters
    ----------
    build : callable or str
        ``build(params) -> StateSpace``, with `params` a dict of numbers and arrays; or its import path,
        "module:function". Time-varying arrays must cover the data, and any steps to be forecast. Which
        states are diffuse must not depend on the parameters.
    params : dict
        For each name a start value, or one of `kalmanac.parameters`' `Positive`, `Bounded`, `Stationary`
        and `Covariance`, or a dict such as ``{"start": 1.0, "constraint": "positive"}``.
    covariates : sequence of str
        If given, the builder is called as ``build(params, table)`` with these columns for the steps wanted.
    family : optional
        A distribution for y given the signal; the system then has no obs_cov.
    time, unit : str, optional
        As for `Additive`. With ``time="continuous"`` the builder returns a `LinearSDE`.

    Examples
    --------
    >>> import kalmanac as km
    >>> def build(p):
    ...     return km.StateSpace(transition=1.0, state_cov=p["level"], design=1.0, obs_cov=p["noise"])
    >>> params = {"level": km.parameters.Positive(1e3), "noise": km.parameters.Positive(1e4)}
    >>> round(km.Custom(build, params).fit(km.dataset("nile")).loglik, 2)
    -632.55
    """

    kind = "custom"

    build: Any
    params: Any
    covariates: Any = ()
    family: Any = None
    time: str | None = field(default=None, metadata=ADDED)
    unit: str | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.build, str):
            try:
                self._set("build", pkgutil.resolve_name(self.build))
            except (ImportError, AttributeError, ValueError) as error:
                raise ModelError(
                    f"Cannot import the builder {self.build!r}, given as module:function: {error}."
                ) from None
        if not callable(self.build) or not isinstance(self.params, Mapping):
            raise ModelError("Custom needs a function from parameters to a StateSpace, and a dict of the parameters.")
        self._set("params", {str(name): declaration(name, given) for name, given in self.params.items()})
        self._set("covariates", names_of("covariates", self.covariates))
        declare(self.params)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.covariates)

    def dynamics(self, series: tuple[str, ...]) -> Dynamics:
        dynamics = self._built()
        if dynamics.series != len(series):
            raise DataError(f"y has {len(series)} series, but the builder's design has {dynamics.series} rows.")
        return dynamics

    @property
    def _signal_columns(self) -> tuple[str, ...]:
        return tuple(self.covariates)

    @property
    def _varies_by_step(self) -> bool:
        return isinstance(built := self._built(), BuiltDynamics) and built.covered > 1

    def _implied_series(self) -> int:
        return self._built().series

    def _built(self) -> BuiltDynamics | Discretised:
        return built_dynamics(self.build, self.params, self.covariates, self._clock, "This Custom model")
