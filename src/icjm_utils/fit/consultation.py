"""Each patient's forecast, plan and warnings on a given day. The clinic's list and its sheets share them."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.records import Records, observed_from
from icjm_utils.cohort.times import SAME_TIME, checked_time
from icjm_utils.errors import InputError, Problems, Seed, collecting_warnings, generator, one_of
from icjm_utils.fit.fit import Fit, draws_of, warn_if_not_converged
from icjm_utils.model.checks import check_outcomes, check_values, kind_of_test, number_columns
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.data_warnings import is_far_outside
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import Parameters
from icjm_utils.prediction.effects import Points
from icjm_utils.prediction.forecast import PARAMETER_DRAWS, Forecast, forecasts_of
from icjm_utils.schedule.plan import (
    MAX_EXACT_VISITS_IF_MISSING,
    Plan,
    best_of_all,
    checked_rule,
    risk_at_visits,
)
from icjm_utils.schedule.search import Rule

LIST_PARTICLES = 2048  # a quarter of a single forecast's, over the same parameter draws
STALE_AFTER, LOST_AFTER = 2, 4  # visit intervals, taken as half a year at least
TIED_LOSS = 0.005  # a schedule with the other decision is within this share of the best one's loss
TIED_RISK = 0.05  # or the risk is within this share of a threshold that the user fixed
OPTIONS = [*inspect.signature(checked_rule).parameters, "kind"]


@dataclass(frozen=True)
class Consultation:
    """One patient's. If he can have no plan, it has only its `notes`."""

    notes: list[str]
    forecast: Forecast | None = None
    plan: Plan | None = None
    last_measured: float = np.nan
    is_awaited: bool = False

    @property
    def due(self) -> bool:
        is_today = self.plan and self.forecast and self.plan.times[0] <= self.forecast.now + SAME_TIME
        return bool(is_today) and not self.is_awaited


def _far_outside(design: Design, records: Records) -> dict[str, dict[str, float]]:
    """Each patient's latest such value in each column."""
    found: dict[str, dict[str, float]] = {}
    for name, scale, rows in number_columns(design.spec, records):
        for row in np.flatnonzero(is_far_outside(design, name, scale, rows.values)):
            found.setdefault(records.patients.places.ids[rows.owner[row]], {})[name] = rows.values[row]
    return found


def _is_nearly_a_tie(plan: Plan, rule: Rule, now: float, risk_now: float) -> bool:
    if rule.threshold is not None:
        return abs(risk_now - rule.threshold) < TIED_RISK * rule.threshold
    candidates = plan.candidates
    differs = [(times[0] <= now) != (plan.times[0] <= now) for times in candidates.times]
    as_good = candidates.loss.to_numpy() <= (1 + TIED_LOSS) * plan.loss
    allowed = candidates.expected_delay.to_numpy() <= (1 + TIED_LOSS) * rule.max_delay
    return bool(np.any(differs & as_good & allowed))


@dataclass(frozen=True)
class Planner:
    """A fit, and the clinic's way of planning with it."""

    parameters: Parameters
    label: str
    points: Points
    rule: Rule
    kind: str | None
    ahead: np.ndarray  # the years from today to each visit

    @classmethod
    def of(cls, fit: Fit, seed: Seed, years_ahead: Any, interval: Any, options: dict[str, Any]) -> Self:
        parameters = draws_of(fit).thin(PARAMETER_DRAWS)
        for name in sorted(options.keys() - OPTIONS):
            choices = one_of(name, [*OPTIONS, "years_ahead", "visit_interval"])
            raise InputError(f"{name} is not an option of a plan. {choices}")
        kind = options.pop("kind", None)
        kind_of_test(fit.spec, kind)
        rule, interval = checked_rule(**options), checked_time("visit_interval", interval, 1e-3)
        steps = int(checked_time("years_ahead", years_ahead, interval) / interval + SAME_TIME)
        if steps >= (most := MAX_EXACT_VISITS_IF_MISSING):
            raise InputError(
                f"There would be over {most} visits. Lower years_ahead, or lengthen visit_interval."
            )
        if rule.safeguards.max_gap < interval:
            raise InputError(f"max_gap is under visit_interval ({interval:g}). Change either.")
        warn_if_not_converged(fit)
        points = Points.sharing(LIST_PARTICLES, parameters, generator(seed))
        return cls(parameters, fit.label, points, rule, kind, interval * np.arange(steps + 1))

    def outstanding(self, forecast: Forecast, times: Any) -> list[float]:
        """Of set times for tests, those not yet served, with today for any that has passed.

        A test that came up to half a visit interval early serves.
        """
        served = forecast.last_negative + self.ahead[1] / 2 if forecast.last_negative else 0
        horizon = forecast.now + self.ahead[-1]
        return sorted({max(time, forecast.now) for time in times if served < time <= horizon + SAME_TIME})

    def _plan(self, forecast: Forecast, day: OnDay, patient: int) -> tuple[Plan, list[str]]:
        now, safeguards, notes = forecast.now, self.rule.safeguards, []
        required = np.array(self.outstanding(forecast, safeguards.required))
        if passed := [
            time for time in safeguards.required if time < now and now in self.outstanding(forecast, [time])
        ]:
            notes.append(f"Overdue: the test required for {day.said(patient, passed[-1])} is not recorded.")
        if safeguards.is_overdue(now - forecast.last_negative):
            notes.append(
                f"Overdue: {now - forecast.last_negative:.1f} years since the last test, over max_gap."
            )
        visits = now + self.ahead
        required = np.array([np.r_[visits[np.abs(visits - time) <= SAME_TIME], time][0] for time in required])
        rule = replace(self.rule, safeguards=replace(safeguards, required=tuple(required.tolist())))
        at_visits = risk_at_visits(forecast, "visits", np.r_[visits, required], self.kind)
        with collecting_warnings():  # the notes above say the same, by date
            rule.safeguards.require_possible(at_visits.times, now)
        plan = best_of_all(forecast, at_visits, rule)
        if at_visits.times[0, 1] <= now and _is_nearly_a_tie(plan, rule, now, at_visits.risk[0, 1]):
            notes.append("Nearly a tie: testing today and waiting are about equally good.")
        return plan, notes

    def _consult(self, forecast: Forecast, day: OnDay, patient: int, joined: float) -> Consultation:
        markers, unit = forecast._history.markers, max(self.ahead[1], 0.5)
        measured = {data.marker: data.time[data.present].max(initial=-np.inf) for data in markers}
        notes, last_measured = [], max(measured.values())
        if forecast.now - (seen := max(last_measured, forecast.last_negative, joined)) > LOST_AFTER * unit:
            notes.append(f"Seems lost to follow-up: nothing is recorded since {day.said(patient, seen)}.")
        for marker, time in measured.items():
            if not marker.trials and forecast.now - time > STALE_AFTER * unit:
                since = f" since {day.said(patient, time)}" if time >= 0 else ""
                notes.append(f"Stale marker: no {marker.name} is recorded{since}.")
        if is_awaited := not np.isnan(day.awaited[patient]):
            notes.append(f"Awaited: the test of {day.said(patient, day.awaited[patient])} has no result yet.")
        if day.test_is_unknown[patient]:
            notes.append("His last negative test before this day is unknown, as there is no table of tests.")
        with collecting_warnings() as said:
            try:
                plan, more = self._plan(forecast, day, patient)
            except InputError as error:
                return Consultation([f"No plan. {error}"])
        return Consultation([*more, *notes, *dict.fromkeys(said)], forecast, plan, last_measured, is_awaited)

    def consultations(self, day: OnDay) -> Iterator[tuple[int, Consultation]]:
        """With each patient's place in `day`. A fault that is not one patient's is raised."""
        design, problems, ids = self.parameters.design, Problems(), day.records.patients.places.ids
        check_values(design.spec, day.records, problems, design)
        check_outcomes(design.spec, day.records, problems)
        if "" in problems.by_patient:
            problems.raise_any()
        is_faulty = np.array([patient in problems.by_patient for patient in ids])
        for place in np.flatnonzero(is_faulty).tolist():
            yield place, Consultation(["No plan.", *problems.by_patient[ids[place]]])
        if not len(places := np.flatnonzero(~is_faulty)):
            return
        usable = day.take(places)
        records, far = usable.records, _far_outside(design, usable.records)
        events = Events(usable.last_negative, usable.now, np.zeros(len(places), dtype=int))
        if design.spec.hides_onsets:
            events = replace(
                events, tests=Events.of(records, design.spec).tests if records.tests else events.results
            )
        forecasts = forecasts_of(
            self.parameters, histories_of(design, records), events, self.points, self.label
        )
        for place, forecast, joined in zip(places.tolist(), forecasts, observed_from(records), strict=True):
            found = self._consult(forecast, day, place, joined)
            for name, value in far.get(ids[place], {}).items():
                found.notes.append(f"Far outside the training data: {name} = {value:g}. Check the value.")
            yield place, found
