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
# # 05. A new patient's risk
#
# **The paper, 15 minutes.** How does a man's risk change as results arrive?
#
# **Answer.** A rising PSA raises it, and a negative biopsy sets it back to zero. Each
# forecast weighs the man's possible PSA curves by his measurements and by his negative
# biopsies.
#
# Section 4.1 of the paper, equations 3 to 8. A fit describes a population. To forecast
# one man we must learn his own coefficients from his own history, and include their
# uncertainty in his risk. We do that once by hand, and then let the package do it. The
# man is made up. If notebook 03's fits are missing, the set-up cell makes them.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import numpy as np
import pandas as pd
from scipy import stats

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile, cohort)
# In your own code, this is icjm.load_fit(path).
icjm1, icjm2 = work.load_fit("icjm1"), work.load_fit("icjm2")

# %%
man = {"age": 64, "psa_density": 0.11}
psa = [4.6, 4.9, 4.5, 4.8, 5.0, 5.7, 6.6, 7.9, 9.1]  # steady for two years, then rising
history = pd.DataFrame({"time": np.arange(0, 4.1, 0.5), "psa": psa})

# %% [markdown]
# ## One forecast, by hand
#
# Suppose that his biopsy at $t_b$ was negative. Given the parameters $\theta$ and his
# coefficients $c$, his risk of progression by $t$, with treatment set aside, is
# (equation 6)
#
# $$\Pi(t \mid c, \theta) = 1 - \exp\{-H_1(t) + H_1(t_b)\},$$
#
# where $H_1$ is his cumulative progression hazard. We do not know $c$, but his
# measurements $y$ and the negative biopsy give it a posterior (equation 7):
#
# $$p(c \mid y, T_1 > t_b, \theta) \propto p(c \mid \theta)\ p(y \mid c, \theta)\ \exp\{-H_1(t_b)\}.$$
#
# To compute it, draw many men from the population, weigh each by how well he explains
# this man's PSA and negative biopsy, and average their risks. We take $\theta$ at the
# published means, and stand at year 2 with a biopsy at year 1.

# %%
published = icjm.published("icjm1")
theta = published.idata["posterior"].to_dataset().isel(chain=0, draw=0, cause=0)
beta, sigma = theta.beta.values, theta.sigma.item()
gamma, on_level, on_change = theta.log_hazard_ratio.values
known = history[history.time <= 2]

# Men from the population, each a row of four coefficients.
mean = beta[:4] + beta[4] * np.array([man["age"] - 62, 0, 0, 0])
c = np.random.default_rng(seed).multivariate_normal(
    mean, theta.covariance, size=200_000
)

# Their cumulative hazards at years 0.1, 0.2, ... 10, by the midpoint rule.
t = np.arange(0.05, 10, 0.1)
B, B_before = published.basis(t, "psa"), published.basis(t - 1, "psa")
log_baseline = published.basis(t) @ theta.baseline.values + gamma * np.log(
    man["psa_density"]
)
from_psa = c @ (on_level * B + on_change * (B - B_before)).T
H = 0.1 * np.exp(log_baseline + from_psa).cumsum(axis=1)
H_b = H[:, [9]]

# How well each explains the PSA so far, and the negative biopsy.
errors = np.log2(known.psa.to_numpy() + 1) - c @ published.basis(known.time, "psa").T
weights = stats.t(3, scale=sigma).pdf(errors).prod(axis=1) * np.exp(-H_b[:, 0])
weights /= weights.sum()

years = np.array([2, 4, 6, 10])
by_hand = weights @ (1 - np.exp(H_b - H[:, 10 * years - 1]))

# %% [markdown]
# Now the same from the package.

# %%
forecast = published.predict(known, man, last_negative=1, now=2, seed=seed)
table = forecast.risk(years).assign(by_hand=by_hand)
assert np.allclose(table["mean"], by_hand, atol=0.015)

# %% jupyter={"source_hidden": true} tags=["prose"]
show(table, f"{published.label}; a made-up patient.")
say(f"""The two agree within {np.abs(table["mean"] - by_hand).max():.3f}. But our
{len(c):,} men were worth only {1 / np.sum(weights**2):,.0f} equally weighted ones,
since most had a PSA nothing like his. The package draws them near his own posterior
instead, and corrects the weights for that. It also repeats this for 128 posterior draws
of the parameters, when a fit has them. The paper runs a Metropolis chain on the same
target.""")

# %% [markdown]
# ## As PSA results arrive
#
# From here on the model is our own fit of ICJM 1. To see what PSA alone does, we hold
# his last biopsy at year 1, and let only the PSA history grow.

# %%
forecasts = {
    f"PSA to year {now}": icjm1.predict(
        history[history.time <= now], man, last_negative=1, now=now, seed=seed
    )
    for now in (1, 2, 3, 4)
}
figure = icjm.plot.forecast(forecasts, horizon=10)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "A made-up man's PSA, and his risk since a biopsy at year 1, with 95% bands."
work.keep(figure, "forecast_updates", caption)

# %%
rows = [
    each.risk([6]).assign(now=each.now, mcse=each.monte_carlo_error([6]))
    for each in forecasts.values()
]
table = pd.concat(rows, ignore_index=True)[
    ["now", "time", "mean", "lower", "upper", "mcse"]
]

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "His risk by year 6 at each visit, and its Monte Carlo error."
work.keep(table, "forecast_updates", caption, icjm1.label)
say(f"""His risk by year 6 is {table["mean"][0]:.0%} on the first year's PSA,
{table["mean"][1]:.0%} after a second steady year, and {table["mean"][3]:.0%} after two
years of rising PSA. The bands are wide because they hold the uncertainty about his own
future course, and not only that about the parameters. The Monte Carlo error of the mean
is far smaller.""")

# %% [markdown]
# ## After a negative biopsy
#
# Now we hold the PSA fixed, at all four years of it, and move only the biopsy.

# %%
forecasts = {
    f"Last biopsy at year {year}": icjm1.predict(
        history, man, last_negative=year, now=4, seed=seed
    )
    for year in (1, 4)
}
figure = icjm.plot.risk(forecasts, horizon=10)
old, new = (each.risk([6])["mean"].item() for each in forecasts.values())

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    figure,
    "forecast_biopsy",
    "A made-up man's risk, with 95% bands. The grey line is the other panel's mean.",
)
say(f"""A negative biopsy today would take his risk by year 6 from {old:.0%} to
{new:.0%}. It sets the risk so far to zero, and leaves the hazard ahead nearly as it
was. That is why a man's risk can fall while his PSA climbs.""")

# %% [markdown]
# ## With treatment competing
#
# Schedules use the risk above, since they are made for a man who stays in surveillance.
# The chance that he really progresses before choosing treatment is the cumulative
# incidence (equations 3 and 4). If he is untreated now, at $t_v$, it is
#
# $$\int_{t_b}^{t} h_1(\nu)\exp\big[-H_1(\nu) + H_1(t_b) - H_2\{\max(\nu, t_v)\} + H_2(t_v)\big]\,d\nu,$$
#
# averaged over coefficients that also account for his being untreated (equation 5).
# Equation 8 is the case $t_b = t_v$.

# %%
forecast = icjm1.predict(history, man, last_negative=2, now=4, seed=seed)
figure = icjm.plot.risk(forecast, horizon=10, competing=True)
aside, competing = (
    forecast.risk([4, 10])["mean"],
    forecast.cumulative_incidence([10])["mean"],
)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "A made-up man at year 4, whose last biopsy was at year 2, with 95% bands."
work.keep(figure, "forecast_competing", caption)
say(f"""Up to year 4 the two nearly agree, since he is known to be untreated until then:
there is a {aside[0]:.0%} chance that he has progressed already. By year 10 his risk is
{aside[1]:.0%} with treatment set aside, and his cumulative incidence is
{competing[0]:.0%}. The second is the one to test against what a cohort records.""")

# %% [markdown]
# ## With a second marker
#
# ICJM 2 also reads his biopsies. Take the same PSA, and two versions of the biopsies at
# years 0, 1 and 2.

# %%
forecasts = {}
for positive in (1, 4):
    biopsies = pd.DataFrame(
        {"time": [0, 1, 2], "positive_cores": positive, "total_cores": 12}
    )
    rows = pd.concat([history, biopsies])
    forecasts[f"{positive} of 12 cores each time"] = icjm2.predict(
        rows, man, last_negative=2, now=4, seed=seed
    )
figure = icjm.plot.risk(forecasts, horizon=10)
few, many = (each.risk([6])["mean"].item() for each in forecasts.values())

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "A made-up man under ICJM 2, with one PSA history and two of biopsies."
work.keep(figure, "forecast_cores", caption)
say(f"""His risk by year 6 is {few:.0%} with one positive core, and {many:.0%} with
four. All six biopsies count as negative, since none found a higher grade. The amount of
low-grade cancer that they found still changes his risk.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
