"""The clinic's list and its sheets."""

import copy
import datetime as dt
import io
import os
import re
import shutil
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import MAN, ROOT, SEED
from pypdf import PdfReader
from rough import rough

import icjm_utils as icjm
from benchmarks.cohorts import followed_by_lists
from icjm_utils.clinic.command import main

PASS = icjm.published("icjm1")
COST = {"method": "cost", "delay_price": 6}
DAY = "2024-02-29"


def hospital(**changes):
    """Tables with dates, in which each man has something to be noted."""
    tables = {
        "patients": """patient_id,entry_date,exit_time,status,age,psa_density
            plain,2020-02-29,2024-06-01,0,64,0.1
            =1+1,2021-01-31,2024-02-29,0,70,0.2
            stale,2021-03-01,2024-02-29,0,64,0.1
            lost,2016-03-01,2020-01-01,0,64,0.1
            odd,2022-03-01,2024-02-29,0,64,0.1
            found_later,2021-03-01,2025-03-01,1,64,0.1
            found,2021-03-01,2023-03-01,1,64,0.1
            not_yet,2024-03-01,2024-09-01,0,64,0.1""",
        "measurements": """patient_id,time,psa
            plain,2020-02-29,4
            plain,2024-02-29,5
            plain,2024-03-01,50
            =1+1,2024-01-10,7
            stale,2021-03-01,4
            lost,2020-01-01,4
            odd,2024-01-01,9000
            found_later,2024-01-01,6""",
        "tests": """patient_id,time,result
            plain,2021-02-20,0
            plain,2023-02-28,0
            plain,2024-05-01,0
            stale,2023-03-01,0
            lost,2019-03-01,0
            odd,2023-03-01,0
            found_later,2022-03-01,0
            found_later,2025-03-01,1
            found,2023-03-01,1""",
    }
    for old, new in changes.values():
        tables = {name: text.replace(old, new) for name, text in tables.items()}
    return icjm.Cohort(*(pd.read_csv(io.StringIO(text), skipinitialspace=True) for text in tables.values()))


def text_of(figure):
    figure.savefig(content := io.BytesIO(), format="pdf")
    [page] = PdfReader(content).pages
    return " ".join(page.extract_text().split())


@pytest.mark.filterwarnings("ignore::icjm_utils.DataWarning")  # the loop passes the last knot
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("icjm1", {"method": "threshold", "max_delay": 1.5}),
        ("mcicjm75", COST),
        ("icjm2", {"method": "exact", "max_gap": 2}),
    ],
)
def test_on_the_day_of_a_visit_the_list_agrees_with_a_plain_loop(model, options):
    fit, options = icjm.published(model), {"required": None, "max_gap": None} | options
    men = icjm.SimulatedPatients(fit, 30, SEED)
    people, rows = men.patients[["patient_id", "age", "psa_density"]], men.measurements.query("time <= 4")
    tests = people[["patient_id"]].assign(time=np.resize([2, 2.5, 3, 3.5], 30), result="negative")
    table, agreed = icjm.plan_cohort(fit, icjm.Cohort(people, rows, tests), 4, SEED, **options), []
    for row in table.query("action != 'review'").itertuples():
        man, own = people.set_index("patient_id").loc[row.patient_id], f"patient_id == '{row.patient_id}'"
        forecast = fit.predict(
            rows.query(own), man, negative_tests=tests.query(own).time, now=4, seed=SEED + 1
        )
        plan = icjm.plan_schedule(forecast, 4 + np.arange(11) / 2, **options)
        risk = forecast.risk([4]).iloc[0]
        assert row.risk_now == pytest.approx(risk["mean"], abs=0.01)
        assert (row.lower, row.upper) == pytest.approx((risk.lower, risk.upper), abs=0.06)
        assert row.overall_delay == pytest.approx(
            icjm.evaluate_schedule(forecast, row.times).overall_delay, abs=0.03
        )
        agreed.append((row.due, row.next_test) == (plan.times[0] == 4, plan.times[0]))
    assert len(agreed) > 20 and np.mean(agreed) >= 0.85  # a near tie can go either way
    assert table.next_test.is_monotonic_increasing
    assert table.risk_now[table.due].round(5).is_monotonic_decreasing


def test_the_list_has_dates_actions_and_reasons():
    table = icjm.plan_cohort(PASS, hospital(), DAY, max_gap=4, **COST).set_index("patient_id")
    assert set(table.index) == {"plain", "=1+1", "stale", "lost", "odd", "found_later"}
    plain = table.loc["plain"]
    assert (plain.last_negative, plain.last_measured) == (pd.Timestamp("2023-02-28"), pd.Timestamp(DAY))
    assert plain.times[0] == plain.next_test
    assert abs(plain.times[-1] - pd.Timestamp("2029-02-28")).days <= 1
    assert (table.next_test[table.due] == DAY).all()
    assert table.due[["=1+1", "lost"]].all()
    expected = {
        "=1+1": ("book", "the clinic requires one for 2022-01-31"),
        "stale": ("none", "No PSA is recorded since 2021-03-01"),
        "lost": ("review", "seems lost to follow-up, as nothing is recorded since 2020-01-01"),
        "odd": ("review", "psa of 9000 (2024-01-01) is far outside"),
    }
    for patient, (action, words) in expected.items():
        assert table.action[patient] == action
        assert words in f"{table.reason[patient]} {table.note[patient]}"
    assert not table.note.str.contains("knot").any()


def one_man(psa, last_test=1.0, fit=PASS, on=None, columns=None, **options):
    """With PSA every half year from entry, up to the day of the list."""
    rows = pd.DataFrame({"patient_id": "a", "time": np.arange(len(psa)) / 2, "psa": psa} | (columns or {}))
    tests = pd.DataFrame({"patient_id": ["a"], "time": last_test, "result": "negative"})
    cohort = icjm.Cohort(pd.DataFrame([{"patient_id": "a"} | MAN]), rows, tests)
    return icjm.plan_cohort(fit, cohort, on, **COST | options).iloc[0]


@rough()
def test_the_defaults_are_cost_the_first_test_a_longest_gap_and_today():
    table = icjm.plan_cohort(PASS, hospital())
    assert (table.next_test >= pd.Timestamp(dt.date.today())).all()
    given = {"required": [1], "max_gap": 3, "method": "cost", "delay_price": table.attrs["delay_price"]}
    pd.testing.assert_frame_equal(icjm.plan_cohort(PASS, hospital(), dt.date.today(), **given), table)
    assert one_man([4, 4], last_test=0, on=0.6).next_test == 1
    assert one_man([4, 4], last_test=0, on=365 / 365.25).due
    assert one_man([4, 4], last_test=0, on=0.6, protocol=[2, 4]).next_test == 2
    assert np.diff([1, *one_man([2] * 4, delay_price=0.1).times]).max() == 3


@pytest.mark.parametrize(
    ("psa", "columns", "words"),
    [
        ([5] * 7 + [18, 25], {}, "PSA of 25 (year 4) is much higher"),
        ([6] * 8 + [62], {}, "PSA of 62 (year 4) is much higher"),
        ([9] * 8 + [0.9], {}, "much lower"),
        (
            [6] * 7 + [4] * 2,
            {"finasteride": ["no"] * 7 + ["yes"] * 2},
            "finasteride changed to yes on year 3.5",
        ),
        ([6] * 7 + [4] * 2, {"finasteride": [None] * 7 + [1, None]}, "finasteride changed to 1 on year 3.5"),
    ],
)
def test_a_man_whom_the_model_does_not_describe_keeps_to_the_protocol(psa, columns, words):
    row = one_man(psa, 3, columns=columns, delay_price=0.5)
    assert (row.action, row.due, words in row.reason) == ("review", True, True)
    assert {4, 6, 8} <= set(row.times)
    assert one_man(psa[:6], 2, on=4, delay_price=0.5).action == "none"


def test_few_men_of_the_true_model_are_for_review():
    table = icjm.plan_cohort(PASS, icjm.simulate_cohort(PASS, 1000, seed=SEED), years_ahead=0.5, **COST)
    assert 0 < table.reason.str.contains("His latest").mean() < 0.025


def test_a_failed_check_travels_with_a_fit(reference_fit, tmp_path):
    failed = copy.deepcopy(reference_fit)
    failed.idata["sample_stats"].attrs["baseline_check"] = "failed"
    failed.save(tmp_path / "fit.nc")
    with pytest.warns(icjm.DataWarning, match="failed its check of the baseline"):
        fit = icjm.load_fit(tmp_path / "fit.nc")
        row = one_man([4] * 8, 3, fit, delay_price=0.5)
        text = text_of(icjm.plot.sheet(fit, hospital(), "plain", DAY, **COST))
    assert (row.action, row.next_test) == ("review", 4)
    assert "FAILED A CHECK" in fit.label and "FAILED A CHECK" in text


def test_a_wait_of_over_three_months_is_for_review():
    cohort = hospital(test=("plain,2024-05-01,0", "plain,2024-01-05,pending"))
    for day, action in ((DAY, "await"), ("2024-04-20", "review")):
        row = icjm.plan_cohort(PASS, cohort, day, delay_price=50).set_index("patient_id").loc["plain"]
        assert (row.action, row.due, "2024-01-05" in row.reason) == (action, False, True)
    assert "Awaited: the biopsy of 2024-01-05" in text_of(icjm.plot.sheet(PASS, cohort, "plain", DAY, **COST))


def test_the_advice_does_not_depend_on_the_day_between_two_visits():
    rows = [one_man([5, 5, 6, 7, 8], on=on) for on in np.arange(2, 3.9, 0.07)]
    first = rows[0].next_test
    assert 2 < first < 3.8 and first % 0.5 == 0
    assert [row.due for row in rows] == [on >= first - 0.01 for on in np.arange(2, 3.9, 0.07)]


@rough()
def test_a_required_test_that_is_still_ahead_gets_its_own_date():
    table = icjm.plan_cohort(PASS, hospital(), "2022-01-10", required=[1]).set_index("patient_id")
    assert pd.Timestamp("2022-01-31") in table.times["=1+1"]
    assert not table.due["plain"]  # his came nine days early


def test_a_near_tie_is_flagged_where_the_decision_changes():
    def plain(**options):
        return icjm.plan_cohort(PASS, hospital(), DAY, **options).set_index("patient_id").loc["plain"]

    low, high = 1, 300
    for _ in range(12):
        price = np.sqrt(low * high)
        low, high = (low, price) if plain(method="cost", delay_price=price).due else (price, high)
    assert ["tie" in plain(method="cost", delay_price=p).note for p in (price / 5, price)] == [False, True]
    assert ["tie" in plain(threshold=k * plain().risk_now).note for k in (0.5, 1.02)] == [False, True]


@rough()
def test_nothing_dated_after_the_day_is_used():
    changed = hospital(
        marker=("2024-03-01,50", "2024-03-01,1"),
        test=("plain,2024-05-01,0", "plain,2024-05-01,1"),
        end=("2025-03-01", "2024-03-01"),
    )
    pd.testing.assert_frame_equal(*(icjm.plan_cohort(PASS, each, DAY) for each in (hospital(), changed)))


@rough()
def test_a_bad_value_costs_only_its_own_row():
    bad = hospital(marker=("stale,2021-03-01,4", "stale,2021-03-01,-3"), age=("0,70,0.2", "0,,0.2"))
    with pytest.warns(icjm.DataWarning, match="no plan for 2 patients"):
        table = icjm.plan_cohort(PASS, bad, DAY).set_index("patient_id")
    assert set(table.index[-2:]) == {"stale", "=1+1"}
    assert "column 'psa': -3 is outside" in table.note["stale"]
    assert "the covariate is missing" in table.note["=1+1"]
    good = icjm.plan_cohort(PASS, hospital(), DAY).set_index("patient_id")
    np.testing.assert_allclose(table.risk_now[:-2], good.risk_now[table.index[:-2]], atol=1e-5)
    with pytest.raises(icjm.InputError, match="psa_density"):
        icjm.plan_cohort(PASS, hospital(column=("psa_density", "volume")), DAY)


@rough()
def test_dates_survive_saving_and_a_cohort_without_them_gets_years(tmp_path):
    cohort = hospital()
    cohort.save(tmp_path)
    again = icjm.read_cohort(tmp_path)
    assert again == cohort
    assert again.entry_dates["plain"] == pd.Timestamp("2020-02-29")
    assert again != hospital(entry=("not_yet,2024-03-01,2024-09-01", "not_yet,2025-03-01,2025-09-01"))
    for on in (dt.date(2024, 2, 29), pd.Timestamp(DAY), np.datetime64(DAY), "29 Feb 2024"):
        pd.testing.assert_frame_equal(icjm.plan_cohort(PASS, again, on), icjm.plan_cohort(PASS, cohort, DAY))

    undated = icjm.Cohort(cohort.patients, cohort.measurements, cohort.tests)
    assert icjm.plan_cohort(PASS, undated).set_index("patient_id").times["odd"][-1] == pytest.approx(
        1 + 1 + 5, abs=0.01
    )
    assert icjm.read_cohort(ROOT / "tests/stored/cohort_v1").entry_dates is None
    with pytest.raises(icjm.InputError, match="no column entry_date"):
        icjm.plan_cohort(PASS, undated, DAY)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"on": "2010-01-01"}, "before anyone's entry: the first entry_date is 2016-03-01"),
        ({"on": "02/03/2024"}, "Give a date, as in"),
        ({"price": 3}, "price is not an option"),
        ({"method": "exact", "delay_price": 3}, "go together"),
        ({"on": "2196-03-02"}, "over a year from today"),
        ({"visit_interval": 0.01}, "over 40 visits"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(icjm.InputError, match=words):
        icjm.plan_cohort(PASS, hospital(), **arguments)


def test_a_sheets_protocol_has_no_two_tests_within_days():
    sheet = icjm.plot.sheet(PASS, hospital(), "=1+1", "2025-02-03", years_ahead=4, **COST)
    assert "2027-01-31, 2029-02-03" in text_of(sheet)
    assert "2029-01-31" not in text_of(sheet)


def test_a_sheet_says_what_the_list_says():
    row = icjm.plan_cohort(PASS, hospital(), DAY, **COST).set_index("patient_id").loc["=1+1"]
    text = text_of(icjm.plot.sheet(PASS, hospital(), "=1+1", DAY, **COST))
    for words in (
        "Patient =1+1, on 2024-02-29",
        f"Risk today: {100 * row.risk_now:.0f} in 100",
        ", ".join(f"{time:%F}" for time in row.times),
        "7 (2024-01-10)",
        "2024-02-29, 2025-01-31, 2027-01-31",  # the protocol, whose passed tests are due today
        "research software",
        PASS.label,
    ):
        assert words in text
    assert not re.search("knot|price|counts as|[tT]ests", text)
    assert "A biopsy is advised now" in text and "age 70, psa density 0.2" in text
    for name in ("$x_$", "7" * 136, "王伟"):
        odd = hospital(name=("odd", name), value=("9000", "1248"), other=("2024-01-10,7", "2024-01-10,10.04"))
        text = text_of(icjm.plot.sheet(PASS, odd, name, DAY, **COST)).replace("[U+738B][U+4F1F]", "王伟")
        assert f"{name},on2024-02-29" in text.replace(" ", "") and "1248 (2024-01-01)" in text
    for patient, words in (("found", "not under surveillance"), ("nobody", "no patient")):
        with pytest.raises(icjm.InputError, match=words):
            icjm.plot.sheet(PASS, hospital(), patient, DAY)


def test_the_default_price_gives_the_protocols_delay():
    """New men follow the list at each visit, and are scored under their true risk."""
    found = followed_by_lists(PASS, 120, 1, SEED, protocol=[1, 3, 6], visit_interval=1)
    assert found.delay.mean() / found.protocol_delay.mean() == pytest.approx(1, abs=0.12)
    assert found.longest_gap.max() <= 4.5


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "tests/cases/register", tmp_path / "register")
    patients = pd.read_csv(tmp_path / "register/patients.csv").assign(Hospital="=North")
    patients.to_csv(tmp_path / "register/patients.csv", index=False)
    (tmp_path / "register/clinic.yml").write_text(
        "fit: icjm1\nshow: [Hospital]\ntest_name: scope\non: 2026-03-02"
    )
    return tmp_path / "register"


def run(folder, *options):
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        main(["clinic", str(folder), *options])


@rough()
def test_the_command_writes_a_private_dated_folder_and_keeps_its_price(folder, monkeypatch):
    run(folder)
    made = folder / "lists/2026-03-02"
    assert [path.stat().st_mode & 0o077 for path in (made, *made.iterdir())] == [0, 0, 0]
    listed, key = openpyxl.load_workbook(made / "list.xlsx")
    rows = {row[0]: dict(zip(next(listed.values), row, strict=True)) for row in list(listed.values)[1:]}
    actions = {"awaited": "Await result", "negative_since": "Nothing"}
    actions |= dict.fromkeys(["plain", "psa_since", "retracted", "sent_thrice"], "Book")
    assert {name: row["What to do"] for name, row in rows.items()} == actions
    plain = rows["plain"]
    assert (plain["Hospital"], plain["Latest PSA"], plain["By when"]) == (
        "=North",
        9.5,
        dt.datetime(2026, 3, 2),
    )
    assert plain["Last negative scope"] == dt.datetime(2021, 1, 20)
    assert plain["Why"].startswith("A scope is advised now") and plain["Why"].endswith("risen from 5 to 9.5.")
    assert {cell.data_type for cell in listed["A"] + listed["B"]} == {"s"}
    assert listed.auto_filter.ref and listed.sheet_properties.pageSetUpPr.fitToPage
    about = dict(key.values)
    assert (about["Day"], about["Left out"]) == ("2026-03-02", "Had progression: 1; Died or left: 1")
    pages = [" ".join(page.extract_text().split()) for page in PdfReader(made / "sheets.pdf").pages]
    assert [page.partition(", on 2026-03-02")[0].split()[-1] for page in pages] == list(rows)

    before = (made / "list.xlsx").read_bytes()
    monkeypatch.setattr("icjm_utils.clinic.policy._protocols_price", None)
    run(folder, "--no-sheets")
    run(folder, "--no-sheets", "--on", "2 Apr 2026")
    assert sorted(os.listdir(folder / "lists")) == ["2026-03-02", "2026-03-02_2", "2026-04-02", "prices.yml"]
    assert (made / "list.xlsx").read_bytes() == before
    assert (
        dict(openpyxl.load_workbook(folder / "lists/2026-04-02/list.xlsx")["Key"].values)["Policy"]
        == about["Policy"]
    )


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ("", ["--on", "2206-03-02"], "2206-03-02"),
        ("", ["--protocol", "0,5 1 2 4"], "a point for decimals"),
        ("protocol: [0,5, 1]", [], "clinic.yml: protocol is.*a point for decimals"),
        ("show: hospitol", [], "Did you mean 'hospital'"),
        ("max_gaps: 3", [], "Did you mean 'max_gap'"),
        ("max_gap: 0.1", [], "under visit_interval"),
    ],
)
def test_the_command_refuses_before_any_long_work(folder, monkeypatch, settings, options, words):
    monkeypatch.setattr("icjm_utils.clinic.command.fit_model", None)
    shutil.copy(ROOT / "data/template/model.yml", folder)
    (folder / "clinic.yml").write_text(settings)
    with pytest.raises(SystemExit, match=words):
        run(folder, *options)
    assert not (folder / "lists").exists()
