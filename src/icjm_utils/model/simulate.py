"""Patients drawn from a model, and what a surveillance protocol would record of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import truncnorm

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY, key
from icjm_utils.errors import require_choice
from icjm_utils.model.data import Events, Histories, MarkerData
from icjm_utils.model.design import Design, untransform
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid

SCHEMES = ("paper", "clinic")

# The protocol of the paper's simulation study, in years.
END = 12.48
VISITS = np.r_[np.arange(0, 12.3, 0.25), END]
VISIT_JITTER_SD, VISIT_JITTER_LIMIT = 0.036, 0.125
BIOPSY_YEARS = (0, 0.5, 1, 2, 4, 6, 8, 10, 12, END)
MEAN_CENSORING = 5.114849
TRIALS = 12


@dataclass(frozen=True)
class Patients:
    """Everything about n simulated patients, including what no clinic could see."""

    covariates: dict[str, np.ndarray]
    histories: Histories  # every marker at every visit to the end, whatever happens to the patient
    coefficients: np.ndarray  # (n, 1, q, 1)
    primary_time: np.ndarray  # infinite if after the end
    competing_time: np.ndarray
    censoring_time: np.ndarray

    def __len__(self) -> int:
        return len(self.histories)

    @property
    def visit_times(self) -> np.ndarray:
        return self.histories.markers[0].time

    def take(self, who: np.ndarray) -> "Patients":
        covariates = {name: values[who] for name, values in self.covariates.items()}
        times = (self.primary_time[who], self.competing_time[who], self.censoring_time[who])
        return Patients(covariates, self.histories.select(who), self.coefficients[who], *times)


def draw_covariates(design: Design, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Independent draws with the training cohort's shares, or normal with its mean and SD."""
    values: dict[str, np.ndarray] = {}
    for covariate in design.spec.covariates:
        name = key(covariate.column)
        if name in design.levels and name not in values:
            levels = design.levels[name]
            values[name] = rng.choice(np.array(list(levels), dtype=object), n, p=list(levels.values()))
        elif name not in values:
            values[name] = untransform(covariate.transform, rng.normal(*design.spread[name], n))
    return values


def draw_marker(
    truth: Parameters, data: MarkerData, level: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Measurements on the model's scale around m(t) = `level`, under one parameter draw."""
    if data.marker.family == "binomial":
        return rng.binomial(data.trials.astype(int), expit(level)).astype(float)
    noise = (
        rng.standard_t(data.marker.df, level.shape) if data.marker.df else rng.standard_normal(level.shape)
    )
    return level + truth.scale(data.marker.name)[0] * noise


def draw_event_times(
    truth: Parameters, covariates: np.ndarray, coefficients: np.ndarray, end: float, rng: np.random.Generator
) -> np.ndarray:
    """Each cause's time, at which its cumulative hazard reaches an exponential draw. Shape (2, n)."""
    grid, n = fine_grid(np.array([0, end]), 0.05), len(covariates)
    times = np.empty((2, n))
    for cause, targets in enumerate(rng.exponential(size=(2, n))):
        cumulative = CumulativeHazard(truth, cause, grid)
        for who in np.array_split(np.arange(n), 1 + n // 2000):
            curves = cumulative(covariates[who], coefficients[who])[:, :, 0, 0].T
            times[cause, who] = [
                np.interp(*pair, grid, right=np.inf) for pair in zip(targets[who], curves, strict=True)
            ]
    return times


def draw_patients(
    truth: Parameters, n: int, rng: np.random.Generator, covariates: Mapping[str, np.ndarray] | None = None
) -> Patients:
    """`truth` is one parameter draw."""
    design = truth.design
    covariates = dict(draw_covariates(design, n, rng) if covariates is None else covariates)
    fixed, hazard_covariates = design.covariate_matrices(covariates, n)
    coefficients = truth.draw_coefficients(fixed, rng)
    limit = VISIT_JITTER_LIMIT / VISIT_JITTER_SD
    time = np.tile(VISITS, (n, 1))
    time[:, 1:-1] += VISIT_JITTER_SD * truncnorm.ppf(rng.random(time[:, 1:-1].shape), -limit, limit)
    markers = []
    for marker, block in zip(design.spec.markers, design.blocks, strict=True):
        trials = np.full(time.shape, float(TRIALS if marker.trials else 1))
        data = MarkerData(
            marker, time, time, trials, np.ones(time.shape, dtype=bool), design.time_basis(marker, time)
        )
        level = np.matvec(data.basis, coefficients[:, 0, block, 0])
        markers.append(replace(data, value=draw_marker(truth, data, level, rng)))
    primary, competing = draw_event_times(truth, hazard_covariates, coefficients, END, rng)
    histories = Histories(fixed, hazard_covariates, tuple(markers))
    return Patients(
        covariates, histories, coefficients, primary, competing, rng.uniform(0, 2 * MEAN_CENSORING, n)
    )


def record_events(
    primary: np.ndarray,
    competing: np.ndarray,
    censoring: np.ndarray,
    tests: np.ndarray,
    scheme: str = "clinic",
) -> Events:
    """What is recorded of true times of shape (n,), given `tests` of shape (n, tests), padded with infinity.

    Under `clinic` a test must find the event before the patient leaves. Under `paper` a patient whose
    event comes first is followed to his next test even if he would have left before it.
    """
    require_choice("scheme", scheme, SCHEMES)
    leaving = np.minimum(competing, censoring)
    detection = np.where(tests >= primary[:, None], tests, np.inf).min(axis=1)
    found = (primary if scheme == "paper" else detection) <= leaving
    exit_time = np.where(found, detection, leaving)
    negative = (tests < primary[:, None]) & (tests <= exit_time[:, None])
    status = np.where(found, PRIMARY, np.where(competing < censoring, COMPETING, CENSORED))
    return Events(np.where(negative, tests, 0).max(axis=1), exit_time, status)


def observe(
    patients: Patients,
    scheme: str,
    biopsy_years: tuple[float, ...] = BIOPSY_YEARS,
    attended: np.ndarray | bool = True,
    **description: Any,
) -> Cohort:
    """Continuous markers are measured at the visits `attended`, and binomial ones at biopsies."""
    time, is_biopsy = patients.visit_times, np.isin(VISITS, biopsy_years)
    times = patients.primary_time, patients.competing_time, np.minimum(patients.censoring_time, END)
    events = record_events(*times, time[:, is_biopsy], scheme)
    ids = np.array([f"P{i + 1:0{len(str(len(patients)))}d}" for i in range(len(patients))], dtype=object)
    followed = time <= events.exit_time[:, None]
    columns = {}
    for data in patients.histories.markers:
        if data.marker.trials:
            columns[data.marker.name] = np.where(is_biopsy, data.value, np.nan)
            columns[data.marker.trials] = np.where(is_biopsy, data.trials, np.nan)
        else:
            columns[data.marker.name] = np.where(
                attended, untransform(data.marker.transform, data.value), np.nan
            )
    rows = followed & ~np.isnan(list(columns.values())).all(axis=0)
    visits = {"patient_id": ids[np.nonzero(rows)[0]], "time": time[rows]}
    return Cohort(
        pd.DataFrame({"patient_id": ids} | vars(events) | patients.covariates),
        pd.DataFrame(visits | {name: values[rows] for name, values in columns.items()}),
        origin="simulated",
        text_columns=[name for name, values in patients.covariates.items() if values.dtype == object],
        **description,
    )
