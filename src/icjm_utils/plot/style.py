"""One look for every figure, in the colour-blind-safe palette of Okabe and Ito."""

import textwrap
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

INK, GREY = "#222222", "#777777"
BLUE, SKY, GREEN, ORANGE, RED, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
STATUS_COLOURS = {0: GREY, 1: RED, 2: BLUE}
SCHEDULE_COLOURS = {"personalised": GREEN, "pass": ORANGE, "annual": PURPLE}
SCHEDULE_NAMES = {"personalised": "Personalised", "pass": "PASS", "annual": "Annual"}
SCHEME_COLOURS = {"paper": GREY, "clinic": SKY}
YEARS = "Years since entry"
_UNITS = {"psa": "PSA (ng/ml)", "positive_cores": "Core ratio (%)", "bilirubin": "Bilirubin (mg/dl)"}


def use_style() -> None:
    settings = {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "figure.constrained_layout.h_pad": 0.06,
        "figure.constrained_layout.w_pad": 0.06,
        "figure.labelsize": 10,
        "figure.titlesize": 11,
        "legend.frameon": False,
        "pdf.fonttype": 42,
        "text.parse_math": False,  # so that a user's $x_ stays text
    }
    sns.set_theme("paper", "ticks", [BLUE, ORANGE, GREEN, RED, PURPLE, SKY], font="DejaVu Sans", rc=settings)


def marker_label(name: str, binomial: bool = False) -> str:
    return _UNITS.get(name, f"{name} (%)" if binomial else name)


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 3.4), **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def stamp(figure: Figure, origin: str) -> None:
    """Print the data's origin in a strip under the figure."""
    lines = textwrap.wrap(origin, int(17 * figure.get_figwidth()))
    strip = (0.06 + 0.13 * len(lines)) / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, strip, 1, 1 - strip))
    figure.text(
        0.008, 0.04 / figure.get_figheight(), "\n".join(lines), fontsize=7, color="#555555", va="bottom"
    )


def draw_band(
    axes: Axes, table: pd.DataFrame, colour: str, label: str | None = None, x: str = "time", **line: Any
) -> None:
    step = "post" if line.get("drawstyle") else None
    axes.fill_between(table[x], table.lower, table.upper, color=colour, alpha=0.18, linewidth=0, step=step)  # type: ignore[arg-type]
    axes.plot(table[x], table["mean"], color=colour, label=label, **line)


def percent_axis(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def log_axis(axes: Axes, steps: tuple[float, ...] = (1,)) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_locator(NullLocator())
