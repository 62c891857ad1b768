"""Loads and advances one batch of a filter's particles with the model's own engine."""

from typing import Any

from epiloom.runtime.engines import batches
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import NEXT_OUTPUT, OUTPUT_TIME, RESULT, SCRATCH
from epiloom.runtime.engines.filter_abi import END_ROW, FIRST_ROW, STEP, STOP_WORDS, FilterArgs
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import kernel
from epiloom.runtime.native.lanes import smaller, splat
from epiloom.runtime.native.memory import call, doubles, integers, vectors, words


@kernel(FilterArgs, EngineArgs, Clock)
def load(cloud: Any, args: Any, clock: Any) -> None:
    """Put the job's inputs and starting state in every lane."""
    args.first, args.last, args.is_loaded = cloud.job, cloud.job + 1, 0
    args.start, args.first_step = cloud.start, 0
    batches.load_batch(args, clock)
    args.is_loaded = 1


@kernel(FilterArgs, EngineArgs, Clock)
def propagate(cloud: Any, args: Any, clock: Any) -> None:
    """Advance the batch from the stop before to the present one."""
    time, stop = cloud.times + 16 * cloud.stop, integers(cloud.stops + 8 * STOP_WORDS * cloud.stop)
    for j in range(WIDTH):
        integers(args.cursors)[RESULT * WIDTH + j] = cloud.outputs + j * cloud.output_lane_stride
    words(args.cursors)[SCRATCH], words(args.cursors)[NEXT_OUTPUT] = words(cloud.lane_words)[0], time
    vectors(args.cursors)[OUTPUT_TIME] = doubles(time)[0]
    args.first, args.end, clock.failed = cloud.job, doubles(time)[0], 0.0
    if cloud.is_fixed_step:
        args.steps = stop[STEP]
    if cloud.stop > 0:
        earlier = integers(cloud.stops + 8 * STOP_WORDS * (cloud.stop - 1))
        if cloud.is_fixed_step:
            clock.step, args.first_step = earlier[STEP], earlier[STEP] + 1
        else:
            args.start = doubles(time - 16)[0]
        if cloud.redraws != 0 and earlier[END_ROW] > earlier[FIRST_ROW]:
            # Copies that shared the draws of the period ahead would stay alike for all of it.
            gap = args.step - args.time_tolerance if cloud.is_fixed_step else args.time_tolerance
            clock.previous_t_plus = smaller(clock.t_plus, clock.t - gap)
            batches.run_hook(args, clock, args.on_breakpoint, args.y, args.trials, splat(0.0) == 0.0)
    call(cloud.engine, args, clock)
    vectors(cloud.failed)[0] = vectors(args.cursors)[SCRATCH]
