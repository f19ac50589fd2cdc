"""A table as it was written: cells not yet interpreted, each row with its place in the file."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.cells import as_cells, levels_of, unknown_class, with_labels
from icjm_utils.cohort.settings import BELOW_LIMIT, STANDARD_COLUMNS, TIME_COLUMNS, Settings
from icjm_utils.errors import FileError, InputError, Problems, quoted, type_name

LIMITS = {"patients": 100_000, "rows": 5_000_000, "columns": 1_000, "bytes": 250_000_000}


def check_size(source: str, **counts: int) -> None:
    for what, count in counts.items():
        if count > LIMITS[what]:
            raise FileError(source, f"it is over the limit of {LIMITS[what]:,} {what}", "Keep what you need.")


def _advice_to_reshape(headers: Iterable[str], patient: str) -> str:
    """If the table has numbered columns, such as psa_1, date_1, psa_2 and date_2."""
    numbered = [match for header in headers if (match := re.fullmatch(r"(.*?[^\W\d_])([ ._-]?)\d+", header))]
    counts = Counter(match[1] for match in numbered)
    if len(stems := [stem for stem, count in counts.items() if count > 1]) < 2:
        return ""
    separator = next(match[2] for match in numbered if match[1] in stems)
    return (
        "The table seems to have columns for each visit. Give it a row for each visit: "
        f"pd.wide_to_long(table, {stems}, i={patient!r}, j='visit', sep={separator!r}).reset_index()."
    )


@dataclass(frozen=True)
class Places:
    """Where a table's rows came from, so that a problem can name file, row and patient."""

    source: str
    rows: np.ndarray
    ids: np.ndarray
    headers: Mapping[str, str]
    cell_rows: Mapping[str, np.ndarray] = field(default_factory=dict)  # of columns gathered from other rows
    unread: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # each such column's fault and remedy
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of each column of categories, in order
    decimal: str | None = "."  # None if the cells leave it open

    @classmethod
    def made(cls, source: str, ids: np.ndarray, names: Iterable[str]) -> Self:
        """Of a table that comes from no file."""
        return cls(source, 1 + np.arange(len(ids)), ids, {name: name for name in names})

    def report(
        self, problems: Problems, where: np.ndarray, column: str, values: Any, fault: str, remedy: str
    ) -> None:
        """Add a problem for each row in the mask `where`; `{}` in `fault` stands for the row's value."""
        rows, header = self.cell_rows.get(column, self.rows), self.headers.get(column, column)
        for i in np.flatnonzero(where):
            said = fault.replace("{}", quoted(values[i]))
            problems.add(self.source, said, remedy, row=int(rows[i]), patient=self.ids[i], column=header)

    def report_missing(self, problems: Problems, name: str) -> None:
        present = ", ".join(quoted(header) for header in list(self.headers.values())[:30]) or "none"
        remedy = f"Add it, or name your own under `columns` (the table has {present})."
        if name == "time":
            remedy = _advice_to_reshape(self.headers.values(), self.headers.get("patient_id", "")) or remedy
        problems.add(self.source, *self.unread.get(name, ("there is no such column", remedy)), column=name)

    def report_no_number(
        self, problems: Problems, where: np.ndarray, name: str, texts: Any, hint: str
    ) -> None:
        def report(form: str | re.Pattern[str], fault: str, remedy: str) -> None:
            has_form = cells.each(texts, lambda text: re.fullmatch(form, str(text), 0), bool)
            self.report(problems, where & has_form, name, texts, fault, remedy)

        if where.any():
            fault = "{} could have a decimal mark or a thousands separator"
            report(cells.EITHER_MARK, fault, "Set `decimal` to '.' or ','.")
            fault = "{} is not a number, but a formula that was never calculated"
            report("=.*", fault, "Open the workbook in a spreadsheet, recalculate it and save it.")
            remedy = f"Write one, with '{self.decimal or '.'}' as the decimal mark.{hint}"
            report("(?s).*", "{} is not a number", remedy)

    def take(self, index: np.ndarray) -> Self:
        cell_rows = {name: rows[index] for name, rows in self.cell_rows.items()}
        return replace(self, rows=self.rows[index], ids=self.ids[index], cell_rows=cell_rows)


@dataclass(frozen=True)
class Table:
    """Columns are arrays of floats, or of objects that are text (stripped) or floats."""

    columns: dict[str, np.ndarray]
    places: Places
    settings: Settings
    problems: Problems  # which all the tables of a cohort share

    def __len__(self) -> int:
        return len(self.places.ids)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def only(self, names: Iterable[str]) -> Self:
        return replace(self, columns={name: self.columns[name] for name in names})

    def take(self, index: np.ndarray) -> Self:
        columns = {name: column[index] for name, column in self.columns.items()}
        return replace(self, columns=columns, places=self.places.take(index))

    def distinct(self) -> Self:
        """Without the rows that repeat an earlier one."""
        return self.take(~pd.DataFrame(self.columns, index=self.places.rows).duplicated().to_numpy())

    def gather(self, rows: Mapping[str, np.ndarray]) -> Self:
        """A table of these columns, each taken from its own rows."""
        cell_rows = {name: self.places.rows[index] for name, index in rows.items()}
        columns = {name: self.columns[name][index] for name, index in rows.items()}
        places = replace(self.places.take(rows["patient_id"]), cell_rows=cell_rows)
        return replace(self, columns=columns, places=places)

    def read(self, name: str, read: Callable[[Any], Any] = cells.word, dtype: type = object) -> np.ndarray:
        """By default as text, with None where it is missing. A column that the table lacks is blank."""
        return cells.each(self.columns.get(name, np.full(len(self), np.nan)), read, dtype)

    def numbers(self, name: str) -> np.ndarray:
        """NaN where missing, and infinite where no number."""
        if name in self and self.columns[name].dtype != object:
            return self.columns[name].copy()
        is_stated = self.settings.decimal is not None
        return self.read(name, lambda cell: cells.number(cell, self.places.decimal, is_stated), float)

    def finite(self, name: str, hint: str = "") -> np.ndarray:
        """The same, after reporting each cell that is no number."""
        values = self.numbers(name)
        self.places.report_no_number(self.problems, np.isinf(values), name, self.columns.get(name), hint)
        return np.where(np.isinf(values), np.nan, values)

    def report(self, where: np.ndarray, column: str, fault: str, remedy: str) -> None:
        values = self.columns.get(column, self.places.ids)
        self.places.report(self.problems, where, column, values, fault, remedy)

    def require(self, *names: str) -> bool:
        missing = [name for name in names if name not in self]
        for name in missing:
            self.places.report_missing(self.problems, name)
        return not missing

    def note(self, text: str, details: str = "") -> None:
        self.problems.note(f"In {self.places.source}, {text}", details)


@dataclass(frozen=True)
class Reader:
    """Makes tables that have the same settings, and report to the same list of problems."""

    settings: Settings
    problems: Problems = field(default_factory=Problems)

    def from_frame(self, name: str, frame: pd.DataFrame) -> Table:
        if not isinstance(frame, pd.DataFrame):
            how = ", from its .to_pandas()" if hasattr(frame, "to_pandas") else ""
            raise InputError(f"{name} is a {type_name(frame)}. Give a pandas DataFrame{how}.")
        frame = frame.reset_index([each for each in frame.index.names if each not in (None, *frame.columns)])
        return self.table(name, name, list(frame.items()), 1 + np.arange(len(frame)))

    def from_frames(self, measurements: Any, **findings: Any) -> dict[str, Table]:
        """No measurements make an empty table, and no tests or scans make none."""
        frames = {"measurements": pd.DataFrame() if measurements is None else measurements} | findings
        return {name: self.from_frame(name, frame) for name, frame in frames.items() if frame is not None}

    def _cells(self, source: str, name: str, header: Any, column: pd.Series) -> tuple[np.ndarray, Any]:
        """A column's cells, and its levels in order if it has any."""
        if labels := column.attrs.get("labels"):
            is_code = name in STANDARD_COLUMNS.keys() - TIME_COLUMNS or name in ("kind", "marker")
            column, ignored = with_labels(column, labels, is_code)
            if ignored:
                self.problems.note(
                    f"In {source}, only some values of {quoted(header)} have labels ({quoted(ignored)}), so "
                    "it is read as numbers. If those are codes, make them missing or label every value."
                )
        unit = self.settings.time_unit if name in (*TIME_COLUMNS, self.settings.entry) else "years"
        read = cells.each(column, cells.as_text) if name == "patient_id" else as_cells(column, unit)
        return read, levels_of(column)

    def table(self, table: str, source: str, named: list[Any], rows: np.ndarray, mark: Any = ".") -> Table:
        """From pairs of a header and a Series, without the empty rows. `mark` is the usual decimal one.

        A Series's `attrs` may have a file's value `labels`, or an `unread` class.
        """
        check_size(source, rows=len(rows), columns=len(named))
        settings, headers, columns, levels, unread = self.settings, dict[str, str](), {}, {}, {}
        for header, column in named:
            if (name := settings.name_of(header, table)) in headers:
                both = f"the columns {quoted(headers[name])} and {quoted(header)}"
                advice = _advice_to_reshape([str(each) for each, _ in named], headers.get("patient_id", ""))
                unread[name] = f"{both} are both read as {quoted(name)}", advice or "Rename or delete one."
            elif kind := unknown_class(column):
                unread[name] = f"its class, {kind!r}, is not read", "Convert it to numbers, dates or text."
            else:
                columns[name], levels[name] = self._cells(source, name, header, column)
            headers[name] = str(header).strip()
        columns = {name: column for name, column in columns.items() if name not in unread}
        levels = {name: in_order for name, in_order in levels.items() if in_order is not None}
        labels = {"patient_id", *levels, *map(settings.name_of, settings.text_columns)}
        texts = [set(each) for name, each in columns.items() if each.dtype == object and name not in labels]
        decimal = settings.decimal or cells.proven_decimal(set().union(*texts)) or mark
        ids = columns.get("patient_id", np.full(len(rows), "", dtype=object))
        places = Places(source, rows, ids, headers, {}, unread, levels, decimal)
        for name in unread:
            if name in STANDARD_COLUMNS or name.endswith(BELOW_LIMIT):
                places.report_missing(self.problems, name)
        filled = [each != "" if each.dtype == object else ~np.isnan(each) for each in columns.values()]
        return Table(columns, places, settings, self.problems).take(np.any([0 * rows, *filled], axis=0))
