"""Each warning of the analyses: it is given, its cure gives the right number, and near misses are quiet."""

import html
import json
import re
import warnings

import numpy as np
import pytest
from support.command_line import epiloom as command

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs
from epiloom.export.check_summary import check_summary

CHILDREN = """
time 0 to 1 year
currency USD
state Child, Dead
param cover = 0
init Child = 200
flow death: Child -> Dead prob 1 - cover at 0 years
cost programme: cover * 6e6 USD
daly lost: 60 years on death
discount cost 3%, health 3%
scenario none
scenario protect: cover = 1
"""
TREATMENT = """
currency USD
param risk = 20% ~ beta(sd = 4%)
param price = 0 USD
cost drug: price
daly lost: risk * 10 people * years
scenario usual
scenario drug: risk = 10%, price = 500 USD
"""
WEEKLY = """
time 2024-10-01 to 2024-11-02
report every 1 week
state I, R
param hazard = 0.05 / day ~ uniform(low = 0.04 / day, high = 0.06 / day)
init I = 1000
flow recovery: I -> R rate hazard
output weekly = new(recovery)
"""


@pytest.fixture
def run(tmp_path):
    """Runs a command on a spec's text."""

    def run(name, text, *options):
        (tmp_path / "model.epi").write_text(text)
        return command([name, tmp_path / "model.epi", *options])

    return run


def codes(outcome):
    assert outcome.status == 0, outcome.err
    return set(re.findall(r"\[(W\d+)\]", outcome.err))


def checked(text, **options):
    """The codes that `check` gives, without a compile. Unused names are beside the point."""
    with warnings.catch_warnings(action="ignore"):
        found = check_summary(epiloom.loads(text).programs, **options)[1]
    return {each.code for each in found} - {"W201"}


def page(text, **options):
    """The words of a report, without the spec's own text."""
    with warnings.catch_warnings(action="ignore"):
        found = epiloom.loads(text).report(**options)
    return html.unescape(re.sub(r"<[^>]+>", " ", found.split('id="reproduce"')[0]))


def test_years_of_life_that_are_not_discounted(run):
    for name in ("check", "run", "cea"):
        said = run(name, CHILDREN)
        assert codes(said) == {"W253"} and "they would be 28.09" in said.err
    cured = CHILDREN.replace("60 years", re.search(r"write `(.*?)`", said.err)[1])
    found = run("cea", cured, "--json")
    years = (1 - 1.03**-60) / np.log(1.03)
    assert not codes(found)
    assert json.loads(found.out)["results"][1]["icer"] == pytest.approx(30_000 / years, rel=1e-12)


@pytest.mark.parametrize(
    ("weight", "more", "span"),
    [
        ("0.2 * life on death", "param life = 30 years", "life"),
        ("loss on death", "param loss = 0.2 * 30 years", "30 years"),
        ("70 years - age on death", "param age = 5 years", "70 years - age"),
        ("(1 - cover) * deaths * life", "param deaths = 3 people\nparam life = 30 years", "life"),
        ("0.01 / year * life in Child", "param life = 30 years", "life"),
        ("life on death", "param life = 1 year\nscenario old: life = 20 years", "life"),
        ("0.5 years on death", "", None),
        ("0.1 in Dead", "", None),
        ("0.1 * t / 30 years in Dead", "", None),
        ("400 people * years", "", None),
        ("counted * 60 years on death", "param counted = 0", None),
        ("0.2 * life on death", "param life = annuity(30 years, 3%)", None),
        ("(1 - exp(-0.03 * 60)) / 0.03 * year on death", "", None),
        ("(1 - 1.03 ^ -60) / (0.03 / year) on death", "", None),
    ],
)
def test_the_span_that_the_hint_names(run, weight, more, span):
    said = run("check", CHILDREN.replace("60 years on death", weight) + more)
    assert codes(said) == ({"W253"} if span else set())
    assert not span or f"`annuity({span}, 3%)`" in said.err


def test_rates_of_discount():
    assert not checked(CHILDREN.replace("health 3%", "health 0"))
    assert not checked(CHILDREN.replace(", health 3%", ""))
    text = CHILDREN.replace("health 3%", "health r") + "param r = 3%\n"
    assert not checked(text, params={"r": 0})
    literal = text.replace("60 years", "annuity(60 years, 3%)")
    assert not checked(literal) and checked(literal, params={"r": "5%"}) == {"W254"}
    assert not checked(text.replace("60 years", "annuity(60 years, r)"), params={"r": "5%"})
    assert checked(TREATMENT + "discount cost 3%") == {"W255"}


def test_varying_a_rate_of_discount(run):
    text = CHILDREN.replace("health 3%", "health r") + "param r = 3% range 0 to 5%\n"
    sound = text.replace("60 years", "annuity(60 years, r)")
    assert codes(run("dsa", text.replace("60 years", "annuity(60 years, 3%)"))) == {"W254"}
    assert not codes(run("dsa", sound))
    flat = "scenario flat from protect {}: r = 0\n"
    assert codes(run("cea", sound + flat.format(""))) == {"W261"}
    assert not codes(run("cea", sound + flat.format("against flat_none") + "scenario flat_none: r = 0"))


def test_the_report_claims_only_the_discounting_that_is_done():
    words = page(CHILDREN)
    assert "The years in “lost” count as given" in words and "they would be 28.09" in words
    assert "Discounting does not change “programme”" in words
    words = page(TREATMENT + 'discount cost 3%\naccept W255 "kept for the next version"', draws=0)
    assert "Costs are not discounted" in words and "(USD, discounted)" not in words
    assert re.search(r"W255\s+A discount rate has no effect\s+kept for the next version", words)


def test_an_override_of_a_drawn_param(run):
    assert codes(run("psa", TREATMENT, "--draws", 50)) == {"W263"}
    words = page(TREATMENT, wtp=600, draws=50)
    assert "uncertainty in risk (except in “drug”)" in words and "“risk” is not drawn in “drug”" in words
    cured = TREATMENT.replace("risk = 10%", "risk = on_drug") + "param on_drug = 10% ~ beta(sd = 2%)"
    with warnings.catch_warnings(action="error"):
        spread = epiloom.loads(cured).psa(4000).output("daly")["drug"].std()
    # Four standard errors of a standard deviation.
    assert spread == pytest.approx(10 * 0.02, rel=4 / 8000**0.5)


@pytest.mark.parametrize(
    "change", [("risk = 10%", "risk = risk / 2"), ("risk = 10%", "risk = 0"), ("risk = 10%, ", "")]
)
def test_overrides_that_keep_the_uncertainty_or_turn_it_off(run, change):
    text = TREATMENT.replace(*change).replace("scenario usual", "scenario usual: risk = 20%")
    assert not codes(run("psa", text, "--draws", 50))


def test_analyses_name_what_they_leave_out(run):
    text = TREATMENT.replace("risk = 10%", "risk = risk / 2").replace("500 USD", "tablet")
    text += "param tablet = 500 USD range 400 to 600 USD ~ gamma(sd = 50 USD)\ncost travel: price / 10"
    assert (
        "These params have a distribution but no range, so they were not varied: `risk`."
        in run("dsa", text).out
    )
    out = run("psa", text, "--draws", 50, "--set", "tablet=450", "--costs", "drug").out
    assert (
        "These params were set, so they were not drawn: `tablet`." in out
        and "The costs leave out `travel`." in out
    )
    assert "Every input that has a distribution was set" in page(text, params={"tablet": 450, "risk": 0.2})


@pytest.mark.parametrize(
    ("declaration", "is_far"),
    [
        ("20% ~ beta(a = 80, b = 20)", True),
        ("20% ~ beta(a = 2, b = 1)", True),
        ("0.7 ~ lognormal(meanlog = 0.7, sdlog = 0.1)", True),
        ("100 ~ gamma(shape = 25, rate = 4)", True),
        ("10 ~ uniform(low = 0, high = 100)", True),
        ("10 ~ normal(sd = 1, low = 12)", True),
        ("2 weeks ~ normal(mean = 2 days, sd = 1 day)", True),
        ("20% ~ beta(a = 20, b = 80)", False),
        ("20% ~ beta(a = 21, b = 81)", False),
        ("20% ~ beta(a = 20_300, b = 79_700)", False),
        ("0.7 ~ lognormal(meanlog = log(0.7), sdlog = 2)", False),
        ("2 weeks ~ lognormal(meanlog = log(2), sdlog = 0.1)", False),
        ("100 ~ gamma(shape = 25, scale = 4)", False),
        ("100 ~ gamma(shape = 0.01)", False),
        ("30 ~ uniform(low = 0, high = 100)", False),
        ("0 ~ triangular(low = 0, mode = 0, high = 6)", False),
        ("1 ~ normal(sd = 0.5, low = 0)", False),
        ("1 ~ gamma(sd = 1, low = 0)", False),
        ("1 ~ normal(sd = 1, low = 0)", True),
    ],
)
def test_a_distribution_far_from_its_value(declaration, is_far):
    assert checked(f"param x = {declaration}\noutput y = x") == ({"W256"} if is_far else set())


def test_every_command_warns_of_a_far_distribution_and_the_cure_works(run):
    text = TREATMENT.replace("sd = 4%", "a = 80, b = 20").replace("risk = 10%", "risk = 0")
    for line in (["check"], ["run"], ["cea"], ["dsa"], ["psa"], ["sweep", "--vary", "risk=10%,20%"]):
        assert codes(run(line[0], text, *line[1:])) >= {"W256"}
    assert not checked(text, params={"risk": 0.3})
    found = run("psa", text.replace("a = 80, b = 20", "a = 20, b = 80"), "--json")
    # Four standard errors of the mean risk, whose sd is a fifth of it.
    assert json.loads(found.out)["cea"][1]["icer"] == pytest.approx(250, rel=4 * 0.2 / 1000**0.5)


def test_a_scenario_that_moves_a_value_away_from_its_distribution():
    text = "param ratio = 1\nparam risk = 20% * ratio ~ beta({})\noutput y = risk\nscenario drug: ratio = 0.5"
    assert checked(text.format("a = 20, b = 80")) == {"W256"}
    assert not checked(text.format("sd = 4%"))


def test_identical_runs_and_a_short_last_row(run):
    said = run("run", WEEKLY, "--runs", 200)
    assert codes(said) == {"W257", "W258"} and "95%" not in said.out and "weekly (last 4 days)" in said.out
    cured = WEEKLY.replace("2024-11-02", re.search(r"end the run at (\S+)", said.err)[1])
    found = run("psa", cured, "--json", "--draws", 4000)
    (row,) = json.loads(found.out)["intervals"]
    assert not codes(found)
    # The fourth week's count rises and then falls with the hazard, so its range is taken over a fine grid.
    hazards = np.linspace(0.04, 0.06, 10_001)
    low, high = np.quantile(1000 * (np.exp(-21 * hazards) - np.exp(-28 * hazards)), [0.025, 0.975])
    assert abs(row["low"] - low) < 4 * row["low_error"] and abs(row["high"] - high) < 4 * row["high_error"]


def test_runs_that_differ_and_rows_that_do_not_matter(run, tmp_path):
    flows = WEEKLY.replace("output weekly = new(recovery)", "")
    said = run("run", flows, "--engine", "exact", "--runs", 20)
    assert not codes(said) and "leave out the uncertainty in `hazard`" in said.out
    assert codes(run("run", flows, "--engine", "exact", "--runs", 20, "--out", tmp_path / "a.csv")) == {
        "W258"
    }
    assert not checked(WEEKLY.replace("new(", "total("))
    whole = WEEKLY.replace("2024-11-02", "2024-10-29")
    assert not checked(whole + "step 2 days")
    assert "W258" in checked(whole + "step 2 days", engine="discrete")
    with warnings.catch_warnings(action="error"):
        epiloom.loads(TREATMENT).run(params={"risk": [0.1, 0.2]})
    assert "W257" in codes(run("cea", TREATMENT, "--runs", 100))


def test_a_last_row_does_not_pass_for_a_total(run):
    text = WEEKLY + "scenario usual\nscenario drug: hazard = 2 * hazard\n"
    assert codes(run("psa", text, "--draws", 8)) == {"W259"}
    both = text + "output recovered = total(recovery)"
    said = run("psa", both, "--draws", 8)
    assert not codes(said) and "`weekly` gives only the last 4 days" in said.out
    said = run("sweep", both, "--vary", "hazard=0.04,0.05", "--outcome", "weekly_averted")
    assert codes(said) == {"W259"} and "(people, last 4 days only)" in said.out


@pytest.mark.parametrize(
    ("line", "amount"),
    [
        ("price at 0 years", "500"),
        ("price at 0.5 years every 0.5 years", "1,500"),
        ("price / year", "1,000"),
        ("price on operation", "5,000"),
        ("price", None),
        ("price at 2 years every 1 year", None),
        ("if t >= 2 years then price / year else 0", None),
        ("300 USD / year", None),
    ],
)
def test_costs_before_the_window(run, line, amount):
    text = f"""
time 0 to 10 years
evaluate from 2 years to 10 years
currency USD
state Ill, Well
init Ill = 10
flow operation: Ill -> Well prob 1 at 1 year
param price = 0 USD
cost programme: {line}
cost care: 20 USD / year + (if t >= 2 years then price / 100 years else 0)
qaly health: 1 in Well
scenario usual
scenario dear: price = 500 USD
"""
    said = run("cea", text)
    assert codes(said) == ({"W264"} if amount else set())
    if amount:
        assert f"`dear` costs {amount} USD more than `usual`" in said.err
        assert not codes(run("cea", text, "--costs", "care"))
        with pytest.warns(epiloom.EpiloomWarning, match="W264"):
            epiloom.loads(text).cea()


def test_the_report_gives_the_error_that_chance_leaves():
    text = CHILDREN.replace("1 - cover at", "(1 - cover) / 2 at").replace("60 years", "1 year")
    error = re.search(r"standard error of (\S+) in the DALYs", page(text, engine="exact", runs=400))[1]
    # Deaths are binomial, of 200 at a half. The tolerance is four standard errors of a standard deviation.
    assert float(error) == pytest.approx((50 / 400) ** 0.5, rel=4 / 800**0.5)


def test_a_short_last_year_is_marked(run):
    text = "time 0 to {}\ncurrency USD\ncost office: 1 USD / day\nqaly health: 1 person"
    assert (
        "Year 2 is not a whole year: it covers 34.75 days."
        in run("cea", text.format("400 days"), "--by", "year").out
    )
    assert "whole year" not in run("cea", text.format("730 days"), "--by", "year").out


@pytest.mark.parametrize("name", bundled_specs())
def test_bundled_specs_are_quiet_until_they_are_run(name, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*_, **__):
        raise Reached

    # These warnings all come before the first run, which is what would take time.
    monkeypatch.setattr("epiloom.analysis.runner.ScenarioRunner.run", stop)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = epiloom.load(name)
        for analysis in (model.appraise, model.dsa, lambda: model.psa(2)):
            with pytest.raises((Reached, epiloom.SpecError)):
                analysis()
    assert [str(each.message) for each in caught if "warning[W2" in str(each.message)] == []
