"""A cohort's checked records as arrays, and the part of them that was known by some time."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import each
from icjm_utils.cohort.settings import UNIT, Settings, key
from icjm_utils.cohort.table import Places
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import Problems, quoted

RESULTS = ("retracted", "awaited", "negative", "positive")  # of several rows for one test, the last holds
SCAN_RESULTS = (*RESULTS[:2], "clear", "suspicious")
RETRACTED, AWAITED, NEGATIVE, POSITIVE = range(4)


def _taken(columns: Mapping[str, np.ndarray], index: np.ndarray) -> dict[str, np.ndarray]:
    return {name: column[index] for name, column in columns.items()}


def sort_keys(columns: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """For `np.lexsort`. Ties are broken by value, so that the order of the rows cannot reach any result."""
    values = (columns[name] for name in sorted(columns))
    return [pd.factorize(each, sort=True)[0] if each.dtype == object else each for each in values]


def _plain_unit(unit: str | None) -> str | None:
    return unit and re.sub("^ug/l$", "ng/ml", key(unit).replace("_", "").replace("μ", "u"))


class Columns(NamedTuple):
    """A checked table: floats with NaN, or text with None, where a value is missing.

    Text among numbers is a fault only if something uses that column. Until then it is NaN, and is in `odd`.
    """

    values: dict[str, np.ndarray]
    places: Places
    odd: Mapping[str, np.ndarray] = {}

    def take(self, index: np.ndarray) -> "Columns":
        return Columns(_taken(self.values, index), self.places.take(index), _taken(self.odd, index))

    def frame(self) -> pd.DataFrame:
        written = {name: np.where(pd.isna(odd), self.values[name], odd) for name, odd in self.odd.items()}
        return pd.DataFrame(self.values | written)

    def check(self, name: str, problems: Problems, *other_units: str) -> None:
        """Report what keeps a column from being used: text among its numbers, or two units."""
        if name in self.odd:
            hint = " Leave the cell blank if it was not measured. List a column of labels in `text_columns`."
            self.places.report_no_number(problems, pd.notna(self.odd[name]), name, self.odd[name], hint)
        for column in self.values.keys() & {name + UNIT, *other_units}:
            rows = np.flatnonzero(pd.notna(self.values[name]) & pd.notna(self.values[column]))
            units = each(self.values[column][rows], lambda unit: _plain_unit(str(unit)))
            if len(rows := rows[~pd.Index(units).duplicated()]) > 1:
                places = self.places.cell_rows.get(name, self.places.rows)
                written = self.values[column]
                said = " and ".join(f"{quoted(written[i])} (as in row {places[i]})" for i in rows[:5])
                remedy = f"Convert them to one unit. If {quoted(column)} is not their unit, rename it."
                problems.add(self.places.source, f"its values are in {said}", remedy, column=name)


class Tests(NamedTuple):
    """Or scans, of which a suspicious one is `positive` and ends nothing."""

    owner: np.ndarray  # the patient's position
    time: np.ndarray
    result: np.ndarray  # the place in RESULTS
    kind: np.ndarray  # text, which is empty where none is given
    places: Places
    scores: Mapping[str, np.ndarray] = {}  # such as `gleason`, as they were written
    are_scans: bool = False

    @property
    def positive(self) -> np.ndarray:
        return self.result == POSITIVE

    def take(self, index: np.ndarray) -> "Tests":
        columns = self.owner[index], self.time[index], self.result[index], self.kind[index]
        return Tests(*columns, self.places.take(index), _taken(self.scores, index), self.are_scans)

    def distinct(self, precision: float = SAME_TIME) -> "Tests":
        """Sorted by patient and time, with one test of a kind at a time."""
        kind = pd.factorize(self.kind, sort=True)[0]
        order = np.lexsort([self.time, kind, self.owner])
        is_new = np.diff(self.time[order], prepend=-np.inf) > precision
        is_new |= (np.diff(self.owner[order], prepend=-1) != 0) | (np.diff(kind[order], prepend=-1) != 0)
        worst_first = [-ranks[order] for ranks in (*sort_keys(self.scores), self.result)]
        chosen = order[np.lexsort([*worst_first, np.cumsum(is_new)])][is_new]
        return self.take(chosen[np.lexsort([self.time[chosen], self.owner[chosen]])])

    def without_kinds(self) -> "Tests":
        return self._replace(kind=np.full(len(self.kind), "", dtype=object)).distinct()

    def latest(self, n: int, *results: int) -> np.ndarray:
        """Each of n patients' last time with one of these results; zero if he has none."""
        return latest(n, self.owner, np.where(np.isin(self.result, results), self.time, 0))

    def until(self, end: np.ndarray) -> "Tests":
        """Those with a result, from entry to each patient's `end` or his first positive one."""
        is_followed = (self.time >= 0) & ~(self.time > end[self.owner] + SAME_TIME)
        tests = self.take((self.result >= NEGATIVE) & is_followed)
        detection = np.full(len(end), np.inf)
        np.minimum.at(detection, tests.owner[tests.positive], tests.time[tests.positive])
        return tests if self.are_scans else tests.take(tests.time <= detection[tests.owner])

    def frame(self) -> pd.DataFrame:
        words = np.array(SCAN_RESULTS if self.are_scans else RESULTS, object)
        columns = {"patient_id": self.places.ids, "time": self.time, "result": words[self.result]}
        kinds = {"kind": self.kind} if "kind" in self.places.headers else {}
        return pd.DataFrame(columns | kinds | dict(self.scores))


def latest(n: int, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The last of each of n patients' times, and at least zero."""
    last = np.zeros(n)
    np.fmax.at(last, owner, time)
    return last


class Records(NamedTuple):
    """Measurements, tests and scans are sorted by patient and time."""

    patients: Columns
    measurements: Columns
    owner: np.ndarray  # for each measurement, its patient's position
    tests: Tests | None
    settings: Settings
    entry_days: np.ndarray | None = None  # each patient's entry date, as a day number
    scans: Tests | None = None

    @property
    def ids(self) -> np.ndarray:
        return self.patients.places.ids

    @property
    def has_scans(self) -> bool:
        return bool(self.scans and len(self.scans.time))

    def _with_each(self, change: Callable[[Tests], Tests]) -> "Records":
        return self._replace(tests=self.tests and change(self.tests), scans=self.scans and change(self.scans))

    def take(self, patients: np.ndarray) -> "Records":
        """Those at these positions, in that order."""
        place = np.full(len(self.ids), -1)
        place[patients] = np.arange(len(patients))

        def rows_of(owner: np.ndarray) -> np.ndarray:
            order = np.argsort(place[owner], kind="stable")
            return order[place[owner[order]] >= 0]

        taken = self._with_each(lambda rows: rows._replace(owner=place[rows.owner]).take(rows_of(rows.owner)))
        taken = taken._replace(owner=place[self.owner]).with_visits(rows_of(self.owner))
        entry_days = None if self.entry_days is None else self.entry_days[patients]
        return taken._replace(patients=self.patients.take(patients), entry_days=entry_days)

    def numbered(self) -> "Records":
        """With running numbers for ids."""
        n = len(self.ids)
        ids = np.array([f"{number + 1:0{len(str(n))}d}" for number in range(n)], dtype=object)
        patients, visits = (
            Columns(table.values | {"patient_id": own}, replace(table.places, ids=own), table.odd)
            for table, own in ((self.patients, ids), (self.measurements, ids[self.owner]))
        )
        others = self._with_each(lambda rows: rows._replace(places=replace(rows.places, ids=ids[rows.owner])))
        return others._replace(patients=patients, measurements=visits)

    def with_visits(self, rows: np.ndarray) -> "Records":
        return self._replace(measurements=self.measurements.take(rows), owner=self.owner[rows])

    def until(self, end: np.ndarray) -> "Records":
        """What is known by each patient's `end`. Rows before entry stay, for the covariates that change."""
        known = self.with_visits(~(self.measurements.values["time"] > end[self.owner] + SAME_TIME))
        return known._with_each(lambda rows: rows.until(end))

    def by_their_data(self, *first: Any) -> np.ndarray:
        """An order of the patients that their ids do not decide, since random numbers go by position."""
        n, keys = len(self.ids), []
        tables = [(self.patients.frame(), np.arange(n)), (self.measurements.frame(), self.owner)]
        tables += [(rows.frame(), rows.owner) for rows in (self.tests, self.scans) if rows]
        for table, owner in tables:
            table = table.drop(columns="patient_id").sort_index(axis=1)
            keys.append(np.zeros(n, dtype=np.uint64))
            np.add.at(keys[-1], owner, pd.util.hash_pandas_object(table, index=False).to_numpy())
        return np.lexsort([*keys, *first])


def observed_from(records: Records) -> np.ndarray:
    return records.patients.values.get("observed_from", np.zeros(len(records.ids)))
