"""Take patients through their visits under several policies at once. Simulations and replays share this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icjm_utils.model.cumulative import CumulativeHazard, hazard_grid
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.families import MarkerData
from icjm_utils.model.parameters import Parameters
from icjm_utils.prediction.effects import Points, in_batches
from icjm_utils.schedule.policy import Known, Outlooks, Policy

PATIENTS_AT_ONCE = 200
FROM_THE_TEST = 0.13  # years: a marker with trials that is dated so near a test was measured by it
STEPS = 96  # of the grid from which patients' own times are interpolated
MOST_HAZARD = 60  # so that a survival stays above zero in single precision


@dataclass(frozen=True)
class Occasions:
    """The visits at which n patients can be tested. Arrays have the shape (n, visits), from entry on."""

    times: np.ndarray
    attended: np.ndarray
    certain: np.ndarray  # tested whatever the policy says
    positive: np.ndarray  # if tested
    kinds: np.ndarray
    planned_kind: int
    # Plans use the visits that are these many years from today. If None, all share `times`, and plan on them.
    ahead: np.ndarray | None = None

    def select(self, who: Any) -> "Occasions":
        names = ("times", "attended", "certain", "positive", "kinds")
        return replace(self, **{name: getattr(self, name)[who] for name in names})

    def grid(self, today: int) -> np.ndarray:
        """The past and the planned visits, with the times halfway between."""
        visits = self.times
        if self.ahead is not None:
            visits = np.hstack([visits[:, :today], visits[:, today, None] + self.ahead])
        twice = visits.repeat(2, axis=1)
        return (twice[:, 1:] + twice[:, :-1]) / 2


def _without_skipped(data: MarkerData, times: np.ndarray, done: np.ndarray) -> MarkerData:
    if not data.marker.trials:
        return data
    distance = np.abs(data.time[..., None] - times[:, None])
    was_done = np.take_along_axis(done, distance.argmin(axis=-1), axis=1)
    return replace(data, present=data.present & (was_done | (distance.min(axis=-1) > FROM_THE_TEST)))


def seen_at(histories: Histories, times: np.ndarray, done: np.ndarray, today: int) -> Histories:
    """The measurements up to a visit, without those that come from a test that is not `done`."""
    markers = tuple(_without_skipped(data, times, done) for data in histories.markers)
    return replace(histories, markers=markers).select(until=times[:, today, None])


def _interpolated(cumulative: np.ndarray, common: np.ndarray, grid: np.ndarray) -> np.ndarray:
    after, patient = np.searchsorted(common, grid.T).clip(1, len(common) - 1), np.arange(len(grid))
    share = ((grid.T - common[after - 1]) / np.diff(common)[after - 1]).astype(np.float32)
    before = cumulative[after - 1, patient]
    return before + share[..., None, None] * (cumulative[after, patient] - before)


def outlooks_of(parameters: Parameters, known: Histories, grid: np.ndarray, points: Points) -> Outlooks:
    shared = (grid == grid[0]).all()
    common = grid[0] if shared else hazard_grid(parameters, np.array([0, grid.max()]), grid.max() / STEPS)
    hazard, untested = CumulativeHazard(parameters, 0, common), Events.event_free(np.zeros(len(known)), 0)
    weights = np.empty((len(known), len(parameters), points.ordinary.shape[-1]))
    cumulative = np.empty((grid.shape[1], *weights.shape), dtype=np.float32)
    survival = np.empty(cumulative.shape[:-1])
    for some, particles in in_batches(parameters, known, untested, points):
        own = hazard(known.covariates[some], particles.coefficients.astype(np.float32))
        own = own if shared else _interpolated(own.clip(max=1e6), common, grid[some])
        cumulative[:, some], weights[some] = own, particles.weights
        np.exp(np.negative(own.clip(0, MOST_HAZARD, out=own), out=own), out=own)
        survival[:, some] = np.vecdot(own, particles.weights.astype(np.float32))
    return Outlooks(parameters, known, grid, cumulative, weights, survival)


def _distinct(patient: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each pair of a patient and his tests, and each row's place among those."""
    pairs = np.column_stack([patient, np.packbits(done, axis=1)])
    _, first, place = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    return first, place


def _follow_some(
    parameters: Parameters,
    histories: Histories,
    occasions: Occasions,
    policies: Sequence[Policy],
    points: Points,
) -> np.ndarray:
    done = np.zeros((len(policies), *occasions.times.shape), dtype=bool)
    tests_measure = any(data.marker.trials and data.present.any() for data in histories.markers)
    for today in range(done.shape[-1]):
        followed = occasions.attended[:, today] & ~np.any(done & occasions.positive, axis=-1)
        done[..., today] = followed & occasions.certain[:, today]
        policy, patient = np.nonzero(followed & ~occasions.certain[:, today])
        if not len(patient):
            continue
        # Policies share a patient's forecast if they have seen the same measurements of him.
        first, row = _distinct(patient, done[policy, patient] & tests_measure)
        theirs = occasions.select(patient[first])
        seen = seen_at(histories.select(patient[first]), theirs.times, done[policy, patient][first], today)
        outlooks = outlooks_of(parameters, seen, theirs.grid(today), points)
        # They share his risk curve if they have also done the same tests.
        earlier = done[policy, patient, :today]
        first, place = _distinct(row, earlier)
        kinds = occasions.kinds[patient[first], :today]
        known = Known(outlooks, row[first], earlier[first], kinds, occasions.planned_kind)
        for number in np.unique(policy):
            own = policy == number
            done[number, patient[own], today] = policies[number].due(known.select(place[own]))
    return done


def follow(
    parameters: Parameters,
    histories: Histories,
    occasions: Occasions,
    policies: Sequence[Policy],
    points: Points,
) -> np.ndarray:
    """The tests that each policy does, up to a positive one. The shape is (policies, n, visits)."""
    groups = np.array_split(np.arange(len(histories)), -(-len(histories) // PATIENTS_AT_ONCE))
    paths = [
        _follow_some(parameters, histories.select(who), occasions.select(who), policies, points)
        for who in groups
    ]
    return np.concatenate(paths, axis=1)
