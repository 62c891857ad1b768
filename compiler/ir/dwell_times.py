"""The tables by which the engines follow a stay (a dwell time) through its stages.

The ODE engine mixes Erlang stays of n - 1 and n stages with one rate, which matches a gamma's mean and variance
(Tijms 1994, "Stochastic Models: An Algorithmic Approach", appendix B).

Stepped engines count the steps since entry. The chance of leaving depends on when in a step people came, so a state
has one chain of stages for each `EntryTiming` that leads into it. The chains lie end to end and are equally long.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_TAIL = 1e-6
# Quotients such as 15 days / 0.1 days must not be rounded the wrong way.
_EPSILON = 1e-9


class EntryTiming(Enum):
    """When a stay begins. The value is the time since entry, in steps, at the start of its first chance to end.

    Those who come during a step come half-way through it on average, so their stays are rounded to the nearest step.
    """

    #: At a step boundary: the starting people, moves made `at` a moment, and the end of a `fixed` stay begun there.
    BOUNDARY = 0.0
    #: In a phase before that of the stay's exit, so the stay may end in the same step.
    EARLIER_PHASE = -0.5
    #: In the phase of the exit or a later one, so the stay lasts at least one step.
    LATER_PHASE = 0.5


@dataclass(frozen=True)
class DwellTable:
    """Which table by stage an `Op.STAY` node stands for.

    - `leaving`, `moving on`: the rates of leaving and of reaching the next stage, in continuous time.
    - `chance`: the probability that the stay ends in this step.
    - `at risk`: for those whose stay ends in this step, the share of the step in which other exits can take them.
    - `chance at boundary`: 1 where a `fixed` stay that began at a boundary ends at this one.
    - `entry`: 1 at the first stage of chain number `chain`. It takes no arguments.
    """

    quantity: Literal["leaving", "moving on", "chance", "at risk", "chance at boundary", "entry"]
    #: The kind of entry of each chain. Empty in continuous time.
    entries: tuple[EntryTiming, ...] = ()
    is_fixed: bool = False
    chain: int = 0

    def __str__(self) -> str:
        return self.quantity


def chain_length(table: DwellTable, arguments: list[Array]) -> float:
    """The number of stages in one chain. `arguments` are as for `dwell_table_values`."""
    if not table.entries:
        return float(np.ceil(arguments[1] - _EPSILON).max())
    return float(max(_longest(table.is_fixed, *arguments).max(), 1) + 1)


def dwell_table_values(table: DwellTable, arguments: list[Array], stages: int) -> Array:
    """The table's values, with the stages along axis 2.

    `arguments` are the mean, shape, cutoff (0 for the default) and step, each with length 1 on that axis.
    """
    length = stages // max(len(table.entries), 1)
    if table.quantity == "entry":
        return (np.arange(stages) == table.chain * length).astype(float).reshape(1, 1, -1)
    mean, shape, _, _ = arguments
    stage = np.arange(length, dtype=float).reshape(1, 1, -1, *[1] * (mean.ndim - 3))
    if table.entries:
        chain = _fixed_chain if table.is_fixed else _gamma_chain
        return np.concatenate([chain(table.quantity, each, stage, *arguments) for each in table.entries], 2)
    n, spread = np.ceil(shape - _EPSILON), 1 / shape
    shorter = (n * spread - np.sqrt(np.maximum(n * (1 + spread) - n * n * spread, 0))) / (1 + spread)
    shorter = np.where(n - shape < _EPSILON, 0, shorter)
    leaves = np.where(stage >= n - 1, 1, np.where(stage == n - 2, shorter, 0))
    return (n - shorter) / mean * (leaves if table.quantity == "leaving" else 1 - leaves)


def mean_dwell_time(table: DwellTable, mean: Array, shape: Array, cutoff: Array, step: float) -> Array:
    """The person-time, in days, that a stepped engine counts for a table of one chain. The arrays have one axis."""
    arguments = [each.reshape(1, 1, 1, -1) for each in np.broadcast_arrays(mean, shape, cutoff, step)]
    chances = dwell_table_values(table, arguments, int(chain_length(table, arguments)))[0, 0]
    # The time before the first chance to leave. The half-cycle correction gives half a step at a boundary.
    before = (
        0 if table.is_fixed and table.entries[0] is EntryTiming.BOUNDARY else table.entries[0].value + 0.5
    )
    return np.asarray((before + np.cumprod(1 - chances, axis=0).sum(axis=0)) * step, dtype=float)


def truncated_mean(mean: Array, shape: Array, cutoff: Array) -> Array:
    """The mean of the gamma stays that end by `cutoff`, or of all where that is 0."""
    from scipy.special import gammainc

    limit = np.where(cutoff > 0, cutoff * shape / mean, np.inf)
    return mean * gammainc(shape + 1, limit) / gammainc(shape, limit)


def _fixed_chain(quantity: str, entry: EntryTiming, stage: Array, *arguments: Array) -> Array:
    steps = _longest(True, *arguments)
    if quantity == "at risk":
        return np.broadcast_arrays(float(entry is EntryTiming.LATER_PHASE), stage, steps)[0]
    if quantity == "chance at boundary":
        return ((stage >= np.maximum(steps, 1)) & (entry is EntryTiming.BOUNDARY)).astype(float)
    return (stage + (entry is EntryTiming.LATER_PHASE) >= steps).astype(float)


def _gamma_chain(
    quantity: str, entry: EntryTiming, stage: Array, mean: Array, shape: Array, cutoff: Array, step: Array
) -> Array:
    longest, steps_in_mean = _longest(False, mean, shape, cutoff, step), mean / step
    # A stay of shape 1 has no memory, so it is a plain rate whenever it began.
    is_on_boundary = ((shape == 1) & (cutoff == 0)) | (entry is EntryTiming.BOUNDARY)
    start = stage + np.where(is_on_boundary, 0, entry.value)
    last = np.where(is_on_boundary, np.where(cutoff > 0, cutoff / step, np.inf), longest + 0.5)
    # The last stage takes all that is left.
    low = np.where(stage > longest, last, np.minimum(np.where(stage == 0, 0, start), last))
    high = np.where(stage >= longest, last, np.minimum(start + 1, last))
    rate = shape / steps_in_mean
    within = _gamma_between(shape, low * rate, high * rate)
    if quantity == "at risk":
        ends = steps_in_mean * _gamma_between(shape + 1, low * rate, high * rate) / within
        share = np.where(within > 0, np.clip(ends - start, 0, 1), 0)
        return np.where(is_on_boundary, share, float(entry is EntryTiming.LATER_PHASE))
    remaining = np.flip(np.cumsum(np.flip(within, 2), 2), 2)
    return np.where(remaining > 0, np.minimum(within / remaining, 1), 1)


def _gamma_between(shape: Array, low: Array, high: Array) -> Array:
    """The probability between two values, under a gamma of scale 1. Each tail is taken from its own side."""
    from scipy.special import gammainc, gammaincc

    upper = gammaincc(shape, low) - gammaincc(shape, high)
    return np.where(low > shape, upper, gammainc(shape, high) - gammainc(shape, low))


def _longest(is_fixed: bool, mean: Array, shape: Array, cutoff: Array, step: Array) -> Array:
    """The longest stay, rounded to whole steps."""
    if is_fixed:
        return np.floor(mean / step + 0.5 + _EPSILON)
    from scipy.special import gammainccinv

    usual = np.floor(gammainccinv(shape, _TAIL) * mean / shape / step + 0.5)
    return np.where(cutoff > 0, np.floor(cutoff / step + _EPSILON), usual)
