"""Cells as numbers or as text, with the marks that people use for decimals and for missing values."""

import re
from collections import Counter

import numpy as np

from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.settings import Settings
from icjm_utils.cohort.table import Table
from icjm_utils.errors import Problems, counted, quoted

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", ".", "-", "–", "—", "?"})
MISSING_OR_ZERO = ("nd", "none")  # not done, or not detected
MISSING_NUMBER = MISSING | {"missing", "unknown", "--", "\\n", *MISSING_OR_ZERO}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_WITH_MARK = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+(e[+-]?\d+)?", re.IGNORECASE) for mark in ".,"}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \xa0\u202f']\d{3})+([.,]\d+)?")
_OTHER = {".": ",", ",": "."}
_UNDER = re.compile(r"(?:<=?|≤) ?(?=[-−.,\d])")


def without_decimal_zeros(word: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", word)


def take_limits(table: Table, name: str) -> np.ndarray:
    """Where a cell reads like `<0.1`. The limit alone is left in its place."""
    column = table.columns[name]
    texts = [cell for cell in set(column) if isinstance(cell, str)] if column.dtype == object else []
    limits = {cell: _UNDER.sub("", cell, 1) for cell in texts if _UNDER.match(cell)}
    if not limits:
        return np.zeros(len(column), dtype=bool)
    table.columns[name] = np.array([limits.get(cell, cell) for cell in column], dtype=object)
    return np.array([cell in limits for cell in column], dtype=bool)


def choose_decimal(table: Table, settings: Settings, problems: Problems) -> None:
    """Set the table's decimal mark from its own cells. `1,234` alone could be either, and is refused."""
    if settings.decimal:
        table.decimal = settings.decimal
        return
    skipped = {"patient_id", *text_columns(settings), *table.places.levels}
    names = [name for name, cells in table.columns.items() if cells.dtype == object and name not in skipped]
    distinct = {cell for name in names for cell in table.columns[name] if isinstance(cell, str)}
    distinct = {_UNDER.sub("", cell, 1) for cell in distinct}
    marked = {mark: {cell for cell in distinct if _WITH_MARK[mark].fullmatch(cell)} for mark in ".,"}
    certain = {mark: sum(not _GROUPED[mark].fullmatch(cell) for cell in marked[mark]) for mark in ".,"}
    usual = "," if table.delimiter == ";" else "."
    if certain["."] or certain[","]:
        table.decimal = max(".,", key=lambda mark: certain[mark])
        return
    table.decimal = usual
    doubtful = marked[_OTHER[usual]] | (marked[usual] if usual == "," else set())
    for name in names if doubtful else []:
        where = np.array(
            [_UNDER.sub("", str(cell), 1) in doubtful for cell in table.columns[name]], dtype=bool
        )
        fault = "{} could have a decimal mark or a thousands separator"
        table.report(problems, where, name, fault, "Set `decimal` to '.' or ','.")


def text_columns(settings: Settings) -> set[str]:
    return set(map(settings.name_of, settings.text_columns))


def _number(cell: str | float, decimal: str, grouped: bool) -> float:
    """The cell's value: NaN if it is missing, infinity if it is no number."""
    if not isinstance(cell, str):
        return cell
    if cell.casefold() in MISSING_NUMBER:
        return np.nan
    cell = cell.replace("−", "-")
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[ \xa0\u202f']", "", cell)
    whole, mark, fraction = cell.partition(decimal)
    if grouped and _GROUPED[_OTHER[decimal]].fullmatch(whole):
        whole = whole.replace(_OTHER[decimal], "")
    cell = whole + ("." if mark else "") + fraction
    return float(cell) if _OTHER[decimal] not in whole and _NUMBER.fullmatch(cell) else np.inf


def parse(table: Table, name: str, settings: Settings) -> np.ndarray:
    """A column's values: NaN where missing, infinite where no number."""
    cells = table.columns[name]
    if cells.dtype != object:
        return cells.copy()
    value = {cell: _number(cell, table.decimal, settings.decimal is not None) for cell in set(cells)}
    return np.array([value[cell] for cell in cells], dtype=float)


def finite(table: Table, name: str, values: np.ndarray, problems: Problems, remedy: str = "") -> np.ndarray:
    formula = np.isinf(values)
    formula[formula] = [str(cell).startswith("=") for cell in table.columns[name][formula]]
    fault = "{} is not a number, but a formula that was never calculated"
    table.report(
        problems, formula, name, fault, "Open the workbook in a spreadsheet, recalculate it and save it."
    )
    remedy = f"Write one, with '{table.decimal}' as the decimal mark.{remedy}"
    table.report(problems, np.isinf(values), name, "{} is not a number", remedy)
    return np.where(np.isinf(values), np.nan, values)


def words(table: Table, name: str) -> np.ndarray:
    """A column as text, with None where it is missing."""
    texts = (as_text(cell) for cell in table.columns[name])
    return np.array([None if text.casefold() in MISSING else text for text in texts], dtype=object)


def numbers_or_words(table: Table, name: str, settings: Settings, problems: Problems) -> np.ndarray:
    """A column in which numbers are not outnumbered by text is a number column, and its text a fault."""
    if name in text_columns(settings) or name in table.places.levels:
        return words(table, name)
    values = parse(table, name, settings)
    odd = table.columns[name][np.isinf(values)]
    text = sum(isinstance(cell, str) and not re.fullmatch(r"[<>≤≥]?=? ?-?\d*[.,]?\d+", cell) for cell in odd)
    if 2 * text > np.sum(~np.isnan(values)):
        return words(table, name)
    blanks = Counter(cell for cell in table.columns[name][np.isnan(values)] if isinstance(cell, str))
    for word in sorted(word for word in blanks if word.casefold() in MISSING_OR_ZERO):
        problems.notes.append(
            f"In {table.places.source}, {quoted(word)} stands in {counted(blanks[word], 'cell')} of "
            f"{quoted(name)}, and is read as missing. If it means that none was detected, write 0 or the "
            "limit, as in <0.1. Otherwise leave those cells blank."
        )
    remedy = " Leave the cell blank if it was not measured. List a column of labels in `text_columns`."
    return finite(table, name, values, problems, remedy)
