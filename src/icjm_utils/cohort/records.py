"""From tables as written to two checked, sorted sets of columns."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.layouts import widen
from icjm_utils.cohort.outcomes import Tests, read_observed_from, read_outcomes, yes_or_no
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, OF_THE_PATIENT, Settings, key
from icjm_utils.cohort.table import MAX_PATIENTS, Places, Table
from icjm_utils.cohort.times import Clock, day_numbers
from icjm_utils.errors import InputError, Problems, counted

OUTCOME_COLUMNS = ("patient_id", "last_negative", "exit_time", "status")
FEWEST_TO_DOUBT = 10  # patients: a smaller cohort may be unusual by chance
LATE_SHARE = 0.1  # of the patients, whose first records are too late to be chance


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
    tests: Tests | None  # sorted by patient and time
    settings: Settings
    entry_days: np.ndarray | None = None  # each patient's entry date, as a day number

    def take(self, patients: np.ndarray) -> "Records":
        """Those at these positions, in that order."""
        place = np.full(len(self.patients.places.ids), -1)
        place[patients] = np.arange(len(patients))

        def rows_of(owner: np.ndarray) -> np.ndarray:
            order = np.argsort(place[owner], kind="stable")
            return order[place[owner[order]] >= 0]

        visits, tests = rows_of(self.owner), self.tests
        tests = tests and tests._replace(owner=place[tests.owner]).take(rows_of(tests.owner))
        tables = self.patients.take(patients), self.measurements.take(visits)
        entry_days = None if self.entry_days is None else self.entry_days[patients]
        return Records(*tables, place[self.owner[visits]], tests, self.settings, entry_days)


def observed_from(records: Records) -> np.ndarray:
    return records.patients.values.get("observed_from", np.zeros(len(records.patients.places.ids)))


def below_limit(records: Records, marker: str) -> np.ndarray:
    """The visits at which this marker's value is a detection limit, under which the measurement lies."""
    flags = records.measurements.values.get(key(marker) + BELOW_LIMIT, np.zeros(len(records.owner)))
    return (yes_or_no(flags) if flags.dtype == object else flags) == 1


def _markers(table: Table, clock: Clock) -> dict[str, np.ndarray]:
    """A value such as `<0.1` becomes its limit, and a 1 in the marker's column of flags."""
    found: dict[str, np.ndarray] = {}
    for name in [name for name in table.columns if name not in ("patient_id", "time")]:
        limits = table.only([name])
        below = cells.take_limits(limits, name)
        values = cells.numbers_or_words(limits, name, clock.settings, clock.problems)
        found[name] = cells.words(table, name) if values.dtype == object else values
        if values.dtype != object and below.any():
            fault = f"{{}} is a detection limit, and the table also has a column {name}{BELOW_LIMIT}"
            table.report(
                clock.problems, below & (name + BELOW_LIMIT in table.columns), name, fault, "Use one form."
            )
            found[name + BELOW_LIMIT] = np.where(np.isnan(values), np.nan, below)
    return found


def _clock(patients: Table, settings: Settings, problems: Problems) -> Clock:
    entry = origin = None
    if "entry_date" in patients.columns:
        days = day_numbers(patients, "entry_date", settings, problems)
        patients.report(problems, np.isnan(days), "entry_date", "it is missing", "Fill it in.")
        entry = dict(zip(patients.places.ids, days, strict=True))
    if settings.entry:
        origin = {}
        if patients.require(problems, settings.entry):
            remedy = " For dates, call the column entry_date."
            starts = cells.finite(
                patients, settings.entry, cells.parse(patients, settings.entry, settings), problems, remedy
            )
            patients.report(problems, np.isnan(starts), settings.entry, "it is missing", "Fill it in.")
            origin = dict(zip(patients.places.ids, starts, strict=True))
    return Clock(settings, problems, entry, origin)


def _data_warnings(records: Records) -> Iterator[str]:
    outcomes = records.patients.values
    if len(outcomes["status"]) < FEWEST_TO_DOUBT:
        return
    if not (outcomes["status"] == CENSORED).any():
        yield (
            "Nobody is censored: every patient has an event. If status is coded as in R, 1 for censored and "
            "2 for the event, set `status_words: {1: censored, 2: progressed}`."
        )
    rows = pd.DataFrame(records.measurements.values | {"patient_id": records.owner})
    if (repeats := rows.duplicated().sum()) > len(rows) / 5:
        yield (
            f"{repeats:,} of the {len(rows):,} rows of measurements repeat another row exactly, and each "
            "counts as a new measurement. If a join or a copy made them, drop the duplicates."
        )
    if "observed_from" not in outcomes and len(records.owner):
        yield from _late_first_records(records)


def _late_first_records(records: Records) -> Iterator[str]:
    time, early = records.measurements.values["time"], np.median(records.patients.values["exit_time"]) / 4
    is_first = np.diff(records.owner, prepend=-1) > 0
    gaps = np.diff(time, prepend=0)[~is_first]
    long_after = max(min(1, early), np.quantile(gaps, 0.975) if len(gaps) else 0)
    offer = (
        "If patients joined late, give the time at which each did so in a column `observed_from`. Without it "
        "the time before counts as observed and free of events, and the risks are too low."
    )
    if (earliest := np.quantile(time[is_first], 0.05)) > early:
        yield (
            f"The times do not start near entry: hardly anyone is measured before year {earliest:.3g}. If "
            "they are ages or another clock, name the patients' column of entry on that clock as "
            f"`entry_column`. {offer}"
        )
    elif (late := np.sum(time[is_first] > long_after)) >= max(LATE_SHARE * is_first.sum(), FEWEST_TO_DOUBT):
        yield (
            f"The first measurement of {late:,} of {is_first.sum():,} patients is over {long_after:.2g} "
            f"years after entry. {offer} If nobody did, give that column as zeros."
        )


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
    if column.dtype != object:
        return column
    return np.unique([cell or "" for cell in column], return_inverse=True)[1]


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
    measurements, clock = widen(measurements, settings, problems), _clock(patients, settings, problems)

    outcomes = read_outcomes(patients, tests, clock)
    status = np.where(np.isfinite(outcomes.status), outcomes.status, -1).astype(int)
    values = dict(zip(OUTCOME_COLUMNS, (patients.places.ids, *outcomes[:2], status), strict=True))
    if "observed_from" in patients.columns:
        values["observed_from"] = read_observed_from(patients, outcomes, clock)
    for name in [name for name in patients.columns if name not in ("patient_id", *OF_THE_PATIENT)]:
        values[name] = cells.numbers_or_words(patients, name, settings, problems)
    by_id = np.argsort(patients.places.ids, kind="stable")
    people, kept_tests = Columns(values, patients.places).take(by_id), outcomes.tests
    if kept_tests is not None:
        kept_tests = kept_tests._replace(owner=np.argsort(by_id)[kept_tests.owner])
        kept_tests = kept_tests.take(np.lexsort([kept_tests.time, kept_tests.owner]))

    ids = measurements.places.ids
    markers = _markers(measurements, clock)
    time = np.zeros(len(ids))
    if measurements.require(problems, "time"):
        time = clock.years(measurements, "time")
    measured = np.zeros(len(ids), dtype=bool)
    for column in markers.values():
        measured |= np.not_equal(column, None) if column.dtype == object else ~np.isnan(column)  # type: ignore[call-overload]
    measurements.report(problems, np.isnan(time) & measured, "time", "it is missing", "Fill it in.")

    position = {patient: i for i, patient in enumerate(people.places.ids)}
    owner = np.array([position.get(patient, -1) for patient in ids], dtype=int)
    exit_time = people.values["exit_time"][owner]
    early, late = time < -clock.precision, time > exit_time + clock.precision
    time = np.where(np.isnan(time), time, np.fmin(time, exit_time).clip(0))
    # Ties in time are broken by value, so that the order of the rows cannot reach any result.
    order = np.lexsort([*(_sort_keys(markers[name]) for name in sorted(markers)), time, owner])
    order = order[((owner >= 0) & ~early & ~late & ~np.isnan(time))[order]]
    visits = Columns({"patient_id": ids, "time": time} | markers, measurements.places).take(order)

    counts = [
        (int(early.sum()), "measurement", "before entry"),
        (int(late.sum()), "measurement", f"after {end}"),
        (outcomes.tests_left_out, "test", "outside follow-up"),
    ]
    parts = [f"{counted(count, noun)} {when}" for count, noun, when in counts if count]
    total = sum(count for count, _, _ in counts)
    if parts:
        problems.notes.append(f"Left out {counted(total, 'row')}: {', '.join(parts)}.")
    entry_days = np.array([clock.entry[patient] for patient in people.places.ids]) if clock.entry else None
    records = Records(people, visits, owner[order], kept_tests, settings, entry_days)
    problems.notes += _data_warnings(records)
    return records
