"""A cohort before modelling, and fitted trajectories over it."""

from collections.abc import Sequence

import numpy as np

from icjm_utils.cohort.cohort import Cohort, event_names, records_of, subset
from icjm_utils.cohort.incidence import aalen_johansen, years_with_enough
from icjm_utils.cohort.records import observed_from
from icjm_utils.cohort.settings import BELOW_LIMIT, COMPETING, PRIMARY
from icjm_utils.errors import InputError, Problems, Seed, generator, quoted, require_number
from icjm_utils.fit.curves import marker_band
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.checks import check_values
from icjm_utils.model.data import histories_of
from icjm_utils.model.design import Design
from icjm_utils.model.spec_file import SpecLike, load_spec
from icjm_utils.plot.style import (
    GREY,
    INK,
    SKY,
    STATUS_COLOURS,
    YEARS,
    Figure,
    draw_band,
    draw_level,
    draw_measurements,
    marker_label,
    panels,
    percent_axis,
    say_if_started_late,
    stamp,
    styled,
)
from icjm_utils.validation.predictive import Fitted


def _chosen(cohort: Cohort, patients: int | Sequence[str], seed: Seed) -> Cohort:
    ids = records_of(cohort).patients.places.ids
    if isinstance(patients, int | np.integer):
        require_number("patients", patients, 1, 200, whole=True)
        return subset(cohort, generator(seed).permutation(ids)[:patients])
    if unknown := [patient for patient in patients if patient not in ids] or not len(patients):
        raise InputError(
            f"patients has {quoted(unknown)}. Give a number, or a list of the cohort's ids as text."
        )
    return subset(cohort, list(patients))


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
    rows, names = _chosen(cohort, patients, seed).patients, event_names(cohort)
    rows = rows.sort_values("exit_time").assign(row=np.arange(len(rows)))
    figure, axes = panels(size=(7.5, 4.2))
    joined = rows.get("observed_from", 0 * rows.exit_time)
    rows["free_until"] = np.maximum(joined, rows.last_negative)
    if joined.any():
        axes.hlines(rows.row, 0, joined, color=SKY, linewidth=0.8, label="Not yet in the cohort")
    axes.hlines(rows.row, joined, rows.free_until, color=INK, label=f"No {names[0]} found")
    untested = rows[(rows.status != PRIMARY) & (rows.free_until < rows.exit_time)]
    found, competing = rows[rows.status == PRIMARY], rows[rows.status == COMPETING]
    exact = found[found.last_negative == found.exit_time]
    within = found[found.last_negative < found.exit_time]
    if len(untested):
        label = "Followed, not tested again"
        axes.hlines(untested.row, untested.free_until, untested.exit_time, GREY, ":", label=label)
    if len(within):
        label = f"Interval that holds {names[0]}"
        axes.hlines(
            within.row, within.last_negative, within.exit_time, STATUS_COLOURS[1], linewidth=3.5, label=label
        )
    for exits, status, form in ((exact, PRIMARY, "o"), (competing, COMPETING, "D")):
        if len(exits):
            label = f"Exit by {names[status - 1]}"
            axes.plot(exits.exit_time, exits.row, form, color=STATUS_COLOURS[status], label=label)
    axes.set(xlabel=YEARS, ylabel="Patients, by time of exit", yticks=[], xlim=(0, None))
    axes.legend(loc="lower right")
    return stamp(figure, cohort.label)


@styled
def incidence(cohort: Cohort) -> Figure:
    """The Aalen-Johansen cumulative incidence of each recorded event, with 95% confidence bands.

    Parameters
    ----------
    cohort : Cohort
        An event that tests find is dated by its detection. A patient who joined late is at risk from then.
        The curves start once 10 patients are at risk, or half of the most who ever are.

    Returns
    -------
    Figure
    """
    patients, names = records_of(cohort).patients.values, event_names(cohort)
    joined = observed_from(records_of(cohort))
    times = years_with_enough(patients["exit_time"], joined, 0.99)
    curves = aalen_johansen(patients["exit_time"], patients["status"], times, joined)
    causes = [PRIMARY, COMPETING][: 1 + (COMPETING in patients["status"])]
    figure, grid = panels(1, len(causes), size=(7.5, 3.2), sharey=True, squeeze=False)
    for axes, cause in zip(grid[0], causes, strict=True):
        draw_band(axes, curves[curves.cause == cause], STATUS_COLOURS[cause], drawstyle="steps-post")
        axes.set(xlabel=YEARS, title=f"Recorded {names[cause - 1]}", xlim=(0, times[-1]))
    grid[0, 0].set(ylabel="Cumulative incidence", ylim=(0, None))
    percent_axis(grid[0, 0])
    say_if_started_late(figure, times[0])
    return stamp(figure, cohort.label)


def _plain_design(cohort: Cohort, spec: SpecLike | None) -> Design:
    """Enough of a model to lay the markers out: the one given, or every column of numbers as it is."""
    visits, flat = cohort.measurements.iloc[:, 2:], {"basis": "polynomial", "degree": 0}
    markers = {
        name: {"family": "gaussian"}
        for name in visits.select_dtypes("number")
        if not name.endswith(BELOW_LIMIT)
    }
    if spec is not None:
        kept = ("family", "df", "trials")
        markers = {
            m.name: {name: value for name, value in m.to_dict().items() if name in kept}
            for m in load_spec(spec).markers
        }
    plain = load_spec({"markers": {name: entry | {"time": flat} for name, entry in markers.items()}})
    design, problems = Design(plain, time_knots={}, hazard_knots=(0, 1), levels={}, spread={}), Problems()
    check_values(design.spec, records_of(cohort), problems)
    problems.raise_any()
    return design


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
    design = _plain_design(some, spec) if fit is None else draws_of(fit).design
    markers, rows, people = histories_of(design, records_of(some)).markers, -(-len(some) // 5), some.patients
    figure = Figure(figsize=(7.5, (0.9 + 0.95 * rows) * len(markers)), layout="constrained")
    for number, block in enumerate(figure.subfigures(len(markers), squeeze=False)[:, 0]):
        marker = markers[number].marker
        grid = block.subplots(rows, 5, sharex=True, sharey=marker.family == "binomial", squeeze=False).ravel()
        for i, axes in enumerate(grid[: len(some)]):
            draw_measurements(axes, markers[number], i, joined=fitted is None, size=2.2)
            if fitted:
                times, shifts = np.linspace(0, people.exit_time[i], 80), markers[number].shifts[[i]]
                draw_level(axes, marker, marker_band(design, number, fitted.coefficients[i], shifts, times))
            axes.set_title(people.patient_id[i], fontsize=7, pad=2)
            axes.tick_params(labelsize=7, length=2)
            axes.locator_params(nbins=3)
        for axes in grid[len(some) :]:
            axes.set_axis_off()
        block.supxlabel(YEARS)
        block.supylabel(marker_label(marker))
    return stamp(figure, cohort.label if fit is None else joint_label(fit, cohort))


def joint_label(fit: Fit, cohort: Cohort) -> str:
    return fit.label if cohort.label in fit.label else f"{cohort.label}; under the model of {fit.label}"
