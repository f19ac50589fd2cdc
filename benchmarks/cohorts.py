"""Cohorts with known truth, simulated without the package's own hazards. The tests use them too."""

import warnings

import numpy as np
import pandas as pd

import icjm_utils as icjm

STEP, END = 0.01, 10.0
GRID = np.arange(STEP / 2, END, STEP)
VISITS = np.arange(0, END, 0.5)

DRUG = {"column": "drug", "changes": True}
LINE = {"family": "gaussian", "transform": "log", "time": {"basis": "polynomial", "degree": 1}}
DRUG_MODEL = {"markers": {"y": LINE | {"covariates": [DRUG]}}, "hazard": {"covariates": ["x", DRUG]}}
DRUG_TRUTH = {
    ("y", "intercept"): 1.5,
    ("y", "time_1"): 0.1,
    ("y", "drug"): -np.log(2),
    ("primary", "x"): 0.4,
    ("primary", "drug"): -0.5,
    ("primary", "y:value"): 0.8,
    ("competing", "x"): 0.0,
    ("competing", "drug"): 0.3,
    ("competing", "y:value"): 0.4,
}


def first_event(hazard: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From each patient's hazard on the grid."""
    passed = np.cumsum(hazard, axis=1) * STEP > rng.exponential(size=(len(hazard), 1))
    time = GRID[passed.argmax(axis=1)] + STEP * rng.uniform(-0.5, 0.5, len(hazard))
    return np.where(passed.any(axis=1), time, np.inf)


def outcomes(onset: np.ndarray, competing: np.ndarray, censoring: np.ndarray) -> pd.DataFrame:
    """With a test every year."""
    leaving, detection = np.minimum(competing, censoring), np.ceil(onset)
    found = detection <= leaving
    return pd.DataFrame(
        {
            "patient_id": [f"p{number:05}" for number in range(len(onset))],
            "last_negative": np.where(found, detection - 1, np.floor(leaving)),
            "exit_time": np.where(found, detection, leaving),
            "status": np.where(found, 1, 2 * (competing < censoring)),
        }
    )


def drug_cohort(n: int, seed: int, waning: float = 0.0) -> icjm.Cohort:
    """Six in ten start a drug that halves the marker. The log hazard ratio of x falls by `waning` a year."""
    rng, true = np.random.default_rng(seed), DRUG_TRUTH
    x = rng.normal(size=(n, 1))
    intercept = rng.normal(true["y", "intercept"], 0.5, (n, 1))
    slope = rng.normal(true["y", "time_1"], 0.1, (n, 1))
    start = np.where(rng.random((n, 1)) < 0.6, rng.uniform(0, 5, (n, 1)), np.inf)

    def relative_hazard(cause: str) -> np.ndarray:
        of_marker = true[cause, "y:value"] * (intercept + slope * GRID - 1.5)
        return np.exp(true[cause, "x"] * x + true[cause, "drug"] * (start < GRID) + of_marker)

    onset = first_event(0.08 * relative_hazard("primary") * np.exp(-waning * x * GRID), rng)
    competing = first_event(0.03 * relative_hazard("competing"), rng)
    patients = outcomes(onset, competing, rng.uniform(3, END, n)).assign(x=x)
    time = np.hstack([np.tile(VISITS, (n, 1)), start.clip(max=2 * END)])  # the start has a row of its own
    level = intercept + slope * time + true["y", "drug"] * (time >= start)
    y = np.where(time == start, np.nan, np.exp(rng.normal(level, 0.25)))
    kept = time <= patients.exit_time.to_numpy()[:, None]
    rows = {"time": time[kept], "y": y[kept], "drug": 1.0 * (time >= start)[kept]}
    ids = patients.patient_id.to_numpy()[np.nonzero(kept)[0]]
    return icjm.Cohort(patients, pd.DataFrame({"patient_id": ids} | rows), origin="simulated")


LATE_MODEL = {"markers": {"y": LINE}, "hazard": {"covariates": ["x"]}}
LATE_TRUTH = {
    ("y", "intercept"): 1.5,
    ("y", "time_1"): 0.1,
    ("primary", "x"): 0.4,
    ("primary", "y:value"): 1.2,
    ("competing", "x"): 0.0,
    ("competing", "y:value"): 0.5,
}


def _late_population(x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each patient's intercept and slope, and his two hazards on the grid."""
    true = LATE_TRUTH
    intercept = rng.normal(true["y", "intercept"], 0.6, x.shape)
    slope = rng.normal(true["y", "time_1"], 0.1, x.shape)
    primary, competing = (
        rate * np.exp(true[cause, "x"] * x + true[cause, "y:value"] * (intercept + slope * GRID - 1.5))
        for cause, rate in (("primary", 0.13), ("competing", 0.05))
    )
    return intercept, slope, primary, competing


def late_risk(years: float) -> float:
    """The true risk of the primary event for x = 0, with the competing one set aside."""
    primary = _late_population(np.zeros((20_000, 1)), np.random.default_rng(0))[2]
    return np.mean(-np.expm1(-primary[:, years > GRID].sum(axis=1) * STEP))


def late_cohort(n: int, seed: int) -> icjm.Cohort:
    """Of n patients, a tenth are there from entry. The others join by year 6, unless an event keeps them out.

    That loses about four in ten. Earlier tests are known, and markers are measured from joining on.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    intercept, slope, *hazards = _late_population(x, rng)
    joined = rng.uniform(0, 6, n) * (rng.random(n) > 0.1)
    patients = outcomes(*(first_event(hazard, rng) for hazard in hazards), rng.uniform(6, END, n))
    patients = patients.assign(x=x, observed_from=joined)
    time = joined[:, None] + VISITS
    y = np.exp(rng.normal(intercept + slope * time, 0.25))
    ids, exit_time = patients.patient_id.to_numpy(), patients.exit_time.to_numpy()[:, None]
    selected = exit_time > joined[:, None]
    seen = selected & (time <= exit_time)
    rows = pd.DataFrame({"patient_id": ids[np.nonzero(seen)[0]], "time": time[seen], "y": y[seen]})
    who, year = np.nonzero(selected & (np.arange(END + 1) <= exit_time))
    found = (patients.status.to_numpy()[who] == 1) & (year == exit_time[who, 0])
    tests = pd.DataFrame({"patient_id": ids[who], "time": year, "result": found})
    return icjm.Cohort(patients[selected], rows, tests, origin="simulated")


SCAN_ACCURACY = {"sensitivity": 0.75, "specificity": 0.8, "never_seen": 0.2}


def scanned_cohort(n: int, seed: int) -> tuple[icjm.Cohort, pd.DataFrame]:
    """As `late_cohort`, but all are seen from entry and scanned yearly; and their true times.

    A test follows each suspicious scan, and is done at years 1, 4 and 8 regardless.
    """
    rng, (s, c, v), years = np.random.default_rng(seed), SCAN_ACCURACY.values(), np.arange(1, END)
    x = rng.normal(size=(n, 1))
    intercept, slope, *hazards = _late_population(x, rng)
    onset, competing = (first_event(hazard, rng) for hazard in hazards)
    shows = (onset[:, None] <= years) & (rng.random((n, 1)) > v)
    suspicious = rng.random(shows.shape) < np.where(shows, s, 1 - c)
    tested = suspicious | np.isin(years, [1, 4, 8])
    detection = np.where(tested & (onset[:, None] <= years), years, np.inf).min(axis=1)
    times = np.array([rng.uniform(2, END, n), detection, competing])
    ids, exit_time = np.array([f"p{number:05}" for number in range(n)]), times.min(axis=0)

    def table(time: np.ndarray, done: np.ndarray | bool, **columns: np.ndarray) -> pd.DataFrame:
        who, when = np.nonzero(done & (time <= exit_time[:, None]))
        values = {name: column[who, when] for name, column in columns.items()}
        return pd.DataFrame({"patient_id": ids[who], "time": time[when]} | values)

    patients = pd.DataFrame({"patient_id": ids, "exit_time": exit_time, "status": times.argmin(axis=0)})
    rows = table(VISITS, True, y=np.exp(rng.normal(intercept + slope * VISITS, 0.25)))
    tests, scans = table(years, tested, result=onset[:, None] <= years), table(years, True, result=suspicious)
    cohort = icjm.Cohort(patients.assign(x=x), rows, tests, scans=scans, origin="simulated")
    return cohort, patients.assign(onset=onset, competing=competing)


def gappy_cohort(n: int, seed: int, *, skewed: bool = False) -> icjm.Cohort:
    """As `late_cohort`, with all seen from entry. x goes with the marker, and three in ten lack it.

    Those are mostly patients whose first value of the marker is high. A `skewed` x is log-normal.
    """
    rng, true = np.random.default_rng(seed), LATE_TRUTH
    z = rng.normal(size=(n, 1))
    x = (np.exp(0.75 * z) - 1.32) / 1.15 if skewed else z  # with a mean of 0 and an SD of 1
    intercept = true["y", "intercept"] + 0.6 * (0.6 * z + 0.8 * rng.normal(size=(n, 1)))
    slope = rng.normal(true["y", "time_1"], 0.1, (n, 1))
    hazards = (
        rate * np.exp(true[cause, "x"] * x + true[cause, "y:value"] * (intercept + slope * GRID - 1.5))
        for cause, rate in (("primary", 0.1), ("competing", 0.05))
    )
    patients = outcomes(*(first_event(hazard, rng) for hazard in hazards), rng.uniform(3, END, n))
    level = rng.normal(intercept + slope * VISITS, 0.25)
    missing = rng.random(n) < 1 / (1 + np.exp(1.1 - 2 * (level[:, 0] - 1.5)))
    who, visit = np.nonzero(patients.exit_time.to_numpy()[:, None] >= VISITS)
    rows = {
        "patient_id": patients.patient_id.to_numpy()[who],
        "time": VISITS[visit],
        "y": np.exp(level[who, visit]),
    }
    patients = patients.assign(x=np.where(missing, np.nan, x[:, 0]), whole=x)
    return icjm.Cohort(patients, pd.DataFrame(rows), origin="simulated")


def two_sites(n: int, seed: int, *, exact: bool) -> tuple[icjm.Cohort, pd.DataFrame, dict[str, float]]:
    """A cohort, three-year forecasts, and each site's true observed over expected.

    Site a has 0.6 times the forecast's hazard and long follow-up. Site b has 1.8 times, and loses many early.
    """

    def draw(size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        at_b, hazard = np.arange(size) % 2 == 1, 0.12 * np.exp(0.7 * rng.normal(size=size))
        onset, competing = rng.exponential(1 / (hazard * np.where(at_b, 1.8, 0.6))), rng.exponential(20, size)
        forecast = hazard / (hazard + 0.05) * -np.expm1(-3 * (hazard + 0.05))
        return at_b, forecast, onset, competing, rng.uniform(0.5, np.where(at_b, 5, END))

    at_b, forecast, onset, competing, _ = draw(400_000, np.random.default_rng(0))
    case = onset < np.minimum(competing, 3)
    true = {site: case[own].sum() / forecast[own].sum() for site, own in (("a", ~at_b), ("b", at_b))}
    at_b, forecast, onset, competing, censoring = draw(n, np.random.default_rng(seed))
    patients = outcomes(onset, competing, censoring).assign(site=np.where(at_b, "b", "a"))
    if exact:
        times = np.array([censoring, onset, competing])
        patients = patients.assign(last_negative=times.min(0), exit_time=times.min(0), status=times.argmin(0))
    forecasts = patients[["patient_id"]].assign(landmark=0, mean=forecast)
    return icjm.Cohort(patients, None, origin="simulated"), forecasts, true


def followed_by_lists(fit, n, between, seed, protocol=(1, 2, 4, 6, 8, 10), **options):
    """Men who have the tests that a list asks for, made every `between` years. Scored by their true risks."""
    men, end = icjm.SimulatedPatients(fit, n, seed), protocol[-1]
    people, rows = men.patients[["patient_id", "age", "psa_density"]].assign(exit_time=13), men.measurements
    done = people[["patient_id"]].assign(time=0.0, result=0)
    for now in np.arange(between, end - 0.01, between):
        with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
            plans = icjm.plan_cohort(fit, icjm.Cohort(people, rows, done), now, protocol=protocol, **options)
        if plans.due.any():
            done = pd.concat([done, plans.loc[plans.due, ["patient_id"]].assign(time=now, result=0)])
    grid, scores = np.linspace(0, end, 1001), []

    def scored(risk, path):
        found = np.interp(path, grid, risk)
        waiting = (risk[1:] + risk[:-1]) / 2 - found[np.searchsorted(path, grid[1:]) - 1]
        return np.sum(1 - found), np.sum(waiting) * grid[1]

    risks = men.true_risk(grid)
    for risk, path in zip(risks, done.groupby("patient_id").time.agg(list), strict=True):
        scores.append([*scored(risk, path), *scored(risk, [0, *protocol[:-1]]), np.diff([*path, end]).max()])
    table = pd.DataFrame(
        scores, columns=["tests", "delay", "protocol_tests", "protocol_delay", "longest_gap"]
    )
    table[["delay", "protocol_delay"]] /= risks[:, -1].mean()
    return table
