"""Threshold analysis: finds where the best scenario changes as a param goes from its base-case value to a bound.

Such a range of values is a path, and a point on it is a fraction from 0 (the base case) to 1 (the bound). All
paths are searched at once, so that the runs of each round are batched.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.economics.dominance import ROUNDING

#: A threshold is located to within this fraction of its path.
_PRECISION = 1e-4
#: A segment this short is not searched for a change that reverses within it.
_MIN_SEGMENT = 2e-3

#: A point to evaluate: the index of a path, and a fraction of the way along it.
Trial = tuple[int, float]
#: Runs the model at some trials, and returns net benefits with shape (trial, scenario).
NetBenefits = Callable[[Sequence[Trial]], Array]


class DecisionThreshold(NamedTuple):
    """A point on a path from which the scenario with the index `best` is the best."""

    fraction: float
    best: int
    #: False if the model refuses the values between, so that the change lies anywhere up to `fraction`.
    is_located: bool


class _Segment(NamedTuple):
    """The part of a path between two neighbouring points that were evaluated, with the best scenario at each end."""

    near: float
    far: float
    before: int
    after: int


@dataclass
class _Path:
    """The state of the search along one path. `is_open` becomes false once the model has refused a point on it."""

    #: The net benefit of each scenario, at each fraction that has been evaluated.
    known: dict[float, Array]
    is_open: bool = True

    def advantages(self, fraction: float, best: int) -> Array:
        """Return the net benefit of `best` minus that of each other scenario.

        A tie, within rounding, counts as positive.
        """
        benefits = self.known[fraction]
        return benefits[best] - np.delete(benefits, best) + ROUNDING * np.abs(benefits).max()

    def segments(self) -> Iterator[_Segment]:
        """Yield the segments between the evaluated points, from the base case outward."""
        best = int(self.known[0].argmax())
        for near, far in pairwise(sorted(self.known)):
            after = best if self.advantages(far, best).min() >= 0 else int(self.known[far].argmax())
            yield _Segment(near, far, best, after)
            best = after

    def thresholds(self) -> Iterator[DecisionThreshold]:
        """Yield a threshold for each segment whose ends have different best scenarios."""
        for segment in self.segments():
            if segment.before != segment.after:
                is_located = segment.far - segment.near <= _PRECISION
                fraction = self.crossing(segment) if is_located else segment.far
                yield DecisionThreshold(fraction, segment.after, is_located)

    def crossing(self, segment: _Segment) -> float:
        """Return the fraction at which the best scenario changes within a segment, by linear interpolation."""
        near, far, best, _ = segment
        ahead, behind = (float(self.advantages(fraction, best).min()) for fraction in (near, far))
        return near + (far - near) * ahead / (ahead - behind)

    def next_trials(self, is_smooth: bool) -> Iterator[tuple[_Segment, list[float]]]:
        """Yield each segment that needs more search, with the fractions to evaluate next.

        Where the decision changes, these are a point on either side of the interpolated crossing, which end the
        search if it is right, and the midpoint, which halves the segment in any case.
        """
        fractions = sorted(self.known)
        for index, segment in enumerate(self.segments() if self.is_open else ()):
            near, far, before, after = segment
            if before != after and far - near > _PRECISION:
                guess = self.crossing(segment)
                candidates = {guess - _PRECISION / 3, guess + _PRECISION / 3, (near + far) / 2}
                yield segment, [fraction for fraction in sorted(candidates) if near < fraction < far]
            elif is_smooth and far - near > _MIN_SEGMENT and self._may_hide_change(fractions, index, before):
                yield segment, [(near + far) / 2]

    def _may_hide_change(self, fractions: list[float], index: int, best: int) -> bool:
        """Return whether `best` might lose and regain its advantage within the segment with this index.

        An advantage that dips and recovers lies above the straight lines of the neighbouring segments. So it can
        be lost only if those lines, extended across this segment, both go below 0.
        """
        near, far = fractions[index : index + 2]
        sides = [(fractions[index - 1], near)] if index else []
        sides += [(beyond, far) for beyond in fractions[index + 2 : index + 3]]
        extrapolated = []
        for outer, inner in sides:
            advantage = self.advantages(inner, best)
            rise = advantage - self.advantages(outer, best)
            extrapolated.append(advantage + rise * (far - near) / abs(inner - outer))
        return bool(extrapolated) and bool((np.max(extrapolated, axis=0) < 0).any())


def find_thresholds(
    benefits: NetBenefits, base: Array, bounds: Sequence[Array], steps: int, is_smooth: bool
) -> list[list[DecisionThreshold]]:
    """Return the decision thresholds of each path, in order from the base case.

    `base` and `bounds` are the net benefits by scenario at the start of all paths and at the end of each. A path
    is first scanned in `steps` equal steps. If `is_smooth`, which results of a random engine are not, it is also
    searched wherever the decision seems to change and change back within one step.
    """
    paths = [_Path({0.0: base, 1.0: bound}) for bound in bounds]
    scan = [(number, step / steps) for number in range(len(paths)) for step in range(1, steps)]
    for (number, fraction), values in _evaluate(benefits, scan).items():
        paths[number].known[fraction] = values
    while pending := [(n, *trials) for n, path in enumerate(paths) for trials in path.next_trials(is_smooth)]:
        trials = [(number, fraction) for number, _, fractions in pending for fraction in fractions]
        results = _evaluate(benefits, trials)
        for number, segment, fractions in pending:
            path = paths[number]
            path.is_open &= (number, fractions[0]) in results
            for fraction in fractions if path.is_open else ():
                path.known[fraction] = results[number, fraction]
                # Noise makes the best scenario alternate near a threshold, which is still one threshold.
                if path.advantages(fraction, segment.before).min() < 0:
                    break
    return [list(path.thresholds()) for path in paths]


def _evaluate(benefits: NetBenefits, trials: list[Trial]) -> dict[Trial, Array]:
    """Return the net benefits of the trials, leaving out every path on which the model refuses a value.

    A model may refuse a value between two valid ones, such as 2.5 stages. Those paths are found by bisection.
    """
    with suppress(EpiloomError):
        return dict(zip(trials, benefits(trials), strict=True)) if trials else {}
    numbers = sorted({number for number, _ in trials})
    if len(numbers) == 1:
        return {}
    middle = numbers[len(numbers) // 2]
    first, second = ([trial for trial in trials if (trial[0] < middle) == side] for side in (True, False))
    return _evaluate(benefits, first) | _evaluate(benefits, second)
