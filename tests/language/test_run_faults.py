"""A run that meets an impossible number stops, and names the expression, the cell and the time."""

import re

import pytest
from support.small_specs import ENGINES, STEPPED, line_of, run

import epiloom

# Each param, when it is set, spoils one expression for the old, from day 3 on.
FRAGILE = """
    time 0 to 6 days
    step 1 day
    currency USD
    strata age = young, old
    state X, Y, Z by age
    param divisor = 0
    param logged = 0
    param negative = 0
    param share = 0
    param price = 0
    param shown = 0
    param start by age = 1000 people
    init X = start
    let late = if age == old and t >= 3 days then 1 else 0
    let speed = X / (1000 people * (1 - divisor * late))
    flow first: X -> Y rate (0.1 * speed + log(2 - 3 * logged * late) / 10) / day
    flow second: X -> split(Y: 0.5 + 0.25 * share * late, Z: 0.5) rate (0.1 - negative * late) / day
    cost care: sqrt(1 - 2 * price * late) * USD / day in X
    output ratio = Y / (1 - shown * late)
    scenario usual
    scenario other
"""


def error_of(text, engine, **params):
    with pytest.raises(epiloom.RunError) as caught:
        run(text, engine, params=params)
    return str(caught.value).splitlines()[0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("param", "line", "words"),
    [
        ("divisor", "let speed", "E701.*divides .* by zero"),
        ("logged", "flow first", "E701.*logarithm of -1"),
        ("negative", "flow second", "E702.*-0.9"),
        ("share", "flow second", "E703.*1.25"),
        ("price", "cost care", "E701.*square root of -1"),
        ("shown", "output ratio", "E701.*by zero"),
    ],
)
def test_a_fault_names_its_expression_cell_and_time(engine, param, line, words):
    message = error_of(FRAGILE, engine, **{param: 1})
    assert message.startswith(f"<spec>:{line_of(FRAGILE, line)}:")
    assert re.search(f"{words}.*age = old.*t = 3 days", message)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fault_names_the_run_that_met_it(engine):
    assert re.search(r"run 11\b", error_of(FRAGILE, engine, negative=[0] * 11 + [1, 0]))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_negative_start_is_an_error(engine):
    assert re.search("E702.*-5.*age = old", error_of(FRAGILE, engine, start={"young": 1, "old": -5}))


@pytest.mark.parametrize("engine", STEPPED)
def test_chances_above_one_are_an_error(engine):
    text = """
        time 0 to 6 days
        step 1 day
        strata age = young, old
        state X, Y by age
        param p by age = [0.1, 0.6]
        init X = 100
        flow first: X -> Y prob p
        flow second: X -> outside prob steps(0 days: 0.1, 3 days: 0.7)
    """
    assert re.search("E703.*`first` and `second` sum to 1.3.*age = old.*t = 3 days", error_of(text, engine))


def test_the_ode_engine_refuses_prob_at_its_line():
    text = "time 0 to 6 days\nstep 1 day\nstate X\ninit X = 1\nflow f: X -> outside prob 0.1\n"
    with pytest.raises(epiloom.SpecError, match=r"<spec>:5:.*E507.*`prob`"):
        run(text, "ode")
