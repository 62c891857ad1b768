"""Shares the jobs of an execution among threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache

from epiloom.runtime.simulation import brief_runs
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of the process with this id, since a forked process does not inherit its parent's threads.

    It is kept, as starting a thread takes longer than a small run. It adds a thread whenever none is idle.
    """
    return ThreadPoolExecutor(max_workers=2**20, thread_name_prefix="epiloom")


def _finishes_soon(future: Future[None]) -> bool:
    """Wait for a task until it is time to show the progress again, and return whether it has finished."""
    try:
        future.exception(timeout=0.1)
    except TimeoutError:
        return False
    return True


def run_jobs(execution: Execution, advance: Callable[[int], None]) -> None:
    """Run all the jobs of an execution on a pool of threads, and raise the error of the first job that stopped.

    `advance` is told how many more jobs have finished. The work is done off the main thread, which is then free to
    show progress and to hear Ctrl-C, unless it is brief.
    """
    if brief_runs.try_again(execution):
        advance(execution.jobs)
    else:
        batches = -(-execution.jobs // execution.compiled.lanes)
        workspaces = [Workspace(execution) for _ in range(min(execution.settings.threads, batches))]
        share_jobs(workspaces, execution.jobs, advance)
        if batches == 1:
            brief_runs.keep(workspaces[0])
    if execution.failed is not None:
        for scenario, failed in zip(
            execution.scenarios, execution.failed.reshape(-1, execution.runs), strict=True
        ):
            scenario.mark_failed(failed > 0)


def share_jobs(workspaces: Sequence[Workspace], jobs: int, advance: Callable[[int], None]) -> None:
    """Run the first `jobs` of an execution as `run_jobs` does, with a thread for each of these workspaces."""
    execution, threads = workspaces[0].execution, len(workspaces)
    lanes = execution.compiled.lanes
    size = lanes * -(-jobs // (lanes * threads * 32))
    first_jobs, lock, done = iter(range(0, jobs, size)), threading.Lock(), [0] * threads

    def work(thread: int) -> None:
        """Take groups of jobs and run them in this thread's workspace, until none is left or the run is cancelled."""
        try:
            while not execution.cancel[0]:
                with lock:
                    first = next(first_jobs, None)
                if first is None:
                    return
                workspaces[thread].run(first, min(first + size, jobs))
                done[thread] += min(size, jobs - first)
        except BaseException:
            execution.cancel[0] = 1
            raise

    pool, futures, reported = _pool(os.getpid()), list[Future[None]](), 0
    try:
        for thread in range(threads):
            futures.append(pool.submit(work, thread))
        for future in futures:
            while not _finishes_soon(future):
                advance((finished := sum(done)) - reported)
                reported = finished
    except BaseException:
        # A thread that Ctrl-C kept from being listed stops too, and keeps its own memory alive until then.
        execution.cancel[0] = 1
        if len(futures) < threads:
            # The pool may not have listed that thread either, and Python would then wait for it for ever at exit.
            _pool.cache_clear()
            pool.shutdown(wait=False)
        wait(futures)
        raise
    for future in futures:
        future.result()
    if stopped := [workspace for workspace in workspaces if workspace.args["stopped"]]:
        raise min(stopped, key=lambda workspace: workspace.args["first"]).error()
    advance(jobs - reported)
