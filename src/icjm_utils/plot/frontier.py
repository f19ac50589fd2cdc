"""What policies of testing cost, in tests and in delay."""

import pandas as pd

from icjm_utils.errors import InputError
from icjm_utils.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    Figure,
    legend_above,
    panels,
    stamp,
    styled,
)
from icjm_utils.validation.frontier import READ_AT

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
    "pass": ("PASS", ORANGE, "s"),
    "annual": ("Annual", PURPLE, "s"),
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


@styled
def policies(table: pd.DataFrame, test: str = "biopsies") -> Figure:
    """Tests against delay under each policy, above its saving on the best fixed schedule.

    Parameters
    ----------
    table : DataFrame
        From `compare_policies`. The intervals are 95% Monte Carlo intervals.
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
    size = min(4.5 + 2 * len(yardsticks), 9.5), 6.4
    figure, grid = panels(2, len(yardsticks), size=size, sharex="col", sharey="row", squeeze=False)
    for (top, bottom), yardstick in zip(grid.T, yardsticks, strict=True):
        own = table[table.yardstick == yardstick]
        marked = own.mean_delay[own.policy.isin(POLICIES) & ~own.policy.duplicated(keep=False)]
        own = own[own.mean_delay.between(0.6 * marked.min(), 1.6 * marked.max())]
        for policy, (label, colour, form) in POLICIES.items():
            if len(rows := own[own.policy == policy].sort_values("mean_delay")):
                look = {"color": colour, "markersize": 3 if "-" in form else 6}
                errors = 1.96 * rows.percent_saved_mcse.fillna(0)
                top.plot(rows.mean_delay, rows.mean_biopsies, form, label=label, **look)
                bottom.errorbar(rows.mean_delay, rows.percent_saved, errors, fmt=form, elinewidth=0.7, **look)
        top.set_title(YARDSTICK_TITLES[yardstick])
        bottom.set_xlabel("Mean delay (years)")
    grid[0, 0].set_ylabel(f"Mean {test} after entry")
    grid[1, 0].set_ylabel("Saved on the best fixed schedule (%)")
    legend_above(figure, grid[0, 0], 3 if len(yardsticks) > 1 else 2)
    return stamp(figure, origin)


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
    if not isinstance(table, pd.DataFrame) or not {"policy", "mean_tests", "percent_late_lower"} <= set(
        table
    ):
        raise InputError("Give the table that replay_policies returned.")
    figure, axes = panels(size=(7.5, 4.4))
    for policy, (label, colour, form) in REPLAYED.items():
        if len(rows := table[table.policy == policy].sort_values("mean_tests")):
            size = 10 if policy == "recorded" else 3
            axes.plot(
                rows.mean_tests, rows.percent_late, form, color=colour, label=label, ms=size, clip_on=False
            )
        if policy in ("gap", "risk"):
            band = rows.mean_tests, rows.percent_late_lower, rows.percent_late_upper
            axes.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
    axes.set(
        xlabel=f"Mean {test} for each patient", ylabel="Cases found late (%)", xlim=(0, None), ylim=(0, 100)
    )
    axes.legend(title="Lower is better")
    return stamp(figure, table.attrs.get("label", "Origin not stated"))
