"""What looks mistaken in a cohort as a whole, though each of its cells can be read."""

from collections.abc import Iterator

import numpy as np

from icjm_utils.cohort.records import NEGATIVE, Records, observed_from
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, PRIMARY, UNIT
from icjm_utils.cohort.times import MAX_YEARS
from icjm_utils.errors import Problems, counted, quoted

FEWEST_TO_DOUBT = 10  # patients: a smaller cohort may be unusual by chance
LATE_SHARE = 0.1  # of the patients, whose first records are too late to be chance
OLDEST = 110


def _refuse_great_ages(records: Records, problems: Problems) -> None:
    values = records.patients.values
    if (age := values.get("age")) is not None and age.dtype != object:
        at_exit = age + values["exit_time"] - observed_from(records)
        fault = "at exit he would be {} years old, so the times look like months or ages"
        remedy = "Set `time_unit`, or `entry_column` if the times are ages. Or correct his age or his times."
        at_exit[values["exit_time"] > MAX_YEARS] = np.nan  # which is reported already
        records.patients.places.report(
            problems, (age <= OLDEST) & (at_exit > OLDEST), "age", at_exit.round(), fault, remedy
        )


def _check_sole_marker(records: Records, problems: Problems) -> None:
    """Any model must use it. The faults of other columns wait until one does."""
    columns = list(records.measurements.values)[2:]
    if (
        len(
            markers := [name for name in columns if name != "unit" and not name.endswith((BELOW_LIMIT, UNIT))]
        )
        == 1
    ):
        records.measurements.check(markers[0], problems, "unit")


def _note_outside_follow_up(records: Records, problems: Problems) -> None:
    exit_time, status = records.patients.values["exit_time"], records.patients.values["status"]
    time, tests = records.measurements.values["time"], records.tests
    counts = {
        "measurement before entry": np.sum(time < 0),
        "measurement after exit": np.sum(time > exit_time[records.owner]),
        "test outside follow-up": np.sum(tests.result >= NEGATIVE) - len(tests.until(exit_time).time)
        if tests
        else 0,
    }
    if parts := [
        what.replace(noun := what.split()[0], counted(count, noun)) for what, count in counts.items() if count
    ]:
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
