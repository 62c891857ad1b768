import math

import numpy as np
import pytest
from scipy import special
from support.lane_kernels import evaluate

TEXTS = ["checked.log_rising(a, b)", "checked.digamma(a)", "checked.log1p(a)"]


def test_the_rising_factorial_equals_the_sum_of_its_logarithms():
    a, k = (
        x.ravel() for x in np.meshgrid(np.geomspace(1e-200, 1e200, 401) * 1.7, [0.0, 1, 2, 9, 10, 11, 500])
    )
    expected = [math.fsum(np.log(x + np.arange(n))) for x, n in zip(a, k, strict=True)]
    # Terms of up to 30 cancel where the result is near 0.
    assert evaluate(TEXTS, a, k)[TEXTS[0]] == pytest.approx(expected, rel=1e-14, abs=1e-13)


def test_fractional_arguments_equal_scipy():
    a, k = np.random.default_rng(1).uniform(0, 25, (2, 5000))
    found = evaluate(TEXTS, a, k)
    assert found[TEXTS[0]] == pytest.approx(special.gammaln(a + k) - special.gammaln(a), rel=1e-14, abs=1e-13)
    assert found[TEXTS[1]] == pytest.approx(special.digamma(a), rel=1e-14, abs=1e-14)


@np.errstate(all="ignore")
def test_log1p_is_precise_near_zero_and_has_numpy_s_limits():
    sizes = np.geomspace(1e-300, 1e300, 6001)
    x = np.concatenate([sizes, -sizes, [0, -1, np.inf, np.nan]])
    assert evaluate(TEXTS, x, x)[TEXTS[2]] == pytest.approx(np.log1p(x), rel=1e-15, abs=0, nan_ok=True)
