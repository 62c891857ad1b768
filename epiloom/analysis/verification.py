"""Verification: how far the results move with the step, the tolerance and the engine, and which moves are errors.

A move is an error of the answer if it comes from refining the answer's own method. Another engine has an error of
its own, so a gap between engines counts only where refinement of the step does not close it. Chance is no error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiloom.analysis import step_roles
from epiloom.analysis.estimates import Estimate
from epiloom.analysis.messages import bad_request, warn_all
from epiloom.analysis.reruns import Rerun, Reruns
from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.engines import ENGINES
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.param_display import figure
from epiloom.runtime.simulation.request import require_integer

HALF_STEP, TOLERANCE, LIMIT = "half step", "tolerance", "extrapolated"
_MOST_HALVINGS = 6
_COLUMNS = ["scenario", "quantity", "name", "measure", "cell", "against", "check"]
_COLUMNS += ["value", "rerun", "move", "margin", "warning"]

Mask = NDArray[np.bool_]


@dataclass(eq=False)
class VerificationResult:
    """The result of `Model.verify`."""

    title: str
    engine: str
    #: In days; None for a spec without time.
    step: float | None
    threshold: float
    #: A row for each quantity and check. `value` is the answer and `rerun` the check's, which for a curve are means
    #: over time. `move` and its Monte Carlo `margin` are fractions. `warning` is the code that the move raised, or "".
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_COLUMNS))
    #: Each scenario's status in the table of `cea`, under `value` for the answer and then by check.
    statuses: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The number of runs on each random engine that was run.
    runs: dict[str, int] = field(default_factory=dict)
    #: Why each check that was not made was not.
    skipped: dict[str, str] = field(default_factory=dict)
    #: The warnings and notes, with those that the spec accepts.
    findings: list[Diagnostic] = field(default_factory=list)
    #: The codes of the warnings that the spec does not accept.
    warnings: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        """The conclusion, in a sentence."""
        codes, most = {each.code for each in self.findings}, percent(self.threshold)
        accepted = sorted(code for code in codes.difference(self.warnings) if code.startswith("W"))
        if self.warnings:
            return f"Something moves by more than {most}: see {' and '.join(self.warnings)}."
        if accepted:
            return f"Nothing was found but {' and '.join(accepted)}, which the spec accepts."
        if "N781" in codes:
            return "No error is certain, but some moves could not be judged: see N781."
        if not {HALF_STEP, TOLERANCE} & set(self.table["check"]):
            return "Nothing was found: these results have no step or tolerance that could be refined."
        chance = ", beyond Monte Carlo error" * ENGINES[self.engine].is_random
        return f"Nothing was found: no finer step or tolerance moves a result by more than {most}{chance}."

    def __repr__(self) -> str:
        return f"<VerificationResult: {self.verdict}>"


def verify(simulation: Simulation, runs: int | None, threshold: float) -> VerificationResult:
    """Verifies a simulation of one set of params, and raises its findings as warnings."""
    model, request = simulation.model, simulation.request
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise bad_request(f"`threshold` must be a fraction between 0 and 1, not {threshold!r}")
    if request.runs > 1:
        raise bad_request(f"each of `params` takes one value, not {request.runs}")
    runs = runs if runs is None else require_integer("runs", runs, 2)
    if model.timeline is None:
        simulation.collect()
        skipped = {"all": "the spec has no `time`, so no engine, step or tolerance has a part in its results"}
        return VerificationResult(model.title, request.engine, None, threshold, skipped=skipped)
    if all(result.kind == "weight" for result in simulation.results):
        raise bad_request("there is nothing to compare", "keep an output or a total")
    result = _Judge(Reruns(simulation, runs), threshold).verification()
    warn_all(result.findings, model)
    return result


def percent(share: float) -> str:
    """A share as a percentage of two or three digits, such as `1%`, `0.35%` or `24,000%`."""
    return f"{float(f'{100 * share:.3g}'):,.0f}%" if abs(share) >= 0.1 else f"{100 * share:.2g}%"


def duration(days: float) -> str:
    """A length of time as a spec would write it."""
    is_years = days >= DAYS_PER_YEAR / 8 and days != round(days)
    amount, word = (days / DAYS_PER_YEAR, "year") if is_years else (days, "day")
    return f"{amount:g} {word}{'s' * (amount != 1)}"


class _Judge:
    """Makes the checks, and decides what each move shows."""

    def __init__(self, reruns: Reruns, threshold: float) -> None:
        self.reruns, self.threshold, self.engine = reruns, threshold, reruns.request.engine
        self.model, self.quantities, self.traits = reruns.model, reruns.quantities, ENGINES[self.engine]
        self.answer, self.step = self.quantities.answer, reruns.simulation.grid.step
        self.values = [each.values for each in reruns.simulation.scenarios]
        self.fixed_step = step_roles.why_step_is_fixed(self.model, self.values)
        timeline = self.model.timeline
        assert timeline is not None
        self.is_step_stated = timeline.step is not None
        self.span = (timeline.step and timeline.step.span) or timeline.span
        self.result = VerificationResult(self.model.title, self.engine, self.step, threshold)
        self.checks: dict[str, Estimate] = {}
        #: The code that each move raised, by check and quantity.
        self.codes: dict[str, NDArray[np.object_]] = {}

    def verification(self) -> VerificationResult:
        for check, rerun in self._checks():
            if rerun.estimate is None:
                self.result.skipped[check] = rerun.reason
                continue
            self.checks[check] = rerun.estimate
            self.codes[check] = np.full(len(self.quantities.all), "", dtype=object)
            if ENGINES[rerun.engine].is_random:
                self.result.runs.setdefault(rerun.engine, rerun.runs)
        if self.traits.is_random:
            self.result.runs[self.engine] = self.reruns.own.runs
        self._judge_step()
        self._judge_tolerance()
        self._judge_engines()
        self._judge_stated_step()
        self._explain_chance()
        if self.checks:
            self.result.table = self._table()
        estimates = {"value": self.answer, **self.checks}
        statuses = {check: estimate.statuses for check, estimate in estimates.items() if estimate.statuses}
        self.result.statuses = pd.DataFrame(statuses)
        raised = (each for each in self.result.findings if each.severity == "warning")
        self.result.warnings = sorted({each.code for each in raised if not self.model.accepts(each)})
        return self.result

    def _checks(self) -> Iterator[tuple[str, Rerun]]:
        engine, reruns = self.engine, self.reruns
        if self.traits.is_gillespie:
            yield HALF_STEP, Rerun(engine, None, reason="the exact engine takes no steps")
        elif self.fixed_step:
            reason = f"{self.fixed_step}, so another step would make another model"
            yield HALF_STEP, Rerun(engine, None, reason=reason)
        else:
            yield HALF_STEP, reruns(engine, 1)
        if self.traits.is_ode:
            yield TOLERANCE, reruns(engine, is_tight=True)
        for other in (other for other in ENGINES if other != engine):
            if ENGINES[other].is_random and not self.model.states:
                yield other, Rerun(other, None, reason="the spec has no states, so nothing is left to chance")
                continue
            yield other, reruns(other)
            if other == "discrete" and self.traits.is_ode and self._limit is not None:
                yield LIMIT, Rerun(other, self._limit)

    @cached_property
    def _finest(self) -> tuple[Estimate, Estimate] | None:
        """The discrete engine at its shortest step and at twice that; None without two steps and the ODE's answer.

        The step is halved until the extrapolation meets the ODE's answer, or the work is too much.
        """
        ode, found = self.reruns("ode").estimate, None
        if ode is None or self.fixed_step:
            return None
        for halvings in range(1, _MOST_HALVINGS + 1):
            coarser = self.reruns("discrete", halvings - 1).estimate
            if coarser is None or (finer := self.reruns("discrete", halvings).estimate) is None:
                break
            found = finer, coarser
            if not self._gaps_to_ode(finer.extrapolated(coarser)).any():
                break
        return found

    @property
    def _limit(self) -> Estimate | None:
        """The discrete engine's results extrapolated to a step of 0, or None if that cannot be done."""
        return self._finest[0].extrapolated(self._finest[1]) if self._finest else None

    def _differ(self, start: Estimate, end: Estimate) -> Mask:
        """Return which quantities differ between two estimates by more than the threshold."""
        return self.quantities.exceeds(start, end, self.threshold)

    def _gaps_to_ode(self, limit: Estimate, allowance: NDArray[np.float64] | float = 0) -> Mask:
        """Which quantities differ between the ODE engine and `limit`, beyond the ODE engine's own known errors."""
        ode = self.reruns("ode").estimate
        assert ode is not None
        for refined, error in ((self.reruns("ode", 1), 2), (self.reruns("ode", is_tight=True), 1)):
            if refined.estimate is not None:
                allowance = allowance + error * np.abs(refined.estimate.mean - ode.mean)
        return self.quantities.exceeds(ode, limit, self.threshold, allowance) & self._comparable

    @cached_property
    def _comparable(self) -> Mask:
        return np.array([not each.reads_flow for each in self.quantities.all])

    def _moved(self, check: str) -> Mask:
        if check not in self.checks:
            return np.zeros(len(self.quantities.all), dtype=bool)
        return self._differ(self.answer, self.checks[check])

    def _judge_step(self) -> None:
        """The answer's own step is too long if halving it moves a result, or if the limit of no step does."""
        moved, how, factor = self._moved(HALF_STEP), "at half the step", 2
        check = HALF_STEP
        if not moved.any() and self.traits.is_fixed_step:
            check, factor = self.traits.continuous_limit, 1
            moved, how = self._moved(check) & self._comparable, f"on the {check} engine, which takes no steps"
            if not self.traits.is_random:
                moved &= self._differ(self.answer, self._limit or self.answer)
        if moved.any():
            key = "easing-too-slow" if self.traits.is_ode else "step-too-long"
            self._report_step(key, check, moved, self.answer, self.checks[check], how, factor)
        elif self.engine == "stochastic" and not self.fixed_step:
            coarser, finer = (self.reruns("discrete", halvings).estimate for halvings in (0, 1))
            if coarser and finer and (moved := self._differ(coarser, finer)).any():
                self._report(
                    "move-within-chance", self.span, moved, coarser, finer, runs=self.reruns.own.runs
                )
        if not moved.any():
            self._judge_status(HALF_STEP, "status-by-step")

    def _report_step(
        self, key: str, check: str, moved: Mask, start: Estimate, end: Estimate, how: str, factor: int
    ) -> None:
        """Warns of the moves that the spec cannot mean, or else notes those that it may.

        The error at the present step is about `factor` times the move.
        """
        reasons = [step_roles.why_step_may_be_meant(self.model, self.values, each) for each in (False, True)]
        certain = moved & np.array([not reasons[each.is_weight] for each in self.quantities.all])
        if not certain.any():
            self._report("move-may-be-meant", self.span, moved, start, end, how=how, reason=reasons[1])
            return
        error = factor * np.abs(self.quantities.moves(start, end)[certain]).max()
        # A first-order error is in proportion to the step. One as large as the result says little of the cure.
        parts = max(2 ** math.ceil(math.log2(min(error, 1) / self.threshold)), 2)
        self._report(
            key, self.span, certain, start, end, check, step=duration(self.step), how=how, parts=parts
        )

    def _judge_tolerance(self) -> None:
        if (moved := self._moved(TOLERANCE)).any():
            self._report("tolerance-too-loose", None, moved, self.answer, self.checks[TOLERANCE], TOLERANCE)
        else:
            self._judge_status(TOLERANCE, "status-by-tolerance")

    def _judge_status(self, check: str, key: str) -> None:
        """A change of dominance matters however small the moves that make it. Under chance, it shows nothing."""
        if check not in self.checks or self.traits.is_random:
            return
        if check == HALF_STEP and step_roles.why_step_may_be_meant(self.model, self.values, True):
            return
        for scenario, status in self.answer.statuses.items():
            if (other := self.checks[check].statuses[scenario]) != status:
                finding = diagnostic(key, self.span, scenario=scenario, status=status, other=other)
                self.result.findings.append(finding)
                return

    def _judge_engines(self) -> None:
        """The ODE engine and the discrete engine must meet as the step goes to 0."""
        ode = self.reruns("ode").estimate
        if self.traits.is_random or ode is None or self._finest is None:
            return
        if self.traits.is_ode and self._moved(HALF_STEP).any():
            # Its own error is then too large to be allowed for, and has been reported.
            return
        finer, coarser = self._finest
        limit = finer.extrapolated(coarser)
        # The last halving's move bounds the error of the extrapolation, once it is small.
        gaps = self._gaps_to_ode(limit, np.abs(finer.mean - coarser.mean))
        settled = gaps & ~self._differ(finer, coarser)
        if self.engine == "discrete":
            if settled.any():
                self._report("ode-differs", None, settled, limit, ode)
        elif settled.any():
            self._report("engines-disagree", None, settled, ode, limit, LIMIT)
        elif gaps.any():
            self._report("move-unsettled", None, gaps, ode, limit)

    def _judge_stated_step(self) -> None:
        """A step that the answer's engine has no use for was written for the stepped engines, so it must suit them."""
        is_continuous = not ENGINES[self.model.engine].is_fixed_step
        is_for_ode = is_continuous and step_roles.eases_into_ceilings(self.model)
        if self.traits.is_fixed_step or not self.is_step_stated or is_for_ode:
            return
        ode, discrete = self.reruns("ode").estimate, self.reruns("discrete").estimate
        if ode is None or discrete is None or self._limit is None:
            return
        moved = self._differ(ode, discrete) & self._differ(self._limit, discrete) & self._comparable
        if moved.any():
            how = "on the discrete engine"
            self._report_step("stated-step-too-long", "discrete", moved, ode, discrete, how, 1)

    def _explain_chance(self) -> None:
        """The mean of a nonlinear model differs from its answer without chance, and rightly."""
        levels = (not each.cell and not each.against for each in self.quantities.all)
        whole_results = np.fromiter(levels, bool) & self._comparable
        for engine, runs in sorted(self.result.runs.items()):
            other = ENGINES[engine].deterministic_counterpart
            random, plain = self.reruns(engine).estimate, self.reruns(other).estimate
            if random and plain and (moved := self._differ(plain, random) & whole_results).any():
                self._report(
                    "chance-moves-mean", None, moved, plain, random, plain=other, engine=engine, runs=runs
                )
                return

    def _report(
        self,
        key: str,
        span: Span | None,
        moved: Mask,
        start: Estimate,
        end: Estimate,
        check: str = "",
        **fields: Any,
    ) -> None:
        finding = diagnostic(key, span, move=self._described(moved, start, end), **fields)
        self.result.findings.append(finding)
        if check:
            self.codes[check][moved] = finding.code

    def _described(self, moved: Mask, start: Estimate, end: Estimate) -> str:
        """The largest of these moves in words, a whole number's before a curve's or a stratum's."""
        quantities, moves = self.quantities.all, self.quantities.moves(start, end)
        place = max(
            np.flatnonzero(moved),
            key=lambda at: (quantities[at].measure != "curve", not quantities[at].cell, abs(moves[at])),
        )
        quantity = quantities[place]
        before, after = (figure(self.quantities.values(each)[place]) for each in (start, end))
        change = f"goes from {before} to {after}"
        if quantity.measure == "curve":
            change = f"moves by {percent(abs(moves[place]))}"
        scenario = f" in scenario `{quantity.scenario}`" * (len(self.model.scenarios) > 1)
        others = int(moved.sum()) - 1
        more = f", and {others:,} more {'result moves' if others == 1 else 'results move'}" * (others > 0)
        return f"`{quantity}`{scenario} {change}{more}"

    def _table(self) -> pd.DataFrame:
        quantities, answer = self.quantities, self.answer
        rows = [(q.scenario, str(q), q.name, q.measure, q.cell, q.against) for q in quantities.all]
        labels = pd.DataFrame(rows, columns=_COLUMNS[:6])
        parts = [
            labels.assign(
                check=check,
                value=quantities.values(answer),
                rerun=quantities.values(estimate),
                move=quantities.moves(answer, estimate),
                margin=quantities.margins(answer, estimate),
                warning=self.codes[check],
            )
            for check, estimate in self.checks.items()
        ]
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
