"""Take patients through their visits. A policy says, from what is known at each, whether a test is due."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from icjm_utils.model.checks import kind_of_test
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.families import MarkerData
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid, hazard_grid, interpolated
from icjm_utils.model.results import Results
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import UNTESTED, onset_by
from icjm_utils.schedule.risk_at_visits import RiskAtVisits

PATIENTS_AT_ONCE = 200
FROM_THE_TEST = 0.13  # years: a marker with trials that is dated so near a test was measured by it
STEPS = 96  # of the grid from which patients' own times are interpolated
MOST_HAZARD = 60  # so that a survival stays above zero in single precision


@dataclass(frozen=True)
class Outlooks:
    """Forecasts from the markers alone. Each grid has a patient's visits, and the times halfway between."""

    parameters: Parameters
    histories: Histories
    grid: np.ndarray  # (forecasts, grid)
    cumulative: np.ndarray  # (grid, forecasts, D, M): each particle's cumulative hazard
    weights: np.ndarray  # (forecasts, D, M)
    averaged: np.ndarray  # (grid, forecasts, D, 1): that of their mean survival


def _with_times(grid: np.ndarray, hazard: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each patient's grid with more times, his cumulative hazard on it, and where the old times now are."""
    patient, after = np.arange(len(grid)), np.sum(grid[:, None] < times[..., None], axis=-1).clip(1).T
    share = (times.T - grid[patient, after - 1]) / np.diff(grid)[patient, after - 1]
    rise = np.diff(hazard, axis=0)[after - 1, patient]
    between = hazard[after - 1, patient] + share[..., None, None] * rise
    order = np.argsort(both := np.hstack([grid, times]), axis=1, kind="stable")
    hazard = np.concatenate([hazard, between])[order.T, patient]
    return np.sort(both, axis=1), hazard, order.argsort(axis=1)[:, : grid.shape[1]]


@dataclass(frozen=True)
class Known:
    """What one policy knows of n patients at a visit, before its test. Visit 0 is entry."""

    outlooks: Outlooks
    rows: np.ndarray  # (n,): each patient's place among the outlooks
    done: np.ndarray  # (n, earlier visits): the tests that this policy did, which were all negative
    kinds: np.ndarray  # of those tests
    planned_kind: int
    scans: Results | None = None  # those up to today
    part_of: tuple["Known", np.ndarray] | None = None  # a whole, and the places in it

    def select(self, places: np.ndarray) -> "Known":
        """Some of the patients, whose curves are computed once for the whole."""
        tests = self.done[places], self.kinds[places]
        return Known(self.outlooks, self.rows[places], *tests, self.planned_kind, part_of=(self, places))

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
        tested = np.where(self.done, self.grid[:, : 2 * self.today : 2], np.inf)
        hazard, tests = self.outlooks.averaged[:, self.rows], Results.negative(tested, self.kinds)
        grid, places = self.grid, np.arange(self.grid.shape[1])[None]
        if self.scans:  # each gets a place on the grid
            grid, hazard, places = _with_times(grid, hazard, np.minimum(self.scans.time, grid[:, -1:]))
            tests = tests.beside(self.scans)
        risk = onset_by(self.outlooks.parameters, grid, hazard, tests).mean(axis=(2, 3)).T
        return self.at_visits(np.take_along_axis(risk, places, axis=1))


type Policy = Callable[[Known], np.ndarray]  # whether each patient is tested today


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
    scans: Results | None = None  # which are done whatever the policy says

    def select(self, who: Any) -> "Occasions":
        names = ("times", "attended", "certain", "positive", "kinds")
        arrays = {name: getattr(self, name)[who] for name in names}
        return replace(self, scans=self.scans and self.scans.select(who), **arrays)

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


def outlooks_of(forecaster: Forecaster, known: Histories, grid: np.ndarray) -> Outlooks:
    parameters, shared = forecaster.parameters, (grid == grid[0]).all()
    common = grid[0] if shared else hazard_grid(parameters, np.array([0, grid.max()]), grid.max() / STEPS)
    hazard, untested = CumulativeHazard(parameters, 0, common), Events.event_free(np.zeros(len(known)), 0)
    weights = np.empty((len(known), len(parameters), forecaster.ordinary.shape[-1]))
    cumulative = np.empty((grid.shape[1], *weights.shape), dtype=np.float32)
    survival = np.empty(cumulative.shape[:-1])
    for some, particles in forecaster.in_batches(known, untested):
        own = hazard(known.covariates[some], particles.coefficients.astype(np.float32))
        own = own if shared else interpolated(own.clip(max=1e6), common, grid[some].T)
        cumulative[:, some], weights[some] = own, particles.weights
        np.exp(np.negative(own.clip(0, MOST_HAZARD, out=own), out=own), out=own)
        survival[:, some] = np.vecdot(own, particles.weights.astype(np.float32))
    return Outlooks(parameters, known, grid, cumulative, weights, -np.log(survival / survival[0])[..., None])


def _distinct(labels: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each pair of a label and a list of tests, and each row's place among those."""
    pairs = np.column_stack([labels, np.packbits(done, axis=1)])
    return np.unique(pairs, axis=0, return_index=True, return_inverse=True)[1:]


def _known(
    forecaster: Forecaster, histories: Histories, at: Occasions, who: np.ndarray, done: np.ndarray
) -> tuple[Known, np.ndarray]:
    """For patients `who`, each with the tests `done` before today, and each one's place in the result.

    A patient is there once for each policy. Policies share his forecast if they have seen the same
    measurements of him, and share his risk curve if they have also done the same tests.
    """
    today, tests_measure = done.shape[1], any(d.marker.trials and d.present.any() for d in histories.markers)
    forecast_of, outlook = _distinct(who, done & tests_measure)
    theirs = at.select(who[forecast_of])
    so_far = np.pad(done[forecast_of], ((0, 0), (0, at.times.shape[1] - today)))
    seen = seen_at(histories.select(who[forecast_of]), theirs.times, so_far, today)
    outlooks = outlooks_of(forecaster, seen, theirs.grid(today))
    curve_of, place = _distinct(outlook, done)
    own = at.select(who[curve_of])
    uses_scans = forecaster.parameters.design.spec.scans
    scans = own.scans.until(own.times[:, today]) if own.scans and uses_scans else None
    known = Known(outlooks, outlook[curve_of], done[curve_of], own.kinds[:, :today], at.planned_kind, scans)
    return known, place


def follow(
    forecaster: Forecaster, histories: Histories, occasions: Occasions, policies: Sequence[Policy]
) -> np.ndarray:
    """The tests that each policy does, up to a positive one. The shape is (policies, n, visits)."""
    done = np.zeros((len(policies), *occasions.times.shape), dtype=bool)
    for start, today in product(range(0, len(histories), PATIENTS_AT_ONCE), range(done.shape[-1])):
        some = slice(start, start + PATIENTS_AT_ONCE)
        theirs, so_far = occasions.select(some), done[:, some]
        followed = theirs.attended[:, today] & ~np.any(so_far & theirs.positive, axis=-1)
        so_far[..., today] = followed & theirs.certain[:, today]
        policy, patient = np.nonzero(followed & ~theirs.certain[:, today])
        if len(patient):
            earlier = so_far[policy, patient, :today]
            known, place = _known(forecaster, histories, occasions, start + patient, earlier)
            for number in np.unique(policy):
                own = policy == number
                so_far[number, patient[own], today] = policies[number](known.select(place[own]))
    return done


@dataclass(frozen=True)
class Clinic:
    """The visits at which a biopsy is possible. The first is entry, which has one, and so has the last."""

    visits: np.ndarray
    measured: np.ndarray  # the place of each among the times at which the simulated markers are measured
    kind: str | None = None  # of its tests, for a model that has kinds
    ahead: np.ndarray | None = None  # as in `Occasions`
    retained: Callable[[np.ndarray], np.ndarray] = np.ones_like  # the chance of no dropout by each time

    def kind_in(self, parameters: Parameters) -> int:
        spec = parameters.design.spec
        return kind_of_test(spec, self.kind) if spec.kinds else 0

    @cached_property
    def grid(self) -> np.ndarray:
        return fine_grid(self.visits, np.inf)


def risk_at_entry(forecaster: Forecaster, histories: Histories, clinic: Clinic) -> np.ndarray:
    """Each patient's forecast from what is known at entry, on the clinic's grid. Shape (n, grid)."""
    grid = np.tile(clinic.grid, (len(histories), 1))
    outlooks = outlooks_of(forecaster, histories.select(until=0), grid)
    return onset_by(forecaster.parameters, clinic.grid, outlooks.averaged, UNTESTED).mean(axis=(2, 3)).T


def _at_clinic_only(data: MarkerData, clinic: Clinic) -> MarkerData:
    """A marker with trials is simulated at every visit, but only a biopsy can measure it."""
    possible = np.isin(np.arange(data.time.shape[1]), clinic.measured)
    return replace(data, present=data.present & possible) if data.marker.trials else data


def simulate_surveillance(
    forecaster: Forecaster, histories: Histories, clinic: Clinic, policies: Sequence[Policy], **ending: Any
) -> np.ndarray:
    """`follow` at a clinic. Only an `ending` stops a patient: the `positive` or `attended` of `Occasions`."""
    times, kind = np.tile(clinic.visits, (len(histories), 1)), clinic.kind_in(forecaster.parameters)
    certain, kinds = np.isin(times, clinic.visits[[0, -1]]), np.full(times.shape, kind)
    occasions = Occasions(times, times >= 0, certain, times < 0, kinds, kind, clinic.ahead)
    markers = tuple(_at_clinic_only(data, clinic) for data in histories.markers)
    return follow(forecaster, replace(histories, markers=markers), replace(occasions, **ending), policies)
