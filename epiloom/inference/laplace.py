"""The method `laplace`: draws from an approximation at the posterior's modes, corrected by importance sampling.

The check of the approximation is the Pareto shape of the importance weights (Vehtari et al. 2024, "Pareto smoothed
importance sampling").
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from epiloom.compiler.common.diagnostics import diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.approximation import Approximation
from epiloom.inference.convergence import MIN_ESS
from epiloom.inference.curvature import Peak, differences
from epiloom.inference.hamiltonian import Density
from epiloom.inference.method import Draws, NoValidStart, describe_point
from epiloom.inference.mode_search import GradientMethod, ModeState
from epiloom.inference.streams import REGROUP, SAMPLE, generator

_BATCH = 64
#: How many standard deviations from the mode the tails are measured.
_REACH = 3
#: Above this Pareto shape, importance sampling is unreliable with any practical number of draws.
MAX_PARETO_K = 0.7


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Return Pareto-smoothed importance weights that add up to 1, and the shape of their tail.

    The largest weights are replaced by the quantiles of a generalised Pareto distribution, which is fitted to them as
    in Zhang and Stephens (2009). The shape is infinite if too few weights stand out for that.
    """
    weights, count = np.exp(log_ratios - log_ratios.max()), len(log_ratios)
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    order = np.argsort(weights, kind="stable")
    tail, threshold = order[-size:], weights[order[-size - 1]]
    excess = weights[tail] - threshold
    quartile = excess[max(int(size / 4 + 0.5) - 1, 0)]
    if size < 5 or quartile < 1e-300:
        return weights / weights.sum(), np.inf
    nodes = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    theta = grid @ softmax(size * (np.log(-grid / shapes) - shapes - 1))
    shape = np.log1p(-theta * excess).mean()
    # The paper's weak prior pulls the shape towards 0.5.
    scale, shape = -shape / theta, (size * shape + 5) / (size + 10)
    quantiles = scale * np.expm1(-shape * np.log1p(-(np.arange(size) + 0.5) / size)) / shape
    weights[tail] = np.minimum(threshold + quantiles, 1)
    return weights / weights.sum(), float(shape)


def _allowing_for_skew(density: Density, peak: Peak) -> Peak:
    """Return a peak moved towards the mean of the density, and widened along any axis where that has a long tail.

    The shift is the first correction to Laplace's approximation, from the third derivatives. The widths match the fall
    of the density some way out on each side, as in Geweke (1989).
    """
    root = peak.root
    shift = differences(density, peak.point, root, 1)[2].sum(axis=0) @ root / 2
    values = density(peak.point + _REACH * np.vstack([0 * peak.point, root.T, -root.T]))[0]
    widths = _REACH / np.sqrt(2 * np.clip(values[0] - values[1:], 0.5, _REACH**2 / 2))
    root = root * widths.reshape(2, -1).mean(axis=0)
    # The mode keeps its mass.
    height = peak.log_density + peak.log_mass - peak._replace(root=root).log_mass
    return Peak(peak.point + peak.root @ np.clip(shift, -1, 1), height, root)


@dataclass(frozen=True, eq=False)
class LaplaceState(ModeState):
    """All that the method needs to continue a fit."""

    #: Draws from the approximation, with shape (draw, coordinate + 2): each point, its log posterior, and the
    #: logarithm of its importance ratio.
    batches: tuple[Array, ...] = ()


class Laplace(GradientMethod[LaplaceState]):
    """Laplace's approximation with an importance check. It makes `steps` draws, each of which costs one run."""

    _proposal: Approximation | None = None

    def initial(self) -> LaplaceState:
        """Return the state before the first search."""
        return LaplaceState()

    def is_finished(self, state: LaplaceState) -> bool:
        """Return whether all draws have been made."""
        return len(state.batches) * _BATCH >= self.options.steps

    def proceed(self, state: LaplaceState, approximation: Approximation) -> LaplaceState:
        """Return the state with one more batch of draws."""
        done = len(state.batches)
        self.show_status(f"Checking the approximation, draw {done * _BATCH + 1:,} of {self.options.steps:,}")
        if self._proposal is None:
            tally, density = self.target.tally, self.noncentring.density
            self._proposal = Approximation(
                [_allowing_for_skew(density, peak) for peak in approximation.peaks]
            )
            self.target.tally = tally
        if not done:
            self.forget_faults()
        positions = self._proposal.draw(_BATCH, generator(self.seed, SAMPLE, done))
        points, log_jacobian = self.noncentring.points(positions)
        values = self.target(points)
        batch = np.column_stack(
            [points, values, values + log_jacobian - self._proposal.log_density(positions)]
        )
        return replace(state, batches=(*state.batches, batch))

    def draws(self, state: LaplaceState) -> Draws:
        """Return the draws, resampled by their weights.

        If the weights are unreliable, resampling would leave a few draws with intervals that are far too narrow, so the
        approximation's own draws are returned, with a warning.
        """
        approximation, random = self.approximation(state), generator(self.seed, REGROUP)
        drawn = np.concatenate(state.batches)[: self.options.steps]
        possible = np.isfinite(drawn[:, -1])
        if not possible.any():
            raise NoValidStart
        weights, shape = smoothed_weights(drawn[:, -1])
        weights, count = weights * possible, len(drawn)
        limit = min(MAX_PARETO_K, 1 - 1 / np.log10(count))
        is_reliable = bool(shape <= limit)
        # Systematic resampling adds the least noise.
        totals = np.cumsum(weights if is_reliable else possible)
        chosen = np.searchsorted(totals / totals[-1], (np.arange(count) + random.random()) / count, "right")
        attributes: dict[str, Any] = {
            "pareto_k": shape,
            "importance_ess": float(weights.sum() ** 2 / (weights**2).sum()),
        }
        attributes["mode"] = describe_point(self.space, approximation.centres[0])
        warning = diagnostic("fit-approximation", None, shape=f"{shape:.2f}", limit=f"{limit:.2g}")
        return Draws(
            drawn[random.permutation(chosen), np.newaxis, :-1],
            0,
            state.tally,
            attributes=attributes,
            # So few draws say nothing of the approximation, and the fit warns of their number.
            warnings=[] if is_reliable or count < MIN_ESS else [warning],
            is_reliable=is_reliable,
            modes=approximation.modes,
        )

    def groups(self, draws: Draws) -> dict[str, Any]:
        """Return the groups of the posterior's file, with the effective sample size of the importance weights."""
        groups = super().groups(draws)
        table = groups["convergence"]
        for name in ("ess_bulk", "ess_tail"):
            table[name] = table[name].where(table[name].isnull(), draws.attributes["importance_ess"])
        return groups
