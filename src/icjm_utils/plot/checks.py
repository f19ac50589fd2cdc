"""Whether a fit reproduces a cohort: predictive checks and residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import Seed, generator
from icjm_utils.fit.fit import Fit
from icjm_utils.model.spec import Marker
from icjm_utils.plot.cohort import joint_label
from icjm_utils.plot.style import (
    BLUE,
    GREY,
    INK,
    STATUS_COLOURS,
    YEARS,
    Figure,
    draw_band,
    draw_intervals,
    legend_above,
    panels,
    percent_axis,
    say_if_started_late,
    scale_label,
    stamp,
    styled,
)
from icjm_utils.validation.predictive import Fitted, check_events

MOST_POINTS = 3000


def _measured(fitted: Fitted) -> dict[int, Marker]:
    return {number: data.marker for number, data in enumerate(fitted.histories.markers) if data.present.any()}


@styled
def marker_check(fit: Fit, cohort: Cohort, seed: Seed = 1) -> Figure:
    """Each marker's percentiles through time, and their 95% bands if the patients were measured again.

    Parameters
    ----------
    fit : Fit
        The model to check.
    cohort : Cohort
        It need not be the one that was fitted.
    seed : int, default 1
        For the replicated measurements.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the cohort lacks what the model needs.
    """
    rng = generator(seed)
    fitted = Fitted.of(fit, cohort, rng)
    measured = _measured(fitted)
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
    """The incidence of recorded events, and its 95% band among new patients who are tested and lost alike.

    Parameters
    ----------
    fit : Fit
        The model to check.
    cohort : Cohort
        It need not be the one that was fitted.
    seed : int, default 1
        For the replicated patients.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the cohort lacks what the model needs.
    """
    curves, names = check_events(fit, cohort, generator(seed)), fit._design.event_names
    figure, grid = panels(1, curves.cause.nunique(), sharey=True, squeeze=False)
    for axes, (cause, rows) in zip(grid[0], curves.groupby("cause"), strict=True):
        draw_band(axes, rows, STATUS_COLOURS[cause], "Replicated")
        axes.plot(rows.time, rows.observed, color=INK, label="Observed")
        axes.set(xlabel=YEARS, title=f"Recorded {names[cause - 1]}")
        axes.legend(loc="upper left")
    grid[0, 0].set_ylabel("Cumulative incidence")
    percent_axis(grid[0, 0])
    say_if_started_late(figure, curves.time.min())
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

    Parameters
    ----------
    fit : Fit
        The model to check.
    cohort : Cohort
        It need not be the one that was fitted.
    seed : int, default 1
        For the draw of each patient's effects.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the cohort lacks what the model needs.
    """
    rng = generator(seed)
    fitted, design = Fitted.of(fit, cohort, rng), fit._design
    measured = _measured(fitted)
    figure, grid = panels(len(measured) + 1, 2, size=(7.5, 0.4 + 2.4 * (len(measured) + 1)))
    for (left, right), (number, marker) in zip(grid, measured.items(), strict=False):
        table = fitted.marker_residuals(number, rng)
        _scatter(left, table.time.to_numpy(), table.residual.to_numpy(), BLUE)
        left.set(xlabel=YEARS, ylabel="Quantile residual", title=marker.title)
        right.axline((0, 0), slope=1, color=INK, linewidth=0.7)
        normal = ndtri((np.arange(len(table)) + 0.5) / len(table))
        right.plot(normal, np.sort(table.residual), ".", color=BLUE, markersize=3, rasterized=True)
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
