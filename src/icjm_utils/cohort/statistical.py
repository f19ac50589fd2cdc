"""Tables saved by Stata, SAS and R, through pyreadstat and rdata."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from icjm_utils.errors import InputError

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


def _from_r(path: Path, encoding: str | None) -> Any:
    import rdata

    def dates(values: Any, _: Any) -> Any:
        return pd.to_datetime(
            pd.array(values, dtype="Float64").to_numpy(float, na_value=float("nan")), unit="D"
        ).to_numpy()

    def moments(values: Any, attributes: Any) -> Any:
        zone = str(attributes.get("tzone", [""])[0]) or "UTC"
        return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": moments}
    return rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding)


def read_frame(path: Path, encoding: str | None) -> pd.DataFrame:
    """Labelled values are read as their labels, and every kind of missing value as missing."""
    import pyreadstat

    suffix = path.suffix.lower()
    try:
        with warnings.catch_warnings(action="ignore"):  # about classes, such as tibbles, that change no value
            if suffix == ".rds":
                frame = _from_r(path, encoding)
            elif suffix == ".dta":
                frame = pyreadstat.read_dta(
                    path, encoding=encoding, apply_value_formats=True, formats_as_category=False
                )[0]
            else:
                read = pyreadstat.read_xport if suffix == ".xpt" else pyreadstat.read_sas7bdat
                frame = read(path, encoding=encoding)[0]
    except Exception:  # each parser has its own ways to fail on a damaged file
        raise InputError(
            f"{path.name} is damaged, in another encoding or not from {PROGRAMS[suffix]}. "
            "Set `encoding`, or export it as CSV."
        ) from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{path.name} does not hold a data frame. Save one table in it with saveRDS.")
    return frame.reset_index(drop=True)
