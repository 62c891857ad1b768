"""The log posterior at points of the space, with as few runs of the model as can be."""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import Numbers, UnconstrainedSpace


@dataclass(frozen=True)
class Tally:
    proposals: int = 0
    runs: int = 0
    faults: int = 0
    #: The first point on which the model faulted.
    first_fault: tuple[float, ...] = ()


class LogPosterior:
    """It remembers the records of the latest `memory` runs."""

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, memory: int) -> None:
        self.likelihood, self.space, self.memory = likelihood, space, memory
        #: The coordinates whose change needs a new run.
        self.slow = space.mask(likelihood.run_reads)
        self.tally = Tally()
        self._records: OrderedDict[bytes, Array] = OrderedDict()

    def __call__(self, points: Array) -> Array:
        """Minus infinity where the model faults."""
        numbers, prior, slope = self.space.numbers(points)
        scores, possible = np.full(len(points), -np.inf), np.isfinite(prior)
        if possible.any():
            numbers = {name: values[possible] for name, values in numbers.items()}
            records = self.records(points[possible], numbers)
            scores[possible] = self.likelihood.score(self.space.given(numbers), records)
        faulty, tally = np.isnan(scores), self.tally
        self.tally = replace(
            tally,
            proposals=tally.proposals + len(points),
            faults=tally.faults + int(faulty.sum()),
            first_fault=tally.first_fault or tuple(points[faulty][:1].ravel().tolist()),
        )
        return np.where(faulty, -np.inf, scores + prior + slope)

    def records(self, points: Array, numbers: Numbers) -> Array:
        keys, known = [point.tobytes() for point in points[:, self.slow]], self._records
        unknown = {key: at for at, key in enumerate(keys) if key not in known}
        found = {key: known.pop(key) for key in dict.fromkeys(keys) if key in known}
        if unknown:
            chosen = {name: values[list(unknown.values())] for name, values in numbers.items()}
            found |= zip(unknown, self._run(chosen, len(unknown)), strict=True)
        # A fault may be due to another coordinate, so it is not remembered.
        known.update((key, record) for key, record in found.items() if not np.isnan(record[:1]).any())
        while len(known) > self.memory:
            known.popitem(last=False)
        return np.stack([found[key] for key in keys])

    def _run(self, numbers: Numbers, count: int) -> Array:
        self.tally = replace(self.tally, runs=self.tally.runs + count)
        with suppress(EpiloomError):
            return self.likelihood.record(
                self.likelihood.simulation(self.space.given(numbers), count), range(count)
            )
        return np.full((count, self.likelihood.record_size), np.nan)
