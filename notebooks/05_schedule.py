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
# **Learn, 15 minutes.** When should he have biopsies?
#
# Section 4.2 and Web Appendix 5 of the paper. A risk curve does not say when to biopsy.
# For that we must put a cost on each possible schedule, and choose. We do it once by
# hand, and then let the package do it. The man is made up. The model is the published
# ICJM 1, or your own fit of it if you gave a cohort.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""
max_delay = 1.5

# %% tags=["set-up"]
import html
import io
import itertools
import warnings

import ipywidgets as widgets
import matplotlib.pyplot as plt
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
onset = 4.4

# %% tags=["prose"]
figure, axes = plt.subplots(figsize=(7.5, 2.6), layout="constrained")
for row, times in enumerate(([2, 4, 7], [1, 2, 3, 4, 5, 6, 7])):
    negative = [time for time in times if time < onset]
    found = times[len(negative)]
    axes.axhline(row, color="grey", linewidth=0.8)
    axes.plot(negative, [row] * len(negative), "ko", markersize=7, markerfacecolor="w")
    axes.plot(found, row, "C3o", markersize=7)
    arrow = {"arrowstyle": "<->", "color": "C3"}
    axes.annotate("", (found, row + 0.17), (onset, row + 0.17), arrowprops=arrow)
    axes.text(
        onset + 0.08, row + 0.27, f"Delay Dd = {found - onset:.1f} years", color="C3"
    )
    count = (
        f"Biopsies Nb = {len(negative) + 1}: {len(negative)} negative, "
        "then one positive"
    )
    axes.text(0.05, row + 0.27, count)
axes.axvline(onset, color="C3", linestyle=":")
axes.text(onset, 1.72, "True progression", color="C3", ha="center")
axes.set(xlabel="Years since entry", xlim=(0, 7.3), ylim=(-0.3, 1.65))
axes.set_yticks([0, 1], ["Sparse", "Frequent"])

work.keep(
    figure,
    "figure_1",
    "Figure 1. Biopsies and delay under two schedules.",
    "A schematic; no data",
)

# %% [markdown]
# A schedule costs biopsies, up to the one that finds progression, and delay, from
# progression to that biopsy. The frequent schedule has more biopsies, and the sparse
# one a longer delay. We do not know when he will progress, so we average both over his
# risk curve.
#
# ## One schedule, by hand
#
# Let $F$ be the man's mean risk from his last negative biopsy $t_0$, and let biopsies
# be planned at $t_1 < \dots < t_N$, the last at the horizon. Biopsy $g$ takes place if
# he has not progressed by the one before. And at any time $t$ he is waiting,
# undetected, with chance $F(t) - F(t_{g-1})$. So, given that he progresses by the
# horizon,
#
# $$E(Nb) = \sum_{g=1}^N \frac{F(t_N) - F(t_{g-1})}{F(t_N)}, \qquad
# E(Dd) = \sum_{g=1}^N \int_{t_{g-1}}^{t_g} \frac{F(t) - F(t_{g-1})}{F(t_N)}\,dt.$$
#
# These are the paper's formulas, summed by parts. Our man is at year 2, and has had no
# biopsy since entry.

# %%
man = {"age": 62, "psa_density": 0.09}
psa = [4.1, 4.4, 4.0, 4.3, 4.5, 4.2, 4.6, 4.4, 4.7, 4.9, 5.4, 5.7, 6.2]
history = pd.DataFrame({"time": np.arange(0, 3.1, 0.25), "psa": psa})
forecast = fit.predict(
    history[history.time <= 2], man, last_negative=0, now=2, seed=seed
)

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
# The paper's rule plans a biopsy at the first visit where the risk since the previous
# one, $\{F(t) - F(t_{g-1})\} / \{1 - F(t_{g-1})\}$, reaches a threshold. Each threshold
# gives a schedule. The rule takes the one closest to the ideal of one biopsy and no
# delay, $\sqrt{\{E(Nb) - 1\}^2 + E(Dd)^2}$, among those within a limit on the delay.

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
assert np.allclose(
    costs(plan.times), (plan.expected_biopsies, plan.expected_delay), atol=0.005
)
assert abs(rank(by_hand)[1] - plan.loss) < 0.005

# %% tags=["prose"]
say(f"""By hand, the schedule is years {", ".join(f"{time:g}" for time in by_hand)},
with {costs(by_hand)[0]:.3f} biopsies and {costs(by_hand)[1]:.3f} years of delay. The
package's is years {", ".join(f"{time:g}" for time in plan.times)}, with
{plan.expected_biopsies:.3f} and {plan.expected_delay:.3f}.""")

# %% [markdown]
# ## Figure 2: choosing a threshold

# %%
fixed = {
    "pass": icjm.evaluate_schedule(forecast, [1, 2, 4, 6, 8, 10]),
    "annual": icjm.evaluate_schedule(forecast, range(1, 11)),
}
candidates = plan.candidates.drop_duplicates("times")
chosen = plan.expected_biopsies, plan.expected_delay

# %% tags=["prose"]
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(
    candidates.expected_biopsies,
    candidates.expected_delay,
    ".",
    color="grey",
    label="One threshold's schedule",
)
axes.plot([1, chosen[0]], [0, chosen[1]], "C2--")
axes.plot(*chosen, "C2o", markersize=8, label=f"Chosen: threshold {plan.threshold:.1%}")
for name, other in fixed.items():
    label, colour = paper.SCHEDULES[name]
    axes.plot(
        other.expected_biopsies, other.expected_delay, "s", color=colour, label=label
    )
axes.plot(1, 0, "k*", markersize=11, label="Ideal: one biopsy, no delay")
axes.axhline(max_delay, color="k", linestyle=":", label="Delay limit")
axes.set(xlabel="Expected number of biopsies", ylabel="Expected delay (years)")
axes.legend(loc="upper right")

work.keep(
    figure,
    "figure_2",
    "Figure 2. Each threshold's schedule at year 2. The dashed line is the loss.",
    origin,
)

# %% [markdown]
# Low thresholds lie to the right, with many biopsies and little delay. The two fixed
# schedules lie close to the same curve, only further along it. So the rule's first
# effect is to choose another point of the trade-off, and
# [notebook 08](08_better_schedules.ipynb) asks whether it does any more than that.
#
# The loss counts one biopsy as equal to one year of delay. That is a judgement, and you
# can change it.

# %%
plans = {
    "The paper's settings": plan,
    "Delay weighted 4 times": icjm.plan_schedule(
        forecast, visits, max_delay, weights=(1, 4)
    ),
    "Delay at most 1 year": icjm.plan_schedule(forecast, visits, max_delay=1),
    "At least 2.5 years apart": icjm.plan_schedule(forecast, visits, min_gap=2.5),
    "Year 3 required, gaps of 2 at most": icjm.plan_schedule(
        forecast, visits, required=[3], max_gap=2
    ),
    "PASS protocol": fixed["pass"],
    "Annual": fixed["annual"],
}
rows = [
    (name, ", ".join(f"{t:g}" for t in p.times), p.expected_biopsies, p.expected_delay)
    for name, p in plans.items()
]
table = pd.DataFrame(
    rows, columns=["schedule", "years", "expected_biopsies", "expected_delay"]
)

# %% tags=["prose"]
work.keep(
    table, "schedule_options", "Schedules for one man at year 2.", origin, digits=2
)

# %% [markdown]
# A higher weight on delay, or a tighter limit, gives more biopsies and a shorter delay.
# `required` and `max_gap` are safeguards that hold whatever the risk, and
# [notebook 12](12_other_cohorts.ipynb) shows why a centre needs them. The expected
# numbers are well under the number of planned dates, because a man who progresses stops
# at the biopsy that finds it.
#
# ## Figures S8 and S9: the plan changes as data arrive
#
# As in the appendix, the threshold is now fixed at 10%.

# %%
figure = icjm.plot.plan(forecast, icjm.plan_schedule(forecast, visits, threshold=0.1))

# %% tags=["prose"]
work.keep(
    figure,
    "figure_s8",
    "Figure S8. A made-up man's PSA, risk and plan at year 2.",
    f"{forecast.label}; a made-up man",
)

# %% [markdown]
# His risk restarts from zero at each planned biopsy. Biopsies fall on half-yearly
# visits, so the risk overshoots the threshold a little.
#
# Only the decision about today is final. We follow him to year 3, planning anew at each
# visit. A biopsy is done when the plan starts with one now, and we suppose that it is
# negative.

# %%
last_negative, steps = 0, []
for now in (2, 2.5, 3):
    forecast = fit.predict(
        history[history.time <= now],
        man,
        last_negative=last_negative,
        now=now,
        seed=seed,
    )
    later = icjm.plan_schedule(forecast, visits, threshold=0.1)
    due = later.times[0] == now
    steps.append(
        f"At year {now:g} his risk is {forecast.risk([now])['mean'].item():.1%}: "
        f"{'biopsy' if due else 'no biopsy'}."
    )
    last_negative = now if due else last_negative
figure = icjm.plot.plan(forecast, later)

# %% tags=["prose"]
work.keep(
    figure,
    "figure_s9",
    "Figure S9. The same man at year 3, after four more measurements.",
    f"{forecast.label}; a made-up man",
)
say(f"""{" ".join(steps)} Compare this plan with the one above. The later dates of a
plan are only a forecast of what the rule will do, and they move with each new PSA.""")

# %% [markdown]
# ## Explore
#
# In JupyterLab (`make lab`), the next cells show controls and redraw the plan as you
# change them. The models whose biopsies can miss are those of
# [notebook 11](11_missed_biopsies.ipynb). A finished report shows a still picture.

# %% tags=["explorer"]
models = {"Your ICJM 1": fit} if cohort else {}
models |= {
    name: icjm.published(name) for name in ("icjm1", "mcicjm90", "mcicjm75", "mcicjm60")
}


def years_in(text):
    try:
        return [
            float(word) for word in text.replace(",", " ").replace(";", " ").split()
        ]
    except ValueError:
        raise icjm.InputError(
            f"{text!r} is not a list of years. Write it as 1, 2, 4.5"
        ) from None


def planned(model, psa, age, density, biopsies, now, max_delay, required, max_gap):
    rows = [line.partition(":")[::2] for line in psa.splitlines()]
    forecast = models[model].predict(
        pd.DataFrame(rows, columns=["time", "psa"]),
        {"age": age, "psa_density": density},
        negative_tests=years_in(biopsies),
        now=now,
        seed=seed,
    )
    safeguards = {"required": years_in(required), "max_gap": max_gap}
    return forecast, icjm.plan_schedule(
        forecast, np.arange(0, 10.1, 0.5), max_delay, **safeguards
    )


# %% tags=["explorer", "prose"]
look = {"style": {"description_width": "11em"}, "layout": {"width": "27em"}}
typed = look | {"continuous_update": False}
psa_text = "0: 4.1\n0.5: 4\n1: 4.5\n1.5: 4.6\n2: 4.7\n2.5: 5.4\n3: 6.2"
controls = {
    "psa": widgets.Textarea(
        psa_text, description="PSA (year: ng/ml)", rows=12, **typed
    ),
    "model": widgets.Dropdown(options=list(models), description="Model", **look),
    "age": widgets.FloatText(62, description="Age at entry", **look),
    "density": widgets.FloatText(0.09, description="PSA density", step=0.01, **look),
    "biopsies": widgets.Text("1", description="Negative biopsies", **typed),
    "now": widgets.FloatText(3, description="Now (year)", step=0.5, **look),
    "max_delay": widgets.FloatSlider(
        1.5, min=0.3, max=3, step=0.05, description="Delay limit (years)", **typed
    ),
    "required": widgets.Text("", description="Required biopsies", **typed),
    "max_gap": widgets.FloatSlider(
        10, min=0.5, max=10, step=0.5, description="Longest gap (years)", **typed
    ),
}
message, picture = widgets.HTML(), widgets.Image(layout={"max_width": "50em"})


def redraw(change=None):
    """Gives the figure, or shows the fault in place of the picture."""
    picture.layout.display = "none"
    try:
        with warnings.catch_warnings(
            record=True, action="always", category=UserWarning
        ) as said:
            forecast, plan = planned(
                **{name: each.value for name, each in controls.items()}
            )
    except icjm.InputError as error:
        message.value = "<br>".join(map(html.escape, error.problems))
        return None
    lines = [
        f"If he progresses: {plan.expected_biopsies:.2f} biopsies, "
        f"and {plan.expected_delay:.2f} years of delay."
    ]
    if plan.missed:
        lines.append(f"In {plan.missed:.0%} of such men, no planned biopsy finds it.")
    lines += dict.fromkeys(str(warning.message) for warning in said)
    message.value = "<br>".join(map(html.escape, lines))
    figure, image = icjm.plot.plan(forecast, plan), io.BytesIO()
    figure.savefig(image, format="png")
    picture.value, picture.layout.display = image.getvalue(), "block"
    return figure


for control in controls.values():
    control.observe(redraw, "value")
psa_box, *others = controls.values()
inputs = widgets.HBox([psa_box, widgets.VBox(others)], layout={"flex_flow": "row wrap"})
figure = redraw()

# %% tags=["prose"]
if work.batch:
    work.keep(
        figure, "explorer", "The explorer at its starting values, for a made-up man."
    )
else:
    display(widgets.VBox([inputs, message, picture]))

# %% [markdown]
# Try raising the last two PSA values: the first biopsy comes earlier. Then try raising
# the density. The risk rises, but the plan changes little. The paper's costs are
# conditional on progressing, so they depend on when a man is likely to progress, and
# hardly on how likely that is.

# %% tags=["set-up"]
show_versions()
