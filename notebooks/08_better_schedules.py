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
# # 08. When does personalising pay?
#
# **Extend, 20 minutes.** At equal delay, does a personalised schedule need fewer
# biopsies than a fixed one?
#
# **Answer.** It pays when the markers separate the patients well, and when the policy
# responds to the level of risk. Counted over all patients until they leave, the paper's
# rule beats the best fixed schedule only under ICJM 2. A cost-optimal policy saves a
# little under ICJM 1, more under ICJM 2, and most in the liver disease PBC.
#
# Any schedule can save biopsies by accepting more delay. So we compare policies **at
# equal delay**, with the best fixed schedule. Every patient here is simulated;
# [notebook 13](13_real_patients.ipynb) has real ones. An MCSE is a Monte Carlo standard
# error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
true_model = paper.study_truth(truth)  # as icjm.published(truth) does


def listed(times):
    return ", ".join(f"{time:g}" for time in times)


# %% [markdown]
# ## Scoring a schedule
#
# A saving depends on whose biopsies are counted. There are three *yardsticks*. Delay is
# always the mean among the men who progress.
#
# | yardstick | counts the biopsies after entry of | why |
# |---|---|---|
# | `with_dropout` | all men, until treatment or censoring, which also ends the delay | It is what a clinic would see. **Our headlines use it.** |
# | `everyone` | all men, with nobody leaving | It is what the plans assume. |
# | `progressed` | the men who progress by year 10 | It is what the paper's loss counts. |
#
# We work the first by hand. Take two consecutive biopsies, at $a$ and $b$. The one at
# $b$ takes place if the man had not progressed by $a$, and has not left. If his onset
# lies between them, he waits until $b$ or until he leaves.

# %%
visits = np.arange(0, 10.1, 0.5)
men = icjm.SimulatedPatients(true_model, 2000 if work.smoke else 10_000, seed)
onset = men.patients.onset
leaves = men.patients[["competing_time", "censoring_time"]].min(axis=1)
progress = onset < leaves.clip(upper=10)


def pair_costs(a, b):
    """The mean biopsies and delay that a biopsy at b adds, after one at a."""
    waits = (np.minimum(leaves, b) - onset)[progress & (a < onset) & (onset <= b)]
    return np.array([np.mean((onset > a) & (leaves >= b)), waits.sum() / len(onset)])


def score(path):
    biopsies, delay = sum(pair_costs(a, b) for a, b in itertools.pairwise(path))
    return {"biopsies": biopsies, "delay": delay / progress.mean()}


protocol = [0, 1, 2, 4, 6, 8, 10]
by_package = paper.score_path(men, np.isin(visits, protocol), "with_dropout")
routes = pd.DataFrame({"by hand": score(protocol), "the package": by_package}).T
assert work.smoke or np.allclose(*routes.to_numpy(), atol=0.06)

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"Simulated data: {len(onset):,} men"
show(routes.reset_index(names="scored"), f"The PASS protocol. {origin}.", 2)

# %% [markdown]
# The package has less noise: it averages over each man's onset and leaving, by his true
# hazards, where we drew them. It scores a personalised policy by the man's *path*: the
# biopsies that he would have if all were negative.
#
# ## Tuning the best fixed schedule
#
# Put a *price* on delay: the number of biopsies that one year of it is worth. The total
# cost is a sum over consecutive pairs. So the cheapest schedule that ends at a visit is
# the cheapest one that ends at some earlier visit, plus one pair.

# %%
by_pair = {pair: pair_costs(*pair) for pair in itertools.combinations(visits, 2)}


def best_fixed(price):
    best = {0: (0, [0])}  # for each visit, the least cost so far and its path
    for b in visits[1:]:
        best[b] = min(
            (cost + by_pair[a, b] @ [1, price], [*path, b])
            for a, (cost, path) in best.items()
        )
    return best[10][1]


tuned = pd.DataFrame(
    {"price": price, "years": listed(best_fixed(price)[1:])} | score(best_fixed(price))
    for price in (3, 5, 12)
)

# %% jupyter={"source_hidden": true} tags=["prose"]
show(tuned, f"The best fixed schedules. {origin}.", 2)

# %% [markdown]
# ## Two exact searches for one man
#
# The same search can run on one man's forecast. `plan_schedule` has it in two forms,
# beside the paper's `threshold` rule:
#
# - **`exact`** keeps the paper's loss and limits. It searches every subset of the
#   visits, where thresholds try only some.
# - **`cost`** minimises biopsies plus price times delay, as above. The paper's costs
#   are conditional on progressing, so they do not depend on how likely that is. These
#   do.
#
# Each is the best plan given what is known today. Neither allows for future PSA
# results, so neither need be the best *policy* when the plan is remade at every visit.
# Here are two men at year 2, just after a negative biopsy.

# %%
fit, rows = icjm.published("icjm1"), []
examples = {
    "low risk": (0.04, [3.0, 2.9, 2.9, 2.7, 2.7]),
    "high risk": (0.25, [6.0, 6.4, 7.1, 7.5, 8.3]),
}
methods = {
    "threshold": {"max_delay": 1.5},
    "exact": {"max_delay": 1.5},
    "cost": {"delay_price": 5},
}
for name, (density, psa) in examples.items():
    history = pd.DataFrame({"time": np.arange(0, 2.1, 0.5), "psa": psa})
    man = {"age": 62, "psa_density": density}
    forecast = fit.predict(history, man, last_negative=2, now=2, seed=seed)
    risk = forecast.risk([10])["mean"].item()
    for method, options in methods.items():
        plan = icjm.plan_schedule(forecast, visits, method=method, **options)
        costs = plan.overall_biopsies, plan.expected_delay
        rows.append((name, risk, method, listed(plan.times), *costs))
columns = ["man", "risk_by_10", "method", "years", "overall_biopsies", "expected_delay"]
table = pd.DataFrame(rows, columns=columns)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Each method's plan for two men. The price of delay is 5."
work.keep(table, "policy_examples", caption, f"{fit.label}; made-up patients", digits=2)

# %% [markdown]
# The paper's loss gives the two men similar plans. `cost` gives more biopsies to the
# man at high risk. It accepts a longer delay for the other man, who is unlikely to
# progress.
#
# ## The study under ICJM 1
#
# Each of [notebook 06](06_simulation.ipynb)'s fits under the `clinic` scheme plans for
# new men, anew every half year. Every policy has a biopsy at year 10. `best_fixed` is
# tuned for each yardstick, on other men drawn from the fit. There are three more:
#
# - `threshold_min_gap` is the paper's rule with at least 1.5 years between biopsies.
# - `cost_leaving` discounts both costs by the chance of having left.
# - `true_curve` plans once from each man's true risk. No forecast could do better.
#
# To compare at equal delay, we interpolate between two prices. We do that within each
# fit, and then average. The fits' delays differ, so pooling first would make any policy
# with one setting look worse than it is.

# %%
fits = studies.run(paper.simulation, studies.fewer(60), scheme="clinic", truth=truth)
draws = {fit["replicate"]: {"draws": fit["draws"]} for fit in fits}
batch = 16 if work.smoke else 160
results = studies.run(paper.policies_replicate, draws, truth=truth, patients=batch)

policies = ["threshold", "threshold_min_gap", "exact", "cost", "cost_leaving"]
others = ["true_curve", "pass", "threshold_true_curve", "exact_true_curve"]
pairs = [(policy, "best_fixed") for policy in policies + others]
equal = paper.equal_delay_table(results, pairs, within_each=True)
against = equal.set_index(["policy", "yardstick"])

# The study's best fixed schedule at a price of 5 costs what ours does.
pooled = paper.frontier_table(results)
frontier = pooled.query("yardstick == 'with_dropout'")
theirs = frontier.set_index(["policy", "setting"]).loc["best_fixed", "price 5"]
their_cost = theirs.mean_biopsies + 5 * progress.mean() * theirs.mean_delay
our_cost = tuned.biopsies[1] + 5 * progress.mean() * tuned.delay[1]
assert work.smoke or abs(their_cost / our_cost - 1) < 0.07

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"Simulated data from ICJM 1: {len(results)} fits, each with {batch} new men"
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
looks = {
    "best_fixed": ("Best fixed schedule", {"color": "grey"}),
    "cost": ("Cost-optimal personalised policy", {"color": "C0"}),
    "threshold": ("The paper's rule", {"color": "C2", "marker": "o", "ls": ""}),
    "pass": ("PASS protocol", {"color": "C1", "marker": "s", "ls": ""}),
}
for policy, (label, look) in looks.items():
    rows = frontier[frontier.policy == policy].sort_values("mean_delay")
    axes.plot(rows.mean_delay, rows.mean_biopsies, label=label, ms=8, **look)
axes.set(xlabel="Mean delay (years)", ylabel="Mean biopsies, until a man leaves")
axes.set(xlim=(0.6, 1.6), ylim=(0, 3.5))
axes.legend()
caption = "The PASS protocol lies far above the best fixed schedule. The rule does not."
work.keep(figure, "policy_frontier", caption, origin)
caption = "Each policy's means, pooled over the fits."
work.keep(pooled, "policy_frontier", caption, origin, shown=False)
caption = "Biopsies at equal mean delay, within each fit."
work.keep(equal, "policy_equal_delay", caption, origin, shown=False)


def savings_of(policies):
    form = "{0.percent_saved:+.1f} ({0.percent_saved_mcse:.1f})"
    table = against.apply(form.format, axis=1).unstack()
    table = table.loc[policies, ["with_dropout", "everyone", "progressed"]]
    caption = "Percentage of biopsies saved on the best fixed schedule, with its MCSE."
    show(table.rename_axis(columns=None).reset_index(), f"{caption} {origin}.")


savings_of([*policies, "true_curve", "pass"])
say(f"""Beside the best fixed schedule, and counting all men until they leave, the
paper's rule needs {paper.saving(equal, "with_dropout", "threshold")} and `cost` needs
{paper.saving(equal, "with_dropout", "cost")}. If nobody leaves, the rule needs
{paper.saving(equal, "everyone", "threshold")}. Among the men who progress, the rule
needs {paper.saving(equal, "progressed", "threshold")}, and `cost`
{paper.saving(equal, "progressed", "cost")}.""")

# %% [markdown]
# ## Where the saving on PASS comes from
#
# We go from the PASS protocol to the paper's rule in three steps. First we *retime* the
# protocol: we take the best fixed schedule of the same delay. Then we accept the rule's
# longer delay. Last, we personalise.

# %%
protocol, rule = against.loc["pass"], against.loc["threshold"]
steps = {
    "retiming": protocol.biopsies - protocol.comparator_biopsies,
    "more_delay": protocol.comparator_biopsies - rule.comparator_biopsies,
    "personalising": rule.comparator_biopsies - rule.biopsies,
}
shares = 100 * pd.DataFrame(steps).div(protocol.biopsies - rule.biopsies, axis=0)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Each step's percentage of the rule's saving on the PASS protocol."
work.keep(shares.reset_index(), "policy_steps", caption, origin, digits=1)
say(f"""Retiming explains {shares.retiming.min():.0f} to {shares.retiming.max():.0f}% of
the saving, depending on the yardstick.""")

# %% [markdown]
# ## Why the yardstick matters
#
# The paper's loss is conditional on progressing. By the late years, nearly every man
# who will progress has been found, so a late biopsy adds little to that loss. But every
# man who never progresses has it. If this is the explanation, forbidding a biopsy just
# before the one at year 10 should help the rule when everyone is counted. And a more
# thorough search of the same loss should help among those who progress, and only there.
# For that, both searches get each man's true curve and plan once.

# %% jupyter={"source_hidden": true} tags=["prose"]
saved = against.percent_saved
by_gap = saved["threshold_min_gap", "everyone"] - saved["threshold", "everyone"]
gain = saved["exact_true_curve"] - saved["threshold_true_curve"]
supported = by_gap > 0 and gain["everyone"] < 0 < gain["progressed"]
savings_of(["threshold_true_curve", "exact_true_curve"])
say(f"""The least gap changes the rule's saving over everyone by {by_gap:+.1f} points.
The exact search changes it by {gain["progressed"]:+.1f} among those who progress, and
by {gain["everyone"]:+.1f} over everyone.
{"Both support" if supported else "This run does not support"} the explanation.""")
late = against.loc["cost", "everyone"]
say(f"""Equal mean delays can hide long ones. `cost` leaves {late.percent_late:.1f}% of
the men who progress unfound for over three years, and the best fixed schedule
{late.comparator_percent_late:.1f}%. `max_gap` prevents such delays.""")

# %% [markdown]
# ## When does it pay?
#
# We repeat the comparison under two more models. ICJM 2 adds the core ratio, which a
# policy sees only from the biopsies that it does. The third model is fitted to the real
# PBC cohort, and its marker is bilirubin. The visits and the censoring stay the same.
# The planner either knows the model, or has a fit to 300 simulated patients. ICJM 2
# gets 833, as PASS had. On 300 men its hazard of treatment is weakly identified, and
# some fits reach the limit of 5,000 draws a chain.

# %%
pbc = icjm.fit_model(
    work.read_cohort("pbc"), work.read_model("pbc"), seed, **work.sampling
)
truths = {"ICJM 1": truth, "ICJM 2": "icjm2", "PBC": paper.means_of(pbc)}


def saving_study(model, training, **options):
    options |= {"truth": truths[model], "patients": studies.men(120)}
    numbers = studies.fewer(24)
    return studies.run(paper.saving_replicate, numbers, training=training, **options)


runs = {("ICJM 1", "fitted"): results, ("ICJM 1", "known"): saving_study("ICJM 1", 0)}
for model, size in {"ICJM 2": 833, "PBC": 300}.items():
    runs[model, "fitted"] = saving_study(model, 150 if work.smoke else size)
    runs[model, "known"] = saving_study(model, 0)
runs["ICJM 2", "known, PSA alone"] = saving_study("ICJM 2", 0, cores=False)
work.finish(studies)

pairs = [("threshold", "best_fixed"), ("cost", "best_fixed")]
tables = {
    names: paper.equal_delay_table(run, pairs, within_each=True)
    for names, run in runs.items()
}
pays = pd.concat(tables, names=["model", "parameters"]).reset_index([0, 1])

# %% jupyter={"source_hidden": true} tags=["prose"]
shown = pays.query("yardstick == 'with_dropout' and parameters in ['fitted', 'known']")
figure, axes = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
names = {"threshold": ("The paper's rule", "C2"), "cost": ("Cost-optimal", "C0")}
groups = list(shown.groupby(["policy", "parameters"]))[::-1]
for place, ((policy, parameters), rows) in enumerate(groups):
    label, colour = names[policy]
    axes.errorbar(
        np.arange(3) + 0.14 * (place - 1.5),
        rows.percent_saved,
        1.96 * rows.percent_saved_mcse.fillna(0),
        fmt=f"{colour}o",
        mfc=colour if parameters == "fitted" else "w",
        label=f"{label}, parameters {parameters}",
    )
axes.axhline(0, color="grey", linewidth=0.8)
axes.set_xticks(range(3), ["ICJM 1 (PSA)", "ICJM 2 (PSA, cores)", "PBC (bilirubin)"])
axes.set_ylabel("Saved on the best fixed schedule (%)")
axes.legend(loc="upper left")
origin = "Simulated data: from published estimates, and from a fit to the PBC cohort"
caption = (
    "Tests saved at the delay of the paper's rule, counting all patients until they "
    "leave, with 95% Monte Carlo intervals."
)
work.keep(figure, "policy_pays", caption, origin)
caption = "Tests at equal delay under each model."
work.keep(pays, "policy_pays", caption, origin, shown=False)
wide = pays.pivot_table("percent_saved", ["model", "parameters", "policy"], "yardstick")
show(wide.rename_axis(columns=None).reset_index(), f"Percentage saved. {origin}.", 1)


def under(model, policy, yardstick="with_dropout"):
    words = paper.saving(tables[model, "fitted"], yardstick, policy)
    return words.replace("biopsies", "tests") if model == "PBC" else words


level = wide.with_dropout["ICJM 1", "fitted", "threshold"] < 5
amount = "little or nothing" if level else "some biopsies"
work.finding(
    f"At equal delay, the paper's rule saves {amount} under ICJM 1. A cost-optimal "
    "policy saves more, and most where the markers are strong.",
    f"""We compare with the best fixed schedule of equal mean delay, and count all men
    until they leave. The rule needs {under("ICJM 1", "threshold")}, and a cost-optimal
    policy {under("ICJM 1", "cost")}. If nobody leaves, the rule needs
    {under("ICJM 1", "threshold", "everyone")}. Among the men who progress, it needs
    {under("ICJM 1", "threshold", "progressed")} and the cost-optimal policy
    {under("ICJM 1", "cost", "progressed")}. Retiming the protocol explains
    {shares.retiming.min():.0f} to {shares.retiming.max():.0f}% of the rule's saving on
    PASS. With the core ratio and a larger fit, the rule needs
    {under("ICJM 2", "threshold")} and the cost-optimal policy
    {under("ICJM 2", "cost")}. Under the PBC model they need
    {under("PBC", "threshold")} and {under("PBC", "cost")}.""",
    "policy_pays",
    "policy_pays",
    rank=3,
)
fitted = {"ICJM 1": fits} | {name: runs[name, "fitted"] for name in ("ICJM 2", "PBC")}
caption = "Convergence of the planners' fits. None is left out."
work.keep(paper.convergence_table(fitted), "policy_convergence", caption, origin)
counts = pays.groupby(["model", "parameters"]).replicates.min()
if short := [names for names, run in runs.items() if counts[names] < len(run)]:
    say(f"""In some replicates the rule's delay lies outside the range of the prices, so
    they give no saving. That concerns {"; ".join(map(", ".join, short))}. The column
    `replicates` of the saved table counts the others.""")

# %% [markdown]
# ## The fixed schedules that win
#
# These are the rivals behind the figure, with the parameters known. For each model we
# print the three whose delays are nearest to the rule's.

# %%
rows = {}
for model in truths:
    means = paper.frontier_table(runs[model, "known"])
    means = means[means.yardstick == "with_dropout"]
    delay = means.mean_delay[means.policy == "threshold"].item()
    fixed = means[means.policy == "best_fixed"].drop_duplicates("times")
    nearest = fixed.loc[
        (fixed.mean_delay - delay).abs().nsmallest(3).index
    ].sort_index()
    rows[model] = nearest.assign(years=nearest.times.map(listed), rules_delay=delay)
winners = pd.concat(rows, names=["model"]).reset_index(0)
winners = winners[["model", "years", "mean_biopsies", "mean_delay", "rules_delay"]]

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(winners, "policy_fixed", "The best fixed schedules.", origin, digits=2)

# %% [markdown]
# These savings hold if the model is right, tests never miss, and a year of delay is
# equally bad for everyone. [Notebook 11](11_missed_biopsies.ipynb) lets biopsies miss,
# and [notebook 12](12_other_cohorts.ipynb) lets the model be wrong.
# `icjm.compare_policies` makes this comparison for any fit.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
