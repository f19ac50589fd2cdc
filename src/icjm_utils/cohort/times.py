"""Arguments that are times: numbers of years, or durations."""

from decimal import Decimal
from typing import Any

import numpy as np

from icjm_utils.cohort.column_types import as_numbers
from icjm_utils.cohort.settings import DAYS_IN_A_YEAR
from icjm_utils.errors import InputError, quoted, require_number

MAX_YEARS = 60
MAX_TIMES = 2000
SAME_TIME = 2e-6  # years, or a minute: single precision cannot tell closer times apart
DAY = 1 / DAYS_IN_A_YEAR


def calendar_slack(years: float) -> float:
    """How far dates can be from so many whole years or months, since the calendar's differ in length."""
    for in_a_year, days in ((1, 1), (12, 2.5)):
        if 0 < years < np.inf and abs(years - round(years * in_a_year) / in_a_year) <= SAME_TIME:
            return days * DAY + SAME_TIME
    return SAME_TIME


def checked_time(name: str, time: Any, low: float = 0, high: float = MAX_YEARS) -> float:
    """An argument that is a number of years or a duration, in years."""
    if np.ndim(time) == 0 and (years := as_numbers(time)) is not None:
        time = years.item()
    require_number(name, time, low, high)
    return float(time)


def checked_times(name: str, times: Any, fewest: int = 1) -> np.ndarray:
    """The same for a list, in which each time may have its own type."""
    try:
        given = np.atleast_1d(times) if hasattr(times, "dtype") or np.ndim(times) == 0 else times
        values = as_numbers(given) if hasattr(given, "dtype") else None
        if values is None:
            each = (float(time) if isinstance(time, str | Decimal) else time for time in given)
            values = np.array([checked_time(name, time) for time in each])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (fewest <= len(values) <= MAX_TIMES and np.all((values >= 0) & (values <= MAX_YEARS))):
        raise InputError(
            f"{name} is {quoted(times)}. Give {fewest} to {MAX_TIMES:,} times since entry, as durations or "
            f"in years from 0 to {MAX_YEARS}."
        )
    return values


def checked_protocol(protocol: Any) -> np.ndarray:
    """The years of a protocol's tests after entry, in order."""
    times = np.setdiff1d(checked_times("protocol", protocol), 0)
    if not len(times):
        raise InputError("protocol has no time after entry. Give the years of its tests, as in [1, 2, 4].")
    return times
