"""Jobs that test the accuracy measures and the usual shortcuts against known truth, and cross-validate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of, subset
from icjm_utils.cohort.settings import PRIMARY
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.likelihood import event_factors
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.problem import Problem
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.model.spec import load_spec
from icjm_utils.prediction.curves import predict_window, window_incidence
from icjm_utils.prediction.effects import Points
from icjm_utils.study.accuracy import accuracy, detection_weights, model_weights, true_weights
from icjm_utils.study.fitting import KEPT_DRAWS, fit_until_converged
from icjm_utils.study.jobs import Result, stream

WINDOW = 3
SIMULATED_LANDMARKS = (1, 3)  # at a biopsy, and midway between two
SHORTCUT_YEARS = (1, 2, 3, 5, 8)


def estimators(replicate: int, draws: Mapping[str, Any], truth: str, seed: int, patients: int) -> Result:
    """Score a study fit's forecasts for new patients: from their true times, and by each estimator."""
    fitted, true = Parameters.from_dict(draws), draws_of(published(truth))
    new = draw_patients(true, patients, rng := stream(seed, replicate, "validation"))
    records = records_of(observe(new, "clinic"))
    points, true_points = Points.draw(fitted, 32, rng), Points.draw(true, 256, rng)
    rows = []
    for start in SIMULATED_LANDMARKS:
        who, window = np.flatnonzero(Events.of(records).exit_time > start), (start, start + WINDOW)
        events, histories = Events.of(records).select(who), histories_of(fitted.design, records).select(who)
        risk = predict_window(fitted, histories, *window, points)
        weights = {
            "true times": true_weights(new.primary_time[who], new.competing_time[who], *window),
            "true model": model_weights(
                true, histories_of(true.design, records).select(who), events, *window, true_points
            ),
            "fitted model": model_weights(fitted, histories, events, *window, points),
            "detection time": detection_weights(events, window[1]),
        }
        rows += [
            {"landmark": start, "weights": name} | accuracy(risk, each) for name, each in weights.items()
        ]
    return {"scores": rows}


def _population_incidence(
    parameters: Parameters, covariates: Mapping[str, np.ndarray], rng: np.random.Generator
) -> list[float]:
    fixed, hazard = parameters.design.covariate_matrices(covariates, len(covariates["age"]))
    coefficients = parameters.draw_coefficients(fixed, rng, max(1, 128 // len(parameters)))
    return [window_incidence(parameters, hazard, coefficients, 0, year).mean() for year in SHORTCUT_YEARS]


def shortcuts(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """One cohort's incidence and hazard ratios: by the ICJM, and by the usual shortcuts."""
    from lifelines import KaplanMeierFitter

    true, rng = draws_of(published(truth)), stream(seed, replicate, "shortcuts")
    patients = draw_patients(true, 150 if tiny else 300, rng)
    problem = Problem.of(observe(patients, "clinic"), true.design.spec)
    left, right, status = vars(problem.events).values()
    midpoint = np.where(status == PRIMARY, (left + right) / 2, right)
    codings = {
        "interval": problem.events,
        "detection time": Events(right, right, status),
        "midpoint": Events(midpoint, midpoint, status),
    }
    rows = []
    for name, events in codings.items():
        fit = fit_until_converged(replace(problem, events=events, factors=event_factors(events)), rng, tiny)
        estimates = {
            "log_hazard_ratio": fit.parameters.log_hazard_ratio[:, 0].mean(axis=0),
            "incidence": _population_incidence(fit.parameters.thin(KEPT_DRAWS), patients.covariates, rng),
        }
        rows.append({"method": name, "diagnostics": fit.diagnostics} | estimates)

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


def held_out(
    replicate: int,
    folds: int,
    tables: Sequence[Mapping[str, list[Any]]],
    model: Mapping[str, Any],
    landmarks: Sequence[float],
    seed: int,
    tiny: bool,
) -> Result:
    """Fold `replicate`: its forecasts with and without the markers, from fits to the other folds.

    A held-out patient's outcome is used only in the weights that score him.
    """
    cohort, spec = Cohort(*map(pd.DataFrame, tables)), load_spec(model)
    ids = cohort.patients.patient_id.to_numpy()
    out = stream(seed, 0, "folds").permutation(len(ids)) % folds == replicate
    training, records, rng = (
        subset(cohort, ids[~out]),
        records_of(subset(cohort, ids[out])),
        stream(seed, replicate, "fold"),
    )
    blind = replace(spec, markers=tuple(replace(marker, association=()) for marker in spec.markers))
    frames, diagnostics = [], []
    for name, each in (("with marker", spec), ("without marker", blind)):
        fit = fit_until_converged(Problem.of(training, each), rng, tiny)
        parameters = fit.parameters.thin(2 * KEPT_DRAWS)
        points = Points.draw(parameters, 32, rng)
        diagnostics.append(fit.diagnostics)
        for start in landmarks:
            who, window = np.flatnonzero(Events.of(records).exit_time > start), (start, start + WINDOW)
            histories, events = (
                histories_of(parameters.design, records).select(who),
                Events.of(records).select(who),
            )
            about = {"model": name, "landmark": start, "patient_id": ids[out][who]}
            weights = model_weights(parameters, histories, events, *window, points)
            frames.append(
                pd.DataFrame(
                    about | {"risk": predict_window(parameters, histories, *window, points)} | vars(weights)
                )
            )
    return {"forecasts": pd.concat(frames).to_dict("list"), "diagnostics": diagnostics}
