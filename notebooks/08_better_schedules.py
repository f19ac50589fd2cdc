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
# # 08. What does personalising gain?
#
# **Extend, 20 minutes.** At equal delay, does a personalised schedule need fewer
# biopsies than a fixed one?
#
# The paper's schedules need fewer biopsies than the PASS protocol. But they also accept
# more delay, and any schedule can save biopsies in that way. A fair test compares
# policies **at equal delay**, includes the best fixed schedule, and says whose biopsies
# it counts.
#
# Every patient here is simulated. The study reuses the fits of
# [notebook 06](06_simulation.ipynb), and runs them if they are missing. An MCSE is a
# Monte Carlo standard error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %% tags=["set-up"]
import itertools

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
# ## Scoring a path under a true risk curve
#
# Notebook 06 scored each man at one drawn onset, which is noisy. A simulation also
# knows his true risk curve $F$, so we can average over his onset exactly. First find
# his *path*: the biopsies that he would have if all were negative. Then take each pair
# of consecutive biopsies, $a$ and $b$:
#
# - The biopsy at $b$ takes place if he had not progressed by $a$. That has the chance
#   $1 - F(a)$.
# - He is waiting undetected at time $t$ with chance $F(t) - F(a)$. So the pair adds
#   $\int_a^b \{F(t) - F(a)\}\,dt$ to his expected delay.
#
# Both costs are linear in $F$. So for a fixed schedule, the mean over men is the cost
# under their mean curve. Dividing the delay by $F(10)$ gives the mean delay of those
# who progress.

# %%
visits, grid = np.arange(0, 10.1, 0.5), np.linspace(0, 10, 201)
men = icjm.SimulatedPatients(true_model, 2000, seed)
mean_risk = men.true_risk(grid).mean(axis=0)


def pair_costs(a, b):
    """The expected biopsies and delay that a biopsy at b adds, after one at a."""
    between = slice(round(20 * a), round(20 * b) + 1)
    risk = mean_risk[between]
    return np.array([1 - risk[0], np.trapezoid(risk - risk[0], grid[between])])


def score(path):
    biopsies, delay = sum(pair_costs(a, b) for a, b in itertools.pairwise(path))
    return {"biopsies": biopsies, "delay": delay / mean_risk[-1]}


protocol = np.array([0, 1, 2, 4, 6, 8, 10])
onsets = men.patients.onset.to_numpy()
found_at = np.searchsorted(protocol, onsets.clip(max=10))
by_onsets = {
    "biopsies": found_at.mean(),
    "delay": (protocol[found_at] - onsets)[onsets <= 10].mean(),
}
by_package = paper.score_path(men, np.isin(visits, protocol), "everyone")

routes = {
    "drawn onsets": by_onsets,
    "true curves": score(protocol),
    "the package": by_package,
}
assert np.allclose(
    list(score(protocol).values()), list(by_package.values()), atol=0.005
)

# %% tags=["prose"]
show(
    pd.DataFrame(routes).T.reset_index(names="scored_by"),
    "The PASS protocol: biopsies after entry, and years of delay. Simulated data: "
    "2,000 men.",
)

# %% [markdown]
# ## Tuning the best fixed schedule
#
# Put a *price* on delay: the number of biopsies that one year of it is worth. The total
# cost is a sum over consecutive pairs. So the cheapest schedule that ends at a visit is
# the cheapest one that ends at some earlier visit, plus one pair. Each price gives one
# best schedule.


# %%
def best_fixed(price):
    best = {0: (0, [0])}  # for each visit, the least cost so far and its path
    for b in visits[1:]:
        best[b] = min(
            (cost + pair_costs(a, b) @ [1, price], [*path, b])
            for a, (cost, path) in best.items()
        )
    return best[10][1]


rows = [
    {"price": price, "years": listed(best_fixed(price)[1:])} | score(best_fixed(price))
    for price in (2, 5, 12)
]
tuned = pd.DataFrame(rows)

# %% tags=["prose"]
show(tuned, "The best fixed schedules. Simulated data: 2,000 men.", 2)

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

# %% tags=["prose"]
work.keep(
    table,
    "policy_examples",
    "Each method's plan for two men. The price of delay is 5.",
    f"{fit.label}; made-up patients",
    digits=2,
)

# %% [markdown]
# The paper's loss gives the two men similar plans. `cost` gives more biopsies to the
# man at high risk. It accepts a longer delay for the other man, who is unlikely to
# progress.
#
# ## The study
#
# Each of notebook 06's fits under the `clinic` scheme plans for new patients, anew
# every half year. Every policy must do a biopsy at year 10. Each path is scored under
# the man's true curve. Delay is always the mean among those who progress. Biopsies
# after entry are counted by three *yardsticks*:
#
# | yardstick | counts the biopsies of | why |
# |---|---|---|
# | `everyone` | all men, with nobody leaving | It is what the plans assume. |
# | `with_dropout` | all men, until treatment or censoring, which also ends the delay | It is what a clinic would see. |
# | `progressed` | the men who progress by year 10 | It is what the paper's loss counts. |
#
# `best_fixed` is tuned for each yardstick, on men drawn from the fit and never on the
# men who are scored. There are three more policies:
#
# - `threshold_min_gap` is the paper's rule with at least 1.5 years between biopsies.
# - `cost_leaving` discounts both costs by the chance of having left.
# - `true_curve` plans once from each man's true risk curve. No forecast could do
#   better.

# %%
fits = studies.run(paper.simulation, studies.fewer(30), scheme="clinic", truth=truth)
draws = {fit["replicate"]: {"draws": fit["draws"]} for fit in fits}
batch = 16 if work.smoke else 160  # in a short run too: a check below needs them
results = studies.run(paper.policies_replicate, draws, truth=truth, patients=batch)
frontier = paper.frontier_table(results)
figure = icjm.plot.policies(frontier)

# The study's best fixed schedule at a price of 5, beside the one tuned above.
theirs = frontier.set_index(["yardstick", "policy", "setting"]).loc[
    "everyone", "best_fixed", "price 5"
]
ours = tuned.set_index("price").loc[5]
our_cost = ours.biopsies + 5 * mean_risk[-1] * ours.delay
their_cost = theirs.mean_biopsies + 5 * mean_risk[-1] * theirs.mean_delay
assert work.smoke or abs(their_cost / our_cost - 1) < 0.05

# %% tags=["prose"]
origin = f"Simulated data: {len(results)} fits, each with {batch} new patients"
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
say(
    f"""In the top row, lower and further left is better. The bottom row is the saving
    on the best fixed schedule of the same delay. At a price of 5, that schedule costs
    {their_cost:.2f} in the study and {our_cost:.2f} by hand above. The study tunes it
    on a fit, so the cell allows 5% between them. Of the {len(fits)} fits,
    {sum(not fit["diagnostics"]["converged"] for fit in fits)} are outside the study's
    convergence limits. All are used."""
)

# %% [markdown]
# ## At equal delay
#
# A policy with one setting is compared at its own delay. A policy with a price is read
# at the delay of the paper's rule, between its prices. Errors are by the jackknife over
# fits, which keeps the pairing.

# %%
policies = [
    "threshold",
    "threshold_min_gap",
    "exact",
    "cost",
    "cost_leaving",
    "true_curve",
]
once = ["threshold_true_curve", "exact_true_curve"]
pairs = [(policy, "best_fixed") for policy in [*policies, *once, "pass"]]
equal = paper.equal_delay_table(results, [*pairs, ("cost_leaving", "cost")])
against = equal[equal.comparator == "best_fixed"].set_index(["policy", "yardstick"])
saved = against.percent_saved


def savings_of(policies):
    text = against.apply(
        lambda row: f"{row.percent_saved:+.1f} ({row.percent_saved_mcse:.1f})", axis=1
    )
    table = text.unstack().loc[policies, ["everyone", "with_dropout", "progressed"]]
    return table.rename_axis(columns=None).reset_index()


best = saved["threshold"].max()

# %% tags=["prose"]
work.keep(
    equal, "policy_equal_delay", "Biopsies at equal mean delay.", origin, shown=False
)
show(
    savings_of([*policies, "pass"]),
    "Percentage of biopsies saved on the best fixed schedule, with its MCSE. "
    f"{origin}.",
)
work.finding(
    "At equal delay, the paper's rule saves "
    f"{'little or nothing' if best < 5 else 'some biopsies'} on the best fixed "
    "schedule.",
    f"""Once men can leave, it needs {paper.saving(equal, "with_dropout", "threshold")}
    biopsies than a fixed schedule with the same mean delay. A cost-optimal personalised
    policy needs {paper.saving(equal, "with_dropout", "cost")}. So the paper's saving
    comes mainly from accepting more delay, and from timing the biopsies for its own
    hazard.""",
    "policy_frontier",
    "policy_equal_delay",
    rank=2,
)
say(
    f"""Counted over everyone, the PASS protocol needs
    {paper.saving(equal, "everyone", "pass")} biopsies than the best fixed schedule of
    its own delay. Knowing each man's true risk curve would give
    {paper.saving(equal, "everyone", "true_curve")}."""
)

# %% [markdown]
# ## Why the yardstick matters
#
# The paper's loss is conditional on progressing. By the late years, nearly every man
# who will progress has been found, so a late biopsy adds little to that loss. But every
# man who never progresses has it. If this is the explanation, two things should improve
# the rule by the first yardstick: forbidding a biopsy just before the one at year 10,
# and letting men leave.

# %% tags=["prose"]
by_gap = saved["threshold_min_gap", "everyone"] - saved["threshold", "everyone"]
by_leaving = saved["threshold", "with_dropout"] - saved["threshold", "everyone"]
verdict = "Both support" if min(by_gap, by_leaving) > 0 else "This run does not support"
say(
    f"""Counted over everyone, the rule needs
    {paper.saving(equal, "everyone", "threshold")} biopsies than the best fixed
    schedule. The least gap changes its saving by {by_gap:+.1f} points, and dropout by
    {by_leaving:+.1f}. {verdict} the explanation."""
)

# %% [markdown]
# `exact` minimises the same loss more thoroughly. Why is it no better over everyone?
# One guess is that the best plan is not the best policy when plans are remade. Another
# is that it improves only the third yardstick, which is what its loss counts. To
# separate them, both searches get each man's true curve and plan once, at entry.

# %% tags=["prose"]
gain = saved["exact_true_curve"] - saved["threshold_true_curve"]
verdict = "This run does not separate the two guesses."
if gain["everyone"] < 0 < gain["progressed"]:
    verdict = "So the second guess is enough to explain it."
show(
    savings_of(once),
    f"Percentage saved on the best fixed schedule, with its MCSE. {origin}.",
)
say(
    f"""With no replanning, the exact search changes the saving by
    {gain["progressed"]:+.1f} points among those who progress, and by
    {gain["everyone"]:+.1f} over everyone. {verdict}"""
)

# %% [markdown]
# ## Long delays, and allowing for leaving
#
# Two policies with the same mean delay can differ in how many men wait over three
# years.

# %%
late = against.xs("everyone", level="yardstick").loc[policies]
late = late[["delay", "percent_late", "percent_late_mcse", "comparator_percent_late"]]

# %% tags=["prose"]
show(
    late.reset_index(),
    "Percentage of those who progress whose delay is over three years, and the best "
    f"fixed schedule's. {origin}.",
    2,
)
say(
    f"""`cost` leaves {late.percent_late["cost"]:.1f}% of the men who progress
    undetected for over three years, against {late.comparator_percent_late["cost"]:.1f}%
    under the best fixed schedule. We guess that they are men who were judged to be at
    low risk. `max_gap` prevents such delays. Once men can leave, `cost_leaving` needs
    {paper.saving(equal, "with_dropout", "cost_leaving", "cost")} biopsies than
    `cost`."""
)

# %% [markdown]
# ## Does the core ratio gain more?
#
# Under ICJM 1, men differ little in risk, so no planner can gain much. Now the truth is
# the published ICJM 2, with its parameters known. The same men are planned for with and
# without their core ratios. A policy sees only the cores of the biopsies that it does.

# %%
batch = studies.men(200)
with_cores = studies.run(paper.core_ratio, studies.fewer(10), patients=batch)
work.finish(studies)
frontier = paper.frontier_table(with_cores)
pairs = [
    ("cost_psa_only", "best_fixed"),
    ("cost_with_cores", "best_fixed"),
    ("cost_with_cores", "cost_psa_only"),
]
equal = paper.equal_delay_table(with_cores, pairs, delay=0.8)
figure = icjm.plot.policies(frontier)

# %% tags=["prose"]
origin = (
    f"Simulated data from the published ICJM 2: {batch * len(with_cores):,} patients"
)
work.keep(
    frontier,
    "core_ratio_frontier",
    "Each policy's means under ICJM 2.",
    origin,
    shown=False,
)
work.keep(
    equal,
    "core_ratio_equal_delay",
    "Biopsies at a mean delay of 0.8 years.",
    origin,
    shown=False,
)
work.keep(
    figure,
    "core_ratio_frontier",
    "Biopsies against delay under ICJM 2, with 95% Monte Carlo intervals.",
    origin,
)
say(
    f"""At a mean delay of 0.8 years and counted over everyone, PSA alone needs
    {paper.saving(equal, "everyone", *pairs[0])} biopsies than the best fixed schedule.
    PSA with the core ratio needs {paper.saving(equal, "everyone", *pairs[1])}."""
)

# %% [markdown]
# These savings hold if the model is right, biopsies never miss, and a year of delay is
# equally bad for every man. The core-ratio figures also take the parameters as known,
# so a fitted model would probably save less. [Notebook 11](11_missed_biopsies.ipynb)
# lets biopsies miss, and [notebook 12](12_other_cohorts.ipynb) lets the model be wrong.
# `icjm.compare_policies` makes this comparison for any fit.

# %% tags=["set-up"]
show_versions()
