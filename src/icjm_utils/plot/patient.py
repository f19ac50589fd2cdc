"""One patient: his markers, his risk and his plan."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from icjm_utils.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    SCHEDULE_COLOURS,
    SCHEDULE_NAMES,
    YEARS,
    draw_band,
    panels,
    percent_axis,
)
from icjm_utils.schedule.plan import Plan


def definitions() -> Figure:
    """Figure 1."""
    figure, axes = panels(size=(7.5, 2.6))
    progression = 4.4
    for row, times in ((1, [1, 2, 3, 4, 5, 6, 7]), (0, [2, 4, 7])):
        done = [time for time in times if time < progression]
        found = times[len(done)]
        axes.plot([0, 7.3], [row, row], color=GREY, linewidth=0.8)
        axes.plot(done, [row] * len(done), "o", color=INK, markersize=7, markerfacecolor="white")
        axes.plot(found, row, "o", color=RED, markersize=7)
        axes.annotate(
            "", (found, row + 0.17), (progression, row + 0.17), arrowprops={"arrowstyle": "<->", "color": RED}
        )
        axes.text(progression + 0.08, row + 0.27, f"Delay Dd = {found - progression:.1f} years", color=RED)
        axes.text(0.05, row + 0.27, f"Biopsies Nb = {len(done) + 1}: {len(done)} negative, then one positive")
    axes.axvline(progression, color=RED, linestyle=":")
    axes.text(progression, 1.72, "True progression", color=RED, ha="center")
    axes.set(
        xlabel=YEARS, ylim=(-0.3, 1.65), xlim=(0, 7.3), yticks=[0, 1], yticklabels=["Sparse", "Frequent"]
    )
    return figure


def choice(plan: Plan, fixed: Mapping[str, Plan], max_delay: float) -> Figure:
    """Figure 2."""
    figure, axes = panels(size=(6, 4))
    candidates = plan.candidates.drop_duplicates("times")
    top = 1.05 * max(max_delay, candidates.expected_delay.max())
    axes.axhspan(max_delay, top, color=GREY, alpha=0.1, linewidth=0)
    axes.annotate(
        "Over the delay limit",
        (0.98, max_delay),
        (0, 4),
        axes.get_yaxis_transform(),
        "offset points",
        ha="right",
        color=GREY,
    )
    axes.plot(
        candidates.expected_biopsies,
        candidates.expected_delay,
        "o",
        color=GREY,
        markersize=3.5,
        label="One threshold's schedule",
    )
    axes.plot([1, plan.expected_biopsies], [0, plan.expected_delay], "--", color=GREEN)
    axes.plot(
        plan.expected_biopsies,
        plan.expected_delay,
        "o",
        color=GREEN,
        markersize=8,
        label=f"Chosen: threshold {plan.threshold:.1%}",
    )
    for name, other in fixed.items():
        axes.plot(
            other.expected_biopsies,
            other.expected_delay,
            "s",
            color=SCHEDULE_COLOURS[name],
            markersize=6,
            label=SCHEDULE_NAMES[name],
        )
    axes.plot(1, 0, "*", color=INK, markersize=11, label="Ideal: one biopsy, no delay")
    axes.set(
        xlabel="Expected number of biopsies",
        ylabel="Expected delay in detection (years)",
        ylim=(-0.04 * top, top),
    )
    axes.legend(loc="upper right")
    return figure


def _history(axes: Axes, observed: pd.DataFrame, trajectory: pd.DataFrame, label: str) -> None:
    draw_band(axes, trajectory, BLUE)
    axes.plot(observed.time, observed.value, "o", color=INK, markersize=3)
    axes.set_ylabel(label)


def updates(stages: Mapping[float, tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]], label: str) -> Figure:
    """For each `now`: the measurements so far, the marker's trajectory and the risk."""
    figure, grid = panels(2, len(stages), size=(9, 4.4), sharex=True, sharey="row")
    for (top, bottom), (now, (observed, trajectory, risk)) in zip(grid.T, stages.items(), strict=True):
        _history(top, observed, trajectory, label)
        draw_band(bottom, risk, RED)
        top.set_title(f"Year {now:g}")
        bottom.set(xlabel=YEARS, ylabel="Risk of progression", ylim=(0, 1))
        percent_axis(bottom)
        for axes in (top, bottom):
            axes.axvline(now, color=GREY, linestyle=":")
            axes.label_outer()
    return figure


def risks(curves: Mapping[str, pd.DataFrame], label: str = "Risk of progression") -> Figure:
    figure, axes = panels()
    for (name, curve), colour, line in zip(curves.items(), (RED, INK), ("-", "--"), strict=False):
        draw_band(axes, curve, colour, name, linestyle=line)
    axes.set(xlabel=YEARS, ylabel=label, ylim=(0, 1))
    percent_axis(axes)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def schedule(
    observed: pd.DataFrame,
    trajectory: pd.DataFrame,
    restarts: Sequence[pd.DataFrame],
    plan: Plan,
    now: float,
    label: str,
    test: str = "biopsy",
) -> Figure:
    """Figures S8 and S9. `restarts` has the risk from each test to the next."""
    figure, (top, bottom) = panels(2, size=(7.5, 4.6), sharex=True, height_ratios=(2, 3))
    _history(top, observed, trajectory, label)
    for number, curve in enumerate(restarts):
        bottom.plot(
            curve.time, curve["mean"], color=RED, label=None if number else f"Risk since the previous {test}"
        )
    if plan.threshold is not None and plan.threshold < 1:
        bottom.axhline(
            plan.threshold, color=INK, linestyle="--", linewidth=0.8, label=f"Threshold {plan.threshold:.1%}"
        )
    bottom.plot(
        restarts[0].time.iloc[0], 0, "^", color=INK, markersize=8, clip_on=False, label="Last negative"
    )
    bottom.plot(
        plan.times,
        np.zeros(len(plan.times)),
        "^",
        color=GREEN,
        markersize=8,
        clip_on=False,
        label=f"Planned {test}",
    )
    for axes in (top, bottom):
        axes.axvline(now, color=GREY, linestyle=":")
    top.set_title(f"At year {now:.3g}, the plan is years " + ", ".join(f"{time:.3g}" for time in plan.times))
    bottom.set(xlabel=YEARS, ylabel="Risk", ylim=(0, 1.05 * bottom.get_ylim()[1]))
    percent_axis(bottom)
    bottom.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=4, columnspacing=1, handlelength=1.5, fontsize=8
    )
    return figure
