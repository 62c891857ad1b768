"""Runs a particle filter for each job of an execution, on threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array
from epiloom.runtime.engines.abi import HISTORY_FULL
from epiloom.runtime.engines.filter_abi import (
    EFFECTIVE_SIZE,
    FAILURES,
    IS_INVALID,
    IS_POSSIBLE,
    LOG_LIKELIHOOD,
)
from epiloom.runtime.simulation.cohort_room import NO_ROOM
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.particle_memory import FilterThread, Particles, Schedule

#: Threads that share a filter must meet at each stop, which pays only if each has at least this many particles.
_LEAST_SHARE = 1000
_PROGRESS_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    """What the filters of some jobs have found.

    Attributes:
        by_stop: The numbers that `filter_abi` names, with shape (job, stop, 3). They are 0 after a collapse.
        by_row: The flags that it names, with shape (job, row of data, 2).
        has_failed: Which jobs could not be run at all.
        row_sizes: The effective number of particles at the time of each row, with shape (job, row of data).
    """

    by_stop: Array
    by_row: NDArray[np.int64]
    has_failed: NDArray[np.bool_]
    row_sizes: Array

    @staticmethod
    def joined(parts: Sequence["Findings"]) -> "Findings":
        """Return the findings of several sets of jobs as one."""
        return Findings(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Findings))
        )

    @property
    def log_likelihoods(self) -> Array:
        """Each job's estimate. Its exponential is an unbiased estimate of the likelihood."""
        sums = np.add.accumulate(self.by_stop[:, :, LOG_LIKELIHOOD], axis=1)[:, -1]
        return np.where(self.has_failed, -np.inf, sums)

    @property
    def has_collapsed(self) -> NDArray[np.bool_]:
        """Whether each job came to a stop at which every particle had a weight of 0."""
        return np.asarray(np.isneginf(self.by_stop[:, :, LOG_LIKELIHOOD]).any(axis=1))

    @property
    def faults(self) -> NDArray[np.bool_]:
        """Whether each job, or any of its particles, failed a check."""
        return np.asarray(self.has_failed | self.by_stop[:, :, FAILURES].any(axis=1))

    @property
    def is_possible(self) -> NDArray[np.bool_]:
        """Whether any particle survived each row of data, with shape (job, row)."""
        return self.by_row[:, :, IS_POSSIBLE] > 0

    @property
    def is_invalid(self) -> NDArray[np.bool_]:
        """Whether an argument of the likelihood was out of its range for any particle, with shape (job, row)."""
        return self.by_row[:, :, IS_INVALID] > 0


class FilterRuns:
    """The filters of an execution of one scenario, each with `count` particles.

    `inputs` holds the rows' fixed inputs, with shape (job or 1, cell). If `is_traced`, each job's results become the
    trajectory of one particle, drawn from its filter. A particle that fails a check gets a weight of 0 where the
    execution tolerates failures, and otherwise raises the error.
    """

    def __init__(
        self, execution: Execution, schedule: Schedule, inputs: Array, count: int, is_traced: bool
    ) -> None:
        self.execution, self.schedule, self.inputs = execution, schedule, inputs
        self.count, self.is_traced = count, is_traced
        jobs, failed = execution.jobs, execution.scenarios[0].failed
        self.findings = Findings(
            np.zeros((jobs, len(schedule.times), 3)),
            np.zeros((jobs, len(schedule.ends), 2), np.int64),
            np.zeros(jobs, bool) if failed is None else failed.copy(),
            np.zeros((jobs, len(schedule.ends))),
        )
        self._pending, self._lock, self._done = iter(range(jobs)), threading.Lock(), 0

    def run(self, advance: Callable[[int], None]) -> Findings:
        """Run all the filters, and return their findings. `advance` is told how many more have finished.

        Each filter has a thread to itself, unless there are threads to spare. The main thread is left free to hear
        Ctrl-C.
        """
        execution, threads = self.execution, self.execution.settings.threads
        teams = min(threads, execution.jobs)
        size = max(1, min(threads // teams, self.count // _LEAST_SHARE))
        members, reported = [self._team(size) for _ in range(teams)], 0
        with ThreadPoolExecutor(teams * size) as pool:
            try:
                futures = [pool.submit(self._work, team, pool) for team in members]
                while wait(futures, _PROGRESS_SECONDS, FIRST_EXCEPTION).not_done:
                    if any(future.done() and future.exception() for future in futures):
                        break
                    advance((finished := self._done) - reported)
                    reported = finished
            finally:
                execution.cancel[0] = 1
        for future in futures:
            future.result()
        advance(execution.jobs - reported)
        if self.is_traced:
            has_no_trajectory = np.isneginf(self.findings.log_likelihoods)
            execution.rows[0, has_no_trajectory] = np.nan
            execution.scenarios[0].mark_failed(has_no_trajectory)
        return self.findings

    def _team(self, size: int) -> list[FilterThread]:
        """Return the memory of `size` threads that share one filter."""
        particles = Particles(self.execution, self.schedule, self.count, self.is_traced)
        team = [FilterThread(self.execution, self.schedule, self.inputs, particles) for _ in range(size)]
        # A lack of room for cohorts must stop the engine, so that it can be given more.
        tables = self.execution.program.dwell_tables
        for thread in team if any(table.dwell_table.quantity == "cohort" for table in tables) else ():
            thread.workspace.args.update(failed_jobs=0)
        return team

    def _work(self, team: Sequence[FilterThread], pool: Executor) -> None:
        """Take jobs and filter them, until none is left or the work is cancelled."""
        while not self.execution.cancel[0]:
            with self._lock:
                job = next(self._pending, None)
            if job is None:
                return
            if not self.findings.has_failed[job]:
                self._filter(job, team, pool)
            with self._lock:
                self._done += 1

    def _filter(self, job: int, team: Sequence[FilterThread], pool: Executor) -> None:
        """Run one job's filter, and store its findings and any trajectory."""
        execution, particles, findings = self.execution, team[0].particles, self.findings
        while HISTORY_FULL in (reasons := self._attempt(job, team, pool)):
            for thread in team:
                thread.workspace._provide(HISTORY_FULL)
        if stopped := [thread.workspace for thread, reason in zip(team, reasons, strict=True) if reason]:
            error = stopped[0].error(job)
            if execution.failed is None or error.diagnostics[0].code == NO_ROOM:
                raise error
            findings.has_failed[job] = True
        findings.by_stop[job], findings.by_row[job] = particles.stop_findings, particles.row_findings
        findings.row_sizes[job] = particles.stop_findings[self.schedule.ends, EFFECTIVE_SIZE]
        if self.is_traced and not (stopped or team[0].args["has_collapsed"] or execution.cancel[0]):
            # After resampling, every slot is as likely as any other.
            trajectory = particles.trajectory(int(execution.run_keys[job]) % self.count)
            execution.rows[0, job] = trajectory[
                np.searchsorted(self.schedule.times, execution.grid.output_times)
            ]

    def _attempt(self, job: int, team: Sequence[FilterThread], pool: Executor) -> list[int]:
        """Take a job's particles through all the stops. Returns why each thread's engine stopped, or 0."""
        leader, particles = team[0], team[0].particles
        particles.stop_findings[:], particles.row_findings[:] = 0, 0
        for number, thread in enumerate(team):
            thread.begin(job, range(*(particles.batches * n // len(team) for n in (number, number + 1))))
        if len(team) == 1:
            return [leader.advance(range(len(particles.stops)))]
        for stop in range(len(particles.stops)):
            others = [pool.submit(thread.advance, range(stop, stop + 1)) for thread in team[1:]]
            reasons = [leader.advance(range(stop, stop + 1)), *(future.result() for future in others)]
            if any(reasons) or self.execution.cancel[0]:
                break
            leader.resample()
            if leader.args["has_collapsed"]:
                break
        return reasons
