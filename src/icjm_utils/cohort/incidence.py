"""The Aalen-Johansen curves of a cohort's recorded events."""

import numpy as np
import pandas as pd

from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY
from icjm_utils.errors import ignoring_library


def untied(exit_time: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Ranks from 1, with the events of one time before its censorings, as the estimator means them.

    Given ties, lifelines jitters the events alone, which puts half of them after the censorings tied with
    them. The order among tied events changes nothing once they have all passed.
    """
    return np.argsort(np.lexsort([status == CENSORED, exit_time])) + 1.0


def aalen_johansen(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, *, bands: bool = True
) -> pd.DataFrame:
    """Each cause's cumulative incidence of *recorded* events at `times`, with a 95% confidence band."""
    from lifelines import AalenJohansenFitter

    ranks, curves = untied(exit_time, status), []
    passed = np.searchsorted(np.sort(exit_time), times, side="right")
    for cause in (PRIMARY, COMPETING):
        curve = pd.DataFrame({"cause": cause, "time": times, "mean": 0.0, "lower": 0.0, "upper": 0.0})
        if (status == cause).any():
            with ignoring_library("lifelines"), np.errstate(all="ignore"):  # log(0), before the first event
                fitter = AalenJohansenFitter(calculate_variance=bands).fit(ranks, status, cause)
            steps = np.searchsorted(fitter.cumulative_density_.index, passed, side="right") - 1
            curve["mean"] = fitter.cumulative_density_.ffill().fillna(0).to_numpy()[steps, 0]
            if bands:  # sorted, because lifelines has the two limits' columns swapped
                curve[["lower", "upper"]] = np.sort(
                    fitter.confidence_interval_.ffill().fillna(0).to_numpy()[steps]
                )
        curves.append(curve)
    return pd.concat(curves, ignore_index=True)
