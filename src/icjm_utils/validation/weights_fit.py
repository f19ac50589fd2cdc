"""The fits to a validation cohort from which its open outcomes are filled in."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, cohort_of, records_of, subset
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import OUTCOME_COLUMNS, PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.on_cohort import checked_records
from icjm_utils.model.checks import MAX_LEVELS
from icjm_utils.model.covariates import recorded
from icjm_utils.model.data import Events, arrays_of
from icjm_utils.model.spec import Covariate, Priors, Spec
from icjm_utils.model.spec_file import load_spec
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.accuracy import cloglog
from icjm_utils.validation.outcomes import FilledIn, model_weights
from icjm_utils.validation.request import Request

MOST_FITTED, LEAST_FITTED = 3000, 500  # patients in all, and in one group; the intervals allow for that
FEWEST_EVENTS = 25  # for a group to have a fit of its own
GROUP = Covariate("group_of_the_validation")
HAZARD_RATIO_SD = 2.0  # where a term may have few events
WEIGHT_DRAWS, WEIGHT_POINTS = 32, 32


def quiet_fit(
    cohort: Cohort, spec: Spec, rng: np.random.Generator, sampling: dict[str, Any], name: str
) -> Fit:
    """Doubts about a part of a model that only serves here are not the user's; a failure to converge is."""
    options: dict[str, Any] = {"draws": "auto", **sampling}
    try:
        with collecting_warnings():
            fit = fit_model(cohort, spec, rng, **options)
    except InputError as error:
        raise InputError(f"{name} cannot be made. {error}", error.problems) from None
    if not fit.converged:
        warn(f"{name} is {fit.diagnostics}. The results are flagged.", ConvergenceWarning)
    return fit


def _own_spec(spec: Spec, records: Records) -> Spec:
    """The same model for this cohort alone: in its units, and without what does not vary in it."""

    def varying(covariates: tuple[Covariate, ...]) -> tuple[Covariate, ...]:
        kept = [entry for entry in covariates if len(set(recorded(entry, records).values)) != 1]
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
        spec = replace(
            spec, hazard_covariates_by_cause=((*primary, GROUP), (*competing, GROUP)), priors=priors
        )
    return cohort_of(records.take(who)), spec, who


def _fit(cohort: Cohort, spec: Spec, most: int, rng: np.random.Generator, sampling: dict[str, Any]) -> Fit:
    patients, spec = cohort.patients, _own_spec(spec, records_of(cohort))
    if len(cohort) > most:  # a random part, with one patient at least of each level and status
        chosen = rng.permutation(len(cohort)) < most
        chosen |= ~patients.status.duplicated().to_numpy()
        for rows in (recorded(entry, records_of(cohort)) for entry in spec.covariates):
            if len(firsts := np.unique(rows.values, return_index=True)[1]) <= MAX_LEVELS:
                chosen[rows.owner[firsts]] = True
        cohort = subset(cohort, patients.patient_id[chosen])
    return quiet_fit(cohort, spec, rng, sampling, "The fit behind the weights")


def filled_in(request: Request, spec: Spec, rng: np.random.Generator) -> tuple[list[FilledIn], list[Fit]]:
    """Every patient's chances at each landmark, and the fits that give them."""
    n, windows = len(request.cohort), [(start, start + request.window) for start in request.landmarks]
    pools = [_with_groups(request, spec, pool) for pool in _pools(request)]
    found, fits = np.empty((len(windows), 2, WEIGHT_DRAWS, n)), []
    for cohort, own, who in pools or [(request.cohort, spec, np.arange(n))]:
        fits.append(
            _fit(cohort, own, max(MOST_FITTED // (len(pools) or 1), LEAST_FITTED), rng, request.sampling)
        )
        parameters = draws_of(fits[-1]).exactly(WEIGHT_DRAWS)
        histories, events = arrays_of(parameters.design, checked_records(parameters.design, cohort))
        points = Points.draw(parameters, WEIGHT_POINTS, rng)
        chances = model_weights(parameters, histories, events, windows, points)
        found[..., who] = [(each.at_risk, each.case) for each in chances]
    return [FilledIn(*each) for each in found], fits


def forecasts_as_marker(cohort: Cohort, forecasts: dict[float, np.ndarray]) -> tuple[Cohort, Spec]:
    """A model for a table of forecasts, which brings none: the forecast is its marker, with a free effect.

    One value a patient could not tell a marker's error from its spread. A forecast has no error, so it is
    entered twice, a little above and below.
    """
    patients = cohort.patients.filter([*OUTCOME_COLUMNS, "observed_from"])
    rows = pd.concat(
        pd.DataFrame(
            {
                "patient_id": patients.patient_id,
                "time": time,
                "forecast": cloglog(risk.clip(0.001, 0.999)) + step,
            }
        )
        for time, risk in forecasts.items()
        for step in (-0.02, 0.02)
    )
    time = {"basis": "polynomial", "degree": min(len(forecasts) - 1, 2), "random": False}
    spec = load_spec(
        {
            "markers": {"forecast": {"family": "gaussian", "time": time}},
            "priors": {"hazard_ratio_sd": HAZARD_RATIO_SD},
        }
    )
    with collecting_warnings():
        read = records_of(Cohort(patients, rows.dropna(), cohort.tests))
    in_order = pd.Index(read.patients.places.ids).get_indexer(patients.patient_id)
    return cohort_of(read.take(in_order)._replace(settings=records_of(cohort).settings)), spec
