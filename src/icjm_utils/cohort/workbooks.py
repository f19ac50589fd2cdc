"""The sheets of an xlsx workbook, as rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.table import HEADER_WITHIN, check_bytes, check_size
from icjm_utils.errors import InputError, ignoring_library
from icjm_utils.files import require_readable


@contextmanager
def _opened(path: Path, *, values: bool) -> Iterator[Any]:
    import openpyxl

    require_readable(path)
    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
        # Its warnings are about styles and extensions. A value that it cannot read becomes an error cell.
        with (
            ignoring_library("openpyxl"),
            closing(openpyxl.load_workbook(path, read_only=True, data_only=values)) as workbook,
        ):
            yield workbook
    except InputError:
        raise
    except Exception:  # openpyxl lets its zip and XML libraries' own errors through
        raise InputError(
            f"{path.name} is damaged, locked or not an xlsx workbook. Save it again as xlsx or CSV."
        ) from None


def sheets_of(path: Path) -> dict[str, bool]:
    """Each sheet's name, and whether it is visible."""
    with _opened(path, values=True) as workbook:
        return {sheet.title: sheet.sheet_state == "visible" for sheet in workbook.worksheets}


def _cell(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, int | float) and not isinstance(value, bool):
        if re.fullmatch("00+", cell.number_format or "") and float(value).is_integer():
            return f"{int(value):0{len(cell.number_format)}d}"  # the 007 that the user sees
        return str(value) if abs(value) > 2**53 and isinstance(value, int) else float(value)
    return as_text(value)


def _read(path: Path, name: str, *, values: bool) -> tuple[list[list[Any]], list[tuple[int, int]]]:
    """The cells, and the row and column of each formula, or of each zero if `values`."""
    rows, places = [], []
    with _opened(path, values=values) as workbook:
        sheet = workbook[name]
        sheet.reset_dimensions()  # some writers record a wrong extent, which would cut rows off
        for i, row in enumerate(sheet.iter_rows()):
            rows.append([_cell(cell) for cell in row])
            for j, cell in enumerate(row):
                if cell.value == 0 if values else cell.data_type == "f":
                    places.append((i, j))
            check_size(path.name, len(rows) - HEADER_WITHIN, 0)
    return rows, places


def _awaits_calculation(path: Path) -> bool:
    """A program that cannot calculate says so, and may store a zero for each formula until then."""
    with zipfile.ZipFile(path) as archive:
        books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def sheet_rows(path: Path, name: str) -> list[tuple[int, list[Any]]]:
    """A formula gives its saved result; one that was never calculated stays text and is not a blank."""
    rows, formulas = _read(path, name, values=False)
    if formulas:
        results, zeros = _read(path, name, values=True)
        for i, j in set(formulas).difference(zeros if _awaits_calculation(path) else ()):
            if results[i][j] is not None:
                rows[i][j] = results[i][j]
    return [(i, ["" if cell is None else cell for cell in row]) for i, row in enumerate(rows, start=1)]
