"""From tables as written to two checked, sorted sets of columns."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from icjm_utils.cohort import cells
from icjm_utils.cohort.outcomes import SAME_TIME, read_outcomes
from icjm_utils.cohort.settings import Settings
from icjm_utils.cohort.table import MAX_PATIENTS, Places, Table
from icjm_utils.cohort.times import Clock, day_numbers
from icjm_utils.errors import InputError, Problems

OUTCOME_COLUMNS = ("patient_id", "last_negative", "exit_time", "status")


class Columns(NamedTuple):
    """A checked table: floats with NaN, or text with None, where a value is missing."""

    values: dict[str, np.ndarray]
    places: Places

    def take(self, index: np.ndarray) -> "Columns":
        return Columns({name: column[index] for name, column in self.values.items()}, self.places.take(index))


class Records(NamedTuple):
    patients: Columns
    measurements: Columns
    owner: np.ndarray  # for each measurement, its patient's position
    left_out: str


def _other_columns(table: Table, taken: tuple[str, ...], clock: Clock) -> dict[str, np.ndarray]:
    return {
        name: cells.numbers_or_words(table, name, clock.settings, clock.problems)
        for name in table.columns
        if name not in taken
    }


def _check_ids(patients: Table, others: list[Table], problems: Problems) -> None:
    counts = Counter(patients.places.ids)
    for table in (patients, *others):
        ids = table.places.ids
        table.report(problems, ids == "", "patient_id", "it is missing", "Fill it in on every row.")
        unknown = np.array([patient not in counts for patient in ids], dtype=bool)
        remedy = (
            f"Add the patient to {patients.places.source} or correct the id (ids are text: 007 is not 7)."
        )
        table.report(problems, unknown, "patient_id", "this id is unknown", remedy)
    repeated = np.array([counts[patient] > 1 for patient in patients.places.ids], dtype=bool)
    patients.report(problems, repeated, "patient_id", "this id is duplicated", "Give each patient one row.")


def _sort_keys(column: np.ndarray) -> np.ndarray:
    return (
        np.unique([cell or "" for cell in column], return_inverse=True)[1]
        if column.dtype == object
        else column
    )


def check_records(
    tables: Mapping[str, Table], settings: Settings, problems: Problems, end: str = "exit"
) -> Records:
    """Faults go to `problems`; the caller raises them, after adding those that only a model can see."""
    patients, measurements, tests = tables["patients"], tables["measurements"], tables.get("tests")
    if not 0 < len(patients.places.ids) <= MAX_PATIENTS:
        count = len(patients.places.ids)
        raise InputError(
            f"{patients.places.source} has {count:,} patients. The limit is 1 to {MAX_PATIENTS:,}."
        )
    if not len(measurements.places.ids):
        measurements.columns.setdefault("time", np.zeros(0))
        measurements.columns.setdefault("patient_id", np.zeros(0, dtype=object))
    if not all([table.require(problems, "patient_id") for table in tables.values()]):  # noqa: C419 (report all)
        problems.raise_any()
    for table in tables.values():
        cells.choose_decimal(table, settings, problems)
    _check_ids(patients, [table for table in tables.values() if table is not patients], problems)

    entry = None
    if "entry_date" in patients.columns:
        days = day_numbers(patients, "entry_date", settings, problems)
        patients.report(problems, np.isnan(days), "entry_date", "it is missing", "Fill it in.")
        entry = dict(zip(patients.places.ids, days, strict=True))
    clock = Clock(settings, problems, entry)

    outcomes = read_outcomes(patients, tests, clock)
    status = np.where(np.isfinite(outcomes.status), outcomes.status, -1).astype(int)
    values = dict(zip(OUTCOME_COLUMNS, (patients.places.ids, *outcomes[:2], status), strict=True))
    values |= _other_columns(patients, (*OUTCOME_COLUMNS, "entry_date"), clock)
    people = Columns(values, patients.places).take(np.argsort(patients.places.ids, kind="stable"))

    ids = measurements.places.ids
    markers = _other_columns(measurements, ("patient_id", "time"), clock)
    time = np.zeros(len(ids))
    if measurements.require(problems, "time"):
        time = clock.years(measurements, "time")
    measured = np.zeros(len(ids), dtype=bool)
    for column in markers.values():
        measured |= np.not_equal(column, None) if column.dtype == object else ~np.isnan(column)  # type: ignore[call-overload]
    measurements.report(problems, np.isnan(time) & measured, "time", "it is missing", "Fill it in.")

    position = {patient: i for i, patient in enumerate(people.places.ids)}
    owner = np.array([position.get(patient, -1) for patient in ids], dtype=int)
    early, late = time < 0, time > people.values["exit_time"][owner] + SAME_TIME
    # Ties in time are broken by value, so that the order of the rows cannot reach any result.
    order = np.lexsort([*(_sort_keys(markers[name]) for name in sorted(markers)), time, owner])
    order = order[((owner >= 0) & ~early & ~late & ~np.isnan(time))[order]]
    visits = Columns({"patient_id": ids, "time": time} | markers, measurements.places).take(order)

    counts = [(early.sum(), "measurement", "before entry"), (late.sum(), "measurement", f"after {end}")]
    counts.append((outcomes.tests_left_out, "test", "outside follow-up"))
    parts = [f"{count} {noun}{'s' * int(count > 1)} {when}" for count, noun, when in counts if count]
    total = sum(count for count, _, _ in counts)
    left_out = f"Left out {total} row{'s' * int(total > 1)}: {', '.join(parts)}." if parts else ""
    return Records(people, visits, owner[order], left_out)
