"""A fit's joint draws, in the base case, the probabilistic analysis and the report."""

import json
import re

import numpy as np
import pytest
from support.command_line import epiloom as command

import epiloom

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

# The data fix a + b and nothing else, so the posterior is a narrow ridge.
SPEC = """
time 0 to 3 days
currency USD
state A
init A = 1 person
param a = 5 ~ normal(sd = 2)
param b = 5 ~ normal(sd = 2)
param price = 10 USD ~ gamma(sd = 1 USD)
param treated = 0
output level = (a + b) * A
observe seen ~ normal(mean = level, sd = 0.1 people) from read("seen.csv", column = "seen")
estimate a, b
cost drug: treated * price
qaly health: treated * (a + b) * 1 year * 1 person
scenario none
scenario drug: treated = 1
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    pytest.importorskip("emcee")
    folder = tmp_path_factory.mktemp("fit")
    (folder / "seen.csv").write_text("time,seen\n1,14\n2,14\n3,14\n")
    model = epiloom.loads(SPEC, folder)
    model.fit(scenario="none", steps=300, threads=1).save(folder / "fit.nc")
    return model, folder / "fit.nc"


def qalys_gained(page):
    return float(re.search(r"([\d.]+) QALYs gained", re.sub(r"(\s*<[^>]*>\s*)+", " ", page))[1])


def test_joint_draws_replace_the_priors_and_the_rest_are_still_drawn(fitted):
    model, path = fitted
    result = model.psa(300, posterior=path, threads=1)
    # The posterior of a + b has an sd of 0.1 / sqrt(3). Drawn apart, a and b would give it 2.
    assert np.abs(result.effect["drug"] - 14).max() < 0.35 and result.params["a"].std() > 0.5
    assert result.params["price"].equals(model.psa(300, threads=1).params["price"])
    assert (model.psa(20, params={"a": 0}, posterior=path, threads=1).effect["drug"] < 13).all()


def test_the_base_case_and_the_report(fitted):
    model, path = fitted
    table = model.appraise(posterior=path, draws=100, threads=1).table
    assert table.at["drug", "icer"] == pytest.approx(10 / 14, rel=0.004)  # one sd of a single draw
    page = model.report(posterior=path, draws=20, threads=1)
    assert "Priors against posteriors" in page and "the fit&#39;s prior" in page and "--posterior" in page


def test_setting_one_cell_leaves_the_others_to_the_fit(fitted):
    text = SPEC.replace("param a = 5", "strata k = u, v\nparam a by k = 5").replace("(a + b)", "a[k = v]")
    model = epiloom.loads(text.replace("estimate a, b", "estimate a"), fitted[1].parent)
    options = {"posterior": model.fit(scenario="none", steps=300, threads=1), "params": {"a[u]": 1}}
    # The data put a[v] at 14, with an sd of 0.06. The spec's own value is 5.
    assert np.abs(model.psa(50, threads=1, **options).effect["drug"] - 14).max() < 0.35
    assert qalys_gained(model.report(draws=0, **options)) == pytest.approx(14, abs=0.35)


def test_a_report_takes_a_fitted_param_whose_unit_is_mixed(fitted):
    text = SPEC.replace("param a = 5 ~ normal(sd = 2)", "param a = 1 week - 2 days ~ normal(sd = 2 days)")
    model = epiloom.loads(text.replace("(a + b)", "(a / day + b)"), fitted[1].parent)
    fit = model.fit(scenario="none", steps=300, threads=1)
    # As above. The spec's own values give 10.
    assert qalys_gained(model.report(draws=0, posterior=fit)) == pytest.approx(14, abs=0.35)


@pytest.mark.parametrize("name", ["run", "cea", "psa"])
def test_json_says_that_the_fit_had_not_converged(fitted, tmp_path, name):
    model, path = fitted
    (path.parent / "drug.epi").write_text(SPEC)
    model.fit(scenario="none", steps=10, threads=1).save(tmp_path / "short.nc")
    line = [name, path.parent / "drug.epi", "--json"]
    said = json.loads(command([*line, "--posterior", tmp_path / "short.nc"]).out)["diagnostics"]
    assert "W760" in [each["code"] for each in said]
    unfitted = [each["code"] for each in json.loads(command(line).out)["diagnostics"]]
    assert unfitted == ["N251"] * (name == "psa")
