"""Runs the chunks of a simulation on a dask.distributed cluster.

A worker needs only the package: the checked spec, with its tables, travels with the job. Each run's random numbers
are keyed by its number, so the results have the same bits as those from threads.
"""

import pickle
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from epiloom.compiler.common.diagnostics import EpiloomWarning, make_error

Runner = Callable[..., Any]
_CONNECT_SECONDS = 10
# Several tasks for each thread keep all busy to the end, and make a lost worker cheap.
_TASKS_PER_THREAD = 4
#: On a worker: the runner of the latest job, so that a model is lowered once and not for every task.
_latest: dict[str, Runner] = {}
_lock = threading.Lock()


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    """Give a Dask client: `scheduler` itself if it is one, or else a temporary connection to that address."""
    try:
        import distributed
    except ImportError:
        raise make_error("no-dask", None) from None
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise make_error("no-scheduler", None, address=scheduler, reason=error) from None
    with client:
        yield client


def run_remotely(
    scheduler: Any, make_runner: Callable[[], Runner], make_tasks: Callable[[int], Iterable[tuple[Any, ...]]]
) -> Iterator[Any]:
    """Yield `runner(*task)` for each task, in order, computed on a Dask cluster.

    `make_runner` is pickled, and called once on each worker. `make_tasks` is told how many tasks can be in flight
    at once. `scheduler` is a client or a scheduler's address.
    """
    job = pickle.dumps(make_runner)
    with _client(scheduler) as client:
        import distributed

        name, pending = uuid.uuid4().hex, deque[Any]()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task and not as scattered data, so that the scheduler can make it again when a worker is lost.
            sent = client.submit(bytes, job, key=f"epiloom-job-{name}")
        window = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
        try:
            for number, task in enumerate(make_tasks(window)):
                pending.append(
                    client.submit(_run_task, name, sent, *task, key=f"epiloom-chunk-{name}-{number}")
                )
                if len(pending) > window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except (distributed.KilledWorker, distributed.CancelledError, ImportError) as error:
            raise make_error("cluster-failed", None, reason=error) from None
        finally:
            if client.status == "running":
                client.cancel([sent, *pending])


def _run_task(name: str, job: bytes, *task: Any) -> Any:
    """On a worker: return the result of one task of the job called `name`, whose pickled `make_runner` is `job`."""
    warnings.filterwarnings("ignore", category=EpiloomWarning)
    with _lock:
        if name not in _latest:
            _latest.clear()
            _latest[name] = pickle.loads(job)()
        runner = _latest[name]
    return runner(*task)
