"""Times in any unit, or calendar dates, as years since entry."""

import calendar
import datetime as dt
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.column_types import as_numbers
from icjm_utils.cohort.settings import TIME_COLUMNS, UNITS_PER_YEAR, Settings
from icjm_utils.cohort.table import Table
from icjm_utils.errors import InputError, Problems, quoted, require_number

MAX_YEARS = 60
MAX_TIMES = 2000
SAME_TIME = 2e-6  # years, or a minute: single precision cannot tell closer times apart
_STILL_FOLLOWED = " For a patient who is still followed, give the time when he was last seen."
_CLOCK = r"(?:[ T:]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}){_CLOCK}")
_DAY_NAME = re.compile(rf"(?P<day>\d\d?)[-. ]*(?P<month>[A-Za-z]{{3,9}})[-., ]*(?P<year>\d{{4}}){_CLOCK}")
_NAME_DAY = re.compile(rf"(?P<month>[A-Za-z]{{3,9}})[. ]+(?P<day>\d\d?)[, ]+(?P<year>\d{{4}}){_CLOCK}")
_MONTHS = {name: month.value for month in calendar.Month for name in (month.name, month.name[:3])}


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


def _proven_order(table: Table) -> str | None:
    """The only order of day and month that the table's dates allow, if there is just one."""
    orders = set()
    for name in set(TIME_COLUMNS) & set(table.columns):
        for cell in set(table.columns[name]):
            if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell)):
                orders |= {order for order, i in (("dmy", 1), ("mdy", 2)) if int(match[i]) > 12}
    return orders.pop() if len(orders) == 1 else None


def day_number(cell: str | float, order: str | None) -> float:
    """Days since year 1: NaN if missing, +infinity if no date, -infinity if day and month could swap."""
    if not isinstance(cell, str):
        return np.nan if np.isnan(cell) else np.inf
    if cell.casefold() in cells.MISSING_NUMBER:
        return np.nan
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day = map(int, match.groups())
    elif match := _YEAR_LAST.fullmatch(cell):
        day, month, year = map(int, match.groups())
        if order is None and day != month:
            return -np.inf
        if order == "mdy":
            day, month = month, day
    elif match := _DAY_NAME.fullmatch(cell) or _NAME_DAY.fullmatch(cell):
        year = int(match["year"])
        month = _MONTHS.get(match["month"].upper(), 0)
        day = int(match["day"])
    else:
        return np.inf
    try:
        return dt.date(year, month, day).toordinal()
    except ValueError:
        return np.inf


def dates_of(days: Any) -> Any:
    """From day numbers, which are rounded. NaN becomes NaT."""
    return pd.to_datetime(np.round(days) - dt.date(1970, 1, 1).toordinal(), unit="D")


def day_numbers(table: Table, name: str, settings: Settings, problems: Problems) -> np.ndarray:
    order = settings.date_order or _proven_order(table)
    value = {cell: day_number(cell, order) for cell in set(table.columns[name])}
    days = np.array([value.get(cell, np.nan) for cell in table.columns[name]], dtype=float)
    forms = [{cell for cell in value if form.fullmatch(str(cell))} for form in (_YEAR_FIRST, _YEAR_LAST)]
    if all(forms):  # a spreadsheet converts the dates it can read month first, and leaves the rest as text
        other = np.array([cell in forms[1] for cell in table.columns[name]], dtype=bool)
        fault = "{} stands among dates written year first, whose day and month a spreadsheet may have swapped"
        table.report(problems, other, name, fault, "Check the column against its source, and use one form.")
    fault = "{} could have the day or the month first"
    table.report(problems, np.isneginf(days), name, fault, "Set `date_order` to dmy or mdy.")
    remedy = "Write it as 2019-03-31, with a four-digit year, or check `date_order`."
    remedy += _STILL_FOLLOWED if name == "exit_time" else ""
    table.report(problems, np.isposinf(days), name, "{} is not a date", remedy)
    return np.where(np.isinf(days), np.nan, days)


@dataclass(frozen=True)
class Clock:
    """Turns a table's time column into years since each patient's entry."""

    settings: Settings
    problems: Problems
    entry: dict[str, float] | None  # each patient's entry date, as a day number
    origin: dict[str, float] | None = None  # each patient's entry, on the clock of the times

    @property
    def precision(self) -> float:
        """In years. Times on a clock such as age are larger, and so single precision holds fewer decimals."""
        largest = np.nanmax(np.abs([0, *(self.origin or {}).values()]))
        return SAME_TIME + 2.5e-7 * largest / UNITS_PER_YEAR[self.settings.time_unit]

    def years(self, table: Table, name: str) -> np.ndarray:
        values = cells.parse(table, name, self.settings)
        hint = _STILL_FOLLOWED if name == "exit_time" else ""
        odd = table.columns[name][np.isinf(values)]
        dated = sum(bool(re.search(r"\d[-/.]\w+[-/.]\d|[A-Za-z]{3}.*\d{4}", str(cell))) for cell in odd)
        if dated <= np.isfinite(values).sum():
            since = cells.finite(table, name, values, self.problems, hint)
            if self.origin is not None:
                start = np.array([self.origin.get(patient, np.nan) for patient in table.places.ids])
                # Rounded, so that times which tie on paper still do. A bad entry is reported where it stands.
                since = (since - np.where(np.isnan(start), since, start)).round(10)
            years = since / UNITS_PER_YEAR[self.settings.time_unit]
            fault = f"{{}} is beyond {MAX_YEARS} years, so the times look like days or months"
            remedy = (
                "Set `time_unit`, or `entry_column` if the times are ages. If it is a date, format it as one."
            )
        elif self.entry is None:
            remedy = "Add a column entry_date to the patients, or give times since entry."
            self.problems.add(
                table.places.source, "it holds dates", remedy, column=table.places.headers[name]
            )
            return np.zeros(len(values))
        else:
            entry = np.array([self.entry.get(patient, np.nan) for patient in table.places.ids])
            days = day_numbers(table, name, self.settings, self.problems)
            # A bad entry date or id is reported where it stands, not again at each of its dates.
            years = (days - np.where(np.isnan(entry), days, entry)) / UNITS_PER_YEAR["days"]
            fault = f"{{}} is more than {MAX_YEARS} years from entry"
            remedy = f"Correct this date or the entry date.{hint}"
        table.report(self.problems, np.abs(years) > MAX_YEARS, name, fault, remedy)
        return years
