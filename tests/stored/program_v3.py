"""A program against the third release, with the names that it added. It must never need a change."""

import warnings

import pandas as pd

import icjm_utils as icjm

warnings.simplefilter("ignore", icjm.ConvergenceWarning)

prias, rows = icjm.published("prias"), pd.DataFrame({"time": [0, 1], "psa": [4, 5], "dre": [0, 1]})
men = icjm.SimulatedPatients(prias, 150, 1)
assert men.true_risk([1, 5]).shape == (150, 2) and "onset" in men.patients
cohort = men.record("clinic")
assert list(cohort.patients) == ["patient_id", "last_negative", "exit_time", "status", "age"]

kinds = prias.assuming(sensitivity={"systematic": 0.65, "targeted": 0.9}, present_at_entry=0.1)
forecast = kinds.predict(rows, {"age": 66}, negative_tests={"targeted": [1]}, now=1, seed=1)
plan = icjm.plan_schedule(forecast, [2, 3, 4, 5], required=[3], max_gap=2, kind="systematic")
assert 3 in plan.times and plan.sensitivity == 0.65
assert icjm.evaluate_schedule(forecast, [2, 4], kind="targeted").missed > 0

forecasts = prias.predict_cohort(cohort, 1, 3, 1, progress=False).assign(landmark=1)
sites = icjm.Cohort(cohort.patients.assign(site=["a", "b"] * 75), cohort.measurements, cohort.tests)
quick = {"chains": 2, "draws": 40, "tune": 60, "progress": False}
result = icjm.validate(forecasts, sites, [1], 3, 1, weights="model", by="site", **quick)
assert set(result.accuracy.group) == {"everyone", "a", "b"}
assert {"threshold", "strategy", "estimate"} <= set(result.net_benefit)
assert {"threshold", "comparator", "estimate"} <= set(result.tests_avoided)
assert icjm.plot.net_benefit(result, "everyone").axes

options = {"visit_interval": 1, "patients": 16, "progress": False, "required": [1], "max_gap": 3}
table = icjm.compare_policies(icjm.published("icjm1"), [1, 2, 4], 1, truth=prias, **options)
assert "predicted_delay" in table and "at the delay of protocol" in set(table.setting)
