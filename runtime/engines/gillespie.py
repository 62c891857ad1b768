"""The exact engine: Gillespie's direct method, with each lane on its own clock.

Rates are constant between moves and breaks, so waiting times are exponential. They have no memory, so a wait that
would pass a break or a row is cut there, and drawn afresh.
"""

from typing import Any

from epiloom.runtime.engines.abi import BUSY, Clock, EngineArgs
from epiloom.runtime.engines.batches import (
    BREAK_TIME,
    ROW_TIME,
    SCRATCH,
    finish_batch,
    goes_on,
    load_batch,
    pause,
    run_hook,
)
from epiloom.runtime.native.elementary import log
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, smaller, splat, where
from epiloom.runtime.native.memory import doubles, vectors, words
from epiloom.runtime.sampling.streams import salt, uniform

#: Gauss-Legendre points and weights on 0 to 1, for totals whose integrand changes smoothly in time.
POINTS = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5)
WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
#: After this many turns, the pace so far says whether the run can finish within `plan.steps`.
PATIENCE = 500_000


@helper
def _wait(plan: Any, clock: Any, t: Any, span: Any, active: Any) -> None:
    is_forced = any_of(splat(plan.longest_step) < 1e308)
    for point in range(3 if is_forced else 1):
        clock.t = t + POINTS[point] * span
        clock.span = WEIGHTS[point] * span if is_forced else span
        run_hook(plan, clock, plan.wait, plan.y, plan.trials, active)


@helper
def _simulate(plan: Any, clock: Any) -> None:
    cursors, keys = vectors(plan.cursors), words(plan.cursors)[SCRATCH]
    t = checkpoint = splat(plan.start)
    active = stopping = t == t
    turn = 0
    while goes_on(plan):
        clock.step = turn
        if any_of(stopping):
            pause(plan, clock, t, stopping)
        active = active & (cursors[ROW_TIME] < 1e308)
        if not any_of(active):
            break
        run_hook(plan, clock, plan.advance, plan.y, plan.trials, active)
        pace = splat(doubles(plan.pace)[0]) if plan.lanes == 1 else vectors(plan.pace)[0]
        stop = smaller(smaller(cursors[BREAK_TIME], cursors[ROW_TIME]), t + plan.longest_step)
        move_time = t - log(uniform(keys, salt(turn, 0))) / pace
        moves = active & (pace > 0.0) & (move_time < stop)
        stopping = active & ~moves
        later = where(moves, move_time, where(active, stop, t))
        _wait(plan, clock, t, later - t, active)
        if plan.stopped:
            break
        t = later
        clock.t = t
        clock.moves_now = where(moves, 1.0, 0.0)
        run_hook(plan, clock, plan.jump, plan.y, plan.trials, active)
        run_hook(plan, clock, plan.peaks, plan.y, plan.trials, active)

        turn += 1
        if turn % PATIENCE == 0 and plan.stopped == 0:
            # A burst may pass, so only a pace ten times too slow is taken as hopeless.
            too_slow = (t - checkpoint) * (10.0 * plan.steps / PATIENCE) < plan.end - t
            hopeless = active if turn >= plan.steps else active & too_slow
            checkpoint = t
            if any_of(hopeless):
                clock.fault = where(hopeless, 1.0, 0.0)
                plan.stopped = BUSY
                plan.stopped_state = plan.y


@kernel(EngineArgs, Clock)
def run(plan: Any, clock: Any) -> None:
    while plan.first < plan.last and goes_on(plan):
        load_batch(plan, clock)
        _simulate(plan, clock)
        finish_batch(plan, clock.fault)
