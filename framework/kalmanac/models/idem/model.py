"""The integro-difference equation model."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from kalmanac.base import (
    ADDED,
    DataError,
    ModelError,
    check_count,
    generator,
    memory_limit,
    options_of,
    require_memory,
    stored,
    warn,
)
from kalmanac.engines.choice import objective_for
from kalmanac.engines.family_sites import FamilyAtSites, signal_like
from kalmanac.engines.options import FitOptions
from kalmanac.engines.protocols import Conditional, Objective, loglik_at
from kalmanac.engines.sites import AtSites, NormalAtSites
from kalmanac.estimation.maximise import Estimate
from kalmanac.families.assignment import columns_of
from kalmanac.models.base import Model, Search
from kalmanac.models.idem import placement
from kalmanac.models.idem.dynamics import FieldDynamics
from kalmanac.models.idem.estimators import BasisEstimator, PixelEstimator
from kalmanac.models.idem.options import BY_BASIS, checked
from kalmanac.models.idem.pixel_dynamics import PixelDynamics
from kalmanac.models.idem.view import FieldView
from kalmanac.readers.sites import as_table
from kalmanac.results.field import Field
from kalmanac.results.field_data import FieldSimulation, Readings
from kalmanac.results.setting import Setting
from kalmanac.results.view import View, simulation
from kalmanac.spatial.bases import stretched
from kalmanac.spatial.correlation import correlation_of
from kalmanac.spatial.domain import Domain
from kalmanac.spatial.grid import Grid, grid_bytes
from kalmanac.spatial.pixels import Lattice, Pixels
from kalmanac.spatial.records import Columns, read_records

_GRID_TOLERANCE = 0.5  # in log-likelihood, when the grid is doubled
_REFINEMENTS = 2
_RANDOM_SITES = 200
_BYTES_PER_ROW = 100.0  # of a simulation: as a table, as records, and as the result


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
        by default bisquare at two resolutions, placed from the data, and the others constant. With
        ``basis="pixels"`` the state is the field itself on a grid, at any resolution; only the offset may then vary.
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
    initial_var : float, matrix, {"first": either} or "flat", optional
        A number or a matrix is the covariance of alpha_0, a step before the data; "first" and "flat" give the prior of
        alpha_1 itself.
        The default is a wide "first", which lets the first field lie anywhere, whatever the kernel.
        For pixels it is the long-run field plus a smooth one, whose variance `first_var` is estimated.
    process_noise : {"scalar", "diagonal", "gram", "matern"}, dict, callable or array_like
        Var eta is process_var times the identity, a free diagonal, or process_var times Gram^-1 or a given matrix.
        Or eta is a field whose covariance is process_var times a given function of distance, or Matern's with a
        `process_range` and a `process_smoothness`; ``{"kind": "matern", "smoothness": 1.5}`` fixes one of those.
        The default is "matern" for pixels, and otherwise "scalar".
    kernel : kalmanac.idem.Kernel, kalmanac.idem.Expansion or dict, optional
        In place of the Gaussian one. A dict holds the arguments of an `Expansion`.
    time, coordinates, value, variance : str
        Column names. `coordinates` defaults to s1 and s2, or another usual pair. A `variance` column holds
        known noise variances, which replace obs_var.
    family : Family, str or dict, optional
        The distribution of z given its signal phi(s)' alpha_t + x(s)' beta, in place of normal noise. An argument
        such as an exposure is a number or the name of a column.
    geographic : bool, optional
        Whether the coordinates are longitude and latitude in degrees. Bounds and centres are then in degrees too,
        and every distance is in km. Left out, they are not, and names such as lon and lat get a warning.
    initial_mean : float or sequence, optional
        The mean of each coefficient, at the time that `initial_var` describes; by default zero.
    obs_correlation : callable or dict, optional
        The correlation of the noise of two readings at one time: a function of their distance, or Matern's as
        ``{"range": ..., "smoothness": 0.5, "share": 1.0}``, where `share` is the correlation at no distance.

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
    process_noise: Any = BY_BASIS
    kernel: Any = None
    time: str = "time"
    coordinates: Any = None
    value: str = "z"
    variance: str | None = None
    family: Any = field(default=None, metadata=ADDED)
    geographic: bool | None = field(default=None, metadata=ADDED)
    initial_mean: Any = field(default=None, metadata=ADDED)
    obs_correlation: Any = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in checked(options_of(self)).items():
            self._set(name, value)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return self._with_family_columns(*self.covariates)

    @property
    def reader_options(self) -> dict[str, Any]:
        """The keywords with which `read_table` gives a table for this model."""
        roles = ("time", "coordinates", "value")
        named = {role: getattr(self, role) for role in roles if getattr(self, role) != getattr(IDEM, role)}
        return {"layout": "spatial", "covariates": [*self.covariate_names, *filter(None, [self.variance])]} | named

    def simulate(
        self,
        params: Any,
        steps: int | None = None,
        seed: int = 0,
        covariates: Any = None,
        *,
        sites: Any = None,
        **options: Any,
    ) -> FieldSimulation:
        """Draw data from the model.

        Parameters
        ----------
        params : dict or Series
            A value for each parameter, by name.
        steps, seed : int
            The times are 1 to `steps`.
        covariates : table, optional
            Another name for a table of `sites`.
        sites : int, array or table, optional
            Sites for every time, or how many to draw afresh at each time within `bounds`: by default 200 or, for
            pixels, every cell. Covariates other than the coordinates are columns of that table.
        **options
            `backend`, `dtype` and `filter`, as for `fit`.

        Returns
        -------
        FieldSimulation
            A long table of data, and the coefficients (T, m) behind them. Its `field` is the process.
        """
        steps, rng = check_count("steps", steps), generator(seed, 1)
        sites = sites if covariates is None else covariates
        if self.bounds is None and isinstance(sites, int | np.integer | None):
            raise ModelError("To choose sites the model needs its bounds.")
        if sites is None and isinstance(self.basis, Pixels):
            lattice = Lattice.of(self.basis, np.array(self.bounds))
            placement.require_room_for_pixels(lattice, steps, has_gaps=False)
            sites = lattice.points
        sites = _RANDOM_SITES if sites is None else sites
        are_drawn = isinstance(sites, int | np.integer)
        count = check_count("sites", sites) if are_drawn else len(table := self._columns.site_table(sites))
        require_memory(_BYTES_PER_ROW * steps * count, f"Simulating {steps:,} steps at {count:,} sites")
        if are_drawn:
            lower, upper = np.transpose(self.bounds)
            table = self._columns.site_table(rng.uniform(lower, upper, (steps * count, len(lower))))
        else:
            table = pd.concat([table] * steps, ignore_index=True)
        table = table.assign(**{self.time: np.arange(1, steps + 1).repeat(len(table) // steps)})
        table[self.value] = float(self.family is not None and not self.family.discrete)  # which any family can give
        keeps_prior = self.initial_var is not None or isinstance(self.basis, Pixels)
        model: IDEM = self if keeps_prior else replace(self, initial_var=0.0)
        view = model._view_at(table, None, params, FitOptions.of(**options))
        return cast(FieldSimulation, simulation(view, seed, anchored=False))

    def as_field(self: Self, y: Any) -> Field:
        """Data as they are, without any fit, to plot, animate or write as NetCDF.

        Parameters
        ----------
        y
            As for `fit`.

        Returns
        -------
        Field
            Its `mean` has a column for each site, with NaN at the times without a value there.
        """
        table = as_table(y, self.value)
        named: Self = replace(self, **placement.named_columns(self, table))
        records = read_records(table, named._columns)
        return Readings(Setting(records, named._columns, placement.domain_for(named, records), None))

    def dynamics(self, series: tuple[str, ...] = ()) -> FieldDynamics | PixelDynamics:
        """The dynamics of the basis's coefficients.

        Parameters
        ----------
        series : tuple of str
            Not used: a field moves in the same way wherever it is observed.

        Returns
        -------
        Dynamics
            They need `basis`, `bounds`, `initial_var` and, but for pixels, `grid`, which a fit
            otherwise takes from the data.
        """
        on_pixels = isinstance(self.basis, Pixels)
        if any(option is None for option in (self.basis, self.bounds, on_pixels or self.grid, self.initial_var)):
            raise ModelError("Without data, an IDEM's dynamics need its basis, bounds, grid and initial_var.")
        extent, scale = self._domain.extent, self._domain.scale
        shapes = {name.removesuffix("_basis"): stretched(getattr(self, name), scale) for name in placement.SHAPE_BASES}
        if on_pixels:
            return PixelDynamics(self.basis, extent, shapes["offset"], self.process_noise, self.initial_var)
        basis = stretched(self.basis, scale).placed(extent, placement.MOST_FUNCTIONS)
        grid = Grid(basis, extent, placement.grid_shape(self, self.grid, len(extent)), self.rule)
        return FieldDynamics(grid, self.kernel or shapes, self.process_noise, self.initial_var, self.initial_mean)

    @property
    def _columns(self) -> Columns:
        arguments = () if self.family is None else tuple(dict.fromkeys(columns_of(self.family)))
        return Columns(self.time, self.coordinates, self.value, self.covariates, self.variance, arguments)

    @property
    def _domain(self) -> Domain:
        return placement.domain_of(self, self.bounds)

    def _objective(self, y: Any, covariates: Any, options: FitOptions) -> tuple[Self, Objective]:
        if covariates is not None:
            raise DataError("An IDEM takes its covariates from the columns of the data table itself.")
        table = as_table(y, self.value)
        named: Self = replace(self, **placement.named_columns(self, table))
        records = read_records(table, named._columns)
        del table  # which may be a gigabyte
        signal = records.z if self.family is None else signal_like(self.family, records, named._columns)
        resolved: Self = replace(named, **placement.placed(named, records, signal))
        return resolved, resolved._bind(records, options, pooled=True)

    def _bind(self, data: Any, options: FitOptions, pooled: bool, prepared: bool = False) -> Objective:
        dynamics = self.dynamics()
        parts = (data, stretched(self.basis, self._domain.scale), self._domain, self._columns, dynamics.space)
        if self.family is None:
            observed: AtSites = NormalAtSites(*parts, correlation_of(self.obs_correlation))
        else:
            observed = FamilyAtSites(*parts, self.family)
        return objective_for(dynamics, observed, options, True)

    def _view(self, conditional: Conditional) -> View:
        return FieldView((PixelEstimator if isinstance(self.basis, Pixels) else BasisEstimator)(conditional))

    def _refine(
        self, resolved: Self, objective: Objective, estimate: Estimate, search: Search
    ) -> tuple[Self, Objective, Estimate]:
        """Check the result on a grid twice as fine, and refit there if it differs."""
        sites, options = cast(AtSites, objective.model.observed), replace(objective.model.options, restarts=0)
        is_checked = resolved.grid is not None and self.rule == "auto" and options.max_iter != 0
        for refinement in range(_REFINEMENTS + 1) if is_checked else ():
            finer: Self = replace(resolved, grid=tuple(2 * count - 1 for count in resolved.grid))
            if grid_bytes(finer.grid, len(objective.model.dynamics.states)) > memory_limit() / 2:
                warn(f"There is too little memory to check the grid {resolved.grid} against a finer one.")
                break
            dynamics = finer.dynamics()
            dynamics.space = objective.model.space  # which the sites have added to
            on_finer = objective_for(dynamics, sites, options, True)
            change = loglik_at(on_finer, estimate.params) - estimate.loglik[0]
            if abs(change) < max(_GRID_TOLERANCE, objective.relative_error * abs(estimate.loglik[0])):
                break
            if self.grid is not None or refinement == _REFINEMENTS:
                warn(f"The grid {resolved.grid} is too coarse: doubling it moves the log-likelihood by {change:.3g}.")
                break
            refined = search(on_finer, objective.model.space.label(estimate.params[0], "start"))
            resolved, objective, estimate = finer, on_finer, estimate.continued_by(refined)
        return resolved, objective, estimate
