"""What tests can see: a patient's results give a weight to each stretch in which his onset could lie.

The weight is the chance of those results, if the onset were there. The stretches are the instant of entry,
the spans between given times, and "not yet". A likelihood is the sum of each stretch's weight times its
probability, and a forecast is the same sum cut off at a time. Perfect tests give weights of 0 and 1.

A scan is a test that can be wrong both ways. It is suspicious with the chance s after the onset, and 1 - c
before it. But a share v of tumours never shows, so scans multiply each weight by a sum of two terms:

    (1 - v) P(his scans | an onset there) + v P(his scans | no onset yet)

The weights depend on V *chances*: each kind of test's sensitivity, any s, c and v, and the share at entry.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import InputError
from icjm_utils.model.spec import Spec

TINY = np.finfo(float).tiny
SCAN = -1  # in place of a kind of test


@dataclass(frozen=True)
class Stretches:
    """Each one's weight, as a sum of products of powers.

    Of J + 2, the first is entry and the last not yet.
    """

    hits: np.ndarray  # (V, terms, n, J + 2): the power of each chance
    misses: np.ndarray  # the same for one minus each chance
    possible: np.ndarray  # (n, J + 2): false after a positive test

    def terms(self, chances: Any) -> Any:
        """For V numbers or PyMC scalars, shape (terms, n, J + 2). For (V, D, 1, 1, 1), with D in front."""
        terms = self.possible * np.ones(self.hits.shape[1:])
        for chance, hits, misses in zip(chances, self.hits, self.misses, strict=True):
            terms = terms * chance**hits * (1 - chance) ** misses
        return terms

    def by_draw(self, chances: np.ndarray) -> np.ndarray:
        """For `chances` of shape (D, V). The shape, (J + 2, n, D, 1), suits curves with M particles.

        If all draws have the same chances, one stands for them all.
        """
        chances = chances[:1] if (chances == chances[0]).all() else chances
        weights = self.terms(chances.T[..., None, None, None]).sum(axis=1).T[..., None]
        if not weights.any(axis=0).all():
            raise InputError("Some results contradict a scan that is taken as perfect. Lower its accuracy.")
        return weights


@dataclass(frozen=True)
class Results:
    """n patients' tests and scans in order of time. Shapes are (n, tests), and spare times are infinite."""

    time: np.ndarray
    kind: np.ndarray  # the place among the model's kinds of test, or SCAN
    positive: np.ndarray  # or suspicious

    @classmethod
    def negative(cls, time: np.ndarray, kind: np.ndarray | int = 0) -> Self:
        return cls(time, np.broadcast_to(kind, time.shape), np.zeros(time.shape, dtype=bool))

    def select(self, patients: Any) -> "Results":
        return Results(self.time[patients], self.kind[patients], self.positive[patients])

    def beside(self, other: "Results") -> "Results":
        """Both sets of results for the same patients."""
        both = [np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)]
        order = np.argsort(both[0], axis=1, kind="stable")[:, : np.isfinite(both[0]).sum(axis=1).max()]
        return Results(*(np.take_along_axis(each, order, axis=1) for each in both))

    @property
    def test_times(self) -> np.ndarray:
        return np.where(self.kind == SCAN, np.inf, self.time)

    def until(self, times: np.ndarray) -> "Results":
        """Those done by each patient's own time."""
        done = self.time <= times[:, None] + SAME_TIME
        return Results(np.where(done, self.time, np.inf), self.kind, self.positive & done)

    @property
    def counted(self) -> np.ndarray:
        """A test at entry is not counted: the share present at entry is what that test left."""
        return np.isfinite(self.time) & ((self.time > 0) | (self.kind == SCAN))

    def between_tests(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the spans between tests start and stop, shape (n, J). Spare ones have no length."""
        done = np.where(self.counted, self.time, 0)
        is_new = np.diff(np.maximum.accumulate(done, axis=1), prepend=0) > 0
        stops = np.sort(np.where(is_new, done, np.inf), axis=1)[:, : is_new.sum(axis=1).max(initial=0)]
        edges = np.pad(np.minimum(stops, done.max(axis=1, initial=0, keepdims=True)), ((0, 0), (1, 0)))
        return edges[:, :-1], edges[:, 1:]

    def stretches(self, stops: np.ndarray, spec: Spec) -> Stretches:
        """For spans that end at `stops`, shape (J,) or (n, J), and have no test inside them."""
        onsets = np.pad(np.atleast_2d(stops), ((0, 0), (1, 1)), constant_values=(0, np.inf))
        follows = self.time[:, None, :] >= onsets[..., None] - 1e-9  # (n, J + 2, tests)
        hits, misses = np.zeros((2, len(spec.chances), 2 if spec.scans else 1, *follows.shape[:2]))

        def count(kind: int, when: np.ndarray) -> np.ndarray:
            """The positive and the negative results of a kind, shape (2, n, J + 2)."""
            own = self.counted & (self.kind == kind)
            by_sign = own & self.positive, own & ~self.positive
            return np.array([np.sum(when & results[:, None], axis=-1) for results in by_sign])

        for kind in range(spec.n_kinds):
            hits[kind], misses[kind] = count(kind, follows)
        if spec.scans:
            (s, c, v), (shows, never_shows) = range(spec.n_kinds, spec.n_kinds + 3), range(2)
            hits[s, shows], misses[s, shows] = after = count(SCAN, follows)
            misses[c, shows], hits[c, shows] = before = count(SCAN, ~follows)
            misses[c, never_shows], hits[c, never_shows] = before + after
            misses[v, shows] = hits[v, never_shows] = 1
        hits[-1, ..., 0] = 1  # present at entry
        misses[-1, ..., 1:] = 1  # or not
        found = self.counted & self.positive & (self.kind != SCAN)
        return Stretches(hits, misses, ~np.any(~follows & found[:, None], axis=-1))


def chance_of_results(weights: np.ndarray, onsets: np.ndarray, not_yet: np.ndarray) -> np.ndarray:
    """The sum of weight times probability over the first axis, given no disease at entry for the last two."""
    return (weights[0] + np.einsum("j...,j...", weights[1:-1], onsets) + weights[-1] * not_yet).clip(TINY)


def draw_misses(sensitivities: np.ndarray, kind: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whether each test would miss an event that is there. Perfect tests use up no random numbers."""
    if (sensitivities == 1).all():
        return np.zeros(kind.shape, dtype=bool)
    return rng.random(kind.shape) >= sensitivities[kind]
