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
# # 06. The simulation study
#
# **Reproduce, 30 minutes.** How many biopsies does a personalised schedule save?
#
# This is Section 6 and Web Appendix 3 of the paper, which reports 41 to 52% fewer
# biopsies. A schedule cannot be judged on real patients, because their time of
# progression is never known. So every patient here is simulated.
#
# We first run one replicate step by step. Then we check the fast version against it,
# and run all the replicates. The study has three aims:
#
# 1. Reproduce the paper's comparison of personalised, PASS and annual schedules.
# 2. Find out why its fits overestimate the late hazard.
# 3. Measure the bias that remains when the data are recorded as the likelihood assumes.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"  # or "appendix", for the values that the appendix prints
replicates = None  # by default, the profile's
workers = None  # by default, one for each core that the memory allows
scheduler = ""  # the address of a running Dask scheduler

# %% tags=["set-up"]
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
true_model = paper.study_truth(truth)  # as icjm.published(truth) does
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

# %% tags=["prose"]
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

# %% tags=["prose"]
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

# %%
psa = pool.measurements.query(
    "patient_id == @man.patient_id and time <= @man.onset + 2"
)

# %% tags=["prose"]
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

work.keep(
    figure,
    "study_one_man",
    "One test patient. Each row below is the plan made at one visit.",
    simulated,
)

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


# %% tags=["prose"]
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

# %% tags=["prose"]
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

# %% tags=["prose"]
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
# authors' released code does, which we call `as_released` and explain below. Some
# training sets are fitted again, on the true knots or with a weaker smoothing prior. An
# MCSE is a Monte Carlo standard error.


# %%
def run(numbers, scheme, **change):
    return studies.run(paper.simulation, numbers, scheme=scheme, truth=truth, **change)


every, some = range(studies.replicates), studies.fewer(40)
main = {scheme: run(every, scheme) for scheme in schemes}
variants = {
    f"{scheme}, true knots": run(some, scheme, true_knots=True) for scheme in schemes
}
variants["clinic, weaker prior"] = run(some, "clinic", weaker_prior=True)
two_markers = studies.run(paper.two_markers, studies.fewer(100), truth="icjm2")

results = [result for pair in zip(*main.values(), strict=True) for result in pair]
each = paper.replicate_table(results)
convergence = paper.convergence_table(main | variants | {"ICJM 2": two_markers})

# %% tags=["prose"]
origin = f"{simulated}; {studies.replicates} replicates of each scheme"
work.keep(
    each,
    "study_replicates",
    "One row for each replicate, to check by make replicate.",
    origin,
    shown=False,
)
work.keep(
    convergence,
    "study_convergence",
    "Convergence of every fit below.",
    "Simulated data",
)
say(
    f"""A study averages over its fits, so its limits are looser than for one analysis:
    R-hat 1.02 and bulk ESS 200. Of {convergence.fits.sum()} fits,
    {convergence.with_smaller_steps.sum()} were run again with smaller steps after a
    divergence, and {convergence.still_short.sum()} are outside those limits. None is
    left out."""
)

# %% [markdown]
# ## Table S2: what the training sets record
#
# `expected` is the share under the `paper` scheme with the event times integrated out,
# so it has almost no Monte Carlo error.

# %%
statuses = ["progressed", "treated", "censored"]
shares = each.rename(columns=lambda name: name.removeprefix("percent_"))
shares = shares.melt("scheme", statuses, var_name="status")
shares = paper.with_error(shares, ["scheme", "status"], "value")

exact = paper.expected_shares(truth).assign(scheme="paper")
exact["published_simulated"] = [printed[f"share/{status}"] for status in statuses]
shares = shares.merge(exact.drop(columns=["mcse", "study_se"]), how="left")
in_pass = claims.set_index("claim").published
shares["published_observed"] = [
    in_pass[f"Percentage {status}, observed"] for status in shares.status
]

progressed, expected = (
    shares[shares.status == "progressed"].set_index("scheme"),
    exact.iloc[0],
)

# %% tags=["prose"]
our_gap = progressed.estimate["paper"] - expected.expected
their_gap = float(expected.published_simulated) - expected.expected
work.keep(
    shares,
    "table_s2",
    "Table S2. Percentages of each status, beside the paper's and PASS's.",
    origin,
    digits=2,
)
say(
    f"""The `paper` scheme records progression in {progressed.estimate["paper"]:.1f}% of
    men, and `clinic` in {progressed.estimate["clinic"]:.1f}%. The expected share under
    `paper` is {expected.expected:.2f}%. Ours differs from it by
    {paper.judge_difference(our_gap, progressed.mcse["paper"])}. The paper's differs by
    {paper.judge_difference(their_gap, expected.study_se)}. The tests check the
    simulator's shares on far more men than one study has."""
)

# %% [markdown]
# ## Figure 5: biopsies and delay
#
# Biopsies are small whole numbers, so each count has a bar for its share of the men.

# %%
patients = paper.patient_table(results)

# %% tags=["prose"]
figure, grid = plt.subplots(
    2, 3, figsize=(9, 5.4), sharex="col", sharey=True, layout="constrained"
)
tallest = (
    patients.groupby(["scheme", "schedule", "group"])
    .biopsies.value_counts(normalize=True)
    .max()
)
for row, scheme in zip(grid, schemes, strict=True):
    for place, (name, (_, colour)) in enumerate(paper.SCHEDULES.items()):
        own = patients[(patients.scheme == scheme) & (patients.schedule == name)]
        for axes, group in zip(row[:2], ["progressed", "not_progressed"], strict=True):
            biopsies = own.biopsies[own.group == group]
            heights = 0.8 * biopsies.value_counts(normalize=True) / tallest
            axes.bar(heights.index, heights, bottom=-place, color=colour)
            axes.plot(biopsies.mean(), -place - 0.09, "k^", markersize=4)
        low, first, median, third, high = own.delay.quantile(
            [0.025, 0.25, 0.5, 0.75, 0.975]
        )
        row[2].hlines(0.2 - place, low, high, "k", linewidth=0.8, zorder=0)
        row[2].barh(0.2 - place, third - first, 0.4, left=first, color=colour)
        row[2].vlines(median, -place, 0.4 - place, "k", linewidth=2)
    labels = [label for label, _ in paper.SCHEDULES.values()]
    row[0].set_yticks(0.2 - np.arange(len(labels)), labels)
    row[0].set_ylabel(f"Trained on the {scheme} scheme")
grid[1, 0].set(xlabel="Biopsies, progressed", xticks=range(1, 12, 2))
grid[1, 1].set(xlabel="Biopsies, not progressed", xticks=range(1, 12, 2))
grid[1, 2].set(xlabel="Delay (years), progressed")

work.keep(
    figure,
    "figure_5",
    "Figure 5. Bars are shares of the test patients, and triangles are means. Boxes "
    "show the quartiles, and lines the middle 95%.",
    origin,
)

# %% [markdown]
# A personalised schedule gives fewer biopsies, both to the men who progress and to
# those who do not. It also gives longer delays, and more very long ones.
#
# Now the paper's own numbers. A mean has the standard error of the replicates' means. A
# median pools all the patients, and its error comes from resampling whole replicates.


# %% tags=["summary"]
def study_summary(results):
    rng, rows = np.random.default_rng(0), []
    keys = ["scheme", "group", "schedule"]
    for names, own in paper.patient_table(results).groupby(keys, sort=False):
        for column in own.loc[:, "biopsies":].dropna(axis=1, how="all"):
            # A row for each replicate, and a column for each patient.
            values = np.array([part for _, part in own.groupby("replicate")[column]])
            count, mean = (
                len(values),
                (values.mean(), pd.Series(values.mean(axis=1)).sem()),
            )
            if "saved" in column:
                rows.append((*names, column, *mean, count))
                continue
            medians = [np.median(rng.choice(values, count)) for _ in range(400)]
            error = np.std(medians) if count > 1 else np.nan
            rows.append((*names, f"mean_{column}", *mean, count))
            rows.append((*names, f"median_{column}", np.median(values), error, count))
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
    places = {"as_released": ("paper", group, *released)}
    places |= {scheme: (scheme, group, schedule, measure) for scheme in schemes}
    row = {"measure": measure, "group": group, "schedule": schedule, "published": value}
    for name, place in places.items():
        row |= {name: found.estimate[place], f"{name}_mcse": found.mcse[place]}
    rows.append(row)
headline = pd.DataFrame(rows).sort_values("measure", kind="stable")

saved = headline[headline.measure == "percent_saved"]
delay = headline[headline.measure == "median_delay"].set_index("schedule")
distance = (saved.as_released - saved.published.astype(float)).abs()
agrees = (distance <= 1 + 3 * saved.as_released_mcse).all()

# %% tags=["prose"]
work.keep(
    summary,
    "study_summary",
    "The study's results.",
    origin,
    shown=False,
    origin_column=False,
)
work.keep(
    headline,
    "study_headline",
    "The paper's results, beside its released planner's and ours under each scheme.",
    origin,
)
work.finding(
    "The paper's savings reproduce."
    if agrees
    else "This run does not reproduce the paper's savings.",
    f"""The paper reports 41 to 52% fewer biopsies than the PASS and annual schedules.
    We get {saved.as_released.min():.0f} to {saved.as_released.max():.0f}% with its
    released planner, and {saved.paper.min():.0f} to {saved.paper.max():.0f}% with the
    method as written (MCSE at most {saved.paper_mcse.max():.1f}). Progression is found
    later: the median delay is {delay.paper["personalised"]:.2f} years, against
    {delay.paper["pass"]:.2f} under PASS.""",
    "figure_5",
    "study_headline",
    rank=1,
)

# %% [markdown]
# These schedules differ in delay as well as in biopsies.
# [Notebook 08](08_better_schedules.ipynb) compares them at equal delay.
#
# ## The released planner
#
# The authors' code differs from Section 4.2 in three ways:
#
# 1. It restarts the risk within each Monte Carlo draw, and averages afterwards.
# 2. It takes the expected biopsies and delay within each draw too.
# 3. After a planned biopsy at $a$, it divides the further risk by the survival from
#    entry to $a$. The formula has the survival from the last real biopsy to $a$. So its
#    restarted risks are too high.
#
# To separate these, `within_draws` plans for the same patients with the first two
# differences only.

# %%
fits = {
    number: {"draws": main["paper"][number]["draws"]} for number in studies.fewer(20)
}
planners = study_summary(studies.run(paper.planners, fits, truth=truth))
delays = planners.query("measure == 'median_delay' and schedule not in @fixed")
delays = delays[["schedule", "estimate", "mcse", "replicates"]]
median = delays.set_index("schedule").estimate
work.finish(studies)

# %% tags=["prose"]
work.keep(
    delays,
    "study_planners",
    "The median delay under each planner, for the same fits and patients.",
    "Simulated data",
)
work.finding(
    "The released planner differs from the paper's text.",
    f"""The paper's median delay is 1.42 years. We get
    {delay.as_released["personalised"]:.2f} (MCSE
    {delay.as_released_mcse["personalised"]:.3f}) with its released planner, and
    {delay.paper["personalised"]:.2f} with Section 4.2 as written. Its denominator in
    the restarted risk accounts for
    {median["as_released"] - median["within_draws"]:+.2f} years, and working within
    draws for {median["within_draws"] - median["personalised"]:+.2f}.""",
    table="study_planners",
)

# %% [markdown]
# The package follows Section 4.2. The [audit](10_audit.ipynb) judges the paper's
# numbers against the released planner, which made them.
#
# ## Figure S3: prediction error
#
# The error is the true two-year risk minus the estimated one (equation 8), for the test
# patients who are still free of both events. The true risk uses the true parameters and
# the man's true effects. A negative error is an overestimate.

# %%
errors = pd.concat(
    pd.DataFrame(
        {
            "landmark": int(year),
            "error": values,
            "scheme": scheme,
            "replicate": result["replicate"],
        }
    )
    for scheme in schemes
    for result in main[scheme]
    for year, values in result["prediction_errors"].items()
).reset_index(drop=True)
means = errors.groupby(["landmark", "scheme", "replicate"], as_index=False).mean()
means = paper.with_error(means, ["landmark", "scheme"], "error")
last = means[means.landmark == means.landmark.max()].set_index("scheme").estimate

# %% tags=["prose"]
figure, axes = plt.subplots(layout="constrained")
axes.axhline(0, color="k", linewidth=0.7)
boxes = {"whis": (2.5, 97.5), "showfliers": False, "width": 0.6, "gap": 0.15}
sns.boxplot(errors, x="landmark", y="error", hue="scheme", ax=axes, **boxes)
axes.set(xlabel="Year of the forecast", ylabel="True minus estimated two-year risk")
axes.legend(title="Scheme", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)

work.keep(
    figure,
    "figure_s3",
    "Figure S3. Prediction error: median, quartiles, and 2.5th to 97.5th percentiles.",
    origin,
)
work.keep(
    means, "study_prediction_error", "Mean prediction error.", origin, shown=False
)
say(
    f"""The boxes are wide because PSA leaves a man's own effects uncertain. A bias
    would show in their centres. At year {means.landmark.max()} the mean error is
    {last["paper"]:+.3f} under `paper` and {last["clinic"]:+.3f} under `clinic`. Half of
    each test set was picked for progressing, so the errors are higher than an
    unselected cohort would show."""
)

# %% [markdown]
# ## Figure S4: the late hazard

# %%
curves = paper.curve_table(main | variants, true_model)

# %% tags=["prose"]
figure, grid = plt.subplots(
    2, 2, figsize=(7.5, 5.8), sharex=True, sharey="row", layout="constrained"
)
for (top, bottom), scheme in zip(grid.T, schemes, strict=True):
    own = curves[curves.fit == scheme]
    baseline = own[own.curve == "baseline"]
    logs = baseline.pivot(index="time", columns="replicate", values="estimate")
    top.semilogy(np.exp(logs), color="grey", linewidth=0.4, alpha=0.3, rasterized=True)
    top.plot(np.exp(logs.mean(axis=1)), "k", label="Mean of the fits")
    top.plot(np.exp(baseline.groupby("time").truth.first()), "C3--", label="Truth")
    top.set_title(f"{scheme} scheme")
    paper.draw_mean_error(bottom, own[own.curve == "average_patient"])
    bottom.set_xlabel("Years since entry")
grid[0, 0].set_ylabel("Baseline hazard (per year)")
grid[0, 0].legend(loc="lower right")
grid[1, 0].set_ylabel("Average man's log hazard,\nfitted less true")

work.keep(
    figure,
    "figure_s4",
    "Figure S4. Above, each fit's baseline (grey) and the truth. Below, the mean "
    "error with its 95% Monte Carlo band.",
    origin,
)

# %% [markdown]
# The top row is the paper's figure. The baseline is the hazard at a PSA of 0 and a
# density of 1. No patient is like that, so it is poorly estimated. The bottom row is
# the error for a man with average covariates. Under `paper` it grows with time. The
# appendix attributes this to the knots. We change the knots and the scheme one at a
# time, in the same men.

# %%
at_year_7 = curves.query("time == 7 and curve == 'average_patient'")
error = at_year_7.pivot(index="replicate", columns="fit", values="error")
late = error.drop(columns="clinic, weaker prior").add_prefix("bias: ")
late["effect of the scheme"] = error["paper"] - error["clinic"]
late["effect of the knots"] = error["paper"] - error["paper, true knots"]
late = paper.with_error(late.melt(var_name="quantity"), ["quantity"], "value")

by_scheme, by_knots = late.iloc[-2], late.iloc[-1]

# %% tags=["prose"]
cause = "its simulator" if by_scheme.estimate > by_knots.estimate else "the knots"
work.keep(
    late,
    "study_late_hazard",
    "Error in the average man's log progression hazard at year 7. Effects are paired "
    "differences.",
    origin,
)
work.finding(
    f"The paper's overestimated late hazard comes from {cause}.",
    f"""The simulator gives a man one more biopsy if he has progressed, even when he
    would have left before it. That adds {by_scheme.estimate:+.2f} (MCSE
    {by_scheme.mcse:.2f}) to the fitted log hazard at year 7. The knots, which the
    paper's appendix gives as the cause, add {by_knots.estimate:+.2f}
    ({by_knots.mcse:.2f}).""",
    "figure_s4",
    "study_late_hazard",
    rank=5,
)

# %% [markdown]
# Under `paper`, whether a man gets his next biopsy depends on his unseen state. The
# likelihood assumes that it does not. The scheme adds events without adding time at
# risk. It adds most where biopsies are far apart and many men leave, which is late in
# follow-up.
#
# ## The bias that remains
#
# Under `clinic` the likelihood is right, but with 300 men the prior still matters. The
# true hazard rises about a hundredfold by year 2, and the smoothing prior penalises
# such a bend. To test this, we refit with a smoothing parameter whose prior mean is 1
# in place of 10. We also report the cumulative risk, which is what a man would be told.

# %%
priors = {"clinic": "as in the paper", "clinic, weaker prior": "weaker prior"}
paired = curves[curves.fit.isin(priors)].replace({"fit": priors})
figure = paper.plot_biases(paired)

chosen = paired.query("time in [0.5, 1, 2, 3, 5, 10] and curve != 'baseline'").copy()
chosen.loc[chosen.curve == "risk", ["truth", "error"]] *= 100
chosen["quantity"] = chosen.curve.map(
    {"risk": "risk (%)", "average_patient": "log hazard"}
)
bias = paper.with_error(chosen, ["quantity", "fit", "time", "truth"], "error")
bias = bias.rename(columns={"estimate": "bias"})

early = bias.query("quantity == 'log hazard' and time == 0.5").set_index("fit")
tenth = bias.query("quantity == 'risk (%)' and time == 10").set_index("fit")
risk = bias.query("quantity == 'risk (%)' and fit == 'as in the paper'")
worst = risk.loc[risk.bias.abs().idxmax()]

# %% tags=["prose"]
counted = f"{simulated}; {len(every)} and {len(some)} replicates"
work.keep(
    figure,
    "study_bias",
    "Mean errors under the clinic scheme, with 95% Monte Carlo bands.",
    counted,
)
work.keep(
    bias,
    "study_bias",
    "Bias for men of average covariates, under the clinic scheme.",
    counted,
    digits=2,
)
work.finding(
    "With 300 men, the smoothing prior affects the early hazard.",
    f"""The log hazard at month 6 is off by {early.bias["as in the paper"]:+.2f} (MCSE
    {early.mcse["as in the paper"]:.2f}), and by {early.bias["weaker prior"]:+.2f} under
    a weaker prior. The largest error in the cumulative risk is at year {worst.time:g}:
    {worst.bias:+.1f} percentage points (MCSE {worst.mcse:.1f}) on a true
    {worst.truth:.0f}%.""",
    "study_bias",
    "study_bias",
)
say(
    f"""A weaker prior also lets the hazard vary more in the late years, where few men
    remain. The ten-year risk is off by {tenth.bias["weaker prior"]:+.1f} points (MCSE
    {tenth.mcse["weaker prior"]:.1f}) under it, and by
    {tenth.bias["as in the paper"]:+.1f} ({tenth.mcse["as in the paper"]:.1f}) under the
    paper's prior."""
)

# %% [markdown]
# ## The hazard ratios

# %%
table = paper.hazard_ratio_table(main, true_model).rename(columns={"fit": "scheme"})
right = table[table.scheme == "clinic"]
lowest, furthest = (
    right.loc[right.coverage.idxmin()],
    right.loc[(right.bias / right.bias_mcse).abs().fillna(0).idxmax()],
)

# %% tags=["prose"]
work.keep(
    table,
    "study_hazard_ratios",
    "ICJM 1: bias of the log hazard ratios, and coverage of 95% intervals.",
    origin,
)
say(
    f"""Under `clinic`, the lowest coverage is for `{lowest.submodel} {lowest.term}`:
    {paper.judge_coverage(lowest.coverage, lowest.replicates)}. The clearest bias is for
    `{furthest.submodel} {furthest.term}`: {furthest.bias:+.2f} on a true
    {furthest.truth:.2f}. That is
    {paper.judge_difference(furthest.bias, furthest.bias_mcse)}."""
)

# %% [markdown]
# The paper's study has ICJM 1 only. We add ICJM 2, on cohorts of 833 men like PASS.

# %%
table = paper.hazard_ratio_table({"ICJM 2": two_markers}, icjm.published("icjm2"))
cores = table.set_index(["submodel", "term"]).loc["primary", "positive_cores:value"]
lowest = table.loc[table.coverage.idxmin()]

# %% tags=["prose"]
work.keep(
    table.drop(columns="fit"),
    "study_icjm2",
    "ICJM 2: bias of the log hazard ratios, and coverage of 95% intervals.",
    f"Simulated data from the published ICJM 2; {len(two_markers)} cohorts",
)
say(
    f"""The core ratio's log hazard ratio for progression is off by
    {100 * cores.bias / cores.truth:+.1f}% of its value. That is
    {paper.judge_difference(cores.bias, cores.bias_mcse)}. Its intervals cover the truth
    in {paper.judge_coverage(cores.coverage, cores.replicates)}. `docs/study.md`
    reports tests of the possible causes."""
)
say(
    f"""Over all eight terms the coverage is {table.coverage.mean():.0f}%. It is lowest
    for `{lowest.submodel} {lowest.term}`:
    {paper.judge_coverage(lowest.coverage, lowest.replicates)}."""
)

# %% tags=["set-up"]
show_versions()
