"""Finds which points of a fit need a run, and keeps the results of the latest runs for the points that do not.

A *flag* argument is the address of one integer for each point or job.
"""

import math
from typing import Any

from epiloom.runtime.engines.abi import EngineArgs
from epiloom.runtime.engines.run_cache_abi import CacheArgs
from epiloom.runtime.native.jit import ADDRESS, kernel
from epiloom.runtime.native.memory import doubles, integers


@kernel(CacheArgs, ADDRESS, ADDRESS)
def select(args: Any, impossible: int, rejected: int) -> None:
    """Give a slot to each point that has neither flag, and list as jobs those whose slot has no results yet.

    A new key takes the slot that was used longest ago.
    """
    keys, stamps, slow = integers(args.keys), integers(args.stamps), integers(args.slow)
    point_slots, jobs, slots = integers(args.point_slots), integers(args.jobs), args.slots
    for job in range(args.pending):
        # The runs were interrupted.
        stamps[point_slots[jobs[job]]] = 0
    args.job_count = 0
    for at in range(args.count):
        point, found = integers(args.points + 8 * args.size * at), 0
        if integers(impossible)[at] == 0 and integers(rejected)[at] == 0:
            first = point[slow[0]] if args.slow_count else 0
            for slot in range(1, slots):
                if keys[slot] == first and stamps[slot] != 0:
                    differences = 0
                    for i in range(args.slow_count):
                        differences |= keys[i * slots + slot] ^ point[slow[i]]
                    found = found if differences else slot
            if found == 0:
                oldest = args.latest_stamp
                for slot in range(1, slots):
                    oldest = min(oldest, stamps[slot])
                found = 1
                while stamps[found] != oldest:
                    found += 1
                for i in range(args.slow_count):
                    keys[i * slots + found] = point[slow[i]]
                jobs[args.job_count] = at
                args.job_count += 1
            args.latest_stamp += 1
            stamps[found] = args.latest_stamp
        point_slots[at] = found
        integers(args.point_results)[at] = integers(args.results)[found]
    args.pending = args.job_count


@kernel(CacheArgs, EngineArgs, ADDRESS)
def load(args: Any, engine: Any, inputs: int) -> None:
    """Give the jobs to an engine. `inputs` has a row for each point, laid out as the engine's `varying`."""
    cells = engine.varying_count
    for job in range(args.job_count):
        at = integers(args.jobs)[job]
        integers(engine.results)[job] = integers(args.point_results)[at]
        for cell in range(cells):
            doubles(engine.varying)[job * cells + cell] = doubles(inputs)[at * cells + cell]
    engine.last = args.job_count


@kernel(CacheArgs, ADDRESS)
def settle(args: Any, failed: int) -> None:
    """Empty the slots of the jobs that failed, since a coordinate outside the key may be the cause."""
    stamps, point_slots = integers(args.stamps), integers(args.point_slots)
    for job in range(args.job_count):
        if integers(failed)[job] != 0:
            stamps[point_slots[integers(args.jobs)[job]]] = 0
    for at in range(args.count):
        if stamps[point_slots[at]] == 0:
            point_slots[at] = 0
    args.pending = 0


@kernel(CacheArgs, ADDRESS, ADDRESS)
def add_up(args: Any, impossible: int, invalid: int) -> None:
    """Set each point's log density: minus infinity if it is impossible, and NaN without a run or a valid score."""
    for at in range(args.count):
        density = doubles(args.scores)[at] + doubles(args.log_priors)[at * args.prior_stride]
        if integers(args.point_slots)[at] == 0 or integers(invalid)[at] != 0:
            density = math.nan
        doubles(args.densities)[at] = -math.inf if integers(impossible)[at] != 0 else density
