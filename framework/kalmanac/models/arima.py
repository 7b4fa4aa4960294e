"""Seasonal ARIMA with regressors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base import DataError, ModelError, check_count, correlations, nan_like, require_memory, stored, warn
from kalmanac.data import Observations, Window, scales
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.protocols import Objective
from kalmanac.models.base import Model
from kalmanac.models.options import names_of
from kalmanac.parameters.constraints import Polynomial
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac.statespace import diffuse_columns, stationary_cov, stationary_cov_adjoint
from kalmanac_backends import System

_FREQUENCIES = 37  # which include those of a quarterly and a monthly season
_ROOT_SIZES = ((0.97, 0.87), (0.9, 0.99), (0.99, 0.96))  # of inverse AR and MA roots: a peak, a dip, a line


@stored("ARIMA")
@dataclass(frozen=True, eq=False, repr=False)
class ARIMA(Model):
    """y - mean - regressors @ coefficients is ARIMA, with polynomials 1 - ar_1 L - ... and 1 + ma_1 L + ...

    The estimates are stationary and invertible by construction. Differencing is part of the state, with a
    diffuse start, so gaps cost no data.

    Parameters
    ----------
    order : (p, d, q)
    seasonal_order : (P, D, Q, period)
    mean : bool, optional
        Whether to estimate a mean; by default unless the model is differenced, which removes it.
    regressors : sequence of str
        Covariate columns.
    measurement_noise : bool
        Add white noise to the observations.

    Examples
    --------
    >>> import kalmanac as km
    >>> fit = km.ARIMA(order=(2, 0, 0)).fit(km.dataset("sunspots"))
    >>> fit.params[["ar.1", "ar.2"]].round(2).tolist()
    [1.39, -0.69]
    """

    kind = "arima"

    order: Any = (1, 0, 0)
    seasonal_order: Any = (0, 0, 0, 0)
    mean: bool | None = None
    regressors: Any = ()
    measurement_noise: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, letters in (("order", ("p", "d", "q")), ("seasonal_order", ("P", "D", "Q", "period"))):
            given = getattr(self, name)
            if not isinstance(given, tuple) or len(given) != len(letters):
                raise ModelError(f"{name} is ({', '.join(letters)}); it is {given!r}.")
            for letter, value in zip(letters, given, strict=True):
                check_count(f"{letter} of {name}", value, 0)
        if any(self.seasonal_order[:3]):
            check_count("The period of seasonal_order", self.seasonal_order[3], 2)
        if self.mean and (self.order[1] or self.seasonal_order[1]):
            warn(
                "mean=True has no effect, since differencing removes a mean. For a drift, add the time as a regressor."
            )
        self._set("regressors", names_of("regressors", self.regressors))

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariate columns that the model uses."""
        return tuple(self.regressors)

    def dynamics(self, series: tuple[str, ...]) -> Dynamics:
        if len(series) != 1:
            raise DataError(
                f"ARIMA describes one series, and y has {len(series)}: pick one (data.columns), fit each "
                "(fit_many, data.separate=true), or use MARSS."
            )
        return _ARIMADynamics(self)


class _ARIMADynamics(Dynamics):
    """The ARMA part in Harvey's form, then the lags of the undifferenced series."""

    def __init__(self, model: ARIMA) -> None:
        (p, d, q), (P, D, Q, period) = model.order, model.seasonal_order
        self._period, self._size = period, max(p + P * period, q + Q * period + 1)
        r, m = self._size, self._size + d + D * period
        require_memory(80.0 * m * m, f"An ARIMA of {m:,} states", "Lower its orders or its period.")
        self._differences = np.ones(1)
        for lag in [1] * d + [period] * D:
            self._differences = np.convolve(self._differences, np.r_[1, np.zeros(lag - 1), -1])
        self.space = space = ParameterSpace()
        self._has_mean = (model.mean is None or model.mean) and m == r
        mean = space.add("mean") if self._has_mean else np.zeros(0, int)
        self._effects = np.concatenate([mean, space.add("coefficients", model.regressors)])
        self._factors = {
            name: space.add(name, range(1, order + 1), Polynomial(-1 if name.endswith("ma") else 1))
            for name, order in (("ar", p), ("ma", q), ("seasonal_ar", P), ("seasonal_ma", Q))
        }
        self._variance = space.add("innovation_var", None, SQUARE)[0]
        self._noise = space.add("measurement_var", None, SQUARE) if model.measurement_noise else None
        self.states = (*(f"arma.{i + 1}" for i in range(r)), *(f"lag.{i + 1}" for i in range(m - r)))

        self._design = np.concatenate([np.arange(r) == 0, -self._differences[1:]])[None, None, None]
        self._transition = np.zeros((1, 1, m, m))
        self._transition[..., :r, :r], self._transition[..., r:, r:] = np.eye(r, k=1), np.eye(m - r, k=-1)
        self._transition[..., r : r + 1, :] = self._design
        self._diffuse, self._has_ar = diffuse_columns(np.arange(m)[None] >= r), p + P > 0
        optional = {"transition": self._has_ar, "obs_cov": model.measurement_noise, "obs_intercept": len(self._effects)}
        self.differentiates = ("state_cov", "initial_cov", *(name for name, wanted in optional.items() if wanted))

    def system(self, params: np.ndarray, window: Window) -> System:
        r, (count, m) = self._size, (len(params), len(self.states))
        transition, state_cov, initial_cov = self._transition, np.zeros((count, 1, m, m)), np.zeros((count, m, m))
        if self._has_ar:
            transition = transition.repeat(count, axis=0)
            transition[:, 0, :r, 0] = -self._polynomial(params, "ar", -1)[:, 1:]
        impulse = self._polynomial(params, "ma", 1)[:, :r]
        state_cov[:, 0, :r, :r] = params[:, self._variance, None, None] * impulse[:, :, None] * impulse[:, None, :]
        initial_cov[:, :r, :r] = stationary_cov(transition[:, 0, :r, :r], state_cov[:, 0, :r, :r])
        obs_cov = np.zeros((1, 1, 1)) if self._noise is None else params[:, None, self._noise]
        intercept = np.zeros_like(obs_cov)
        if len(self._effects):
            intercept = self._regressors(window.covariates) @ params[:, self._effects, None]
        zeros = np.zeros((1, 1, m))
        start = (zeros[0], initial_cov, self._diffuse)
        return System(transition, state_cov, self._design, obs_cov, zeros, intercept, *start)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        r, out = self._size, np.zeros_like(params)
        arrays = (system.transition[:, 0], system.initial_cov, score["initial_cov"])
        by_transition, by_noise = stationary_cov_adjoint(*(array[:, :r, :r] for array in arrays))
        impulse = self._polynomial(params, "ma", 1)[:, :r]
        by_impulse = ((by_noise + score["state_cov"][:, 0, :r, :r]) @ impulse[..., None])[..., 0]
        out[:, self._variance] = (by_impulse * impulse).sum(axis=1)
        self._add_polynomial_adjoint(out, params, "ma", 1, 2 * params[:, self._variance, None] * by_impulse[:, 1:])
        if self._has_ar:
            by_first_column = by_transition[:, :, 0] + score["transition"][:, 0, :r, 0]
            self._add_polynomial_adjoint(out, params, "ar", -1, by_first_column)
        if self._noise is not None:
            out[:, self._noise] = score["obs_cov"][:, 0]
        if len(self._effects):
            out[:, self._effects] = (score["obs_intercept"].mT @ self._regressors(window.covariates))[:, 0]
        return out

    def _factor(self, params: np.ndarray, name: str, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The lags of one factor of a polynomial, and its coefficients (B, lags), with the leading one."""
        lags = np.arange(len(self._factors[name]) + 1) * (self._period if name.startswith("seasonal") else 1)
        return lags, np.column_stack([np.ones(len(params)), sign * params[:, self._factors[name]]])

    def _polynomial(self, params: np.ndarray, name: str, sign: int) -> np.ndarray:
        """(B, r + 1) coefficients of the product of the plain and the seasonal factor."""
        lags, plain = self._factor(params, name, sign)
        shifts, seasonal = self._factor(params, f"seasonal_{name}", sign)
        product = np.zeros((len(params), self._size + 1))
        for j, shift in enumerate(shifts):
            product[:, shift : shift + len(lags)] += seasonal[:, j, None] * plain
        return product

    def _add_polynomial_adjoint(
        self, out: np.ndarray, params: np.ndarray, name: str, sign: int, gradient: np.ndarray
    ) -> None:
        """`gradient` is for sign times the coefficients of lags 1, 2, ..."""
        lags, plain = self._factor(params, name, sign)
        shifts, seasonal = self._factor(params, f"seasonal_{name}", sign)
        by_pair = np.column_stack([np.zeros(len(params)), gradient])[:, lags[:, None] + shifts]
        out[:, self._factors[name]] = (by_pair @ seasonal[..., None])[:, 1:, 0]
        out[:, self._factors[f"seasonal_{name}"]] = (plain[:, None] @ by_pair)[:, 0, 1:]

    def _regressors(self, covariates: np.ndarray) -> np.ndarray:
        if not covariates.shape[2]:
            return np.ones((1, 1, 1))
        return np.concatenate([np.ones((*covariates.shape[:2], int(self._has_mean))), covariates], axis=2)

    def _differenced(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """y and its regressors after differencing, with the regressors zero where that y is missing."""
        regressors = nan_like(data.y, self._regressors(data.window.covariates)[..., : len(self._effects)])
        both, lost = np.concatenate([data.y, regressors], axis=2), len(self._differences) - 1
        both = np.concatenate([np.full((len(both), lost, both.shape[2]), np.nan), both], axis=1)
        lags = np.flatnonzero(self._differences)
        both = np.sum([self._differences[lag] * both[:, lost - lag :][:, : data.steps] for lag in lags], axis=0)
        return both[..., :1], np.nan_to_num(both[..., 1:])

    def start(self, data: Observations) -> Start:
        """Least squares for the effects, and Yule-Walker for the autoregression."""
        y, x = self._differenced(data)
        params, scale = np.zeros((len(y), len(self.space))), np.ones((len(y), len(self.space)))
        if len(self._effects):
            lengths = scales.positive(np.linalg.norm(x, axis=1))
            effects = (np.linalg.pinv(x / lengths[:, None]) @ np.nan_to_num(y)) / lengths[..., None]
            params[:, self._effects], y = effects[..., 0], y - x @ effects
        variance = scales.positive(scales.mean(y * y), scales.step_variance(data.y))
        if len(self._effects):
            scale[:, self._effects] = np.sqrt(variance * np.maximum(scales.count(y), 1)) / lengths
        for name, spacing in (("ar", 1), ("seasonal_ar", self._period)):
            if order := len(self._factors[name]):
                partials = scales.partial_autocorrelations(y, order, spacing)
                params[:, self._factors[name]] = Polynomial().constrain(np.arctanh(partials))
                variance = variance * (1 - partials**2).prod(axis=1, keepdims=True) if name == "ar" else variance
        params[:, self._variance] = scale[:, self._variance] = variance[:, 0]
        if self._noise is not None:
            params[:, self._noise] = scale[:, self._noise] = 0.3 * variance
        candidates = [params]
        ar, ma = self._factors["ar"], self._factors["ma"]
        if len(ar) and len(ma):  # nearly cancelling roots hide other maxima
            for root in (0.9, -0.7):
                candidates.append(params.copy())
                candidates[-1][:, ar], candidates[-1][:, ma[0]] = root * (np.arange(len(ar)) == 0), -0.8 * root
        return Start(np.stack(candidates, axis=1), scale)

    def alternatives(self, params: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Autoregressive and moving-average roots that nearly cancel fit any one peak or dip of the spectrum."""
        ar, ma = self._factors["ar"], self._factors["ma"]
        if min(len(ar), len(ma)) < 2:
            return super().alternatives(params, scale)
        cosines = np.cos(np.linspace(0, np.pi, _FREQUENCIES)).repeat(len(_ROOT_SIZES))
        ar_size, ma_size = np.tile(_ROOT_SIZES, (_FREQUENCIES, 1)).T
        points = params[:, None].repeat(len(cosines), axis=1)
        points[..., ar] = points[..., ma] = 0.0
        points[..., ar[0]], points[..., ar[1]] = 2 * ar_size * cosines, -(ar_size**2)
        points[..., ma[0]], points[..., ma[1]] = -2 * ma_size * cosines, ma_size**2
        return points

    def check(self, objective: Objective) -> None:
        """Refuse regressors that differencing removes or makes collinear."""
        if len(self._effects):
            data = objective.model.observed.rows
            x = self._differenced(replace(data, y=np.zeros_like(data.y)))[1].reshape(-1, len(self._effects))
            sizes, directions = np.linalg.eigh(correlations(x.T @ x))
            if sizes[0] < 1e-13:
                involved = np.isin(np.arange(len(self.space)), self._effects[np.abs(directions[:, 0]) > 1e-6])
                raise ModelError(
                    f"{self.space.listed(involved)} cannot be estimated: after any differencing, the regressors are "
                    "zero or collinear."
                )
