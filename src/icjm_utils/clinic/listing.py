"""The clinic's list of who is due on a given day, as a table and as a spreadsheet for a coordinator."""

import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Border, Font, NamedStyle, Side

from icjm_utils.clinic.consultation import Consultation, Consulting
from icjm_utils.clinic.policy import PASS_PROTOCOL, ClinicPolicy
from icjm_utils.cohort.cohort import Cohort, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.errors import counted, warn
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.runs import Seed, progress_bar
from icjm_utils.schedule.plan import COSTS

TIMES = ["next_test", "last_negative", "last_measured"]
COLUMNS = ["patient_id", "risk_now", "lower", "upper", "due", *TIMES, "times", *COSTS]
COLUMNS += ["note", "action", "reason"]
# In the order of the spreadsheet.
ACTIONS = {"review": "Review", "book": "Book", "await": "Await result", "none": "Nothing"}


def _row(found: Consultation) -> dict[str, Any]:
    row = {name: getattr(found, name) for name in ("due", "times", "action", "reason")}
    row |= {"note": " ".join(found.notes), "next_test": min(found.times, default=np.nan)}
    latest = {each.marker: (each.said(), each.time[-1]) for each in found.readings if len(each.time)}
    row |= {"latest": latest, "last_measured": max((time for _, time in latest.values()), default=np.nan)}
    if found.plan:
        row |= {name: getattr(found.plan, name) for name in COSTS}
    return row | found.risk | {"risk_now": found.risk.get("mean", np.nan)}


def listing(consulting: Consulting, progress: bool) -> pd.DataFrame:
    """In years, with each one's `latest` values, and indexed by his place in the day."""
    day, n = consulting.day, len(consulting.day.now)
    found = progress_bar("Patients", n, progress, iterable=consulting.consultations(np.arange(n)))
    rows = {place: _row(each) for place, each in found}
    table = pd.DataFrame([rows[place] for place in range(n)], columns=[*COLUMNS, "latest"])
    table = table.assign(patient_id=day.records.ids, last_negative=day.last_negative)
    order = np.lexsort([-table.risk_now.round(5), (table.next_test - day.now).round(6), ~table.due])
    return table.iloc[order]


def plan_cohort(
    fit: Fit,
    cohort: Cohort,
    on: Any = None,
    seed: Seed = 1,
    years_ahead: float = 5,
    visit_interval: float = 0.5,
    progress: bool = True,
    *,
    protocol: ArrayLike = PASS_PROTOCOL,
    **options: Any,
) -> pd.DataFrame:
    """Say what everyone under surveillance should do on a given day, from nothing dated later.

    By default each plan has the fewest tests for the protocol's mean delay, keeps the protocol's first test,
    and has no gap over one and a half times its longest. A patient whom the model does not describe is for
    review, and is tested no later than the protocol says. His visits are counted from his last test, so the
    advice is the same however often the list is made.

    Parameters
    ----------
    fit : Fit
        The model that makes the forecasts.
    cohort : Cohort
        A patient is listed if he has joined by that day, has had neither event, and has not left.
    on : str, date or float, optional
        A date, such as "2026-03-02", if the cohort has entry dates; or a number of years since entry. By
        default today or, without dates, each patient's last record.
    seed : int, default 1
        For the Monte Carlo integration over the patients' effects.
    years_ahead : float, default 5
        How far each plan reaches. Its last visit always has a test.
    visit_interval : float, default 0.5
        The years between visits.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    protocol : array_like, default (1, 2, 4, 6, 8, 10)
        The years since entry of the clinic's fixed tests. It goes on at its last gap.
    **options
        Those of `plan_schedule`, in place of the defaults above, and `test_name`, the clinic's word for a
        test. With `method` "cost" and no `delay_price`, finding the price takes a few seconds. None for
        `required` or `max_gap` turns that safeguard off.

    Returns
    -------
    DataFrame
        A row for each patient. Those who are `due` that day come first, by falling risk, and the others by
        the wait for their `next_test`. His `action` is "await" a result, "review" by a person, "book" a test
        or "none", with its `reason` and any further `note`. `risk_now` is the chance that the event is there
        and unfound, with the 95% limits `lower` and `upper`. The row also has his `last_negative` test (or
        entry), when he was `last_measured`, the planned `times`, and the four expected costs of a `Plan`.
        Times are dates if the cohort has entry dates, and otherwise years since entry. A patient with a
        value that cannot be used comes last, with no risk and no plan. ``attrs`` has the origin as `label`,
        the `policy` in words, and its `delay_price`.

    Raises
    ------
    InputError
        If `on` is a date and the cohort has none, nobody is under surveillance, the options conflict, or the
        cohort lacks a column that the model needs.

    Warns
    -----
    DataWarning
        If some patients have no plan.

    Examples
    --------
    >>> fit = icjm.published("icjm1")
    >>> table = icjm.plan_cohort(fit, icjm.simulate_cohort(fit, 20, seed=1), on=4, delay_price=8)
    >>> set(table.next_test[table.due])
    {4.0}
    """
    policy = ClinicPolicy.checked(draws_of(fit).design.spec, protocol, years_ahead, visit_interval, **options)
    day = OnDay.of(register_of(cohort), on).require_anyone()
    warn_if_unsound(fit)
    consulting = Consulting(fit, policy, day, seed)
    table = listing(consulting, progress)[COLUMNS]
    if unplanned := int(table.risk_now.isna().sum()):
        warn(f"There is no plan for {counted(unplanned, 'patient')}. The list's last notes say why.")
    owner = table.index.repeat(table.times.map(len))
    dates = iter(day.dated(owner, np.concatenate(table.times.tolist())).tolist())
    dated = {name: day.dated(table.index, table[name].to_numpy()) for name in TIMES}
    table = table.assign(times=[tuple(next(dates) for _ in times) for times in table.times], **dated)
    table.attrs = {"label": f"{fit.label}; planned for {cohort.label}"}
    table.attrs["policy"] = consulting.policy.in_words(consulting.tests)
    table.attrs["delay_price"] = consulting.policy.rule.delay_price
    return table.reset_index(drop=True)


class Column(NamedTuple):
    values: Any
    width: int
    meaning: str
    form: str = "@"  # text


def _columns(consulting: Consulting, table: pd.DataFrame, shown: pd.DataFrame) -> dict[str, Column]:
    day, test = consulting.day, consulting.test
    form = "0.00" if day.records.entry_days is None else "yyyy-mm-dd"

    def when(years: Any, meaning: str) -> Column:
        return Column(day.dated(table.index, pd.Series(years, dtype=float).to_numpy()), 12, meaning, form)

    actions = (
        f"Review: a clinician must look first. Book: book a {test}. Await result: his {test} has no result "
        "yet. Nothing: he is not due."
    )
    columns = {"Patient": Column(table.patient_id, 16, "His id in the register.")}
    for name in shown:  # the space keeps it apart from a column of ours
        own = shown[name].to_numpy()[table.index]
        columns[f"{name} "] = Column(own, 14, "As in the register.", "General")
    unfound = f"The chance that he has {consulting.event} that has not been found."
    columns |= {
        "What to do": Column(table.action.map(ACTIONS), 12, actions),
        "By when": when(table.next_test.where(table.action != "await"), f"When his next {test} is due."),
        "Why": Column(table.reason, 58, "The main reason for what to do."),
        "Risk now": Column(table.risk_now, 8, unfound, "0.0%"),
    }
    for marker in consulting.fit.spec.markers:
        texts, times = zip(*(each.get(marker, ("", None)) for each in table.latest), strict=True)
        values = [float(text) if text.replace(".", "", 1).isdigit() else text or None for text in texts]
        columns[f"Latest {marker.title}"] = Column(values, 10, "As it was recorded.", "General")
        columns[f"Date of {marker.title}"] = when(times, "When that was measured.")
    meaning = f"His last {test} that found no {consulting.event}. Blank if none since entry."
    columns[f"Last negative {test}"] = when(table.last_negative.where(table.last_negative > 0), meaning)
    if scans := day.records.scans:
        last = scans.frame().groupby(scans.owner).last().reindex(table.index)
        columns["Latest scan"] = Column(last.result, 11, "Clear or suspicious.")
        columns["Date of scan"] = when(last.time, "When that was done.")
    return columns | {"Notes": Column(table.note, 36, "Anything else that a person should know about him.")}


def _fill(sheet: Any, rows: Any, styles: list[str], widths: list[int]) -> None:
    """One page wide, with the first row as a heading on each page."""
    for number, row in enumerate(rows, start=1):
        for place, value in enumerate(row):
            cell = sheet.cell(number, place + 1)
            cell.style = styles[place] if number > 1 else "heading"
            if isinstance(value, str):  # so that an id such as =1+1 stays text
                cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub(" ", value), "s"
            elif pd.notna(value):
                cell.value = value
        pairs = zip(row, widths, strict=True)
        lines = [len(textwrap.wrap(text, width)) for text, width in pairs if isinstance(text, str)]
        sheet.row_dimensions[number].height = 3 + 13 * max(1, *lines)
    for cell, width in zip(sheet[1], widths, strict=True):
        sheet.column_dimensions[cell.column_letter].width = width
    sheet.freeze_panes, sheet.print_title_rows = "B2", "1:1"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.paperSize, sheet.page_setup.fitToHeight = "landscape", 9, 0
    sheet.page_margins.left = sheet.page_margins.right = 0.4


def write_workbook(
    path: Path, consulting: Consulting, table: pd.DataFrame, shown: pd.DataFrame, about: dict[str, str]
) -> None:
    """`table` is from `listing`, `shown` is in the day's order, and `about` opens the key."""
    book, columns = Workbook(), _columns(consulting, table, shown)
    look = {"alignment": Alignment("left", "top", wrap_text=True), "font": Font(name="Calibri", size=10)}
    look["border"] = Border(bottom=Side("thin", "BBBBBB"))
    book.add_named_style(NamedStyle("heading", **look | {"font": Font(name="Calibri", size=10, bold=True)}))
    for form in {column.form for column in columns.values()}:
        book.add_named_style(NamedStyle(f"as {form}", number_format=form, **look))
    values, widths, meanings, forms = zip(*columns.values(), strict=True)
    names, sheet = [name.strip() for name in columns], book.active
    _fill(sheet, [names, *zip(*values, strict=True)], [f"as {form}" for form in forms], list(widths))
    sheet.title, sheet.auto_filter.ref = "List", sheet.dimensions
    key = [("About this list", ""), *about.items()]
    key += [(f"Column: {name}", meaning) for name, meaning in zip(names, meanings, strict=True)]
    _fill(book.create_sheet("Key"), key, ["as @"] * 2, [28, 120])
    for each in book:
        each.oddHeader.left.text, each.oddFooter.center.text = f"List for {about['Day']}", "Page &P of &N"
    book.save(path)
