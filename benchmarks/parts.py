"""One measurement of whichever `icjm_utils` is on the path, printed as JSON. `run.py` calls this."""

import importlib
import json
import os
import resource
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import icjm_utils as icjm

DATA = Path(__file__).parents[1] / "data"
FIRST_RELEASE = not hasattr(icjm, "pymc_model")
SHORT = {"chains": 2, "tune": 400, "draws": 500}
fit_model = partial(icjm.fit_model, progress=False)
warnings.simplefilter("ignore", UserWarning)  # the diagnostics are among the results

type Figures = dict[str, float]


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """Its result, its wall time and its CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    return function(), time.perf_counter() - wall, time.process_time() - cpu


def fastest(function: Callable[[], Any], number: int) -> float:
    function()
    return min(timeit.repeat(function, number=number, repeat=5)) / number


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def simulated(n: int, model: str = "icjm1", seed: int = 1) -> Any:
    """With the kernel compiled and every library imported."""
    fit_model(
        icjm.simulate_cohort(icjm.published("icjm1"), 100, seed=1), "icjm1", 1, chains=2, tune=20, draws=10
    )
    return icjm.simulate_cohort(icjm.published(model), n, seed=seed)


def efficiency(n: int) -> Figures:
    """ICJM 1 on one core, set-up and warm-up counted, as a mean over seeds. The largest has short chains."""
    cohort, runs = simulated(n), []
    options = SHORT if n < 5000 else {"chains": 2, "tune": 150, "draws": 250}
    for seed in range({300: 3, 833: 2}.get(n, 1)):
        fit, _, cpu = timed(partial(fit_model, cohort, "icjm1", seed, cores=1, **options))
        runs.append([cpu, fit.diagnostics.ess_bulk, fit.idata["sample_stats"]["n_steps"].mean().item()])
    cpu, ess, steps = np.mean(runs, axis=0)
    return {
        "cpu_s": cpu,
        "least_ess": ess,
        "ess_a_cpu_s": ess / cpu,
        "steps_a_draw": steps,
        "peak_mb": peak_mb(),
    }


def waiting(name: str) -> Figures:
    """Wall time to a fit on every core: by "auto", or by the default of a release without it."""
    simulated(1)
    cohort, model = icjm.read_cohort(DATA / name), DATA / "pbc/model.yml" if name == "pbc" else "icjm1"
    options, seeds = ({}, 1) if FIRST_RELEASE else ({"draws": "auto"}, 3)
    runs = [timed(partial(fit_model, cohort, model, seed, **options)) for seed in range(seeds)]
    return {
        "wall_s": np.mean([run[1] for run in runs]),
        "converged": np.mean([run[0].converged for run in runs]),
    }


def cores(n: int) -> Figures:
    """The default fit on one core and on two."""
    cohort = simulated(n)
    one, two = (timed(partial(fit_model, cohort, "icjm1", 1, cores=count))[1] for count in (1, 2))
    return {"one_core_s": one, "two_cores_s": two, "speed_up": one / two}


def replicate(count: int) -> Figures:
    """CPU time of one replicate of the study, as a Dask worker runs it."""
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        os.execve(
            sys.executable,
            [sys.executable, *sys.argv],
            os.environ | {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)},
        )
    simulation = importlib.import_module(
        f"icjm_utils.{'study' if FIRST_RELEASE else 'paper'}.replicate"
    ).simulation
    with threadpool_limits(1):
        simulation(0, "paper", "icjm1", 1, True)
        return {
            "cpu_s": np.mean(
                [timed(partial(simulation, number, "paper", "icjm1", 1, False))[2] for number in range(count)]
            )
        }


def planning(model: str) -> Figures:
    """A forecast from a full posterior and its plan, for a man with nine PSA values and 20 visits."""
    if FIRST_RELEASE and model != "icjm1":
        return {}
    fit = fit_model(simulated(300, model), icjm.published(model).spec, 1, chains=2, tune=150, draws=200)
    history = pd.DataFrame({"time": np.linspace(0, 0.5, 9), "psa": np.linspace(5, 6, 9)})
    tests = {"last_negative": 0.25} if model == "icjm1" else {"negative_tests": [0.25]}

    def plan(**options: Any) -> None:
        forecast = fit.predict(history, {"age": 64, "psa_density": 0.11}, now=0.5, seed=1, **tests)
        icjm.plan_schedule(forecast, np.arange(0.5, 10.1, 0.5), 1.5, **options)

    methods = {"threshold": None, "exact": None, "cost": 5}
    guards = {"required": [1], "max_gap": 3} if hasattr(icjm.Fit, "assuming") else {}
    return {
        f"{name}{suffix}_ms": 1e3 * fastest(partial(plan, method=name, delay_price=price, **options), 3)
        for suffix, options in (("", {}), ("_safeguarded", guards))
        for name, price in methods.items()
    }


def missing(n: int) -> Figures:
    """One cohort, fitted with a sensitivity of 0.75 and of 1."""
    if FIRST_RELEASE:
        return {}
    cohort, spec = simulated(n, "mcicjm75"), icjm.published("mcicjm75").spec.to_dict()
    missed, perfect = (
        timed(partial(fit_model, cohort, spec | {"tests": {"sensitivity": r}}, 1, **SHORT))[2]
        for r in (0.75, 1)
    )
    return {"missing_cpu_s": missed, "perfect_cpu_s": perfect, "cost_ratio": missed / perfect}


def kinds(n: int) -> Figures:
    """One cohort with perfect tests; with two kinds and disease at entry; and with priors on those."""
    if not hasattr(icjm.Fit, "assuming"):
        return {}
    known = {"sensitivity": {"systematic": 0.65, "targeted": 0.9}, "present_at_entry": 0.15}
    priors = {
        "sensitivity": {"systematic": {"between": [0.5, 0.8]}, "targeted": {"between": [0.8, 1]}},
        "present_at_entry": {"between": [0, 0.3]},
    }
    simulated(1)
    truth = icjm.published("mcicjm75").assuming(**known)
    cohort, spec = icjm.simulate_cohort(truth, n, seed=1), truth.spec.to_dict()
    perfect, fixed, estimated = (
        timed(partial(fit_model, cohort, spec | {"tests": tests}, 1, **SHORT))[2]
        for tests in ({}, known, priors)
    )
    return {"perfect_cpu_s": perfect, "fixed_ratio": fixed / perfect, "estimated_ratio": estimated / perfect}


def changing(n: int) -> Figures:
    """One covariate that changes in both hazards and the marker, with one change a man or ten on average."""
    if not hasattr(icjm.Forecast, "draws"):
        return {}
    from cohorts import DRUG

    cohort, rng, found = simulated(n), np.random.default_rng(1), {}
    patients, rows = cohort.patients, cohort.measurements
    spec = icjm.load_spec("icjm1").to_dict()
    spec["markers"]["psa"]["covariates"].append(DRUG)
    spec["hazard"]["covariates"].append(DRUG)
    options = SHORT if n < 5000 else {"chains": 2, "tune": 150, "draws": 250}
    for name, changes in (("none", 0), ("one", 1), ("ten", 10)):
        switches = rng.random(len(rows)) < changes * n / (len(rows) - n)
        drug = pd.Series(switches & (rows.time > 0)).groupby(rows.patient_id).cumsum() % 2
        own = icjm.Cohort(patients, rows.assign(drug=drug))
        runs = [
            timed(partial(fit_model, own, spec if changes else "icjm1", seed, cores=1, **options))
            for seed in range({300: 3, 833: 2}.get(n, 1))
        ]
        found[f"{name}_cpu_s"] = np.mean([cpu for _, _, cpu in runs])
        found[f"{name}_least_ess"] = np.mean([fit.diagnostics.ess_bulk for fit, _, _ in runs])
        found[f"{name}_peak_mb"] = peak_mb()
    return found


def recalibrating(n: int) -> Figures:
    """CPU time to recalibrate published means and a default fit's 4,000 draws, beside that of a fit."""
    if FIRST_RELEASE:
        return {}
    posterior, cohort = fit_model(simulated(300), "icjm1", 1), simulated(n, seed=2)
    found = {"fit_auto_s": timed(partial(fit_model, cohort, "icjm1", 1, draws="auto"))[2]}
    for name, fit in (("published", icjm.published("icjm1")), ("posterior", posterior)):
        local, _, found[f"{name}_s"] = timed(partial(fit.recalibrate, cohort, 1, progress=False))
        found[f"{name}_least_ess"] = local.diagnostics.ess_bulk
    return found


def _recovery(fit: Any, truth: dict[tuple[str, str], float]) -> Figures:
    table, found = fit.summary().set_index(["submodel", "term"]), {}
    for term, true in truth.items():
        row, name = table.loc[term], " ".join(term)
        found[f"{name}: bias_in_sds"] = (row["mean"] - true) / row.sd
        found[f"{name}: covered_percent"] = 100.0 * (row.lower <= true <= row.upper)
    return found


def _late_fits(seed: int) -> Figures:
    from cohorts import LATE_MODEL, LATE_TRUTH, late_cohort, late_risk

    cohort, true, found = late_cohort(600, seed), late_risk(5), {}
    ignored = icjm.Cohort(cohort.patients.drop(columns="observed_from"), cohort.measurements)
    for name, own in (("allowed", cohort), ("ignored", ignored)):
        fit = fit_model(own, LATE_MODEL, seed, draws="auto", chains=2, cores=1)
        risk = fit.predict(None, {"x": 0}, last_negative=0, now=0, seed=seed).draws([5])
        lower, upper = np.quantile(risk, [0.025, 0.975], method="weibull")
        figures = _recovery(fit, LATE_TRUTH) | {
            "risk: bias_percent": 100 * (risk.mean() - true),
            "risk: covered_percent": 100.0 * (lower <= true <= upper),
            "converged_percent": 100.0 * fit.converged,
            "selection_error_thousandths": 1e3 * fit.idata["sample_stats"].attrs.get("selection_error", 0),
        }
        found |= {f"{name}, {measure}": value for measure, value in figures.items()}
    return found | {"lost_percent": 100 * (1 - len(cohort) / 600), "true_risk_percent": 100 * true}


def late(cohorts: int) -> Figures:
    """Recovery in cohorts of 600 that lose four in ten before they join, with and without allowing for it."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(_late_fits, range(cohorts))).mean().to_dict()


def joining(n: int) -> Figures:
    """ICJM 1 for men who all join between years 1 and 4, beside the same men observed from entry."""
    if not hasattr(icjm.Forecast, "draws"):
        return {}
    cohort, found = simulated(2 * n), {}
    patients = cohort.patients.assign(observed_from=np.random.default_rng(1).uniform(1, 4, 2 * n))
    patients = patients.query("exit_time > observed_from").head(n)
    tables = [
        table[table.patient_id.isin(patients.patient_id)] for table in (cohort.measurements, cohort.tests)
    ]
    options = SHORT if n < 5000 else {"chains": 2, "tune": 150, "draws": 250}
    for name, own in (("nobody", patients.drop(columns="observed_from")), ("everyone", patients)):
        fit, _, cpu = timed(partial(fit_model, icjm.Cohort(own, *tables), "icjm1", 1, cores=1, **options))
        found |= {f"{name}_cpu_s": cpu, f"{name}_least_ess": fit.diagnostics.ess_bulk}
    error = 1e3 * fit.idata["sample_stats"].attrs["selection_error"]
    return found | {"patients": len(patients), "selection_error_thousandths": error, "peak_mb": peak_mb()}


def _drug_fits(seed: int) -> dict[str, float]:
    import jupytext
    from cohorts import DRUG_MODEL, DRUG_TRUTH, drug_cohort
    from scipy import stats

    names = {"np": np, "stats": stats}
    for cell in jupytext.read(DATA.parent / "notebooks/30_own_cohort.py").cells:
        if "proportional" in cell.metadata.get("tags", []):
            exec(cell.source, names)
    cohort, spec = drug_cohort(400, seed), icjm.load_spec(DRUG_MODEL)
    fit, wider = (
        fit_model(cohort, model, seed, draws="auto", cores=1)
        for model in (spec, names["with_time_slopes"](spec))
    )
    found = {
        "converged_percent": 100.0 * fit.converged,
        "wider_converged_percent": 100.0 * wider.converged,
        "self_check_warned_percent": 100.0 * bool(fit.notes),
        "false_alarm_percent": 100.0 * (names["wald_test"](wider, fit.summary())[1] < 0.05),
    }
    return found | _recovery(fit, DRUG_TRUTH)


def drug(cohorts: int) -> Figures:
    """Recovery in cohorts of 400 where a drug halves the marker, and notebook 31's check of the hazards."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(_drug_fits, range(cohorts))).mean().to_dict()


def _beside_truth(name: str, lower: float, mean: float, upper: float, true: float) -> Figures:
    return {
        f"{name}: bias_percent": 100 * (mean - true),
        f"{name}: covered_percent": 100.0 * (lower <= true <= upper),
    }


def _scanned_fits(seed: int) -> Figures:
    from cohorts import LATE_MODEL, LATE_TRUTH, SCAN_ACCURACY, scanned_cohort

    (cohort, truth), found, rng = scanned_cohort(400, seed), {}, np.random.default_rng(seed)
    options = {"chains": 2, "cores": 1, "min_ess": 500, "progress": False}
    men = cohort.patients.merge(truth).query("status == 0")
    tables = [
        dict(list(each.groupby("patient_id"))) for each in (cohort.measurements, cohort.tests, cohort.scans)
    ]
    for name, scans in (("ignored", "ignore"), ("used", {})):
        fit, risks = fit_model(cohort, LATE_MODEL | {"scans": scans}, seed, **options), []
        for _, man in men.iterrows():
            rows, tests, own = (table[man.patient_id] for table in tables)
            known = {"negative_tests": tests.time, "scans": own if fit.spec.scans else None, "seed": seed}
            risks.append(fit.predict(rows, man, now=man.exit_time, **known).draws([man.exit_time])[:, 0])
        shares = np.mean(rng.random((20, *np.shape(risks))) < risks, axis=1)  # with each man's own luck
        true = np.mean(men.onset <= men.exit_time)
        figures = _beside_truth(
            "risk", np.quantile(shares, 0.025), np.mean(risks), np.quantile(shares, 0.975), true
        )
        figures |= _recovery(fit, LATE_TRUTH) | {"converged_percent": 100.0 * fit.converged}
        found |= {f"{name}, {measure}": value for measure, value in figures.items()}
    found |= _recovery(fit, {("scans", name): value for name, value in SCAN_ACCURACY.items()})
    s, c, v = (fit.idata["posterior"][f"scans_{name}"].to_numpy().ravel() for name in SCAN_ACCURACY)
    overall = (1 - v) * s + v * (1 - c)
    found |= {f"{name}: sd_percent": 100 * each.std() for name, each in zip("scv", (s, c, v), strict=True)}
    found |= {"overall: sd_percent": 100 * overall.std(), "s with v: correlation": np.corrcoef(s, v)[0, 1]}
    result = icjm.validate(fit, cohort, [2], 3, seed, **options)
    ratio = result.accuracy.set_index("measure").loc["observed_expected"]
    at_risk = result.forecasts.merge(truth).query("onset > 2")
    true = np.sum(at_risk.onset <= at_risk.competing.clip(upper=5)) / at_risk.risk.sum()
    found |= _beside_truth("observed over expected", ratio.lower, ratio.estimate, ratio.upper, true)
    return found | {"true_risk_percent": 100 * np.mean(men.onset <= men.exit_time)}


def scanned(cohorts: int) -> Figures:
    """Recovery in cohorts of 400 whose scans prompt tests, with and without the scans."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(_scanned_fits, range(cohorts))).mean().to_dict()


def scanning(n: int) -> Figures:
    """ICJM 1 for men with a scan a year, with their accuracy estimated, beside the same fit without them."""
    simulated(1)
    truth = icjm.published("icjm1").assuming(
        scans={"sensitivity": 0.75, "specificity": 0.8, "never_seen": 0.2}
    )
    cohort, found = icjm.simulate_cohort(truth, n, seed=1), {}
    options = SHORT if n < 5000 else {"chains": 2, "tune": 150, "draws": 250}
    for name, scans in (("without", "ignore"), ("with", {})):
        model = truth.spec.to_dict() | {"scans": scans}
        fit, _, cpu = timed(partial(fit_model, cohort, model, 1, cores=1, **options))
        found |= {f"{name}_cpu_s": cpu, f"{name}_least_ess": fit.diagnostics.ess_bulk}
    return found | {"peak_mb": peak_mb()}


def _gappy_fits(skewed: bool, seed: int) -> Figures:
    from cohorts import LATE_MODEL, LATE_TRUTH, gappy_cohort

    cohort = gappy_cohort(400, seed, skewed=skewed)
    patients, rows = cohort.patients, cohort.measurements
    routes = {
        "integrated": patients,
        "no gaps": patients.assign(x=patients.whole),
        "median": patients.fillna({"x": patients.x.median()}),
        "complete cases": patients.dropna(),
    }
    found = {"missing_percent": 100 * patients.x.isna().mean()}
    for name, own in routes.items():
        each = icjm.Cohort(own, rows[rows.patient_id.isin(own.patient_id)])
        fit, _, cpu = timed(partial(fit_model, each, LATE_MODEL, seed, chains=2, cores=1, min_ess=500))
        figures = _recovery(fit, LATE_TRUTH) | {"converged_percent": 100.0 * fit.converged, "cpu_s": cpu}
        found |= {f"{name}, {measure}": value for measure, value in figures.items()}
    return found


def gaps(covariate: str) -> Figures:
    """Recovery in 100 cohorts of 400 with a "normal" or a "skewed" covariate that three in ten lack."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return (
            pd.DataFrame(pool.map(partial(_gappy_fits, covariate == "skewed"), range(100))).mean().to_dict()
        )


def lacking(n: int) -> Figures:
    """ICJM 1 with a quarter of the PSA densities missing, beside the same cohort with none."""
    cohort, found = simulated(n), {}
    gappy = cohort.patients.assign(psa_density=lambda men: men.psa_density.mask(men.index % 4 == 0))
    for name, patients in (("whole", cohort.patients), ("gaps", gappy)):
        own = icjm.Cohort(patients, cohort.measurements, cohort.tests)
        fit, _, cpu = timed(partial(fit_model, own, "icjm1", 1, cores=1, **SHORT))
        found |= {f"{name}_cpu_s": cpu, f"{name}_least_ess": fit.diagnostics.ess_bulk}
    return found


def _sites_covered(seed: int) -> Figures:
    from cohorts import two_sites

    found = {}
    for weights in ("censoring", "model"):
        cohort, forecasts, true = two_sites(600, seed, exact=weights == "censoring")
        options = {"weights": weights, "by": "site", "chains": 2, "cores": 1, "progress": False}
        result = icjm.validate(forecasts, cohort, [0], 3, seed, **options)
        table = result.accuracy.query("measure == 'observed_expected'").set_index("group")
        for site, value in true.items():
            found[f"{weights}, {site}: bias_percent"] = 100 * (table.estimate[site] / value - 1)
            found[f"{weights}, {site}: covered_percent"] = 100.0 * (
                table.lower[site] <= value <= table.upper[site]
            )
    return found | {"converged_percent": 100.0 * result.converged}


def subgroups(cohorts: int) -> Figures:
    """Observed over expected at two sites of 300 patients, which differ in risk and in follow-up."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(_sites_covered, range(1, cohorts + 1))).mean().to_dict()


def by_site(n: int) -> Figures:
    """CPU time of `validate` by a column of three sites."""
    cohort = simulated(n, seed=2)
    cohort = icjm.Cohort(cohort.patients.assign(site=np.resize(list("abc"), n)), cohort.measurements)
    validate = partial(icjm.validate, icjm.published("icjm1"), cohort, [1, 3], 3, by="site", progress=False)
    return {"cpu_s": np.mean([timed(partial(validate, seed=seed))[2] for seed in (1, 2)])}


def table(n: int) -> Figures:
    """A table of forecasts, validated with censoring weights."""
    if not hasattr(icjm.Fit, "assuming"):
        return {}
    rng = np.random.default_rng(1)
    men = pd.DataFrame(
        {"patient_id": range(n), "exit_time": rng.uniform(0, 8, n), "status": rng.integers(3, size=n)}
    )
    cohort, forecasts = icjm.Cohort(men, None, exact_events=True), men.assign(landmark=0, mean=rng.random(n))
    seconds = timed(lambda: icjm.validate(forecasts, cohort, [0], 3, 1, weights="censoring"))[1]
    return {"validate_s": seconds, "peak_mb": peak_mb()}


def _core_ratio_error(number: int) -> dict[str, float]:
    truth, rng = icjm.published("icjm2"), np.random.default_rng([1, number])
    with threadpool_limits(1):
        cohort = icjm.simulate_cohort(truth, 3000, seed=rng)
        fit = icjm.fit_model(cohort, truth.spec, rng, chains=2, cores=1, draws="auto", progress=False)
    term = "submodel == 'primary' and term == 'positive_cores:value'"
    found, true = fit.summary().query(term).iloc[0], truth.summary().query(term)["mean"].item()
    return {
        "bias_percent": 100 * (found["mean"] / true - 1),
        "covered_percent": 100.0 * (found.lower <= true <= found.upper),
        "converged_percent": 100.0 * fit.converged,
    }


def core_ratio(cohorts: int) -> Figures:
    """ICJM 2's log hazard ratio for the core ratio, in cohorts of 3,000 men."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(_core_ratio_error, range(cohorts)))
    return table.mean().to_dict() | {"bias_mcse": table.bias_percent.sem()}


def validating(n: int) -> Figures:
    """From a full posterior: everyone forecast at entry, and then validated at two landmarks."""
    if FIRST_RELEASE:
        return {}
    fit, cohort = fit_model(simulated(300), "icjm1", 1, draws="auto"), simulated(n, seed=2)
    forecast = timed(lambda: fit.predict_cohort(cohort, 0, 3, seed=1, progress=False))[1]
    validated = timed(lambda: icjm.validate(fit, cohort, [1, 3], 3, seed=1, progress=False))[1]
    return {"predict_cohort_s": forecast, "validate_s": validated, "peak_mb": peak_mb()}


def replaying(copies: int) -> Figures:
    """The PBC cohort, repeated under new ids, with its five fits."""
    if not hasattr(icjm, "replay_policies"):
        return {}
    simulated(1)
    one = icjm.read_cohort(DATA / "pbc")
    cohort = icjm.Cohort(*repeated([one.patients, one.measurements, one.tests], copies))
    cpu = timed(lambda: icjm.replay_policies(DATA / "pbc/model.yml", cohort, progress=False))[2]
    return {"patients": len(cohort), "cpu_s": cpu, "peak_mb": peak_mb()}


def listing(n: int) -> Figures:
    """Everyone's plan at year 3 from a full posterior, and a loop over `predict` and `plan_schedule`."""
    if not hasattr(icjm, "plan_cohort"):
        return {}
    fit, men = fit_model(simulated(300), "icjm1", 1, draws="auto"), icjm.published("icjm1")
    drawn = icjm.SimulatedPatients(men, n, seed=2)
    people = drawn.patients[["patient_id", "age", "psa_density"]]
    records = drawn.measurements.query("time <= 3")
    cohort = icjm.Cohort(people.assign(exit_time=3, last_negative=2, status=0), records)
    options = {"method": "cost", "delay_price": 8}

    def one_by_one() -> None:
        for _, man in people.head(100).iterrows():
            his = records[records.patient_id == man.patient_id]
            forecast = fit.predict(his, man, last_negative=2, now=3, seed=1)
            icjm.plan_schedule(forecast, np.arange(3, 8.1, 0.5), **options)

    cpu = timed(lambda: icjm.plan_cohort(fit, cohort, progress=False, **options))[2]
    return {"cpu_s": cpu, "over_the_loop": cpu / n / (timed(one_by_one)[2] / 100), "peak_mb": peak_mb()}


def repeated(tables: list[pd.DataFrame], copies: int) -> list[pd.DataFrame]:
    return [
        pd.concat([table.assign(patient_id=table.patient_id + f"-{copy}") for copy in range(copies)])
        for table in tables
    ]


def reading(copies: int) -> Figures:
    """The stand-in cohort, repeated under new ids."""
    one = icjm.read_cohort(DATA / "pass_synthetic")
    tables = repeated([one.patients, one.measurements], copies)
    with tempfile.TemporaryDirectory() as folder:
        icjm.Cohort(*tables).save(folder)
        seconds = fastest(partial(icjm.read_cohort, folder), 1)
        tracemalloc.start()
        icjm.read_cohort(folder)
    return {"ms": 1e3 * seconds, "peak_mb": tracemalloc.get_traced_memory()[1] / 1e6}


def pymc(n: int) -> Figures:
    """CPU time of `pm.sample` with PyTensor's cache empty; in the first release, of its kernel."""
    cohort = icjm.read_cohort(DATA / "pass_synthetic")
    simulated(1)
    if FIRST_RELEASE:
        return {"cpu_s": timed(partial(fit_model, cohort, "icjm1", 1, cores=1, **SHORT))[2]}
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        import pymc as pm

        idata, _, cpu = timed(
            lambda: pm.sample(
                model=icjm.pymc_model(cohort, "icjm1"), cores=1, random_seed=1, progressbar=False, **SHORT
            )
        )
    return {"cpu_s": cpu, "of_which_sampling_s": idata["posterior"].attrs["sampling_time"]}


def lists(lists_a_year: int) -> Figures:
    """The same 100 men under the default list, made so often. With 0, 600 men under half-yearly lists."""
    from cohorts import followed_by_lists

    found = followed_by_lists(
        icjm.published("icjm1"), 100 if lists_a_year else 600, 1 / (lists_a_year or 2), 1
    )
    error = (found.delay - found.protocol_delay).sem()
    return found.mean().to_dict() | {"delay_mcse": error, "longest_gap": found.longest_gap.max()}


def _covered(seed: int) -> list[float]:
    truth = (
        icjm.published("icjm1").summary().query("not term.str.contains('time_|sd_[123]')")
    )  # others depend on knots
    cohort, found = icjm.simulate_cohort(icjm.published("icjm1"), 150, seed=seed), []
    for options in ({"draws": "auto"}, {"draws": 1500, "tune": 300, "target_accept": 0.85}):
        fit = fit_model(cohort, "icjm1", seed, cores=1, **options)
        table = truth[["submodel", "term", "mean"]].merge(fit.summary(), on=["submodel", "term"])
        found += [100 * table.mean_x.between(table.lower, table.upper).mean(), 100.0 * fit.converged]
    return found


def stopping(cohorts: int) -> Figures:
    """Coverage of ten parameters' 95% intervals, by self-stopped fits and by long ones, on cohorts of 150."""
    if FIRST_RELEASE:
        return {}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table = pd.DataFrame(
            pool.map(_covered, range(cohorts)), columns=["auto", "auto_converged", "long", "long_converged"]
        )
    difference = table.auto - table.long
    return table.mean().to_dict() | {
        "auto_mcse": table.auto.sem(),
        "difference": difference.mean(),
        "difference_mcse": difference.sem(),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](json.loads(sys.argv[2]))))
