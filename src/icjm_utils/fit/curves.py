"""Curves from a fit, as tables that the figures can draw."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.settings import key
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.design import untransform
from icjm_utils.model.posterior import named_draws
from icjm_utils.model.spec import Marker


def band(times: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
    """The mean and 95% band of `draws`, shape (D, times)."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return pd.DataFrame({"time": times, "mean": draws.mean(axis=0), "lower": lower, "upper": upper})


def _marker_bands(fit: Fit, coefficients: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    design, bands = draws_of(fit).design, []
    for marker, block in zip(design.spec.markers, design.blocks, strict=True):
        curve = band(times, coefficients[:, block] @ design.time_basis(marker, times).T)
        for name in ("mean", "lower", "upper"):
            curve[name] = (
                100 * expit(curve[name]) if marker.trials else untransform(marker.transform, curve[name])
            )
        bands.append(curve.assign(marker=marker.name))
    return pd.concat(bands)


def observed_values(measurements: pd.DataFrame, marker: Marker) -> pd.DataFrame:
    """The rows that measure `marker`, with its `value` on the natural scale: a percentage if binomial."""
    value = measurements[key(marker.name)]
    value = 100 * value / measurements[key(marker.trials)] if marker.trials else value
    return measurements.assign(value=value).dropna(subset="value")


def fitted_trajectories(fit: Fit, cohort: Cohort, ids: Sequence[str]) -> pd.DataFrame:
    """Training patients' underlying marker levels up to their exit."""
    coefficients, exits = (
        fit.idata["patients"]["coefficients"],
        cohort.patients.set_index("patient_id").exit_time,
    )
    curves = []
    for patient in ids:
        draws = coefficients.sel(patient=patient).to_numpy().reshape(-1, coefficients.sizes["effect"])
        curves.append(
            _marker_bands(fit, draws, np.linspace(0, exits[patient], 40)).assign(patient_id=patient)
        )
    return pd.concat(curves)


def _typical(fit: Fit, covariates: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    parameters = draws_of(fit)
    fixed, hazard = parameters.design.covariate_matrices({k: np.array([v]) for k, v in covariates.items()}, 1)
    return hazard, parameters.expected_coefficients(fixed)


def typical_trajectories(fit: Fit, covariates: Mapping[str, float], times: np.ndarray) -> pd.DataFrame:
    """The markers of a patient with these covariates whose random effects are zero."""
    return _marker_bands(fit, _typical(fit, covariates)[1][0], times)


def typical_hazard(fit: Fit, covariates: Mapping[str, float], cause: int, times: np.ndarray) -> pd.DataFrame:
    """The same patient's hazard of one cause, 0 for the primary and 1 for the competing."""
    hazard, coefficients = _typical(fit, covariates)
    return band(times, draws_of(fit).hazard(cause, times)(hazard, coefficients[..., None])[0, :, :, 0])


def slowest_chains(fit: Fit, count: int) -> dict[str, np.ndarray]:
    """The draws, shape (chains, draws), of the population parameters with the smallest bulk ESS."""
    posterior = fit.idata["posterior"]
    draws = named_draws(draws_of(fit), posterior["smoothing"].to_numpy().reshape(-1, 2), full=True)
    return {
        f"{row.submodel} {row.term}": draws[row.submodel, row.term]
        .to_numpy()
        .reshape(posterior.sizes["chain"], -1)
        for row in fit.summary(full=True).nsmallest(count, "ess_bulk").itertuples()
    }
