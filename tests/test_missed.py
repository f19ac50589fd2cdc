"""Tests that can miss, kinds of test and disease present at entry, from the likelihood to the schedule."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, REFERENCE, ROOT, SEED, fit_of, psa_rows, quick_fit, reference
from scipy.stats import chisquare

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.data import Events
from icjm_utils.model.likelihood import event_factors, event_log_likelihood
from icjm_utils.model.results import Results, draw_misses
from icjm_utils.model.simulate import draw_event_times, record_events

MISSING = icjm.published("mcicjm75")
KINDS = MISSING.assuming(sensitivity={"systematic": 0.65, "targeted": 0.9}, present_at_entry=0.15)


@pytest.mark.parametrize("model", ["mcicjm60", "mcicjm75", "mcicjm90"])
def test_likelihood_matches_reference(model):
    cohort, expected = (
        icjm.read_cohort(REFERENCE / "missed_likelihood"),
        reference("missed_likelihood/expected.csv"),
    )
    found = icjm.published(model).log_likelihood(cohort, reference("missed_likelihood/effects.csv"))
    np.testing.assert_allclose(found.events, expected[expected.model == model].events, atol=0.002)


def test_likelihood_with_kinds_matches_reference():
    cohort = icjm.read_cohort(REFERENCE / "kinds_likelihood")
    found = KINDS.log_likelihood(cohort, reference("kinds_likelihood/effects.csv"))
    np.testing.assert_allclose(found.events, reference("kinds_likelihood/expected.csv").events, atol=0.002)


@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize("folder", ["missed_prediction", "kinds_prediction"])
def test_risks_and_schedules_match_reference(folder, number):
    man = reference(f"{folder}/patients.csv").iloc[number]

    def own(name):
        table = reference(f"{folder}/{name}.csv")
        return table[table.patient_id == man.patient_id]

    fit, tests = MISSING, own("tests").time
    if folder == "kinds_prediction":
        fit, tests = KINDS, {kind: rows.time for kind, rows in own("tests").groupby("kind")}
    forecast = fit.predict(own("measurements"), man, negative_tests=tests, now=man.now, seed=SEED)
    expected = own("expected_risk")
    np.testing.assert_allclose(forecast.risk(expected.time)["mean"], expected.risk, atol=0.015)
    for row in own("expected_schedules").itertuples():
        times = [float(time) for time in row.times.split()]
        plan = icjm.evaluate_schedule(forecast, times, kind=getattr(row, "kind", None))
        for name in ("expected_biopsies", "expected_delay", "overall_biopsies", "overall_delay"):
            assert getattr(plan, name) == pytest.approx(getattr(row, name), abs=0.04)
        assert plan.missed == pytest.approx(row.missed, abs=0.015)


def test_equal_sensitivities_are_one_kind_and_an_unnamed_kind_changes_nothing():
    cohort, effects = (
        icjm.read_cohort(REFERENCE / "kinds_likelihood"),
        reference("kinds_likelihood/effects.csv"),
    )
    bare = icjm.Cohort(cohort.patients, cohort.measurements, cohort.tests.drop(columns="kind"))
    equal = MISSING.assuming(sensitivity={"systematic": 0.75, "targeted": 0.75})
    for fit in (MISSING, equal):
        pd.testing.assert_frame_equal(
            fit.log_likelihood(cohort, effects), MISSING.log_likelihood(bare, effects)
        )
    by_kind = equal.predict(None, MAN, negative_tests={"systematic": [1], "targeted": [3]}, now=3, seed=1)
    alike = MISSING.predict(None, MAN, negative_tests=[1, 3], now=3, seed=1)
    pd.testing.assert_frame_equal(by_kind.risk([3, 7]), alike.risk([3, 7]))
    for tests, message in (
        (bare.tests, "column 'kind'.*no such column"),
        (cohort.tests.replace("targeted", "fusion"), r"row \d+.*'fusion'.*systematic, targeted"),
        (cohort.tests.replace("targeted", ""), r"row \d+.*'kind'.*missing"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            KINDS.log_likelihood(icjm.Cohort(cohort.patients, cohort.measurements, tests), effects)


def test_assumptions_and_kinds_that_cannot_be_used_name_their_cause():
    forecast = KINDS.predict(None, MAN, negative_tests={}, now=0, seed=1)
    for use, message in (
        (lambda: MISSING.assuming(present_at_entry=1), "present_at_entry"),
        (lambda: MISSING.assuming(present_at_entry=-0.1), "present_at_entry"),
        (lambda: MISSING.assuming(sensitivity={"targeted": 1.2}), "targeted"),
        (lambda: KINDS.predict(None, MAN, negative_tests=[1], now=1), "systematic, targeted"),
        (lambda: KINDS.predict(None, MAN, negative_tests={"mri": [1]}, now=1), "'mri'"),
        (lambda: icjm.plan_schedule(forecast, [1, 2]), "kind.*systematic, targeted"),
        (lambda: icjm.compare_policies(KINDS, [1, 2]), "kind.*systematic, targeted"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            use()
    assert "the hazards were not refitted" in forecast.label


@pytest.mark.parametrize("sensitivity", [1, 1 - 1e-9])
def test_perfect_tests_give_the_risks_and_plans_of_the_first_release(sensitivity):
    """Just under one, the code for missed tests must give them too."""
    fit, men = (
        icjm.published("icjm1").assuming(sensitivity=sensitivity),
        reference("prediction/patients.csv").set_index("patient_id"),
    )
    for row in pd.read_csv(ROOT / "tests/stored/plans_v1.csv").itertuples():
        man, rows = (
            men.loc[row.patient_id],
            reference("prediction/measurements.csv").query("patient_id == @row.patient_id"),
        )
        forecast = fit.predict(
            rows, man, negative_tests=[man.last_negative / 2, man.last_negative], now=man.now, seed=1
        )
        price = 5 if row.method == "cost" else None
        plan = icjm.plan_schedule(
            forecast, np.arange(0, 10.1, 0.5), 1.5, method=row.method, delay_price=price
        )
        found = [
            forecast.risk([10])["mean"].item(),
            forecast.cumulative_incidence([10])["mean"].item(),
            plan.expected_biopsies,
            plan.expected_delay,
            plan.missed,
        ]
        assert " ".join(f"{time:g}" for time in plan.times) == str(row.times)
        expected = [row.risk, row.incidence, row.expected_biopsies, row.expected_delay, 0]
        np.testing.assert_allclose(found, expected, atol=2e-6 if sensitivity == 1 else 1e-4)


def test_perfect_tests_give_the_likelihood_of_the_last_negative_one():
    cohort, effects = (
        icjm.read_cohort(REFERENCE / "missed_likelihood"),
        reference("missed_likelihood/effects.csv"),
    )
    found = [MISSING.assuming(sensitivity=r).log_likelihood(cohort, effects) for r in (1, 1 - 1e-9)]
    pd.testing.assert_frame_equal(*found, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("fit", "kinds"), [(MISSING, [0, 0, 0]), (KINDS, [0, 1, 0])], ids=["one", "two"])
def test_simulated_results_have_the_frequencies_that_the_likelihood_gives(fit, kinds):
    truth, rng, n, tests = draws_of(fit), np.random.default_rng(SEED), 40_000, np.array([1.0, 2, 4])
    truth = replace(truth, baseline=truth.baseline - np.array([[0], [40]]))  # nobody is treated
    fixed, covariates = truth.design.covariate_matrices(
        {"age": np.full(n, 65), "psa_density": np.full(n, 0.3)}, n
    )
    coefficients = truth.expected_coefficients(fixed)[..., None]
    times = draw_event_times(truth, covariates, coefficients, 5, rng)
    misses = draw_misses(truth.chances[0], np.tile(kinds, (n, 1)), rng)
    seen = record_events(np.vstack([np.full(n, 5), times]), np.tile(tests, (n, 1)), would_miss=misses)
    # The four patterns: found at the first, second or third test, or at none.
    patterns = Results(
        np.where(np.tri(4, 3), tests, np.inf), np.tile(kinds, (4, 1)), np.eye(4, 3, dtype=bool)
    )
    records = Events(np.r_[0, tests], np.r_[tests, 5], np.array([1, 1, 1, 0]), patterns)
    chances = np.exp(
        event_log_likelihood(
            truth, event_factors(truth.design, records, covariates[:4]), covariates[:4], coefficients[:4]
        )
    ).ravel()
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    assert (
        chisquare(np.unique(seen.exit_time, return_counts=True)[1], n * chances / chances.sum()).pvalue > 1e-4
    )


def test_constant_hazards_give_the_closed_forms():
    a, b, r = 0.2, 0.1, 0.75
    flat = replace(
        draws_of(MISSING), baseline=np.log([[[a], [b]]]) * np.ones(12), log_hazard_ratio=np.zeros((1, 2, 3))
    )
    forecast = fit_of(flat).predict(None, MAN, negative_tests=[3, 1], now=3, seed=SEED)
    missed = 0
    for start, stop in itertools.pairwise([0, 1, 3]):
        missed = (1 - r) * (missed + np.exp(-a * start) - np.exp(-a * stop))
    total = missed + np.exp(-3 * a)
    assert forecast.risk([3, 6])["mean"].tolist() == pytest.approx(
        [missed / total, 1 - np.exp(-6 * a) / total]
    )
    later = np.exp(-3 * a) * a / (a + b) * (1 - np.exp(-3 * (a + b)))
    assert forecast.cumulative_incidence([6])["mean"].item() == pytest.approx(
        (missed + later) / total, abs=1e-4
    )


def test_a_cohort_keeps_saves_and_simulates_its_tests(tmp_path):
    cohort = icjm.simulate_cohort(MISSING, 100, seed=SEED)
    cohort.save(tmp_path)
    pd.testing.assert_frame_equal(icjm.read_cohort(tmp_path).tests, cohort.tests)
    assert (cohort.tests.result == "positive").sum() == (cohort.patients.status == 1).sum()
    bare = icjm.Cohort(cohort.patients, cohort.measurements)
    bare.save(tmp_path, overwrite=True)
    assert icjm.read_cohort(tmp_path).tests is None
    for use in (
        lambda: quick_fit(bare, MISSING.spec),
        lambda: MISSING.log_likelihood(bare),
        lambda: MISSING.recalibrate(bare),
    ):
        with pytest.raises(icjm.InputError, match=r"tests can miss.*Add a table `tests`"):
            use()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"last_negative": 1}, "negative_tests=\\[1, 2, 4\\]"),
        ({}, "Give one of"),
        ({"last_negative": 1, "negative_tests": [1]}, "Give one of"),
        ({"negative_tests": [1, 3]}, "after now"),
        ({"negative_tests": ["soon"]}, "negative_tests is"),
    ],
)
def test_a_forecast_needs_all_the_tests(given, message):
    with pytest.raises(icjm.InputError, match=message):
        MISSING.predict(psa_rows([0], [5]), MAN, now=2, **given)


@pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
def test_the_right_sensitivity_recovers_the_risk_and_ignoring_it_does_not():
    cohort, risks = icjm.simulate_cohort(MISSING, 3000, seed=SEED), {}
    for assumed in (0.75, 1):
        fit = quick_fit(cohort, replace(MISSING.spec, sensitivity=(assumed, assumed)), tune=100, draws=100)
        risks[assumed] = fit.predict(None, MAN, negative_tests=[], now=0, seed=1).risk([1])["mean"].item()
    true = MISSING.predict(None, MAN, negative_tests=[], now=0, seed=1).risk([1])["mean"].item()
    assert risks[0.75] == pytest.approx(true, abs=0.02)
    assert risks[1] < 0.9 * risks[0.75]


@pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
def test_a_prior_on_the_sensitivity_warns_that_the_data_say_little(tmp_path):
    tests = {"sensitivity": {"systematic": {"between": [0.6, 0.7]}, "targeted": 0.9}}
    spec = MISSING.spec.to_dict() | {"tests": tests | {"present_at_entry": {"between": [0.12, 0.18]}}}
    cohort = icjm.simulate_cohort(KINDS, 150, seed=SEED)
    with pytest.warns(icjm.DataWarning, match="said little") as said:
        quick_fit(cohort, spec, draws=150).save(tmp_path / "fit.nc")
    assert [name in str(said.list[i].message) for i, name in ((-2, "systematic"), (-1, "at_entry"))] == [1, 1]
    fit = icjm.load_fit(tmp_path / "fit.nc")
    rows = fit.summary().set_index("term")
    assert 0.6 < rows.lower["sensitivity_systematic"] < rows.upper["sensitivity_systematic"] < 0.7
    for each in (fit, fit.recalibrate(cohort, SEED, progress=False)):
        at_entry = each.predict(None, MAN, negative_tests={}, now=0, seed=1).risk([0])["mean"].item()
        assert at_entry == pytest.approx(rows["mean"]["present_at_entry"], abs=0.005)
    assert "present_at_entry" not in set(fit.assuming(present_at_entry=0).summary().term)
