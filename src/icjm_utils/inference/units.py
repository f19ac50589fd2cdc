"""Standardised markers and covariates, so that the user's units never change an answer.

The priors and the sampler see each continuous marker and covariate as (value - mean) / SD. All of the
model is linear in these, so its parameters go back to the user's units exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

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
    term_centre: np.ndarray  # (hazard terms,)
    term_scale: np.ndarray

    @classmethod
    def of(cls, design: Design, histories: Histories) -> Self:
        fixed, terms, size = len(design.fixed_terms), len(design.hazard_terms), design.n_coefficients
        centre, scale = np.zeros(size), np.ones(size)
        if design.spec.priors.units == "paper":
            return cls(
                design, np.zeros(fixed), np.ones(fixed), centre, scale, np.zeros(terms), np.ones(terms)
            )
        for data, block in zip(histories.markers, design.blocks, strict=True):
            if data.marker.continuous and len(values := data.value[data.present]):
                centre[block.start], scale[block] = values.mean(), values.std() or 1
        term_centre, term_scale = map(list, _centres_and_scales(histories.covariates))
        for _, block, kind in design.associations:
            term_centre.append(centre[block.start] if kind in ("value", "average") else 0)
            term_scale.append(scale[block.start])
        fixed_units = _centres_and_scales(histories.fixed)
        return cls(design, *fixed_units, centre, scale, np.array(term_centre), np.array(term_scale))

    def standardise(self, histories: Histories) -> Histories:
        split, markers = self.design.n_hazard_covariates, []
        for data, block in zip(histories.markers, self.design.blocks, strict=True):
            value = (data.value - self.coefficient_centre[block.start]) / self.coefficient_scale[block.start]
            markers.append(replace(data, value=value * data.present))
        return Histories(
            (histories.fixed - self.fixed_centre) / self.fixed_scale,
            (histories.covariates - self.term_centre[:split]) / self.term_scale[:split],
            tuple(markers),
        )

    @property
    def _beta(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's beta is the standardised one times this matrix, plus this vector."""
        moves = self.design.fixed_to_coefficient
        alone = moves * np.array([term.source.covariate is None for term in self.design.fixed_terms])[:, None]
        centring = np.eye(len(moves)) - self.fixed_centre[:, None] * (moves @ alone.T)
        scale = moves @ self.coefficient_scale / self.fixed_scale
        return scale[:, None] * centring, alone @ self.coefficient_centre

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
        log_ratio = values["log_hazard_ratio"] / self.term_scale
        return values | {
            "beta": values["beta"] @ matrix + shift,
            "sigma": values["sigma"] * self._sigma,
            "covariance": values["covariance"] * self._covariance,
            "baseline": values["baseline"] - (log_ratio * self.term_centre).sum(axis=-1)[..., None],
            "log_hazard_ratio": log_ratio,
        }

    def restore_coefficients(self, coefficients: Any) -> Any:
        return coefficients * self.coefficient_scale + self.coefficient_centre

    def standardise_parameters(self, parameters: Parameters) -> Parameters:
        """The reverse of `restore`."""
        matrix, shift = self._beta
        return replace(
            parameters,
            beta=(parameters.beta - shift) @ np.linalg.inv(matrix),
            sigma=parameters.sigma / self._sigma,
            covariance=parameters.covariance / self._covariance,
            baseline=parameters.baseline + (parameters.log_hazard_ratio @ self.term_centre)[..., None],
            log_hazard_ratio=parameters.log_hazard_ratio * self.term_scale,
        )
