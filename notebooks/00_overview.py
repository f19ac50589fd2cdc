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
# **The paper, 5 minutes.** What is the method, and where should I start?
#
# **Answer.** A joint model turns a man's PSA history into a risk of progression, and a
# search turns that risk into dates for biopsies. The cell below does both in seconds.
# Then read notebook 07 for the paper's result, and notebook 25 for real patients.
#
# A man on active surveillance for low-risk prostate cancer is watched, and treated only
# if the cancer progresses. Progression can be seen only by a biopsy, which hurts and
# can cause infection. Frequent biopsies mostly find nothing, and rare ones find
# progression late. **When should this man have his next one?**
#
# Yang, Rizopoulos, Heijnsdijk, Newcomb and Erler
# ([arXiv 2209.00105](https://arxiv.org/abs/2209.00105)) answer with a *joint model*: a
# mixed model for his blood tests of prostate-specific antigen (PSA), and a survival
# model for his time to progression, fitted together so that each informs the other. Two
# things make that time hard to model. It is *interval-censored*: known only to lie
# between two biopsies. And it has a *competing event*: some men choose treatment first,
# often because their PSA is rising. Hence the interval-censored cause-specific joint
# model, or ICJM.
#
# These notebooks teach the method, reproduce what can be reproduced, and test it
# further. They assume that you know regression and survival analysis, and nothing of
# joint models.

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% jupyter={"source_hidden": true} tags=["set-up"]
import numpy as np
import pandas as pd
from IPython.display import display

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)

# %% [markdown]
# ## The method in one cell
#
# The model turns a man's history into a risk curve, and the curve into a schedule. This
# man is made up. He is 64, his PSA has crept up for two years, and his biopsy at year 1
# was negative. Change any value and run the cell again.

# %%
fit = icjm.published("icjm1")
psa = [4.6, 5.1, 4.8, 5.4, 5.2, 5.9, 5.6, 6.1, 6.3]
history = pd.DataFrame({"time": np.arange(0, 2.1, 0.25), "psa": psa})

forecast = fit.predict(
    history, {"age": 64, "psa_density": 0.11}, last_negative=1, now=2, seed=seed
)
plan = icjm.plan_schedule(forecast, visits=np.arange(2, 10.1, 0.5), max_delay=1.5)
protocol = icjm.evaluate_schedule(forecast, [2, 4, 6, 8, 10])
figure = icjm.plot.plan(forecast, plan)
display(figure)
say(f"""If he progresses by year {plan.times[-1]:g}, he can expect
{plan.expected_biopsies:.1f} more biopsies and a delay in detection of
{plan.expected_delay:.1f} years. Under the fixed protocol of the Canary PASS cohort,
these are {protocol.expected_biopsies:.1f} and {protocol.expected_delay:.1f}.""")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "A made-up man's PSA, and a biopsy whenever his risk reaches a threshold."
work.keep(figure, "overview", caption, f"{forecast.label}; a made-up man", shown=False)

# %% [markdown]
# In the upper panel, the model separates the trend in his PSA from its noise. In the
# lower one, his risk of progression rises until it passes a threshold. A biopsy is
# planned there, and the risk starts again as if that biopsy were negative. Fewer
# biopsies mean a longer delay, and the later notebooks measure by how much.

# %% [markdown]
# ## What is real and what is simulated
#
# The paper's patients belong to the Canary Prostate Active Surveillance Study (PASS),
# whose records are not public. Every figure and table here says which of three things
# it shows.
#
# | origin | what it is | what it can show |
# |---|---|---|
# | **Published estimates** | The authors' posterior summaries for PASS | The paper's own effect plots, and forecasts from its model |
# | **Simulated data** | Patients drawn from those estimates, among them a stand-in for PASS | That the code recovers known values, and how schedules compare. Nothing new about PASS. |
# | **Real data** | The Mayo Clinic cohort with primary biliary cholangitis (PBC), and seven prostate cohorts' risk curves | How well the method predicts and schedules in another disease, and how far real cohorts differ from the published model |
#
# ## The notebooks
#
# They are numbered in the order of reading. Each runs by itself, and makes any fit that it needs.
#
# | group | notebook | question | minutes | in the paper |
# |---|---|---|---|---|
# | **The paper** | 00 Overview | What is the method, and where should I start? | 5 |  |
# |  | [01 Data](01_data.ipynb) | What do the records look like? | 10 | Table S1, Figures S1 and S2 |
# |  | [02 Build](02_build.ipynb) | How would I write this model myself? | 30 | Section 3 |
# |  | 03 Fit | Does the fit converge, and reproduce its data? | 15 | Figure S5 |
# |  | [04 Effects](04_effects.ipynb) | How large are the markers' effects, in clinical units? | 10 | Tables 1 and S3, Figures 3, 4, S6 and S7 |
# |  | [05 Prediction](05_prediction.ipynb) | How does a man's risk change as results arrive? | 15 | Section 4.1 |
# |  | [06 Schedule](06_schedule.ipynb) | When should he have biopsies? | 15 | Figures 1, 2, S8 and S9 |
# |  | [07 Simulation](07_simulation.ipynb) | How many biopsies does a personalised schedule save? | 30 | Figure 5 |
# |  | [08 Headline](08_headline.ipynb) | Can I check the paper's savings without trusting this code? | 15 | Section 6 |
# |  | [09 Bias](09_study_bias.ipynb) | Are the study's fits biased, and why? | 15 | Table S2, Figures S3 and S4 |
# |  | [10 Audit](10_audit.ipynb) | Which of the paper's numbers hold, and where is each equation? | 20 | every result |
# | **Beyond it** | [20 Better schedules](20_better_schedules.ipynb) | At equal delay, does a personalised schedule need fewer biopsies than a fixed one? | 25 |  |
# |  | [21 Validation](21_validation.ipynb) | How accurate are the forecasts, and does acting on them help? | 25 |  |
# |  | [22 Missed biopsies](22_missed_biopsies.ipynb) | What if biopsies miss, are of several kinds, or missed the disease at entry? | 25 |  |
# |  | [23 Scans](23_scans.ipynb) | Can MRI spare biopsies? | 20 |  |
# |  | [24 Other cohorts](24_other_cohorts.ipynb) | PASS kept only men with a negative confirmatory biopsy. For whom does its model hold? | 25 |  |
# |  | [25 Real patients](25_real_patients.ipynb) | Do personalised schedules help on real patients' records? | 15 |  |
# | **Your own data** | [30 Own cohort](30_own_cohort.ipynb) | Does it work on my own data? | 20 |  |
# |  | [31 Own model](31_own_model.ipynb) | Does the model describe my cohort? | 10 |  |
# |  | [32 Clinic](32_clinic.ipynb) | Who is due for a biopsy on Monday? | 15 |  |
#
# In every notebook, `icjm` is the package, whose calls you can paste into your own
# work. `paper` has what only these notebooks share. `work.keep` saves a figure or a
# table and shows it. `say` prints text whose numbers this run computed. Those two stand
# in cells of their own, which start folded. Only `make` writes a report: in JupyterLab,
# files go to `results/<profile>/scratch/`.
#
# The `standard` profile is a first run with 10 replicates of the study. `paper` has all
# 200, and is the committed report. `smoke` only tests the code.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
