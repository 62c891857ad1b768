"""One run of W1 through Python, with a new beta at each call, against diffrax's jitted solve and libroadrunner.

python benchmarks/single_run.py
"""

from time import process_time

import numpy as np
import seirs
from timing import Targets, pin, race

import epiloom

AGES, BETAS = 16, np.linspace(0.03, 0.05, 20).tolist()


def one_at_a_time(solve):
    """Returns the work of calling `solve` for each beta in turn, which keeps only the last result."""

    def work():
        for beta in BETAS:
            result = solve(beta)
        return result

    return work


def main():
    pin(1)
    model, targets = epiloom.loads(seirs.spec(AGES)), Targets()
    diffrax, roadrunner = seirs.with_diffrax(AGES, is_batched=False), seirs.with_roadrunner(AGES)
    solvers = {
        "epiloom": lambda beta: model.run(params={"beta": beta}, keep=seirs.STATES),
        "with flows": lambda beta: model.run(params={"beta": beta}),
        "diffrax": lambda beta: diffrax([beta])[0],
        "roadrunner": lambda beta: roadrunner([beta])[0],
    }
    seconds, results = race({name: one_at_a_time(solve) for name, solve in solvers.items()}, 41, process_time)
    print(f"\nW1, {AGES} ages, one run at each call")
    exact = seirs.with_scipy(AGES, 1e-12, "DOP853")(BETAS[-1:])[0]
    for name, result in results.items():
        rows = result if isinstance(result, np.ndarray) else seirs.stacked(result)[0]
        error = np.abs(rows - exact).max()
        print(
            f"  {name:<12}{1000 * seconds[name] / len(BETAS):9.3f} ms a run, largest error {error:.2g} people"
        )
        # A hundred times the tolerance, which bounds the error of one step and not that of the run.
        assert error < 100, f"{name} disagrees with the reference"
    for peer in ("diffrax", "roadrunner"):
        targets.at_least(f"One run of W1, speed against {peer}", seconds[peer] / seconds["epiloom"], 1)
    targets.finish()


if __name__ == "__main__":
    main()
