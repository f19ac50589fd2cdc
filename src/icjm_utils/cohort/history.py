"""One new patient's rows and covariates, checked as a cohort's are."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.checking import check_records
from icjm_utils.cohort.layouts import widen
from icjm_utils.cohort.outcomes import without_retracted
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import CENSORED, OUTCOME_COLUMNS, UNIT, Settings, key
from icjm_utils.cohort.table import Reader, Table
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import InputError, Problems, counted, quoted, type_name

_WORDS_FOR_A_PATIENT = "patient|pat|pt|u?subj(ect)?|participant|person|case|record|p"
_NAMES_A_PATIENT = re.compile(f"({_WORDS_FOR_A_PATIENT})?[._]?(id|no)?|mrn")
MOST_REPLICATES = 3  # values of one marker at one time
# His measurements, covariates and scans, as the user gave them.
type Rows = tuple[pd.DataFrame | None, Mapping[str, Any] | pd.Series, pd.DataFrame | None]


def _separates_patients(name: str, labels: np.ndarray, time: pd.Series) -> bool:
    """By the column's name, or because its values mark out series of measurements that overlap in time."""
    rows = pd.DataFrame({"label": labels, "time": time}).dropna()
    series = rows.groupby("label", sort=False).time.agg(["min", "max", "nunique"]).sort_values("min")
    if len(series) < 2:
        return False
    numbers_the_rows = len(series) == len(rows) and rows.time.is_unique
    if _NAMES_A_PATIENT.fullmatch(name) and not numbers_the_rows:
        return True
    series = series[series["nunique"] > 1]
    overlap = (series["min"] < series["max"].cummax().shift()).any()
    in_blocks = (rows.label != rows.label.shift()).sum() == rows.label.nunique()
    return bool(overlap and (in_blocks or series["min"].duplicated().any()))


def _require_one_patient(visits: Table, markers: list[str]) -> None:
    for marker in markers:
        time = pd.Series(visits.numbers("time")).where(pd.notna(visits.read(marker)))
        for name in [name for name in visits.columns if name not in ("time", *markers)]:
            if _separates_patients(name, visits.read(name), time):
                raise InputError(
                    "measurements holds several patients, by its column "
                    f"{quoted(visits.places.headers[name])}. Give one patient's rows. If they are one "
                    "patient's, drop that column."
                )
        if (most := pd.Series(visits.read(marker)).groupby(time).nunique().max()) > MOST_REPLICATES:
            raise InputError(
                f"measurements has {most} values of {quoted(marker)} at one time, so it seems to hold "
                "several patients. Give one patient's rows, with the mean of any replicates."
            )


def read_history(
    rows: Rows, last_negative: float, now: float, used: set[str], labels: Iterable[str], problems: Problems
) -> Records:
    """A cohort of one, censored at `now`. Only the columns in `used` are read, and the `labels` as text."""
    measurements, covariates, scans = rows
    if last_negative > now + SAME_TIME:
        fault = f"The last negative test ({last_negative:g}) is after now ({now:g})."
        raise InputError(f"{fault} Correct either.")
    if not isinstance(covariates, Mapping | pd.Series):
        raise InputError(f"covariates is a {type_name(covariates)}. Give a dict of names and values.")
    reader = Reader(Settings(text_columns=tuple(labels)), problems)
    tables = reader.from_frames(measurements, scans=scans)
    ids = {patient for table in tables.values() for patient in table.places.ids} - {""}
    if len(ids) > 1:
        raise InputError(f"The rows hold {len(ids)} values of patient_id. Give one patient's rows.")
    patient = ids.pop() if ids else "new"
    for name, table in tables.items():
        table.columns["patient_id"] = np.full(len(table), patient, dtype=object)
        tables[name] = replace(table, places=replace(table.places, ids=table.columns["patient_id"]))
    visits = without_retracted(tables.pop("measurements"))
    visits = visits if "value" in used else widen(visits)
    given = {key(name) for name in covariates.keys()}  # noqa: SIM118 (a Series iterates over its values)
    _require_one_patient(visits, sorted(used & set(visits.columns) - given))
    for name in used & set(visits.places.unread) - given:
        visits.places.report_missing(problems, name)
    read = {"patient_id", "time", "unit", *used, *(name + UNIT for name in used)}

    row = dict(zip(OUTCOME_COLUMNS, (patient, float(last_negative), float(now), CENSORED), strict=True))
    row |= {name: value for name, value in covariates.items() if key(name) in used}
    patients = reader.from_frame("covariates", pd.DataFrame([row]))
    patients = replace(patients, places=replace(patients.places, rows=np.zeros(1, dtype=int)))
    visits = visits.only(name for name in visits.columns if name in read)
    tables = {name: table for name, table in tables.items() if len(table)}
    records = check_records({"patients": patients, "measurements": visits} | tables)
    known = records.until(np.array([now]))
    before, after = int(np.sum(known.measurements.values["time"] < 0)), len(records.owner) - len(known.owner)
    if before or after:
        problems.note(f"Left out the markers of {counted(before, 'row')} before entry and {after} after now.")
    if records.scans and (records.scans.time > now + SAME_TIME).any():
        problems.note("Left out the scans after now.")
    return known
