"""A cohort as it stood on one day."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.records import Records, observed_from
from icjm_utils.cohort.settings import CENSORED, DAYS_IN_A_YEAR
from icjm_utils.cohort.times import SAME_TIME, checked_time, dates_of, day_number
from icjm_utils.errors import InputError, quoted


def _years_on(records: Records, on: Any) -> np.ndarray:
    """Each patient's years since entry: on a date, at a number of years, or at the end of his follow-up."""
    if on is None:
        return records.patients.values["exit_time"]
    if not isinstance(on, str | dt.date | np.datetime64):
        return np.full(len(records.patients.places.ids), checked_time("on", on))
    if not np.isfinite(day := day_number(str(on).strip().replace("T", " ")[:19], None)):
        raise InputError(f"on is {quoted(str(on))}. Give a date, as in 2026-03-02, or a number of years.")
    if records.entry_days is None:
        raise InputError(
            f"on is a date, but {records.patients.places.source} has no column entry_date, so its times "
            "have no dates. Add that column, give on in years since entry, or leave on out."
        )
    if day < (first := records.entry_days.min()):
        raise InputError(
            f"on is {dates_of(day):%Y-%m-%d}, which is before anyone's entry: the first entry_date is "
            f"{dates_of(first):%Y-%m-%d}. Give a later day."
        )
    return (day - records.entry_days) / DAYS_IN_A_YEAR


@dataclass(frozen=True)
class OnDay:
    """The patients who are under surveillance, with none of their later records."""

    records: Records
    now: np.ndarray
    last_negative: np.ndarray
    test_is_unknown: np.ndarray  # without a table of tests, where the only recorded one is later

    @classmethod
    def of(cls, records: Records, on: Any) -> Self:
        now, outcomes = _years_on(records, on), records.patients.values
        has_left = (outcomes["status"] != CENSORED) & (outcomes["exit_time"] <= now + SAME_TIME)
        who = np.flatnonzero((observed_from(records) <= now + SAME_TIME) & ~has_left)
        records, now = records.take(who), now[who]
        rows = records.measurements.values["time"] <= now[records.owner] + SAME_TIME
        records = records._replace(measurements=records.measurements.take(rows), owner=records.owner[rows])
        last_negative, unknown = records.patients.values["last_negative"], np.zeros(len(who), dtype=bool)
        if tests := records.tests:
            tests = tests.take(tests.time <= now[tests.owner] + SAME_TIME)
            records, last_negative = records._replace(tests=tests), np.zeros(len(who))
            np.maximum.at(last_negative, tests.owner, tests.time)
        else:
            unknown = last_negative > now + SAME_TIME
            last_negative = np.where(unknown, observed_from(records), last_negative)
        return cls(records, now, last_negative.clip(max=now), unknown)

    def take(self, who: np.ndarray) -> Self:
        return type(self)(
            self.records.take(who), self.now[who], self.last_negative[who], self.test_is_unknown[who]
        )

    def dated(self, patient: Any, years: Any) -> Any:
        """Times of one patient, or one time of each, as dates if the cohort has them."""
        if self.records.entry_days is None:
            return years
        return dates_of(self.records.entry_days[patient] + DAYS_IN_A_YEAR * np.asarray(years, dtype=float))

    def said(self, patient: int, years: float) -> str:
        if self.records.entry_days is None:
            return f"year {years:.3g}"
        day = round(self.records.entry_days[patient] + DAYS_IN_A_YEAR * years)
        return dt.date.fromordinal(day).isoformat()
