"""The events' part of the PyMC model: the hazards, their likelihood, and the chance of joining late."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.inference.coordinates import data, product
from icjm_utils.model.design import Design
from icjm_utils.model.hazard import hazard_design
from icjm_utils.model.likelihood import Factor
from icjm_utils.model.selection import Selection
from icjm_utils.model.steps import Steps


class Rows(NamedTuple):
    """The spans of all the factors' integrals, in one table. That compiles several times faster."""

    integral: np.ndarray  # the one that this span adds to, counted over all the factors
    patient: np.ndarray
    cause: np.ndarray
    times: np.ndarray  # (rows, K)
    weights: np.ndarray

    @classmethod
    def of(cls, factors: list[Factor], points: int) -> "Rows":
        parts, before = [], 0
        for factor in factors:
            nodes, weights = factor.times, factor.weights
            if factor.kind == "exact":  # its one time, as a span of equal points
                nodes, weights = nodes.repeat(points, axis=1), weights.repeat(points, axis=1) / points
            used = weights[:, ::points] > 0
            row = np.nonzero(used)[0]
            spans = (each.reshape(*used.shape, points)[used] for each in (nodes, weights))
            parts.append((before + row, factor.patients[row], np.full(len(row), factor.cause), *spans))
            before += len(factor.patients)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _dot(columns: np.ndarray, multipliers: Tensor) -> Any:
    """From the shapes (rows, K, terms) and (rows, terms, M) to (rows, K, M)."""
    return pt.sum(data(columns[..., None]) * multipliers[:, None], axis=2) if columns.size else 0.0


@dataclass(frozen=True)
class EventModel:
    """The event model. It takes M values of each patient's coefficients at once, in the shape (n, Q, M)."""

    design: Design
    baseline: Tensor
    log_ratio: Tensor
    chances: list[Any]

    def log_hazard(self, rows: Rows, covariates: Steps, coefficients: Tensor) -> Tensor:
        """Section 3.2: log h_0(t) + gamma' w_i(t) + the sum of alpha f(m_i(t)). Shape (rows, K, M)."""
        columns, cause = hazard_design(self.design, rows.times), data(rows.cause)
        w = columns.covariates(covariates[rows.patient])
        gamma_h0 = self.baseline[cause][..., None]
        gamma = self.log_ratio[:, : self.design.n_hazard_covariates][cause][..., None]
        alpha = self.log_ratio[:, columns.term][cause][..., None]
        c = coefficients[:, columns.coefficient][data(rows.patient)]
        return _dot(columns.baseline, gamma_h0) + _dot(w, gamma) + _dot(columns.markers, alpha * c)

    def _log_chance_of_results(self, factor: Factor, integral: Tensor) -> Tensor:
        """The sum of weight times probability, over entry, the spans between tests, and "not yet"."""
        assert factor.stretches and factor.spans is not None
        hazards = pt.zeros((*factor.spans.shape, integral.shape[1]))[np.nonzero(factor.spans)].set(integral)
        total, weights = pt.cumsum(hazards, axis=1), factor.stretches.weights(self.chances)[..., None]
        onsets = -pt.exp(hazards - total) * pt.expm1(-hazards)
        not_yet = pt.exp(-pt.sum(hazards, axis=1))
        return pt.log(weights[:, 0] + pt.sum(onsets * weights[:, 1:-1], axis=1) + not_yet * weights[:, -1])

    def log_likelihood(self, factors: list[Factor], covariates: Steps, coefficients: Tensor) -> Tensor:
        """Section 3.3: each factor integrates one cause's hazard over one stretch of time. Shape (n, M)."""
        rows, count = Rows.of(factors, self.design.spec.points), coefficients.type.shape[2]
        weighted = data(rows.weights[..., None]) * pt.exp(self.log_hazard(rows, covariates, coefficients))
        kinds = np.concatenate([np.full((len(factor.patients), 1), factor.kind) for factor in factors])
        integral = _added_up(pt.sum(weighted, axis=1), rows.integral, (len(kinds), count))
        survived, within, exact = (data(kinds == kind) for kind in ("survived", "within", "exact"))
        log_factor = pt.where(
            within, pt.log1mexp(-integral), pt.where(exact, pt.log(integral), -integral * survived)
        )
        patients = np.concatenate([factor.patients for factor in factors])
        total = _added_up(log_factor, patients, (len(covariates), count))
        if (tested := factors[0]).stretches:
            total += self._log_chance_of_results(tested, integral[: len(tested.patients)])
        return total

    def log_selected(self, selection: Selection, mean: Tensor, root: Tensor) -> Tensor:
        """The chance of a patient's record on joining, averaged over the population's effects."""
        loading = product(self.design.effect_to_coefficient.T, root)
        effects = pt.sum(loading[..., None] * data(selection.points[:, None]), axis=2)
        coefficients = mean[data(selection.patients)][..., None] + effects
        each = self.log_likelihood(selection.factors, selection.covariates, coefficients)
        return pt.logsumexp(each, axis=1) - np.log(selection.points.shape[-1])


def _added_up(values: Tensor, row: np.ndarray, shape: tuple[int, Any]) -> Tensor:
    return pt.zeros(shape)[data(row)].inc(pt.broadcast_to(values, (len(row), shape[1])))
