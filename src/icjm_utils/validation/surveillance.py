"""Take simulated patients through their visits, planning anew at each one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid
from icjm_utils.prediction.curves import tests_after
from icjm_utils.prediction.effects import Points, in_batches
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.search import Rule


@dataclass(frozen=True)
class Clinic:
    """The visits at which a biopsy is possible. The first is entry, which has one, and so has the last."""

    visits: np.ndarray
    measured: np.ndarray  # the place of each among the times at which the simulated markers are measured

    @property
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


def risk_given_tests(
    survival: np.ndarray, sensitivity: np.ndarray, grid: np.ndarray, negatives: np.ndarray
) -> np.ndarray:
    """From each draw's survival given the markers alone, shape (n, D, grid), to the mean risk (n, grid).

    Within a draw, negative tests only reweigh the times at which the onset could be.
    """
    onsets = -np.diff(survival) * (1 - sensitivity[:, None]) ** tests_after(grid, negatives)[:, None]
    total = (onsets.sum(axis=-1) + survival[..., -1]).clip(np.finfo(float).tiny)
    return np.cumulative_sum((onsets / total[..., None]).mean(axis=1), axis=-1, include_initial=True)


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
    visits, grid, sensitivity = clinic.visits, clinic.grid, parameters.sensitivity
    done, hazard = (
        np.zeros((len(rules), len(histories), len(visits)), dtype=bool),
        CumulativeHazard(parameters, 0, grid),
    )
    done[..., 0] = True
    for visit, now in enumerate(visits[1:], start=1):
        followed = ~np.any(done & (False if positive is None else positive), axis=-1) & (now <= leaving_time)
        who = np.flatnonzero(followed.any(axis=0))
        if now == visits[-1] or not len(who):
            done[..., visit] = followed
            continue
        known = _from_biopsies(histories, clinic, done.all(axis=0)).select(who, until=now)
        last = (done[:, who] * np.arange(len(visits))).max(axis=-1)
        survival = np.empty((len(who), len(parameters), len(grid)))
        summaries: list[list[tuple[np.ndarray, ...]]] = [[] for _ in rules]
        for some, particles in in_batches(
            parameters, known, Events.event_free(np.zeros(len(who)), 0), points
        ):
            cumulative = hazard(known.covariates[some], particles.coefficients.astype(np.float32))
            for rule, summary, since in zip(rules, summaries, last, strict=True):
                if not isinstance(rule, Rule):
                    summary.append(rule.summarise(cumulative, particles.weights, since[some]))
            free = np.exp(np.negative(cumulative, out=cumulative).clip(-60, out=cumulative), out=cumulative)
            survival[some] = np.moveaxis(np.vecdot(free, particles.weights.astype(np.float32)), 0, -1)
        for number, rule in enumerate(rules):
            if isinstance(rule, Rule):
                risk = risk_given_tests(
                    survival, sensitivity, grid, np.where(done[number, who], visits, np.inf)
                )
                at_visits = RiskAtVisits.of(
                    grid, risk, visits[last[number]], visits[visit:], float(sensitivity.mean())
                )
                due = rule.choose(at_visits)[:, 1]
            else:
                due = rule.due(
                    [np.concatenate(part) for part in zip(*summaries[number], strict=True)],
                    last[number],
                    clinic,
                    visit,
                )
            done[number, who, visit] = due & followed[number, who]
    return done
