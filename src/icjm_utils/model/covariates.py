"""Covariates as columns of numbers, and as functions of time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.records import Columns, Records
from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import MAX_YEARS
from icjm_utils.model.basis import Steps
from icjm_utils.model.families import transform
from icjm_utils.model.spec import Covariate

UNKNOWN = "unknown"  # the level of a text covariate that is missing


class Term(NamedTuple):
    """A column made from a covariate: its value, or whether it has one level. With no covariate, ones."""

    name: str
    covariate: Covariate | None = None
    level: str | None = None
    time_term: int = 0  # above 0, the column is multiplied by that time term, or in a hazard by t

    def column(self, values: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        if self.covariate is None:
            return np.ones(n)
        given = values[key(self.covariate.column)]
        if self.level is not None:
            return (given == self.level) | (pd.isna(given) & (self.level == UNKNOWN))
        return (transform(self.covariate.transform, given) - self.covariate.center) ** self.covariate.power


def columns_of(terms: Sequence[Term], values: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    """Shape (n, terms)."""
    return np.array([term.column(values, n) for term in terms], dtype=float).reshape(len(terms), n).T


def constant_steps(terms: Sequence[Term], values: Mapping[str, np.ndarray], n: int) -> Steps:
    return Steps(np.zeros((n, 0)), columns_of(terms, values, n)[:, None])


class Recorded(NamedTuple):
    """A covariate's values that are not missing, in order of patient and time."""

    owner: np.ndarray
    time: np.ndarray
    values: np.ndarray

    def take(self, index: np.ndarray) -> "Recorded":
        return Recorded(self.owner[index], self.time[index], self.values[index])

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.owner, prepend=-1) > 0

    @property
    def is_change(self) -> np.ndarray:
        return ~self.is_first & (self.values != np.roll(self.values, 1))

    def at(self, times: np.ndarray) -> np.ndarray:
        """For `times` of shape (n, K), if every patient has a value. His first holds back to entry."""
        apart = 2 * MAX_YEARS  # so that one search serves all patients
        wanted = apart * np.arange(len(times))[:, None] + times.clip(max=MAX_YEARS)
        row = np.searchsorted(apart * self.owner + self.time, wanted, side="right") - 1
        return self.values[np.maximum(row, np.flatnonzero(self.is_first)[:, None])]


def table_of(covariate: Covariate, records: Records) -> Columns:
    """One that may change can still be given once for each patient, as a table of visits would give it."""
    name = key(covariate.column)
    by_visit = pd.notna(records.measurements.values.get(name, np.zeros(0))).any()
    if covariate.changes and (by_visit or name not in records.patients.values):
        return records.measurements
    return records.patients


def _start(covariate: Covariate, values: np.ndarray) -> Any:
    """`starts_as`, spelt as the column spells it."""
    if values.dtype != object:
        return covariate.starts_as
    written = as_text(covariate.starts_as)
    return next((level for level in set(values) if key(level) == key(written)), written)


def recorded(covariate: Covariate, records: Records) -> Recorded:
    """From entry on. The value at entry is the last one up to then, or else `starts_as`."""
    table, everyone = table_of(covariate, records), np.arange(len(records.ids))
    values = table.values.get(key(covariate.column), np.full(len(table.places.ids), np.nan))
    if table is records.patients:
        values = np.where(pd.isna(values), UNKNOWN, values) if values.dtype == object else values
        return Recorded(everyone, np.zeros(len(everyone)), values).take(pd.notna(values))
    rows = Recorded(records.owner, table.values["time"], values).take(pd.notna(values))
    if covariate.starts_as is not None:
        start = _start(covariate, rows.values)
        starts = np.full(len(everyone), start, dtype=object if isinstance(start, str) else float)
        first = everyone, np.full(len(starts), -np.inf), starts
        rows = Recorded(*map(np.concatenate, zip(first, rows, strict=True)))
        rows = rows.take(np.argsort(rows.owner, kind="stable"))
    superseded = np.roll(~rows.is_first & (rows.time <= 0), -1) & (rows.time < 0)
    return rows._replace(time=rows.time.clip(0)).take(~superseded)


def share_missing(covariate: Covariate, records: Records) -> float:
    values = [0] if covariate.changes else records.patients.values.get(key(covariate.column), [0])
    return float(np.mean(pd.isna(values)))


def padding(owner: np.ndarray, n: int) -> np.ndarray:
    """Where rows sorted by their `owner` go in an array with a row for each patient."""
    counts = np.bincount(owner, minlength=n)
    return np.arange(counts.max()) < counts[:, None]


def change_times(covariates: Sequence[Covariate], records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The patient and the time of each change in any of them, in order."""
    found = [np.zeros((0, 2))]
    for rows in (recorded(covariate, records) for covariate in covariates if covariate.changes):
        found.append(np.column_stack([rows.owner, rows.time])[rows.is_change])
    owner, time = np.unique(np.vstack(found), axis=0).T
    return owner.astype(int), time


def steps_of(terms: Sequence[Term], records: Records) -> Steps:
    n, covariates = len(records.ids), [term.covariate for term in terms if term.covariate]
    if not any(covariate.changes for covariate in covariates):
        return constant_steps(terms, records.patients.values, n)
    owner, time = change_times(covariates, records)
    present = padding(owner, n)
    changes = np.full(present.shape, np.inf)
    changes[present] = time
    starts = np.column_stack([np.zeros(n), changes])
    fixed = records.patients.values
    values = {name: np.broadcast_to(own[:, None], starts.shape) for name, own in fixed.items()}
    values |= {key(each.column): recorded(each, records).at(starts) for each in covariates if each.changes}
    return Steps(changes, np.stack([term.column(values, n) for term in terms], axis=-1).astype(float))
