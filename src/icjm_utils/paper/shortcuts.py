"""Replicates that test the usual shortcuts for interval censoring against known truth."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from icjm_utils.cohort.settings import PRIMARY
from icjm_utils.inference.problem import Problem
from icjm_utils.model.data import Events
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.paper.fitting import KEPT_DRAWS, Result, stream, study_fit
from icjm_utils.prediction.curves import window_incidence

SHORTCUT_YEARS = (1, 2, 3, 5, 8)


def _population_incidence(
    parameters: Parameters, covariates: Mapping[str, np.ndarray], rng: np.random.Generator
) -> list[float]:
    fixed, hazard = parameters.design.covariate_matrices(covariates, len(covariates["age"]))
    coefficients = parameters.draw_coefficients(fixed, rng, max(1, 128 // len(parameters))).astype(np.float32)
    return [
        float(window_incidence(parameters, hazard, coefficients, 0, year).mean()) for year in SHORTCUT_YEARS
    ]


def _coded_cohort(
    true: Parameters, rng: np.random.Generator, tiny: bool
) -> tuple[Patients, dict[str, Problem]]:
    """The men, and their records as they are and as each shortcut has them."""
    patients = draw_patients(true, 150 if tiny else 300, rng)
    problem = Problem.of(observe(patients, "clinic"), true.design.spec)
    left, right, status = problem.events.last_negative, problem.events.exit_time, problem.events.status
    midpoint = np.where(status == PRIMARY, (left + right) / 2, right)
    codings = {
        "interval": problem.events,
        "detection time": Events(right, right, status),
        "midpoint, censored at exit": Events(midpoint, midpoint, status),
        "midpoint, censored at the last test": Events(
            np.where(status == PRIMARY, midpoint, left), midpoint, status
        ),
    }
    return patients, {name: replace(problem, events=events) for name, events in codings.items()}


def shortcuts_replicate(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """One cohort's incidence and hazard ratios: by the ICJM, and by the usual shortcuts."""
    from lifelines import KaplanMeierFitter

    true, rng = published_parameters(truth), stream(seed, replicate, "shortcuts")
    (patients, problems), rows = _coded_cohort(true, rng, tiny), []
    for name, problem in problems.items():
        fit = study_fit(problem, rng, tiny)
        estimates = {
            "log_hazard_ratio": fit.parameters.log_hazard_ratio[:, 0].mean(axis=0),
            "incidence": _population_incidence(fit.parameters.thin(KEPT_DRAWS), patients.covariates, rng),
        }
        rows.append({"method": name, "diagnostics": fit.diagnostics} | estimates)

    # The true times are given to Kaplan-Meier, so that only its handling of the competing event is at fault.
    first = np.minimum(patients.primary_time, patients.competing_time).clip(max=max(SHORTCUT_YEARS) + 1)
    survival = KaplanMeierFitter().fit(first, patients.primary_time == first).predict(SHORTCUT_YEARS)
    observed = [np.mean((patients.primary_time == first) & (first <= year)) for year in SHORTCUT_YEARS]
    return {
        "fits": rows,
        "true_incidence": _population_incidence(true, patients.covariates, rng),
        "kaplan_meier_excess": 1 - survival.to_numpy() - observed,
    }
