"""The proposals of one step of the ensemble, as moves of emcee.

Coordinates are *slow* if the model reads them, and *fast* if only the observations do. A slow move carries the fast
coordinates along their regression on the slow ones, so that it follows a ridge such as that between a reporting
fraction and the size of an epidemic. A fast move needs no run, so a step makes several of them. The split is that
of Lewis (2013), "Efficient sampling of fast and slow cosmological parameters".

Transforming a param to remove its bounds straightens some ridges and bends others, especially where the posterior
lies against a bound. Moves are therefore made on both scales, with the bounds and without them.

Where a run costs far more than scoring it, the walkers are *separate* chains. Their moves do not read the other
walkers, so a few walkers are enough, and they have a further slow move that tries many values of the fast coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import emcee
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, logit, logsumexp

from epiloom.compiler.ir.evaluate import Array

Random = np.random.RandomState
#: New positions, and the logarithms of their Hastings factors.
Proposal = tuple[Array, Array]

_DEGREES = 8  # degrees of freedom of Student's t, whose tails should be heavier than the posterior's
_MAX_FAST_ROUNDS = 3
#: The number of slow moves of an ensemble, and of separate chains that have fast coordinates.
SLOW_MOVES, MARGINAL_SLOW_MOVES = 8, 10
#: The values of the fast coordinates that a `MarginalMove` tries with each run.
_CANDIDATES = 48
#: The fraction of steps whose slow move is chosen uniformly, so that every move is still tried.
_UNIFORM_FRACTION = 0.2


@dataclass(frozen=True, eq=False)
class BoundTransform:
    """A transform of each coordinate by its number of `bounds`: identity (0), exponential (1) or logistic (2)."""

    bounds: NDArray[np.int64]

    def forward(self, points: Array) -> Array:
        """Transform points of shape (point, coordinate) to this scale."""
        return np.choose(self.bounds, [points, np.exp(points), expit(points)])

    def inverse(self, values: Array) -> Array:
        """Transform values on this scale back to unconstrained points."""
        return np.choose(self.bounds, [values, np.log(values), logit(values)])

    def log_jacobian(self, points: Array) -> Array:
        """Return the log-Jacobian of `forward` at each point."""
        return np.choose(self.bounds, [0, points, log_expit(points) + log_expit(-points)]).sum(axis=1)


class Subspace:
    """A linear subspace, on one scale, within which a move proposes.

    `values @ into` gives the block's coordinates, and a change in those is `change @ back` in the values. `centre`
    and `root` are the mean and the Cholesky factor of the covariance of `sample` in those coordinates.
    """

    def __init__(self, scale: BoundTransform, into: Array, back: Array, sample: Array) -> None:
        self.scale, self.into, self.back = scale, into, back
        self.projected = projected = self.project(sample)
        covariance = np.atleast_2d(np.cov(projected, rowvar=False))
        self.centre = projected.mean(axis=0)
        self.root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-30))
        self._inverse = np.linalg.inv(self.root)

    def project(self, points: Array) -> Array:
        """Return the block's coordinates of these points."""
        return self.scale.forward(points) @ self.into

    def draw(self, count: int, random: Random) -> Array:
        """Draw the block's coordinates from a Student's t with the posterior's mean and covariance."""
        stretch = np.sqrt(_DEGREES / random.chisquare(_DEGREES, (count, 1)))
        return self.centre + stretch * random.standard_normal((count, len(self.centre))) @ self.root.T

    def log_density(self, current: Array) -> Array:
        """Return the log density of that Student's t, up to a constant."""
        distance = (((current - self.centre) @ self._inverse.T) ** 2).sum(axis=1)
        return -(_DEGREES + len(self.centre)) / 2 * np.log1p(distance / _DEGREES)

    def move(self, points: Array, propose: Callable[[Array], Proposal]) -> Proposal:
        """Apply `propose` in the block's coordinates, and return the new points and their log Hastings factors.

        A proposal outside the bounds is rejected. A coordinate that does not move stays exactly the same, so that
        its run is found in the cache.
        """
        current = self.project(points)
        proposed, factors = propose(current)
        change = (proposed - current) @ self.back
        moved = np.where(change == 0, points, self.scale.inverse(self.scale.forward(points) + change))
        inside = np.isfinite(moved).all(axis=1)
        moved[~inside] = points[~inside]
        factors = factors + self.scale.log_jacobian(points) - self.scale.log_jacobian(moved)
        return moved, np.where(inside, factors, -np.inf)


class BlockDEMove(emcee.moves.DEMove):
    """A differential-evolution move within a block. With `gamma0=1` it can jump from one mode to another."""

    def __init__(self, block: Subspace, **options: float) -> None:
        # emcee's minimum number of walkers is meant for moves in all coordinates at once.
        super().__init__(live_dangerously=True, **options)
        self.block = block

    def setup(self, coords: Array) -> None:
        """Let emcee choose its default step size from the number of the block's coordinates."""
        super().setup(self.block.project(coords))

    def get_proposal(self, s: Array, c: list[Array], random: Random) -> Proposal:
        """Propose new points for the walkers `s`, from differences between the walkers of the other groups `c`."""
        others, propose = [self.block.project(group) for group in c], super().get_proposal
        return self.block.move(s, lambda current: propose(current, others, random))


def independence_move(block: Subspace) -> emcee.moves.MHMove:
    """Return an independence move that draws the block from a Student's t with the posterior's mean and covariance.

    Where that distribution fits well, the move mixes far faster than a random walk.
    """

    def propose(current: Array, random: Random) -> Proposal:
        """Draw from the Student's t, and return the draws and their log Hastings factors."""
        drawn = block.draw(len(current), random)
        return drawn, block.log_density(current) - block.log_density(drawn)

    return emcee.moves.MHMove(lambda points, random: block.move(points, partial(propose, random=random)))


def sample_difference_move(
    block: Subspace, sigma: float = 1e-5, gamma0: float | None = None
) -> emcee.moves.MHMove:
    """Return a move like `BlockDEMove`, whose differences are between points of the fixed sample."""
    length = gamma0 or 2.38 / np.sqrt(2 * len(block.centre))

    def propose(current: Array, random: Random) -> Proposal:
        """Add a multiple of a random difference. The proposal is symmetric."""
        first, second = block.projected[random.randint(len(block.projected), size=(2, len(current)))]
        # The multiples vary widely, since the sample does not widen with the walkers as their own differences do.
        multiples = length * np.exp(2 * sigma * random.standard_normal((len(current), 1)))
        return current + multiples * (first - second), np.zeros(len(current))

    return emcee.moves.MHMove(lambda points, random: block.move(points, partial(propose, random=random)))


class MarginalMove(emcee.moves.Move):
    """An independence move of the slow coordinates, with the fast ones nearly integrated out.

    The old and the new run are each scored with the same candidates for the fast coordinates, one of which is the
    walker's own. The move is accepted on the sums of their weights, and then one candidate is drawn by its weight. See
    Neal (2011), "MCMC using ensembles of states for problems with fast and slow variables".
    """

    def __init__(self, slow: NDArray[np.bool_], ridge: Subspace, rest: Subspace) -> None:
        self.slow, self.ridge, self.rest = slow, ridge, rest

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, NDArray[np.bool_]]:
        """Make the move, and return the new state and which walkers accepted their new run."""
        ridge, rest, random, walkers = self.ridge, self.rest, model.random, len(state.coords)
        # The rows are in order of run (old or new), candidate and walker, so that one batch makes all the new runs.
        residuals = np.vstack([rest.project(state.coords), rest.draw((_CANDIDATES - 1) * walkers, random)])
        residuals = np.tile(residuals, (2, 1))
        runs = np.repeat([ridge.project(state.coords), ridge.draw(walkers, random)], _CANDIDATES, axis=0)
        runs, own = np.concatenate(runs), np.tile(state.coords, (_CANDIDATES, 1))
        points = ridge.scale.inverse(runs @ ridge.back + residuals @ rest.back)
        points[: len(own), self.slow] = own[:, self.slow]
        points[:walkers] = state.coords
        inside, densities = np.isfinite(points).all(axis=1), np.full(len(points), -np.inf)
        densities[inside] = model.compute_log_prob_fn(points[inside])[0]
        weights = (
            densities
            - ridge.scale.log_jacobian(points)
            - ridge.log_density(runs)
            - rest.log_density(residuals)
        )
        weights = np.where(inside, weights, -np.inf).reshape(2, _CANDIDATES, walkers)
        old, new = logsumexp(weights, axis=1)
        accepted, each = np.log(random.rand(walkers)) < new - old, np.arange(walkers)
        candidate = (
            np.where(accepted, weights[1], weights[0]) + random.gumbel(size=weights.shape[1:])
        ).argmax(axis=0)
        chosen = (accepted * _CANDIDATES + candidate) * walkers + each
        state.coords, state.log_prob = points[chosen], densities[chosen]
        return state, accepted


class EnsembleStep(emcee.moves.Move):
    """One step of the ensemble: one slow move, which runs the model for each walker, and then the fast moves.

    `sample` gives the posterior's mean and covariance. `gains` holds, for each slow move, how far it has moved the
    walkers in total and how often it was tried. The moves that go furthest are chosen most often. `are_separate`
    says whether the walkers are separate chains.
    """

    def __init__(
        self,
        slow: NDArray[np.bool_],
        bounds: NDArray[np.int64],
        sample: Array,
        gains: Array,
        are_separate: bool,
    ) -> None:
        slow, identity = slow if slow.any() else ~slow, np.eye(len(slow))
        self.sample, self.slow, self.spread = sample, slow, sample.std(axis=0)[slow] + 1e-300
        self.slow_moves: list[emcee.moves.Move] = []
        self.fast_moves: list[emcee.moves.Move] = []
        marginal_moves, difference_move = [], sample_difference_move if are_separate else BlockDEMove
        for scale in (BoundTransform(0 * bounds), BoundTransform(bounds)):
            values = scale.forward(sample)
            values, spread = values - values.mean(axis=0), values.std(axis=0)[slow] + 1e-300
            slope = np.linalg.lstsq(values[:, slow] / spread, values[:, ~slow], rcond=None)[0]
            slope /= spread[:, None]
            ridge = Subspace(scale, identity[:, slow], identity[slow] + slope @ identity[~slow], sample)
            self.slow_moves += [
                difference_move(ridge, sigma=0.3),
                independence_move(ridge),
                difference_move(Subspace(scale, identity, identity, sample), gamma0=1.0),
                # Short moves make progress where the posterior is curved, or narrower than it was thought to be.
                difference_move(ridge, gamma0=0.3 / np.sqrt(slow.sum()), sigma=0.5),
            ]
            if not slow.all():
                residuals = identity[:, ~slow] - identity[:, slow] @ slope
                rest = Subspace(scale, residuals, identity[~slow], sample)
                self.fast_moves += [difference_move(rest, sigma=0.3), independence_move(rest)]
                marginal_moves += [MarginalMove(slow, ridge, rest)] * are_separate
        self.slow_moves += marginal_moves
        count = len(self.slow_moves)
        self.fast_moves *= min(1 + (~slow).sum() // 4, _MAX_FAST_ROUNDS)
        # A move that was never tried counts as the best that any could be.
        merit = np.divide(gains[0], gains[1], out=np.ones(count), where=gains[1] > 0) ** 2 + 1e-12
        # A step that is spent on a poor move costs separate chains more, so they keep closer to the best ones.
        uniform, merit = (_UNIFORM_FRACTION / 2, merit**2) if are_separate else (_UNIFORM_FRACTION, merit)
        self.probabilities = uniform / count + (1 - uniform) * merit / merit.sum()
        #: What the latest step adds to the gains.
        self.gained = np.zeros((2, count))

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, NDArray[np.bool_]]:
        """Take the step, and return the new state and which walkers accepted the slow move."""
        chosen, before = (
            model.random.choice(len(self.slow_moves), p=self.probabilities),
            state.coords[:, self.slow],
        )
        with np.errstate(all="ignore"):
            state, accepted = self.slow_moves[chosen].propose(model, state)
            jumps = (((state.coords[:, self.slow] - before) / self.spread) ** 2).mean(axis=1)
            for move in self.fast_moves:
                state, _ = move.propose(model, state)
        self.gained = np.outer([np.minimum(jumps, 1).mean(), 1], np.arange(len(self.slow_moves)) == chosen)
        return state, accepted
