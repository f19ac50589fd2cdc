"""Times as years since each patient's entry: from arguments, and from a table's numbers or dates."""

import datetime as dt
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.cells import as_numbers
from icjm_utils.cohort.settings import DAYS_IN_A_YEAR, TIME_COLUMNS, UNITS_PER_YEAR
from icjm_utils.cohort.table import Table
from icjm_utils.errors import InputError, quoted, require_number

MAX_YEARS = 60
MAX_TIMES = 2000
SAME_TIME = 2e-6  # years, or a minute: single precision cannot tell closer times apart
DAY = 1 / DAYS_IN_A_YEAR
_EPOCH = dt.date(1970, 1, 1).toordinal()
_TIME_OF_DAY = re.compile(r"[ T:,]+\d\d?:\d\d.*")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})\b.*")
# pandas would guess whatever a date leaves out, so it is given only those with a day, a month and a year.
_YEAR, _MONTH = r"(1[89]|2[01])\d\d", "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = re.compile(rf"{_YEAR}[-/.](0?[1-9]|1[0-2])[-/.]\d\d?")
_NAMED = re.compile(rf"(\d\d?[-. ]*{_MONTH}[-., ]*|{_MONTH}[. ]+\d\d?[, ]+){_YEAR}", re.IGNORECASE)
_LIKE_A_DATE = re.compile(r"\d[-/.] ?\d+[-/.] ?\d|[A-Za-z]{3}.*\d\d|^\d{4}[-/]\d|\d[-/]\d{4}$|^0\d[.,]\d{4}$")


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


def _whole_date(cell: Any, order: str | None) -> str | None:
    text = _TIME_OF_DAY.sub("", cells.as_text(cell))
    if (match := _YEAR_LAST.fullmatch(text)) and (order or int(match[1]) == int(match[2])):
        text = match.expand(r"\3-\1-\2" if order == "mdy" else r"\3-\2-\1")
    return text if _YEAR_FIRST.fullmatch(text) or _NAMED.fullmatch(text) else None


def day_numbers(written: np.ndarray, order: str | None = None) -> np.ndarray:
    """Days since year 1. NaN unless a cell is a whole date, whose day and month cannot swap."""
    places, distinct = pd.factorize(cells.each(written, lambda cell: _whole_date(cell, order) or ""))
    dates = pd.to_datetime(distinct, format="mixed", errors="coerce")
    return ((dates - pd.Timestamp(0)).days.to_numpy(float) + _EPOCH)[places]


def dates_of(days: Any) -> Any:
    """From day numbers, which are rounded. NaN becomes NaT."""
    return pd.to_datetime(np.round(days) - _EPOCH, unit="D")


def _proven_order(table: Table) -> str | None:
    """The only order of day and month that the table's dates allow, if there is just one."""
    written = {cell for name in TIME_COLUMNS if name in table for cell in set(table.columns[name])}
    dates = [match for cell in written if (match := _YEAR_LAST.fullmatch(str(cell)))]
    day_place = {"dmy": 1, "mdy": 2}
    orders = [order for order in day_place if any(int(date[day_place[order]]) > 12 for date in dates)]
    return orders[0] if len(orders) == 1 else None


def _hint(name: str) -> str:
    hint = " For a patient who is still followed, leave it blank or give when he was last seen."
    return hint if name == "exit_time" else ""


def _days(table: Table, name: str, may_be_ahead: Any = False) -> np.ndarray:
    order = table.settings.date_order or _proven_order(table)
    days = day_numbers(table.columns[name], order)
    year_last = table.read(name, lambda cell: _YEAR_LAST.fullmatch(str(cell)), bool)
    # A spreadsheet converts the dates that it can read month first, and leaves the rest as text.
    mixed = year_last & table.read(name, lambda cell: _YEAR_FIRST.match(str(cell)), bool).any()
    fault = "{} stands among dates written year first, whose day and month a spreadsheet may have swapped"
    table.report(mixed, name, fault, "Check the column against its source, and use one form.")
    fault = "{} could have the day or the month first"
    table.report(year_last & np.isnan(days) & (not order), name, fault, "Set `date_order` to dmy or mdy.")
    remedy = (
        "Write the whole date, as in 2019-03-31, with a four-digit year from 1800 on, or check `date_order`."
    )
    unread = np.isnan(days) & ~np.isnan(table.numbers(name))
    table.report(unread, name, "{} is not a date", remedy + _hint(name))
    ahead = (days > dt.date.today().toordinal() + 1) & ~np.asarray(may_be_ahead)  # a day more, for time zones
    table.report(ahead, name, "{} is in the future", f"Correct it.{_hint(name)}")
    return np.where(ahead, np.nan, days)


def _are_months(numbers: np.ndarray) -> bool:
    """Whether most are a month and its year, such as 5.2021."""
    numbers = numbers[np.isfinite(numbers)]
    year = (numbers % 1 * 10_000).round(6)
    is_year = np.isin(year, np.setdiff1d(np.arange(1950, dt.date.today().year + 1), 2000))  # 1.2 is a time
    return 2 * int(np.sum(is_year & (numbers > 1) & (numbers < 13))) > len(numbers)


class Clock:
    """Each patient's entry: as a day number if there are dates, and as the `origin` on another clock."""

    def __init__(self, patients: Table) -> None:
        self.position = {patient: place for place, patient in enumerate(patients.places.ids)}
        self.unit, column = UNITS_PER_YEAR[patients.settings.time_unit], patients.settings.entry
        self.entry_days = self.origin = None
        if "entry_date" in patients:
            self.entry_days = _days(patients, "entry_date")
            patients.report(np.isnan(self.entry_days), "entry_date", "it is missing", "Fill it in.")
        if column and patients.require(column):
            self.origin = patients.finite(column, " For dates, call the column entry_date.")
            patients.report(np.isnan(self.origin), column, "it is missing", "Fill it in.")
        # In years. Times on a clock such as age are larger, and so single precision holds fewer decimals.
        largest = 0 if self.origin is None else np.nan_to_num(np.abs(self.origin)).max()
        self.precision = SAME_TIME + 2.5e-7 * largest / self.unit

    def owners(self, table: Table) -> np.ndarray:
        """Each row's place among the patients, or -1."""
        return cells.each(table.places.ids, lambda patient: self.position.get(patient, -1), int)

    def _since(self, table: Table, times: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """A bad entry or id is reported where it stands, and not again at each of its times."""
        start = np.append(entry, np.nan)[self.owners(table)]
        return times - np.where(np.isnan(start), times, start)

    def years(self, table: Table, name: str, may_be_ahead: Any = False) -> np.ndarray:
        """A column that the table lacks is missing.

        Only the rows that `may_be_ahead` can have a future date.
        """
        numbers = table.numbers(name)
        dated = table.read(name, lambda cell: isinstance(cell, str) and _LIKE_A_DATE.search(cell), bool)
        if self.entry_days is not None and (dated.any() or _are_months(numbers)):
            years = self._since(table, _days(table, name, may_be_ahead), self.entry_days) / DAYS_IN_A_YEAR
            fault = f"{{}} is more than {MAX_YEARS} years from entry"
            remedy = f"Correct this date or the entry date.{_hint(name)}"
        elif 2 * dated.sum() > np.sum(~np.isnan(numbers)):
            remedy = "Add a column entry_date to the patients, or give times since entry."
            places = table.places
            table.problems.add(places.source, "it holds dates", remedy, column=places.headers[name])
            return np.zeros(len(table))
        else:
            numbers = table.finite(name, _hint(name))
            if self.origin is not None:
                # Rounded, so that ties on paper still tie.
                numbers = self._since(table, numbers, self.origin).round(10)
            years = numbers / self.unit
            fault = f"{{}} is beyond {MAX_YEARS} years, so the times look like days or months"
            remedy = "If it is a date, write it whole. Otherwise set `time_unit`, or `entry_column` for ages."
        table.report(np.abs(years) > MAX_YEARS, name, fault, remedy)
        return np.where((years < 0) & (years >= -self.precision), 0, years)
