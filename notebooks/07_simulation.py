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
# # 07. The simulation study
#
# **The paper, 30 minutes.** How many biopsies does a personalised schedule save?
#
# **Answer.** Against the PASS and annual schedules it saves about as many as the paper
# reports, and finds progression later. Under the paper's model, a fixed schedule that
# starts at year 4 saves about as many, with a longer delay. Much of the saving is
# lost if every schedule keeps the confirmatory biopsy.
#
# This is Section 6 and Web Appendix 3 of the paper. Every patient is simulated, since a
# real man's time of progression is never known. We run one replicate step by step,
# check the fast version against it, and then run them all. An MCSE is a Monte Carlo
# standard error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"  # or "appendix", for the values that the appendix prints
replicates = None  # by default, the profile's
workers = None  # by default, one for each core that the memory allows
scheduler = ""  # the address of a running Dask scheduler

# %% jupyter={"source_hidden": true} tags=["set-up"]
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
true_model = icjm.published(truth)
simulated = "Simulated data from the published ICJM 1"
claims = paper.paper_claims()
printed = claims[claims.check != ""].set_index("check").published

# %% [markdown]
# ## One replicate, step by step
#
# ### Step 1: draw the men
#
# A training set has 300 men from the published ICJM 1. Age is $N(61.9, 6.87^2)$ and log
# PSA density is $N(-2.27, 0.60^2)$. Each man gets random effects, and so a PSA curve
# and two hazards. From the hazards he gets a true onset of progression and a time of
# treatment. Censoring is uniform up to 10.2 years, and PSA is measured about every
# three months.
#
# `paper.stream` gives the random numbers of the study's replicate 0, so that we can
# compare with it later.

# %%
size = 150 if work.smoke else 300
training = icjm.SimulatedPatients(true_model, size, paper.stream(seed, 0, "training"))

# %% jupyter={"source_hidden": true} tags=["prose"]
show(training.patients.head(6), f"{simulated}. A time after year 12.48 is inf.", 2)

# %% [markdown]
# ### Step 2: record them as a study would
#
# No clinic sees an onset. It sees biopsies, here at years 0, 0.5, 1, 2 and then every
# second year. We record the same men under two schemes:
#
# - `clinic`, as the likelihood assumes. Progression is recorded only if a biopsy finds
#   it before the man leaves.
# - `paper`, as the authors' simulator does. A man who progresses before treatment and
#   censoring always gets his next biopsy, even if he would have left before it.

# %%
schemes = ["paper", "clinic"]
cohorts = {scheme: training.record(scheme) for scheme in schemes}

men = training.patients.copy()
men["leaves"] = men[["competing_time", "censoring_time"]].min(axis=1)
for scheme, cohort in cohorts.items():
    men[f"{scheme}_exit"] = cohort.patients.exit_time
    men[f"{scheme}_status"] = cohort.patients.status
differ = men.paper_status != men.clinic_status
examples = pd.concat([men[men.clinic_status == 1].head(3), men[differ].head(3)])

# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    examples.filter(regex="id|onset|leaves|exit|status"),
    f"{simulated}. Status 1 is progression found.",
    2,
)
say(
    f"""The first three men are found under both schemes. The last three leave between
    their onset and the next biopsy, and only the `paper` scheme finds them. The two
    schemes differ for {differ.sum()} of the {size} men."""
)

# %% [markdown]
# ### Step 3: fit the model
#
# The fit sees only the records, and places its own knots. We follow the paper's scheme
# here.

# %%
fit = icjm.fit_model(cohorts["paper"], "icjm1", seed, **work.sampling)
fit

# %% [markdown]
# ### Step 4: draw a test set
#
# The paper's test set has 100 men who progress before year 10 and before they leave, 30
# who are treated first, and 70 who are censored first. We take the first few of each
# group from a pool of new men. To run the whole replicate here, set `sizes` to 100, 30
# and 70.

# %%
sizes = {"progressed": 10 if work.smoke else 16, "treated": 3, "censored": 5}

pool = icjm.SimulatedPatients(
    true_model, 100 if work.smoke else 1000, paper.stream(seed, 0, "test")
)
times = pool.patients[["onset", "competing_time", "censoring_time"]]
first = times.set_axis(list(sizes), axis=1).idxmin(axis=1)
usable = (first != "progressed") | (times.onset < 10)
groups = [
    pool.patients[usable & (first == group)].head(count).assign(group=group)
    for group, count in sizes.items()
]
test_set = pd.concat(groups)

# %% [markdown]
# ### Step 5: follow one man
#
# Every half year his schedule is planned anew from his PSA so far. He has a biopsy if
# the plan starts with one now. A man who progresses is followed until a biopsy finds
# it, and any other man until he leaves. Change `max_delay` or `visits` here to try
# another protocol.

# %%
max_delay = 1.5
visits = np.arange(0, 10.1, 0.5)

# Few training men reach year 10, so a forecast may pass the fit's last knot.
warnings.filterwarnings("ignore", ".*last knot", icjm.DataWarning)


def end_of(man):
    if man.group == "progressed":
        return visits[-1]
    return min(man.competing_time, man.censoring_time)


def plans_of(man):
    """Each visit's time and plan, until a biopsy is positive or he leaves."""
    psa = pool.measurements[pool.measurements.patient_id == man.patient_id]
    last_negative, plans = 0, {}
    for now in visits[(visits > 0) & (visits <= end_of(man))]:
        forecast = fit.predict(
            psa[psa.time <= now], man, last_negative=last_negative, now=now, seed=seed
        )
        plans[now] = icjm.plan_schedule(forecast, visits, max_delay).times
        if plans[now][0] == now:
            if now >= man.onset:
                break
            last_negative = now
    return plans


def biopsies_in(plans):
    return [0, *(now for now, plan in plans.items() if plan[0] == now)]


man = test_set.loc[test_set.query("group == 'progressed'").onset.idxmax()]
plans = plans_of(man)

# %% jupyter={"source_hidden": true} tags=["prose"]
psa = pool.measurements.query("patient_id == @man.patient_id & time <= @man.onset + 2")
figure, (top, bottom) = plt.subplots(
    2, figsize=(7.5, 5), sharex=True, height_ratios=(1, 2), layout="constrained"
)
top.plot(psa.time, psa.psa, "k.")
top.set_ylabel("PSA (ng/ml)")
for now, plan in plans.items():
    bottom.plot([now, visits[-1]], [now, now], color="0.85", zorder=0)
    planned = bottom.scatter(plan, [now] * len(plan), s=18, c="w", edgecolors="C2")
done = bottom.scatter(biopsies_in(plans), biopsies_in(plans), s=50, color="C2")
for axes in (top, bottom):
    onset = axes.axvline(man.onset, color="C3", linestyle=":")
bottom.invert_yaxis()
bottom.set(xlabel="Years since entry", ylabel="Year in which the plan is made")
bottom.legend(
    [planned, done, onset], ["Planned", "Done", "True onset"], loc="lower left"
)
caption = "One test patient. Each row below is the plan made at one visit."
work.keep(figure, "study_one_man", caption, simulated)

# %% [markdown]
# ### Step 6: score him
#
# We count his biopsies, with the one at entry, up to the first one after his onset or
# until he leaves. His delay is the time from the onset to that biopsy. The two fixed
# schedules are scored in the same way.

# %%
fixed = {"pass": [0, 1, 2, 4, 6, 8, 10], "annual": range(11)}


def score(man, schedule):
    times = np.array([time for time in schedule if time <= end_of(man)])
    if man.group != "progressed":
        return {"biopsies": len(times), "delay": np.nan}
    found = times[times >= man.onset][0]
    return {"biopsies": np.sum(times <= found), "delay": found - man.onset}


def scores_of(man):
    schedules = {"personalised": biopsies_in(plans_of(man))} | fixed
    about = {"man": man.patient_id, "progressed": man.group == "progressed"}
    return [
        about | {"schedule": name} | score(man, times)
        for name, times in schedules.items()
    ]


# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    pd.DataFrame(scores_of(man)),
    f"{simulated}. His onset is at year {man.onset:.2f}.",
    2,
)

# %% [markdown]
# ### Step 7: score the test set, and compute "41% fewer"
#
# For each man, take the percentage of the fixed schedule's biopsies that the
# personalised one saves:
#
# $$100\,\frac{\text{fixed} - \text{personalised}}{\text{fixed}}.$$
#
# The paper reports the mean of that over the men. It has four such means: against PASS
# and against annual biopsies, among men who progress and among men who do not. The
# least is 41% and the greatest 52%.

# %%
scores = pd.DataFrame([row for _, man in test_set.iterrows() for row in scores_of(man)])
counts = scores.pivot(
    index=["progressed", "man"], columns="schedule", values="biopsies"
)
saved = pd.DataFrame(
    {name: 100 * (counts[name] - counts.personalised) / counts[name] for name in fixed}
)
mean_saved = saved.groupby("progressed").mean().add_prefix("percent_saved_on_")

# %% jupyter={"source_hidden": true} tags=["prose"]
show(mean_saved.reset_index(), f"{simulated}; {len(test_set)} test patients.", 1)

# %% [markdown]
# ## The fast route gives the same
#
# `paper.simulation` does those steps for all 200 test patients at once. Each replicate
# runs on Dask and is stored under `results/studies/`, so only the missing ones are run.
# We compare its replicate 0 with our own, man by man.

# %%
[stored] = studies.run(paper.simulation, [0], scheme="paper", truth=truth)
fast = paper.patient_table([stored]).query("schedule != 'as_released'")

# Its test set has the same three groups in order, with 100, 30 and 70 men.
starts = np.array([0, 100, 130]) // (10 if work.smoke else 1)
places = np.concatenate(
    [start + np.arange(len(group)) for start, group in zip(starts, groups, strict=True)]
)
pairs = []
for name, rows in scores.groupby("schedule", sort=False):
    theirs = fast[fast.schedule == name].iloc[places]
    pairs.append(
        rows.assign(
            fast_biopsies=theirs.biopsies.to_numpy(), fast_delay=theirs.delay.to_numpy()
        )
    )
both = pd.concat(pairs).eval("same_count = biopsies == fast_biopsies")
agreement = (
    both.drop(columns=["man", "progressed"]).groupby("schedule", sort=False).mean()
)

ours, others = (
    both[both.schedule == "personalised"],
    both[both.schedule != "personalised"],
)
apart = ours.biopsies - ours.fast_biopsies
as_in_the_paper = max_delay == 1.5 and np.array_equal(visits, np.arange(0, 10.1, 0.5))
if as_in_the_paper and not work.smoke:
    assert others.same_count.all()
    assert np.allclose(others.delay, others.fast_delay, equal_nan=True)
    assert abs(apart.mean()) <= 0.1 + 3 * apart.sem()

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    agreement.reset_index(),
    "study_two_routes",
    "Means by the plain and the fast route, and the share of men with the same count.",
    f"{simulated}; {len(test_set)} test patients",
    digits=2,
)
say(
    f"""The fixed schedules must agree exactly. The personalised one need not: each
    route has its own posterior draws, and when two schedules have nearly the same loss,
    Monte Carlo error decides between them. That moves a biopsy by a visit, in either
    direction. So the cell requires the mean counts to agree within 0.1 plus three
    standard errors of the paired difference. Here {ours.same_count.sum()} of the
    {len(ours)} men have the same count, and the means differ by
    {apart.mean():+.2f}."""
)

# %% [markdown]
# ## All the replicates
#
# Each replicate is run under both schemes, with the same men. It also plans as the
# authors' released code does, which differs a little from their text. We call that
# `as_released`, and the [audit](10_audit.ipynb) explains it.

# %%
every = range(studies.replicates)
main = {
    scheme: studies.run(paper.simulation, every, scheme=scheme, truth=truth)
    for scheme in schemes
}
work.finish(studies)
results = [result for pair in zip(*main.values(), strict=True) for result in pair]
each, convergence = paper.replicate_table(results), paper.convergence_table(main)

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"{simulated}; {studies.replicates} replicates of each scheme"
caption = "One row for each replicate, to check by make replicate."
work.keep(each, "study_replicates", caption, origin, shown=False)
caption = "Convergence: the limits are R-hat 1.02 and bulk ESS 200. No fit is left out."
work.keep(convergence, "study_convergence", caption, origin)

# %% [markdown]
# ## The headline, from each man's outcomes
#
# Every test patient's biopsies and delay go into one file, from which any measure can
# be computed again. We read it back, and repeat step 7 on all of it.

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Each test patient's biopsies and delay under each schedule."
every_man = paper.patient_table(results).loc[:, :"delay"]
path = work.keep_records(every_man, "study_men", caption, origin)

# %%
men = pd.read_parquet(path)
man = ["scheme", "group", "replicate", "man"]
counts = men.pivot(index=man, columns="schedule", values="biopsies")
each_man = pd.concat(
    {
        (ours, other): 100 * (counts[other] - counts[ours]) / counts[other]
        for ours in ("as_released", "personalised")
        for other in fixed
    },
    names=["planner", "saved_on"],
)
from_file = each_man.groupby(["scheme", "planner", "group", "saved_on"]).mean()

# %% jupyter={"source_hidden": true} tags=["prose"]
table = from_file.unstack().rename_axis(columns=None).reset_index()
show(table, f"The mean percentage of biopsies saved on each schedule. {origin}.", 1)

# %% [markdown]
# ## Figure 5: biopsies and delay

# %% jupyter={"source_hidden": true} tags=["prose"]
patients = paper.patient_table(main["paper"])
figure, grid = plt.subplots(
    4, 3, figsize=(8.5, 5.6), sharex="col", sharey="col", layout="constrained"
)
for row, (name, (label, colour)) in zip(grid, paper.SCHEDULES.items(), strict=True):
    own = patients[patients.schedule == name]
    look = {"stat": "percent", "color": colour, "alpha": 1}
    for axes, group in zip(row, ["progressed", "not_progressed"], strict=False):
        sns.histplot(own.biopsies[own.group == group], discrete=True, ax=axes, **look)
    sns.histplot(own.delay, bins=np.arange(0, 5.1, 0.25), ax=row[2], **look)
    row[0].set_ylabel(f"{label}\n(% of men)")
    plt.setp(row[1:], ylabel="")
grid[-1, 0].set(xlabel="Biopsies, men who progress", xticks=range(1, 12, 2))
grid[-1, 1].set(xlabel="Biopsies, the other men", xticks=range(1, 12, 2))
grid[-1, 2].set(xlabel="Delay (years), men who progress")
caption = "Figure 5. Biopsies and delay under each schedule, in the paper's scheme."
work.keep(figure, "figure_5", caption, origin)

# %% [markdown]
# A personalised schedule gives fewer biopsies, both to the men who progress and to
# those who do not. It also gives longer delays, and more very long ones.
#
# Now the paper's own numbers. A mean has the standard error of the replicates' means. A
# median pools all the patients, and its error comes from resampling whole replicates.


# %% tags=["summary"]
def pooled_median(values):
    """With its MCSE, from an array with a row for each replicate."""
    rng = np.random.default_rng(0)
    medians = [np.median(rng.choice(values, len(values))) for _ in range(400)]
    return np.median(values), np.std(medians) if len(values) > 1 else np.nan


def study_summary(results):
    rows = []
    keys = ["scheme", "group", "schedule"]
    for names, own in paper.patient_table(results).groupby(keys, sort=False):
        for column in own.loc[:, "biopsies":].dropna(axis=1, how="all"):
            # A row for each replicate, and a column for each patient.
            values = np.array([part for _, part in own.groupby("replicate")[column]])
            count = len(values)
            mean = values.mean(), pd.Series(values.mean(axis=1)).sem()
            if "saved" in column:
                rows.append((*names, column, *mean, count))
                continue
            rows.append((*names, f"mean_{column}", *mean, count))
            rows.append((*names, f"median_{column}", *pooled_median(values), count))
    return pd.DataFrame(
        rows, columns=[*keys, "measure", "estimate", "mcse", "replicates"]
    )


# %%
summary = study_summary(results)
found = summary.set_index(["scheme", "group", "schedule", "measure"]).sort_index()

rows = []
for check, value in printed.filter(regex="^study/.*/.*/").items():
    _, group, schedule, measure = check.split("/")
    released = (schedule.replace("personalised", "as_released"), measure)
    if "saved" in measure:
        released = (schedule, f"{measure}_as_released")
    places = {"ours_as_released": ("paper", group, *released)}
    places["ours_as_written"] = "paper", group, schedule, measure
    places["ours_clinic_scheme"] = "clinic", group, schedule, measure
    row = {"measure": measure, "group": group, "schedule": schedule, "published": value}
    for name, place in places.items():
        row |= {name: found.estimate[place], f"{name}_mcse": found.mcse[place]}
    rows.append(row)
headline = pd.DataFrame(rows).sort_values("measure", kind="stable")

saved = headline[headline.measure == "percent_saved"].sort_values(["group", "schedule"])
assert np.allclose(saved.ours_as_released, from_file["paper", "as_released"])


# %% jupyter={"source_hidden": true} tags=["prose"]
def span(values):
    return f"{min(values):.0f} to {max(values):.0f}%"


delay = headline[headline.measure == "median_delay"].set_index("schedule")
distance = (saved.ours_as_released - saved.published.astype(float)).abs()
agrees = (distance <= 1 + 3 * saved.ours_as_released_mcse).all()
caption = "The study's results."
work.keep(summary, "study_summary", caption, origin, shown=False, origin_column=False)
caption = "The paper's printed results, beside ours by three routes."
work.keep(headline, "study_headline", caption, origin)
work.finding(
    f"The paper's savings {'reproduce' if agrees else 'do not reproduce in this run'}.",
    f"""The paper reports 41 to 52% fewer biopsies than the PASS and annual schedules.
    We get {span(saved.ours_as_released)} with its released planner, and
    {span(saved.ours_as_written)} with the method as written. If the training data are
    recorded as a clinic would record them, it is {span(saved.ours_clinic_scheme)}.
    Progression is found later: the median delay is
    {delay.ours_as_written["personalised"]:.2f} years, against
    {delay.ours_as_written["pass"]:.2f} under PASS.""",
    "figure_5",
    "study_headline",
    rank=1,
)

# %% [markdown]
# ## A fixed schedule, and the confirmatory biopsy
#
# The paper's comparison is right as stated, but does the saving need PSA? The published
# hazard is near zero at first, and PASS kept only men whose confirmatory biopsy was
# negative. So we drop the biopsies of years 1 and 2 for everyone, and score the same
# men. A urologist would keep the one at year 1, so we also add it to both schedules.


# %%
def under(times, onset, leaves):
    """As in step 6, for a whole test set. A man who progresses first never leaves."""
    times, onset, leaves = map(np.array, (times, onset, leaves))
    found = np.where(times >= onset[:, None], times, 10).min(axis=1)
    biopsies = np.sum(times <= np.minimum(found, leaves)[:, None], axis=1)
    return {"biopsies": biopsies, "delay": (found - onset)[np.isinf(leaves)]}


rows, delays = [], {}
for result, in_clinic in zip(*main.values(), strict=True):
    outcomes, men = result["schedules"], result["test_set"]
    assert list(under(fixed["pass"], **men)["biopsies"]) == outcomes["pass"]["biopsies"]
    rivals = {
        "The paper's rule": outcomes["personalised"],
        "The rule, clinic scheme": in_clinic["schedules"]["personalised"],
        "Fixed: 4, 6, 8, 10": under([0, 4, 6, 8, 10], **men),
        "The rule, and year 1": result["confirmed"],
        "Fixed: 1, 4, 6, 8, 10": under([0, 1, 4, 6, 8, 10], **men),
    }
    group = np.where(outcomes["progressed"], "progressed", "others")
    for name, own in rivals.items():
        delays.setdefault(name, []).append(own["delay"])
        for other in fixed:
            saved = 100 * (1 - pd.Series(own["biopsies"]) / outcomes[other]["biopsies"])
            for who, mean in saved.groupby(group).mean().items():
                rows.append((name, f"% saved on {other}, {who}", mean))
rows = pd.DataFrame(rows, columns=["schedule", "measure", "value"])
savings = paper.with_error(rows, ["schedule", "measure"], "value")
rows = [
    (name, "median delay", *pooled_median(np.array(own)), len(own))
    for name, own in delays.items()
]
late = [
    (name, "% over two years late", 100 * np.mean(np.array(one) > 2))
    for name, own in delays.items()
    for one in own
]
late = pd.DataFrame(late, columns=["schedule", "measure", "value"])
late = paper.with_error(late, ["schedule", "measure"], "value")
table = pd.concat([pd.DataFrame(rows, columns=savings.columns), late, savings])

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Fixed schedules beside the paper's rule."
work.keep(table, "study_fixed", caption, origin, shown=False)
wide = table.pivot_table("estimate", "schedule", "measure", sort=False)
show(wide.rename_axis(columns=None).reset_index(), f"{caption} {origin}.", 2)
rule, clinics, fixed_4, rule_1, fixed_1 = (
    f"""{span(row.iloc[2:])}, with a median delay of {row.iloc[0]:.2f} years and
    {row.iloc[1]:.0f}% of cases over two years late"""
    for _, row in wide.iterrows()
)
alike = (wide.iloc[2, 2:] > wide.iloc[0, 2:] - 5).all()
longer = wide.iloc[2, 0] > wide.iloc[:2, 0].max()
work.finding(
    f"Under ICJM 1, a fixed schedule saves {'about as many' if alike else 'fewer'} "
    f"biopsies, with {'a longer' if longer else 'a similar'} delay.",
    f"""Biopsies at years 4, 6, 8 and 10 save {fixed_4}. The paper's rule saves {rule}.
    Fitted to records as a clinic keeps them, it saves {clinics}.
    If both keep the confirmatory biopsy at year 1, the fixed schedule saves {fixed_1}.
    The rule then saves {rule_1}.""",
    table="study_fixed",
)

# %% [markdown]
# [Notebook 08](08_headline.ipynb) repeats this study without the package, and
# [notebook 20](20_better_schedules.ipynb) compares schedules at equal delay.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
