"""`extends` and `drop`: what an extending spec inherits, replaces and removes."""

import numpy as np
import pytest

import epiloom

BASE = """
model "base"
time 0 to 10 days
strata kind = a, b
state X, Y by kind
param leave by kind = {a: 0.1, else: 0.2} / day
param start = 100 people
init X = start
flow move: X -> Y rate leave
output left = X
scenario slow
scenario fast: leave = 2 * leave
"""

PHASED = """
time 0 to 1 days
step 1 day
engine discrete
state A, B, C, Z
init A = 1000
phase first
flow ab: A -> B prob 0.5
phase second
flow bc: B -> C prob 0.2
"""

# The solver's default relative tolerance is 1e-6 for each step.
SOLVER = 1e-5


@pytest.fixture
def extend(tmp_path):
    def load(text, base=BASE):
        (tmp_path / "base.epi").write_text(base)
        (tmp_path / "child.epi").write_text(f'extends "base.epi"\n{text}\n')
        return epiloom.load(tmp_path / "child.epi")

    return load


def last(model, name, scenario=None):
    return model.run(scenario or model.scenarios[0], keep=[name])[name].values[0, 0, -1]


def codes(model):
    return [warning.code for warning in model.warnings]


def test_everything_is_inherited(extend):
    model = extend("")
    assert (model.title, model.scenarios, codes(model)) == ("base", ["slow", "fast"], [])
    assert last(model, "left", "fast") == pytest.approx(100 * np.exp([-2, -4]), rel=SOLVER)


def test_a_declaration_replaces_the_inherited_one_and_its_readers_follow(extend):
    model = extend("param start = 50 people\nscenario fast: leave = 3 * leave")
    assert last(model, "left", "fast") == pytest.approx(50 * np.exp([-3, -6]), rel=SOLVER)


def test_an_unnamed_statement_replaces_that_of_its_kind(extend):
    model = extend('model "child"\ntime 0 to 5 days')
    assert model.title == "child"
    assert last(model, "left") == pytest.approx(100 * np.exp([-0.5, -1]), rel=SOLVER)


def test_an_init_replaces_that_of_the_same_cells_only(extend):
    base = BASE.replace("init X = start", "init X[kind = a] = start\ninit X[kind = b] = 10")
    model = extend("init X[kind = b] = 30", base)
    assert last(model, "left") == pytest.approx([100 * np.exp(-1), 30 * np.exp(-2)], rel=SOLVER)


def test_an_init_that_overlaps_an_inherited_one_is_an_error(extend):
    with pytest.raises(epiloom.SpecError, match="E202"):
        extend("init X[kind = b] = 30")


def test_one_state_of_a_list_can_be_replaced(extend):
    assert last(extend("state Y"), "Y") == pytest.approx(200 - 100 * np.exp([-1, -2]).sum(), rel=SOLVER)


def test_an_inherited_else_covers_a_new_label_with_a_warning(extend):
    model = extend("strata kind = a, b, c")
    assert codes(model) == ["W202"]
    assert "base.epi:6:" in str(model.warnings[0])
    assert "covers `c` of `kind`" in str(model.warnings[0])
    assert last(model, "left") == pytest.approx(100 * np.exp([-1, -2, -2]), rel=SOLVER)


@pytest.mark.parametrize(
    "text",
    [
        "strata kind = a, b, c\nparam leave by kind = {a: 0.1, else: 0.3} / day",
        "strata kind = b, a",
        "strata kind = a",
    ],
)
def test_an_else_that_covers_nothing_new_earns_no_warning(extend, text):
    assert codes(extend(text)) == []


def test_the_else_warning_holds_for_labels_from_a_file(extend, tmp_path):
    (tmp_path / "kinds.csv").write_text("kind\na\nb\nc\n")
    assert codes(extend('strata kind = read("kinds.csv", column = "kind")')) == ["W202"]


def test_the_else_warning_holds_where_the_base_read_its_labels(extend, tmp_path):
    (tmp_path / "kinds.csv").write_text("kind\na\nb\n")
    base = BASE.replace("strata kind = a, b", 'strata kind = read("kinds.csv", column = "kind")')
    assert codes(extend("strata kind = a, b, c", base)) == ["W202"]


def test_an_inherited_table_without_the_new_label_is_an_error(extend):
    with pytest.raises(epiloom.SpecError, match=r"base\.epi:6:.*E304"):
        extend("strata kind = a, b, c", BASE.replace("else: 0.2", "b: 0.2"))


def test_drop_removes_a_flow(extend):
    model = extend("drop move\nflow other: X -> Y rate 0.05 / day")
    assert list(model.spec.flows) == ["other"]
    assert last(model, "left") == pytest.approx(100 * np.exp(-0.5), rel=SOLVER)


def test_drop_removes_a_scenario_or_a_whole_kind(extend):
    assert extend("drop fast").scenarios == ["slow"]
    assert extend("drop scenario").scenarios == ["base"]
    assert extend("scenario own\ndrop scenario").scenarios == ["own"]


def test_a_dropped_state_takes_its_init_with_it(extend):
    model = extend("drop X, move, left, scenario\ninit Y = 5")
    assert list(model.spec.states) == ["Y"]
    assert len(model.spec.inits) == 1


def test_reading_a_dropped_name_is_an_error_where_it_is_read(extend):
    with pytest.raises(epiloom.SpecError, match=r"base\.epi:8:.*`start` is not declared"):
        extend("drop start")


def test_dropping_what_is_not_there_suggests_what_is(extend):
    with pytest.raises(epiloom.SpecError, match=r"(?s)child\.epi:2:.*`move`"):
        extend("drop mvoe")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # In the last phase it finds the 500 who are left in A.
        ("flow extra: A -> Z prob 0.1", [450, 400, 100, 50]),
        # In the first it shares A's draw.
        ("phase first\nflow extra: A -> Z prob 0.1", [400, 400, 100, 100]),
        # A new phase comes last, and finds the 100 who have just reached C.
        ("phase third\nflow extra: C -> Z prob 0.1", [500, 400, 90, 10]),
        # A replaced flow stays in its phase, so the 300 can still move on.
        ("flow ab: A -> B prob 0.3", [700, 240, 60, 0]),
        ("drop second", [500, 500, 0, 0]),
    ],
)
def test_flows_join_phases(extend, text, expected):
    results = extend(text, PHASED).run()
    assert [results[name].values[0, 0, -1] for name in "ABCZ"] == pytest.approx(expected)


def test_each_file_reads_the_tables_beside_itself(tmp_path):
    for folder, value in (("old", 3), ("new", 5)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "n.csv").write_text(f"n\n{value}\n")
    (tmp_path / "old/a.epi").write_text('param x = read("n.csv")\noutput both = x')
    (tmp_path / "new/b.epi").write_text(
        'extends "../old/a.epi"\nparam y = read("n.csv")\noutput both = 10 * x + y'
    )
    (tmp_path / "c.epi").write_text('extends "new/b.epi"')
    assert last(epiloom.load(tmp_path / "c.epi"), "both") == 35


def test_a_param_that_only_a_stand_in_reads_is_not_unused(tmp_path):
    (tmp_path / "x.csv").write_text("x\n1\n")
    text = 'param guess = 3\nparam x = read("x.csv", otherwise = guess)\noutput y = x'
    assert codes(epiloom.loads(text, data=tmp_path)) == []


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_a_circle_of_extends_is_shown(tmp_path, names):
    for name, following in zip(names, names[1:] + names[0], strict=True):
        (tmp_path / f"{name}.epi").write_text(f'extends "{following}.epi"\n')
    with pytest.raises(epiloom.SpecError, match=".* -> .*".join(rf"{name}\.epi" for name in names + "a")):
        epiloom.load(tmp_path / "a.epi")


def test_a_missing_base_is_a_located_error():
    with pytest.raises(epiloom.SpecError, match=r"(?s):1:9: error.*ncem_v"):
        epiloom.loads('extends "ncem_v8"')


def test_two_extends_are_an_error(extend):
    with pytest.raises(epiloom.SpecError, match=r"already an? `extends`"):
        extend('extends "base.epi"')
