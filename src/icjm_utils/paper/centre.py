"""Replicates of a published model's validation at a centre with twice its hazard, against the true times."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import records_of
from icjm_utils.errors import collecting_warnings
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.published import fit_of, published
from icjm_utils.model.data import Events
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.paper.fitting import Result, stream
from icjm_utils.prediction.curves import predict_window
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.accuracy import DECISION_THRESHOLDS, Scorer
from icjm_utils.validation.outcomes import Censored, Weights, true_weights
from icjm_utils.validation.validate import validate

STARTS = (1, 2.5)  # one window has its ends on biopsies, and the other between them
YEARS_AHEAD = 3
THRESHOLD = 0.25  # of the net benefit


def riskier_centre(truth: str = "icjm1", factor: float = 2.0) -> Fit:
    """A published model with its progression hazard multiplied, from which to simulate another centre."""
    true = published_parameters(truth)
    riskier = replace(true, baseline=true.baseline + np.array([[np.log(factor)], [0]]))
    return fit_of(riskier, f"Simulated data: a centre with {factor:g} times the published hazard")


def _rows(risk: np.ndarray, weights: Weights, /, **about: Any) -> list[Result]:
    scorer = Scorer(risk)
    benefit = scorer.sums(weights)["net_benefit"][DECISION_THRESHOLDS == THRESHOLD].item()
    values = scorer.accuracy(weights) | {"net_benefit": benefit}
    return [about | {"measure": name, "estimate": value} for name, value in values.items()]


def _true_outcomes(patients: Patients, start: float) -> Weights:
    return true_weights(patients.primary_time, patients.competing_time, start, start + YEARS_AHEAD)


def _local_men(replicate: int, truth: str, seed: int, tiny: bool) -> Patients:
    rng = stream(seed, replicate, "external")
    return draw_patients(draws_of(riskier_centre(truth)), 100 if tiny else 400, rng)


def centre_measures(replicate: int, truth: str, seed: int, tiny: bool, weights: Result | str) -> Result:
    """One cohort's measures by `validate` with these `weights`, from the true times, and from detection."""
    patients, fit = _local_men(replicate, truth, seed, tiny), published(truth)
    rng = stream(seed, replicate, "measures")
    cohort = observe(patients, "clinic")
    rows, ids = [], pd.Index(cohort.patients.patient_id)
    forecasts = [
        fit.predict_cohort(cohort, start, YEARS_AHEAD, rng, progress=False).assign(landmark=start)
        for start in STARTS
    ]
    sampling: dict[str, Any] = {"chains": 2, "cores": 1, "progress": False}
    sampling |= {"draws": 40, "tune": 60} if tiny else {}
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


def centre_recalibrated(replicate: int, truth: str, seed: int, tiny: bool, patients: int) -> Result:
    """The published model before and after recalibration, on new patients' true times."""
    fit = published(truth)
    rng = stream(seed, replicate, "recalibration")
    rows = []
    cohort = observe(_local_men(replicate, truth, seed, tiny), "clinic")
    with collecting_warnings():
        local = fit.recalibrate(cohort, rng, progress=False)
    for name, model, count in (("published", fit, 4 * patients), ("recalibrated", local, patients)):
        parameters = draws_of(model).thin(16)
        new = draw_patients(draws_of(riskier_centre(truth)), count, rng)
        points = Points.draw(parameters, 512 // len(parameters), rng)
        for start in STARTS:
            risk = predict_window(parameters, new.histories, start, start + YEARS_AHEAD, points)
            rows += _rows(risk, _true_outcomes(new, start), landmark=start, model=name)
    return {"new_patients": rows, "converged": local.converged}
