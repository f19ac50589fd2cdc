"""What one patient should do on a given day, and why. The clinic's list and its sheets share this."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from icjm_utils.clinic import review
from icjm_utils.clinic.policy import ClinicPolicy
from icjm_utils.clinic.review import Readings, readings_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.records import observed_from
from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import DAY, MAX_YEARS, SAME_TIME, calendar_slack
from icjm_utils.errors import InputError, Problems, collecting_warnings
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.checks import check_outcomes, check_values
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.spec import Spec
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import PARAMETER_DRAWS, Forecast, forecasts_of, risk_now
from icjm_utils.runs import Seed, generator
from icjm_utils.schedule.plan import Plan, best_plan, risk_at_visits
from icjm_utils.schedule.search import Rule

LIST_PARTICLES = 2048  # a quarter of a single forecast's, over the same parameter draws
STALE_AFTER, LOST_AFTER = 2, 4  # visit intervals, taken as half a year at least
LONGEST_WAIT = 0.25  # years, for a result
EARLY = 3 * DAY  # a visit counts from then, as months differ in length
TIED_LOSS = 0.005  # a schedule with the other decision is within this share of the best one's loss
TIED_RISK = 0.05  # or the risk is within this share of a threshold that the user fixed
NO_PLAN_FITS = "He has no plan, as none keeps to the clinic's rules"
UNSOUND_FIT = "The model did not pass its own checks, so he keeps to the protocol"


@dataclass
class Consultation:
    """One patient's. If he can have no plan, it has only its `doubts` and its `notes`."""

    doubts: list[str]  # what a person must look at first
    notes: list[str] = field(default_factory=list)
    readings: list[Readings] = field(default_factory=list)
    forecast: Forecast | None = None
    risk: dict[str, float] = field(default_factory=dict)
    plan: Plan | None = None
    times: tuple[float, ...] = ()  # of the tests that are still to be done
    due: bool = False
    action: str = "review"
    reason: str = ""


def check_columns(spec: Spec, day: OnDay, fit: Fit | None = None) -> dict[str, list[str]]:
    """Each patient's own faults. One that is not a patient's is raised."""
    problems = Problems()
    check_values(spec, day.records, problems, draws_of(fit).design if fit else None)
    check_outcomes(spec, day.records, problems)
    if "" in problems.by_patient:
        problems.raise_any()
    return problems.by_patient


def _is_nearly_a_tie(plan: Plan, rule: Rule, now: float, risk_now: float) -> bool:
    if rule.threshold is not None:
        return abs(risk_now - rule.threshold) < TIED_RISK * rule.threshold
    candidates = plan.candidates
    differs = [(times[0] <= now) != (plan.times[0] <= now) for times in candidates.times]
    as_good = candidates.loss.to_numpy() <= (1 + TIED_LOSS) * plan.loss
    allowed = candidates.expected_delay.to_numpy() <= (1 + TIED_LOSS) * rule.max_delay
    return bool(np.any(differs & as_good & allowed))


def _trend(readings: Readings, since: float) -> str:
    if not (len(readings.time) and readings.marker.continuous):
        return ""
    then = max(int(np.searchsorted(readings.time, since + EARLY)) - 1, 0)
    name, change = readings.marker.title, readings.value[-1] - readings.value[then]
    if not change:
        return f", and {name} is {readings.said()}"
    moved = "risen" if change > 0 else "fallen"
    return f", and {name} has {moved} from {readings.said(then)} to {readings.said()}"


class Consulting:
    """A fit, a policy and a day."""

    def __init__(self, fit: Fit, policy: ClinicPolicy, day: OnDay, seed: Seed) -> None:
        self.fit, self.day, self.rng = fit, day, generator(seed)
        self.faults = check_columns(fit.spec, day, fit)
        self.parameters = draws_of(fit).thin(PARAMETER_DRAWS).with_gaps(day.records.patients.values)
        self.forecaster = Forecaster.sharing(self.parameters, LIST_PARTICLES, self.rng)
        self.policy = policy.priced(fit)
        self.check_seed = int(self.rng.integers(2**32))
        self.event = self.parameters.design.event_names[0]
        self.test = policy.test_name or ("biopsy" if self.event == "progression" else "test")
        self.tests = f"{self.test[:-1]}ies" if self.test.endswith("y") else f"{self.test}s"

    def _plan_from(self, forecast: Forecast, start: float, required: np.ndarray) -> tuple[Plan, bool]:
        """On the visits from `start` and the required times. And whether the first visit is nearly a tie."""
        visits, guards = start + self.policy.ahead, self.policy.rule.safeguards
        required = required[(required >= start) & (required <= visits[-1] + SAME_TIME)]
        nearest = visits[np.abs(visits - required[:, None]).argmin(axis=1)]
        required = np.where(np.abs(nearest - required) <= SAME_TIME, nearest, required)
        if start in required:  # that test is settled, however soon it comes
            guards = replace(guards, min_gap=min(guards.min_gap, start - forecast.last_negative))
        rule = replace(self.policy.rule, safeguards=replace(guards, required=tuple(required.tolist())))
        at_visits = risk_at_visits(forecast, "visits", np.r_[visits, required], self.policy.kind, start)
        rule.safeguards.require_possible(at_visits.times, start)
        plan = best_plan(forecast, at_visits, rule, rule.candidates(at_visits, rivals=True))
        is_tie = _is_nearly_a_tie(plan, rule, start, at_visits.risk[0, 1])
        return plan, is_tie and at_visits.times[0, 1] <= start

    def _plan(self, found: Consultation, forecast: Forecast, patient: int, by_protocol: bool) -> str:
        """Fill in his plan, and give the cause of any test today that is not his risk.

        His visits are counted from his last test. He is due if the plan of his latest visit had a test there,
        so a list gives no more chances to test him however often it is made.
        """
        policy, now, awaited = self.policy, forecast.now, self.day.awaited[patient]
        last, guards = np.fmax(forecast.last_negative, awaited), policy.rule.safeguards
        required = policy.unserved(np.union1d(guards.required, policy.continued if by_protocol else []), last)
        if not np.isnan(awaited):
            found.plan = self._plan_from(forecast, awaited, np.r_[awaited, required])[0]
            found.times = tuple(np.unique(found.plan.times[found.plan.times > awaited].clip(now)).tolist())
            return ""
        cause = ""
        if guards.is_overdue(now - last):
            since = "the last one" if last else "entry"
            cause = f"it is {now - last:.1f} years since {since}, and the limit is {guards.max_gap:.3g}"
        if passed := [time for time in required if time <= now + calendar_slack(time)]:
            cause = f"the clinic requires one for {self.day.said(patient, passed[-1])}"
        if not (found_due := bool(cause)):
            visit = last + (now - last + EARLY) // policy.interval * policy.interval
            found.plan, is_tie = self._plan_from(forecast, visit, required)
            if is_tie:
                found.notes.append(f"Nearly a tie: a {self.test} now and waiting are about equally good.")
            found_due = found.plan.times[0] <= max(visit, now) + SAME_TIME
        if found_due:
            found.plan = self._plan_from(forecast, now, np.r_[now, policy.unserved(required, now)])[0]
        assert found.plan
        found.due, found.times = bool(found_due), tuple(found.plan.times.tolist())
        return cause

    def _note_what_is_lacking(self, found: Consultation, patient: int) -> None:
        day, unit = self.day, max(self.policy.interval, 0.5)
        joined, now = observed_from(day.records)[patient], day.now[patient]
        latest = [readings.time.max(initial=-np.inf) for readings in found.readings]
        scans = day.records.scans.time[day.records.scans.owner == patient] if day.records.scans else ()
        seen = np.nanmax([*latest, *scans, day.last_negative[patient], day.awaited[patient], joined])
        if now - seen > LOST_AFTER * unit:
            when = day.said(patient, seen)
            found.doubts.append(f"He seems lost to follow-up, as nothing is recorded since {when}")
        for readings, time in zip(found.readings, latest, strict=True):
            if not readings.marker.trials and now - time > STALE_AFTER * unit:
                since = f" since {day.said(patient, time)}" if time >= 0 else ""
                found.notes.append(f"No {readings.marker.title} is recorded{since}.")
        for name in dict.fromkeys(key(each.column) for each in self.fit.spec.covariates if not each.changes):
            if pd.isna(day.records.patients.values[name][patient]):
                found.notes.append(f"His {name} is missing. The risk allows for that, and is less certain.")
        if day.test_is_unknown[patient]:
            found.notes.append(f"With no table of tests, his last {self.test} before this day is unknown.")

    def _decide(self, found: Consultation, patient: int, cause: str) -> None:
        """The first action that applies wins."""
        day, test, said = self.day, self.test, partial(self.day.said, patient)
        last, awaited, now = day.last_negative[patient], day.awaited[patient], day.now[patient]
        if now - awaited > LONGEST_WAIT:
            found.doubts.insert(0, f"The {test} of {said(awaited)} has had no result for over three months")
        if now - awaited <= LONGEST_WAIT:
            found.action, found.reason = "await", f"The result of the {test} of {said(awaited)} is awaited."
        elif found.doubts:
            found.reason = found.doubts.pop(0) + f"; a {test} is due now" * found.due + "."
        elif found.due:
            months = f"it is {12 * (now - last):.0f} months since {'the last one' if last else 'entry'}"
            found.action = "book"
            found.reason = f"A {test} is advised now: {cause or months}{_trend(found.readings[0], last)}."
        else:
            found.action, found.reason = "none", f"No {test} is needed until {said(found.times[0])}."
        found.notes[:0] = [f"{doubt}." for doubt in found.doubts if doubt != UNSOUND_FIT]

    def _consult(self, found: Consultation, forecast: Forecast, patient: int) -> Consultation:
        by_protocol, cause = bool(found.doubts), ""
        self._note_what_is_lacking(found, patient)
        with collecting_warnings():  # each is said in other words, or once for the whole list
            try:
                cause = self._plan(found, forecast, patient, by_protocol)
                found.forecast, found.risk = forecast, risk_now(forecast)
            except InputError as error:
                found = Consultation([NO_PLAN_FITS], [str(error)], found.readings)
        self._decide(found, patient, cause)
        return found

    def consultations(self, places: np.ndarray) -> Iterator[tuple[int, Consultation]]:
        """Of the patients at these places in the day."""
        design, ids = self.parameters.design, self.day.records.ids
        is_faulty = self.day.now[places] > MAX_YEARS - self.policy.ahead[-1]
        is_faulty |= [patient in self.faults for patient in ids[places]]
        for place in places[is_faulty]:
            notes = self.faults.get(ids[place], [f"His plan would reach past {MAX_YEARS} years from entry."])
            found = Consultation(["He has no plan, as one of his values cannot be used"], list(notes))
            self._decide(found, place, "")
            yield place, found
        if not len(places := places[~is_faulty]):
            return
        day = self.day.take(places)
        histories = histories_of(design, day.records)
        events = Events(day.last_negative, day.now, np.zeros(len(places), dtype=int))
        if design.spec.hides_onsets:
            tests = Events.of(day.records, design.spec).tests if day.records.tests else events.results
            events = replace(events, tests=tests)
        readings = list(zip(*(readings_of(each, day.records) for each in design.spec.markers), strict=True))
        doubts: list[list[str]] = [[] for _ in places]
        for patient, doubt in review.unanswered_scans(day, self.test):
            doubts[patient].append(doubt)
        sides = review.unexpected(self.parameters, histories, events, generator(self.check_seed))
        for patient, number in np.argwhere(sides):
            own, side = readings[patient][number], "higher" if sides[patient, number] > 0 else "lower"
            value = f"{own.marker.title} of {own.said()} ({day.said(patient, own.time[-1])})"
            doubts[patient].append(f"His latest {value} is much {side} than the model expects for him")
        for patient, doubt in review.far_outside(design, day):
            doubts[patient].append(doubt)
        changes = dict(review.unknown_changes(design.spec, self.day))
        forecasts = forecasts_of(self.forecaster, histories, events, self.fit.label)
        for place, own_doubts, values, forecast in zip(places, doubts, readings, forecasts, strict=True):
            own_doubts += [changes[place]] if place in changes else []
            own_doubts += [UNSOUND_FIT] * (not self.fit.converged or bool(self.fit.failed_checks))
            yield place, self._consult(Consultation(own_doubts, readings=list(values)), forecast, place)
