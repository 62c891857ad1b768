"""Climbs to a mode of a density by its gradient, and measures the curvature there.

The curvature is kept as `root`, whose product with its transpose is the covariance of the normal approximation.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.hamiltonian import Density

_MAX_ROUNDS, _MAX_ITERATIONS = 8, 200
#: The steps of the differences, in standard deviations: of the prior while the posterior's are unknown, and then of
#: the posterior. They are long enough for the ODE solver's error not to matter.
_FIRST_STEP, STEP = 1e-3, 0.2
#: A climb ends within this many standard deviations of the mode. A marginal density is rougher, and costs more.
_TOLERANCE, _MARGINAL_TOLERANCE = 0.03, 0.2
#: No standard deviation grows by more than this factor in a round, even where the density is flat.
_MAX_GROWTH = 10


class Peak(NamedTuple):
    """A mode and the normal approximation about it. `root` has a column for each direction that was searched."""

    point: Array
    log_density: float
    root: Array

    @property
    def log_mass(self) -> float:
        """The logarithm of the density's integral over the directions searched, up to a constant."""
        return self.log_density + float(np.log(np.abs(np.linalg.qr(self.root).R.diagonal())).sum())


def climb(
    density: Density,
    point: Array,
    root: Array,
    is_known: Callable[[Array], bool] = lambda _: False,
    step: float = _FIRST_STEP,
    tolerance: float = _TOLERANCE,
) -> Peak:
    """Return the mode that is uphill from `point`, moving only along the columns of `root`, which give the scales.

    Each round is a quasi-Newton search in the space that the last round's curvature whitens. The climb is cut short at
    a point for which `is_known` is true. `step` is that of the first round's differences.
    """
    value = -np.inf
    for _ in range(_MAX_ROUNDS):
        before, (point, value) = value, _quasi_newton(density, point, root, tolerance)
        if not np.isfinite(value) or is_known(point):
            break
        gradient, changes, _ = differences(density, point, root, step)
        hessian = changes @ root
        # The absolute values give a usable metric even at a point that is not yet a mode.
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        root = root @ (vectors / np.sqrt(np.maximum(np.abs(values), _MAX_GROWTH**-2)))
        has_arrived = np.linalg.norm(gradient @ root) < tolerance or value - before < tolerance**2
        if has_arrived and 1 / 4 < values[0] <= values[-1] < 4:
            break
        step = STEP
    return Peak(point, value, root)


def _quasi_newton(density: Density, start: Array, root: Array, tolerance: float) -> tuple[Array, float]:
    """Return the highest point that L-BFGS finds from `start` along the columns of `root`, and its log density."""
    best, highest, idle = start, -np.inf, 0

    def objective(shift: Array) -> tuple[float, Array]:
        """Return minus the log density and its gradient."""
        nonlocal best, highest, idle
        point = start + root @ shift
        (value,), (gradient,) = density(point[np.newaxis])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # The line search cannot step back from an infinite value.
            return (abs(highest) - highest + 1 if np.isfinite(highest) else 0), 0 * shift
        idle = idle + 1 if abs(value - highest) < tolerance**2 / 10 else 0
        if value > highest:
            best, highest = point, float(value)
        if idle == 3:
            # What is left to gain is no more than the solver's error, which a line search would chase.
            raise StopIteration
        return -value, -gradient @ root

    options = {
        "maxiter": _MAX_ITERATIONS,
        "maxcor": 30,
        "ftol": 0,
        "gtol": tolerance / 3 / root.shape[1] ** 0.5,
    }
    with np.errstate(all="ignore"), suppress(StopIteration):
        minimize(objective, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return best, highest


def differences(density: Density, point: Array, root: Array, step: float) -> tuple[Array, Array, Array]:
    """Return the gradient at a point, and its first and second derivatives along each column of `root`.

    The derivatives have shape (column, coordinate). The first is one-sided where the density is 0 on the other side.
    """
    values, gradients = density(np.vstack([point, point + step * root.T, point - step * root.T]))
    usable = (np.isfinite(values) & np.isfinite(gradients).all(axis=1))[1:].reshape(2, -1, 1)
    above, below = np.where(usable, gradients[1:].reshape(2, -1, len(point)) - gradients[0], 0)
    sides = usable.sum(axis=0)
    return (
        gradients[0],
        (above - below) / (step * np.maximum(sides, 1)),
        (sides == 2) * (above + below) / step**2,
    )


def climb_marginal(density: Density, start: Peak, spreads: NDArray[np.bool_], scales: Array) -> Peak:
    """Return the mode of a hierarchical posterior, with the coordinates `spreads` at their marginal mode.

    The joint density grows without limit as the spread of a hierarchical prior shrinks, so its mode is of no use. The
    other coordinates are therefore integrated out by Laplace's method, as in Rue, Martino and Chopin (2009). `start` is
    their mode for some value of the spreads, and `scales` are the standard deviations of the prior.
    """
    best, highest = start, -np.inf

    def conditional(values: Array) -> tuple[Peak, Array, Array]:
        """Return the others' mode for these spreads, its derivative by them, and the marginal density's gradient."""
        nonlocal best, highest
        point = best.point.copy()
        point[spreads] = values
        peak, slope = climb(density, point, best.root, step=STEP), np.eye(len(point))[:, spreads]
        if not np.isfinite(peak.log_density):
            return peak, slope, 0 * values
        if peak.log_mass > highest:
            best, highest = peak, peak.log_mass
        gradient, changes, bends = differences(density, peak.point, peak.root, STEP)
        slope += peak.root @ changes[:, spreads]
        # The second term is the derivative of the logarithm of the determinant of `root`.
        return peak, slope, (gradient + bends.sum(axis=0) / 2) @ slope

    def marginal(points: Array) -> tuple[Array, Array]:
        """Return the logarithm of the marginal density of the spreads, and its gradient."""
        peaks, _, gradients = zip(*map(conditional, points), strict=True)
        return np.array([peak.log_mass for peak in peaks]), np.array(gradients)

    top = climb(
        marginal,
        start.point[spreads],
        np.diag(scales[spreads]),
        step=STEP / 2,
        tolerance=_MARGINAL_TOLERANCE,
    )
    peak, slope, _ = conditional(top.point)
    return peak._replace(root=np.column_stack([peak.root, slope @ top.root]))
