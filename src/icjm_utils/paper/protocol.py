"""The paper's test of schedules: its visits, its test patients, and what each schedule costs them."""

from collections.abc import Mapping

import numpy as np

from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import STUDY_END, VISITS, Patients, draw_patients
from icjm_utils.paper.fitting import Result
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.policy import Policy
from icjm_utils.validation.surveillance import Clinic, simulate_surveillance

HORIZON = 10.0
CONFIRMATORY = 1.0  # the year of the biopsy that PASS required to be negative
PASS_BIOPSY_YEARS = (0, 1, 2, 4, 6, 8, 10, 12, STUDY_END)
CLINIC_VISITS = np.arange(0, HORIZON + 0.25, 0.5)  # the first is entry, which has a biopsy
CLINIC = Clinic(CLINIC_VISITS, np.searchsorted(VISITS, CLINIC_VISITS))
FIXED = {"pass": np.isin(CLINIC_VISITS, PASS_BIOPSY_YEARS), "annual": CLINIC_VISITS % 1 == 0}
TEST_PATIENTS = (100, 30, 70)  # progressed, treated, censored


def draw_test_patients(truth: Parameters, rng: np.random.Generator, tiny: bool = False) -> Patients:
    """The first patients of each kind from a pool: progressed first and by the horizon, treated, censored."""
    counts = [count // (10 if tiny else 1) for count in TEST_PATIENTS]
    size = 5 * sum(counts)
    while True:
        pool = draw_patients(truth, size, rng)
        first = np.argmin([pool.primary_time, pool.competing_time, pool.censoring_time], axis=0)
        first[(first == 0) & (pool.primary_time >= HORIZON)] = -1
        chosen = np.concatenate([np.flatnonzero(first == kind)[:count] for kind, count in enumerate(counts)])
        if len(chosen) == sum(counts):
            return pool.take(chosen)
        size *= 2


def leaving_times(test: Patients) -> np.ndarray:
    """Infinite for a man who progresses first, as the paper follows him to his detection."""
    leaving = np.minimum(test.competing_time, test.censoring_time)
    return np.where(test.primary_time < leaving, np.inf, leaving)


def schedule_outcomes(
    parameters: Parameters, test: Patients, rules: Mapping[str, Policy], points: Points
) -> Result:
    """Biopsies, with the one at entry, to detection or leaving; and delay, to detection or the horizon."""
    leaving = leaving_times(test)
    progressed = np.isinf(leaving)
    positive = (test.primary_time[:, None] <= CLINIC_VISITS) & ~test.would_miss[:, CLINIC.measured]
    paths = simulate_surveillance(
        parameters, test.histories, CLINIC, list(rules.values()), points, positive, leaving
    )
    outcomes: Result = {"progressed": progressed}
    for name, planned in (dict(zip(rules, paths, strict=True)) | FIXED).items():
        detection = np.where(planned & positive, CLINIC_VISITS, HORIZON).min(axis=1)
        biopsies = np.sum(planned & (np.minimum(detection, leaving)[:, None] >= CLINIC_VISITS), axis=1)
        outcomes[name] = {
            "biopsies": biopsies,
            "delay": detection[progressed] - test.primary_time[progressed],
        }
    return outcomes
