"""Model files that between them have every feature, and a cohort with a column for each."""

import numpy as np
import pandas as pd

import icjm_utils as icjm

FLAT = {"basis": "polynomial", "degree": 0}
LINE = {"basis": "polynomial", "degree": 1}
CORES = {"family": "binomial", "trials": "total_cores", "time": FLAT}
PSA = {"family": "gaussian", "transform": "log2p1", "time": {"basis": "natural_spline", "df": 2}}
MODELS = {
    "icjm2": "icjm2",
    "three markers": {
        "priors": "paper",
        "markers": {
            "positive_cores": CORES | {"covariates": ["site", {"column": "age", "center": 60, "power": 2}]},
            "psa": PSA | {"association": ["yearly_change"]},
            "other": {"family": "student_t", "df": 7, "time": LINE},
        },
        "hazard": {"covariates": ["site", {"column": "age", "center": 60}]},
    },
    "least": {"markers": {"positive_cores": CORES | {"association": []}}},
    "counts": {
        "priors": {"hazard_ratio_sd": 2, "smoothing": {"shape": 2, "rate": 3}},
        "markers": {
            "visits_made": {"family": "poisson", "time": LINE | {"random": False}},
            "episodes": {
                "family": "negative_binomial",
                "time": LINE,
                "association": {"competing": ["slope"]},
            },
            "pain": {
                "family": "binomial",
                "time": FLAT,
                "covariates": [{"column": "site", "reference": "b"}],
            },
        },
        "hazard": {"covariates": {"primary": ["age", "site"], "competing": ["site"]}, "knots": "even"},
        "tests": {
            "sensitivity": {"systematic": {"between": [0.5, 0.95]}, "targeted": 0.9},
            "present_at_entry": {"between": [0, 0.3]},
        },
        "scans": {"specificity": 0.8},
    },
    "limits": {
        "markers": {
            "low": {
                "family": "gaussian",
                "transform": "sqrt",
                "time": {"basis": "natural_spline", "df": 2, "random": False},
                "covariates": [{"column": "site", "over_time": True}, {"column": "age", "over_time": True}],
                "association": ["slope", "average"],
            },
            "lower": {"family": "student_t", "df": 4, "transform": "log", "time": LINE},
        },
        "tests": {"sensitivity": 0.7, "present_at_entry": 0.1},
    },
}
MODELS["changes"] = {
    "markers": {
        "psa": PSA
        | {
            "covariates": [
                {"column": "stage", "changes": True, "over_time": True},
                {"column": "weight", "changes": True},
                "age",
            ],
            "association": ["value", "value_by_time", "slope"],
        }
    },
    "hazard": {
        "covariates": {
            "primary": [{"column": "age", "over_time": True}, {"column": "stage", "changes": True}],
            "competing": [
                "age",
                {"column": "weight", "transform": "log", "changes": True, "over_time": True},
            ],
        },
        "knots": [0.1, 2, 3, 5],
        "points": 3,
    },
    "tests": {"sensitivity": 0.8},
}
MODELS["gaps"] = {
    "markers": {"psa": PSA},
    "hazard": {
        "covariates": {
            "primary": [{"column": "age", "over_time": True}, {"column": "psa_density", "transform": "log"}],
            "competing": ["age", "site"],
        }
    },
}
MODELS["one cause"] = {"markers": {"psa": PSA}, "hazard": {"covariates": ["age"]}}


def awkward_cohort(name, n=90):
    """Three blocks of patients, with exact events, exits at zero, and men without measurements."""
    rng = np.random.default_rng(3)
    cohort = icjm.simulate_cohort(icjm.published("icjm2"), n, seed=rng)
    patients, rows, tests = cohort.patients, cohort.measurements.query("patient_id > 'P06'"), cohort.tests
    patients.loc[:2, ["last_negative", "exit_time", "status"]] = [[0, 0, 0], [0, 0, 1], [0, 0, 2]]
    patients["site"] = np.resize(["a", "b", "c"], n)
    if name == "one cause":
        patients["status"] = patients.status.replace(2, 0)
    if icjm.load_spec(MODELS[name]).tests_can_miss:
        tests = tests.query("patient_id > 'P03' or patient_id == 'P02' and time == 0")
        tests = tests.assign(result=tests.result.mask(tests.patient_id == "P02", "positive"))
        tests["kind"] = rng.choice(["systematic", "targeted"], len(tests))
    else:
        exact, tests = patients.index[patients.status == 1][-3:], None
        patients.loc[exact, "last_negative"] = patients.exit_time[exact]
    low = rows.psa.clip(0.5).round(2)
    rows = rows.assign(
        other=np.where(rng.random(len(rows)) < 0.3, rng.normal(size=len(rows)), np.nan),
        visits_made=rng.poisson(low),
        episodes=rng.negative_binomial(2, 2 / (2 + low)),
        pain=rng.choice(["yes", "No", ""], len(rows)),
        low=low.astype(object).mask(low < 3, "<3"),
        lower=low.astype(object).mask(low < 2.5, "< 2.5"),
    )
    if name == "changes":
        rows["stage"] = rng.choice(["i", "ii", "iii", None], len(rows), p=[0.05, 0.05, 0.05, 0.85])
        rows["weight"] = np.where(rng.random(len(rows)) < 0.2, rng.normal(80, 9, len(rows)), np.nan)
        at_entry = patients[["patient_id"]].assign(time=0.0, stage="i", weight=rng.normal(80, 9, n))
        rows = pd.concat([at_entry, rows.query("time > 0")])
    if name in ("changes", "counts", "gaps", "least", "one cause", "three markers"):
        latest = patients.last_negative if tests is None else 0.99 * patients.exit_time
        patients["observed_from"] = latest * rng.choice([0, 0.4, 1], n)
    if name == "gaps":
        patients.loc[rng.random(n) < 0.3, "age"] = np.nan
        patients.loc[rng.random(n) < 0.3, ["psa_density", "site"]] = np.nan
    scans = None
    if name in ("counts", "changes"):
        scans = rows[["patient_id", "time"]].drop_duplicates().sample(frac=0.3, random_state=rng)
        scans["pirads"] = rng.integers(1, 6, len(scans))
    return icjm.Cohort(patients, rows, tests, scans=scans)
