"""The PRIAS model, and one model planning for patients drawn from another."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED, reference
from rough import rough

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.fit.published import published_parameters
from icjm_utils.model.simulate import draw_patients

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
@rough()
def test_it_simulates_saves_and_recalibrates_like_the_others(tmp_path):
    def first_year(fit):
        return fit.predict(None, {"age": 66}, last_negative=0, now=0, seed=1).risk([1])["mean"].item()

    PRIAS.save(tmp_path / "prias.nc")
    assert first_year(icjm.load_fit(tmp_path / "prias.nc")) == first_year(PRIAS)
    cohort = icjm.simulate_cohort(PRIAS, 600, seed=SEED)
    assert set(cohort.measurements.dre.dropna()) == {0, 1}
    assert first_year(PRIAS.recalibrate(cohort, SEED)) == pytest.approx(first_year(PRIAS), abs=0.06)
    assert "age^2" in set(PRIAS.summary().term)


def test_tomers_fixed_schedules_are_reproduced():
    """The PRIAS protocol has years 1, 4, 7 and 10, and yearly biopsies while PSA doubles within ten years."""
    visits = np.arange(0, 10.1, 0.5)
    men = draw_patients(published_parameters("prias"), 20_000, np.random.default_rng(SEED), visits=visits)
    log_psa = np.log2((2 ** men.histories.markers[0].value - 1).clip(0.01))
    protocol, last = np.zeros(log_psa.shape, dtype=bool), np.zeros(len(men))
    for visit, now in list(enumerate(visits))[1:]:
        slope = np.polyfit(visits[: visit + 1], log_psa[:, : visit + 1].T, 1)[0]
        scheduled = last < max(year for year in (0, 1, 4, 7) if year <= now)
        protocol[:, visit] = ((scheduled | (slope > 1 / 10)) & (now - last >= 1)) | (now == 10)
        last[protocol[:, visit]] = now
    printed, cases = pd.read_csv(ROOT / "data/prias/study.csv", index_col="schedule"), men.primary_time <= 10
    for name, done in {"annual": (visits % 1 == 0) & (visits > 0), "prias_protocol": protocol}.items():
        found = np.where(done & (visits >= men.primary_time[:, None]), visits, 10).min(axis=1)
        biopsies = np.sum(done & (visits <= found[:, None]), axis=1)
        assert biopsies[cases].mean() == pytest.approx(printed.biopsies_progressing[name], abs=0.09)
        assert (found - men.primary_time)[cases].mean() == pytest.approx(
            printed.delay_progressing[name], abs=0.05
        )


def test_a_studys_policies_keep_their_safeguards_and_see_only_their_markers():
    def scores(**options):
        rules = {"cost": {"method": "cost"}}
        found = paper.policy_replicate(0, "icjm2", rules, SEED, True, 12, quarterly=False, **options)
        return pd.DataFrame(found["scores"]).query("yardstick == 'everyone'").set_index("policy")

    free, guarded, blind = scores(), scores(safeguards={"required": [1], "max_gap": 3}), scores(markers=1)
    assert guarded.late.max() < 1e-9 < free.late["cost"].max()
    assert all(1 in times for times in guarded.times["best_fixed"])
    assert blind.delay["pass"] == free.delay["pass"]
    assert not np.allclose(blind.delay["cost"], free.delay["cost"])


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
