"""What the figures of several notebooks share."""

from typing import Any

import pandas as pd

from icjm_utils.plot.style import (
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    YEARS,
    Figure,
    draw_band,
    panels,
    styled,
)

# Each schedule's name in a figure, and its colour.
SCHEDULES = {
    "personalised": ("Personalised", GREEN),
    "as_released": ("As released", GREY),
    "pass": ("PASS", ORANGE),
    "annual": ("Annual", PURPLE),
}


def draw_mean_error(axes: Any, curves: pd.DataFrame, scale: float = 1) -> None:
    """Of rows of a `curve_table`, with its 95% Monte Carlo band."""
    errors = (scale * curves.error).groupby(curves.time).agg(["mean", "sem"]).fillna(0).reset_index()
    draw_band(axes, errors.eval("lower = mean - 1.96 * sem").eval("upper = mean + 1.96 * sem"), RED)
    axes.axhline(0, color=INK, linewidth=0.6)


@styled
def plot_biases(curves: pd.DataFrame) -> Figure:
    """A column for each fit of a `curve_table`: the mean error in the log hazard, and in the risk."""
    count = curves.fit.nunique()
    figure, grid = panels(
        2, count, size=(min(3.5 + 2 * count, 9), 4.8), sharex=True, sharey="row", squeeze=False
    )
    for (top, bottom), (fit, rows) in zip(grid.T, curves.groupby("fit", sort=False), strict=True):
        draw_mean_error(top, rows[rows.curve == "average_patient"])
        draw_mean_error(bottom, rows[rows.curve == "risk"], scale=100)
        top.set_title(fit.capitalize())
        bottom.set_xlabel(YEARS)
    grid[0, 0].set_ylabel("Average man's log hazard,\nfitted less true")
    grid[1, 0].set_ylabel("Cumulative risk, fitted less\ntrue (percentage points)")
    return figure
