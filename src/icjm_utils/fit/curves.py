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
from icjm_utils.model.data import Histories, histories_of
from icjm_utils.model.design import Design
from icjm_utils.model.families import natural_level
from icjm_utils.model.steps import Steps


def band(times: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
    """The mean and 95% band of `draws`, shape (D, times)."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return pd.DataFrame({"time": times, "mean": draws.mean(axis=0), "lower": lower, "upper": upper})


def marker_band(
    design: Design, number: int, coefficients: np.ndarray, shifts: Steps, times: np.ndarray
) -> pd.DataFrame:
    """One marker's level on its natural scale, from draws of a patient's coefficients, shape (D, Q)."""
    marker = design.spec.markers[number]
    basis = design.marker_basis(marker, times, shifts)[0]
    curve = band(times, coefficients[:, design.blocks[number]] @ basis.T)
    return curve.assign(
        **{name: natural_level(marker, curve[name].to_numpy()) for name in ("mean", "lower", "upper")}
    )


def _typical(fit: Fit, covariates: Mapping[str, Any]) -> tuple[Histories, np.ndarray]:
    parameters = draws_of(fit)
    design, problems = parameters.design, Problems()
    used = [key(entry.column) for entry in design.spec.covariates]
    records = read_history(None, covariates, 0, 0, used, design.levels, problems)
    check_values(design.spec, records, problems, design)
    problems.raise_any()
    history = histories_of(design, records)
    return history, parameters.expected_coefficients(history.fixed)


def typical_trajectory(
    fit: Fit, covariates: Mapping[str, Any], number: int, times: np.ndarray
) -> pd.DataFrame:
    """One marker of a patient with these covariates whose random effects are zero."""
    history, coefficients = _typical(fit, covariates)
    return marker_band(draws_of(fit).design, number, coefficients[0], history.markers[number].shifts, times)


def typical_hazard(fit: Fit, covariates: Mapping[str, Any], cause: int, times: np.ndarray) -> pd.DataFrame:
    """The same patient's hazard of one cause, 0 for the primary and 1 for the competing."""
    history, coefficients = _typical(fit, covariates)
    hazard = draws_of(fit).hazard(cause, times)
    return band(times, hazard(history.covariates, coefficients[..., None])[0, :, :, 0])
