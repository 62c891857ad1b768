"""The Sindh study: one scenario on each engine, and all 17 together.

Run with `python benchmarks/sindh.py [--data DIR] [--repeats N]`. Times are CPU times on one thread.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Sequence

import epiloom

KEPT = ("cases", "deaths", "cost", "daly")


def seconds(model: epiloom.Model, scenarios: Sequence[str], engine: str) -> float:
    start = time.process_time()
    model.run(scenarios, engine, keep=KEPT, threads=1)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of the authors' tables; without it, the stand-ins")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs, after the first")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    model = epiloom.load("sindh", data=arguments.data)
    compared = sum(scenario.against is not None for scenario in model.spec.scenarios.values())
    everything = f"all {compared} and {len(model.scenarios) - compared} comparators"
    workloads = [("base", ["base"], engine) for engine in ("discrete", "ode", "stochastic")]
    workloads += [(everything, model.scenarios, engine) for engine in ("discrete", "ode")]

    print(f"Sindh, 2020 to 2031, on {'the real tables' if arguments.data else 'stand-ins'}")
    print("The first run compiles what the cache lacks. The ratio is of the median to the first row's.")
    print(f"{'scenarios':<28}{'engine':<12}{'first':>10}{'median':>11}{'ratio':>8}")
    medians = []
    for name, scenarios, engine in workloads:
        first = seconds(model, scenarios, engine)
        medians.append(statistics.median(seconds(model, scenarios, engine) for _ in range(arguments.repeats)))
        print(f"{name:<28}{engine:<12}{first:>8.2f} s{medians[-1]:>9.3f} s{medians[-1] / medians[0]:>8.1f}")


if __name__ == "__main__":
    main()
