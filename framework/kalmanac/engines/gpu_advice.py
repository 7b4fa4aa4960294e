"""Tell a user, once, that a job is too small for a GPU to help."""

from functools import cache

from kalmanac.base import warn
from kalmanac.engines.bound import BoundModel

# From the size of a device, not from timings: it has thousands of threads to fill.
_FEW_SEARCHES, _FEW_STATES, _FEW_CELLS = 1000, 128, 128**2


def advise_if_small(model: BoundModel, series: int) -> None:
    """`series` are fitted at once, each from its restarts too."""
    few = _FEW_CELLS if model.dynamics.is_matrix_free else _FEW_STATES
    if series * (1 + model.options.restarts) < _FEW_SEARCHES and len(model.dynamics.states) < few:
        _say_once()


@cache
def _say_once() -> None:
    warn(
        "This job is too small for a GPU to help, and backend='numpy' is likely to be faster. A GPU wants a thousand "
        f"series or restarts at once, over {_FEW_STATES} states, or a field of over 128 x 128 pixels."
    )
