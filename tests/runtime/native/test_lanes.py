import itertools

import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal
from support.lane_kernels import HEADER, evaluate

from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH

NUMBERS = [-2.5, -1.0, 0.0, 0.5, 1.0, 3.0, np.inf, -np.inf, np.nan]
A, B, C = np.array(list(itertools.product(NUMBERS, repeat=3))).T


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPILOOM_CACHE", str(tmp_path))


def run(body, *arrays):
    names = ", ".join("pqr"[: len(arrays)])
    source = f"{HEADER}\n@kernel(*[ADDRESS] * {len(arrays)})\ndef run({names}):{body}"
    native.invoke(native.load_source(source, ["run"])["run"], *(array.ctypes.data for array in arrays))


def test_operators_agree_with_numpy():
    expressions = [
        "a + b",
        "a - 2",
        "3 - a",
        "a * 0.5",
        "a / b",
        "1 / a",
        "-a",
        "abs(a)",
        "floor(a)",
        "sqrt(a)",
    ]
    expressions += [f"where(a {symbol} b, c, 7)" for symbol in ("<", "<=", ">", ">=", "==", "!=")]
    expressions += [
        "where((a < 1) & ~(0 < b) | (c == 3), 1, 0)",
        "fma(a, b, 1)",
        "larger(a, b)",
        "smaller(a, 1)",
    ]
    names = {
        **{"a": A, "b": B, "c": C, "where": np.where, "floor": np.floor, "sqrt": np.sqrt},
        "fma": lambda a, b, c: a * b + c,  # These products are exact.
        "larger": lambda a, b: np.where(a > b, a, b),
        "smaller": lambda a, b: np.where(a < b, a, b),
    }
    with np.errstate(all="ignore"):
        for text, found in evaluate(expressions, A, B, C).items():
            assert_array_equal(found, eval(text, names), err_msg=text)


def test_a_product_and_sum_are_not_fused_unasked():
    x = 1 + 2.0**-30
    assert evaluate(["a * a - b"], [x], x * x)["a * a - b"] == 0


def test_a_float_variable_grows_into_lanes():
    given, out = np.arange(3.0 * WIDTH), np.zeros(WIDTH)
    body = """
    total = 0.0
    for i in range(3):
        total += vectors(p)[i]
    total *= 2
    total -= 1
    total /= 4
    vectors(q)[0] = total
    """
    run(body, given, out)
    assert_array_equal(out, (given.reshape(3, WIDTH).sum(axis=0) * 2 - 1) / 4)


@pytest.mark.parametrize("position", range(WIDTH))
@pytest.mark.parametrize("value", [5.0, np.nan])
def test_reductions_see_every_lane(position, value):
    given, out = np.full(WIDTH, -1.0), np.zeros(7)
    given[position] = value
    body = """
    x, out = vectors(p)[0], doubles(q)
    out[0] = highest(x)
    out[1] = mask_bits(x != -1)
    out[2], out[3] = any_of(x != -1), any_of(x == 0)
    out[4], out[5] = not any_of(~(x == -1)), not any_of(~(x != splat(0)))
    out[6] = lane(x, 2)
    """
    run(body, given, out)
    assert_array_equal(out, [value, 2**position, 1, 0, 0, 1, given[2]])


def test_words_wrap_and_shift_in_zeros():
    given = np.random.default_rng(1).integers(2**64, size=WIDTH, dtype=np.uint64)
    out = np.zeros_like(given)
    run("\n    x = words(p)[0]\n    words(q)[0] = ((x ^ (x >> 30)) * 77 + 1) | (x << 60)", given, out)
    assert out.tolist() == [(((x ^ (x >> 30)) * 77 + 1) | (x << 60)) % 2**64 for x in given.tolist()]


def test_memory_is_unaligned_and_negative_indices_go_backwards():
    numbers, whole = np.arange(3.0 * WIDTH), np.array([2**62 + 1, 0])
    expected = numbers.copy()
    expected[1 : WIDTH + 1] = numbers[WIDTH + 1 : 2 * WIDTH + 1]
    body = """
    middle = vectors(p + 8 * (WIDTH + 1))
    middle[-1] = middle[0]
    integers(q)[1] = integers(q + 8)[-1] + 1
    """
    run(body.replace("WIDTH", str(WIDTH)), numbers, whole)
    assert_array_equal(numbers, expected)
    assert whole[1] == 2**62 + 2


def test_transpose_out():
    tile, out = np.arange(float(WIDTH**2)).reshape(WIDTH, WIDTH), np.zeros((WIDTH, WIDTH + 4))
    targets = np.array([row.ctypes.data for row in out[::-1]])
    run("\n    transpose_out(p, q, 24)", tile, targets)
    assert_array_equal(out, np.pad(tile.T[::-1], [(0, 0), (3, 1)]))


def test_lanes_cannot_be_a_condition_or_a_single_number():
    for body in ("\n    doubles(p)[0] = vectors(p)[0]", "\n    if vectors(p)[0] > 0: doubles(p)[0] = 1"):
        with pytest.raises(TypingError):
            run(body, np.zeros(WIDTH))


def test_one_lane_is_a_plain_double():
    source = f"""{HEADER}
from numba.extending import intrinsic
from epiloom.runtime.native.operations import Lanes
@intrinsic
def single(typing, x):
    def lower(context, builder, signature, arguments):
        return context.cast(builder, arguments[0], x, Lanes(1))
    return Lanes(1)(x), lower
@kernel(ADDRESS)
def run(p):
    x = single(doubles(p)[0])
    vectors(p)[0] = where(x > 0, elementary.log(x) + single(2), 0) * vectors(p)[0]
"""
    numbers = np.arange(1.0, WIDTH + 1)
    native.invoke(native.load_source(source, ["run"])["run"], numbers.ctypes.data)
    assert_array_equal(numbers, 2 * np.arange(1.0, WIDTH + 1))


@pytest.mark.parametrize("plain", [False, True])
@np.errstate(all="ignore")
def test_checked_arithmetic_hides_nothing(plain):
    unary = {"exp": np.exp, "expm1": np.expm1, "log": np.log, "sqrt": np.sqrt, "floor": np.floor}
    unary |= {"sin": np.sin, "cos": np.cos, "logistic": lambda x: 1 / (1 + np.exp(-x))}
    binary = {"minimum": np.minimum, "maximum": np.maximum, "power": np.power, "less": np.less}
    binary |= {"at_most": np.less_equal, "greater": np.greater, "at_least": np.greater_equal}
    binary |= {"equal": np.equal, "unequal": np.not_equal}
    binary |= {"ratio": lambda a, b: np.where((a == 0) & (b == 0), 0, a / b)}
    expected = {f"checked.{name}(a)": np.where(np.isfinite(A), f(A), np.nan) for name, f in unary.items()}
    for name, f in binary.items():
        expected[f"checked.{name}(a, b)"] = np.where(np.isfinite(A) & np.isfinite(B), f(A, B), np.nan)
    for text, found in evaluate(list(expected), A, B, plain=plain).items():
        finite = np.isfinite(expected[text])
        assert_array_equal(np.isfinite(found), finite, err_msg=text)
        # A few units in the last place.
        np.testing.assert_allclose(found[finite], expected[text][finite], rtol=1e-15, err_msg=text)


@pytest.mark.parametrize("plain", [False, True])
def test_checked_conditions(plain):
    nan = np.nan
    texts = [
        "checked.choose(a, b, c)",
        "checked.both(a, b)",
        "checked.either(a, c)",
        "checked.outside(b, 0, 1)",
    ]
    found = evaluate(texts, [1, 0, nan, 1, 0], [1, nan, 0, nan, 2], [nan, 0, 1, 1, nan], plain=plain)
    expected = [[1, 0, nan, nan, nan], [1, 0, nan, nan, 0], [1, 0, nan, 1, nan], [0, 1, 0, 1, 1]]
    assert_array_equal(list(found.values()), expected)
