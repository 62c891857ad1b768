"""What results say of themselves."""

import pytest
from small_specs import run

HEAD = """
currency USD
strata age = young, old
param size by age = [100, 300] people
param ill by age = [10, 20] people
param spent by age = [50, 70] USD
param risk by age = [1%, 2%]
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
        ("share * size", True),
        ("share * spent", True),
        ("ill / sum(ill) * 1000 people", True),
        ("risk * 1000 people", True),
        ("ill / risk", True),
    ],
)
def test_only_amounts_are_added_over_strata(output, has_total):
    assert run(f"{HEAD}output x = {output}").x.attrs["additive"] == has_total
