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
# # 11. What biopsies can miss
#
# **Extend, 25 minutes.** What if biopsies miss, are of several kinds, or missed the
# disease at entry?
#
# The paper assumes that a biopsy always finds progression. But a needle samples a small
# part of the prostate. A study of four surveillance cohorts (Li et al. 2020) puts the
# chance of finding it, the *sensitivity*, at 71 to 80%. The authors' follow-up
# ([arXiv 2404.09362](https://arxiv.org/abs/2404.09362)) fits PASS with a fixed
# sensitivity, and they released those estimates.
#
# The hazards here are those of their fit with 75%. Every patient is made up or
# simulated. **Every sensitivity, and the share with disease at entry, is an assumption
# and not an estimate.** An MCSE is a Monte Carlo standard error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
replicates = None
workers = None
scheduler = ""

# %% tags=["set-up"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
published = icjm.published("mcicjm75")

# %% [markdown]
# ## One man's stretches and weights
#
# A man has had negative systematic biopsies at years 1 and 2, and a negative
# MRI-targeted one at year 4. We assume sensitivities of 65% and 90%, and that 15% of
# men have the disease at entry, unseen. There are no false positives.
#
# His biopsies cut time into *stretches* in which his onset could lie: at entry, between
# two biopsies, or not yet. Each stretch has two numbers:
#
# - Its **chance**, before we look at any biopsy. This comes from his risk curve.
# - Its **weight**: the chance of his results if the onset were there. Every biopsy
#   after the onset must have missed it, so the weight is the product of $1 - r$ over
#   those biopsies.
#
# The likelihood of his results is the sum of chance times weight. Dividing each term by
# that sum gives the chance of each stretch, given his results.

# %%
sensitivity, at_entry = {"systematic": 0.65, "targeted": 0.9}, 0.15
biopsies = pd.DataFrame(
    {"time": [1, 2, 4], "kind": ["systematic", "systematic", "targeted"]}
)
man = {"age": 64, "psa_density": 0.11}
psa = [4.6, 4.9, 4.8, 5.2, 5.1, 5.6, 5.5, 6.0, 6.2]
history = pd.DataFrame({"time": np.arange(0, 4.1, 0.5), "psa": psa})

# His risk at each biopsy from PSA alone, if he had no disease at entry.
untested = published.predict(history, man, negative_tests=[], now=4, seed=seed)
risk = untested.risk([0, *biopsies.time])["mean"].to_numpy()
missed_by = 1 - biopsies.kind.map(sensitivity).to_numpy()

stretches = pd.DataFrame(index=["At entry", "0 to 1", "1 to 2", "2 to 4", "Not yet"])
stretches["chance"] = [at_entry, *(1 - at_entry) * np.diff([*risk, 1])]
stretches["weight"] = [missed_by[first:].prod() for first in (0, 0, 1, 2, 3)]
terms = stretches.chance * stretches.weight
stretches["given_results"] = terms / terms.sum()

# %%
titles = {
    "chance": "Chance before the biopsies",
    "weight": "Weight: chance of three negatives",
    "given_results": "Chance given the results",
}

# %% tags=["prose"]
figure, row = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for axes, (column, title) in zip(row, titles.items(), strict=True):
    bars = axes.bar(stretches.index, stretches[column], color=["C3"] * 4 + ["grey"])
    axes.bar_label(bars, fmt="%.3f", fontsize=8)
    axes.set(title=title, xlabel="When is his onset? (years)", ylim=(0, 1.1))
    axes.tick_params(axis="x", labelsize=8)

work.keep(
    figure,
    "missed_stretches",
    "The stretches of one man with three negative biopsies.",
    f"{published.label}, with assumed sensitivities; a made-up man",
)

# %% [markdown]
# With perfect biopsies the first four weights are 0, and this is the paper's model.
# After a positive biopsy, its own factor is $r$ and the weight of "not yet" is 0. A
# forecast is the same sum, stopped at the time of interest.
#
# `fit.assuming` gives a fit other sensitivities without refitting its hazards. We check
# our sum against it.

# %%
tests = {"sensitivity": sensitivity, "present_at_entry": at_entry}
assumed = published.assuming(**tests)
negatives = {kind: rows.time for kind, rows in biopsies.groupby("kind")}
forecast = assumed.predict(history, man, negative_tests=negatives, now=4, seed=seed)

table = forecast.risk([0, *biopsies.time])[["time", "mean"]]
table["by_hand"] = stretches.given_results.cumsum().to_numpy()[:-1]
assert np.allclose(table["mean"], table.by_hand, atol=0.002)

# %% tags=["prose"]
work.keep(
    table,
    "missed_negatives",
    "His chance of an onset by each time, given three negative biopsies.",
    f"{assumed.label}; a made-up man",
    digits=4,
)

# %%
visits = np.arange(4.5, 10.1, 0.5)
plan = icjm.plan_schedule(forecast, visits, max_delay=1.5, kind="systematic")
figure = icjm.plot.plan(forecast, plan)

# %% tags=["prose"]
work.keep(
    figure,
    "missed_plan",
    "The same man's plan of systematic biopsies.",
    f"{forecast.label}; a made-up man",
)
say(
    f"""His risk no longer falls to zero at a planned biopsy. If he progresses by year
    10, he can expect {plan.expected_biopsies:.1f} more biopsies and
    {plan.expected_delay:.2f} years of delay. In {plan.missed:.0%} of such men, no
    planned biopsy finds it."""
)

# %% [markdown]
# ## Can the data estimate these?
#
# We simulate a cohort of PASS's size, in which each biopsy is of either kind with equal
# chance. Then we give the three quantities uniform priors.

# %%
cohort = icjm.simulate_cohort(assumed, 150 if work.smoke else 833, seed=seed)
priors = {
    "sensitivity": {
        "systematic": {"between": [0.5, 0.8]},
        "targeted": {"between": [0.8, 1]},
    },
    "present_at_entry": {"between": [0, 0.3]},
}
spec = published.spec.to_dict() | {"tests": priors}
estimated = icjm.fit_model(cohort, spec, seed, **work.sampling)
figure = icjm.plot.sensitivity(estimated)

rows = estimated.summary().query("submodel == 'tests'").set_index("term")
left = rows.sd / (np.array([0.3, 0.2, 0.3]) / np.sqrt(12))

# %% tags=["prose"]
work.keep(
    figure,
    "missed_sensitivity",
    "Priors and posteriors. The true values are 65%, 90% and 15%.",
)
say(
    f"""The posterior SDs are {left.iloc[0]:.0%}, {left.iloc[1]:.0%} and
    {left.iloc[2]:.0%} of the priors'. A man leaves at his first positive biopsy, so a
    miss is never seen as one. It looks like a later onset, which a flexible baseline
    hazard can also explain. So the sensitivities should come from a study of the test.
    The share present at entry competes with the early hazard, so we guess that its
    estimate depends on the smoothing prior."""
)

# %% [markdown]
# ## What does a wrong sensitivity cost?
#
# Each replicate simulates 300 men with one kind of biopsy, of sensitivity 75%, at years
# 1, 2, 4, 6 and so on. Nobody has the disease at entry. The same men are fitted under
# four assumed sensitivities.

# %%
some = studies.fewer(30)
fits = {
    f"sensitivity {r:g}": studies.run(
        paper.missed_fit, some, assumed={"sensitivity": r}
    )
    for r in (1, 0.9, 0.75, 0.6)
}
figure = paper.plot_biases(paper.curve_table(fits, published))

# %% tags=["prose"]
origin = "Simulated data from the published fit with a sensitivity of 75%"
work.keep(
    figure,
    "missed_bias",
    "Mean errors under each assumed sensitivity, with 95% Monte Carlo bands.",
    origin,
)

# %% [markdown]
# A fit that ignores misses takes the missed men for men who have not progressed, so its
# risk is too low. Too low a sensitivity has the opposite effect. The third column has
# the right value, and shows the bias that 300 men and the prior leave anyway.
#
# The next table has what each fit would predict: the five-year risk of an average man,
# and the mean delay under the PASS protocol.


# %%
def predictions(fits, truth, kind=None):
    """Each way of fitting, beside the truth."""
    rng = np.random.default_rng(seed)
    risks = paper.curve_table(fits, truth).query("curve == 'risk' and time == 5")
    true_risk = risks.truth.iloc[0]
    true_delay = np.mean([paper.pass_delay(truth, rng, kind) for _ in range(5)])
    rows = [
        ("five-year risk (%)", 100 * true_risk, row.fit, 100 * row.estimate)
        for row in risks.itertuples()
    ]
    for name, results in fits.items():
        for result in results:
            lower, upper = result["risk_limits"]
            delay = paper.pass_delay(paper.fit_from(result["draws"]), rng, kind)
            rows.append(
                ("its coverage (%)", 95, name, 100 * (lower <= true_risk <= upper))
            )
            rows.append(("delay under PASS (years)", true_delay, name, delay))
    table = pd.DataFrame(rows, columns=["quantity", "truth", "fit", "value"])
    table = paper.with_error(table, ["quantity", "truth", "fit"], "value")
    return table.set_index(["quantity", "fit"]).sort_index()


table = predictions(fits, published)
ratios = paper.hazard_ratio_table(fits, published).query("submodel == 'primary'")

delay, risk = table.loc["delay under PASS (years)"], table.loc["five-year risk (%)"]
ignoring, knowing = delay.loc["sensitivity 1"], delay.loc["sensitivity 0.75"]

# %% tags=["prose"]
direction = "too short" if ignoring.estimate < ignoring.truth else "too long"
work.keep(
    table.reset_index(),
    "missed_promises",
    "What each fit predicts, beside the truth.",
    origin,
    digits=2,
)
work.keep(
    ratios,
    "missed_hazard_ratios",
    "Bias of the log hazard ratios for progression, and coverage of 95% intervals.",
    origin,
    shown=False,
)
work.finding(
    f"If biopsies can miss, a model that ignores it predicts {direction} a delay.",
    f"""Suppose that a biopsy misses one progression in four. The paper's model then
    predicts a mean delay of {ignoring.estimate:.2f} years under the PASS protocol (MCSE
    {ignoring.mcse:.3f}), and the true one is {ignoring.truth:.2f}. A model with the
    right sensitivity predicts {knowing.estimate:.2f}.""",
    table="missed_promises",
    rank=4,
)

# %% [markdown]
# ## Does knowing the sensitivity save biopsies?
#
# A better prediction need not give a better schedule. Planners from the fits with
# $r = 0.75$ and $r = 1$ follow the same new men, and both are scored under the truth,
# as in [notebook 08](08_better_schedules.ipynb). Each is run at several prices of
# delay, so that they can be compared at the same true delay.

# %%
draws = {
    number: {
        "knowing": fits["sensitivity 0.75"][number]["draws"],
        "ignoring": fits["sensitivity 1"][number]["draws"],
    }
    for number in studies.fewer(16)
}
batch = studies.men(160)
policies = studies.run(paper.missed_policies, draws, patients=batch)
frontier = paper.frontier_table(policies)
names = ["cost_knowing", "cost_ignoring", "threshold_knowing", "threshold_ignoring"]
pairs = [("cost_knowing", "cost_ignoring"), *((name, "best_fixed") for name in names)]
equal = paper.equal_delay_table(policies, pairs, delay=("pass", "fixed"))
figure = icjm.plot.policies(frontier)

rule = frontier.query("yardstick == 'everyone'").set_index("policy").mean_delay

# %% tags=["prose"]
described = f"{origin}: {len(policies)} cohorts, each with {batch} new patients"
work.keep(
    frontier,
    "missed_frontier",
    "Each policy's means when biopsies can miss.",
    described,
    shown=False,
)
work.keep(
    equal, "missed_equal_delay", "Biopsies at equal true delay.", described, shown=False
)
work.keep(
    figure,
    "missed_frontier",
    "Biopsies against true delay, with 95% Monte Carlo intervals.",
    described,
)
say(
    f"""At the PASS protocol's true delay and counted over everyone, a cost-optimal
    planner that knows the sensitivity needs
    {paper.saving(equal, "everyone", *pairs[0])} biopsies than one that ignores it. The
    paper's rule, with its limit of 1.5 years, delivers a mean delay of
    {rule["threshold_ignoring"]:.2f} years if it ignores misses, and
    {rule["threshold_knowing"]:.2f} if it allows for them."""
)

# %% [markdown]
# ## Do the paper's savings hold?
#
# The later fits differ from the paper's in two ways. Biopsies can miss. And their
# first-year hazard is much higher, under every sensitivity that they tried. We cross
# the two changes, and repeat the test of [notebook 06](06_simulation.ipynb) with the
# parameters known.

# %%
savings, rows = studies.run(paper.missed_savings, studies.fewer(16)), []
by = ["hazard", "sensitivity", "assumed"]
for result in savings:
    for scenario in result["scenarios"]:
        patients, about = (
            paper.patient_table([result | scenario]),
            [scenario[name] for name in by],
        )
        means = patients.groupby(["group", "schedule"]).percent_saved.mean().dropna()
        for (group, schedule), value in means.items():
            rows.append((*about, f"% saved on {schedule}, {group}", value))
        for schedule, value in patients.groupby("schedule").delay.mean().items():
            rows.append((*about, f"mean delay, {schedule}", value))
table = paper.with_error(
    pd.DataFrame(rows, columns=[*by, "measure", "value"]), [*by, "measure"], "value"
)

is_saving = table.measure.str.startswith("%")
saved = (
    table[is_saving]
    .groupby(by, sort=False)
    .estimate.agg(least_saved="min", most_saved="max")
)
delays = table[~is_saving].pivot(index=by, columns="measure", values="estimate")
ranges = saved.apply(lambda row: "{:.0f} to {:.0f}%".format(*row), axis=1)
smaller = saved.most_saved["icjm1", 0.75, 0.75] < saved.most_saved["icjm1", 1, 1]

# %% tags=["prose"]
described = f"Simulated data from the published fits: {len(savings)} test sets"
work.keep(
    table,
    "missed_savings",
    "The paper's measures under each hazard and sensitivity.",
    described,
    shown=False,
)
show(
    saved.join(delays).reset_index(),
    "Percentage of biopsies saved on PASS or annual, and mean delays in years. "
    f"{described}.",
    2,
)
work.finding(
    "Allowing for missed biopsies makes the savings "
    f"{'smaller' if smaller else 'no smaller'}.",
    f"""With the paper's parameters known, its rule saves {ranges["icjm1", 1, 1]} of
    biopsies. If a biopsy misses one progression in four and the rule allows for that,
    it saves {ranges["icjm1", 0.75, 0.75]} (MCSE at most
    {table.mcse[is_saving].max():.1f}).""",
    table="missed_savings",
)

# %% [markdown]
# A rule that ignores misses saves more biopsies, but its true delay is longer.
#
# ## What does ignoring disease at entry do?
#
# We return to two kinds of biopsy and 15% with the disease at entry. Each cohort of 300
# men is fitted with the right sensitivities, once with that share and once with a share
# of zero.

# %%
entry_fits = {
    "15% at entry": studies.run(
        paper.missed_fit, studies.fewer(100), assumed=tests, actual=tests
    ),
    "none at entry": studies.run(
        paper.missed_fit, some, assumed=tests | {"present_at_entry": 0}, actual=tests
    ),
}
curves = paper.curve_table(entry_fits, assumed)
figure = paper.plot_biases(curves)

# %% tags=["prose"]
origin = (
    "Simulated data with assumed sensitivities of 65% and 90%, and 15% present at entry"
)
work.keep(
    figure,
    "missed_entry_bias",
    "Mean errors with and without disease at entry in the model, with 95% Monte Carlo "
    "bands.",
    origin,
)


# %%
def first_biopsy(fit):
    """The year of an average man's first systematic biopsy, by the paper's rule."""
    average = {"age": 62, "psa_density": 0.1}
    forecast = fit.predict(None, average, negative_tests={}, now=0, seed=seed)
    visits = np.arange(0, 9.1, 0.5)
    return icjm.plan_schedule(forecast, visits, 1.5, kind="systematic").times[0]


rows = [
    (
        "first biopsy (year)",
        first_biopsy(assumed),
        name,
        first_biopsy(paper.fit_from(result["draws"])),
    )
    for name, results in entry_fits.items()
    for result in results
]
first = pd.DataFrame(rows, columns=["quantity", "truth", "fit", "value"])
first = paper.with_error(first, ["quantity", "truth", "fit"], "value").set_index(
    ["quantity", "fit"]
)
table = pd.concat([predictions(entry_fits, assumed, "systematic"), first]).sort_index()
ratios = paper.hazard_ratio_table(entry_fits, assumed)

early = (
    curves.query("curve == 'average_patient' and time == 0.25")
    .groupby("fit")
    .error.mean()
)
delay, first, covered = (
    table.loc[name]
    for name in ("delay under PASS (years)", "first biopsy (year)", "its coverage (%)")
)
right = ratios[ratios.fit == "15% at entry"]
change = ratios.query("submodel == 'primary' and term == 'psa:yearly_change'").iloc[-1]

# %% tags=["prose"]
work.keep(
    table.reset_index(),
    "missed_entry",
    "What each fit predicts for systematic biopsies, beside the truth.",
    origin,
    digits=2,
)
work.keep(
    ratios,
    "missed_entry_hazard_ratios",
    "Bias of the log hazard ratios, and coverage of 95% intervals.",
    origin,
)
work.finding(
    "A model that ignores disease at entry moves it into the first year.",
    f"""With 15% of men affected, its hazard at month 3 is
    {np.exp(early["none at entry"]):.1f} times the true one. It predicts a delay of
    {delay.estimate["none at entry"]:.2f} years under the PASS protocol, for a true
    {delay.truth["none at entry"]:.2f}. It plans the first biopsy at year
    {first.estimate["none at entry"]:.1f} on average, where the right model plans it at
    {first.estimate["15% at entry"]:.1f}.""",
    "missed_entry_bias",
    "missed_entry",
)
say(
    f"""Ignoring it also changes the log hazard ratio of PSA's yearly change by
    {change.bias:+.2f} (MCSE {change.bias_mcse:.2f}), on a true {change.truth:.2f}. With
    the right model, the five-year risk's interval covers the truth in
    {paper.judge_coverage(covered.estimate["15% at entry"], right.replicates.max())}.
    The six log hazard ratios' intervals cover it {right.coverage.mean():.0f}% of the
    time. The lowest of the six is
    {paper.judge_coverage(right.coverage.min(), right.replicates.max())}."""
)

# %% [markdown]
# ## How many fewer targeted biopsies give the same delay?
#
# The same men are followed with systematic biopsies only, and with targeted ones only.
# The parameters are known. We read each policy at the delay that the PASS protocol has
# with systematic biopsies.

# %%
by_kind = studies.run(
    paper.missed_kinds, studies.fewer(10), actual=tests, patients=batch
)
work.finish(studies)
pairs = [
    (f"{policy}_targeted", f"{policy}_systematic") for policy in ("best_fixed", "cost")
]
equal = paper.equal_delay_table(by_kind, pairs, delay=("pass_systematic", "fixed"))
convergence = paper.convergence_table(fits | entry_fits)

columns = [
    "policy",
    "comparator",
    "delay",
    "biopsies",
    "comparator_biopsies",
    "percent_saved",
    "percent_saved_mcse",
]

# %% tags=["prose"]
work.keep(
    equal[columns],
    "missed_kinds",
    "Mean biopsies after entry at equal delay, over everyone.",
    origin,
    digits=2,
)
work.finding(
    "A more sensitive biopsy gives the same delay with fewer biopsies.",
    f"""Assume sensitivities of 90% for targeted biopsies and 65% for systematic ones.
    At a mean delay of {equal.delay[0]:.2f} years, the best fixed schedule needs
    {paper.saving(equal, "everyone", *pairs[0])} targeted biopsies than systematic ones.
    A cost-optimal personalised schedule needs
    {paper.saving(equal, "everyone", *pairs[1])}.""",
    table="missed_kinds",
)
work.keep(
    convergence,
    "missed_convergence",
    "Convergence of this notebook's fits. None is left out.",
    "Simulated data",
)

# %% [markdown]
# All of this takes misses to be independent. If some tumours are always hard to hit,
# repeated negative biopsies say less than they do here. The share present at entry is
# also the same for every man.

# %% tags=["set-up"]
show_versions()
