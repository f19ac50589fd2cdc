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
# # 24. For whom does the PASS model hold?
#
# **Beyond it, 25 minutes.** PASS kept only men with a negative confirmatory biopsy. For
# whom does its model hold?
#
# **Answer.** Nothing here shows that it holds outside PASS. That selection is enough to
# explain its very low risk in the first year, so it should not plan from diagnosis.
# Even for eligible men, a centre should compare its schedules with a fixed protocol.
#
# The PASS records are not public. So we draw men from a second published model, which
# Anirudh Tomer fitted to the PRIAS cohort in his [PhD
# thesis](https://github.com/anirudhtomer/PhDThesis) (Erasmus MC). It has no competing
# event. An MCSE is a Monte Carlo standard error.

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
from scipy.optimize import brentq

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
from_pass, from_prias = icjm.published("icjm1"), icjm.published("prias")
batch = studies.men(150)  # the men in each replicate
rng = np.random.default_rng([seed, 1])  # apart from the numbers that draw the men

# %% [markdown]
# ## One man who joins late
#
# A man transfers to our clinic 2.5 years after diagnosis, with negative biopsies at
# years 1 and 2. Had either been positive, or had he been treated, he would not be in
# our cohort. So his likelihood is divided by his chance of being there at all:
#
# $$P = \int S_1(2 \mid u)\, S_2(2.5 \mid u)\, p(u)\, du.$$
#
# $S_1$ and $S_2$ are the chances of no progression and of no treatment. The mean is
# over the random effects $u$ of all men with his covariates, since his PSA did not
# decide whether he could join. Here it is under the published ICJM 1.

# %%
man = {"age": 64, "psa_density": 0.2}
theta = from_pass.idata["posterior"].to_dataset().isel(chain=0, draw=0)
beta = theta.beta.values
mean = beta[:4] + beta[4] * np.array([man["age"] - 62, 0, 0, 0])
c = rng.multivariate_normal(mean, theta.covariance, size=20_000)


def survival(cause, years):
    gamma, on_level, on_change = theta.log_hazard_ratio.values[cause]
    t = np.arange(0.025, years, 0.05)
    level, before = (c @ from_pass.basis(at, "psa").T for at in (t, t - 1))
    log_hazard = from_pass.basis(t) @ theta.baseline.values[cause]
    log_hazard = log_hazard + on_level * level + on_change * (level - before)
    return np.exp(-0.05 * man["psa_density"] ** gamma * np.exp(log_hazard).sum(axis=1))


chance = np.mean(survival(0, 2) * survival(1, 2.5))

# %% [markdown]
# In the package, the column `observed_from` has the time at which he joined.

# %%
record = pd.DataFrame([man | {"patient_id": "a", "exit_time": 5, "status": 0}])
tests = pd.DataFrame({"patient_id": "a", "time": [1, 2, 4], "result": "negative"})
late, from_entry = (
    from_pass.log_likelihood(icjm.Cohort(record.assign(observed_from=t), None, tests))
    for t in (2.5, 0)
)
by_package = np.exp(from_entry.events - late.events).item()
assert abs(by_package - chance) < 0.01

# %% jupyter={"source_hidden": true} tags=["prose"]
say(f"""His chance of being in the cohort is {chance:.2f} by hand, and {by_package:.2f}
by the package. Without that division, a fit takes his first years for evidence that
the early hazard is low. They are no evidence, since he could have had no event.""")

# %% [markdown]
# ## What selection does to a fit
#
# We fit ICJM 1 to simulated PRIAS men under the PASS protocol, and select them in two
# ways. In the first, as in Section 2 of the paper, only men with a negative biopsy at
# year 1 are kept. In the second, half are there from diagnosis, and the others transfer
# between years 1 and 4 if nothing has been found. We then draw new men from each fit,
# with no selection, and take their mean risk.

# %%
designs = {
    "Everyone, from diagnosis": ("", False),
    "Negative at year 1, ignored": ("confirmatory", False),
    "Negative at year 1, allowed for": ("confirmatory", True),
    "Half are transfers, ignored": ("transfers", False),
    "Half are transfers, allowed for": ("transfers", True),
}


def local_fits(numbers, name, patients, **how):
    """ICJM 1 fitted to PRIAS men, who are followed by the PASS protocol."""
    how |= {
        "truth": "prias",
        "model": "icjm1",
        "biopsy_years": [0, 1, *range(2, 13, 2)],
    }
    return studies.run(
        paper.fit_replicate, numbers, name=name, patients=patients, **how
    )


few, size = studies.fewer(12), studies.men(600)
selected = {
    name: local_fits(few, "selection", size, joining=joining, allowed=allowed)
    for name, (joining, allowed) in designs.items()
}


def mean_risks(fits):
    # Some of the fits saw nobody in the first year. The text below says so, once.
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        men = [icjm.SimulatedPatients(fit, 2000, rng) for fit in fits]
        risks = pd.DataFrame([each.true_risk([1, 2, 5]).mean(axis=0) for each in men])
    risks.columns = [f"by_year_{year}" for year in (1, 2, 5)]
    risks["years_1_to_5"] = (risks.by_year_5 - risks.by_year_1) / (1 - risks.by_year_1)
    return 100 * pd.concat([risks.mean(), risks.sem().add_suffix("_mcse")]).sort_index()


rows = {"The truth": mean_risks([from_prias] * len(few))}
for name, results in selected.items():
    rows[name] = mean_risks([paper.fit_from(result["draws"]) for result in results])
recovery = pd.DataFrame(rows).T.rename_axis("fit")
truth, everyone, ignored, allowed, transfers_ignored, transfers_allowed = rows.values()

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"Simulated data: cohorts of {size} PRIAS men"
caption = "The risk of progression, in percent, under each fit of ICJM 1."
work.keep(recovery.reset_index(), "travel_selection", caption, origin, digits=1)
say(f"""**With transfers**, the true two-year risk of {truth.by_year_2:.1f}% comes out
at {transfers_ignored.by_year_2:.1f}% if their joining is ignored, and at
{transfers_allowed.by_year_2:.1f}% with `observed_from`.""")
say(f"""**With PASS's selection**, the first year's risk falls from
{everyone.by_year_1:.1f}% to {ignored.by_year_1:.1f}%. With `observed_from` it is
{allowed.by_year_1:.1f}%, for a true {truth.by_year_1:.1f}%. No method can estimate that
year, as nobody was observed in it. The fit carries its hazard at year 1 back to entry,
which is right only by luck, and a forecast from entry warns.
From year 1 to year 5, the risk is
{ignored.years_1_to_5:.1f}% if selection is ignored and {allowed.years_1_to_5:.1f}% if
it is allowed for, for a true {truth.years_1_to_5:.1f}%.""")

# %% [markdown]
# ## ICJM 1 beside seven real cohorts
#
# Chapter 5 of the thesis shows the cumulative risk of upgrading in seven real cohorts,
# as Turnbull estimates. The values here were **read from that figure**, so they are
# approximate, and each is used over the years for which the thesis calls it reliable.
# They are the only real prostate outcomes in this compendium.
#
# To put them on PASS's footing, we take year 1 for the confirmatory biopsy. The risk
# after it is $\{F(t) - F(1)\} / \{1 - F(1)\}$.

# %%
real = pd.read_csv(work.root / "data/prias/cohort_risks.csv")
real = real.merge(pd.read_csv(work.root / "data/prias/cohorts.csv"))
real = real[real.year <= real.reliable_years]
risks = real.pivot(index="year", columns="cohort", values="risk").reindex(range(9))
risks.loc[0] = 0
cohorts = list(risks)
of_pass = icjm.SimulatedPatients(from_pass, 4000, seed).true_risk(risks.index)
risks["ICJM 1"] = of_pass.mean(axis=0)
after = ((risks - risks.loc[1]) / (1 - risks.loc[1])).loc[1:]

# %% jupyter={"source_hidden": true} tags=["prose"]
periods = {"In the first year": risks.loc[1], "From year 1 to year 3": after.loc[3]}
figure, axes = plt.subplots(figsize=(7.5, 2.6), layout="constrained")
for row, values in enumerate(periods.values()):
    dots = axes.plot(100 * values[cohorts], [row] * 7, "o", color="grey", alpha=0.6)
    dots += axes.plot(100 * values["ICJM 1"], row, "C3D", markersize=8)
axes.set_yticks([0, 1], list(periods))
axes.set(xlabel="Risk of progression (%)", xlim=(0, None), ylim=(1.5, -0.5))
figure.legend(dots, ["A real cohort", "ICJM 1"], loc="outside upper center", ncols=2)
credit = "Real data, read from a figure in Tomer's thesis; and published estimates"
caption = "ICJM 1 lies apart from the real cohorts in the first year, and not after."
work.keep(figure, "travel_risks", caption, credit)


def beside(curves, year):
    others = curves.loc[year, cohorts].dropna()
    return f"""{curves.loc[year, "ICJM 1"]:.0%}, against {others.min():.0%} to
    {others.max():.0%} in {len(others)} real cohorts"""


work.finding(
    "The PASS models should not be used from diagnosis.",
    f"""ICJM 1 puts the first year's risk at {beside(risks, 1)}. But PASS kept only men
    whose confirmatory biopsy was negative. Fitted to simulated men who are selected in
    that way, the model gives {ignored.by_year_1:.1f}%, and without selection
    {everyone.by_year_1:.0f}%. So selection is a sufficient explanation; without the
    PASS records we cannot prove it. From year 1 to year 3, its risk is
    {beside(after, 3)}. The PRIAS model describes men from diagnosis on.""",
    "travel_risks",
    "travel_selection",
    rank=5,
)

# %% [markdown]
# ## One man from PRIAS, planned for by the PASS model
#
# As in [notebook 07](07_simulation.ipynb), the plan is made anew every half year, with
# a delay limit of 1.5 years. The PRIAS model has no PSA density, so we draw one as in
# PASS. It tells the planner nothing about these men.
#
# We follow each man as if all his biopsies were negative, and score that path under his
# true risk curve $F$, as in [notebook 20](20_better_schedules.ipynb). Two
# safeguards can be added to any plan. `required` has times at which he gets a biopsy
# whatever his risk, and `max_gap` is the longest time between biopsies.

# %%
visits, grid = np.arange(0, 10.1, 0.5), np.linspace(0, 10, 201)
followed = {"smoke": 2, "standard": 5, "paper": 48}[profile]
men = icjm.SimulatedPatients(from_prias, followed, seed)
log_density = rng.normal(-2.273, 0.604, len(men.patients))
people = men.patients.assign(psa_density=np.exp(log_density))


def path_of(man, planner, **safeguards):
    rows = men.measurements[men.measurements.patient_id == man.patient_id][::2]
    done = [0]
    for now in visits[1:]:
        known = rows[rows.time <= now]
        forecast = planner.predict(
            known, man, last_negative=done[-1], now=now, seed=seed
        )
        if icjm.plan_schedule(forecast, visits, 1.5, **safeguards).times[0] == now:
            done.append(now)
    return np.array(done)


def delay_under(risk, path):
    """The expected years of delay, and the chance of progression by year 10."""
    last_biopsy = path[np.searchsorted(path, grid[1:]) - 1]
    waiting = (risk[1:] + risk[:-1]) / 2 - np.interp(last_biopsy, grid, risk)
    return np.sum(waiting) * grid[1], risk[-1]


true_risks, rows = men.true_risk(grid), []
for name, safeguards in {
    "as published": {},
    "biopsy at year 1": {"required": [1]},
}.items():
    paths = [path_of(man, from_pass, **safeguards) for _, man in people.iterrows()]
    delay, risk = np.sum(list(map(delay_under, true_risks, paths)), axis=0)
    rows.append((name, ", ".join(f"{time:g}" for time in paths[0][1:]), delay / risk))
by_hand = pd.DataFrame(rows, columns=["rule", "first_mans_biopsies", "mean_delay"])

# %% [markdown]
# `compare_policies` does the same for any two fits, with its option `truth`. It also
# gives the delay that the plans predicted at entry.

# %%
protocol = [1, 2, 4, 6, 8, 10]
table = icjm.compare_policies(
    from_pass, protocol, seed, truth=from_prias, patients=8 if work.smoke else 48
)
shown = table.query("yardstick == 'everyone' and policy in ['threshold', 'protocol']")
columns = [
    "policy",
    "mean_biopsies",
    "mean_delay",
    "mean_delay_mcse",
    "predicted_delay",
]

# The MCSE of the difference between those men and the ones followed by hand.
error = shown.mean_delay_mcse.iloc[0] * np.sqrt(1 + 48 / followed)
apart = by_hand.mean_delay[0] - shown.mean_delay.iloc[0]

# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    by_hand,
    f"Simulated data: {len(people)} men from the PRIAS model, followed by hand.",
    2,
)
show(shown[columns], f"{table.attrs['label']}.", 2)
say(
    f"""`threshold` is the paper's rule. Its mean delay by hand differs from the
    package's by {paper.judge_difference(apart, error)}. The rest of this notebook runs
    the same steps on many more men."""
)

# %% [markdown]
# ## Question 1: what if the PASS model plans from diagnosis?
#
# These men have had no confirmatory biopsy, so PASS would have left many of them out.
# The rule is told to keep the expected delay under 1.5 years. Biopsies are counted
# after entry and over all men, and delay over those who progress by year 10.
#
# We try two kinds of remedy. Safeguards need no local data. A centre with records of
# its own can also estimate new baseline hazards with `recalibrate`, or refit the whole
# model. Each replicate has new local men, followed from diagnosis.


# %%
def travel(planners, truth="prias", rules=None, **settings):
    """The paper's rule, and the best fixed schedules for the true model."""
    rules = {name: {"max_delay": 1.5} | own for name, own in (rules or rule).items()}
    settings |= {"truth": truth, "tuned_on": truth, "rules": rules, "patients": batch}
    planners = {number: {"planner": each} for number, each in enumerate(planners)}
    results = studies.run(
        paper.policy_replicate, planners, quarterly=False, late_after=2, **settings
    )
    table = paper.frontier_table(results).query("yardstick == 'everyone'")
    table = table.set_index("policy").rename({"pass": "PASS protocol"})
    return table.drop(columns=["yardstick", "setting", "replicates", "times"])


rule, as_published = {"the rule": {}}, ["icjm1"] * len(few)
safeguards = rule | {
    "biopsy at year 1": {"required": [1]},
    "gaps of 3 years at most": {"max_gap": 3},
    "gaps of 2 years at most": {"max_gap": 2},
    "year 1, and gaps of 3 at most": {"required": [1], "max_gap": 3},
}
many = studies.fewer(40)
local = {
    "recalibrated on 100 men": local_fits(many, "local", 100, recalibrate=True),
    "recalibrated on 300 men": local_fits(many, "local", 300, recalibrate=True),
    "refitted to 300 men": local_fits(many, "local", 300),
}
guarded = travel(as_published, rules=safeguards)
remedies = guarded.loc[[*safeguards]]
for name, results in local.items():
    remedies.loc[name] = travel([result["draws"] for result in results]).loc["the rule"]
protocol = guarded.loc["PASS protocol"]


def beaten(table, protocol):
    """Whether the protocol is at least as good in biopsies, delay and late cases."""
    measures = ["mean_biopsies", "mean_delay", "percent_late"]
    return (table[measures] >= protocol[measures]).all(axis=1)


remedies["protocol_beats_it"] = beaten(remedies, protocol)
best = remedies.sort_values(["percent_late", "mean_biopsies"]).iloc[0]


# %% jupyter={"source_hidden": true} tags=["prose"]
def costs(row):
    return f"""{row.mean_biopsies:.2f} biopsies, a mean delay of {row.mean_delay:.2f}
    years and {row.percent_late:.0f}% of cases over two years late"""


figure, row = plt.subplots(1, 3, figsize=(8.5, 3.3), sharey=True, layout="constrained")
measures = {
    "mean_delay": "Mean delay (years)",
    "percent_late": "Over two years late (%)",
    "mean_biopsies": "Mean biopsies",
}
for axes, (measure, label) in zip(row, measures.items(), strict=True):
    axes.barh(remedies.index, remedies[measure], 0.6, color="C0")
    line = axes.axvline(protocol[measure], color="C1", lw=2, clip_on=False, zorder=3)
    axes.set_xlabel(label)
axes.invert_yaxis()
figure.legend([line], ["The PASS protocol"], loc="outside upper right")
origin = "Simulated data: men from the PRIAS model, planned for by the PASS model"
caption = "From diagnosis, no remedy finds progression as soon as the protocol does."
if remedies.mean_delay.min() < protocol.mean_delay:
    caption = "Each remedy from diagnosis, beside the protocol."
work.keep(figure, "travel_remedies", caption, origin)
table = pd.concat([remedies, guarded.loc[["PASS protocol"]]])
caption = """Each remedy. Late means over two years late, and the saving is on the best
fixed schedule of equal delay, which is tuned on the true model."""
table = table.reset_index(names="policy")
work.keep(table, "travel_remedies", " ".join(caption.split()), origin, digits=2)
convergence = paper.convergence_table(selected | local)
caption = "Convergence of this notebook's fits. None is left out."
work.keep(convergence, "travel_convergence", caption, origin)

plain, losers = remedies.loc["the rule"], remedies.protocol_beats_it.sum()
over = plain.mean_delay - 1.5 > 2 * plain.mean_delay_mcse
better = (remedies.percent_saved > 2 * remedies.percent_saved_mcse).sum()
work.finding(
    f"From diagnosis, the PASS model's rule {'exceeds' if over else 'may exceed'} its "
    "delay limit.",
    f"""On simulated PRIAS men it predicts a mean delay of {plain.predicted_delay:.2f}
    years, and delivers {plain.mean_delay:.2f} (MCSE {plain.mean_delay_mcse:.2f}). The
    remedy with the fewest late cases is *{best.name}*. It has {costs(best)}. The PASS
    protocol has {costs(protocol)}. That protocol does better than {losers or "none"} of
    the {len(remedies) - 1} remedies on all three measures. The best fixed schedule of
    equal delay is tuned on the true model, which no centre knows. Of the remedies,
    {better or "none"} need clearly fewer biopsies than it does.""",
    "travel_remedies",
    "travel_remedies",
)

# %% [markdown]
# ## Question 2: does it carry over to men who are eligible?
#
# Now we keep only the men whose biopsy at year 1 is negative, and count from then on.
# That is the use for which the model was fitted.
#
# To imitate each real cohort, we give the PRIAS model that cohort's own hazard ratios for
# PSA's level and slope, from the same thesis. The slope's log ratio runs from 0.03 to
# 2.27. We then scale the baseline hazard year by year, so that the mean risk passes
# through the cohort's curve. After its last reliable year, the yearly risk is that of the
# PRIAS model. **These men are still simulated**, with the marker curves of PRIAS.


# %%
def true_risks(model):
    return icjm.SimulatedPatients(paper.fit_from(model), 2000, seed).true_risk(
        range(11)
    )


def factors_for(model, risks):
    """For each year's hazard. Where a real curve is flat, a small hazard is left."""
    yearly, factors = np.diff(-np.log1p(-true_risks(model).clip(max=1 - 1e-12))), []

    def risk(factor):
        hazard = yearly[:, : len(factors) + 1] @ [*factors, factor]
        return np.mean(-np.expm1(-hazard))

    for wanted in risks:
        wanted = max(wanted, risk(0) + 0.002)
        factors.append(brentq(lambda factor, to=wanted: risk(factor) - to, 0, 1000))
    return factors


def imitation_of(curve):
    model = paper.means_of(from_prias)
    ratios = model["log_hazard_ratio"][0][0]  # age, its square, PSA's two, the DRE
    ratios[2:4] = curve.psa_value.iloc[0], curve.psa_slope.iloc[0]
    free = 1 - true_risks("prias").mean(axis=0)[len(curve) :]
    later = 1 - (1 - curve.risk.iloc[-1]) * free[1:] / free[0]
    factors = factors_for(model, [*curve.risk, *later])

    # The scaled baseline, on knots that are half a year apart.
    times = np.arange(1 / 16, 10, 1 / 8)
    wanted = from_prias.basis(times) @ model["baseline"][0][0]
    wanted += np.log(np.repeat(factors, 8))
    model["design"]["hazard_knots"] = np.linspace(0, 10, 21).tolist()
    model["baseline"] = [[[0] * 23]]
    weights = np.linalg.lstsq(paper.fit_from(model).basis(times), wanted)[0]
    return model | {"baseline": [[weights.round(4).tolist()]]}


truths = {"PASS": "icjm1"}
for name, curve in real.groupby("cohort"):
    truths[f"like {name}"] = model = imitation_of(curve)
    imitated = true_risks(model).mean(axis=0)[curve.year]
    assert np.abs(imitated - curve.risk).max() < 0.04

from_year_1 = {"biopsy at year 1": safeguards["biopsy at year 1"]}
scores = {
    name: travel(as_published, truth, from_year_1, since=1).filter(regex="^mean|^perc")
    for name, truth in truths.items()
}
rules, protocols = (
    pd.DataFrame({name: table.loc[policy] for name, table in scores.items()}).T
    for policy in ("biopsy at year 1", "PASS protocol")
)
eligible = pd.concat({"the rule": rules, "PASS protocol": protocols})
eligible = eligible.swaplevel().loc[list(truths)].rename_axis(["men", "policy"])

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    eligible.reset_index(),
    "travel_cohorts",
    "Eligible men, from their negative biopsy at year 1 on. The saving is on the best "
    "fixed schedule of equal delay, which is tuned on the true model.",
    f"Simulated data from published models: {batch * len(few):,} men before selection",
    digits=2,
)
own, others, fixed = rules.loc["PASS"], rules.drop("PASS"), protocols.drop("PASS")


def span(values, digits=2):
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"


within = (others.mean_delay <= 1.5).sum()
work.finding(
    f"For eligible men, the rule keeps its delay limit in {within} of {len(others)} "
    "simulated cohorts.",
    f"""From a negative biopsy at year 1 on, its mean delay is {span(others.mean_delay)}
    years, against {own.mean_delay:.2f} on the PASS model's own men. It takes
    {span(others.mean_biopsies, 1)} further biopsies, and finds
    {span(others.percent_late, 0)}% of cases over two years late. The PASS protocol
    takes {span(fixed.mean_biopsies, 1)}, for a delay of {span(fixed.mean_delay)} years,
    and beats the rule on all three measures in {beaten(others, fixed).sum() or "none"}
    of these cohorts. At equal delay the rule takes
    {span(100 - others.percent_saved, 0)}% of the biopsies of the best fixed schedule,
    which is tuned on the true model.""",
    table="travel_cohorts",
)

# %% [markdown]
# ## A check on our PRIAS men: Tomer's study
#
# All of this rests on our copy of the PRIAS model, so we repeat his study. Visits are
# half-yearly to year 10, and biopsies at least a year apart. His `best_threshold` is the
# paper's rule, and his `best_subset` is our `exact`. The biopsy at entry is not counted.
# The tests also check his row for the PRIAS protocol.
#
# We plan with the published means, which also draw the men. A row agrees if it is
# within 0.06 biopsies and 0.04 years of his, beyond 2.58 MCSEs.

# %%
rules = {
    "threshold_10_percent": {"threshold": 0.1},
    "best_threshold": {},
    "best_threshold_delay_0.75": {"max_delay": 0.75},
    "best_subset": {"method": "exact"},
    "best_subset_delay_0.75": {"method": "exact", "max_delay": 0.75},
}
settings = {"truth": "prias", "rules": rules, "patients": batch, "quarterly": False}
results = studies.run(
    paper.policy_replicate, studies.fewer(20), safeguards={"min_gap": 1}, **settings
)
work.finish(studies)


def tomers_measures(result):
    scores = pd.DataFrame(result["scores"])
    scores = scores[scores.policy.isin([*rules, "annual"])]
    scores = scores.set_index(["yardstick", "policy"])
    everyone, progressing = scores.loc["everyone"], scores.loc["progressed"]
    others = everyone.biopsies - progressing.biopsies
    return pd.DataFrame(
        {
            "biopsies_progressing": progressing.biopsies / progressing.risk,
            "delay_progressing": progressing.delay / progressing.risk,
            "biopsies_not_progressing": others / (1 - progressing.risk),
        }
    )


keys = ["schedule", "measure"]
ours = pd.concat(map(tomers_measures, results)).reset_index(names="schedule")
ours = paper.with_error(ours.melt("schedule", var_name="measure"), keys, "value")
his = pd.read_csv(work.root / "data/prias/study.csv")
table = his.melt("schedule", var_name="measure", value_name="printed").merge(ours)
margin = np.where(table.measure == "delay_progressing", 0.04, 0.06)
margin += paper.STANDARD_ERRORS * table.mcse.fillna(0)
table["agrees"] = (table.estimate - table.printed).abs() <= margin

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table.sort_values(keys).drop(columns="replicates"),
    "travel_tomer",
    "Tomer's printed results beside ours.",
    f"Published estimates, and simulated data: {batch * len(results):,} PRIAS men",
    digits=2,
)
differing = ", ".join(f"`{name}`" for name in table.schedule[~table.agrees].unique())
say(f"""{table.agrees.sum()} of his {len(table)} figures agree with ours. The others are
of these schedules: {differing or "none"}.""")

# %% [markdown]
# We do not know the cause of any difference. One that we did not test is that he planned
# from a new fit to each simulated cohort.
#
# ## What a centre should do before it tries a published model
#
# 1. **Use a PASS model only after a negative confirmatory biopsy**, or set
#    `required=[1]`. Add a `max_gap`.
# 2. **Compare the risk curves.** `make cohort COHORT=folder FIT=icjm1` draws the
#    model's curve over your own. If your men joined late, give `observed_from`.
# 3. **Check that it beats your protocol**, with `compare_policies(published, protocol,
#    truth=local_fit)`. Recalibration alone does not ensure that.
#
# Simulated men show how a borrowed model can fail, but not that a mended one is safe.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
