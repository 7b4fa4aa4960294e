"""Run independent tasks, a bounded number at a time, on a Dask cluster or on this machine's threads."""

import itertools
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import contextmanager, suppress
from typing import Any

from kalmanac_backends import KalmanacError, single_thread

_current = threading.local()
# Once Polars is loaded, as MLflow does if it can, Ctrl-C no longer ends a wait that has no time limit.
_SECONDS_PER_WAIT = 0.2
_SECONDS_BETWEEN_COUNTS = 1.0  # of the workers, which come and go


class WorkerLost(KalmanacError):
    """A task took down every worker that tried it."""


class ClusterLost(KalmanacError):
    """The scheduler has gone, and the tasks with it."""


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

    arguments = (
        [cloudpickle.dumps((function,)), item] if isinstance(item, Future) else [cloudpickle.dumps((function, item))]
    )
    with _connected(client):
        return client.submit(_unsealed, *arguments, key=_key())


def capacity(client: Any = None) -> int:
    """How many tasks can run at once."""
    if client is not None:
        return max(1, sum(_threads(client)))
    import dask
    from dask.system import CPU_COUNT

    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def count_workers(client: Any) -> int:
    """How many workers a cluster has at present."""
    return len(_threads(client))


def _threads(client: Any) -> list[int]:
    with _connected(client):
        return list(client.nthreads().values())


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
            for future in wait(running, _SECONDS_PER_WAIT, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(
    function: Callable[[Any], Any],
    waiting: Iterator[tuple[int, Any]],
    client: Any,
    on_lost: Callable[[WorkerLost], Any] | None,
) -> Iterator[tuple[int, Any]]:
    suspects = []
    for position, item, result in _attempts(function, waiting, client):
        if isinstance(result, WorkerLost):
            suspects.append((position, item))
        else:
            yield position, result
    # The scheduler blames every task that a dead worker held, so each gets a trial of its own.
    for suspect in suspects:
        [(position, _, result)] = _attempts(function, iter([suspect]), client)
        if isinstance(result, WorkerLost):
            if on_lost is None:
                raise result
            result = on_lost(result)
        yield position, result


def _attempts(
    function: Callable[[Any], Any], waiting: Iterator[tuple[int, Any]], client: Any
) -> Iterator[tuple[int, Any, Any]]:
    """Yield (position, item, result). The result of a task that the scheduler gave up on is a `WorkerLost`."""
    from distributed import KilledWorker

    running: dict[Any, tuple[int, Any]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    width, counted = capacity(client), time.monotonic()
    try:
        while True:
            for position, item in itertools.islice(waiting, max(0, 2 * width - len(running))):
                future = submit(client, function, item)
                running[future] = position, item
                future.add_done_callback(finished.put)
            if not running:
                return
            future = None
            with suppress(queue.Empty):
                future = finished.get(timeout=_SECONDS_PER_WAIT)
            if future is not None:
                try:
                    with _connected(client, future):
                        result = future.result()
                except KilledWorker:
                    result = WorkerLost("Every worker that took this task died, most likely for lack of memory.")
                yield *running.pop(future), result
            if time.monotonic() > counted + _SECONDS_BETWEEN_COUNTS:
                width, counted = capacity(client), time.monotonic()
    finally:
        for future in running:
            future.release()


@contextmanager
def _connected(client: Any, future: Any = None) -> Iterator[None]:
    """Dask has several errors for a lost scheduler; the user needs one. A task's own error passes."""
    lost = ClusterLost("The connection to the Dask scheduler was lost: it has stopped, or the network has failed.")
    if client.status != "running":
        raise lost
    try:
        yield
    except Exception as error:
        if future is not None and future.status == "error":
            raise
        if client.status != "running" or isinstance(error, OSError | CancelledError):
            raise lost from error
        raise


def _unsealed(sealed: bytes, *future: Any) -> Any:
    return _task(*pickle.loads(sealed), *future)
