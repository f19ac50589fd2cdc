"""Find and read a folder's tables: delimited text, workbook sheets or a statistical program's files."""

import codecs
import csv
import io
import re
import statistics
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyarrow import parquet

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.settings import TABLES, VISITS_TABLE, Settings, key
from icjm_utils.cohort.table import LIMITS, Reader, Table, check_size
from icjm_utils.errors import FileError, Problems, ignoring_library, quoted
from icjm_utils.files import listed, read_text, require_readable, unshield

PROGRAMS = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".sav": "SPSS", ".zsav": "SPSS"}
PROGRAMS |= {".rds": "R", ".parquet": "Parquet"}
DAY = 86_400  # seconds
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_R_PLAIN = {"AsIs", "labelled", "numeric", "double", "integer", "character", "logical", "matrix", "array"}
# In Stata and SAS only its display format makes a number a date. These give the stored units in a day.
_DATES = {
    r"%-?t[cC].*": 1000 * DAY,
    r"%-?t?d.*": 1,
    r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM[A-Z]*|(E|B|IS)8601D[TNZX]|EURDFDT)[\d.]*": DAY,
    r"DT(DATE|MONYY|WKDATX|YEAR|YYQC)[\d.]*": DAY,
    r"(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?[\d.]*": 1,
    r"((E|B|IS)8601DA|YEAR|QTR|MONTH|MONNAME|DAY|DOWNAME)[\d.]*": 1,
    r"(DATE|YYMON|MONYY|WORDDAT[EX]|WEEKDAT[EX]|WEEKDAY|JULIAN|NLDATE[A-Z]*|EURDF[A-Z]+)[\d.]*": 1,
}
_SECONDS = r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*"
HEADER_WITHIN = 50
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", *PROGRAMS)
REFUSED = ".rdata .rda .por .xls .xlsm .xlsb .ods .numbers .jmp .mat .feather .pkl .json"
# A table is taken from the first of these that has one, so that the original of an export is no rival to it.
PREFERRED = (".csv .tsv .txt .xlsx", ".dta .sas7bdat .xpt .rds", "hidden", ".sav .zsav .parquet", REFUSED)
_RANKS = {suffix: rank for rank, suffixes in enumerate(PREFERRED) for suffix in suffixes.split()}

type Rows = Sequence[Sequence[Any]]
type Place = tuple[Path, str]  # a file, and perhaps a sheet of it


def _with(column: pd.Series, **attributes: Any) -> pd.Series:
    column.attrs = attributes
    return column


def _dates(days: pd.Series, epoch: str = "1970-01-01") -> pd.Series:
    """As text, which can also hold the year 9999 and infinity, so that an error can show them."""
    usable = days.abs() < 1e7
    dates = np.datetime64(epoch) + np.floor(days.where(usable, 0)).to_numpy(int).astype("timedelta64[D]")
    return pd.Series(dates.astype(str), dtype=object).where(usable, days)


def _r_vector(values: Any) -> pd.Series:
    """A one-column matrix, as `scale` makes, is a vector."""
    if isinstance(values, pd.Series):
        return values
    if not hasattr(values, "shape") or np.prod(values.shape[1:]) != 1:
        return _with(pd.Series(), unread="matrix" if hasattr(values, "shape") else "list")
    array = np.ma.ravel(values if isinstance(values, np.ndarray) else values.to_masked_array())
    return pd.Series(array.data).mask(np.ma.getmaskarray(array))


def _r_moments(seconds: pd.Series, zone: str, notes: list[str]) -> pd.Series:
    if zone:
        return pd.to_datetime(seconds.clip(-9e9, 9e9), unit="s", utc=True).dt.tz_convert(zone)
    # The file does not say which zone was local. One or two times of day, on the quarter hour, are midnights.
    of_day = (seconds[np.isfinite(seconds)] % DAY).unique()
    midnights = len(of_day) <= 3 and not (of_day % 900).any()
    if not midnights:
        notes.append("A POSIXct column has no time zone, so its dates are taken in UTC. Use as.Date in R.")
    return _dates((seconds + 13 * 3600 * midnights) / DAY)


def _r_object(values: Any, attributes: Mapping[str, Any], notes: list[str]) -> Any:
    classes = [str(name) for name in attributes["class"]]
    if "data.frame" in classes:
        return {str(name): _r_vector(column) for name, column in values.items()}
    plain = _r_vector(values)
    if plain.attrs or set(classes) <= _R_PLAIN:
        return plain
    if "factor" in classes:
        levels = pd.Series(list(attributes["levels"]), dtype=object)
        return (plain - 1).map(levels).astype(pd.CategoricalDtype(levels.dropna().unique()))
    if "Date" in classes:
        return _dates(plain.astype(float))
    if "POSIXct" in classes:
        return _r_moments(plain, str(attributes.get("tzone", [""])[0]), notes)
    if "difftime" in classes:
        return pd.to_timedelta((plain * float(_R_SECONDS[attributes["units"][0]])).clip(-9e9, 9e9), unit="s")
    if "integer64" in classes:  # whose bits are stored as those of doubles
        whole = np.asarray(values, dtype=float).ravel().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    labels = attributes.get("labels")  # a named vector, whose names rdata keeps only for numbers
    if "haven_labelled" in classes and (labels is None or hasattr(labels, "to_series")):
        missing = pd.to_numeric(plain, "coerce").between(*attributes.get("na_range", (np.inf, np.inf)))
        pairs = () if labels is None else labels.to_series().items()
        given = plain.mask(missing | plain.isin(attributes.get("na_values", [])))
        return _with(given, labels={code: str(label) for label, code in pairs})
    return _with(plain, unread=classes[0])


class _EveryClass(defaultdict[str, Any]):
    """rdata looks a class up with `get`, and would read one that it does not find as its raw numbers."""

    def get(self, name: str, default: Any = None) -> Any:  # type: ignore[override]
        return self[name]


def _as_displayed(values: pd.Series, form: str, labels: Mapping[Any, str] | None) -> pd.Series:
    for pattern, a_day in _DATES.items():
        if values.dtype.kind == "f" and re.fullmatch(pattern, form):
            return _dates(values.astype(float) / a_day, "1960-01-01")
    if values.dtype.kind == "f" and re.fullmatch(_SECONDS, form):
        return pd.to_timedelta(values, unit="s")
    return _with(values, labels=labels, unread=form if re.fullmatch(r"%-?t[wmqhb].*", form) else "")


def _from_readstat(path: Path, encoding: str | None) -> dict[str, pd.Series]:
    import pyreadstat

    suffix = path.suffix.lower()
    read = getattr(pyreadstat, "read_" + {".xpt": "xport", ".zsav": "sav"}.get(suffix, suffix[1:]))
    if encoding:  # from Python's name to iconv's
        encoding = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").removesuffix("-sig")
        encoding = encoding.replace("_", "-").replace("mac-roman", "macintosh")
    raw = PROGRAMS[suffix] != "SPSS"
    limit = LIMITS["rows"] + 1
    frame, about = read(path, encoding=encoding, disable_datetime_conversion=raw, row_limit=limit)
    stored = {name: kind for name, kind in about.readstat_variable_types.items() if raw and kind != "string"}
    frame = frame.astype({name: np.float32 if kind == "float" else float for name, kind in stored.items()})
    forms = about.original_variable_types if raw else {}
    labels = about.variable_value_labels
    return {name: _as_displayed(frame[name], forms.get(name) or "", labels.get(name)) for name in frame}


@contextmanager
def _parsing(path: Path, fault: str, remedy: str) -> Iterator[None]:
    """Each library has its own ways to fail on a damaged file."""
    require_readable(path)
    try:
        yield
    except FileError:
        raise
    except Exception:
        raise FileError(path.name, f"it is damaged, {fault}", remedy) from None


def read_columns(path: Path, encoding: str | None, notes: list[str]) -> dict[str, pd.Series]:
    """With the `attrs` that `Reader.table` reads."""
    program = PROGRAMS[path.suffix.lower()]
    with _parsing(path, f"in another encoding or not from {program}", "Set `encoding`, or export it as CSV."):
        if program == "R":
            from rdata import read_rds

            every_class: Any = _EveryClass(lambda: partial(_r_object, notes=notes))
            with ignoring_library("rdata"):
                columns: Any = read_rds(path, constructor_dict=every_class, default_encoding=encoding)
        elif program == "Parquet":
            check_size(path.name, rows=parquet.read_metadata(path).num_rows)
            frame = pd.read_parquet(path)
            columns = dict(frame.reset_index(drop=not any(frame.index.names)).items())
        else:
            columns = _from_readstat(path, encoding)
    if not isinstance(columns, dict) or not all(isinstance(column, pd.Series) for column in columns.values()):
        raise FileError(path.name, "it does not hold a data frame", "Save one table in it with saveRDS.")
    return columns


class Sheet(NamedTuple):
    visible: bool
    rows: list[list[Any]]


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    with _parsing(path, "locked or not an xlsx workbook", "Save it again."):
        with zipfile.ZipFile(path) as archive:
            check_size(path.name, bytes=sum(entry.file_size for entry in archive.infolist()))
        # Its warnings are about styles and extensions. A value that it cannot read becomes an error cell.
        with ignoring_library("openpyxl"), closing(load_workbook(path, **options)) as workbook:
            yield workbook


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
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        return any(re.search(pattern, archive.read(name)) for name in parts)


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
    found, shown = {}, sheets_of(path)  # which first refuses a workbook that is damaged or too large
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


def read_tables(folder: Path, reader: Reader) -> dict[str, Table]:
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
                tables[name] = _read(name, found[name], load, reader)
            elif name in TABLES[:2]:
                remedy = f"Add {name}.csv, a sheet called {name}, or one table called {VISITS_TABLE}."
                raise FileError(str(folder), f"there is no table of {name}", remedy)
        except FileError as error:
            for each in [error] if name in found else [error, *closed]:
                reader.problems.add(*each.parts)
    return tables


def _read(name: str, places: list[Place], load: Any, reader: Reader) -> Table:
    (path, sheet), settings, problems = places[0], reader.settings, reader.problems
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
        return reader.table(name, source, list(frame.items()), numbers)
    if suffix == ".xlsx":
        source, rows, separator = *_sheet(path, sheet, load(path), header_of, problems), ""
    else:
        rows, separator = _text(source, read_text(path, problems.notes, settings.encoding), header_of)
    if not (top := header_of(rows)):
        fault = f"it has no header with a column 'patient_id' in its first {HEADER_WITHIN} rows"
        remedy = "Use commas, semicolons or tabs, and add it or name yours in `columns`."
        raise FileError(source, fault, remedy)
    columns, numbers = _below_header(source, rows, top, problems)
    return reader.table(name, source, columns, numbers, None if separator == ";" else ".")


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
    padded = (row if len(row) == width else [*row, *[""] * width][:width] for row in body.values())
    frame = pd.DataFrame([header, *padded], dtype=object)
    return [(as_text(header[place]), frame[place][1:]) for place in named], np.fromiter(body, int)
