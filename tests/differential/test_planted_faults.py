"""The properties can fail: each of these faults, put into the lowering, is caught on a generated spec."""

import pytest

from differential.checks import CHECKS, spec_for
from differential.properties import Mismatch
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import EntryTiming
from epiloom.compiler.lowering import accumulators as accounts
from epiloom.compiler.lowering import draws as people
from epiloom.compiler.lowering import fixed_step as stepping
from epiloom.compiler.lowering import lower
from epiloom.compiler.lowering import ode as continuous
from epiloom.compiler.lowering import transfers as parcels


def round_down(_people, _name, number):
    return ex.apply(ex.Op.FLOOR, number)


def round_up(_people, number):
    return -ex.apply(ex.Op.FLOOR, -number)


def first_time(ctx, at):
    return ctx.prepare(at.time)


AT_THE_START = accounts._ACCRUAL | {"midpoint": (1, 0)}
# Each has the check and the number of the spec that catch it, and then what is replaced, and by what.
FAULTS = {
    "exits do not compete": ("lowered_discrete", 260, stepping, "given_not", lambda chance, earlier: chance),
    "a stay starts a step late": (
        "lowered_discrete",
        26,
        stepping,
        "entry_in_phase",
        lambda *_: EntryTiming.BOUNDARY,
    ),
    "an inner move resets a stay": ("lowered_discrete", 139, parcels, "keeps_clock", lambda *_: False),
    "a resource ignores its holders": ("lowered_discrete", 301, parcels, "occupied", lambda *_: ex.ZERO),
    "midpoint counts the start": ("lowered_discrete", 139, accounts, "_ACCRUAL", AT_THE_START),
    "repeats are dated as the first": ("lowered_discrete", 352, accounts, "latest", first_time),
    "a limit forgets who has moved": ("lowered_ode", 488, continuous, "spend", lambda *_, **__: None),
    "counts round down": ("means", 152, people.Random, "whole", round_down),
    "ceilings round up": ("whole_people", 381, people.Random, "room", round_up),
    "no time passes between moves": ("means_exact", 520, lower, "between_jumps", lambda _: None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    name, number, *patch = FAULTS[fault]
    holds, spec = CHECKS[name].holds, spec_for(name, number)
    holds(spec)
    monkeypatch.setattr(*patch)
    with pytest.raises(Mismatch):
        holds(spec)
