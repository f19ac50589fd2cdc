"""How well forecasts did, and what policies of testing cost."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.errors import InputError, require_choice
from icjm_utils.plot import style
from icjm_utils.plot.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, Figure, styled
from icjm_utils.policies.scoring import READ_AT
from icjm_utils.validation.result import Validation

# Each measure's title, and the value at which a line is drawn.
MEASURE_NAMES = {
    "auc": ("AUC (higher is better)", 0.5),
    "brier": ("Brier score (lower is better)", np.nan),
    "log_score": ("Log score (lower is better)", np.nan),
    "observed_expected": ("Observed over expected", 1),
    "calibration_intercept": ("Calibration intercept", 0),
    "calibration_slope": ("Calibration slope", 1),
}
YARDSTICK_TITLES = {
    "everyone": "Everyone",
    "with_dropout": "Everyone, until they leave",
    "progressed": "Those with the event",
}
POLICIES = {
    "best_fixed": ("Best fixed schedule", GREY, "-"),
    "true_curve": ("Bound: true curve known", INK, ":"),
    "cost": ("Cost-optimal", BLUE, "D-"),
    "cost_leaving": ("Cost-optimal, allowing for leaving", SKY, "d-"),
    "threshold": ("The paper's rule", GREEN, "o"),
    "threshold_min_gap": ("The paper's rule with a minimum gap", GREEN, "P"),
    "exact": ("Exact search of the paper's loss", RED, "v"),
    "protocol": ("The protocol", ORANGE, "s"),
}
REPLAYED = {
    "gap": ("Fixed gap", ORANGE, "s-"),
    "best_fixed": ("Tuned fixed schedule", GREY, "^-"),
    "latest": ("Latest marker values", PURPLE, "v-"),
    "threshold": ("The paper's rule", GREEN, "o--"),
    "cost": ("Cost-optimal", SKY, "D-"),
    "risk": ("Risk threshold", BLUE, "o-"),
    "recorded": ("As recorded", INK, "*"),
}


def _of_group(result: Validation, group: str) -> Validation:
    if not isinstance(result, Validation):
        raise InputError(f"result is a {type(result).__name__}. Make one with validate or cross_validate.")
    if "group" not in result.landmarks:
        require_choice("group", group, ["everyone"])
        return result
    require_choice("group", group, result.landmarks.group.unique())
    grouped = {name: table for name, table in vars(result).items() if hasattr(table, "group")}
    tables = {name: table[table.group == group] for name, table in grouped.items()}
    return replace(result, label=f"{result.label}; group: {group}", **tables)


def _by_landmark(result: Validation, heights: tuple[int, int]) -> tuple[Figure, Any]:
    """Two rows of panels, with a column for each landmark."""
    count, shared = len(result.landmarks), {"sharex": True, "sharey": "row"}
    figure, grid = style.panels(2, count, min(2.5 + 2.3 * count, 12), 4.8, height_ratios=heights, **shared)
    for landmark, (upper, lower) in zip(result.landmarks.landmark, grid.T, strict=True):
        upper.set_title(f"Years {landmark:.3g} to {landmark + result.window:.3g}")
        style.percent_axis(lower, "x")
    return style.stamp(figure, result.label), grid


@styled
def accuracy(result: Validation, group: str = "everyone") -> Figure:
    """Six measures at each landmark, with 95% intervals, for the model and its comparators.

    Parameters
    ----------
    result : Validation
        From `validate` or `cross_validate`.
    group : str, default "everyone"
        One level of the column that was given as `by`.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the result has no such group.
    """
    result = _of_group(result, group)
    tables = [result.accuracy.assign(comparator="model"), result.comparators]
    table = pd.concat([table for table in tables if len(table)])
    landmarks, sources = list(result.landmarks.landmark), list(dict.fromkeys(table.comparator))
    figure, grid = style.panels(2, 3, 8.5, 5, sharex=True)
    for axes, (measure, (title, line)) in zip(grid.flat, MEASURE_NAMES.items(), strict=True):
        looks = itertools.cycle(zip((RED, GREY, BLUE, GREEN, PURPLE), "os^vD", strict=True))
        for place, (source, (colour, form)) in enumerate(zip(sources, looks, strict=False)):
            rows = table[(table.comparator == source) & (table.measure == measure)]
            x = np.searchsorted(landmarks, rows.landmark) + 0.5 * (place + 0.5) / len(sources) - 0.25
            values = rows.estimate, rows.lower, rows.upper
            style.draw_intervals(axes, x, *values, colour, f"The {source}", form)
        axes.axhline(line, color=INK, linewidth=0.6)
        axes.set(title=title, xlim=(-0.5, len(landmarks) - 0.5))
        axes.set_xticks(range(len(landmarks)), [f"{time:.3g}" for time in landmarks])
    grid[1, 1].set_xlabel(f"Year from which the next {result.window:.3g} are forecast")
    style.legend_above(figure, grid[0, 0])
    return style.stamp(figure, result.label)


@styled
def calibration(result: Validation, group: str = "everyone") -> Figure:
    """The share of cases against the forecast, as a smooth curve and in fifths, above the forecasts' spread.

    Parameters
    ----------
    result : Validation
        From `validate` or `cross_validate`. The band and the intervals are 95%.
    group : str, default "everyone"
        One level of the column that was given as `by`.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the result has no such group.
    """
    result = _of_group(result, group)
    figure, grid = _by_landmark(result, heights=(4, 1))
    top = 1.05 * np.nanmax([*result.calibration_curve.predicted, *result.calibration.upper, 0.01])
    for landmark, (upper, lower) in zip(result.landmarks.landmark, grid.T, strict=True):
        curve, fifths, forecasts = (
            table[table.landmark == landmark]
            for table in (result.calibration_curve, result.calibration, result.forecasts)
        )
        upper.axline((0, 0), slope=1, color=INK, linewidth=0.6)
        style.draw_band(upper, curve.assign(mean=curve.observed), RED, "Smooth curve", x="predicted")
        values = fifths.observed, fifths.lower, fifths.upper
        style.draw_intervals(upper, fifths.predicted, *values, INK, "Fifths")
        upper.set(xlim=(0, top), ylim=(0, min(1.2 * top, 1.02)))
        lower.hist(forecasts.risk, np.linspace(0, top, 41), color=GREY)
        lower.set_xlabel("Forecast risk")
    style.percent_axis(grid[0, 0])
    grid[0, 0].set_ylabel("Share of cases")
    grid[1, 0].set_ylabel("Patients")
    style.legend_above(figure, grid[0, 0])
    return figure


@styled
def net_benefit(result: Validation, group: str = "everyone") -> Figure:
    """Decision curves: testing by the forecast, testing all and testing none, above the tests avoided.

    A dashed line is for a regression on a marker's latest value, if the validation has one.

    A threshold is the risk above which a patient is tested. The lower row is how many fewer tests than
    testing all the forecast needs for each hundred patients, net of the cases that it misses.

    Parameters
    ----------
    result : Validation
        From `validate` or `cross_validate`. The bands are 95%.
    group : str, default "everyone"
        One level of the column that was given as `by`.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the result has no such group.
    """
    result = _of_group(result, group)
    figure, grid = _by_landmark(result, heights=(3, 2))
    looks = {"all": (BLUE, "Test all"), "none": (INK, "Test none"), "model": (RED, "Test by the forecast")}
    for landmark, (upper, lower) in zip(result.landmarks.landmark, grid.T, strict=True):
        benefit, avoided = (
            table[table.landmark == landmark].rename(columns={"estimate": "mean"})
            for table in (result.net_benefit, result.tests_avoided.query("comparator == 'all'"))
        )
        for strategy, (colour, label) in looks.items():
            style.draw_band(upper, benefit[benefit.strategy == strategy], colour, label, x="threshold")
        style.draw_band(lower, avoided, RED, x="threshold")
        colours = itertools.cycle([GREEN, ORANGE, PURPLE])
        rivals = result.tests_avoided.query("landmark == @landmark and comparator != 'all'")
        for name, rows in rivals.groupby("comparator", sort=False):
            if name != "covariates":  # the table has the model's gain on each latest value
                threshold, gain = rows.threshold.to_numpy(), rows.estimate.to_numpy()
                own = benefit["mean"][benefit.strategy == "model"] - gain * threshold / (1 - threshold) / 100
                [line] = upper.plot(threshold, own, "--", label=f"Test by the {name}", color=next(colours))
                lower.plot(threshold, avoided["mean"] - gain, "--", color=line.get_color())
        lower.axhline(0, color=INK, linewidth=0.6)
        lower.set(xlabel="Risk threshold", xlim=(0, max(result.forecasts.risk.quantile(0.97), 0.1)))
    top = np.nanmax([*result.net_benefit.upper, 0.01])
    grid[0, 0].set(ylabel="Net benefit", ylim=(-0.25 * top, 1.05 * top))
    grid[1, 0].set(ylabel="Tests avoided\nper 100 patients", ylim=(-20, 100))
    style.legend_above(figure, grid[0, 0])
    return figure


@styled
def policies(table: pd.DataFrame, test: str = "biopsies") -> Figure:
    """Tests against delay under each policy, in a panel for each yardstick.

    Parameters
    ----------
    table : DataFrame
        From `compare_policies`, or some of its rows. A dotted line marks the protocol's delay.
    test : str, default "biopsies"
        The word for the tests, in the plural.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the table is of another kind.
    """
    if not isinstance(table, pd.DataFrame) or not {"yardstick", "policy", "percent_saved"} <= set(table):
        raise InputError("Give the table that compare_policies returned.")
    origin = table.attrs.get("label", "Simulated data")
    table = table[~table.setting.str.startswith(READ_AT)]
    yardsticks = list(dict.fromkeys(table.yardstick))
    figure, grid = style.panels(1, len(yardsticks), min(5 + 2 * len(yardsticks), 9.5), 4.2, sharey=True)
    for axes, yardstick in zip(grid[0], yardsticks, strict=True):
        own = table[table.yardstick == yardstick]
        marked = own.mean_delay[~own.policy.duplicated(keep=False)]
        own = own[~((own.mean_delay < 0.6 * marked.min()) | (own.mean_delay > 1.6 * marked.max()))]
        for policy, (label, colour, form) in POLICIES.items():
            if len(rows := own[own.policy == policy].sort_values("mean_delay")):
                size = 3 if "-" in form else 7
                axes.plot(rows.mean_delay, rows.mean_biopsies, form, label=label, color=colour, ms=size)
        for delay in own.mean_delay[own.policy == "protocol"]:
            axes.axvline(delay, color=ORANGE, linestyle=":")
        axes.set(title=YARDSTICK_TITLES[yardstick], xlabel="Mean delay (years)")
    grid[0, 0].set(ylabel=f"Mean {test} after entry", ylim=(0, None))
    style.legend_above(figure, grid[0, 0])
    return style.stamp(figure, origin)


@styled
def replay(table: pd.DataFrame, test: str = "tests") -> Figure:
    """The cases found late against the tests done, under each replayed policy.

    Parameters
    ----------
    table : DataFrame
        From `replay_policies`, or some of its rows. `risk` and `gap` get their pointwise 95% bands.
    test : str, default "tests"
        The word for the tests, in the plural.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the table is of another kind.
    """
    needed = {"policy", "mean_tests", "percent_late_lower"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise InputError("Give the table that replay_policies returned.")
    figure, [[axes]] = style.panels(1, 1, 7.5, 4.4)
    own_weights = table.query("policy == 'threshold' and setting == 1")
    for policy, (label, colour, form) in REPLAYED.items():
        rows = table[table.policy == policy].sort_values("mean_tests")
        if len(rows.index.difference(own_weights.index)):
            look = {"color": colour, "ms": 10 if policy == "recorded" else 3, "clip_on": False}
            axes.plot(rows.mean_tests, rows.percent_late, form, label=label, **look)
        if policy in ("gap", "risk"):
            band = rows.mean_tests, rows.percent_late_lower, rows.percent_late_upper
            axes.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
    for row in own_weights.itertuples():
        label = "The paper's rule, at its own weights"
        axes.plot(row.mean_tests, row.percent_late, "o", color=GREEN, ms=9, label=label)
    axes.set(xlabel=f"Mean {test} for each patient", xlim=(0, None))
    axes.set(ylabel="Cases found late (%)", ylim=(0, 100))
    for recorded in table.mean_tests[table.policy == "recorded"]:
        axes.axvline(recorded / 2, color=GREY, linewidth=0.6, label=f"Half of the {test}")
    axes.legend(title="Lower is better")
    return style.stamp(figure, table.attrs.get("label", "Origin not stated"))
