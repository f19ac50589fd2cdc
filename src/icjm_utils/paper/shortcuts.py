"""Replicates that test the usual shortcuts, and the accuracy measures, against known truth."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import records_of
from icjm_utils.cohort.settings import PRIMARY
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.published import fit_of, published
from icjm_utils.inference.problem import Problem
from icjm_utils.model.data import Events
from icjm_utils.model.likelihood import event_factors
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.paper.fitting import KEPT_DRAWS, Result, StudyFit, stream, study_fit
from icjm_utils.paper.replicate import log_hazards
from icjm_utils.prediction.curves import predict_window, window_incidence
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.accuracy import Scorer
from icjm_utils.validation.outcomes import detection_weights, true_weights
from icjm_utils.validation.validate import validate

SHORTCUT_YEARS = (1, 2, 3, 5, 8)
ROUGH_BELOW = 1.0  # a smoothing parameter, to which its prior gives a chance of 0.0002
LANDMARKS, WINDOW = (1, 3), 3  # at a biopsy, and midway between two


def riskier_centre(truth: str = "icjm1", factor: float = 2.0) -> Fit:
    """A published model with its progression hazard multiplied, from which to simulate another centre."""
    true = published_parameters(truth)
    riskier = replace(true, baseline=true.baseline + np.array([[np.log(factor)], [0]]))
    return fit_of(riskier, f"Simulated data: a centre with {factor:g} times the published hazard")


def _from_true_times(fit: Fit, patients: Patients, rng: np.random.Generator) -> list[Result]:
    """Among those whom a clinic would still follow at each landmark."""
    parameters, rows = draws_of(fit).thin(16), []
    points = Points.draw(parameters, 512 // len(parameters), rng)
    for start in LANDMARKS:
        some = patients.take(
            np.flatnonzero(np.minimum(patients.primary_time, patients.competing_time) > start)
        )
        risk = predict_window(parameters, some.histories, start, start + WINDOW, points)
        rows.append(
            {"landmark": start}
            | Scorer(risk).accuracy(
                true_weights(some.primary_time, some.competing_time, start, start + WINDOW)
            )
        )
    return rows


def external(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """The published model at a riskier centre: validated, recalibrated, and tried on new patients."""
    fit, centre, rng = published(truth), draws_of(riskier_centre(truth)), stream(seed, replicate, "external")
    patients = draw_patients(centre, 100 if tiny else 400, rng)
    cohort, sampling = observe(patients, "clinic"), {"chains": 2, "draws": 40, "tune": 60} if tiny else {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # convergence is recorded below
        result = validate(fit, cohort, LANDMARKS, WINDOW, rng, cores=1, progress=False, **sampling)
        recalibrated = fit.recalibrate(cohort, rng, progress=False)
    others, ids = [], pd.Index(cohort.patients.patient_id)
    for start, rows in result.forecasts.groupby("landmark"):
        who, scorer = ids.get_indexer(rows.patient_id), Scorer(rows.risk.to_numpy())
        weights = {
            "true times": true_weights(
                patients.primary_time[who], patients.competing_time[who], start, start + WINDOW
            ),
            "detection time": detection_weights(Events.of(records_of(cohort)).select(who), start + WINDOW),
        }
        others += [
            {"landmark": start, "weights": name} | scorer.accuracy(each) for name, each in weights.items()
        ]
    new = draw_patients(centre, 100 if tiny else 1000, rng)
    return {
        "accuracy": result.accuracy.to_dict("records"),
        "others": others,
        "new_patients": {
            "published": _from_true_times(fit, new, rng),
            "recalibrated": _from_true_times(recalibrated, new, rng),
        },
        "converged": {"weights": result.converged, "recalibration": recalibrated.converged},
    }


def _population_incidence(
    parameters: Parameters, covariates: Mapping[str, np.ndarray], rng: np.random.Generator
) -> list[float]:
    fixed, hazard = parameters.design.covariate_matrices(covariates, len(covariates["age"]))
    coefficients = parameters.draw_coefficients(fixed, rng, max(1, 128 // len(parameters))).astype(np.float32)
    return [
        float(window_incidence(parameters, hazard, coefficients, 0, year).mean()) for year in SHORTCUT_YEARS
    ]


def codings(events: Events) -> dict[str, Events]:
    """The records as they are, and as each shortcut has them."""
    left, right, status = events.last_negative, events.exit_time, events.status
    midpoint = np.where(status == PRIMARY, (left + right) / 2, right)
    return {
        "interval": events,
        "detection time": Events(right, right, status),
        "midpoint, censored at exit": Events(midpoint, midpoint, status),
        "midpoint, censored at the last test": Events(
            np.where(status == PRIMARY, midpoint, left), midpoint, status
        ),
    }


def _modes(fit: StudyFit, events: Events, truth: Parameters) -> Result:
    """Each chain's share of draws with a rough baseline; and if any, the hazard with and without."""
    rough = fit.smoothing < ROUGH_BELOW
    found: Result = {"rough_share": rough.mean(axis=1)}
    if rough.any() and not rough.all():
        for name, draws in (("rough", rough), ("smooth", ~rough)):
            found[name] = log_hazards(fit.parameters.take(draws.ravel()), truth)["average_patient"]
        found["event_times"] = events.exit_time[events.status == PRIMARY]
    return found


def shortcuts(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """One cohort's incidence and hazard ratios: by the ICJM, and by the usual shortcuts."""
    from lifelines import KaplanMeierFitter

    true, rng = published_parameters(truth), stream(seed, replicate, "shortcuts")
    patients = draw_patients(true, 150 if tiny else 300, rng)
    problem, rows = Problem.of(observe(patients, "clinic"), true.design.spec), []
    for name, events in codings(problem.events).items():
        fit = study_fit(
            replace(problem, events=events, factors=event_factors(problem.design, events)), rng, tiny
        )
        estimates = {
            "log_hazard_ratio": fit.parameters.log_hazard_ratio[:, 0].mean(axis=0),
            "incidence": _population_incidence(fit.parameters.thin(KEPT_DRAWS), patients.covariates, rng),
        }
        rows.append({"method": name, "diagnostics": fit.diagnostics} | estimates | _modes(fit, events, true))

    # The true times are given to Kaplan-Meier, so that only its handling of the competing event is at fault.
    first = np.minimum(patients.primary_time, patients.competing_time).clip(max=max(SHORTCUT_YEARS) + 1)
    survival = (
        KaplanMeierFitter()
        .fit(first, patients.primary_time == first)
        .survival_function_at_times(SHORTCUT_YEARS)
    )
    observed = [np.mean((patients.primary_time == first) & (first <= year)) for year in SHORTCUT_YEARS]
    return {
        "fits": rows,
        "true_incidence": _population_incidence(true, patients.covariates, rng),
        "kaplan_meier_excess": 1 - survival.to_numpy() - observed,
    }
