"""Physical dimensions, and the units that a spec may use.

Values are held in base units: days, people and the spec's currency.
"""

from dataclasses import dataclass
from fractions import Fraction

DAYS_PER_YEAR = 365.25


@dataclass(frozen=True)
class Dimension:
    """The exponents of time, people and money in a quantity. A calendar date is a dimension of its own."""

    time: Fraction = Fraction(0)
    people: Fraction = Fraction(0)
    money: Fraction = Fraction(0)
    is_date: bool = False

    def __mul__(self, other: "Dimension") -> "Dimension":
        # Arithmetic on fractions is slow, and most factors are pure numbers.
        if (other is PURE or self is PURE) and not (self.is_date or other.is_date):
            return self if other is PURE else other
        return Dimension(self.time + other.time, self.people + other.people, self.money + other.money)

    def __truediv__(self, other: "Dimension") -> "Dimension":
        if other is PURE:
            return self * other
        return Dimension(self.time - other.time, self.people - other.people, self.money - other.money)

    def __pow__(self, power: Fraction | int) -> "Dimension":
        return Dimension(self.time * power, self.people * power, self.money * power)

    def unit_text(self, time: str = "day", currency: str = "money") -> str:
        """Return the unit as a spec would write it, such as `people / day`, or `1` for a pure number."""
        if self.is_date:
            return "date"
        plurals, singulars = (currency, "people", f"{time}s"), (currency, "person", time)
        powers = self.money, self.people, self.time
        numerator = [_with_exponent(word, n) for word, n in zip(plurals, powers, strict=True) if n > 0]
        denominator = [_with_exponent(word, -n) for word, n in zip(singulars, powers, strict=True) if n < 0]
        return " / ".join([" * ".join(numerator) or "1", *denominator])

    def after_number(self, number: str, time: str = "day", currency: str = "money") -> str:
        """Return a number with this unit, as a spec would write it: `2 days`, or `2 / day`."""
        return f"{number} {self.unit_text(time, currency).removeprefix('1 ')}"

    def describe(self, currency: str = "money") -> str:
        """Return a phrase for messages, such as "a duration" or "in people per time", with no unit of time."""
        return _DESCRIPTIONS.get(self) or "in " + self.unit_text("time", currency).replace("times", "time")


def _with_exponent(word: str, power: Fraction) -> str:
    """Return a unit word raised to a power: `day`, `day^2` or `day^(1/2)`."""
    return word if power == 1 else f"{word}^{power}" if power.denominator == 1 else f"{word}^({power})"


PURE = Dimension()
DURATION = Dimension(time=Fraction(1))
PEOPLE = Dimension(people=Fraction(1))
MONEY = Dimension(money=Fraction(1))
DATE = Dimension(is_date=True)
_DESCRIPTIONS = {
    PURE: "a pure number",
    DATE: "a date",
    DURATION: "a duration",
    PURE / DURATION: "per time",
    PEOPLE / DURATION: "in people per time",
}


@dataclass(frozen=True)
class Unit:
    """A unit of measurement: how it is written, its size in base units, and its dimension."""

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
