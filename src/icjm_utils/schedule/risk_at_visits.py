"""What any schedule would cost under a risk curve.

Both costs follow from one running quantity, the chance that the event has been found so far. Until it is,
every planned biopsy is done, and an event that is there goes on adding delay.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

TOLERANCE = 1e-9


@dataclass(frozen=True)
class RiskAtVisits:
    """n patients' risk at V visits. Column 0 is the last negative biopsy and column V the horizon.

    A schedule is a boolean array over these columns, true in the first and the last.
    """

    times: np.ndarray  # (n, V + 1)
    risk: np.ndarray  # (n, V + 1): F, which starts at zero unless tests can miss
    area: np.ndarray  # (n, V + 1): the integral of F so far, from entry
    sensitivity: float = 1.0

    @classmethod
    def of(cls, grid: np.ndarray, risk: np.ndarray, times: np.ndarray, sensitivity: float = 1.0) -> Self:
        """`risk`, shape (n, grid), is on a `fine_grid` through past tests and the shared `times`."""
        places = np.tile(np.searchsorted(grid, times), (len(risk), 1))
        return cls.at_places(grid[None], risk, places, sensitivity)

    @classmethod
    def at_places(cls, grid: np.ndarray, risk: np.ndarray, places: np.ndarray, sensitivity: float) -> Self:
        """`grid` has one row for all or a row each, and `places` are the columns' even places on it."""
        simpson = (risk[:, :-2:2] + 4 * risk[:, 1::2] + risk[:, 2::2]) * np.diff(grid[:, ::2]) / 6
        area = np.cumulative_sum(simpson, axis=1, include_initial=True)
        patient = np.arange(len(risk))[:, None]
        times = np.broadcast_to(grid, risk.shape)[patient, places]
        return cls(times, risk[patient, places], area[patient, places // 2], sensitivity)

    def select(self, patients: np.ndarray) -> "RiskAtVisits":
        return RiskAtVisits(self.times[patients], self.risk[patients], self.area[patients], self.sensitivity)

    @cached_property
    def total_risk(self) -> np.ndarray:
        return self.risk[:, -1].clip(np.finfo(float).tiny)

    def costs(self, schedules: np.ndarray, staying: np.ndarray | None = None) -> "Costs":
        """For `schedules` of shape (n, S, V + 1).

        A planned test is done with the chance of `staying` so long.
        """
        shape = (len(self.risk), schedules.shape[1])
        gaps = np.diff(self.times)
        areas = np.diff(self.area)
        planned, spared, delay, found = np.zeros((4, *shape))
        delay += self.area[:, :1]
        for visit in range(1, self.times.shape[1]):
            done = schedules[:, :, visit]
            delay += areas[:, visit - 1, None] - gaps[:, visit - 1, None] * found
            attended = done if staying is None else done * staying[:, visit, None]
            planned += attended
            spared += attended * found
            found += done * (self.sensitivity * (self.risk[:, visit, None] - found))
        return Costs(planned, spared, delay.clip(0), found, self.total_risk[:, None])


@dataclass(frozen=True)
class Costs:
    """Expectations over everyone, including those who do not progress. Shapes are (n, S)."""

    planned: np.ndarray
    spared: np.ndarray  # biopsies, because an earlier one was positive
    delay: np.ndarray  # from the onset to the first positive biopsy or the horizon; zero without progression
    found: np.ndarray  # the chance that some biopsy is positive
    total_risk: np.ndarray

    @property
    def if_progressed(self) -> tuple[np.ndarray, np.ndarray]:
        """E(Nb) and E(Dd) of Section 4.2, which condition on progression by the horizon."""
        return self.planned - self.spared / self.total_risk, self.delay / self.total_risk

    @property
    def overall(self) -> tuple[np.ndarray, np.ndarray]:
        return self.planned - self.spared, self.delay

    @property
    def missed(self) -> np.ndarray:
        missed = 1 - self.found / self.total_risk
        return np.where(missed > TOLERANCE, missed, 0)
