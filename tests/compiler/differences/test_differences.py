"""Another spelling is no difference, and any change of meaning is one."""

import pytest
from differential.text import Style
from support.generated_specs import generated

import epiloom
from epiloom.compiler.differences import differences

BASE = """
time 0 to 70 days
currency USD
strata age = young, old
strata vax = none, full
state S, I, R by age, vax
group alive = S, I, R
param n by age = [10, 20] people
param r = 1 / 5 days range 0 to 1 / day
param p = 7% ~ beta(sd = 1%)
param q = p / 2
resource beds = 5 people held by I
init S[vax = none] = n
let force = r * p * sum(I) / sum(alive)
flow infection: S -> I rate force needs beds
flow exit: I -> split(R: p, S: rest) after erlang(mean = 7 days, shape = 2)
flow jab: S[vax = none] -> S[vax = full] count 2 people / day priority age = old, young limit n
flow boost: R[vax = none] -> R[vax = full] count 1 person / day
output ill = if t > 7 days then sum(I) - sum(R) + sum(S) else 0
cost care: q * 3 USD / day in I
discount cost 3%
scenario usual
scenario more against usual: p = 2 * p
scenario most from more: r = 1 / day
"""
JAB, BOOST = (next(line for line in BASE.splitlines() if name in line) for name in ("jab", "boost"))


def compare(old, new):
    assert BASE.count(old) == 1
    return differences(epiloom.loads(BASE).spec, epiloom.loads(BASE.replace(old, new)).spec)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[10, 20] people", "{old: 20 people, else: 10 people}  # by label"),
        ("1 / 5 days", "1.4 / week"),
        ("p = 7%", "p = (0.7 / 10)"),
        ("p / 2", "0.5 * p"),
        ("r * p * sum(I) / sum(alive)", "sum(I) / sum(R + S + I) * (p * r)"),
        ("t > 7 days then sum(I) - sum(R) + sum(S)", "1 week < t then sum(S) - (sum(R) - sum(I))"),
        (
            "strata age = young, old\nstrata vax = none, full",
            "strata vax = none, full\nstrata age = young, old",
        ),
        ("state S, I, R by age, vax", "state R, I by vax, age\nstate S by age, vax"),
        ("split(R: p, S: rest)", "split(S: 1 - p, R: p)"),
        ("erlang(mean = 7 days, shape = 2)", "gamma(shape = 2, mean = 1 week)"),
        ("currency USD", 'currency USD\nengine ode\naccrue midpoint\nmodel "A title"'),
        ("most from more: r", "most against usual: p = p * 2, r"),
    ],
)
def test_the_same_meaning(old, new):
    assert compare(old, new) == []


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("70 days", "71 days", "changed time"),
        ("currency USD", "currency USD\nengine discrete", "changed engine"),
        ("currency USD", "currency USD\nstep 1 day", "added step"),
        ("discount cost 3%", "", "removed discount"),
        ("discount cost", "discount health", "changed discount"),
        ("vax = none, full", "vax = full, none", "changed strata vax"),
        ("[10, 20]", "[20, 10]", "changed param n"),
        ("1 / 5 days", "1 / 5.000001 days", "changed param r"),
        ("range 0 to 1", "range 0 to 2", "changed param r range"),
        (" ~ beta(sd = 1%)", "", "removed param p distribution"),
        ("p / 2", "0.035", "changed param q"),
        ("p / 2", "2 / p", "changed param q"),
        ("held by I", "held by I, R", "changed resource beds held by"),
        ("none] = n", "none] = 2 * n", "changed init S[vax = none]"),
        ("sum(I) / sum(alive)", "sum(alive) / sum(I)", "changed let force"),
        ("sum(I) - sum(R)", "sum(R) - sum(I)", "changed output ill"),
        ("t > 7", "t >= 7", "changed output ill"),
        (" needs beds", "", "changed flow infection route"),
        ("R: p, S: rest", "S: p, R: rest", "changed flow exit route"),
        ("shape = 2", "shape = 3", "changed flow exit"),
        ("old, young limit", "young, old limit", "changed flow jab priority"),
        (" limit n", "", "removed flow jab limit"),
        (f"{JAB}\n{BOOST}", f"{BOOST}\n{JAB}", "changed phase order of flows"),
        ("flow boost", "phase later\nflow boost", "changed phase order of flows"),
        ("day in I", "day in R", "changed cost care"),
        ("more: r = 1 / day", "more: r = 2 / day", "changed scenario most r"),
    ],
)
def test_one_difference(old, new, expected):
    found = [" ".join(f"{d.change} {d.kind} {d.name} {d.part}".split()) for d in compare(old, new)]
    assert found == [expected]


def test_scenarios_differ_in_their_params():
    spec = epiloom.loads(BASE).spec
    found = [(d.name, d.part, d.before, d.after) for d in differences(spec, spec, ("usual", "most"))]
    assert found == [
        ("r", "", "1 / 5 days", "1 / day"),
        ("p", "", "7%", "2 * p, where p was 7%"),
        ("p", "distribution", "~ beta(sd = 1%)", None),
    ]


def test_files_are_compared_by_their_contents(tmp_path):
    def load(folder, rows):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "n.csv").write_text(f"age,n\n{rows}")
        return epiloom.loads(BASE.replace("[10, 20]", 'read("n.csv")'), data=tmp_path / folder).spec

    same, other = load("same", "old,20\nyoung,10\n"), load("other", "young,10\nold,25\n")
    assert differences(epiloom.loads(BASE).spec, same) == []
    (found,) = differences(same, other)
    assert found.cells == (("age = old", 20, 25),)


@pytest.mark.parametrize("seed", range(20))
def test_a_generated_spec_in_weeks_differs_only_in_how_results_count_time(seed, tmp_path):
    days, weeks = (generated(seed, tmp_path / unit, Style(unit)) for unit in ("day", "week"))
    assert [found.kind for found in differences(days, weeks)] == ["time"]


@pytest.mark.parametrize("seed", range(10))
def test_a_generated_spec_is_the_same_when_it_is_cut_in_two(seed, tmp_path):
    whole, cut = generated(seed, tmp_path / "whole"), generated(seed, tmp_path / "cut", Style(extends=seed))
    assert differences(whole, cut) == []
