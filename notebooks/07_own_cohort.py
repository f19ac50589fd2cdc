# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 07. The whole method on any cohort
#
# Nothing in the method is specific to prostate cancer. It needs an event that a periodic test finds, an event
# that competes with it, and markers measured along the way. To run this notebook on your own files, set
# `cohort` below or run `make cohort COHORT=folder`; `docs/cohort.md` describes the folder.
#
# By default it reads `data/pbc/`: **real** patients with primary biliary cholangitis at the Mayo Clinic
# (Murtaugh et al. 1994). The primary event is first ascites, found at examinations. Death or transplant
# competes with it, and the marker is serum bilirubin.
#
# Writes the fit to `results/<profile>/cohort.nc`, and the figures and tables named `cohort_*`. A run on your
# own cohort writes under `private/` in `results/` and `reports/`, which git ignores.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""  # a folder, whole or from the project's folder
model = ""  # by default, the folder's model.yml
patient = ""  # by default, the one with the latest negative test
now = None  # by default, a visit about a quarter of the way to the horizon
horizon = None  # by default, the year by which nine in ten patients have left
visit_interval = 0.5
max_delay = 1.5

# %%
import numpy as np
import pandas as pd
import yaml

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.cohort.cohort import event_names
from icjm_utils.cohort.describe import aalen_johansen, describe
from icjm_utils.fit import curves
from icjm_utils.report.display import plain, say, show_versions
from icjm_utils.report.explorer import plan_figure
from icjm_utils.report.workspace import Workspace

work = Workspace(profile, cohort)
spec = work.read_model("pbc", model)
data = work.read_cohort("pbc", spec)
patients, measurements, causes = data.patients, data.measurements, event_names(data)

# %% [markdown]
# ## The cohort

# %%
table = describe(data, [entry.column for entry in spec.covariates], [marker.name for marker in spec.markers])
work.table(table, "cohort_description", "The cohort.", data.label)
some = patients.sample(min(40, len(data)), random_state=seed)
caption = "Follow-up of patients picked at random."
work.figure(figures.cohort.timelines(some, causes), "cohort_timelines", caption, data.label)

# %%
times = np.linspace(0, patients.exit_time.quantile(0.99), 400)
incidence = aalen_johansen(patients.exit_time.to_numpy(), patients.status.to_numpy(), times)
caption = "Aalen-Johansen cumulative incidence of each recorded event, with 95% confidence bands."
work.figure(figures.cohort.incidence(incidence, causes), "cohort_incidence", caption, data.label)

# %% [markdown]
# ## The fit
#
# Notebook 02 explains the model. This is its file, with the defaults filled in.

# %%
print(yaml.safe_dump(spec.to_dict(), sort_keys=False, default_flow_style=None))

# %%
fit = icjm.fit_model(data, spec, seed=seed, **work.sampling)
work.keep_fit(fit, "cohort")
fit

# %%
summary = fit.summary()
work.table(summary, "cohort_estimates", "Posterior means and 95% credible intervals.", fit.label)

ratios = summary[summary.submodel.isin(["primary", "competing"])]
ratios = ratios.assign(
    hazard_ratio=np.exp(ratios["mean"]), lower=np.exp(ratios.lower), upper=np.exp(ratios.upper)
)
if len(ratios):
    caption = "Hazard ratios with 95% credible intervals, per unit on the model's scale."
    work.figure(figures.model.hazard_ratios(ratios, causes), "cohort_hazard_ratios", caption, fit.label)

# %%
ids = sorted(patients.patient_id.sample(min(20, len(data)), random_state=seed))
observed = {marker: curves.observed_values(measurements, marker) for marker in spec.markers}
figure = figures.cohort.trajectories(observed, ids, curves.fitted_trajectories(fit, data, ids))
work.figure(figure, "cohort_fitted", "Measurements and fitted levels, with 95% bands.", fit.label)

# %% [markdown]
# ## One patient's risk
#
# We go back to an early visit of one patient, suppose that the test that day was negative, and use only the
# measurements up to then. The patient is also in the fit, so this shows the method and is no test of it.
# Notebook 09 tests it on held-out PBC patients.

# %%
patient = patient or patients.patient_id[patients.last_negative.idxmax()]
if patient not in set(patients.patient_id):
    raise icjm.InputError(f"There is no patient {patient!r}. Give an id of the cohort, as text.")
covariates = patients.set_index("patient_id").loc[patient]
history = measurements[measurements.patient_id == patient]
horizon = horizon or float(min(np.ceil(patients.exit_time.quantile(0.9)), patients.exit_time.max()))
if now is None:
    now = next(iter(history.time[history.time.between(horizon / 4, horizon / 2)]), horizon / 4)
history = history[history.time <= now]

forecast = fit.predict(history, covariates, last_negative=now, now=now, seed=seed)
times = np.linspace(now, horizon, 41)
both = {
    f"With {causes[1]} set aside": forecast.risk(times),
    f"Before {causes[1]}": forecast.cumulative_incidence(times),
}
caption = f"Patient {patient}'s risk from year {now:.1f}, with 95% bands."
work.figure(figures.patient.risks(both, f"Risk of {causes[0]}"), "cohort_risk", caption, fit.label)

aside, competing = (curve["mean"].iloc[-1] for curve in both.values())
say(f"""By year {horizon:.3g} the risk of {plain(causes[0])} is {aside:.0%} with {plain(causes[1])} set aside, and
{competing:.0%} with it competing. A schedule uses the first, as it is made for a patient who stays.""")

# %% [markdown]
# ## That patient's schedule
#
# The paper's rule counts one test as equal to one year of delay. That was chosen for biopsies. For a cheaper
# test or a more urgent event, lower `max_delay`.

# %%
visits = np.arange(horizon, now + visit_interval / 2, -visit_interval)[::-1]
visits = visits if len(visits) else [horizon]
plan = icjm.plan_schedule(forecast, visits, max_delay=max_delay)
caption = f"Patient {patient}'s marker, risk and planned examinations."
work.figure(plan_figure(fit, history, forecast, plan, "examination"), "cohort_schedule", caption, fit.label)

plans = {"Personalised": plan, "Yearly": icjm.evaluate_schedule(forecast, np.arange(horizon, now, -1))}
table = pd.DataFrame(
    [
        (name, ", ".join(f"{t:.3g}" for t in p.times), p.expected_biopsies, p.expected_delay)
        for name, p in plans.items()
    ],
    columns=["schedule", "years", "expected_examinations", "expected_delay"],
)
work.table(table, "cohort_schedule", "Expected costs, given the event by the horizon.", fit.label, digits=2)

# %%
show_versions()
