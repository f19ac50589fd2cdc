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
# # 20. When does personalising pay?
#
# **Beyond it, 25 minutes.** At equal delay, does a personalised schedule need fewer
# biopsies than a fixed one?
#
# **Answer.** It pays when the markers separate the patients well, and when the policy
# responds to the level of risk. With PSA alone, most of what a clinic can save comes
# from retiming its protocol, and little from personalising. The paper's rule beats the
# best fixed schedule only with the core ratio too. The cost-optimal policy saves more,
# but partly by letting a few cases wait long. Safeguards against that shrink its gain.
#
# Any schedule can save biopsies by accepting more delay. So we compare policies **at
# equal delay**, with the best fixed schedule. Every patient here is simulated;
# [notebook 25](25_real_patients.ipynb) has real ones. An MCSE is a Monte Carlo standard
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
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
true_model = icjm.published(truth)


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
count = 2000 if work.smoke else 10_000


def pair_costs(men, power=1):
    """For each a and b, the mean biopsies and delay that a biopsy at b adds after a."""
    onset = men.patients.onset.to_numpy()
    leaves = men.patients[["competing_time", "censoring_time"]].min(axis=1).to_numpy()
    costs = {}
    for a, b in itertools.combinations(visits, 2):
        end = np.minimum(leaves, b)
        waits = np.where((a < onset) & (onset <= end), end - onset, 0)
        costs[a, b] = np.mean([(onset > a) & (leaves >= b), waits**power], axis=1)
    return costs


men = icjm.SimulatedPatients(true_model, count, seed)
by_pair = pair_costs(men)
progress = men.patients.eval("onset < competing_time and onset < censoring_time")
progress &= men.patients.onset < 10


def score(path):
    biopsies, delay = sum(by_pair[pair] for pair in itertools.pairwise(path))
    return {"biopsies": biopsies, "delay": delay / progress.mean()}


protocol = [0, 1, 2, 4, 6, 8, 10]
by_package = paper.score_path(men, np.isin(visits, protocol), "with_dropout")
routes = pd.DataFrame({"by hand": score(protocol), "the package": by_package}).T
assert work.smoke or np.allclose(*routes.to_numpy(), atol=0.06)

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"Simulated data: {count:,} men"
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
def best_fixed(price, costs=by_pair):
    best = {0: (0, [0])}  # for each visit, the least cost so far and its path
    for b in visits[1:]:
        best[b] = min(
            (cost + costs.get((a, b), [np.inf, 0]) @ np.r_[1, price], [*path, float(b)])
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
# Each of [notebook 07](07_simulation.ipynb)'s fits under the `clinic` scheme plans for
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
rule = {"max_delay": 1.5}
rules = {"threshold": rule, "cost": {"method": "cost"}}
variants = {
    "threshold_min_gap": rule | {"min_gap": 1.5},
    "exact": rule | {"method": "exact"},
    "cost_leaving": {"method": "cost_leaving"},
}
once = {"threshold_true_curve": rule, "exact_true_curve": variants["exact"]}


def for_square(truth, allowed=lambda a, b: True):
    """Fixed schedules for the last section, tuned to the square of the delay."""
    men = icjm.SimulatedPatients(paper.fit_from(truth), count, seed)
    costs = {pair: own for pair, own in pair_costs(men, 2).items() if allowed(*pair)}
    paths = {tuple(best_fixed(price, costs)) for price in np.geomspace(0.05, 100, 25)}
    return {"fixed_for_square": sorted(paths)}


def followed(fits, truth, rules=rules, **options):
    """Each fit plans for new men, anew at every visit."""
    planners = {fit["replicate"]: {"planner": fit["draws"]} for fit in fits}
    options |= {"truth": truth, "rules": rules, "patients": batch}
    return studies.run(paper.policy_replicate, planners, **options)


fits = studies.run(paper.simulation, studies.fewer(60), scheme="clinic", truth=truth)
batch = studies.men(120)
extras = {"from_true_curve": once, "fixed": for_square(truth)}
results = followed(fits, truth, rules | variants, **extras)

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
protocol, papers = against.loc["pass"], against.loc["threshold"]
steps = {
    "retiming": protocol.biopsies - protocol.comparator_biopsies,
    "more_delay": protocol.comparator_biopsies - papers.comparator_biopsies,
    "personalising": papers.comparator_biopsies - papers.biopsies,
}
shares = 100 * pd.DataFrame(steps).div(protocol.biopsies - papers.biopsies, axis=0)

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

# %% [markdown]
# ## When does it pay?
#
# We repeat the comparison under two more models. ICJM 2 adds the core ratio, which a
# policy sees only from the biopsies that it does. The third model is fitted to the real
# PBC cohort, and its marker is bilirubin. The visits and the censoring stay the same.
# Each planner is a fit to 300 simulated patients. ICJM 2 gets 833, as PASS had, since
# on 300 its hazard of treatment is weakly identified. We also let ICJM 2 plan without
# seeing the cores.

# %%
pbc = icjm.fit_model(
    work.read_cohort("pbc"), work.read_model("pbc"), seed, **work.sampling
)
truths = {"ICJM 1": truth, "ICJM 2": "icjm2", "PBC": paper.means_of(pbc)}
cohorts = {"ICJM 2": ("two markers", 833), "PBC": ("training", 300)}
fitted = {"ICJM 1": fits}
for model, (name, size) in cohorts.items():
    cohort = {"name": name, "truth": truths[model], "patients": size}
    fitted[model] = studies.run(paper.fit_replicate, studies.fewer(24), **cohort)
runs = {
    model: followed(fitted[model], truths[model], fixed=for_square(truths[model]))
    for model in ("ICJM 2", "PBC")
}
runs = {"ICJM 1": results} | runs
runs["ICJM 2, PSA alone"] = followed(fitted["ICJM 2"], "icjm2", markers=1)

pairs = [("threshold", "best_fixed"), ("cost", "best_fixed")]
tables = {
    model: paper.equal_delay_table(run, pairs, within_each=True)
    for model, run in runs.items()
}
pays = pd.concat(tables, names=["model"]).reset_index(0)

# %% jupyter={"source_hidden": true} tags=["prose"]
shown = pays.query("yardstick == 'with_dropout' and model in @truths")
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
names = {"threshold": ("The paper's rule", "C2o"), "cost": ("Cost-optimal", "C0D")}
for shift, (policy, (label, form)) in zip((-0.06, 0.06), names.items(), strict=True):
    rows = shown[shown.policy == policy]
    errors = 1.96 * rows.percent_saved_mcse.fillna(0)
    axes.errorbar(
        np.arange(3) + shift, rows.percent_saved, errors, fmt=form, label=label
    )
axes.axhline(0, color="grey", linewidth=0.8)
axes.set_xticks(range(3), ["ICJM 1 (PSA)", "ICJM 2 (PSA, cores)", "PBC (bilirubin)"])
axes.set(ylabel="Saved on the best fixed schedule (%)", xlim=(-0.5, 2.5))
axes.legend(loc="upper left")
origin = "Simulated data: from published estimates, and from a fit to the PBC cohort"
caption = (
    "Tests saved at the delay of the paper's rule, with no safeguards, counting all "
    "patients until they leave. The intervals are 95% Monte Carlo intervals."
)
work.keep(figure, "policy_pays", caption, origin)
caption = "Tests at equal delay under each model."
work.keep(pays, "policy_pays", caption, origin, shown=False)
wide = pays.pivot_table("percent_saved", ["model", "policy"], "yardstick")
show(wide.rename_axis(columns=None).reset_index(), f"Percentage saved. {origin}.", 1)

tails = pays.query("yardstick == 'everyone' and model in @truths")
tails = tails[["model", "policy", "delay", "percent_late", "comparator_percent_late"]]
tails = tails.rename(columns={"comparator_percent_late": "under_best_fixed"})
caption = "The percentage of cases over three years late, at equal mean delay."
work.keep(tails, "policy_tails", caption, origin, digits=1)


def under(policy, yardstick="with_dropout"):
    words = [paper.saving(tables[model], yardstick, policy) for model in truths]
    words = [re.sub(r" biopsies| \(.*", "", each) for each in words]
    return "{} under ICJM 1, {} under ICJM 2 and {} under the PBC model".format(*words)


def listing(values):
    return "{:.1f}%, {:.1f}% and {:.1f}%".format(*values)


of_rule, of_cost = (tails[tails.policy == policy] for policy in rules)
work.finding(
    "At equal mean delay, a cost-optimal policy saves most where the markers are "
    "strong. Personalised schedules let more cases wait long.",
    f"""We count tests until a patient leaves, against the best fixed schedule. The
    paper's rule needs {under("threshold")}. The cost-optimal policy needs
    {under("cost")}. But it finds {listing(of_cost.percent_late)} of cases over three
    years late, and the rule {listing(of_rule.percent_late)}. The fixed schedule finds
    {listing(of_cost.under_best_fixed)}.
    Among only the patients who progress, the rule needs
    {under("threshold", "progressed")}, and the cost-optimal policy
    {under("cost", "progressed")}.""",
    "policy_pays",
    "policy_pays",
)
caption = "Convergence of the planners' fits. None is left out."
work.keep(paper.convergence_table(fitted), "policy_convergence", caption, origin)

# %% [markdown]
# ## What a clinic would really get
#
# A mean hides those long delays, and a clinic would not allow them. By default, the
# [clinic's list](32_clinic.ipynb) keeps the biopsy at year 1, and allows no gap over
# three years. We give every policy those safeguards, the best fixed schedule too. Then
# we read `cost` and that schedule at the PASS protocol's mean delay. These plans all end
# at year 10, where the list's look five years ahead.

# %%
safeguards = {"required": [1], "max_gap": 3}
guarded = {
    model: followed(
        fitted[model][:24],
        truths[model],
        safeguards=safeguards,
        fixed=for_square(truths[model], lambda a, b: b - a <= 3 and not a < 1 < b),
    )
    for model in truths
}
work.finish(studies)


def at_protocols_delay(run, pairs):
    table = paper.equal_delay_table(run, pairs, "pass", within_each=True)
    return table[table.yardstick == "with_dropout"].set_index(["policy", "comparator"])


pairs = [("best_fixed", "pass"), ("cost", "pass"), ("cost", "best_fixed")]
clinic = {model: at_protocols_delay(run, pairs) for model, run in guarded.items()}
clinic = pd.concat(clinic, names=["model"])

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
on_pass = clinic.xs("pass", level="comparator").unstack().loc[list(truths)]
bars = {
    "PASS protocol": (on_pass.comparator_biopsies.cost, "C1"),
    "Best fixed schedule": (on_pass.biopsies.best_fixed, "grey"),
    "Cost-optimal": (on_pass.biopsies.cost, "C0"),
}
for place, (label, (values, colour)) in enumerate(bars.items()):
    drawn = axes.bar(np.arange(3) + 0.25 * (place - 1), values, 0.23, color=colour)
    drawn.set_label(label)
    axes.bar_label(drawn, fmt="%.2f", fontsize=8)
axes.set_xticks(range(3), ["ICJM 1 (PSA)", "ICJM 2 (PSA, cores)", "PBC (bilirubin)"])
axes.set_ylabel("Mean tests, until a patient leaves")
figure.legend(loc="outside upper center", ncols=3)
caption = "Tests at the protocol's mean delay, with the clinic's safeguards."
work.keep(figure, "policy_clinic", caption, origin)
table = clinic.filter(regex="^delay$|biopsies$|saved|replicates").reset_index()
work.keep(table, "policy_clinic", caption, origin, digits=2)
saved = clinic.percent_saved
most = saved["ICJM 1", "best_fixed", "pass"] > saved["ICJM 1", "cost", "pass"] / 2
work.finding(
    f"With PSA alone, {'most' if most else 'part'} of what a clinic can save comes "
    "from retiming its protocol.",
    f"""Keep the biopsy at year 1, no gap over three years, and the PASS protocol's mean
    delay. Under ICJM 1, the best fixed schedule then saves
    {saved["ICJM 1", "best_fixed", "pass"]:.0f}% of the protocol's biopsies, and the
    cost-optimal personalised policy {saved["ICJM 1", "cost", "pass"]:.0f}%. With the
    core ratio (ICJM 2) they save {saved["ICJM 2", "best_fixed", "pass"]:.0f}% and
    {saved["ICJM 2", "cost", "pass"]:.0f}%. Under the PBC model they save
    {saved["PBC", "best_fixed", "pass"]:.0f}% and {saved["PBC", "cost", "pass"]:.0f}%.
    All this holds only if the model is right.""",
    "policy_clinic",
    "policy_clinic",
    rank=3,
)

# %% [markdown]
# ## If harm grows as the square of delay
#
# One case that is four years late may be worse than four that are each a year late. So
# we rank the policies again, at equal *mean square* delay. The rival is the fixed
# schedule that is best for that harm, tuned on the true model. The personalised policies
# still plan for the plain delay, so they could do better. `cost` is read at the
# protocol's harm, and the paper's rule at its own.


# %%
def by_square(result):
    """With the root of the mean square in place of the mean delay."""
    scores = pd.DataFrame(result["scores"])
    return {"scores": scores.eval("delay = (squared * risk) ** 0.5")}


harms = {"delay": (dict, "best_fixed"), "its square": (by_square, "fixed_for_square")}
ranks = {}
for guards, studied in {"none": runs, "the list's": guarded}.items():
    for model, (harm, (scored, rival)) in itertools.product(truths, harms.items()):
        run = [scored(result) for result in studied[model]]
        table = at_protocols_delay(run, [(policy, rival) for policy in rules])
        ranks[model, guards, harm] = table.droplevel("comparator")
ranks = pd.concat(ranks, names=["model", "safeguards", "harm"])

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Percentage of tests saved on the best fixed schedule, at equal harm."
table = ranks.filter(regex="saved|replicates").reset_index()
work.keep(table, "policy_ranks", caption, origin, shown=False)
cells = ranks.apply(
    "{0.percent_saved:+.0f} ({0.percent_saved_mcse:.1f})".format, axis=1
)
cells = cells.unstack("policy").rename_axis(columns=None).reset_index()
show(cells, f"{caption} The MCSE is in brackets. {origin}.")
say(f"""A replicate gives no saving if a policy's harm lies outside the range of its
rival's. The fewest that count in any row are {ranks.replicates.min()}, and the saved
table has each row's number.""")

# %% [markdown]
# ## The fixed schedules that win
#
# These are the rivals under the clinic's safeguards. For each model we print the two
# whose delays are nearest to the protocol's.

# %%
rows = {}
for model, run in guarded.items():
    means = paper.frontier_table(run).query("yardstick == 'with_dropout'")
    delay = means.mean_delay[means.policy == "pass"].item()
    fixed = means[means.policy == "best_fixed"].drop_duplicates("times")
    nearest = fixed.loc[(fixed.mean_delay - delay).abs().nsmallest(2).index]
    rows[model] = nearest.assign(years=nearest.times.map(listed), protocols_delay=delay)
winners = pd.concat(rows, names=["model"]).reset_index(0)
winners = winners[["model", "years", "mean_biopsies", "mean_delay", "protocols_delay"]]

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(winners, "policy_fixed", "The best fixed schedules.", origin, digits=2)

# %% [markdown]
# These savings hold if the model is right, tests never miss, and a delay is
# equally bad for everyone. [Notebook 22](22_missed_biopsies.ipynb) lets biopsies miss,
# and [notebook 24](24_other_cohorts.ipynb) lets the model be wrong.
# `icjm.compare_policies` makes this comparison for any fit.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
