"""A policy is anything that says, from what is known at a visit, whether a test is due."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from icjm_utils.cohort.times import SAME_TIME, calendar_slack
from icjm_utils.model.data import Histories
from icjm_utils.model.parameters import PARTICLES_AT_ONCE, Parameters
from icjm_utils.model.results import Results, onset_given_results
from icjm_utils.schedule.risk_at_visits import RiskAtVisits


@dataclass(frozen=True)
class Outlooks:
    """Forecasts from the markers alone. Each grid has a patient's visits, and the times halfway between."""

    parameters: Parameters
    histories: Histories
    grid: np.ndarray  # (forecasts, grid)
    cumulative: np.ndarray  # (grid, forecasts, D, M): each particle's cumulative hazard
    weights: np.ndarray  # (forecasts, D, M)
    survival: np.ndarray  # (grid, forecasts, D): the mean over the particles


@dataclass(frozen=True)
class Known:
    """What one policy knows of n patients at a visit, before its test. Visit 0 is entry."""

    outlooks: Outlooks
    rows: np.ndarray  # (n,): each patient's place among the outlooks
    done: np.ndarray  # (n, earlier visits): the tests that this policy did, which were all negative
    kinds: np.ndarray  # of those tests
    planned_kind: int
    part_of: tuple["Known", np.ndarray] | None = None  # a whole, and the places in it

    def select(self, places: np.ndarray) -> "Known":
        """Some of the patients, whose curves are computed once for the whole."""
        tests = self.done[places], self.kinds[places]
        return Known(self.outlooks, self.rows[places], *tests, self.planned_kind, (self, places))

    @property
    def today(self) -> int:
        return self.done.shape[1]

    @cached_property
    def grid(self) -> np.ndarray:
        return self.outlooks.grid[self.rows]

    @cached_property
    def last_test(self) -> np.ndarray:
        """Its visit."""
        return (self.done * np.arange(self.today)).max(axis=1)

    @property
    def now(self) -> np.ndarray:
        return self.grid[:, 2 * self.today]

    @property
    def last_negative(self) -> np.ndarray:
        return self.grid[np.arange(len(self.rows)), 2 * self.last_test]

    def at_visits(self, risk: np.ndarray) -> RiskAtVisits:
        """Of a `risk` on the grid: from the last test, through today, to the horizon."""
        ahead = np.tile(np.arange(2 * self.today, self.grid.shape[1], 2), (len(risk), 1))
        places = np.column_stack([2 * self.last_test, ahead])
        sensitivity = self.outlooks.parameters.sensitivity(self.planned_kind)
        return RiskAtVisits.at_places(self.grid, risk, places, sensitivity)

    @cached_property
    def curve(self) -> RiskAtVisits:
        """The mean risk. Within a draw, negative tests only reweigh the times at which the onset could be."""
        if self.part_of:
            whole, places = self.part_of
            return whole.curve.select(places)
        parameters, survival = self.outlooks.parameters, self.outlooks.survival[:, self.rows]
        tested = np.where(self.done, self.grid[:, : 2 * self.today : 2], np.inf)
        stretches = Results.negative(tested, self.kinds).stretches(
            self.grid[:, 1:], parameters.design.spec.n_kinds
        )
        weights = stretches.by_draw(parameters.chances)[..., 0]
        onsets = onset_given_results(weights, survival[:-1] - survival[1:], survival[-1])
        return self.at_visits(onsets.mean(axis=-1).cumsum(axis=0).T)

    def particles(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few patients at a time: their cumulative hazards, their weights and their last tests."""
        size = max(1, PARTICLES_AT_ONCE // self.outlooks.weights[0].size)
        for start in range(0, len(self.rows), size):
            rows, last_test = self.rows[start : start + size], self.last_test[start : start + size]
            yield self.outlooks.cumulative.take(rows, axis=1), self.outlooks.weights[rows], last_test


class Policy(Protocol):
    def due(self, known: Known) -> np.ndarray:
        """Whether each patient is tested today."""


@dataclass(frozen=True)
class AfterGap:
    years: float

    def due(self, known: Known) -> np.ndarray:
        return known.now - known.last_negative >= self.years - calendar_slack(self.years)


@dataclass(frozen=True)
class AtTimes:
    """A fixed schedule: a test at the first visit from each of its times on."""

    times: np.ndarray

    def due(self, known: Known) -> np.ndarray:
        passed = np.searchsorted(self.times, np.array([known.last_negative, known.now]) + SAME_TIME)
        return passed[1] > passed[0]


@dataclass(frozen=True)
class AtRisk:
    """A test once the risk of an unfound event reaches the threshold."""

    threshold: float
    min_gap: float = 0.0

    def due(self, known: Known) -> np.ndarray:
        return (known.curve.risk[:, 1] >= self.threshold) & AfterGap(self.min_gap).due(known)
