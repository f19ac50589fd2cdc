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
# Nothing in the method is specific to prostate cancer. It needs an event, perhaps one that competes with it, and
# markers measured along the way. This notebook describes a cohort, fits it, checks and validates the fit, and asks
# what personalised testing could buy. To run it on your own files, set `cohort` below or run
# `make cohort COHORT=folder`; `docs/cohort.md` describes the folder. With `fit` as well, it validates and
# recalibrates that model in place of fitting one.
#
# By default it reads `data/pbc/`: **real** patients with primary biliary cholangitis at the Mayo Clinic
# (Murtaugh et al. 1994). The primary event is first ascites, found at examinations. Death or transplant
# competes with it, and the marker is serum bilirubin.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""  # a folder, whole or from the project's folder
model = ""  # by default, the folder's model.yml
fit = ""  # a published fit's name or a saved fit's path, to validate and recalibrate
patient = ""  # by default, the one with the latest negative test
now = None  # by default, a visit about a quarter of the way to the horizon
horizon = None  # by default, the year by which nine in ten patients have left
visit_interval = 0.5
max_delay = 1.5
landmarks = None  # by default, a tenth and a quarter of the way to the horizon
window = None  # by default, a quarter of the horizon
protocol = None  # the years of your fixed tests; by default, evenly spaced at about the cohort's own gap

# %% tags=["set-up"]
import numpy as np
import pandas as pd
import yaml

import icjm_utils as icjm
from icjm_utils.report import Workspace, plain, say, show, show_versions

work = Workspace(profile, cohort)
given = work.given_fit(fit) if fit else None  # as icjm.published(name) or icjm.load_fit(path) does
spec = given.spec if given else work.read_model("pbc", model)  # as icjm.load_spec(path) does
data = work.read_cohort("pbc", None if given else spec)  # as icjm.read_cohort(folder) does
patients, measurements = data.patients, data.measurements


def rounded(years):
    return float(round(years) if years >= 1 else f"{years:.1g}")


horizon = horizon or float(min(np.ceil(patients.exit_time.quantile(0.9)), patients.exit_time.max()))
landmarks, window = landmarks or [rounded(horizon / 10), rounded(horizon / 4)], window or rounded(horizon / 4)
gaps = (patients.exit_time - patients.last_negative)[patients.status == 1]
found_by_tests = bool((gaps > 0).any())

# %% [markdown]
# ## The cohort

# %%
table = data.describe(spec)
work.keep(table, "cohort_description", "The cohort.", data.label)
say(f"""Check these against what you know of the data: the counts, the units, and the length of follow-up, which is in
years. It is the {(patients.status == 1).sum():,} primary events, more than the {len(data):,} patients, that limit how
many hazard terms can be estimated.""")

# %%
figure = icjm.plot.timelines(data, patients=40, seed=seed)
work.keep(figure, "cohort_timelines", "Follow-up of patients picked at random.")
if found_by_tests:
    say(f"""Each line is a patient. A primary event is known only to lie in an interval, whose median length is
    {gaps.median():.2g} years. The longer these are, the more it matters that the model takes them as intervals.""")
else:
    say(
        "Each line is a patient. The primary event is seen when it happens, so there are no tests to schedule."
    )

# %%
figure = icjm.plot.incidence(data)
work.keep(
    figure, "cohort_incidence", "Aalen-Johansen cumulative incidence of each recorded event, with 95% bands."
)

# %% [markdown]
# These curves use no model. An event that tests find is dated here by its detection, so it is somewhat late. Where
# the bands fan out, few patients remain, and any forecast that far rests on the model's shape.
#
# ## The fit
#
# The notebooks numbered 02 explain the model. This is its file, with the defaults filled in.

# %%
print(yaml.safe_dump(spec.to_dict(), sort_keys=False, default_flow_style=None, allow_unicode=True))

# %%
fitted = given.recalibrate(data, seed) if given else icjm.fit_model(data, spec, seed, **work.sampling)
work.keep_fit(fitted, "cohort")
say(f"The fit is {plain(fitted.diagnostics)}.")
if given:
    say("Only its baseline hazards are this cohort's. Every estimate below is the given model's own.")
for note in fitted.notes:
    work.finding("A note on the data.", plain(note))

# %%
summary = fitted.summary()
work.keep(summary, "cohort_estimates", "Posterior means and 95% credible intervals.", fitted.label)

# %% [markdown]
# A marker's rows are its mean course on its transformed scale, with time in years. The `primary` and `competing` rows
# are log hazard ratios. The `effects` rows are the SDs between patients of the random terms, in the markers' order.

# %%
ratios = summary[summary.submodel.isin(["primary", "competing"])]
clear = ratios[(ratios.submodel == "primary") & ((ratios.lower > 0) | (ratios.upper < 0))]
if len(ratios):
    work.keep(
        icjm.plot.hazard_ratios(fitted), "cohort_hazard_ratios", "Hazard ratios with 95% credible intervals."
    )
    say(f"""Each ratio is for one unit of its term, so a term in small units, such as a year of age, has a ratio near one
    however much it matters. That is why each has its own axis. For the primary event, the terms with an interval that
    leaves out one are: {plain(", ".join(clear.term)) or "none"}.""")

# %% [markdown]
# ## Does it reproduce the cohort?

# %%
figure = icjm.plot.trajectories(data, fitted, patients=20, seed=seed)
work.keep(figure, "cohort_fitted", "Measurements and fitted levels, with 95% bands.")

# %% [markdown]
# Look for patients whose points bend away from their curve. If many do, the marker needs more time terms.

# %%
figure = icjm.plot.marker_check(fitted, data, seed)
work.keep(figure, "cohort_marker_check", "The markers through time, observed and replicated.")

# %% [markdown]
# The same patients are measured again under each posterior draw. About one point in twenty should be outside its
# band. Points that leave it together, early or late, mean that the mean course has the wrong shape.

# %%
figure = icjm.plot.event_check(fitted, data, seed)
work.keep(figure, "cohort_event_check", "Recorded events, observed and replicated, with pointwise 95% bands.")

# %% [markdown]
# Here new patients with the cohort's covariates get new effects and event times, and are tested and lost as the real
# ones were. Both sides are then curves of *recorded* events. The observed one should stay mostly within the band.

# %%
figure = icjm.plot.residuals(fitted, data, seed)
work.keep(figure, "cohort_residuals", "Residuals, with their means and 95% intervals in groups.")

# %% [markdown]
# A marker's quantile residuals are standard normal if its model is right. Ends that curl away from the line call for
# `family: student_t`, or for a count `negative_binomial`. A trend in the martingale residuals would mean that the log
# hazard is not linear in the first marker's level.
#
# ## Does it predict?
#
# A fit can reproduce its own cohort and still forecast badly. So each patient is forecast at a landmark, from nothing
# later, by a model that has not seen him: a fit to the other folds, or the given model before recalibration.
# [Notebook 09](09_validation.ipynb) of the compendium explains the measures.

# %%
try:
    if given:
        result = icjm.validate(given, data, landmarks, window, seed, **work.sampling)
    else:
        result = icjm.cross_validate(
            data, spec, landmarks, window, 2 if work.smoke else 5, seed, **work.sampling
        )
except icjm.InputError as error:
    result = None
    work.finding("The forecasts could not be validated.", plain(error))

# %% tags=["prose"]
if result:
    auc, ratio = (result.accuracy[result.accuracy.measure == name] for name in ("auc", "observed_expected"))
    others = result.comparators.query("measure == 'auc'").groupby("comparator").estimate.agg(["min", "max"])
    work.keep(
        result.accuracy, "cohort_accuracy", f"Accuracy over {window:g} years.", result.label, shown=False
    )
    work.keep(
        result.comparators,
        "cohort_comparators",
        "Simpler forecasts, and the model less each.",
        result.label,
        shown=False,
    )
    work.keep(
        icjm.plot.accuracy(result),
        "cohort_accuracy",
        "The model beside simpler forecasts, with 95% intervals.",
    )
    words = f"""Over the next {window:g} years its AUC is {auc.estimate.min():.2f} to {auc.estimate.max():.2f}, against
    {", ".join(f"{row['min']:.2f} to {row['max']:.2f} for the {plain(name)} alone" for name, row in others.iterrows())}.
    Observed over expected cases is {ratio.estimate.min():.2f} to {ratio.estimate.max():.2f}, and its 95% interval holds one at
    {((ratio.lower <= 1) & (ratio.upper >= 1)).sum()} of {len(ratio)} landmarks."""
    if cohort:
        work.finding("How well the model predicts here.", words, "cohort_accuracy", "cohort_accuracy")
    else:
        say(words)
    work.keep(
        result.landmarks, "cohort_landmarks", "Patients and cases at each landmark.", result.label, digits=2
    )
    say(f"""A separate fit to this cohort fills in the cases that are not certain from their records: at most
    {result.landmarks.filled_in.max():.0%} of them. The larger that share, the more these measures lean on the model's form.""")
    work.keep(icjm.plot.calibration(result), "cohort_calibration", "Calibration in fifths of the forecasts.")
    say("""Points on the line mean that the risks can be taken at face value. Points all to one side call for
    recalibration. Points flatter than the line mean that the forecasts are too extreme, which it would not mend.""")

# %% [markdown]
# To choose between two models of this cohort, leave each patient out in turn. `fitted.loo` does so without refitting,
# and `az.compare` takes its results.

# %%
if not given:
    loo = fitted.loo(data, seed=seed)
    print(loo)
    say(f"""`elpd_loo` is the log probability of the patients' events given their markers, each left out of the fit. Alone it
    means little; a model with a clearly higher one is better. It can be trusted for a patient whose Pareto k is under
    {loo.good_k:.2f}, and the largest here is {loo.pareto_k.max().item():.2f}.""")

# %% [markdown]
# ## One patient's risk
#
# We go back to an early visit of one patient, suppose that there was no sign of the event that day, and use only the
# measurements up to then. The patient is also in the fit, so this shows the method and is no test of it.

# %%
patient = patient or patients.patient_id[patients.last_negative.idxmax()]
if patient not in set(patients.patient_id):
    raise icjm.InputError(f"There is no patient {patient!r}. Give an id of the cohort, as text.")
covariates = patients.set_index("patient_id").loc[patient]
history = measurements[measurements.patient_id == patient]
if now is None:
    now = next(iter(history.time[history.time.between(horizon / 4, horizon / 2)]), horizon / 4)
earlier = [] if data.tests is None else data.tests.query("patient_id == @patient and time < @now - 1e-6").time

forecast = fitted.predict(
    history[history.time <= now], covariates, negative_tests=[*earlier, now], now=now, seed=seed
)
figure = icjm.plot.risk(forecast, horizon, competing=True)
aside, competing = (
    curve([horizon])["mean"].item() for curve in (forecast.risk, forecast.cumulative_incidence)
)
work.keep(figure, "cohort_risk", f"Patient {patient}'s risk from year {now:.2g}, with 95% bands.")
if (patients.status == 2).any():
    say(f"""By year {horizon:.3g} the risk is {aside:.0%} with the competing event set aside, and {competing:.0%} with it
    competing. The second is the chance that it really happens. A schedule uses the first, as it is made for a patient
    who stays.""")
else:
    say(
        f"By year {horizon:.3g} the risk is {aside:.0%}. The band holds what is unknown of this patient's own course."
    )

# %% [markdown]
# ## That patient's schedule
#
# The paper's rule counts one test as equal to one year of delay. That was chosen for biopsies. For a cheaper
# test or a more urgent event, lower `max_delay`.

# %%
visits = np.arange(horizon, now + visit_interval / 2, -visit_interval)[::-1]
plan = icjm.plan_schedule(forecast, visits if len(visits) else [horizon], max_delay=max_delay)
plans = {"Personalised": plan, "Yearly": icjm.evaluate_schedule(forecast, np.arange(horizon, now, -1))}
rows = [
    (name, ", ".join(f"{t:.3g}" for t in p.times), p.expected_biopsies, p.expected_delay)
    for name, p in plans.items()
]
table = pd.DataFrame(rows, columns=["schedule", "years", "expected_examinations", "expected_delay"])
work.keep(
    icjm.plot.plan(forecast, plan, "test"),
    "cohort_schedule",
    f"Patient {patient}'s markers, risk and planned tests.",
)
work.keep(table, "cohort_schedule", "Expected costs, given the event by the horizon.", fitted.label, digits=2)
if found_by_tests:
    say(
        "The two differ in both costs, so this alone does not say which is better. The next section compares at equal delay."
    )
else:
    say("This event needs no test to be seen, so the plan only shows what a schedule would be if it did.")

# %% [markdown]
# ## What could personalising buy here?
#
# Patients are drawn from the fit and followed under each policy. Any policy can save tests by waiting longer, so each
# is set against the best *fixed* schedule with the same delay. The answer depends on whose tests are counted, so it is
# given three ways.

# %%
if found_by_tests:
    gap = rounded(np.clip(gaps.median(), horizon / 12, horizon / 2))
    protocol = protocol or np.arange(horizon, gap / 2, -gap)[::-1]
    dropout = (patients.status == 0).sum() / patients.exit_time.sum()
    policies = icjm.compare_policies(
        fitted, protocol, seed, dropout=dropout, patients=16 if work.smoke else 400
    )

# %% tags=["prose"]
if found_by_tests:
    work.keep(
        icjm.plot.policies(policies, "tests"),
        "cohort_policies",
        "Tests against delay, with 95% Monte Carlo intervals.",
    )
    work.keep(policies, "cohort_policies", "Each policy's tests and delay.", shown=False)
    level = policies[(policies.policy == "protocol") | policies.setting.str.startswith("at the delay")]
    tests = level.pivot(index="yardstick", columns="policy", values="mean_biopsies").loc[
        level.yardstick.unique()
    ]
    show(
        tests[["protocol", "best_fixed", "cost", "cost_leaving", "true_curve"]]
        .rename_axis(columns=None)
        .reset_index(),
        f"Mean tests at the protocol's delay. {policies.attrs['label']}.",
        2,
    )
    best = level.set_index(["yardstick", "policy"]).loc["everyone", "cost"]
    words = f"""A protocol with tests at years {", ".join(f"{time:.3g}" for time in protocol)} takes
    {tests.protocol["everyone"]:.1f} a patient, counted over everyone with no dropout, for a mean delay of {best.mean_delay:.2f}
    years. At that delay the best fixed schedule takes {tests.best_fixed["everyone"]:.1f}, and the cost-optimal personalised
    policy {best.mean_biopsies:.1f}: a saving on that fixed one of {best.percent_saved:.0f}% (MCSE {best.percent_saved_mcse:.1f}).
    That holds if the model is right and the markers are measured at every visit, so take it as an upper limit."""
    if cohort:
        work.finding("What personalising could buy here.", words, "cohort_policies", "cohort_policies")
    else:
        say(words)
else:
    say("This event is seen when it happens, so there are no tests to save.")

# %% tags=["set-up"]
show_versions()
