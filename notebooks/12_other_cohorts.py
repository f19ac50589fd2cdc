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
# # 12. Does the schedule work in other cohorts?
#
# **Extend, 25 minutes.** What happens when one cohort's model plans for another
# cohort's men?
#
# The paper tests its schedules on men drawn from the same model that plans for them. So
# do notebooks 06, 08 and 11. A centre that borrows a published model is in another
# position: its men are not the model's men.
#
# Here we use a second published model, which Anirudh Tomer fitted to the PRIAS cohort
# in his [PhD thesis](https://github.com/anirudhtomer/PhDThesis) (Erasmus MC). It is the
# work on which the paper builds. Its markers are PSA and the digital rectal examination
# (DRE), and it has no competing event. An MCSE is a Monte Carlo standard error.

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
# ## The models beside seven real cohorts
#
# Chapter 5 of the thesis shows the cumulative risk of upgrading in seven real cohorts,
# as Turnbull estimates. The values here were **read from that figure**, so they are
# approximate. Each curve is shown over the years for which the thesis calls it
# reliable. They are the only real prostate outcomes in this compendium.
#
# A model's curve is the mean true risk of men drawn from it.

# %%
real = pd.read_csv(work.root / "data/prias/cohort_risks.csv")
real = real.merge(pd.read_csv(work.root / "data/prias/cohorts.csv"))
real = real[real.year <= real.reliable_years]

models = {
    "ICJM 1, fitted to PASS": ("icjm1", "C3"),
    "The same, with 75% sensitivity": ("mcicjm75", "C1"),
    "Tomer's model, fitted to PRIAS": ("prias", "C0"),
}
years = np.linspace(0, 9, 73)
risks = pd.DataFrame(index=years)
for name, _ in models.values():
    men = icjm.SimulatedPatients(icjm.published(name), 2000, seed)
    risks[name] = men.true_risk(years).mean(axis=0)

# %% tags=["prose"]
figure, axes = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
lower = {"MSKCC": 2, "PRIAS": 3.5, "Hopkins": 1}  # so that no line crosses a name
for name, rows in real.groupby("cohort"):
    axes.plot(rows.year, 100 * rows.risk, ".-", color="grey", linewidth=0.8)
    end = rows.year.iloc[-1] + 0.08, 100 * rows.risk.iloc[-1] - lower.get(name, 0)
    axes.text(*end, name, color="0.3", fontsize=8, va="center")
axes.plot([], ".-", color="grey", linewidth=0.8, label="Real cohorts")
for label, (name, colour) in models.items():
    axes.plot(100 * risks[name], color=colour, linewidth=2, label=label)
axes.set(xlabel="Years since entry", ylabel="Cumulative risk of progression (%)")
axes.legend(loc="upper left")

first_year = real[real.year == 1].risk

credit = (
    "Real data, read from a figure in chapter 5 of Tomer's thesis; "
    "and published estimates"
)
work.keep(
    figure,
    "travel_risks",
    "The risk of progression under three published models, and in seven real cohorts.",
    credit,
)
work.finding(
    "The paper's model has far less early progression than seven real cohorts.",
    f"""It puts the first year's risk at {risks.icjm1[1]:.0%}. The real cohorts saw
    {first_year.min():.0%} to {first_year.max():.0%}, by values read from a figure in
    Tomer's thesis. We do not know why it is so low.""",
    "travel_risks",
)

# %% [markdown]
# ## One man from PRIAS, planned for by the PASS model
#
# As in [notebook 06](06_simulation.ipynb), the plan is made anew every half year, with
# a delay limit of 1.5 years. The PRIAS model has no PSA density, so we draw one as in
# PASS. It tells the planner nothing about these men.
#
# We follow each man as if all his biopsies were negative, and score that path under his
# true risk curve $F$, as [notebook 08](08_better_schedules.ipynb) explains. Two
# safeguards can be added to any plan. `required` has times at which he gets a biopsy
# whatever his risk, and `max_gap` is the longest time between biopsies.

# %%
visits, grid = np.arange(0, 10.1, 0.5), np.linspace(0, 10, 201)
men = icjm.SimulatedPatients(from_prias, 2 if work.smoke else 10, seed)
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

# The rule's MCSE, scaled to the few men whom we followed by hand.
error = shown.mean_delay_mcse.iloc[0] * np.sqrt(48 / len(people))
apart = by_hand.mean_delay[0] - shown.mean_delay.iloc[0]

# %% tags=["prose"]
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
# ## A second reproduction: Tomer's study
#
# Before we trust our copy of the PRIAS model, we repeat his own study. Visits are
# half-yearly to year 10, and biopsies at least a year apart. The PRIAS protocol has
# biopsies at years 1, 4, 7 and 10, and yearly ones while PSA doubles within ten years.
# His `best_threshold` is the paper's rule, and his `best_subset` is our `exact`. The
# biopsy at entry is not counted.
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
spaced = {name: options | {"min_gap": 1} for name, options in rules.items()}
unspaced = {f"{name}, no gap": options for name, options in rules.items()}
results = studies.run(
    paper.tomer_study, studies.fewer(20), rules=spaced | unspaced, patients=batch
)


def tomers_measures(result):
    scores = pd.DataFrame(result["scores"]).set_index(["yardstick", "policy"])
    everyone, progressing = scores.loc["everyone"], scores.loc["progressed"]
    others = everyone.biopsies - progressing.biopsies
    return pd.DataFrame(
        {
            "biopsies_progressing": progressing.biopsies / progressing.risk,
            "delay_progressing": progressing.delay / progressing.risk,
            "biopsies_not_progressing": others / (1 - progressing.risk),
        }
    )


ours = pd.concat(map(tomers_measures, results)).rename_axis("schedule").reset_index()
ours = paper.with_error(
    ours.melt("schedule", var_name="measure"), ["schedule", "measure"], "value"
)
his = pd.read_csv(work.root / "data/prias/study.csv")
table = his.melt("schedule", var_name="measure", value_name="printed").merge(ours)
margin = np.where(table.measure == "delay_progressing", 0.04, 0.06)
margin += paper.STANDARD_ERRORS * table.mcse.fillna(0)
table["agrees"] = (table.estimate - table.printed).abs() <= margin

# One possible cause of a difference is how the least gap is applied, so we drop it.
without_gap = ours.set_index(["schedule", "measure"]).estimate
table["without_gap"] = [
    without_gap.get((f"{row.schedule}, no gap", row.measure))
    for row in table.itertuples()
]
table["agrees_without_gap"] = (table.without_gap - table.printed).abs() <= margin
table = table.set_index("schedule").loc[his.schedule].reset_index()
verdicts = table.groupby("schedule", sort=False)[["agrees", "agrees_without_gap"]].all()


# %% tags=["prose"]
def listed(where):
    return ", ".join(f"`{name}`" for name in verdicts.index[where]) or "none"


work.keep(
    table.drop(columns=["replicates", "agrees_without_gap"]),
    "travel_tomer",
    "Tomer's printed results beside ours.",
    f"Published estimates, and simulated data: {batch * len(results):,} men from the "
    "PRIAS model",
    digits=2,
)
say(
    f"""These schedules agree in all three measures: {listed(verdicts.agrees)}. These
    agree only without the least gap:
    {listed(~verdicts.agrees & verdicts.agrees_without_gap)}. These differ either way,
    and are **unexplained**: {listed(~verdicts.any(axis=1))}. One difference that we did
    not test is that he planned from models refitted to each simulated cohort."""
)

# %% [markdown]
# ## Each model's rule on the other's men
#
# The rule is told to keep the expected delay under 1.5 years. On the model's own men it
# delivers less delay than it predicted at entry, because it plans again at every visit.
# Biopsies are counted after entry and over all men, and delay over those who progress
# by year 10.


# %%
def travel(numbers, planner="icjm1", truth="prias", rules=None, **settings):
    settings |= {"planner": planner, "truth": truth, "patients": batch}
    return studies.run(
        paper.travel_replicate, numbers, rules=rules or {"rule": {}}, **settings
    )


def summarise(results):
    """Each policy's delivered means, and the delay that its plans predicted."""
    table = paper.frontier_table(results).query("yardstick == 'everyone'")
    plans = pd.concat(pd.DataFrame(result["predicted"]) for result in results)
    plans = paper.with_error(plans.eval("value = delay / risk"), ["policy"], "value")
    names = {"estimate": "predicted_delay", "mcse": "predicted_delay_mcse"}
    return table.merge(plans.rename(columns=names), how="left").set_index("policy")


def with_mcse(table, *columns):
    return table[[name + end for name in columns for end in ("", "_mcse")]]


safeguards = {
    "rule": {},
    "biopsy at year 1": {"required": [1]},
    "gaps of 3 years at most": {"max_gap": 3},
    "gaps of 2 years at most": {"max_gap": 2},
    "year 1, and gaps of 3 at most": {"required": [1], "max_gap": 3},
}
few = studies.fewer(12)
pairs = {
    ("PASS", "PRIAS"): summarise(travel(few, rules=safeguards)),
    ("PRIAS", "PRIAS"): summarise(travel(few, planner="prias")),
    ("PRIAS", "PASS"): summarise(travel(few, planner="prias", truth="icjm1")),
    ("PASS", "PASS"): summarise(travel(few, truth="icjm1")),
}
table = pd.concat(
    {pair: own.loc[["rule", "pass"]] for pair, own in pairs.items()},
    names=["planner", "men"],
)
table = with_mcse(
    table, "mean_biopsies", "predicted_delay", "mean_delay", "percent_late"
)

borrowed, reverse = pairs["PASS", "PRIAS"], pairs["PRIAS", "PASS"].loc["rule"]
rule, fixed = borrowed.loc["rule"], borrowed.loc["pass"]

# %% tags=["prose"]
origin = (
    f"Simulated data from the published models: {batch * len(few):,} men in each row"
)
work.keep(
    table.reset_index(),
    "travel_pairs",
    "The paper's rule and the PASS protocol. Late means over two years late.",
    origin,
    digits=2,
)
say(
    f"""On PRIAS men, the PASS model's rule predicts a delay of
    {rule.predicted_delay:.2f} years and delivers {rule.mean_delay:.2f}. In the reverse
    direction, the PRIAS model's rule predicts {reverse.predicted_delay:.2f} on PASS men
    and delivers {reverse.mean_delay:.2f}, with {reverse.mean_biopsies:.1f} biopsies
    where the PASS model's own rule takes
    {pairs["PASS", "PASS"].mean_biopsies["rule"]:.1f}."""
)

# %% [markdown]
# ## Men whose risk follows each real cohort's
#
# PRIAS and Hopkins have the lowest early risks of the seven. To imitate another cohort,
# we multiply the PRIAS model's hazard by a factor in each year, so that the mean risk
# passes through that cohort's curve. After its last reliable year the factor is 1.
#
# **These men are still simulated.** Their markers and hazard ratios are those of PRIAS.
# The thesis finds other hazard ratios in each cohort, so a real centre would differ in
# more ways.

# %%
population = icjm.SimulatedPatients(from_prias, 2000, seed)
yearly_hazards = np.diff(
    -np.log1p(-population.true_risk(range(11)).clip(max=1 - 1e-12))
)


def factors_for(risks):
    factors = np.ones(10)

    def excess(factor, year):
        factors[year] = factor
        hazard = yearly_hazards[:, : year + 1] @ factors[: year + 1]
        return np.mean(-np.expm1(-hazard)) - risks[year]

    for year in range(len(risks)):
        # Where a real curve is flat, a small hazard is left.
        factors[year] = (
            0.1 if excess(0.1, year) > 0 else brentq(excess, 0.1, 100, args=year)
        )
    return factors.round(2).tolist()


rows = {}
for name, curve in real.groupby("cohort"):
    factors = factors_for(curve.risk.to_numpy())
    imitation = icjm.SimulatedPatients(
        paper.with_hazard_factors("prias", factors), 2000, seed
    )
    misfit = imitation.true_risk(curve.year).mean(axis=0) - curve.risk
    assert misfit.abs().max() < 0.04
    guarded = {key: safeguards[key] for key in ("rule", "biopsy at year 1")}
    own = summarise(travel(few, rules=guarded, factors=factors))
    rows[name] = with_mcse(
        own.loc[[*guarded, "pass"]], "mean_biopsies", "mean_delay", "percent_late"
    )
by_cohort = pd.concat(rows, names=["like"])

delays = by_cohort.mean_delay.unstack()

# %% tags=["prose"]
work.keep(
    by_cohort.reset_index(),
    "travel_cohorts",
    "The PASS model's rule on men whose risk follows each real cohort's. Late means "
    "over two years late.",
    origin,
    digits=2,
)
say(
    f"""The rule's mean delay runs from {delays["rule"].min():.2f} to
    {delays["rule"].max():.2f} years, and is over its limit of 1.5 in
    {(delays["rule"] > 1.5).sum()} of the {len(delays)} imitations. With a biopsy at
    year 1 it is {delays["biopsy at year 1"].min():.2f} to
    {delays["biopsy at year 1"].max():.2f}."""
)

# %% [markdown]
# ## What mends it, and at what cost?
#
# A centre with records of its own can also change the model. `recalibrate` estimates
# new baseline hazards and keeps everything else. Here it is once, on 300 local men.

# %%
local_men = icjm.simulate_cohort(from_prias, 100 if work.smoke else 300, seed=seed)
density = np.exp(rng.normal(-2.273, 0.604, len(local_men)))
patients = local_men.patients.assign(psa_density=density)
records = icjm.Cohort(patients, local_men.measurements, origin="simulated")
recalibrated = from_pass.recalibrate(records, seed)

rows = []
for name, planner in {"published": from_pass, "recalibrated": recalibrated}.items():
    man = {"age": 66, "psa_density": 0.1}
    forecast = planner.predict(None, man, last_negative=0, now=0, seed=seed)
    times = icjm.plan_schedule(forecast, visits, 1.5).times
    risk = forecast.risk([1])["mean"].item()
    rows.append((name, risk, ", ".join(f"{time:g}" for time in times)))

# %% tags=["prose"]
show(
    pd.DataFrame(rows, columns=["model", "risk_by_year_1", "plan_at_entry"]),
    f"{recalibrated.label}; a made-up man.",
    2,
)

# %% [markdown]
# Now many times, each with new local men under the PASS protocol. A refit estimates all
# of ICJM 1 from the local men alone. `best_fixed` is the same schedule for every man,
# tuned on the true model, which no real centre knows.

# %%
local = {
    "recalibrated on 100 men": travel(studies.fewer(100), local_men=100),
    "recalibrated on 300 men": travel(studies.fewer(40), local_men=300),
    "recalibrated on 1,000 men": travel(
        studies.fewer(20), local_men=100 if work.smoke else 1000
    ),
    "refitted to 300 men": travel(studies.fewer(40), local_men=300, refit=True),
}
work.finish(studies)
remedies = pd.concat(
    [
        borrowed.loc[list(safeguards)].rename({"rule": "the rule as published"}),
        *(
            summarise(results).loc[["rule"]].rename({"rule": name})
            for name, results in local.items()
        ),
        borrowed.loc[["pass", "prias_protocol"]].rename(
            {"pass": "PASS protocol", "prias_protocol": "PRIAS protocol"}
        ),
    ]
)

# %% tags=["prose"]
figure, (left, right) = plt.subplots(
    1, 2, figsize=(8.5, 4), sharey=True, layout="constrained"
)
colours = ["C3"] + ["C2"] * 4 + ["C0"] * 4 + ["C1"] * 2
for axes, column in ((left, "mean_delay"), (right, "mean_biopsies")):
    errors = 1.96 * remedies[f"{column}_mcse"].fillna(0)
    axes.barh(remedies.index, remedies[column], xerr=errors, color=colours, height=0.6)
equally_late = remedies.mean_biopsies / (1 - remedies.percent_saved / 100)
right.plot(
    equally_late, remedies.index, "kd", label="Best fixed schedule of equal delay"
)
left.axvline(1.5, color="k", linestyle=":", label="The rule's limit")
left.invert_yaxis()
left.set_xlabel("Mean delay (years)")
right.set_xlabel("Mean biopsies after entry")
figure.legend(loc="outside upper right", ncols=2)

table = with_mcse(
    remedies, "mean_biopsies", "mean_delay", "percent_late", "percent_saved"
)
convergence = paper.convergence_table(local)
year_one, on_300 = (
    remedies.loc["biopsy at year 1"],
    remedies.loc["recalibrated on 300 men"],
)
over = rule.mean_delay - 1.5 > 2 * rule.mean_delay_mcse

verdict = "exceeds" if over else "does not clearly exceed"
origin = "Simulated data: men from the PRIAS model, planned for by the PASS model"
work.keep(
    figure,
    "travel_remedies",
    "Each remedy's delay and biopsies, with 95% Monte Carlo intervals.",
    origin,
)
work.keep(
    table.reset_index(),
    "travel_remedies",
    "Each remedy. Late means over two years late, and the saving is on the best fixed "
    "schedule of equal delay.",
    origin,
    digits=2,
)
work.keep(
    convergence,
    "travel_convergence",
    "Convergence of the local fits. None is left out.",
    origin,
)
work.finding(
    f"On another cohort's men, the paper's rule {verdict} its delay limit.",
    f"""For men simulated from the PRIAS model, it predicts a mean delay of
    {rule.predicted_delay:.2f} years and delivers {rule.mean_delay:.2f} (MCSE
    {rule.mean_delay_mcse:.2f}), with {rule.percent_late:.0f}% of progressions found
    over two years late. The PASS protocol gives {fixed.mean_delay:.2f} years. A
    required biopsy at year 1 brings the rule to {year_one.mean_delay:.2f}, and
    recalibration on 300 local men to {on_300.mean_delay:.2f}.""",
    "travel_remedies",
    "travel_remedies",
    rank=3,
)
say(
    f"""Of the {convergence.fits.sum()} local fits, {convergence.still_short.sum()} did
    not converge. The biopsy at year 1 costs
    {year_one.mean_biopsies - rule.mean_biopsies:+.1f} biopsies a man, and recalibration
    on 300 men {on_300.mean_biopsies - rule.mean_biopsies:+.1f}. Of the
    {len(remedies) - 2} versions of the rule,
    {(remedies.percent_saved[:-2] > 2 * remedies.percent_saved_mcse[:-2]).sum()} need
    clearly fewer biopsies than the best fixed schedule of equal delay. With the biopsy
    at year 1 it takes {year_one.mean_biopsies:.1f} biopsies, against
    {fixed.mean_biopsies:.1f} under the PASS protocol and
    {remedies.mean_biopsies["PRIAS protocol"]:.1f} under the PRIAS protocol."""
)

# %% [markdown]
# ## What a centre should do before it tries a published model
#
# 1. **Compare the risk curves.** `make cohort COHORT=folder FIT=icjm1` draws the
#    model's curve over your own. Look at the first two years above all.
# 2. **Keep the confirmatory biopsy.** Set `required=[1]`, and a `max_gap`. These need
#    no local data.
# 3. **Recalibrate** if you have a few hundred men with biopsy results, and validate the
#    result on other men. Recalibration does not correct hazard ratios.
# 4. **Check that it beats your protocol.** `compare_policies(published, protocol,
#    truth=local_fit)` gives the delay that your men would get. A fixed schedule may do
#    as well.
#
# All of this rests on simulated men. It shows how a borrowed model can fail, and does
# not show that a mended one is safe.

# %% tags=["set-up"]
show_versions()
