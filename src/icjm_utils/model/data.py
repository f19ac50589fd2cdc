"""A cohort as the arrays that the likelihood reads."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.cohort.records import Records, Tests, observed_from
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.model.basis import BASELINE_TERMS, DEGREE, Steps, even_knots, quantile_knots
from icjm_utils.model.checks import below_limit, marker_numbers, marker_trials, number_columns
from icjm_utils.model.covariates import UNKNOWN, constant_steps, padding, recorded, steps_of
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, transform
from icjm_utils.model.results import SCAN, Results
from icjm_utils.model.spec import Marker, Spec

SHARE_BY_FIRST_KNOT = 0.05
RECORDED_TO = 0.01  # of its SD: the error of a covariate that has gaps, which weakens its effect by 0.01%


@dataclass(frozen=True)
class Histories:
    """What is known of n patients apart from their events."""

    fixed: np.ndarray  # (n, fixed terms)
    covariates: Steps  # of the hazards
    markers: tuple[MarkerData, ...]
    gaps: tuple[MarkerData, ...] = ()  # from `gap_data`

    @property
    def measured(self) -> tuple[MarkerData, ...]:
        """All that is recorded of a patient's coefficients."""
        return self.markers + self.gaps

    def __len__(self) -> int:
        return len(self.fixed)

    def select(self, patients: Any = slice(None), until: Any = np.inf) -> "Histories":
        """Some of the patients, with nothing later than `until`: one time, or a column of their own."""
        markers = tuple(marker.select(patients, until) for marker in self.markers)
        gaps = tuple(gap.select(patients) for gap in self.gaps)
        return Histories(self.fixed[patients], self.covariates[patients].until(until), markers, gaps)


def results_of(rows: Tests, n: int, kind: Any) -> Results:
    present = padding(rows.owner, n)
    results = Results(np.full(present.shape, np.inf), np.zeros(present.shape, int), np.zeros_like(present))
    results.time[present], results.kind[present], results.positive[present] = rows.time, kind, rows.positive
    return results


def scans_of(records: Records) -> Results:
    n = len(records.ids)
    return results_of(records.scans, n, SCAN) if records.scans else Results.negative(np.zeros((n, 0)))


@dataclass(frozen=True)
class Events:
    """The paper's T_i and delta_i, each of shape (n,).

    A censored patient is known to be free of the primary event at `last_negative` and of the competing
    one at `exit_time`, which is also what a forecast conditions on. Under a model that hides onsets he is
    not, and `tests` has all his results.
    """

    last_negative: np.ndarray
    exit_time: np.ndarray
    status: np.ndarray
    tests: Results | None = None
    on_joining: "Events | None" = None  # if anyone joined late: each patient's record at `observed_from`

    @classmethod
    def of(cls, records: Records, spec: Spec | None = None) -> Self:
        """With a `spec`, they include the tests, by its kinds."""
        events, joined = cls._recorded(records, spec), observed_from(records)
        if not joined.any():
            return events
        last_negative = joined.copy()
        if tests := records.tests:
            last_negative[:], before = 0, tests.time <= joined[tests.owner] + SAME_TIME
            np.maximum.at(last_negative, tests.owner[before], tests.time[before])
        then = Events(last_negative, joined, np.full(len(joined), CENSORED))
        if events.tests:
            then = replace(then, tests=events.tests.until(joined) if tests else then.results)
        return replace(events, on_joining=then)

    @classmethod
    def _recorded(cls, records: Records, spec: Spec | None) -> Self:
        columns = records.patients.values
        events = cls(columns["last_negative"], columns["exit_time"], columns["status"])
        if spec is None:
            return events
        if records.tests is None:
            return replace(events, tests=events.results)
        tests, names = records.tests, spec.kind_names
        if not names:
            tests = tests.without_kinds()
        kind = np.array([names.index(name) if names else 0 for name in tests.kind], dtype=int)
        results = results_of(tests, len(records.ids), kind)
        return replace(events, tests=results.beside(scans_of(records)) if spec.scans else results)

    @classmethod
    def event_free(
        cls, last_negative: np.ndarray, untreated_until: float, tests: Results | None = None
    ) -> Self:
        n = len(last_negative)
        return cls(last_negative, np.full(n, float(untreated_until)), np.full(n, CENSORED), tests)

    @property
    def observed_from(self) -> np.ndarray:
        return self.on_joining.exit_time if self.on_joining else np.zeros(len(self.status))

    @property
    def outcomes(self) -> list[np.ndarray]:
        """What tells one cohort's events from another's."""
        late = [self.observed_from] if self.on_joining else []
        return [self.last_negative, self.exit_time, self.status, *late]

    @property
    def exact(self) -> np.ndarray:
        """The patients whose primary event was seen as it happened."""
        return (self.status == PRIMARY) & (self.last_negative == self.exit_time)

    @property
    def results(self) -> Results:
        """Without a table of tests, the last negative one stands for them all, which suits perfect tests."""
        if self.tests is not None:
            return self.tests
        found = (self.status == PRIMARY) & ~self.exact
        time = np.column_stack([self.last_negative, np.where(found, self.exit_time, np.inf)])
        return Results(time, np.zeros(time.shape, int), np.column_stack([np.zeros_like(found), found]))

    def select(self, patients: Any) -> "Events":
        tests = self.tests and self.tests.select(patients)
        then = self.on_joining and self.on_joining.select(patients)
        columns = self.last_negative[patients], self.exit_time[patients], self.status[patients]
        return Events(*columns, tests, then)


def _first_knot(events: Events) -> float:
    """Zero, or the time by which the cohort has on average held a small share of its patients.

    The baseline is held before it. Left free there, it could rise until few patients would be selected,
    which the data hardly contradict and the integral for that chance cannot follow.
    """
    if not events.on_joining:
        return 0.0
    times = np.linspace(0, events.exit_time.max(), 2001)
    joined = np.searchsorted(np.sort(events.observed_from), times, side="right")
    shares = (joined - np.searchsorted(np.sort(events.exit_time), times)) / len(events.status)
    mean_so_far = np.cumsum(shares) / np.arange(1, len(times) + 1)
    return float(times[np.argmax(mean_so_far >= min(SHARE_BY_FIRST_KNOT, mean_so_far.max() / 2))])


def hazard_knots(spec: Spec, events: Events) -> tuple[float, ...]:
    interior = BASELINE_TERMS - DEGREE - 1
    start = _first_knot(events)
    end = float(events.exit_time.max())
    if not isinstance(spec.knots, str):
        return start, *(knot for knot in spec.knots if start + SAME_TIME < knot < end - SAME_TIME), end
    times = np.r_[events.last_negative, events.exit_time] - start
    knots = even_knots(interior, end - start)
    if spec.knots == "quantile":
        knots = quantile_knots(times[times >= 0], interior, end - start)
    return *(start + knot for knot in knots[:-1]), end


def unobserved_years(events: Events) -> tuple[tuple[float, float], ...]:
    """The periods before the last exit in which nobody is in the cohort."""
    order = np.argsort(events.observed_from)
    left = np.maximum.accumulate(np.r_[0, events.exit_time[order]])[:-1]
    gaps = np.column_stack([left, events.observed_from[order]])
    return tuple((start, stop) for start, stop in gaps.tolist() if start < stop)


def cohort_digest(spec: Spec, records: Records) -> str:
    """A checksum of the data that this model reads. No id or value can be recovered from it."""
    events, visits = Events.of(records, spec), records.measurements.values
    columns = events.outcomes
    columns += vars(events.results).values() if spec.tests_can_miss or spec.scans else []
    for covariate in spec.covariates:
        rows = recorded(covariate, records)
        columns += rows if covariate.changes else [rows.values]
    for marker in spec.markers:
        values = marker_numbers(marker, records)
        trials = marker_trials(marker, records)
        parts = records.owner, visits["time"], values, trials, below_limit(records, marker.name)
        columns += [part[~np.isnan(values)] for part in parts]
    digest = hashlib.sha256()
    for column in columns:  # in single precision, so that the same cohort from another format matches
        is_text = column.dtype == object
        digest.update(repr(column.tolist()).encode() if is_text else column.astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def of_outcomes(spec: Spec, records: Records) -> dict[str, Any]:
    """The fields of a `Design` that a recalibration takes from its new cohort too."""
    events = Events.of(records)
    return {
        "hazard_knots": hazard_knots(spec, events),
        "n_causes": 2 if (events.status == COMPETING).any() else 1,
        "unobserved": unobserved_years(events),
        "event_names": records.settings.event_names,
        "cohort_digest": cohort_digest(spec, records),
    }


def learn_design(spec: Spec, records: Records) -> Design:
    """Knots, levels and spreads from a training cohort."""
    events, visits = Events.of(records), records.measurements.values
    time_knots, limits, levels, two_valued = {}, {}, {}, {}
    for marker in spec.markers:
        values = marker_numbers(marker, records)
        if marker.basis == "natural_spline":
            times, end = visits["time"][~np.isnan(values)], float(events.exit_time.max())
            time_knots[marker.name] = quantile_knots(times, marker.time_terms - 1, end)
        if (below := below_limit(records, marker.name) & ~np.isnan(values)).any():
            limits[marker.name] = float(np.median(values[below]))
    for covariate in sorted(spec.covariates, key=lambda covariate: covariate.changes):
        name, rows = key(covariate.column), recorded(covariate, records)
        values, distinct = rows.values[rows.is_first], sorted(set(rows.values))
        if values.dtype == object:
            if pd.isna(records.patients.values.get(name, [])).any():  # so that it is never the reference
                distinct.sort(key=lambda level: level == UNKNOWN)
            levels[name] = {level: float(np.mean(values == level)) for level in distinct}
        elif len(distinct) == 2:
            two_valued[name] = float(distinct[0]), float(distinct[1]), float(np.mean(values == distinct[1]))
    scaled = {name: transform(scale, rows.values) for name, scale, rows in number_columns(spec, records)}
    spread = {name: (float(each.mean()), float(each.std())) for name, each in scaled.items()}
    learnt: dict[str, Any] = {"levels": levels, "spread": spread, "two_valued": two_valued, "limits": limits}
    exact = bool(events.exact[events.status == PRIMARY].all())
    design = Design(spec, time_knots, exact_events=exact, **learnt, **of_outcomes(spec, records))
    return design.with_gaps(records.patients.values)


def gap_data(design: Design, values: Mapping[str, np.ndarray], n: int) -> tuple[MarkerData, ...]:
    """Each as a constant marker, measured once if at all.

    It is scaled so that its tiny error has an SD of 1.
    """
    found, zeros, no_shifts = [], np.zeros((n, 1)), constant_steps([], {}, n)
    for term, (mean, sd) in zip(design.gap_terms, design.gaps.values(), strict=True):
        assert term.covariate
        marker = Marker(
            f"recorded {term.name}", "gaussian", None, None, "none", "polynomial", 0, True, (), ((), ())
        )
        present, scale = pd.notna(values[key(term.covariate.column)])[:, None], 1 / (RECORDED_TO * sd)
        value = np.where(present, scale * (term.column(values, n)[:, None] - mean), 0)
        basis = np.full((n, 1, 1), scale)
        found.append(MarkerData(marker, zeros, value, 1.0 * present, present, zeros > 0, basis, no_shifts))
    return tuple(found)


def histories_of(design: Design, records: Records) -> Histories:
    n, visits = len(records.ids), records.measurements.values
    markers = []
    for marker in design.spec.markers:
        values = marker_numbers(marker, records)
        measured = ~np.isnan(values)
        present = padding(records.owner[measured], n)
        time, value, trials = np.zeros((3, *present.shape))
        time[present] = visits["time"][measured]
        value[present] = transform(marker.transform, values[measured])
        trials[present] = marker_trials(marker, records)[measured]
        below = np.zeros_like(present)
        below[present] = below_limit(records, marker.name)[measured]
        shifts = steps_of(design.shifts(marker), records)
        basis = design.marker_basis(marker, time, shifts)
        markers.append(MarkerData(marker, time, value, trials, present, below, basis, shifts))
    own = records.patients.values
    steps = design.at_the_gaps_means(steps_of(design.hazard_covariates, records))
    assert design.with_gaps(own) is design, "A covariate is missing, and the design has no gap for it."
    return Histories(design.fixed_columns(own, n), steps, tuple(markers), gap_data(design, own, n))


def arrays_of(design: Design, records: Records) -> tuple[Histories, Events]:
    events = Events.of(records, design.spec if design.spec.hides_onsets else None)
    return histories_of(design, records), events
