"""Dimensions as types, and the units that a spec may write. Values are held in days, people and the currency."""

from dataclasses import dataclass
from fractions import Fraction

DAYS_PER_YEAR = 365.25


@dataclass(frozen=True)
class Dimension:
    """Powers of time, people and money. A date is a point on the calendar, and no duration."""

    time: Fraction = Fraction(0)
    people: Fraction = Fraction(0)
    money: Fraction = Fraction(0)
    is_date: bool = False

    def __mul__(self, other: "Dimension") -> "Dimension":
        return Dimension(self.time + other.time, self.people + other.people, self.money + other.money)

    def __truediv__(self, other: "Dimension") -> "Dimension":
        return self * other**-1

    def __pow__(self, power: Fraction | int) -> "Dimension":
        return Dimension(self.time * power, self.people * power, self.money * power)

    def spelt(self, time: str = "day", currency: str = "money") -> str:
        """As a spec would write it, such as `people / day`; `1` for a pure number."""
        if self.is_date:
            return "date"
        words = (
            (currency, currency, self.money),
            ("people", "person", self.people),
            (f"{time}s", time, self.time),
        )
        above = [_raised(word, power) for word, _, power in words if power > 0]
        below = [_raised(word, -power) for _, word, power in words if power < 0]
        return " / ".join([" * ".join(above) or "1", *below])

    def described(self, currency: str = "money") -> str:
        """For messages, where the unit of time does not matter."""
        if self in _DESCRIBED:
            return _DESCRIBED[self]
        return "in " + self.spelt("time", currency).replace("times", "time")


def _raised(word: str, power: Fraction) -> str:
    return word if power == 1 else f"{word}^{power}" if power.denominator == 1 else f"{word}^({power})"


PURE = Dimension()
DURATION = Dimension(time=Fraction(1))
PEOPLE = Dimension(people=Fraction(1))
MONEY = Dimension(money=Fraction(1))
DATE = Dimension(is_date=True)
_DESCRIBED = {
    PURE: "a pure number",
    DATE: "a date",
    DURATION: "a duration",
    PURE / DURATION: "per time",
    PEOPLE / DURATION: "in people per time",
}


@dataclass(frozen=True)
class Unit:
    word: str
    #: How many days, people or units of currency one of these is.
    scale: float
    dimension: Dimension


DAY, WEEK, YEAR = Unit("day", 1, DURATION), Unit("week", 7, DURATION), Unit("year", DAYS_PER_YEAR, DURATION)
PERSON = Unit("person", 1, PEOPLE)
UNITS = {
    **{word: unit for unit in (DAY, WEEK, YEAR, PERSON) for word in (unit.word, f"{unit.word}s")},
    "people": PERSON,
}
