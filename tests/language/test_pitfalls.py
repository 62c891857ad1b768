"""Faults met in other modelling tools: impossible counts, doses, contact matrices and strata."""

import numpy as np
import pytest
from support.small_specs import RANDOM, WITH_EXACT, assert_close, assert_mean, line_of, many, model, run

import epiloom
from epiloom.cli import main

engines = pytest.mark.parametrize("engine", WITH_EXACT)

CAMPAIGN = """
    time 0 to 50 days
    step dt
    strata age = first, second
    state S, I, R, V by age
    param dt = 1 day
    param size by age = [100, 0] people
    param seeds by age = 0 people
    param pace = 30 people / day
    param beta = 0 / day
    param share_v = 1
    param share_r = 0
    init S = size
    init I = seeds
    flow jab: S -> split(V: share_v, R: share_r) count pace
        priority age = first, second
    flow infection: S -> I rate beta * sum(I) / sum(size)
    flow recovery: I -> R rate 0.2 / day
"""


def campaign(engine):
    """The exact engine has no steady counts, so it gives each day's doses at once."""
    daily = "count pace * day at 1 day every 1 day"
    return CAMPAIGN.replace("count pace", daily) if engine == "exact" else CAMPAIGN


@engines
def test_a_source_is_never_overdrawn(engine):
    results = run(campaign(engine), engine, params={"dt": 0.25}).sum("age").sel(time=slice(10))
    assert_close([results.S[-1], results.V[-1], results.jab.sum()], [0, 100, 100])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_the_ode_engine_does_not_overshoot_a_kink(tolerance):
    results = run(CAMPAIGN, "ode", params={"dt": 0.25}, rtol=tolerance, atol=tolerance)
    assert results.S.min() >= 0
    assert results.V.sum("age").sel(time=6) == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("engine", RANDOM)
def test_one_infective_never_goes_negative_and_stays_extinct(engine):
    params = {"seeds": "[1, 0] people", "beta": 0.4, "pace": 0}
    results = run(campaign(engine), engine, params=params, runs=10_000).sum("age", skipna=False)
    people = results[["S", "I", "R", "V"]].to_array()
    assert (people >= 0).all() and (people.sum("variable") == 101).all()
    is_over = results.I.values == 0
    assert (is_over[:, 1:] >= is_over[:, :-1]).all()
    assert 0.2 < is_over[:, 10].mean() < 0.8  # both fates occur: about 1 / R0 die out


@engines
def test_shares_above_one_are_an_error_that_names_the_cell(engine):
    text = """
        time 0 to 1 day
        strata age = young, old
        state S, A, B by age
        param share by age = [0.4, 0.7]
        init S = 100
        flow leave: S -> split(A: share, B: 1 - share + (if age == old then 0.3 else 0)) rate 1 / day
    """
    with pytest.raises(epiloom.EpiloomError, match=r"E703.*`leave` sum to 1\.3.*age = old"):
        run(text, engine)
    with pytest.raises(epiloom.EpiloomError, match=r"E703.*`jab` sum to 1\.3"):
        run(campaign(engine), engine, params={"share_v": 0.7, "share_r": 0.6})


@engines
def test_a_count_is_not_a_rate(engine):
    results = run(campaign(engine), engine, params={"size": "[1000, 0] people", "pace": 10})
    assert_close(results.V.sum("age")[-1], 500)


@engines
def test_priority_passes_on_what_the_first_cannot_take(engine):
    # The ODE engine empties a group over a few `step`s, so its step is short.
    params = {"size": "[100, 200] people", "pace": 60, "dt": 0.01 if engine == "ode" else 1}
    assert_close(run(campaign(engine), engine, params=params).V.sel(time=2), [100, 20])


@engines
def test_vaccination_is_not_incidence(engine):
    results = run(campaign(engine), engine, params={"seeds": 5})
    assert results.V.max() > 99 and (results.infection == 0).all()


CONTACTS = """
    time 0 to 1 day
    step 1 day
    strata age = child, adult
    state S, E, I by age
    param contacts by age, age' = [[0, 2], [0, 0]] / day
    param size by age = [1000, 400] people
    param ill by age = [0, 40] people
    init S = size - ill
    init I = ill
    output force = 0.1 * (contacts @ (I / size))
    flow infection: S -> E rate force
    output infected = E
    output R0 = radius(0.1 * contacts * 5 days)
"""
FILES = {
    "wide": ",child,adult\nchild,0,2\nadult,0,0\n",
    "long": "age,age',n\nchild,child,0\nchild,adult,2\nadult,child,0\nadult,adult,0\n",
    "wide, shuffled": ",adult,child\nadult,0,0\nchild,2,0\n",
    "wide, rows shuffled": ",child,adult\nadult,0,0\nchild,0,2\n",
    "long, shuffled": "n,age',age\n0,adult,adult\n0,child,child\n0,child,adult\n2,adult,child\n",
}


def load_with_file(folder, table):
    (folder / "contacts.csv").write_text(table)
    text = CONTACTS.replace("\n    ", "\n").replace("[[0, 2], [0, 0]]", 'read("contacts.csv")')
    return epiloom.loads(text, data=folder)


@engines
def test_a_row_of_a_matrix_is_the_person_at_risk(engine):
    results = many(CONTACTS, engine)
    assert_close(results.force[0, 0], [0.02, 0])
    assert_mean(results.infected.sel(time=1), [-1000 * np.expm1(-0.02), 0])


@engines
@pytest.mark.parametrize("layout", FILES)
def test_a_matrix_is_joined_by_label_in_any_layout(tmp_path, engine, layout):
    found = load_with_file(tmp_path, FILES[layout]).run(engine=engine, threads=1)
    assert found.equals(model(CONTACTS).run(engine=engine, threads=1))


@pytest.mark.parametrize("table", [",child,adult\nchild,0,2\n", ",child\nchild,0\nadult,0\n"])
def test_a_dropped_label_is_an_error(tmp_path, table):
    with pytest.raises(epiloom.DataError, match="adult"):
        load_with_file(tmp_path, table)


@engines
def test_doubling_contacts_doubles_r0(engine):
    once, twice = (
        run(CONTACTS, engine, params={"contacts": f"{k} * [[3, 1], [2, 2]] / day"}).sel(time=0)
        for k in (1, 2)
    )
    assert_close([once.R0, twice.R0], [2, 4])  # each row sums to 4, which is then the leading eigenvalue
    assert_close(twice.force, 2 * once.force)


STRATA = """
    time 0 to 1 day
    step 1 day
    strata age = young, old
    strata third = a, b, c
    state S, I by age
    state H, R
    state Thirds by third
    init S = 500
    init I = 10
    init H = 100
    init Thirds = 100 / 3
    flow discharge: H -> R rate -log(0.9) / day
"""


@pytest.mark.parametrize("engine", RANDOM)
def test_thirds_of_100_people_are_100_whole_people(engine):
    start = run(STRATA, engine, runs=50).Thirds.sel(time=0)
    assert np.isin(start, [33, 34]).all() and (start.sum("third") == 100).all()


@engines
def test_strata_of_one_state_do_not_multiply_the_flows_of_another(engine):
    assert_mean(many(STRATA, engine).discharge.sel(time=1), 10)


@engines
def test_a_plain_init_is_that_many_in_each_cell(engine):
    assert_close(run(STRATA, engine).I.sel(time=0), [10, 10])


def test_check_shows_the_starting_total(tmp_path, capsys):
    path = tmp_path / "split.epi"
    path.write_text("time 0 to 1 day\nstrata age = young, old\nstate I by age\ninit I = 10\n")
    with pytest.raises(SystemExit) as ended:
        main(["check", str(path)])
    assert ended.value.code == 0 and "20" in capsys.readouterr().out.split()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("output ill = sum(I, aeg)", ["`aeg`", "`age`"]),
        ("output ill = sum(H, age)", ["E301", "`H` has no axis `age`"]),
        ("flow relapse: R -> H rate I / 100 people / day", ["E302", "`age`"]),
        ("output ill = I[age = b]", ["E205", "`third`", "`age`"]),
    ],
)
def test_a_wrong_axis_is_a_located_error(line, words):
    text = f"{STRATA}    {line}\n"
    with pytest.raises(epiloom.SpecError) as caught:
        model(text)
    for part in [f"<spec>:{line_of(text, line)}:", *words]:
        assert part in str(caught.value)
