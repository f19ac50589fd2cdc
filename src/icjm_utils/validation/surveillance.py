"""Take simulated patients through their visits, planning anew at each one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icjm_utils.model.checks import kind_of_test
from icjm_utils.model.cumulative import fine_grid
from icjm_utils.model.data import Histories
from icjm_utils.model.families import MarkerData
from icjm_utils.model.parameters import Parameters
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.policy import Policy
from icjm_utils.validation.following import Occasions, follow, outlooks_of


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


def risk_at_entry(parameters: Parameters, histories: Histories, clinic: Clinic, points: Points) -> np.ndarray:
    """Each patient's forecast from what is known at entry, on the clinic's grid. Shape (n, grid)."""
    grid, present_at_entry = np.tile(clinic.grid, (len(histories), 1)), parameters.chances[:, -1]
    survival = outlooks_of(parameters, histories.select(until=0), grid, points).survival
    return (1 - (1 - present_at_entry) * survival).mean(axis=2).T


def _at_clinic_only(data: MarkerData, clinic: Clinic) -> MarkerData:
    """A marker with trials is simulated at every visit, but only a biopsy can measure it."""
    possible = np.isin(np.arange(data.time.shape[1]), clinic.measured)
    return replace(data, present=data.present & possible) if data.marker.trials else data


def simulate_surveillance(
    parameters: Parameters,
    histories: Histories,
    clinic: Clinic,
    policies: Sequence[Policy],
    points: Points,
    positive: np.ndarray | bool = False,
    leaving_time: np.ndarray | float = np.inf,
    ahead: np.ndarray | None = None,
) -> np.ndarray:
    """The biopsies done under each policy, shape (policies, n, visits).

    They stop at one that is `positive`, shape (n, visits), or at `leaving_time`. See `Occasions` for `ahead`.
    """
    times, kind = np.tile(clinic.visits, (len(histories), 1)), clinic.kind_in(parameters)
    occasions = Occasions(
        times=times,
        attended=times <= np.reshape(leaving_time, (-1, 1)),
        certain=np.isin(times, clinic.visits[[0, -1]]),
        positive=positive & (times > 0),
        kinds=np.full(times.shape, kind),
        planned_kind=kind,
        ahead=ahead,
    )
    markers = tuple(_at_clinic_only(data, clinic) for data in histories.markers)
    return follow(parameters, replace(histories, markers=markers), occasions, policies, points)
