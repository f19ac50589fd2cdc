"""Curves from a fit, as tables that the figures can draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.history import read_history
from icjm_utils.cohort.settings import key
from icjm_utils.errors import Problems
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.checks import check_values
from icjm_utils.model.design import Design
from icjm_utils.model.families import natural_level


def band(times: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
    """The mean and 95% band of `draws`, shape (D, times)."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return pd.DataFrame({"time": times, "mean": draws.mean(axis=0), "lower": lower, "upper": upper})


def marker_band(design: Design, number: int, coefficients: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """One marker's level on its natural scale, from draws of a patient's coefficients, shape (D, Q)."""
    marker = design.spec.markers[number]
    curve = band(times, coefficients[:, design.blocks[number]] @ design.time_basis(marker, times).T)
    return curve.assign(
        **{name: natural_level(marker, curve[name].to_numpy()) for name in ("mean", "lower", "upper")}
    )


def _typical(fit: Fit, covariates: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    parameters = draws_of(fit)
    design, problems = parameters.design, Problems()
    used = [key(entry.column) for entry in design.spec.covariates]
    records = read_history(None, covariates, 0, 0, used, design.levels, problems)
    check_values(design.spec, records, problems, design)
    problems.raise_any()
    fixed, hazard = design.covariate_matrices(records.patients.values, 1)
    return hazard, parameters.expected_coefficients(fixed)


def typical_trajectory(
    fit: Fit, covariates: Mapping[str, Any], number: int, times: np.ndarray
) -> pd.DataFrame:
    """One marker of a patient with these covariates whose random effects are zero."""
    return marker_band(draws_of(fit).design, number, _typical(fit, covariates)[1][0], times)


def typical_hazard(fit: Fit, covariates: Mapping[str, Any], cause: int, times: np.ndarray) -> pd.DataFrame:
    """The same patient's hazard of one cause, 0 for the primary and 1 for the competing."""
    hazard, coefficients = _typical(fit, covariates)
    return band(times, draws_of(fit).hazard(cause, times)(hazard, coefficients[..., None])[0, :, :, 0])
