"""Integrals along one axis of the grid."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfc

RULES = ("auto", "rectangle", "trapezoid")
_REACH = 6.0  # in square roots of the width: the kernel is below 1e-15 there
_AROUND = np.arange(-3, 4)  # the nodes between which the cubics that use a node lie


class Weights(NamedTuple):
    """(centres, nodes): sum(value * f(nodes)) is the integral of exp(-(r - centre)^2 / width) f(r)."""

    value: np.ndarray
    by_centre: np.ndarray
    by_width: np.ndarray


class Axis:
    """Equally spaced nodes, ends included, and their `weights` in an integral.

    The "auto" rule integrates the piecewise cubic through the nodes, against a Gaussian in closed form.
    A sum over points fails once the kernel is narrower than a step; this holds for any width.
    """

    def __init__(self, lower: float, upper: float, count: int, rule: str) -> None:
        self.nodes, self.step, self.rule = np.linspace(lower, upper, count), (upper - lower) / (count - 1), rule
        self.weights = np.full(count, self.step)
        if rule == "trapezoid":
            self.weights[[0, -1]] /= 2
        if rule != "auto":
            return
        # For each cell, the cubic through its four nearest nodes, as powers of the position in the cell.
        self._cubics, cells = np.zeros((count - 1, 4, count)), np.arange(count - 1)[:, None]
        stencils = np.clip(cells - 1, 0, count - 4) + np.arange(4)
        inverse = np.linalg.inv((stencils - cells)[..., None] ** np.arange(4.0))
        self._cubics[cells[..., None], np.arange(4)[:, None], stencils[:, None, :]] = inverse
        # For each node, the share of its weight that lies left of a point, less 1 if the node itself does.
        nodes = np.arange(count)[:, None]
        integrals = np.pad(self._cubics, ((3, 3), (0, 0), (0, 0)))[nodes + 3 + _AROUND[:-1], :, nodes] / np.arange(1, 5)
        areas = integrals.sum(axis=2)
        self.weights = self.step * areas.sum(axis=1)
        self._shares = np.dstack([areas.cumsum(axis=1) - areas, integrals]) / areas.sum(axis=1)[:, None, None]
        self._shares[:, 3:, 0] -= 1

    def window(self, centres: np.ndarray, widths: np.ndarray) -> slice:
        """The nodes that kernels at these centres can reach."""
        ends = np.array([(centres - _REACH * np.sqrt(widths)).min(), (centres + _REACH * np.sqrt(widths)).max()])
        first, last = np.clip(np.nan_to_num((ends - self.nodes[0]) / self.step), 0, len(self.nodes) - 1).astype(int)
        return slice(max(first - 3, 0), min(last + 5, len(self.nodes)))

    def gaussian(self, origins: np.ndarray, centres: np.ndarray, widths: np.ndarray, window: slice) -> Weights:
        """The weights of the nodes in `window`, for kernels that belong to the nodes numbered `origins`."""
        distance, widths = self.nodes[window] - centres[:, None], widths[:, None]
        if self.rule != "auto":
            value = self.weights[window] * np.exp(-(distance**2) / widths)
            return Weights(value, value * 2 * distance / widths, value * (distance / widths) ** 2)
        distance, widths = distance / self.step, widths / self.step**2
        cubics = self._cubics[window.start : window.stop - 1, :, window].reshape(-1, distance.shape[1])
        parts = _cell_moments(distance, widths, 4).reshape(3, len(centres), -1) @ cubics
        # An end of the axis cuts a narrow kernel off within less than a step, which the outer sum over nodes
        # would miss. So each node takes the mean of that cut over its own cubics, in place of its own value.
        for end, sign, reached in ((0, -1, window.start == 0), (-1, 1, window.stop == len(self.nodes))):
            if reached:
                cut = (_cell_moments(_AROUND - distance[:, [end]], widths, 5) * self._shares[origins]).sum(axis=(2, 3))
                parts[:, :, end] += sign * cut * np.array([[1], [-1], [1]])
        value, by_centre, curvature = parts
        by_width = (value / (2 * widths) + curvature / 4) / self.step  # by the heat equation
        return Weights(self.step * value, by_centre, by_width)


def _cell_moments(distance: np.ndarray, width: np.ndarray, count: int) -> np.ndarray:
    """(3, rows, cells, count): the integral of u^k times the Gaussian over each cell, and its first two derivatives
    in the centre. `distance` is from the centre to the cells' ends, in steps. Each follows by parts from the last."""
    density, tail = np.exp(-(distance**2) / width), erfc(np.abs(distance) / np.sqrt(width))
    slope, sign = 2 * distance / width * density, np.where(distance < 0, -1.0, 1.0)
    moments, first, second = out = np.empty((3, count, len(distance), distance.shape[1] - 1))
    moments[0] = np.sqrt(np.pi * width) / 2 * (np.diff(sign) - np.diff(sign * tail))
    first[0], second[0] = -np.diff(density), -np.diff(slope)
    for k in range(1, count):
        moments[k] = width / 2 * first[k - 1] - distance[:, :-1] * moments[k - 1]
        first[k] = k * moments[k - 1] - density[:, 1:]
        second[k] = k * first[k - 1] - slope[:, 1:]
    return np.moveaxis(out, 1, -1)
