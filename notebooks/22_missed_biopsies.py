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
# # 22. What biopsies can miss
#
# **Beyond it, 25 minutes.** What if biopsies miss, are of several kinds, or missed the
# disease at entry?
#
# **Answer.** Progression is then found much later than a model of perfect biopsies
# predicts. The paper's savings shrink, but its rule no longer has a much longer delay
# than the protocol. A model can allow for misses and for disease at entry. The data say
# little about the chance of a miss, so it must be assumed.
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

# %% jupyter={"source_hidden": true} tags=["set-up"]
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, plain, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
published = icjm.published("mcicjm75")
rng = np.random.default_rng([seed, 1])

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

# %% jupyter={"source_hidden": true} tags=["prose"]
titles = {
    "chance": "Chance before the biopsies",
    "weight": "Weight: chance of three negatives",
    "given_results": "Chance given the results",
}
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

# %% jupyter={"source_hidden": true} tags=["prose"]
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

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "The same man's plan of systematic biopsies."
work.keep(figure, "missed_plan", caption, f"{forecast.label}; a made-up man")
say(
    f"""His risk no longer falls to zero at a planned biopsy. If he progresses by year
    10, he can expect {plan.expected_biopsies:.1f} more biopsies and
    {plan.expected_delay:.2f} years of delay. In {plan.missed:.0%} of such men, no
    planned biopsy finds it."""
)

# %% [markdown]
# ## Can the data estimate these?
#
# We simulate a cohort of PASS's size, or a quarter of it in a short run. Each biopsy is
# of either kind with equal chance. Then we give the three quantities uniform priors.

# %%
cohort = icjm.simulate_cohort(assumed, max(studies.men(833), 150), seed=seed)
priors = {
    "sensitivity": {
        "systematic": {"between": [0.5, 0.8]},
        "targeted": {"between": [0.8, 1]},
    },
    "present_at_entry": {"between": [0, 0.3]},
}
spec = published.spec.to_dict() | {"tests": priors}
with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
    estimated = icjm.fit_model(
        cohort, spec, seed, **work.sampling
    )  # see its notes below
figure = icjm.plot.sensitivity(estimated)

rows = estimated.summary().query("submodel == 'tests'").set_index("term")
left = rows.sd / (np.array([0.3, 0.2, 0.3]) / np.sqrt(12))

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Priors and posteriors. The true values are 65%, 90% and 15%."
work.keep(figure, "missed_sensitivity", caption)
say(" ".join(f"<small>{plain(note)}</small>" for note in estimated.notes))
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
def fitted(numbers, truth, model):
    """Cohorts that are drawn from one fit, and fitted with the tests of another."""
    study = {"name": "missed", "patients": 300, "curves": True}
    study["biopsy_years"] = [0, 1, 2, 4, 6, 8, 10, 12]
    models = {"truth": paper.means_of(truth), "model": paper.means_of(model)}
    return studies.run(paper.fit_replicate, numbers, **study, **models)


some = studies.fewer(30)
fits = {
    f"sensitivity {r:g}": fitted(some, published, published.assuming(sensitivity=r))
    for r in (1, 0.9, 0.75, 0.6)
}
figure = paper.plot_biases(paper.curve_table(fits, published))

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = "Simulated data from the published fit with a sensitivity of 75%"
caption = "Mean errors under each assumed sensitivity, with 95% Monte Carlo bands."
work.keep(figure, "missed_bias", caption, origin)

# %% [markdown]
# A fit that ignores misses takes the missed men for men who have not progressed, so its
# risk is too low. Too low a sensitivity has the opposite effect. The third column has
# the right value, and shows the bias that 300 men and the prior leave anyway.
#
# ## The delay under the PASS protocol
#
# An onset waits for the next biopsy, which finds it with chance $r$. If that one
# misses, the next has the same chance, and so on. The protocol ends at year 10, and a
# plan's costs count a man who is still unfound as found then. That flatters the delay.
# So we also let the biopsies go on every second year.

# %%
grid = np.linspace(0, 10, 201)
going_on = np.r_[1, np.arange(2, 41, 2)]

# A fit to 300 men may have its last knot just before year 10.
warnings.filterwarnings("ignore", ".*last knot", icjm.DataWarning)


def delay_under(fit, r, biopsies=going_on, men=1000):
    """The mean delay of those who progress by year 10. The last biopsy ends it."""
    risk = icjm.SimulatedPatients(fit, men, rng).true_risk(grid).mean(axis=0)
    onsets = np.r_[0, grid[1:] - grid[1] / 2]  # at entry, or within a step
    follows = biopsies > onsets[:, None]
    still_unfound = follows * (1 - r) ** (follows.cumsum(axis=1) - 1).clip(0)
    found = np.column_stack([r * still_unfound[:, :-1], still_unfound[:, -1]])
    return np.average(found @ biopsies - onsets, weights=np.diff(risk, prepend=0))


to_year_10 = delay_under(published, 0.75, going_on[:6], men=4000)
men = icjm.SimulatedPatients(published, 4000, seed)
path = np.isin(np.arange(0, 10.1, 0.5), [0, *going_on])
assert abs(paper.score_path(men, path, "everyone")["delay"] - to_year_10) < 0.03

# %% [markdown]
# The next table has what each fit predicts: that delay, with biopsies going on, and the
# five-year risk of an average man.


# %%
def predictions(fits, truth, true_r, assumed_r):
    """Each way of fitting, beside the truth."""
    risks = paper.curve_table(fits, truth).query("curve == 'risk' and time == 5")
    true_risk = risks.truth.iloc[0]
    true_delay = delay_under(truth, true_r, men=4000)
    rows = [
        ("five-year risk (%)", 100 * true_risk, row.fit, 100 * row.estimate)
        for row in risks.itertuples()
    ]
    for (name, results), r in zip(fits.items(), assumed_r, strict=True):
        for result in results:
            lower, upper = result["risk_limits"]
            delay = delay_under(paper.fit_from(result["draws"]), r)
            rows.append(
                ("its coverage (%)", 95, name, 100 * (lower <= true_risk <= upper))
            )
            rows.append(("delay under PASS (years)", true_delay, name, delay))
    table = pd.DataFrame(rows, columns=["quantity", "truth", "fit", "value"])
    table = paper.with_error(table, ["quantity", "truth", "fit"], "value")
    return table.set_index(["quantity", "fit"]).sort_index()


table = predictions(fits, published, 0.75, [1, 0.9, 0.75, 0.6])
ratios = paper.hazard_ratio_table(fits, published).query("submodel == 'primary'")

delay, risk = table.loc["delay under PASS (years)"], table.loc["five-year risk (%)"]
ignoring, knowing = delay.loc["sensitivity 1"], delay.loc["sensitivity 0.75"]

# %% jupyter={"source_hidden": true} tags=["prose"]
direction = "too short" if ignoring.estimate < ignoring.truth else "too long"
caption = "What each fit predicts, beside the truth."
work.keep(table.reset_index(), "missed_promises", caption, origin, digits=2)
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
    predicts a mean delay of {ignoring.estimate:.2f} years under the PASS protocol, and
    the true one is {ignoring.truth:.2f} if biopsies go on after year 10. A model with
    the right sensitivity predicts {knowing.estimate:.2f}. Counting the men who are
    never found as found at year 10 would give {to_year_10:.2f}.""",
    table="missed_promises",
)

# %% [markdown]
# ## Does knowing the sensitivity save biopsies?
#
# A better prediction need not give a better schedule. Planners from the fits with
# $r = 0.75$ and $r = 1$ follow the same new men, and both are scored under the truth,
# as in [notebook 20](20_better_schedules.ipynb). Each is run at several prices of
# delay, so that they can be compared at the same true delay.


# %%
def side_by_side(runs):
    """Replicates on the same men, as one. Each policy's name ends with its run's."""
    return [
        {
            "scores": [
                row | {"policy": f"{row['policy']}_{name}"}
                for name, result in zip(runs, results, strict=True)
                for row in result["scores"]
            ]
            + [row for row in results[0]["scores"] if row["policy"] == "best_fixed"]
        }
        for results in zip(*runs.values(), strict=True)
    ]


def planned_by(results):
    planners = {k: {"planner": results[k]["draws"]} for k in studies.fewer(16)}
    rules = {"cost": {"method": "cost"}, "threshold": {"max_delay": 1.5}}
    settings = {"truth": "mcicjm75", "rules": rules, "patients": batch}
    return studies.run(paper.policy_replicate, planners, **settings)


batch = studies.men(160)
planners = {"knowing": fits["sensitivity 0.75"], "ignoring": fits["sensitivity 1"]}
policies = side_by_side({name: planned_by(own) for name, own in planners.items()})
frontier = paper.frontier_table(policies)
names = ["cost_knowing", "cost_ignoring", "threshold_knowing", "threshold_ignoring"]
pairs = [("cost_knowing", "cost_ignoring"), *((name, "best_fixed") for name in names)]
equal = paper.equal_delay_table(policies, pairs, "pass_knowing", within_each=True)

# %% jupyter={"source_hidden": true} tags=["prose"]
means = frontier.query("yardstick == 'with_dropout'").sort_values("mean_delay")
figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
for policy, label, form in (
    ("best_fixed", "Best fixed schedule", "k:"),
    ("cost_knowing", "Cost-optimal, knowing that biopsies miss", "C0-"),
    ("cost_ignoring", "Cost-optimal, ignoring it", "C3--"),
):
    rows = means[means.policy == policy]
    axes.plot(rows.mean_delay, rows.mean_biopsies, form, label=label)
axes.set(xlabel="True mean delay (years)", ylabel="Mean biopsies, until a man leaves")
axes.set(xlim=(0.7, 1.8), ylim=(0, 5))
axes.legend()
described = f"{origin}: {len(policies)} cohorts, each with {batch} new patients"
caption = "Each policy's means when biopsies can miss."
work.keep(frontier, "missed_frontier", caption, described, shown=False)
caption = "Biopsies at equal true delay."
work.keep(equal, "missed_equal_delay", caption, described, shown=False)
caption = "At equal true delay, knowing that biopsies miss saves few of them."
work.keep(figure, "missed_frontier", caption, described)
rule = frontier.query("yardstick == 'everyone'").set_index("policy").mean_delay
say(f"""At the PASS protocol's true delay, and beside a cost-optimal planner that
ignores misses, one that knows of them needs
{paper.saving(equal, "with_dropout", *pairs[0])}. The paper's rule, with its limit of
1.5 years, delivers a mean delay of {rule["threshold_ignoring"]:.2f} years by year 10 if
it ignores misses, and {rule["threshold_knowing"]:.2f} if it allows for them.""")

# %% [markdown]
# ## Do the paper's savings hold?
#
# The later fits differ from the paper's in two ways. Biopsies can miss. And their
# first-year hazard is much higher, under every sensitivity that they tried. We cross
# the two changes, and repeat the test of [notebook 07](07_simulation.ipynb) with the
# parameters known.

# %%
by, rows = ["hazard", "sensitivity", "assumed"], []
for hazard in ("icjm1", "mcicjm75"):
    for chances in ((1, 1), (0.75, 1), (0.75, 0.75)):
        true, planner = (
            paper.means_of(icjm.published(hazard).assuming(sensitivity=r))
            for r in chances
        )
        models = {"truth": true, "planner": planner, "released": False}
        savings = studies.run(paper.planners, studies.fewer(16), **models)
        for _, own in paper.patient_table(savings).groupby("replicate"):
            means = own.groupby(["group", "schedule"]).percent_saved.mean().dropna()
            for (group, name), value in means.items():
                rows.append((hazard, *chances, f"% saved on {name}, {group}", value))
            for name, value in own.groupby("schedule").delay.mean().items():
                rows.append((hazard, *chances, f"mean delay, {name}", value))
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
with_misses = delays.loc["mcicjm75", 0.75, 0.75]
smaller = saved.most_saved["mcicjm75", 0.75, 0.75] < saved.most_saved["icjm1", 1, 1]

# %% jupyter={"source_hidden": true} tags=["prose"]
described = f"Simulated data from the published fits: {len(savings)} test sets"
caption = "The paper's measures under each hazard and sensitivity."
work.keep(table, "missed_savings", caption, described, shown=False)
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
    biopsies. Under the authors' model in which a biopsy misses one progression in four,
    the rule saves {ranges["mcicjm75", 0.75, 0.75]} if it allows for that (MCSE at most
    {table.mcse[is_saving].max():.1f}). Its mean delay is then
    {with_misses["mean delay, personalised"]:.2f} years, against the PASS protocol's
    {with_misses["mean delay, pass"]:.2f}. With perfect biopsies those were
    {delays.loc["icjm1", 1, 1]["mean delay, personalised"]:.2f} and
    {delays.loc["icjm1", 1, 1]["mean delay, pass"]:.2f}, so on delay the misses favour
    the paper's rule.""",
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
    "15% at entry": fitted(studies.fewer(100), assumed, assumed),
    "none at entry": fitted(some, assumed, assumed.assuming(present_at_entry=0)),
}
curves = paper.curve_table(entry_fits, assumed)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
risks = curves.query("curve == 'risk' and time <= 4")
for (name, rows), colour in zip(risks.groupby("fit"), ["C0", "C3"], strict=True):
    mean = 100 * rows.groupby("time").estimate.mean()
    axes.plot(mean, colour, label=f"Mean of the fits with {name}")
axes.plot(100 * risks.groupby("time").truth.first(), "k--", label="Truth")
axes.set(xlabel="Years since entry", ylabel="An average man's risk (%)", ylim=(0, None))
axes.legend()
origin = "Simulated data with sensitivities of 65% and 90%, and 15% present at entry"
caption = "A fit without disease at entry makes up for it within the first year."
work.keep(figure, "missed_entry_bias", caption, origin)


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
table = pd.concat(
    [predictions(entry_fits, assumed, 0.65, [0.65, 0.65]), first]
).sort_index()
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

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "What each fit predicts for systematic biopsies, beside the truth."
work.keep(table.reset_index(), "missed_entry", caption, origin, digits=2)
caption = "Bias of the log hazard ratios, and coverage of 95% intervals."
work.keep(ratios, "missed_entry_hazard_ratios", caption, origin)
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
known = {"truth": paper.means_of(assumed), "rules": {"cost": {"method": "cost"}}}
by_kind = side_by_side(
    {
        kind: studies.run(
            paper.policy_replicate,
            studies.fewer(10),
            kind=kind,
            patients=batch,
            **known,
        )
        for kind in sensitivity
    }
)
work.finish(studies)
pairs = [
    (f"{policy}_targeted", f"{policy}_systematic") for policy in ("best_fixed", "cost")
]
at_pass, everyone = "pass_systematic", "yardstick == 'everyone'"
equal = paper.equal_delay_table(by_kind, pairs, at_pass).query(everyone)

# Interpolating between prices has an error too. To see it, we drop some prices.
dropped = [f"price {price}" for price in (1.5, 3, 5, 8, 9, 15, 20)]
coarse = [
    {"scores": [row for row in result["scores"] if row["setting"] not in dropped]}
    for result in by_kind
]
coarse = paper.equal_delay_table(coarse, pairs, at_pass)
equal["with_fewer_prices"] = coarse.percent_saved

# %% jupyter={"source_hidden": true} tags=["prose"]
convergence = paper.convergence_table(fits | entry_fits)
columns = "policy|delay$|biopsies$|percent_saved|fewer_prices"
caption = "Mean biopsies after entry at equal delay, over everyone."
work.keep(equal.filter(regex=columns), "missed_kinds", caption, origin, digits=2)
work.finding(
    "A more sensitive biopsy gives the same delay with fewer biopsies.",
    f"""Assume sensitivities of 90% for targeted biopsies and 65% for systematic ones.
    At a mean delay of {equal.delay[0]:.2f} years, the best fixed schedule needs about
    {equal.percent_saved[0]:.0f}% fewer targeted biopsies than systematic ones. A
    cost-optimal personalised one needs about {equal.percent_saved[1]:.0f}% fewer.
    Another grid of prices moves these by up to
    {(equal.percent_saved - equal.with_fewer_prices).abs().max():.1f} points.""",
    table="missed_kinds",
)
caption = "Convergence of this notebook's fits. None is left out."
work.keep(convergence, "missed_convergence", caption, "Simulated data")

# %% [markdown]
# All of this takes misses to be independent. If some tumours are always hard to hit,
# repeated negative biopsies say less than they do here. The share present at entry is
# also the same for every man.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
