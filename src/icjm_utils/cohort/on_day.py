"""A cohort as it stood on one day."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.records import AWAITED, NEGATIVE, POSITIVE, Records, latest, observed_from
from icjm_utils.cohort.settings import CENSORED, COMPETING, DAYS_IN_A_YEAR, LEFT, PRIMARY
from icjm_utils.cohort.times import SAME_TIME, checked_time, dates_of, day_numbers
from icjm_utils.errors import InputError, quoted


def _years_on(records: Records, on: Any) -> np.ndarray:
    """Each patient's years since entry: on a date (by default today), at some year, or at his last record."""
    if on is None and records.entry_days is None:
        n, exit_time = len(records.ids), records.patients.values["exit_time"]
        findings = [rows for rows in (records.tests, records.scans) if rows]
        last = [rows.latest(n, AWAITED, NEGATIVE, POSITIVE) for rows in findings]
        measured = latest(n, records.owner, records.measurements.values["time"])
        return np.max([exit_time, measured, *last], axis=0)
    on = dt.date.today() if on is None else on
    if not isinstance(on, str | dt.date | np.datetime64):
        return np.full(len(records.ids), checked_time("on", on))
    if np.isnan(day := day_numbers(np.array([str(on)], dtype=object))[0]):
        raise InputError(f"on is {quoted(str(on))}. Give a date, as in 2026-03-02, or a number of years.")
    if day > dt.date.today().toordinal() + DAYS_IN_A_YEAR:
        raise InputError(f"on is {quoted(str(on))}, which is over a year from today. Check the date.")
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
    left_out: dict[str, int]  # how many others there are, by the reason
    now: np.ndarray
    last_negative: np.ndarray
    test_is_unknown: np.ndarray  # without a table of tests, where the only recorded one is later
    awaited: np.ndarray  # the time of a test whose result is still to come, or NaN

    @classmethod
    def of(cls, register: Records, on: Any) -> Self:
        now, outcomes, tests = _years_on(register, on), register.patients.values, register.tests
        n, records, has_left = len(now), register.until(now), outcomes.get("has_left", 0)
        has_exited = outcomes["exit_time"] <= now + SAME_TIME
        if np.any(np.isnan(has_left) & has_exited & (outcomes["status"] == CENSORED)):
            words = ", ".join(map(quoted, register.settings.unclear_statuses())) or "a blank in has_left"
            raise InputError(
                f"A list must know who has left, and these leave it open: {words}. In `status_words` map "
                "each to `left` or to `active`, in place of `censored`. Or fill in the patients' column "
                "has_left."
            )
        at_exit = np.where((outcomes["status"] == CENSORED) & (has_left == 1), LEFT, outcomes["status"])
        status = np.where(has_exited, at_exit, CENSORED)
        last_negative, unknown, awaited = outcomes["last_negative"], np.zeros(n, dtype=bool), np.zeros(n)
        if tests and records.tests:
            status[records.tests.owner[records.tests.positive]] = PRIMARY
            last_negative = records.tests.latest(n, NEGATIVE)
            awaited = tests.take(tests.time <= now[tests.owner] + SAME_TIME).latest(n, AWAITED)
        else:
            unknown = last_negative > now + SAME_TIME
            last_negative = np.where(unknown, observed_from(register), last_negative)
        awaited = np.where((awaited > 0) & (awaited >= last_negative), awaited, np.nan)
        has_joined, settings = observed_from(register) <= now + SAME_TIME, register.settings
        events = {PRIMARY: settings.primary_event, COMPETING: settings.competing_event}
        reasons = {code: f"Had {event}" for code, event in events.items()} | {LEFT: "Died or left"}
        left_out = {why: int(np.sum(has_joined & (status == code))) for code, why in reasons.items()}
        left_out["Not yet joined"] = int(np.sum(~has_joined))
        everyone = cls(records, left_out, now, last_negative.clip(max=now), unknown, awaited)
        return everyone.take(np.flatnonzero(has_joined & (status == CENSORED)))

    def take(self, who: np.ndarray) -> Self:
        own = self.now, self.last_negative, self.test_is_unknown, self.awaited
        return type(self)(self.records.take(who), self.left_out, *(values[who] for values in own))

    def require_anyone(self) -> Self:
        if not len(self.now):
            raise InputError(
                "Nobody is under surveillance then: each patient has had an event, has left, or has not yet "
                "joined. Check the day, and the patients' status."
            )
        return self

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
