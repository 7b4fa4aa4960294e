"""A field whose state is its value in each cell of a regular grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from kalmanac.base import ModelError, check_count, options_of
from kalmanac.spatial.bases import Basis, even_points
from kalmanac_backends import HOST


@dataclass(frozen=True, eq=False)
class Pixels(Basis):
    """The field itself, on a grid. No array is then states by states, so a field may have a million cells.

    A reading belongs to the cell that holds its site, and what varies within a cell counts as noise. The model's
    `bounds` are the centres of the outermost cells.

    Parameters
    ----------
    shape : int or sequence of int, optional
        Cells along each coordinate. By default the data's own grid or, for scattered sites, about 16 cells for
        each site of one time.
    heavy_tails : bool
        Whether the Gaussian kernel has a tail added, which reaches some cells further. Its integral is the
        `tail_share` of what the Gaussian's lacks of 1. Among so many cells the smallest features decide the
        Gaussian, which alone may forget the largest far too soon. A `tail_share` that is not given is 0.
    flow_memory : int
        A flow that varies in space may drift in time too, as a storm's does. Forecasts then take it from so many of
        the latest frames, provided that this would have forecast the last frame better. 0 keeps the fitted flow.

    Examples
    --------
    >>> import kalmanac as km
    >>> truth = km.IDEM(km.idem.Pixels((32, 32)), bounds=[[0, 31], [0, 31]], process_noise="scalar")
    >>> params = dict(amplitude=0.3, width=1, offset_x=-2, offset_y=1, process_var=1, obs_var=0.2, beta=5)
    >>> fit = km.IDEM("pixels", process_noise="scalar").fit(truth.simulate(params, steps=12).y)
    >>> fit.params[["offset_x", "offset_y"]].round(1).tolist(), fit.forecast(3).mean.shape
    ([-2.0, 1.0], (3, 1024))
    """

    kind = "pixels"

    shape: Any = None
    heavy_tails: bool = True
    flow_memory: int = 3

    def __post_init__(self) -> None:
        if self.flow_memory != 0:
            check_count("flow_memory", self.flow_memory, 2)
        if self.shape is not None and np.ndim(self.shape):
            object.__setattr__(self, "shape", tuple(check_count("The cells of shape", n, 2) for n in self.shape))
        elif self.shape is not None:
            object.__setattr__(self, "shape", check_count("The cells of shape", self.shape, 2))

    def __repr__(self) -> str:
        changed = (f"{name}={value}" for name, value in options_of(self).items() if value != getattr(Pixels, name))
        return f"Pixels({', '.join(changed)})"

    def count(self, dimensions: int) -> int:
        return math.prod(shape_in(self, dimensions))

    def detail(self, bounds: np.ndarray) -> np.ndarray:
        return Lattice.of(self, bounds).steps

    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, positions = np.unique(Lattice.of(self, bounds).cells_of(sites), return_inverse=True)
        return cells, (positions[:, None] == np.arange(len(cells))).astype(float)


def shape_in(pixels: Pixels, dimensions: int) -> tuple[int, ...]:
    """The cells along each axis."""
    if pixels.shape is None:
        raise ModelError("Without data, pixels need their shape, as in km.idem.Pixels((64, 64)).")
    shape = pixels.shape if isinstance(pixels.shape, tuple) else (pixels.shape,) * dimensions
    if len(shape) != dimensions:
        raise ModelError(f"Pixels need a number of cells for each of the {dimensions} axes; shape is {pixels.shape}.")
    return shape


@dataclass(frozen=True, eq=False)
class Lattice:
    """The centres of the cells. A line is a plane whose second axis has one cell."""

    bounds: np.ndarray  # (dimensions, 2) the first and last centre
    counts: tuple[int, ...]

    @classmethod
    def of(cls, pixels: Pixels, bounds: np.ndarray) -> "Lattice":
        """The cells of a basis over a domain."""
        return cls(bounds, shape_in(pixels, len(bounds)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a frame: always two axes."""
        return (*self.counts, 1)[:2]

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.counts)

    @property
    def steps(self) -> np.ndarray:
        """The side of a cell along each axis."""
        return np.asarray(np.ptp(self.bounds, axis=1) / (np.array(self.counts) - 1))

    @property
    def points(self) -> np.ndarray:
        """(cells, dimensions) centres."""
        return even_points(self.bounds, self.counts)

    @cached_property
    def frequencies(self) -> list[np.ndarray]:
        """For each axis, the radians per cell of its cosine waves."""
        return [np.pi * np.arange(count) / count for count in self.counts]

    @cached_property
    def wave_numbers_squared(self) -> np.ndarray:
        """A frame of |k|^2, in radians per unit of distance."""
        by_axis = [(frequencies / step) ** 2 for frequencies, step in zip(self.frequencies, self.steps, strict=True)]
        return by_axis[0][:, None] + (by_axis[1] if len(by_axis) > 1 else 0.0)

    def cells_of(self, sites: np.ndarray) -> np.ndarray:
        """The number of the nearest cell to each of the sites (S, dimensions)."""
        cells = np.zeros(len(sites), np.intp)
        for along, lower, step, count in zip(sites.T, self.bounds[:, 0], self.steps, self.counts, strict=True):
            cells = cells * count + np.clip((along - lower) / step + 0.5, 0, count - 1).astype(np.intp)
        return cells

    def cell_variances(self, spectra: np.ndarray) -> np.ndarray:
        """The variance of each cell, from frames (..., across, along) of the variances of independent waves."""
        for axis, count in zip((-2, -1), self.counts, strict=False):  # a squared cosine is half of 1 + cos(2 x)
            by_wave, doubled = spectra.swapaxes(axis, -1), np.exp(-1j * np.pi * np.arange(count) / count)
            ripple = fft.fft(by_wave * doubled).real - by_wave[..., :1]
            spectra = ((by_wave.sum(axis=-1, keepdims=True) + ripple) / count).swapaxes(axis, -1)
        return np.maximum(spectra, 0.0)

    def roughly_filled(self, frames: np.ndarray) -> np.ndarray:
        """Frames whose NaNs are means of the other cells, weighted by about the inverse fourth power of distance."""
        if not (is_gap := np.isnan(frames)).any():
            return frames
        across, along = (1 - np.cos(np.pi * np.arange(count) / count) for count in self.shape)
        spreads = 4.0 ** np.arange(np.log2(max(self.counts)) + 1)
        weights = sum(np.exp(-spread * (across[:, None] + along)) / spread for spread in spreads)
        sums, totals = (
            HOST.from_waves(weights * HOST.to_waves(part)) for part in (np.where(is_gap, 0.0, frames), 1.0 - is_gap)
        )
        return np.where(is_gap, sums / np.maximum(totals, 1e-14), frames)

    def __str__(self) -> str:
        return " x ".join(f"{count:,}" for count in self.counts)


def field_at(basis: Basis, bounds: np.ndarray, sites: np.ndarray, state: np.ndarray) -> np.ndarray:
    """phi(s)' state at each site, for any basis."""
    if isinstance(basis, Pixels):
        return np.asarray(state[Lattice.of(basis, bounds).cells_of(sites)])
    field = np.empty(len(sites))
    for rows, functions, values in basis.tiles(sites, bounds):
        field[rows] = values @ state[functions]
    return field
