"""The choices of an IDEM that depend on its data: which columns, what domain, how fine a basis, how wide a prior."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, check_count, require_memory, warn
from kalmanac.readers.roles import find_coordinates
from kalmanac.spatial.bases import Basis, Bisquare, stretched
from kalmanac.spatial.domain import Domain, is_latitude, is_longitude, side_by_side
from kalmanac.spatial.first_field import range_like
from kalmanac.spatial.grid import default_grid
from kalmanac.spatial.layout import lattice_for, range_of
from kalmanac.spatial.pixels import Lattice, Pixels
from kalmanac.spatial.records import Records

SHAPE_BASES = ("offset_basis", "amplitude_basis", "width_basis")
MOST_FUNCTIONS = 130
_WIDE = 10  # times the variance of the data
_BYTES_PER_VALUE, _BYTES_PER_VALUE_WITH_GAPS = 150.0, 600.0
_VALUES_FOR_A_RANGE = 2**18
_MANY_CELLS = 64**2  # from here on a varying flow has five functions along each axis by default, and not three


def named_columns(model: Any, table: pd.DataFrame) -> dict[str, Any]:
    """The columns that a model takes from this table. Those that `read_table` found serve as defaults."""
    found, names = table.attrs, {"time": model.time, "value": model.value}
    if model.time not in table and found.get("time") in table:
        names["time"] = found["time"]
    if model.value not in table and len(found.get("series", ())) == 1:
        names["value"] = found["series"][0]
    coordinates = model.coordinates or _find_coordinates(
        table, {*names.values(), model.variance, *model.covariate_names}
    )
    if model.geographic is None and any(map(is_longitude, coordinates)) and any(map(is_latitude, coordinates)):
        warn(
            f"The coordinates {' and '.join(coordinates)} look like degrees, and a degree of longitude is taken to be "
            "as long as one of latitude. Give geographic=True for distances in km, or geographic=False to keep this."
        )
    return names | {"coordinates": coordinates}


def _find_coordinates(table: pd.DataFrame, taken: set[str]) -> list[str]:
    columns = [str(name) for name in table]
    found = list(table.attrs.get("coordinates") or ())
    found = found if found and set(found) <= set(columns) else find_coordinates(columns)
    if len(found) not in (1, 2) or (len(found) == 1 and set(columns) - taken - set(found)):
        raise DataError(f"Say which of the columns {columns} are the coordinates, with coordinates=[...].")
    return found


def domain_of(model: Any, bounds: Any) -> Domain:
    """A model's domain, if it had these bounds."""
    bounds = np.array(bounds, float)
    has_cells = isinstance(model.basis, Pixels) and model.basis.shape is not None
    rim = 0.501 / (np.array(Lattice.of(model.basis, bounds).counts) - 1) if has_cells else 0.0
    return Domain(bounds, model.coordinates or ("s1", "s2")[: len(bounds)], bool(model.geographic), rim)


def grid_shape(model: Any, grid: Any, dimensions: int) -> tuple[int, ...]:
    """The integration points along each axis."""
    counts = tuple(grid) if isinstance(grid, tuple | np.ndarray) else (grid,) * dimensions
    if len(counts) != dimensions:
        raise ModelError(f"grid needs a number of points for each of the {dimensions} axes; it is {model.grid}.")
    return tuple(check_count("The points of grid", count, 6 if model.rule == "auto" else 2) for count in counts)


def require_room_for_pixels(lattice: Lattice, steps: int, has_gaps: bool) -> None:
    """Refuse a grid that is too large, before anything of its size exists."""
    size = (_BYTES_PER_VALUE_WITH_GAPS if has_gaps else _BYTES_PER_VALUE) * (steps + 2) * lattice.size
    advice = "Use fewer times, or coarser cells, as in km.idem.Pixels(shape=256)."
    require_memory(size, f"A field of {lattice} pixels at {steps:,} times", advice)


def domain_for(model: Any, records: Records) -> Domain:
    """The model's bounds, or else the range of the sites."""
    is_in_degrees = model.geographic and len(model.coordinates) == 2
    sites = side_by_side(records.sites, model.coordinates) if is_in_degrees else records.sites
    if model.bounds is None and not (np.ptp(range_of(sites), axis=1) > 0).all():
        raise DataError(
            f"The sites do not vary along each of {model.coordinates}: name those that do in `coordinates`."
        )
    domain = domain_of(model, range_of(sites) if model.bounds is None else model.bounds)
    domain.require_inside(range_of(domain.turned(sites)).T, margin=1e-9)
    return domain


def placed(model: Any, records: Records, signal: np.ndarray) -> dict[str, Any]:
    """Every option that was left to the data. `signal` is the values, on the scale of the field."""
    domain = domain_for(model, records)
    domain.warn_of_distortion()
    on_pixels = isinstance(model.basis, Pixels)
    found = (_on_pixels if on_pixels else _on_basis)(model, domain, records, signal)
    domain, dimensions = domain_of(model, found["bounds"]), len(domain.bounds)
    per_axis = 5 if on_pixels and found["basis"].count(dimensions) >= _MANY_CELLS else 3
    shapes = {name: getattr(model, name) for name in SHAPE_BASES if getattr(model, name)}
    shapes = {name: _placed(shape, domain, per_axis**dimensions) for name, shape in shapes.items()}
    places = found["basis"].count(dimensions) if on_pixels else math.prod(found["grid"])
    for name, shape in shapes.items():
        count = shape.count(dimensions)
        require_memory(8 * count * max(places, 1000), f"An {name} of {count:,} functions", "Use a smaller basis.")
    return found | shapes


def _placed(basis: Basis, domain: Domain, size: int) -> Any:
    """Centres are kept in the user's coordinates, as the bounds are."""
    return stretched(stretched(basis, domain.scale).placed(domain.extent, size), 1 / domain.scale)


def _on_basis(model: Any, domain: Domain, records: Records, signal: np.ndarray) -> dict[str, Any]:
    dimensions, steps = len(domain.bounds), len(records.times)
    size = min(max(int(np.bincount(records.step).max()), 9), MOST_FUNCTIONS if dimensions > 1 else 40)
    basis = _placed(model.basis or Bisquare(), domain, size)
    count = basis.count(dimensions)
    what, advice = f"{steps:,} times of {count:,} basis functions", 'Use a smaller basis, or basis="pixels".'
    require_memory(40.0 * (steps + 4) * count**2, what, advice)
    grid = grid_shape(model, default_grid(basis, domain.extent) if model.grid is None else model.grid, dimensions)
    initial_var = model.initial_var
    if initial_var is None:
        some = domain.positions(records.sites[:: 1 + len(signal) // 2000])
        values = stretched(basis, domain.scale).matrix(some, domain.extent)
        initial_var = {"first": _WIDE * float(signal.var() / np.mean((values**2).sum(axis=1)))}
    return {"basis": basis, "bounds": domain.bounds, "grid": grid, "initial_var": initial_var}


def _on_pixels(model: Any, domain: Domain, records: Records, signal: np.ndarray) -> dict[str, Any]:
    positions, per_time = domain.positions(records.sites), np.bincount(records.step)
    lattice = lattice_for(model.basis, positions, int(per_time.max()), None if model.bounds is None else domain.extent)
    has_gaps = model.family is not None or per_time[per_time > 0].min() < lattice.size
    require_room_for_pixels(lattice, len(records.times), has_gaps)
    initial_var = model.initial_var
    if initial_var is None:
        some = (records.step - records.step[0]) % (1 + len(per_time) * lattice.size // _VALUES_FOR_A_RANGE) == 0
        steps = np.unique(records.step[some], return_inverse=True)[1]
        frames = np.full((steps.max() + 1, lattice.size), np.nan)
        frames[steps, lattice.cells_of(positions[some])] = signal[some]
        initial_var = {"range": range_like(frames.reshape(-1, *lattice.shape), lattice)}
    basis = replace(model.basis, shape=lattice.counts)
    return {"basis": basis, "bounds": lattice.bounds / domain.scale[:, None], "initial_var": initial_var}
