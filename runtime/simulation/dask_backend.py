"""Sends pieces of a simulation to dask.distributed. A worker needs only the package: the checked spec, with its
tables, travels with the job. Each run's random numbers are keyed by its number, so the bits are those of threads."""

import pickle
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from epiloom.compiler.common.diagnostics import EpiloomWarning, make_error
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.driver import Programs, ResultChunk, Simulation
from epiloom.runtime.tables import FileReader

_CONNECT_SECONDS = 10
# Several pieces for each thread keep all busy to the end, and make a lost worker cheap.
_PIECES_PER_THREAD = 4
#: On a worker: the latest job, so that it is lowered once and not for every piece.
_latest: dict[str, Simulation] = {}
_lock = threading.Lock()


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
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


def remote_pieces(simulation: Simulation, rows: list[int] | None) -> Iterator[ResultChunk]:
    """In the order that they would come from threads. Only a few are on their way at once."""
    model, request = simulation.model, simulation.request
    # The reader's copies of the files need not travel, as their values are in the model.
    model = replace(model, scope=replace(model.scope, files=replace(model.scope.files, reader=FileReader())))
    job = pickle.dumps(
        (model, replace(request, scheduler=None, settings=replace(request.settings, threads=1)))
    )
    for program in simulation.groups:
        # Here too, since a worker's warnings would be lost.
        simulation.checked_inputs(program, range(1))
    with _client(request.scheduler) as client:
        import distributed

        name, pending = uuid.uuid4().hex, deque[Any]()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task and not as scattered data, so that the scheduler can make it again when a worker is lost.
            sent = client.submit(bytes, job, key=f"epiloom-job-{name}")
        window = _PIECES_PER_THREAD * max(1, sum(client.nthreads().values()))
        try:
            for group, program in enumerate(simulation.groups):
                size = min(simulation.piece_runs(program), WIDTH * -(-request.runs // (WIDTH * window)))
                for first in range(0, request.runs, size):
                    runs, key = (
                        range(first, min(first + size, request.runs)),
                        f"epiloom-piece-{name}-{group}-{first}",
                    )
                    pending.append(client.submit(_piece, name, sent, group, runs, rows, key=key))
                    if len(pending) > window:
                        yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except (distributed.KilledWorker, distributed.CancelledError, ImportError) as error:
            raise make_error("cluster-failed", None, reason=error) from None
        finally:
            if client.status == "running":
                client.cancel([sent, *pending])


def _piece(name: str, job: bytes, group: int, runs: range, rows: list[int] | None) -> ResultChunk:
    warnings.filterwarnings("ignore", category=EpiloomWarning)
    with _lock:
        if name not in _latest:
            model, request = pickle.loads(job)
            _latest.clear()
            _latest[name] = Simulation(Programs(model), request)
        simulation = _latest[name]
    return simulation.run_chunk(list(simulation.groups)[group], runs).with_rows(rows)
