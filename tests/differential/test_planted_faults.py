"""The properties can fail: each of these faults, put into the lowering, is caught on a generated spec."""

import pytest

from differential.checks import CHECKS, spec_for
from differential.properties import Mismatch
from epiloom.compiler import expressions as ex
from epiloom.compiler.lowering import accounts, continuous, parcels, people, stepping
from epiloom.compiler.stays import FRESH

# Each has the check and the seed that catch it, and then what is replaced, and by what.
FAULTS = {
    "exits do not compete": ("lowered_discrete", 8, stepping, "given_not", lambda chance, earlier: chance),
    "a stay starts a step late": ("lowered_discrete", 274, stepping.Stepper, "_entry", lambda *_: FRESH),
    "a move within a state resets the stay": (
        "lowered_discrete",
        7,
        parcels,
        "keeps_clock",
        lambda *_: False,
    ),
    "a resource ignores its holders": ("lowered_discrete", 58, parcels, "occupied", lambda *_: ex.ZERO),
    "midpoint counts the start": (
        "lowered_discrete",
        124,
        accounts,
        "_ACCRUAL",
        accounts._ACCRUAL | {"midpoint": (1, 0)},
    ),
    "a limit forgets who has moved": ("lowered_ode", 86, continuous, "spend", lambda *_, **__: None),
    "counts round down": ("means", 262, people.Random, "whole", lambda _, __, n: ex.apply(ex.Op.FLOOR, n)),
    "ceilings round up": ("whole_people", 86, people.Random, "room", lambda _, n: -ex.apply(ex.Op.FLOOR, -n)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    name, seed, *patch = FAULTS[fault]
    holds, spec = CHECKS[name].holds, spec_for(name, seed)
    holds(spec)
    monkeypatch.setattr(*patch)
    with pytest.raises(Mismatch):
        holds(spec)
