"""Plots of an IDEM over space."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from kalmanac.base.errors import ModelError
from kalmanac.data.spacing import show
from kalmanac.plots import canvas
from kalmanac.results.field import Field
from kalmanac.spatial.bases import lattice_points

if TYPE_CHECKING:
    from kalmanac.models.idem.view import IDEMPosterior

_TITLES = {"mean": "Mean of {}", "se": "Standard error of {}", "process": "{} less its covariates' part"}


def by_time(field: Field, what: str, level: float = 0.95) -> Figure:
    """Up to twelve maps, evenly spread over the times, on one colour scale."""
    values, title = _values(field, what)
    steps = np.unique(np.linspace(0, len(values) - 1, canvas.MOST_PANELS).round().astype(int))
    columns = min(len(steps), 4)
    figure, axes = canvas.grid(-(-len(steps) // columns), columns, title, _panel_size(field), right=0.6)
    for panel in axes.flat[len(steps) :]:
        panel.remove()
    drawn = [_draw(panel, field, values, step, level) for panel, step in zip(axes.flat, steps, strict=False)]
    if drawn[0] is not None:
        figure.colorbar(drawn[0], ax=list(axes.flat[: len(steps)]), fraction=0.03, pad=0.02, aspect=30)
    return figure


def animate(field: Field, what: str, path: str | os.PathLike[str], seconds_per_step: float) -> None:
    """A frame for each time."""
    values, title = _values(field, what)
    figure, ((panel,),) = canvas.grid(1, 1, title, (5.0, 4.4), right=0.4)
    if (image := _draw(panel, field, values, 0, 0.95)) is not None:
        figure.colorbar(image, ax=panel)
    writer = PillowWriter(fps=1 / seconds_per_step)  # type: ignore[arg-type]
    with writer.saving(figure, os.fspath(path), 80):
        for step in range(len(values)):
            panel.clear()
            _draw(panel, field, values, step, 0.95)
            writer.grab_frame()


def flow(posterior: "IDEMPosterior") -> Figure:
    """Where the field at each place comes from in one step, and the kernel at the middle of the domain."""
    model, propagator, params = posterior.model, posterior._base.mapping.propagator, posterior.params
    bounds = np.array(model.bounds)
    figure, ((left, right),) = canvas.grid(1, 2, "Flow and kernel", (4.8, 4.6), right=0.7)
    sites = lattice_points([np.linspace(lower, upper, 23)[1::2] for lower, upper in bounds])
    middle = bounds.mean(axis=1)[None]
    if hasattr(propagator, "shape_at"):
        movement, (_, width, offset) = -propagator.shape_at(params, sites)[2], propagator.shape_at(params, middle)
        reach = np.abs(offset).max() + 3 * np.sqrt(width[0])
    else:
        points = posterior._base.mapping.grid.points
        weights = np.abs(propagator.kernel(params, sites, points))
        movement, reach = (
            sites - weights @ points / weights.sum(axis=1, keepdims=True),
            np.ptp(bounds, axis=1).min() / 3,
        )
    around = [np.linspace(centre - reach, centre + reach, 161) for centre in middle[0]]
    kernel = propagator.kernel(params, middle, lattice_points(around))[0]
    canvas.name(left, "movement in one step")
    canvas.name(right, "what the middle (+) draws on")
    if len(bounds) == 1:
        left.plot(sites[:, 0], movement[:, 0], color=canvas.MODEL)
        right.plot(around[0], kernel, color=canvas.MODEL)
        right.plot(middle[0], [0], "+", color=canvas.ACCENT)
    else:
        stretch = max(1.0, np.floor(0.04 * np.ptp(bounds, axis=1).min() / (np.abs(movement).max() or np.inf)))
        left.quiver(*sites.T, *movement.T, color=canvas.MODEL, angles="xy", scale_units="xy", scale=1 / stretch)
        canvas.name(left, "movement in one step" + f", drawn {stretch:g} times as long" * bool(stretch > 1))
        left.set(xlim=bounds[0], ylim=bounds[1], aspect="equal")
        figure.colorbar(right.pcolormesh(*around, kernel.reshape(161, 161).T, cmap="Blues"), ax=right, fraction=0.045)
        right.plot(*middle.T, "+", color=canvas.ACCENT, markersize=10)
        right.set_aspect("equal")
    for panel in (left, right):
        for label, name in zip((panel.set_xlabel, panel.set_ylabel), model.coordinates, strict=False):
            label(canvas.plain(name))
    return figure


def _values(field: Field, what: str) -> tuple[np.ndarray, str]:
    if what not in _TITLES:
        raise ModelError(f"A field can show its {', '.join(_TITLES)}; not {what!r}.")
    what = "process" if what == "mean" and np.isnan(field._mean).all() else what
    values = {"mean": field._mean[0], "se": field._se[0], "process": field._process}[what]
    return np.where(np.isfinite(values), values, np.nan), _TITLES[what].format(canvas.plain(field._name))


def _panel_size(field: Field) -> tuple[float, float]:
    extent = np.ptp(field._sites.to_numpy(), axis=0)
    return 2.9, 2.0 if len(extent) == 1 else 0.7 + 2.1 * float(np.clip(extent[1] / (extent[0] or 1), 0.5, 1.5))


def _draw(panel: Axes, field: Field, values: np.ndarray, step: int, level: float) -> Any:
    """One time. Returns what a colour bar can describe, if anything."""
    sites, scale = field._sites.to_numpy(), Normalize(np.nanmin(values), np.nanmax(values))
    order = np.lexsort(sites.T[::-1])
    canvas.name(panel, f"{field._times.name} " * (field._times.dtype.kind in "iuf") + show(field._times[step]))
    if sites.shape[1] == 1:
        curve = values[step, order]
        reach = (field._bounds(level)[1] - field._mean)[0, step, order] * (not np.array_equal(values, field._se[0]))
        canvas.band(panel, sites[order, 0], (curve, curve - reach, curve + reach))
        panel.update_datalim(np.array([(sites[0, 0], scale.vmin), (sites[0, 0], scale.vmax)]))
        return None
    across, along = (np.unique(axis) for axis in sites.T)
    panel.set_aspect("equal" if 0.25 < (np.ptp(along) or 1) / (np.ptp(across) or 1) < 4 else "auto")
    if field._is_grid and min(len(across), len(along)) > 1:
        return panel.pcolormesh(across, along, values[step, order].reshape(len(across), -1).T, norm=scale)
    return panel.scatter(sites[:, 0], sites[:, 1], c=values[step], norm=scale, s=np.clip(4000 / len(sites), 2, 30))


def _over_the_domain(what: str, posterior: "IDEMPosterior", level: float = 0.95) -> Figure:
    return by_time(posterior.predict(None, 0, None), what, level)


PLOTS: dict[str, Callable[..., Figure]] = {
    "maps": partial(_over_the_domain, "mean"),
    "errors": partial(_over_the_domain, "se"),
    "flow": flow,
}
