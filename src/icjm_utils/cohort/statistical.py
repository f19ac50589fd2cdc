"""Tables saved by Stata, SAS and R, through pyreadstat and rdata."""

import codecs
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.errors import InputError, ignoring_library

PROGRAMS = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".rds": "R"}
_FROM_R = 'In R, load it and use write.csv(table, "{}.csv", row.names = FALSE) or saveRDS'
_FROM_SPSS = "In SPSS, use File, Export, CSV Data to write {}.csv"
_FROM_SHEET = "Save it as {0}.xlsx or {0}.csv"
_FROM_PANDAS = 'Read it with pandas and use to_csv("{}.csv", index=False), or give Cohort the DataFrames'
# Formats that are known and not read: each one's name, and how to export from it.
REFUSED = {
    **dict.fromkeys([".rdata", ".rda"], ("an R workspace", _FROM_R)),
    **dict.fromkeys([".sav", ".zsav", ".por"], ("an SPSS file", _FROM_SPSS)),
    **dict.fromkeys([".xls", ".xlsm", ".xlsb"], ("an Excel workbook of another kind than xlsx", _FROM_SHEET)),
    ".ods": ("an OpenDocument spreadsheet", _FROM_SHEET),
    ".numbers": ("a Numbers spreadsheet", _FROM_SHEET),
    ".jmp": ("a JMP table", "In JMP, use File, Export to write {}.csv"),
    ".mat": ("a MATLAB file", 'In MATLAB, use writetable(table, "{}.csv")'),
    ".parquet": ("a Parquet file", _FROM_PANDAS),
    ".feather": ("a Feather file", _FROM_PANDAS),
    ".pkl": ("a pickle, which could run code", _FROM_PANDAS),
    ".json": ("a JSON file", _FROM_PANDAS),
}


SECONDS_IN_A_DAY = 86_400
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": SECONDS_IN_A_DAY, "weeks": 7 * SECONDS_IN_A_DAY}
_R_PLAIN = {"AsIs", "labelled", "numeric", "double", "integer", "character", "logical", "matrix", "array"}
# Display formats, and how many of the stored units make a day. Stata's start with a percent sign.
_DATES = {
    r"%-?t[cC].*": 1000 * SECONDS_IN_A_DAY,
    r"%-?t?d.*": 1,
    r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM[A-Z]*|(E|B|IS)8601D[TNZX]|EURDFDT)[\d.]*": SECONDS_IN_A_DAY,
    r"DT(DATE|MONYY|WKDATX|YEAR|YYQC)[\d.]*": SECONDS_IN_A_DAY,
    r"(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?[\d.]*": 1,
    r"(DATE|YYMON|MONYY|WORDDAT[EX]|WEEKDAT[EX]|WEEKDAY|JULIAN|NLDATE[A-Z]*|EURDF[A-Z]+)[\d.]*": 1,
    r"((E|B|IS)8601DA|YEAR|QTR|MONTH|MONNAME|DAY|DOWNAME)[\d.]*": 1,
}
_SECONDS = r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*"
_PERIODS = r"%-?t[wmqhb].*"


class _Typed(NamedTuple):
    """A column as its file has it."""

    values: Any
    labels: Mapping[Any, str] | None = None
    unknown_class: str = ""


def _dates(days: np.ndarray, epoch: str) -> np.ndarray:
    """As text, which can also hold the year 9999 and infinity, so that an error can show them."""
    usable = np.abs(days) < 1e7
    dates = np.datetime64(epoch) + np.floor(np.where(usable, days, 0)).astype("timedelta64[D]")
    return np.where(np.isnan(days), np.array(None), np.where(usable, dates.astype(str), days.astype(str)))


def _r_vector(values: Any) -> _Typed:
    """A one-column matrix, as `scale` makes, is a vector."""
    if isinstance(values, _Typed):
        return values
    if not hasattr(values, "shape") or np.prod(values.shape[1:]) != 1:
        return _Typed(None, unknown_class="matrix" if hasattr(values, "shape") else "list")
    array = np.ma.ravel(values if isinstance(values, np.ndarray) else values.to_masked_array())
    return _Typed(pd.Series(array.data).mask(np.ma.getmaskarray(array)))


def _r_moments(seconds: pd.Series, zone: str, notes: list[str]) -> Any:
    if zone:
        moments = pd.to_datetime(seconds.where(seconds.abs() < 9e9), unit="s", utc=True).dt.tz_convert(zone)
        offsets = (moments.dt.tz_localize(None) - moments.dt.tz_convert(None)).dt.total_seconds().fillna(0)
        return _dates((seconds + offsets).to_numpy(float) / SECONDS_IN_A_DAY, "1970-01-01")
    # The file does not say which zone was local. One or two times of day, on the quarter hour, are midnights.
    of_day = (seconds[np.isfinite(seconds)] % SECONDS_IN_A_DAY).unique()
    midnights = len(of_day) <= 3 and not (of_day % 900).any()
    if not midnights:
        notes.append("A POSIXct column has no time zone, so its dates are taken in UTC. Use as.Date in R.")
    return _dates((seconds + 13 * 3600 * midnights).to_numpy(float) / SECONDS_IN_A_DAY, "1970-01-01")


def _r_object(values: Any, attributes: Mapping[str, Any], notes: list[str]) -> Any:
    classes = [str(name) for name in attributes["class"]]
    if "data.frame" in classes:
        return {str(name): _r_vector(column) for name, column in values.items()}
    plain = _r_vector(values)
    if plain.unknown_class or set(classes) <= _R_PLAIN:
        return plain
    numbers = plain.values
    if "factor" in classes:
        levels = list(attributes["levels"])
        in_order = pd.CategoricalDtype(pd.Series(levels).dropna().unique())
        return _Typed(numbers.map(dict(enumerate(levels, start=1))).astype(in_order))
    if "Date" in classes:
        return _Typed(_dates(numbers.to_numpy(float), "1970-01-01"))
    if "POSIXct" in classes:
        return _Typed(_r_moments(numbers, str(attributes.get("tzone", [""])[0]), notes))
    if "difftime" in classes:
        seconds = numbers * float(_R_SECONDS[str(attributes["units"][0])])
        return _Typed(pd.to_timedelta(seconds.mask(np.isinf(seconds), 9e9).clip(-9e9, 9e9), unit="s"))
    if "integer64" in classes:  # whose bits are stored as those of doubles
        whole = np.asarray(values, dtype=float).ravel().view(np.int64)
        return _Typed(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "haven_labelled" in classes:
        low, high = attributes.get("na_range", (np.inf, np.inf))
        missing = numbers.isin(attributes.get("na_values", [])) | pd.to_numeric(numbers, "coerce").between(
            low, high
        )
        labels = attributes.get("labels")  # a named vector, whose names rdata keeps only for numbers
        if labels is None or hasattr(labels, "to_series"):
            pairs = () if labels is None else labels.to_series().items()
            return _Typed(numbers.mask(missing), {code: str(label) for label, code in pairs})
    return _Typed(None, unknown_class=classes[0])


class _EveryClass(defaultdict[str, Any]):
    """rdata looks a class up with `get`, and would read one that it does not find as its raw numbers."""

    def get(self, name: str, default: Any = None) -> Any:  # type: ignore[override]
        return self[name]


def _from_r(path: Path, encoding: str | None, notes: list[str]) -> Any:
    import rdata

    every_class: Any = _EveryClass(lambda: partial(_r_object, notes=notes))
    with ignoring_library("rdata"):
        return rdata.read_rds(path, constructor_dict=every_class, default_encoding=encoding)


def _by_format(values: pd.Series, form: str, labels: Mapping[Any, str] | None) -> _Typed:
    for pattern, a_day in _DATES.items() if values.dtype != object else ():
        if re.fullmatch(pattern, form):
            return _Typed(_dates(values.to_numpy(float) / a_day, "1960-01-01"))
    if re.fullmatch(_SECONDS, form):
        return _Typed(pd.to_timedelta(values, unit="s"))
    return _Typed(values, labels, form if re.fullmatch(_PERIODS, form) else "")


def _from_stata_or_sas(path: Path, encoding: str | None) -> dict[str, _Typed]:
    import pyreadstat

    readers: dict[str, Any] = {
        ".dta": pyreadstat.read_dta,
        ".xpt": pyreadstat.read_xport,
        ".sas7bdat": pyreadstat.read_sas7bdat,
    }
    if encoding:  # from Python's name to iconv's
        encoding = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").removesuffix("-sig")
        encoding = encoding.replace("_", "-").replace("mac-roman", "macintosh")
    frame, about = readers[path.suffix.lower()](path, encoding=encoding, disable_datetime_conversion=True)
    columns = {}
    for name, values in frame.items():
        stored_as = about.readstat_variable_types[name]
        if stored_as != "string":
            values = values.astype(np.float32 if stored_as == "float" else float)
        form = about.original_variable_types.get(name) or ""
        columns[name] = _by_format(values, form, about.variable_value_labels.get(name))
    return columns


def read_frame(path: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """With its types, and with the `attrs` that `Table.from_frame` reads."""
    suffix = path.suffix.lower()
    try:
        columns = _from_r(path, encoding, notes) if suffix == ".rds" else _from_stata_or_sas(path, encoding)
    except Exception:  # each parser has its own ways to fail on a damaged file
        raise InputError(
            f"{path.name} is damaged, in another encoding or not from {PROGRAMS[suffix]}. "
            "Set `encoding`, or export it as CSV."
        ) from None
    if not isinstance(columns, dict) or not all(isinstance(column, _Typed) for column in columns.values()):
        raise InputError(f"{path.name} does not hold a data frame. Save one table in it with saveRDS.")
    frame = pd.DataFrame({name: column.values for name, column in columns.items()})
    frame.attrs["value_labels"] = {name: column.labels for name, column in columns.items() if column.labels}
    frame.attrs["unread"] = {name: column.unknown_class for name, column in columns.items()}
    return frame
