"""The derivatives of a dwell time's tables by their arguments."""

import numpy as np

from epiloom.compiler.ir.dwell_times import DwellTable, dwell_table_values, longest_steps
from epiloom.compiler.ir.survival import Array

#: The relative step of the differences, at which their own error and that of rounding are both about 1e-10.
_STEP = 1e-5
#: A Gompertz's form may be 0, so its step is taken from at least this size.
_LEAST_FORM = 1e-2


def dwell_table_slope(table: DwellTable, arguments: list[Array], stages: int, at: int) -> Array:
    """Return the derivative of `dwell_table_values` by argument number `at`, cell by cell.

    The incomplete gamma function has no simple derivative by its shape, so this takes central differences. Where the
    chain's end moves by a stage between the two sides, it takes only the side on which it does not.
    """
    if table.quantity == "is fitted":
        return np.zeros(arguments[at].shape)
    is_form = table.family == "gompertz" and at == 1 and bool(stages)
    step = _STEP * np.maximum(np.abs(arguments[at]), _LEAST_FORM * is_form)

    def moved(change: Array) -> list[Array]:
        """Return the arguments with this change to the one."""
        return [*arguments[:at], arguments[at] + change, *arguments[at + 1 :]]

    up, down = step, -step
    if stages and table.entries:
        end = longest_steps(table.family, *arguments)
        up, down = (
            np.where(longest_steps(table.family, *moved(each)) == end, each, 0) for each in (up, down)
        )
    above, below = (dwell_table_values(table, moved(each), stages) for each in (up, down))
    return np.where(up > down, (above - below) / (up - down), 0)
