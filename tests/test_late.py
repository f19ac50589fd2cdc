"""Patients who join late."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import MAN, REFERENCE, SEED, quick_fit, reference
from rough import rough

import icjm_utils as icjm
from benchmarks.cohorts import LATE_MODEL, LATE_TRUTH, late_cohort, late_risk
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.fit import self_check
from icjm_utils.validation.predictive import Fitted, check_events

COHORT = late_cohort(600, SEED)
QUICK = {"chains": 2, "draws": 30, "tune": 60, "progress": False}
short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
together = pytest.mark.xdist_group("late")


def ignoring_entry(cohort):
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        return icjm.Cohort(cohort.patients.drop(columns="observed_from"), cohort.measurements, cohort.tests)


def log_selected(fit, cohort, effects=None):
    ignored, allowed = (fit.log_likelihood(each, effects) for each in (ignoring_entry(cohort), cohort))
    pd.testing.assert_series_equal(ignored.markers, allowed.markers)
    return ignored.events - allowed.events


@pytest.mark.parametrize("model", ["icjm1", "mcicjm75"])
@pytest.mark.parametrize("given", [False, True])
def test_the_chance_of_selection_matches_reference(model, given):
    expected = reference("late_likelihood/expected.csv").query("model == @model").set_index("patient_id")
    effects = pd.DataFrame(0.1, expected.index, range(4)) if given else None
    found = log_selected(icjm.published(model), icjm.read_cohort(REFERENCE / "late_likelihood"), effects)
    np.testing.assert_allclose(found, expected.log_selected, atol=0.001)


@pytest.mark.parametrize("exact", [True, False])
def test_the_chance_of_selection_is_the_share_of_simulated_men_who_stay(exact):
    """With exact events; or with tests that miss, and disease at entry."""
    fit = icjm.published("icjm1").assuming(
        sensitivity=1 if exact else 0.7, present_at_entry=0.2 * (not exact)
    )
    men = icjm.SimulatedPatients(fit, 20_000, SEED).patients
    passed = men.onset > 3.5 if exact else 0.3 ** np.sum(men.onset.to_numpy() <= np.c_[[1, 3]], axis=0)
    patients = men.head(300).filter(["patient_id", *MAN]).assign(exit_time=5, status=0, observed_from=3.5)
    tests = (
        None
        if exact
        else patients[["patient_id"]].merge(pd.DataFrame({"time": [1, 3, 4], "result": 0}), "cross")
    )
    cohort = icjm.Cohort(patients, None, tests, exact_events=exact)
    found = np.exp(log_selected(fit, cohort, pd.DataFrame(0.0, patients.patient_id, range(4))))
    assert found.mean() == pytest.approx(np.mean(passed * (men.competing_time > 3.5)), abs=0.02)


@short_chains
def test_a_column_of_zeros_or_blanks_changes_nothing(reference_cohort):
    patients = reference_cohort.patients.assign(observed_from=np.resize([0, np.nan], len(reference_cohort)))
    fits = [
        quick_fit(each, "icjm1")
        for each in (reference_cohort, icjm.Cohort(patients, reference_cohort.measurements))
    ]
    xr.testing.assert_identical(fits[0].idata, fits[1].idata)


@pytest.fixture(scope="module")
def late_fit():
    return icjm.fit_model(COHORT, LATE_MODEL, SEED, draws="auto", progress=False)


def five_year_risk(fit):
    return fit.predict(None, {"x": 0}, last_negative=0, now=0, seed=1).draws([5])


@together
@short_chains
def test_the_population_is_recovered_and_ignoring_entry_does_not_recover_it(late_fit):
    found = late_fit.summary().set_index(["submodel", "term"]).loc[list(LATE_TRUTH)]
    assert ((found["mean"] - list(LATE_TRUTH.values())) / found.sd).abs().max() < 3.7
    risk, true = five_year_risk(late_fit), late_risk(5)
    assert risk.mean() == pytest.approx(true, abs=3.7 * risk.std())
    assert five_year_risk(quick_fit(ignoring_entry(COHORT), LATE_MODEL)).mean() < true - 0.08
    assert 0 < late_fit.idata["sample_stats"].attrs["selection_error"] < 0.05


@together
@short_chains
@rough()
def test_recalibration_and_loo_allow_for_entry(late_fit):
    local = late_fit.recalibrate(COHORT, SEED, progress=False)
    assert five_year_risk(local).mean() == pytest.approx(five_year_risk(late_fit).mean(), abs=0.02)
    loo = late_fit.loo(COHORT, progress=False)
    assert loo.elpd + loo.p == pytest.approx(late_fit.log_likelihood(COHORT).events.sum(), abs=3)
    with pytest.raises(icjm.InputError, match="not the one that was fitted"):
        late_fit.loo(ignoring_entry(COHORT))


@together
def test_the_checks_of_the_events_allow_for_entry(late_fit):
    rng = np.random.default_rng(SEED)
    curves = check_events(late_fit, COHORT, rng).query("time > 2")
    assert ((curves.observed - curves["mean"]).abs() < curves.upper - curves.lower).all()
    assert curves.query("cause == 1 and 5 < time < 5.5").observed.min() > 0.33
    residuals = Fitted.of(late_fit, COHORT, rng).event_residuals()
    assert np.abs(residuals.mean(axis=1)).max() < 0.07
    labels = icjm.plot.timelines(COHORT).axes[0].get_legend_handles_labels()[1]
    assert "Not yet in the cohort" in labels and icjm.plot.incidence(COHORT).axes


@together
@short_chains
@rough()
def test_validation_counts_a_patient_from_when_he_joined(late_fit):
    forecasts = late_fit.predict_cohort(COHORT, 3, 3, seed=1, progress=False).assign(landmark=3)
    assert list(forecasts.patient_id) == list(
        COHORT.patients.query("observed_from <= 3 < exit_time").patient_id
    )
    for tested in (late_fit, forecasts):
        result = icjm.validate(tested, COHORT, [3], 3, SEED, **QUICK)
        assert result.landmarks.followed.item() == len(forecasts)
        ratio = result.accuracy.set_index("measure").estimate["observed_expected"]
        assert ratio == pytest.approx(1, abs=0.3)


def everyone_late():
    patients = COHORT.patients.query("observed_from > 2").head(150)
    return icjm.Cohort(
        patients, *(t[t.patient_id.isin(patients.patient_id)] for t in (COHORT.measurements, COHORT.tests))
    )


@short_chains
def test_a_forecast_over_years_that_nobody_was_observed_in_warns(tmp_path):
    quick_fit(everyone_late(), LATE_MODEL).save(tmp_path / "fit.nc")
    fit = icjm.load_fit(tmp_path / "fit.nc")
    with pytest.warns(icjm.DataWarning, match=r"Nobody in the training cohort was observed from year 0 to 2"):
        five_year_risk(fit)
    assert 0 < fit.predict(None, {"x": 0}, last_negative=3, now=3).risk([5])["mean"].item() < 1
    with pytest.raises(icjm.InputError, match=r"Nobody is in the cohort at the landmark 1.*later"):
        icjm.validate(fit, everyone_late(), [1, 4], 2)


@short_chains
def test_too_few_points_for_the_chance_of_selection_are_named(monkeypatch):
    monkeypatch.setattr(self_check, "MOST_SELECTION_ERROR", 1e-4)
    fit = quick_fit(everyone_late(), LATE_MODEL)
    with pytest.warns(icjm.ConvergenceWarning, match="chance of being in the cohort.*`points: 8`"):
        fit.summary()
    finer = quick_fit(everyone_late(), LATE_MODEL | {"hazard": {"covariates": ["x"], "points": 16}})
    errors = [each.idata["sample_stats"].attrs["selection_error"] for each in (fit, finer)]
    assert errors[1] < 0.7 * errors[0]


def test_aalen_johansen_counts_a_patient_from_just_after_he_joined():
    exit_time, status = np.array([1.0, 2, 2, 3, 4, 4]), np.array([1, 2, 0, 1, 0, 1])
    joined, times = np.array([0, 0, 1, 1.5, 2, 4.0]), np.array([0, 1, 2, 3, 5])
    # At risk are 2 patients at year 1, 3 at year 2, and 2 at year 3. The last patient never is.
    expected = [0, 1 / 2, 1 / 2, 1 / 2 + 1 / 3 / 2, 2 / 3, 0, 0, 1 / 6, 1 / 6, 1 / 6]
    np.testing.assert_allclose(aalen_johansen(exit_time, status, times, joined)["mean"], expected)


TWO = pd.DataFrame(
    {
        "patient_id": ["a", "b"],
        "last_negative": [2, 1],
        "exit_time": [3, 2],
        "status": [0, 1],
        "observed_from": [1, None],
    }
)
ROWS = pd.DataFrame({"patient_id": ["a", "b", "b"], "time": [1, 0, 1], "y": [4.0, 5, 6]})
TIMES = ["last_negative", "exit_time", "observed_from", "time"]


def test_every_layout_has_the_column(tmp_path):
    cohort, start = icjm.Cohort(TWO, ROWS), pd.Timestamp("2019-03-01")
    assert cohort.patients.observed_from.tolist() == [1, 0]
    assert cohort.describe().set_index("item").value["Joined late"] == "1 (50.0%)"
    cohort.save(tmp_path)
    visits = TWO.merge(ROWS)
    ages = visits.assign(**{name: visits[name] + 64 for name in TIMES}, start=64)
    dates = visits.assign(**{name: start + pd.to_timedelta(365 * visits[name], "D") for name in TIMES})
    renamed = visits.rename(columns={"observed_from": "Transfer"})
    assert icjm.read_cohort(tmp_path) == cohort == icjm.Cohort.from_visits(visits)
    assert icjm.Cohort.from_visits(renamed, columns={"observed_from": "Transfer"}) == cohort
    assert icjm.Cohort.from_visits(ages, entry_column="start").patients.observed_from.tolist() == [1, 0]
    dated = icjm.Cohort.from_visits(dates.assign(entry_date=start))
    assert dated.patients.observed_from.tolist() == [365 / 365.25, 0]


@pytest.mark.parametrize(
    ("joined", "message"),
    [
        ([4, 0], "row 1, patient 'a', column 'observed_from': 4 is after exit_time.*leave him out"),
        ([0, 2], "row 2, patient 'b', column 'observed_from': 2 is at or after his positive test"),
        ([2.5, 0], "row 1.*after last_negative.*Add a table of tests"),
        ([-1, 0], "row 1.*before entry.*leave it blank"),
    ],
)
def test_an_impossible_time_of_joining_is_named(joined, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.Cohort(TWO.assign(observed_from=joined), ROWS)


def test_late_first_records_without_the_column_get_a_warning_that_offers_it(reference_cohort):
    patients = reference_cohort.patients
    transfers = patients.query("last_negative > 2").patient_id[::2]
    rows = reference_cohort.measurements.query("time > 1.5 or patient_id not in @transfers")
    with pytest.warns(icjm.DataWarning, match=f"of {len(transfers)} of 300 patients.*`observed_from`"):
        icjm.Cohort(patients, rows)
    assert len(icjm.Cohort(patients.assign(observed_from=0), rows)) == 300
