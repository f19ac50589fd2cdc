"""A cohort before any model: its summary table and its Aalen-Johansen curves."""

import warnings

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, event_names
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY, key


def median_iqr(values: pd.Series) -> str:
    low, median, high = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def mean_sd(values: pd.Series) -> str:
    return f"{values.mean():.2f} ({values.std():.2f})"


def describe(cohort: Cohort, covariates: list[str], markers: list[str]) -> pd.DataFrame:
    patients, visits = cohort.patients, cohort.measurements
    rows = {"Patients": f"{len(cohort):,}"}
    for status, name in zip((PRIMARY, COMPETING, CENSORED), (*event_names(cohort), "censored"), strict=True):
        share = patients.status == status
        rows[f"Status {status}: {name}"] = f"{share.sum():,} ({share.mean():.1%})"
    rows["Years to exit, median (IQR)"] = median_iqr(patients.exit_time)
    for name in map(key, covariates):
        if patients[name].dtype == object:
            rows |= {
                f"{name}: {level}": f"{count:,}" for level, count in patients.groupby(name).size().items()
            }
        else:
            rows[f"{name}, median (IQR)"] = median_iqr(patients[name])
    for name in map(key, markers):
        rows[f"{name}: measurements"] = f"{visits[name].count():,}"
        rows[f"{name}, median (IQR)"] = median_iqr(visits[name])
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})


def aalen_johansen(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, *, bands: bool = True
) -> pd.DataFrame:
    """Each cause's cumulative incidence of *recorded* events at `times`, with a 95% confidence band."""
    from lifelines import AalenJohansenFitter

    # lifelines jitters ties by up to 1e-4, which must not carry an exit at entry to before it.
    shift, curves = 1e-3, []
    for cause in (PRIMARY, COMPETING):
        curve = pd.DataFrame({"cause": cause, "time": times, "mean": 0.0, "lower": 0.0, "upper": 0.0})
        if (status == cause).any():
            with warnings.catch_warnings(action="ignore"):  # it announces the jitter
                fitter = AalenJohansenFitter(seed=1, calculate_variance=bands).fit(
                    exit_time + shift, status, cause
                )
            steps = np.searchsorted(fitter.cumulative_density_.index, times + 2 * shift, side="right") - 1
            curve["mean"] = fitter.cumulative_density_.ffill().to_numpy()[steps, 0]
            if bands:  # sorted, because lifelines has the two limits' columns swapped
                curve[["lower", "upper"]] = np.sort(
                    fitter.confidence_interval_.ffill().fillna(0).to_numpy()[steps]
                )
        curves.append(curve)
    return pd.concat(curves, ignore_index=True)
