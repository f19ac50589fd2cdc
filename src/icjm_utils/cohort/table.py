"""A table as it was written: cells not yet interpreted, each row with its place in the file."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.cohort.column_types import (
    as_numbers,
    as_text,
    from_arrow,
    has_levels,
    unknown_class,
    with_labels,
)
from icjm_utils.cohort.settings import BELOW_LIMIT, STANDARD_COLUMNS, TIME_COLUMNS, Settings
from icjm_utils.errors import InputError, Problems, quoted, type_name

MAX_PATIENTS = 100_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_FILE_BYTES = 250_000_000
HEADER_WITHIN = 50


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_FILE_BYTES:,} bytes. Keep the columns you need."
        )


def check_size(source: str, rows: int, columns: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{source} is over the limit of {limit:,} {what}. Keep those the model needs.")


def _advice_to_reshape(headers: list[str], settings: Settings) -> str:
    """If the table has numbered columns, such as psa_1, date_1, psa_2 and date_2."""
    numbered = [match for header in headers if (match := re.fullmatch(r"(.*?[^\W\d_])([ ._-]?)\d+", header))]
    counts = Counter(match[1] for match in numbered)
    if len(stems := [stem for stem, count in counts.items() if count > 1]) < 2:
        return ""
    separator = next(match[2] for match in numbered if match[1] in stems)
    patient = next((header for header in headers if settings.name_of(header) == "patient_id"), "patient_id")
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
    unread: Mapping[str, str] = field(default_factory=dict)  # the columns of an unknown class, with its name
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of each column of categories, in order

    def report(
        self, problems: Problems, where: np.ndarray, column: str, values: Any, fault: str, remedy: str
    ) -> None:
        """Add a problem for each row in the mask `where`; `{}` in `fault` stands for the row's value."""
        for i in np.flatnonzero(where):
            problems.add(
                self.source,
                fault.replace("{}", quoted(values[i])),
                remedy,
                row=int(self.cell_rows.get(column, self.rows)[i]),
                patient=self.ids[i],
                column=self.headers.get(column, column),
            )

    def take(self, index: np.ndarray) -> "Places":
        cell_rows = {name: rows[index] for name, rows in self.cell_rows.items()}
        return replace(self, rows=self.rows[index], ids=self.ids[index], cell_rows=cell_rows)


@dataclass
class Table:
    """Columns are arrays of floats, or of objects that are text (stripped) or floats."""

    columns: dict[str, np.ndarray]
    places: Places
    delimiter: str = ""
    decimal: str = "."

    @classmethod
    def build(
        cls,
        source: str,
        named: Iterable[tuple[str, np.ndarray]],
        rows: Sequence[int] | np.ndarray,
        settings: Settings,
        delimiter: str = "",
    ) -> Self:
        columns: dict[str, np.ndarray] = {}
        headers: dict[str, str] = {}
        named = list(named)
        for header, cells in named:
            name = settings.name_of(header)
            if name in columns:
                advice = _advice_to_reshape([header for header, _ in named], settings)
                raise InputError(
                    f"{source}: the columns {quoted(headers[name])} and {quoted(header)} "
                    f"are both read as {quoted(name)}. {advice or 'Rename or delete one.'}"
                )
            columns[name], headers[name] = cells, header
        ids = np.array([as_text(cell) for cell in columns.get("patient_id", [""] * len(rows))], dtype=object)
        return cls(columns, Places(source, np.asarray(rows, dtype=int), ids, headers), delimiter)

    @classmethod
    def from_frame(cls, source: str, frame: pd.DataFrame, settings: Settings, problems: Problems) -> Self:
        """`frame.attrs` may have a file's `value_labels`, and the class of each column that is `unread`."""
        if not isinstance(frame, pd.DataFrame):
            how = ", from its .to_pandas()" if hasattr(frame, "to_pandas") else ""
            raise InputError(f"{source} is a {type_name(frame)}. Give a pandas DataFrame{how}.")
        check_size(source, *frame.shape)
        labels, classes = frame.attrs.get("value_labels", {}), frame.attrs.get("unread", {})
        frame = frame.reset_index([name for name in frame.index.names if name not in (None, *frame.columns)])
        filled = frame.notna().to_numpy(dtype=bool).any(axis=1)
        named, levels, unread = [], {}, {}
        for header, column in frame.items():
            name = settings.name_of(header)
            if kind := classes.get(header) or unknown_class(column):
                unread[name] = kind
                continue
            if header in labels:
                is_code = name in ("patient_id", "status", "result", "gleason", "kind", "marker")
                column, ignored = with_labels(column, labels[header], is_code)
                if ignored:
                    problems.notes.append(
                        f"In {source}, only some values of {quoted(header)} have labels ({quoted(ignored)}), "
                        "so it is read as numbers. If those are codes, make them missing or label every "
                        "value."
                    )
            if has_levels(column := from_arrow(column)):
                levels[name] = [as_text(level) for level in column.cat.categories]
            unit = settings.time_unit if name in (*TIME_COLUMNS, settings.entry) else "years"
            cells = None if name == "patient_id" else as_numbers(column, unit)
            if cells is None:
                cells = np.array([as_text(cell) for cell in column], dtype=object)
            named.append((str(header).strip(), cells[filled]))
        table = cls.build(source, named, np.flatnonzero(filled) + 1, settings)
        table.places = replace(table.places, unread=unread, levels=levels)
        for name in unread:
            if name in STANDARD_COLUMNS or name.endswith(BELOW_LIMIT):
                report_missing_column(problems, table.places, name)
        return table

    def only(self, names: Iterable[str]) -> "Table":
        return replace(self, columns={name: self.columns[name] for name in names})

    def gather(self, rows: Mapping[str, np.ndarray]) -> "Table":
        """A table of these columns, each taken from its own rows."""
        cell_rows = {name: self.places.rows[index] for name, index in rows.items()}
        places = replace(self.places.take(rows["patient_id"]), cell_rows=cell_rows)
        return replace(
            self, columns={name: self.columns[name][index] for name, index in rows.items()}, places=places
        )

    def report(self, problems: Problems, where: np.ndarray, column: str, fault: str, remedy: str) -> None:
        cells = self.columns.get(column, self.places.ids)
        self.places.report(problems, where, column, cells, fault, remedy)

    def require(self, problems: Problems, *names: str) -> bool:
        missing = [name for name in names if name not in self.columns]
        for name in missing:
            report_missing_column(problems, self.places, name)
        return not missing


def report_missing_column(problems: Problems, places: Places, name: str) -> None:
    if name in places.unread:
        fault = f"it has the class {quoted(places.unread[name])}, which is not read"
        problems.add(places.source, fault, "Convert it to numbers, dates or text.", column=name)
        return
    present = ", ".join(quoted(header) for header in list(places.headers.values())[:30]) or "none"
    remedy = f"Add it, or name your own under `columns` (the table has {present})."
    if name == "time":
        id_header = {"patient_id": places.headers.get("patient_id", "patient_id")}
        remedy = _advice_to_reshape(list(places.headers.values()), Settings(columns=id_header)) or remedy
    problems.add(places.source, "there is no such column", remedy, column=name)
