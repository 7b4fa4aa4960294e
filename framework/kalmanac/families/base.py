"""What a family is."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln

from kalmanac.base import ModelError, Registry, frozen, options_of

FAMILIES: Registry["Family"] = Registry("family")
DECLARED = "_values"
"""The attribute of a family that holds the values (B or 1, 1, k, 1) of any parameters that it declares."""
LABELS = "_labels"
"""The attribute of a family that holds, by argument, the labels of the axes that an array was given with."""


class Family(ABC):
    """The distribution of y given its signal x. Methods work cell by cell, on arrays that broadcast.

    An argument of a family is a number, an array that broadcasts against y, or the name of a covariate
    column (a list of names gives one per series). In a fit, one that is left None is estimated.

    To write one, subclass this as a frozen dataclass of its arguments, which must be positive.

    Attributes
    ----------
    kind : str
        Its name in configs and saved fits. Declaring it registers the class.
    support : str
        What y must be, for the message about a value that is `outside`.
    discrete : bool
        Whether y is a count, and so a whole number that is not negative.
    """

    kind: ClassVar[str]
    support: ClassVar[str] = "a value that the family can take"
    discrete: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        FAMILIES.add(cls)

    def __post_init__(self) -> None:
        for name, value in options_of(self).items():
            if value is None or columns_named(value):
                continue
            try:
                array = np.array(value, float)
            except (TypeError, ValueError):
                raise ModelError(f"{name} of {type(self).__name__} must be numbers or column names.") from None
            if array.ndim > 3 or (array.ndim == 0 and not 0 < array < np.inf):
                raise ModelError(f"{name} of {type(self).__name__} must be positive, or an array shaped as y.")
            object.__setattr__(self, name, frozen(array) if array.ndim else float(array))
            if axes := _labels_of_axes(value):
                vars(self).setdefault(LABELS, {})[name] = axes

    @abstractmethod
    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log-density of each value, with every constant.

        Parameters
        ----------
        y, x : numpy.ndarray
            The values and their signal.

        Returns
        -------
        numpy.ndarray
        """

    @abstractmethod
    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of `log_density` in x.

        Parameters
        ----------
        y, x : numpy.ndarray
            The values and their signal.

        Returns
        -------
        first, second : numpy.ndarray
        """

    @abstractmethod
    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y.

        Parameters
        ----------
        x : numpy.ndarray
            The signal.

        Returns
        -------
        mean, variance : numpy.ndarray
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """A value of y for each x.

        Parameters
        ----------
        rng : numpy.random.Generator
        x : numpy.ndarray
            The signal.

        Returns
        -------
        numpy.ndarray
            Shaped as x.
        """

    def guess(self, y: np.ndarray) -> np.ndarray:
        """A signal that suits y, to start from.

        Parameters
        ----------
        y : numpy.ndarray
            The values, with NaN for gaps.

        Returns
        -------
        numpy.ndarray
            NaN in the gaps.
        """
        return y

    def outside(self, y: np.ndarray) -> np.ndarray:
        """Which values are not in the `support`.

        Parameters
        ----------
        y : numpy.ndarray
            The values, with NaN for gaps.

        Returns
        -------
        numpy.ndarray
            Flags, False in the gaps.
        """
        return (y < 0) | (y % 1 > 0) if self.discrete else np.zeros(y.shape, bool)

    def curve(self, x: np.ndarray) -> np.ndarray:
        """What a plot draws over the data: an increasing function of the signal.

        Parameters
        ----------
        x : numpy.ndarray
            The signal.

        Returns
        -------
        numpy.ndarray
            By default the mean of y.
        """
        return self.moments(x)[0]

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray | float:
        """A start value for an argument that is estimated.

        Parameters
        ----------
        name : str
            The argument.
        step_variance : numpy.ndarray
            For each data set, the mean square change of `guess`.

        Returns
        -------
        numpy.ndarray or float
        """
        raise ModelError(f"{name} of {type(self).__name__} cannot be estimated: give its value.")


def _labels_of_axes(value: Any) -> tuple[Any, ...]:
    """Those of a pandas or an xarray object; none for an array."""
    return tuple(map(value.get_index, value.dims) if hasattr(value, "dims") else getattr(value, "axes", ()))


def has_cdf(family: Family) -> bool:
    """Whether its own class gives the distribution function. One that is inherited may not suit its density."""
    return "_cdf" in vars(type(family))


def cdf_of(family: Family) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """(y, x) -> the chance of at most y, for a family that `has_cdf`."""
    return partial(vars(type(family))["_cdf"], family)


def declared_by(family: Family) -> dict[str, Any]:
    """The parameters that a `Custom` family declares."""
    return dict(vars(family).get("_declared", {}))


def arguments_of(family: Family) -> dict[str, Any]:
    """All that `with_arguments` can set."""
    return options_of(family) | ({DECLARED: vars(family)[DECLARED]} if declared_by(family) else {})


def with_arguments(family: Family, arguments: dict[str, Any]) -> Family:
    """A copy of a family with these arguments, unchecked."""
    changed = copy.copy(family)
    vars(changed).update(arguments)
    return changed


def log_rising(base: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
    """log Gamma(base + steps) - log Gamma(base). For a large base the two cancel, so Stirling's series is used."""
    top = base + steps
    tail = (1 / top - 1 / base) / 12 - (top**-3.0 - base**-3.0) / 360
    stirling = (top - 0.5) * np.log1p(steps / base) + steps * (np.log(base) - 1) + tail
    return np.where(base > 300, stirling, gammaln(top) - gammaln(base))


def columns_named(value: Any) -> tuple[str, ...]:
    """The covariate columns that an argument names, if any."""
    names = (value,) if isinstance(value, str) else tuple(value) if isinstance(value, list | tuple) else ()
    return names if all(isinstance(name, str) for name in names) else ()
