"""Generated linear models, and their answer in continuous time from a matrix exponential.

Nothing here knows how an engine divides a step, so it can find faults in the language's own rules.
"""

from dataclasses import dataclass
from random import Random

import numpy as np
from scipy.linalg import expm

STEPS = 40
DAYS = {"day": 1, "year": 365.25}


@dataclass(frozen=True)
class Stage:
    """A state of a chain. Times are in units of the model's time, and rates are per unit."""

    mean: float
    #: 0 for a `rate` flow to the next state, or else the shape of an Erlang stay.
    shape: int
    death_rate: float
    starting: float
    daily_cost: float


@dataclass(frozen=True)
class Chain:
    unit: str
    stages: tuple[Stage, ...]
    #: People who arrive in the first state: all the time, and at one moment.
    inflow: float
    pulse: tuple[int, float]
    window: tuple[int, int]
    #: For each unit of time.
    discount: float

    @property
    def pace(self):
        """The fastest change in one unit of time: the step's error is a power of this times the step."""
        return max(max(s.shape, 1) / s.mean + s.death_rate for s in self.stages) + np.log1p(self.discount)


def generate(number, stays):
    """With `stays`, each state is left after a stay of shape 2 or more. Otherwise some have a plain rate."""
    random = Random(f"linear {number}")
    stages = tuple(
        Stage(
            mean=round(random.uniform(4, 12), 2),
            shape=random.choice([2, 3, 4] if stays else [0, 0, 1, 3]),
            death_rate=random.choice([0, round(random.uniform(0.01, 0.1), 3)]),
            starting=1000 * (at == 0) + random.choice([0, 300]),
            daily_cost=random.randint(1, 9),
        )
        for at in range(random.randint(1, 3))
    )
    unit, opens = random.choice(list(DAYS)), random.choice([0, 3])
    pulse = random.randint(1, 10), random.choice([0, 500])
    window, discount = (opens, random.choice([20, STEPS])), 0.03 * (unit == "year")
    return Chain(unit, stages, random.choice([0, 40]), pulse, window, discount)


def text(chain):
    unit, count = chain.unit, len(chain.stages)
    lines = [
        f"time 0 to {STEPS} {unit}s\nparam h = 1\nstep h * {unit}\nreport every 1 {unit}\ncurrency USD",
        f"state {', '.join(f'X{at}' for at in range(count + 1))}, Dead",
        f"flow inflow: outside -> X0 rate {chain.inflow} people / {unit}",
        f"flow pulse: outside -> X0 count {chain.pulse[1]} people at {chain.pulse[0]} {unit}s",
        f"evaluate from {chain.window[0]} to {chain.window[1]} {unit}s\ndiscount cost {chain.discount}",
        "cost funerals: 1 USD on entering(Dead)",
    ]
    for at, s in enumerate(chain.stages):
        how = f"after erlang(mean = {s.mean} {unit}s, shape = {s.shape})"
        lines += [
            f"init X{at} = {s.starting}",
            f"flow on{at}: X{at} -> X{at + 1} {how if s.shape else f'rate 1 / {s.mean} {unit}s'}",
            f"flow die{at}: X{at} -> Dead rate {s.death_rate} / {unit}",
            f"cost care{at}: {s.daily_cost} USD / {unit} in X{at}",
        ]
    return "\n".join(lines) + "\n"


def continuous(chain):
    """At the end: each `care` line, `funerals`, and the people in `Dead` and in the last state."""
    phases = [max(s.shape, 1) for s in chain.stages]
    first = np.cumsum([0, *phases])
    done, dead, one = first[-1] + np.arange(3)
    generator, y = np.zeros((one + 1, one + 1)), np.zeros(one + 1)
    charges = np.zeros((len(phases) + 1, one + 1))
    for at, s in enumerate(chain.stages):
        y[first[at]] = s.starting
        for cell in range(first[at], first[at + 1]):
            generator[cell + 1, cell] += phases[at] / s.mean
            generator[dead, cell] += s.death_rate
            generator[cell, cell] -= phases[at] / s.mean + s.death_rate
            charges[at, cell], charges[-1, cell] = s.daily_cost, s.death_rate
    generator[0, one], y[one] = chain.inflow, 1
    # Van Loan's block form gives the integral of the discounted state over one unit of time.
    size, force = len(y), np.log1p(chain.discount)
    block = np.block([[generator - force * np.eye(size), np.eye(size)], [np.zeros((size, 2 * size))]])
    advance, integral, costs = expm(generator), expm(block)[:size, size:], 0
    for t in range(STEPS):
        y[0] += chain.pulse[1] * (t == chain.pulse[0])
        if chain.window[0] <= t < chain.window[1]:
            costs += charges @ integral @ y * np.exp(-force * (t - chain.window[0]))
        y = advance @ y
    found = {f"care{at}": costs[at] for at in range(len(phases))}
    return found | {"funerals": costs[-1], "Dead": y[dead], f"X{len(phases)}": y[done]}
