"""One transition of the No-U-Turn sampler, for several chains at once, and the estimate of its metric.

The transition is that of Hoffman and Gelman (2014), with the multinomial sampling and the criterion for a U-turn of
Betancourt (2017). The chains are independent. They take their leapfrog steps together so that each call from Python
serves all of them. The metric is given as `root`, whose product with its transpose approximates the posterior's
covariance. Momenta are in the whitened space that it defines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epiloom.compiler.ir.evaluate import Array

#: Gives the log density and its gradient at points of shape (point, coordinate).
Density = Callable[[Array], tuple[Array, Array]]

MAX_DEPTH = 10
#: The statistics of a transition, by the names that ArviZ gives them.
STATISTICS = ("energy", "diverging", "tree_depth", "n_steps", "acceptance_rate", "step_size")
#: A trajectory has diverged if its energy has risen by this much.
_MAX_ENERGY_ERROR = 1000


def _dot(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of rows."""
    return np.einsum("ij,ij->i", a, b)


class _Tree(NamedTuple):
    """A stretch of each chain's trajectory."""

    first_momentum: Array
    last_momentum: Array
    momentum_sum: Array
    log_weight: Array
    #: The state that is drawn from it: the point, the log density, the gradient and the energy.
    chosen: Array


class _Trajectories:
    """The trajectories of all chains during one transition."""

    def __init__(
        self, density: Density, start: Array, root: Array, step_size: float, random: np.random.Generator
    ) -> None:
        self.density, self.root, self.step_size, self.random = density, root, step_size, random
        chains, size = len(start), len(root)
        momentum = random.standard_normal((chains, size))
        self.energy = _dot(momentum, momentum) / 2 - start[:, size]
        self.tree = _Tree(
            momentum, momentum, momentum, np.zeros(chains), np.column_stack([start, self.energy])
        )
        #: The point, the momentum and the whitened gradient at the end that is growing, and at the other end.
        self.end = self.other_end = np.array([start[:, :size], momentum, start[:, size + 1 :] @ root])
        self.step = np.full((chains, 1), step_size)
        self.growing, self.diverged = np.ones(chains, bool), np.zeros(chains, bool)
        self.depth, self.steps, self.acceptance = np.zeros((3, chains))

    def double(self, depth: int) -> None:
        """Double each trajectory that is still growing, forwards or backwards in time at random."""
        turns = self.random.random((len(self.step), 1)) < 0.5
        self.step = np.where(turns, -self.step, self.step)
        self.end, self.other_end = (
            np.where(turns, self.other_end, self.end),
            np.where(turns, self.end, self.other_end),
        )
        old = self.tree._replace(first_momentum=self.other_end[1], last_momentum=self.end[1])
        new = self._subtree(depth)
        self.depth += self.growing
        # The new half is preferred, which moves the chain further.
        self.tree = self._join(old, new, new.log_weight - old.log_weight)

    def _subtree(self, depth: int) -> _Tree:
        """Take 2 ** `depth` leapfrog steps. A chain stops growing if it diverges or turns back within them."""
        if depth == 0:
            return self._leapfrog()
        first = self._subtree(depth - 1)
        if not self.growing.any():
            return first
        second = self._subtree(depth - 1)
        return self._join(
            first, second, second.log_weight - np.logaddexp(first.log_weight, second.log_weight)
        )

    def _join(self, a: _Tree, b: _Tree, log_chance: Array) -> _Tree:
        """Join `b` to the end of `a`, taking its draw with this chance, and stop the chains that have turned back."""
        takes = self.growing & (np.log(self.random.random(len(log_chance))) < log_chance)
        total = a.momentum_sum + b.momentum_sum
        # Each half is also tested with the nearest step of the other, since a whole orbit passes the first test.
        for span, first, last in (
            (total, a.first_momentum, b.last_momentum),
            (a.momentum_sum + b.first_momentum, a.first_momentum, b.first_momentum),
            (b.momentum_sum + a.last_momentum, a.last_momentum, b.last_momentum),
        ):
            self.growing &= np.minimum(_dot(span, first), _dot(span, last)) > 0
        chosen = np.where(takes[:, np.newaxis], b.chosen, a.chosen)
        return _Tree(
            a.first_momentum, b.last_momentum, total, np.logaddexp(a.log_weight, b.log_weight), chosen
        )

    def _leapfrog(self) -> _Tree:
        """Take one leapfrog step. The density is evaluated only for the chains that are still growing."""
        (point, momentum, force), growing, size = self.end, self.growing, len(self.root)
        momentum = momentum + self.step / 2 * force
        point = point + self.step * (momentum @ self.root.T)
        state = np.zeros((len(point), 2 * size + 2))
        state[:, :size] = point
        state[growing, size], state[growing, size + 1 : -1] = self.density(point[growing])
        force = state[:, size + 1 : -1] @ self.root
        momentum += self.step / 2 * force
        self.end = np.array([point, momentum, force])
        state[:, -1] = _dot(momentum, momentum) / 2 - state[:, size]
        log_weight = self.energy - state[:, -1]
        self.steps += growing
        self.growing = growing & (log_weight > -_MAX_ENERGY_ERROR)
        # A step to where the density is 0 ends the trajectory, but is no fault of the integrator.
        self.diverged |= growing & ~self.growing & (state[:, size] != -np.inf)
        self.acceptance += np.where(self.growing, np.exp(np.minimum(log_weight, 0)), 0)
        return _Tree(momentum, momentum, momentum, log_weight, state)


def transition(
    density: Density, chains: Array, root: Array, step_size: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return the chains' next states, and the `STATISTICS` with shape (chain, statistic).

    Each row of `chains` is a point, its log density and its gradient.
    """
    paths = _Trajectories(density, chains, root, step_size, random)
    with np.errstate(all="ignore"):
        for depth in range(MAX_DEPTH):
            paths.double(depth)
            if not paths.growing.any():
                break
    chosen, rate = paths.tree.chosen, paths.acceptance / paths.steps
    statistics = chosen[:, -1], paths.diverged, paths.depth, paths.steps, rate, np.full(len(rate), step_size)
    return chosen[:, :-1], np.column_stack(statistics)


def fitted_root(root: Array, deviations: Array, gradients: Array) -> Array:
    """Return a better `root`, from draws' deviations from their mean and from their gradients.

    The covariance is the geometric mean of that of the draws and the inverse of that of the gradients, as in
    nutpie. For a normal posterior, a few draws make it exact. Both are shrunk towards the present metric,
    which is therefore kept in any direction that the draws have not explored.
    """
    whitened = np.linalg.solve(root, deviations.T).T, (gradients - gradients.mean(axis=0)) @ root
    spread, curvature = ((each.T @ each + np.eye(len(root))) / (len(each) + 1) for each in whitened)
    half = _power(curvature, 0.5)
    return root @ np.linalg.solve(half, _power(half @ spread @ half, 0.25))


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
