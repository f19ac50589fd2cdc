"""Find and read a folder's tables: delimited text, workbook sheets or a statistical program's files."""

import csv
import io
import statistics
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.settings import TABLES, VISITS_TABLE, Settings, key
from icjm_utils.cohort.statistical import PROGRAMS, read_columns
from icjm_utils.cohort.table import Table, check_size
from icjm_utils.cohort.workbooks import read_sheets, sheets_of
from icjm_utils.errors import FileError, Problems, quoted
from icjm_utils.files import listed, read_text, require_readable, unshield

HEADER_WITHIN = 50
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", *PROGRAMS)
REFUSED = ".rdata .rda .por .xls .xlsm .xlsb .ods .numbers .jmp .mat .feather .pkl .json"
# A table is taken from the first of these that has one, so that the original of an export is no rival to it.
PREFERRED = (".csv .tsv .txt .xlsx", ".dta .sas7bdat .xpt .rds", "hidden", ".sav .zsav .parquet", REFUSED)
_RANKS = {suffix: rank for rank, suffixes in enumerate(PREFERRED) for suffix in suffixes.split()}

type Rows = Sequence[Sequence[Any]]
type Place = tuple[Path, str]  # a file, and perhaps a sheet of it


def _find(folder: Path, closed: list[FileError]) -> dict[str, list[Place]]:
    """The best places for each name. Workbooks that cannot be looked into go to `closed`."""
    ranked: dict[str, dict[int, list[Place]]] = {}
    for path in listed(folder) if folder.is_dir() else [folder]:
        suffix, sheets = path.suffix.lower(), {}
        try:
            sheets = sheets_of(path) if suffix == ".xlsx" else {}
        except FileError as error:
            closed.append(error)
        places = {key(sheet): (suffix if shown else "hidden", sheet) for sheet, shown in sheets.items()}
        if suffix in _RANKS and places.get(key(path.stem), ("hidden",))[0] == "hidden":
            places[key(path.stem)] = suffix, ""
        for name, (kind, sheet) in places.items():
            ranked.setdefault(name, {}).setdefault(_RANKS[kind], []).append((path, sheet))
    return {name: places[min(places)] for name, places in ranked.items()}


def read_tables(folder: Path, settings: Settings, problems: Problems) -> dict[str, Table]:
    """Each from the file named after it, or else from a workbook's sheet named after it."""
    closed: list[FileError] = []
    found, tables, load = _find(folder, closed), {}, cache(read_sheets)
    separate = [name for name in TABLES[:2] if name in found]
    one_table = VISITS_TABLE in found and len(separate) < 2
    if one_table and separate:
        remedy = "Keep patients and measurements, or one table of visits with the columns of both."
        raise FileError(f"{separate[0]} and {VISITS_TABLE}", "two layouts are mixed", remedy)
    for name in (VISITS_TABLE, *TABLES[2:]) if one_table else TABLES:
        try:
            if name in found:
                tables[name] = _read(name, found[name], load, settings, problems)
            elif name in TABLES[:2]:
                remedy = f"Add {name}.csv, a sheet called {name}, or one table called {VISITS_TABLE}."
                raise FileError(str(folder), f"there is no table of {name}", remedy)
        except FileError as error:
            for each in [error] if name in found else [error, *closed]:
                problems.add(*each.parts)
    return tables


def _read(name: str, places: list[Place], load: Any, settings: Settings, problems: Problems) -> Table:
    path, sheet = places[0]
    source, suffix, header_of = path.name, path.suffix.lower(), partial(_header, name, settings)
    if suffix not in SUFFIXES:
        how = "In R, load it and use write.csv for" if suffix.startswith(".rd") else "Export or save it as"
        raise FileError(source, f"a {suffix} file is not read", f"{how} {name}.csv.")
    if len(places) > 1:
        names = " and ".join(path.name for path, _ in places)
        raise FileError(names, f"each holds a table of {name}", "Keep one in the folder.")
    require_readable(path)
    check_size(source, bytes=path.stat().st_size)
    if suffix in PROGRAMS:
        frame = read_columns(path, settings.encoding, problems.notes)
        numbers = 1 + np.arange(max(map(len, frame.values()), default=0))
        return Table.of(name, source, list(frame.items()), numbers, settings, problems)
    if suffix == ".xlsx":
        source, rows, separator = *_sheet(path, sheet, load(path), header_of, problems), ""
    else:
        rows, separator = _text(source, read_text(path, problems.notes, settings.encoding), header_of)
    if not (top := header_of(rows)):
        fault = f"it has no header with a column 'patient_id' in its first {HEADER_WITHIN} rows"
        raise FileError(
            source, fault, "Use commas, semicolons or tabs, and add it or name yours in `columns`."
        )
    columns, numbers = _below_header(source, rows, top, problems)
    return Table.of(name, source, columns, numbers, settings, problems, None if separator == ";" else ".")


def _header(table: str, settings: Settings, rows: Rows) -> int:
    """Its row's number, or zero."""
    for number, row in enumerate(rows[:HEADER_WITHIN], start=1):
        names = [settings.name_of(as_text(cell).strip('"'), table) for cell in row if as_text(cell)]
        if len(names) > 1 and "patient_id" in names:
            return number
    return 0


def _sheet(path: Path, named: str, sheets: Any, header_of: Callable, problems: Problems) -> tuple[str, Rows]:
    """A hidden sheet is read only if no visible one has the table."""
    usable = [title for title in ([named] if named else sheets) if header_of(sheets[title].rows)]
    usable = [title for title in usable if sheets[title].visible] or usable
    if len(usable) > 1:
        raise FileError(path.name, "it has several sheets of data", f"Call the right one {key(path.stem)}.")
    if not usable:
        return path.name, []
    source = f"{path.name}, sheet {quoted(usable[0])}"
    if not sheets[usable[0]].visible:
        problems.note(f"{source} is hidden, and was read because no visible sheet has that table.")
    return source, sheets[usable[0]].rows


def _text(source: str, text: str, header_of: Callable) -> tuple[Rows, str]:
    """Its separator is the one that gives it a header."""
    check_size(source, rows=text.count("\n") - HEADER_WITHIN)
    top, rows = text[:1_000_000].splitlines()[:HEADER_WITHIN], list[list[str]]()
    separator = next((mark for mark in ",;\t|" if header_of([line.split(mark) for line in top])), ",")
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
    try:
        for row in (reader := csv.reader(lines, delimiter=separator, skipinitialspace=True)):
            # A stray quotation mark swallows the rows below it, which then show as the lines of one cell.
            for cell in row if reader.line_num > len(rows) + 1 else ():
                if any(line.count(separator) >= max(len(row) - 1, 1) for line in cell.splitlines()[1:]):
                    raise csv.Error("a quotation mark is not closed")
            rows.append(row)
    except csv.Error as error:
        raise FileError(f"{source}, row {len(rows) + 1}", str(error), "Check its quotation marks.") from None
    return [[unshield(cell.strip()) for cell in row] for row in rows] if "'" in text else rows, separator


def _below_header(source: str, rows: Rows, top: int, problems: Problems) -> tuple[list[Any], np.ndarray]:
    """The named columns, and the rows' numbers.

    Unnamed ones before them hold the row names of R or pandas.
    """
    header, width = rows[top - 1], len(rows[top - 1])
    check_size(source, columns=width)
    named = [place for place, cell in enumerate(header) if as_text(cell)]
    unnamed = set(range(named[0], width)) - set(named)
    body = {number: row for number, row in enumerate(rows[top:], top + 1) if row != header}
    usual = max(width, statistics.mode([len(row) for row in body.values() if any(row)] or [0]))
    for number, row in body.items() if unnamed or max(map(len, rows)) > width else ():
        stray = [cell for place, cell in enumerate(row) if place >= width or place in unnamed]
        if any(map(as_text, stray)) or (len(row) > usual and any(row)):  # a shifted row may end in blanks
            remedy = "Name every column, and quote any text or decimal comma that holds the separator."
            problems.add(source, "it has more cells than there are headers", remedy, row=number)
    frame = pd.DataFrame(
        [header, *(row if len(row) == width else [*row, *[""] * width][:width] for row in body.values())],
        dtype=object,
    )
    return [(as_text(header[place]), frame[place][1:]) for place in named], np.fromiter(body, int)
