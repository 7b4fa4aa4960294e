"""The integro-difference equation model."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from kalmanac.base import DataError, ModelError, check_count, generator, memory_limit, require_memory, stored, warn
from kalmanac.engines.choice import objective_for
from kalmanac.engines.options import FitOptions
from kalmanac.engines.protocols import Conditional, Objective, loglik_at
from kalmanac.engines.sites import ObservedSites
from kalmanac.estimation.maximise import Estimate
from kalmanac.models.base import Model, Search
from kalmanac.models.idem.dynamics import FieldDynamics
from kalmanac.models.idem.view import FieldView
from kalmanac.models.options import names_of
from kalmanac.readers.roles import find_coordinates
from kalmanac.readers.sites import as_table
from kalmanac.results.view import View, simulation
from kalmanac.spatial.bases import BASES, Basis, Bisquare
from kalmanac.spatial.grid import Grid, default_grid, grid_bytes
from kalmanac.spatial.propagators import Kernel
from kalmanac.spatial.quadrature import RULES
from kalmanac.spatial.records import Columns, Records, read_records, require_inside
from kalmanac.spatial.reduction import Reduced
from kalmanac.statespace import Simulation

_SHAPE_BASES = ("offset_basis", "amplitude_basis", "width_basis")
_MOST_FUNCTIONS = 130
_GRID_TOLERANCE = 0.5  # in log-likelihood, when the grid is doubled
_REFINEMENTS = 2


@stored("IDEM")
@dataclass(frozen=True, eq=False, repr=False)
class IDEM(Model):
    """A field over one or two dimensions that a kernel carries from each time to the next.

    ::

        z_t(s)  = phi(s)' alpha_t + x(s)' beta + e,     Var e = obs_var
        alpha_t = M alpha_{t-1} + eta_t                 (for the first state, see `initial_var`)
        kernel(s, r) = amplitude * exp(-|r - s - offset(s)|^2 / width)     (the field moves along -offset)
        M = Gram^-1 * integral of phi(s) kernel(s, r) phi(r)' dr ds

    The data are a long table, an xarray object or the path of a file. Sites may differ at every time.

    Parameters
    ----------
    basis, offset_basis, amplitude_basis, width_basis
        From `kalmanac.idem`, or a name or dict such as ``{"kind": "cosine", "per_axis": 8}``. The basis is
        by default bisquare at two resolutions, placed from the data, and the others constant.
    bounds : ((lower, upper), ...), optional
        The domain; by default the range of the sites.
    grid : int or sequence of int, optional
        Integration points per axis. By default the fit starts with enough for the basis, and refines
        until doubling them moves the log-likelihood by less than 0.5. A given grid is only checked.
    rule : {"auto", "rectangle", "trapezoid"}
        "auto" integrates the Gaussian kernel in closed form, and holds for any width. The others are sums
        over points, for comparison with other programs; they are not checked.
    covariates : sequence of str
        Columns of x besides the intercept.
    initial_var : float, {"first": float} or "flat", optional
        A number is the variance of alpha_0, a step before the data; "first" and "flat" give the prior of alpha_1
        itself. The default is a wide "first", which lets the first field lie anywhere, whatever the kernel.
    process_noise : {"scalar", "diagonal", "gram"}
        Var eta is process_var times the identity, a free diagonal, or process_var times Gram^-1.
    kernel : kalmanac.idem.Kernel, optional
        In place of the Gaussian one.
    time, coordinates, value, variance : str
        Column names. `coordinates` defaults to s1 and s2, or another usual pair. A `variance` column holds
        known noise variances, which replace obs_var.

    Examples
    --------
    >>> import kalmanac as km
    >>> line = km.IDEM(km.idem.Cosine(8), bounds=[0, 1], initial_var=1.0)
    >>> truth = dict(amplitude=7, width=0.005, offset_x=0.06, process_var=0.1, obs_var=0.2, beta=1)
    >>> rows = line.simulate(truth, steps=30, sites=50).y
    >>> fit = line.fit(rows)
    >>> fit.converged, fit.predict([0.25, 0.5], steps=2).mean.shape
    (True, (32, 2))
    """

    kind = "idem"

    basis: Any = None
    offset_basis: Any = None
    bounds: Any = None
    grid: Any = None
    rule: str = "auto"
    covariates: Any = ()
    initial_var: Any = None
    amplitude_basis: Any = None
    width_basis: Any = None
    process_noise: str = "scalar"
    kernel: Any = None
    time: str = "time"
    coordinates: Any = None
    value: str = "z"
    variance: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("basis", *_SHAPE_BASES):
            if not isinstance(given := getattr(self, name), Basis | None):
                self._set(name, BASES.build(given, default_kind="bisquare"))
        self._set("covariates", names_of("covariates", self.covariates))
        self._set("coordinates", names_of("coordinates", self.coordinates) or None)
        self._set("initial_var", "flat" if self.initial_var == math.inf else self.initial_var)
        for name, choices in (("rule", RULES), ("process_noise", ("scalar", "diagonal", "gram"))):
            if getattr(self, name) not in choices:
                raise ModelError(f"{name} is one of {', '.join(choices)}; it is {getattr(self, name)!r}.")
        is_first = isinstance(self.initial_var, dict) and set(self.initial_var) == {"first"}
        variance = self.initial_var["first"] if is_first else self.initial_var
        is_variance = isinstance(variance, int | float) and 0 <= variance < math.inf
        if not is_variance and self.initial_var not in (None, "flat"):
            raise ModelError(f"initial_var is a variance, {{'first': variance}} or 'flat'; it is {self.initial_var!r}.")
        has_shapes = any(getattr(self, name) for name in _SHAPE_BASES)
        if self.kernel is not None and (has_shapes or not isinstance(self.kernel, Kernel)):
            raise ModelError(
                "kernel is a kalmanac.idem.Kernel, and takes the place of the offset, amplitude and width bases."
            )
        if len(self.coordinates or ()) > 2:
            raise ModelError(f"An IDEM has one or two coordinates, not {list(self.coordinates)}.")
        if self.bounds is not None:
            self._set("bounds", _checked_bounds(self.bounds))

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return tuple(self.covariates)

    @property
    def reader_options(self) -> dict[str, Any]:
        """The keywords with which `read_table` gives a table for this model."""
        roles = ("time", "coordinates", "value")
        named = {role: getattr(self, role) for role in roles if getattr(self, role) != getattr(IDEM, role)}
        return {"layout": "spatial", "covariates": [*self.covariates, *filter(None, [self.variance])]} | named

    def simulate(
        self,
        params: Any,
        steps: int | None = None,
        seed: int = 0,
        covariates: Any = None,
        *,
        sites: Any = 200,
        **options: Any,
    ) -> Simulation:
        """Draw data from the model.

        Parameters
        ----------
        params : dict or Series
            A value for each parameter, by name.
        steps, seed : int
            The times are 1 to `steps`.
        covariates : table, optional
            Another name for a table of `sites`.
        sites : int, array or table
            Sites for every time, or how many to draw afresh at each time within `bounds`. Covariates other than the
            coordinates are columns of that table.
        **options
            `backend`, `dtype` and `filter`, as for `fit`.

        Returns
        -------
        Simulation
            A long table of data, and the coefficients (T, m) behind them.
        """
        steps, rng = check_count("steps", steps), generator(seed, 1)
        if isinstance(sites, int):
            if self.bounds is None:
                raise ModelError("To draw random sites the model needs its bounds.")
            lower, upper = np.transpose(self.bounds)
            points = rng.uniform(lower, upper, (steps * check_count("sites", sites), len(lower)))
            table = self._columns.site_table(points)
        else:
            table = self._columns.site_table(sites if covariates is None else covariates)
            table = pd.concat([table] * steps, ignore_index=True)
        table = table.assign(**{self.time: np.arange(1, steps + 1).repeat(len(table) // steps), self.value: 0.0})
        model: IDEM = self if self.initial_var is not None else replace(self, initial_var=0.0)
        return simulation(model._view_at(table, None, params, FitOptions.of(**options)), seed, anchored=False)

    def dynamics(self, series: tuple[str, ...] = ()) -> FieldDynamics:
        """The dynamics of the basis's coefficients.

        Parameters
        ----------
        series : tuple of str
            Not used: a field moves in the same way wherever it is observed.

        Returns
        -------
        Dynamics
            They need `basis`, `bounds`, `grid` and `initial_var`, which a fit otherwise takes from the data.
        """
        if any(option is None for option in (self.basis, self.bounds, self.grid, self.initial_var)):
            raise ModelError("Without data, an IDEM's dynamics need its basis, bounds, grid and initial_var.")
        bounds = np.array(self.bounds)
        grid = Grid(self.basis.placed(bounds, _MOST_FUNCTIONS), bounds, self._grid_shape(self.grid, bounds), self.rule)
        shapes = {name.removesuffix("_basis"): getattr(self, name) for name in _SHAPE_BASES}
        return FieldDynamics(grid, self.kernel or shapes, self.process_noise, self.initial_var)

    @property
    def _columns(self) -> Columns:
        return Columns(self.time, self.coordinates, self.value, self.covariates, self.variance)

    def _objective(self, y: Any, covariates: Any, options: FitOptions) -> tuple[Self, Objective]:
        if covariates is not None:
            raise DataError("An IDEM takes its covariates from the columns of the data table itself.")
        table = as_table(y, self.value)
        named: Self = self._named(table)
        records = read_records(table, named._columns)
        resolved: Self = named._placed(records)
        return resolved, resolved._bind(records, options, pooled=True)

    def _bind(self, data: Any, options: FitOptions, pooled: bool, prepared: bool = False) -> Objective:
        return self._bind_reduced(data, Reduced(data, self.basis, np.array(self.bounds)), options)

    def _bind_reduced(self, records: Records, reduced: Reduced, options: FitOptions) -> Objective:
        dynamics = self.dynamics()
        return objective_for(dynamics, ObservedSites(records, reduced, self._columns, dynamics.space), options, True)

    def _view(self, conditional: Conditional) -> View:
        return FieldView(conditional, self._columns)

    def _refine(
        self, resolved: Self, objective: Objective, estimate: Estimate, search: Search
    ) -> tuple[Self, Objective, Estimate]:
        """Check the result on a grid twice as fine, and refit there if it differs."""
        sites, options = cast(ObservedSites, objective.model.observed), replace(objective.model.options, restarts=0)
        for refinement in range(_REFINEMENTS + 1) if self.rule == "auto" and options.max_iter != 0 else ():
            finer: Self = replace(resolved, grid=tuple(2 * count - 1 for count in resolved.grid))
            if grid_bytes(finer.grid, len(objective.model.dynamics.states)) > memory_limit() / 2:
                warn(f"There is too little memory to check the grid {resolved.grid} against a finer one.")
                break
            on_finer = finer._bind_reduced(sites.data, sites.reduced, options)
            change = loglik_at(on_finer, estimate.params) - estimate.loglik[0]
            if abs(change) < max(_GRID_TOLERANCE, objective.relative_error * abs(estimate.loglik[0])):
                break
            if self.grid is not None or refinement == _REFINEMENTS:
                warn(f"The grid {resolved.grid} is too coarse: doubling it moves the log-likelihood by {change:.3g}.")
                break
            refined = search(on_finer, objective.model.space.label(estimate.params[0], "start"))
            resolved, objective, estimate = finer, on_finer, estimate.continued_by(refined)
        return resolved, objective, estimate

    def _grid_shape(self, grid: Any, bounds: np.ndarray) -> tuple[int, ...]:
        grid = tuple(grid) if isinstance(grid, tuple | np.ndarray) else (grid,) * len(bounds)
        if len(grid) != len(bounds):
            raise ModelError(f"grid needs a number of points for each of the {len(bounds)} axes; it is {self.grid}.")
        return tuple(check_count("The points of grid", count, 6 if self.rule == "auto" else 2) for count in grid)

    def _named(self, table: pd.DataFrame) -> Self:
        """The model with the columns that it takes from this table. Those that `read_table` found serve as defaults."""
        found, names = table.attrs, {}
        if self.time not in table and found.get("time") in table:
            names["time"] = found["time"]
        if self.value not in table and len(found.get("series", ())) == 1:
            names["value"] = found["series"][0]
        named: Self = replace(self, **names)
        return named if self.coordinates else replace(named, coordinates=named._find_coordinates(table))

    def _find_coordinates(self, table: pd.DataFrame) -> list[str]:
        columns = [str(name) for name in table]
        found = list(table.attrs.get("coordinates") or ())
        found = found if found and set(found) <= set(columns) else find_coordinates(columns)
        spare = set(columns) - {self.time, self.value, self.variance, *self.covariates, *found}
        if not found or (len(found) == 1 and spare):
            raise DataError(f"Say which of the columns {columns} are the coordinates, with coordinates=[...].")
        return found

    def _placed(self, records: Records) -> Self:
        """The model with every choice that depends on the data written out."""
        spanned = np.column_stack([records.sites.min(axis=0), records.sites.max(axis=0)])
        if self.bounds is None and not (np.ptp(spanned, axis=1) > 0).all():
            raise DataError(
                f"The sites do not vary along each of {self.coordinates}: name those that do in `coordinates`."
            )
        bounds = spanned if self.bounds is None else np.array(self.bounds)
        require_inside(spanned.T, bounds, self.coordinates, margin=1e-9)
        size = min(max(int(np.bincount(records.step).max()), 9), _MOST_FUNCTIONS if len(bounds) > 1 else 40)
        basis = (self.basis or Bisquare()).placed(bounds, size)
        count, steps = basis.count(len(bounds)), len(records.times)
        what = f"{steps:,} times of {count:,} basis functions"
        require_memory(40.0 * (steps + 4) * count**2, what, "Use a smaller basis.")
        given = {name: getattr(self, name) for name in _SHAPE_BASES}
        shapes = {name: shape.placed(bounds, 3 ** len(bounds)) for name, shape in given.items() if shape}
        grid = self._grid_shape(default_grid(basis, bounds) if self.grid is None else self.grid, bounds)
        initial_var = self.initial_var
        if initial_var is None:
            some = records.sites[:: 1 + len(records.z) // 2000]
            wide = 10 * float(records.z.var() / np.mean((basis.matrix(some, bounds) ** 2).sum(axis=1)))
            initial_var = {"first": wide}
        return replace(self, basis=basis, bounds=bounds, grid=grid, initial_var=initial_var, **shapes)


def _checked_bounds(given: Any) -> tuple[tuple[float, ...], ...]:
    try:
        bounds = np.array(given, float).reshape(-1, 2)
    except (TypeError, ValueError):
        bounds = np.empty((0, 2))
    if len(bounds) not in (1, 2) or not (np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all()):
        raise ModelError(f"bounds is (lower, upper) for each of one or two axes; it is {given!r}.")
    return tuple(map(tuple, bounds.tolist()))
