"""Plots over space."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.plots import canvas


class Frames(NamedTuple):
    """Values at the same sites at several times."""

    title: str
    times: Sequence[str]
    sites: np.ndarray  # (S, dimensions)
    values: np.ndarray  # (T, S)
    half_widths: np.ndarray  # (T, S) of the band that is drawn along one dimension
    on_grid: bool


def by_time(frames: Frames) -> "canvas.Figure":
    """Up to twelve maps, evenly spread over the times, on one colour scale."""
    steps = np.unique(np.linspace(0, len(frames.times) - 1, canvas.MOST_PANELS).round().astype(int))
    columns, extent = min(len(steps), 4), np.ptp(frames.sites, axis=0)
    height = 2.0 if len(extent) == 1 else 0.7 + 2.1 * float(np.clip(extent[1] / (extent[0] or 1), 0.5, 1.5))
    figure, axes = canvas.grid(-(-len(steps) // columns), columns, frames.title, (2.9, height), right=0.6)
    for panel in axes.flat[len(steps) :]:
        panel.remove()
    drawn = [_draw(panel, frames, step) for panel, step in zip(axes.flat, steps, strict=False)]
    if drawn[0] is not None:
        figure.colorbar(drawn[0], ax=list(axes.flat[: len(steps)]), fraction=0.03, pad=0.02, aspect=30)
    return figure


def animate(frames: Frames, path: str | os.PathLike[str], seconds_per_step: float) -> None:
    """Write a GIF with a map for each time."""
    from matplotlib.animation import PillowWriter

    figure, ((panel,),) = canvas.grid(1, 1, frames.title, (5.0, 4.4), right=0.4)
    if (image := _draw(panel, frames, 0)) is not None:
        figure.colorbar(image, ax=panel)
    writer = PillowWriter(fps=1 / seconds_per_step)  # type: ignore[arg-type]
    with writer.saving(figure, os.fspath(path), 80):
        for step in range(len(frames.times)):
            panel.clear()
            _draw(panel, frames, step)
            writer.grab_frame()


def flow(
    bounds: np.ndarray, sites: pd.DataFrame, movement: np.ndarray, around: list[np.ndarray], kernel: np.ndarray
) -> "canvas.Figure":
    """The movement in one step at some sites, and the kernel on the axes `around` the middle of the domain."""
    figure, ((left, right),) = canvas.grid(1, 2, "Flow and kernel", (4.8, 4.6), right=0.7)
    positions, middle, stretch = sites.to_numpy().T, bounds.mean(axis=1, keepdims=True), 1.0
    if len(bounds) == 1:
        left.plot(positions[0], movement[:, 0], color=canvas.MODEL)
        right.plot(around[0], kernel, color=canvas.MODEL)
        right.plot(middle[0], [0], "+", color=canvas.ACCENT)
    else:
        stretch = max(1.0, np.floor(0.04 * np.ptp(bounds, axis=1).min() / (np.abs(movement).max() or np.inf)))
        left.quiver(*positions, *movement.T, color=canvas.MODEL, angles="xy", scale_units="xy", scale=1 / stretch)
        left.set(xlim=bounds[0], ylim=bounds[1], aspect="equal")
        image = right.pcolormesh(*around, kernel.reshape(len(around[0]), -1).T, cmap="Blues")
        figure.colorbar(image, ax=right, fraction=0.045)
        right.plot(*middle, "+", color=canvas.ACCENT, markersize=10)
        right.set_aspect("equal")
    canvas.name(left, "movement in one step" + (f", drawn {stretch:g} times as long" if stretch > 1 else ""))
    canvas.name(right, "what the middle (+) draws on")
    for panel in (left, right):
        for label, name in zip((panel.set_xlabel, panel.set_ylabel), sites.columns, strict=False):
            label(canvas.plain(name))
    return figure


def _draw(panel: "canvas.Axes", frames: Frames, step: int) -> Any:
    """One time. Returns what a colour bar can describe, if anything."""
    sites, values, order = frames.sites, frames.values[step], np.lexsort(frames.sites.T[::-1])
    scale = {"vmin": np.nanmin(frames.values), "vmax": np.nanmax(frames.values)}
    canvas.name(panel, frames.times[step])
    if sites.shape[1] == 1:
        curve, reach = values[order], frames.half_widths[step, order]
        canvas.band(panel, sites[order, 0], np.stack([curve, curve - reach, curve + reach]))
        panel.update_datalim(np.array([(sites[0, 0], end) for end in scale.values()]))
        return None
    across, along = (np.unique(axis) for axis in sites.T)
    panel.set_aspect("equal" if 0.25 < (np.ptp(along) or 1) / (np.ptp(across) or 1) < 4 else "auto")
    if frames.on_grid and min(len(across), len(along)) > 1:
        return panel.pcolormesh(across, along, values[order].reshape(len(across), -1).T, **scale)
    return panel.scatter(sites[:, 0], sites[:, 1], c=values, s=np.clip(4000 / len(sites), 2, 30), **scale)
