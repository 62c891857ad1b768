"""R-hat and effective sample sizes, by ArviZ, with each walker as a chain (Vehtari et al. 2021)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from epiloom.compiler.ir.evaluate import Array

with warnings.catch_warnings():
    # It announces its next major version on import, which is no news for a fit's user.
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

MOST_R_HAT, LEAST_SIZE = 1.01, 400


@contextmanager
def _in_numpy() -> Iterator[None]:
    """ArviZ would spend longer compiling its sums with numba than a small fit spends sampling."""
    before, arviz.Numba.numba_flag = arviz.Numba.numba_flag, False
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        arviz.Numba.numba_flag = before


def r_hats(draws: Array) -> Array:
    """For each column of `draws`, which are by step, walker and column. Walkers that never move give infinity."""
    with _in_numpy():
        found = np.array([arviz.rhat(column) for column in draws.T])
    return np.where(np.isnan(found), np.inf, found)


def sizes(draws: Array) -> dict[str, Array]:
    with _in_numpy():
        return {
            f"ess_{method}": np.array([arviz.ess(column, method=method) for column in draws.T])
            for method in ("bulk", "tail")
        }


def has_converged(r_hat: Array, draws: Array) -> bool:
    return bool(r_hat.max() <= MOST_R_HAT and all(each.min() >= LEAST_SIZE for each in sizes(draws).values()))
