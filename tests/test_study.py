"""The study's logic: no plan sees the future, and its tables say what they claim."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from icjm_utils.study import fitting, summary

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run
from icjm_utils.model.design import untransform
from icjm_utils.model.simulate import draw_patients
from icjm_utils.paper.policies import score
from icjm_utils.paper.replicate import _schedules, draw_test_patients, simulation
from icjm_utils.prediction.effects import Points
from icjm_utils.report.jobs import Job
from icjm_utils.schedule.search import Rule
from icjm_utils.validation.follow import CLINIC_VISITS, FIXED, PAPER_RULE, follow
from icjm_utils.validation.frontier import equal_delay_table, frontier_table

TRUTH = draws_of(icjm.published("icjm1"))
POINTS = Points.draw(TRUTH, 2048, np.random.default_rng(0))


@pytest.fixture(scope="module")
def men():
    return draw_patients(TRUTH, 12, np.random.default_rng(1))


def test_batched_loop_takes_the_public_apis_decisions(men):
    done = follow(TRUTH, men.histories, [PAPER_RULE], POINTS)[0]
    psa, agreed = men.histories.markers[0], []
    for i in range(5):
        rows = pd.DataFrame({"time": psa.time[i], "psa": untransform("log2p1", psa.value[i])})
        man = {name: values[i] for name, values in men.covariates.items()}
        for visit, now in list(enumerate(CLINIC_VISITS))[1:]:
            last = CLINIC_VISITS[:visit][done[i, :visit]].max()
            forecast = icjm.published("icjm1").predict(
                rows[rows.time <= now], man, last_negative=last, now=now, seed=1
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
    first, second = (
        follow(TRUTH, histories, [PAPER_RULE], POINTS)[0] for histories in (men.histories, changed)
    )
    np.testing.assert_array_equal(first[:, CLINIC_VISITS <= 4], second[:, CLINIC_VISITS <= 4])
    assert (first != second).any()


def test_no_plan_sees_the_cores_of_a_biopsy_not_done():
    truth, rng = draws_of(icjm.published("icjm2")), np.random.default_rng(2)
    men, points, rule = (
        draw_patients(truth, 8, rng),
        Points.draw(truth, 256, rng),
        [Rule("cost", delay_price=5)],
    )
    done = follow(truth, men.histories, rule, points)[0]
    biopsied = np.array(
        [
            np.isin((4 * times).round() / 4, CLINIC_VISITS[row])
            for times, row in zip(men.visit_times, done, strict=True)
        ]
    )
    np.testing.assert_array_equal(
        follow(truth, with_values(men.histories, 1, ~biopsied, 12), rule, points)[0], done
    )
    assert (follow(truth, with_values(men.histories, 1, biopsied, 9), rule, points)[0] != done).any()


def test_rules_followed_together_act_as_they_do_alone(men):
    rules = [Rule("cost", delay_price=3), Rule("cost", delay_price=12)]
    alone = np.concatenate([follow(TRUTH, men.histories, [rule], POINTS) for rule in rules])
    assert np.mean(follow(TRUTH, men.histories, rules, POINTS) == alone) > 0.98


def test_counts_include_entry_and_run_to_detection_or_leaving(men):
    times = {"primary_time": [2.3, 9.9, 7], "competing_time": [2.4, 20, 4.5], "censoring_time": [9, 10.1, 8]}
    found = _schedules(
        TRUTH, replace(men.take(np.arange(3)), **{k: np.array(v) for k, v in times.items()}), POINTS
    )
    assert found["progressed"].tolist() == [True, True, False]
    assert (found["pass"]["biopsies"].tolist(), found["annual"]["biopsies"].tolist()) == (
        [4, 7, 4],
        [4, 11, 5],
    )
    np.testing.assert_allclose([found["pass"]["delay"], found["annual"]["delay"]], [[1.7, 0.1], [0.7, 0.1]])


def test_test_set_has_its_three_kinds():
    men = draw_test_patients(TRUTH, (100, 30, 70), np.random.default_rng(1))
    first = np.argmin([men.primary_time, men.competing_time, men.censoring_time], axis=0)
    assert np.bincount(first).tolist() == [100, 30, 70]
    assert men.primary_time[first == 0].max() < 10


def test_scoring_by_true_curves_equals_counting_with_drawn_times():
    men = draw_patients(TRUTH, 20_000, np.random.default_rng(3))
    [found], years = score(TRUTH, men, {("pass", ""): FIXED["pass"]}), CLINIC_VISITS[FIXED["pass"]]
    place = np.searchsorted(years, men.primary_time)
    progressed = place < len(years)
    assert found["biopsies"] == pytest.approx(place.clip(max=6).mean(), abs=0.03)
    assert found["delay"] / found["risk"] == pytest.approx(
        np.mean(years[place[progressed]] - men.primary_time[progressed]), abs=0.02
    )


def test_a_short_fit_is_sampled_again_and_a_failure_is_counted(monkeypatch, reference_cohort):
    problem, short = Problem.of(reference_cohort, TRUTH.design.spec), Run(2, 20, 50, 1)
    found = []
    for runs in ((short, Run(2, 1000, 300, 1), short), (short, short)):
        monkeypatch.setattr(fitting, "RUNS", runs)
        found.append(fitting.fit_until_converged(problem, np.random.default_rng(1), tiny=False).diagnostics)
    assert [(each["attempts"], each["converged"]) for each in found] == [(2, True), (2, False)]
    table = summary.convergence_table(pd.DataFrame(found).assign(scheme="paper"), ["scheme"])
    assert table[["fits", "sampled_again", "still_short"]].to_numpy().tolist() == [[2, 2, 1]]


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

    table = summary.study_summary([result(0, [2, 2, 1]), result(1, [1, 2, 1])])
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
                {"policy": p, "setting": s, "biopsies": scale * b, "delay": d / 2, "risk": 0.5}
                for p, s, b, d in points
            ]
        }

    results = [result(scale) for scale in (0.9, 1, 1.1)]
    rule = frontier_table(results).iloc[0]
    assert (rule.mean_biopsies, rule.mean_biopsies_mcse, rule.extra_biopsies_mcse) == pytest.approx(
        (4, 0.4 / np.sqrt(3), 0)
    )
    equal = equal_delay_table(results, [("cost", "best_fixed")]).iloc[0]
    assert (equal.biopsies, equal.percent_saved, equal.percent_saved_mcse) == pytest.approx((3, 25, 0))
