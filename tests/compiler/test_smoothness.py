"""What has no gradient is named at its line, and only for the params that reach it."""

import pytest
from support.gradients import obstacles_of
from support.small_specs import line_of, model

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

BASE = """
currency USD
time 0 to 10 days
strata band = 0, 1, 2
state X, Y
param a = 1.5
param b = 0.1 / day
init X = 100 people
flow other: Y -> outside rate b
"""
MOVE = "flow move: X -> Y "


def _found(lines, engine, params=("a", "b")):
    text = BASE + lines
    found = obstacles_of(
        model(text), params, engine, ["X", "Y", *model(text).spec.outputs, *model(text).spec.weights]
    )
    return text, [(each.diagnostic.span.line, "".join(sorted(each.params)), each.is_jump) for each in found]


@pytest.mark.parametrize("engine", ["ode", "discrete"])
@pytest.mark.parametrize(
    "lines",
    [
        MOVE + "rate floor(a) / day",
        MOVE + "rate mod(a, 1) / day",
        MOVE + "rate if a > 1 then 1 / day else 0",
        MOVE + "rate if t > a * day then 1 / day else 0",
        MOVE + "rate steps(0 days: 1, a * day: 2) / day",
        MOVE + "rate linear(0 days: 0, a * day: 0, a * day: 1) / day",
        MOVE + "rate repeat(steps(0 days: 1, 1 day: 2), a * day) / day",
        MOVE + "count 5 people at a * day",
        MOVE + "after fixed(a * day)",
        "param table by band = [1, 2, 4]\n" + MOVE + "rate lookup(table, a) / day",
        MOVE + "rate (if X * a > value(band) * person then 1 / day else 0)[band = 1]",
        MOVE + "rate (if sin(t / day) < a + value(band) then 1 / day else 0)[band = 1]",
        MOVE + "rate delay(steps(0 days: 1, 2 days: 2), a * day) / day",
        "cost once: 5 USD at a * day",
        "output late = if X * a > 1 person then 1 else 0",
    ],
)
def test_a_jump_is_named_for_the_param_that_reaches_it(lines, engine):
    text, found = _found(lines, engine)
    assert {line for line, names, is_jump in found if is_jump} == {text.count("\n") + 1}
    assert {names for _, names, is_jump in found if is_jump} == {"a"}


@pytest.mark.parametrize("engine", ["ode", "discrete"])
@pytest.mark.parametrize(
    "lines",
    [
        MOVE + "rate min(a, max(abs(X / person - 50), 1)) / day",
        MOVE + "rate a * linear(0 days: 0, a * day: 1) / day",
        MOVE + "rate a * steps(0 days: 1, 3 days: a) * floor(t / day) / day",
        MOVE + "rate normal_cdf(a * X / 100 people) / day",
        MOVE + "count a * person at 2 days",
        MOVE + "after gamma(mean = a * day, shape = 2.5)",
        "output worth = annuity(a * year, a / 100) * peak(X)",
    ],
)
def test_kinks_and_jumps_that_no_param_moves_are_not_named(lines, engine):
    assert _found(lines, engine)[1] == []


def test_a_comparison_on_a_state_is_a_jump_for_the_params_that_reach_that_state():
    lines = MOVE + "rate if X > 50 people then a / day else 0"
    text, found = _found(lines, "discrete")
    assert found == [(line_of(text, "flow move"), "a", True)]
    assert _found(lines, "discrete", ["b"])[1] == []
    # The ODE engine would have to find the crossing, which it does not do for a gradient.
    assert _found(lines, "ode", ["b"])[1] == [(line_of(text, "flow move"), "b", False)]


@pytest.mark.parametrize(
    ("lines", "engine", "place", "names", "is_jump"),
    [
        (MOVE + "rate a / day", "stochastic", "time 0", "ab", True),
        (MOVE + "count a * delay(X, 1 day) / day", "ode", "flow move", "ab", False),
        (MOVE + "after gamma(mean = 2 days, shape = a)", "ode", "flow move", "a", False),
        (
            MOVE + "after gamma(mean = 2 days, shape = 2, cutoff = a * week)",
            "discrete",
            "flow move",
            "a",
            True,
        ),
        (MOVE + "rate a / day\ninit equilibrium", "ode", "init equilibrium", "ab", False),
        (
            MOVE + "rate a / day\nswitch low on when X < 9 people\noutput n = time_on(low)",
            "discrete",
            "switch",
            "a",
            True,
        ),
        ("param c = 1 such that c * c == a\n" + MOVE + "rate c / day", "ode", "such that", "a", False),
        (MOVE + "rate a * Y / person / day\noutput R = reproduction(move)", "ode", "output R", "ab", False),
    ],
)
def test_what_has_no_rule_is_named(lines, engine, place, names, is_jump):
    text, found = _found(lines, engine)
    assert found == [(line_of(text, place), names, is_jump)]
