"""One look for every figure, in the colour-blind-safe palette of Okabe and Ito."""

import io
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any

import matplotlib as mpl
import matplotlib.figure
import numpy as np
import pandas as pd
import seaborn as sns
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from icjm_utils.cohort.settings import TITLES
from icjm_utils.model.families import MarkerData, untransform
from icjm_utils.model.spec import Marker

INK, GREY = "#222222", "#777777"
BLUE, SKY, GREEN, ORANGE, RED, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
STATUS_COLOURS = {0: GREY, 1: RED, 2: BLUE}
YEARS = "Years since entry"
SCALES = {"none": "{}", "log": "log {}", "log2p1": "log2({} + 1)", "sqrt": "√{}"}

STYLE: Any = {
    **sns.axes_style("ticks"),
    **sns.plotting_context("paper"),
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.06,
    "figure.figsize": (7.5, 3.4),
    "figure.labelsize": 10,
    "figure.titlesize": 11,
    "font.family": "DejaVu Sans",
    "image.cmap": "viridis",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


class Figure(matplotlib.figure.Figure):
    """One that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def styled[**Given](draw: Callable[Given, Figure]) -> Callable[Given, Figure]:
    """The style holds while the figure is made, and the user's own settings are left alone."""

    @wraps(draw)
    def drawn(*arguments: Given.args, **options: Given.kwargs) -> Figure:
        with mpl.rc_context(STYLE | {"text.parse_math": False}):  # so that a user's $x_ stays text
            return draw(*arguments, **options)

    return drawn


def png(figure: matplotlib.figure.Figure, dpi: int = 110) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=dpi)
    return content.getvalue()


def marker_label(marker: Marker) -> str:
    unit = "%" if marker.family == "binomial" else TITLES.get(marker.name, ("", ""))[1]
    return marker.title + f" ({unit})" * bool(unit)


def scale_label(marker: Marker) -> str:
    """Of the marker's transformed scale."""
    return SCALES[marker.transform].format(marker.title)


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure of that size in inches, and its axes by row and column."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def stamp_of(figure: matplotlib.figure.Figure) -> str:
    return next((str(text.get_label()) for text in figure.texts if text.get_gid() == "origin"), "")


def stamp[Drawn: matplotlib.figure.Figure](figure: Drawn, origin: str, margin: float = 0) -> Drawn:
    """Print the data's origin in a strip under the figure, in place of any that is there.

    A printed page leaves a `margin` on each side, as a share of its size.
    """
    for text in [text for text in figure.texts if text.get_gid() == "origin"]:
        text.remove()
    lines = textwrap.wrap(origin, int(17 * figure.get_figwidth() * (1 - 2 * margin)))
    strip = (0.06 + 0.13 * len(lines)) / figure.get_figheight()
    room = 1 - 2 * margin
    figure.set_layout_engine("constrained", rect=(margin, margin + strip, room, room - strip))
    look = {"fontsize": 7, "color": "#555555", "va": "bottom", "parse_math": False}
    corner = margin + 0.008, margin + 0.04 / figure.get_figheight()
    figure.text(*corner, "\n".join(lines), look, gid="origin", label=origin)
    return figure


def draw_band(
    axes: Axes, table: pd.DataFrame, colour: str, label: str | None = None, x: str = "time", **line: Any
) -> None:
    step = "post" if line.get("drawstyle") else None
    axes.fill_between(table[x], table.lower, table.upper, color=colour, alpha=0.18, linewidth=0, step=step)  # type: ignore[arg-type]
    axes.plot(table[x], table["mean"], color=colour, label=label, **line)


def draw_level(axes: Axes, marker: Marker, band: pd.DataFrame, label: str | None = None) -> None:
    """A marker's level on its natural scale, with a proportion as a percentage."""
    scale = 100 if marker.family == "binomial" else 1
    scaled = {name: scale * band[name] for name in ("mean", "lower", "upper")}
    draw_band(axes, band.assign(**scaled), BLUE, label)


def natural_values(data: MarkerData) -> np.ndarray:
    """In the user's units, with a proportion as a percentage."""
    if data.marker.family == "binomial":
        return 100 * data.value / data.trials.clip(1)
    return untransform(data.marker.transform, data.value)


def draw_measurements(
    axes: Axes, data: MarkerData, patient: int, joined: bool = False, size: float = 3
) -> None:
    """A value below a detection limit is a hollow triangle at that limit."""
    present = data.present[patient]
    time, value, below = (array[patient, present] for array in (data.time, natural_values(data), data.below))
    axes.plot(time, value, color=INK, linewidth=0.6 * joined)
    axes.plot(time[~below], value[~below], "o", color=INK, markersize=size)
    hollow = {"markersize": size + 1.5, "markerfacecolor": "white", "markeredgewidth": 0.6}
    axes.plot(time[below], value[below], "v", color=INK, **hollow)  # type: ignore[arg-type]


def draw_intervals(
    axes: Axes, x: Any, y: Any, lower: Any, upper: Any, colour: str, label: str | None = None, form: str = "o"
) -> None:
    axes.vlines(np.asarray(x), np.asarray(lower), np.asarray(upper), color=colour, linewidth=1)
    axes.plot(x, y, form, color=colour, markersize=4.5, label=label)


def legend_above(figure: matplotlib.figure.Figure, axes: Axes, columns: int = 4) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)


def percent_axis(axes: Axes, which: str = "y") -> None:
    axis = axes.yaxis if which == "y" else axes.xaxis
    axis.set_major_locator(MaxNLocator(6 if which == "y" else 5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")


def log_axis(axes: Axes, steps: tuple[float, ...] = (1,)) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_locator(NullLocator())


def say_if_started_late(figure: matplotlib.figure.Figure, start: float) -> None:
    if start > 0:
        figure.suptitle(
            f"Among those free of events at year {start:.3g}. Before then, too few are at risk.", fontsize=9
        )
