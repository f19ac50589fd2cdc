"""A fit's curves, and checks of whether it reproduces a cohort, which need not be the one that was fitted."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.describe import aalen_johansen, years_with_enough
from icjm_utils.cohort.settings import CENSORED, PRIMARY
from icjm_utils.errors import InputError
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.on_cohort import applied
from icjm_utils.model.basis import Steps
from icjm_utils.model.covariates import share_missing
from icjm_utils.model.data import Events, Histories, arrays_of, histories_of
from icjm_utils.model.design import Design
from icjm_utils.model.families import distribution, draw_marker, natural_level
from icjm_utils.model.likelihood import events_by_period
from icjm_utils.model.parameters import Parameters, in_slices
from icjm_utils.model.results import Results, draw_misses
from icjm_utils.model.simulate import draw_event_times, record_events, record_exactly
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import checked_patient

QUANTILES = (0.1, 0.5, 0.9)
REPLICATED_COHORTS = 100
MOST_REDRAWS = 20  # after which a patient who is still kept out is left out of that replicate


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
    natural = {name: natural_level(marker, curve[name].to_numpy()) for name in ("mean", "lower", "upper")}
    return curve.assign(**natural)


def typical_curves(parameters: Parameters, covariates: Any, times: np.ndarray) -> dict[Any, pd.DataFrame]:
    """For a patient whose random effects are zero: each marker by its name, and each hazard by its number."""
    design = parameters.design
    records = checked_patient(design, (None, covariates, None), 0, 0)
    if any(share_missing(entry, records) for entry in design.spec.covariates):
        raise InputError("A typical patient needs a value of every covariate. Give each one.")
    history, curves = histories_of(design, records), dict[str | int, pd.DataFrame]()
    coefficients = parameters.expected_coefficients(history.fixed)
    coefficients[..., design.gap_places] = [(gap.value / gap.basis).item() for gap in history.gaps]
    for number, data in enumerate(history.markers):
        curves[data.marker.name] = marker_band(design, number, coefficients[0], data.shifts, times)
    for cause in range(design.n_causes):
        hazard = parameters.hazard(cause, times)(history.covariates, coefficients[..., None])
        curves[cause] = band(times, hazard[0, :, :, 0])
    return curves


@dataclass(frozen=True)
class Fitted:
    """A cohort's patients under a fit: for each parameter draw, one draw of their coefficients given all."""

    parameters: Parameters
    histories: Histories
    events: Events
    coefficients: np.ndarray  # (n, D, Q)

    @classmethod
    def of(cls, fit: Fit, cohort: Cohort, rng: np.random.Generator) -> Self:
        parameters, records = applied(draws_of(fit).exactly(REPLICATED_COHORTS), cohort)
        histories, events = arrays_of(parameters.design, records)
        drawn = []
        for _, particles in Forecaster.of(parameters, 32, rng).in_batches(histories, events):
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
        table = band(middles, np.array(again))
        return table.assign(observed=observed.to_numpy(), statistic=observed.index.get_level_values(1))

    def marker_residuals(self, number: int, rng: np.random.Generator) -> pd.DataFrame:
        """Randomised quantile residuals under one draw, which are standard normal if the model is right."""
        data, level = self.histories.markers[number], self.levels(number)[-1]
        low, high = distribution(data, self.parameters.scale(data.marker.name)[-1], level)
        residual = ndtri((low + rng.random(low.shape) * (high - low)).clip(1e-12, 1 - 1e-12))
        columns = {"time": data.time, "level": level, "residual": residual}
        return pd.DataFrame({name: values[data.present] for name, values in columns.items()})

    def event_residuals(self) -> np.ndarray:
        """Martingale residuals: events less cumulative hazard, given the record. Shape (causes, n)."""
        some, edges, found = self.parameters.take(slice(None, None, 4)), self.parameters.design.span_edges, []
        for who in in_slices(len(self.histories), 2 * len(some)):
            events, covariates = self.events.select(who), self.histories.covariates[who]
            own = self.coefficients[who, ::4, :, None]
            found.append(events_by_period(some, events, covariates, own, edges).residual.sum(axis=-1))
        return np.hstack(found)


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


def _tests(histories: Histories, events: Events, has_table: bool) -> Results:
    """Their times and kinds. Without a table, the least measured marker's visits stand for earlier ones."""
    tests = events.results
    if has_table:
        return Results.negative(tests.test_times, tests.kind.clip(0))
    visits = min(histories.markers, key=lambda data: data.present.sum())
    earlier = visits.present & (visits.time < events.last_negative[:, None])
    on_joining = [events.on_joining.results.time] if events.on_joining else []
    return Results.negative(np.hstack([np.where(earlier, visits.time, np.inf), tests.time, *on_joining]))


def _replicate(
    one: Parameters, histories: Histories, events: Events, tests: Results, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New exits and statuses. A patient whose event would have kept him out of the cohort is drawn again."""
    own, donors, joined = tests.time, _continuations(events, rng), events.observed_from
    times = np.hstack([own, np.where(own[donors] > events.exit_time[:, None], own[donors], np.inf)])
    kinds, exact = np.hstack([tests.kind, tests.kind[donors]]), events.exact[events.status == PRIMARY]
    exit_time = np.zeros(len(joined))
    status = np.zeros(len(joined), dtype=int)
    who = np.arange(len(joined))
    for _ in range(MOST_REDRAWS):
        coefficients = one.draw_coefficients(histories.fixed[who], rng)
        drawn = draw_event_times(one, histories.covariates[who], coefficients, events.exit_time.max(), rng)
        true = np.vstack([events.exit_time[donors[who]], drawn])
        if len(exact) and exact.all():
            again = record_exactly(true)
        else:
            misses = draw_misses(one.chances[0, : one.design.spec.n_kinds], kinds[who], rng)
            again = record_events(true, times[who], misses)
        exit_time[who], status[who] = again.exit_time, again.status
        if not len(who := np.flatnonzero((status != CENSORED) & (exit_time <= joined) & (joined > 0))):
            break
    return exit_time, status


def check_events(fit: Fit, cohort: Cohort, rng: np.random.Generator) -> pd.DataFrame:
    """Aalen-Johansen curves of recorded events: the cohort's, and of new patients observed like them."""
    parameters, records = applied(draws_of(fit).exactly(REPLICATED_COHORTS), cohort)
    histories, events = arrays_of(parameters.design, records)[0], Events.of(records, fit.spec)
    tests = _tests(histories, events, records.tests is not None)
    joined, curves = events.observed_from, []
    times = years_with_enough(events.exit_time, joined, 0.95)
    for draw in range(len(parameters)):
        exit_time, status = _replicate(parameters.take([draw]), histories, events, tests, rng)
        curves.append(aalen_johansen(exit_time, status, times, joined)["mean"])
    observed = aalen_johansen(events.exit_time, events.status, times, joined)
    table = band(observed.time.to_numpy(), np.array(curves))
    table = table.assign(cause=observed.cause, observed=observed["mean"])
    return table[table.cause <= parameters.design.n_causes]
