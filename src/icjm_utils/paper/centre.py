"""Replicates that test a validation, and the usual shortcuts for interval censoring, against known truth."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.settings import PRIMARY
from icjm_utils.errors import collecting_warnings
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published, published_parameters
from icjm_utils.model.data import Events, hazard_knots
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.paper import replicate as study
from icjm_utils.paper.replicate import Model, Result, parameters_from, stream
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import predict_window, window_incidence
from icjm_utils.validation.result import DECISION_THRESHOLDS, Scorer
from icjm_utils.validation.validate import validate
from icjm_utils.validation.weights import Censored, Weights, true_weights

STARTS = (1, 2.5)  # one window has its ends on biopsies, and the other between them
YEARS_AHEAD = 3
THRESHOLD = 0.25  # of the net benefit
SHORTCUT_YEARS = (1, 2, 3, 5, 8)


def _rows(risk: np.ndarray, weights: Weights, /, **about: Any) -> list[Result]:
    scorer = Scorer(risk)
    benefit = scorer.sums(weights)["net_benefit"][DECISION_THRESHOLDS == THRESHOLD].item()
    values = scorer.accuracy(weights) | {"net_benefit": benefit}
    return [about | {"measure": name, "estimate": value} for name, value in values.items()]


def _true_outcomes(patients: Patients, start: float) -> Weights:
    return true_weights(patients.primary_time, patients.competing_time, start, start + YEARS_AHEAD)


def centre_measures(
    replicate: int, model: str, truth: Model, seed: int, tiny: bool, men: int, weights: Result | str
) -> Result:
    """A model's measures in one cohort: by `validate` with these `weights`, by true times, by detection."""
    patients = draw_patients(parameters_from(truth), men, stream(seed, replicate, "external"))
    fit, rng = published(model), stream(seed, replicate, "measures")
    cohort = observe(patients, "clinic")
    rows, ids = [], pd.Index(cohort.patients.patient_id)
    forecasts = [
        fit.predict_cohort(cohort, start, YEARS_AHEAD, rng, progress=False).assign(landmark=start)
        for start in STARTS
    ]
    sampling: Result = {"chains": 2, "cores": 1, "progress": False} | (study.TINY if tiny else {})
    with collecting_warnings():  # convergence is recorded below
        result = validate(pd.concat(forecasts), cohort, STARTS, YEARS_AHEAD, rng, weights=weights, **sampling)
    for start, table in zip(STARTS, forecasts, strict=True):
        who, risk = ids.get_indexer(table.patient_id), table["mean"].to_numpy()
        detected = Censored(Events.of(records_of(cohort)).select(who), start + YEARS_AHEAD).weights()
        rows += _rows(risk, _true_outcomes(patients.take(who), start), landmark=start, weights="true times")
        rows += _rows(risk, detected, landmark=start, weights="detection time")
    benefit = result.net_benefit.query(f"strategy == 'model' and threshold == {THRESHOLD}")
    ours = pd.concat([result.accuracy, benefit.assign(measure="net_benefit")])[list(result.accuracy)]
    return {"accuracy": ours.to_dict("records"), "others": rows, "converged": result.converged}


def true_measures(replicate: int, model: Model, truth: Model, seed: int, tiny: bool, patients: int) -> Result:
    """A `model`'s measures in new patients, by their true times."""
    parameters, rng, rows = parameters_from(model).thin(16), stream(seed, replicate, "new patients"), []
    new = draw_patients(parameters_from(truth), patients, rng)
    forecaster, seen = Forecaster.of(parameters, 512 // len(parameters), rng), new.seen_by(parameters.design)
    for start in STARTS:
        risk = predict_window(forecaster, seen, start, start + YEARS_AHEAD)
        rows += _rows(risk, _true_outcomes(new, start), landmark=start)
    return {"measures": rows}


def _population_incidence(
    parameters: Parameters, covariates: Mapping[str, np.ndarray], rng: np.random.Generator
) -> list[float]:
    fixed, hazard = parameters.design.covariate_matrices(covariates, len(covariates["age"]))
    coefficients = parameters.draw_coefficients(fixed, rng, max(1, 128 // len(parameters))).astype(np.float32)
    risks = (window_incidence(parameters, hazard, coefficients, 0, year) for year in SHORTCUT_YEARS)
    return [float(risk.mean()) for risk in risks]


def _codings(cohort: Cohort) -> dict[str, Cohort]:
    """The records as they are, and as each shortcut has them. All keep every measurement."""
    records = records_of(cohort)
    left, right, status = Events.of(records).outcomes
    midpoint = np.where(status == PRIMARY, (left + right) / 2, right)

    def coded(last_negative: np.ndarray, exit_time: np.ndarray) -> Cohort:
        values = records.patients.values | {"last_negative": last_negative, "exit_time": exit_time}
        other = copy(cohort)
        other._followed = records._replace(patients=records.patients._replace(values=values), tests=None)
        return other

    return {
        "interval": cohort,
        "detection time": coded(right, right),
        "midpoint, censored at exit": coded(midpoint, midpoint),
        "midpoint, censored at the last test": coded(np.where(status == PRIMARY, midpoint, left), midpoint),
    }


def shortcuts_replicate(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """One cohort's incidence and hazard ratios: by the ICJM, and by the usual shortcuts."""
    from lifelines import KaplanMeierFitter

    true, rng = published_parameters(truth), stream(seed, replicate, "shortcuts")
    patients, rows = draw_patients(true, 150 if tiny else 300, rng), []
    cohort = observe(patients, "clinic")
    knots = hazard_knots(true.design.spec, Events.of(records_of(cohort)))[1:-1]
    for name, coded in _codings(cohort).items():
        fit = study.study_fit(coded, replace(true.design.spec, knots=knots), rng, tiny, replicate)
        ratios, kept = draws_of(fit).log_hazard_ratio[:, 0], draws_of(fit).thin(study.KEPT_DRAWS)
        incidence = _population_incidence(kept, patients.covariates, rng)
        estimates = {"log_hazard_ratio": ratios.mean(axis=0), "incidence": incidence}
        rows.append({"method": name, "diagnostics": study.about(fit)["diagnostics"]} | estimates)

    # The true times are given to Kaplan-Meier, so that only its handling of the competing event is at fault.
    first = np.minimum(patients.primary_time, patients.competing_time).clip(max=max(SHORTCUT_YEARS) + 1)
    survival = KaplanMeierFitter().fit(first, patients.primary_time == first).predict(SHORTCUT_YEARS)
    observed = [np.mean((patients.primary_time == first) & (first <= year)) for year in SHORTCUT_YEARS]
    return {
        "fits": rows,
        "true_incidence": _population_incidence(true, patients.covariates, rng),
        "kaplan_meier_excess": 1 - survival.to_numpy() - observed,
    }
