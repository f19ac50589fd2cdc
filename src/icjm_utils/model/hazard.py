"""The hazard's design. NumPy, the PyMC graph and the kernel all take it from here."""

from dataclasses import dataclass

import numpy as np

from icjm_utils.model.design import Design
from icjm_utils.model.steps import Steps


@dataclass(frozen=True)
class HazardDesign:
    """Section 3.2 at some times, as columns. For one cause and a patient with the coefficients c,

        log h(t) = baseline @ gamma_h0 + covariates @ gamma + markers @ (alpha * c[coefficient]).

    gamma is the start of `log_hazard_ratio`, and alpha is `log_hazard_ratio[term]`. Only the covariates
    depend on the patient, so patients with the same times can share the rest.
    """

    design: Design
    times: np.ndarray  # (K,) or (n, K)
    baseline: np.ndarray  # (..., splines)
    markers: np.ndarray  # (..., P)
    term: np.ndarray  # (P,)
    coefficient: np.ndarray  # (P,)

    def covariates(self, steps: Steps) -> np.ndarray:
        """w_i(t), shape (n, K, terms); or (n, 1, terms) if it is the same at all times."""
        values, by_time = steps.just_before(self.times), [t.time_term for t in self.design.hazard_covariates]
        return values * _held(self.design, self.times)[..., None] ** by_time if any(by_time) else values


def _held(design: Design, times: np.ndarray) -> np.ndarray:
    """An effect is held outside the knots, as the baseline does, so that no origin matters."""
    return times.clip(design.hazard_knots[0], design.hazard_knots[-1])


def _association(design: Design, number: int, times: np.ndarray) -> np.ndarray:
    """Rows that turn a patient's coefficients for one marker into an association's f(m(t))."""
    marker, _, kind = design.associations[number]
    if kind == "average":
        span = times.clip(1e-8)  # at entry, the average is the value
        return design.time_basis(marker, span, -1) / span[..., None]
    if kind == "yearly_change":
        return design.time_basis(marker, times) - design.time_basis(marker, times - 1)
    if kind == "value_by_time":
        return design.time_basis(marker, times) * _held(design, times)[..., None]
    return design.time_basis(marker, times, int(kind == "slope"))


def hazard_design(design: Design, times: np.ndarray) -> HazardDesign:
    columns, term, coefficient = [np.zeros((*times.shape, 0))], [], []
    for number, (marker, block, kind) in enumerate(design.associations):
        first = int(kind in ("yearly_change", "slope"))  # the intercept has no part in these
        columns.append(_association(design, number, times)[..., first:])
        for k in range(first, marker.time_terms + 1):
            term.append(design.n_hazard_covariates + number)
            coefficient.append(block.start + k)
    return HazardDesign(
        design,
        times,
        design.baseline_basis(times),
        np.concatenate(columns, axis=-1),
        np.array(term, dtype=int),
        np.array(coefficient, dtype=int),
    )
