"""Run independent tasks on Dask."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from kalmanac_backends.devices import single_thread


def run_tasks(function: Callable[[Any], Any], items: Iterable[Any], client: Any = None) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(item)), computed by a `distributed.Client` or by Dask's threads."""
    import dask

    tasks = [dask.delayed(partial(function, item))() for item in items]
    with single_thread():
        yield from enumerate(dask.compute(*tasks, scheduler=client or "threads"))
