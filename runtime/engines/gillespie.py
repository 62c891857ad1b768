"""The exact engine: Gillespie's direct method, with each lane on its own clock.

Where rates are constant between events and breakpoints, waiting times are exponential. `varying_rates` finds
the others. Neither kind has memory, so a wait that would pass a breakpoint, an output time or the end of a cohort's
dwell time is cut there, and drawn afresh.
"""

from typing import Any

from epiloom.runtime.engines import batches
from epiloom.runtime.engines.abi import TOO_MANY_EVENTS, Clock, EngineArgs
from epiloom.runtime.engines.batches import BREAKPOINT_TIME, OUTPUT_TIME, SCRATCH, may_continue, run_hook
from epiloom.runtime.engines.solver_constants import GAUSS_POINTS, GAUSS_WEIGHTS
from epiloom.runtime.engines.varying_rates import try_interval
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import log
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, larger, smaller, splat, where
from epiloom.runtime.native.memory import integers, vectors, words
from epiloom.runtime.native.worklists import lane_numbers, scratch
from epiloom.runtime.sampling.streams import salt, uniform

#: After this many iterations, the progress so far says whether the run can finish within `args.steps`.
PROGRESS_CHECK_INTERVAL = 500_000
_HAZARDS_AT_ONCE = 32


@helper
def _draw_hazards(args: Any, keys: Any, first: int, hazards: int) -> None:
    """Store the cumulative hazard that ends each of the next waits, by iteration from `first`, and then by lane.

    One at a time, each event would wait for a long chain of arithmetic. A single run's lanes hold its iterations.
    """
    lane_steps, stride = lane_numbers(1 if args.lanes == 1 else 0), WIDTH // args.lanes
    for i in range(_HAZARDS_AT_ONCE // stride):
        vectors(hazards)[i] = -log(uniform(keys, salt(lane_steps + (first + i * stride), 0)))


@helper
def _accumulate(args: Any, clock: Any, t: Any, dt: Any, active: Any) -> None:
    """Integrate the accumulators from t to t + dt, during which the state does not change.

    It uses three-point Gauss-Legendre quadrature if an input changes smoothly in time, and one point otherwise.
    """
    is_forced = any_of(splat(args.max_step) < 1e308)
    for point in range(3 if is_forced else 1):
        clock.t = t + GAUSS_POINTS[point] * dt
        clock.dt = GAUSS_WEIGHTS[point] * dt if is_forced else dt
        run_hook(args, clock, args.wait, args.y, args.trials, active)


@helper
def _simulate_batch(args: Any, clock: Any) -> None:
    """Simulate the loaded batch event by event, until each lane has stored its last output."""
    cursors, keys = vectors(args.cursors), words(args.cursors)[SCRATCH]
    t = checkpoint = splat(args.start)
    active = stopping = t == t
    iteration, proposed, hazards = 0, splat(args.step), scratch()
    while may_continue(args):
        clock.step = iteration
        if any_of(stopping):
            batches.handle_stop(args, clock, t, stopping)
        if args.settle != 0 and any_of(active & ~stopping):
            batches.settle(args, clock, active & ~stopping)
            run_hook(args, clock, args.peaks, args.y, args.trials, active)
        batches.keep_history(args, clock, args.y, 0, active & ~stopping)
        active = active & (cursors[OUTPUT_TIME] < 1e308)
        if not any_of(active):
            break
        run_hook(args, clock, args.advance, args.y, args.trials, active)
        total_rate = batches.read_cell(args, args.total_rate)
        stop = smaller(smaller(cursors[BREAKPOINT_TIME], cursors[OUTPUT_TIME]), t + args.max_step)
        if args.next_stop != 0:
            stop = smaller(larger(batches.read_cell(args, args.next_stop), t), stop)
        place = iteration & (_HAZARDS_AT_ONCE - 1)
        if place == 0:
            _draw_hazards(args, keys, iteration, hazards)
        hazard = batches.read_cell(args, hazards + 8 * args.lanes * place)
        if args.rates_vary != 0:
            next_t, fires, proposed = try_interval(args, clock, t, stop, total_rate, hazard, proposed, active)
            # Which event it is depends on the rates at its own time.
            clock.t = where(fires, next_t, t)
            run_hook(args, clock, args.advance, args.y, args.trials, active)
        else:
            event_time = t + hazard / total_rate
            fires = active & (total_rate > 0.0) & (event_time < stop)
            next_t = where(fires, event_time, where(active, stop, t))
        stopping = active & ~fires
        # An event nearly always fires. Corrected only if it does not, its move need not wait for its time.
        clock.event_fires = where(active, 1.0, 0.0)
        if integers(args.wait)[0] != 0:
            _accumulate(args, clock, t, next_t - t, active)
        if args.stopped:
            break
        t = next_t
        clock.t = t
        if any_of(stopping):
            clock.event_fires = where(fires, 1.0, 0.0)
        run_hook(args, clock, args.jump, args.y, args.trials, active)
        run_hook(args, clock, args.peaks, args.y, args.trials, active)

        iteration += 1
        if iteration % PROGRESS_CHECK_INTERVAL == 0 and args.stopped == 0:
            # A burst may pass, so only progress that is ten times too slow ends the run early.
            too_slow = (t - checkpoint) * (10.0 * args.steps / PROGRESS_CHECK_INTERVAL) < args.end - t
            over_limit = active if iteration >= args.steps else active & too_slow
            checkpoint = t
            if any_of(over_limit):
                clock.failed = where(over_limit, 1.0, 0.0)
                args.stopped = TOO_MANY_EVENTS
                args.stopped_state = args.y


@kernel(EngineArgs, Clock)
def run(args: Any, clock: Any) -> None:
    """Simulate the jobs from `args.first` up to `args.last` by Gillespie's method, a batch at a time."""
    while args.first < args.last and may_continue(args):
        batches.load_batch(args, clock)
        _simulate_batch(args, clock)
        batches.finish_batch(args, clock.failed)
