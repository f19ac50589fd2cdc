"""A program against the second release, with the names that it added. It must never need a change."""

import warnings

import pandas as pd

import icjm_utils as icjm

warnings.simplefilter("ignore", icjm.ConvergenceWarning)

published = icjm.published("mcicjm75")
cohort = icjm.simulate_cohort(published, 100, "clinic", 1)
visits = cohort.measurements.merge(cohort.patients)
assert len(icjm.Cohort.from_visits(visits)) == len(cohort) and len(cohort.tests)
assert list(cohort.describe(published.spec)) == ["item", "value"]
assert published.spec.tests_can_miss and not published.spec.estimates_sensitivity

quick = {"chains": 2, "draws": 40, "tune": 60, "progress": False}
fit = icjm.fit_model(cohort, published.spec.to_dict(), 1, **quick)
assert fit.basis([1, 2], "psa").shape == (2, 4) and isinstance(fit.notes, list)
assert list(fit.log_likelihood(cohort, None, 0)) == ["events", "markers"]
assert fit.loo(cohort, "joint", 0, progress=False).elpd < 0
assert list(fit.predict_cohort(cohort, 1, 3, 1, progress=False)) == ["patient_id", "mean", "lower", "upper"]
assert "recalibrated" in fit.recalibrate(cohort, 1, progress=False).label
assert "coefficients" in icjm.pymc_model(cohort, "icjm1", priors={}, parameterisation="centred").named_vars

rows, man = pd.DataFrame({"time": [0, 1], "psa": [4, 5]}), {"age": 64, "psa_density": 0.1}
forecast = fit.predict(rows, man, negative_tests=[0.5, 1], now=1, seed=1)
plan = icjm.plan_schedule(forecast, [2, 3, 4], 1.5, min_gap=1, method="cost", delay_price=5)
assert 0 < plan.missed < 1

for result in (
    icjm.validate(fit, cohort, [1], 3, 1, **quick),
    icjm.cross_validate(cohort, "icjm1", [1], 3, 2, 1, **quick),
):
    assert isinstance(result, icjm.Validation) and result.window == 3 and not result.converged
    assert list(result.accuracy) == ["landmark", "measure", "estimate", "lower", "upper"]
    assert list(result.accuracy.measure[:4]) == ["auc", "brier", "log_score", "observed_expected"]
    assert list(result.calibration) == ["landmark", "predicted", "observed", "lower", "upper"]
    assert list(result.landmarks) == ["landmark", "followed", "at_risk", "cases", "filled_in"]
    assert list(result.forecasts) == ["landmark", "patient_id", "risk", "at_risk", "case"]
    assert {"comparator", "difference", "difference_lower"} <= set(result.comparators)

table = icjm.compare_policies(fit, [1, 2, 4], 1, visit_interval=1, dropout=0.1, patients=16, progress=False)
assert {"yardstick", "policy", "setting", "mean_biopsies", "mean_delay", "percent_saved_mcse"} <= set(table)
figures = [icjm.plot.accuracy(result), icjm.plot.calibration(result), icjm.plot.policies(table, "tests")]
figures += [icjm.plot.plan(forecast, plan, "test"), icjm.plot.risk(forecast, 5, competing=True)]
assert all(figure.axes for figure in figures)
