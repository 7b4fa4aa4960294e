"""Dynamic factor analysis: a few random-walk trends behind many series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, check_count, require_memory, stored, warn
from kalmanac.data import Observations, scales
from kalmanac.models.marss.dynamics import MARSSDynamics
from kalmanac.models.marss.letters import Letters, resolve_letters
from kalmanac.models.marss.matrices import Matrix
from kalmanac.models.marss.model import MARSS
from kalmanac.statespace import Marginals


@stored("DFA")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class DFA(MARSS):
    """Dynamic factor analysis, as R MARSS's ``form="dfa"``.

    Parameters
    ----------
    trends : int
    standardize : bool or dict, optional
        Fit the z-scores of each series, as by default; results are then in those units, as in R.
        ``{"mean": ..., "sd": ...}`` gives the constants. Data with a `family` are standardised only by those.
    **letters
        As in `MARSS`, with other defaults: Z is free on and below its diagonal, B and Q are the identity,
        U, A and x0 are zero, and V0 is 5 I.

    Examples
    --------
    >>> import kalmanac as km
    >>> fit = km.DFA(trends=2).fit(km.dataset("us_macro"))
    >>> fit.loadings().shape
    (6, 2)
    """

    kind = "dfa"

    U: Any = "zero"
    Q: Any = "identity"
    Z: Any = None
    A: Any = "zero"
    x0: Any = "zero"
    V0: Any = None
    trends: int = 1
    standardize: Any = None

    def __init__(self, trends: int = 1, standardize: Any = None, **letters: Any) -> None:
        self._set("trends", check_count("trends", trends))
        if isinstance(standardize, dict):
            standardize = {key: _by_name(value) for key, value in standardize.items()}
        self._set("standardize", standardize)
        for name, value in letters.items():
            if name not in self.__dataclass_fields__ or name == "kind":
                hint = "; R's m is called trends" if name == "m" else ""
                raise TypeError(f"DFA() got an unexpected keyword argument {name!r}{hint}")
            self._set(name, value)
        self.__post_init__()
        gives_constants = isinstance(self.standardize, dict) and set(self.standardize) == {"mean", "sd"}
        if not gives_constants and not isinstance(self.standardize, bool | None):
            raise ModelError(f"standardize is True, False or a dict of mean and sd; it is {standardize!r}.")
        if self.standardize is True and self.family is not None:
            warn("standardize=True has no effect: a family describes the data as they are.")

    def _resolve(self, data: Observations, pooled: bool) -> Self:
        if self.standardize not in (None, True) or self.family is not None or np.isnan(data.y).all():
            return self
        y = data.y.reshape(1, -1, data.y.shape[2]) if pooled else data.y
        sd = np.sqrt(scales.total(scales.centred(y) ** 2) / np.maximum(scales.count(y) - 1, 1))
        flat = sd <= 1e-14 * np.abs(scales.mean(y))
        if pooled and flat.any():
            raise DataError(
                f"Series {data.labels.series[flat.argmax()]!r} is constant or empty, so it has no z-scores. Drop it."
            )
        return replace(self, standardize={"mean": scales.mean(y)[:, None], "sd": np.where(flat, 1.0, sd)[:, None]})

    def dynamics(self, series: tuple[str, ...]) -> MARSSDynamics:
        n, m, given = len(series), self.trends, dict(self._given)
        if self.Z is None:
            if m > n:
                raise ModelError(f"{m} trends need at least as many series, and y has {n}.")
            require_memory(400.0 * n * m, f"Loadings of {n:,} series on {m:,} trends", "Use fewer trends.")
            comma = "," if m > 9 else ""
            entries = [(0, i, j, f"{i + 1}{comma}{j + 1}", 1.0) for j in range(m) for i in range(j, n)]
            given["Z"] = Matrix.of_entries(np.zeros((1, n, m)), entries)
        elif "Z" in given and given["Z"].shape[1] != m:
            raise ModelError(f"Z has {given['Z'].shape[1]} columns, but trends={m}.")
        if self.V0 is None:
            given["V0"] = Matrix(5 * np.eye(given["L"].shape[1] if "L" in given else m)[None])
        letters = resolve_letters(self, given, series, m=m)
        if len(letters.states) != m:
            raise ModelError(f"Z={self.Z!r} gives {len(letters.states)} trends, but trends={m}.")
        units = None
        if isinstance(self.standardize, dict):
            units = {key: _in_order(value, series) for key, value in self.standardize.items()}
        return _FactorDynamics(letters, units, triangular=self.Z is None)


def _by_name(constants: Any) -> Any:
    is_named = isinstance(constants, pd.Series) and all(isinstance(name, str) for name in constants.index)
    return constants.to_dict() if is_named else constants


def _in_order(constants: Any, series: tuple[str, ...]) -> Any:
    """Named constants in the order of the series, or in their own if the data have other names."""
    if not isinstance(constants, dict):
        return constants
    return [constants[name] for name in (series if set(series) <= set(constants) else constants)]


class _FactorDynamics(MARSSDynamics):
    def __init__(self, letters: Letters, units: dict[str, Any] | None, triangular: bool) -> None:
        super().__init__(letters)
        self._units = units
        others = [letters.matrices[letter] for letter in ("B", "Q", "V0", "G", "L")]
        means = [letters.matrices[letter] for letter in ("U", "C", "x0")]
        independent = all(matrix.pattern.sum() == matrix.pattern.trace() for matrix in others)
        self._signs_are_free = triangular and independent and not any(matrix.pattern.any() for matrix in means)

    def prepare(self, y: np.ndarray) -> np.ndarray:
        return y if self._units is None else (y - np.asarray(self._units["mean"])) / np.asarray(self._units["sd"])

    def canonical(self, params: np.ndarray) -> np.ndarray:
        """Turn each trend so that its first loading is not negative."""
        if not self._signs_are_free:
            return params
        part, params = self.parts["Z"], params.copy()
        design = part.value(params)
        params[:, part.own] = part.nearest(design * np.where(design.diagonal(axis1=2, axis2=3) < 0, -1, 1)[:, :, None])
        return params

    def facts(self) -> dict[str, str]:
        return {} if self._units is None else {"Units": "z-scores of each series, in the fit and the forecasts too"}

    def tables(self, smoothed: Callable[[], Marginals]) -> dict[str, pd.DataFrame]:
        source, moments = smoothed().source, smoothed().moments
        design, index = source.system.design[0, 0], pd.Index(source.labels.series, name="series")
        rotation = varimax(design)
        mean, var = moments.project(rotation.T[None, None])
        return {
            "loadings": pd.DataFrame(design, index, self.states),
            "rotated_loadings": pd.DataFrame(design @ rotation, index, self.states),
            "rotated_trends": source.labels.tidy({"mean": mean, "var": var}, self.states, "state"),
        }


def varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation that maximises the variance of the squared, row-normalised loadings (Kaiser 1958).

    The rotated columns come in order of their size, each with a positive sum.
    """
    rows = loadings / scales.positive(np.linalg.norm(loadings, axis=1, keepdims=True))
    rotation = np.eye(loadings.shape[1])
    for _ in range(200):
        largest = 0.0
        for pair in ([i, j] for i in range(len(rotation)) for j in range(i)):
            squares = ((rows @ rotation[:, pair]) @ np.array([1, 1j])) ** 2
            angle = np.angle(((squares - squares.mean()) ** 2).sum()) / 4  # the best turn in this plane
            cos, sin = np.cos(angle), np.sin(angle)
            rotation[:, pair] = rotation[:, pair] @ np.array([[cos, -sin], [sin, cos]])
            largest = max(largest, abs(angle))
        if largest < 1e-12:
            break
    rotation = rotation[:, np.argsort(-((loadings @ rotation) ** 2).sum(axis=0), kind="stable")]
    return rotation * np.where((loadings @ rotation).sum(axis=0) < 0, -1, 1)
