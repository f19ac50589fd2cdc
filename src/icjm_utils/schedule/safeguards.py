"""The limits that a clinic puts on any schedule: least and most time between tests, and required tests."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.times import SAME_TIME, calendar_slack, checked_time, checked_times
from icjm_utils.errors import InputError, warn


@dataclass(frozen=True)
class Safeguards:
    """Their methods take `times` of shape (n, V + 1): the last negative test, and then the visits."""

    min_gap: float = 0.0
    max_gap: float = np.inf
    required: tuple[float, ...] = ()

    @classmethod
    def checked(cls, min_gap: Any, max_gap: Any, required: Any) -> Self:
        least = checked_time("min_gap", min_gap, high=np.inf)
        most = np.inf if max_gap is None else checked_time("max_gap", max_gap, 1e-3, np.inf)
        if least > most:
            raise InputError(f"min_gap ({least:g}) is over max_gap ({most:g}). Change either.")
        times = checked_times("required", () if required is None else required, fewest=0)
        return cls(least, most, tuple(np.unique(times).tolist()))

    def _is_required(self, times: np.ndarray) -> np.ndarray:
        """Of several times that could be a required one, the nearest is."""
        distance = np.abs(times[..., None] - self.required)
        nearest = np.arange(times.shape[1])[:, None] == distance.argmin(axis=1, keepdims=True)
        return (nearest & (distance <= [calendar_slack(time) for time in self.required])).any(axis=-1)

    @property
    def _longest(self) -> float:
        return self.max_gap + calendar_slack(self.max_gap)

    def is_overdue(self, gap: float) -> bool:
        return gap > self._longest

    def allowed(self, times: np.ndarray) -> np.ndarray:
        """[i, a, b]: whether b may be the next test after a, on a schedule that can reach the horizon."""
        gaps = times[:, None, :] - times[:, :, None]
        soon_enough = gaps <= self._longest
        soon_enough[:, 0, 1] = True  # a test that is overdue is done at the first visit
        allowed = np.triu(soon_enough & (gaps >= self.min_gap - calendar_slack(self.min_gap)), 1)
        if self.required:
            is_required = self._is_required(times)
            so_far = is_required.cumsum(axis=1)
            allowed &= (so_far - is_required)[:, None, :] == so_far[:, :, None]  # none lies between
        for visit in range(times.shape[1] - 2, 0, -1) if self != Safeguards() else ():
            allowed[:, :, visit] &= allowed[:, visit].any(axis=1, keepdims=True)
        return allowed

    def can_be_met(self, times: np.ndarray) -> bool:
        return bool(self.allowed(times)[:, 0].any(axis=1).all())

    def require_possible(self, times: np.ndarray, now: float) -> None:
        """For one patient. An error names safeguards that conflict, and a warning those already broken."""
        last_negative, visits = times[0, 0], times[0, 1:]
        ahead = [time for time in self.required if time > last_negative + calendar_slack(time)]
        for time in ahead:
            distance = np.abs(visits - time)
            if distance.min() > calendar_slack(time) and time < now - SAME_TIME:
                warn(
                    f"required is broken: year {time:g} has passed with no test since year "
                    f"{last_negative:g}. The plan does not make up for it. To do so, require the next visit."
                )
            elif distance.min() > calendar_slack(time):
                raise InputError(
                    f"required has year {time:g}, which is no visit: the nearest is "
                    f"{visits[distance.argmin()]:g}. Require a visit's time, or add a visit."
                )
        if (widest := np.diff(visits).max(initial=0)) > self._longest:
            raise InputError(
                f"max_gap ({self.max_gap:g}) is shorter than the {widest:g} years between two of the visits. "
                "Lengthen it, or add visits."
            )
        if not self.can_be_met(times):
            others = [f"max_gap ({self.max_gap:g})"] if np.isfinite(self.max_gap) else []
            others += [f"required ({', '.join(f'{time:g}' for time in ahead)})"] if ahead else []
            raise InputError(
                f"min_gap ({self.min_gap:g}) conflicts with {' and '.join(others) or 'the horizon'}: no "
                f"schedule from the last negative test ({last_negative:g}) to year {visits[-1]:g} keeps to "
                "both. Shorten min_gap, or change the other."
            )
        if self.is_overdue(first := visits[0] - last_negative):
            warn(
                f"max_gap ({self.max_gap:g}) is broken: the first visit, at year {visits[0]:g}, is "
                f"{first:.3g} years after the last negative test. It has a test. Try to add an earlier one."
            )
