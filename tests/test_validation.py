from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of, subset
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.prediction.effects import Points
from icjm_utils.study import predictive
from icjm_utils.study.accuracy import (
    Weights,
    accuracy,
    calibration,
    detection_weights,
    model_weights,
    true_weights,
)
from icjm_utils.study.validation import held_out

TRUTH = draws_of(icjm.published("icjm1"))


def test_known_outcomes_give_the_textbook_measures():
    rng = np.random.default_rng(1)
    risk = rng.integers(1, 10, 200) / 10
    case = rng.random(200) < risk
    found = accuracy(risk, Weights(np.ones(200), 1.0 * case))
    assert found["auc"] == pytest.approx(
        mannwhitneyu(risk[case], risk[~case]).statistic / case.sum() / (~case).sum()
    )
    assert found["brier"] == pytest.approx(np.mean((case - risk) ** 2))
    assert found["log_score"] == pytest.approx(-np.log(np.where(case, risk, 1 - risk)).mean())
    np.testing.assert_allclose(
        *calibration(risk, Weights(np.ones(200), risk))[["predicted", "observed"]].T.to_numpy()
    )


def test_weights_under_constant_hazards_have_closed_forms():
    a, b = 0.3, 0.1
    flat = replace(TRUTH, baseline=np.log([[[a], [b]]]) * np.ones(12), log_hazard_ratio=np.zeros((1, 2, 3)))

    def s(t):
        return np.exp(-a * t)

    cases = {  # for the window from 2 to 5
        (1, 6, 1): ((s(2) - s(6)) / (s(1) - s(6)), (s(2) - s(5)) / (s(1) - s(6))),
        (3, 4, 1): (1, 1),
        (4, 4, 1): (1, 1),
        (6, 6, 1): (1, 0),
        (1, 3, 2): (s(1), s(1) - s(2)),
        (1, 3, 0): (s(1), s(1) - s(2) + s(2) * a / (a + b) * (1 - np.exp(-2 * (a + b)))),
        (6, 7, 0): (1, 0),
    }
    events = Events(*np.array(list(cases), dtype=float).T)
    histories = draw_patients(flat, len(cases), rng := np.random.default_rng(0)).histories.select(until=2)
    found = model_weights(flat, histories, events, 2, 5, Points.draw(flat, 64, rng))
    np.testing.assert_allclose(np.c_[found.at_risk, found.case], list(cases.values()), atol=1e-4)


def test_weights_estimate_the_true_indicators():
    men = draw_patients(TRUTH, 6000, rng := np.random.default_rng(1))
    records = records_of(observe(men, "clinic"))
    who = np.flatnonzero(Events.of(records).exit_time > 3)
    histories, events = histories_of(TRUTH.design, records).select(who), Events.of(records).select(who)
    found = model_weights(TRUTH, histories, events, 3, 6, Points.draw(TRUTH, 128, rng))
    true = true_weights(men.primary_time[who], men.competing_time[who], 3, 6)
    for errors in (found.at_risk - true.at_risk, found.case - true.case):
        for group in (
            events.status == 0,
            events.status == 1,
            events.status == 2,
            histories.covariates[:, 0] > -2,
        ):
            assert abs(errors[group].mean()) < 3 * errors[group].std() / np.sqrt(group.sum())


def test_censoring_weights_by_hand():
    found = detection_weights(Events(np.zeros(4), np.array([1.0, 2, 3, 9]), np.array([1, 0, 2, 0])), 5)
    np.testing.assert_allclose([found.at_risk, found.case], [[1, 0, 1.5, 1.5], [1, 0, 0, 0]])


def test_a_held_out_patients_future_never_reaches_his_forecast(pbc):
    cohort = subset(pbc, pbc.patients.patient_id[:120])
    model = {
        "markers": {
            "bilirubin": {
                "family": "gaussian",
                "transform": "log",
                "time": {"basis": "polynomial", "degree": 1},
            }
        }
    }

    def forecasts(patients, rows):
        tables = [patients.to_dict("list"), rows.to_dict("list")]
        return pd.DataFrame(held_out(0, 2, tables, model, [1], seed=1, tiny=True)["forecasts"])

    first, patients, rows = (
        forecasts(cohort.patients, cohort.measurements),
        cohort.patients,
        cohort.measurements,
    )
    out = patients.patient_id.isin(first.patient_id)
    patients.loc[out, "status"] = (patients.status[out] + 1) % 3
    rows.loc[rows.patient_id.isin(first.patient_id) & (rows.time > 1), "bilirubin"] *= 3
    second = forecasts(patients, rows)
    assert first.risk.tolist() == second.risk.tolist()
    assert first.case.tolist() != second.case.tolist()


def test_aalen_johansen_without_censoring_is_a_proportion():
    time, status = np.array([0, 0, 1, 1, 1, 2, 3, 3.0]), np.array([1, 2, 1, 1, 2, 2, 1, 2])
    curves = aalen_johansen(time, status, np.array([0, 1.5, 2.5]))
    np.testing.assert_allclose(curves["mean"], np.array([1, 3, 3, 1, 2, 3]) / 8)
    assert ((curves.lower < curves["mean"]) & (curves["mean"] < curves.upper)).all()


def test_predictive_checks_pass_the_right_model_and_fail_a_wrong_one(reference_fit, reference_cohort):
    def inside(table):
        return table.observed.between(table.lower, table.upper).mean()

    rng, tree = np.random.default_rng(1), reference_fit.idata.copy(deep=True)
    tree["posterior"]["baseline"] += 1
    tree["posterior"]["sigma"] *= 2
    for fit, low, high in ((reference_fit, 0.8, 1), (icjm.Fit(reference_fit._design, tree, ""), 0, 0.4)):
        assert low <= inside(predictive.check_marker(fit, reference_cohort, rng)[1]) <= high
        assert low <= inside(predictive.check_events(fit, reference_cohort, rng, 60)) <= high
