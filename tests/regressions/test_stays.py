"""A stay on some cells of a state begins when people move into those cells."""

import math

import pytest

import epiloom

HEAD = "time 0 to 7 days\nstep 1 day\nstrata vax = none, full\n"


def protected(text, engine):
    return epiloom.loads(HEAD + text).run(engine=engine).S.sel(vax="full").values[0, 0]


def test_how_people_entered_the_state_does_not_lengthen_a_later_stay():
    text = """
state S, B by vax
init B[vax = none] = 1
flow born: B -> S prob 1
phase waning
flow wane: S[vax = full] -> S[vax = none] after fixed(time = 2 days)
phase late
flow jab: S[vax = none] -> S[vax = full] prob 1 at 3 days
"""
    assert protected(text, "discrete").tolist() == [0, 0, 0, 1, 1, 0, 0, 0]


def lapse_and_second_jab(stay):
    return f"""
state S by vax
init S[vax = full] = 1
flow wane: S[vax = full] -> S[vax = none] after {stay}
flow lapse: S[vax = full] -> S[vax = none] prob 1 at 2 days
flow jab: S[vax = none] -> S[vax = full] prob 1 at 4 days
"""


def test_coming_back_starts_a_whole_stay():
    assert protected(lapse_and_second_jab("fixed(time = 3 days)"), "discrete").tolist() == [
        1,
        1,
        0,
        0,
        1,
        1,
        1,
        0,
    ]


def test_coming_back_starts_at_the_first_erlang_stage():
    found = protected(lapse_and_second_jab("erlang(mean = 2 days, shape = 2)"), "ode")
    # Erlang's survival function, to ten times the solver's tolerance.
    assert found[4:] == pytest.approx([(1 + t) * math.exp(-t) for t in range(4)], abs=1e-5)
