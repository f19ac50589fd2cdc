"""Take simulated patients through their visits, planning anew at each one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from icjm_utils.model.checks import kind_of_test
from icjm_utils.model.cumulative import CumulativeHazard, fine_grid
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.results import Results, onset_given_results
from icjm_utils.prediction.effects import Points, in_batches
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.search import Rule


@dataclass(frozen=True)
class Clinic:
    """The visits at which a biopsy is possible. The first is entry, which has one, and so has the last."""

    visits: np.ndarray
    measured: np.ndarray  # the place of each among the times at which the simulated markers are measured
    kind: str | None = None  # of its tests, for a model that has kinds

    def kind_in(self, parameters: Parameters) -> int:
        spec = parameters.design.spec
        return kind_of_test(spec, self.kind) if spec.kinds else 0

    @cached_property
    def grid(self) -> np.ndarray:
        return fine_grid(self.visits, np.inf)


class ParticlePlanner(Protocol):
    """One that needs more than the mean risk curve."""

    def summarise(
        self, cumulative: np.ndarray, weights: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """From particles' cumulative hazards, their weights given the markers, and the last biopsies."""

    def due(
        self, summaries: Sequence[np.ndarray], last: np.ndarray, clinic: Clinic, visit: int
    ) -> np.ndarray: ...


def _from_biopsies(histories: Histories, clinic: Clinic, done: np.ndarray) -> Histories:
    """A marker with trials is known only from the biopsies that were done."""
    biopsied = np.zeros_like(histories.markers[0].present)
    biopsied[:, clinic.measured] = done
    markers = (replace(m, present=m.present & biopsied) if m.marker.trials else m for m in histories.markers)
    return replace(histories, markers=tuple(markers))


def _risk_at_visits(
    parameters: Parameters, survival: np.ndarray, clinic: Clinic, done: np.ndarray, visit: int
) -> RiskAtVisits:
    """From the biopsies `done`, and the survival curves given the markers alone, shape (grid, n, D).

    Within a draw, negative tests only reweigh the times at which the onset could be.
    """
    grid, kind = clinic.grid, clinic.kind_in(parameters)
    negatives = Results.negative(np.where(done, clinic.visits, np.inf), kind)
    weights = negatives.stretches(grid[1:], parameters.design.spec.n_kinds).by_draw(parameters.chances)
    onsets = onset_given_results(weights[..., 0], survival[:-1] - survival[1:], survival[-1])
    risk = onsets.mean(axis=-1).cumsum(axis=0).T
    last_negative = (done * clinic.visits).max(axis=-1)
    return RiskAtVisits.of(grid, risk, last_negative, clinic.visits[visit:], parameters.sensitivity(kind))


def _survival(cumulative: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over the particles. The array is overwritten, as a copy would cost as much as the sum."""
    np.negative(cumulative, out=cumulative)
    np.exp(cumulative.clip(-60, 0, out=cumulative), out=cumulative)
    return np.vecdot(cumulative, weights.astype(np.float32)).astype(float)


def _particles(
    parameters: Parameters, known: Histories, hazard: CumulativeHazard, points: Points
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Each batch of patients, its cumulative hazards, and their weights given the markers alone."""
    untested = Events.event_free(np.zeros(len(known)), 0)
    for some, particles in in_batches(parameters, known, untested, points):
        cumulative = hazard(known.covariates[some], particles.coefficients.astype(np.float32))
        yield some, cumulative, particles.weights


def risk_at_entry(parameters: Parameters, histories: Histories, clinic: Clinic, points: Points) -> np.ndarray:
    """Each patient's forecast from what is known at entry, on the clinic's grid. Shape (n, grid)."""
    hazard, present_at_entry = CumulativeHazard(parameters, 0, clinic.grid), parameters.chances[:, -1]
    batches = _particles(parameters, histories.select(until=0), hazard, points)
    survival = np.hstack([_survival(cumulative, weights) for _, cumulative, weights in batches])
    return (1 - (1 - present_at_entry) * survival).mean(axis=2).T


def simulate_surveillance(
    parameters: Parameters,
    histories: Histories,
    clinic: Clinic,
    rules: Sequence[Rule | ParticlePlanner],
    points: Points,
    positive: np.ndarray | None = None,
    leaving_time: np.ndarray | float = np.inf,
) -> np.ndarray:
    """The biopsies done under each rule, shape (rules, n, visits).

    A biopsy is done when the plan made from the measurements so far starts with one now. They stop at one
    that is `positive`, shape (n, visits), or at `leaving_time`. The rules share each forecast, so they share
    only the results of biopsies that all of them did.
    """
    visits, hazard = clinic.visits, CumulativeHazard(parameters, 0, clinic.grid)
    done = np.zeros((len(rules), len(histories), len(visits)), dtype=bool)
    done[..., 0] = True
    for visit, now in enumerate(visits[1:], start=1):
        followed = ~np.any(done & (False if positive is None else positive), axis=-1) & (now <= leaving_time)
        who = np.flatnonzero(followed.any(axis=0))
        if now == visits[-1] or not len(who):
            done[..., visit] = followed
            continue
        known = _from_biopsies(histories, clinic, done.all(axis=0)).select(who, until=now)
        last = (done[:, who] * np.arange(len(visits))).max(axis=-1)
        survival = np.empty((len(clinic.grid), len(who), len(parameters)))
        summaries: list[list[tuple[np.ndarray, ...]]] = [[] for _ in rules]
        for some, cumulative, weights in _particles(parameters, known, hazard, points):
            for rule, summary, since in zip(rules, summaries, last, strict=True):
                if not isinstance(rule, Rule):
                    summary.append(rule.summarise(cumulative, weights, since[some]))
            survival[:, some] = _survival(cumulative, weights)
        for number, rule in enumerate(rules):
            if isinstance(rule, Rule):
                at_visits = _risk_at_visits(parameters, survival, clinic, done[number, who], visit)
                due = rule.choose(at_visits)[:, 1]
            else:
                joined = [np.concatenate(part) for part in zip(*summaries[number], strict=True)]
                due = rule.due(joined, last[number], clinic, visit)
            done[number, who, visit] = due & followed[number, who]
    return done
