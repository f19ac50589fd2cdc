"""Find a folder's tables and read them, as delimited text or as workbook sheets."""

import csv
import io
import itertools
import re
import statistics
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from icjm_utils.cohort.settings import TABLES, Settings, key
from icjm_utils.cohort.table import Table, as_text, check_size
from icjm_utils.errors import InputError, Problems, quoted
from icjm_utils.files import decode, unshield

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
MAX_FILE_BYTES = 250_000_000
HEADER_WITHIN = 50
_OVERFLOW = "it has more cells than there are headers"
_OVERFLOW_REMEDY = "Name every column, and quote any text or decimal comma that holds the separator."

type Rows = Iterable[tuple[int, Sequence[Any]]]


def read_tables(folder: Path, settings: Settings, problems: Problems) -> dict[str, Table]:
    """Each table from the file named after it, or else from a workbook's sheet named after it."""
    listed = sorted(folder.iterdir()) if folder.is_dir() else [folder]
    files = [path for path in listed if path.is_file() and not path.name.startswith(("~$", "."))]
    found: dict[str, list[tuple[Path, str | None]]] = {name: [] for name in TABLES}
    for path in files:
        suffix, stem = path.suffix.lower(), key(path.stem)
        sheets = _sheet_names(path) if suffix == ".xlsx" else []
        named = [sheet for sheet in sheets if key(sheet) in TABLES]
        for sheet in named:
            found[key(sheet)].append((path, sheet))
        if stem in TABLES and suffix in (*TEXT_SUFFIXES, ".xlsx") and stem not in map(key, named):
            found[stem].append((path, None))
    tables = {}
    for name, places in found.items():
        if len(places) > 1:
            names = " and ".join(path.name for path, _ in places)
            problems.add(names, f"each holds a table of {name}", "Keep one in the folder.")
        elif places:
            try:
                tables[name] = _read(*places[0], settings.for_table(name), problems)
            except InputError as error:
                fault, _, remedy = str(error).removeprefix(places[0][0].name).lstrip(":, ").rpartition(". ")
                problems.add(places[0][0].name, fault, remedy)
        elif name != "tests":
            remedy = f"Add {name}.csv, {name}.tsv, {name}.xlsx or a workbook with a sheet called {name}."
            problems.add(str(folder), f"there is no table of {name}", remedy)
    return tables


def _check_bytes(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_FILE_BYTES:,} bytes. Keep the columns you need."
        )


def _read(path: Path, sheet: str | None, settings: Settings, problems: Problems) -> Table:
    _check_bytes(path, path.stat().st_size)
    if path.suffix.lower() == ".xlsx":
        sheets = {name: _sheet_rows(path, name) for name in ([sheet] if sheet else _sheet_names(path))}
        usable = [name for name, rows in sheets.items() if _has_header(rows, settings)]
        if len(usable) > 1:
            raise InputError(f"{path.name} has several sheets of data. Call the right one {key(path.stem)}.")
        if usable:
            source = f"{path.name}, sheet {quoted(usable[0])}"
            return _assemble(source, sheets[usable[0]], settings, problems, "")
    else:
        try:
            text = decode(path.read_bytes(), path.name, settings.encoding).rstrip("\x1a\0")
        except OSError as error:
            raise InputError(
                f"{path.name} cannot be read ({error.strerror}). Check its permissions."
            ) from None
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
    renames = settings.renames()
    names = [renames.get(key(cell), key(cell)) for cell in cells if cell != ""]
    return len(names) > 1 and "patient_id" in names


def _has_header(rows: Rows, settings: Settings) -> bool:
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


def _assemble(source: str, rows: Rows, settings: Settings, problems: Problems, delimiter: str) -> Table:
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


def _unreadable(path: Path) -> InputError:
    return InputError(
        f"{path.name} is damaged, locked or not an xlsx workbook. Save it again as xlsx or CSV."
    )


def _open_workbook(path: Path, *, values: bool) -> Any:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, not values
            return closing(openpyxl.load_workbook(path, read_only=True, data_only=values))
    except InputError:
        raise
    except Exception:  # openpyxl lets its zip and XML libraries' own errors through
        raise _unreadable(path) from None


def _sheet_names(path: Path) -> list[str]:
    with _open_workbook(path, values=True) as workbook:
        return [sheet.title for sheet in workbook.worksheets]


def _sheet_rows(path: Path, name: str) -> list[tuple[int, list[Any]]]:
    """A formula gives its saved result; one that was never calculated stays text and is not a blank."""

    def read(values: bool) -> tuple[list[list[Any]], bool]:
        rows, formulas = [], False
        with _open_workbook(path, values=values) as workbook:
            sheet = workbook[name]
            sheet.reset_dimensions()  # some writers record a wrong extent, which would cut rows off
            for row in sheet.iter_rows():
                rows.append([_cell(cell) for cell in row])
                formulas = formulas or any(cell.data_type == "f" for cell in row)
                check_size(path.name, len(rows) - HEADER_WITHIN, 0)
        return rows, formulas

    try:
        rows, formulas = read(values=False)
        if formulas:
            rows = [
                [typed if result is None else result for typed, result in zip(*pair, strict=True)]
                for pair in zip(rows, read(values=True)[0], strict=True)
            ]
    except InputError:
        raise
    except Exception:
        raise _unreadable(path) from None
    return [(i, ["" if cell is None else cell for cell in row]) for i, row in enumerate(rows, start=1)]


def _cell(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, int | float) and not isinstance(value, bool):
        if re.fullmatch("00+", cell.number_format or "") and float(value).is_integer():
            return f"{int(value):0{len(cell.number_format)}d}"  # the 007 that the user sees
        return str(value) if abs(value) > 2**53 and isinstance(value, int) else float(value)
    return as_text(value)
