"""Simulate data/pass_synthetic, the stand-in for the Canary PASS records. Run by `make data`.

The model is the published ICJM 2, unchanged. Only the observation process is set to resemble Table S1,
from its expectations over 20,000 patients rather than from any one draw.
"""

import sys
from dataclasses import replace

import numpy as np

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.simulate import STUDY_END, VISITS, draw_patients, observe

SEED = 1
PATIENTS = 833
PASS_BIOPSIES = (0, 1, 2, 4, 6, 8, 10, 12, STUDY_END)
CENSORING_MEAN, CENSORING_SHAPE = 5.3, 4  # a gamma distribution, in years
ATTENDANCE = 0.53  # the share of quarterly PSA visits after entry that take place


def simulate() -> icjm.Cohort:
    rng = np.random.default_rng(SEED)
    patients = draw_patients(draws_of(icjm.published("icjm2")), PATIENTS, rng)
    censoring = rng.gamma(CENSORING_SHAPE, CENSORING_MEAN / CENSORING_SHAPE, PATIENTS)
    attended = (rng.random((PATIENTS, len(VISITS))) < ATTENDANCE) | (VISITS == 0)
    cohort = observe(replace(patients, censoring_time=censoring), "clinic", PASS_BIOPSIES, attended)
    # Recorded as a clinic would: whole years of age, and a PSA assay that reads down to 0.01 ng/ml.
    people = cohort.patients.round({"last_negative": 3, "exit_time": 3, "age": 0, "psa_density": 3})
    visits = cohort.measurements.round({"time": 3, "psa": 2})
    return icjm.Cohort(
        people, visits.assign(psa=visits.psa.clip(0.01)), name="stand-in for PASS", origin="simulated"
    )


if __name__ == "__main__":
    simulate().save(sys.argv[1], overwrite=True)
