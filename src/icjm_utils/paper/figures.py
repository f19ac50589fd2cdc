"""The simulation study, the comparison of policies and the validation."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from icjm_utils.plot import style
from icjm_utils.plot.style import BLUE, GREEN, GREY, INK, RED, SKY, YEARS, log_axis, panels, percent_axis

_BOXES = {"whis": (2.5, 97.5), "showfliers": False, "width": 0.6, "linecolor": INK, "saturation": 1}
_POLICIES = {
    "threshold": ("The paper's threshold rule", GREEN, "o-"),
    "exact": ("Exact search, the paper's loss", SKY, "v-"),
    "cost": ("Cost-optimal, personalised", BLUE, "D-"),
    "cost_psa_only": ("Cost-optimal, PSA alone", BLUE, "D-"),
    "cost_with_cores": ("Cost-optimal, PSA and core ratio", RED, "o-"),
    "best_fixed": ("Best fixed schedule", GREY, "^--"),
    "pass": ("PASS", style.SCHEDULE_COLOURS["pass"], "s"),
    "annual": ("Annual", style.SCHEDULE_COLOURS["annual"], "s"),
}


def schedules(patients: pd.DataFrame) -> Figure:
    """Figure 5, with a row for each scheme."""
    columns = (
        ("progressed", "biopsies", "Biopsies, progressed"),
        ("not_progressed", "biopsies", "Biopsies, not progressed"),
        ("progressed", "delay", "Delay (years), progressed"),
    )
    figure, grid = panels(
        patients.scheme.nunique(), 3, size=(9, 4.2), sharex="col", sharey=True, squeeze=False
    )
    for row, (scheme, rows) in zip(grid, patients.groupby("scheme", sort=False), strict=True):
        for axes, (group, value, label) in zip(row, columns, strict=True):
            shown = rows[rows.group == group]
            sns.boxplot(
                shown,
                x=value,
                y="schedule",
                hue="schedule",
                palette=style.SCHEDULE_COLOURS,
                medianprops={"linewidth": 2.5},
                ax=axes,
                **_BOXES,
            )
            axes.set(xlabel=label, ylabel=f"{scheme} scheme")
            axes.set_yticks(range(3), style.SCHEDULE_NAMES.values())
    return figure


def prediction_errors(errors: pd.DataFrame) -> Figure:
    """Figure S3."""
    figure, axes = panels()
    axes.axhline(0, color=INK, linewidth=0.7)
    sns.boxplot(
        errors,
        x="landmark",
        y="error",
        hue="scheme",
        palette=style.SCHEME_COLOURS,
        gap=0.15,
        ax=axes,
        **_BOXES,
    )
    axes.set(xlabel="Year of the forecast", ylabel="True minus estimated two-year risk")
    axes.legend(title="Scheme", loc="lower left")
    return figure


def hazards(table: pd.DataFrame) -> Figure:
    """Figure S4."""
    figure, grid = panels(
        2, table.scheme.nunique(), size=(7.5, 5.6), sharex=True, sharey="row", squeeze=False
    )
    for row, curve, label in zip(
        grid, ("baseline", "average_patient"), ("Baseline hazard", "Average patient's hazard"), strict=True
    ):
        for axes, (scheme, rows) in zip(
            row, table[table.curve == curve].groupby("scheme", sort=False), strict=True
        ):
            fits = rows.pivot(index="time", columns="replicate", values="estimate")
            axes.plot(np.exp(fits), color=GREY, linewidth=0.4, alpha=min(0.7, 0.15 + 4 / fits.shape[1]))
            axes.plot(np.exp(fits.mean(axis=1)), color=INK, linewidth=1.6, label="Mean of the fits")
            axes.plot(
                np.exp(rows.groupby("time").truth.first()), "--", color=RED, linewidth=1.6, label="Truth"
            )
            axes.set(title=f"{scheme} scheme", xlabel=YEARS, ylabel=f"{label} (per year)")
            log_axis(axes, (1, 3))
            axes.label_outer()
    grid[0, 0].legend(loc="lower right")
    return figure


def frontier(table: pd.DataFrame, marked: tuple[str, str] | None = None) -> Figure:
    figure, axes = panels(size=(7, 4.6))
    for policy in [name for name in _POLICIES if name in set(table.policy)]:
        (label, colour, form), rows = (
            _POLICIES[policy],
            table[table.policy == policy].sort_values("mean_delay"),
        )
        errors = rows.mean_biopsies_mcse.fillna(0), rows.mean_delay_mcse.fillna(0)
        axes.errorbar(
            rows.mean_delay,
            rows.mean_biopsies,
            *errors,
            form,
            color=colour,
            label=label,
            markersize=4.5,
            elinewidth=0.7,
        )
    for row in table[[pair == marked for pair in zip(table.policy, table.setting, strict=True)]].itertuples():
        axes.annotate(
            "The paper's settings",
            (row.mean_delay, row.mean_biopsies),
            (25, 28),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": INK},
        )
    axes.set(
        xlabel="Mean delay among those who progress (years)",
        ylabel="Mean biopsies after entry, over everyone",
    )
    axes.legend()
    return figure


def calibration(table: pd.DataFrame) -> Figure:
    figure, grid = panels(
        1, table.landmark.nunique(), size=(8.5, 3.2), sharex=True, sharey=True, squeeze=False
    )
    for axes, (landmark, rows) in zip(grid[0], table.groupby("landmark"), strict=True):
        axes.axline((0, 0), slope=1, color=INK, linewidth=0.6)
        for (model, points), colour, form in zip(rows.groupby("model"), (RED, GREY), ("o", "s"), strict=True):
            axes.errorbar(
                points.predicted,
                points.observed,
                1.96 * points.se,
                fmt=form,
                color=colour,
                label=model.capitalize(),
                markersize=4,
                elinewidth=0.8,
            )
        axes.set(title=f"From year {landmark:g}", xlabel="Predicted risk")
        percent_axis(axes)
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    grid[0, 0].set_ylabel("Estimated share of cases")
    grid[0, 0].legend(loc="upper left")
    return figure


def shortcuts(table: pd.DataFrame) -> Figure:
    """`table` has the bias in incidence by `year`."""
    figure, axes = panels()
    axes.axhline(0, color=INK, linewidth=0.7)
    looks = zip((GREEN, RED, BLUE, GREY), ("o-", "s-", "v-", "^--"), strict=True)
    for (method, rows), (colour, form) in zip(table.groupby("method", sort=False), looks, strict=True):
        axes.errorbar(
            rows.year,
            100 * rows.bias,
            196 * rows.mcse.fillna(0),
            fmt=form,
            color=colour,
            label=method,
            elinewidth=0.8,
        )
    axes.set(xlabel=YEARS, ylabel="Bias in incidence (percentage points)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
