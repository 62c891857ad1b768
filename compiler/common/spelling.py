"""Tells a misspelling from another word. `log2` is not `log`, nor `unvaccinated` `vaccinated`, however alike."""

import re

#: In a shorter word, such as `Ia` or the `b` of `cost_b`, one letter is the whole meaning.
_SHORTEST = 3
_LONGEST = 200


def is_misspelling(word: str, name: str) -> bool:
    """Whether `word` is `name` but for capitals, separators, or one slip among the letters of one of its parts.

    A slip is a letter added, dropped or changed, or two exchanged. The first letter of a part is never one.
    """
    written, known = (re.findall(r"[^\W\d_]+|\d+|[<>+]", each[:_LONGEST].casefold()) for each in (word, name))
    if len(written) != len(known):
        return "".join(written) == "".join(known) and not any(part.isdigit() for part in written)
    differing = [pair for pair in zip(written, known, strict=True) if pair[0] != pair[1]]
    return not differing or (len(differing) == 1 and _is_one_slip(*differing[0]))


def _is_one_slip(first: str, second: str) -> bool:
    if first[0] != second[0] or min(len(first), len(second)) < _SHORTEST or not (first + second).isalpha():
        return False
    same = next((at for at, pair in enumerate(zip(first, second, strict=False)) if pair[0] != pair[1]), None)
    if same is None:
        return abs(len(first) - len(second)) == 1
    a, b = first[same:], second[same:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])
