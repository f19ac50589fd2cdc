"""The paper's own figures, and those of the side studies. Each draws the tables that it is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns

from icjm_utils.fit.curves import typical_trajectory
from icjm_utils.fit.fit import Fit
from icjm_utils.paper.replicate import HAZARD_TIMES
from icjm_utils.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    SCHEDULE_COLOURS,
    SCHEDULE_NAMES,
    SCHEME_COLOURS,
    YEARS,
    Figure,
    draw_band,
    draw_level,
    legend_above,
    log_axis,
    marker_label,
    panels,
    styled,
)
from icjm_utils.schedule.plan import Plan

_BOXES = {"whis": (2.5, 97.5), "showfliers": False, "width": 0.6, "linecolor": INK, "saturation": 1}
_LOOKS = ((GREEN, "o-"), (RED, "s-"), (BLUE, "v-"), (ORANGE, "D-"), (GREY, "^--"))


@styled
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


@styled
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


@styled
def effect(curves: Mapping[str, pd.DataFrame], label: str, reference: float) -> Figure:
    """A panel for each source of estimates."""
    figure, grid = panels(1, len(curves), sharey=True)
    for axes, (title, curve) in zip(grid, curves.items(), strict=True):
        axes.axhline(1, color=GREY, linewidth=0.7)
        draw_band(axes, curve, RED, x="value")
        axes.plot(reference, 1, "o", color=INK)
        axes.set(xlabel=label, title=title)
    grid[0].set_ylabel("Hazard ratio of progression")
    return figure


@styled
def prediction_errors(errors: pd.DataFrame) -> Figure:
    """Figure S3."""
    figure, axes = panels()
    axes.axhline(0, color=INK, linewidth=0.7)
    sns.boxplot(
        errors,
        x="landmark",
        y="error",
        hue="scheme",
        palette=SCHEME_COLOURS,
        gap=0.15,
        ax=axes,
        **_BOXES,
    )
    axes.set(xlabel="Year of the forecast", ylabel="True minus estimated two-year risk")
    axes.legend(title="Scheme", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return figure


@styled
def typical_markers(fits: Mapping[str, Fit], covariates: Mapping[str, Any]) -> Figure:
    """Figure S6: a column for each fit, and a row for each marker."""
    markers, times = next(iter(fits.values())).spec.markers, np.linspace(0, 10, 101)
    figure, grid = panels(len(markers), len(fits), size=(7.5, 5), sharex=True, sharey="row")
    for column, (title, fit) in zip(grid.T, fits.items(), strict=True):
        for number, axes in enumerate(column):
            draw_level(axes, markers[number], typical_trajectory(fit, covariates, number, times))
        column[0].set_title(title)
        column[-1].set_xlabel(YEARS)
    for axes, marker in zip(grid[:, 0], markers, strict=True):
        axes.set(ylabel=marker_label(marker), ylim=(0, None))
    return figure


@styled
def schedules(patients: pd.DataFrame) -> Figure:
    """Figure 5. Biopsies are small whole numbers, so each has a bar for its share of the men, and no box."""
    figure, grid = panels(
        patients.scheme.nunique(), 3, size=(9, 5.4), sharex="col", sharey=True, squeeze=False
    )
    names = [name for name in SCHEDULE_NAMES if name in set(patients.schedule)]
    tallest = patients.groupby(["scheme", "schedule", "group"]).biopsies.value_counts(normalize=True).max()
    for row, (scheme, rows) in zip(grid, patients.groupby("scheme", sort=False), strict=True):
        for place, name in enumerate(names):
            own, colour = rows[rows.schedule == name], SCHEDULE_COLOURS[name]
            for axes, group in zip(row, ("progressed", "not_progressed"), strict=False):
                counts = own.biopsies[own.group == group]
                shares = counts.value_counts(normalize=True)
                axes.bar(shares.index, 0.8 * shares / tallest, 0.8, bottom=-place, color=colour)
                axes.plot(counts.mean(), -place - 0.09, "^", color=INK, markersize=4)
                axes.set(xlabel=f"Biopsies, {group.replace('_', ' ')}", xticks=range(1, 12, 2))
            look = {
                "patch_artist": True,
                "boxprops": {"facecolor": colour},
                "medianprops": {"color": INK, "linewidth": 2},
            }
            row[2].boxplot(
                own.delay.dropna(),
                positions=[0.2 - place],
                widths=0.4,
                whis=(2.5, 97.5),
                showfliers=False,
                orientation="horizontal",
                manage_ticks=False,
                **look,
            )
        row[0].set_yticks(0.2 - np.arange(len(names)), [SCHEDULE_NAMES[name] for name in names])
        row[0].set_ylabel(f"Trained on the {scheme} scheme")
        row[2].set_xlabel("Delay (years), progressed")
    for axes in grid[:-1].flat:
        axes.set_xlabel("")
    return figure


def _mean_error(
    axes: Any, rows: pd.DataFrame, colour: str, label: str | None = None, scale: float = 1
) -> None:
    """With its 95% Monte Carlo band."""
    errors = (scale * rows.error).groupby(rows.time).agg(["mean", "sem"]).fillna(0).reset_index()
    band = errors.assign(
        lower=errors["mean"] - 1.96 * errors["sem"], upper=errors["mean"] + 1.96 * errors["sem"]
    )
    draw_band(axes, band, colour, label)
    axes.axhline(0, color=INK, linewidth=0.6)


@styled
def hazards(curves: pd.DataFrame) -> Figure:
    """Figure S4, above the error in the average patient's hazard, which its four decades would hide."""
    figure, grid = panels(
        2, curves.scheme.nunique(), size=(7.5, 5.8), sharex=True, sharey="row", squeeze=False
    )
    for (top, bottom), (scheme, rows) in zip(grid.T, curves.groupby("scheme", sort=False), strict=True):
        baseline = rows[rows.curve == "baseline"]
        fits = baseline.pivot(index="time", columns="replicate", values="estimate")
        top.plot(
            np.exp(fits), color=GREY, linewidth=0.4, alpha=min(0.7, 0.15 + 4 / fits.shape[1]), rasterized=True
        )
        top.plot(np.exp(fits.mean(axis=1)), color=INK, linewidth=1.6, label="Mean of the fits")
        top.plot(
            np.exp(baseline.groupby("time").truth.first()), "--", color=RED, linewidth=1.6, label="Truth"
        )
        top.set_title(f"{scheme} scheme")
        log_axis(top)
        _mean_error(bottom, rows[rows.curve == "average_patient"], RED)
        bottom.set_xlabel(YEARS)
    grid[0, 0].set_ylabel("Baseline hazard (per year)")
    grid[1, 0].set_ylabel("Average man's log hazard,\nfitted less true")
    grid[0, 0].legend(loc="lower right")
    return figure


@styled
def biases(curves: pd.DataFrame) -> Figure:
    """A column for each way of fitting: the mean error in the log hazard, and in the cumulative risk."""
    count = curves.fit.nunique()
    figure, grid = panels(
        2, count, size=(min(3.5 + 2 * count, 9), 4.8), sharex=True, sharey="row", squeeze=False
    )
    for (top, bottom), (fit, rows) in zip(grid.T, curves.groupby("fit", sort=False), strict=True):
        _mean_error(top, rows[rows.curve == "average_patient"], RED)
        _mean_error(bottom, rows[rows.curve == "risk"], RED, scale=100)
        top.set_title(fit.capitalize())
        bottom.set_xlabel(YEARS)
    grid[0, 0].set_ylabel("Average man's log hazard,\nfitted less true")
    grid[1, 0].set_ylabel("Cumulative risk, fitted less\ntrue (percentage points)")
    return figure


@styled
def modes(fit: Mapping[str, Any]) -> Figure:
    """One shortcut's fit, from `shortcuts`: the event times that it was given, and its two kinds of draw."""
    figure, (top, bottom) = panels(2, size=(7.5, 4), sharex=True, height_ratios=(1, 2))
    top.hist(fit["event_times"], np.arange(0, 8, 0.1), color=GREY)
    top.set_ylabel("Events")
    for name, colour in (("smooth", BLUE), ("rough", RED)):
        bottom.plot(HAZARD_TIMES, np.exp(fit[name]), color=colour, label=f"Draws with a {name} baseline")
    bottom.set(xlabel=YEARS, ylabel="Average man's hazard (per year)", xlim=(0, 8))
    bottom.legend()
    return figure


@styled
def shortcuts(table: pd.DataFrame) -> Figure:
    """From `shortcut_table`: the bias in incidence through time."""
    table = table[table.quantity.str.startswith("incidence")]
    figure, axes = panels(size=(7.5, 4))
    axes.axhline(0, color=INK, linewidth=0.7)
    for (method, rows), (colour, form) in zip(table.groupby("method", sort=False), _LOOKS, strict=True):
        years = rows.quantity.str.split().str[-1].astype(int)
        axes.errorbar(
            years,
            100 * rows.bias,
            196 * rows.mcse.fillna(0),
            fmt=form,
            color=colour,
            label=method,
            elinewidth=0.8,
        )
    axes.set(xlabel=YEARS, ylabel="Bias in incidence (percentage points)")
    legend_above(figure, axes, 3)
    return figure
