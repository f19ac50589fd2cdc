"""Policies replayed on recorded tests: against plain loops and brute force, and with nothing leaked."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED
from rough import rough

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.cohort.cohort import records_of
from icjm_utils.cohort.times import calendar_slack
from icjm_utils.fit.published import published_parameters
from icjm_utils.model.data import histories_of
from icjm_utils.policies import replay

PASS = icjm.published("icjm1")
BY_THE_MODEL = "policy in ['risk', 'threshold', 'cost']"


def seen_at_every_visit(fit, n):
    """Tested about once a year, each man on his own days, until a positive test or about year 6."""
    men, rng = icjm.SimulatedPatients(fit, n, SEED), np.random.default_rng(SEED)
    visits = men.measurements[men.measurements.groupby("patient_id").cumcount().isin(range(0, 25, 4))]
    onset = visits.patient_id.map(men.patients.set_index("patient_id").onset)
    finds = rng.random(len(visits)) < fit.spec.to_dict().get("tests", {}).get("sensitivity", 1)
    positive = (visits.time >= onset) & (visits.time > 0) & finds
    visits = visits.assign(result=positive)[positive.groupby(visits.patient_id).cumsum() <= positive]
    patients = men.patients[["patient_id", "age", "psa_density"]]
    return icjm.Cohort(patients, visits.drop(columns="result"), visits[["patient_id", "time", "result"]])


def decisions(fit, cohort, followed=None):
    return paper.replayed_tests(fit, cohort, SEED, 2, followed)


@pytest.mark.filterwarnings("ignore::icjm_utils.DataWarning")  # ten years ahead passes the last knot
@pytest.mark.parametrize("model", ["icjm1", "mcicjm75", "icjm2"])
def test_the_replay_agrees_with_a_plain_loop(model):
    fit = icjm.published(model)
    cohort = seen_at_every_visit(fit, 60)
    done, rows, tests = decisions(fit, cohort), cohort.measurements, cohort.tests.query("time > 0")
    price = np.sort(done.query("policy == 'cost'").setting.unique())[-5]

    def by_plan(**options):
        return lambda f: icjm.plan_schedule(f, f.now + np.arange(11), **options).times[0] == f.now

    rules = {
        ("risk", 0.15): lambda f: f.risk([f.now])["mean"].item() >= 0.15,
        ("threshold", 1): by_plan(max_delay=1.5),
        ("cost", price): by_plan(method="cost", delay_price=price),
    }
    agreed, skipped = [], 0
    for ((policy, setting), is_due), (_, man) in itertools.product(
        rules.items(), cohort.patients[:6].iterrows()
    ):
        own = done[(done.policy == policy) & (done.setting == setting) & (done.patient_id == man.patient_id)]
        for now in tests.time[tests.patient_id == man.patient_id]:
            negatives = [0, *own.time[own.time < now]]
            known = rows[(rows.patient_id == man.patient_id) & (rows.time <= now)].copy()
            known.loc[~known.time.isin(negatives), known.columns.str.endswith("cores")] = np.nan
            due = is_due(fit.predict(known, man, negative_tests=negatives, now=now, seed=SEED))
            agreed.append(due == (now in set(own.time)))
            skipped += not due
    assert np.mean(agreed) >= 0.95  # a near tie can go either way
    assert 0 < skipped < len(agreed)


def test_the_table_counts_tests_and_late_cases_as_a_loop_does():
    cohort = seen_at_every_visit(PASS, 80)
    table = icjm.replay_policies(PASS, cohort, SEED, folds=2)
    assert set(table.policy) == {"recorded", "gap", "best_fixed", "latest", "risk", "threshold", "cost"}
    for row in table.query("policy in ['recorded', 'gap']").itertuples():
        count, late = 0, []
        for _, own in cohort.tests.query("time > 0").groupby("patient_id"):
            last = 0
            for test in own.itertuples():
                due = test.time - last >= row.setting - calendar_slack(row.setting)
                count, last = count + due, test.time if due else last
                late += [not due] * (test.result == "positive")
        assert (row.mean_tests, row.percent_late) == pytest.approx((count / 80, 100 * np.mean(late)))
        assert row.percent_late_lower <= row.percent_late <= row.percent_late_upper
    assert icjm.plot.replay(table).axes[0].get_legend()


@rough()
def test_no_decision_uses_a_later_marker():
    cohort = seen_at_every_visit(PASS, 60)
    rows = cohort.measurements
    changed = icjm.Cohort(cohort.patients, rows.assign(psa=rows.psa.where(rows.time < 3.5, 30)), cohort.tests)
    before, after = decisions(PASS, cohort), decisions(PASS, cohort, changed)
    assert before.query("time < 3.5").values.tolist() == after.query("time < 3.5").values.tolist()
    assert len(after) > len(before)


@rough()
def test_no_decision_uses_a_test_that_was_skipped():
    """Neither its result nor its cores: here, of each man's test at about year 3."""
    fit = icjm.published("icjm2")
    cohort = seen_at_every_visit(fit, 50)
    rows = cohort.measurements
    cores = rows.positive_cores.mask(rows.time.between(2.5, 3.5), 11)
    changed = icjm.Cohort(cohort.patients, rows.assign(positive_cores=cores), cohort.tests)
    both = [decisions(fit, cohort, each).query(BY_THE_MODEL) for each in (cohort, changed)]
    paths = pd.concat(
        [each.groupby(["policy", "setting", "patient_id"]).time.agg(tuple) for each in both], axis=1
    )
    paths = paths.map(lambda path: path if isinstance(path, tuple) else ())
    did_it = paths.iloc[:, 0].map(lambda path: any(2.5 < time < 3.5 for time in path))
    same = paths.iloc[:, 0] == paths.iloc[:, 1]
    assert same[~did_it].all()
    assert not same[did_it].all()

    # The result of the last test cannot change the decision to do it.
    negative = icjm.Cohort(
        cohort.patients.assign(status=0).drop(columns="last_negative"), rows, cohort.tests.assign(result=0)
    )
    assert decisions(fit, cohort, negative).query(BY_THE_MODEL).equals(both[0])


def test_no_fit_and_no_tuning_has_seen_the_patient(monkeypatch):
    cohort, trained, tuned = seen_at_every_visit(PASS, 60), [], []
    policies = replay.tuned_policies

    def fitted(training, *_):
        trained.append(set(training.patients.patient_id))
        return PASS

    def tuning(everyone, gap, histories, training):
        tuned.append(set(histories.fixed[:, -1]))
        return policies(everyone, gap, histories, training)

    monkeypatch.setattr("icjm_utils.validation.validate.quiet_fit", fitted)
    monkeypatch.setattr(replay, "tuned_policies", tuning)
    found = replay.replay("icjm1", cohort, np.random.default_rng(SEED), 3, {"progress": False})
    ages = cohort.patients.set_index("patient_id").age - 62
    for held, ids, seen in zip(np.split(found.ids, 3), trained, tuned, strict=True):
        assert ids == set(ages.index) - set(held)
        assert seen == set(ages[list(ids)])


def test_the_tuned_fixed_schedule_is_the_best_by_brute_force():
    records = records_of(icjm.simulate_cohort(PASS, 200, seed=SEED))
    tests, candidates = replay._recorded_tests(records, PASS.spec, np.arange(3)), np.arange(0.4, 8, 0.9)
    patient, visit = np.nonzero(tests.attended & ~tests.certain)
    start, stop = tests.times[patient, visit - 1], tests.times[patient, visit]
    cases = replay._expected_cases(start, stop, tests.positive[patient, visit])
    assert cases.sum() == pytest.approx(tests.positive.sum())

    def cost(times, price):
        return np.sum((1 - price * cases)[((start[:, None] < times) & (times <= stop[:, None])).any(axis=1)])

    for price in (4, 8, 30):
        every = (candidates[list(mask)] for mask in itertools.product([False, True], repeat=len(candidates)))
        best = min(cost(times, price) for times in every)
        assert cost(replay.best_fixed(tests, candidates, price), price) == pytest.approx(best)


def test_the_regression_on_the_latest_value_recovers_a_known_hazard():
    rng, n = np.random.default_rng(SEED), 3000
    psa = rng.uniform(1, 15, n)
    found = rng.random(n) < -np.expm1(-2 * np.exp(-4 + 0.8 * np.log2(psa + 1)))
    patients = pd.DataFrame({"patient_id": range(n), "age": 62, "psa_density": 0.1})
    rows = patients[["patient_id"]].assign(time=2)
    records = records_of(icjm.Cohort(patients, rows.assign(time=0, psa=psa), rows.assign(result=found)))
    histories = histories_of(published_parameters("icjm1").design, records)
    fitted = replay.LatestValues.fitted(histories, replay._recorded_tests(records, PASS.spec, np.arange(3)))
    assert fitted.slopes.item() == pytest.approx(0.8, abs=0.15)
    assert fitted.intercept == pytest.approx(-4 + 0.8 * fitted.centre.item(), abs=0.12)


def test_tests_from_before_a_patient_joined_are_not_counted():
    cohort = seen_at_every_visit(PASS, 80)
    patients = cohort.patients.query("last_negative > 1.5")
    kept = cohort.subset(patients.patient_id)
    late = icjm.Cohort(patients.assign(observed_from=1.5), kept.measurements, kept.tests)
    table = icjm.replay_policies(PASS, late, SEED, folds=2)
    assert table.mean_tests[0] == pytest.approx(np.sum(kept.tests.time > 1.5) / len(late))


def test_on_pbc_a_risk_threshold_beats_fixed_gaps(pbc):
    """An independent pilot found 45% and 17% late at half the tests."""
    table = icjm.replay_policies(ROOT / "data/pbc/model.yml", pbc, SEED, progress=False)
    assert table.mean_tests[0] == pytest.approx(4.9, abs=0.05)
    curves = table.sort_values("mean_tests").groupby("policy")
    late = {
        name: np.interp(table.mean_tests[0] / 2, rows.mean_tests, rows.percent_late) for name, rows in curves
    }
    assert (late["gap"], late["risk"]) == pytest.approx((45, 17), abs=8)


def test_a_cohort_without_tests_or_cases_is_told_so(pbc):
    with pytest.raises(icjm.InputError, match="no table of tests"):
        icjm.replay_policies(PASS, icjm.Cohort(pbc.patients, pbc.measurements))
    with pytest.raises(icjm.InputError, match=r"too few cases.*found \d cases"):
        icjm.replay_policies(PASS, pbc.subset(pbc.patients.patient_id[:12]))
    with pytest.raises(icjm.InputError, match="fold is not an option"):
        icjm.replay_policies(PASS, pbc, fold=3)


def test_anniversaries_replay_as_whole_years():
    rng, n = np.random.default_rng(SEED), 60
    entry = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(1400, size=n), "D")
    patients = pd.DataFrame({"patient_id": range(n), "entry_date": entry, "age": 64, "psa_density": 0.1})
    rows = [
        (man, entry[man] + pd.DateOffset(years=year), int(year == last and man % 2))
        for man, last in enumerate(rng.integers(2, 8, n))
        for year in range(1, last + 1)
    ]
    cohort = icjm.Cohort(patients, None, pd.DataFrame(rows, columns=["patient_id", "time", "result"]))
    yearly = icjm.replay_policies(PASS, cohort, folds=2).query("policy == 'gap' and setting == 1")
    assert (yearly.mean_tests.item(), yearly.percent_late.item()) == (len(rows) / n, 0)


def test_the_patients_names_change_nothing():
    cohort = icjm.simulate_cohort(PASS, 80, seed=SEED)
    names = dict(zip(cohort.patients.patient_id, np.random.default_rng(SEED).permutation(80), strict=True))
    tables = cohort.patients, cohort.measurements, cohort.tests
    renamed = icjm.Cohort(*(table.assign(patient_id=table.patient_id.map(names)) for table in tables))
    pd.testing.assert_frame_equal(*(icjm.replay_policies(PASS, each, folds=2) for each in (cohort, renamed)))
