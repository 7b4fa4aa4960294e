"""Where models written for release 0.1 find `kalmanac.data.scales`."""

from kalmanac.data.scales import centred, changes, count, first, mean, positive, step_variance

__all__ = ["centred", "changes", "count", "first", "mean", "positive", "step_variance"]
