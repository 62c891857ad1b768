"""How the benchmarks measure. Contenders take turns, so that a noisy moment falls on all of them."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def pin(cores):
    """Keeps this process, with all its threads and children, on that many cores, where the system allows it."""
    for thread in os.listdir("/proc/self/task") if CORES else ():
        os.sched_setaffinity(int(thread), CORES[:cores])


@contextmanager
def pinned(cores):
    pin(cores)
    try:
        yield
    finally:
        pin(1)


def race(contenders, rounds=5, clock=time.perf_counter):
    """Each contender's median seconds over the rounds, after one turn to warm up, and its last result."""
    results = {name: work() for name, work in contenders.items()}
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            results[name] = None
            began = clock()
            results[name] = work()
            seconds[name].append(clock() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def process(code, cache):
    """Runs Python in a new process with this kernel cache. Gives the seconds that it took, and what it printed."""
    began = time.perf_counter()
    environment = os.environ | {"EPILOOM_CACHE": str(cache)}
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parent, check=True, capture_output=True, text=True
    )
    return time.perf_counter() - began, done.stdout


class Targets:
    """Prints each figure against its target, and remembers those that fall short."""

    def __init__(self):
        self.missed = []

    def at_least(self, what, figure, target):
        self._report(what, figure, f"at least {target:g}", figure >= target)

    def at_most(self, what, figure, target):
        self._report(what, figure, f"at most {target:g}", figure <= target)

    def _report(self, what, figure, target, is_met):
        print(f"  {what}: {figure:.3g} ({target}{'' if is_met else ': MISSED'})", flush=True)
        if not is_met:
            self.missed.append(what)

    def finish(self):
        print(f"\nMissed: {'; '.join(self.missed)}" if self.missed else "\nEvery target was met.")
        sys.exit(bool(self.missed))
