"""Checks of the numbers and flags that users pass as options."""

from statistics import NormalDist
from typing import Any

import numpy as np

from kalmanac.base.errors import ModelError, warn
from kalmanac.base.limits import MAX_COUNTS

_BEYOND_ANY_SIZE = 10**36  # the estimates of memory take powers of a count, which must stay within the floats


def check_count(name: str, value: Any, minimum: int = 1, *, limit: str | None = None) -> int:
    """Refuse anything but a whole number from `minimum` up to what `MAX_COUNTS` has for `limit` or `name`."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if is_whole and name != "seed" and abs(int(value)) > _BEYOND_ANY_SIZE:
        raise ModelError(f"{name} is far beyond any size that can be computed.")
    if not is_whole or value < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}; it is {value!r}.")
    if value > (maximum := MAX_COUNTS.get(limit or name, value)):
        raise ModelError(f"{name} may be at most {maximum:,}; it is {value:,}.")
    return int(value)


def warn_if_text(**flags: Any) -> None:
    """Warn of options that are True or False and were given as words: even "no" counts as True."""
    for name, value in flags.items():
        if isinstance(value, str) and value:
            warn(f"{name}={value!r} is text, which counts as True. Write {name}=True or {name}=False.")


def tail_shares(level: float) -> list[float]:
    """The probabilities below the two ends of a central interval of this level."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; it is {level}.")
    return [0.5 - level / 2, 0.5 + level / 2]


def normal_quantile(level: float) -> float:
    """How many standard deviations a central interval of this level reaches to each side."""
    return NormalDist().inv_cdf(tail_shares(level)[1])
