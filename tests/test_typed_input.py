"""A column's type is information, a fact is counted once, and things that belong together are checked so."""

import datetime as dt
import io
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from conftest import MAN, ROOT, SEED, psa_rows, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import icjm_utils as icjm

CASES = ROOT / "tests/cases"
PLAIN, MODEL = icjm.read_cohort(CASES / "plain"), CASES / "plain/model.yml"
FORTY = PLAIN.subset([f"p{number}" for number in range(40)])
QUICK = {"chains": 2, "draws": 30, "tune": 60, "progress": False}
short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    return quick_fit(PLAIN, MODEL, draws=100, tune=100)


@pytest.mark.parametrize(
    "folder", ["long_form_tests", "r_labelled", "r_classes", "stata_dates", "r_unused_columns"]
)
def test_each_file_reads_as_the_first_forty_patients(folder):
    cohort = icjm.read_cohort(CASES / folder)
    columns = ["last_negative", "exit_time", "status"]
    np.testing.assert_allclose(cohort.patients[columns], FORTY.patients[columns], atol=0.002)
    np.testing.assert_allclose(cohort.patients.age, FORTY.patients.age, atol=0.5)
    rows = cohort.measurements[["time", "y"]].dropna()
    np.testing.assert_allclose(rows, FORTY.measurements[["time", "y"]], atol=0.002)
    assert cohort.tests is None or (cohort.tests.result == "negative").sum() == 138


def test_single_precision_loses_no_case():
    """This file has no status, so its three treated patients are censored."""
    cohort = icjm.read_cohort(CASES / "stata_float")
    assert cohort.tests.result.value_counts().to_dict() == {"negative": 138, "positive": 16}
    assert ((cohort.patients.status == 1) == (FORTY.patients.status == 1)).all()
    assert len(cohort.measurements) == 359


def typed(table, style):
    """The same facts in other column types."""
    table, times = table.copy(), list({"time", "exit_time", "last_negative"} & set(table))
    if style == "single":
        return table.astype(dict.fromkeys(["exit_time"] if "exit_time" in table else [], np.float32))
    if style == "categories":
        if "status" in table:
            table["status"] = table.status.map({0: "censored", 1: "progressed", 2: "treated"})
        return table.astype(dict.fromkeys({"status", "result", "kind"} & set(table), "category"))
    for name in times if style != "plain" else []:
        table[name] = pd.to_timedelta((table[name] * 365.25).round(), unit="D")
        table[name] += pd.Timestamp("2001-03-04") if style == "dates" else pd.Timedelta(0)
    return (
        table.assign(entry_date=pd.Timestamp("2001-03-04").as_unit("ns"))
        if style == "dates" and "status" in table
        else table
    )


def write(table, path):
    dates = list(table.select_dtypes("datetime"))
    if path.suffix == ".dta":
        table.to_stata(path, write_index=False, version=118, convert_dates=dict.fromkeys(dates, "td"))
    elif path.suffix == ".xpt":
        pyreadstat.write_xport(table.astype(dict.fromkeys(table.select_dtypes("category"), object)), path)
    elif path.suffix == ".sav":
        pyreadstat.write_sav(table.astype(dict.fromkeys(table.select_dtypes("category"), object)), path)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    elif path.suffix == ".rds":
        rdata.write_rds(
            path,
            table.astype(dict.fromkeys(dates, str) | dict.fromkeys(table.select_dtypes("float32"), float)),
        )
    elif path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False)


@pytest.mark.parametrize("layout", ["three tables", "long markers", "one table", "one long table"])
@pytest.mark.parametrize("suffix", ["frame", ".csv", ".xlsx", ".dta", ".xpt", ".rds", ".sav", ".parquet"])
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_every_format_layout_and_type_gives_one_likelihood(tmp_path_factory, suffix, layout, seed):
    model = icjm.published("icjm2").assuming(sensitivity={"systematic": 0.7, "targeted": 0.9})
    drawn = icjm.simulate_cohort(model, 8, seed=SEED + seed)

    def in_whole_days(table, name):
        return table.assign(**{name: (table[name] * 365.25).round() / 365.25})

    patients = in_whole_days(drawn.patients.drop(columns="last_negative"), "exit_time")
    rows, tests = in_whole_days(drawn.measurements, "time"), in_whole_days(drawn.tests, "time")
    effects = pd.DataFrame(np.zeros((8, 7)), index=patients.patient_id)
    expected = model.log_likelihood(icjm.Cohort(patients, rows, tests), effects)
    if "long" in layout:
        rows = rows.melt(["patient_id", "time"], var_name="marker").dropna(ignore_index=True)
    tables = {"patients": patients, "measurements": rows, "tests": tests}
    if layout.startswith("one"):
        tables = {"visits": rows.merge(tests, how="left").fillna({"result": "", "kind": ""}).merge(patients)}
    for style in ["plain", "single", "categories", "dates"] + ["durations"] * (suffix == "frame"):
        frames, folder = (
            {name: typed(table, style) for name, table in tables.items()},
            tmp_path_factory.mktemp("c"),
        )
        if suffix == "frame":
            cohort = icjm.Cohort.from_visits(**frames) if "visits" in frames else icjm.Cohort(**frames)
        else:
            for name, frame in frames.items():
                write(frame, folder / f"{name}{suffix}")
            cohort = icjm.read_cohort(folder)
        pd.testing.assert_frame_equal(model.log_likelihood(cohort, effects), expected, rtol=0, atol=1e-4)


@short_chains
def test_numbered_categories_are_levels():
    grade = pd.Categorical(np.resize([1, 2, 3], len(PLAIN)))
    spec = icjm.load_spec(MODEL).to_dict() | {"hazard": {"covariates": ["grade"]}}
    fit = quick_fit(icjm.Cohort(PLAIN.patients.assign(grade=grade), PLAIN.measurements), spec)
    assert {"grade[2]", "grade[3]"} <= set(fit.summary().term)
    risks = [
        fit.predict(None, {"grade": level}, last_negative=0, now=0, seed=1).risk([3]) for level in (2, "2")
    ]
    pd.testing.assert_frame_equal(*risks)


def test_durations_and_an_index_are_read(forecast):
    week = np.array([7], "timedelta64[D]")
    untested = icjm.published("icjm1").predict(None, MAN, last_negative=0, now=0, seed=1)
    pd.testing.assert_frame_equal(untested.risk(week), untested.risk([7 / 365.25]))
    plan = icjm.evaluate_schedule(forecast, [dt.timedelta(days=1461), pd.Timedelta(2922, "D")])
    assert plan.times.tolist() == [4, 8]
    rows = FORTY.measurements
    rows["time"] = pd.to_timedelta(rows.time * 365.25, unit="D")
    found = icjm.Cohort(FORTY.patients.set_index("patient_id"), rows.set_index(["patient_id", "time"]))
    pd.testing.assert_frame_equal(found.measurements, FORTY.measurements)
    with pytest.raises(icjm.InputError, match="times is"):
        forecast.risk(np.array(["2020-01-01"], "datetime64[D]"))


def test_an_unknown_class_is_ignored_unless_the_model_uses_it(fit):
    patients = FORTY.patients.assign(age=pd.period_range("2000", periods=40, freq="M"))
    cohort = icjm.Cohort(patients, FORTY.measurements)
    assert "age" not in cohort.patients
    with pytest.raises(icjm.InputError, match=r"'age'.*class, 'Period'.*Convert it"):
        quick_fit(cohort, icjm.load_spec(MODEL).to_dict() | {"hazard": {"covariates": ["age"]}})


def test_stata_labels_and_python_names_of_encodings(tmp_path):
    patients = FORTY.patients.assign(
        site="Genève", grade=np.resize([1, 2], 40), weight=np.resize([70, 99, 81], 40)
    )
    labels = {"grade": {1: "low", 2: "high"}, "weight": {99: "not measured"}}
    patients.to_stata(tmp_path / "patients.dta", write_index=False, version=114, value_labels=labels)
    FORTY.measurements.to_csv(tmp_path / "measurements.csv", index=False)
    found = icjm.read_cohort(tmp_path, encoding="latin-1").patients
    assert (set(found.site), set(found.grade)) == ({"Genève"}, {"low", "high"})
    np.testing.assert_array_equal(found.weight, patients.weight.replace(99, np.nan))


@short_chains
@pytest.mark.parametrize("name", ["MRN", "hospital number", "patient_id"])
def test_rows_of_several_patients_are_never_one_forecast(fit, name):
    rows, man = PLAIN.measurements.rename(columns={"patient_id": name}), PLAIN.patients.iloc[0]
    for several in (rows, rows[rows[name].isin(["p2", "p3"])], rows.drop(columns=name)):
        with pytest.raises(icjm.InputError, match="one patient's rows"):
            fit.predict(several, man, last_negative=0, now=9)


def test_a_repeated_test_counts_once():
    model = icjm.published("mcicjm75")
    with pytest.warns(icjm.DataWarning, match="merged"):
        twice = model.predict(None, MAN, negative_tests=[1, 2, 2], now=2, seed=1)
    once = model.predict(None, MAN, negative_tests=[1, 2], now=2, seed=1)
    pd.testing.assert_frame_equal(twice.risk([2, 5]), once.risk([2, 5]))
    cohort = icjm.simulate_cohort(model, 20, seed=SEED)
    with pytest.warns(icjm.DataWarning, match=f"merged {len(cohort.tests)} rows"):
        assert icjm.Cohort(cohort.patients, cohort.measurements, pd.concat([cohort.tests] * 2)) == cohort


def test_a_positive_test_left_out_is_named_and_its_id_is_not_kept():
    patients = pd.DataFrame({"patient_id": ["Ann", "Bo"], "exit_time": [1.9, 3]})
    tests = pd.DataFrame({"patient_id": ["Ann", "Bo"], "time": 2, "result": "positive"})
    with pytest.warns(icjm.DataWarning) as said:
        cohort = icjm.Cohort(patients, None, tests)
    assert any(
        "positive test after exit_time" in str(each.message) and "'Ann'" in str(each.message) for each in said
    )
    assert "Ann" not in " ".join(icjm.cohort.cohort.notes_of(cohort))


@pytest.mark.parametrize(("column", "typo"), [("arm", "Active"), ("age", 17.1)])
def test_a_covariate_that_differs_on_one_row_is_named(tmp_path, column, typo):
    visits = FORTY.measurements.merge(FORTY.patients)
    visits.loc[1, column] = typo
    visits.to_csv(tmp_path / "visits.csv", index=False)
    with pytest.warns(icjm.DataWarning, match=f"'{column}' is constant.*patient 'p0', row 3"):
        icjm.read_cohort(tmp_path)
    spec = icjm.load_spec(MODEL).to_dict() | {"hazard": {"covariates": [column]}}
    with pytest.raises(icjm.InputError, match=f"visits.csv, row 3, patient 'p0', column '{column}'"):
        icjm.read_cohort(tmp_path, spec=spec)


@pytest.mark.parametrize("end", [np.inf, "9999-12-31"])
def test_an_exit_at_infinity_gets_a_remedy_that_works(end):
    last_seen = 2.0 if end == np.inf else "2003-01-01"
    patients = pd.DataFrame(
        {"patient_id": ["a"], "entry_date": "2001-01-01", "last_negative": 1, "status": 0}
    )
    with pytest.raises(
        icjm.InputError, match=r"row 1, patient 'a', column 'exit_time'.*when he was last seen"
    ):
        icjm.Cohort(patients.assign(exit_time=end), None)
    assert icjm.Cohort(patients.assign(exit_time=last_seen), None).patients.exit_time.round().item() == 2


@short_chains
def test_a_window_must_end_within_the_follow_up(fit):
    with pytest.raises(icjm.InputError, match="after the follow-up: the last exit is at year"):
        icjm.validate(fit, PLAIN, [2], PLAIN.patients.exit_time.max() + 1)


@short_chains
def test_a_saved_fit_knows_its_cohort_and_holds_no_id(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    saved, rows = icjm.load_fit(tmp_path / "fit.nc"), PLAIN.measurements
    assert b"p123" not in (tmp_path / "fit.nc").read_bytes()
    for other in (FORTY, icjm.Cohort(PLAIN.patients, rows.assign(y=rows.y + 0.1))):
        with pytest.raises(icjm.InputError, match="not the one that was fitted"):
            saved.loo(other)


@short_chains
def test_loo_takes_a_patient_with_no_data_and_names_other_patients():
    import arviz as az

    patients, rows = FORTY.patients, FORTY.measurements.query("patient_id != 'p0'")
    patients.loc[0, ["last_negative", "exit_time", "status"]] = 0
    cohorts = {"empty": icjm.Cohort(patients, rows), "whole": FORTY}
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        fits = {name: quick_fit(cohort, MODEL) for name, cohort in cohorts.items()}
    for seed in range(5):
        assert fits["empty"].loo(cohorts["empty"], seed=seed).elpd_i.sel(patient="p0") == pytest.approx(0)
    with pytest.raises(ValueError, match="these 40 patients and no others"):
        az.compare({name: fit.loo(cohorts[name]) for name, fit in fits.items()})


@short_chains
def test_no_temporary_filter_hides_the_packages_warnings(fit, monkeypatch):
    """Two threads can make any `catch_warnings` block's filters permanent, so each block is probed."""
    icjm.validate(fit, FORTY, [1], 3, 0, **QUICK)  # a library may filter warnings while it is first imported
    leave, sent = warnings.catch_warnings.__exit__, []

    def probe_and_leave(block, *error):
        for category in (icjm.ConvergenceWarning, icjm.DataWarning):
            sent.append(category)
            warnings.warn("probe", category, stacklevel=1)
        leave(block, *error)

    with warnings.catch_warnings(record=True, action="always") as heard, monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__exit__", probe_and_leave)
        icjm.validate(fit, FORTY, [1], 3, 1, **QUICK, cores=1)
    assert sent
    assert [each.category for each in heard if str(each.message) == "probe"] == sent


@short_chains
def test_threads_leave_the_warnings_on_and_a_pipe_gets_no_progress_bar(fit, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    icjm.validate(fit, FORTY, [1], 3, 0, **QUICK)  # a library may filter warnings while it is first imported
    options = QUICK | {"progress": True, "cores": 1}
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda seed: icjm.validate(fit, FORTY, [1], 3, seed, **options), (1, 2)))
    with pytest.raises(icjm.DataWarning):  # which the tests' settings make an error
        warnings.warn("probe", icjm.DataWarning, stacklevel=1)
    assert sys.stderr.getvalue() == ""


def test_tied_values_are_named_and_the_advice_fits_what_was_tried(monkeypatch):
    monkeypatch.setattr(icjm.inference.sampling, "MOST_DRAWS", 20)
    rows = PLAIN.measurements
    floored = icjm.Cohort(PLAIN.patients, rows.assign(y=rows.y.clip(rows.y.quantile(0.82))))
    with pytest.warns(icjm.DataWarning, match="82%"), pytest.warns(icjm.ConvergenceWarning) as said:
        icjm.fit_model(floored, MODEL, SEED, draws="auto", tune=30, chains=2)
    [advice] = [str(each.message) for each in said if each.category is icjm.ConvergenceWarning]
    assert "detection limit" in advice
    assert "auto" not in advice


@pytest.mark.parametrize("damage", ["empty index", "no folder"])
def test_a_damaged_cache_only_compiles_again(tmp_path, monkeypatch, damage):
    source = "from icjm_utils.compiling import compiled\n@compiled\ndef f():\n    return 7\n"
    (tmp_path / "cached_loop.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cached_loop", raising=False)
    assert __import__("cached_loop").f() == 7
    del sys.modules["cached_loop"]
    again = __import__("cached_loop").f
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    if damage == "no folder":
        shutil.rmtree(index.parent)
        index.parent.touch()
    assert again() == 7


def test_a_history_in_single_precision_keeps_its_last_visit():
    rows = psa_rows(np.float32([0, 1.1, 2.1]), [4, 5, 9])
    found, expected = (
        icjm.published("icjm1").predict(each, MAN, last_negative=np.float32(2.1), now=2.1, seed=1).risk([5])
        for each in (rows, psa_rows([0, 1.1, 2.1], [4, 5, 9]))
    )
    pd.testing.assert_frame_equal(found, expected)
