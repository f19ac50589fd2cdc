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


def _ever_at_risk(
    exit_time: np.ndarray, status: np.ndarray, observed_from: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their exits and statuses, and when they join among the ranks of `untied`: after any exits tied."""
    kept = (exit_time > observed_from) | (observed_from == 0)
    gone_before = np.searchsorted(np.sort(exit_time[kept]), observed_from[kept], side="right")
    return exit_time[kept], status[kept], np.where(observed_from[kept] > 0, gone_before, 0) + 0.5


def incidence_at(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, observed_from: np.ndarray
) -> np.ndarray:
    """The `mean` of `aalen_johansen` alone, for checks that need hundreds: lifelines takes 50 ms for each."""
    exit_time, status, joining = _ever_at_risk(exit_time, status, observed_from)
    in_order, gone = status[np.argsort(untied(exit_time, status))], np.arange(len(status))
    hazards = (in_order == np.c_[[PRIMARY, COMPETING]]) / (np.searchsorted(np.sort(joining), gone + 1) - gone)
    free_before = np.cumulative_prod(1 - hazards.sum(axis=0), include_initial=True)[:-1]
    curves = np.cumulative_sum(free_before * hazards, axis=1, include_initial=True)
    return curves[:, np.searchsorted(np.sort(exit_time), times, side="right")].ravel()


def aalen_johansen(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, observed_from: np.ndarray
) -> pd.DataFrame:
    """Each cause's cumulative incidence of *recorded* events at `times`, with a 95% confidence band."""
    from lifelines import AalenJohansenFitter

    exit_time, status, joining = _ever_at_risk(exit_time, status, observed_from)
    ranks, curves = untied(exit_time, status), []
    passed = np.searchsorted(np.sort(exit_time), times, side="right")
    for cause in (PRIMARY, COMPETING):
        curve = pd.DataFrame({"cause": cause, "time": times, "mean": 0.0, "lower": 0.0, "upper": 0.0})
        if (status == cause).any():
            with ignoring_library("lifelines"), np.errstate(all="ignore"):  # log(0), before the first event
                fitter = AalenJohansenFitter().fit(
                    ranks, status, cause, entry=joining if observed_from.any() else None
                )
            steps = np.searchsorted(fitter.cumulative_density_.index, passed + 0.5, side="right") - 1
            curve["mean"] = fitter.cumulative_density_.ffill().fillna(0).to_numpy()[steps, 0]
            limits = fitter.confidence_interval_.ffill().fillna(0).to_numpy()[steps]
            curve[["lower", "upper"]] = np.sort(limits)  # lifelines has the two columns swapped
        curves.append(curve)
    return pd.concat(curves, ignore_index=True)
