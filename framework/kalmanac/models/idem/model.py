"""The integro-difference equation model."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from kalmanac.base.checks import check_count
from kalmanac.base.codec import stored
from kalmanac.base.errors import DataError, KalmanacWarning, ModelError
from kalmanac.base.limits import memory_limit, require_memory
from kalmanac.base.seeds import generator
from kalmanac.estimation.loop import Estimate
from kalmanac.estimation.mapping import SystemMap
from kalmanac.estimation.problem import Problem
from kalmanac.estimation.settings import Settings
from kalmanac.models.base import Model, names_of
from kalmanac.models.idem.problem import IDEMProblem
from kalmanac.readers.roles import find_coordinates
from kalmanac.spatial.bases import BASES, Basis, Bisquare
from kalmanac.spatial.grid import default_grid, grid_bytes
from kalmanac.spatial.propagators import Kernel
from kalmanac.spatial.quadrature import RULES
from kalmanac.spatial.records import Records, as_table, read_records
from kalmanac.statespace.random import Simulation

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
        alpha_t = M alpha_{t-1} + eta_t,                alpha_0 ~ N(0, initial_var * I)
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
    initial_var : float or "flat", optional
        By default ten times what would explain all the variance of the data. "flat" makes alpha_1 diffuse.
    process_noise : {"scalar", "diagonal", "gram"}
        Var eta is process_var times the identity, a free diagonal, or process_var times Gram^-1.
    kernel : kalmanac.idem.Kernel, optional
        In place of the Gaussian one.
    time, coordinates, value, variance : str
        Column names. `coordinates` defaults to s1 and s2, or another usual pair. A `variance` column holds
        known noise variances, which replace obs_var.
    """

    kind: ClassVar[str] = "idem"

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
        if self.initial_var not in (None, "flat") and not (
            isinstance(self.initial_var, int | float) and self.initial_var >= 0
        ):
            raise ModelError(f"initial_var is a variance or 'flat'; it is {self.initial_var!r}.")
        if self.kernel is not None and (
            not isinstance(self.kernel, Kernel) or any(getattr(self, b) for b in _SHAPE_BASES)
        ):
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
        """A long table of data at the times 1 to `steps`, and the coefficients (T, m) behind them.

        `sites` is a table or array of sites, used at every time, or how many to draw afresh at each time
        within `bounds`. Covariates other than the coordinates are columns of that table.
        """
        steps, rng = check_count("steps", steps), generator(seed, 1)
        if isinstance(sites, int):
            if self.bounds is None:
                raise ModelError("To draw random sites the model needs its bounds.")
            bounds = np.array(self.bounds)
            sites = rng.uniform(bounds[:, 0], bounds[:, 1], (steps * check_count("sites", sites), len(bounds)))
            table = self._site_table(sites)
        else:
            table = pd.concat(
                [self._site_table(sites if covariates is None else covariates)] * steps, ignore_index=True
            )
        table = table.assign(**{self.time: np.arange(1, steps + 1).repeat(len(table) // steps), self.value: 0.0})
        model = self if self.initial_var is not None else replace(self, initial_var=0.0)
        return model._posterior(model._observe(table, None), params, Settings.of(**options)).simulation(
            generator(seed), False
        )

    def _site_table(self, sites: Any) -> pd.DataFrame:
        """Sites as a table with the model's coordinate columns."""
        if isinstance(sites, pd.DataFrame):
            return sites
        try:
            array = np.array(sites, float).reshape(len(sites), -1)
            return pd.DataFrame(array, columns=list(self.coordinates or ("s1", "s2")[: array.shape[1]]))
        except (TypeError, ValueError):
            raise DataError(f"Sites are a table, or an array with a column for each of {self.coordinates}.") from None

    def _observe(self, y: Any, covariates: Any) -> Any:
        if covariates is not None:
            raise DataError("An IDEM takes its covariates from the columns of the data table itself.")
        table = as_table(y, self.value)
        return self._named(table), table

    def _named(self, table: pd.DataFrame) -> "IDEM":
        """The model with the columns that it takes from this table. Those that `read_table` found serve as defaults."""
        found, names = table.attrs, {}
        if self.time not in table and found.get("time") in table:
            names["time"] = found["time"]
        if self.value not in table and len(found.get("series", ())) == 1:
            names["value"] = found["series"][0]
        named = replace(self, **names)
        return named if self.coordinates else replace(named, coordinates=named._find_coordinates(table))

    def _find_coordinates(self, table: pd.DataFrame) -> list[str]:
        columns = [str(name) for name in table]
        found = list(table.attrs.get("coordinates") or ())
        found = found if found and set(found) <= set(columns) else find_coordinates(columns)
        spare = set(columns) - {self.time, self.value, self.variance, *self.covariates, *found}
        if not found or (len(found) == 1 and spare):
            raise DataError(f"Say which of the columns {columns} are the coordinates, with coordinates=[...].")
        return found

    def _prepare(self, data: Any) -> tuple["IDEM", Records]:
        """The model with every choice that depends on the data written out, and its records."""
        named, table = data
        records = read_records(table, named)
        spanned = np.column_stack([records.sites.min(axis=0), records.sites.max(axis=0)])
        if self.bounds is None and not (np.ptp(spanned, axis=1) > 0).all():
            raise DataError(
                f"The sites do not vary along each of {named.coordinates}: name those that do in `coordinates`."
            )
        bounds = spanned if self.bounds is None else np.array(self.bounds)
        require_inside(spanned.T, bounds, named.coordinates, margin=1e-9)
        size = min(max(int(np.bincount(records.step).max()), 9), _MOST_FUNCTIONS if len(bounds) > 1 else 40)
        basis = (self.basis or Bisquare()).placed(bounds, size)
        count, steps = basis.count(len(bounds)), len(records.times)
        require_memory(
            40.0 * (steps + 4) * count**2, f"{steps:,} times of {count:,} basis functions", "Use a smaller basis."
        )
        shapes = {
            name: getattr(self, name).placed(bounds, 3 ** len(bounds)) for name in _SHAPE_BASES if getattr(self, name)
        }
        grid = default_grid(basis, bounds) if self.grid is None else self.grid
        grid = tuple(grid) if isinstance(grid, tuple | np.ndarray) else (grid,) * len(bounds)
        if len(grid) != len(bounds):
            raise ModelError(f"grid needs a number of points for each of the {len(bounds)} axes; it is {self.grid}.")
        grid = tuple(check_count("The points of grid", count, 6 if self.rule == "auto" else 2) for count in grid)
        initial_var = self.initial_var
        if initial_var is None:
            some = records.sites[:: 1 + len(records.z) // 2000]
            initial_var = 10 * float(records.z.var() / np.mean((basis.matrix(some, bounds) ** 2).sum(axis=1)))
        return replace(named, basis=basis, bounds=bounds, grid=grid, initial_var=initial_var, **shapes), records

    def _map(self, series: tuple[str, ...]) -> SystemMap:
        raise ModelError("An IDEM is fitted to one table of sites, not to a batch of series.")

    def _bind(self, data: Any, settings: Settings, pooled: bool, prepared: bool = False) -> IDEMProblem:
        if not isinstance(data, Records):
            self._map(())
        if settings.method == "mcem":
            raise ModelError("method='mcem' is for models with a `family`; an IDEM has exact EM, method='em'.")
        return IDEMProblem(self, data, settings)

    def _pooled(self, data: Any, settings: Settings) -> tuple["IDEM", IDEMProblem]:
        resolved, records = self._prepare(data)
        return resolved, resolved._bind(records, settings, pooled=True)

    def _estimate(
        self, data: Any, settings: Settings, start: Any, search: Callable[[Problem, Any], Estimate]
    ) -> tuple[Model, Problem, Estimate]:
        """Fit, check the result on a grid twice as fine, and refit there if it differs."""
        model, problem = self._pooled(data, settings)
        estimate = search(problem, start)
        for refinement in range(_REFINEMENTS + 1) if self.rule == "auto" and settings.max_iter != 0 else ():
            finer = replace(model, grid=tuple(2 * count - 1 for count in model.grid))
            if grid_bytes(finer.grid, len(problem.mapping.states)) > memory_limit() / 2:
                warnings.warn(
                    f"There is too little memory to check the grid {model.grid} against a finer one.",
                    KalmanacWarning,
                    3,
                )
                break
            again = IDEMProblem(finer, problem.records, replace(settings, restarts=0), problem.mapping.reduced)
            change = again.loglik(estimate.params[0]) - estimate.loglik[0]
            if abs(change) < max(_GRID_TOLERANCE, problem.precision * abs(estimate.loglik[0])):
                break
            if self.grid is not None or refinement == _REFINEMENTS:
                warnings.warn(
                    f"The grid {model.grid} is too coarse: doubling it moves the log-likelihood by {change:.3g}.",
                    KalmanacWarning,
                    3,
                )
                break
            refined = search(again, dict(zip(problem.space.names, estimate.params[0], strict=True)))
            model, problem, estimate = finer, again, estimate.continued_by(refined)
        return model, problem, estimate


def require_inside(sites: np.ndarray, bounds: np.ndarray, coordinates: tuple[str, ...], margin: float = 0.05) -> None:
    """Refuse sites (S, dimensions) further outside the domain than a `margin` of its size."""
    if sites.shape[1] != len(bounds):
        raise ModelError(f"bounds has {len(bounds)} axes, but the sites have the coordinates {list(coordinates)}.")
    slack = margin * np.ptp(bounds, axis=1)
    if (outside := (sites < bounds[:, 0] - slack) | (sites > bounds[:, 1] + slack)).any():
        row, axis = np.argwhere(outside)[0]
        raise DataError(
            f"A site has {coordinates[axis]} = {sites[row, axis]:g}, outside the model's bounds "
            f"{bounds[axis].tolist()}. Fit with wider bounds."
        )


def _checked_bounds(given: Any) -> tuple[tuple[float, ...], ...]:
    try:
        bounds = np.array(given, float).reshape(-1, 2)
    except (TypeError, ValueError):
        bounds = np.empty((0, 2))
    if len(bounds) not in (1, 2) or not (np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all()):
        raise ModelError(f"bounds is (lower, upper) for each of one or two axes; it is {given!r}.")
    return tuple(map(tuple, bounds.tolist()))
