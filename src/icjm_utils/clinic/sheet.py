"""One printable page for a talk between a patient and his doctor."""

import datetime as dt
import textwrap
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from icjm_utils.clinic.consultation import Consultation, Consulting
from icjm_utils.clinic.policy import PASS_PROTOCOL, ClinicPolicy
from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.cohort import Cohort, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.settings import DAYS_IN_A_YEAR
from icjm_utils.cohort.times import dates_of
from icjm_utils.errors import InputError, collecting_warnings, quoted
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.model.covariates import recorded
from icjm_utils.plot.patient import draw_markers
from icjm_utils.plot.style import GREEN, INK, ORANGE, YEARS, Figure, percent_axis, stamp, styled
from icjm_utils.runs import Seed
from icjm_utils.schedule.plan import Plan, evaluate_schedule, restarted_risks

WIDTH, HEIGHT, MARGIN = 8.27, 11.69, 0.6  # A4, in inches
CAUTION = "This is research software, and not a medical device."
COLOURS = {"Personal plan": GREEN, "Clinic's protocol": ORANGE}


@cache
def _font_with(sign: str) -> str:
    """The name of an installed font that has this character, if any."""
    if sign.isascii() and sign.isprintable():
        return "DejaVu Sans"
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name))
    plain = [font for font in fonts if (font.style, font.weight) == ("normal", 400)]
    having = (font.name for font in plain if font_manager.get_font(font.fname).get_char_index(ord(sign)))
    return next((name for name in having if "Last Resort" not in name), "")


def _write(
    figure: Figure, top: float, text: str, size: float = 9.5, column: int | None = None, **look: Any
) -> float:
    """Wrapped to the page or to one of its two columns, from `top` inches down. Gives where it ends.

    A character that no font has is written as its code, so that no id is a row of boxes.
    """
    text = "".join(sign if _font_with(sign) else f"[U+{ord(sign):04X}]" for sign in " ".join(text.split()))
    fonts = ["DejaVu Sans", *sorted(set(map(_font_with, text)) - {"DejaVu Sans"})]
    room = (WIDTH - 2 * MARGIN) * (1 if column is None else 0.47) * (1 if len(fonts) == 1 else 0.6)
    letters = int(room * (90 if look else 130) / size)
    lines = textwrap.wrap(text, letters, max_lines=6, break_on_hyphens=False)
    corner = (WIDTH / 2 + 0.1 if column else MARGIN) / WIDTH, 1 - top / HEIGHT
    figure.text(*corner, "\n".join(lines), size=size, va="top", family=fonts, linespacing=1.3, **look)
    return top + (1.3 * len(lines) + 0.35) * size / 72


def _in_a_hundred(risk: float) -> str:
    return "under 1" if risk < 0.005 else "over 99" if risk > 0.995 else f"{100 * risk:.0f}"


def _records_in_words(consulting: Consulting, day: OnDay, found: Consultation) -> list[str]:
    """For the day of one patient."""
    tests = day.records.tests.time if day.records.tests else day.last_negative
    negatives = ", ".join(day.said(0, time) for time in tests[tests > 0][::-1]) or "none"
    lines = [f"Entry: {day.said(0, 0)}. Negative {consulting.tests} since, latest first: {negatives}."]
    if not np.isnan(day.awaited[0]):
        when = day.said(0, day.awaited[0])
        lines.append(f"Awaited: the {consulting.test} of {when}. The plans assume that it is negative.")
    if day.records.scans and len(scans := day.records.scans.frame()[::-1]):
        listed = ", ".join(f"{scan.result} ({day.said(0, scan.time)})" for scan in scans[:6].itertuples())
        unused = "" if consulting.fit.spec.scans else " The risk does not allow for them."
        lines.append(f"Scans, latest first: {listed}.{unused}")
    for own in found.readings:
        said = [f"{own.said(row)} ({day.said(0, own.time[row])})" for row in range(len(own.time))[::-1][:3]]
        lines.append(f"Latest {own.marker.title}: {', '.join(said) or 'none recorded'}.")
    used = []
    for name, entry in {entry.column: entry for entry in consulting.fit.spec.covariates}.items():
        value = ["not recorded", *recorded(entry, day.records).values][-1]
        used.append(f"{name.replace('_', ' ')} {value if isinstance(value, str) else format(value, '.5g')}")
    return lines + [f"The risk also rests on: {', '.join(used)}."] * bool(used)


def _label_by_date(axes: Axes, entry_day: float) -> None:
    first, last = dates_of(entry_day + DAYS_IN_A_YEAR * np.array(limits := axes.get_xlim())).year
    years = range(first + 1, last + 1, 1 + (last - first) // 12)
    places = [(dt.date(year, 1, 1).toordinal() - entry_day) / DAYS_IN_A_YEAR for year in years]
    axes.set_xticks(places, list(map(str, years)))
    axes.set(xlim=limits, xlabel="Date (a tick is 1 January)")


def _draw(figure: Figure, top: float, day: OnDay, found: Consultation, plans: dict[str, Plan]) -> None:
    assert found.forecast
    frame = {"top": 1 - top / HEIGHT, "bottom": 1 - 8.3 / HEIGHT, "left": 0.14, "right": 0.92, "hspace": 0.15}
    *_, axes = graphs = figure.subplots(len(found.readings) + 1, sharex=True, gridspec_kw=frame)
    draw_markers(graphs, found.forecast)
    for (name, plan), style in zip(plans.items(), ("-", "--"), strict=True):
        curves = restarted_risks(found.forecast, plan)
        time, risk = (np.concatenate([curve[column] for curve in curves]) for column in ("time", "mean"))
        axes.plot(time, risk, style, color=COLOURS[name], label=name)
    tests = day.records.tests.time if day.records.tests else day.last_negative
    axes.plot(tests, 0 * tests, "^", color=INK, markersize=7, clip_on=False, label="Negative result")
    axes.set(ylabel="Risk if none is found", ylim=(0, None), xlabel=YEARS, xlim=(-0.1, time[-1] + 0.1))
    percent_axis(axes)
    axes.legend(loc="upper left", fontsize=8)
    if day.records.entry_days is not None:
        _label_by_date(axes, day.records.entry_days[0])


def _beside_protocol(consulting: Consulting, day: OnDay, found: Consultation) -> dict[str, Plan]:
    """Both end with a test on one date, which replaces any of the protocol's in the half interval before."""
    assert found.plan and found.forecast
    policy, horizon, awaited = consulting.policy, found.plan.times[-1], day.awaited[~np.isnan(day.awaited)]
    ahead = policy.unserved(policy.continued, max([found.forecast.last_negative, *awaited])).clip(day.now[0])
    ahead = ahead[(ahead == ahead[0]) | (ahead > ahead[0] + policy.interval / 2)]
    times = [*awaited, *ahead[ahead < horizon - policy.interval / 2], horizon]
    then = replace(found.forecast, now=min(times[0], found.forecast.now))  # an awaited test has been done
    return dict(zip(COLOURS, (found.plan, evaluate_schedule(then, times, kind=policy.kind)), strict=True))


def _compare(figure: Figure, consulting: Consulting, day: OnDay, plans: dict[str, Plan]) -> None:
    tests, event = consulting.tests, consulting.event
    for column, (title, plan) in enumerate(plans.items()):
        to_do = np.unique(plan.times[~(plan.times <= day.awaited[0])].clip(day.now[0]))
        dates = ", ".join(day.said(0, time) for time in to_do)
        late = f"If {event} comes by then, it is found {12 * plan.expected_delay:.0f} months late on average."
        top = _write(figure, 8.95, title, 11, column, weight="bold", color=COLOURS[title])
        top = _write(figure, top, f"{tests.capitalize()}: {dates}.", column=column)
        _write(figure, top, f"Expected number of {tests}: {plan.overall_biopsies:.1f}. {late}", column=column)
    ending = f"Both end with a {consulting.test} on one date, so that they can be compared."
    _write(figure, 10.55, f"{ending} The personal plan changes with each new result.", 8)


@styled
def page(consulting: Consulting, place: int, found: Consultation, origin: str) -> Figure:
    figure, day = Figure(figsize=(WIDTH, HEIGHT)), consulting.day.take(np.array([place]))
    [name], today, for_review = day.records.ids, day.said(0, day.now[0]), found.action == "review"
    size = 15 if len(name) < 30 else 10
    top = _write(figure, MARGIN, f"Patient {name[:250]}, on {today}", size, weight="bold")
    heading = "Your clinic will look at your records before it advises you." if for_review else found.reason
    top = _write(figure, top + 0.05, heading, 11, weight="bold")
    if remarks := [found.reason] * for_review + found.notes:
        top = _write(figure, top, f"For the clinician: {' '.join(remarks)}")
    if found.plan:
        mean, lower, upper = (_in_a_hundred(found.risk[name]) for name in ("mean", "lower", "upper"))
        risk = (
            f"Risk today: {mean} in 100. That is the chance that {consulting.event} is there, not yet "
            f"found. Its 95% range is {lower} to {upper} in "
            f"100.{' For the reason above, it may be wrong.' * for_review}"
        )
        for text in (risk, *_records_in_words(consulting, day, found)):
            top = _write(figure, top + 0.03, text)
        with collecting_warnings():  # the list's key has them
            plans = _beside_protocol(consulting, day, found)
            _draw(figure, min(top + 0.25, 6), day, found, plans)
        _compare(figure, consulting, day, plans)
    fitted_on = consulting.fit.idata["posterior"].attrs.get("fitted_on")
    model = consulting.fit.label + (f"; fitted on {fitted_on}" if fitted_on else "")
    stamp(figure, f"{CAUTION} Model: {model}. Patient: {origin}.", margin=0.055)
    figure.set_layout_engine("none")
    return figure


def sheet(
    fit: Fit,
    cohort: Cohort,
    patient_id: str,
    on: Any = None,
    protocol: ArrayLike = PASS_PROTOCOL,
    seed: Seed = 1,
    *,
    years_ahead: float = 5,
    visit_interval: float = 0.5,
    **options: Any,
) -> Figure:
    """An A4 page for one patient: the advice and its reason, his records, and his plan beside the protocol.

    With the same arguments, it says what his row in `plan_cohort` says.

    Parameters
    ----------
    fit : Fit
        The model that makes the forecast.
    cohort : Cohort
        With entry dates, the page has dates. Otherwise it has years since entry.
    patient_id : str
        A patient who is under surveillance on that day.
    on : str, date or float, optional
        A date, or a number of years since entry. By default today or, without dates, his last record.
    protocol : array_like, default (1, 2, 4, 6, 8, 10)
        The years since entry of the clinic's fixed tests. It goes on at its last gap.
    seed : int, default 1
        For the Monte Carlo integration over his effects.
    years_ahead : float, default 5
        How far the two plans reach. Both end with a test, so that they can be compared.
    visit_interval : float, default 0.5
        The years between visits.
    **options
        Those of `plan_cohort`.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the patient is unknown, is not under surveillance then, or has a value that cannot be used.
    """
    policy = ClinicPolicy.checked(draws_of(fit).design.spec, protocol, years_ahead, visit_interval, **options)
    name, register = as_text(patient_id), register_of(cohort)
    if name not in register.ids:
        raise InputError(f"There is no patient {quoted(name)}. Give an id of the cohort, as text.")
    day = OnDay.of(register, on)
    if not len(places := np.flatnonzero(day.records.ids == name)):
        raise InputError(
            f"Patient {quoted(name)} is not under surveillance then: he has had an event, has left, or has "
            "not yet joined. Give another day."
        )
    warn_if_unsound(fit)
    consulting = Consulting(fit, policy, day, seed)
    [(place, found)] = consulting.consultations(places)
    if not found.plan:
        raise InputError(" ".join([found.reason, *found.notes]))
    return page(consulting, place, found, cohort.label)
