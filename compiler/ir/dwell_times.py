"""The tables by which the engines follow a dwell time (a flow's `after`) through its stages.

In continuous time, Erlang distributions of n - 1 and n stages with one rate are mixed to match a gamma's mean and
variance (Tijms 1994, "Stochastic Models: An Algorithmic Approach", appendix B).

Fixed-step engines count the steps since entry. The probability of leaving depends on when in a step people came, so
a state has one chain of stages for each `EntryTiming` that leads into it. The chains lie end to end and are equally
long.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: Without a cutoff, a chain ends where this share of the dwell times is still to end.
_TAIL_PROBABILITY = 1e-6
# Quotients such as 15 days / 0.1 days must not be rounded the wrong way.
_EPSILON = 1e-9


class EntryTiming(Enum):
    """When in a step people enter a state that has a dwell time.

    The value is the time since entry, in steps, at the start of the first step in which they may leave. Those who
    enter during a step do so half-way through it on average, so their dwell times are rounded to the nearest step.
    """

    #: At a step boundary: the starting people, moves made `at` a time, and the end of a `fixed` dwell time begun there.
    BOUNDARY = 0.0
    #: In a phase before that of the exit, so the dwell time may end in the same step.
    EARLIER_PHASE = -0.5
    #: In the phase of the exit or a later one, so the dwell time lasts at least one step.
    LATER_PHASE = 0.5


@dataclass(frozen=True)
class DwellTable:
    """Which table of values by stage an `Op.DWELL_TABLE` node stands for.

    The quantities are:

    - `leaving`, `moving on`: the rates of leaving and of reaching the next stage, in continuous time.
    - `probability`: the probability that the dwell time ends in this step.
    - `at risk`: for those whose dwell time ends in this step, the share of the step in which other exits can take
      them.
    - `probability at boundary`: 1 where a `fixed` dwell time that began at a boundary ends at this one.
    - `entry`: 1 at the first stage of chain number `chain`. It takes no arguments.

    Attributes:
        entries: The timing of entry into each chain. It is empty in continuous time.
        is_fixed: Whether the distribution is `fixed`, and not a gamma.
    """

    quantity: Literal["leaving", "moving on", "probability", "at risk", "probability at boundary", "entry"]
    entries: tuple[EntryTiming, ...] = ()
    is_fixed: bool = False
    chain: int = 0

    def __str__(self) -> str:
        return self.quantity


def chain_length(table: DwellTable, arguments: list[Array]) -> float:
    """Return the number of stages in one chain of a dwell time: the most that any run or cell needs.

    `arguments` are the mean, shape, cutoff (0 for the default) and step. Times are in days.
    """
    if not table.entries:
        return float(np.ceil(arguments[1] - _EPSILON).max())
    return float(max(_longest_steps(table.is_fixed, *arguments).max(), 1) + 1)


def dwell_table_values(table: DwellTable, arguments: list[Array], stages: int) -> Array:
    """Return a table's values, of shape (run, output time, stage, *axes).

    `arguments` are the mean, shape, cutoff (0 for the default) and step, each with length 1 along the stages. Times
    are in days. `stages` is the number of stages in all chains together.
    """
    length = stages // max(len(table.entries), 1)
    if table.quantity == "entry":
        return (np.arange(stages) == table.chain * length).astype(float).reshape(1, 1, -1)
    mean, shape, _, _ = arguments
    stage = np.arange(length, dtype=float).reshape(1, 1, -1, *[1] * (mean.ndim - 3))
    if table.entries:
        chain = _fixed_chain if table.is_fixed else _gamma_chain
        return np.concatenate([chain(table.quantity, entry, stage, *arguments) for entry in table.entries], 2)
    # The mixture's weight on n - 1 stages, from the squared coefficient of variation.
    n, cv2 = np.ceil(shape - _EPSILON), 1 / shape
    short_weight = (n * cv2 - np.sqrt(np.maximum(n * (1 + cv2) - n * n * cv2, 0))) / (1 + cv2)
    short_weight = np.where(n - shape < _EPSILON, 0, short_weight)
    leaves = np.where(stage >= n - 1, 1, np.where(stage == n - 2, short_weight, 0))
    return (n - short_weight) / mean * (leaves if table.quantity == "leaving" else 1 - leaves)


def mean_dwell_time(table: DwellTable, mean: Array, shape: Array, cutoff: Array, step: float) -> Array:
    """Return the mean dwell time, in days, that results when a fixed-step engine counts it in whole steps.

    `table` must have one chain, and be of the quantity `probability`: the probability that the dwell time ends in each
    step. `mean`, `shape`, `cutoff` and the result have one axis.
    """
    arguments = [item.reshape(1, 1, 1, -1) for item in np.broadcast_arrays(mean, shape, cutoff, step)]
    probabilities = dwell_table_values(table, arguments, int(chain_length(table, arguments)))[0, 0]
    # The time before people may first leave. The half-cycle correction gives half a step at a boundary.
    before = (
        0 if table.is_fixed and table.entries[0] is EntryTiming.BOUNDARY else table.entries[0].value + 0.5
    )
    return np.asarray((before + np.cumprod(1 - probabilities, axis=0).sum(axis=0)) * step, dtype=float)


def truncated_mean(mean: Array, shape: Array, cutoff: Array) -> Array:
    """Return the mean of a gamma distribution truncated at `cutoff`, or its full mean where that is 0."""
    from scipy.special import gammainc

    limit = np.where(cutoff > 0, cutoff * shape / mean, np.inf)
    return mean * gammainc(shape + 1, limit) / gammainc(shape, limit)


def _fixed_chain(quantity: str, entry: EntryTiming, stage: Array, *arguments: Array) -> Array:
    """Return a table's values at each stage of one chain, for a `fixed` dwell time on a fixed-step engine.

    Each value is 0 or 1. For the quantity `probability`, it is 1 once the dwell time has run out. For `probability at
    boundary`, that must also have begun at a step boundary. For `at risk`, it is 1 at every stage if `entry` is
    `LATER_PHASE`, and otherwise 0. `arguments` are the mean, shape, cutoff and step.
    """
    steps = _longest_steps(True, *arguments)
    if quantity == "at risk":
        return np.broadcast_arrays(float(entry is EntryTiming.LATER_PHASE), stage, steps)[0]
    if quantity == "probability at boundary":
        return ((stage >= np.maximum(steps, 1)) & (entry is EntryTiming.BOUNDARY)).astype(float)
    return (stage + (entry is EntryTiming.LATER_PHASE) >= steps).astype(float)


def _gamma_chain(
    quantity: str, entry: EntryTiming, stage: Array, mean: Array, shape: Array, cutoff: Array, step: Array
) -> Array:
    """Return a table's values at each stage of one chain, for a gamma dwell time on a fixed-step engine.

    For the quantity `probability`, a value is the probability that a dwell time which has reached the stage ends in
    this step. For `at risk`, it is the share of that last step in which other exits can act. Times are in days.
    """
    longest, steps_in_mean = _longest_steps(False, mean, shape, cutoff, step), mean / step
    # A gamma of shape 1 is memoryless, so the time of entry makes no difference.
    is_on_boundary = ((shape == 1) & (cutoff == 0)) | (entry is EntryTiming.BOUNDARY)
    start = stage + np.where(is_on_boundary, 0, entry.value)
    last = np.where(is_on_boundary, np.where(cutoff > 0, cutoff / step, np.inf), longest + 0.5)
    # The last stage takes all that is left.
    low = np.where(stage > longest, last, np.minimum(np.where(stage == 0, 0, start), last))
    high = np.where(stage >= longest, last, np.minimum(start + 1, last))
    rate = shape / steps_in_mean
    mass = _gamma_probability(shape, low * rate, high * rate)
    if quantity == "at risk":
        mean_end = steps_in_mean * _gamma_probability(shape + 1, low * rate, high * rate) / mass
        share = np.where(mass > 0, np.clip(mean_end - start, 0, 1), 0)
        return np.where(is_on_boundary, share, float(entry is EntryTiming.LATER_PHASE))
    remaining = np.flip(np.cumsum(np.flip(mass, 2), 2), 2)
    return np.where(remaining > 0, np.minimum(mass / remaining, 1), 1)


def _gamma_probability(shape: Array, low: Array, high: Array) -> Array:
    """Return the probability between two values, under a gamma distribution of scale 1.

    Each tail is taken from its own side, so that small probabilities keep their precision.
    """
    from scipy.special import gammainc, gammaincc

    upper = gammaincc(shape, low) - gammaincc(shape, high)
    return np.where(low > shape, upper, gammainc(shape, high) - gammainc(shape, low))


def _longest_steps(is_fixed: bool, mean: Array, shape: Array, cutoff: Array, step: Array) -> Array:
    """Return the longest dwell time that is followed, in whole steps."""
    if is_fixed:
        return np.floor(mean / step + 0.5 + _EPSILON)
    from scipy.special import gammainccinv

    usual = np.floor(gammainccinv(shape, _TAIL_PROBABILITY) * mean / shape / step + 0.5)
    return np.where(cutoff > 0, np.floor(cutoff / step + _EPSILON), usual)
