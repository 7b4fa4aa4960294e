"""Checks of the numbers that users pass as options."""

from statistics import NormalDist
from typing import Any

import numpy as np

from kalmanac.base.errors import ModelError


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}; it is {value!r}.")
    return int(value)


def normal_quantile(level: float) -> float:
    """How many standard deviations a central interval of this level reaches to each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; it is {level}.")
    return NormalDist().inv_cdf(0.5 + level / 2)
