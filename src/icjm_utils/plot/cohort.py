"""A cohort before modelling, and whether a fit reproduces it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.describe import aalen_johansen, years_with_enough
from icjm_utils.cohort.records import observed_from
from icjm_utils.cohort.settings import BELOW_LIMIT, COMPETING, PRIMARY
from icjm_utils.errors import Problems, require_number
from icjm_utils.fit.fit import Fit
from icjm_utils.model.checks import check_values
from icjm_utils.model.data import histories_of
from icjm_utils.model.design import Design
from icjm_utils.model.spec import Marker, SpecLike, load_spec
from icjm_utils.plot import style
from icjm_utils.plot.style import BLUE, GREY, INK, STATUS_COLOURS, YEARS, Figure, panels, stamp, styled
from icjm_utils.runs import Seed, generator
from icjm_utils.validation.predictive import Fitted, check_events, marker_band

MOST_POINTS = 3000


def _chosen(cohort: Cohort, patients: int | Sequence[str], seed: Seed) -> Cohort:
    ids = records_of(cohort).ids
    if isinstance(patients, int | np.integer):
        require_number("patients", patients, 1, 200, whole=True)
        return cohort.subset(generator(seed).permutation(ids)[:patients])
    return cohort.subset(patients)


@styled
def timelines(cohort: Cohort, patients: int | Sequence[str] = 40, seed: Seed = 1) -> Figure:
    """What is known of the time of each patient's event, as a line for each.

    Parameters
    ----------
    cohort : Cohort
        From `read_cohort` or `Cohort`.
    patients : int or list of str, default 40
        How many to pick at random, up to 200, or their ids.
    seed : int, default 1
        For that choice.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If an id is not in the cohort.
    """
    some, names = _chosen(cohort, patients, seed), records_of(cohort).settings.event_names
    rows = some.patients
    rows = rows.sort_values("exit_time").assign(row=np.arange(len(rows)))
    figure, [[axes]] = panels(1, 1, 7.5, 4.2)
    joined = rows.get("observed_from", 0 * rows.exit_time)
    rows["free_until"] = np.maximum(joined, rows.last_negative)
    if joined.any():
        axes.hlines(rows.row, 0, joined, color=style.SKY, linewidth=0.8, label="Not yet in the cohort")
    axes.hlines(rows.row, joined, rows.free_until, color=INK, label=f"No {names[0]} found")
    untested = rows[(rows.status != PRIMARY) & (rows.free_until < rows.exit_time)]
    found, competing = rows[rows.status == PRIMARY], rows[rows.status == COMPETING]
    exact = found[found.last_negative == found.exit_time]
    within = found[found.last_negative < found.exit_time]
    if len(untested):
        label = "Followed, not tested again"
        axes.hlines(untested.row, untested.free_until, untested.exit_time, GREY, ":", label=label)
    if len(within):
        label, colour = f"Interval that holds {names[0]}", STATUS_COLOURS[PRIMARY]
        axes.hlines(within.row, within.last_negative, within.exit_time, colour, lw=3.5, label=label)
    for exits, status, form in ((exact, PRIMARY, "o"), (competing, COMPETING, "D")):
        if len(exits):
            label = f"Exit by {names[status - 1]}"
            axes.plot(exits.exit_time, exits.row, form, color=STATUS_COLOURS[status], label=label)
    if scans := records_of(some).scans:
        for result, own in scans.frame().merge(rows[["patient_id", "row"]]).groupby("result"):
            fill = style.ORANGE if result == "suspicious" else "white"
            axes.plot(own.time, own.row, "s", label=f"Scan: {result}", mfc=fill, mec=INK, mew=0.5, ms=3.5)
    axes.set(xlabel=YEARS, ylabel="Patients, by time of exit", yticks=[], xlim=(0, None))
    axes.legend(loc="lower right")
    return stamp(figure, cohort.label)


@styled
def incidence(cohort: Cohort) -> Figure:
    """The Aalen-Johansen cumulative incidence of each recorded event, with 95% bands and the numbers at risk.

    Parameters
    ----------
    cohort : Cohort
        An event that tests find is dated by its detection. A patient who joined late is at risk from then.
        The curves start once 10 patients are at risk, or half of the most who ever are.

    Returns
    -------
    Figure
    """
    patients, names = records_of(cohort).patients.values, records_of(cohort).settings.event_names
    joined = observed_from(records_of(cohort))
    times = years_with_enough(patients["exit_time"], joined, 0.99)
    curves = aalen_johansen(patients["exit_time"], patients["status"], times, joined)
    causes = [PRIMARY, COMPETING][: 1 + (COMPETING in patients["status"])]
    figure, grid = panels(1, len(causes), 7.5, 3.2, sharey=True)
    for axes, cause in zip(grid[0], causes, strict=True):
        style.draw_band(axes, curves[curves.cause == cause], STATUS_COLOURS[cause], drawstyle="steps-post")
        axes.set(title=f"Recorded {names[cause - 1]}", xlim=(0, times[-1]))
        ticks = [tick for tick in axes.get_xticks() if 0 <= tick <= times[-1]]
        at_risk = [np.sum((joined <= tick) & (patients["exit_time"] >= tick)) for tick in ticks]
        axes.set_xticks(ticks, [f"{tick:g}\n({count:,})" for tick, count in zip(ticks, at_risk, strict=True)])
        axes.set_xlabel(f"{YEARS} (number at risk)")
    grid[0, 0].set(ylabel="Cumulative incidence", ylim=(0, None))
    style.percent_axis(grid[0, 0])
    style.say_if_started_late(figure, times[0])
    return stamp(figure, cohort.label)


def _plain_design(cohort: Cohort, spec: SpecLike | None) -> Design:
    """Enough of a model to lay the markers out: the one given, or every column of numbers as it is."""
    visits, flat = cohort.measurements.iloc[:, 2:], {"basis": "polynomial", "degree": 0}
    numbers = [name for name in visits.select_dtypes("number") if not name.endswith(BELOW_LIMIT)]
    markers = {name: {"family": "gaussian"} for name in numbers}
    if spec is not None:
        kept = ("family", "df", "trials")
        given = load_spec(spec).to_dict()["markers"]
        markers = {name: {what: own[what] for what in kept if what in own} for name, own in given.items()}
    plain = load_spec({"markers": {name: entry | {"time": flat} for name, entry in markers.items()}})
    Problems.raise_from(check_values, plain, records_of(cohort))
    return Design(plain, time_knots={}, hazard_knots=(0, 1), levels={}, spread={})


@styled
def trajectories(
    cohort: Cohort,
    fit: Fit | None = None,
    patients: int | Sequence[str] = 20,
    seed: Seed = 1,
    *,
    spec: SpecLike | None = None,
) -> Figure:
    """The measurements, in a panel for each patient and marker.

    Parameters
    ----------
    cohort : Cohort
        From `read_cohort` or `Cohort`.
    fit : Fit, optional
        With one, each panel has the patient's level given his whole record, and its 95% band.
    patients : int or list of str, default 20
        How many to pick at random, up to 200, or their ids.
    seed : int, default 1
        For that choice, and for the patients' effects.
    spec : str, path, dict or model, optional
        Without a fit, it says which columns are the markers. By default every column of numbers is one.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If an id is not in the cohort, or the cohort lacks what the model needs.
    """
    some = _chosen(cohort, patients, seed)
    fitted = None if fit is None else Fitted.of(fit, some, generator(seed))
    design = fitted.parameters.design if fitted else _plain_design(some, spec)
    markers, rows, people = histories_of(design, records_of(some)).markers, -(-len(some) // 5), some.patients
    figure = Figure(figsize=(7.5, (0.9 + 0.95 * rows) * len(markers)), layout="constrained")
    for number, block in enumerate(figure.subfigures(len(markers), squeeze=False)[:, 0]):
        marker = markers[number].marker
        grid = block.subplots(rows, 5, sharex=True, sharey=marker.family == "binomial", squeeze=False).ravel()
        for i, axes in enumerate(grid[: len(some)]):
            style.draw_measurements(axes, markers[number], i, joined=fitted is None, size=2.2)
            if fitted:
                times, shifts = np.linspace(0, people.exit_time[i], 80), markers[number].shifts[[i]]
                level = marker_band(design, number, fitted.coefficients[i], shifts, times)
                style.draw_level(axes, marker, level)
            axes.set_title(people.patient_id[i], fontsize=7, pad=2)
            axes.tick_params(labelsize=7, length=2)
            axes.locator_params(nbins=3)
        for axes in grid[len(some) :]:
            axes.set_axis_off()
        block.supxlabel(YEARS)
        block.supylabel(style.marker_label(marker))
    return stamp(figure, cohort.label if fit is None else joint_label(fit, cohort))


def joint_label(fit: Fit, cohort: Cohort) -> str:
    return fit.label if cohort.label in fit.label else f"{cohort.label}; under the model of {fit.label}"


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
    figure, grid = panels(1, len(measured), min(3.5 + 2.5 * len(measured), 10), 3.4)
    for axes, (number, marker) in zip(grid[0], measured.items(), strict=True):
        for place, (_, rows) in enumerate(fitted.check_marker(number, rng).groupby("statistic")):
            style.draw_band(axes, rows, BLUE, None if place else "Replicated, with its 95% band")
            axes.plot(rows.time, rows.observed, "o", color=INK, ms=4, label=None if place else "Observed")
        title = "Mean share" if marker.family == "binomial" else "10th, 50th and 90th percentiles"
        axes.set(xlabel=YEARS, ylabel=style.scale_label(marker), title=title)
    style.legend_above(figure, grid[0, 0])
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
    figure, grid = panels(1, curves.cause.nunique(), 7.5, 3.4, sharey=True)
    for axes, (cause, rows) in zip(grid[0], curves.groupby("cause"), strict=True):
        style.draw_band(axes, rows, STATUS_COLOURS[cause], "Replicated")
        axes.plot(rows.time, rows.observed, color=INK, label="Observed")
        axes.set(xlabel=YEARS, title=f"Recorded {names[cause - 1]}")
        axes.legend(loc="upper left")
    grid[0, 0].set_ylabel("Cumulative incidence")
    style.percent_axis(grid[0, 0])
    style.say_if_started_late(figure, curves.time.min())
    if records_of(cohort).has_scans:
        caveat = "Scans do not prompt the new patients' tests, so fewer of their cases are found."
        figure.supxlabel(caveat, size=9)
    return stamp(figure, joint_label(fit, cohort))


def _scatter(axes: Axes, x: np.ndarray, residual: np.ndarray, colour: str) -> None:
    """The points, and in up to eight groups their means with 95% intervals."""
    shown = slice(None, None, 1 + len(x) // MOST_POINTS)
    axes.plot(x[shown], residual[shown], ".", color=GREY, markersize=2, alpha=0.4, rasterized=True)
    eighths = np.unique(np.quantile(x, np.arange(1, 8) / 8))
    groups = pd.DataFrame({"x": x, "y": residual}).groupby(np.searchsorted(eighths, x))
    means, errors = groups.mean(), 1.96 * groups.y.sem()
    axes.axhline(0, color=INK, linewidth=0.7)
    style.draw_intervals(axes, means.x, means.y, means.y - errors, means.y + errors, colour)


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
    figure, grid = panels(len(measured) + 1, 2, 7.5, 0.4 + 2.4 * (len(measured) + 1))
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
        first = design.spec.markers[0]
        label = f"Fitted {style.scale_label(first)} at entry" + ("" if first.continuous else " (link scale)")
        title = f"Events: {design.event_names[cause]}"
        grid[-1, cause].set(xlabel=label, ylabel="Martingale residual", title=title)
    grid[-1, 1].set_visible(design.n_causes == 2)
    return stamp(figure, joint_label(fit, cohort))
