"""What tests can see: a patient's results give a weight to each stretch in which his onset could lie.

The weight is the chance of those results, if the onset were there. The stretches are the instant of entry,
the spans between given times, and "not yet". A likelihood is the sum of each stretch's weight times its
probability, and a forecast is the same sum cut off at a time. Perfect tests give weights of 0 and 1.

The weights depend on V *chances*: the sensitivity of each kind of test, and then the share present at entry.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.model.spec import Spec

TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Stretches:
    """Each stretch's weight, as powers of the chances. Of J + 2, the first is entry and the last not yet."""

    hits: np.ndarray  # (V, n, J + 2): the power of each chance
    misses: np.ndarray  # (V, n, J + 2): the power of one minus each chance
    possible: np.ndarray  # (n, J + 2): false after a positive test

    def weights(self, chances: Any) -> Any:
        """For V numbers or PyMC scalars, shape (n, J + 2). For shape (V, D, 1, 1), shape (D, n, J + 2)."""
        weights = self.possible.astype(float)
        for chance, hits, misses in zip(chances, self.hits, self.misses, strict=True):
            weights = weights * chance**hits * (1 - chance) ** misses
        return weights

    def by_draw(self, chances: np.ndarray) -> np.ndarray:
        """For `chances` of shape (D, V). The shape, (J + 2, n, D, 1), suits curves with M particles.

        If all draws have the same chances, one stands for them all.
        """
        chances = chances[:1] if (chances == chances[0]).all() else chances
        return self.weights(chances.T[..., None, None]).T[..., None]


@dataclass(frozen=True)
class Results:
    """n patients' tests in order of time. Shapes are (n, tests), and `time` is padded with infinity."""

    time: np.ndarray
    kind: np.ndarray  # the place among the model's kinds of test
    positive: np.ndarray

    @classmethod
    def negative(cls, time: np.ndarray, kind: np.ndarray | int = 0) -> Self:
        return cls(time, np.broadcast_to(kind, time.shape), np.zeros(time.shape, dtype=bool))

    def select(self, patients: Any) -> "Results":
        return Results(self.time[patients], self.kind[patients], self.positive[patients])

    def until(self, times: np.ndarray) -> "Results":
        """Those done by each patient's own time."""
        done = self.time <= times[:, None] + SAME_TIME
        return Results(np.where(done, self.time, np.inf), self.kind, self.positive & done)

    @property
    def counted(self) -> np.ndarray:
        """A test at entry is not counted: the share present at entry is what that test left."""
        return np.isfinite(self.time) & (self.time > 0)

    def between_tests(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the spans between tests start and stop, shape (n, J). Spare ones have no length."""
        done = np.pad(np.where(self.counted, self.time, 0), ((0, 0), (1, 0)))
        edges = np.maximum.accumulate(done, axis=1)
        used = np.flatnonzero((np.diff(edges) > 0).any(axis=0))
        return edges[:, used], edges[:, used + 1]

    def stretches(self, stops: np.ndarray, spec: Spec) -> Stretches:
        """For spans that end at `stops`, shape (J,) or (n, J), and have no test inside them."""
        onsets = np.pad(np.atleast_2d(stops), ((0, 0), (1, 1)), constant_values=(0, np.inf))
        follows = self.time[:, None, :] >= onsets[..., None] - 1e-9  # (n, J + 2, tests)
        hits, misses = np.zeros((2, spec.n_kinds + 1, *follows.shape[:2]))
        for kind in range(spec.n_kinds):
            of_kind = self.counted & (self.kind == kind)
            hits[kind] = np.sum(follows & (of_kind & self.positive)[:, None], axis=-1)
            misses[kind] = np.sum(follows & (of_kind & ~self.positive)[:, None], axis=-1)
        hits[-1, :, 0] = 1  # present at entry
        misses[-1, :, 1:] = 1  # or not
        found_earlier = np.any(~follows & (self.counted & self.positive)[:, None], axis=-1)
        return Stretches(hits, misses, ~found_earlier)


def chance_of_results(weights: np.ndarray, onsets: np.ndarray, not_yet: np.ndarray) -> np.ndarray:
    """The sum of weight times probability over the first axis, given no disease at entry for the last two."""
    return (weights[0] + np.einsum("j...,j...", weights[1:-1], onsets) + weights[-1] * not_yet).clip(TINY)


def draw_misses(chances: np.ndarray, kind: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whether each test would miss an event that is there. Perfect tests use up no random numbers."""
    if (chances[:-1] == 1).all():
        return np.zeros(kind.shape, dtype=bool)
    return rng.random(kind.shape) >= chances[kind]
