"""The tables by which the engines follow a dwell time (a flow's `after`), or `time_in`, through a state's stages.

In continuous time, Erlang distributions of n - 1 and n stages with one rate are mixed to match a gamma's mean and
variance (Tijms 1994, "Stochastic Models: An Algorithmic Approach", appendix B). `phase_type` fits a chain to each of
the other smooth distributions.

Fixed-step engines count the steps since entry. The probability of leaving depends on when in a step people came, so
a state has one chain of stages for each `EntryTiming` that leads into it. The chains lie end to end and are equally
long.
"""

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import Literal

import numpy as np

from epiloom.compiler.ir.phase_type import fitted_chain
from epiloom.compiler.ir.survival import SURVIVAL_FAMILIES, Array

#: Without a cutoff, a chain ends where this share of the dwell times is still to end.
_TAIL_PROBABILITY = 1e-6
# Quotients such as 15 days / 0.1 days must not be rounded the wrong way.
_EPSILON = 1e-9

Quantity = Literal[
    "leaving", "moving on", "probability", "at risk", "probability at boundary", "entry",
    "steps spent", "is not last", "position", "cohort", "form", "scale", "is fitted",
]  # fmt: skip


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
    """Which table of values an `Op.DWELL_TABLE` node stands for.

    The node's arguments depend on the family, and all times are in days:

    - `gamma` and `fixed`: the mean, shape, cutoff (0 for none) and step.
    - Those of `SURVIVAL_FAMILIES`: the scale, form, longest time to follow, and step.
    - No family: the number of stages in each chain.

    The quantities by stage are:

    - `leaving`, `moving on`: the rates of leaving and of reaching the next stage, in continuous time.
    - `probability`: the probability that the dwell time ends in this step.
    - `at risk`: for those whose dwell time ends in this step, the share of the step in which other exits can take
      them.
    - `probability at boundary`: 1 where a `fixed` dwell time that began at a boundary ends at this one.
    - `entry`: 1 at the first stage of chain number `chain`. It takes no arguments.
    - `steps spent`: each stage's position in its chain, less that chain's number in `lags`.
    - `is not last`: 0 at the last stage of each chain, and otherwise 1.
    - `position`: each stage's position. `cohort` is the same, where the runtime chooses the number of stages.

    Three quantities have no stages. `form` and `scale` are found from two arguments, the mean and the sd. `is fitted`
    is 0 where the ODE engine has no accurate chain.

    Attributes:
        entries: The timing of entry into each chain. It is empty in continuous time.
        lags: For each chain, the stages that people pass before their first step in which they may leave. Only a
            state that has `time_in` has any, since its people all move on a stage at the end of a step.
    """

    quantity: Quantity
    entries: tuple[EntryTiming, ...] = ()
    family: str = ""
    chain: int = 0
    lags: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.quantity


def chain_length(table: DwellTable, arguments: list[Array]) -> float:
    """Return the number of stages in one chain: the most that any run or cell needs."""
    if not table.family:
        return float(np.ceil(arguments[0] - _EPSILON).max())
    if table.entries:
        return float(max(longest_steps(table.family, *arguments).max(), 1) + 1 + max(table.lags, default=0))
    if table.family == "gamma":
        return float(np.ceil(arguments[1] - _EPSILON).max())
    chains = (fitted_chain(table.family, form) for form in np.unique(arguments[1]))
    return max((len(chain.leaving) for chain in chains if chain), default=1)


def dwell_table_values(table: DwellTable, arguments: list[Array], stages: int) -> Array:
    """Return a table's values, of shape (run, output time, stage, *axes).

    The `arguments` have one shape, with length 1 along the stages. `stages` is the number of stages in all chains
    together. It is 0 for a quantity that has no stages.
    """
    if not stages:
        return _without_stages(table, arguments)
    if arguments and all(argument.size == 1 for argument in arguments):
        return _single_table(
            table, tuple(float(each.item()) for each in arguments), arguments[0].ndim, stages
        ).copy()
    return _by_stage(table, arguments, stages)


@lru_cache(maxsize=64)
def _single_table(table: DwellTable, arguments: tuple[float, ...], dimensions: int, stages: int) -> Array:
    """Return the values of a table that is the same in all runs and cells. Most runs repeat those of the last."""
    return _by_stage(table, [np.full([1] * dimensions, each) for each in arguments], stages)


def _by_stage(table: DwellTable, arguments: list[Array], stages: int) -> Array:
    """Return what `dwell_table_values` does, for a quantity that has stages."""
    length = stages // max(len(table.entries), 1)
    if table.quantity == "entry":
        return (np.arange(stages) == table.chain * length).astype(float).reshape(1, 1, -1)
    stage = np.arange(length, dtype=float).reshape(1, 1, -1, *[1] * (arguments[0].ndim - 3))
    if table.quantity in ("position", "cohort"):
        return stage
    if table.entries:
        lags = table.lags or (0,) * len(table.entries)
        chains = zip(table.entries, lags, strict=True)
        return np.concatenate([_step_chain(table, *chain, stage, arguments) for chain in chains], 2)
    if table.family != "gamma":
        return _fitted_rates(table, stages, *arguments[:2])
    mean, shape, _, _ = arguments
    # The mixture's weight on n - 1 stages, from the squared coefficient of variation.
    n, cv2 = np.ceil(shape - _EPSILON), 1 / shape
    short_weight = (n * cv2 - np.sqrt(np.maximum(n * (1 + cv2) - n * n * cv2, 0))) / (1 + cv2)
    short_weight = np.where(n - shape < _EPSILON, 0, short_weight)
    leaves = np.where(stage >= n - 1, 1, np.where(stage == n - 2, short_weight, 0))
    return (n - short_weight) / mean * (leaves if table.quantity == "leaving" else 1 - leaves)


def _without_stages(table: DwellTable, arguments: list[Array]) -> Array:
    """Return the values of a quantity that has no stages. Invalid arguments pass, since other checks report them."""
    if table.quantity == "is fitted":
        forms, inverse = np.unique(arguments[1], return_inverse=True)
        is_valid = np.isfinite(forms) & ((forms > 0) | (table.family == "gompertz"))
        is_fitted = [
            not valid or bool(fitted_chain(table.family, x)) for x, valid in zip(forms, is_valid, strict=True)
        ]
        return np.array(is_fitted, dtype=float)[inverse].reshape(arguments[1].shape)
    form, scale = SURVIVAL_FAMILIES[table.family].from_moments(*arguments)
    return form if table.quantity == "form" else scale


def _fitted_rates(table: DwellTable, stages: int, scale: Array, form: Array) -> Array:
    """Return the rates `leaving` or `moving on` of the chains that are fitted to a family's distributions."""
    forms, inverse = np.unique(form, return_inverse=True)
    rates = np.zeros((len(forms), stages))
    for row, each in zip(rates, forms, strict=True):
        # A run whose form is invalid has already failed a check.
        if np.isfinite(each) and (each > 0 or table.family == "gompertz"):
            chain = fitted_chain(table.family, each) or ((), ())
            own = np.array(chain[table.quantity == "moving on"][:stages])
            # Nobody reaches a stage past the chain's end. It has an exit, so that the rates can be inverted.
            row[: len(own)], row[len(own) :] = own, table.quantity == "leaving"
    return np.moveaxis(rates[inverse.reshape(form.shape)[:, :, 0]], -1, 2) / scale


def _step_chain(
    table: DwellTable, entry: EntryTiming, lag: int, stage: Array, arguments: list[Array]
) -> Array:
    """Return a table's values at each stage of one chain, on a fixed-step engine."""
    if table.quantity == "is not last":
        return (stage < stage.max()).astype(float)
    if table.quantity == "steps spent":
        return np.maximum(stage - lag, 0)
    if table.family in SURVIVAL_FAMILIES:
        values = _survival_chain(table, entry, stage, *arguments)
    else:
        values = (_fixed_chain if table.family == "fixed" else _gamma_chain)(
            table.quantity, entry, stage, *arguments
        )
    return values.take(np.maximum(np.arange(stage.size) - lag, 0), axis=2) if lag else values


def mean_dwell_time(table: DwellTable, first: Array, second: Array, third: Array, step: float) -> Array:
    """Return the mean dwell time, in days, that results when a fixed-step engine counts it in whole steps.

    `table` must have one chain, and be of the quantity `probability`: the probability that the dwell time ends in each
    step. The table's first three arguments and the result have one axis.
    """
    arguments = [item.reshape(1, 1, 1, -1) for item in np.broadcast_arrays(first, second, third, step)]
    probabilities = dwell_table_values(table, arguments, int(chain_length(table, arguments)))[0, 0]
    # The time before people may first leave. The half-cycle correction gives half a step at a boundary.
    is_whole = table.family == "fixed" and table.entries[0] is EntryTiming.BOUNDARY
    before = 0 if is_whole else table.entries[0].value + 0.5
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
    steps = longest_steps("fixed", *arguments)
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
    longest, steps_in_mean = longest_steps("gamma", mean, shape, cutoff, step), mean / step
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


def _survival_chain(
    table: DwellTable,
    entry: EntryTiming,
    stage: Array,
    scale: Array,
    form: Array,
    horizon: Array,
    step: Array,
) -> Array:
    """Return a table's values at each stage of one chain, as `_gamma_chain` does, for one of `SURVIVAL_FAMILIES`."""

    def hazard_by(steps: Array) -> Array:
        """Return the cumulative hazard after this many steps."""
        return SURVIVAL_FAMILIES[table.family].cumulative_hazard(form, steps * step / scale)

    start = stage + entry.value
    before = hazard_by(np.where(stage == 0, 0, start))
    ends = -np.expm1(before - hazard_by(start + 1))
    is_followed = (stage < longest_steps(table.family, scale, form, horizon, step)) & np.isfinite(ends)
    if table.quantity != "at risk":
        return np.where(is_followed, ends, 1)
    if entry is not EntryTiming.BOUNDARY:
        return np.full(ends.shape, float(entry is EntryTiming.LATER_PHASE))
    # The mean over the step, by Gauss-Legendre quadrature in the root of the time, since a hazard may be infinite at 0.
    nodes, weights = np.polynomial.legendre.leggauss(10)
    roots = zip((nodes + 1) / 2, weights, strict=True)
    ended = sum(-np.expm1(before - hazard_by(start + root**2)) * root * weight for root, weight in roots)
    return np.where(is_followed & (ends > 0), np.clip(1 - ended / ends, 0, 1), 0)


def _gamma_probability(shape: Array, low: Array, high: Array) -> Array:
    """Return the probability between two values, under a gamma distribution of scale 1.

    Each tail is taken from its own side, so that small probabilities keep their precision.
    """
    from scipy.special import gammainc, gammaincc

    shape, low, high = np.broadcast_arrays(shape, low, high)
    mass, upper = np.empty(shape.shape), low > shape
    mass[upper] = gammaincc(shape[upper], low[upper]) - gammaincc(shape[upper], high[upper])
    mass[~upper] = gammainc(shape[~upper], high[~upper]) - gammainc(shape[~upper], low[~upper])
    return mass


def longest_steps(family: str, *arguments: Array) -> Array:
    """Return the longest dwell time that is followed, in whole steps, given a table's arguments."""
    if family in SURVIVAL_FAMILIES:
        scale, form, horizon, step = arguments
        tail = scale * SURVIVAL_FAMILIES[family].time_at(form, -np.log(_TAIL_PROBABILITY))
        return np.ceil(np.minimum(tail, horizon) / step) + 1
    mean, shape, cutoff, step = arguments
    if family == "fixed":
        return np.floor(mean / step + 0.5 + _EPSILON)
    from scipy.special import gammainccinv

    usual = np.floor(gammainccinv(shape, _TAIL_PROBABILITY) * mean / shape / step + 0.5)
    return np.where(cutoff > 0, np.floor(cutoff / step + _EPSILON), usual)
