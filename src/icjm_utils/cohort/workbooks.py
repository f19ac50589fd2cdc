"""The sheets of an xlsx workbook, as rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from icjm_utils.cohort.table import check_size
from icjm_utils.errors import FileError, ignoring_library
from icjm_utils.files import require_readable


class Sheet(NamedTuple):
    visible: bool
    rows: list[list[Any]]


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    require_readable(path)
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path.name, bytes=sum(entry.file_size for entry in archive.infolist()))
        # Its warnings are about styles and extensions. A value that it cannot read becomes an error cell.
        with ignoring_library("openpyxl"), closing(load_workbook(path, **options)) as workbook:
            yield workbook
    except FileError:
        raise
    except Exception:  # openpyxl lets its zip and XML libraries' own errors through
        raise FileError(
            path.name, "it is damaged, locked or not an xlsx workbook", "Save it again."
        ) from None


def sheets_of(path: Path) -> dict[str, bool]:
    """Each sheet's name, and whether it is visible."""
    with _opened(path, read_only=True) as workbook:
        return {sheet.title: sheet.sheet_state == "visible" for sheet in workbook.worksheets}


def _as_seen(cell: Any) -> Any:
    """A 7 that is displayed as 007 is that text."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _holds(path: Path, pattern: bytes) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(
            re.search(pattern, archive.read(name)) for name in archive.namelist() if name.endswith(".xml")
        )


def _put_in_results(path: Path, formulas: list[Any]) -> None:
    """A formula that was never calculated stays as text, so that it is neither a blank nor a zero."""
    # A program that cannot calculate says so, and may store zeros until then.
    no_result = (None, 0) if _holds(path, rb'fullCalcOnLoad="(1|true)"') else (None,)
    with _opened(path, data_only=True) as results:
        for cell in formulas:
            result = results[cell.parent.title][cell.coordinate]
            if result.value not in no_result or result.data_type == "str":
                cell.value = result.value


def read_sheets(path: Path) -> dict[str, Sheet]:
    """A cell that is merged over several rows stands in each.

    The quick mode sees no merges, and edits no formula.
    """
    found, shown = {}, sheets_of(path)
    with _opened(path, read_only=(is_plain := not _holds(path, rb"[<:](mergeCell|f)[ >]"))) as workbook:
        for sheet in workbook.worksheets if is_plain else ():
            sheet.reset_dimensions()  # some writers record a wrong extent, which would cut rows off
        cells = (cell for sheet in workbook.worksheets for row in sheet.iter_rows() for cell in row)
        if not is_plain and (formulas := [cell for cell in cells if cell.data_type == "f"]):
            _put_in_results(path, formulas)
        for sheet in workbook.worksheets:
            rows = [list(map(_as_seen, row)) for row in sheet.iter_rows()]
            for merged in () if is_plain else sheet.merged_cells.ranges:
                for row in rows[merged.min_row : merged.max_row]:
                    row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
            found[sheet.title] = Sheet(shown[sheet.title], rows)
    return found
