"""The clinic's list and its sheets."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED
from pypdf import PdfReader

import icjm_utils as icjm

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
    [("icjm1", {"max_delay": 1.5}), ("mcicjm75", COST), ("icjm2", {"method": "exact", "max_gap": 2})],
)
def test_the_list_agrees_with_a_plain_loop(model, options):
    fit = icjm.published(model)
    cohort = icjm.simulate_cohort(fit, 40, seed=SEED)
    table, agreed = icjm.plan_cohort(fit, cohort, seed=SEED, **options), []
    patients = cohort.patients.query("status == 0").set_index("patient_id")
    assert sorted(table.patient_id) == list(patients.index)
    for row in table.itertuples():
        man, own = patients.loc[row.patient_id], f"patient_id == '{row.patient_id}'"
        negatives, now = cohort.tests.query(own).time, man.exit_time
        forecast = fit.predict(
            cohort.measurements.query(own), man, negative_tests=negatives, now=now, seed=SEED + 1
        )
        plan = icjm.plan_schedule(forecast, now + np.arange(11) / 2, **options)
        risk = forecast.risk([now]).iloc[0]
        assert row.risk_now == pytest.approx(risk["mean"], abs=0.01)
        assert (row.lower, row.upper) == pytest.approx((risk.lower, risk.upper), abs=0.06)
        assert row.overall_delay == pytest.approx(
            icjm.evaluate_schedule(forecast, row.times).overall_delay, abs=0.03
        )
        agreed.append((row.due, row.next_test) == (plan.times[0] == now, plan.times[0]))
    assert np.mean(agreed) >= 0.9  # a near tie can go either way
    waits = table.next_test - table.patient_id.map(patients.exit_time)
    assert waits.round(6).is_monotonic_increasing
    assert table.risk_now[table.due].is_monotonic_decreasing


def test_the_list_has_dates_and_notes():
    table = icjm.plan_cohort(PASS, hospital(), DAY, required=[1], max_gap=4, **COST).set_index("patient_id")
    assert set(table.index) == {"plain", "=1+1", "stale", "lost", "odd", "found_later"}
    plain = table.loc["plain"]
    assert (plain.last_negative, plain.last_measured) == (pd.Timestamp("2023-02-28"), pd.Timestamp(DAY))
    assert plain.times[0] == plain.next_test
    assert abs(plain.times[-1] - pd.Timestamp("2029-02-28")).days <= 1
    assert (table.next_test[table.due] == DAY).all()
    assert table.due[["=1+1", "lost"]].all()
    expected = {
        "=1+1": "Overdue: the test required for 2022-01-31",
        "stale": "Stale marker: no psa is recorded since 2021-03-01",
        "lost": "over max_gap. Seems lost",
        "odd": "Far outside the training data: psa = 9000",
    }
    for patient, words in expected.items():
        assert words in table.note[patient]
    assert not any(word in plain.note for word in ("Overdue", "Stale", "lost", "outside"))


def test_a_required_test_that_is_still_ahead_gets_its_own_date():
    table = icjm.plan_cohort(PASS, hospital(), "2022-01-10", required=[1]).set_index("patient_id")
    assert pd.Timestamp("2022-01-31") in table.times["=1+1"]
    assert "Overdue" not in table.note["plain"]  # his came nine days early


def test_a_near_tie_is_flagged_where_the_decision_changes():
    def plain(**options):
        return icjm.plan_cohort(PASS, hospital(), DAY, **options).set_index("patient_id").loc["plain"]

    low, high = 1, 300
    for _ in range(12):
        price = np.sqrt(low * high)
        low, high = (low, price) if plain(method="cost", delay_price=price).due else (price, high)
    assert ["tie" in plain(method="cost", delay_price=p).note for p in (price / 5, price)] == [False, True]
    assert ["tie" in plain(threshold=k * plain().risk_now).note for k in (0.5, 1.02)] == [False, True]


def test_nothing_dated_after_the_day_is_used():
    changed = hospital(
        marker=("2024-03-01,50", "2024-03-01,1"),
        test=("plain,2024-05-01,0", "plain,2024-05-01,1"),
        end=("2025-03-01", "2024-03-01"),
    )
    pd.testing.assert_frame_equal(*(icjm.plan_cohort(PASS, each, DAY) for each in (hospital(), changed)))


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
    assert icjm.plan_cohort(PASS, undated).set_index("patient_id").times["odd"][-1] == 730 / 365.25 + 5
    assert icjm.read_cohort(ROOT / "tests/stored/cohort_v1").entry_dates is None
    with pytest.raises(icjm.InputError, match="no column entry_date"):
        icjm.plan_cohort(PASS, undated, DAY)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"on": "2010-01-01"}, "before anyone's entry: the first entry_date is 2016-03-01"),
        ({"on": "02/03/2024"}, "Give a date, as in"),
        ({"price": 3}, "price is not an option"),
        ({"method": "cost"}, "go together"),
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


def test_a_man_with_no_tests_gets_graphs_of_the_usual_size():
    heights = []
    for patient in ("=1+1", "plain"):
        text_of(sheet := icjm.plot.sheet(PASS, hospital(), patient, DAY, **COST))
        heights.append(sheet.axes[2].get_position().height)
    assert heights[0] == pytest.approx(heights[1], rel=0.1)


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
    assert "Patient $x_$," in text_of(icjm.plot.sheet(PASS, hospital(name=("odd", "$x_$")), "$x_$"))
    for patient, words in (("found", "not under surveillance"), ("nobody", "no patient")):
        with pytest.raises(icjm.InputError, match=words):
            icjm.plot.sheet(PASS, hospital(), patient, DAY)


def test_the_chosen_price_gives_the_protocols_delay():
    """New men follow the list at each visit, and are scored under their true risk."""
    protocol, grid = [1, 3, 6], np.linspace(0, 6, 121)
    table = icjm.compare_policies(PASS, protocol, SEED, visit_interval=1, progress=False)
    level = table.query("yardstick == 'everyone' and setting == 'at the delay of protocol'").set_index(
        "policy"
    )
    assert level.times["best_fixed"][-1] == 6
    men = icjm.SimulatedPatients(PASS, 200, SEED + 1)
    people = men.patients[["patient_id", "age", "psa_density"]].assign(exit_time=6)
    lab = men.measurements.assign(time=(4 * men.measurements.time).round() / 4).query(
        "time % 1 == 0 & time <= 6"
    )
    done = people[["patient_id"]].assign(time=0, result=0)
    for now in range(1, 6):
        options = {"method": "cost", "delay_price": level.delay_price["cost"], "visit_interval": 1}
        plans = icjm.plan_cohort(PASS, icjm.Cohort(people, lab, done), now, years_ahead=6 - now, **options)
        done = pd.concat([done, plans.loc[plans.due, ["patient_id"]].assign(time=now, result=0)])

    def delay(risk, path):
        last_test = np.array(path)[np.searchsorted(path, grid[1:]) - 1]
        return np.sum((risk[1:] + risk[:-1]) / 2 - np.interp(last_test, grid, risk))

    risks = men.true_risk(grid)
    by_list = sum(map(delay, risks, done.groupby("patient_id").time.agg(list)))
    assert by_list / sum(delay(risk, [0, *protocol]) for risk in risks) == pytest.approx(1, abs=0.12)
