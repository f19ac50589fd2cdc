"""Standardised markers and covariates, so that the user's units never change an answer.

The priors and the sampler see each continuous marker and covariate as (value - mean) / SD. All of the
model is linear in these, so its parameters go back to the user's units exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.model.basis import greville
from icjm_utils.model.data import Histories
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import Parameters


def _centres_and_scales(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column of two values is scaled by their difference, and a column of one is left as it is."""
    distinct = np.array([len(np.unique(column)) for column in columns.T])
    scale = np.where(distinct == 2, np.ptp(columns, axis=0), columns.std(axis=0))
    return np.where(distinct > 1, columns.mean(axis=0), 0), np.where(distinct > 1, scale, 1)


@dataclass(frozen=True)
class Units:
    """Each quantity in the user's units is its `centre` plus its `scale` times the standardised one."""

    design: Design
    fixed_centre: np.ndarray  # (fixed terms,)
    fixed_scale: np.ndarray
    coefficient_centre: np.ndarray  # (Q,)
    coefficient_scale: np.ndarray
    basis_centre: np.ndarray  # (Q,): of each column of a marker's basis; only a shift's is standardised
    basis_scale: np.ndarray
    covariate_centre: np.ndarray  # (hazard covariates,)
    covariate_scale: np.ndarray

    @classmethod
    def of(cls, design: Design, histories: Histories) -> Self:
        size = design.n_coefficients
        centre, basis_centre = np.zeros((2, size))
        scale, basis_scale = np.ones((2, size))
        fixed = _centres_and_scales(histories.fixed)
        hazard = _centres_and_scales(histories.covariates.all_values)
        if design.spec.priors.units == "paper":
            fixed, hazard = ((np.zeros_like(each), np.ones_like(each)) for each, _ in (fixed, hazard))
            return cls(design, *fixed, centre, scale, basis_centre, basis_scale, *hazard)
        for term, gap in design.through_gaps:
            hazard[0][term], hazard[1][term] = list(design.gaps.values())[gap]
            scale[design.gap_places[gap]] = hazard[1][term]
        for data, block in zip(histories.markers, design.blocks, strict=True):
            if data.marker.continuous and len(values := data.value[data.present]):
                centre[block.start], scale[block] = values.mean(), values.std() or 1
            shifts = slice(block.start + 1 + data.marker.time_terms, block.stop)
            means, basis_scale[shifts] = _centres_and_scales(data.shifts.all_values)
            basis_centre[shifts] = means * [not term.time_term for term in design.shifts(data.marker)]
        return cls(design, *fixed, centre, scale / basis_scale, basis_centre, basis_scale, *hazard)

    def standardise(self, histories: Histories) -> Histories:
        markers = []
        for data, block in zip(histories.markers, self.design.blocks, strict=True):
            value = (data.value - self.coefficient_centre[block.start]) / self.coefficient_scale[block.start]
            basis = (data.basis - self.basis_centre[block]) / self.basis_scale[block]
            markers.append(replace(data, value=value * data.present, basis=basis))
        covariates = (histories.covariates.values - self.covariate_centre) / self.covariate_scale
        fixed = (histories.fixed - self.fixed_centre) / self.fixed_scale
        pairs = zip(histories.gaps, self.coefficient_scale[self.design.gap_places], strict=True)
        gaps = tuple(replace(data, basis=data.basis * scale) for data, scale in pairs)
        return Histories(fixed, replace(histories.covariates, values=covariates), tuple(markers), gaps)

    @property
    def _intercepts_lose(self) -> np.ndarray:
        """A centred shift takes its coefficient times its centre from the intercept. Shape (Q, Q)."""
        lost = np.zeros((self.design.n_coefficients,) * 2)
        for block in self.design.blocks:
            lost[block, block.start] = self.basis_centre[block]
        return lost

    @property
    def _beta(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's beta is the standardised one times this matrix, plus this vector."""
        moves = self.design.fixed_to_coefficient
        alone = moves * np.array([term.source.covariate is None for term in self.design.fixed_terms])[:, None]
        centring = self.fixed_centre[:, None] * moves + moves @ self._intercepts_lose
        scale = moves @ self.coefficient_scale / self.fixed_scale
        return scale[:, None] * (np.eye(len(moves)) - centring @ alone.T), alone @ self.coefficient_centre

    @property
    def _term_scale(self) -> np.ndarray:
        of_markers = [self.coefficient_scale[block.start] for _, block, _ in self.design.associations]
        return np.r_[self.covariate_scale, of_markers]

    def _absorbed(self, beta: Any, log_ratio: Any) -> Any:
        """What the centring of the hazard's terms adds to the baseline. Both are in the user's units."""
        design, split = self.design, self.design.n_hazard_covariates
        intercepts = np.zeros((design.n_coefficients, len(design.hazard_terms)))
        by_time = [term.time_term > 0 for term in design.hazard_covariates]
        for number, (_, block, kind) in enumerate(design.associations):
            intercepts[block.start, split + number] = kind not in ("yearly_change", "slope")
            by_time.append(kind == "value_by_time")
        centres = self.coefficient_centre @ intercepts
        centres[:split] = self.covariate_centre
        if self.basis_centre.any():
            centres = centres - beta @ (design.fixed_to_coefficient @ self._intercepts_lose @ intercepts)
        shapes = np.where(np.c_[by_time], greville(design.hazard_knots), 1)
        return ((log_ratio * centres[..., None, :])[..., None] * shapes).sum(axis=-2)

    @property
    def _sigma(self) -> np.ndarray:
        pairs = zip(self.design.spec.markers, self.design.blocks, strict=True)
        return np.array([self.coefficient_scale[block.start] for marker, block in pairs if marker.has_sigma])

    @property
    def _covariance(self) -> np.ndarray:
        return np.outer(*[self.coefficient_scale[self.design.random]] * 2)

    def restore(self, values: dict[str, Any]) -> dict[str, Any]:
        """Parameters in the user's units, from NumPy arrays with any leading axes or from PyMC's tensors."""
        matrix, shift = self._beta
        beta, log_ratio = values["beta"] @ matrix + shift, values["log_hazard_ratio"] / self._term_scale
        return values | {
            "beta": beta,
            "sigma": values["sigma"] * self._sigma,
            "covariance": values["covariance"] * self._covariance,
            "baseline": values["baseline"] - self._absorbed(beta, log_ratio),
            "log_hazard_ratio": log_ratio,
        }

    def restore_coefficients(self, coefficients: Any) -> Any:
        scaled = coefficients * self.coefficient_scale
        if self.basis_centre.any():
            scaled = scaled - scaled @ self._intercepts_lose
        return scaled + self.coefficient_centre

    def standardise_parameters(self, parameters: Parameters) -> Parameters:
        """The reverse of `restore`."""
        matrix, shift = self._beta
        return replace(
            parameters,
            beta=(parameters.beta - shift) @ np.linalg.inv(matrix),
            sigma=parameters.sigma / self._sigma,
            covariance=parameters.covariance / self._covariance,
            baseline=parameters.baseline + self._absorbed(parameters.beta, parameters.log_hazard_ratio),
            log_hazard_ratio=parameters.log_hazard_ratio * self._term_scale,
        )
