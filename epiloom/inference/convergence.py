"""R-hat and effective sample sizes (Vehtari et al. 2021), computed by ArviZ with each walker as a chain.

ArviZ 0 and 1 are both supported.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from epiloom.compiler.ir.evaluate import Array

with warnings.catch_warnings():
    # It announces its next major version on import, which does not concern the user of a fit.
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

MAX_R_HAT, MIN_ESS = 1.01, 400
# The paper's quantiles, which are the default only in ArviZ 0.
_TAILS = (0.05, 0.95)
#: A mode this far below the best in log posterior has about 1% of its weight, if both are equally wide.
MODE_GAP = 4.6


@contextmanager
def _without_numba() -> Iterator[None]:
    """Turn off ArviZ's use of numba, whose compilation would take longer than a small fit's sampling."""
    # ArviZ 1 has no such switch, and uses numba only if it is asked to.
    switch = getattr(arviz, "Numba", SimpleNamespace(numba_flag=False))
    previous, switch.numba_flag = switch.numba_flag, False
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        switch.numba_flag = previous


def r_hats(draws: Array) -> Array:
    """Return the R-hat of each coordinate, for `draws` of shape (step, walker, coordinate).

    R-hat is infinite for a coordinate in which the walkers never move, and NaN if there is only one chain.
    """
    if draws.shape[1] == 1:
        return np.full(draws.shape[2], np.nan)
    with _without_numba():
        values = np.array([arviz.rhat(column) for column in draws.T])
    return np.where(np.isnan(values), np.inf, values)


def effective_sizes(draws: Array) -> dict[str, Array]:
    """Return the effective sample sizes of each coordinate, under the keys `ess_bulk` and `ess_tail`.

    `draws` has shape (step, walker, coordinate).
    """
    with _without_numba():
        return {
            "ess_bulk": np.array([arviz.ess(column, method="bulk") for column in draws.T]),
            "ess_tail": np.array([arviz.ess(column, method="tail", prob=_TAILS) for column in draws.T]),
        }


def has_converged(r_hat: Array, draws: Array) -> bool:
    """Return whether every R-hat is at most `MAX_R_HAT`, and every effective sample size at least `MIN_ESS`."""
    return bool(r_hat.max() <= MAX_R_HAT and np.min([*effective_sizes(draws).values()]) >= MIN_ESS)


def missed_mode(draws: Array, modes: Array) -> Array | None:
    """Return a mode of the posterior that the searches found but the chains did not sample, or None.

    `draws` has shape (step, chain, coordinate), and each row of `modes` is a point followed by its log posterior. The
    result is within `MODE_GAP` of the highest, and lies more than a standard deviation outside the range of the draws
    in some coordinate.
    """
    low, high, sd = draws.min(axis=(0, 1)), draws.max(axis=(0, 1)), draws.std(axis=(0, 1))
    for mode in modes[modes[:, -1] > modes[:, -1].max() - MODE_GAP, :-1]:
        if ((mode < low - sd) | (mode > high + sd)).any():
            return mode
    return None
