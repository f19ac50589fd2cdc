"""Values that hold from one change to the next."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.times import SAME_TIME


@dataclass(frozen=True)
class Steps:
    """n patients' terms through time. A value holds until the next change, and the last from then on."""

    changes: np.ndarray  # (n, C): their times, padded with infinity
    values: np.ndarray  # (n, C + 1, terms)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, patients: Any) -> Self:
        return replace(self, changes=self.changes[patients], values=self.values[patients]).until(np.inf)

    @property
    def all_values(self) -> np.ndarray:
        """Every patient's at every step, with a column for each term."""
        return np.concatenate(self.values.swapaxes(0, 1))

    def until(self, time: Any) -> Self:
        """Without the later changes, so that the value at `time` holds from then on."""
        known = np.isfinite(self.changes) & (self.changes <= time)
        count = known.sum(axis=1).max(initial=0)
        changes = np.where(known, self.changes, np.inf)[:, :count]
        return replace(self, changes=changes, values=self.values[:, : count + 1])

    def at(self, times: np.ndarray) -> np.ndarray:
        """For `times` of shape (K,) or (n, K), shape (n, K, terms); or (n, 1, terms) if nothing changes."""
        passed = sum((times >= change[:, None] for change in self.changes.T), np.zeros((len(self), 1), int))
        return self.values[np.arange(len(self))[:, None], passed]

    def just_before(self, times: np.ndarray) -> np.ndarray:
        return self.at(times - SAME_TIME)
