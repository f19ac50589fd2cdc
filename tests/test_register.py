"""A live register: men leave, results are awaited, "last seen" is out of date, and rows arrive twice."""

import tempfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import MAN, ROOT, SEED, psa_rows, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import icjm_utils as icjm

pytestmark = pytest.mark.filterwarnings(
    "ignore::icjm_utils.DataWarning", "ignore::icjm_utils.ConvergenceWarning"
)
CASES, PASS, DAY = ROOT / "tests/cases", icjm.published("icjm1"), "2026-03-02"
POLICY = {"method": "cost", "delay_price": 6}
WORDS = {"died": "censored"}


def tables():
    return [pd.read_csv(CASES / f"register/{name}.csv") for name in ("patients", "measurements", "tests")]


def listed(cohort, on=DAY):
    return icjm.plan_cohort(PASS, cohort, on, **POLICY).set_index("patient_id").sort_index()


def one_man(tests=None, status="censored", exit_time="2024-01-01", **settings):
    row = {"patient_id": "a", "entry_date": "2020-01-15", "exit_time": exit_time, "status": status} | MAN
    tests = pd.DataFrame({"patient_id": "a"} | (tests or {"time": ["2021-01-20"], "result": ["negative"]}))
    return icjm.Cohort(pd.DataFrame([row]), None, tests, **settings)


def test_each_man_of_the_register_gets_his_own_answer(tmp_path):
    cohort = icjm.read_cohort(CASES / "register")
    table = listed(cohort)
    assert not {"died", "positive_since"} & set(table.index)
    assert table.risk_now["plain"] == pytest.approx(0.59, abs=0.01)
    alike = ["plain", "psa_since", "retracted", "sent_thrice"]
    np.testing.assert_allclose(table.risk_now[alike], table.risk_now["plain"], atol=1e-5)
    assert sorted(table.index[table.due]) == alike
    assert table.risk_now["negative_since"] < 0.05
    assert table.action["awaited"] == "await"
    cohort.save(tmp_path)
    assert icjm.read_cohort(tmp_path) == cohort == icjm.read_cohort(CASES / "register")
    assert cohort.tests.result.value_counts().to_dict() == {
        "negative": 9,
        "positive": 1,
        "awaited": 1,
        "retracted": 1,
    }


def test_a_fit_uses_nothing_after_exit_time():
    patients, rows, tests = tables()
    exits = patients.set_index("patient_id").exit_time
    within = [
        table[table.time <= table.patient_id.map(exits)] for table in (rows, tests.query("status == 'final'"))
    ]
    whole, cut = (icjm.Cohort(patients, *each, status_words=WORDS) for each in ((rows, tests), within))
    pd.testing.assert_frame_equal(PASS.log_likelihood(whole), PASS.log_likelihood(cut))
    assert (whole.patients.status == 0).all()


def test_without_exit_time_follow_up_ends_at_the_last_record():
    patients, *others = tables()
    cohort = icjm.Cohort(patients.drop(columns=["exit_time", "status"]), *others)
    assert cohort.patients.set_index("patient_id").exit_time["plain"] == 2100 / 365.25
    assert listed(cohort).risk_now["plain"] == pytest.approx(0.59, abs=0.01)
    assert (
        listed(icjm.Cohort(cohort.patients, cohort.measurements, cohort.tests), None).risk_now["plain"] > 0.5
    )
    assert one_man(exit_time=None).patients.exit_time.item() == 371 / 365.25
    with pytest.raises(icjm.InputError, match="'exit_time': it is missing"):
        one_man(status="treated", exit_time=None)


@pytest.mark.parametrize(
    ("word", "words", "has_left"),
    [
        ("Watchful waiting", {}, True),
        ("transferred", {"transferred": "censored"}, True),
        ("deceased", {"deceased": 0, "followed": 0}, True),
        ("moved", {"moved": "left"}, True),
        ("followed", {"followed": "active", "seen": "active"}, False),
        ("active", {}, False),
    ],
)
def test_words_for_having_left(word, words, has_left):
    patients = one_man(status=word, status_words=words).patients
    assert (patients.status.item(), "has_left" in patients) == (0, has_left)


def test_a_list_asks_which_of_several_words_mean_left(tmp_path):
    cohort = one_man(status="moved", status_words={"moved": "censored", "followed": "censored"})
    with pytest.raises(icjm.InputError, match=r"who has left.*'moved', 'followed'"):
        listed(cohort)
    cohort.save(tmp_path)
    with pytest.raises(icjm.InputError, match="who has left"):
        listed(icjm.read_cohort(tmp_path))
    with pytest.raises(icjm.InputError, match="'died' is not a known status"):
        one_man(status="died")


@pytest.mark.parametrize(
    ("columns", "result"),
    [
        ({"result": "Pending"}, "awaited"),
        ({"gleason": "awaited"}, "awaited"),
        ({"result": "positive", "status": "preliminary"}, "awaited"),
        ({"result": "negative", "status": "Cancelled"}, "retracted"),
        ({"grade_group": "Benign"}, "negative"),
        ({"grade_group": 1, "gleason": "3+3", "result": "negative"}, "negative"),
        ({"grade_group": "ISUP 2", "status": "amended"}, "positive"),
    ],
)
def test_what_a_row_of_tests_says(tmp_path, columns, result):
    cohort = one_man({"time": ["2021-01-20"]} | columns)
    assert cohort.tests.result.tolist() == [result]
    cohort.save(tmp_path)
    assert icjm.read_cohort(tmp_path) == cohort


def test_a_result_ends_the_wait_and_a_booking_does_not_start_it():
    for time in ("2025-06-01", "2025-05-01", "2060-01-01"):
        cohort = one_man({"time": [time, "2025-06-01"], "result": ["pending", "negative"]})
        assert "result" not in listed(cohort).reason["a"]


@pytest.mark.parametrize(
    ("tests", "message"),
    [
        ({"result": "positive", "gleason": "3+3"}, "row 1.*contradicts.*delete that column"),
        ({"gleason": "3+4", "grade_group": 1}, "row 1.*'grade_group': 1 contradicts"),
        ({"gleason": ["Benign", 2]}, "row 2.*call the column grade_group"),
        ({"result": ["Benign", 1]}, "row 2.*call the column grade_group"),
        ({"result": 0, "status": "maybe"}, "not a known status of a test"),
        *[
            ({"result": 0, "time": times}, "row 2, patient 'a', column 'time'.*Write the whole date")
            for month in ("05.2021", "2021-05", "05/2021", "May 2021", "2021", "1023-01-01", "9999-12-31")
            for times in (["2021-01-20", month],)
        ],
        *[
            ({"result": 0, "time": times}, "row 1.*Write the whole date")
            for times in (["05.2021"] * 2, [5.2021, 11.202], ["2021-05"] * 2)
        ],
        ({"result": 1, "time": ["2021-01-20", "2062-01-20"]}, "row 2.*is in the future"),
    ],
)
def test_a_test_is_never_guessed(tests, message):
    with pytest.raises(icjm.InputError, match=message):
        one_man({"time": ["2021-01-20", "2022-01-20"]} | tests)


def test_a_future_exit_is_refused():
    with pytest.raises(icjm.InputError, match=r"row 1.*'2149-12-31' is in the future.*leave it blank"):
        one_man(exit_time="2149-12-31")


@pytest.mark.parametrize("date", ["1023-01-15", "9999-12-31", "2120-01-15"])
def test_an_impossible_entry_is_refused_with_its_row(date):
    patients, *others = tables()
    patients.loc[2, "entry_date"] = date
    with pytest.raises(icjm.InputError, match=f"1 problem.*\n.*row 3, patient 'awaited'.*{date}"):
        icjm.Cohort(patients, *others, status_words=WORDS)


@pytest.mark.parametrize(
    "written",
    ["2021-03-14 23:15:00-08", "2021-03-14 09:15:00 UTC", "2021-03-14 9:15 am", "14MAR2021:09:15:00"],
)
def test_a_time_of_day_is_ignored(written):
    assert one_man({"time": [written], "result": 0}).tests.time.item() == 424 / 365.25
    pd.testing.assert_frame_equal(listed(one_man(), written), listed(one_man(), "14MAR2021"))


def test_months_that_stay_under_sixty_show_in_the_ages():
    patients = pd.DataFrame(
        {"patient_id": ["a"], "last_negative": 36, "exit_time": 48, "status": 0, "age": 70}
    )
    with pytest.raises(icjm.InputError, match=r"row 1.*118 years old.*`time_unit`"):
        icjm.Cohort(patients, None)
    assert icjm.Cohort(patients, None, time_unit="months").patients.exit_time.item() == 4


def test_a_value_counts_once_however_often_it_is_sent():
    rows = psa_rows([0, 1, 2], [4, 5, 9])
    resent = pd.concat([rows, *[rows[2:]] * 4]).assign(message=range(7))
    risks = [PASS.predict(each, MAN, last_negative=1, now=2, seed=1).risk([3]) for each in (rows, resent)]
    pd.testing.assert_frame_equal(*risks)
    patients, rows, tests = tables()
    table = listed(icjm.Cohort(patients, rows.assign(message=range(len(rows))), tests, status_words=WORDS))
    assert table.risk_now["sent_thrice"] == pytest.approx(table.risk_now["plain"], abs=1e-5)


def test_two_units_are_refused_by_name():
    with pytest.raises(icjm.InputError, match=r"'y': its values are in '.*/.*' \(as in row \d+\) and '.*/"):
        icjm.read_cohort(CASES / "two_units")


@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_fault_in_what_nothing_uses_stops_nothing(tmp_path, form):
    patients, rows, tests = tables()
    egfr = np.resize([">90", "haemolysed", "55", "61", "72"], len(rows))
    if form == "wide":
        rows = rows.assign(egfr=egfr, egfr_unit=np.resize(["a", "b"], len(rows)), Note="x", note="y")
    else:
        psa = rows.rename(columns={"psa": "value"}).assign(
            marker="psa", unit=np.resize(["ng/mL", "µg/L"], len(rows))
        )
        rows = pd.concat([psa, psa.assign(marker="egfr", value=egfr, unit=np.resize(["a", "b"], len(rows)))])
    patients["weight"] = [80, 81, 82, 83, 84, 85, 86, "heavy"]
    icjm.Cohort(patients, rows, tests, status_words=WORDS).save(tmp_path)
    cohort = icjm.read_cohort(tmp_path)
    pd.testing.assert_frame_equal(listed(cohort), listed(icjm.read_cohort(CASES / "register")))
    line = {"family": "gaussian", "time": {"basis": "polynomial", "degree": 1}}
    with pytest.raises(icjm.InputError) as error:
        icjm.fit_model(cohort, {"markers": {"egfr": line}, "hazard": {"covariates": ["weight"]}})
    for words in ("'>90' is not a number", "'heavy' is not a number", "values are in '[ab]'"):
        assert error.match(words)


def test_a_measurement_that_was_entered_in_error_is_left_out():
    rows = psa_rows([0, 1, 2], [4, 5, 90]).assign(status=["final", None, "entered-in-error"])
    risks = [PASS.predict(each, MAN, last_negative=1, now=2, seed=1).risk([3]) for each in (rows, rows[:2])]
    pd.testing.assert_frame_equal(*risks)


def test_a_result_merged_over_two_rows_stands_in_both(tmp_path):
    one_man().save(tmp_path)
    (tmp_path / "tests.csv").unlink()
    book = openpyxl.Workbook()
    for row in (["patient_id", "time", "result"], ["a", "2021-01-20", "negative"], [None, "2022-01-20"]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("C2:C3")
    book.save(tmp_path / "tests.xlsx")
    patients = pd.read_csv(tmp_path / "patients.csv").drop(columns="last_negative")
    patients.to_csv(tmp_path / "patients.csv", index=False)
    assert icjm.read_cohort(tmp_path).tests.result.tolist() == ["negative"] * 2


def with_drug(**keys):
    spec = icjm.load_spec(CASES / "drug_start/model.yml").to_dict()
    return spec | {"hazard": {"covariates": [{"column": "drug", "changes": True} | keys]}}


def test_a_drug_with_no_known_start_is_refused_and_the_remedy_works(tmp_path):
    cohort = icjm.read_cohort(CASES / "drug_start")
    with pytest.raises(icjm.InputError, match=r"row \d+, patient 'p0', column 'drug'.*starts_as: 0"):
        icjm.fit_model(cohort, with_drug())
    with pytest.raises(icjm.InputError, match="starts_as is 'no', which is unlike its values"):
        icjm.fit_model(cohort, with_drug(starts_as="no"))
    quick_fit(cohort, with_drug(starts_as=0), draws=150, tune=150).save(tmp_path / "fit.nc")
    fit = icjm.load_fit(tmp_path / "fit.nc")
    drug = fit.summary().set_index(["submodel", "term"]).loc["primary", "drug"]
    assert drug.lower < 0 < drug.upper and abs(drug["mean"]) < 0.35
    assert fit.spec == icjm.load_spec(with_drug(starts_as=0))
    assert not any(
        "missing at a visit" in item for spec in (None, fit.spec) for item in cohort.describe(spec).item
    )

    def risk(times, drug):
        rows = pd.concat(
            [pd.DataFrame({"time": [0, 1, 2], "y": 2.0}), pd.DataFrame({"time": times, "drug": drug})]
        )
        return fit.predict(rows, last_negative=0, now=2, seed=1).risk([2])["mean"].item()

    assert risk([-2, -1, 1.5], [0, 1, 0]) == risk([0, 1.5], [1, 0]) != risk([1.5], [0])
    assert risk([1], [1]) == risk([0, 1], [0, 1])
    assert risk([0], [np.nan]) == risk([0], [0])


@pytest.mark.parametrize("name", ["fit.nc", "patients.csv"])
def test_saving_keeps_a_files_mode_and_a_link(tmp_path, name):
    folder, real = tmp_path / "cohort", tmp_path / "elsewhere"
    folder.mkdir()
    real.touch(0o600)
    (folder / name).symlink_to(real)
    PASS.save(folder / "fit.nc")
    one_man().save(folder, overwrite=True)
    assert (folder / name).is_symlink()
    assert (real.stat().st_mode & 0o777, real.stat().st_size > 0) == (0o600, True)


def a_register(seed):
    """Twelve men with dates, whose records need not end at their exits."""
    rng, n = np.random.default_rng([SEED, seed]), 12
    ids, entry = (
        np.arange(n).astype(str),
        pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(1500, size=n), "D"),
    )

    def rows(each):
        who = rng.integers(n, size=each * n)
        return pd.DataFrame(
            {
                "patient_id": ids[who],
                "time": entry[who] + pd.to_timedelta(rng.integers(1, 2500, len(who)), "D"),
            }
        )

    patients = pd.DataFrame(
        {"patient_id": ids, "entry_date": entry, "age": rng.integers(55, 75, n), "psa_density": 0.1}
    )
    patients["exit_time"] = entry + pd.to_timedelta(rng.integers(1, 2500, n), "D")
    patients["status"] = [
        "active",
        *rng.choice(["active", "active", "died", "treated", "transferred"], n - 1),
    ]
    patients.loc[0, "entry_date"] -= pd.Timedelta(1500, "D")
    tests = rows(3).query("patient_id != '0'")
    tests["result"] = rng.choice(
        ["negative", "positive", "pending", None], len(tests), p=[0.7, 0.1, 0.1, 0.1]
    )
    tests["status"] = rng.choice(["final", "preliminary", "cancelled"], len(tests), p=[0.8, 0.1, 0.1])
    day = pd.Timestamp("2019-03-01") + pd.Timedelta(rng.integers(1500), "D")
    return [patients, rows(8).assign(psa=rng.lognormal(1.7, 0.2, 8 * n).round(1)), tests], day, rng


def assert_same_list(first, second, day):
    pd.testing.assert_frame_equal(listed(first, day), listed(second, day), atol=1e-5)


few = settings(max_examples=12)
seeds = given(st.integers(0, 10**6))


@few
@seeds
def test_a_register_cut_at_a_day_gives_that_days_list(seed):
    (patients, rows, tests), day, _ = a_register(seed)
    then = patients.assign(status=patients.status.where(patients.exit_time <= day, "active"))
    then["exit_time"] = then.exit_time.clip(upper=day)
    cut = icjm.Cohort(then, rows[rows.time <= day], tests[tests.time <= day], status_words=WORDS)
    assert_same_list(cut, icjm.Cohort(patients, rows, tests, status_words=WORDS), day)


@few
@seeds
def test_a_saved_register_gives_the_same_list(seed):
    frames, day, _ = a_register(seed)
    cohort = icjm.Cohort(*frames, status_words=WORDS)
    with tempfile.TemporaryDirectory() as folder:
        cohort.save(folder)
        again = icjm.read_cohort(folder)
    assert again == cohort
    assert_same_list(again, cohort, day)


@few
@seeds
def test_repeated_and_shuffled_rows_give_the_same_list(seed):
    frames, day, rng = a_register(seed)
    messy = [
        pd.concat([each, each.sample(frac=1, replace=True, random_state=rng)]).sample(
            frac=1, random_state=rng
        )
        for each in frames
    ]
    clean, found = (icjm.Cohort(*each, status_words=WORDS) for each in (frames, messy))
    assert found == clean
    assert_same_list(found, clean, day)
