"""Scans, from their table to the likelihood, the forecasts and the clinic's list."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, REFERENCE, ROOT, SEED, notebook_names, psa_rows, quick_fit, reference
from rough import rough

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.data import arrays_of, histories_of
from icjm_utils.policies.following import follow
from icjm_utils.policies.replay import _recorded_tests
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.validation.weights import model_weights

ACCURACY = {"sensitivity": 0.75, "specificity": 0.8, "never_seen": 0.2}
PLAIN, CASE = icjm.published("mcicjm75"), ROOT / "tests/cases/scanned"
SCANNING, PERFECT = PLAIN.assuming(scans=ACCURACY), icjm.published("icjm1").assuming(scans=ACCURACY)
TWO = pd.DataFrame({"patient_id": ["a", "b"], "exit_time": [3, 2], "status": 0})
TESTS = pd.DataFrame({"patient_id": ["a"], "time": [1], "result": ["negative"]})
SCANS = pd.DataFrame({"patient_id": list("aab"), "time": [1, 2, 1.5]})
SCANS["result"] = ["clear", "suspicious", "clear"]


def own_rows(cohort, patient):
    return [table[table.patient_id == patient] for table in (cohort.measurements, cohort.tests, cohort.scans)]


@pytest.mark.parametrize(
    "written",
    [
        {"result": [" Clear", "SUSPICIOUS", "clear"]},
        {"result": ["negative", "positive", 0]},
        {"pirads": [3, 4, "no lesion"]},
        {"PIRADS": ["PI-RADS 2", "5", "1"]},
        {"precise": [3, 5, 2], "result": [None, "suspicious", None]},
    ],
)
def test_words_and_scores_give_the_same_scans_and_are_saved(written, tmp_path):
    cohort = icjm.Cohort(TWO, None, TESTS, scans=SCANS.drop(columns="result").assign(**written))
    assert cohort.scans[list(SCANS)].equals(SCANS)
    cohort.save(tmp_path)
    assert icjm.read_cohort(tmp_path) == cohort != icjm.Cohort(TWO, None, TESTS)
    assert cohort.subset(["b"]).scans.time.tolist() == [1.5]


def test_scans_are_read_from_a_dated_workbook_and_extend_follow_up(tmp_path):
    def dated(table):
        return table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(365.25 * table.time, "D"))

    patients = TWO.drop(columns="exit_time").assign(entry_date="2020-01-01")
    sheets = {"patients": patients, "measurements": dated(TESTS).assign(result=None, psa=4)}
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, table in (sheets | {"tests": dated(TESTS), "Scans": dated(SCANS)}).items():
            table.to_excel(book, sheet_name=name, index=False)
    cohort = icjm.read_cohort(tmp_path)
    np.testing.assert_allclose(cohort.scans.time, SCANS.time, atol=0.003)
    np.testing.assert_allclose(cohort.patients.exit_time, [2, 1.5], atol=0.003)


@pytest.mark.parametrize(
    ("tests", "scans", "message"),
    [
        (TESTS, SCANS.assign(result=["clear", "equivocal", "clear"]), "row 2, patient 'a'.*Write clear"),
        (TESTS, SCANS.drop(columns="result").assign(pirads=[1, 2, 6]), "row 3.*'pirads'.*Write 1 to 5"),
        (TESTS, SCANS.assign(pirads=[4, 4, 1]), "row 1.*contradicts.*Keep only"),
        (None, SCANS, "scans, row 1.*Add a table `tests`"),
    ],
)
def test_a_scan_that_cannot_be_used_is_named(tests, scans, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.Cohort(TWO.assign(last_negative=[1, 0]), None, tests, scans=scans)


def test_likelihood_matches_reference():
    cohort = icjm.read_cohort(REFERENCE / "scan_likelihood")
    found = SCANNING.log_likelihood(cohort, reference("scan_likelihood/effects.csv"))
    np.testing.assert_allclose(found.events, reference("scan_likelihood/expected.csv").events, atol=0.002)


def reference_forecast(number, fit=SCANNING):
    man = reference("scan_prediction/patients.csv").iloc[number]
    rows, tests, scans, risk, schedules = (
        reference(f"scan_prediction/{name}.csv").query(
            "patient_id == @man.patient_id", local_dict={"man": man}
        )
        for name in ("measurements", "tests", "scans", "expected_risk", "expected_schedules")
    )
    known = {"negative_tests": tests.time, "scans": scans if fit.spec.scans else None, "now": man.now}
    return fit.predict(rows, man, seed=SEED, **known), risk, schedules


@pytest.mark.parametrize("number", range(6))
def test_risks_match_reference_and_useless_scans_change_none(number):
    forecast, expected, _ = reference_forecast(number)
    np.testing.assert_allclose(forecast.risk(expected.time)["mean"], expected.risk, atol=0.015)
    without = reference_forecast(number, PLAIN)[0]
    for useless in ({"sensitivity": 0.3, "specificity": 0.7}, {"never_seen": 1}):
        found = reference_forecast(number, SCANNING.assuming(scans=useless))[0]
        for competing in (False, True):
            np.testing.assert_allclose(
                *(f.draws(expected.time, competing) for f in (found, without)), atol=1e-3
            )


def test_the_notebooks_costs_of_fixed_scans_match_reference():
    names, (forecast, _, schedules) = notebook_names("23_scans", "costs"), reference_forecast(0)
    chance = np.diff(forecast.draws(range(1, 11))[0], prepend=0, append=1)
    for row in schedules.itertuples():
        scanned = np.isin(range(1, 10), list(map(int, row.times.split())))
        scans, biopsies, delay, *_ = names["fixed_costs"](
            1 * scanned[None], chance, *ACCURACY.values(), r=0.75
        )
        expected = row.overall_scans, row.overall_biopsies, row.overall_delay
        np.testing.assert_allclose(np.r_[scans, biopsies, delay], expected, atol=0.04)


def test_the_chances_of_all_possible_scans_add_up_to_that_of_the_tests():
    outcomes = list(itertools.product(["clear", "suspicious"], repeat=3))
    ids = [f"p{number}" for number in range(8)]
    patients = pd.DataFrame({"patient_id": ids, "exit_time": 4, "status": 0} | MAN)
    tests = patients[["patient_id"]].assign(time=2, result="negative")
    scans = pd.DataFrame(
        {"patient_id": np.repeat(ids, 3), "time": [0, 2, 3.5] * 8, "result": np.ravel(outcomes)}
    )
    cohort, effects = icjm.Cohort(patients, None, tests, scans=scans), pd.DataFrame(np.zeros((8, 4)), ids)
    with_them, without = (
        np.exp(fit.assuming(present_at_entry=0.2).log_likelihood(cohort, effects).events)
        for fit in (SCANNING, PLAIN)
    )
    assert with_them.sum() == pytest.approx(without.iloc[0], rel=1e-4)


def test_a_fit_must_know_the_accuracy_of_scans():
    with pytest.raises(icjm.InputError, match=r"knows nothing of scans.*assuming"):
        PLAIN.predict(None, MAN, negative_tests=[], scans=SCANS[:2], now=3)
    with pytest.raises(icjm.InputError, match="specificity and never_seen"):
        PLAIN.assuming(scans={"sensitivity": 0.7})
    for scans in ("ignore", ACCURACY, {"specificity": {"between": [0.6, 0.95]}}):
        spec = icjm.load_spec(PLAIN.spec.to_dict() | {"scans": scans})
        assert icjm.load_spec(spec.to_dict()) == spec != PLAIN.spec


@pytest.mark.filterwarnings("ignore:The data have said little")
def test_a_cohort_whose_scans_prompt_biopsies_gets_its_true_risk(tmp_path):
    cohort = icjm.read_cohort(CASE)
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        icjm.fit_model(cohort, CASE / "model.yml", SEED, chains=2, min_ess=200).save(tmp_path / "fit.nc")
        fit = icjm.load_fit(tmp_path / "fit.nc")
        assert fit.summary().query("submodel == 'scans'").term.tolist() == list(ACCURACY)
        men = cohort.patients.query("status == 0 and exit_time > 1").merge(pd.read_csv(CASE / "truth.csv"))
        listed = icjm.plan_cohort(fit, cohort.subset(men.patient_id), years_ahead=0.5, threshold=0.1)
    assert listed.risk_now.mean() == pytest.approx(np.mean(men.onset <= men.exit_time), abs=0.03)


def test_validations_weights_add_up_to_the_true_cases():
    men, true = icjm.SimulatedPatients(PERFECT, 4000, SEED), draws_of(PERFECT)
    arrays = arrays_of(true.design, records_of(cohort := men.record()))
    [weights] = model_weights(Forecaster.of(true, 64, np.random.default_rng(SEED)), *arrays, [(2, 5)])
    followed, onset = cohort.patients.exit_time > 2, men.patients.onset
    cases = (onset > 2) & (onset <= men.patients.competing_time.clip(upper=5))
    assert weights.case[0, followed].mean() == pytest.approx(cases[followed].mean(), abs=0.015)


def test_a_replays_risk_is_that_of_predict_with_the_scans_so_far():
    cohort, true, seen = icjm.simulate_cohort(PERFECT, 12, seed=3), draws_of(PERFECT), []
    scans = cohort.scans.assign(time=cohort.scans.time - 0.1)
    cohort = icjm.Cohort(cohort.patients, cohort.measurements, cohort.tests, scans=scans)

    def watching(known):
        seen.extend(zip(known.now, known.curve.risk[:, 1], strict=True))
        return np.ones(len(known.now), dtype=bool)

    occasions = _recorded_tests(records_of(cohort), PERFECT.spec, np.arange(3))
    forecaster = Forecaster.of(true, 2048, np.random.default_rng(SEED))
    follow(forecaster, histories_of(true.design, records_of(cohort)), occasions, [watching])
    assert len(seen) > 12
    for now, risk in seen:
        man = cohort.patients.merge(cohort.tests.query("time == @now")[["patient_id"]]).iloc[0]
        rows, tests, scans = (table[table.time <= now] for table in own_rows(cohort, man.patient_id))
        forecast = PERFECT.predict(rows, man, negative_tests=tests.time[:-1], scans=scans, now=now, seed=1)
        assert risk == pytest.approx(forecast.risk([now])["mean"].item(), abs=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@rough()
def test_recalibration_and_loo_allow_for_scans():
    cohort, plain = icjm.simulate_cohort(PERFECT, 400, seed=SEED), icjm.published("icjm1")
    found = plain.recalibrate(cohort, SEED).summary().set_index(["submodel", "term"])["mean"]
    assert found["scans", "specificity"] == pytest.approx(0.8, abs=0.04)
    assert found["primary", "psa:value"] == pytest.approx(draws_of(plain).log_hazard_ratio[0, 0, 1])
    few = cohort.subset(cohort.patients.patient_id[:100])
    kinds = [
        quick_fit(few, plain.spec.to_dict() | {"scans": scans}).loo(few).kind for scans in ({}, "ignore")
    ]
    assert ["scans and events" in kind for kind in kinds] == [True, False]


@pytest.mark.parametrize("fit", [PERFECT, icjm.published("icjm1")], ids=["knowing", "not knowing"])
def test_a_suspicious_scan_with_no_biopsy_since_is_for_review(fit):
    ids = ["clear", "suspicious", "biopsied", "awaited"]
    patients = pd.DataFrame({"patient_id": ids, "exit_time": 2.2, "status": 0} | MAN)
    rows = patients[["patient_id"]].merge(psa_rows([0, 1, 2], [5, 5.2, 5.1]), how="cross")
    tests = pd.DataFrame({"patient_id": ids + ids[2:], "time": [1, 1, 1, 1, 2, 2.1]})
    tests["result"] = ["negative"] * 5 + ["pending"]
    scans = patients[["patient_id"]].assign(time=2, pirads=[2, 4, 5, 4])
    cohort = icjm.Cohort(patients, rows, tests, scans=scans)
    table = icjm.plan_cohort(fit, cohort, delay_price=4).set_index("patient_id")
    assert table.action[ids].tolist() == ["none", "review", "none", "await"]
    assert "scan of year 2 was suspicious" in table.reason["suspicious"]
    assert (table.risk_now["suspicious"] > 3 * table.risk_now["clear"]) == bool(fit.spec.scans)
    page = " ".join(text.get_text() for text in icjm.plot.sheet(fit, cohort, "clear", delay_price=4).texts)
    assert "clear (year 2)" in page
    assert "Scan: suspicious" in icjm.plot.timelines(cohort).axes[0].get_legend_handles_labels()[1]


def test_a_perfect_scan_is_a_perfect_test_and_cannot_be_contradicted():
    plain, known = icjm.published("icjm1"), {"now": 3, "seed": SEED}
    fit = plain.assuming(scans={"sensitivity": 1, "specificity": 1, "never_seen": 0})
    by_scan = fit.predict(None, MAN, last_negative=0, scans=SCANS[:1], **known).draws([3, 8])
    np.testing.assert_allclose(
        by_scan, plain.predict(None, MAN, last_negative=1, **known).draws([3, 8]), atol=1e-3
    )
    with pytest.raises(icjm.InputError, match="contradict a scan"):
        fit.predict(None, MAN, last_negative=3, scans=SCANS[:2], **known).risk([4])
    cohort = icjm.simulate_cohort(fit.assuming(scans={"specificity": 0.7}), 60, seed=SEED)
    with pytest.raises(icjm.InputError, match="contradict a scan"):
        icjm.pymc_model(cohort, fit.spec)  # which samples nothing
