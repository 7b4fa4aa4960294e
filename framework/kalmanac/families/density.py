"""The density of a batch of data given its signal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base import ModelError, is_outside, warn
from kalmanac.families.base import Family, arguments_of, with_arguments
from kalmanac.families.custom import Custom, off_its_start


@dataclass(frozen=True)
class Density:
    """Families with their arguments as arrays, each over some columns. Draws of x are (N, T, n, draws)."""

    y: np.ndarray  # (N or 1, T, n)
    groups: list[tuple[Family, slice]]

    def take(self, rows: np.ndarray | slice, steps: slice = slice(None)) -> "Density":
        """The density of some series at some steps."""

        def pick(array: np.ndarray) -> np.ndarray:
            array = array if len(array) == 1 else array[rows]
            return array if array.shape[1] == 1 else array[:, steps]

        groups = [
            (with_arguments(family, {name: pick(array) for name, array in arguments_of(family).items()}), columns)
            for family, columns in self.groups
        ]
        return Density(pick(self.y), groups)

    def cells(self, x: np.ndarray) -> np.ndarray:
        """The log-density of each value, for each draw; 0 in the gaps."""
        values = self.each(lambda family, y, x: family.log_density(y, x), x)
        return np.where(np.isnan(self.y)[..., None], 0.0, values) if np.isnan(self.y).any() else values

    def total(self, x: np.ndarray) -> np.ndarray:
        """(N, draws) log-densities of all the data."""
        return self.cells(x).sum(axis=(1, 2))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The gradient for each draw; 0 in the gaps."""
        return np.where(np.isnan(self.y)[..., None], 0.0, self.each(lambda f, y, x: f.derivatives(y, x)[0], x))

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one signal (N, T, n): the gradient, and minus the Hessian as (N, T, n) or, if coupled, (N, T, n, n)."""
        parts = [f.derivatives(self.y[:, :, columns, None], x[:, :, columns, None]) for f, columns in self.groups]
        gradient = np.concatenate([first[..., 0] for first, _ in parts], axis=2)
        missing = np.isnan(self.y)
        if len(parts) == 1 and parts[0][1].ndim == 5:  # one family that couples the series
            hessian, empty_step = parts[0][1][..., 0], missing.all(axis=2, keepdims=True)
            gradient_gaps = empty_step | (missing & np.isnan(gradient))
            hessian_gaps = empty_step[..., None] | (np.isnan(hessian) & (missing[..., None] | missing[..., None, :]))
            return np.where(gradient_gaps, 0.0, gradient), np.where(hessian_gaps, 0.0, -hessian)
        hessian = np.concatenate([second.reshape(*x.shape[:2], -1) for _, second in parts], axis=2)
        return np.where(missing, 0.0, gradient), np.where(missing, 0.0, -hessian)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y given each draw."""
        return self.each(lambda f, _, x: f.moments(x)[0], x), self.each(lambda f, _, x: f.moments(x)[1], x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """A value of y for each draw."""
        return self.each(lambda family, _, x: family.sample(rng, x), x)

    @property
    def needs_whole_series(self) -> bool:
        """Whether a family is `Custom`: its functions may couple the series, and each call takes one whole path."""
        return any(isinstance(family, Custom) for family, _ in self.groups)

    @property
    def has_rates(self) -> bool:
        """Whether every series counts the events of some exposure or trials."""
        return all(hasattr(family, "exposure") or hasattr(family, "trials") for family, _ in self.groups)

    def rates(self, x: np.ndarray) -> np.ndarray:
        """The mean for one unit of exposure, or for one trial."""
        if not self.has_rates:
            raise ModelError("Only families with an exposure or trials, such as Poisson and Binomial, have rates.")
        return self.each(lambda family, _, x: with_arguments(family, {_size_of(family): 1.0}).curve(x), x)

    def observed_rates(self) -> np.ndarray:
        """(N, T, n) y over its exposure or trials."""
        return self.each(lambda family, y, _: y / getattr(family, _size_of(family)), self.y[..., None])[..., 0]

    def outside(self) -> np.ndarray:
        """(N,) which series have a value that their family cannot give."""
        return np.asarray(self.each(lambda family, y, _: family.outside(y), self.y[..., None]).any(axis=(1, 2, 3)))

    def guess(self) -> np.ndarray:
        """(N, T, n) a signal that suits the data; NaN in the gaps."""
        return self.each(lambda family, y, _: family.guess(y), self.y[..., None])[..., 0]

    def each(self, function: Callable[[Family, np.ndarray, np.ndarray], Any], x: np.ndarray) -> np.ndarray:
        """`function(family, y, x)` for each group, side by side."""
        parts = [function(family, self.y[:, :, columns, None], x[:, :, columns]) for family, columns in self.groups]
        batch = max(map(len, parts))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([part.repeat(batch // len(part), axis=0) for part in parts], axis=2)


def _size_of(family: Family) -> str:
    return "trials" if hasattr(family, "trials") else "exposure"


def warn_of_wrong_derivatives(density: Density) -> None:
    """Compare a user's own families with differences of their log-density, near the signal that suits each value."""
    for family, columns in density.groups:
        is_custom = isinstance(family, Custom)
        if not (is_custom or is_outside(type(family))):
            continue
        y, family = density.y[:, :, columns, None], off_its_start(family)
        with np.errstate(all="ignore"):
            if (curvature := family.derivatives(y, family.guess(y))[1]).ndim > y.ndim:  # it couples the series
                continue
            unit = np.abs(curvature) ** -0.5  # the width of the density in x
            unit = np.minimum(unit, 1.0) if is_custom else unit  # whose guess of x may be far from y
            x = family.guess(y) + 0.3 * unit
            step = (x + 0.01 * unit) - x  # which can be added without rounding
            first, second = family.derivatives(y, x)
            down, here, up = (family.log_density(y, x + k * step) for k in (-1, 0, 1))
            slope, curvature = (up - down) / (2 * step), (up - 2 * here + down) / step**2
            by_cell = np.array([(first - slope) * unit, (second - curvature) * unit**2, 1e-10 * np.abs(here)])
            of_slope, of_curvature, rounding = np.abs(np.nansum(by_cell, axis=3))  # a step may have one density
        is_wrong = np.maximum(of_slope, of_curvature) > 0.01 + rounding
        if is_wrong.sum() > np.isfinite(by_cell[0]).any(axis=2).sum() / 4:
            derivatives = "`gradient` and `hessian`" if is_custom else "`derivatives`"
            warn(f"The {derivatives} of {type(family).__name__} are not those of its `log_density`: check both.")
