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
# # 00. Overview
#
# A man on active surveillance for low-risk prostate cancer is watched, and treated only if the cancer
# progresses. Progression can be seen only by a biopsy, which hurts and can cause infection. Frequent
# biopsies mostly find nothing, and rare ones find progression late. **When should this man have his next one?**
#
# Yang, Rizopoulos, Heijnsdijk, Newcomb and Erler ([arXiv 2209.00105](https://arxiv.org/abs/2209.00105))
# answer with a *joint model*: a mixed model for his blood tests of prostate-specific antigen (PSA), and a
# survival model for his time to progression, fitted together so that each informs the other. Two things make
# that time hard to model. It is *interval-censored*: known only to lie between two biopsies. And it has a
# *competing event*: some men choose treatment first, often because their PSA is rising. Hence the
# interval-censored cause-specific joint model, or ICJM.
#
# These notebooks teach the method, reproduce what can be reproduced, and test it further. They assume that
# you know regression and survival analysis, and nothing of joint models.

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% tags=["set-up"]
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)

# %% [markdown]
# ## The method in one cell
#
# The model turns a man's history into a risk curve, and the curve into a schedule. This man is 64. His PSA
# has crept up for two years, and his biopsy at year 1 was negative.

# %%
fit = icjm.published("icjm1")
psa = [4.6, 5.1, 4.8, 5.4, 5.2, 5.9, 5.6, 6.1, 6.3]
history = pd.DataFrame({"time": np.arange(0, 2.1, 0.25), "psa": psa})

forecast = fit.predict(history, {"age": 64, "psa_density": 0.11}, last_negative=1, now=2, seed=seed)
plan = icjm.plan_schedule(forecast, visits=np.arange(2, 10.1, 0.5), max_delay=1.5)
protocol = icjm.evaluate_schedule(forecast, [2, 4, 6, 8, 10])
figure = icjm.plot.plan(forecast, plan)
work.keep(
    figure,
    "overview",
    "A made-up man's PSA, and a biopsy whenever his risk reaches a threshold.",
    f"{forecast.label}; a made-up man",
)
say(f"""Above, the model separates the trend in his PSA from its noise. Below, his risk of progression climbs
until it passes a threshold, a biopsy is planned, and the risk starts again as if that one were negative. If he
progresses by year 10, he can expect {plan.expected_biopsies:.1f} more biopsies and a delay in detection of
{plan.expected_delay:.1f} years under this plan, against {protocol.expected_biopsies:.1f} and
{protocol.expected_delay:.1f} under the fixed protocol of the Canary PASS cohort. Fewer biopsies are paid for
in delay, and much of what follows is about that price.""")

# %% [markdown]
# ## What is real and what is simulated
#
# The paper's patients belong to the Canary Prostate Active Surveillance Study (PASS), whose records are not
# public. Every figure and table here says which of three things it shows.
#
# | origin | what it is | what it can show |
# |---|---|---|
# | **Published estimates** | The authors' posterior summaries for PASS | The paper's own effect plots, and forecasts from its model |
# | **Simulated data** | Patients drawn from those estimates, among them a stand-in for PASS | That the code recovers known values, and how schedules compare. Nothing new about PASS. |
# | **Real data** | The Mayo Clinic cohort with primary biliary cholangitis (PBC) | That the method works on another disease, and how well it predicts |
#
# ## The notebooks
#
# To learn the method, read 01, 02 Build, 04 and 05. To review it, read 06, 08 and 10. To use it, start at 07.
#
# | notebook | question | in the paper | run first |
# |---|---|---|---|
# | [01 Data](01_data.ipynb) | What do the records look like? | Table S1, Figures S1 and S2 | |
# | [02 Build](02_build.ipynb) | How would I write this model myself? | Section 3 | |
# | 02 Fit, run for each model | Does the fit converge, and recover the truth? | Figure S5 | |
# | [03 Effects](03_effects.ipynb) | What do the markers say about risk? | Tables 1 and S3, Figures 3, 4, S6 and S7 | `make fits` |
# | [04 Prediction](04_prediction.ipynb) | How does a man's risk move as results arrive? | Section 4.1 | `make fits` |
# | [05 Schedule](05_schedule.ipynb) | When should he have biopsies? | Figures 1, 2, S8 and S9 | |
# | [06 Simulation](06_simulation.ipynb) | How many biopsies does that save? | Table S2, Figures 5, S3 and S4 | |
# | [07 Own cohort](07_own_cohort.ipynb) | Does it work on other data? | | |
# | [08 Better schedules](08_better_schedules.ipynb) | Is the gain from personalising, or from fewer biopsies? | | |
# | [09 Validation](09_validation.ipynb) | How well does it predict, here and elsewhere? | | |
# | [10 Audit](10_audit.ipynb) | Which of the paper's numbers hold? | every result | `make study` |
# | [11 Missed biopsies](11_missed_biopsies.ipynb) | What if a biopsy can miss? | | |
#
# In every notebook `icjm` is the package, whose calls you can paste into your own work. `work.keep` saves a
# figure or a table under `reports/<profile>/` and shows it, and `say` prints prose whose numbers this run
# computed. The `standard` profile is a first run with 10 replicates of the study. `paper` has all 200, and is
# the committed report. `smoke` only tests the code.

# %% tags=["set-up"]
show_versions()
