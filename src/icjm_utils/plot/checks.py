"""How good a fit is: predictive checks, residuals, accuracy, and what its policies buy."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import InputError, Seed, generator
from icjm_utils.fit.fit import Fit
from icjm_utils.plot.cohort import joint_label
from icjm_utils.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    STATUS_COLOURS,
    YEARS,
    Figure,
    draw_band,
    draw_intervals,
    legend_above,
    marker_name,
    panels,
    percent_axis,
    scale_label,
    stamp,
    styled,
)
from icjm_utils.validation.predictive import Fitted, check_events
from icjm_utils.validation.validate import Validation

MOST_POINTS = 3000
MEASURES = {
    "auc": "AUC (higher is better)",
    "brier": "Brier score (lower is better)",
    "log_score": "Log score (lower is better)",
}
YARDSTICKS = {
    "everyone": "Everyone",
    "with_dropout": "Everyone, until they leave",
    "progressed": "Those with the event",
}
POLICIES = {
    "best_fixed": ("Best fixed schedule", GREY, "-"),
    "true_curve": ("Bound: true curve known", INK, ":"),
    "cost": ("Cost-optimal", BLUE, "D-"),
    "cost_leaving": ("Cost-optimal, allowing for leaving", SKY, "d-"),
    "cost_psa_only": ("Cost-optimal, PSA alone", BLUE, "D-"),
    "cost_with_cores": ("Cost-optimal, PSA and core ratio", RED, "o-"),
    "cost_knowing": ("Cost-optimal, knowing the sensitivity", BLUE, "D-"),
    "cost_ignoring": ("Cost-optimal, ignoring it", RED, "s-"),
    "threshold": ("The paper's rule", GREEN, "o"),
    "threshold_knowing": ("The paper's rule, knowing it", GREEN, "o"),
    "threshold_ignoring": ("The paper's rule, ignoring it", GREEN, "x"),
    "threshold_min_gap": ("The paper's rule with a minimum gap", GREEN, "P"),
    "exact": ("Exact search of the paper's loss", RED, "v"),
    "protocol": ("The protocol", ORANGE, "s"),
    "pass": ("PASS", ORANGE, "s"),
    "annual": ("Annual", PURPLE, "s"),
}


@styled
def marker_check(fit: Fit, cohort: Cohort, seed: Seed = 1) -> Figure:
    """Each marker's percentiles through time, and their 95% bands if the patients were measured again."""
    rng = generator(seed)
    fitted = Fitted.of(fit, cohort, rng)
    measured = {
        number: data.marker for number, data in enumerate(fitted.histories.markers) if data.present.any()
    }
    figure, grid = panels(1, len(measured), size=(min(3.5 + 2.5 * len(measured), 10), 3.4), squeeze=False)
    for axes, (number, marker) in zip(grid[0], measured.items(), strict=True):
        for place, (_, rows) in enumerate(fitted.check_marker(number, rng).groupby("statistic")):
            draw_band(axes, rows, BLUE, None if place else "Replicated, with its 95% band")
            axes.plot(
                rows.time, rows.observed, "o", color=INK, markersize=4, label=None if place else "Observed"
            )
        axes.set(
            xlabel=YEARS,
            ylabel=scale_label(marker),
            title="Mean share" if marker.family == "binomial" else "10th, 50th and 90th percentiles",
        )
    legend_above(figure, grid[0, 0])
    return stamp(figure, joint_label(fit, cohort))


@styled
def event_check(fit: Fit, cohort: Cohort, seed: Seed = 1) -> Figure:
    """The incidence of recorded events, and its 95% band among new patients who are tested and lost alike."""
    curves, names = check_events(fit, cohort, generator(seed)), fit._design.event_names
    figure, grid = panels(1, curves.cause.nunique(), sharey=True, squeeze=False)
    for axes, (cause, rows) in zip(grid[0], curves.groupby("cause"), strict=True):
        draw_band(axes, rows, STATUS_COLOURS[cause], "Replicated")
        axes.plot(rows.time, rows.observed, color=INK, label="Observed")
        axes.set(xlabel=YEARS, title=f"Recorded {names[cause - 1]}")
        axes.legend(loc="upper left")
    grid[0, 0].set_ylabel("Cumulative incidence")
    percent_axis(grid[0, 0])
    return stamp(figure, joint_label(fit, cohort))


def _scatter(axes: Axes, x: np.ndarray, residual: np.ndarray, colour: str) -> None:
    """The points, and in up to eight groups their means with 95% intervals."""
    shown = slice(None, None, 1 + len(x) // MOST_POINTS)
    axes.plot(x[shown], residual[shown], ".", color=GREY, markersize=2, alpha=0.4, rasterized=True)
    groups = pd.DataFrame({"x": x, "y": residual}).groupby(
        np.searchsorted(np.unique(np.quantile(x, np.arange(1, 8) / 8)), x)
    )
    means, errors = groups.mean(), 1.96 * groups.y.sem()
    axes.axhline(0, color=INK, linewidth=0.7)
    draw_intervals(axes, means.x, means.y, means.y - errors, means.y + errors, colour)


@styled
def residuals(fit: Fit, cohort: Cohort, seed: Seed = 1) -> Figure:
    """A row of quantile residuals for each marker, and a row of martingale residuals for the events.

    If the model is right, all centre on zero everywhere, and the markers' are standard normal.
    """
    rng = generator(seed)
    fitted, design = Fitted.of(fit, cohort, rng), fit._design
    measured = {
        number: data.marker for number, data in enumerate(fitted.histories.markers) if data.present.any()
    }
    figure, grid = panels(len(measured) + 1, 2, size=(7.5, 0.4 + 2.4 * (len(measured) + 1)))
    for (left, right), (number, marker) in zip(grid, measured.items(), strict=False):
        table = fitted.marker_residuals(number, rng)
        _scatter(left, table.time.to_numpy(), table.residual.to_numpy(), BLUE)
        left.set(xlabel=YEARS, ylabel="Quantile residual", title=marker_name(marker))
        right.axline((0, 0), slope=1, color=INK, linewidth=0.7)
        right.plot(
            ndtri((np.arange(len(table)) + 0.5) / len(table)),
            np.sort(table.residual),
            ".",
            color=BLUE,
            markersize=3,
            rasterized=True,
        )
        right.set(xlabel="Normal quantile", ylabel="Quantile residual")
    level = fitted.coefficients[:, :, 0].mean(axis=1)  # every time term is zero at entry
    for cause, residual in enumerate(fitted.event_residuals()):
        _scatter(grid[-1, cause], level, residual, STATUS_COLOURS[cause + 1])
        label = f"Fitted {scale_label(design.spec.markers[0])} at entry" + " (link scale)" * (
            not design.spec.markers[0].continuous
        )
        grid[-1, cause].set(
            xlabel=label, ylabel="Martingale residual", title=f"Events: {design.event_names[cause]}"
        )
    grid[-1, 1].set_visible(design.n_causes == 2)
    return stamp(figure, joint_label(fit, cohort))


def _checked(result: Validation) -> Validation:
    if not isinstance(result, Validation):
        raise InputError(f"result is a {type(result).__name__}. Make one with validate or cross_validate.")
    return result


@styled
def accuracy(result: Validation) -> Figure:
    """Each measure at each landmark, with 95% intervals, for the model and its comparators."""
    table = pd.concat([_checked(result).accuracy.assign(comparator="model"), result.comparators])
    landmarks, sources = list(result.landmarks.landmark), list(dict.fromkeys(table.comparator))
    figure, grid = panels(2, 2, size=(7.5, 5.2), sharex=True)
    for axes, (measure, title) in zip(
        grid.flat, (MEASURES | {"observed_expected": "Observed over expected"}).items(), strict=True
    ):
        looks = itertools.cycle(zip((RED, GREY, BLUE, GREEN, PURPLE), "os^vD", strict=True))
        for place, (source, (colour, form)) in enumerate(zip(sources, looks, strict=False)):
            rows = table[(table.comparator == source) & (table.measure == measure)]
            x = np.searchsorted(landmarks, rows.landmark) + 0.5 * (place + 0.5) / len(sources) - 0.25
            draw_intervals(axes, x, rows.estimate, rows.lower, rows.upper, colour, f"The {source}", form)
        axes.set(title=title, xlim=(-0.5, len(landmarks) - 0.5))
        axes.set_xticks(range(len(landmarks)), [f"{time:.3g}" for time in landmarks])
    grid[0, 0].axhline(0.5, color=INK, linewidth=0.6)
    grid[1, 1].axhline(1, color=INK, linewidth=0.6)
    for axes in grid[1]:
        axes.set_xlabel(f"Year from which the next {result.window:.3g} are forecast")
    legend_above(figure, grid[0, 0])
    return stamp(figure, result.label)


@styled
def calibration(result: Validation) -> Figure:
    """The share of cases against the mean forecast, in fifths of the forecasts, with 95% intervals."""
    table = _checked(result).calibration
    count, top = table.landmark.nunique(), 1.05 * table[["predicted", "upper"]].max(axis=None)
    figure, grid = panels(
        1, count, size=(min(1.5 + 2.6 * count, 12), 3.3), sharex=True, sharey=True, squeeze=False
    )
    for axes, (landmark, rows) in zip(grid[0], table.groupby("landmark"), strict=True):
        axes.axline((0, 0), slope=1, color=INK, linewidth=0.6)
        draw_intervals(axes, rows.predicted, rows.observed, rows.lower, rows.upper, RED)
        axes.set(title=f"From year {landmark:.3g}", xlabel="Forecast risk", xlim=(0, top), ylim=(0, top))
        percent_axis(axes)
        percent_axis(axes, "x")
    grid[0, 0].set_ylabel("Share of cases")
    return stamp(figure, result.label)


@styled
def policies(table: pd.DataFrame, test: str = "biopsies") -> Figure:
    """The table of `compare_policies`: tests against delay, and the saving on the best fixed schedule."""
    if not isinstance(table, pd.DataFrame) or not {"yardstick", "policy", "percent_saved"} <= set(table):
        raise InputError("Give the table that compare_policies returned.")
    origin, table = (
        table.attrs.get("label", "Simulated data"),
        table[~table.setting.str.startswith("at the delay")],
    )
    yardsticks = list(dict.fromkeys(table.yardstick))
    figure, grid = panels(
        2,
        len(yardsticks),
        size=(min(4.5 + 2 * len(yardsticks), 9.5), 6.4),
        sharex="col",
        sharey="row",
        squeeze=False,
    )
    for (top, bottom), yardstick in zip(grid.T, yardsticks, strict=True):
        own = table[table.yardstick == yardstick]
        marked = own.mean_delay[own.policy.isin(POLICIES) & ~own.policy.duplicated(keep=False)]
        own = own[own.mean_delay.between(0.6 * marked.min(), 1.6 * marked.max())]
        for policy, (label, colour, form) in POLICIES.items():
            if len(rows := own[own.policy == policy].sort_values("mean_delay")):
                look = {"color": colour, "markersize": 3 if "-" in form else 6}
                top.plot(rows.mean_delay, rows.mean_biopsies, form, label=label, **look)
                bottom.errorbar(
                    rows.mean_delay,
                    rows.percent_saved,
                    1.96 * rows.percent_saved_mcse.fillna(0),
                    fmt=form,
                    elinewidth=0.7,
                    **look,
                )
        top.set_title(YARDSTICKS[yardstick])
        bottom.set_xlabel("Mean delay (years)")
    grid[0, 0].set_ylabel(f"Mean {test} after entry")
    grid[1, 0].set_ylabel("Saved on the best fixed schedule (%)")
    legend_above(figure, grid[0, 0], 3 if len(yardsticks) > 1 else 2)
    return stamp(figure, origin)
