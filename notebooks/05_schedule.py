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
# # 05. From risk to a schedule
#
# Section 4.2 and Web Appendix 5 of the paper. The patient is made up. The model is the published ICJM 1, or
# your own fit of it if you gave a cohort (`make fits COHORT=...`).
#
# Writes Figures 1, 2, S8 and S9, and ends with an explorer.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""
max_delay = 1.5

# %%
import numpy as np
import pandas as pd
from IPython.display import display

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.explorer import Explorer, plan_figure
from icjm_utils.report.workspace import Workspace

work = Workspace(profile, cohort)
fit = work.load_fit("icjm1") if cohort else icjm.published("icjm1")
origin = f"{fit.label}; a made-up patient"

man, visits = {"age": 62, "psa_density": 0.09}, np.arange(0.5, 10.1, 0.5)
psa = [4.1, 4.4, 4.0, 4.3, 4.5, 4.2, 4.6, 4.4, 4.7, 4.9, 5.4, 5.7, 6.2]
history = pd.DataFrame({"time": np.arange(0, 3.1, 0.25), "psa": psa})


def forecast_at(now, last_negative):
    known = history[history.time <= now]
    return known, fit.predict(known, man, last_negative=last_negative, now=now, seed=seed)


# %% [markdown]
# ## Figure 1: two costs
#
# A schedule costs biopsies, up to the one that finds progression, and delay, from progression to that biopsy.

# %%
caption = "Figure 1. The number of biopsies and the delay in detection under two schedules."
work.figure(figures.patient.definitions(), "figure_1", caption, "A schematic; no data")

# %% [markdown]
# Let $F$ be the man's mean risk curve from his last negative biopsy $t_0$, and let biopsies be planned at
# $t_1 < \dots < t_N$, the last at the horizon. Given that he progresses by then,
#
# $$E(Nb) = \sum_{g=1}^N \frac{F(t_N) - F(t_{g-1})}{F(t_N)}, \qquad
# E(Dd) = \sum_{g=1}^N \int_{t_{g-1}}^{t_g} \frac{F(t) - F(t_{g-1})}{F(t_N)}\,dt.$$
#
# These are the paper's formulas, summed by parts. Neither counts past biopsies.
#
# ## Figure 2: choosing a threshold
#
# The rule plans a biopsy at the first visit where the risk since the previous one,
# $\{F(t) - F(t_{g-1})\} / \{1 - F(t_{g-1})\}$, reaches a threshold. Each of 170 thresholds gives a schedule.
# The one chosen has the least loss $\sqrt{\{E(Nb) - 1\}^2 + E(Dd)^2}$ among those within the delay limit.

# %%
known, forecast = forecast_at(now=2, last_negative=0)
plan = icjm.plan_schedule(forecast, visits, max_delay=max_delay)
fixed = {"pass": [1, 2, 4, 6, 8, 10], "annual": range(1, 11)}
fixed = {name: icjm.evaluate_schedule(forecast, times) for name, times in fixed.items()}
caption = (
    "Figure 2. Each threshold's schedule at year 2. The dashed line is the loss; the axes differ in scale."
)
work.figure(figures.patient.choice(plan, fixed, max_delay), "figure_2", caption, origin)

# %% [markdown]
# The weights of the two costs, the delay limit and a minimum gap between biopsies can all be set.

# %%
plans = {
    "The paper's settings": plan,
    "Delay weighted 4 times": icjm.plan_schedule(forecast, visits, max_delay, weights=(1, 4)),
    "Delay at most 1 year": icjm.plan_schedule(forecast, visits, 1.0),
    "At least 2.5 years apart": icjm.plan_schedule(forecast, visits, min_gap=2.5),
    "PASS protocol": fixed["pass"],
    "Annual": fixed["annual"],
}
table = pd.DataFrame(
    [
        (name, ", ".join(f"{t:g}" for t in p.times), p.expected_biopsies, p.expected_delay)
        for name, p in plans.items()
    ],
    columns=["schedule", "years", "expected_biopsies", "expected_delay"],
)
work.table(table, "schedule_options", "Schedules for one man at year 2.", origin, digits=2)

# %% [markdown]
# ## Figures S8 and S9: the plan changes as data arrive
#
# As in the appendix, the threshold is now fixed at 10%, and the man has had no biopsy since entry. His risk
# restarts from zero at each planned biopsy. Biopsies fall on half-yearly visits, so the risk overshoots the
# threshold a little.

# %%
first = icjm.plan_schedule(forecast, visits, threshold=0.1)
caption = "Figure S8. PSA, risk and plan at year 2."
work.figure(plan_figure(fit, known, forecast, first), "figure_s8", caption, origin)

# %% [markdown]
# Only the decision about today is final. We follow him to year 3, planning anew at each visit. A biopsy is
# done when the plan starts with one now, and we suppose that it is negative.

# %%
last_negative = 0
for now in (2, 2.5, 3):
    known, forecast = forecast_at(now, last_negative)
    later = icjm.plan_schedule(forecast, visits, threshold=0.1)
    due = later.times[0] == now
    say(f"""**Year {now:g}.** His risk since year {last_negative:g} is {forecast.risk([now])["mean"].item():.1%}:
    {"biopsy now" if due else "no biopsy"}. The plan is years {", ".join(f"{t:g}" for t in later.times)}.""")
    last_negative = now if due else last_negative

caption = "Figure S9. PSA, risk and plan at year 3, after four more measurements."
work.figure(plan_figure(fit, known, forecast, later), "figure_s9", caption, origin)

# %% [markdown]
# ## Explore
#
# In JupyterLab (`make lab`) the next cell shows controls for the PSA history, age, density, last biopsy and
# delay limit, and redraws the plan as you change them. A finished report shows a still of its picture.

# %%
explorer = Explorer(fit, history.iloc[::2], age=62, density=0.09, last_biopsy=1, now=3)
if work.batch:
    caption = "The explorer at its starting values: age 62, density 0.09, a delay limit of 1.5 years."
    work.figure(explorer.figure(), "explorer", caption, origin)
else:
    display(explorer.widget)

# %%
show_versions()
