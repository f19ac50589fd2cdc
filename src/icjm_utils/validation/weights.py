"""Who was at risk at a landmark, and who became a case, where the records leave that open.

A patient is *at risk* if he is truly free of both events at the landmark, and a *case* if the primary event
then comes first and within the window. Neither is always observed, so each patient has two weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, cohort_of, records_of
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import CENSORED, OUTCOME_COLUMNS, PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.on_cohort import applied
from icjm_utils.model.checks import MAX_LEVELS, MOST_MISSING
from icjm_utils.model.covariates import recorded, share_missing
from icjm_utils.model.data import Events, Histories, arrays_of
from icjm_utils.model.parameters import CumulativeHazard, Parameters, hazard_grid, interpolated
from icjm_utils.model.results import chance_of_results
from icjm_utils.model.spec import Covariate, Priors, Spec, load_spec
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import incidence_steps
from icjm_utils.validation.request import Forecasts, Request

NEAREST = 1e-6  # on that scale, a forecast of 0 or 1 is moved this far inside
STEPS_IN_A_WINDOW, STEPS_IN_ALL = 16, 32

type Window = tuple[float, float]
MOST_FITTED, LEAST_FITTED = 3000, 500  # patients in all, and in one group; the intervals allow for that
FEWEST_EVENTS = 25  # for a group to have a fit of its own
GROUP = Covariate("group_of_the_validation")
HAZARD_RATIO_SD = 2.0  # where a term may have few events
WEIGHT_DRAWS, WEIGHT_POINTS = 32, 32


@dataclass(frozen=True)
class Weights:
    """What each patient counts for, among those at risk and among the cases. Shapes are (..., n)."""

    at_risk: np.ndarray
    case: np.ndarray


@dataclass(frozen=True)
class FilledIn(Weights):
    """Outcomes from a fit: each patient's chances under each of its draws. Shapes are (D, n)."""

    def take(self, who: np.ndarray) -> "FilledIn":
        return FilledIn(self.at_risk[:, who], self.case[:, who])

    def weights(self) -> Weights:
        return Weights(self.at_risk.mean(axis=0), self.case.mean(axis=0))

    def resample(self, counts: np.ndarray, rng: np.random.Generator) -> Weights:
        """Each row of `counts` takes one parameter draw, and draws every open outcome from its chances.

        The counts have a mean square of 2, and would count the variance of those outcomes twice. So each
        outcome is moved only part of the way from its chance to its draw.
        """
        draws, luck = rng.integers(len(self.case), size=len(counts)), rng.random(counts.shape)

        def drawn(chance: np.ndarray) -> np.ndarray:
            return counts * (chance + ((luck < chance) - chance) / np.sqrt(2))

        return Weights(drawn(self.at_risk[draws]), drawn(self.case[draws]))


@dataclass(frozen=True)
class Censored:
    """Outcomes that are known unless censored, weighted by the inverse chance of staying uncensored.

    `events` are those of the patients who exit after the landmark. An exit is taken for the event's time.
    """

    events: Events
    stop: float

    def take(self, who: np.ndarray) -> "Censored":
        return Censored(self.events.select(who), self.stop)

    def weights(self) -> Weights:
        found = self.resample(np.ones((1, len(self.events.status))))
        return Weights(found.at_risk[0], found.case[0])

    def resample(self, counts: np.ndarray, rng: object = None) -> Weights:
        """Each row of `counts` has its own Kaplan-Meier curve of censoring. A tied event comes first."""
        time, censored = self.events.exit_time, self.events.status == CENSORED
        lost, order = censored & (time < self.stop - SAME_TIME), np.lexsort([censored, time])
        in_order = counts[:, order]
        remaining = in_order[:, ::-1].cumsum(axis=1)[:, ::-1]
        uncensored = np.empty_like(counts)
        uncensored[:, order] = np.cumprod(1 - lost[order] * in_order / remaining, axis=1)
        weight = np.divide(counts, uncensored, out=np.zeros_like(counts), where=~lost)
        return Weights(weight, weight * ((self.events.status == PRIMARY) & (time <= self.stop + SAME_TIME)))


type InWindow = FilledIn | Censored


def true_weights(primary: np.ndarray, competing: np.ndarray, start: float, stop: float) -> Weights:
    at_risk = np.minimum(primary, competing) > start
    return Weights(1.0 * at_risk, 1.0 * (at_risk & (primary <= np.minimum(competing, stop))))


def known_cases(events: Events, start: float, stop: float, tests_can_miss: bool) -> np.ndarray:
    """Those whose record alone makes them a case. Where tests can miss, the onset may be any time before."""
    earliest = 0 if tests_can_miss else events.last_negative
    in_window = (earliest >= start - SAME_TIME) & (events.exit_time <= stop + SAME_TIME)
    return in_window & (events.status == PRIMARY)


def _chances(
    grid: np.ndarray, hazards: Sequence[np.ndarray], events: Events, parameters: Parameters, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """Given the coefficients, from their cumulative hazards. Shapes (n, D, M)."""
    (start, stop), (primary, competing), right = window, hazards, events.exit_time
    _, ends = events.results.between_tests()
    weights = events.results.stretches(ends, parameters.design.spec).by_draw(parameters.chances)
    edges = np.vstack([np.zeros(len(right)), ends.T])
    left = edges[-1]  # his last test or scan

    def free(times: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.exp(-interpolated(primary, grid, times.clip(low, high)))

    def onset_within(low: float, high: float, after_last_test: np.ndarray) -> np.ndarray:
        """The chance of his results, and of an onset between these times."""
        spans = -np.diff([free(times, low, high) for times in edges], axis=0)
        return chance_of_results(weights, spans, after_last_test)

    record = onset_within(0, np.inf, free(left, 0, np.inf))
    weights[0] = 0  # a patient with the event at entry is at risk at no landmark
    at_risk = onset_within(start, np.inf, free(left, start, np.inf))
    unseen = free(left, start, stop) - free(right, start, stop)

    # After censoring, the primary event must also come before the competing one.
    inside = (grid >= start) & (grid <= stop)
    since_exit = (competing[inside] - interpolated(competing, grid, right)).clip(0)
    from_exit = np.maximum(primary[inside], interpolated(primary, grid, right))
    later = incidence_steps(from_exit, since_exit).sum(axis=0)
    case = onset_within(start, stop, unseen + (events.status == CENSORED)[:, None, None] * later)

    exact, in_window = events.exact[:, None, None], (right <= stop + SAME_TIME)[:, None, None]
    return np.where(exact, 1, at_risk / record), np.where(exact, in_window, case / record)


def model_weights(
    forecaster: Forecaster, histories: Histories, events: Events, windows: Sequence[Window]
) -> list[FilledIn]:
    """For each window, by draw, given each patient's whole record. They hold for exits after its start.

    Sums of these estimate the sums of the true indicators if the model is right, and if tests and
    censoring depend on nothing but what was recorded.
    """
    parameters, end = forecaster.parameters, max(events.exit_time.max(), *(stop for _, stop in windows))
    steps = [np.linspace(*window, STEPS_IN_A_WINDOW // 2 + 1) for window in windows]
    knots = np.unique(np.r_[0, *steps, end])
    grid = hazard_grid(parameters, knots, end / STEPS_IN_ALL)
    hazards = [CumulativeHazard(parameters, cause, grid) for cause in (0, 1)]
    found = np.empty((len(windows), 2, len(histories), len(parameters)))
    for who, particles in forecaster.in_batches(histories, events):
        single = particles.coefficients.astype(np.float32)
        curves = [hazard(histories.covariates[who], single).astype(float) for hazard in hazards]
        for weights, window in zip(found, windows, strict=True):
            chances = _chances(grid, curves, events.select(who), parameters, window)
            weights[:, who] = np.vecdot(chances, particles.weights).clip(0, 1)
    return [FilledIn(at_risk.T, np.minimum(case, at_risk).T) for at_risk, case in found]


def cloglog(risk: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-risk.clip(NEAREST, 1 - NEAREST)))


def quiet_fit(
    cohort: Cohort, spec: Spec, rng: np.random.Generator, sampling: dict[str, Any], name: str
) -> Fit:
    """Doubts about a part of a model that only serves here are not the user's; a failure to converge is."""
    try:
        with collecting_warnings():
            fit = fit_model(cohort, spec, rng, **sampling)
    except InputError as error:
        raise InputError(f"{name} cannot be made. {error}", error.problems) from None
    if not fit.converged:
        warn(f"{name} is {fit.diagnostics}. The results are flagged.", ConvergenceWarning)
    return fit


def _own_spec(spec: Spec, records: Records) -> Spec:
    """The same model for this cohort alone: in its units, and without what does not vary in it."""

    def varying(covariates: tuple[Covariate, ...]) -> tuple[Covariate, ...]:
        kept = [entry for entry in covariates if len(set(recorded(entry, records).values)) != 1]
        kept = [entry for entry in kept if share_missing(entry, records) <= MOST_MISSING]
        return tuple(replace(entry, reference=None) for entry in kept)

    primary, competing = map(varying, spec.hazard_covariates_by_cause)
    markers = tuple(replace(marker, covariates=varying(marker.covariates)) for marker in spec.markers)
    priors = replace(spec.priors, units=Priors().units)
    return replace(spec, markers=markers, hazard_covariates_by_cause=(primary, competing), priors=priors)


def _pools(request: Request) -> list[list[str]]:
    """The groups that share each fit. One with too few events or years joins the others, or the smallest."""
    events = Events.of(records_of(request.cohort))

    def suffices(pool: list[str]) -> bool:
        members = np.any([request.groups[name] for name in pool], axis=0)
        lasts = events.exit_time[members].max() >= request.landmarks[-1] + request.window - SAME_TIME
        return lasts and np.sum(events.status[members] == PRIMARY) >= FEWEST_EVENTS

    by_size = sorted(request.groups, key=lambda name: -request.groups[name].sum())
    pools = [[name] for name in by_size if suffices([name])]
    rest = [name for name in by_size if [name] not in pools]
    if rest and pools and not suffices(rest):
        rest += pools.pop()
    return [*pools, rest] if rest else pools


def _with_groups(request: Request, spec: Spec, pool: list[str]) -> tuple[Cohort, Spec, np.ndarray]:
    """A pool's patients and their positions, and the model with a hazard ratio for each of its groups."""
    records, number = records_of(request.cohort), np.argmax(list(request.groups.values()), axis=0)
    group = np.array(list(request.groups), dtype=object)[number]
    who = np.flatnonzero(np.isin(group, pool))
    if len(pool) > 1 and key(request.by) not in [key(entry.column) for entry in spec.hazard_covariates]:
        values = records.patients.values | {GROUP.column: number.astype(str).astype(object)}
        records = records._replace(patients=records.patients._replace(values=values))
        primary, competing = spec.hazard_covariates_by_cause
        priors = replace(spec.priors, hazard_ratio_sd=min(spec.priors.hazard_ratio_sd, HAZARD_RATIO_SD))
        covariates = (*primary, GROUP), (*competing, GROUP)
        spec = replace(spec, hazard_covariates_by_cause=covariates, priors=priors)
    return cohort_of(records.take(who)), spec, who


def _fit(cohort: Cohort, spec: Spec, most: int, request: Request) -> Fit:
    patients, spec = cohort.patients, _own_spec(spec, records_of(cohort))
    if len(cohort) > most:  # a random part, with one patient at least of each level and status
        chosen = request.rng.permutation(len(cohort)) < most
        chosen |= ~patients.status.duplicated().to_numpy()
        for rows in (recorded(entry, records_of(cohort)) for entry in spec.covariates):
            if len(firsts := np.unique(rows.values, return_index=True)[1]) <= MAX_LEVELS:
                chosen[rows.owner[firsts]] = True
        cohort = cohort.subset(patients.patient_id[chosen])
    return quiet_fit(cohort, spec, request.rng, request.sampling, "The fit behind the weights")


def _filled_in(request: Request, spec: Spec) -> tuple[list[FilledIn], list[Fit]]:
    """Every patient's chances at each landmark, and the fits that give them."""
    n, windows = len(request.cohort), [(start, start + request.window) for start in request.landmarks]
    pools = [_with_groups(request, spec, pool) for pool in _pools(request)]
    found, fits = np.empty((len(windows), 2, WEIGHT_DRAWS, n)), []
    for cohort, own, who in pools or [(request.cohort, spec, np.arange(n))]:
        most = max(MOST_FITTED // (len(pools) or 1), LEAST_FITTED)
        fits.append(_fit(cohort, own, most, request))
        parameters, records = applied(draws_of(fits[-1]).exactly(WEIGHT_DRAWS), cohort)
        forecaster = Forecaster.of(parameters, WEIGHT_POINTS, request.rng)
        chances = model_weights(forecaster, *arrays_of(parameters.design, records), windows)
        found[..., who] = [(each.at_risk, each.case) for each in chances]
    return [FilledIn(*each) for each in found], fits


def _forecasts_as_marker(cohort: Cohort, forecasts: dict[float, np.ndarray]) -> tuple[Cohort, Spec]:
    """A model for a table of forecasts, which brings none: the forecast is its marker, with a free effect.

    One value a patient could not tell a marker's error from its spread. A forecast has no error, so it is
    entered twice, a little above and below.
    """
    patients = cohort.patients.filter([*OUTCOME_COLUMNS, "observed_from"])
    ids = patients[["patient_id"]]
    values = {time: cloglog(risk.clip(0.001, 0.999)) for time, risk in forecasts.items()}
    rows = pd.concat(ids.assign(time=t, forecast=values[t] + step) for t in values for step in (-0.02, 0.02))
    time = {"basis": "polynomial", "degree": min(len(forecasts) - 1, 2), "random": False}
    marker = {"family": "gaussian", "time": time}
    spec = load_spec({"markers": {"forecast": marker}, "priors": {"hazard_ratio_sd": HAZARD_RATIO_SD}})
    with collecting_warnings():
        read = records_of(Cohort(patients, rows.dropna(), cohort.tests, cohort.scans))
    in_order = pd.Index(read.ids).get_indexer(patients.patient_id)
    return cohort_of(read.take(in_order)._replace(settings=records_of(cohort).settings)), spec


def outcomes_for(
    request: Request, spec: Spec | None, forecasts: Forecasts
) -> tuple[Sequence[InWindow], list[Fit]]:
    """Every patient's at each landmark, and the fits that filled them in."""
    cohort = request.cohort
    if request.weights == "censoring":
        return [Censored(Events.of(records_of(cohort)), start + request.window) for start in forecasts], []
    spec = spec and replace(spec, ignores_scans=False)  # the outcomes need the scans, whatever is tested
    spec = request.weights if isinstance(request.weights, Spec) else spec
    if spec is None:
        cohort, spec = _forecasts_as_marker(cohort, forecasts)
    return _filled_in(replace(request, cohort=cohort), spec)
