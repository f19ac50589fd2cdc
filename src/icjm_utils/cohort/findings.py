"""A table of tests: what each row's words and scores say."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from icjm_utils.cohort.cells import code
from icjm_utils.cohort.clock import Clock
from icjm_utils.cohort.records import AWAITED, NEGATIVE, POSITIVE, RETRACTED, Tests
from icjm_utils.cohort.table import Table
from icjm_utils.errors import counted

BLANK, UNKNOWN = -1, -2
PROGRESSION_GLEASON, PROGRESSION_GRADE_GROUP = 7, 2
_NO_CANCER = ("benign", "no_cancer", "negative", "0")
_UNFINISHED = dict.fromkeys(
    ["awaited", "pending", "preliminary", "partial", "registered", "in_progress"], AWAITED
)
_UNFINISHED |= dict.fromkeys(
    ["retracted", "entered_in_error", "cancelled", "canceled", "not_done"], RETRACTED
)
_FINAL = ("", "final", "amended", "corrected", "appended", "completed", "complete")
_RESULTS = dict.fromkeys([*_NO_CANCER, "neg", "no", "false"], NEGATIVE)
_RESULTS |= dict.fromkeys(["1", "positive", "pos", "yes", "true"], POSITIVE)
_YES_OR_NO = _RESULTS | {"n": NEGATIVE, "absent": NEGATIVE, "y": POSITIVE, "present": POSITIVE}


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


_COLUMNS: dict[str, tuple[Callable[[str], int], str]] = {
    "result": (
        lambda text: _RESULTS.get(text, UNKNOWN),
        "Write negative or 0, positive or 1, or pending. If these are grade groups, call the column "
        "grade_group.",
    ),
    "gleason": (
        _gleason,
        "Write 6 to 10, 3+4 or benign. If these are grade groups, call the column grade_group.",
    ),
    "grade_group": (_grade_group, "Write 1 to 5, or benign."),
}


def _said_by(table: Table, name: str) -> np.ndarray:
    said = table.read(name, lambda cell: _COLUMNS[name][0](code(cell)) if code(cell) else BLANK, int)
    state = table.read(name, _unfinished, int)
    return np.where(state == BLANK, said, state)


def _results(table: Table) -> np.ndarray:
    """The columns fill each other's blanks. A row that none gives a result is awaited."""
    result = np.full(len(table), BLANK)
    for name in [name for name in _COLUMNS if name in table]:
        said = _said_by(table, name)
        table.report(
            (said == UNKNOWN) & (result == BLANK), name, "{} is not a known result", _COLUMNS[name][1]
        )
        remedy = (
            f"Positive means progression: Gleason {PROGRESSION_GLEASON} or grade group "
            f"{PROGRESSION_GRADE_GROUP} and above. Correct the row or, if your result means that any cancer "
            "was found, delete that column."
        )
        table.report(
            (said >= NEGATIVE) & (result >= NEGATIVE) & (said != result),
            name,
            "{} contradicts the row's result",
            remedy,
        )
        result = np.where(result == BLANK, said, result)
    words = table.read("result", code)
    could_be_grades = (words == "1") & ("benign" in words)
    table.report(
        could_be_grades, "result", "{} stands beside benign, and may be a grade", _COLUMNS["result"][1]
    )
    state, final = table.read("status", _unfinished, int), {*_FINAL, *table.settings.statuses()}
    unknown = (state == BLANK) & table.read("status", lambda cell: code(cell) not in final, bool)
    remedy = (
        "Write final, preliminary, cancelled or entered-in-error. If it is not the test's status, rename it."
    )
    table.report(unknown, "status", "{} is not a known status of a test", remedy)
    return np.where(state != BLANK, state, np.where(result < 0, AWAITED, result))


def read_tests(table: Table, clock: Clock) -> Tests:
    """Those that have a patient and a time, each once."""
    table.require("time", next((name for name in _COLUMNS if name in table), "result"))
    result, owner = _results(table), clock.owners(table)
    time = clock.years(table, "time", may_be_ahead=result < NEGATIVE)
    table.report(
        np.isnan(time) & (result >= NEGATIVE) & ("time" in table), "time", "it is missing", "Fill it in."
    )
    fault = "a positive test at {} is before entry"
    table.report((time < 0) & (result == POSITIVE), "time", fault, "Correct it or leave the patient out.")
    scores = {name: table.read(name) for name in _COLUMNS if name in table and name != "result"}
    rows = Tests(owner, time, result, table.read("kind", code), table.places, scores)
    rows = rows.take((owner >= 0) & ~np.isnan(time))
    tests = rows.distinct(clock.precision)
    if repeats := len(rows.owner) - len(tests.owner):
        table.note(
            f"merged {counted(repeats, 'row')} with another test of the same patient and time. A test counts "
            "once, and is positive if any of its rows is."
        )
    return tests


def without_retracted(measurements: Table) -> Table:
    retracted = measurements.read("status", _unfinished, int) == RETRACTED
    if retracted.any():
        measurements.note(
            f"left out {counted(retracted.sum(), 'row')} whose status is cancelled or entered in error."
        )
    return measurements.take(~retracted)
