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
# delay, and any schedule can save biopsies that way. A fair test compares policies **at equal delay**, and
# includes the best fixed schedule. Every patient here is simulated.
#
# Reuses the fits of [notebook 06](06_simulation.ipynb), and runs them if they are missing. Writes
# `policy_frontier` and the tables and figures beside it.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %%
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.report.display import say, show, show_versions
from icjm_utils.report.workspace import Workspace
from icjm_utils.study.frontier import PAPER_RULE, equal_delay_table, frontier_table
from icjm_utils.study.policies import MATCHED

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)

# %% [markdown]
# ## Two exact searches
#
# Let $F$ be a man's risk curve. A biopsy at $b$ that follows one at $a$ takes place with chance $1 - F(a)$, and
# adds $D(a, b) = \int_a^b \{F(t) - F(a)\}\,dt$ to his expected delay. Both costs are sums over consecutive
# pairs, so a schedule is a path through the visits, and the best one is a shortest path.
#
# - **`exact`** keeps the paper's loss and limits. At each visit it keeps every partial schedule that no other
#   beats on both costs. That gives the whole Pareto front over all subsets of the visits, where thresholds
#   try only some.
# - **`cost`** changes the question. The paper's costs are conditional on progressing, which divides the man's
#   level of risk out. This method minimises $\sum \{1 - F(a)\} + \text{price} \times \sum D(a, b)$: the
#   biopsies of a man who may never progress, plus a price in biopsies for each year of expected delay.
# - **`best_fixed`** is `cost` applied once, to the population's risk curve.
#
# Here are two men at year 2, just after a negative biopsy.

# %%
fit, rows = icjm.published("icjm1"), []
for name, density, psa in (
    ("low risk", 0.04, [3.0, 2.9, 2.9, 2.7, 2.7]),
    ("high risk", 0.25, [6.0, 6.4, 7.1, 7.5, 8.3]),
):
    history = pd.DataFrame({"time": np.arange(0, 2.1, 0.5), "psa": psa})
    forecast = fit.predict(history, {"age": 62, "psa_density": density}, last_negative=2, now=2, seed=seed)
    for method, options in (
        ("threshold", {"max_delay": 1.5}),
        ("exact", {"max_delay": 1.5}),
        ("cost", {"delay_price": 5}),
    ):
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
work.table(table, "policy_examples", caption, f"{fit.label}; made-up patients", digits=2)

# %% [markdown]
# The paper's loss treats the two men much alike. `cost` moves biopsies to the man who is likely to need
# them, and accepts a longer delay for the other in the unlikely case that he progresses.
#
# ## The frontier
#
# Each of the study's fits under the `clinic` scheme plans for unseen patients from the true model, who are
# followed for ten years without treatment or dropout. Personalised policies plan anew every half year. Each
# patient's path is scored under his true risk curve, which averages over his progression time exactly.
#
# Nothing is chosen by looking at those patients. The prices are a fixed grid, and each fixed schedule comes
# from the training fit's population curve. The settings `matched in training` aim at the delay of the paper's
# rule on patients drawn from the fit itself; the fixed one is the cheapest with no more delay than that.

# %%
results = studies.policies()
short = sum(not result["diagnostics"]["converged"] for result in results)
origin = (
    f"Simulated data: {len(results)} fits, each with {results[0]['settings']['patients']} unseen patients"
)
say(f"All {len(results)} fits are used, of which {short} fell short of the study's convergence limits.")

frontier = frontier_table(results)
caption = "Biopsies against delay. Lower and further left is better. Bars are one Monte Carlo standard error."
work.figure(
    figures.study.frontier(frontier[frontier.setting != MATCHED], PAPER_RULE),
    "policy_frontier",
    caption,
    origin,
)
caption = "Each policy's means, and its paired differences from the paper's rule (threshold, delay weight 1)."
work.table(frontier, "policy_frontier", caption, origin, shown=False)
chosen = frontier.setting.isin([PAPER_RULE[1], MATCHED, "fixed"])
show(
    frontier[chosen].drop(columns="replicates").rename(columns=lambda name: name.replace("_", " ")),
    f"{caption} {origin}.",
)

# %% [markdown]
# ## At equal delay
#
# Reading each frontier at the mean delay of the paper's rule, by interpolation between its prices, gives the
# comparison that the paper lacks. Errors are by the jackknife over fits, so they respect the pairing.

# %%
pairs = [("threshold", "best_fixed"), ("exact", "threshold"), ("cost", "threshold"), ("cost", "best_fixed")]
equal = equal_delay_table(results, pairs)
columns = [
    "policy",
    "comparator",
    "delay",
    "biopsies",
    "comparator_biopsies",
    "percent_saved",
    "percent_saved_mcse",
]
work.table(
    equal[columns], "policy_equal_delay", "Biopsies at the mean delay of the paper's rule.", origin, digits=2
)


def saving(table, policy, comparator):
    row = table.set_index(["policy", "comparator"]).loc[policy, comparator]
    direction = "fewer" if row.percent_saved > 0 else "more"
    return f"**{abs(row.percent_saved):.1f}% {direction}** biopsies (MCSE {row.percent_saved_mcse:.1f})"


rule = frontier.set_index(["policy", "setting"]).loc[PAPER_RULE]
protocol = frontier.set_index("policy").loc["pass"]
say(f"""The paper's rule takes {rule.mean_biopsies:.2f} biopsies at a mean delay of {
    rule.mean_delay:.2f} years, and
the PASS protocol {protocol.mean_biopsies:.2f} at {protocol.mean_delay:.2f}. At the rule's own delay it needs
{saving(equal, "threshold", "best_fixed")} than a well-timed fixed schedule, which ignores the man altogether.
{
    "So its gain over PASS comes from better timing and a longer delay, and not from personalising."
    if equal.percent_saved[0] <= 0
    else "Only that much of its gain over PASS comes from personalising."
}""")
say(f"""The exact search needs {saving(equal, "exact", "threshold")} than the threshold rule. It is best for one
plan kept to the end, which does not make it best when the plan is remade every half year.""")
say(f"""The cost-optimal policy needs {saving(equal, "cost", "threshold")} than the paper's rule, and
{saving(equal, "cost", "best_fixed")} than the best fixed schedule. That is what personalising on PSA can buy
here, with a model fitted to 300 men.""")

# %% [markdown]
# ## Does the core ratio buy more?
#
# Now the truth is the published ICJM 2, with its parameters known. The same men are planned for with and
# without their core ratios. A policy sees the cores of the biopsies that it does, and no others.

# %%
with_cores = studies.core_ratio()
work.note_cpu_time(results + with_cores)
men = sum(result["settings"]["patients"] for result in with_cores)
origin = f"Simulated data from the published ICJM 2: {men:,} patients"
frontier = frontier_table(with_cores)
caption = "Biopsies against delay under ICJM 2. Bars are one Monte Carlo standard error."
work.figure(figures.study.frontier(frontier), "core_ratio_frontier", caption, origin)
work.table(frontier, "core_ratio_frontier", "Each policy's means under ICJM 2.", origin, shown=False)

pairs = [
    ("cost_psa_only", "best_fixed"),
    ("cost_with_cores", "best_fixed"),
    ("cost_with_cores", "cost_psa_only"),
]
equal = equal_delay_table(with_cores, pairs, delay=0.8)
work.table(
    equal[columns], "core_ratio_equal_delay", "Biopsies at a mean delay of 0.8 years.", origin, digits=2
)
say(f"""Against the best fixed schedule, PSA alone gives {saving(equal, *pairs[0])}, and PSA with the core ratio
{saving(equal, *pairs[1])}.""")

# %% [markdown]
# These savings hold if the models are right, biopsies never miss, and a year of delay is equally bad for
# every man. The core-ratio figures also take the parameters as known, so a fitted model would save less.

# %%
show_versions()
