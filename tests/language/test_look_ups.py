"""Params that hold labels: `x[province = home]` and `sum(x by home)`, against numpy's indexing."""

import numpy as np
import pytest

import epiloom

PLACES = """
strata province = north, south, empty
strata district = d1, d2, d3, d4, d5
strata age = young, old
param home by district in province = [south, north, south, south, north]
param wealth by province, age = [[1, 2], [30, 40], [500, 600]]
param size by district, age = [[1, 2], [3, 4], [5, 6], [7, 8], [9, 10]]
"""
HOME = np.array([1, 0, 1, 1, 0])
WEALTH = np.array([[1, 2], [30, 40], [500, 600]])
SIZE = np.arange(1.0, 11).reshape(5, 2)


def into_provinces(values, home=HOME):
    return np.array([values[home == province].sum(axis=0) for province in range(3)])


FIXED = {
    "wealth[province = home]": WEALTH[HOME],
    "wealth[province = home, age = old]": WEALTH[HOME, 1],
    "(2 * wealth + 1)[province = home] * size": (2 * WEALTH[HOME] + 1) * SIZE,
    "sum(size by home)": into_provinces(SIZE).sum(axis=1),
    "sum(size by home, age)": into_provinces(SIZE),
    "size / sum(size by home)[province = home]": SIZE / into_provinces(SIZE).sum(axis=1)[HOME, None],
    "if home == south then size else 0": SIZE * (HOME == 1)[:, None],
    "wealth[province = chosen]": WEALTH[1],
    "size[district = capital]": SIZE[[4, 0, 2]],
    "size[district = capital][province = home]": SIZE[[4, 0, 2]][HOME],
    "size[district = neighbour]": SIZE[[1, 2, 3, 4, 4]],
    "sum(size by neighbour)": np.array([0, 3, 7, 11, 34]),
    "sum(if home == home[district = district'] then 1 else 0, district')": np.array([3, 2, 3, 3, 2]),
}


@pytest.fixture(scope="module")
def fixed():
    outputs = "".join(f"output o{place} = {text}\n" for place, text in enumerate(FIXED))
    return epiloom.loads(f"""{PLACES}
param chosen in province = south
param capital by province in district = [d5, d1, d3]
param neighbour by district in district = [d2, d3, d4, d5, d5]
{outputs}""")


@pytest.mark.parametrize(("place", "text"), list(enumerate(FIXED)))
def test_fixed_values(fixed, place, text):
    found = fixed.run()[f"o{place}"].transpose(..., "age", missing_dims="ignore")
    np.testing.assert_allclose(found.values[0, 0, 0], FIXED[text])


@pytest.fixture(scope="module")
def epidemic():
    """Districts are infected by their province's prevalence, so each province is one logistic curve."""
    return epiloom.loads(f"""{PLACES}
time 0 to 20 days
step 0.5 days
state S, I by district
group N = S, I
param beta by province = [0.2, 0.4, 9] / day
init S = 1e5 * sum(size, age)
init I = 1e4 * size[age = young]
flow infection: S -> I rate (beta * sum(I by home) / sum(N by home))[province = home]
output ill = sum(I by home)
output infected = total(sum(infection by home))
scenario here
scenario moved: home = [north, north, north, south, south]
""")


def start(home):
    ill = into_provinces(1e4 * SIZE[:, 0], home)[:2]
    return ill, ill + into_provinces(1e5 * SIZE.sum(axis=1), home)[:2]


@pytest.mark.parametrize(("scenario", "home"), [("here", HOME), ("moved", np.array([0, 0, 0, 1, 1]))])
def test_rates_look_up_sums_of_states(epidemic, scenario, home):
    results = epidemic.run().sel(scenario=scenario, run=0)
    ill, everyone = start(home)
    logistic = everyone / (1 + (everyone / ill - 1) * np.exp(-np.outer(results.time, [0.2, 0.4])))
    # Ten times the solver's tolerance for one step.
    np.testing.assert_allclose(results.ill[:, :2], logistic, rtol=1e-5)
    np.testing.assert_allclose(results.infected[-1, :2], logistic[-1] - ill, rtol=1e-5)
    assert (results.ill.sel(province="empty") == 0).all()


# The stochastic curves start from over 100,000 people, whose chance variation is well under 1%.
@pytest.mark.parametrize(("engine", "tolerance"), [("discrete", 1e-10), ("stochastic", 0.01)])
def test_stepped_engines_look_up_too(epidemic, engine, tolerance):
    ill, everyone = start(HOME)
    for _ in range(20):
        ill = ill + (everyone - ill) * -np.expm1(-0.5 * np.array([0.2, 0.4]) * ill / everyone)
    found = epidemic.run("here", engine=engine).ill.sel(time=10).values[0, 0, :2]
    np.testing.assert_allclose(found, ill, rtol=tolerance)


def test_a_label_param_may_change_in_time():
    model = epiloom.loads("""
time 0 to 10 days
strata era = early, late
param now in era = if t < 4 days then early else late
param leave by era = [0.1, 0.3] / day
state X
init X = 1000
flow out: X -> outside rate leave[era = now]
""")
    assert model.run().X.values[0, 0, -1] == pytest.approx(1000 * np.exp(-0.4 - 1.8), rel=1e-5)


def test_labels_from_a_file_are_joined_by_label(tmp_path):
    (tmp_path / "home.csv").write_text(
        "district,province\nd5,north\nd4,south\nd3,south\nd2,north\nd1,south\n"
    )
    text = PLACES.replace("[south, north, south, south, north]", 'read("home.csv")')
    model = epiloom.loads(f"{text}output o = wealth[province = home, age = old] + 0 * sum(size)", tmp_path)
    np.testing.assert_array_equal(model.run().o.values[0, 0, 0], WEALTH[HOME, 1])


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("size[province = home]", "E301"),
        ("sum(wealth by home)", "E301"),
        ("size[age = home]", "E20"),
        ("home + 1", "E209"),
        ("wealth[province = size]", "E20"),
    ],
)
def test_misuse_is_a_located_error(text, code):
    with pytest.raises(epiloom.SpecError, match=rf":8:\d+: error\[{code}"):
        epiloom.loads(f"{PLACES}output o = {text}")
