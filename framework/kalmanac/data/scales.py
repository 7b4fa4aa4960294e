"""Summaries of data with gaps, for start values. Each is (N, n), and unchanged by padding with NaN."""

import numpy as np


def total(values: np.ndarray) -> np.ndarray:
    """The sum over time without the gaps, added in order so that padding cannot change the rounding."""
    return np.where(np.isnan(values), 0.0, values).cumsum(axis=1)[:, -1]


def count(y: np.ndarray) -> np.ndarray:
    """How many values were observed."""
    return (~np.isnan(y)).sum(axis=1)


def mean(y: np.ndarray) -> np.ndarray:
    """The mean over time; 0 for an empty series."""
    return total(y) / np.maximum(count(y), 1)


def first(y: np.ndarray) -> np.ndarray:
    """The first observed value; 0 for an empty series."""
    return np.nan_to_num(np.take_along_axis(y, np.isnan(y).argmin(axis=1)[:, None], axis=1)[:, 0])


def changes(y: np.ndarray) -> np.ndarray:
    """(N, T, n): each observed value less the one observed before it."""
    if np.isnan(y).any():
        latest = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(y.shape[1])[:, None]), axis=1)
        before = np.take_along_axis(y, latest, axis=1)
    else:
        before = y
    return np.concatenate([np.full_like(y[:, :1], np.nan), y[:, 1:] - before[:, :-1]], axis=1)


def step_variance(y: np.ndarray) -> np.ndarray:
    """The mean square of the changes: the size of what a model has to predict. Always positive."""
    size = mean(changes(y) ** 2)
    return size if size.all() else positive(size, mean(y * y))


def positive(size: np.ndarray, fallback: np.ndarray | float = 1.0) -> np.ndarray:
    """`size`, or where it is zero the fallback, or where that is too, one."""
    return np.where(size > 0, size, np.where(np.asarray(fallback) > 0, fallback, 1.0))


def centred(y: np.ndarray) -> np.ndarray:
    """(N, T, n): y less its mean."""
    return y - mean(y)[:, None]


def partial_autocorrelations(y: np.ndarray, order: int, spacing: int = 1) -> np.ndarray:
    """(N, order): Yule-Walker estimates at multiples of `spacing`, averaged over the n series."""
    filled, steps = np.nan_to_num(centred(y)), y.shape[1]
    filled = np.concatenate([filled, np.zeros((len(y), order * spacing, y.shape[2]))], axis=1)
    products = [total(filled[:, :steps] * filled[:, k * spacing :][:, :steps]) for k in range(order + 1)]
    correlation = np.stack([(product / positive(products[0])).mean(axis=1) for product in products], axis=1)
    lags = np.abs(np.arange(order)[:, None] - np.arange(order))
    correlation[:, 0] = 1.0
    partials = np.zeros((len(y), order))
    for k in range(1, order + 1):
        partials[:, k - 1] = np.linalg.solve(correlation[:, lags[:k, :k]], correlation[:, 1 : k + 1, None])[:, -1, 0]
    return np.clip(partials, -0.95, 0.95)
