"""W1 (ODE) and W2 (chain binomial) against the peers: one core, the public API, results included.

python benchmarks/workloads.py [W1 | W2] [AGES ...]
"""

import importlib.util
import sys
from time import process_time

import numpy as np
import seirs
from timing import Targets, pin, race

import epiloom

RUNS = 1000
# Slow peers do fewer runs. Their time for each does not depend on how many there are.
FEW = 10


def report(seconds, runs):
    each = {name: 1000 * seconds[name] / runs[name] for name in seconds}
    for name, time in each.items():
        print(f"  {name:<12}{time:9.3f} ms a run{time / each['epiloom']:8.1f} times ours", flush=True)
    return {name: time / each["epiloom"] for name, time in each.items()}


def ode(ages, targets):
    print(f"\nW1, {ages} ages, {RUNS:,} runs")
    model, betas = epiloom.loads(seirs.spec(ages)), np.linspace(0.03, 0.05, RUNS)
    few = betas[:: RUNS // FEW]
    peers = {"diffrax": (seirs.with_diffrax(ages), betas), "scipy": (seirs.with_scipy(ages), few)}
    if all(map(importlib.util.find_spec, ("roadrunner", "antimony"))):
        peers["roadrunner"] = seirs.with_roadrunner(ages), few
    contenders = {"epiloom": lambda: model.run(params={"beta": betas}, keep=seirs.STATES, threads=1)}
    contenders |= {
        name: lambda solve=solve, values=values: solve(values) for name, (solve, values) in peers.items()
    }
    seconds, results = race(contenders, 5, process_time)
    ratios = report(seconds, {"epiloom": RUNS} | {name: len(values) for name, (_, values) in peers.items()})

    results["epiloom"] = seirs.stacked(results["epiloom"])
    exact = seirs.with_scipy(ages, 1e-12, "DOP853")(few)
    errors = {name: np.abs(rows[:: len(rows) // len(few)] - exact).max() for name, rows in results.items()}
    print(
        "  largest error, in people of a million:",
        ", ".join(f"{name} {error:.2g}" for name, error in errors.items()),
    )
    # A hundred times the tolerance, which bounds the error of one step and not that of the run.
    assert errors["epiloom"] < 100 and errors["diffrax"] < 100, "the answers disagree"
    targets.at_most(f"W1 at {ages} ages, our error over diffrax's", errors["epiloom"] / errors["diffrax"], 1)
    targets.at_least(f"W1 at {ages} ages, speed against diffrax", ratios["diffrax"], 8 if ages == 16 else 4)


def stochastic(ages, targets, people=1e6):
    print(f"\nW2, {ages} ages of {people:,.0f} people, {RUNS:,} runs")
    model, runs = epiloom.loads(seirs.spec(ages)), {"epiloom": RUNS, "numba loop": 100, "numpy": 100}
    loop, arrays = seirs.with_numba_loop(ages, people), seirs.with_numpy(ages, people)
    options = {"engine": "stochastic", "params": {"size": people}, "keep": seirs.STATES, "threads": 1}
    contenders = {
        "epiloom": lambda: model.run(runs=RUNS, **options),
        "numba loop": lambda: loop(runs["numba loop"]),
        "numpy": lambda: arrays(runs["numpy"]),
    }
    seconds, results = race(contenders, 3, process_time)
    ratios = report(seconds, runs)

    results["epiloom"] = seirs.stacked(results["epiloom"])
    ends = {name: rows[:, -1, 3].sum(axis=1) for name, rows in results.items()}
    print("  mean R at the end:", ", ".join(f"{name} {end.mean():,.0f}" for name, end in ends.items()))
    for name, end in ends.items():
        error = np.sqrt(end.var() / len(end) + ends["epiloom"].var() / RUNS)
        assert abs(end.mean() - ends["epiloom"].mean()) <= 4 * error, (
            f"we disagree with {name} by four standard errors"
        )
    if people == 1e6:
        targets.at_least(f"W2 at {ages} ages, speed against the numba loop", ratios["numba loop"], 8)


def main():
    pin(1)
    rows = [word for word in sys.argv[1:] if word in ("W1", "W2")] or ["W1", "W2"]
    sizes = [int(word) for word in sys.argv[1:] if word not in rows] or [16, 17, 23, 31, 40]
    targets = Targets()
    for ages in sizes:
        if "W1" in rows:
            ode(ages, targets)
        if "W2" in rows:
            stochastic(ages, targets)
    if "W2" in rows:
        stochastic(sizes[0], targets, people=100)
    targets.finish()


if __name__ == "__main__":
    main()
