"""Makes the names of a table's columns or a workbook's sheets unique."""

from collections.abc import Callable, Iterable


def unique_names(names: Iterable[str], fold: Callable[[str], str] = str) -> list[str]:
    """Return the names, with `_2`, `_3` and so on added to repeats. They are compared after applying `fold`."""
    taken: dict[str, str] = {}
    for name in names:
        candidate, number = name, 1
        while fold(candidate) in taken:
            number += 1
            candidate = f"{name}_{number}"
        taken[fold(candidate)] = candidate
    return list(taken.values())
