"""The tables by which the engines follow a stay through its stages.

Stepped engines count the steps since entry. Stage `FRESH + k` holds those who have stayed k steps. Stage `LATE`
holds those who entered too late to leave in the same step: their first chance covers stays of 0 and of 1 step.

The ODE engine mixes Erlang stays of n - 1 and n stages with one rate, which matches a gamma's mean and variance
(Tijms 1994, "Stochastic Models: An Algorithmic Approach", appendix B).
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
#: The chance of leaving in a step, for a gamma or a fixed stay; the ODE's rates of leaving and of moving on.
Kind = Literal["gamma", "fixed", "leaving", "moving on"]

LATE, FRESH = 0, 1
_TAIL = 1e-6
# Quotients such as 15 days / 0.1 days must not be rounded the wrong way.
_HAIR = 1e-9


def stage_count(kind: Kind, arguments: list[Array]) -> float:
    if kind in ("leaving", "moving on"):
        return float(np.ceil(arguments[1] - _HAIR).max())
    return float(max(_longest(kind, *arguments).max(), 2) + FRESH + 1)


def stay_table(kind: Kind, arguments: list[Array], stages: int) -> Array:
    """`arguments` are mean, shape, cutoff (0 for the default) and step, with axis 2 free for the stages."""
    mean, shape, _, step = arguments
    stage = np.arange(stages, dtype=float).reshape(1, 1, -1, *[1] * (mean.ndim - 3))
    if kind in ("leaving", "moving on"):
        n, spread = np.ceil(shape - _HAIR), 1 / shape
        shorter = (n * spread - np.sqrt(np.maximum(n * (1 + spread) - n * n * spread, 0))) / (1 + spread)
        shorter = np.where(n - shape < _HAIR, 0, shorter)
        leaves = np.where(stage >= n - 1, 1, np.where(stage == n - 2, shorter, 0))
        return (n - shorter) / mean * (leaves if kind == "leaving" else 1 - leaves)
    steps, longest = stage[:, :, : stages - FRESH], _longest(kind, *arguments)
    if kind == "fixed":
        chance = (steps == longest).astype(float)
    else:
        from scipy.special import gammainc, gammaincc

        low, high = (np.maximum(steps + half, 0) * step * shape / mean for half in (-0.5, 0.5))
        # Each tail from its own side, where its digits are.
        within = np.where(
            low > shape,
            gammaincc(shape, low) - gammaincc(shape, high),
            gammainc(shape, high) - gammainc(shape, low),
        )
        chance = within * (steps <= longest)
    remaining = np.flip(np.cumsum(np.flip(chance, 2), 2), 2)
    leaves = np.where(remaining > 0, chance / remaining, 1)
    late = (chance[:, :, :1] + chance[:, :, 1:2]) / remaining[:, :, :1]
    return np.minimum(np.concatenate([late, leaves], 2), 1)


def _longest(kind: Kind, mean: Array, shape: Array, cutoff: Array, step: Array) -> Array:
    """The longest stay, in steps."""
    if kind == "fixed":
        return np.floor(mean / step + 0.5 + _HAIR)
    from scipy.special import gammainccinv

    usual = np.floor(gammainccinv(shape, _TAIL) * mean / shape / step + 0.5)
    return np.where(cutoff > 0, np.floor(cutoff / step + _HAIR), usual)
