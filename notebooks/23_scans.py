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
# # 23. Can MRI spare biopsies?
#
# **Beyond it, 20 minutes.** Can MRI spare biopsies?
#
# **Answer.** Some, at the price of many scans. A biopsy only after a suspicious scan
# finds progression late. And where scans prompt biopsies, a model that leaves the scans
# out gives risks that are too high.
#
# The paper names MRI as its next step. Here a scan is suspicious with the chance $s$,
# its *sensitivity*, if progression has begun. Otherwise it is clear with the chance $c$,
# its *specificity*. A share $v$ of tumours is *never seen*: those men's scans are as if
# they were well.
#
# The hazards are those of the published ICJM 1, and a biopsy never misses. Every man is
# made up or simulated. **We know of no published $v$, so its values are assumptions.**

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% jupyter={"source_hidden": true} tags=["set-up"]
import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
published, rng = icjm.published("icjm1"), np.random.default_rng([seed, 1])
origin = "Simulated data from the published ICJM 1"
YEARS = np.arange(1, 11)
n = {"smoke": 4, "standard": 24, "paper": 400}[profile]  # men who get forecasts

# %% [markdown]
# ## One man's risk, by hand
#
# A man had a negative biopsy at year 1, a clear scan at year 2 and a suspicious one at
# year 3. These cut time into stretches in which his progression could have begun. His
# PSA gives each stretch a chance. Its weight is the chance of his scans if the onset
# were there:
#
# $$(1 - v)\,P(\text{scans} \mid \text{onset there}) + v\,P(\text{scans} \mid \text{no
# onset yet})$$
#
# Chance times weight, divided by its sum, is the chance of each stretch given the scans.

# %%
s, c, v = 0.75, 0.8, 0.2
with_scans = published.assuming(
    scans={"sensitivity": s, "specificity": c, "never_seen": v}
)
psa = pd.DataFrame({"time": [0, 1, 2, 3], "psa": [5.1, 5.6, 6.3, 6.9]})
man = {"age": 64, "psa_density": 0.11}
known = {"last_negative": 1, "now": 3, "seed": seed}
by_psa = published.predict(psa, man, **known).risk([1, 2, 3])["mean"]

stretches = pd.DataFrame({"onset": ["year 1 to 2", "year 2 to 3", "not yet"]})
stretches["chance"] = np.diff([*by_psa, 1])
if_it_shows = np.array([(1 - s) * s, c * s, c * (1 - c)])
stretches["weight"] = (1 - v) * if_it_shows + v * c * (1 - c)
joint = stretches.chance * stretches.weight
stretches["given_the_scans"] = joint / joint.sum()

scans = pd.DataFrame({"time": [2, 3], "result": ["clear", "suspicious"]})
histories = [scans[:0], scans[:1], scans]
risks = [
    with_scans.predict(psa, man, scans=rows, **known).risk([3])["mean"].item()
    for rows in histories
]
assert abs(risks[2] - stretches.given_the_scans[:2].sum()) < 0.003

# %% jupyter={"source_hidden": true} tags=["prose"]
show(stretches, "A made-up man, under the published ICJM 1.")
say(f"""By PSA alone, his risk at year 3 is {risks[0]:.0%}. The clear scan takes it to
{risks[1]:.0%}, and the suspicious one to {risks[2]:.0%}. `Fit.predict` agrees with the
table.""")

# %% [markdown]
# ## The bias of leaving scans out
#
# We simulate a cohort with that accuracy and a scan each year. A suspicious scan brings
# a biopsy, and everyone has one at years 1, 4 and 8. So the men who are not biopsied are
# those whose scans were clear, and a model without scans does not know that.
#
# We fit the cohort twice. The default fit uses the scans, and estimates their accuracy.
# Then we forecast the men who were still followed when the study ended, after year 1.

# %%
size = {"smoke": 150, "standard": 400, "paper": 833}[profile]
men = icjm.SimulatedPatients(with_scans, size, seed)
cohort, spec = men.record(), icjm.load_spec("icjm1").to_dict()
warnings.filterwarnings("ignore", ".*(said little|last knot|Far outside)")
fits = {
    "scans left out": icjm.fit_model(
        cohort, spec | {"scans": "ignore"}, seed, progress=False, **work.sampling
    ),
    "scans used": icjm.fit_model(cohort, spec, seed, progress=False, **work.sampling),
    "the true model": with_scans,
}
followed = cohort.patients.query("status == 0 and exit_time > 1")
followed = followed.head(n).merge(men.patients)
tables = {"psa": cohort.measurements, "tests": cohort.tests, "scans": cohort.scans}


def risk_at_exit(fit, man):
    own = {name: t[t.patient_id == man.patient_id] for name, t in tables.items()}
    forecast = fit.predict(
        own["psa"],
        man,
        negative_tests=own["tests"].time,
        scans=own["scans"] if fit.spec.scans else None,
        now=man.exit_time,
        seed=rng,
    )
    return forecast.risk([man.exit_time])["mean"].item()


mean_risk = {
    name: np.mean([risk_at_exit(fit, man) for _, man in followed.iterrows()])
    for name, fit in fits.items()
}
accuracy = fits["scans used"].summary().query("submodel == 'scans'")

# %% jupyter={"source_hidden": true} tags=["prose"]
rows = [(name, 100 * mean_risk[name], fits[name].converged) for name in fits]
caption = f"Mean risk of unfound progression in {len(followed)} men still followed."
table = pd.DataFrame(rows, columns=["fit", "mean_risk_percent", "converged"])
work.keep(table, "scans_bias", caption, origin, digits=1)
caption = "The scans' accuracy as estimated, with 95% intervals."
accuracy = accuracy[["term", "mean", "lower", "upper"]].assign(truth=[s, c, v])
work.keep(accuracy, "scans_accuracy", caption, fits["scans used"].label, digits=2)
work.finding(
    "A fit must know of the scans that prompt biopsies.",
    f"""In one simulated cohort, the true model gives the men still followed a mean risk
    of {mean_risk["the true model"]:.0%}, and
    {np.mean(followed.onset <= followed.exit_time):.0%} of them had in fact progressed.
    A fit without the scans gives {mean_risk["scans left out"]:.0%}, and one with them
    {mean_risk["scans used"]:.0%}.""",
    table="scans_bias",
)

# %% [markdown]
# The data tell the specificity well, as most scans are of men who are well. They hardly
# tell a low sensitivity from a high share that is never seen.
#
# ## Fixed schedules
#
# Now to the question. In each of years 1 to 9 a man has nothing, a biopsy, or a scan
# with a biopsy if it is suspicious. Everyone has a biopsy at year 10, as in the paper.
# Treatment and dropout are set aside.
#
# The next cell gives the exact costs of any such schedules. It follows the chance that a
# man is still unfound, for each year of onset and each kind of tumour. A case is *late*
# if it is found after more than three years.

# %% tags=["costs"]
NOTHING, SCAN, BIOPSY = range(3)
ONSET = np.r_[YEARS, np.inf]  # the year by whose end it comes; the last is "not by 10"


def suspicious_chance(s, c):
    """By year, kind of tumour (it shows, or is never seen) and year of onset."""
    shows = (YEARS[:, None, None] >= ONSET) & np.array([[True], [False]])
    return np.where(shows, s, 1 - c)


def costs(scanned, biopsied, weight, r=1.0):
    """Sums over the last two axes, from the chance of a scan and a biopsy each year."""
    unfound, totals = weight, 0
    for year, scan, biopsy in zip(YEARS, scanned, biopsied, strict=True):
        found = unfound * (biopsy * r if year < 10 else 1) * (year >= ONSET)
        waited = (year - ONSET).clip(0)  # whole years; an onset is at mid-year
        parts = unfound * scan, unfound * biopsy, found * (waited + 0.5)
        parts = np.broadcast_arrays(*parts, found * (waited >= 3), found)
        totals, unfound = totals + np.sum(parts, axis=(-2, -1)), unfound - found
    return totals  # scans, biopsies, delay, late cases, cases


def fixed_costs(schedules, onset_chance, s, c, v, r=1.0):
    done = np.pad(schedules, ((0, 0), (0, 1)), constant_values=BIOPSY).T[
        ..., None, None
    ]
    biopsied = (done == BIOPSY) + (done == SCAN) * suspicious_chance(s, c)[:, None]
    return costs(done == SCAN, biopsied, np.outer([1 - v, v], onset_chance), r)


def per_man(totals):
    scans, biopsies, delay, late, cases = totals
    means = {"scans": scans, "biopsies": biopsies, "delay": delay / cases}
    return pd.DataFrame(means | {"percent_late": 100 * late / cases})


# %% [markdown]
# ## Personalised schedules
#
# The `cost` policy plans anew each year. It finds the biopsies with the least expected
# number plus a price times the delay, and does today's if there is one. With yearly
# scans, it first weighs each year of onset by the scans so far. It does not count on
# scans still to come, so a cleverer policy could gain more.
#
# Each man's PSA gives a forecast at each year. We follow him under every year of onset
# and both kinds of tumour, and weigh those by his true risk curve.

# %%
repeats = 2
men = icjm.SimulatedPatients(published, n, seed + 1)
true_chance = np.diff(men.true_risk(YEARS), prepend=0, append=1)
forecasts = np.empty((9, n, len(ONSET)))
for i, (_, rows) in enumerate(men.measurements.groupby("patient_id")):
    for year in YEARS[:-1]:
        known = {"last_negative": 0, "now": year, "seed": rng}
        forecast = published.predict(
            rows[rows.time <= year], men.patients.iloc[i], **known
        )
        forecasts[year - 1, i] = np.diff(forecast.draws(YEARS)[0], prepend=0, append=1)


def first_biopsy(chance, today, price):
    """The first year of the cheapest schedule, by working back from year 10."""
    risk = np.cumsum(chance, axis=0)
    area = np.cumsum(risk - chance / 2, axis=0)  # under the risk, from entry
    to_go = {10: 0}
    for a in range(9, today - 1, -1):
        to_go[a] = 1 - risk[a - 1] + np.min([
            price * (area[b - 1] - area[a - 1] - (b - a) * risk[a - 1]) + to_go[b]
            for b in range(a + 1, 11)
        ], axis=0)  # fmt: skip
    return today + np.argmin([price * area[b - 1] + to_go[b] for b in sorted(to_go)], 0)


def cost_policy(prices, s, c, v, scanning):
    """Totals of shape (5, prices, men). Axes within: repeat, man, tumour, onset."""
    chance = suspicious_chance(s, c)
    suspicious = rng.random((10, repeats, n, 2, len(ONSET))) < chance[:, None, None]
    weight = true_chance[:, None] * np.array([[1 - v], [v]]) / repeats
    last = np.zeros((len(prices), *suspicious.shape[1:]))
    likelihood, biopsied = np.array([1 - v, v])[:, None], []
    for year in YEARS[:-1]:
        if scanning:  # the planner's own two axes come last
            seen, of = suspicious[year - 1, ..., None, None], chance[year - 1]
            likelihood = likelihood * np.where(seen, of, 1 - of)
        belief = forecasts[year - 1][:, None, None] * likelihood.sum(axis=-2)
        belief = np.moveaxis(belief * (last[..., None] < ONSET), -1, 0)
        price = np.reshape(prices, (-1, 1, 1, 1, 1))
        biopsied.append(first_biopsy(belief / belief.sum(axis=0), year, price) == year)
        last[biopsied[-1]] = year
    scanned = [scanning] * 9 + [False]
    return costs(scanned, [*biopsied, np.ones_like(last)], weight).sum(axis=2)


# The package's planner begins with the same biopsy, but for a near tie.
forecast = published.predict(psa, man, last_negative=1, now=3, seed=seed)
chance = np.diff(forecast.draws(YEARS)[0], prepend=0, append=1)
for price in (2, 8, 40):
    plan = icjm.plan_schedule(forecast, YEARS[2:], method="cost", delay_price=price)
    assert abs(plan.times[0] - first_biopsy(chance, 3, price)) <= 1

# %% [markdown]
# ## At equal delay
#
# Every policy is read at the mean delay of the PASS protocol: biopsies at years 1, 2, 4,
# 6, 8 and 10. Between two schedules or prices, we mix the two. The fixed schedules are
# the best of all, tuned on these men's true curves, which favours them.
#
# The three accuracies are published ones. Each is against biopsies, so it includes the
# tumours that are never seen. For each $v$ we therefore choose the $s$ that keeps one
# scan's overall sensitivity, $(1 - v)s + v(1 - c)$, at the published value.

# %%
ACCURACIES = {
    "pooled (Rajwa et al. 2021)": (0.59, 0.75),
    "PRECISE 4 or 5 (PMC10562144)": (0.78, 0.70),
    "PI-RADS 3 to 5 (Liss et al. 2020)": (0.84, 0.30),
}
SHARES = (0.15,) if work.smoke else (0, 0.15, 0.3)
PRICES = np.geomspace(1, 40, 9)
every = np.array(list(itertools.product(range(3), repeat=9)))
is_pass = (every == BIOPSY * np.isin(YEARS[:-1], [1, 2, 4, 6, 8])).all(axis=1)
scan_at_pass = (every == SCAN * np.isin(YEARS[:-1], [1, 2, 4, 6, 8])).all(axis=1)


def best_of(table, scan_cost=0.0):
    """The schedules that are the cheapest at some price of delay."""
    effort = (table.biopsies + scan_cost * table.scans).to_numpy()
    total = effort + np.geomspace(0.05, 500, 200)[:, None] * table.delay.to_numpy()
    return table.iloc[np.unique(total.argmin(axis=1))]


def at_delay(table, delay):
    """Or at the least delay that the policy can reach."""
    table = table.sort_values("delay")
    return {name: np.interp(delay, table.delay, table[name]) for name in table}


mean_chance, rows, curves = true_chance.mean(axis=0), [], {}
no_scans = cost_policy(PRICES, 0, 0, 0, scanning=False)
for (name, (overall, c)), v in itertools.product(ACCURACIES.items(), SHARES):
    s = (overall - v * (1 - c)) / (1 - v)
    fixed = per_man(fixed_costs(every, mean_chance, s, c, v))
    scanning = cost_policy(PRICES, s, c, v, scanning=True)
    curves[name, v] = {
        "PASS protocol": fixed[is_pass],
        "scan before each PASS biopsy": fixed[scan_at_pass],
        "fixed biopsies": best_of(fixed[(every != SCAN).all(axis=1)]),
        "fixed scans": best_of(fixed[(every != BIOPSY).all(axis=1)]),
        "fixed mix, scans free": best_of(fixed),
        "fixed mix, 4 scans as 1 biopsy": best_of(fixed, 1 / 4),
        "cost": per_man(no_scans.mean(axis=-1)),
        "cost, yearly scans": per_man(scanning.mean(axis=-1)),
    }
    delay = fixed.delay[is_pass].item()
    for policy, table in curves[name, v].items():
        about = {"accuracy": name, "never_seen": v, "policy": policy}
        rows.append(about | at_delay(table, delay))

    # The Monte Carlo error of the biopsies that scans spare, from four parts of the men
    parts = [
        [at_delay(per_man(t[..., k::4].mean(axis=-1)), delay) for k in range(4)]
        for t in (no_scans, scanning)
    ]
    spared = [a["biopsies"] - b["biopsies"] for a, b in zip(*parts, strict=True)]
    rows[-1]["spared_mcse"] = pd.Series(spared).sem()
results = pd.DataFrame(rows)

# %% jupyter={"source_hidden": true} tags=["prose"]
pooled = next(iter(ACCURACIES))
figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
looks = {
    "fixed biopsies": ("Fixed biopsies alone", "#777777", "o-"),
    "fixed scans": ("Fixed scans; biopsy if suspicious", "#D55E00", "o-"),
    "cost": ("Personalised, without scans", "#56B4E9", "D-"),
    "cost, yearly scans": ("Personalised, with yearly scans", "#0072B2", "D-"),
    "PASS protocol": ("PASS protocol", "#E69F00", "s"),
}
for policy, (label, colour, form) in looks.items():
    table = curves[pooled, 0.15][policy].sort_values("delay")
    axes.plot(table.delay, table.biopsies, form, color=colour, label=label, ms=4)
axes.set(xlabel="Mean delay (years)", ylabel="Mean biopsies after entry")
axes.set(xlim=(0.5, 2.5), ylim=(0, 7))
axes.legend()
caption = "Biopsies against delay at the pooled accuracy, if 15% are never seen."
work.keep(figure, "scans_frontier", caption, origin)

caption = "Each policy at the PASS protocol's delay, or at the least that it can reach."
work.keep(results, "scans_policies", caption, origin, shown=False)
one = results.query("accuracy == @pooled and never_seen == 0.15").set_index("policy")
shown = one.reset_index().drop(columns=["accuracy", "never_seen", "spared_mcse"])
show(shown, f"{caption} Pooled accuracy; 15% never seen. {origin}.", digits=2)
with_scanning = results.query("policy in ['fixed scans', 'cost, yearly scans']")
show(with_scanning, f"The same under every accuracy. {origin}.", digits=2)

by_policy = results.set_index("policy")
longer = by_policy.delay["scan before each PASS biopsy"] / delay
spared = one.biopsies["cost"] - by_policy.biopsies["cost, yearly scans"]
effort = by_policy.biopsies + by_policy.scans / 4
cheaper = int(np.sum(effort["cost, yearly scans"] < one.biopsies["cost"]))
best_mix = one.biopsies["fixed biopsies"] - effort["fixed mix, 4 scans as 1 biopsy"]
work.finding(
    "Scans spare biopsies only at the price of many scans.",
    f"""At the pooled accuracy and the PASS protocol's delay, yearly scans take a
    personalised schedule from {one.biopsies["cost"]:.1f} biopsies to
    {one.biopsies["cost, yearly scans"]:.1f}, for
    {one.scans["cost, yearly scans"]:.1f} scans. Late cases go from
    {one.percent_late["cost"]:.1f}% to {one.percent_late["cost, yearly scans"]:.1f}%.
    Over all the accuracies they spare {spared.min():.1f} to {spared.max():.1f}
    biopsies. If four scans count as one biopsy, yearly scans pay in {cheaper} of
    {len(spared)} settings, and the best fixed mix gains at most {best_mix.max():.2f}
    biopsies. A scan before each protocol biopsy, to decide whether to do it, multiplies
    the delay by {longer.min():.1f} to {longer.max():.1f}, and by
    {one.delay["scan before each PASS biopsy"] / delay:.1f} at the pooled accuracy.""",
    figure="scans_frontier",
    table="scans_policies",
)

# %% [markdown]
# These results leave out that a scan can also aim the biopsy, which makes it more
# sensitive: [notebook 22](22_missed_biopsies.ipynb) has that gain. They take a man's
# scans to be independent but for the tumours that are never seen. A false alarm that
# repeats every year would bring fewer biopsies than here, if the clinic learns to ignore
# it.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
