"""The one source of random numbers."""

import numpy as np

from kalmanac.base.checks import check_count


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The random numbers of one task, which depend on the seed and the task's number alone."""
    return np.random.default_rng(np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=stream))
