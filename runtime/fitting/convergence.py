"""R-hat and effective sample sizes, by ArviZ, with each walker as a chain (Vehtari et al. 2021)."""

import warnings

import numpy as np

from epiloom.compiler.evaluate import Array

with warnings.catch_warnings():
    # It announces its next major version on import, which is no news for a fit's user.
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

MOST_R_HAT, LEAST_SIZE = 1.01, 400
#: With fewer steps than this, neither can be worked out.
FEWEST_STEPS = 4


def r_hats(draws: Array) -> Array:
    """For each column of `draws`, which are by step, walker and column. Walkers that never move give infinity."""
    with np.errstate(all="ignore"):
        found = np.array([arviz.rhat(column) for column in draws.T])
    return np.where(np.isnan(found), np.inf, found)


def sizes(draws: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        return {
            f"ess_{method}": np.array([arviz.ess(column, method=method) for column in draws.T])
            for method in ("bulk", "tail")
        }


def has_converged(r_hat: Array, draws: Array) -> bool:
    return bool(r_hat.max() <= MOST_R_HAT and all(each.min() >= LEAST_SIZE for each in sizes(draws).values()))
