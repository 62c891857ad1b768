"""Shares the jobs of an execution among threads."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace


def run_jobs(execution: Execution, advance: Callable[[int], None]) -> None:
    """Run all the jobs of an execution on a pool of threads, and raise the error of the first job that stopped.

    `advance` is told how many more jobs have finished. The work is done off the main thread, which is then free to
    show progress and to hear Ctrl-C.
    """
    lanes = execution.compiled.lanes
    batches = -(-execution.jobs // lanes)
    threads = min(execution.settings.threads, batches)
    size = lanes * -(-batches // (threads * 32))
    first_jobs, lock, done = iter(range(0, execution.jobs, size)), threading.Lock(), [0] * threads
    workspaces = [Workspace(execution) for _ in range(threads)]

    def work(thread: int) -> None:
        """Take groups of jobs and run them in this thread's workspace, until none is left or the run is cancelled."""
        while not execution.cancel[0]:
            with lock:
                first = next(first_jobs, None)
            if first is None:
                return
            workspaces[thread].run(first, min(first + size, execution.jobs))
            done[thread] += min(size, execution.jobs - first)

    with ThreadPoolExecutor(threads) as pool:
        try:
            # Ctrl-C may come while a thread starts, and leaving the pool waits for that thread.
            futures, reported = [pool.submit(work, thread) for thread in range(threads)], 0
            while wait(futures, 0.1, FIRST_EXCEPTION).not_done and not execution.cancel[0]:
                advance((finished := sum(done)) - reported)
                reported = finished
        except BaseException:
            execution.cancel[0] = 1
            raise
    for future in futures:
        future.result()
    if stopped := [workspace for workspace in workspaces if workspace.args["stopped"]]:
        raise min(stopped, key=lambda workspace: workspace.args["first"]).error()
    advance(execution.jobs - reported)
    if execution.failed is not None:
        for scenario, failed in zip(
            execution.scenarios, execution.failed.reshape(-1, execution.runs), strict=True
        ):
            scenario.mark_failed(failed > 0)
