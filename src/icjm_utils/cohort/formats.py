"""Find and read a folder's tables: delimited text, workbook sheets or a statistical program's files."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.settings import TABLES, VISITS_TABLE, Settings, key
from icjm_utils.cohort.statistical import PROGRAMS, REFUSED, read_frame
from icjm_utils.cohort.table import HEADER_WITHIN, Table, check_bytes, check_size
from icjm_utils.cohort.workbooks import sheet_rows, sheets_of
from icjm_utils.errors import InputError, Problems, quoted
from icjm_utils.files import decode, listed, require_readable, unshield

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", *PROGRAMS)
_OVERFLOW = "it has more cells than there are headers"
_OVERFLOW_REMEDY = "Name every column, and quote any text or decimal comma that holds the separator."

type Lines = Iterable[tuple[int, Sequence[Any]]]

# A table is taken from the first of these kinds of place that has one.
PLAIN, STATISTICAL, HIDDEN, UNREAD = range(4)


class _Place(NamedTuple):
    kind: int
    path: Path
    sheet: str | None = None


def _find(folder: Path) -> tuple[dict[str, list[_Place]], dict[Path, InputError]]:
    """Where each table could be, and the workbooks that could not be looked into."""
    found: dict[str, list[_Place]] = {name: [] for name in (*TABLES, VISITS_TABLE)}
    closed = {}
    for path in listed(folder) if folder.is_dir() else [folder]:
        suffix = path.suffix.lower()
        stem = key(path.stem)
        sheets = {}
        try:
            sheets = sheets_of(path) if suffix == ".xlsx" else {}
        except InputError as error:
            closed[path] = error
        named = {sheet: visible for sheet, visible in sheets.items() if key(sheet) in found}
        for sheet, visible in named.items():
            found[key(sheet)].append(_Place(PLAIN if visible else HIDDEN, path, sheet))
        if (
            stem in found
            and suffix in (*SUFFIXES, *REFUSED)
            and stem not in [key(sheet) for sheet in named if named[sheet]]
        ):
            found[stem].append(
                _Place(UNREAD if suffix in REFUSED else STATISTICAL if suffix in PROGRAMS else PLAIN, path)
            )
    best = {
        name: [place for place in places if place.kind == min(places).kind] for name, places in found.items()
    }
    return best, closed


def _add(problems: Problems, path: Path, error: InputError) -> None:
    fault, _, remedy = str(error).removeprefix(path.name).lstrip(":, ").rpartition(". ")
    problems.add(path.name, fault, remedy)


def read_tables(folder: Path, settings: Settings, problems: Problems) -> dict[str, Table]:
    """Each table from the file named after it, or else from a workbook's sheet named after it."""
    found, closed = _find(folder)
    one_table = found[VISITS_TABLE] and not (found["patients"] and found["measurements"])
    if one_table and (others := found["patients"] + found["measurements"]):
        names = f"{others[0].path.name} and {found[VISITS_TABLE][0].path.name}"
        remedy = (
            "Keep patients and measurements, or put the patients' columns into visits and keep that alone."
        )
        problems.add(names, "two layouts are mixed", remedy)
        return {}
    tables = {}
    for name in (VISITS_TABLE, "tests") if one_table else TABLES:
        places = found[name]
        if places and places[0].kind == UNREAD:
            what, how = REFUSED[places[0].path.suffix.lower()]
            problems.add(places[0].path.name, f"it is {what}, which is not read", f"{how.format(name)}.")
        elif len(places) > 1:
            names = " and ".join(place.path.name for place in places)
            problems.add(names, f"each holds a table of {name}", "Keep one in the folder.")
        elif places:
            try:
                tables[name] = _read(*places[0][1:], settings.for_table(name), problems)
            except InputError as error:
                _add(problems, places[0].path, error)
        elif name != "tests":
            remedy = (
                f"Add {name}.csv, a workbook with a sheet called {name}, or one table called {VISITS_TABLE}."
            )
            problems.add(str(folder), f"there is no table of {name}", remedy)
            for path, reason in closed.items():
                _add(problems, path, reason)
    return tables


def _read_workbook(path: Path, sheet: str | None, settings: Settings, problems: Problems) -> Table | None:
    """A hidden sheet is read only if no visible one has the table."""
    sheets = sheets_of(path)
    for visible in (True, False):
        rows = {
            name: sheet_rows(path, name) for name in ([sheet] if sheet else sheets) if sheets[name] == visible
        }
        usable = [name for name in rows if _has_header(rows[name], settings)]
        usable = [name for name in usable if key(name) == key(path.stem)] or usable
        if len(usable) > 1:
            raise InputError(f"{path.name} has several sheets of data. Call the right one {key(path.stem)}.")
        if usable:
            source = f"{path.name}, sheet {quoted(usable[0])}"
            if not visible:
                problems.notes.append(
                    f"{source} is hidden, and was read because no visible sheet has that table."
                )
            return _assemble(source, rows[usable[0]], settings, problems, "")
    return None


def _read(path: Path, sheet: str | None, settings: Settings, problems: Problems) -> Table:
    require_readable(path)
    check_bytes(path, path.stat().st_size)
    if path.suffix.lower() in PROGRAMS:
        return Table.from_frame(
            path.name, read_frame(path, settings.encoding, problems.notes), settings, problems
        )
    if path.suffix.lower() == ".xlsx":
        if table := _read_workbook(path, sheet, settings, problems):
            return table
    else:
        text = decode(path.read_bytes(), path.name, problems.notes, settings.encoding).rstrip("\x1a\0")
        check_size(path.name, text.count("\n") - HEADER_WITHIN, 0)
        top = re.split(r"\r\n?|\n", text, maxsplit=HEADER_WITHIN)[:HEADER_WITHIN]
        for delimiter in ",;\t|":
            lines = ([cell.strip(' "') for cell in line.split(delimiter)] for line in top)
            if _has_header(enumerate(lines), settings):
                rows = _text_rows(path.name, text, delimiter)
                return _assemble(path.name, rows, settings, problems, delimiter)
    raise InputError(
        f"{path.name} has no header with a column 'patient_id' in its first {HEADER_WITHIN} rows. "
        "Use commas, semicolons or tabs, and add that column or name your own under `columns`."
    )


def _is_header(cells: Sequence[Any], settings: Settings) -> bool:
    names = [settings.name_of(cell) for cell in cells if cell != ""]
    return len(names) > 1 and "patient_id" in names


def _has_header(rows: Lines, settings: Settings) -> bool:
    return any(_is_header(cells, settings) for _, cells in itertools.islice(rows, HEADER_WITHIN))


def _text_rows(source: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote swallows the rows below it, which then show as a cell of delimited lines.
            if reader.line_num > line and any(
                _looks_like_rows(cell, delimiter, len(cells)) for cell in cells
            ):
                raise csv.Error("a quotation mark is not closed")
            yield line, [unshield(cell.strip()) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Check the quotation marks in that row.") from None


def _looks_like_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= max(width - 1, 1) for line in cell.splitlines()[1:])


def _assemble(source: str, rows: Lines, settings: Settings, problems: Problems, delimiter: str) -> Table:
    rows = iter(rows)
    header = next((cells for _, cells in rows if _is_header(cells, settings)), None)
    if header is None:
        raise InputError(f"{source} has a header that cannot be read. Check its quotation marks.")
    header = [as_text(cell) for cell in header]
    width = len(header)
    check_size(source, 0, width)
    first_named = next(i for i, name in enumerate(header) if name)  # R and pandas put row names before it
    unnamed = [i for i in range(first_named, width) if not header[i]]
    numbers: list[int] = []
    lengths, body = [], []
    for number, cells in rows:
        if all(cell == "" for cell in cells) or list(cells) == header:
            continue
        padded = [*cells[:width], *[""] * (width - len(cells))]
        if any(cell != "" for cell in cells[width:]) or any(padded[i] != "" for i in unnamed):
            problems.add(source, _OVERFLOW, _OVERFLOW_REMEDY, row=number)
        numbers.append(number)
        lengths.append(len(cells))
        body.append(padded)
    usual = max(width, statistics.mode(lengths or [0]))
    for number, length in zip(numbers, lengths, strict=True):
        if delimiter and length > usual:  # with blanks at its end, a shifted row shows in no other way
            problems.add(source, _OVERFLOW, _OVERFLOW_REMEDY, row=number)
    check_size(source, len(body), width)
    cells_by_row = np.array(body, dtype=object).reshape(len(body), width)
    named = [(name, cells_by_row[:, i]) for i, name in enumerate(header) if name]
    return Table.build(source, named, numbers, settings, delimiter)
