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
# # 25. Schedules on real patients
#
# **Beyond it, 15 minutes.** Do personalised schedules help on real patients' records?
#
# **Answer.** In one cohort with liver disease, they do. With half of the examinations
# skipped, a risk threshold finds far fewer cases late than any fixed schedule. But a
# simple rule on the latest bilirubin does as well as the joint model. At its own
# weights, the paper's rule shows no clear gain.
#
# The patients are **real**: the Mayo Clinic's cohort with primary biliary cholangitis,
# or PBC (Murtaugh et al. 1994). They were examined for ascites about once a year, and
# their bilirubin was measured at each visit.

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% jupyter={"source_hidden": true} tags=["set-up"]
import warnings

import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)
pbc = work.read_cohort("pbc")  # as icjm.read_cohort(folder) does
spec = work.read_model("pbc")  # as icjm.load_spec(path) does
patients, measurements, tests = pbc.patients, pbc.measurements, pbc.tests
about = {"origin": "real", "name": "Mayo Clinic PBC cohort"}
folds = 2 if work.smoke else 5
rng = np.random.default_rng(seed)

# %% [markdown]
# ## One patient, by hand
#
# A *replay* takes a patient through his recorded tests. At each one, a policy decides
# whether to do it. It knows the markers so far, and the results of the tests that it
# did. It cannot add a test. A case is *late* if the policy skips the test that found
# him. Our policy tests once the risk of unfound ascites reaches 5%. The fit that gives
# that risk must not have seen the patient.


# %%
held = pbc.subset(patients.patient_id[:60])
fit = icjm.fit_model(pbc.subset(patients.patient_id[60:]), spec, seed, **work.sampling)
patient = held.patients.loc[held.patients.query("status == 1").exit_time.idxmax()]
his = measurements[measurements.patient_id == patient.patient_id]

# His last examination may come just after the training patients' follow-up ends.
warnings.filterwarnings("ignore", ".*last knot", icjm.DataWarning)
last_negative, rows = 0, []
for test in tests.query("patient_id == @patient.patient_id and time > 0").itertuples():
    known = his[his.time <= test.time]
    forecast = fit.predict(
        known, patient, last_negative=last_negative, now=test.time, seed=seed
    )
    risk = forecast.risk([test.time])["mean"].item()
    rows.append((test.time, known.bilirubin.iloc[-1], risk, risk >= 0.05, test.result))
    if risk >= 0.05:
        last_negative = test.time
by_hand = pd.DataFrame(rows, columns=["year", "bilirubin", "risk", "done", "result"])

# %% [markdown]
# The package must take the same decisions, up to the first risk that is within Monte
# Carlo error of the threshold.

# %%
done = paper.replayed_tests(fit, held, seed, folds=2)
done = done.query("policy == 'risk' & setting == 0.05")
by_hand["package"] = by_hand.year.isin(done.time[done.patient_id == patient.patient_id])
clear = ((by_hand.risk - 0.05).abs() > 0.008).cummin()
assert work.smoke or by_hand.done[clear].equals(by_hand.package[clear])

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = (
    f"Patient {patient.patient_id}'s examinations, and those that the policy does."
)
work.keep(by_hand, "replay_one_patient", caption, fit.label)

# %% [markdown]
# ## Everyone
#
# `replay_policies` does that for every patient, with five-fold cross-validation. Each
# policy is run at many settings, which trade tests against late cases.
#
# | policy | does a test |
# |---|---|
# | `gap` | once a set time has passed since the last |
# | `best_fixed` | at set times since entry, which are tuned on the other folds |
# | `latest` | once a regression on the latest bilirubin gives a set risk |
# | `risk` | once the joint model gives a set risk |
# | `threshold` | by the paper's rule, with a set weight on delay |
# | `cost` | by the cost-optimal plan, with a set price of delay |

# %%
table = icjm.replay_policies(spec, pbc, seed, folds, **work.sampling)
as_in_the_paper = (table.policy == "threshold") & (table.setting == 1)
drawn = as_in_the_paper | ~table.policy.isin(["threshold", "cost"])
figure = icjm.plot.replay(table[drawn], "examinations")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Late cases against examinations, with 95% bands. The table has every policy."
work.keep(figure, "replay_pbc", caption)
work.keep(table, "replay_pbc", "Each policy's tests and late cases.", shown=False)

# %% [markdown]
# Tuning need not help a fixed schedule here, since each fold has few cases to tune it
# on. So we always compare with the better of `gap` and `best_fixed`.
#
# ## The added delay
#
# A policy that gave up on some patients could have few late cases, and never find
# those. PBC's visits went on after a detection, so we can follow a late case to the
# next examination that the policy does, or else to the end of his follow-up. We take
# that examination to find the ascites.
#
# So we replay every visit as if it were negative, and score the paths ourselves. We add
# the simplest rule of all: examine whenever bilirubin is over a cut-off.

# %%
later = pd.read_csv(
    work.root / "data/pbc/after_detection.csv", dtype={"patient_id": str}
)
later = later[later.patient_id.isin(patients.patient_id)]
end = patients.set_index("patient_id").exit_time
detection = end[patients.status.to_numpy() == 1]
end = later.groupby("patient_id").time.max().combine_first(end)

visits = pd.concat([measurements, later.dropna(subset="bilirubin")[list(measurements)]])
examined = pd.concat([tests, later.dropna(subset="ascites")])[["patient_id", "time"]]
everyone = patients[["patient_id", "age"]].assign(exit_time=end.to_numpy(), status=0)
followed = icjm.Cohort(everyone, visits, examined.assign(result="negative"), **about)
done = paper.replayed_tests(spec, pbc, seed, folds, followed, **work.sampling)

examined = followed.tests.query("time > 0").merge(followed.measurements)
over = [
    examined[examined.bilirubin >= level].assign(policy="cut-off", setting=level)
    for level in (0, 0.5, 0.7, 0.9, 1.1, 1.4, 1.8, 2.5, 3.5, 5, 8)
]
done = pd.concat([done, *over], ignore_index=True)[list(done)]

# %%
found_at = done.patient_id.map(detection).fillna(np.inf)
keys = ["policy", "setting", "patient_id"]
counts = (done.time <= found_at + 1e-6).groupby([done[key] for key in keys]).sum()
counts = counts.unstack(fill_value=0).reindex(columns=end.index, fill_value=0)
found = done[done.time >= found_at - 1e-6].groupby(keys).time.min().unstack()
found = found.reindex(index=counts.index, columns=detection.index)
late = ~(found - detection < 1e-6)
delay = found.fillna(end) - detection


def means(weights):
    """Each policy's means, with a weight for each patient."""
    of_cases = weights[detection.index] / weights[detection.index].sum()
    columns = {"tests": counts @ weights / weights.sum()}
    return pd.DataFrame(
        columns | {"late": 100 * late @ of_cases, "delay": delay @ of_cases}
    )


ours = means(pd.Series(1, end.index))
theirs = table.set_index(keys[:2])[["mean_tests", "percent_late"]]
apart = np.abs(ours.reindex(theirs.index).iloc[:, :2] - theirs.to_numpy()).mean()
assert apart.tests < 0.01 and apart.late < 0.1

# %% [markdown]
# We read each policy at half of the recorded examinations, between its settings. To get
# intervals we resample the patients, which keeps the policies paired.

# %%
policies = ["gap", "best_fixed", "cut-off", "latest", "risk", "threshold", "cost"]


def at_half(means):
    half, rows = means.tests["recorded"].item() / 2, {}
    for policy in policies:
        curve = means.loc[policy].sort_values("tests")
        rows[policy] = [
            np.interp(half, curve.tests, curve[n]) for n in ("late", "delay")
        ]
    return pd.DataFrame(rows, ["percent_late", "added_delay"]).T


def resampled():
    weights = rng.multinomial(len(end), np.full(len(end), 1 / len(end)))
    return means(pd.Series(weights, end.index))


samples = [resampled() for _ in range(20 if work.smoke else 500)]
half = at_half(ours)
less_risk = pd.concat(each - each.loc["risk"] for each in map(at_half, samples))
lower, upper = (less_risk.groupby(level=0).quantile(q) for q in (0.025, 0.975))

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = table.attrs["label"]
shown = half.join((half - half.loc["risk"]).add_suffix("_over_risk"))
shown = shown.join(lower.add_suffix("_over_risk_lower"))
shown = shown.join(upper.add_suffix("_over_risk_upper"))
endings = "", "_over_risk", "_over_risk_lower", "_over_risk_upper"
order = [name + ending for name in half for ending in endings]
caption = """Each policy with half of the examinations: its late cases, its mean added
delay in years, and each less that of risk, with a 95% interval.""".replace("\n", " ")
shown = shown[order].reset_index(names="policy")
work.keep(shown, "replay_half", caption, origin, digits=2)
fixed = half.percent_late[["gap", "best_fixed"]].idxmin()
simple = half.percent_late[["cut-off", "latest"]].idxmin()
own = table.query("policy == 'threshold' and setting == 1").iloc[0]
never_again = np.sum(~detection.index.isin(later.dropna(subset="ascites").patient_id))
helps, needed = lower.percent_late[fixed] > 0, lower.percent_late[simple] > 0
work.finding(
    f"On real patients, personalising {'pays' if helps else 'shows no clear gain'}. "
    f"The latest marker value does {'less well' if needed else 'as well'}.",
    f"""The {len(end)} PBC patients had {ours.tests["recorded"].item():.1f} examinations
    each. With half of those, the joint model's risk threshold finds
    {half.percent_late["risk"]:.0f}% of the {len(detection)} cases late, and the better
    fixed schedule {half.percent_late[fixed]:.0f}% (95% interval of the difference,
    {lower.percent_late[fixed]:.0f} to {upper.percent_late[fixed]:.0f} points). They add
    {half.added_delay["risk"]:.2f} and {half.added_delay[fixed]:.2f} years of delay. A
    regression on the latest bilirubin alone finds {half.percent_late["latest"]:.0f}%
    late, and adds {half.added_delay["latest"]:.2f} years. The cost-optimal
    policy finds {half.percent_late["cost"]:.0f}% late. **At its own weights the paper's
    rule finds {own.percent_late:.0f}% late**, with {own.mean_tests:.1f} examinations
    each. That is a gain of {own.points_gained:.0f} points on a fixed schedule with as
    few ({own.points_gained_lower:.0f} to {own.points_gained_upper:.0f}). With delay
    weighted until it does half, it finds {half.percent_late["threshold"]:.0f}%.""",
    "replay_pbc",
    "replay_half",
    rank=4,
)
say(f"""Of the examinations after a detection, {later.ascites.mean():.0%} recorded
ascites again. So the next one would not always have found it, and every added delay is
too short. Death or transplant also ends a late case's delay, and {never_again} of the
{len(detection)} cases were never examined again.""")

# %% [markdown]
# ## A control: the markers shuffled
#
# If the gain comes from bilirubin, it must vanish when the curves are dealt out at
# random. So each patient gets another's straight line of log bilirubin, and residuals
# from anyone. Shuffling single values would leave no difference between patients, and
# so no hazard ratio that a fit could estimate.
#
# `points_gained` is the fall in the percentage of late cases, from the better fixed
# schedule with as many tests.

# %%
lines, residuals = [], []
for _, own in measurements.groupby("patient_id"):
    if len(own) >= 4:
        lines.append(np.polyfit(own.time, np.log(own.bilirubin), 1))
        residuals.extend(np.log(own.bilirubin) - np.polyval(lines[-1], own.time))
owner = pd.factorize(measurements.patient_id)[0]
slope, intercept = rng.choice(lines, len(patients))[owner].T
logs = intercept + slope * measurements.time + rng.choice(residuals, len(owner))
dealt = measurements.assign(bilirubin=np.exp(logs))
shuffled = icjm.Cohort(patients, dealt, tests, origin="real", name="PBC, shuffled")
control_folds = folds if profile == "paper" else 2
control = icjm.replay_policies(spec, shuffled, seed, control_folds, **work.sampling)


def nearest_half(table):
    rows = table[table.policy == "risk"]
    return rows.loc[(rows.mean_tests - table.mean_tests[0] / 2).abs().idxmin()]


rows = {"as recorded": nearest_half(table), "shuffled": nearest_half(control)}
gains = pd.DataFrame(rows).T.infer_objects().filter(regex="tests$|late$|gained")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "The risk threshold that is nearest to half of the examinations."
labels = f"{origin}; and {control.attrs['label']}"
work.keep(
    gains.reset_index(names="bilirubin"), "replay_control", caption, labels, digits=1
)
verdict = "a clear" if gains.points_gained_lower["shuffled"] > 0 else "no clear"
say(f"With the markers shuffled, the risk threshold has {verdict} gain.")

# %% [markdown]
# ## How fresh must the bilirubin be?
#
# The rule on the latest value sees that day's bilirubin. We replay it with only the
# previous visit's, and with only that at entry. It does not use the joint model.


# %%
def late_at_half(rows):
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        cohort = icjm.Cohort(patients, rows, tests, **about)
        found = icjm.replay_policies(fit, cohort, seed, folds, progress=False)
    curve = found.query("policy == 'latest'").sort_values("mean_tests")
    return np.interp(found.mean_tests[0] / 2, curve.mean_tests, curve.percent_late)


a_day_later = measurements.assign(time=measurements.time + 1 / 365)
knowing = {
    "no bilirubin": half.percent_late[fixed],
    "that at entry": late_at_half(measurements.query("time == 0")),
    "the previous visit's": late_at_half(a_day_later),
    "that day's": half.percent_late["latest"],
}

# %% jupyter={"source_hidden": true} tags=["prose"]
fresh = pd.DataFrame(knowing.items(), columns=["the_rule_knows", "percent_late"])
caption = "Cases found late with half of the examinations."
work.keep(fresh, "replay_freshness", caption, origin, digits=0)

# %% [markdown]
# ## What a replay cannot show
#
# - **It cannot add a test.** So it says nothing of testing more often than the clinic
#   did, and its delay runs from the recorded detection and not from the onset.
# - **It assumes that skipping a test changes nothing else.** Here the bilirubin was
#   measured at the very visits whose examinations we skip.
# - **Missed examinations are informative.** The help page of `pbcseq` warns that they
#   are mostly of patients who were becoming worse. The replay cannot see their ascites.
# - **It does not show that earlier detection helps the patient.**
# - **It is one cohort, and not prostate cancer.** PSA separates men far less than
#   bilirubin separates these patients, and [notebook 20](20_better_schedules.ipynb)
#   predicts a much smaller gain from it.
#
# `make cohort COHORT=folder` runs the replay on your own records.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
