"""Decides whether a word is a misspelling of a name, for "did you mean" hints.

The test is strict, because similar words often differ in meaning: `log2` and `log`, or `unvaccinated` and
`vaccinated`.
"""

import re

#: In a shorter word, such as `Ia` or the `b` of `cost_b`, changing one letter changes the meaning.
_MIN_LETTERS = 3
_MAX_LENGTH = 200
_PARTS = re.compile(r"[^\W\d_]+|\d+|[<>+]")


def is_misspelling(word: str, name: str) -> bool:
    """Whether `word` differs from `name` only in capitals, separators, or one typo in one of its parts."""
    written, known = (_PARTS.findall(text[:_MAX_LENGTH].casefold()) for text in (word, name))
    if len(written) != len(known):
        return "".join(written) == "".join(known) and not any(part.isdigit() for part in written)
    differing = [pair for pair in zip(written, known, strict=True) if pair[0] != pair[1]]
    return not differing or (len(differing) == 1 and _is_one_typo(*differing[0]))


def _is_one_typo(first: str, second: str) -> bool:
    """Whether two different words differ by one letter added, dropped or changed, or by two letters swapped.

    The first letters must be the same, and both words must have at least `_MIN_LETTERS` letters.
    """
    if first[0] != second[0] or min(len(first), len(second)) < _MIN_LETTERS or not (first + second).isalpha():
        return False
    a, b = first, second
    while a[:1] == b[:1]:
        a, b = a[1:], b[1:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])
