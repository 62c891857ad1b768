"""Time the samplers against a plain numba loop over numpy's generator: python benchmarks/samplers.py

Each figure is the best of several passes, in nanoseconds of CPU time for each draw, with 512 elements a call.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from epiloom.runtime.native import cache as native
from epiloom.runtime.native import cpu
from epiloom.runtime.sampling.keys import cell_keys

CALL = 512
STEPS = 1460
PASSES = 7

# Loops in machine code, so that the cost of calling from Python is left out.
LOOPS = """
from epiloom.runtime.native.jit import ADDRESS, kernel
from epiloom.runtime.native.memory import call

@kernel(*[ADDRESS] * 7)
def binomial(sampler, steps, size, trials, chance, drawn, keys):
    for step in range(steps):
        call(sampler, size, trials + 8 * size * step, chance + 8 * size * step, drawn, keys, step)

@kernel(*[ADDRESS] * 7)
def poisson(sampler, steps, size, mean, unused, drawn, keys):
    for step in range(steps):
        call(sampler, size, mean + 8 * size * step, drawn, keys, step)

@kernel(*[ADDRESS] * 7)
def split(sampler, steps, size, totals, weights, drawn, keys):
    for step in range(steps):
        call(sampler, 4, size // 4, totals + 8 * size * step, weights + 8 * size * step, drawn, keys, step)
"""


@numba.njit
def plain_binomial(random: np.random.Generator, trials: np.ndarray, chance: np.ndarray) -> int:
    total = 0
    for i in range(trials.size):
        total += random.binomial(int(trials[i]), chance[i])
    return total


@numba.njit
def plain_poisson(random: np.random.Generator, mean: np.ndarray, unused: np.ndarray) -> int:
    total = 0
    for i in range(mean.size):
        total += random.poisson(mean[i])
    return total


def epidemic() -> tuple[np.ndarray, np.ndarray]:
    """The trials and chances, by step, flow, age and run, of a year of a 16-age SEIRS chain binomial."""
    random, ages = np.random.default_rng(1), np.arange(16)
    contacts = 1 + 4 * np.exp(-np.abs(ages[:, None] - ages) / 2)
    contacts *= 12 / contacts.sum(axis=1).mean()
    people = np.zeros((4, 16, 8), np.int64)
    people[0], people[2] = 999_990, 10
    rates = np.ones(people.shape) / np.array([1, 3, 5, 365])[:, None, None]
    trials, chances = [], []
    for _ in range(STEPS):
        rates[0] = 0.04 * contacts @ people[2] / 1e6
        trials.append(people)
        chances.append(-np.expm1(-0.25 * rates))
        moved = random.binomial(people, chances[-1])
        people = people - moved + np.roll(moved, 1, axis=0)
    return np.array(trials, float).ravel(), np.ravel(chances)


def nanoseconds(work: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(PASSES):
        start = time.process_time()
        work(*arguments)
        times.append(time.process_time() - start)
    return min(times) / (STEPS * CALL) * 1e9


def main() -> None:
    loops = native.load_source(LOOPS, ["binomial", "poisson", "split"])
    samplers = native.load_module("epiloom.runtime.sampling.binomial", ["binomial", "multinomial"])
    samplers |= native.load_module("epiloom.runtime.sampling.poisson", ["poisson"])
    samplers |= native.load_module("epiloom.runtime.sampling.hypergeometric", ["pick"])
    cases = [("binomial", "SEIRS epidemic", *epidemic()), ("binomial", "empty cells", 0, 0.1)]
    cases += [("binomial", f"mean {mean:g}", 1e6, mean / 1e6) for mean in (0.01, 1, 9, 11, 100, 1e4)]
    cases += [("poisson", f"mean {mean:g}", mean, 0) for mean in (1, 11, 1e4)]
    cases += [("multinomial", "10,000 among 4", 1e4, 1), ("pick", "5 from 4 pools", 5, 1e5)]
    cases += [("pick", "10,000 from 4 pools", 1e4, 1e5)]
    plain = {"binomial": plain_binomial, "poisson": plain_poisson}
    keys, drawn = cell_keys("benchmark", CALL), np.empty(CALL)

    print(f"{cpu.NAME}, {cpu.WIDTH} lanes\n{'':34}{'Epiloom':>8}{'plain':>8}{'ratio':>8}")
    for name, label, *parameters in cases:
        first, second = (np.full(STEPS * CALL, each, float) for each in parameters)
        addresses = [array.ctypes.data for array in (first, second, drawn, keys)]
        ours = nanoseconds(
            native.invoke, loops.get(name, loops["split"]), samplers[name], STEPS, CALL, *addresses
        )
        line = f"{name + ', ' + label:34}{ours:8.2f}"
        if name in plain:
            theirs = nanoseconds(plain[name], np.random.default_rng(1), first, second)
            line += f"{theirs:8.1f}{theirs / ours:8.1f}"
        print(line)


if __name__ == "__main__":
    main()
