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
# Section 4.2 and Web Appendix 5 of the paper. A risk curve does not say when to biopsy. For that we must put a
# cost on each possible schedule, and choose. We do it once by hand, and then let the package do it. The man is
# made up. The model is the published ICJM 1, or your own fit of it if you gave a cohort.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""
max_delay = 1.5

# %% tags=["set-up"]
import itertools

import numpy as np
import pandas as pd
from IPython.display import display

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile, cohort)
fit = work.load_fit("icjm1") if cohort else icjm.published("icjm1")
origin = f"{fit.label}; a made-up patient"

# %% [markdown]
# ## Figure 1: two costs

# %%
figure = paper.figures.definitions()
work.keep(figure, "figure_1", "Figure 1. Biopsies and delay under two schedules.", "A schematic; no data")

# %% [markdown]
# A schedule costs biopsies, up to the one that finds progression, and delay, from progression to that biopsy.
# The frequent schedule pays in the first and the sparse one in the second. We do not know when he will progress,
# so we average both over his risk curve.
#
# ## One schedule, by hand
#
# Let $F$ be the man's mean risk from his last negative biopsy $t_0$, and let biopsies be planned at
# $t_1 < \dots < t_N$, the last at the horizon. Biopsy $g$ takes place if he has not progressed by the one before.
# And at any time $t$ he is waiting, undetected, with chance $F(t) - F(t_{g-1})$. So, given that he progresses by
# the horizon,
#
# $$E(Nb) = \sum_{g=1}^N \frac{F(t_N) - F(t_{g-1})}{F(t_N)}, \qquad
# E(Dd) = \sum_{g=1}^N \int_{t_{g-1}}^{t_g} \frac{F(t) - F(t_{g-1})}{F(t_N)}\,dt.$$
#
# These are the paper's formulas, summed by parts. Our man is at year 2, and has had no biopsy since entry.

# %%
man = {"age": 62, "psa_density": 0.09}
psa = [4.1, 4.4, 4.0, 4.3, 4.5, 4.2, 4.6, 4.4, 4.7, 4.9, 5.4, 5.7, 6.2]
history = pd.DataFrame({"time": np.arange(0, 3.1, 0.25), "psa": psa})
forecast = fit.predict(history[history.time <= 2], man, last_negative=0, now=2, seed=seed)

grid = np.linspace(0, 10, 201)
risk = forecast.risk(grid)["mean"].to_numpy()


def F(t):
    return np.interp(t, grid, risk)


def costs(times):
    biopsies = delay = 0
    for before, time in itertools.pairwise([0, *times]):
        between = np.linspace(before, time, 101)
        biopsies += F(10) - F(before)
        delay += np.trapezoid(F(between) - F(before), between)
    return biopsies / F(10), delay / F(10)


# %% [markdown]
# The paper's rule plans a biopsy at the first visit where the risk since the previous one,
# $\{F(t) - F(t_{g-1})\} / \{1 - F(t_{g-1})\}$, reaches a threshold. Each threshold gives a schedule. The rule takes
# the one closest to the ideal of one biopsy and no delay, $\sqrt{\{E(Nb) - 1\}^2 + E(Dd)^2}$, among those within a
# limit on the delay.

# %%
visits = np.arange(2, 10.1, 0.5)


def schedule(threshold):
    times = [0]
    for visit in visits[:-1]:
        if (F(visit) - F(times[-1])) / (1 - F(times[-1])) >= threshold:
            times.append(visit)
    return [*times[1:], 10]


def rank(times):
    """Any schedule within the limit comes before any beyond it."""
    biopsies, delay = costs(times)
    return max(delay - max_delay, 0), np.hypot(biopsies - 1, delay)


thresholds = np.r_[np.arange(1, 101) * 0.003, np.arange(31, 101) * 0.01]
by_hand = min(map(schedule, thresholds), key=rank)

# %% [markdown]
# Now the same from the package.

# %%
plan = icjm.plan_schedule(forecast, visits, max_delay=max_delay)
assert np.allclose(costs(plan.times), (plan.expected_biopsies, plan.expected_delay), atol=0.005)
assert abs(rank(by_hand)[1] - plan.loss) < 0.005
say(f"""By hand, the schedule is years {", ".join(f"{time:g}" for time in by_hand)}, with {costs(by_hand)[0]:.3f} biopsies
and {costs(by_hand)[1]:.3f} years of delay. The package's is years {", ".join(f"{time:g}" for time in plan.times)}, with
{plan.expected_biopsies:.3f} and {plan.expected_delay:.3f}.""")

# %% [markdown]
# ## Figure 2: choosing a threshold

# %%
fixed = {
    "pass": icjm.evaluate_schedule(forecast, [1, 2, 4, 6, 8, 10]),
    "annual": icjm.evaluate_schedule(forecast, range(1, 11)),
}
figure = paper.figures.choice(plan, fixed, max_delay)
work.keep(
    figure, "figure_2", "Figure 2. Each threshold's schedule at year 2. The dashed line is the loss.", origin
)

# %% [markdown]
# Low thresholds lie to the right, with many biopsies and little delay. The two fixed schedules lie close to the
# same curve, only further along it. So the rule's first effect is to choose another point of the trade-off, and
# [notebook 08](08_better_schedules.ipynb) asks whether it does any more than that.
#
# The loss counts one biopsy as equal to one year of delay. That is a judgement, and you can change it.

# %%
plans = {
    "The paper's settings": plan,
    "Delay weighted 4 times": icjm.plan_schedule(forecast, visits, max_delay, weights=(1, 4)),
    "Delay at most 1 year": icjm.plan_schedule(forecast, visits, max_delay=1),
    "At least 2.5 years apart": icjm.plan_schedule(forecast, visits, min_gap=2.5),
    "PASS protocol": fixed["pass"],
    "Annual": fixed["annual"],
}
rows = [
    (name, ", ".join(f"{t:g}" for t in p.times), p.expected_biopsies, p.expected_delay)
    for name, p in plans.items()
]
table = pd.DataFrame(rows, columns=["schedule", "years", "expected_biopsies", "expected_delay"])
work.keep(table, "schedule_options", "Schedules for one man at year 2.", origin, digits=2)

# %% [markdown]
# Caring more about delay, or limiting it, buys less of it with more biopsies. The expected numbers are well
# under the number of planned dates, because a man who progresses stops at the biopsy that finds it.
#
# ## Figures S8 and S9: the plan changes as data arrive
#
# As in the appendix, the threshold is now fixed at 10%.

# %%
figure = icjm.plot.plan(forecast, icjm.plan_schedule(forecast, visits, threshold=0.1))
work.keep(
    figure,
    "figure_s8",
    "Figure S8. A made-up man's PSA, risk and plan at year 2.",
    f"{forecast.label}; a made-up man",
)

# %% [markdown]
# His risk restarts from zero at each planned biopsy. Biopsies fall on half-yearly visits, so the risk overshoots
# the threshold a little.
#
# Only the decision about today is final. We follow him to year 3, planning anew at each visit. A biopsy is
# done when the plan starts with one now, and we suppose that it is negative.

# %%
last_negative, steps = 0, []
for now in (2, 2.5, 3):
    forecast = fit.predict(history[history.time <= now], man, last_negative=last_negative, now=now, seed=seed)
    later = icjm.plan_schedule(forecast, visits, threshold=0.1)
    due = later.times[0] == now
    steps.append(
        f"At year {now:g} his risk is {forecast.risk([now])['mean'].item():.1%}: {'biopsy' if due else 'no biopsy'}."
    )
    last_negative = now if due else last_negative
figure = icjm.plot.plan(forecast, later)
work.keep(
    figure,
    "figure_s9",
    "Figure S9. The same man at year 3, after four more measurements.",
    f"{forecast.label}; a made-up man",
)
say(f"""{" ".join(steps)} Set this plan beside the one above. The later dates of a plan are only a forecast of what
the rule will do, and they move with each new PSA.""")

# %% [markdown]
# ## Explore
#
# In JupyterLab (`make lab`) the next cell shows controls for the model, the PSA history, every past biopsy and the
# delay limit, and redraws the plan as you change them. The models with a sensitivity are those of
# [notebook 11](11_missed_biopsies.ipynb). A finished report shows a still of its picture.

# %%
models = {"Your ICJM 1": fit} if cohort else {}
models |= {name: icjm.published(name) for name in ("icjm1", "mcicjm90", "mcicjm75", "mcicjm60")}
explorer = paper.Explorer(models, history.iloc[::2], age=62, density=0.09, biopsies=[1], now=3)
if work.batch:
    work.keep(explorer.figure(), "explorer", "The explorer at its starting values, for a made-up man.")
else:
    display(explorer.widget)

# %% [markdown]
# Try raising the last two PSA values, and watch the first biopsy move forward. Then try raising the density. The
# risk rises, but the plan moves less than you might expect: the paper's costs are conditional on progressing,
# which divides a man's level of risk out.

# %% tags=["set-up"]
show_versions()
