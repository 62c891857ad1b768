"""Reads the dates and durations that a caller gives to a fit or a forecast."""

import datetime
import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Model, Timeline
from epiloom.runtime.simulation.time_grid import as_dates, with_unit

#: Two times are the same if they differ by less than this many days.
TOLERANCE = 1e-6
_DAYS_IN = {"day": 1, "week": 7, "month": DAYS_PER_YEAR / 12, "year": DAYS_PER_YEAR}
_AMOUNT = re.compile(r"(-?\d+(?:\.\d*)?) *(?:(?:calendar )?(day|week|month|year)s?)?")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([T ]00:00(:00(\.0+)?)?)?")


@dataclass(frozen=True)
class Cutoff:
    """The end of the data that may be used.

    Attributes:
        time: In days on the model's clock. A date includes its whole day, so this is the start of the next.
    """

    time: float
    timeline: Timeline

    @property
    def named_time(self) -> float:
        """The time that the caller named: the start of the last day in a dated spec, and otherwise `time`."""
        return self.time - self.timeline.dated

    def __str__(self) -> str:
        return self.describe(self.named_time)

    def describe(self, time: float) -> str:
        """Return a time as a spec would write it, such as "2021-04-01" or "10 weeks"."""
        if self.timeline.dated:
            return str(as_dates(np.array(time)))[:10]
        return with_unit(time / self.timeline.unit.scale, self.timeline.unit.word, 12)

    def labels(self, times: Array) -> np.ndarray:
        """Return times as results show them: as dates, or as numbers in the unit of `time`."""
        if self.timeline.dated:
            return as_dates(np.floor(times + TOLERANCE))
        return np.round(times / self.timeline.unit.scale, 9)

    def later(self, days: float) -> "Cutoff":
        """Return the cutoff that is this many days later."""
        return replace(self, time=self.time + days)


def read_cutoff(spec: Model, value: Any, option: str) -> Cutoff:
    """Return the cutoff for a date, or for a time in a spec without dates. `option` names the value in errors.

    A plain number is in the unit of `time`.
    """
    timeline, text = spec.timeline, str(value).strip()
    if timeline is None or not spec.observations:
        raise make_error("fit-no-data", None)
    if timeline.dated:
        try:
            match = _DATE.fullmatch(text)
            day = datetime.date.fromisoformat(match[1] if match else "")
        except ValueError:
            raise make_error("until-not-date", None, option=option, text=text) from None
        return Cutoff((day - datetime.date(1970, 1, 1)).days + 1.0, timeline)
    if not (match := _AMOUNT.fullmatch(text)):
        raise make_error("until-not-time", None, option=option, text=text, unit=timeline.unit.word)
    return Cutoff(float(match[1]) * _DAYS_IN.get(match[2], timeline.unit.scale), timeline)


def read_duration(value: Any, option: str) -> float:
    """Return a duration such as "4 weeks", or a timedelta, in days. `option` names the value in errors.

    A plain number is refused, since 4 could mean days or rows.
    """
    days = 0.0
    if isinstance(value, datetime.timedelta):
        days = value / datetime.timedelta(days=1)
    elif not isinstance(value, Real) and (match := _AMOUNT.fullmatch(str(value).strip())):
        days = float(match[1]) * _DAYS_IN.get(match[2], 0)
    if not days > 0:
        raise make_error("forecast-not-duration", None, option=option, text=value)
    return days
