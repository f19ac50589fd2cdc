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
# # 08. What does personalising buy?
#
# Beyond the paper. Its schedules need fewer biopsies than the PASS protocol, but they also accept more
# delay, and any schedule can save biopsies that way. A fair test compares policies **at equal delay**, includes
# the best fixed schedule, and says whose biopsies it counts. Every patient here is simulated. It reuses the fits
# of [notebook 06](06_simulation.ipynb), and runs them if they are missing.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %% tags=["set-up"]
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)

# %% [markdown]
# ## Two exact searches
#
# Let $F$ be a man's risk curve. A biopsy at $b$ that follows one at $a$ takes place with chance $1 - F(a)$, and
# adds $D(a, b) = \int_a^b \{F(t) - F(a)\}\,dt$ to his expected delay. Both costs are sums over consecutive
# pairs, so a schedule is a path through the visits, and the best one is a shortest path.
#
# - **`exact`** keeps the paper's loss and limits. It searches every subset of the visits, where thresholds try
#   only some.
# - **`cost`** changes the question. The paper's costs are conditional on progressing, which divides the man's
#   level of risk out. This method minimises $\sum \{1 - F(a)\} + \text{price} \times \sum D(a, b)$: the
#   biopsies of a man who may never progress, plus a price in biopsies for each year of expected delay.
#
# Each is optimal among fixed plans, given what is known today. Neither allows for the PSA results still to come,
# so neither need be the best *policy* once the plan is remade at every visit. Here are two men at year 2, just
# after a negative biopsy.

# %%
fit, rows = icjm.published("icjm1"), []
men = {"low risk": (0.04, [3.0, 2.9, 2.9, 2.7, 2.7]), "high risk": (0.25, [6.0, 6.4, 7.1, 7.5, 8.3])}
methods = {"threshold": {"max_delay": 1.5}, "exact": {"max_delay": 1.5}, "cost": {"delay_price": 5}}
for name, (density, psa) in men.items():
    history = pd.DataFrame({"time": np.arange(0, 2.1, 0.5), "psa": psa})
    forecast = fit.predict(history, {"age": 62, "psa_density": density}, last_negative=2, now=2, seed=seed)
    for method, options in methods.items():
        plan = icjm.plan_schedule(forecast, np.arange(2.5, 10.1, 0.5), method=method, **options)
        years = ", ".join(f"{time:g}" for time in plan.times)
        rows.append(
            (
                name,
                forecast.risk([10])["mean"].item(),
                method,
                years,
                plan.overall_biopsies,
                plan.expected_delay,
            )
        )
table = pd.DataFrame(
    rows, columns=["man", "risk_by_10", "method", "years", "overall_biopsies", "expected_delay"]
)
caption = "Each method's plan for two men; the price of delay is 5."
work.keep(table, "policy_examples", caption, f"{fit.label}; made-up patients", digits=2)

# %% [markdown]
# The paper's loss treats the two men much alike. `cost` moves biopsies to the man who is likely to need
# them, and accepts a longer delay for the other in the unlikely case that he progresses.
#
# ## Three yardsticks
#
# Each of the study's fits under the `clinic` scheme plans for unseen patients from the true model, anew every half
# year, up to a biopsy at year 10 that every policy must do. Each man's path is scored under his true risk curve,
# which averages over his time of progression exactly. Delay is always the mean among those who progress. Biopsies
# after entry can be counted in three ways:
#
# | yardstick | biopsies of | why |
# |---|---|---|
# | `everyone` | all men, nobody leaving | It is what the plans assume. |
# | `with_dropout` | all men, until treatment or censoring, which ends delay too | It is what a clinic would do. |
# | `progressed` | the men who progress by year 10 | It is what the paper's loss counts. |
#
# The comparator, `best_fixed`, is the same schedule for every man. It is tuned for each yardstick in turn, on the
# training fit's population and never on the men who are scored. Three more policies join in. `threshold_min_gap` is
# the paper's rule with 1.5 years between any two biopsies. `cost_leaving` discounts both costs by the population's
# chance of having left. And `true_curve` plans once from each man's true risk curve, tuned for each yardstick, which
# bounds what any forecast could buy.

# %%
with studies:
    results, with_cores = studies.policies(), studies.core_ratio()

origin = (
    f"Simulated data: {len(results)} fits, each with {results[0]['settings']['patients']} unseen patients"
)
frontier = paper.frontier_table(results)
figure = icjm.plot.policies(frontier)
work.note_cpu_time(results + with_cores)
work.keep(
    frontier,
    "policy_frontier",
    "Each policy's means, and its saving on the best fixed schedule.",
    origin,
    shown=False,
)
work.keep(
    figure,
    "policy_frontier",
    "Biopsies against delay, and the saving with its 95% Monte Carlo interval.",
    origin,
)
say(f"""In the top row, lower and further left is better, and the bottom row is the distance from the best fixed
schedule. The personalised policies all lie near it. The PASS protocol does not: it is the one that stands out. All {len(results)} fits are used, of which {sum(not r["diagnostics"]["converged"] for r in results)} fell
short of the study's convergence limits.""")

# %% [markdown]
# ## At equal delay
#
# A policy with one setting is compared at its own delay. One with a price is read at the delay of the paper's rule,
# between its prices. Errors are by the jackknife over fits, so they respect the pairing.

# %%
policies = ["threshold", "threshold_min_gap", "exact", "cost", "cost_leaving", "true_curve"]
pairs = [(policy, "best_fixed") for policy in [*policies, "threshold_true_curve", "exact_true_curve", "pass"]]
equal = paper.equal_delay_table(results, [*pairs, ("cost_leaving", "cost")])
equal["saved"] = [f"{row.percent_saved:+.1f} ({row.percent_saved_mcse:.1f})" for row in equal.itertuples()]
against = equal[equal.comparator == "best_fixed"].set_index(["policy", "yardstick"])
yardsticks = ["everyone", "with_dropout", "progressed"]
table = against.saved.unstack().loc[policies, yardsticks].rename_axis(columns=None).reset_index()
work.keep(
    equal.drop(columns="saved"), "policy_equal_delay", "Biopsies at equal mean delay.", origin, shown=False
)
show(table, f"Percentage of biopsies saved on the best fixed schedule, with its MCSE. {origin}.")
work.finding(
    "At equal delay the paper's rule roughly ties with the best fixed schedule, but for the forced last biopsy.",
    f"""Against the best fixed schedule with its delay, it needs {paper.saving(equal, "everyone", "threshold")} biopsies
    counted over everyone, {paper.saving(equal, "with_dropout", "threshold")} once men can leave, and
    {paper.saving(equal, "progressed", "threshold")} among those who progress. Forbidding a biopsy just before the
    forced one at year 10 turns the first figure into {paper.saving(equal, "everyone", "threshold_min_gap")}.
    By the same three yardsticks, a cost-optimal personalised policy needs
    {paper.saving(equal, "everyone", "cost")}, {paper.saving(equal, "with_dropout", "cost")} and
    {paper.saving(equal, "progressed", "cost")}. Even knowing each man's true risk curve would give only
    {paper.saving(equal, "everyone", "true_curve")} over everyone.""",
    "policy_frontier",
    "policy_equal_delay",
)

# %% tags=["prose"]
work.finding(
    "Most of the saving on PASS needs no personalising.",
    f"""At its own delay and counted over everyone, the PASS protocol needs {paper.saving(equal, "everyone", "pass")} biopsies
    than the best fixed schedule, which is timed for the published hazard.""",
    table="policy_equal_delay",
)

# %% [markdown]
# ## Why the ranking moves
#
# The paper's loss is conditional on progressing. Late in follow-up nearly every man who will progress has done so,
# and so to that loss a late biopsy looks almost free. But the men who never progress all undergo it. If that is the
# explanation, then forbidding a biopsy just before the forced one should mend the rule by the first yardstick. So
# should letting men leave, since few stay for it.

# %% tags=["prose"]
saved = against.percent_saved
say(f"""Counted over everyone, the rule needs {paper.saving(equal, "everyone", "threshold")} biopsies than the best fixed
schedule, and with the minimum gap {paper.saving(equal, "everyone", "threshold_min_gap")}. The gap changes the saving by
{saved["threshold_min_gap", "everyone"] - saved["threshold", "everyone"]:+.1f} points, and dropout by
{saved["threshold", "with_dropout"] - saved["threshold", "everyone"]:+.1f}. So its showing by the first yardstick owes
much to the forced biopsy at year 10, and says little of the rule.""")

# %% [markdown]
# `exact` minimises the same loss more thoroughly, so why is it no better over everyone? One guess is replanning: the
# best plan need not make the best policy. The other is that it does better at what it is asked, which is the third
# yardstick. To tell, we give both searches each man's true curve and let them plan once, at entry.

# %%
once = against.saved.unstack().loc[["threshold_true_curve", "exact_true_curve"], yardsticks]
gain = saved["exact_true_curve"] - saved["threshold_true_curve"]
show(
    once.rename_axis(columns=None).reset_index(),
    f"Percentage saved on the best fixed schedule, with its MCSE. {origin}.",
)
say(f"""With no replanning at all, the exact search changes the saving by {gain["progressed"]:+.1f} points among those who
progress, and by {gain["everyone"]:+.1f} over everyone. {"So it loses over everyone because of what it optimises, and replanning is not needed to explain that." if gain["everyone"] < 0 < gain["progressed"] else "This run does not separate the two explanations."}""")

# %% [markdown]
# ## Allowing for leaving, and the tail of the delay

# %%
late = against.loc[policies].query("yardstick == 'everyone'").reset_index()
late = late[["policy", "delay", "percent_late", "percent_late_mcse", "comparator_percent_late"]]
room = saved["true_curve", "with_dropout"] - saved["cost", "with_dropout"]
closed = saved["cost_leaving", "with_dropout"] - saved["cost", "with_dropout"]
show(
    late,
    f"Percentage of those who progress whose delay passes three years, and the best fixed schedule's. {origin}.",
    2,
)
say(f"""A mean hides who pays. At the same mean delay, `cost` leaves {late.percent_late[3]:.1f}% of the men who progress
undetected for over three years, against {late.comparator_percent_late[3]:.1f}% under the best fixed schedule: our guess is
that they are men who were judged at low risk. As for leaving, by the second yardstick `cost_leaving` needs
{paper.saving(equal, "with_dropout", "cost_leaving", "cost")} biopsies than `cost`. That closes {closed:.1f} of the
{room:.1f} points between `cost` and the bound.""")

# %% [markdown]
# ## Does the core ratio buy more?
#
# The bound is low because PSA's model leaves men fairly alike in risk. Now the truth is the published ICJM 2, with its
# parameters known. The same men are planned for with and without their core ratios. A policy sees the cores of the
# biopsies that it does, and no others.

# %%
origin = f"Simulated data from the published ICJM 2: {sum(r['settings']['patients'] for r in with_cores):,} patients"
frontier = paper.frontier_table(with_cores)
pairs = [
    ("cost_psa_only", "best_fixed"),
    ("cost_with_cores", "best_fixed"),
    ("cost_with_cores", "cost_psa_only"),
]
equal = paper.equal_delay_table(with_cores, pairs, delay=0.8)
figure = icjm.plot.policies(frontier)
work.keep(frontier, "core_ratio_frontier", "Each policy's means under ICJM 2.", origin, shown=False)
work.keep(equal, "core_ratio_equal_delay", "Biopsies at a mean delay of 0.8 years.", origin, shown=False)
work.keep(
    figure,
    "core_ratio_frontier",
    "Biopsies against delay under ICJM 2, with 95% Monte Carlo intervals.",
    origin,
)
say(f"""At a mean delay of 0.8 years and counted over everyone, PSA alone needs {paper.saving(equal, "everyone", *pairs[0])}
biopsies than the best fixed schedule, and PSA with the core ratio {paper.saving(equal, "everyone", *pairs[1])}. A stronger
marker buys more than a cleverer search does.""")

# %% [markdown]
# These savings hold if the models are right, biopsies never miss, and a year of delay is equally bad for
# every man. The core-ratio figures also take the parameters as known, so a fitted model would probably save less.
# `icjm.compare_policies` makes this comparison for any fit, and [notebook 07](07_own_cohort.ipynb) shows it.

# %% tags=["set-up"]
show_versions()
