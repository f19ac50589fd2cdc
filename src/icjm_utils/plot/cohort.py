"""The data before modelling, and fitted trajectories over them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from icjm_utils.model.spec import Marker
from icjm_utils.plot.style import (
    BLUE,
    GREY,
    INK,
    STATUS_COLOURS,
    YEARS,
    draw_band,
    marker_label,
    panels,
    percent_axis,
)


def timelines(patients: pd.DataFrame, names: Sequence[str]) -> Figure:
    figure, axes = panels(size=(7.5, 4.2))
    patients = patients.sort_values("exit_time").assign(row=np.arange(len(patients)))
    axes.hlines(patients.row, 0, patients.last_negative, color=INK, label="Known free of the primary event")
    unknown = patients[patients.status != 1]
    axes.hlines(
        unknown.row, unknown.last_negative, unknown.exit_time, GREY, ":", label="Followed, not tested again"
    )
    found, competing = patients[patients.status == 1], patients[patients.status == 2]
    label = f"Interval that holds {names[0]}"
    axes.hlines(
        found.row, found.last_negative, found.exit_time, STATUS_COLOURS[1], linewidth=3.5, label=label
    )
    axes.plot(competing.exit_time, competing.row, "D", color=STATUS_COLOURS[2], label=f"Exit by {names[1]}")
    axes.set(xlabel=YEARS, ylabel="Patients, by time of exit", yticks=[], xlim=(0, None))
    axes.legend(loc="lower right")
    return figure


def incidence(curves: pd.DataFrame, names: Sequence[str]) -> Figure:
    figure, axes = panels()
    for cause, label in ((1, f"Detected {names[0]}"), (2, f"Competing: {names[1]}")):
        draw_band(axes, curves[curves.cause == cause], STATUS_COLOURS[cause], label, drawstyle="steps-post")
    axes.set(xlabel=YEARS, ylabel="Cumulative incidence", ylim=(0, None), xlim=(0, curves.time.max()))
    percent_axis(axes)
    axes.legend(loc="upper left")
    return figure


def trajectories(
    observed: Mapping[Marker, pd.DataFrame], ids: Sequence[str], fitted: pd.DataFrame | None = None
) -> Figure:
    """A block of panels for each marker, and a panel for each patient."""
    rows = -(-len(ids) // 5)
    figure = Figure(figsize=(7.5, (0.9 + 0.95 * rows) * len(observed)), layout="constrained")
    blocks = figure.subfigures(len(observed), squeeze=False)[:, 0]
    for block, (marker, values) in zip(blocks, observed.items(), strict=True):
        grid = block.subplots(rows, 5, sharex=True, sharey=bool(marker.trials), squeeze=False).ravel()
        for axes, patient in zip(grid, ids, strict=False):
            own = values[values.patient_id == patient]
            axes.plot(
                own.time, own.value, "o-" if fitted is None else "o", color=INK, markersize=2.2, linewidth=0.6
            )
            if fitted is not None:
                draw_band(axes, fitted[(fitted.patient_id == patient) & (fitted.marker == marker.name)], BLUE)
            axes.set_title(patient, fontsize=7, pad=2)
            axes.tick_params(labelsize=7, length=2)
            axes.locator_params(nbins=3)
        for axes in grid[len(ids) :]:
            axes.set_axis_off()
        block.supxlabel(YEARS)
        block.supylabel(marker_label(marker.name, bool(marker.trials)))
    return figure
