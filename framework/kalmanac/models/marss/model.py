"""The MARSS model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kalmanac.base import ModelError, stored, warn
from kalmanac.models.base import Model
from kalmanac.models.marss.dynamics import MARSSDynamics
from kalmanac.models.marss.letters import parse_explicit, resolve_letters, size_given
from kalmanac.models.marss.matrices import Matrix, listed
from kalmanac.models.options import names_of


@stored("MARSS")
@dataclass(frozen=True, eq=False, repr=False)
class MARSS(Model):
    """A multivariate autoregressive model with linear constraints, in the letters and defaults of R's MARSS.

    ::

        x_t = B x_{t-1} + U + C c_t + G w_t,   w_t ~ N(0, Q)
        y_t = Z x_t     + A + D d_t + H v_t,   v_t ~ N(0, R)
        x_0 ~ N(x0, L V0 L') if tinitx = 0;    x_1 ~ N(x0, L V0 L') if tinitx = 1

    Parameters
    ----------
    B, U, Q, Z, A, R, C, D, G, H, L, x0, V0
        Each is one of:

        - a shortcut: "zero", "identity", "unconstrained", "unequal", "equal", "diagonal and equal",
          "diagonal and unequal" or "equalvarcov"; "scaling" for A; "onestate" for Z;
        - a list of rows whose cells are numbers, names, or linear expressions such as "0.5+2*a". A name is
          shared wherever it recurs in that letter. One more leading axis makes the matrix vary in time;
        - ``{"groups": [...]}`` for Z: the state that each series observes;
        - ``{"f": ..., "D": ..., "names": ...}``: vec(M) = vec(f) + D m, column by column;
        - ``{"left": J, "cells": M, "right": L}``: the product J M L, where J and L are fixed and may vary.

        R is "diagonal and equal" unless given. x0 and V0 can be "stationary": the mean and the covariance at which
        the first step of the state equation would hold the states.
    tinitx : {0, 1}
    diffuse : bool or sequence of bool
        The states that start with a flat prior.
    c, d : sequence of str
        The covariate columns of each equation. C and D are "unconstrained" unless given.
    family : optional
        A distribution for y given Z x + A + D d in place of the normal one, which R then does not describe.

    Examples
    --------
    >>> import kalmanac as km
    >>> one_state = km.MARSS(Z="onestate", B="unconstrained", U="zero")
    >>> fit = one_state.fit(km.dataset("us_macro")[["gdp", "consumption"]])
    >>> list(fit.params.index)
    ['A.consumption', 'R.diag', 'B.B', 'Q.Q', 'x0.x0']
    """

    kind = "marss"

    B: Any = "identity"
    U: Any = "unequal"
    Q: Any = "diagonal and unequal"
    Z: Any = "identity"
    A: Any = "scaling"
    R: Any = None
    C: Any = None
    D: Any = None
    G: Any = "identity"
    H: Any = "identity"
    L: Any = "identity"
    x0: Any = "unequal"
    V0: Any = "zero"
    tinitx: int = 0
    diffuse: Any = False
    c: Any = ()
    d: Any = ()
    family: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("c", names_of("c", self.c))
        self._set("d", names_of("d", self.d))
        if self.tinitx not in (0, 1):
            raise ModelError(f"tinitx is the time of the initial state, 0 or 1; it is {self.tinitx!r}.")
        if self.family is not None and self.R is not None and not (isinstance(self.R, str) and self.R == "zero"):
            raise ModelError("With a family, the family describes the observation noise: leave R out.")
        given = self._given
        if self.family is not None and "H" in given:
            warn("H has no effect: with a family there is no R for it to load.")
        if "L" in given and isinstance(self.V0, str) and self.V0 == "zero":
            warn("L has no effect while V0 is zero.")
        if self.diffuse is True and (unused := [letter for letter in ("x0", "V0") if letter in given]):
            warn(f"{unused[0]} has no effect: with diffuse=True the first state has a flat prior.")

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.c, *self.d)

    @cached_property
    def _given(self) -> dict[str, Matrix]:
        return parse_explicit(self)

    def dynamics(self, series: tuple[str, ...]) -> MARSSDynamics:
        return MARSSDynamics(resolve_letters(self, self._given, series))

    @property
    def _varies_by_step(self) -> bool:
        return any(len(matrix.fixed) > 1 for matrix in self._given.values())

    def _implied_series(self) -> int:
        has_groups = isinstance(self.Z, dict) and "groups" in self.Z
        groups = len(listed("groups of Z", self.Z["groups"])) if has_groups else None
        return groups or size_given(self._given, ("Z", "A", "D", "H", "R", "B", "U", "x0", "G", "Q", "V0")) or 1
