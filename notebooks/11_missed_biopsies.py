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
# # 11. Biopsies that can miss
#
# Beyond the paper, which assumes that a biopsy always finds progression. A needle samples a small part of the prostate,
# and a study of four surveillance cohorts (Li et al. 2020) puts the chance at 71 to 80%. The authors' follow-up
# ([arXiv 2404.09362](https://arxiv.org/abs/2404.09362)) fits PASS with a fixed *sensitivity* $r$, and they released those
# estimates. Here we carry that model on to forecasts and schedules. The truth throughout is their fit with $r = 0.75$,
# and every patient is made up or simulated.

# %% tags=["parameters"]
profile = "standard"
seed = 1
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

# %% [markdown]
# ## What does a negative biopsy tell a man?
#
# A biopsy after the onset finds it with chance $r$, independently each time, and there are no false positives. Take
# negative biopsies at $t_1 < \dots < t_n$, and let $P_j = S(t_{j-1}) - S(t_j)$ be the chance of an onset just before
# the $j$th. The chance of an onset that has been missed so far is
#
# $$M_j = (1 - r)(M_{j-1} + P_j), \qquad M_0 = 0.$$
#
# So a run of negative results has the likelihood $W = S(t_n) + M_n$, where the paper has $S(t_n)$. A first positive
# one has $r\,(M_{n-1} + P_n)$. And his risk by a later time $t$ is
#
# $$\frac{M_n + S(t_n) - S(t)}{W},$$
#
# which is above zero straight after a negative biopsy. By hand, from his risk curve before any biopsy:

# %%
fit, man = icjm.published("mcicjm75"), {"age": 64, "psa_density": 0.11}
history = pd.DataFrame({"time": np.arange(0, 4.1, 0.5), "psa": [4.6, 4.9, 4.8, 5.2, 5.1, 5.6, 5.5, 6.0, 6.2]})
untested = fit.predict(history, man, negative_tests=[], now=4, seed=seed)


def already_progressed(biopsies, r=0.75):
    S = 1 - untested.risk([0, *biopsies])["mean"].to_numpy()
    missed = 0
    for before, after in itertools.pairwise(S):
        missed = (1 - r) * (missed + before - after)
    return missed / (missed + S[-1])


# %% [markdown]
# Now the same from the package, which takes all his `negative_tests` where it took the last.

# %%
biopsies = {
    "One, at year 4": [4],
    "Three, at years 1, 2 and 4": [1, 2, 4],
    "Three, at years 3, 3.5 and 4": [3, 3.5, 4],
}
forecasts = {
    name: fit.predict(history, man, negative_tests=years, now=4, seed=seed)
    for name, years in biopsies.items()
}
table = pd.DataFrame(
    {"negative_biopsies": list(biopsies), "by_hand": map(already_progressed, biopsies.values())}
)
table[["progressed_already", "risk_by_year_6"]] = [
    each.risk([4, 6])["mean"].to_numpy() for each in forecasts.values()
]
assert np.allclose(table.by_hand, table.progressed_already, atol=0.003)
work.keep(table, "missed_negatives", "A made-up man at year 4, after each history of biopsies.", fit.label)
say(f"""With no biopsy, the chance that he has progressed by year 4 is {untested.risk([4])["mean"].item():.0%}. One negative
biopsy leaves {table.progressed_already[0]:.1%}, where a perfect test would leave none. Three on the PASS protocol's dates
leave {table.progressed_already[1]:.1%}, and three close together {table.progressed_already[2]:.1%}. An old negative cannot
speak for an onset that came after it, so it is the recent ones that reassure.""")

# %%
forecast = forecasts["Three, at years 1, 2 and 4"]
plan = icjm.plan_schedule(forecast, np.arange(4.5, 10.1, 0.5), max_delay=1.5)
figure = icjm.plot.plan(forecast, plan)
work.keep(
    figure,
    "missed_plan",
    "The same man's plan, when a biopsy finds three progressions in four.",
    f"{forecast.label}; a made-up man",
)
say(f"""The risk no longer falls to zero at a planned biopsy. If he progresses by year 10, he can expect
{plan.expected_biopsies:.1f} more biopsies and {plan.expected_delay:.2f} years of delay, counted from an onset that may
already have happened. In {plan.missed:.0%} of such men, no planned biopsy finds it.""")

# %% [markdown]
# ## Can the data tell us the sensitivity?
#
# We simulate a cohort of PASS's size with its table of tests, and give $r$ a uniform prior.

# %%
cohort = icjm.simulate_cohort(fit, 150 if work.smoke else 833, seed=seed)
spec = fit.spec.to_dict() | {"tests": {"sensitivity": {"between": [0.6, 0.9]}}}
estimated = icjm.fit_model(cohort, spec, seed, **work.sampling)
row = estimated.summary().set_index("term").loc["sensitivity"]
figure = icjm.plot.sensitivity(estimated)
work.keep(figure, "missed_sensitivity", "The sensitivity's prior and posterior. The truth is 75%.")
say(f"""The 95% interval is {row.lower:.2f} to {row.upper:.2f}, and the posterior SD is {row.sd / (0.3 / 12**0.5):.0%} of the
prior's. A man leaves at his first positive biopsy, so a miss is never seen as one. It looks like a later onset, which a
flexible baseline can absorb. The sensitivity must come from outside, and so it matters what a wrong one costs.""")

# %% [markdown]
# ## What does a wrong sensitivity cost?
#
# Each replicate simulates 300 men with biopsies at years 1, 2, 4, 6 and so on, and fits them assuming a sensitivity of
# 1, 0.9, 0.75 and 0.6. An MCSE is a Monte Carlo standard error.

# %%
with studies:
    fits, policies, savings = studies.missed_fits(), studies.missed_policies(), studies.missed_savings()

origin = "Simulated data from the published fit with a sensitivity of 75%"
convergence = paper.convergence_table(fits).drop(columns="scheme")
work.note_cpu_time(fits + policies + savings)
work.keep(convergence, "missed_convergence", "Convergence of the fits below.", origin)
say(
    f"{convergence.still_short.sum()} of the {convergence.fits.sum()} fits fell short of the study's limits. None is left out."
)

# %%
figure = paper.figures.biases(paper.curve_table(fits))
work.keep(
    figure, "missed_bias", "Mean errors under each assumed sensitivity, with 95% Monte Carlo bands.", origin
)

# %% [markdown]
# Ignoring misses takes the men who were missed for men who had not progressed, so the fitted risk is too low. Assuming
# too low a sensitivity errs the other way. The third column, with the right value, shows the bias that 300 men and the
# prior leave anyway.

# %%
ratios = paper.hazard_ratio_table(fits).query("submodel == 'primary'").drop(columns="submodel")
right, ignored = (ratios[ratios.fit == f"sensitivity {r}"] for r in ("0.75", "1"))
work.keep(
    ratios,
    "missed_hazard_ratios",
    "Bias of the log hazard ratios for progression, and coverage of 95% intervals.",
    origin,
)
shared = paper.hazard_ratio_table([fit for fit in fits if fit["replicate"] < ignored.replicates.min()])
shared = shared.query("submodel == 'primary' and fit == 'sensitivity 0.75'")
say(f"""With the right sensitivity the intervals cover the truth {right.coverage.min():.0f} to {right.coverage.max():.0f}% of the
time. On the cohorts that both were fitted to, ignoring misses changes the three biases from
{", ".join(f"{bias:+.2f}" for bias in shared.bias)} to
{", ".join(f"{bias:+.2f}" for bias in ignored.bias)}, and the coverage is then {ignored.coverage.min():.0f} to
{ignored.coverage.max():.0f}%.""")

# %%
table = paper.promise_table(fits)
delay, risk, covered = (
    table[table.quantity.str.startswith(start)].set_index("assumed") for start in ("delay", "five", "its")
)
work.keep(
    table,
    "missed_promises",
    "What each fit would tell men of average covariates, and the cohort's mean delay.",
    origin,
    digits=2,
)
work.finding(
    "If biopsies miss one progression in four, a model that ignores it promises too short a delay.",
    f"""Under the PASS protocol it promises those who progress a mean delay of {delay.estimate[1]:.2f} years (MCSE
    {delay.mcse[1]:.3f}), and the true one is {delay.truth[1]:.2f}. It puts the five-year risk at {risk.estimate[1]:.0f}%
    ({risk.mcse[1]:.1f}) for a true {risk.truth[1]:.0f}%. With the right sensitivity these are {delay.estimate[0.75]:.2f} years and
    {risk.estimate[0.75]:.0f}%, and {covered.estimate[0.75]:.0f}% of the risk's intervals cover the truth.""",
    "missed_bias",
    "missed_promises",
)

# %% [markdown]
# ## Does knowing the sensitivity save biopsies?
#
# A better promise need not be a better schedule. Planners from the fits with $r = 0.75$ and $r = 1$ follow the same
# unseen men, and both are scored under the truth, by the yardsticks of [notebook 08](08_better_schedules.ipynb). Each is
# swept over its price of delay, which is the best form of the ignorant planner: it gets to correct its promise by trial.

# %%
described = (
    f"{origin}: {len(policies)} cohorts, each with {policies[0]['settings']['patients']} unseen patients"
)
frontier = paper.frontier_table(policies)
pairs = [
    ("cost_knowing", "cost_ignoring"),
    *(
        (name, "best_fixed")
        for name in ("cost_knowing", "cost_ignoring", "threshold_knowing", "threshold_ignoring")
    ),
]
equal = paper.equal_delay_table(policies, pairs, delay=("pass", "fixed"))
rule = frontier.query("yardstick == 'everyone'").set_index("policy").mean_delay
figure = icjm.plot.policies(frontier)
work.keep(frontier, "missed_frontier", "Each policy's means when biopsies can miss.", described, shown=False)
work.keep(equal, "missed_equal_delay", "Biopsies at equal true delay.", described, shown=False)
work.keep(
    figure, "missed_frontier", "Biopsies against true delay, with 95% Monte Carlo intervals.", described
)
work.finding(
    "Knowing the sensitivity changes the promise more than the schedule.",
    f"""At the PASS protocol's true delay and counted over everyone, a cost-optimal planner that knows it needs
    {paper.saving(equal, "everyone", *pairs[0])} biopsies than one that ignores it, and {paper.saving(equal, "everyone", *pairs[1])}
    than the best fixed schedule. The paper's rule, told to keep delay under 1.5 years, delivers a mean of
    {rule["threshold_ignoring"]:.2f} if it ignores misses and {rule["threshold_knowing"]:.2f} if it knows.""",
    table="missed_equal_delay",
)

# %% [markdown]
# ## Does the paper's 41 to 52% survive?
#
# The later fits differ from the paper's in two ways. Biopsies can miss. And their hazard is far higher in the first
# year, whichever sensitivity they assume, so that is not an effect of misses. We cross the two, and repeat the paper's
# own test of its rule, here with the parameters known.

# %%
table = paper.savings_table(savings)
by = ["hazard", "sensitivity", "assumed"]
saved = (
    table[table.measure.str.startswith("%")]
    .groupby(by, sort=False)
    .agg(least_saved=("estimate", "min"), most_saved=("estimate", "max"), mcse=("mcse", "max"))
)
delays = table[table.measure.str.startswith("mean delay")].pivot(
    index=by, columns="measure", values="estimate"
)
ranges = {key: f"{row.least_saved:.0f} to {row.most_saved:.0f}%" for key, row in saved.iterrows()}
described = f"Simulated data from the published fits: {len(savings)} test sets"
work.keep(
    table, "missed_savings", "The paper's measures under each hazard and sensitivity.", described, shown=False
)
show(
    saved.join(delays).reset_index(),
    f"Percentage of biopsies saved against PASS or annual, and mean delays in years. {described}.",
    2,
)
work.finding(
    "Missed biopsies shrink the paper's savings.",
    f"""By the paper's yardstick, with its hazard and the parameters known, the rule saves {ranges["icjm1", 1, 1]} of biopsies. If
    they miss one in four and the rule allows for it, that is {ranges["icjm1", 0.75, 0.75]}. The later fits' hazard alone
    gives {ranges["mcicjm75", 1, 1]}, and both together {ranges["mcicjm75", 0.75, 0.75]} (MCSE at most {saved.mcse.max():.1f}).""",
    table="missed_savings",
)

# %% [markdown]
# A rule that ignores misses keeps more of its saving, but look at the delay that it then really has. All of this takes
# misses to be independent. If some tumours are always hard to hit, repeated negatives reassure less than they do here.

# %% tags=["set-up"]
show_versions()
