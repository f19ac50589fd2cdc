"""Each patient's `last_negative`, `exit_time` and `status`: as given, or derived from a table of tests."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.settings import CENSORED, PRIMARY, key
from icjm_utils.cohort.table import Places, Table
from icjm_utils.cohort.times import SAME_TIME, Clock
from icjm_utils.errors import Problems, counted, quoted

PROGRESSION_GLEASON = 7
_RESULTS = dict.fromkeys(["0", "negative", "neg", "no", "false", "benign", "no_cancer"], 0.0)
_RESULTS |= dict.fromkeys(["1", "positive", "pos", "yes", "true"], 1.0)
_YES_OR_NO = _RESULTS | {"n": 0.0, "absent": 0.0, "y": 1.0, "present": 1.0}


class Tests(NamedTuple):
    """The tests within follow-up that have a result, up to each patient's first positive one."""

    owner: np.ndarray  # the patient's position
    time: np.ndarray
    positive: np.ndarray
    kind: np.ndarray  # text, which is empty where none is given
    places: Places

    def take(self, index: np.ndarray) -> "Tests":
        columns = self.owner[index], self.time[index], self.positive[index], self.kind[index]
        return Tests(*columns, self.places.take(index))

    def distinct(self, precision: float = SAME_TIME) -> "Tests":
        """Sorted by patient and time, with one test of a kind at a time: the positive one, if any."""
        kind = pd.factorize(self.kind, sort=True)[0]
        order = np.lexsort([self.time, kind, self.owner])
        is_new = np.diff(self.time[order], prepend=-np.inf) > precision
        is_new |= (np.diff(self.owner[order], prepend=-1) != 0) | (np.diff(kind[order], prepend=-1) != 0)
        occasion = np.cumsum(is_new)
        chosen = order[np.lexsort([~self.positive[order], occasion])][is_new]
        return self.take(chosen[np.lexsort([self.time[chosen], self.owner[chosen]])])

    def without_kinds(self) -> "Tests":
        return self._replace(kind=np.full(len(self.kind), "", dtype=object)).distinct()


class Outcomes(NamedTuple):
    last_negative: np.ndarray
    exit_time: np.ndarray
    status: np.ndarray
    tests: Tests | None = None
    tests_left_out: int = 0


def _word(text: str) -> str:
    return cells.without_decimal_zeros(key(text))


def yes_or_no(words: np.ndarray) -> np.ndarray:
    """1 and 0, with NaN where a word is missing and infinity where it is neither."""
    codes = {word: np.nan if word is None else _YES_OR_NO.get(_word(word), np.inf) for word in set(words)}
    return np.array([codes[word] for word in words], dtype=float)


def _coded(table: Table, name: str, codes: dict[str, int] | dict[str, float]) -> np.ndarray:
    """NaN where the cell is missing, infinity where its word is unknown."""
    words = cells.words(table, name)
    return np.array(
        [np.nan if word is None else codes.get(_word(word), np.inf) for word in words], dtype=float
    )


def _gleason(text: str) -> float:
    text = _word(text).replace("_", "")
    if match := re.fullmatch(r"([1-5])\+([1-5])(?:=(\d+))?", text):
        total = int(match[1]) + int(match[2])
        return float(total >= PROGRESSION_GLEASON) if match[3] in (None, str(total)) else np.inf
    if text in ("6", "7", "8", "9", "10"):  # a bare 1 to 5 may be a grade group, in which 2 is progression
        return float(int(text) >= PROGRESSION_GLEASON)
    return 0.0 if text in ("0", "benign", "negative", "nocancer") else np.inf


def _positive(tests: Table, problems: Problems) -> np.ndarray:
    """1 for a test that found the event, 0 for one that did not, NaN for one without a result."""
    by_result = by_score = np.full(len(tests.places.ids), np.nan)
    if "result" in tests.columns:
        by_result = _coded(tests, "result", _RESULTS)
        remedy = "Write negative or 0, positive or 1, or leave it blank."
        tests.report(problems, np.isinf(by_result), "result", "{} is not a known result", remedy)
    if "gleason" in tests.columns:
        by_score = np.array([np.nan if w is None else _gleason(w) for w in cells.words(tests, "gleason")])
        remedy = "Write a Gleason score (6 to 10, or 3+4), not a grade group, and 0 or benign for no cancer."
        needed = np.isnan(by_result)
        tests.report(problems, np.isinf(by_score) & needed, "gleason", "{} is not a known result", remedy)
    if len(rows := tests.places.rows[by_result + by_score == 1]):
        problems.note(
            f"In {tests.places.source}, result and gleason disagree in {counted(len(rows), 'row')}, and "
            f"result is used. Positive means progression, a Gleason score of {PROGRESSION_GLEASON} or more. "
            "If your result means that any cancer was found, delete that column.",
            f"The rows are {', '.join(map(str, rows[:50]))}{', ...' if len(rows) > 50 else ''}.",
        )
    result = np.where(np.isnan(by_result), by_score, by_result)
    return np.where(np.isinf(result), np.nan, result)


def _read_tests(patients: Table, table: Table, clock: Clock) -> Tests:
    """Those that have a patient, a time and a result, each once."""
    problems = clock.problems
    time, positive = clock.years(table, "time"), _positive(table, problems)
    table.report(problems, np.isnan(time) & ~np.isnan(positive), "time", "it is missing", "Fill it in.")
    fault, remedy = "a positive test at {} is before entry", "Correct it or leave the patient out."
    table.report(problems, (time < 0) & (positive == 1), "time", fault, remedy)
    position = {patient: i for i, patient in enumerate(patients.places.ids)}
    owner = np.array([position.get(patient, -1) for patient in table.places.ids], dtype=int)
    kind = np.full(len(owner), "", dtype=object)
    if "kind" in table.columns:
        kind[:] = [key(word or "") for word in cells.words(table, "kind")]
    known = (owner >= 0) & ~np.isnan(time) & ~np.isnan(positive)
    tests = Tests(owner, time, positive == 1, kind, table.places).take(known).distinct(clock.precision)
    if repeats := int(known.sum()) - len(tests.owner):
        problems.notes.append(
            f"In {table.places.source}, merged {counted(repeats, 'row')} with another test of the "
            "same patient and time. A test counts once, and is positive if any of its rows is."
        )
    return tests


def _note_tests_left_out(tests: Tests, detection: np.ndarray, problems: Problems) -> None:
    source, found_at = tests.places.source, detection[tests.owner]
    if reversed_for := len(set(tests.owner[~tests.positive & (tests.time > found_at)])):
        problems.notes.append(
            f"In {source}, a negative test follows a positive one for {counted(reversed_for, 'patient')}. "
            "The model has no false positives and no recovery, so each is a case from the first positive "
            "test. If that is wrong, correct the result, or require a confirmed one."
        )
    if ids := sorted(set(tests.places.ids[tests.positive & np.isinf(found_at) & (tests.time >= 0)])):
        problems.note(
            f"In {source}, a positive test after exit_time is left out for {counted(len(ids), 'patient')}. "
            "Such a patient does not count as a case. To count him, move his exit_time to that test.",
            f"The ids are {', '.join(map(quoted, ids[:50]))}{', ...' if len(ids) > 50 else ''}.",
        )


def _from_tests(patients: Table, table: Table, given: Outcomes, clock: Clock) -> Outcomes:
    problems = clock.problems
    n = len(patients.places.ids)
    tests = _read_tests(patients, table, clock)
    owner, time, positive = tests.owner, tests.time, tests.positive
    followed = (time >= 0) & ~(time > given.exit_time[owner] + clock.precision)
    detection = np.full(n, np.inf)
    np.minimum.at(detection, owner[followed & positive], time[followed & positive])
    negative = followed & ~positive & (time < detection[owner])
    last_negative = np.zeros(n)
    np.maximum.at(last_negative, owner[negative], time[negative])
    found = np.isfinite(detection)

    fault = "{} says the event was found, but no test up to exit_time is positive"
    patients.report(problems, (given.status == PRIMARY) & ~found, "status", fault, "Correct either table.")
    differs = np.abs(given.last_negative - last_negative) > 0.005
    patients.report(problems, differs, "last_negative", "{} disagrees with the tests", "Delete this column.")
    exit_time = given.exit_time
    if "exit_time" not in patients.columns:
        exit_time = np.where(given.status > PRIMARY, np.nan, last_negative)
    status = given.status if "status" in patients.columns else np.full(n, CENSORED)
    _note_tests_left_out(tests, detection, problems)
    exit_time, status = np.where(found, detection, exit_time), np.where(found, PRIMARY, status)
    kept = followed & (time <= detection[owner])
    tests = tests._replace(time=np.fmin(time, exit_time[owner])).take(kept)
    return Outcomes(last_negative, exit_time, status, tests, int(np.sum(~kept)))


def read_outcomes(patients: Table, tests: Table | None, clock: Clock) -> Outcomes:
    problems = clock.problems
    blank = np.full(len(patients.places.ids), np.nan)
    last_negative, exit_time = (
        clock.years(patients, name) if name in patients.columns else blank
        for name in ("last_negative", "exit_time")
    )
    status = _coded(patients, "status", clock.settings.statuses()) if "status" in patients.columns else blank
    remedy = "Write 0 or censored, 1 or progressed, 2 or treated, or explain your word in `status_words`."
    patients.report(problems, np.isinf(status), "status", "{} is not a known status", remedy)
    last_negative = np.where(np.abs(last_negative - exit_time) <= clock.precision, exit_time, last_negative)
    outcomes = Outcomes(last_negative, exit_time, status)
    if clock.settings.exact_events:
        patients.require(problems, "exit_time", "status")
        fault = "{} is not exit_time, though `exact_events` is set"
        differs = abs(last_negative - exit_time) > 0
        patients.report(problems, differs, "last_negative", fault, "Delete the column or the setting.")
        if tests is not None:
            problems.add(tests.places.source, "exact events need no tests", "Remove them, or `exact_events`.")
            return outcomes
        outcomes = outcomes._replace(last_negative=exit_time)
    elif tests is None:
        if "last_negative" not in patients.columns:
            remedy = (
                "Add it, or a table of tests. If the event is seen when it happens, set `exact_events: true`."
            )
            problems.add(patients.places.source, "there is no such column", remedy, column="last_negative")
        patients.require(problems, "exit_time", "status")
    elif tests.require(problems, "time", "gleason" if "gleason" in tests.columns else "result"):
        outcomes = _from_tests(patients, tests, outcomes, clock)
    else:
        return outcomes

    for name, values in zip(Outcomes._fields[:3], outcomes[:3], strict=True):
        if name in patients.columns or tests is not None:
            hint = " If no test after entry was negative, give the time of entry." * (name == "last_negative")
            patients.report(problems, np.isnan(values), name, "it is missing", f"Fill it in.{hint}")
            patients.report(problems, np.less(values, 0), name, "{} is before entry", "Correct it.")
    late = outcomes.last_negative > outcomes.exit_time + clock.precision
    remedy = "The last negative test is at or before exit: correct either."
    patients.report(problems, late, "last_negative", "last_negative {} is after exit_time", remedy)
    return outcomes._replace(last_negative=np.fmin(outcomes.last_negative, outcomes.exit_time))


def read_observed_from(patients: Table, outcomes: Outcomes, clock: Clock) -> np.ndarray:
    """When each patient joined. He had had no positive test and no competing event by then."""
    joined = np.nan_to_num(clock.years(patients, "observed_from"))
    for tied in (0, outcomes.last_negative, outcomes.exit_time):
        joined = np.where(np.abs(joined - tied) <= clock.precision, tied, joined)

    def refuse(where: np.ndarray, fault: str, remedy: str) -> None:
        patients.report(clock.problems, where, "observed_from", fault, remedy)

    remedy = "Give it on the clock of his other times, or leave it blank if he is observed from entry."
    refuse(joined < 0, "{} is before entry", remedy)
    was_tested = (outcomes.status == PRIMARY) & (outcomes.last_negative < outcomes.exit_time)
    remedy = "Correct either time. If both are right he joined after his event, so leave him out."
    refuse(
        was_tested & (joined >= outcomes.exit_time) & (joined > 0),
        "{} is at or after his positive test",
        remedy,
    )
    refuse(joined > outcomes.exit_time, "{} is after exit_time", remedy)
    if outcomes.tests is None:
        fault = "{} is after last_negative, but with no table of tests it is taken for a negative test"
        remedy = "Add a table of tests, or correct either time."
        refuse(joined > outcomes.last_negative, fault, remedy)
    return joined
