"""Residuals of a Gaussian model, and tests of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from kalmanac.base import ModelError, at_step, check_count
from kalmanac.statespace import Filter, SystemAndData, disturbances, noise_variances
from kalmanac_backends import HOST, linalg

KINDS = ("innovations", "cholesky", "smoothed", "state")


def gaussian_residuals(source: SystemAndData, kind: str, standardize: bool) -> np.ndarray:
    """Residuals with a batch axis. One that has no variance is 0."""
    if kind not in KINDS:
        raise ModelError(f"Unknown kind of residual {kind!r}: choose one of {', '.join(KINDS)}.")
    if kind == "innovations":
        signal = Filter(source).predicted_signal
        values, var = source.y - signal.mean, signal.var + noise_variances(source.system)
    elif kind == "cholesky":
        innovations, cov, defined = observed_innovations(source, Filter(source))
        lower, var = linalg.ldl(HOST, cov)
        values = np.where(defined, (HOST.invert_lower(lower) @ innovations[..., None])[..., 0], np.nan)
    else:
        mean, _, var = disturbances(source)["state" if kind == "state" else "obs"]
        last = np.arange(mean.shape[1])[:, None] == mean.shape[1] - 1
        values = np.where(last if kind == "state" else np.isnan(source.y), np.nan, mean)
    return values * np.sqrt(linalg.reciprocal(HOST, var)) if standardize else values


def observed_innovations(source: SystemAndData, filtered: Filter) -> tuple[np.ndarray, ...]:
    """Innovations and their covariances, zero where missing or diffuse, and where they are defined."""
    predicted = filtered.predicted_y
    innovations = source.y - predicted.mean
    defined = ~np.isnan(innovations)
    return np.nan_to_num(innovations), predicted.spread * defined[..., None] * defined[..., None, :], defined


def whitening_factors(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L and the diagonal of D in cov = L D L', and the matrix that makes such values independent and standard."""
    lower, pivots = linalg.ldl(HOST, cov)
    return lower, pivots, np.sqrt(linalg.reciprocal(HOST, pivots))[..., None] * HOST.invert_lower(lower)


def resample_innovations(source: SystemAndData, rng: np.random.Generator) -> np.ndarray:
    """Data whose standardised innovations are drawn from the fitted ones (Stoffer and Wall 1991).

    Values that resolve a diffuse state keep their innovation.
    """
    filtered, system = Filter(source), source.system
    innovations, cov, defined = observed_innovations(source, filtered)
    lower, pivots, whitener = whitening_factors(cov)
    standard = (whitener @ innovations[..., None])[..., 0]
    change = np.zeros_like(standard)
    for i in range(standard.shape[-1]):
        usable = defined[..., i] & (pivots[..., i] > 0)
        if len(pool := standard[..., i][usable]):
            change[..., i][usable] = rng.choice(pool - pool.mean(), len(pool)) - pool
    y = source.y + ((lower * np.sqrt(pivots)[..., None, :]) @ change[..., None])[..., 0]
    pushes = filtered.predicted.cov_with(system.design) @ (whitener.mT @ change[..., None])
    shift = np.zeros_like(pushes[:, 0])
    for t in range(y.shape[1]):
        y[:, t] += (at_step(system.design, t) @ shift)[..., 0]
        shift = at_step(system.transition, t) @ (shift + pushes[:, t])
    return y


def autocorrelations(values: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1, 2, ... of (N, T) values with gaps, and how many pairs each rests on."""
    seen = ~np.isnan(values)
    centred = np.where(seen, values - values[seen].mean(), 0.0)
    products = np.array([(centred[:, k:] * centred[:, : values.shape[1] - k]).sum() for k in range(lags + 1)])
    pairs = np.array([(seen[:, k:] & seen[:, : values.shape[1] - k]).sum() for k in range(1, lags + 1)], int)
    return products[1:] / (products[0] or np.nan), pairs


def diagnose(residuals: np.ndarray, series: Sequence[str], lags: int | None) -> pd.DataFrame:
    """Ljung-Box and Jarque-Bera statistics for each series of (N, T, n) residuals. Gaps keep their place."""
    rows = []
    for values in np.moveaxis(residuals, -1, 0):
        kept = values[~np.isnan(values)]
        row = [len(kept), *[np.nan] * 5]
        if len(kept) > 3 and kept.std() > 0:
            wanted = min(10, max(1, len(kept) // 5)) if lags is None else check_count("lags", lags)
            correlations, pairs = autocorrelations(values, min(wanted, values.shape[1] - 1))
            used = int((pairs > 0).sum())
            box = len(kept) * (len(kept) + 2) * (correlations**2 / np.maximum(pairs, 1)).sum() if used else np.nan
            standard = (kept - kept.mean()) / kept.std()
            bera = len(kept) / 6 * (np.mean(standard**3) ** 2 + (np.mean(standard**4) - 3) ** 2 / 4)
            row[1:] = used, box, chdtrc(used, box), bera, chdtrc(2, bera)
        rows.append(row)
    columns = ["n", "lags", "ljung_box", "ljung_box_p", "jarque_bera", "jarque_bera_p"]
    return pd.DataFrame(rows, pd.Index(series, name="series"), columns)
