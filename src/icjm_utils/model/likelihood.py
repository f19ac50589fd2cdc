"""The likelihood of Section 3.3 in NumPy, given each patient's coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from icjm_utils.cohort.settings import COMPETING, PRIMARY
from icjm_utils.model.basis import gauss_legendre
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.design import Design
from icjm_utils.model.families import log_density
from icjm_utils.model.parameters import Parameters

QUADRATURE_POINTS = 15
TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Stretches:
    """The time between each test and the one before, for n patients. Shapes are (n, J).

    An onset in a stretch was missed by `misses` tests, and then `found` or not. Patients with fewer than J
    tests have stretches of no length at the end.
    """

    start: np.ndarray
    stop: np.ndarray
    misses: np.ndarray
    found: np.ndarray  # (n,)

    @classmethod
    def of(cls, events: Events) -> "Stretches":
        """Without a table of tests, the last negative one stands for them all, which suits perfect tests."""
        negatives = events.last_negative[:, None] if events.negatives is None else events.negatives
        found = (events.status == PRIMARY) & (events.exit_time > 0)
        last = np.where(found, events.exit_time, events.last_negative)[:, None]
        ends = np.hstack([np.zeros_like(last), np.minimum(negatives, last), last])
        misses = np.isfinite(negatives).sum(axis=1, keepdims=True) - np.arange(ends.shape[1] - 1)
        used = np.flatnonzero((np.diff(ends) > 0).any(axis=0))
        return cls(ends[:, used], ends[:, used + 1], misses[:, used].clip(0), found)

    def chances(self, sensitivity: np.ndarray) -> np.ndarray:
        """Of the patient's results, if the onset is in each stretch. Shape (n, D, J)."""
        r = sensitivity[:, None]
        return (1 - r) ** self.misses[:, None] * r ** self.found[:, None, None]


@dataclass(frozen=True)
class Factor:
    """One factor of the event likelihood, for the m patients who have it.

    With H the sum of `weights` times the cause's hazard at `times`, both of shape (m, K), the factor is
    exp(-H) for `survived`, 1 - exp(-H) for `within` and H itself for `exact`. For `tested`, each row is one
    of the `stretches` that has any length, and the factor is their sum over the onsets that fit the results.
    """

    name: str
    cause: int
    kind: Literal["survived", "within", "exact", "tested"]
    patients: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    stretches: Stretches | None = None


def _tested(events: Events, end: float) -> Factor:
    stretches = Stretches.of(events)
    real = stretches.stop > stretches.start
    start, stop = stretches.start[real], stretches.stop[real]
    # A short stretch needs fewer points than the whole of follow-up does for the same error.
    points = min(
        4 + int(np.ceil(QUADRATURE_POINTS * np.max(stop - start, initial=0) / end)), QUADRATURE_POINTS
    )
    nodes = gauss_legendre(start, stop, points)
    return Factor("test_results", 0, "tested", np.nonzero(real)[0], *nodes, stretches)


def event_factors(design: Design, events: Events) -> list[Factor]:
    """The paper's three cases as products of five factors.

    Its double integral for an event found in (L, R] is S(L) - S(R) = S(L) (1 - exp(-(H(R) - H(L)))).
    Where tests can miss, one factor for all of a patient's results takes the place of the first two.
    """
    entry, left, right = np.zeros(len(events.status)), events.last_negative, events.exit_time
    primary = events.status == PRIMARY

    def over(
        start: np.ndarray, stop: np.ndarray, among: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        who = np.flatnonzero(among & (stop > start))
        return who, *gauss_legendre(start[who], stop[who], QUADRATURE_POINTS)

    def at_exit(among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        who = np.flatnonzero(among)
        return who, right[who, None], np.ones((len(who), 1))

    if events.negatives is None:
        factors = [
            Factor("no_primary_by_last_negative", 0, "survived", *over(entry, left)),
            Factor("primary_in_interval", 0, "within", *over(left, right, primary)),
        ]
    else:
        factors = [_tested(events, design.hazard_knots[-1])]
    factors += [
        Factor("primary_at_exit", 0, "exact", *at_exit(primary & (left == right))),
        Factor("no_competing_before_exit", 1, "survived", *over(entry, right)),
        Factor("competing_at_exit", 1, "exact", *at_exit(events.status == COMPETING)),
    ]
    return [factor for factor in factors if len(factor.patients) and factor.cause < design.n_causes]


def _chance_of_results(stretches: Stretches, sensitivity: np.ndarray, integral: np.ndarray) -> np.ndarray:
    steps = np.zeros((*stretches.start.shape, *integral.shape[1:]))  # (n, J, D, M)
    steps[stretches.stop > stretches.start] = integral
    chances = stretches.chances(sensitivity)
    total, free = np.zeros_like(steps[:, 0]), np.ones_like(steps[:, 0])
    for j in range(steps.shape[1]):
        total = total - chances[:, :, j, None] * free * np.expm1(-steps[:, j])
        free = free * np.exp(-steps[:, j])
    return total + free * ~stretches.found[:, None, None]


def event_log_likelihood(
    parameters: Parameters, factors: list[Factor], covariates: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """log p(T_i, delta_i | u_i, theta), shape (n, D, M)."""
    total = np.zeros_like(coefficients[:, :, 0])
    for factor in factors:
        who = factor.patients
        hazard = parameters.hazard(factor.cause, factor.times)(covariates[who], coefficients[who])
        integral = (factor.weights[:, None, None, :] @ hazard)[:, :, 0]
        if factor.stretches:
            total += np.log(_chance_of_results(factor.stretches, parameters.sensitivity, integral).clip(TINY))
        elif factor.kind == "survived":
            total[who] -= integral
        else:
            chance = -np.expm1(-integral) if factor.kind == "within" else integral
            total[who] += np.log(chance.clip(TINY))
    return total


def marker_log_likelihood(
    parameters: Parameters, histories: Histories, coefficients: np.ndarray
) -> np.ndarray:
    """log p(y_i | u_i, theta) on each marker's transformed scale, shape (n, D, M)."""
    total = np.zeros_like(coefficients[:, :, 0])
    for data, block in zip(histories.markers, parameters.design.blocks, strict=True):
        total += log_density(data, parameters.scale(data.marker.name), coefficients[:, :, block])
    return total
