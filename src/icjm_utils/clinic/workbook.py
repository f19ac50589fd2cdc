"""The list as a spreadsheet for a coordinator, and its key."""

import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Border, Font, NamedStyle, Side

from icjm_utils.clinic.consultation import Consulting

ACTIONS = {
    "review": "Review",
    "book": "Book",
    "await": "Await result",
    "none": "Nothing",
}  # in the sheet's order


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
    columns = {
        "Patient": Column(table.patient_id, 16, "His id in the register."),
        **{
            f"{name} ": Column(shown[name].to_numpy()[table.index], 14, "As in the register.", "General")
            for name in shown
        },
        "What to do": Column(table.action.map(ACTIONS), 12, actions),
        "By when": when(table.next_test.where(table.action != "await"), f"When his next {test} is due."),
        "Why": Column(table.reason, 58, "The main reason for what to do."),
        "Risk now": Column(
            table.risk_now, 8, f"The chance that he has {consulting.event} that has not been found.", "0.0%"
        ),
    }
    for marker in consulting.fit.spec.markers:
        values, times = zip(*(each.get(marker, (None, None)) for each in table.latest), strict=True)
        values = tuple(
            float(value) if value and value.replace(".", "", 1).isdigit() else value for value in values
        )
        columns[f"Latest {marker.title}"] = Column(values, 10, "As it was recorded.", "General")
        columns[f"Date of {marker.title}"] = when(times, "When that was measured.")
    last = table.last_negative.where(table.last_negative > 0)
    columns[f"Last negative {test}"] = when(
        last, f"His last {test} that found no {consulting.event}. Blank if none since entry."
    )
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
        lines = (
            len(textwrap.wrap(text, width))
            for text, width in zip(row, widths, strict=True)
            if isinstance(text, str)
        )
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
    look = {
        "alignment": Alignment("left", "top", wrap_text=True),
        "border": Border(bottom=Side("thin", "BBBBBB")),
    }
    book.add_named_style(NamedStyle("heading", Font(name="Calibri", size=10, bold=True), **look))
    for form in {column.form for column in columns.values()}:
        book.add_named_style(
            NamedStyle(f"as {form}", Font(name="Calibri", size=10), number_format=form, **look)
        )
    values, widths, meanings, forms = zip(*columns.values(), strict=True)
    names, sheet = [name.strip() for name in columns], book.active
    _fill(sheet, [names, *zip(*values, strict=True)], [f"as {form}" for form in forms], list(widths))
    sheet.title, sheet.auto_filter.ref = "List", sheet.dimensions
    key = [
        ("About this list", ""),
        *about.items(),
        *((f"Column: {name}", meaning) for name, meaning in zip(names, meanings, strict=True)),
    ]
    _fill(book.create_sheet("Key"), key, ["as @"] * 2, [28, 120])
    for each in book:
        each.oddHeader.left.text, each.oddFooter.center.text = f"List for {about['Day']}", "Page &P of &N"
    book.save(path)
