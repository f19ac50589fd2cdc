"""Tables saved by Stata, SAS, SPSS and R, and Parquet files, as typed columns."""

import codecs
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from icjm_utils.cohort.table import LIMITS, check_size
from icjm_utils.errors import FileError, ignoring_library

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
    frame, about = read(
        path, encoding=encoding, disable_datetime_conversion=raw, row_limit=LIMITS["rows"] + 1
    )
    stored = {name: kind for name, kind in about.readstat_variable_types.items() if raw and kind != "string"}
    frame = frame.astype({name: np.float32 if kind == "float" else float for name, kind in stored.items()})
    forms = about.original_variable_types if raw else {}
    return {
        name: _as_displayed(frame[name], forms.get(name) or "", about.variable_value_labels.get(name))
        for name in frame
    }


def read_columns(path: Path, encoding: str | None, notes: list[str]) -> dict[str, pd.Series]:
    """With the `attrs` that `Table.of` reads."""
    program = PROGRAMS[path.suffix.lower()]
    try:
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
    except FileError:
        raise
    except Exception:  # each parser has its own ways to fail on a damaged file
        fault = f"it is damaged, in another encoding or not from {program}"
        raise FileError(path.name, fault, "Set `encoding`, or export it as CSV.") from None
    if not isinstance(columns, dict) or not all(isinstance(column, pd.Series) for column in columns.values()):
        raise FileError(path.name, "it does not hold a data frame", "Save one table in it with saveRDS.")
    return columns
