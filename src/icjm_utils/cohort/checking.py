"""From tables as written to checked, sorted records, and the doubts that remain."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.layouts import widen
from icjm_utils.cohort.outcomes import read_outcomes, read_tests, without_retracted
from icjm_utils.cohort.records import NEGATIVE, POSITIVE, Columns, Records, latest, observed_from, sort_keys
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, OF_THE_PATIENT, PRIMARY, UNIT
from icjm_utils.cohort.table import Table, check_size
from icjm_utils.cohort.times import MAX_YEARS, Clock
from icjm_utils.errors import InputError, Problems, counted, quoted

_BOUNDED = re.compile(r"[<>≤≥]?=? ?-?\d*[.,]?\d+")
FEWEST_TO_DOUBT = 10  # patients: a smaller cohort may be unusual by chance
LATE_SHARE = 0.1  # of the patients, whose first records are too late to be chance
OLDEST = 110


def _is_text(table: Table, name: str, numbers: np.ndarray) -> bool:
    """By its type, by the settings, or because words outnumber the numbers."""
    if name in table.places.levels or name in map(table.settings.name_of, table.settings.text_columns):
        return True
    others = table.columns[name][np.isinf(numbers)]
    words = cells.each(others, lambda cell: not _BOUNDED.fullmatch(str(cell)), bool)
    return 2 * words.sum() > np.sum(~np.isnan(numbers))


def _columns(table: Table, names: Iterable[str], *, with_limits: bool) -> Columns:
    """With limits, a value such as `<0.1` becomes its limit, and a 1 in the column of flags beside it."""
    values, odd = {}, {}
    for name in names:
        written, numbers = table.columns[name], table.numbers(name)
        below = np.isinf(numbers) & with_limits
        below[below] = cells.each(written[below], lambda cell: cells.UNDER.match(str(cell)), bool)
        limits = cells.each(written[below], lambda cell: cells.UNDER.sub("", cell))
        if below.any():
            numbers[below] = replace(table.take(below), columns={name: limits}).numbers(name)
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
    fault = "this id is duplicated, on rows that differ"
    patients.report(repeated, "patient_id", fault, "Give each patient one row.")


def _visits(table: Table, clock: Clock) -> tuple[Columns, np.ndarray]:
    """The rows that have a patient and a time, in order and each once, with their patients' places."""
    table = widen(without_retracted(table))
    names = [name for name in table.columns if name not in ("patient_id", "time")]
    own = _columns(table, names, with_limits=True)
    time, owner = clock.years(table, "time"), clock.owners(table)
    if len(table) and table.require("time"):
        columns = time, *own.values.values(), *own.odd.values()
        filled = np.any([pd.notna(column) for column in columns], axis=0)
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
    scans = read_tests(tables["scans"], clock, scans=True) if "scans" in tables else None
    last = latest(len(patients), owner, visits.values["time"])
    last = np.maximum(last, scans.latest(len(last), NEGATIVE, POSITIVE)) if scans else last
    outcomes = read_outcomes(patients, tests, last, clock)
    findings = [(rows.time, rows.owner) for rows in (tests, scans) if rows]
    for time, whose in [(visits.values["time"], owner), *findings]:
        end = outcomes["exit_time"][whose]
        np.copyto(time, end, where=(time > end) & (time <= end + clock.precision))
    covariates = [name for name in patients.columns if name not in ("patient_id", *OF_THE_PATIENT)]
    own = _columns(patients, covariates, with_limits=False)
    people = own._replace(values={"patient_id": patients.places.ids} | outcomes | own.values)
    return Records(people, visits, owner, tests, patients.settings, clock.entry_days, scans)


def _refuse_great_ages(records: Records, problems: Problems) -> None:
    values = records.patients.values
    if (age := values.get("age")) is not None and age.dtype != object:
        at_exit = age + values["exit_time"] - observed_from(records)
        fault = "at exit he would be {} years old, so the times look like months or ages"
        remedy = "Set `time_unit`, or `entry_column` if the times are ages. Or correct his age or his times."
        at_exit[values["exit_time"] > MAX_YEARS] = np.nan  # which is reported already
        too_old = (age <= OLDEST) & (at_exit > OLDEST)
        records.patients.places.report(problems, too_old, "age", at_exit.round(), fault, remedy)


def _check_sole_marker(records: Records, problems: Problems) -> None:
    """Any model must use it. The faults of other columns wait until one does."""
    columns = list(records.measurements.values)[2:]
    markers = [name for name in columns if name != "unit" and not name.endswith((BELOW_LIMIT, UNIT))]
    if len(markers) == 1:
        records.measurements.check(markers[0], problems, "unit")


def _note_outside_follow_up(records: Records, problems: Problems) -> None:
    exit_time, status = records.patients.values["exit_time"], records.patients.values["status"]
    time, tests = records.measurements.values["time"], records.tests
    counts = {("measurement", "before entry"): np.sum(time < 0)}
    counts["measurement", "after exit"] = np.sum(time > exit_time[records.owner])
    for noun, rows in (("test", records.tests), ("scan", records.scans)):
        if rows:
            followed = len(rows.until(exit_time).time)
            counts[noun, "outside follow-up"] = np.sum(rows.result >= NEGATIVE) - followed
    if parts := [f"{counted(int(count), noun)} {when}" for (noun, when), count in counts.items() if count]:
        problems.note(
            f"A fit leaves out {', '.join(parts)}. The cohort keeps them, and a list uses all since entry."
        )
    if not tests:
        return
    later, is_case = tests.time > exit_time[tests.owner], status[tests.owner] == PRIMARY
    if reversed_for := len(set(tests.owner[later & is_case & (tests.result == NEGATIVE)])):
        problems.note(
            f"In {tests.places.source}, a negative test follows a positive one for "
            f"{counted(reversed_for, 'patient')}. The model has no false positives and no recovery, so each "
            "is a case from the first positive test. If that is wrong, correct the result, or require a "
            "confirmed one."
        )
    if ids := sorted(set(tests.places.ids[later & ~is_case & tests.positive])):
        problems.note(
            f"In {tests.places.source}, there is a positive test after exit_time for "
            f"{counted(len(ids), 'patient')}. Such a patient leaves the list, but is no case in a fit. To "
            "count him, move his exit_time to that test.",
            f"The ids are {', '.join(map(quoted, ids[:50]))}{', ...' if len(ids) > 50 else ''}.",
        )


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


def add_doubts(records: Records, followed: Records, problems: Problems) -> None:
    """`followed` is the part of the `records` that a fit uses."""
    _refuse_great_ages(records, problems)
    _check_sole_marker(followed, problems)
    _note_outside_follow_up(records, problems)
    outcomes = records.patients.values
    if len(outcomes["status"]) >= FEWEST_TO_DOUBT and not (outcomes["status"] == CENSORED).any():
        problems.note(
            "Nobody is censored: every patient has an event. If status is coded as in R, 1 for censored and "
            "2 for the event, set `status_words: {1: censored, 2: progressed}`."
        )
    if len(outcomes["status"]) >= FEWEST_TO_DOUBT and "observed_from" not in outcomes and len(followed.owner):
        problems.notes += _late_first_records(followed)
