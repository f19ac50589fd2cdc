"""Input on which a validation, a plan, the reader or a write could go wrong without a word."""

import datetime as dt
import errno
import os
import re
import signal
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from conftest import MAN, ROOT, SEED, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import icjm_utils as icjm
from benchmarks.cohorts import LINE, two_sites
from icjm_utils.cohort.cohort import subset
from icjm_utils.inference import baselines
from icjm_utils.inference.kernel import entry

CASES, PUBLISHED = ROOT / "tests/cases", icjm.published("icjm1")
QUICK = {"chains": 2, "draws": 20, "tune": 40, "progress": False}
short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


def case(name):
    patients, forecasts = (pd.read_csv(CASES / name / f"{table}.csv") for table in ("patients", "forecasts"))
    return forecasts, icjm.Cohort(patients, None, exact_events=True)


def ratios(result):
    return result.accuracy.query("measure == 'observed_expected'").set_index("group")


def test_a_site_that_is_not_followed_to_the_windows_end_gets_no_estimate():
    with pytest.warns(icjm.DataWarning, match=r"'new' is followed only to year [23].*Shorten the window"):
        result = icjm.validate(*case("short_site"), [0], 5, SEED, weights="censoring", by="site")
    assert result.accuracy.query("group == 'new'").estimate.isna().all()
    assert "followed only" in result.landmarks.set_index("group").reason["new"]
    assert ratios(result).lower["old"] < 1 < ratios(result).upper["old"]
    shorter = icjm.validate(*case("short_site"), [0], 2, SEED, weights="censoring", by="site")
    assert shorter.accuracy.estimate.notna().all()
    assert "least squares" in repr(result) and "least squares" in result.accuracy.attrs["note"]


def test_a_result_that_rests_on_one_patient_says_so():
    forecasts, cohort = case("unlike_sites")
    patients = cohort.patients.drop(columns="last_negative")
    later = patients.exit_time > 1826 / 365.25
    patients.loc[later, ["exit_time", "status"]] = 1826 / 365.25, 0
    patients.loc[later.idxmax(), "exit_time"] = 1830 / 365.25
    with pytest.warns(icjm.DataWarning, match=r"only 1 of [\d,]+ patients are followed.*one has \d\d% of"):
        icjm.validate(forecasts, icjm.Cohort(patients, None, exact_events=True), [0], 5, weights="censoring")


@short_chains
@pytest.mark.parametrize("fewest", [25, 1000], ids=["a fit each", "one fit"])
def test_each_site_gets_weights_of_its_own(monkeypatch, fewest):
    monkeypatch.setattr("icjm_utils.validation.weights_fit.FEWEST_EVENTS", fewest)
    options = {"by": "site", "chains": 2, "draws": 150, "tune": 150, "progress": False}
    found = ratios(icjm.validate(*case("unlike_sites"), [0], 5, SEED, **options))
    assert found.lower["A"] < 0.58 and 0.56 < found.upper["A"] < 0.8
    assert 1.55 < found.lower["B"] < 1.79 < found.upper["B"]


def renamed(tables, rng):
    ids = tables[0].patient_id
    names = dict(zip(ids, rng.permutation(len(ids)).astype(str), strict=True))
    return [t.assign(patient_id=t.patient_id.map(names)).sample(frac=1, random_state=rng) for t in tables]


@short_chains
@pytest.mark.filterwarnings("ignore::icjm_utils.DataWarning")
@pytest.mark.parametrize("tested", ["censoring", "table", "fit", "folds"])
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_no_result_depends_on_the_patients_order_or_ids(tested, seed):
    if tested in ("censoring", "table"):
        cohort, forecasts, _ = two_sites(200, seed, exact=tested == "censoring")
        tables = [cohort.patients, forecasts.assign(mean=forecasts["mean"].round(1))]
    else:
        cohort = icjm.simulate_cohort(PUBLISHED, 60, seed=seed)
        tables = [cohort.patients, cohort.measurements, cohort.tests]

    def validated(patients, *others):
        if tested == "folds":
            spec = {"markers": {"psa": LINE | {"transform": "log2p1"}}}
            return icjm.cross_validate(icjm.Cohort(patients, *others), spec, [1], 3, 2, 1, **QUICK)
        if tested == "fit":
            return icjm.validate(PUBLISHED, icjm.Cohort(patients, *others), [1], 3, 1, **QUICK)
        weights = "censoring" if tested == "censoring" else "model"
        return icjm.validate(
            *others, icjm.Cohort(patients, None), [0], 3, 1, weights=weights, by="site", **QUICK
        )

    first, second = validated(*tables), validated(*renamed(tables, np.random.default_rng(seed)))
    for name in ("accuracy", "calibration", "comparators", "net_benefit", "landmarks"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))


def test_equal_forecasts_stay_in_one_group_of_the_calibration():
    cohort, forecasts, _ = two_sites(300, SEED, exact=True)
    forecasts["mean"] = np.where(forecasts["mean"] > 0.3, 0.45, 0.2)
    result = icjm.validate(forecasts, cohort, [0], 3, SEED, weights="censoring")
    np.testing.assert_allclose(result.calibration.predicted, [0.2, 0.45])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"cause": 2}, "cause is not an option"),
        ({"sample_weight": [1, 2]}, "sample_weight is not an option"),
        ({"weights": pd.Series([1, 2])}, "weights is a pandas Series"),
        ({"weights": [1, 2]}, "weights is a list"),
    ],
)
def test_an_option_that_a_validation_lacks_is_named(option, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.validate(*case("unlike_sites"), [0], 5, **{"weights": "censoring"} | option)
    with pytest.raises(icjm.InputError, match="unknown key 'colour'"):
        icjm.read_cohort(CASES / "plain", colour=None)


def test_groups_keep_the_order_of_their_categories_and_near_twins_are_named():
    cohort, forecasts, _ = two_sites(900, SEED, exact=True)

    def groups(values):
        own = icjm.Cohort(cohort.patients.assign(grade=values), None)
        return list(icjm.validate(forecasts, own, [0], 3, weights="censoring", by="grade").landmarks.group)

    levels = ["low", "middle", "high"]
    assert groups(pd.Categorical(np.resize(levels, 900), levels, ordered=True)) == ["everyone", *levels]
    with pytest.warns(icjm.DataWarning, match=r"\['Low', 'low'\].*differ only in case"):
        groups(np.resize(["low", "Low"], 900))


def planned(last_negative, now, visits, **options):
    forecast = PUBLISHED.predict(None, MAN, last_negative=last_negative, now=now, seed=1)
    return icjm.plan_schedule(forecast, visits, **options).times


def test_a_first_visit_beyond_the_longest_gap_is_named():
    with pytest.warns(icjm.DataWarning, match=r"max_gap \(2\) is broken.*year 5, is 3 years after"):
        assert planned(2, 2, [5, 6, 7], max_gap=2)[0] == 5


@pytest.mark.parametrize("months", [12, 6])
def test_anniversaries_are_whole_years_and_months(months):
    entered = pd.Timestamp("2019-08-31")
    visits = [entered + pd.DateOffset(months=months * k) - entered for k in range(1, 9)]
    gap = months / 12
    assert len(planned(0, 0, visits, min_gap=gap, threshold=0)) == 8
    assert len(planned(0, 0, visits, max_gap=gap, threshold=1)) == 8
    np.testing.assert_allclose(
        planned(0, 0, visits, required=[gap, 3 * gap], threshold=1), gap * np.r_[1, 3, 8], atol=0.01
    )
    assert len(planned(0, 0, [dt.timedelta(days) for days in (360, 800)], min_gap=1, threshold=0)) == 1


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(["threshold", "exact", "cost"]))
def test_every_safeguard_is_kept_or_named(seed, method):
    rng = np.random.default_rng(seed)
    last, now = np.sort(rng.integers(0, 12, 2)) / 4
    visits = np.unique(rng.integers(0, 32, 16)) / 4
    least, most = rng.choice([0, 0.5, 1]), rng.choice([1, 2, 3, 30])
    required = rng.choice(visits, rng.integers(3))
    options = {"min_gap": least, "max_gap": most, "required": required, "method": method}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            times = planned(last, now, visits, **options, delay_price=5 if method == "cost" else None)
        except icjm.InputError as error:
            assert re.match("min_gap|max_gap", str(error))
            return
    said, gaps = " ".join(str(each.message) for each in caught), np.diff(times, prepend=last)
    assert gaps.min() >= least
    assert (gaps.max() > most) == ("max_gap" in said)
    assert (not set(required[required > last]) <= set(times)) == ("required" in said)


@short_chains
def test_simulated_patients_past_the_last_knot_get_the_warning_of_a_forecast(reference_cohort):
    short = subset(reference_cohort, reference_cohort.patients.query("exit_time < 4").patient_id)
    fit = quick_fit(short, "icjm1")
    with pytest.warns(icjm.DataWarning, match="past the last knot"):
        men = icjm.SimulatedPatients(fit, 5, SEED)
    assert men.true_risk([3]).shape == (5, 1)
    with pytest.warns(icjm.DataWarning, match="Year 10 is past the last knot"):
        men.true_risk([10])


def test_a_wrong_type_is_called_by_its_own_name():
    with pytest.raises(icjm.InputError, match=r"truth is the name 'prias'.*icjm.published\('prias'\)"):
        icjm.compare_policies(PUBLISHED, [1, 2], truth="prias")
    other = type("DataFrame", (), {"__module__": "polars.dataframe.frame", "to_pandas": None})()
    for call in (
        lambda: icjm.Cohort(other, None),
        lambda: icjm.validate(other, case("short_site")[1], [0], 2),
    ):
        with pytest.raises(icjm.InputError, match=r"is a polars DataFrame.*to_pandas"):
            call()


TWO = pd.DataFrame({"patient_id": ["a", "b"], "exit_time": [3, 2], "status": [0, 0]})


@pytest.mark.parametrize("events", [False, True])
def test_a_patients_own_columns_may_stand_on_a_row_with_no_time(events):
    folder = CASES / "baseline_row"
    cohort = icjm.read_cohort(folder)
    if events:
        visits = pd.read_csv(folder / "visits.csv").assign(redcap_event_name=["entry", "lab_1", "lab_2"] * 2)
        columns = {
            "patient_id": "record_id",
            "entry_date": "enrolled",
            "exit_time": "last_seen",
            "time": "lab_date",
        }
        cohort = icjm.Cohort.from_visits(visits, columns=columns, exact_events=True)
    assert cohort.patients.age.tolist() == [63, 58]
    assert cohort.measurements.drop(columns=["patient_id", "time"]).to_dict("list") == {
        "psa": [4.4, 5, 3.2, 3.9]
    }


@pytest.mark.parametrize("one_table", [False, True])
def test_result_and_gleason_fill_each_other_and_a_conflict_is_named(one_table):
    tests = pd.DataFrame({"patient_id": list("aab"), "time": [1, 2, 1], "result": ["negative", None, None]})
    tests["gleason"] = [None, "3+3", "3+4"]

    def read(tests):
        return icjm.Cohort.from_visits(TWO.merge(tests)) if one_table else icjm.Cohort(TWO, None, tests)

    assert read(tests).tests.result.tolist() == ["negative", "negative", "positive"]
    with pytest.raises(icjm.InputError, match=r"row 2, patient 'a', column 'gleason': '3\+3' contradicts"):
        read(tests.assign(result=["negative", "positive", None]))


def test_a_word_that_may_mean_not_detected_is_counted():
    rows = pd.DataFrame({"patient_id": "a", "time": range(4), "y": ["1.5", "ND", "ND", "NA"]})
    with pytest.warns(icjm.DataWarning, match="'ND' stands in 2 cells of 'y'.*<0.1"):
        assert icjm.Cohort(TWO, rows, exact_events=True).measurements.y.count() == 1


@pytest.mark.parametrize("columns", [{}, {"time": ["day_1", "day_2"], "psa": ["psa_1", "psa_2"]}])
def test_a_column_for_each_visit_gets_the_line_that_reshapes_it(columns):
    table = TWO.assign(psa_1=[4, 5], day_1=0, psa_2=[6, 7], day_2=1)
    with pytest.raises(icjm.InputError, match="a row for each visit") as error:
        icjm.Cohort.from_visits(table, columns=columns, exact_events=True)
    reshaped = eval(re.search(r"pd\.wide_to_long.*\)", str(error.value))[0])
    cohort = icjm.Cohort.from_visits(reshaped, columns={"time": "day"}, exact_events=True)
    assert cohort.measurements.psa.tolist() == [4, 6, 5, 7]


def test_a_users_sas_format_is_no_date_and_an_arrow_dictionary_is_levels(tmp_path):
    formats = {"x": "DTHCAUSE8.", "z": "DATEGRP8."}
    pyreadstat.write_xport(TWO.assign(x=[1, 2], z=[3, 4]), tmp_path / "patients.xpt", variable_format=formats)
    (tmp_path / "measurements.csv").write_text("patient_id,time,y\na,0,1\n")
    assert icjm.read_cohort(tmp_path, exact_events=True).patients[["x", "z"]].values.tolist() == [
        [1, 3],
        [2, 4],
    ]
    codes = pd.arrays.ArrowExtensionArray(pa.array([7, 9]).dictionary_encode())
    assert icjm.Cohort(TWO.assign(site=codes), None, exact_events=True).patients.site.tolist() == ["7", "9"]


@pytest.mark.parametrize("form", ["DATE9.", "YYMMDD10.", "E8601DA10.", "MONYY7.", "YEAR4.", "DAY2."])
def test_a_sas_date_is_whole_however_little_of_it_is_displayed(tmp_path, form):
    since_1960 = (pd.to_datetime(["2019-03-31", "2020-02-29"]) - pd.Timestamp("1960-01-01")).days
    patients = TWO.assign(entry_date=since_1960)
    pyreadstat.write_xport(patients, tmp_path / "patients.xpt", variable_format={"entry_date": form})
    (tmp_path / "measurements.csv").write_text("patient_id,time,y\na,0,1\n")
    dates = icjm.read_cohort(tmp_path, exact_events=True).entry_dates
    assert dates.astype(str).tolist() == ["2019-03-31", "2020-02-29"]


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_fit_that_cannot_be_written_can_be_saved_elsewhere(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    (tmp_path / "fit.nc").write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(icjm.InputError, match="cannot be written"):
            PUBLISHED.save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    PUBLISHED.save(tmp_path / "other.nc")
    assert icjm.load_fit(tmp_path / "other.nc").label == PUBLISHED.label


@pytest.mark.parametrize(("owner", "name", "calls"), [(os, "fsync", 3), (Path, "replace", 7)])
def test_a_cohort_that_cannot_be_written_leaves_the_old_one_whole(tmp_path, monkeypatch, owner, name, calls):
    old, new = (icjm.simulate_cohort(PUBLISHED, 20, seed=seed) for seed in (1, 2))
    old.save(tmp_path)
    before, real = {path: path.read_bytes() for path in tmp_path.iterdir()}, getattr(owner, name)
    for failing in range(calls):
        steps = iter([real] * failing + [full_disk])
        with monkeypatch.context() as patch, pytest.raises(icjm.InputError, match="No space"):
            patch.setattr(owner, name, lambda *given, steps=steps: next(steps)(*given))
            icjm.Cohort(new.patients, new.measurements).save(tmp_path, overwrite=True)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@short_chains
def test_a_sigma_that_its_prior_raises_is_named():
    rng, patients = np.random.default_rng(SEED), icjm.read_cohort(CASES / "plain").patients
    rows = pd.concat([patients.assign(time=share * patients.exit_time) for share in (0, 0.5, 1)])
    rows["y"] = np.tile(rng.normal(2, 0.45, len(patients)), 3) + rng.normal(0, 0.001, len(rows))
    spec = {"markers": {"y": {"family": "gaussian", "time": {"basis": "polynomial", "degree": 0}}}}
    with pytest.warns(icjm.DataWarning, match="errors of y are so small.*residual_precision"):
        icjm.fit_model(
            icjm.Cohort(patients, rows[["patient_id", "time", "y"]]), spec, SEED, chains=2, draws=300
        )


def test_an_interrupt_ends_a_recalibration_in_its_warm_up(monkeypatch, reference_cohort):
    monkeypatch.setattr(baselines, "WARM_UP", 10**9)
    move, sent = baselines._Chain.move, threading.Lock()

    def interrupted(chain):
        if sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return move(chain)

    monkeypatch.setattr(baselines._Chain, "move", interrupted)
    with pytest.raises(KeyboardInterrupt):
        PUBLISHED.recalibrate(reference_cohort, SEED, progress=False)


def test_another_layout_of_numbas_arrays_is_refused(monkeypatch):
    entry._require_known_layout()
    monkeypatch.setattr(entry, "_ARRAY_LAYOUT", entry._ARRAY_LAYOUT[::-1])
    with pytest.raises(RuntimeError, match="Install the Numba"):
        entry._require_known_layout()
