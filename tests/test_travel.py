"""The PRIAS model, and one model planning for patients drawn from another."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED, reference

import icjm_utils as icjm
from icjm_utils import paper

PRIAS, PASS = icjm.published("prias"), icjm.published("icjm1")
SMALL = {"visit_interval": 1, "patients": 64, "progress": False}


@pytest.mark.parametrize("number", range(6))
def test_forecasts_match_reference(number):
    man = reference("prias/patients.csv").iloc[number]
    rows, expected = (
        table[table.patient_id == man.patient_id]
        for table in (reference("prias/measurements.csv"), reference("prias/expected_risk.csv"))
    )
    forecast = PRIAS.predict(rows, man, last_negative=man.last_negative, now=man.now, seed=SEED)
    np.testing.assert_allclose(forecast.risk(expected.time)["mean"], expected.risk, atol=0.015)


@pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
def test_it_simulates_saves_and_recalibrates_like_the_others(tmp_path, short_recalibration):
    def first_year(fit):
        return fit.predict(None, {"age": 66}, last_negative=0, now=0, seed=1).risk([1])["mean"].item()

    PRIAS.save(tmp_path / "prias.nc")
    assert first_year(icjm.load_fit(tmp_path / "prias.nc")) == first_year(PRIAS)
    cohort = icjm.simulate_cohort(PRIAS, 600, seed=SEED)
    assert set(cohort.measurements.dre.dropna()) == {0, 1}
    assert first_year(PRIAS.recalibrate(cohort, SEED)) == pytest.approx(first_year(PRIAS), abs=0.06)
    assert "age^2" in set(PRIAS.summary().term)


def test_tomers_fixed_schedules_are_reproduced():
    scores = pd.DataFrame(paper.tomer_study(0, {}, SEED, False, 20_000)["scores"])
    progressing = scores.query("yardstick == 'progressed'").set_index("policy")
    printed = pd.read_csv(ROOT / "data/prias/study.csv", index_col="schedule").head(2)
    ours = progressing.loc[printed.index]
    np.testing.assert_allclose(ours.biopsies / ours.counted, printed.biopsies_progressing, atol=0.09)
    np.testing.assert_allclose(ours.delay / ours.risk, printed.delay_progressing, atol=0.05)


def test_a_truth_equal_to_the_fit_changes_nothing():
    tables = [icjm.compare_policies(PASS, [1, 2, 4], SEED, truth=truth, **SMALL) for truth in (None, PASS)]
    pd.testing.assert_frame_equal(*tables)


def test_on_other_men_the_delay_is_longer_than_predicted_and_a_safeguard_shortens_it():
    def compared(**safeguards):
        table = icjm.compare_policies(PASS, [1, 2, 4, 6, 8, 10], SEED, truth=PRIAS, **SMALL, **safeguards)
        assert "psa_density is drawn from the planner's cohort" in table.attrs["label"]
        return table.query("yardstick == 'everyone'").set_index("policy")

    free, guarded = compared(), compared(required=[1], max_gap=3)
    men = icjm.SimulatedPatients(PRIAS, 5000, SEED).patients.query("onset <= 10")
    protocol = np.array([1, 2, 4, 6, 8, 10])
    counted = (protocol[np.searchsorted(protocol, men.onset)] - men.onset).mean()
    assert free.mean_delay["protocol"] == pytest.approx(counted, abs=0.08)
    assert free.mean_delay["threshold"] > 1.5 > free.predicted_delay["threshold"]
    assert guarded.mean_delay["threshold"] < free.mean_delay["threshold"] - 0.4
    assert guarded.percent_late.drop("protocol").max() < 1e-9  # no gap is over three years


def test_a_marker_that_only_the_planner_uses_is_unmeasured():
    table = icjm.compare_policies(PRIAS, [1, 2, 4], SEED, truth=PASS, **SMALL | {"patients": 16})
    assert "dre is unmeasured" in table.attrs["label"]


def test_simulated_patients_have_their_true_risk_and_are_the_simulated_cohort():
    men = icjm.SimulatedPatients(PASS, 4000, SEED)
    risk, progressed = men.true_risk([5])[:, 0], men.patients.onset <= 5
    for half in (risk < np.median(risk), risk >= np.median(risk)):
        assert progressed[half].mean() == pytest.approx(risk[half].mean(), abs=0.04)
    assert icjm.SimulatedPatients(PASS, 30, 2).record("paper") == icjm.simulate_cohort(PASS, 30, "paper", 2)
