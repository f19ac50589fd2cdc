"""From tables as written to checked, sorted records."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.clock import Clock
from icjm_utils.cohort.findings import read_tests, without_retracted
from icjm_utils.cohort.layouts import widen
from icjm_utils.cohort.outcomes import read_outcomes
from icjm_utils.cohort.records import Columns, Records, latest, sort_keys
from icjm_utils.cohort.settings import BELOW_LIMIT, OF_THE_PATIENT
from icjm_utils.cohort.table import Table, check_size
from icjm_utils.errors import InputError, counted, quoted

_BOUNDED = re.compile(r"[<>≤≥]?=? ?-?\d*[.,]?\d+")


def _is_text(table: Table, name: str, numbers: np.ndarray) -> bool:
    """By its type, by the settings, or because words outnumber the numbers."""
    if name in table.places.levels or name in map(table.settings.name_of, table.settings.text_columns):
        return True
    words = cells.each(
        table.columns[name][np.isinf(numbers)], lambda cell: not _BOUNDED.fullmatch(str(cell)), bool
    )
    return 2 * words.sum() > np.sum(~np.isnan(numbers))


def _columns(table: Table, names: Iterable[str], *, with_limits: bool) -> Columns:
    """With limits, a value such as `<0.1` becomes its limit, and a 1 in the column of flags beside it."""
    values, odd = {}, {}
    for name in names:
        written, numbers = table.columns[name], table.numbers(name)
        below = np.isinf(numbers) & with_limits
        below[below] = cells.each(written[below], lambda cell: cells.UNDER.match(str(cell)), bool)
        limits = cells.each(written[below], lambda cell: cells.UNDER.sub("", cell))
        numbers[below] = (
            replace(table.take(below), columns={name: limits}).numbers(name) if below.any() else 0
        )
        if _is_text(table, name, numbers):
            values[name] = table.read(name)
            continue
        values[name] = np.where(np.isinf(numbers), np.nan, numbers)
        if np.isinf(numbers).any():
            odd[name] = np.where(np.isinf(numbers), table.read(name, cells.as_text), None)  # type: ignore[call-overload]
        if below.any():
            fault = f"{{}} is a detection limit, and the table also has a column {name}{BELOW_LIMIT}"
            table.report(below & (name + BELOW_LIMIT in table), name, fault, "Use one form.")
            values[name + BELOW_LIMIT] = np.where(np.isnan(values[name]), np.nan, below)
        for word, count in Counter(written[np.isnan(numbers)] if written.dtype == object else ()).items():
            if str(word).casefold() in cells.MISSING_OR_ZERO:
                table.note(
                    f"{quoted(word)} stands in {counted(count, 'cell')} of {quoted(name)}, and is read as "
                    "missing. If it means that none was detected, write 0 or the limit, as in <0.1. "
                    "Otherwise leave it blank."
                )
    return Columns(values, table.places, odd)


def _check_ids(patients: Table, tables: Iterable[Table], clock: Clock) -> None:
    remedy = f"Add the patient to {patients.places.source} or correct the id (ids are text: 007 is not 7)."
    for table in tables:
        table.report(table.places.ids == "", "patient_id", "it is missing", "Fill it in on every row.")
        table.report(clock.owners(table) < 0, "patient_id", "this id is unknown", remedy)
    repeated = pd.Index(patients.places.ids).duplicated(keep=False)
    patients.report(
        repeated, "patient_id", "this id is duplicated, on rows that differ", "Give each patient one row."
    )


def _visits(table: Table, clock: Clock) -> tuple[Columns, np.ndarray]:
    """The rows that have a patient and a time, in order and each once, with their patients' places."""
    table = widen(without_retracted(table))
    own = _columns(
        table, [name for name in table.columns if name not in ("patient_id", "time")], with_limits=True
    )
    time, owner = clock.years(table, "time"), clock.owners(table)
    if len(table) and table.require("time"):
        filled = np.any(
            [pd.notna(column) for column in (time, *own.values.values(), *own.odd.values())], axis=0
        )
        table.report(np.isnan(time) & filled, "time", "it is missing", "Fill it in.")
    keys = np.array([*sort_keys(own.odd), *sort_keys(own.values), time, owner])
    order = np.lexsort(keys)
    order = order[((owner >= 0) & ~np.isnan(time))[order]]
    is_new = ~pd.DataFrame(keys.T[order]).duplicated().to_numpy()
    if not is_new.all():
        table.note(f"merged {counted(np.sum(~is_new), 'row')} with another that has the same values.")
    visits = own._replace(values={"patient_id": table.places.ids, "time": time} | own.values)
    return visits.take(order[is_new]), owner[order[is_new]]


def check_records(tables: Mapping[str, Table]) -> Records:
    """Every record.

    Faults go to the tables' problems, for the caller to raise with those that a model sees.
    """
    patients = tables["patients"].distinct()
    check_size(patients.places.source, patients=len(patients))
    if not len(patients):
        raise InputError(f"{patients.places.source} has 0 patients. Give it a row for each.")
    if not all([table.require("patient_id") for table in tables.values() if len(table)]):  # noqa: C419 (report all)
        patients.problems.raise_any()
    patients = patients.take(np.argsort(patients.places.ids, kind="stable"))
    clock = Clock(patients)
    _check_ids(patients, tables.values(), clock)
    visits, owner = _visits(tables["measurements"], clock)
    tests = read_tests(tables["tests"], clock) if "tests" in tables else None
    outcomes = read_outcomes(patients, tests, latest(len(patients), owner, visits.values["time"]), clock)
    for time, whose in [(visits.values["time"], owner), *([(tests.time, tests.owner)] if tests else [])]:
        end = outcomes["exit_time"][whose]
        np.copyto(time, end, where=(time > end) & (time <= end + clock.precision))
    own = _columns(
        patients,
        [name for name in patients.columns if name not in ("patient_id", *OF_THE_PATIENT)],
        with_limits=False,
    )
    people = own._replace(values={"patient_id": patients.places.ids} | outcomes | own.values)
    return Records(people, visits, owner, tests, patients.settings, clock.entry_days)
