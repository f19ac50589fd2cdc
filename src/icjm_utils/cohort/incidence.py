"""The Aalen-Johansen curves of a cohort's recorded events."""

import numpy as np
import pandas as pd

from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY

ENOUGH_AT_RISK = 10  # or half of the most who ever are


def at_risk(exit_time: np.ndarray, observed_from: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A patient is at risk from just after he joins, or from entry itself, up to and including his exit."""
    joined = np.sort(np.where(observed_from > 0, observed_from, -1))
    return np.searchsorted(joined, times) - np.searchsorted(np.sort(exit_time), times)


def years_with_enough(exit_time: np.ndarray, observed_from: np.ndarray, share: float) -> np.ndarray:
    """A curve's times, up to this `share` of the exits. While few have joined, one event would decide it."""
    joins = np.union1d(observed_from, 0)
    after = at_risk(exit_time, observed_from, np.nextafter(joins, np.inf))
    before = at_risk(exit_time, observed_from, joins)
    too_few = before < min(ENOUGH_AT_RISK, after.max() / 2)
    start = joins[: after.argmax() + 1][too_few[: after.argmax() + 1]].max(initial=0)
    next_gap = joins[(joins > start) & (before == 0)].min(initial=np.inf)
    return np.linspace(
        start, np.quantile(exit_time[(exit_time >= start) & (exit_time < next_gap)], share), 400
    )


def aalen_johansen(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, observed_from: np.ndarray
) -> pd.DataFrame:
    """Each cause's cumulative incidence of *recorded* events, among those who are free of both at `times[0]`.

    The 95% band is from the delta method's variance (Marubini and Valsecchi), on the log(-log) scale.
    """
    joined = np.maximum(observed_from, times[0])
    kept = (exit_time > joined) | (joined == 0)
    exit_time, status, joined = exit_time[kept], status[kept], joined[kept]
    steps, events = np.unique(exit_time[status != CENSORED], return_counts=True)
    n, passed, curves = at_risk(exit_time, joined, steps), np.searchsorted(steps, times, side="right"), []
    free_before = np.cumulative_prod(1 - events / n, include_initial=True)[:-1]

    def so_far(terms: np.ndarray) -> np.ndarray:
        return np.cumulative_sum(terms, include_initial=True)[passed]

    for cause in (PRIMARY, COMPETING):
        own = np.bincount(np.searchsorted(steps, exit_time[status == cause]), minlength=len(steps))
        rise = free_before * own / n
        then, mean = rise.cumsum(), so_far(rise).clip(max=1)
        # The sum over the steps of (mean - then)² a + rise² (n - own) / (n own) - 2 (mean - then) rise / n.
        a = events / (n * (n - events).clip(1))
        variance = mean**2 * so_far(a) - 2 * mean * so_far(then * a + rise / n)
        variance += so_far(then**2 * a + free_before * rise * (n - own) / n**2 + 2 * then * rise / n)
        slope = -mean * np.log(mean.clip(1e-9))  # of the mean in log(-log(mean))
        width = np.exp((1.96 * np.sqrt(variance.clip(0)) / slope.clip(1e-6)).clip(max=50))
        limits = {"lower": mean**width, "upper": mean ** (1 / width)}
        curves.append(pd.DataFrame({"cause": cause, "time": times, "mean": mean} | limits))
    return pd.concat(curves, ignore_index=True)
