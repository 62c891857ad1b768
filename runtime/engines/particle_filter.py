"""A bootstrap particle filter (Gordon, Salmond and Smith 1993) on any engine, with one particle in each lane.

At each stop, a batch is filled from its particles' ancestors, advanced by `particle_batches` or
`particle_lockstep`, scored against the rows of data
that end there, and put away. The particles are then resampled. Random numbers belong to a slot and not to an
ancestor, so copies of a particle go their own ways. Every sum runs in the order of the slots, so no result depends on
the threads or on the number of lanes.
"""

from typing import Any

from epiloom.runtime.engines.abi import EngineArgs
from epiloom.runtime.engines.batches import may_continue
from epiloom.runtime.engines.filter_abi import (
    AT_END,
    EFFECTIVE_SIZE,
    END_ROW,
    FAILURES,
    FIRST_ROW,
    FIXED,
    IS_INVALID,
    IS_POSSIBLE,
    LOG_LIKELIHOOD,
    REGION_WORDS,
    ROW_WORDS,
    STOP_WORDS,
    STREAM,
    FilterArgs,
)
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import ADDRESS, helper, kernel
from epiloom.runtime.native.lanes import any_of, lane, where
from epiloom.runtime.native.llvm_values import DOUBLE, INDEX, WORD, Value, load, vector_type
from epiloom.runtime.native.memory import call, doubles, integers, vectors, words
from epiloom.runtime.native.operations import operation
from epiloom.runtime.sampling.streams import combine, salt, uniform

_INFINITY, _NAN = float("inf"), float("nan")


@operation("int, int -> lanes")
def _gather(addresses: Value, offset: Value) -> Value:
    """Return the vector of the doubles that lie `offset` bytes past each of some addresses."""
    vector = vector_type(DOUBLE, WIDTH)(None)
    for j in range(WIDTH):
        number = load(load(addresses + 8 * j, WORD, 1) + offset, DOUBLE, 1)
        vector = offset.builder.insert_element(vector, number.llvm, INDEX(j))
    return offset.wrap(vector)


@helper
def _stop(cloud: Any, stop: int) -> Any:
    """Return a pointer to the words of a stop."""
    return integers(cloud.stops + 8 * STOP_WORDS * stop)


@helper
def _ancestors(cloud: Any, stop: int) -> Any:
    """Return a pointer to the particle with which each slot was filled after a stop."""
    return integers(cloud.ancestors + 8 * cloud.slots * (stop % cloud.depth))


@helper
def _records(cloud: Any, args: Any, stop: int) -> int:
    """Return the address of the particles' outputs at a stop, which are by cell and then by particle."""
    return cloud.records + 8 * cloud.slots * args.row_cells * (stop % cloud.depth)


@helper
def _state(cloud: Any, stop: int, slot: int) -> int:
    """Return the address of the first cell of a slot's state at a stop. Each vector of slots has its cells together."""
    j = slot & (WIDTH - 1)
    return cloud.states + 8 * (cloud.state_cells * ((stop & 1) * cloud.slots + slot - j) + j)


@helper
def _fill_from_ancestors(cloud: Any, first: int, part: int) -> None:
    """Copy into the vector of lanes from `part` on the states of their ancestors. The batch's first slot is `first`."""
    ancestors, sources, at = _ancestors(cloud, cloud.stop - 1), integers(cloud.lane_words), 0
    for j in range(WIDTH):
        sources[j] = _state(cloud, cloud.stop - 1, ancestors[first + part + j])
    for number in range(cloud.region_count):
        region = integers(cloud.regions + 8 * REGION_WORDS * number)
        target, cells, stride, lane_stride = region[0] + part * region[3], region[1], region[2], region[3]
        while cells > 0:
            values = _gather(cloud.lane_words, at)
            if lane_stride == 8:
                vectors(target)[0] = values
            else:
                for j in range(WIDTH):
                    doubles(target + j * lane_stride)[0] = lane(values, j)
            target, at, cells = target + stride, at + 8 * WIDTH, cells - 1


@helper
def _copy_cells(
    source: int, cells: int, stride: int, lane_stride: int, target: int, target_stride: int
) -> None:
    """Copy a vector of lanes of some cells. The lanes are adjacent at the target."""
    while cells > 0:
        if lane_stride == 8:
            words(target)[0] = words(source)[0]
        else:
            for j in range(WIDTH):
                integers(target)[j] = integers(source + j * lane_stride)[0]
        target, source, cells = target + target_stride, source + stride, cells - 1


@helper
def _put_away(cloud: Any, args: Any, first: int, part: int) -> None:
    """Store the state and the outputs of the vector of lanes from `part` on, at the present stop."""
    target = _state(cloud, cloud.stop, first + part)
    for number in range(cloud.region_count):
        region = integers(cloud.regions + 8 * REGION_WORDS * number)
        _copy_cells(region[0] + part * region[3], region[1], region[2], region[3], target, 8 * WIDTH)
        target += 8 * WIDTH * region[1]
    outputs, lane_stride = cloud.outputs + part * cloud.output_lane_stride, cloud.output_lane_stride
    target = _records(cloud, args, cloud.stop) + 8 * (first + part)
    _copy_cells(outputs, args.row_cells, cloud.output_stride, lane_stride, target, 8 * cloud.slots)


@helper
def _make_keys(cloud: Any, args: Any, first: int) -> None:
    """Give the batch the random numbers of its slots, and leave each lane's key in `lane_words`."""
    key = combine(_stop(cloud, cloud.stop)[STREAM], cloud.key)
    for j in range(args.lanes):
        # Spare lanes repeat the last particle, so they cannot fail unless it does.
        integers(cloud.lane_words)[j] = combine(min(first + j, cloud.particles - 1), key)
    if args.draw_cells:
        call(args.fill_keys, args.draw_cells, args.cell_keys, cloud.lane_words, args.lanes, cloud.draw_keys)


@helper
def _score_row(cloud: Any, args: Any, row: Any, first: int) -> Any:
    """Return the log density of a row of data for the vector of slots from `first` on, or NaN where it is invalid."""
    scorer, lineage = integers(row[0]), integers(cloud.lane_words)
    for j in range(WIDTH):
        lineage[j] = first + j
    for stop in range(cloud.stop - 1, row[1] - 1, -1):
        ancestors = _ancestors(cloud, stop)
        for j in range(WIDTH):
            lineage[j] = ancestors[lineage[j]]
    for j in range(WIDTH):
        lineage[j] *= 8
    at_end, at_beginning = _records(cloud, args, cloud.stop) + 8 * first, _records(cloud, args, row[1])
    for number in range(scorer[3]):
        # Three words: where the input goes, where it comes from, and which cell it is there.
        entry = integers(scorer[2] + 24 * number)
        target, source, offset = entry[0], entry[1], 8 * cloud.slots * entry[2]
        if source == FIXED:
            vectors(target)[0] = doubles(row[2] + cloud.input_offset)[entry[2]]
        elif source == AT_END:
            vectors(target)[0] = vectors(at_end + offset)[0]
        else:
            vectors(target)[0] = _gather(cloud.lane_words, at_beginning + offset)
    calls = integers(scorer[0])
    for number in range(calls[0]):
        # Six words: a kernel, and its arguments.
        each = integers(scorer[0] + 8 + 48 * number)
        call(each[0], each[1], each[2], each[3], each[4], each[5])
    return vectors(scorer[1])[0]


@helper
def _weigh(cloud: Any, args: Any, first: int, part: int) -> None:
    """Store the log weights of the vector of lanes from `part` on: their rows' log densities, or NaN if they failed."""
    weight, stop = where(vectors(cloud.failed + 8 * part)[0] != 0.0, _NAN, 0.0), _stop(cloud, cloud.stop)
    for number in range(stop[FIRST_ROW], stop[END_ROW]):
        density = _score_row(cloud, args, integers(cloud.rows + 8 * ROW_WORDS * number), first + part)
        is_valid, findings = density < _INFINITY, integers(cloud.row_findings + 16 * number)
        if any_of((weight == weight) & ~is_valid):
            findings[IS_INVALID] = 1
        weight = where(is_valid, weight + density, _NAN)
        if findings[IS_POSSIBLE] == 0 and any_of(weight > -_INFINITY):
            findings[IS_POSSIBLE] = 1
    vectors(cloud.weights + 8 * (first + part))[0] = weight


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
    for part in range(cloud.slots // WIDTH):
        below = vectors(cloud.weights)[part] - largest
        vectors(cloud.weights)[part] = where(below > -700.0, exp(below), 0.0)
    total, squares, last = 0.0, 0.0, 0
    for i in range(count):
        total += weights[i]
        squares += weights[i] * weights[i]
        last = i if weights[i] > 0.0 else last
    findings[LOG_LIKELIHOOD], findings[EFFECTIVE_SIZE] = largest + log(total / count), total * total / squares

    # Slot i takes the particle in whose share of (0, count) the point i + offset lies. Each particle marks the first
    # such slot, and the marks are then carried forward, which needs no branch that depends on the weights.
    offset, scale, so_far = uniform(cloud.key, salt(stop[STREAM], 1)), count / total, 0.0
    for i in range(cloud.slots):
        ancestors[i] = 0
    for i in range(last + 1):
        first = int(so_far * scale + (1.0 - offset))
        if first < count:
            ancestors[first] = i
        so_far += weights[i]
    latest = 0
    for i in range(cloud.slots):
        latest = max(latest, ancestors[i])
        ancestors[i] = latest


@kernel(FilterArgs, EngineArgs, ADDRESS)
def advance(cloud: Any, args: Any, clock: int) -> None:
    """Take this thread's batches through its stops, unless the engine stops or the filter collapses."""
    is_loaded = False
    while cloud.stop < cloud.last_stop and cloud.has_collapsed == 0:
        while cloud.batch < cloud.last_batch:
            first = cloud.batch * args.lanes
            if cloud.stop == 0 or not is_loaded:
                call(cloud.load, cloud, args, clock)
                is_loaded = True
            for part in range(0, args.lanes if cloud.stop > 0 else 0, WIDTH):
                _fill_from_ancestors(cloud, first, part)
            _make_keys(cloud, args, first)
            call(cloud.propagate, cloud, args, clock)
            if not may_continue(args):
                return
            for part in range(0, args.lanes, WIDTH):
                _put_away(cloud, args, first, part)
                _weigh(cloud, args, first, part)
            cloud.batch += 1
        if cloud.last_batch - cloud.first_batch < cloud.batches:
            return
        resample(cloud)
        cloud.stop, cloud.batch = cloud.stop + 1, 0
