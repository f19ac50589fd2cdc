"""Predictive checks and residuals: does a fit reproduce a cohort? It need not be the one that was fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.incidence import incidence_at
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY
from icjm_utils.fit.curves import band
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.on_cohort import checked_records
from icjm_utils.model.data import Events, Histories, arrays_of
from icjm_utils.model.families import distribution, draw_marker
from icjm_utils.model.likelihood import event_factors, event_log_likelihood
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.results import draw_misses
from icjm_utils.model.simulate import draw_event_times, record_events, record_exactly
from icjm_utils.prediction.effects import Points, in_batches

QUANTILES = (0.1, 0.5, 0.9)
REPLICATES = 100


def _draws(fit: Fit) -> Parameters:
    """A fit with fewer draws has each used several times."""
    parameters = draws_of(fit).thin(REPLICATES)
    return parameters.take(np.arange(REPLICATES) % len(parameters))


@dataclass(frozen=True)
class Fitted:
    """A cohort's patients under a fit: for each parameter draw, one draw of their coefficients given all."""

    parameters: Parameters
    histories: Histories
    events: Events
    coefficients: np.ndarray  # (n, D, Q)

    @classmethod
    def of(cls, fit: Fit, cohort: Cohort, rng: np.random.Generator) -> Self:
        parameters = _draws(fit)
        histories, events = arrays_of(parameters.design, checked_records(parameters.design, cohort))
        drawn = []
        for _, particles in in_batches(parameters, histories, events, Points.draw(parameters, 32, rng)):
            luck = rng.random((*particles.weights.shape[:2], 1))
            chosen = np.sum(particles.weights.cumsum(axis=-1)[..., :-1] < luck, axis=-1)
            drawn.append(np.take_along_axis(particles.coefficients, chosen[..., None, None], axis=-1)[..., 0])
        return cls(parameters, histories, events, np.concatenate(drawn))

    def levels(self, number: int) -> np.ndarray:
        """m(t) at one marker's visits. Shape (D, n, J)."""
        block = self.parameters.design.blocks[number]
        return np.matvec(self.histories.markers[number].basis, self.coefficients[..., block].swapaxes(0, 1))

    def check_marker(self, number: int, rng: np.random.Generator) -> pd.DataFrame:
        """The same patients measured again: the marker's `statistic`s in six periods, on the model's scale.

        They are three quantiles, or the mean of a yes/no marker or a share.
        """
        data = self.histories.markers[number]
        time, sigmas = data.time[data.present], self.parameters.scale(data.marker.name)
        periods = np.searchsorted(np.unique(np.quantile(time, np.arange(1, 6) / 6)), time)
        limit = np.median(data.value[data.below]) if data.below.any() else -np.inf

        def statistics(values: np.ndarray) -> pd.Series:
            by_period = pd.Series((values.clip(limit) / data.trials.clip(1))[data.present]).groupby(periods)
            if data.marker.family == "binomial":
                return by_period.agg(["mean"]).stack()
            return by_period.quantile(QUANTILES).rename(lambda level: f"{level:.0%}", level=1)

        pairs = zip(sigmas, self.levels(number), strict=True)
        again = [statistics(draw_marker(data, sigma, level, rng)) for sigma, level in pairs]
        observed = statistics(data.value)
        middles = pd.Series(time).groupby(periods).median()[observed.index.get_level_values(0)].to_numpy()
        return band(middles, np.array(again)).assign(
            observed=observed.to_numpy(), statistic=observed.index.get_level_values(1)
        )

    def marker_residuals(self, number: int, rng: np.random.Generator) -> pd.DataFrame:
        """Randomised quantile residuals under one draw, which are standard normal if the model is right."""
        data, level = self.histories.markers[number], self.levels(number)[-1]
        low, high = distribution(data, self.parameters.scale(data.marker.name)[-1], level)
        residual = ndtri((low + rng.random(low.shape) * (high - low)).clip(1e-12, 1 - 1e-12))
        columns = {"time": data.time, "level": level, "residual": residual}
        return pd.DataFrame({name: values[data.present] for name, values in columns.items()})

    def event_residuals(self) -> np.ndarray:
        """Martingale residuals, events less cumulative hazard, expected given the record. Shape (causes, n).

        That is the slope of a patient's log-likelihood in the log of the cause's hazard.
        """
        parameters, step, found = self.parameters, 1e-4, []
        factors = event_factors(parameters.design, self.events, self.histories.covariates)
        for unit in np.eye(parameters.design.n_causes)[..., None]:
            total = np.zeros(len(self.histories))
            for draw in range(0, len(parameters), 4):
                one, own = parameters.take([draw]), self.coefficients[:, [draw], :, None]
                for sign in (1, -1):
                    moved = replace(one, baseline=one.baseline + sign * step * unit)
                    total += (
                        sign * event_log_likelihood(moved, factors, self.histories.covariates, own).ravel()
                    )
            found.append(total / (2 * step * len(range(0, len(parameters), 4))))
        return np.array(found)


def _continuations(events: Events, rng: np.random.Generator) -> np.ndarray:
    """For each patient, a censored one followed at least as long, whose tests and censoring continue his own.

    Donors are drawn by the jumps of the reverse Kaplan-Meier curve, and so by the censoring distribution.
    """
    order = np.lexsort([events.status == CENSORED, events.exit_time])
    hazard = (events.status[order] == CENSORED) / np.arange(len(order), 0, -1)
    hazard[-1] = 1
    uncensored = np.cumprod(1 - hazard)
    donors = np.empty(len(order), dtype=int)
    donors[order] = order[np.searchsorted(-uncensored, -uncensored * rng.random(len(order)))]
    return np.where(events.status == CENSORED, np.arange(len(order)), donors)


def _tests(histories: Histories, events: Events, has_table: bool) -> tuple[np.ndarray, np.ndarray]:
    """Their times and kinds. Without a table, the least measured marker's visits stand for earlier ones."""
    tests = events.results
    if has_table:
        return tests.time, tests.kind
    visits = min(histories.markers, key=lambda data: data.present.sum())
    earlier = visits.present & (visits.time < events.last_negative[:, None])
    times = np.hstack([np.where(earlier, visits.time, np.inf), tests.time])
    return times, np.zeros(times.shape, dtype=int)


def check_events(fit: Fit, cohort: Cohort, rng: np.random.Generator) -> pd.DataFrame:
    """Aalen-Johansen curves of recorded events: the cohort's, and of new patients observed like them."""
    parameters = _draws(fit)
    records = checked_records(parameters.design, cohort)
    histories, events = arrays_of(parameters.design, records)[0], Events.of(records, fit.spec)
    own, kinds = _tests(histories, events, records.tests is not None)
    exact = events.exact[events.status == PRIMARY]
    times, curves = np.linspace(0, np.quantile(events.exit_time, 0.95), 60), []
    for draw in range(len(parameters)):
        one, donors = parameters.take([draw]), _continuations(events, rng)
        coefficients = one.draw_coefficients(histories.fixed, rng)
        primary, competing = draw_event_times(
            one, histories.covariates, coefficients, events.exit_time.max(), rng
        )
        tests = np.hstack([own, np.where(own[donors] > events.exit_time[:, None], own[donors], np.inf)])
        if len(exact) and exact.all():
            again = record_exactly(primary, competing, events.exit_time[donors])
        else:
            misses = draw_misses(one.chances[0], np.hstack([kinds, kinds[donors]]), rng)
            again = record_events(primary, competing, events.exit_time[donors], tests, would_miss=misses)
        curves.append(incidence_at(again.exit_time, again.status, times))
    table = band(np.tile(times, 2), np.array(curves))
    table["cause"] = np.repeat([PRIMARY, COMPETING], len(times))
    table["observed"] = incidence_at(events.exit_time, events.status, times)
    return table[table.cause <= parameters.design.n_causes]
