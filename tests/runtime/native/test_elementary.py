import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.lane_kernels import evaluate

FUNCTIONS = {"exp": np.exp, "expm1": np.expm1, "log": np.log, "sin": np.sin, "cos": np.cos}
EXPECTED = {f"elementary.{name}(a)": function for name, function in FUNCTIONS.items()}
EXPECTED["elementary.power(a, 1.5)"] = lambda x: np.power(x, 1.5)
EXPECTED["elementary.power(10, a)"] = lambda x: np.power(10, x)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPILOOM_CACHE", str(tmp_path))


def arguments():
    random = np.random.default_rng(1)
    sizes = np.concatenate(
        [
            10 ** random.uniform(-323, 308, 20_000),
            10 ** random.uniform(-18, 0, 20_000),
            1 + random.normal(size=5_000) * 1e-9,
            random.uniform(0, 3, 50_000),
            random.uniform(0, 750, 50_000),
            [0, 1, 5e-324, 2.0**-1022, 709.78, 709.79, 745.13, 745.14, np.finfo(float).max, np.inf, np.nan],
        ]
    )
    return np.concatenate([sizes, -sizes])


@pytest.mark.parametrize("text", EXPECTED)
@np.errstate(all="ignore")
def test_within_a_few_units_in_the_last_place(text):
    x = arguments()
    found, expected = evaluate(list(EXPECTED), x)[text], EXPECTED[text](x)
    ordinary = np.isfinite(expected) & (expected != 0)
    assert_array_equal(found[~ordinary], expected[~ordinary])
    assert_array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))
    # Two units for these functions, and one for numpy's.
    assert np.max((np.abs(found - expected) / np.spacing(np.abs(expected)))[ordinary]) <= 3


def test_lanes_and_plain_floats_get_the_same_bits():
    wide, plain = (evaluate(list(EXPECTED), arguments(), plain=plain) for plain in (False, True))
    for text in EXPECTED:
        assert_array_equal(wide[text], plain[text], err_msg=text)
