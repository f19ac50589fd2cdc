"""The study's logic: no plan sees the future, and its tables say what they claim."""

import itertools
import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from conftest import SEED, notebook_names
from scipy.integrate import simpson

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import fit_of, published_parameters
from icjm_utils.inference import sampling
from icjm_utils.model.families import untransform
from icjm_utils.model.parameters import CumulativeHazard
from icjm_utils.model.simulate import draw_patients
from icjm_utils.paper import claims, replicate, summary
from icjm_utils.paper.released import ReleasedPlanner
from icjm_utils.paper.replicate import (
    CLINIC,
    CLINIC_VISITS,
    draw_test_patients,
    schedule_outcomes,
    simulation,
    study_fit,
)
from icjm_utils.policies import following
from icjm_utils.policies.following import Known, Outlooks
from icjm_utils.policies.scoring import PAPER_RULE, Truth, equal_delay_table, frontier_table
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import window_incidence
from icjm_utils.report.studies import Job
from icjm_utils.schedule.search import THRESHOLDS, Rule

ONE_YARDSTICK = {"yardstick": "everyone", "counted": 1.0, "late": np.nan, "times": None}
ONE_YARDSTICK |= {"predicted_delay": np.nan, "predicted_risk": 1.0}
TRUTH = draws_of(icjm.published("icjm1"))
FORECASTER = Forecaster.of(TRUTH, 2048, np.random.default_rng(0))


@pytest.fixture(scope="module")
def men():
    return draw_patients(TRUTH, 12, np.random.default_rng(SEED))


def follow(forecaster, histories, rules):
    return following.simulate_surveillance(forecaster, histories, CLINIC, rules)


def test_a_fit_with_its_own_knots_forecasts_the_test_patients_as_fit_predict_does(men):
    """A fit's coefficients mean nothing on the knots of the model that drew the men."""
    planner = replace(TRUTH, design=replace(TRUTH.design, time_knots={"psa": (0, 0.5, 1.2, 5)}))
    fit, psa = fit_of(planner, "Other knots"), men.histories.markers[0]
    free = np.min([men.primary_time, men.competing_time, men.censoring_time], axis=0) > 1
    true = window_incidence(TRUTH, men.histories.covariates, men.coefficients, 1, 3).ravel()
    in_the_study = (
        true[free] - replicate._prediction_errors(replace(FORECASTER, parameters=planner), TRUTH, men)["1"]
    )
    for i, risk in zip(np.flatnonzero(free), in_the_study, strict=True):
        rows = pd.DataFrame({"time": psa.time[i], "psa": untransform("log2p1", psa.value[i])})
        man = {name: values[i] for name, values in men.covariates.items()}
        forecast = fit.predict(rows[rows.time <= 1], man, last_negative=1, now=1, seed=SEED)
        assert risk == pytest.approx(forecast.cumulative_incidence([3])["mean"].item(), abs=0.004)

    with mock.patch.object(following, "follow", wraps=following.follow) as loop:
        schedule_outcomes(Forecaster.of(planner, 32, np.random.default_rng(0)), men, {"rule": PAPER_RULE})
    np.testing.assert_allclose(loop.call_args.args[1].markers[0].basis, fit.basis(psa.time, "psa"))


@pytest.mark.parametrize("model", ["icjm1", "mcicjm75"])
def test_batched_loop_takes_the_public_apis_decisions(men, model):
    forecaster = replace(FORECASTER, parameters=published_parameters(model))
    [done] = follow(forecaster, men.histories, [PAPER_RULE])
    psa, agreed = men.histories.markers[0], []
    for i in range(5):
        rows = pd.DataFrame({"time": psa.time[i], "psa": untransform("log2p1", psa.value[i])})
        man = {name: values[i] for name, values in men.covariates.items()}
        for visit, now in list(enumerate(CLINIC_VISITS))[1:]:
            negative = CLINIC_VISITS[:visit][done[i, :visit]]
            forecast = icjm.published(model).predict(
                rows[rows.time <= now], man, negative_tests=negative, now=now, seed=1
            )
            agreed.append(
                (icjm.plan_schedule(forecast, CLINIC_VISITS, 1.5).times[0] == now) == done[i, visit]
            )
    assert np.mean(agreed) >= 0.98  # near-equal schedules can swap
    assert done[:5, 1:-1].sum() >= 10


def with_values(histories, number, where, value):
    markers = list(histories.markers)
    markers[number] = replace(markers[number], value=np.where(where, value, markers[number].value))
    return replace(histories, markers=tuple(markers))


def test_no_plan_sees_a_later_measurement(men):
    changed = with_values(men.histories, 0, men.visit_times > 4, men.visit_times)
    first, second = (follow(FORECASTER, histories, [PAPER_RULE])[0] for histories in (men.histories, changed))
    np.testing.assert_array_equal(first[:, CLINIC_VISITS <= 4], second[:, CLINIC_VISITS <= 4])
    assert (first != second).any()


def test_no_plan_sees_the_cores_of_a_biopsy_not_done():
    truth, rng = draws_of(icjm.published("icjm2")), np.random.default_rng(2)
    men, forecaster, rule = (
        draw_patients(truth, 8, rng),
        Forecaster.of(truth, 256, rng),
        [Rule("cost", delay_price=5)],
    )
    done = follow(forecaster, men.histories, rule)[0]
    biopsied = np.array(
        [
            np.isin((4 * times).round() / 4, CLINIC_VISITS[row])
            for times, row in zip(men.visit_times, done, strict=True)
        ]
    )
    np.testing.assert_array_equal(
        follow(forecaster, with_values(men.histories, 1, ~biopsied, 12), rule)[0], done
    )
    assert (follow(forecaster, with_values(men.histories, 1, biopsied, 9), rule)[0] != done).any()


@pytest.mark.parametrize("model", ["icjm1", "icjm2"])
def test_rules_followed_together_act_as_they_do_alone(model):
    truth, rng = published_parameters(model), np.random.default_rng(SEED)
    histories, forecaster = draw_patients(truth, 12, rng).histories, Forecaster.of(truth, 256, rng)
    rules = [Rule("cost", delay_price=3), Rule("cost", delay_price=12)]
    alone = np.concatenate([follow(forecaster, histories, [rule]) for rule in rules])
    assert np.mean(follow(forecaster, histories, rules) == alone) > 0.99


def test_counts_include_entry_and_run_to_detection_or_leaving(men):
    times = {"primary_time": [2.3, 9.9, 7], "competing_time": [2.4, 20, 4.5], "censoring_time": [9, 10.1, 8]}
    test = replace(men.take(np.arange(3)), **{name: np.array(values) for name, values in times.items()})
    found = schedule_outcomes(FORECASTER, test, {"personalised": PAPER_RULE})
    assert found["progressed"].tolist() == [True, True, False]
    assert (found["pass"]["biopsies"].tolist(), found["annual"]["biopsies"].tolist()) == (
        [4, 7, 4],
        [4, 11, 5],
    )
    np.testing.assert_allclose([found["pass"]["delay"], found["annual"]["delay"]], [[1.7, 0.1], [0.7, 0.1]])


def test_test_set_has_its_three_kinds():
    men = draw_test_patients(TRUTH, np.random.default_rng(SEED))
    first = np.argmin([men.primary_time, men.competing_time, men.censoring_time], axis=0)
    assert np.bincount(first).tolist() == [100, 30, 70]
    assert men.primary_time[first == 0].max() < 10


@pytest.mark.parametrize("model", ["icjm1", "mcicjm75"])
def test_scoring_by_true_curves_equals_counting_with_drawn_times(model):
    truth = published_parameters(model)
    men, planned = (
        draw_patients(truth, 30_000, np.random.default_rng(SEED)),
        np.isin(CLINIC_VISITS, [0, 1, 4, 6, 10]),
    )
    positive = planned & (men.primary_time[:, None] <= CLINIC_VISITS) & ~men.would_miss[:, CLINIC.measured]
    detection = np.where(positive, CLINIC_VISITS, 10).min(axis=1)
    curves = Truth.of(truth, men.histories.covariates, men.coefficients, CLINIC)
    for yardstick in ("everyone", "with_dropout", "progressed"):
        end = (
            np.minimum.reduce([detection, men.competing_time, men.censoring_time])
            if yardstick == "with_dropout"
            else detection
        )
        progressed = men.primary_time <= end
        biopsies = np.sum(planned & (end[:, None] >= CLINIC_VISITS), axis=1) - 1
        delay, found = (end - men.primary_time)[progressed], curves.totals(planned[None, None], yardstick)
        counted = biopsies[progressed] if yardstick == "progressed" else biopsies
        assert found["biopsies"] / found["counted"] == pytest.approx(counted.mean(), abs=0.035)
        assert found["delay"] / found["risk"] == pytest.approx(delay.mean(), abs=0.05)
        assert found["late"] / found["risk"] == pytest.approx(np.mean(delay > 3), abs=0.012)
        assert found["squared"] / found["risk"] == pytest.approx(np.mean(delay**2), rel=0.05)


def test_scoring_from_a_negative_test_equals_counting_the_men_who_had_one():
    truth, planned = published_parameters("prias"), np.isin(CLINIC_VISITS, [0, 1, 4, 6, 10])
    men = draw_patients(truth, 20_000, np.random.default_rng(SEED), visits=CLINIC_VISITS)
    men = men.take(np.flatnonzero(men.primary_time > 1))
    curves = Truth.of(truth, men.histories.covariates, men.coefficients, CLINIC).given_negative(1)
    found, later = curves.totals(planned[None, None], "everyone"), np.array([4, 6, 10])
    first = np.searchsorted(later, men.primary_time).clip(max=2)
    delay = (later[first] - men.primary_time)[men.primary_time <= 10]
    assert found["biopsies"] == pytest.approx(np.mean(first + 1), abs=0.02)
    assert found["delay"] / found["risk"] == pytest.approx(delay.mean(), abs=0.05)


@pytest.mark.parametrize("denominator", [True, False])
def test_released_planner_equals_its_description_draw_by_draw(men, denominator):
    """Against plain loops over 40 draws of each man's effects, with his last biopsy at year 2."""
    rng, grid = np.random.default_rng(SEED), CLINIC.grid
    cumulative = CumulativeHazard(TRUTH, 0, grid)(
        men.histories.covariates, men.coefficients + rng.normal(0, 0.3, (12, 1, 4, 40))
    )
    weights = np.full((12, 1, 40), 1 / 40)
    outlooks = Outlooks(TRUTH, men.histories, np.tile(grid, (12, 1)), cumulative, weights, None)
    for visit in (6, 9, 12):
        done = np.tile(np.isin(np.arange(visit), [0, 4]), (12, 1))
        found = ReleasedPlanner(denominator)(Known(outlooks, np.arange(12), done, 0 * done, 0))
        for i in range(3):
            s = np.exp(-cumulative[:, i, 0])
            weights, risk, best = s[8] / s[8].sum(), (1 - s / s[8]).clip(0), []
            for threshold in THRESHOLDS:
                places = [8]
                for b in range(2 * visit, 40, 2):
                    a = places[-1]
                    restarted = (
                        risk[b] if a == 8 else (risk[b] - risk[a]) / (s[a] if denominator else s[a] / s[8])
                    )
                    places += [b] * int(restarted @ weights >= threshold)
                shape = (risk / risk[-1]) @ weights
                biopsies = sum(1 - shape[a] for a in places)
                delay = sum(
                    simpson(shape[a : b + 1] - shape[a], dx=0.25)
                    for a, b in itertools.pairwise([*places, 40])
                )
                best.append((max(delay - 1.5, 0), np.hypot(biopsies - 1, delay), 2 * visit in places))
            assert found[i] == min(best)[2]


def test_expected_shares_are_those_of_two_independent_simulators():
    assert claims.expected_shares().expected[0] == pytest.approx(27.94, abs=0.08)


def test_a_fit_that_falls_short_is_kept_and_counted(monkeypatch, reference_cohort):
    found = []
    for most in (sampling.MOST_DRAWS, 20):
        monkeypatch.setattr(sampling, "MOST_DRAWS", most)
        fit = study_fit(reference_cohort, TRUTH.design.spec, np.random.default_rng(SEED), False, 1)
        found.append({"settings": {}, "replicate": 0} | replicate.about(fit))
    assert [each["diagnostics"]["converged"] for each in found] == [True, False]
    assert summary.convergence_table({"all": found})[["fits", "still_short"]].to_numpy().tolist() == [[2, 1]]


def test_a_users_protocol_is_scored_and_personalising_beats_it():
    table = icjm.compare_policies(
        icjm.published("icjm1"), [1, 2, 4, 6, 8, 10], SEED, patients=160, progress=False
    )
    rows = table.query("yardstick == 'everyone'").set_index(["policy", "setting"])
    men = draw_patients(TRUTH, 20_000, np.random.default_rng(SEED))
    protocol, counted = (
        rows.loc["protocol", "fixed"],
        np.searchsorted([0, 1, 2, 4, 6, 8], men.primary_time).mean(),
    )
    assert protocol.mean_biopsies == pytest.approx(counted, abs=0.3)
    level = rows.xs("at the delay of protocol", level="setting").mean_biopsies
    assert level.true_curve < level.cost < level.best_fixed < protocol.mean_biopsies
    assert list(table.yardstick.unique()) == ["everyone", "with_dropout", "progressed"]


def test_schemes_share_their_patients():
    paper, clinic = (
        json.loads(Job(simulation, 0, {"scheme": scheme, "truth": "icjm1", "seed": 1, "tiny": True}).run())
        for scheme in ("paper", "clinic")
    )
    assert paper["schedules"]["pass"] == clinic["schedules"]["pass"]
    assert paper["status_shares"][1] > clinic["status_shares"][1]


def test_percent_saved_is_a_mean_of_ratios():
    def result(replicate, personalised):
        fixed = {"biopsies": [2, 8, 4], "delay": [1, 2]}
        outcomes = {"progressed": [True, True, False], "pass": fixed, "annual": fixed}
        outcomes["personalised"] = {"biopsies": personalised, "delay": [1, 4]}
        return {"replicate": replicate, "settings": {"scheme": "paper"}, "schedules": outcomes}

    table = notebook_names("07_simulation", "summary")["study_summary"](
        [result(0, [2, 2, 1]), result(1, [1, 2, 1])]
    )
    assert list(table) == ["scheme", "group", "schedule", "measure", "estimate", "mcse", "replicates"]
    rows = table.set_index(["group", "schedule", "measure"]).sort_index()[["estimate", "mcse"]]
    assert rows.loc["progressed", "pass", "percent_saved"].tolist() == [50, 12.5]  # 37.5 and 62.5
    assert rows.loc["not_progressed", "annual", "biopsies_saved"].tolist() == [3, 0]
    assert rows.loc["progressed", "personalised", "median_delay"].estimate == 2.5


def test_frontier_errors_are_paired_and_interpolation_is_exact_on_a_hyperbola():
    def result(scale):
        points = [("threshold", "delay weight 1", 4, 1), ("cost", "a", 6, 0.5), ("cost", "b", 1.5, 2)]
        points += [("best_fixed", "a", 8, 0.5), ("best_fixed", "b", 2, 2)]
        return {
            "scores": [
                ONE_YARDSTICK
                | {"policy": p, "setting": s, "biopsies": scale * b, "delay": d / 2, "risk": 0.5}
                for p, s, b, d in points
            ]
        }

    results = [result(scale) for scale in (0.9, 1, 1.1)]
    rule = frontier_table(results).iloc[0]
    assert (rule.mean_biopsies, rule.mean_biopsies_mcse, rule.percent_saved_mcse) == pytest.approx(
        (4, 0.4 / np.sqrt(3), 0)
    )
    equal = equal_delay_table(results, [("cost", "best_fixed")]).iloc[0]
    assert (equal.biopsies, equal.percent_saved, equal.percent_saved_mcse) == pytest.approx((3, 25, 0))


def test_fits_with_different_delays_are_compared_within_each():
    """Each fit's rule lies on the fixed frontier, 4 / delay. Pooled, it seems to lose."""

    def result(delay):
        points = [("threshold", "delay weight 1", delay), ("best_fixed", "a", 0.4), ("best_fixed", "b", 3)]
        return {
            "scores": [
                ONE_YARDSTICK | {"policy": p, "setting": s, "biopsies": 4 / d, "delay": d, "risk": 1}
                for p, s, d in points
            ]
        }

    results, pairs = [result(0.5), result(2)], [("threshold", "best_fixed")]
    assert equal_delay_table(results, pairs, within_each=True).percent_saved.item() == pytest.approx(0)
    assert equal_delay_table(results, pairs).percent_saved.item() == pytest.approx(100 * (1 - 5 / 3.2))


def test_a_replicate_fits_by_the_public_call_and_the_first_checks_the_kernel(monkeypatch):
    calls = {name: mock.Mock(wraps=getattr(icjm, name)) for name in ("fit_model", "pymc_model")}
    for name, call in calls.items():
        assert getattr(replicate, name) is getattr(icjm, name)
        monkeypatch.setattr(replicate, name, call)
    monkeypatch.setattr(replicate, "_checked", set())
    for number in (1, 0, 0):
        replicate.simulation(number, "paper", "icjm1", SEED, tiny=True, weaker_prior=True)
    assert [call.call_count for call in calls.values()] == [3, 1]
