"""The fixed-step solver, for the discrete and stochastic engines. They differ only in their kernels."""

from typing import Any

from epiloom.runtime.engines import batches
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import BREAKPOINT_TIME, OUTPUT_TIME, may_continue, run_hook
from epiloom.runtime.native.jit import kernel
from epiloom.runtime.native.lanes import any_of, splat, where
from epiloom.runtime.native.memory import vectors


@kernel(EngineArgs, Clock)
def run(args: Any, clock: Any) -> None:
    """Simulate the jobs from `args.first` up to `args.last` in fixed steps, a batch at a time.

    A breakpoint between two step boundaries takes effect at the later one.
    """
    cursors, all_lanes = vectors(args.cursors), splat(0.0) == 0.0
    while args.first < args.last and may_continue(args):
        batches.load_batch(args, clock)
        for step in range(args.first_step, args.steps + 1):
            if step > 0:
                run_hook(args, clock, args.advance, args.y, args.trials, all_lanes)
            if args.stopped:
                break
            clock.step = step
            clock.t = args.start + step * args.step
            if step > 0:
                batches.keep_history(args, clock, args.y, 1, all_lanes)
            due = cursors[BREAKPOINT_TIME] <= clock.t + args.time_tolerance
            clock.at_breakpoint = where(due, 1.0, 0.0)
            if any_of(due):
                batches.cross_breakpoint(args, clock, due)
            batches.settle(args, clock, all_lanes)
            batches.keep_history(args, clock, args.y, 0, all_lanes)
            run_hook(args, clock, args.peaks, args.y, args.trials, all_lanes)
            if any_of(cursors[OUTPUT_TIME] <= clock.t + args.time_tolerance):
                batches.store_output(args, clock, args.y, all_lanes)
            if not may_continue(args):
                break
        batches.finish_batch(args, clock.failed)
