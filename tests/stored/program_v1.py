"""A program against the first release, with every name of its docs/api.md. It must never need a change."""

import warnings

import numpy as np
import pandas as pd

import icjm_utils as icjm

warnings.simplefilter("ignore", icjm.ConvergenceWarning)
warnings.simplefilter("error", icjm.DataWarning)

simulated = icjm.simulate_cohort(icjm.published("icjm1"), n=80, scheme="clinic", seed=1)
simulated.save("cohort", overwrite=True)
cohort = icjm.read_cohort("cohort", spec="icjm1", time_unit="years")
assert (
    cohort == simulated == icjm.Cohort(cohort.patients, cohort.measurements, tests=None, origin="simulated")
)
assert cohort.label.startswith("Simulated data")

options = {"chains": 2, "draws": 20, "tune": 40, "cores": 1, "progress": False, "target_accept": 0.8}
spec = icjm.load_spec("icjm1")
icjm.fit_model(cohort, spec, seed=1, engine="kernel", parameterisation="whitened", **options).save(
    "fit.nc", patients=True
)
fit = icjm.load_fit("fit.nc")
assert isinstance(fit, icjm.Fit) and fit.spec == spec and not fit.converged and "NOT CONVERGED" in fit.label
assert list(fit.summary(full=True)) == [
    "submodel",
    "term",
    "mean",
    "sd",
    "lower",
    "upper",
    "ess_bulk",
    "r_hat",
]
assert fit.diagnostics.r_hat > 1 and fit.diagnostics.ess_bulk > 0 and fit.diagnostics.divergences >= 0
assert fit.idata["patients"]["coefficients"].dims == ("chain", "draw", "patient", "effect")
effects = pd.DataFrame(0.0, cohort.patients.patient_id, ["u0", "u1", "u2", "u3"])
assert list(fit.log_likelihood(cohort, effects)) == ["events", "markers"]

rows = pd.DataFrame({"time": [0, 1], "psa": [5.0, 6.0]})
forecast = icjm.published("appendix").predict(
    rows, {"age": 64, "psa_density": 0.1}, last_negative=1, now=1, seed=1
)
assert isinstance(forecast, icjm.Forecast) and forecast.monte_carlo_error([5]) < 0.01
for band in (forecast.risk([5]), forecast.cumulative_incidence([5]), forecast.trajectory("psa", [5])):
    assert list(band) == ["time", "mean", "lower", "upper"]

visits = np.arange(1, 10.1, 0.5)
for plan in (
    icjm.plan_schedule(forecast, visits, 1.5, method="threshold", weights=(1, 1), min_gap=0),
    icjm.plan_schedule(forecast, visits, max_delay=None, threshold=0.1),
    icjm.plan_schedule(forecast, visits, method="exact"),
    icjm.plan_schedule(forecast, visits, method="cost", delay_price=5),
    icjm.evaluate_schedule(forecast, [2, 4, 10]),
):
    assert isinstance(plan, icjm.Plan) and plan.times[-1] == 10 and plan.meets_delay_limit and plan.loss > 0
    assert plan.overall_biopsies > plan.expected_biopsies and plan.overall_delay < plan.expected_delay
    assert plan.label == forecast.label and len(plan.candidates) and (plan.threshold or 1) <= 1

try:
    icjm.load_spec({"markers": {}})
except icjm.InputError as error:
    assert isinstance(error, ValueError) and len(error.problems) == 1
else:
    raise AssertionError("An empty model was accepted.")
