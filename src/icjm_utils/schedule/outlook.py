"""What any schedule would cost under a risk curve, as a sum over its consecutive pairs of biopsies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Outlook:
    """n patients' risk at V visits. Column 0 is the last negative biopsy and column V the horizon.

    A schedule is a boolean array over these columns, true in the first and the last.
    """

    times: np.ndarray  # (n, V + 1)
    risk: np.ndarray  # (n, V + 1): F, which starts at zero
    area: np.ndarray  # (n, V + 1): the integral of F so far

    @classmethod
    def of(cls, grid: np.ndarray, risk: np.ndarray, last_negative: np.ndarray, visits: np.ndarray) -> Self:
        """`risk`, shape (n, grid), is zero to `last_negative`, on a `fine_grid` through it and `visits`."""
        simpson = (risk[:, :-2:2] + 4 * risk[:, 1::2] + risk[:, 2::2]) * np.diff(grid[::2]) / 6
        places, zero = np.searchsorted(grid, visits), np.zeros((len(risk), 1))
        area = np.hstack([zero, simpson.cumsum(axis=1)])[:, places // 2]
        times = np.column_stack([last_negative, np.tile(visits, (len(risk), 1))])
        return cls(times, np.hstack([zero, risk[:, places]]), np.hstack([zero, area]))

    @cached_property
    def total_risk(self) -> np.ndarray:
        return self.risk[:, -1].clip(np.finfo(float).tiny)

    @cached_property
    def delay(self) -> np.ndarray:
        """[i, a, b]: the expected delay from progression between biopsies a and b, times its chance."""
        gained = self.area[:, None, :] - self.area[:, :, None]
        return (gained - self.risk[:, :, None] * (self.times[:, None, :] - self.times[:, :, None])).clip(0)

    def allowed(self, min_gap: float) -> np.ndarray:
        """[i, a, b]: whether biopsy b may follow biopsy a and still leave the gap before the horizon."""
        apart = self.times[:, None, :] - self.times[:, :, None] >= min_gap - TOLERANCE
        reaches_horizon = apart[:, :, -1].copy()
        reaches_horizon[:, -1] = True
        return np.triu(apart & reaches_horizon[:, None, :], 1)

    def totals(self, schedules: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `schedules` of shape (n, S, V + 1): biopsies planned, biopsies spared by detection, and delay.

        The last two are expectations over everyone, including those who do not progress.
        """
        n, count = self.times.shape
        previous = np.maximum.accumulate(schedules * np.arange(count), axis=-1)[..., :-1]
        done, patient = schedules[..., 1:], np.arange(n)[:, None, None]
        spared = np.vecdot(self.risk[patient, previous], done)
        return done.sum(axis=-1), spared, np.vecdot(self.delay[patient, previous, np.arange(1, count)], done)

    def if_progressed(self, schedules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E(Nb) and E(Dd) of Section 4.2, which condition on progression by the horizon."""
        planned, spared, delay = self.totals(schedules)
        return planned - spared / self.total_risk[:, None], delay / self.total_risk[:, None]

    def overall(self, schedules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Expected biopsies of everyone, and expected delay counted as zero without progression."""
        planned, spared, delay = self.totals(schedules)
        return planned - spared, delay
