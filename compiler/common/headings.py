"""What the heading of a column says about its values."""

import re

_CUMULATIVE = re.compile(r"\b(a?c?cumul\w*|kumul\w*|cum|cml|running (total|sum)|to date)\b")
_TIME = re.compile(
    r"\b(t|time\w*|dates?|(epi|iso|year)?(day|week|month|year|quarter)s?|wk|yr|steps?|cycles?|periods?|start|end"
    r"|jours?|semaines?|mois|ann[ée]es?|temps|d[ií]as?|semanas?|m[eê]s|a[nñ]os?|ti?empo|tag|woche|monat|jahr|zeit)\b"
)
_AGE = re.compile(r"\b([aâ]ges?|age(group|grp|band)|edad|idade|alter)\b")
_END = re.compile(r"\b(end|ends|ended|ending|weekending|weekend|w e|last day|until|through)\b")
_START = re.compile(r"\b(start|starts|starting|begin|begins|beginning|commencing|w c|first day|week of)\b")
_PERIOD = re.compile(r"(?:\bper|/) ?(day|week|month|year)\b|\b(daily|weekly|monthly|yearly|annual)\b")
_ADVERBS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year", "annual": "year"}
_MULTIPLES = {"thousand": 1e3, "million": 1e6}


def heading_words(heading: str) -> str:
    """The words of a heading in lower case, with one space between them: `weekEnding` is `week ending`."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()))


def says_cumulative(heading: str) -> bool:
    return bool(_CUMULATIVE.search(heading_words(heading)))


def says_time(heading: str) -> bool:
    """Whether a heading names a time. `age in years` does not."""
    return bool(_TIME.search(heading_words(heading))) and not says_age(heading)


def says_only_time(heading: str) -> bool:
    """Whether all its words name times, as in `year_week` but not in `cases per week`."""
    return bool(heading_words(heading)) and all(map(says_time, heading_words(heading).split()))


def says_start(heading: str) -> bool:
    return bool(_START.search(heading_words(heading)))


def says_end(heading: str) -> bool:
    return bool(_END.search(heading_words(heading))) and not says_start(heading)


def stated_period(heading: str) -> str | None:
    """`week` for values that are headed `weekly`, `per week` or `/week`, and so for days, months and years."""
    found = _PERIOD.search(heading.casefold().replace("_", " "))
    return found and (found[1] or _ADVERBS[found[2]])


def says_age(heading: str) -> bool:
    return bool(_AGE.search(heading_words(heading)))


def stated_scale(heading: str) -> float | None:
    """What a value under this heading must be multiplied by, where it says `%`, `per 1,000` or `thousands`."""
    text = re.sub(r"(?<=\d)[,. _'](?=000)", "", heading.casefold()).replace("_", " ")
    if per := re.search(r"(?:per|/) ?(10{2,6}(?!\d)k?|thousand|million)", text):
        return 1 / (_MULTIPLES.get(per[1]) or float(per[1].replace("k", "000")))
    if re.search(r"(?<!\d)(?<!\d )%|\b(percent(age)?|per cent|pct)\b", text):
        return 0.01
    if multiple := re.search(r"\b(thousand|million)s\b", text):
        return _MULTIPLES[multiple[1]]
    return None
