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
# # 04. A new patient's risk
#
# Section 4.1 of the paper, equations 3 to 8. The patient is made up, and the models are those of notebook 02.
#
# Reads both fits (`make fits`). Writes three figures and `forecast_updates`.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""

# %%
import numpy as np
import pandas as pd

from icjm_utils import figures
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.workspace import Workspace

work = Workspace(profile, cohort)
icjm1, icjm2 = work.load_fit("icjm1"), work.load_fit("icjm2")
origin = f"Fitted to: {icjm1.label}. A made-up patient"

man = {"age": 64, "psa_density": 0.11}
psa = [4.6, 4.9, 4.5, 4.8, 5.0, 5.7, 6.6, 7.9, 9.1]  # steady for two years, then rising
history = pd.DataFrame({"time": np.arange(0, 4.1, 0.5), "psa": psa})

# %% [markdown]
# ## From a history to a curve
#
# Suppose his biopsy at $t_b$ was negative. Given the parameters $\theta$ and his coefficients $c$, his risk
# of progression by $t$, with treatment set aside, is (equation 6)
#
# $$\Pi(t \mid c, \theta) = 1 - \exp\{-H_1(t) + H_1(t_b)\},$$
#
# where $H_1$ is his cumulative progression hazard. We do not know $c$, but his measurements $y$ and the
# negative biopsy tell of it (equation 7):
#
# $$p(c \mid y, T_1 > t_b, \theta) \propto p(y \mid c, \theta)\ \exp\{-H_1(t_b)\}\ p(c \mid \theta).$$
#
# The forecast averages over both. For each of 128 posterior draws of $\theta$ it weighs 64 values of $c$
# from a Student-t proposal around the mode. The paper runs a Metropolis chain on the same target.
#
# Below, each forecast follows a negative biopsy at that visit and sees only the PSA up to then.

# %%
stages, rows = {}, []
for now in (0, 1, 2, 4):
    known = history[history.time <= now]
    forecast = icjm1.predict(known, man, last_negative=now, now=now, seed=seed)
    level = forecast.trajectory("psa", np.linspace(0, now + 1, 30))
    stages[now] = known.rename(columns={"psa": "value"}), level, forecast.risk(np.linspace(now, 10, 41))
    rows.append(forecast.risk([now + 2]).assign(now=now, mcse=forecast.monte_carlo_error([now + 2])))

caption = "PSA so far with its fitted level, and the risk after a negative biopsy, with 95% bands."
work.figure(figures.patient.updates(stages, "PSA (ng/ml)"), "forecast_updates", caption, origin)
table = pd.concat(rows)[["now", "time", "mean", "lower", "upper", "mcse"]]
work.table(table, "forecast_updates", "His risk over the next two years, and its Monte Carlo error.", origin)

# %% [markdown]
# The bands hold the uncertainty about his own future course as well as about the parameters, so they widen
# with distance from his last measurement.
#
# ## With treatment competing
#
# Schedules use the risk above, since they are made for a man who stays in surveillance. The chance that he
# really progresses before choosing treatment is the cumulative incidence (equations 3 and 4). If he is
# untreated now, at $t_v$, it is
#
# $$\int_{t_b}^{t} h_1(\nu)\exp\big[-H_1(\nu) + H_1(t_b) - H_2\{\max(\nu, t_v)\} + H_2(t_v)\big]\,d\nu,$$
#
# averaged over coefficients that also account for his being untreated (equation 5). Equation 8 is the case
# $t_b = t_v$.

# %%
times = np.linspace(2, 10, 41)
forecast = icjm1.predict(history, man, last_negative=2, now=4, seed=seed)
curves = {
    "Treatment set aside": forecast.risk(times),
    "Before treatment": forecast.cumulative_incidence(times),
}
caption = "Risk and cumulative incidence at year 4, when the last biopsy was at year 2, with 95% bands."
work.figure(figures.patient.risks(curves), "forecast_competing", caption, origin)

aside, competing = (curve["mean"].iloc[-1] for curve in curves.values())
say(f"""There is a {forecast.risk([4])["mean"].item():.0%} chance that he has progressed already. By year 10 his
risk is {aside:.0%} with treatment set aside, and his cumulative incidence is {competing:.0%}.""")

# %% [markdown]
# ## With a second marker
#
# ICJM 2 also reads his biopsies. Take the same PSA, and two versions of the biopsies at years 0, 1 and 2.

# %%
curves = {}
for positive in (4, 1):
    biopsies = pd.DataFrame({"time": [0, 1, 2], "positive_cores": positive, "total_cores": 12})
    forecast = icjm2.predict(pd.concat([history, biopsies]), man, last_negative=2, now=4, seed=seed)
    curves[f"{positive} of 12 cores at each biopsy"] = forecast.risk(times)
caption = "Risk under ICJM 2 for one PSA history and two biopsy histories, with 95% bands."
work.figure(
    figures.patient.risks(curves), "forecast_cores", caption, f"Fitted to: {icjm2.label}. A made-up patient"
)

many, few = (np.interp(6, curve.time, curve["mean"]) for curve in curves.values())
say(f"His risk by year 6 is {many:.0%} with four positive cores, and {few:.0%} with one.")

# %%
show_versions()
