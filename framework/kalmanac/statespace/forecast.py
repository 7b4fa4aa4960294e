"""A prediction with the labels of the data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanac.data import Labelled, Labels, as_dataset
from kalmanac.plots import series as plots
from kalmanac.statespace.prediction import Prediction, warn_if_absurd

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Forecast:
    """The distribution of the next steps, with the parameters taken as known. Shapes are those of y."""

    def __init__(self, prediction: Prediction, labels: Labels, past_y: np.ndarray, past_labels: Labels) -> None:
        self._prediction, self._labels, self._past_y, self._past_labels = prediction, labels, past_y, past_labels
        self._first = past_y.shape[1]  # steps before its own
        warn_if_absurd(prediction, past_y, labels.series)

    @property
    def mean(self) -> Labelled:
        """The mean of y."""
        return self._labels.like_y(self._prediction.y.mean)

    @property
    def median(self) -> Labelled:
        """The value that y is as likely to exceed as not. Under a family it can lie far below the mean."""
        return self._labels.like_y(self._median)

    @property
    def se(self) -> Labelled:
        """The standard deviation of y, observation noise included."""
        return self._labels.like_y(np.sqrt(self._prediction.y.var))

    @property
    def signal_mean(self) -> Labelled:
        """The mean of the signal."""
        return self._labels.like_y(self._prediction.signal.mean)

    @property
    def signal_se(self) -> Labelled:
        """The standard deviation of the signal, without observation noise."""
        return self._labels.like_y(np.sqrt(self._prediction.signal.var))

    def interval(self, level: float = 0.95, *, signal: bool = False) -> tuple[Labelled, Labelled]:
        """A central interval for each step.

        Parameters
        ----------
        level : float
            The probability that it holds.
        signal : bool
            Give the interval of the signal, and not that of y.

        Returns
        -------
        lower, upper
            Each shaped as `mean`.
        """
        lower, upper = self._prediction.signal.band(level)[1:] if signal else self._prediction.interval(level)
        return self._labels.like_y(lower), self._labels.like_y(upper)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The forecast as a tidy table.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            A row per time and series, with `mean`, `se`, `lower`, `upper`, `signal_mean` and `signal_se`. Under a
            family, the `median` follows the mean.
        """
        y, signal, (lower, upper) = self._prediction.y, self._prediction.signal, self._prediction.interval(level)
        columns = {"mean": y.mean} | ({"median": self._median} if self._prediction.has_family else {})
        columns |= {"se": np.sqrt(y.var), "lower": lower, "upper": upper}
        columns |= {"signal_mean": signal.mean, "signal_se": np.sqrt(signal.var)}
        return self._labels.tidy(columns, self._labels.series, "series", first=self._first)

    def to_xarray(self, level: float = 0.95) -> "Dataset":
        """`to_frame` over the dimensions time and series.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        xarray.Dataset
        """
        return as_dataset(self.to_frame(level))

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the latest data, then the forecast with its interval. A mean that rests on a few draws gives way to
        the median.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        mean, past, future_times = self._prediction.y.mean, self._past_labels, self._labels.index
        seen = self._past_y.shape[1]
        axis = past.times(seen + mean.shape[1]) if future_times is None else past.times(seen).append(future_times)
        rests_on_few = np.isfinite(self._prediction.effective).any()
        line, what = (self._median, "Median forecast") if rests_on_few else (mean, "Forecast")
        band = np.stack([line, *self._prediction.interval(level)])[:, 0]
        return plots.forecast(f"{what}, with {level:.0%} interval", axis, past.series, self._past_y[0], band)

    @property
    def _median(self) -> np.ndarray:
        return np.asarray(self._prediction.quantiles([0.5])[0])

    def __repr__(self) -> str:
        return repr(self.to_frame())
