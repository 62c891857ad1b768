"""NCEM v1 to v3 against an independent integration of the authors' equations, and their bed limits."""

import math
import re
from functools import cache

import numpy as np
import pytest

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

#: Output, date (None for the end of the run), and the value in each scenario, by fourth-order Runge-Kutta.
REFERENCE = {
    "ncem_v1": [
        ("infections", "2020-09-05", [41_971_001, 51_334_485]),
        ("cases", "2020-11-01", [12_215_915, 12_950_863]),
        ("detected", "2020-11-01", [3_459_539, 3_687_661]),
        ("deaths", "2020-11-01", [40_976, 43_870]),
        ("peak_cases", None, [987_228, 1_216_968]),
        ("peak_ward", None, [79_419, 95_410]),
        ("peak_icu", None, [24_302, 34_693]),
    ],
    "ncem_v3": [
        ("infections", "2020-09-05", [15_676_902, 15_657_620]),
        ("detected", "2020-11-01", [1_105_028, 1_124_909]),
        ("deaths", "2020-11-01", [36_599, 19_761]),
        ("peak_ward", None, [10_696, 15_117]),
        ("peak_icu", None, [1_126, 1_720]),
    ],
}
SCENARIOS = {"ncem_v1": ["optimistic", "pessimistic"], "ncem_v3": ["use", "need"]}
#: The agreement that the reference's author expects of the same equations.
SAME_EQUATIONS = 1e-3

load = cache(epiloom.load)


def dated(results):
    return results.isel(run=0).swap_dims(time="date")


def assert_reference(name, results, tolerance):
    for output, date, expected in REFERENCE[name]:
        found = results[output].sel(scenario=SCENARIOS[name], date=date or results.date[-1])
        np.testing.assert_allclose(found, expected, rtol=tolerance, err_msg=output)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_authors_tables_give_the_reference_results(shared, name):
    assert_reference(name, dated(load(name, shared / "studies/ncem/data").run()), SAME_EQUATIONS)


def test_v1_needs_no_file_for_the_reference_results():
    results = dated(load("ncem_v1").run())
    assert_reference("ncem_v1", results, SAME_EQUATIONS)
    assert list(results.active_cases.idxmax("date").dt.strftime("%d %b").values) == ["12 Aug", "15 Jul"]


def test_v3s_stand_ins_give_an_epidemic_of_the_right_size():
    # The docs promise 5%.
    assert_reference("ncem_v3", dated(with_beds("ncem_v3").run()), 0.05)


def test_the_workbooks_own_labels_give_more_deaths(shared):
    ratio = "[0.1796, 0.135, 0.22, 0.1783, 0.07, 0.07, 0.07, 0.1156, 0.1156]"
    results = dated(load("ncem_v3", shared / "studies/ncem/data").run(params={"critical_ratio": ratio}))
    assert results.deaths.sel(scenario="use", date="2020-11-01") == pytest.approx(38_230, rel=SAME_EQUATIONS)


@pytest.mark.parametrize(("version", "cells"), list(enumerate([135, 189, 1092, 4536, 6237, 7749, 9450], 1)))
def test_cell_counts_and_a_clean_check(version, cells):
    model = load(f"ncem_v{version}")
    assert sum(math.prod(axis.size for axis in state.axes) for state in model.spec.states.values()) == cells
    assert model.warnings == ()


@pytest.mark.parametrize("version", range(1, 8))
def test_every_real_table_is_read_as_it_stands(shared, version):
    model = load(f"ncem_v{version}", shared / "studies/ncem/data")
    assert model.spec.tables
    assert all(use.from_data for use in model.spec.tables)
    assert model.warnings == ()


def test_a_run_says_which_tables_are_stand_ins():
    with pytest.warns(epiloom.EpiloomWarning, match="N201.*`population`.*`M_level5`"):
        with_beds("ncem_v3").run()


def test_the_35_flows_are_traceable_by_number():
    numbered = re.findall(r"^flow (\w+): (.*)# ([\d, ]+)$", bundled_specs()["ncem_v2"].read_text(), re.M)
    ends = {}
    for name, text, numbers in numbered:
        assert name in load("ncem_v3").spec.flows
        source, targets = text.split(" -> ")
        targets = (re.findall(r"(\w+):", targets) or targets.split()[:1]) + re.findall(r"else (\w+)", targets)
        for number, target in zip(numbers.split(","), targets, strict=False):
            ends[int(number)] = f"{source}>{target}"
    supplement = (
        "S>E E>Ia Ia>R E>Ip Ip>Isu Isu>D Isu>R Ip>Im Im>R Ip>Ist Ist>Wh Ist>Wh Wh>D Wh>R Ist>H1 "
        "Ist>H2 Ist>D Ist>R H1>D H1>R H2>Wn H2>Nd H2>Nr H2>Vr H2>Vd H2>Wv Wv>D Wv>R Wv>Vd Wn>Nd "
        "Nd>D Nr>H3 Vr>H3 Vd>D H3>R"
    )
    assert ends == dict(enumerate(supplement.split(), 1))


@cache
def with_beds(name):
    """The spec, reporting how far each ward and ICU is over its limit."""
    return epiloom.loads(f"""extends "{name}"
output ward_over = in_ward - ward_beds * population / sum(population)
output icu_over = in_icu - icu_beds * population / sum(population)
output unasked = total(imports[to = H2] + entering(H3))
output no_ward = sum(Wh)
output no_ventilator = sum(Wv)
output no_icu = sum(Wn)
output unexplained = sum(N + D) - total(sum(imports))
""")


@pytest.mark.parametrize(
    ("name", "engine"), [("ncem_v2", "ode"), ("ncem_v3", "ode"), ("ncem_v3", "stochastic")]
)
def test_bed_limits_that_bind(name, engine):
    def run(ward_beds, icu_beds):
        beds = {"ward_beds": ward_beds, "icu_beds": icu_beds}
        return with_beds(name).run(engine=engine, params=beds).sel(scenario="use", run=0)

    free, short, no_icu = run(1e9, 1e9), run(4000, 300), run(4000, 0)
    # A hundredth of a person is the solver's error, at 1e-6 of a thousand beds, over a few steps.
    assert -1 < short.icu_over.max() < 0.01
    # Step-down patients and imports take a ward bed without asking. With no ICU, that leaves a few imports.
    assert no_icu.unasked.max() < 1
    assert -1 < (no_icu.ward_over - no_icu.unasked).max() < 0.01
    for waiting in ("no_ward", "no_ventilator", "no_icu"):
        assert free[waiting].max() == 0
        assert short[waiting].max() > 20
    assert short.deaths[-1] > 1.2 * free.deaths[-1]
    np.testing.assert_allclose(short.unexplained, short.unexplained[0], rtol=1e-10)


def test_bed_limits_that_do_not_bind_change_nothing():
    text = bundled_specs()["ncem_v2"].read_text()
    unlimited = epiloom.loads(re.sub(r" needs \w+( else \w+)?", "", text)).run()
    limited = with_beds("ncem_v2").run(params={"ward_beds": 50_000, "icu_beds": 10_000})
    for output in ("infections", "deaths", "ward_use", "icu_use"):
        # Ten times the solver's tolerance, since the two keep different totals and so take different steps.
        np.testing.assert_allclose(limited[output], unlimited[output], rtol=1e-5, atol=1e-5)
