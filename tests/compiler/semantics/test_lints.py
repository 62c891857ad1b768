"""Slips that are legal earn a warning, and their sound neighbours earn none."""

import pytest

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs
from epiloom.runtime.simulation.request import make_request
from epiloom.runtime.simulation.request_warnings import request_warnings

MIXING = """
time 0 to 9 days
strata age = young, old
state I by age
init I = 1
param M by age, age' = 1
param n by age = 9 people
param weight by age = 1
output all = M @ weight * (1 person / n)
"""
SHARES = "strata age = young, old\noutput x = p\n"
MONEY = "time 0 to 2 years\ncurrency USD\ncost c: 1 USD / year\n"


def codes(model):
    return [warning.code for warning in model.warnings]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MIXING + "output x = M @ I / n", ["W301"]),
        (MIXING + "output x = 2 * M @ weight * I", ["W301"]),
        (MIXING + "output x = M @ (I + I) / n", ["W301"]),
        (MIXING + "output x = M @ (I / n)", []),
        (MIXING + "let share = I / n\noutput x = M @ share * I", []),
        (MIXING + "output x = (M @ I) / n", []),
        (MIXING + "output x = M @ I / sum(n)", []),
        (MIXING + "output x = M @ (I / n) * I", []),
        (SHARES + "param p = 70% range 50 to 90%", ["W401"]),
        (SHARES + "param p = 70% ~ normal(sd = 5)", ["W401"]),
        (SHARES + "param p by age = [2, 4%]", ["W401"]),
        (SHARES + "param p = 0%\nscenario s: p = 80", ["W401"]),
        (SHARES + "param p by age = 1%\nscenario s: p = {old: 1.5, else: 0}", ["W401"]),
        (SHARES + "param p = 70% range 0 to 1 ~ beta(a = 70, b = 30)\nscenario s: p = 2 * p", []),
        (SHARES + "param p = 100%\nscenario s: p = 1.5\nscenario u: p = 300%", []),
        (SHARES + "param p = 0.7\nscenario s: p = 80", []),
        (MONEY + "discount cost 3", ["W401"]),
        (MONEY + "param r = 3.5\ndiscount cost r\noutput x = annuity(9 years, r)", ["W401"]),
        (MONEY + "output x = annuity(9 years, 3)", ["W401"]),
        (MONEY + "discount cost 0.03, health 100%", []),
        ("output x = 1\nparam p = 2 ~ gamma(sd = p / 5)", ["W201"]),
        ("output x = 1\nparam p = 2\nscenario s: p = 2 * p", ["W201"]),
        ("output x = p\nparam p = 2 ~ gamma(sd = se)\nparam se = 1\nscenario s: se = 2", []),
        ("output x = p\nparam p = 2\nparam q = 3\nscenario s: p = q\nscenario u from s: q = 4", []),
    ],
)
def test_a_spec_alone(text, expected):
    assert codes(epiloom.loads(text)) == expected


BASE = """
time 0 to 14 days
step 1 day
engine discrete
currency USD
strata age = young, old
state A, B by age
param start by age = [1, 2] people
param chance = 1%
param price by time = read("price.csv", beyond = hold) USD
init A = start
flow jab: A -> B prob chance
cost doses: price on jab
discount cost 3%, health 3%
scenario none: chance = 0
scenario doses
"""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("strata age = old, young", "`old` gets the value of `young`"),
        ("strata age = child, young", "`child` gets the value of `young`"),
        ("strata age = child, adult", None),
        ("strata age = old, young\nparam start by age = [2, 1] people", None),
        ("time 0 to 2 weeks", "were days, and are now read as weeks"),
        ("time 2021-01-01 to 2021-02-01", "now read as days since 2021-01-01"),
        ("time 0 to 28 days", None),
        ('time 0 to 2 weeks\nparam price by time = read("price.csv", beyond = hold) USD', None),
        ("step 1 week", "was for a step of 1 day"),
        ("step 1 week\nparam chance = 7%", None),
        ("step 1 day", None),
        ("discount cost 5%", "health is no longer discounted"),
        ("discount cost 5%, health 0%", None),
        ("drop doses", "leaves the scenario"),
        ("drop doses, doses", None),
        ("drop doses\nscenario doses", None),
        ("flow jab: A -> B prob 2%", "no result depends on `chance`"),
        ("flow jab: A -> B prob 2%\ndrop none", None),
    ],
)
def test_a_spec_that_changes_what_it_inherits(text, words, tmp_path):
    (tmp_path / "price.csv").write_text("time,price\n0,1\n7,2\n")
    (tmp_path / "base.epi").write_text(BASE)
    (tmp_path / "child.epi").write_text(f'extends "base.epi"\n{text}\n')
    messages = [warning.message for warning in epiloom.load(tmp_path / "child.epi").warnings]
    assert [words in message for message in messages] == [True] if words else messages == []


def test_inherited_observations_and_files_by_position_are_watched_too(tmp_path):
    (tmp_path / "y.csv").write_text("time,y\n1,2\n")
    (tmp_path / "n.csv").write_text("n\n1\n2\n")
    (tmp_path / "base.epi").write_text(
        'time 0 to 14 days\nstrata age = young, old\nparam n by age = read("n.csv", key = position)\n'
        'output x = sum(n)\nobserve y ~ poisson(mean = x) from read("y.csv")\n'
    )
    (tmp_path / "child.epi").write_text('extends "base.epi"\ntime 0 to 1 year\nstrata age = old, young\n')
    warnings = epiloom.load(tmp_path / "child.epi").warnings
    assert [(warning.code, warning.span.line) for warning in warnings] == [("W204", 2), ("W204", 3)]


SETTINGS = """
strata age = young, old
param share by age = 70%
param cover = 50%
param course = 6 * (1 year / 12)
param R0 = 2
param beta = R0 / course
param se = 0.1
param k = 1 ~ normal(sd = se)
output x = share * cover * beta * k
scenario own
scenario doubled: beta = 2 * beta
scenario pinned: beta = 1 / day
"""


@pytest.mark.parametrize(
    ("params", "scenarios", "expected"),
    [
        ({"cover": "80"}, None, ["W401"]),
        ({"cover": 80}, None, ["W401"]),
        ({"cover": [60, 80]}, None, ["W401"]),
        ({"share": {"young": 0, "old": 80}}, None, ["W401"]),
        ({"share[old]": 80}, None, ["W401"]),
        ({"cover": "0.8", "share": "180%"}, None, []),
        ({"cover": [0.5, 1.2]}, None, []),
        ({"course": "9"}, None, ["W402"]),
        ({"course": 9}, None, ["W402"]),
        ({"course": "0.75 years"}, None, []),
        ({"R0": 3}, "pinned", ["W203"]),
        ({"R0": 3, "beta": "2 / day"}, "own", ["W203"]),
        ({"R0": 3, "beta": "2 * beta"}, "own", []),
        ({"R0": 3}, ["pinned", "doubled"], []),
        ({"se": 0.2}, None, []),
    ],
)
def test_settings(params, scenarios, expected):
    spec = epiloom.loads(SETTINGS).spec
    assert [
        each.code for each in request_warnings(spec, make_request(spec, scenarios, params=params))
    ] == expected


@pytest.mark.parametrize("name", bundled_specs())
def test_no_bundled_spec_earns_a_warning(name):
    assert codes(epiloom.load(name)) == []
