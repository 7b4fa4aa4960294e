"""The parameters of an ARIMA process, and the polynomials that they multiply out to."""

from collections.abc import Sequence

import numpy as np

from kalmanac.base import require_memory
from kalmanac.parameters.constraints import Polynomial
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac_backends import Arma


class Process:
    """An `ArmaForm`. `effects`, `factors` and `variance` are positions in `space`."""

    def __init__(
        self, order: Sequence[int], seasonal_order: Sequence[int], mean: bool | None, regressors: Sequence[str]
    ) -> None:
        (p, d, q), (P, D, Q, self.period) = order, seasonal_order
        self.arma_states = max(p + P * self.period, q + Q * self.period + 1)
        m = self.arma_states + d + D * self.period
        require_memory(80.0 * m * m, f"An ARIMA of {m:,} states", "Lower its orders or its period.")
        self.differences = np.ones(1)
        for lag in [1] * d + [self.period] * D:
            self.differences = np.convolve(self.differences, np.r_[1, np.zeros(lag - 1), -1])
        self.space = space = ParameterSpace()
        self._has_mean = (mean is None or mean) and not (d or D)
        level = space.add("mean") if self._has_mean else np.zeros(0, int)
        self.effects = np.concatenate([level, space.add("coefficients", regressors)])
        self.factors = {
            name: space.add(name, range(1, count + 1), Polynomial(-1 if name.endswith("ma") else 1))
            for name, count in (("ar", p), ("ma", q), ("seasonal_ar", P), ("seasonal_ma", Q))
        }
        self.variance = space.add("innovation_var", None, SQUARE)[0]
        self._ar = _Product(self.factors["ar"], self.factors["seasonal_ar"], self.period, -1)
        self._ma = _Product(self.factors["ma"], self.factors["seasonal_ma"], self.period, 1)
        self.ar_lags = np.unique(self._ar.lags)[1:]

    def regressors(self, covariates: np.ndarray) -> np.ndarray:
        if not covariates.shape[2]:
            return np.ones((1, 1, len(self.effects)))
        return np.concatenate([np.ones((*covariates.shape[:2], int(self._has_mean))), covariates], axis=2)

    def at(self, params: np.ndarray) -> Arma:
        return Arma(self._ar.at(params), self._ma.at(params), params[:, self.variance], params.take(self.effects, 1))

    def adjoint(self, params: np.ndarray, score: Arma) -> np.ndarray:
        out = np.zeros_like(params)
        out[:, self.variance], out[:, self.effects] = score.variance, score.effects
        self._ar.enter_adjoint(out, params, score.ar)
        self._ma.enter_adjoint(out, params, score.ma)
        return out


class _Product:
    """(1 + sign * plain_1 L + ...) (1 + sign * seasonal_1 L^period + ...), from the positions of the coefficients."""

    def __init__(self, plain: np.ndarray, seasonal: np.ndarray, period: int, sign: int) -> None:
        self._plain, self._seasonal, self._sign = plain, seasonal, sign
        self.lags = np.arange(len(plain) + 1) + period * np.arange(len(seasonal) + 1)[:, None]

    def at(self, params: np.ndarray) -> np.ndarray:
        plain = self._factor(params, self._plain)
        if not len(self._seasonal):
            return plain
        product, seasonal = np.zeros((len(params), self.lags[-1, -1] + 1)), self._factor(params, self._seasonal)
        for j, shift in enumerate(self.lags[:, 0].tolist()):
            product[:, shift : shift + plain.shape[1]] += seasonal[:, j, None] * plain
        return product

    def enter_adjoint(self, out: np.ndarray, params: np.ndarray, gradient: np.ndarray) -> None:
        if not len(self._seasonal):
            out[:, self._plain] = self._sign * gradient[:, 1:]
            return
        by_pair = self._sign * gradient.take(self.lags, axis=1)
        out[:, self._plain] = (self._factor(params, self._seasonal)[:, None] @ by_pair)[:, 0, 1:]
        out[:, self._seasonal] = np.vecdot(by_pair[:, 1:], self._factor(params, self._plain)[:, None])

    def _factor(self, params: np.ndarray, positions: np.ndarray) -> np.ndarray:
        factor = np.ones((len(params), len(positions) + 1))
        factor[:, 1:] = self._sign * params.take(positions, axis=1)
        return factor
