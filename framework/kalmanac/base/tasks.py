"""Run independent tasks, a bounded number at a time, on a Dask cluster or on this machine's threads."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any

from kalmanac_backends import KalmanacError, single_thread

_current = threading.local()


class WorkerLost(KalmanacError):
    """A task took down every worker that tried it."""


def run_tasks(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    client: Any = None,
    on_lost: Callable[[WorkerLost], Any] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(item)) as tasks finish, from a `distributed.Client` or from Dask's threads.

    Items are drawn, and results handed over, in the caller's thread. Tasks that a task starts run in turn on
    its own thread, so nesting can neither deadlock nor oversubscribe. `on_lost` gives the result of a task
    that kills its workers; by default that is an error.
    """
    if client is not None:
        return _on_cluster(function, enumerate(items), client, on_lost)
    if getattr(_current, "in_task", False):
        return enumerate(map(function, items))
    return _on_threads(function, enumerate(items))


def results_in_order(function: Callable[[Any], Any], items: Iterable[Any], client: Any = None) -> list[Any]:
    """`run_tasks` as a list in the order of the items, so that nothing can depend on which worker is first."""
    done = dict(run_tasks(function, items, client))
    return [done[position] for position in sorted(done)]


def submit(client: Any, function: Callable[[Any], Any], item: Any) -> Any:
    """The future of one task. `item` may be a future itself.

    The task travels sealed by cloudpickle: Dask would look for tasks inside the user's data, and would send a
    user's function by its name, which a worker elsewhere cannot import.
    """
    import cloudpickle
    from distributed import Future

    if isinstance(item, Future):
        return client.submit(_unsealed, cloudpickle.dumps((function,)), item, key=_key())
    return client.submit(_unsealed, cloudpickle.dumps((function, item)), key=_key())


def capacity(client: Any = None) -> int:
    """How many tasks can run at once."""
    if client is not None:
        return max(1, sum(client.nthreads().values()))
    import dask
    from dask.system import CPU_COUNT

    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def _key() -> str:
    """Dask merges tasks whose keys are equal."""
    return f"kalmanac-{uuid.uuid4().hex}"


def _task(function: Callable[[Any], Any], item: Any) -> Any:
    _current.in_task = True
    try:
        with single_thread():
            return function(item)
    finally:
        _current.in_task = False


def _on_threads(function: Callable[[Any], Any], waiting: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """The pool of Dask's threaded scheduler, fed directly: a graph would need all items before its first result."""
    from dask.threaded import ContextAwareThreadPoolExecutor

    width = capacity()
    pool = ContextAwareThreadPoolExecutor(width, thread_name_prefix="Dask-kalmanac")
    running: dict[Any, int] = {}
    try:
        while True:
            for position, item in itertools.islice(waiting, 2 * width - len(running)):
                running[pool.submit(_task, function, item)] = position
            if not running:
                return
            # Once Polars is loaded, as MLflow does if it can, Ctrl-C no longer ends a wait that has no time limit.
            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(
    function: Callable[[Any], Any],
    waiting: Iterator[tuple[int, Any]],
    client: Any,
    on_lost: Callable[[WorkerLost], Any] | None,
) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    running: dict[Any, tuple[int, Any]] = {}
    suspects: list[tuple[int, Any]] = []
    finishing = as_completed(loop=client.loop)
    width = capacity(client)
    try:
        for count in itertools.count(1):
            for position, item in itertools.islice(waiting, max(0, 2 * width - len(running))):
                future = submit(client, function, item)
                running[future] = position, item
                finishing.add(future)
            if not running:
                break
            future = next(finishing)
            position, item = running.pop(future)
            try:
                result = future.result()
            except KilledWorker:
                suspects.append((position, item))
            else:
                yield position, result
            if count % width == 0:  # workers come and go
                width = capacity(client)
    finally:
        for future in running:
            future.release()
    # The scheduler blames every task that a dead worker held, so each gets a trial of its own.
    for position, item in suspects:
        yield position, _alone(client, function, item, on_lost)


def _alone(client: Any, function: Callable[[Any], Any], item: Any, on_lost: Callable[[WorkerLost], Any] | None) -> Any:
    from distributed import KilledWorker

    try:
        return submit(client, function, item).result()
    except KilledWorker:
        error = WorkerLost("Every worker that took this task died, most likely for lack of memory.")
    if on_lost is None:
        raise error
    return on_lost(error)


def _unsealed(sealed: bytes, *future: Any) -> Any:
    return _task(*pickle.loads(sealed), *future)
