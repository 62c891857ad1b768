"""A bootstrap particle filter (Gordon, Salmond and Smith 1993) on any engine, with one particle in each lane.

At each stop, a batch is filled from its particles' ancestors, advanced by the engine, scored against the rows of data
that end there, and put away. The particles are then resampled. Random numbers belong to a slot and not to an
ancestor, so copies of a particle go their own ways. Every sum runs in the order of the slots, so no result depends on
the threads or on the number of lanes.
"""

from typing import Any

from epiloom.runtime.engines import batches
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import NEXT_OUTPUT, OUTPUT_TIME, RESULT, SCRATCH, may_continue
from epiloom.runtime.engines.filter_abi import (
    AT_END,
    EFFECTIVE_SIZE,
    FAILURES,
    FIXED,
    IS_INVALID,
    IS_POSSIBLE,
    LOG_LIKELIHOOD,
    REGION_WORDS,
    ROW_WORDS,
    STOP_WORDS,
    FilterArgs,
)
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, smaller, splat, where
from epiloom.runtime.native.memory import call, doubles, integers, vectors, words
from epiloom.runtime.sampling.streams import combine, salt, uniform

_INFINITY, _NAN = float("inf"), float("nan")


@helper
def _stop(cloud: Any, stop: int) -> Any:
    """Return a pointer to the words of a stop."""
    return integers(cloud.stops + 8 * STOP_WORDS * stop)


@helper
def _ancestors(cloud: Any, stop: int) -> Any:
    """Return a pointer to the particle with which each slot was filled after a stop."""
    return integers(cloud.ancestors + 8 * WIDTH * cloud.batches * (stop % cloud.depth))


@helper
def _records(cloud: Any, args: Any, stop: int) -> int:
    """Return the address of the particles' outputs at a stop, which are by cell and then by particle."""
    return cloud.records + 8 * WIDTH * cloud.batches * args.row_cells * (stop % cloud.depth)


@helper
def _state(cloud: Any, stop: int, batch: int) -> int:
    """Return the address of a batch's state at a stop."""
    return cloud.states + 8 * WIDTH * cloud.state_cells * ((stop & 1) * cloud.batches + batch)


@helper
def _load_job(cloud: Any, args: Any, clock: Any) -> None:
    """Put the job's inputs and starting state in every lane."""
    args.first, args.last, args.is_loaded = cloud.job, cloud.job + 1, 0
    args.start, args.first_step = cloud.start, 0
    batches.load_batch(args, clock)
    args.is_loaded = 1


@helper
def _fill_from_ancestors(cloud: Any) -> None:
    """Copy into each lane the state that its slot's ancestor had at the stop before."""
    ancestors, stop = _ancestors(cloud, cloud.stop - 1), cloud.stop - 1
    for j in range(WIDTH):
        ancestor = ancestors[cloud.batch * WIDTH + j]
        source = _state(cloud, stop, ancestor // WIDTH) + 8 * (ancestor % WIDTH)
        for number in range(cloud.region_count):
            region = integers(cloud.regions + 8 * REGION_WORDS * number)
            target, cells, stride = region[0] + j * region[3], region[1], region[2]
            while cells > 0:
                integers(target)[0] = integers(source)[0]
                target, source, cells = target + stride, source + 8 * WIDTH, cells - 1


@helper
def _put_away(cloud: Any, args: Any) -> None:
    """Store the batch's state and its outputs at the present stop."""
    target = _state(cloud, cloud.stop, cloud.batch)
    for number in range(cloud.region_count):
        region = integers(cloud.regions + 8 * REGION_WORDS * number)
        source, cells, stride, lane_stride = region[0], region[1], region[2], region[3]
        while cells > 0:
            if lane_stride == 8:
                words(target)[0] = words(source)[0]
            else:
                for j in range(WIDTH):
                    integers(target)[j] = integers(source + j * lane_stride)[0]
            target, source, cells = target + 8 * WIDTH, source + stride, cells - 1
    records = doubles(_records(cloud, args, cloud.stop) + 8 * WIDTH * cloud.batch)
    for cell in range(args.row_cells):
        for j in range(WIDTH):
            records[cell * WIDTH * cloud.batches + j] = doubles(cloud.outputs)[
                j * (args.row_cells + WIDTH) + cell
            ]


@helper
def _propagate(cloud: Any, args: Any, clock: Any) -> None:
    """Advance the loaded batch to the present stop, with the random numbers of its slots."""
    stop, cursors = cloud.stop, integers(args.cursors)
    time, key = cloud.times + 16 * stop, combine(_stop(cloud, stop)[1], cloud.key)
    for j in range(WIDTH):
        # Spare lanes repeat the last particle, so they cannot fail unless it does.
        cursors[SCRATCH * WIDTH + j] = combine(min(cloud.batch * WIDTH + j, cloud.particles - 1), key)
        cursors[NEXT_OUTPUT * WIDTH + j] = time
        cursors[RESULT * WIDTH + j] = cloud.outputs + 8 * j * (args.row_cells + WIDTH)
    vectors(args.cursors)[OUTPUT_TIME] = doubles(time)[0]
    if args.draw_cells:
        call(
            args.fill_keys,
            args.draw_cells,
            args.cell_keys,
            args.cursors + 8 * WIDTH * SCRATCH,
            WIDTH,
            clock.keys,
        )
    args.first, args.end, clock.failed = cloud.job, doubles(time)[0], 0.0
    if cloud.is_fixed_step:
        args.steps = _stop(cloud, stop)[0]
    if stop > 0:
        earlier = _stop(cloud, stop - 1)
        if cloud.is_fixed_step:
            clock.step, args.first_step = earlier[0], earlier[0] + 1
        else:
            args.start = doubles(time - 16)[0]
        if cloud.redraws != 0 and earlier[3] > earlier[2]:
            # Copies that shared the draws of the period ahead would stay alike for all of it.
            gap = args.step - args.time_tolerance if cloud.is_fixed_step else args.time_tolerance
            clock.previous_t_plus = smaller(clock.t_plus, clock.t - gap)
            batches.run_hook(args, clock, args.on_breakpoint, args.y, args.trials, splat(0.0) == 0.0)
    call(cloud.engine, args, clock)


@helper
def _score_row(cloud: Any, args: Any, row: Any) -> Any:
    """Return each lane's log density of a row of data, or NaN where an argument is invalid."""
    scorer, lineage = integers(row[0]), integers(cloud.lane_words)
    for j in range(WIDTH):
        lineage[j] = cloud.batch * WIDTH + j
    for stop in range(cloud.stop - 1, row[1] - 1, -1):
        ancestors = _ancestors(cloud, stop)
        for j in range(WIDTH):
            lineage[j] = ancestors[lineage[j]]
    at_end, at_beginning = _records(cloud, args, cloud.stop), _records(cloud, args, row[1])
    for number in range(scorer[3]):
        # Three words: where the input goes, where it comes from, and which cell it is there.
        entry = integers(scorer[2] + 24 * number)
        target, source, offset = entry[0], entry[1], 8 * WIDTH * cloud.batches * entry[2]
        if source == FIXED:
            vectors(target)[0] = doubles(row[2] + cloud.input_offset)[entry[2]]
        elif source == AT_END:
            vectors(target)[0] = vectors(at_end + offset)[cloud.batch]
        else:
            for j in range(WIDTH):
                doubles(target)[j] = doubles(at_beginning + offset)[lineage[j]]
    calls = integers(scorer[0])
    for number in range(calls[0]):
        # Six words: a kernel, and its arguments.
        each = integers(scorer[0] + 8 + 48 * number)
        call(each[0], each[1], each[2], each[3], each[4], each[5])
    return vectors(scorer[1])[0]


@helper
def _weigh(cloud: Any, args: Any) -> None:
    """Store the batch's log weights: the log densities of the rows at the present stop, or NaN after a failure."""
    weight, stop = where(vectors(args.cursors)[SCRATCH] != 0.0, _NAN, 0.0), _stop(cloud, cloud.stop)
    for number in range(stop[2], stop[3]):
        density = _score_row(cloud, args, integers(cloud.rows + 8 * ROW_WORDS * number))
        is_valid, findings = density < _INFINITY, integers(cloud.row_findings + 16 * number)
        if any_of((weight == weight) & ~is_valid):
            findings[IS_INVALID] = 1
        weight = where(is_valid, weight + density, _NAN)
        if findings[IS_POSSIBLE] == 0 and any_of(weight > -_INFINITY):
            findings[IS_POSSIBLE] = 1
    vectors(cloud.weights)[cloud.batch] = weight


@kernel(FilterArgs)
def resample(cloud: Any) -> None:
    """Record the findings at the present stop, and choose each slot's ancestor by systematic resampling."""
    weights, count, ancestors = doubles(cloud.weights), cloud.particles, _ancestors(cloud, cloud.stop)
    findings, stop = doubles(cloud.stop_findings + 24 * cloud.stop), _stop(cloud, cloud.stop)
    largest, failures = -_INFINITY, 0
    for i in range(count):
        failures += weights[i] != weights[i]
        largest = weights[i] if weights[i] > largest else largest
    findings[FAILURES] = failures
    if largest == -_INFINITY:
        findings[LOG_LIKELIHOOD], cloud.has_collapsed = -_INFINITY, 1
        return
    for batch in range(cloud.batches):
        below = vectors(cloud.weights)[batch] - largest
        vectors(cloud.weights)[batch] = where(below > -700.0, exp(below), 0.0)
    total, squares, last = 0.0, 0.0, 0
    for i in range(count):
        total += weights[i]
        squares += weights[i] * weights[i]
        last = i if weights[i] > 0.0 else last
    findings[LOG_LIKELIHOOD], findings[EFFECTIVE_SIZE] = largest + log(total / count), total * total / squares

    # Slot i takes the particle in whose share of (0, count) the point i + offset lies. Each particle marks the first
    # such slot, and the marks are then carried forward, which needs no branch that depends on the weights.
    offset, scale, so_far = uniform(cloud.key, salt(stop[1], 1)), count / total, 0.0
    for i in range(WIDTH * cloud.batches):
        ancestors[i] = 0
    for i in range(last + 1):
        first = int(so_far * scale + (1.0 - offset))
        if first < count:
            ancestors[first] = i
        so_far += weights[i]
    latest = 0
    for i in range(WIDTH * cloud.batches):
        latest = max(latest, ancestors[i])
        ancestors[i] = latest


@kernel(FilterArgs, EngineArgs, Clock)
def advance(cloud: Any, args: Any, clock: Any) -> None:
    """Take this thread's batches through its stops, unless the engine stops or the filter collapses."""
    is_loaded = False
    while cloud.stop < cloud.last_stop and cloud.has_collapsed == 0:
        while cloud.batch < cloud.last_batch:
            if cloud.stop == 0 or not is_loaded:
                _load_job(cloud, args, clock)
                is_loaded = True
            if cloud.stop > 0:
                _fill_from_ancestors(cloud)
            _propagate(cloud, args, clock)
            if not may_continue(args):
                return
            _put_away(cloud, args)
            _weigh(cloud, args)
            cloud.batch += 1
        if cloud.last_batch - cloud.first_batch < cloud.batches:
            return
        resample(cloud)
        cloud.stop, cloud.batch = cloud.stop + 1, 0
