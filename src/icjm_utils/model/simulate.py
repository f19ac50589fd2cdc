"""Patients drawn from a model, and what a surveillance protocol would record of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from icjm_utils.cohort.cohort import Cohort, cohort_of
from icjm_utils.cohort.records import NEGATIVE, POSITIVE, Columns, Records, Tests
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, COMPETING, PRIMARY, Settings, key
from icjm_utils.cohort.table import Places
from icjm_utils.errors import require_choice
from icjm_utils.model.basis import Steps
from icjm_utils.model.covariates import constant_steps
from icjm_utils.model.data import Events, Histories, gap_data
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, draw_marker, outside_domain, transform, untransform
from icjm_utils.model.parameters import CumulativeHazard, Parameters, hazard_grid
from icjm_utils.model.results import Results, draw_misses
from icjm_utils.runs import generator

SCHEMES = ("paper", "clinic")

# The protocol of the paper's simulation study, in years.
STUDY_END = 12.48
VISITS = np.r_[np.arange(0, 12.3, 0.25), STUDY_END]
VISIT_JITTER_SD, VISIT_JITTER_LIMIT = 0.036, 0.125
BIOPSY_YEARS = (0, 0.5, 1, 2, 4, 6, 8, 10, 12, STUDY_END)
# With scans, there is one each year. A suspicious one brings a biopsy, and only these are done regardless.
BIOPSY_YEARS_WITH_SCANS = (0, 1, 4, 8, 12, STUDY_END)
MEAN_CENSORING = 5.114849
TRIALS = 12


@dataclass(frozen=True)
class Patients:
    """Everything about n simulated patients, including what no clinic could see."""

    design: Design
    covariates: dict[str, np.ndarray]
    histories: Histories  # every marker at every visit to the end, whatever happens to the patient
    coefficients: np.ndarray  # (n, 1, Q, 1)
    primary_time: np.ndarray  # infinite if after the end
    competing_time: np.ndarray
    censoring_time: np.ndarray
    test_kind: np.ndarray  # (n, visits): the kind of a test at that visit
    would_miss: np.ndarray  # (n, visits): whether that test would miss an event that is there
    suspicious: np.ndarray  # (n, visits): whether a scan at that visit would be

    def __len__(self) -> int:
        return len(self.histories)

    @property
    def visit_times(self) -> np.ndarray:
        return self.histories.markers[0].time

    def take(self, who: np.ndarray) -> "Patients":
        covariates = {name: values[who] for name, values in self.covariates.items()}
        arrays = {name: value[who] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, covariates=covariates, histories=self.histories.select(who), **arrays)

    def seen_by(self, design: Design, rng: np.random.Generator | None = None) -> Histories:
        """Their histories on another model's knots and scales, as any forecast from that model needs them.

        A covariate that only it uses is drawn as in its own cohort, and such a marker is unmeasured.
        """
        covariates, n = self.covariates, len(self)
        if design.spec.columns - set(covariates):
            covariates = draw_covariates(design, n, generator(rng)) | covariates
        drawn, markers = {key(data.marker.name): data for data in self.histories.markers}, []
        for marker in design.spec.markers:
            data = drawn.get(key(marker.name), self.histories.markers[0])
            value, present = data.value, data.present & (key(marker.name) in drawn)
            if data.marker.transform != marker.transform:
                natural = untransform(data.marker.transform, value)
                present &= ~outside_domain(marker.transform, natural)
                value = transform(marker.transform, np.where(present, natural, 1))
            seen = {"value": value * present, "present": present, "below": data.below & present}
            shifts = constant_steps(design.shifts(marker), covariates, n)
            basis = design.marker_basis(marker, data.time, shifts)
            markers.append(replace(data, marker=marker, basis=basis, shifts=shifts, **seen))
        gaps = gap_data(design, covariates, n)
        return Histories(*design.covariate_matrices(covariates, n), tuple(markers), gaps)


def draw_covariates(design: Design, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Independent draws with the training cohort's shares, or normal with its mean and SD."""
    values: dict[str, np.ndarray] = {}
    for covariate in design.spec.covariates:
        if (name := key(covariate.column)) in values:
            continue
        if name in design.levels:
            levels = design.levels[name]
            values[name] = rng.choice(np.array(list(levels), dtype=object), n, p=list(levels.values()))
        elif name in design.two_valued:
            low, high, share = design.two_valued[name]
            values[name] = np.where(rng.random(n) < share, high, low)
        else:
            values[name] = untransform(covariate.transform, rng.normal(*design.spread[name], n))
    return values


def draw_event_times(
    truth: Parameters, covariates: Steps, coefficients: np.ndarray, end: float, rng: np.random.Generator
) -> np.ndarray:
    """Each cause's time, at which its cumulative hazard reaches an exponential draw. Shape (2, n)."""
    grid, n = hazard_grid(truth, np.array([0, end]), 0.05), len(covariates)
    times = np.empty((2, n))
    for cause, targets in enumerate(rng.exponential(size=(2, n))):
        cumulative = CumulativeHazard(truth, cause, grid)
        for who in np.array_split(np.arange(n), 1 + n // 2000):
            curves = cumulative(covariates[who], coefficients[who])[:, :, 0, 0].T
            pairs = zip(targets[who], curves, strict=True)
            times[cause, who] = [np.interp(target, curve, grid, right=np.inf) for target, curve in pairs]
    if (present_at_entry := truth.chances[0, -1]) > 0:
        times[0, rng.random(n) < present_at_entry] = 0
    return times


def draw_patients(
    truth: Parameters,
    n: int,
    rng: np.random.Generator,
    covariates: Mapping[str, np.ndarray] | None = None,
    visits: np.ndarray | None = None,
) -> Patients:
    """`truth` is one parameter draw. Without `visits`, they are the study's, with their jitter."""
    design = truth.design
    covariates = dict(draw_covariates(design, n, rng) if covariates is None else covariates)
    fixed, hazard_covariates = design.covariate_matrices(covariates, n)
    coefficients, gaps = truth.draw_coefficients(fixed, rng), gap_data(design, covariates, n)
    if gaps:  # his effects are drawn given the covariates that are among them
        omega, places = truth.covariance[0, -len(gaps) :], design.gap_places
        surprise = np.hstack([gap.value / gap.basis[..., 0] for gap in gaps]) - coefficients[:, 0, places, 0]
        coefficients[:, 0, design.random, 0] += surprise @ np.linalg.solve(omega[:, -len(gaps) :], omega)
    limit = VISIT_JITTER_LIMIT / VISIT_JITTER_SD
    time = np.tile(VISITS if visits is None else visits, (n, 1))
    if visits is None:
        time[:, 1:-1] += VISIT_JITTER_SD * ndtri(rng.uniform(ndtr(-limit), ndtr(limit), time[:, 1:-1].shape))
    markers = []
    for marker, block in zip(design.spec.markers, design.blocks, strict=True):
        trials = np.full(time.shape, float(TRIALS if marker.trials else 1))
        present, below = np.ones(time.shape, dtype=bool), np.zeros(time.shape, dtype=bool)
        shifts = constant_steps(design.shifts(marker), covariates, n)
        basis = design.marker_basis(marker, time, shifts)
        data = MarkerData(marker, time, time, trials, present, below, basis, shifts)
        level = np.matvec(data.basis, coefficients[:, 0, block, 0])
        value = draw_marker(data, truth.scale(marker.name)[0], level, rng)
        if marker.name in design.limits:
            lowest = transform(marker.transform, np.array(design.limits[marker.name]))
            value, below = np.maximum(value, lowest), value < lowest
        markers.append(replace(data, value=value, below=below))
    primary, competing = draw_event_times(truth, hazard_covariates, coefficients, STUDY_END, rng)
    censoring = rng.uniform(0, 2 * MEAN_CENSORING, n)
    histories = Histories(fixed, hazard_covariates, tuple(markers), gaps)
    kind = rng.integers(design.spec.n_kinds, size=time.shape)  # one kind uses up no random numbers
    misses = draw_misses(truth.chances[0, : design.spec.n_kinds], kind, rng)
    suspicious = np.zeros(time.shape, dtype=bool)
    if design.spec.scans:
        sensitivity, specificity, never_seen = truth.chances[0, design.spec.n_kinds : -1]
        shows = (time >= primary[:, None]) & (rng.random((n, 1)) >= never_seen)
        suspicious = rng.random(time.shape) < np.where(shows, sensitivity, 1 - specificity)
    unseen = coefficients, primary, competing, censoring, kind, misses, suspicious
    return Patients(design, covariates, histories, *unseen)


def record_events(
    true: np.ndarray, tests: np.ndarray, would_miss: Any = False, kind: Any = 0, scheme: str = "clinic"
) -> Events:
    """From each status's `true` time, shape (3, n), and `tests`, (n, tests), padded with infinity.

    Under `clinic` a test must find the event before the patient leaves. Under `paper` a patient whose
    event comes first is followed to his next test even if he would have left before it, if it is positive.
    """
    require_choice("scheme", scheme, SCHEMES)
    censoring, primary, competing = true
    leaving = np.minimum(competing, censoring)
    after = (tests >= primary[:, None]) & (tests > 0)  # disease at entry is what the test at entry missed
    detection = np.where(after & np.logical_not(would_miss), tests, np.inf).min(axis=1)
    found = detection <= leaving
    if scheme == "paper":
        found |= (primary <= leaving) & (detection == np.where(after, tests, np.inf).min(axis=1))
    exit_time = np.where(found, detection, leaving)
    negative = (tests < detection[:, None]) & (tests <= exit_time[:, None])
    status = np.where(found, PRIMARY, np.where(competing < censoring, COMPETING, CENSORED))
    positive = found[:, None] & (tests == detection[:, None])
    done = np.where(negative | positive, tests, np.inf)
    results = Results(done, np.broadcast_to(kind, tests.shape), positive)
    return Events(np.where(negative, tests, 0).max(axis=1), exit_time, status, results)


def record_exactly(true: np.ndarray) -> Events:
    """The same when the primary event is seen as it happens."""
    return Events(true.min(axis=0), true.min(axis=0), true.argmin(axis=0))


def _tests(ids: np.ndarray, results: Results, kinds: list[str], name: str = "tests") -> Tests:
    done = np.isfinite(results.time)
    owner, kind = np.nonzero(done)[0], np.array(kinds or [""], dtype=object)[results.kind[done]]
    result = np.where(results.positive[done], POSITIVE, NEGATIVE)
    places = Places.made(name, ids[owner], ["kind"] * bool(kinds))
    return Tests(owner, results.time[done], result, kind, places, are_scans=name == "scans")


def patient_ids(n: int) -> np.ndarray:
    return np.array([f"P{i + 1:0{len(str(n))}d}" for i in range(n)], dtype=object)


def visits_of(
    patients: Patients, at_biopsies: Any, attended: Any, until: np.ndarray
) -> dict[str, np.ndarray]:
    """A marker with `trials` is measured `at_biopsies`, and any other at the visits `attended`."""
    columns, time = {}, patients.visit_times
    for data in patients.histories.markers:
        marker = data.marker
        measured = at_biopsies if marker.trials else attended
        columns[key(marker.name)] = np.where(measured, untransform(marker.transform, data.value), np.nan)
        if marker.trials:
            columns[key(marker.trials)] = np.where(measured, data.trials, np.nan)
        if marker.name in patients.design.limits:
            columns[key(marker.name) + BELOW_LIMIT] = np.where(measured, data.below, np.nan)
    rows = (time <= until[:, None]) & ~np.isnan(list(columns.values())).all(axis=0)
    for name in (key(entry.column) for entry in patients.design.spec.covariates if entry.changes):
        columns[name] = np.broadcast_to(patients.covariates[name][:, None], time.shape)
    visits = {"patient_id": patient_ids(len(patients))[np.nonzero(rows)[0]], "time": time[rows]}
    return visits | {name: values[rows] for name, values in columns.items()}


def observe(
    patients: Patients,
    scheme: str,
    biopsy_years: tuple[float, ...] = (),
    attended: np.ndarray | bool = True,
    **description: Any,
) -> Cohort:
    """The cohort that a clinic would record of them."""
    time, design = patients.visit_times, patients.design
    is_scan = np.isin(VISITS, range(1, 13)) & bool(design.spec.scans)
    biopsy_years = biopsy_years or (BIOPSY_YEARS_WITH_SCANS if design.spec.scans else BIOPSY_YEARS)
    is_biopsy = np.isin(VISITS, biopsy_years) | (is_scan & patients.suspicious)
    censoring, tests = np.minimum(patients.censoring_time, STUDY_END), np.where(is_biopsy, time, np.inf)
    true = np.array([censoring, patients.primary_time, patients.competing_time])
    events = record_events(true, tests, patients.would_miss, patients.test_kind, scheme)
    if design.exact_events:
        events = record_exactly(true)
    ids = patient_ids(len(patients))
    outcomes = {name: getattr(events, name) for name in ("last_negative", "exit_time", "status")}
    people = {"patient_id": ids} | outcomes | patients.covariates
    visits = visits_of(patients, is_biopsy, attended, events.exit_time)
    primary, competing = design.event_names
    scans = Results(np.where(is_scan, time, np.inf), 0 * patients.test_kind, patients.suspicious)
    records = Records(
        Columns(people, Places.made("patients", ids, people)),
        Columns(visits, Places.made("measurements", visits["patient_id"], visits)),
        np.searchsorted(ids, visits["patient_id"]),
        _tests(ids, events.tests, design.spec.kind_names) if events.tests else None,
        Settings(origin="simulated", primary_event=primary, competing_event=competing, **description),
    )
    if is_scan.any() and events.tests:
        records = records._replace(scans=_tests(ids, scans.until(events.exit_time), [], "scans"))
    return cohort_of(records)
