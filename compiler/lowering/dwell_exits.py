"""The end of dwell times in one phase of a step, with the other exits of the same cells as competing risks."""

from dataclasses import dataclass

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Next, Op
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.age_bins import AgeBins
from epiloom.compiler.lowering.draws import ExpectedDraws, not_negative, smaller
from epiloom.compiler.lowering.dwell_stages import DwellTime
from epiloom.compiler.lowering.kernel_ir import Array
from epiloom.compiler.lowering.transfers import move_name, source_people
from epiloom.compiler.semantics.flow_graph import branches_of, sources_overlap


@dataclass(frozen=True)
class _EndingDwell:
    """Working arrays of the people in one state whose dwell time ends in this step."""

    #: All of them, less those whom another exit has taken.
    leaving: Array
    #: Those of them whom the remaining exits may still take.
    at_risk: Array
    #: Without the stages: 1 where the dwell time is exponential.
    is_rate: Array


class DwellExits:
    """Adds the statements that end dwell times in one phase.

    Call `begin` for each `after` move, then `divert` for each `rate` and `prob` move, and then `leavers`. `amounts`
    maps each `rate` and `prob` flow of the phase to its hazard or probability for one step.
    """

    def __init__(self, people: ExpectedDraws, amounts: dict[Flow, Expr]) -> None:
        self.people, self.block, self.ctx, self.amounts = people, people.block, people.ctx, amounts
        self._ending_by_state: dict[str | None, _EndingDwell] = {}
        self._due: dict[Move, Expr] = {}
        self._contested: set[Move] = set()

    def begin(self, flow: Flow, move: Move, at_boundary: bool) -> None:
        """Take those whose dwell time ends out of the state. Unless `at_boundary`, move the others on one stage."""
        dwell, present = DwellTime(self.ctx, flow, move), source_people(self.ctx, move)
        array, name = self.ctx.states[str(move.source)], move_name(flow, move)
        if isinstance(bins := self.ctx.clocks.get(str(move.source)), AgeBins):
            probability = bins.is_ending(move)
        else:
            probability = dwell.table("probability at boundary" if at_boundary else "probability")
        due = self._due[move] = self.people.thin(f"{name} by stage", present, probability, move.domain)
        # In a state that has `time_in`, people move on a stage only at the end of the step.
        if at_boundary or move.source in self.ctx.clocks:
            transfers.update_source(self.block, move, due, "-=")
        else:
            stage = array.axes[0]
            note = "A stage is the steps spent in the state. Those whose dwell time goes on move to the next stage."
            self.block.assign(
                array, present - due, "=", {**move.fixed, stage: Next(stage)}, move.domain, note
            )
            self.block.assign(array, ZERO, "=", {**move.fixed, stage: 0}, move.domain)
        exits = ((competitor, other) for competitor in self.amounts for other in competitor.moves)
        competing = [(competitor, other) for competitor, other in exits if sources_overlap(move, other)]
        if competing:
            self._contested |= {move, *(other for _, other in competing)}
            at_risk = self.people.thin(f"{name} at risk", due, self._exposure(dwell, competing), move.domain)
            ending = self._ending(str(move.source))
            parts = {
                ending.leaving: due,
                ending.at_risk: at_risk,
                ending.is_rate: ex.choose(dwell.is_rate, ONE),
            }
            for target, value in parts.items():
                self.block.accumulate(target, value, "+=", move.fixed, move.domain)

    def _ending(self, state: str) -> _EndingDwell:
        """Return a state's working arrays, making them on first use."""
        if state not in self._ending_by_state:
            axes = self.ctx.states[state].axes
            self._ending_by_state[state] = _EndingDwell(
                self.ctx.array("w", f"{state} dwell ends", axes),
                self.ctx.array("w", f"{state} still at risk", axes),
                self.ctx.array("w", f"{state} dwell is exponential", axes[1:]),
            )
        return self._ending_by_state[state]

    def _exposure(self, dwell: DwellTime, competing: list[tuple[Flow, Move]]) -> Expr:
        """Return the share of those whose dwell time ends who first face the competing exits.

        For an exponential dwell time, it is the share that divides all exits in proportion to their rates.
        """
        usual, move = dwell.table("at risk"), dwell.move
        rates = [(competitor, other) for competitor, other in competing if competitor.how == "rate"]
        if not rates or dwell.is_rate == ZERO:
            return usual
        terms = (transfers.competing_amount(self.amounts[flow], flow, other, move) for flow, other in rates)
        others = self.block.snapshot(f"{dwell.flow.name} competing hazard", ex.sum_of(terms), move.domain)
        own = self.ctx.step / dwell.mean
        keeps = _leaving_within_step(own + others) / (own + others) * own / _leaving_within_step(own)
        share = smaller(not_negative(ONE - keeps) / _leaving_within_step(others), ONE)
        applies = ex.all_of([dwell.is_rate, ex.seamless(Op.GREATER, others, ZERO)])
        return ex.choose(applies, share, usual)

    def divert(self, flow: Flow, move: Move, probability: Expr, gone: Expr) -> Expr:
        """Let a competing exit take some of those whose dwell time ends in this step, and return all whom it takes.

        `gone` are the people whom the exit has already taken from the rest of the state, each with this
        `probability`. Statements are added that draw the further people with the same probability, and that remove
        them from those still at risk. `gone` is returned unchanged if the exit competes with no dwell time.
        """
        if move not in self._contested:
            return gone
        ending, name = self._ending_by_state[move.source], move_name(flow, move)
        at_risk = ex.index(ending.at_risk.load(), move.fixed)
        taken = self.people.thin(f"{name} before stay ends", at_risk, probability, move.domain)
        note = "This exit also takes some of those whose dwell time would have ended later in the step."
        self.block.assign(ending.at_risk, taken, "-=", move.fixed, move.domain, note)
        if any(transfers.keeps_dwell_time(flow, move, branch) for branch in branches_of(move)):
            # A move within the state must not put off the end of a dwell time, unless that has no memory.
            taken *= ex.index(ending.is_rate.load(), move.fixed) if flow.how == "rate" else ZERO
        self.block.assign(ending.leaving, taken, "-=", move.fixed, move.domain)
        return self.block.store(f"{name} in all", gone + taken, move.domain).load()

    def leavers(self, flow: Flow, move: Move) -> Expr:
        """Return the people whose dwell time ends in this step and whom no competing exit has taken, by stage."""
        if move not in self._contested:
            return self._due[move]
        leaving = ex.index(self._ending_by_state[move.source].leaving.load(), move.fixed)
        return self.block.store(f"{move_name(flow, move)} leaving", leaving, move.domain).load()


def _leaving_within_step(hazard: Expr) -> Expr:
    """Return `1 - exp(-hazard)`, the probability of leaving in a step with this cumulative hazard."""
    return -ex.apply(Op.EXPM1, -hazard)
