"""The fit to a validation cohort from which its open outcomes are filled in."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of, subset
from icjm_utils.cohort.records import OUTCOME_COLUMNS, Records
from icjm_utils.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from icjm_utils.fit.fit import Fit
from icjm_utils.fit.fitting import fit_model
from icjm_utils.model.checks import MAX_LEVELS
from icjm_utils.model.covariates import recorded
from icjm_utils.model.spec import Covariate, Priors, Spec
from icjm_utils.model.spec_file import load_spec
from icjm_utils.validation.accuracy import cloglog

MOST_FITTED = 3000  # patients, whose uncertainty the intervals include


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


def fit_for_weights(cohort: Cohort, spec: Spec, rng: np.random.Generator, sampling: dict[str, Any]) -> Fit:
    patients, spec = cohort.patients, _own_spec(spec, records_of(cohort))
    if len(cohort) > MOST_FITTED:  # a random part, with one patient at least of each level and status
        chosen = rng.permutation(len(cohort)) < MOST_FITTED
        chosen |= ~patients.status.duplicated().to_numpy()
        for rows in (recorded(entry, records_of(cohort)) for entry in spec.covariates):
            if len(firsts := np.unique(rows.values, return_index=True)[1]) <= MAX_LEVELS:
                chosen[rows.owner[firsts]] = True
        cohort = subset(cohort, patients.patient_id[chosen])
    return quiet_fit(cohort, spec, rng, sampling, "The fit behind the weights")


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
        {"markers": {"forecast": {"family": "gaussian", "time": time}}, "priors": {"hazard_ratio_sd": 2}}
    )
    with collecting_warnings():
        return Cohort(patients, rows.dropna(), cohort.tests), spec
