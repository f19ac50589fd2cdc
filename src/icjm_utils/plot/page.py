"""One printable page for a talk between a patient and his doctor."""

import textwrap
from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.clock import dates_of
from icjm_utils.cohort.cohort import Cohort, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.settings import DAYS_IN_A_YEAR
from icjm_utils.cohort.times import MAX_YEARS, checked_protocol
from icjm_utils.errors import InputError, Seed, collecting_warnings, quoted
from icjm_utils.fit.consultation import Planner
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.plot.patient import draw_markers
from icjm_utils.plot.style import (
    GREEN,
    INK,
    ORANGE,
    YEARS,
    Figure,
    marker_label,
    natural_values,
    percent_axis,
    stamp,
    styled,
)
from icjm_utils.prediction.forecast import Forecast, risk_now
from icjm_utils.schedule.plan import Plan, evaluate_schedule, restarted_risks
from icjm_utils.schedule.search import Rule

A4 = (8.27, 11.69)
PAGE_WIDTH = 88  # characters
COLOURS = {"Personal plan": GREEN, "Clinic's protocol": ORANGE}


def _wrapped(text: str, width: int, lines: int) -> str:
    return textwrap.fill(text, width, max_lines=lines, placeholder=" ...", break_on_hyphens=False)


def _write(axes: Axes, heading: str, paragraphs: list[str], colour: str = INK, size: float = 9.5) -> None:
    axes.set_axis_off()
    axes.set_title(heading, fontweight="bold", fontsize=11, color=colour)
    axes.text(0, 1, "\n".join(paragraphs), va="top", fontsize=size, linespacing=1.4, in_layout=False)


def _in_a_hundred(risk: float) -> str:
    return "under 1" if risk < 0.005 else "over 99" if risk > 0.995 else f"{100 * risk:.0f}"


def _protocol_plan(planner: Planner, forecast: Forecast, protocol: ArrayLike, horizon: float) -> Plan:
    """It goes on at its last gap. Its test at the horizon replaces any in the half interval before."""
    times = np.r_[0, checked_protocol(protocol)]
    later = np.arange(times[-1], MAX_YEARS, times[-1] - times[-2])
    ahead = planner.outstanding(forecast, np.r_[times, later])
    ahead = [time for time in ahead if time < horizon - planner.ahead[1] / 2]
    return evaluate_schedule(forecast, [*ahead, horizon], kind=planner.kind)


def _rule_in_words(rule: Rule) -> str:
    if rule.method == "cost":
        return f"a year of delay counts as {rule.delay_price:.3g} tests"
    if rule.threshold is not None:
        return f"a test once the risk reaches {rule.threshold:.1%}"
    return "the loss of Yang et al., which hardly responds to the level of risk"


def _latest_values(forecast: Forecast, day: OnDay) -> list[str]:
    lines = []
    for data in forecast._history.markers:
        time, value = data.time[data.present], natural_values(data)[data.present]
        rows = zip(time, value, data.below[data.present], strict=True)
        said = [f"{'under ' * int(below)}{value:.3g} ({day.said(0, time)})" for time, value, below in rows]
        lines.append(f"Latest {marker_label(data.marker)}: {', '.join(said[::-1][:3]) or 'none recorded'}.")
    return lines


def _draw_plans(axes: Axes, forecast: Forecast, plans: dict[str, Plan], tests: np.ndarray) -> None:
    for (name, plan), style in zip(plans.items(), ("-", "--"), strict=True):
        curves = restarted_risks(forecast, plan)
        time, risk = (np.concatenate([curve[column] for curve in curves]) for column in ("time", "mean"))
        axes.plot(time, risk, style, color=COLOURS[name], label=name)
    [marks] = axes.plot(tests, 0 * tests, "^", color=INK, markersize=7, clip_on=False, label="Negative test")
    marks.set_in_layout(False)  # with no tests, the layout would make room for a mark in the page's corner
    axes.set(ylabel="Risk if none is found", ylim=(0, None), xlabel=YEARS)
    percent_axis(axes)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=8)


def _label_by_date(axes: Axes, entry_day: float) -> None:
    entry = mdates.date2num(dates_of(entry_day))
    first, last = mdates.num2date(entry + DAYS_IN_A_YEAR * np.array(axes.get_xlim()))
    years = np.array(MaxNLocator(12, integer=True).tick_values(first.year, last.year), int).astype(str)
    places = (mdates.date2num(years.astype("datetime64[D]")) - entry) / DAYS_IN_A_YEAR
    axes.set(xlim=axes.get_xlim(), xlabel="Date (a tick is 1 January)")
    shown = (places >= axes.get_xlim()[0]) & (places <= axes.get_xlim()[1])
    axes.set_xticks(places[shown], years[shown])


@styled
def sheet(
    fit: Fit,
    cohort: Cohort,
    patient_id: str,
    on: Any = None,
    protocol: ArrayLike = (1, 2, 4, 6, 8, 10),
    seed: Seed = 1,
    *,
    years_ahead: float = 5,
    visit_interval: float = 0.5,
    **options: Any,
) -> Figure:
    """An A4 page for one patient: his records, his risk today, and his plan beside the clinic's protocol.

    With the same arguments, its plan is that of his row in `plan_cohort`.

    Parameters
    ----------
    fit : Fit
        The model that makes the forecast.
    cohort : Cohort
        With entry dates, the page has dates. Otherwise it has years since entry.
    patient_id : str
        A patient who is under surveillance on that day.
    on : str, date or float, optional
        A date, or a number of years since entry. By default, the end of his follow-up.
    protocol : array_like, default (1, 2, 4, 6, 8, 10)
        The years since entry of the clinic's fixed tests. It goes on at its last gap.
    seed : int, default 1
        For the Monte Carlo integration over his effects.
    years_ahead : float, default 5
        How far the two plans reach. Both end with a test, so that they can be compared.
    visit_interval : float, default 0.5
        The years between visits.
    **options
        Those of `plan_schedule`.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the patient is unknown, is not under surveillance then, or has a value that cannot be used.
    """
    planner, records = Planner.of(fit, seed, years_ahead, visit_interval, options), register_of(cohort)
    name = as_text(patient_id)
    if not len(place := np.flatnonzero(records.patients.places.ids == name)):
        raise InputError(f"There is no patient {quoted(name)}. Give an id of the cohort, as text.")
    if not len((day := OnDay.of(records.take(place), on)).now):
        raise InputError(
            f"Patient {quoted(name)} is not under surveillance then: he has had an event, or has not yet "
            "joined. Give another day."
        )
    [(_, found)] = planner.consultations(day)
    if not (found.forecast and found.plan):
        raise InputError(" ".join(found.notes))
    forecast, event = found.forecast, draws_of(fit).design.event_names[0]
    tests = day.records.tests.time if day.records.tests else day.last_negative

    def listed(times: Any) -> str:
        return ", ".join(day.said(0, time) for time in times) or "none"

    markers = len(forecast._history.markers)
    heights = [1.3 + 0.25 * markers, *[2.8 / markers] * markers, 2, 1.9, 1.4]
    figure = Figure(figsize=A4, layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    top, *graphs = (figure.add_subplot(grid[row, :]) for row in range(markers + 2))
    with collecting_warnings():  # they are among the notes
        risk = {key: _in_a_hundred(value) for key, value in risk_now(forecast).items()}
        by_protocol = _protocol_plan(planner, forecast, protocol, found.plan.times[-1])
        plans = dict(zip(COLOURS, (found.plan, by_protocol), strict=True))
        draw_markers(graphs, forecast)
        _draw_plans(graphs[-1], forecast, plans, tests)
    for axes in graphs[:-1]:
        axes.sharex(graphs[-1])
    graphs[-1].set_xlim(-0.1, found.plan.times[-1] + 0.1)
    if day.records.entry_days is not None:
        _label_by_date(graphs[-1], day.records.entry_days[0])

    decision = (
        "A test is due today."
        if found.due
        else f"The next test is planned for {listed(found.plan.times[:1])}."
    )
    summary = [
        f"Risk today: {risk['mean']} in 100. That is the chance that {event} is there, not yet found. "
        f"Its 95% range for this patient is {risk['lower']} to {risk['upper']} in 100.",
        f"Entry: {day.said(0, 0)}. Negative tests since, latest first: {listed(tests[tests > 0][::-1])}.",
        *_latest_values(forecast, day),
    ]
    title = _wrapped(f"Patient {name}, on {day.said(0, forecast.now)}", 52, 2)
    top.annotate(title, (0, 1), (0, 30), "axes fraction", "offset points", fontsize=15, fontweight="bold")
    _write(top, decision, [_wrapped(text, PAGE_WIDTH, 3) for text in summary])
    for column, (title, plan) in enumerate(plans.items()):
        lines = [
            f"Tests: {listed(plan.times)}.",
            f"Expected number of tests: {plan.overall_biopsies:.1f}.",
            f"If {event} comes by then: {plan.expected_biopsies:.1f} tests, and it is found "
            f"{12 * plan.expected_delay:.0f} months late on average.",
        ]
        _write(
            figure.add_subplot(grid[-2, column]),
            title,
            [_wrapped(line, 42, 4) for line in lines],
            COLOURS[title],
        )
    fitted_on = fit.idata["posterior"].attrs.get("fitted_on", "a date that is not recorded")
    about = (
        f"Both end with a test on one date, so that they can be compared. The personal plan changes "
        f"with each new result. Its rule: {_rule_in_words(planner.rule)}."
    )
    notes = [_wrapped(text, 104, 5) for text in (" ".join(found.notes), about) if text]
    _write(figure.add_subplot(grid[-1, :]), "Notes", notes, size=8)
    origin = f"Model: {fit.label}; fitted on {fitted_on}. Patient: {cohort.label}."
    return stamp(figure, f"This is research software, and not a medical device. {origin}", margin=0.05)
