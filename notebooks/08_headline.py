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
# # 08. The headline, without the package
#
# **The paper, 15 minutes.** Can I check the paper's savings without trusting this code?
#
# **Answer.** Yes. A page of NumPy and SciPy gives them from the published parameters. It
# also shows that the paper's rule saves nearly as much when it is told nothing at all
# about the man.
#
# Nothing here calls the package's model. Every man is simulated. The planner knows the
# true parameters, where the paper's study fits them to 300 men.
# [Notebook 02](02_build.ipynb) builds that fit by hand.

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% jupyter={"source_hidden": true} tags=["set-up"]
import json

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)
rng = np.random.default_rng([seed, 1])
test_sets = {"smoke": 0.1, "standard": 2, "paper": 15}[profile]
theta = json.loads((work.root / "src/icjm_utils/resources/icjm1.json").read_text())

# %% [markdown]
# ## The model
#
# A man's log2(PSA + 1) scatters around $m(t) = x(t)'c$ with Student-t errors (equation
# 1). Here $x(t)$ is a natural spline, as R's `ns` makes it, and $c$ is the man's own
# four coefficients. Each log hazard is a spline in time, plus terms in his log PSA
# density, in $m(t)$ and in $m(t) - m(t - 1)$ (Section 3.2).

# %%
STEP = 0.05
GRID = np.arange(211) * STEP  # to past the last censoring
MID = GRID[1:] - STEP / 2
beta, omega = np.array(theta["psa_beta"]), np.array(theta["covariance"])
sigma, ends = theta["psa_precision"] ** -0.5, theta["time_knots"][::3]


def x(t):
    cubic = BSpline(np.sort(theta["time_knots"] + 3 * ends), np.eye(6)[:, 1:], 3)
    natural = np.linalg.qr(cubic(ends, 2).T, mode="complete")[0][:, 2:]
    inside = t.clip(*ends)
    rows = cubic(inside) + (t - inside)[:, None] * cubic(inside, 1)
    return np.column_stack([np.ones(len(t)), rows @ natural])


LEVEL, CHANGE = x(MID), x(MID) - x(MID - 1)
BASELINE = BSpline(theta["hazard_knots"], np.eye(12), 3)(MID)


def survival(cause, c, density):
    """S(t) on the grid, with a row for each row of c."""
    own = theta[cause]
    of_psa = c @ (own["association"][0] * LEVEL + own["association"][1] * CHANGE).T
    log_hazard = BASELINE @ own["baseline"] + own["log_psa_density"] * density + of_psa
    steps = np.pad(STEP * np.exp(log_hazard), ((0, 0), (1, 0)))
    return np.exp(-steps.cumsum(axis=1).clip(max=300))


# %% [markdown]
# ## Draw the men
#
# Each of the paper's test sets has 100 men who progress first and by year 10, 30 who are
# treated first, and 70 who are censored first. PSA is measured every three months.

# %%
POOL, PSA_TIMES = 12_000, np.arange(41) / 4
age = rng.normal(-0.125, 6.867, (POOL, 1))  # less 62
density = rng.normal(-2.273, 0.604, (POOL, 1))  # its logarithm
mean_c = beta[:4] + beta[4] * age * [1, 0, 0, 0]
true_c = mean_c + rng.multivariate_normal(np.zeros(4), omega, POOL)
X = x(PSA_TIMES)
psa = true_c @ X.T + sigma * rng.standard_t(3, (POOL, len(X)))

curves = {k: survival(k, true_c, density) for k in ("primary", "competing")}
onset, treated = (
    np.array([np.interp(-rng.random(), -S, GRID, right=np.inf) for S in curves[k]])
    for k in curves
)
censored = rng.uniform(0, 10.23, POOL)
first = np.argmin([onset, treated, censored], axis=0)
kinds = (first == 0) & (onset < 10), first == 1, first == 2
sizes = (round(test_sets * count) for count in (100, 30, 70))
men = np.hstack([np.flatnonzero(k)[:n] for k, n in zip(kinds, sizes, strict=True)])

# %% [markdown]
# ## Forecast
#
# Given his PSA so far, we draw a man's coefficients from a t distribution around their
# mode, and weight each draw by prior times likelihood over proposal (equation 7). The
# mode comes from reweighted least squares.

# %%
precision = np.linalg.inv(omega)


def posterior(i, now, draws=512):
    """S(t) for each draw of man i's coefficients, and the draws' weights."""
    rows = X[: int(4 * now) + 1]
    y, w = psa[i, : len(rows)] - rows @ mean_c[i], np.full(len(rows), sigma**-2)
    for _ in range(8):
        curvature = precision + rows.T * w @ rows
        mode = np.linalg.solve(curvature, rows.T * w @ y)
        w = 4 / (3 * sigma**2 + (y - rows @ mode) ** 2)
    z = rng.standard_normal((draws, 4)) / np.sqrt(rng.chisquare(4, (draws, 1)) / 4)
    u = mode + z @ np.linalg.cholesky(1.5 * np.linalg.inv(curvature)).T
    log_prior = -np.sum(u @ precision * u, axis=1) / 2
    log_likelihood = -2 * np.log1p((y - u @ rows.T) ** 2 / (3 * sigma**2)).sum(axis=1)
    log_weight = log_prior + log_likelihood + 4 * np.log1p(np.sum(z**2, axis=1) / 4)
    weight = np.exp(log_weight - log_weight.max())
    return survival("primary", mean_c[i] + u, density[i]), weight


# %% [markdown]
# ## Plan
#
# $F(t)$ is his risk since his last negative biopsy (equation 6). For each threshold, the
# rule plans a biopsy whenever the risk since the one before reaches it, and one at year
# 10. It keeps the threshold whose expected biopsies and delay are nearest to one and
# zero, with a delay of at most 1.5 years (Section 4.2).
#
# After a planned biopsy at $a$, the risk at $t$ is $(F(t) - F(a)) / (1 - F(a))$. The
# authors' released code works within each draw, and divides by $S(a)$, the survival from
# entry. That overstates the risk.

# %%
VISITS = np.arange(21) * 10  # the places on the grid of years 0, 0.5, ..., 10
THRESHOLDS = np.r_[np.arange(1, 101) * 0.003, np.arange(31, 101) / 100]


def is_due(S, weight, last, today, released=False):
    """Whether the plan made at visit `today` starts with a biopsy there."""
    weight = weight * S[:, VISITS[last]] / (weight @ S[:, VISITS[last]])
    each = (1 - S / S[:, VISITS[last], None]).clip(0)
    F, each = weight @ each, each[:, VISITS]
    since = (F[VISITS] - F[VISITS, None]) / (1 - F[VISITS, None]).clip(1e-9)
    if released:
        scaled = weight[:, None] / S[:, VISITS]
        since = scaled.T @ each - np.sum(scaled * each, axis=0)[:, None]
        since[last] = F[VISITS]
    area, before = STEP * (F.cumsum() - F / 2), np.full(len(THRESHOLDS), last)
    biopsies, delay, starts_today = 0, 0, since[last, today] >= THRESHOLDS
    for visit in range(today, 21):
        due = (since[before, visit] >= THRESHOLDS) | (visit == 20)
        a, b = VISITS[before], VISITS[visit]
        biopsies += due * (F[200] - F[a]) / F[200]
        delay += due * (area[b] - area[a] - STEP * (b - a) * F[a]) / F[200]
        before = np.where(due, visit, before)
    loss = np.where(delay <= 1.5, np.hypot(biopsies - 1, delay), 100 + delay)
    return starts_today[loss.argmin()] or today == 20


# %% [markdown]
# ## Follow and score
#
# Every half year the plan is made anew. Biopsies count from the one at entry until one
# is positive or the man leaves. A third rule gets the same planner, but with the
# population's curves in place of the man's. It knows only when his last biopsy was.

# %%
RULES = "as written", "as released", "knows nothing"
FIXED = {"pass": [0, 1, 2, 4, 6, 8, 10], "annual": range(11)}
population = curves["primary"][:3000], np.ones(3000)
blind = {(a, b): is_due(*population, a, b) for b in range(21) for a in range(b)}

rows = []
for i in men:
    leaves = 10 if first[i] == 0 else min(treated[i], censored[i], 10)
    done = {rule: [0] for rule in RULES}
    for today in range(1, int(2 * leaves) + 1):
        if unfound := [rule for rule in RULES if done[rule][-1] / 2 < onset[i]]:
            forecast = posterior(i, today / 2)
        for rule in unfound:
            plan = done[rule][-1], today
            own = rule != "knows nothing"
            if is_due(*forecast, *plan, rule == "as released") if own else blind[plan]:
                done[rule].append(today)
    for rule in RULES:
        row = {"rule": rule, "group": "not_progressed" if first[i] else "progressed"}
        row["delay"] = np.nan if first[i] else done[rule][-1] / 2 - onset[i]
        for name, years in FIXED.items():
            to_detection = np.searchsorted(years, onset[i]) + 1
            fixed = min(to_detection, np.searchsorted(years, leaves, side="right"))
            row[name] = 100 * (fixed - len(done[rule])) / fixed
        rows.append(row)
outcomes = pd.DataFrame(rows)

# %% [markdown]
# The paper's "41 to 52% fewer" is the mean over men of each man's percentage, for two
# groups of men and two fixed schedules. We set ours beside the package's study.

# %%
each = outcomes.melt(["rule", "group"], list(FIXED), "schedule", "percent_saved")
saved = each.groupby(["rule", "group", "schedule"]).percent_saved
saved = saved.agg(percent_saved="mean", mcse="sem").reset_index()

study = work.read_table("study_headline", "study").query("measure == 'percent_saved'")
study = study.rename(columns=lambda name: name.replace("ours_as_", "as "))
study = study.melt(["group", "schedule", "published"], RULES[:2], "rule", "study")
saved = saved.merge(study, how="left")
apart = (saved.percent_saved - saved.study).abs()
assert work.smoke or not (apart > 4 + 4 * saved.mcse).any()

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"Simulated data from the published ICJM 1: {len(men):,} men"
caption = "Biopsies saved on each fixed schedule (%), by hand and in the study."
work.keep(saved, "headline_by_hand", caption, origin, digits=1)
delays = outcomes.dropna().assign(late=lambda rows: 100 * (rows.delay > 2))
delays = delays.groupby("rule").agg(
    mean_delay=("delay", "mean"),
    mcse=("delay", "sem"),
    median_delay=("delay", "median"),
    percent_over_two_years=("late", "mean"),
)
caption = "Years from progression to its detection."
work.keep(delays.reset_index(), "headline_delays", caption, origin, digits=2)


def in_words(rule):
    own = saved.percent_saved[saved.rule == rule]
    return (
        f"{own.min():.0f} to {own.max():.0f}% of the biopsies, with a mean delay of "
        f"{delays.mean_delay[rule]:.2f} years"
    )


say(f"""By hand, the rule as written saves {in_words("as written")}. As released, it
saves {in_words("as released")}. Each saving is within {apart.max():.1f} points of the
study's. They need not be equal, since the study's planners have fitted parameters:
[notebook 09](09_study_bias.ipynb) shows their bias.""")
work.finding(
    "The paper's saving needs almost nothing about the man.",
    f"""With the true parameters and each man's PSA, the paper's rule saves
    {in_words("as written")}. Given only the population's risk curve, it saves
    {in_words("knows nothing")}.""",
    table="headline_by_hand",
    rank=2,
)

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
