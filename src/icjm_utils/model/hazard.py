"""The hazard's design. NumPy, the PyMC graph and the kernel all take it from here."""

from dataclasses import dataclass

import numpy as np

from icjm_utils.model.design import Design


@dataclass(frozen=True)
class HazardDesign:
    """Section 3.2 at some times, as columns. For one cause and a patient with the coefficients c,

        log h(t) = baseline @ gamma_h0 + w(t) @ gamma + markers @ (log_hazard_ratio[term] * c[coefficient]).

    gamma is the start of `log_hazard_ratio`, and the associations' alpha is the rest.
    """

    baseline: np.ndarray  # (..., splines)
    markers: np.ndarray  # (..., P)
    term: np.ndarray  # (P,)
    coefficient: np.ndarray  # (P,)


def _association(design: Design, number: int, times: np.ndarray) -> np.ndarray:
    """Rows that turn a patient's coefficients for one marker into an association's f(m(t))."""
    marker, _, kind = design.associations[number]
    if kind == "average":
        span = times.clip(1e-8)  # at entry, the average is the value
        return design.time_basis(marker, span, -1) / span[..., None]
    if kind == "yearly_change":
        return design.time_basis(marker, times) - design.time_basis(marker, times - 1)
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
        design.baseline_basis(times),
        np.concatenate(columns, axis=-1),
        np.array(term, dtype=int),
        np.array(coefficient, dtype=int),
    )
