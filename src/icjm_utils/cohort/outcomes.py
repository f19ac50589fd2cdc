"""What happened to each patient: what his tests found, and how his follow-up ended."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from icjm_utils.cohort.cells import code
from icjm_utils.cohort.records import AWAITED, NEGATIVE, POSITIVE, RETRACTED, Tests, latest
from icjm_utils.cohort.settings import CENSORED, LEFT, PRIMARY
from icjm_utils.cohort.table import Table
from icjm_utils.cohort.times import Clock
from icjm_utils.errors import counted

BLANK, UNKNOWN = -1, -2
PROGRESSION_GLEASON, PROGRESSION_GRADE_GROUP = 7, 2
SUSPICIOUS_SCORE = 4  # of PI-RADS or PRECISE
_NO_CANCER = ("benign", "no_cancer", "negative", "0")
_AWAITED = ("awaited", "pending", "preliminary", "partial", "registered", "in_progress")
_RETRACTED = ("retracted", "entered_in_error", "cancelled", "canceled", "not_done")
_UNFINISHED = dict.fromkeys(_AWAITED, AWAITED) | dict.fromkeys(_RETRACTED, RETRACTED)
_FINAL = ("", "final", "amended", "corrected", "appended", "completed", "complete")
_RESULTS = dict.fromkeys([*_NO_CANCER, "neg", "no", "false"], NEGATIVE)
_RESULTS |= dict.fromkeys(["1", "positive", "pos", "yes", "true"], POSITIVE)
_SCAN_RESULTS = _RESULTS | {"clear": NEGATIVE, "suspicious": POSITIVE}
_YES_OR_NO = _RESULTS | {"n": NEGATIVE, "absent": NEGATIVE, "y": POSITIVE, "present": POSITIVE}
NO_STATUS = -1  # after a fault, which is reported


def yes_or_no(cell: Any) -> float:
    """1 or 0; NaN if it is missing, and infinity if it is neither."""
    return _YES_OR_NO.get(code(cell), np.inf) - NEGATIVE if code(cell) else np.nan


def _unfinished(cell: Any) -> int:
    """What a row's `status` says if it is not final."""
    return _UNFINISHED.get(code(cell).replace("-", "_"), BLANK)


def _gleason(text: str) -> int:
    """A bare 1 to 5 is not read, as it may be a grade group."""
    parts = re.fullmatch(r"([1-5])\+([1-5])(?:=(\d+))?", text.replace("_", ""))
    if parts and parts[3] in (None, total := str(int(parts[1]) + int(parts[2]))):
        text = total
    elif text not in ("6", "7", "8", "9", "10"):
        return NEGATIVE if text in _NO_CANCER else UNKNOWN
    return POSITIVE if int(text) >= PROGRESSION_GLEASON else NEGATIVE


def _grade_group(text: str) -> int:
    if group := re.fullmatch(r"(?:isup|gg|grade|group|_)*([1-5])", text):
        return POSITIVE if int(group[1]) >= PROGRESSION_GRADE_GROUP else NEGATIVE
    return NEGATIVE if text in _NO_CANCER else UNKNOWN


def _scan_score(text: str) -> int:
    if score := re.fullmatch(r"(?:pi-?rads|precise|_)*([1-5])", text):
        return POSITIVE if int(score[1]) >= SUSPICIOUS_SCORE else NEGATIVE
    return NEGATIVE if text in ("0", "no_lesion", "negative", "clear") else UNKNOWN


# How each column is read, and the remedy for a cell that cannot be.
type Readers = dict[str, tuple[Callable[[str], int | None], str]]
_GRADES = "If these are grade groups, call the column grade_group."
_SCORES = "If these are scores, call the column pirads or precise."
_OF_TESTS: Readers = {
    "result": (_RESULTS.get, f"Write negative or 0, positive or 1, or pending. {_GRADES}"),
    "gleason": (_gleason, f"Write 6 to 10, 3+4 or benign. {_GRADES}"),
    "grade_group": (_grade_group, "Write 1 to 5, or benign."),
}
_OF_SCANS: Readers = {"result": (_SCAN_RESULTS.get, f"Write clear, suspicious or pending. {_SCORES}")}
_OF_SCANS |= dict.fromkeys(["pirads", "precise"], (_scan_score, "Write 1 to 5, or no lesion."))
_TESTS_DISAGREE = (
    f"Positive means progression: Gleason {PROGRESSION_GLEASON} or grade group {PROGRESSION_GRADE_GROUP} and "
    "above. Correct the row or, if your result means that any cancer was found, delete that column."
)
_SCANS_DISAGREE = f"{SUSPICIOUS_SCORE} or more is suspicious. Keep only the column by which you decide."


def _said(read: Callable[[str], int | None], cell: Any) -> int:
    if not code(cell) or _unfinished(cell) != BLANK:
        return _unfinished(cell)
    return read(code(cell)) or UNKNOWN


def _results(table: Table, columns: Readers) -> np.ndarray:
    """The columns fill each other's blanks. A row that none gives a result is awaited."""
    result, if_two = np.full(len(table), BLANK), _SCANS_DISAGREE if columns is _OF_SCANS else _TESTS_DISAGREE
    for name in [name for name in columns if name in table]:
        read, remedy = columns[name]
        said = table.read(name, partial(_said, read), int)
        table.report((said == UNKNOWN) & (result == BLANK), name, "{} is not a known result", remedy)
        differs = (said >= NEGATIVE) & (result >= NEGATIVE) & (said != result)
        table.report(differs, name, "{} contradicts the row's result", if_two)
        result = np.where(result == BLANK, said, result)
    words = table.read("result", code)
    fault = "{} stands beside benign, and may be a grade"
    table.report((words == "1") & ("benign" in words), "result", fault, columns["result"][1])
    state, final = table.read("status", _unfinished, int), {*_FINAL, *table.settings.statuses()}
    unknown = (state == BLANK) & table.read("status", lambda cell: code(cell) not in final, bool)
    remedy = (
        "Write final, preliminary, cancelled or entered-in-error. If it is not the test's status, rename it."
    )
    table.report(unknown, "status", "{} is not a known status of a test", remedy)
    return np.where(state != BLANK, state, np.where(result < 0, AWAITED, result))


def read_tests(table: Table, clock: Clock, *, scans: bool = False) -> Tests:
    """Those that have a patient and a time, each once."""
    columns, noun = (_OF_SCANS, "scan") if scans else (_OF_TESTS, "test")
    table.require("time", next((name for name in columns if name in table), "result"))
    result, owner = _results(table, columns), clock.owners(table)
    time = clock.years(table, "time", may_be_ahead=result < NEGATIVE)
    lacking = np.isnan(time) & (result >= NEGATIVE) & ("time" in table)
    table.report(lacking, "time", "it is missing", "Fill it in.")
    early = (time < 0) & (result == POSITIVE) & (not scans)
    remedy = "Correct it or leave the patient out."
    table.report(early, "time", "a positive test at {} is before entry", remedy)
    scores = {name: table.read(name) for name in columns if name in table and name != "result"}
    rows = Tests(owner, time, result, table.read("kind", code), table.places, scores, scans)
    rows = rows.take((owner >= 0) & ~np.isnan(time))
    tests = rows.distinct(clock.precision)
    if repeats := len(rows.owner) - len(tests.owner):
        table.note(
            f"merged {counted(repeats, 'row')} with another {noun} of the same patient and time. A {noun} "
            f"counts once, and is {'suspicious' if scans else 'positive'} if any of its rows is."
        )
    return tests


def without_retracted(measurements: Table) -> Table:
    retracted = measurements.read("status", _unfinished, int) == RETRACTED
    if retracted.any():
        rows = counted(retracted.sum(), "row")
        measurements.note(f"left out {rows} whose status is cancelled or entered in error.")
    return measurements.take(~retracted)


def _statuses(patients: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each one's code, and whether he has left: 1 or 0, or NaN if his word leaves that open."""
    codes, unclear = patients.settings.statuses(), patients.settings.unclear_statuses()
    words = patients.read("status", code) if "status" in patients else np.full(len(patients), "censored")
    status = np.array([codes.get(word, NO_STATUS) for word in words])
    patients.report(words == "", "status", "it is missing", "Fill it in.")
    remedy = (
        "Write 0 or censored, 1 or progressed, 2 or treated, or left; or explain your word in `status_words`."
    )
    patients.report(status == NO_STATUS, "status", "{} is not a known status", remedy)
    has_left = patients.read("has_left", yes_or_no, float) if "has_left" in patients else 0.0 * status
    patients.report(np.isinf(has_left), "has_left", "{} is neither yes nor no", "Write 1 or 0.")
    has_left = np.where(status == LEFT, 1, np.where(np.isin(words, unclear), np.nan, has_left))
    return np.where(status == LEFT, CENSORED, status), has_left


def _required(patients: Table, tests: Tests | None) -> None:
    source, problems = patients.places.source, patients.problems
    if tests is None:
        patients.require("status")
        if "last_negative" not in patients and not patients.settings.exact_events:
            remedy = (
                "Add it, or a table of tests. If the event is seen when it happens, set `exact_events: true`."
            )
            problems.add(source, "there is no such column", remedy, column="last_negative")
    elif patients.settings.exact_events:
        problems.add(tests.places.source, "exact events need no tests", "Remove them, or `exact_events`.")


def read_outcomes(
    patients: Table, tests: Tests | None, measured: np.ndarray, clock: Clock
) -> dict[str, np.ndarray]:
    """`measured` is each patient's last measurement or scan.

    With no exit_time, a censored one exits at his last record.
    """
    _required(patients, tests)
    n, (status, has_left) = len(patients), _statuses(patients)
    given, exit_time, joined = (
        clock.years(patients, name) for name in ("last_negative", "exit_time", "observed_from")
    )
    tested = tests.latest(n, NEGATIVE, POSITIVE) if tests else measured
    last_record = np.fmax.reduce([measured, given, joined, tested])
    exit_time = np.where(np.isnan(exit_time) & (status <= CENSORED), last_record, exit_time)
    last_negative = given = np.where(np.abs(given - exit_time) <= clock.precision, exit_time, given)
    if tests:
        followed = tests.until(exit_time + clock.precision)
        found = np.isin(np.arange(n), followed.owner[followed.positive])
        fault = "{} says the event was found, but no test up to exit_time is positive"
        patients.report((status == PRIMARY) & ~found, "status", fault, "Correct either table.")
        exit_time = np.where(found, followed.latest(n, POSITIVE), exit_time)
        status = np.where(found, PRIMARY, status)
        before = ~(found[followed.owner] & (followed.time >= exit_time[followed.owner]))
        last_negative = latest(n, followed.owner[before], followed.time[before])
        differs = np.abs(given - last_negative) > 0.005
        patients.report(differs, "last_negative", "{} disagrees with the tests", "Delete this column.")
    elif patients.settings.exact_events:
        fault = "{} is not exit_time, though `exact_events` is set"
        differs = np.abs(given - exit_time) > 0
        patients.report(differs, "last_negative", fault, "Delete the column or the setting.")
        last_negative = exit_time
    elif "last_negative" in patients:
        remedy = "Fill it in. If no test after entry was negative, give the time of entry."
        patients.report(np.isnan(given), "last_negative", "it is missing", remedy)
        patients.report(given < 0, "last_negative", "{} is before entry", "Correct it.")
    if np.isnan(exit_time).any() and patients.require("exit_time"):
        patients.report(np.isnan(exit_time), "exit_time", "it is missing", "Give the time of his event.")
    patients.report(exit_time < 0, "exit_time", "{} is before entry", "Correct it.")
    late = last_negative > exit_time.clip(0) + clock.precision
    remedy = "The last negative test is at or before exit: correct either."
    patients.report(late, "last_negative", "last_negative {} is after exit_time", remedy)
    outcomes = {"last_negative": np.fmin(last_negative, exit_time), "exit_time": exit_time, "status": status}
    if "observed_from" in patients:
        outcomes["observed_from"] = joined = _joined(patients, joined, outcomes, clock.precision)
        fault = "{} is after last_negative, but with no table of tests it is taken for a negative test"
        untested = (joined > outcomes["last_negative"]) & (tests is None)
        patients.report(untested, "observed_from", fault, "Add a table of tests, or correct either time.")
    return outcomes | ({"has_left": has_left} if has_left.any() else {})


def _joined(patients: Table, joined: np.ndarray, outcomes: dict[str, Any], precision: float) -> np.ndarray:
    """When each patient joined. He had had no positive test and no competing event by then."""
    (last_negative, exit_time, status), joined = outcomes.values(), np.nan_to_num(joined)
    for tied in (0, last_negative, exit_time):
        joined = np.where(np.abs(joined - tied) <= precision, tied, joined)
    remedy = "Give it on the clock of his other times, or leave it blank if he is observed from entry."
    patients.report(joined < 0, "observed_from", "{} is before entry", remedy)
    was_found = (status == PRIMARY) & (last_negative < exit_time) & (joined >= exit_time)
    remedy = "Correct either time. If both are right he joined after his event, so leave him out."
    patients.report(was_found, "observed_from", "{} is at or after his positive test", remedy)
    patients.report(joined > exit_time, "observed_from", "{} is after exit_time", remedy)
    return joined
