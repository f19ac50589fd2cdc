"""Posterior predictive checks: does a fit reproduce the cohort that it was fitted to?"""

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY
from icjm_utils.fit.curves import band
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.simulate import draw_event_times, draw_marker, record_events

QUANTILES = (0.1, 0.5, 0.9)
RESIDUAL_LEVELS = np.array([0.002, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.998])


def check_marker(
    fit: Fit, cohort: Cohort, rng: np.random.Generator, number: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same patients measured again at the same times, on the model's scale.

    Gives the marker's quantiles in six periods, and the quantiles of its residuals about m_i(t).
    """
    parameters, kept = draws_of(fit), fit.idata["patients"]["coefficients"]
    data, block = (
        histories_of(parameters.design, records_of(cohort)).markers[number],
        parameters.design.blocks[number],
    )
    time, observed = data.time[data.present], data.value[data.present]
    periods = pd.qcut(time, 6, labels=False, duplicates="drop")
    by_period, residuals = [], []
    for chain in range(kept.sizes["chain"]):
        for place, draw in enumerate(kept["draw"].to_numpy()):
            level = np.matvec(data.basis, kept.to_numpy()[chain, place][:, block])
            one = parameters.take([chain * fit.idata["posterior"].sizes["draw"] + draw])
            again = draw_marker(one, data, level, rng)[data.present]
            by_period.append(pd.Series(again).groupby(periods).quantile(QUANTILES).to_numpy())
            residuals.append(
                [np.quantile(values - level[data.present], RESIDUAL_LEVELS) for values in (again, observed)]
            )
    found = pd.Series(observed).groupby(periods).quantile(QUANTILES)
    middles = pd.Series(time).groupby(periods).median().to_numpy().repeat(len(QUANTILES))
    quantiles = band(middles, np.array(by_period)).assign(
        observed=found.to_numpy(), quantile=found.index.get_level_values(1)
    )
    replicated, actual = np.array(residuals).swapaxes(0, 1)
    return quantiles, band(RESIDUAL_LEVELS, replicated).rename(columns={"time": "level"}).assign(
        observed=actual.mean(axis=0)
    )


def _continuations(events: Events, rng: np.random.Generator) -> np.ndarray:
    """For each patient, a censored one followed at least as long, whose tests and censoring continue his own.

    Donors are drawn by the jumps of the reverse Kaplan-Meier curve, and so by the censoring distribution.
    """
    order = np.argsort(events.exit_time, kind="stable")
    hazard = (events.status[order] == CENSORED) / np.arange(len(order), 0, -1)
    hazard[-1] = 1
    uncensored = np.cumprod(1 - hazard)
    donors = np.empty(len(order), dtype=int)
    donors[order] = order[np.searchsorted(-uncensored, -uncensored * rng.random(len(order)))]
    return np.where(events.status == CENSORED, np.arange(len(order)), donors)


def check_events(fit: Fit, cohort: Cohort, rng: np.random.Generator, replicates: int = 100) -> pd.DataFrame:
    """Aalen-Johansen curves of recorded events: the cohort's, and those of new patients observed like them.

    The first marker's visits up to a patient's last negative test stand for his tests.
    """
    parameters, records = draws_of(fit).thin(replicates), records_of(cohort)
    histories, events = histories_of(parameters.design, records), Events.of(records)
    visits = histories.markers[0]
    negative = np.where(visits.present & (visits.time <= events.last_negative[:, None]), visits.time, np.inf)
    own = np.column_stack(
        [negative, events.last_negative, np.where(events.status == PRIMARY, events.exit_time, np.inf)]
    )
    times, curves = np.linspace(0, np.quantile(events.exit_time, 0.95), 60), []
    for draw in range(len(parameters)):
        one, donors = parameters.take([draw]), _continuations(events, rng)
        coefficients = one.draw_coefficients(histories.fixed, rng)
        primary, competing = draw_event_times(
            one, histories.covariates, coefficients, events.exit_time.max(), rng
        )
        tests = np.hstack([own, np.where(own[donors] > events.exit_time[:, None], own[donors], np.inf)])
        again = record_events(primary, competing, events.exit_time[donors], tests)
        curves.append(aalen_johansen(again.exit_time, again.status, times, bands=False)["mean"])
    observed = aalen_johansen(events.exit_time, events.status, times, bands=False)
    causes = np.repeat([PRIMARY, COMPETING], len(times))
    return band(np.tile(times, 2), np.array(curves)).assign(cause=causes, observed=observed["mean"])
