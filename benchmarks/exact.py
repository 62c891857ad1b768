"""W6, an SIR epidemic of 100,000 people on the exact engine, against rebop: one core, results included.

The target is for the time of each run in a batch. A lone run is shown too.

python benchmarks/exact.py [RUNS ...]
"""

import sys
from time import process_time

import numpy as np
import rebop
from scipy.optimize import brentq
from timing import Targets, pin, race

import epiloom

PEOPLE, SEEDS, CONTACT, RECOVERY, DAYS = 100_000, 10, 0.3, 0.1, 200
SPEC = f"""
time 0 to {DAYS} days
engine exact
state S, I, R
init S = {PEOPLE - SEEDS} people
init I = {SEEDS} people
flow infection: S -> I rate {CONTACT} / day * I / (S + I + R)
flow recovery: I -> R rate {RECOVERY} / day
"""


def with_rebop(runs):
    """Returns each run's dataset."""
    system = rebop.Gillespie()
    system.add_reaction(CONTACT / PEOPLE, ["S", "I"], ["I", "I"])
    system.add_reaction(RECOVERY, ["I"], ["R"])
    first = {"S": PEOPLE - SEEDS, "I": SEEDS}
    return [system.run(first, tmax=DAYS, nb_steps=DAYS, rng=seed) for seed in range(runs)]


def compare(runs, targets):
    print(f"\nW6, {runs} run{'s' * (runs > 1)}")
    model = epiloom.loads(SPEC)
    contenders = {
        "epiloom": lambda: model.run(runs=runs, keep=["S", "I", "R"], threads=1),
        "rebop": lambda: with_rebop(runs),
    }
    seconds, results = race(contenders, 7 if runs > 1 else 21, process_time)
    escaped = {
        "epiloom": results["epiloom"].S.values[0, :, -1],
        "rebop": np.array([each.S.values[-1] for each in results["rebop"]]),
    }
    # The final size equation of Kermack and McKendrick.
    expected = brentq(
        lambda s: s - (PEOPLE - SEEDS) * np.exp(CONTACT / RECOVERY * (s / PEOPLE - 1)), 0, PEOPLE
    )
    # Its standard deviation over runs, by the central limit theorem for the final size.
    share, number = expected / PEOPLE, CONTACT / RECOVERY
    deviation = np.sqrt(PEOPLE * share * (1 - share) * (1 + number**2 * share)) / (1 - number * share)
    for name, ends in escaped.items():
        print(f"  {name:<12}{1000 * seconds[name] / runs:9.3f} ms a run, {ends.mean():,.0f} never infected")
        assert abs(ends.mean() - expected) < 4 * deviation / runs**0.5, f"{name} is four standard errors out"
    ratio = seconds["rebop"] / seconds["epiloom"]
    if runs > 1:
        targets.at_least(f"W6 in a batch of {runs}, speed against rebop", ratio, 2)
    else:
        print(f"  W6 as a lone run, speed against rebop: {ratio:.3g}")


def main():
    pin(1)
    targets = Targets()
    for runs in [int(each) for each in sys.argv[1:]] or [96, 1]:
        compare(runs, targets)
    targets.finish()


if __name__ == "__main__":
    main()
