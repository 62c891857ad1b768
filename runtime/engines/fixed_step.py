"""The discrete and stochastic engines. They differ only in their kernels."""

from typing import Any

from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import (
    BREAK_TIME,
    ROW_TIME,
    cross_break,
    finish_batch,
    goes_on,
    load_batch,
    run_hook,
    store_row,
)
from epiloom.runtime.native.jit import kernel
from epiloom.runtime.native.lanes import any_of, splat, where
from epiloom.runtime.native.memory import vectors


@kernel(EngineArgs, Clock)
def run(plan: Any, clock: Any) -> None:
    """A break between two boundaries takes effect at the later one."""
    cursors, everyone = vectors(plan.cursors), splat(0.0) == 0.0
    while plan.first < plan.last and goes_on(plan):
        load_batch(plan, clock)
        for step in range(plan.steps + 1):
            clock.step = step
            clock.t = plan.start + step * plan.step
            due = cursors[BREAK_TIME] <= clock.t + plan.slack
            clock.at_break = where(due, 1.0, 0.0)
            if any_of(due):
                cross_break(plan, clock, due)
            run_hook(plan, clock, plan.peaks, plan.y, plan.trials, everyone)
            if any_of(cursors[ROW_TIME] <= clock.t + plan.slack):
                store_row(plan, clock, plan.y, everyone)
            if step < plan.steps:
                run_hook(plan, clock, plan.advance, plan.y, plan.trials, everyone)
            if not goes_on(plan):
                break
        finish_batch(plan, clock.fault)
