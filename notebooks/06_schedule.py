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
# # 06. From risk to a schedule
#
# **The paper, 15 minutes.** When should he have biopsies?
#
# **Answer.** Whenever his risk passes a threshold, which the paper chooses to balance
# biopsies against delay. That rule depends on when he is likely to progress, and hardly
# on how likely it is. The explorer at the end has two other methods.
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

# %% jupyter={"source_hidden": true} tags=["set-up"]
import html
import io
import itertools
import re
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

# %% jupyter={"source_hidden": true} tags=["prose"]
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

caption = "Figure 1. Biopsies and delay under two schedules."
work.keep(figure, "figure_1", caption, "A schematic; no data")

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

# %% jupyter={"source_hidden": true} tags=["prose"]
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

# %% jupyter={"source_hidden": true} tags=["prose"]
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

caption = "Figure 2. Each threshold's schedule at year 2. The dashed line is the loss."
work.keep(figure, "figure_2", caption, origin)

# %% [markdown]
# Low thresholds lie to the right, with many biopsies and little delay. The two fixed
# schedules lie close to the same curve, only further along it. So the rule's first
# effect is to choose another point of the trade-off, and
# [notebook 20](20_better_schedules.ipynb) asks whether it does any more than that.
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

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table, "schedule_options", "Schedules for one man at year 2.", origin, digits=2
)

# %% [markdown]
# A higher weight on delay, or a tighter limit, gives more biopsies and a shorter delay.
# `required` and `max_gap` are safeguards that hold whatever the risk, and
# [notebook 24](24_other_cohorts.ipynb) shows why a centre needs them. The expected
# numbers are well under the number of planned dates, because a man who progresses stops
# at the biopsy that finds it.
#
# ## Figures S8 and S9: the plan changes as data arrive
#
# As in the appendix, the threshold is now fixed at 10%.

# %%
figure = icjm.plot.plan(forecast, icjm.plan_schedule(forecast, visits, threshold=0.1))

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure S8. A made-up man's PSA, risk and plan at year 2."
work.keep(figure, "figure_s8", caption, f"{forecast.label}; a made-up man")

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

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure S9. The same man at year 3, after four more measurements."
work.keep(figure, "figure_s9", caption, f"{forecast.label}; a made-up man")
say(f"""{" ".join(steps)} Compare this plan with the one above. The later dates of a
plan are only a forecast of what the rule will do, and they move with each new PSA.""")

# %% [markdown]
# ## Explore
#
# In JupyterLab (`make lab`), the next cells show controls and redraw the plan as you
# change them. The models whose biopsies can miss are those of
# [notebook 22](22_missed_biopsies.ipynb), and [notebook 20](20_better_schedules.ipynb)
# explains the other two methods. A finished report shows a still picture.

# %% jupyter={"source_hidden": true} tags=["explorer", "prose"]
models = {"Your own fit of ICJM 1": fit} if cohort else {}
models["PASS: biopsies never miss"] = icjm.published("icjm1")
for share in (90, 75, 60):
    name = f"PASS: a biopsy finds {share}% of progressions"
    models[name] = icjm.published(f"mcicjm{share}")
methods = {
    "The paper's rule": "threshold",
    "The paper's loss, searched exactly": "exact",
    "Least cost: follows the level of risk": "cost",
}
# The library's names in its warnings, and the explorer's.
words = {"max_delay =": "the delay limit of", "max_gap": "the longest gap"}
words |= {"psa_density": "PSA density", "psa =": "PSA ="}


def number(text, label, example):
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = np.nan
    if not 0 <= value < np.inf:
        dated = len(re.findall("[-/.]", text)) > 1
        advice = "Give years since entry, and not dates" if dated else "Write it"
        raise icjm.InputError(
            f"{label}: cannot read {text!r}. {advice}, as in {example}"
        )
    return value


def years_in(text, label):
    years = [number(word, label, "1, 2.5") for word in re.findall(r"[^\s,;]+", text)]
    if max(years, default=0) > 10:
        raise icjm.InputError(f"{label}: give years since entry, from 0 to 10.")
    return sorted(set(years))


def psa_in(text):
    rows = []
    for row, line in enumerate(text.splitlines(), start=1):
        parts, label = line.split(":"), f"PSA, line {row}"
        if len(parts) == 2:
            rows.append([number(part.strip(), label, "1.5: 4.6") for part in parts])
        elif line.strip():
            advice = "Write the year, a colon and the PSA, as in 1.5: 4.6"
            raise icjm.InputError(f"{label}: cannot read {line!r}. {advice}")
    return pd.DataFrame(rows, columns=["time", "psa"], dtype=float)


def listed(years):
    return ", ".join(f"{year:.3g}" for year in years) or "none"


def review_of(patient, rows, negatives, model):
    tests = pd.DataFrame({"patient_id": "he", "time": [0, *negatives], "result": 0})
    with warnings.catch_warnings(action="ignore"):
        one = icjm.Cohort(patient, rows.assign(patient_id="he"), tests)
        row = icjm.plan_cohort(models[model], one, delay_price=1, progress=False).loc[0]
    is_odd = row.action == "review" and "the model" in row.reason
    return re.sub(r"; a biopsy is due now", "", row.reason) if is_odd else ""


def planned(psa, model, age, density, biopsies, now, protocol, required, **rule):
    """His forecast, his plan and the protocol's, and how the input was read."""
    history, negatives = psa_in(psa), years_in(biopsies, "Negative biopsies")
    protocol = years_in(protocol, "Protocol")
    required = years_in(required, "Required biopsies")
    last = max(negatives, default=0)
    for is_wrong, message in (
        (not 0 <= now < 10, "Now: plans end at year 10, so give a year from 0 to 9.9."),
        (last > now, "Negative biopsies: one is after now. Correct either."),
        (density <= 0, "PSA density: give a value above 0, such as 0.1."),
        (not 18 <= age <= 110, "Age at entry: give his age in years."),
        (history.time.max() > 60, "PSA: give years since entry, and not dates."),
    ):
        if is_wrong:
            raise icjm.InputError(message)
    known = history[history.time <= now]
    man = {"age": age, "psa_density": density}
    forecast = models[model].predict(
        known, man, negative_tests=negatives, now=now, seed=seed
    )

    # The clinic's list says whether the model describes him. If it does not, he has
    # the protocol's biopsies. One that came up to three months early serves.
    record = {"patient_id": "he", "last_negative": last, "exit_time": now, "status": 0}
    doubt = review_of(pd.DataFrame([record | man]), known, negatives, model)
    served = last and last + 0.25
    passed = [year for year in required if served < year < now]
    ahead = required + protocol * bool(doubt)
    ahead = [max(year, now) for year in ahead if year > served]
    visits = np.r_[np.arange(now, 10, 0.5).round(6), ahead, 10]
    unused = "max_delay" if rule["method"] == "cost" else "delay_price"
    plan = icjm.plan_schedule(forecast, visits, required=ahead, **rule | {unused: None})
    fixed = [max(year, now) for year in protocol if year > served]
    read = [
        f"PSA values used: {len(known)} of {len(history)}; any after now are left out.",
        f"Negative biopsies, in years: {listed(negatives)}.",
        f"Protocol: {listed(protocol)}. Required: {listed(required)}.",
    ]
    if doubt:
        warnings.warn(f"Review: {doubt} He keeps to the protocol.", stacklevel=1)
    if passed:
        read += [f"The biopsy required at year {listed(passed)} is overdue: do it now."]
    return forecast, plan, icjm.evaluate_schedule(forecast, [*fixed, 10]), read


# %% jupyter={"source_hidden": true} tags=["explorer", "prose"]
look = {"style": {"description_width": "13em"}, "layout": {"width": "35em"}}
typed = look | {"continuous_update": False}


def slider(label, value, low, high, step):
    return widgets.FloatSlider(
        value, min=low, max=high, step=step, description=label, **typed
    )


psa_text = "0: 4.1\n0.5: 4\n1: 4.5\n1.5: 4.6\n2: 4.7\n2.5: 5.4\n3: 6.2"
controls = {
    "psa": widgets.Textarea(psa_text, description="PSA (year: ng/ml)", rows=9, **typed),
    "age": widgets.FloatText(62, description="Age at entry", **look),
    "density": widgets.FloatText(0.09, description="PSA density", step=0.01, **look),
    "biopsies": widgets.Text("1", description="Negative biopsies (years)", **typed),
    "now": widgets.FloatText(3, description="Now (year)", step=0.5, **look),
    "model": widgets.Dropdown(options=list(models), description="Model", **look),
    "method": widgets.Dropdown(options=methods, description="Method", **look),
    "max_delay": slider("Delay limit (years)", 1.5, 0.3, 3, 0.05),
    "delay_price": slider("Biopsies per year of delay", 6, 0.5, 40, 0.5),
    "protocol": widgets.Text(
        "1, 2, 4, 6, 8, 10", description="Protocol (years)", **typed
    ),
    "required": widgets.Text("", description="Required biopsies (years)", **typed),
    "max_gap": slider("Longest gap (years)", 10, 0.5, 10, 0.5),
}
problem, message = widgets.HTML(), widgets.HTML()
picture = widgets.Image(layout={"max_width": "50em"})


def boxed(lines, colour):
    text = "<br>".join(map(html.escape, lines))
    style = f"border-left: 4px solid {colour}; padding: 0 0.7em; line-height: 1.5"
    return f'<p style="{style}">{text}</p>' if text else ""


def beside(plan, protocol):
    rows = {
        name: {
            "Biopsies at years": listed(each.times),
            "Expected biopsies": f"{each.overall_biopsies:.2f}",
            "If he progresses: biopsies": f"{each.expected_biopsies:.2f}",
            "If he progresses: years of delay": f"{each.expected_delay:.2f}",
            "If he progresses: not found by year 10": f"{each.missed:.0%}",
        }
        for name, each in (("Personal plan", plan), ("Protocol", protocol))
    }
    return pd.DataFrame(rows).to_html(border=0, justify="left", col_space="16em")


def redraw(change=None):
    """Gives the figure, or shows the fault in place of any result."""
    values = {name: each.value for name, each in controls.items()}
    controls["max_delay"].disabled = values["method"] == "cost"
    controls["delay_price"].disabled = values["method"] != "cost"
    problem.value, message.value, picture.layout.display = "", "", "none"
    try:
        with warnings.catch_warnings(record=True, action="always") as said:
            forecast, plan, protocol, read = planned(**values)
    except icjm.InputError as error:
        problem.value = boxed(["There is no plan.", *error.problems], "#D55E00")
        return None
    notes = [
        str(each.message) for each in said if issubclass(each.category, UserWarning)
    ]
    for name, word in words.items():
        notes = [note.replace(name, word) for note in notes]
    risk = forecast.risk([forecast.now])["mean"].item()
    message.value = boxed(read, "grey") + boxed(dict.fromkeys(notes), "#E69F00")
    message.value += f"<p><b>His risk of unfound progression now is {risk:.0%}.</b></p>"
    message.value += beside(plan, protocol)
    figure, image = icjm.plot.plan(forecast, plan), io.BytesIO()
    figure.savefig(image, format="png")
    picture.value, picture.layout.display = image.getvalue(), "block"
    return figure


for control in controls.values():
    control.observe(redraw, "value")
boxes = list(controls.values())
columns = [widgets.VBox(boxes[:5]), widgets.VBox(boxes[5:])]
inputs = widgets.HBox(columns, layout={"flex_flow": "row wrap"})
figure = redraw()
if work.batch:
    caption = "The explorer at its starting values, for a made-up man."
    work.keep(figure, "explorer", caption)
else:
    display(widgets.VBox([inputs, problem, message, picture]))

# %% [markdown]
# Try raising the last two PSA values: the first biopsy comes earlier. Then try raising
# the density. The risk rises, but the paper's plan changes little. Its costs are
# conditional on progressing, so they depend on when a man is likely to progress, and
# hardly on how likely that is. Under *least cost*, the same change adds biopsies.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
