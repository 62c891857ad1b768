"""What results say of themselves."""

import pytest
from support.small_specs import run

HEAD = """
time 0 to 1 day
currency USD
strata age = young, old
param size by age = [100, 300] people
param ill by age = [10, 20] people
param spent by age = [50, 70] USD
param risk by age = [1%, 2%]
state Ward by age
init Ward = ill
let share = ill / size
"""


@pytest.mark.parametrize(
    ("output", "has_total"),
    [
        ("ill", True),
        ("share", False),
        ("share * 100_000 people", False),
        ("100_000 people / (size / ill)", False),
        ("spent / (ill / person)", False),
        ("Ward / size * 100_000 people", False),
        ("Ward / size * ill", True),
        ("share * size", True),
        ("share * spent", True),
        ("ill / sum(ill) * 1000 people", True),
        ("risk * 1000 people", True),
        ("ill / risk", True),
    ],
)
def test_only_amounts_are_added_over_strata(output, has_total):
    assert run(f"{HEAD}output x = {output}").x.attrs["additive"] == has_total


def test_results_tell_apart_the_numbers_that_python_set():
    first, same, other = (
        run(f"{HEAD}output x = ill * risk", params={"ill": {"young": 1, "old": old}, "risk": "3%"}).attrs[
            "params_set"
        ]
        for old in (2, 2.0, 3)
    )
    assert first == same != other
    assert '"risk": "3%"' in first
