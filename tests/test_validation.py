"""Forecasts for a cohort, their measures, leaving patients out, and recalibration."""

import signal
import threading
import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE, ROOT, SEED, fit_of, quick_fit, reference
from models import LINE
from rough import rough
from scipy.special import logsumexp
from scipy.stats import kstest, mannwhitneyu

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.fit.fit import draws_of
from icjm_utils.inference import baselines
from icjm_utils.inference.kernel.target import prepared
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run, sample
from icjm_utils.model.data import Events, arrays_of
from icjm_utils.model.parameters import VARIABLES
from icjm_utils.model.results import Results
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.prediction.effects import Forecaster, marginal_by_draw
from icjm_utils.prediction.forecast import predict_window
from icjm_utils.validation.predictive import Fitted, check_events
from icjm_utils.validation.result import Scorer
from icjm_utils.validation.weights import Censored, Weights, model_weights, true_weights

PUBLISHED = icjm.published("icjm1")
TRUTH = draws_of(PUBLISHED)
PLAIN = icjm.read_cohort(ROOT / "tests/cases/plain")
MODEL = {"markers": {"y": {"family": "gaussian", "time": LINE}}, "hazard": {"covariates": ["arm"]}}
QUICK = {"chains": 2, "draws": 100, "tune": 100, "progress": False}
short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


def test_known_outcomes_give_the_textbook_measures():
    rng = np.random.default_rng(SEED)
    risk = rng.integers(1, 10, 200) / 10
    case = rng.random(200) < risk
    found = Scorer(risk).accuracy(Weights(np.ones(200), 1.0 * case))
    assert found["auc"] == pytest.approx(
        mannwhitneyu(risk[case], risk[~case]).statistic / case.sum() / (~case).sum()
    )
    assert found["brier"] == pytest.approx(np.mean((case - risk) ** 2))
    assert found["log_score"] == pytest.approx(-np.log(np.where(case, risk, 1 - risk)).mean())
    assert found["observed_expected"] == pytest.approx(case.sum() / risk.sum())
    assert found["scaled_brier"] == pytest.approx(1 - found["brier"] / case.var())
    exact = Scorer(risk).sums(Weights(np.ones(200), risk))
    np.testing.assert_allclose(exact["predicted"], exact["observed"])


def test_weighted_auc_equals_the_sum_over_all_pairs():
    risk, at_risk, share = np.random.default_rng(SEED).random((3, 60)).round(1)
    pairs = np.outer(at_risk * share, at_risk * (1 - share)) * (1 - np.eye(60))
    expected = np.sum(pairs * (np.sign(risk[:, None] - risk) + 1) / 2) / pairs.sum()
    assert Scorer(risk).accuracy(Weights(at_risk, at_risk * share))["auc"] == pytest.approx(expected)


def test_weights_under_constant_hazards_have_closed_forms():
    a, b = 0.3, 0.1
    flat = replace(TRUTH, baseline=np.log([[[a], [b]]]) * np.ones(12), log_hazard_ratio=np.zeros((1, 2, 3)))

    def s(t):
        return np.exp(-a * t)

    cases = {  # for the window from 2 to 5
        (1, 6, 1): ((s(2) - s(6)) / (s(1) - s(6)), (s(2) - s(5)) / (s(1) - s(6))),
        (3, 4, 1): (1, 1),
        (4, 4, 1): (1, 1),
        (5, 5, 1): (1, 1),  # on the window's edge
        (2, 5, 1): (1, 1),
        (5, 6, 1): (1, 0),
        (6, 6, 1): (1, 0),
        (1, 3, 2): (s(1), s(1) - s(2)),
        (1, 3, 0): (s(1), s(1) - s(2) + s(2) * a / (a + b) * (1 - np.exp(-2 * (a + b)))),
        (6, 7, 0): (1, 0),
    }
    events = Events(*np.array(list(cases), dtype=float).T)
    histories = draw_patients(flat, len(cases), rng := np.random.default_rng(SEED)).histories.select(until=2)
    found = model_weights(Forecaster.of(flat, 64, rng), histories, events, [(2, 5)])[0].weights()
    np.testing.assert_allclose(np.c_[found.at_risk, found.case], list(cases.values()), atol=1e-4)


def test_weights_allow_for_disease_at_entry_and_do_not_count_the_test_at_entry():
    """Negative at years 0 and 1, and found at 4, by tests that miss half."""
    hazard, at_entry, rng = 0.3, 0.2, np.random.default_rng(SEED)
    truth = draws_of(PUBLISHED.assuming(sensitivity=0.5, present_at_entry=at_entry))
    flat = replace(truth, baseline=np.full((1, 2, 12), np.log(hazard)), log_hazard_ratio=np.zeros((1, 2, 3)))
    tests = Results(np.array([[0.0, 1, 4]]), np.zeros((1, 3), int), np.array([[False, False, True]]))
    events = Events(np.array([1.0]), np.array([4.0]), np.array([1]), tests)
    histories = draw_patients(flat, 1, rng).histories.select(until=2)
    found = model_weights(Forecaster.of(flat, 64, rng), histories, events, [(2, 5)])[0].weights()
    s1, s2, s4 = (1 - at_entry) * np.exp(-hazard * np.array([1, 2, 4]))
    expected = (s2 - s4) / ((1 - s1) / 2 + s1 - s4)
    np.testing.assert_allclose([found.at_risk, found.case], expected, atol=1e-4)


@pytest.mark.parametrize(
    "tests", [{"sensitivity": 1}, {"sensitivity": {"a": 0.5, "b": 0.9}, "present_at_entry": 0.15}]
)
def test_weights_estimate_the_true_indicators(tests):
    truth = draws_of(PUBLISHED.assuming(**tests))
    men = draw_patients(truth, 6000, rng := np.random.default_rng(SEED))
    histories, events = arrays_of(truth.design, records_of(observe(men, "clinic")))
    who = np.flatnonzero(events.exit_time > 3)
    histories, events = histories.select(who), events.select(who)
    found = model_weights(Forecaster.of(truth, 128, rng), histories, events, [(3, 6)])[0].weights()
    true = true_weights(men.primary_time[who], men.competing_time[who], 3, 6)
    for errors in (found.at_risk - true.at_risk, found.case - true.case):
        for group in (
            *(events.status == status for status in range(3)),
            histories.covariates.values[:, 0, 0] > -2,
        ):
            assert abs(errors[group].mean()) < 4 * errors[group].std() / np.sqrt(group.sum())


def test_censoring_weights_by_hand():
    found = Censored(Events(np.zeros(4), np.array([1.0, 2, 3, 9]), np.array([1, 0, 2, 0])), 5).weights()
    np.testing.assert_allclose([found.at_risk, found.case], [[1, 0, 1.5, 1.5], [1, 0, 0, 0]])


def test_cohort_forecasts_are_each_patients_own(reference_fit, reference_cohort):
    found = reference_fit.predict_cohort(reference_cohort, 2, 3, SEED, progress=False).set_index("patient_id")
    patients = reference_cohort.patients.set_index("patient_id")
    assert list(found.index) == list(patients.index[patients.exit_time > 2])
    for patient in found.index[:5]:
        rows = reference_cohort.measurements.query("patient_id == @patient and time <= 2")
        own = reference_fit.predict(
            rows, patients.loc[patient], last_negative=2, now=2, seed=SEED
        ).cumulative_incidence([5])
        assert found["mean"][patient] == pytest.approx(own["mean"].item(), abs=0.025)
        assert found.upper[patient] == pytest.approx(own.upper.item(), abs=0.12)


def test_nothing_after_the_landmark_reaches_a_cohorts_forecasts(reference_fit, reference_cohort):
    patients, rows = reference_cohort.patients, reference_cohort.measurements
    followed = patients.exit_time > 2
    patients.loc[followed, "status"] = (patients.status[followed] + 1) % 3
    patients.loc[followed, ["last_negative", "exit_time"]] += 1
    rows.loc[rows.time > 2, "psa"] = 3 * rows.psa.abs()
    cohorts = reference_cohort, icjm.Cohort(patients, rows[(rows.time <= 2) | (rows.index % 2 == 0)])
    pd.testing.assert_frame_equal(
        *(reference_fit.predict_cohort(each, 2, 3, 1, progress=False) for each in cohorts), check_exact=True
    )


@short_chains
@rough()
def test_a_held_out_patients_future_never_reaches_his_forecast():
    def risks(rows):
        result = icjm.cross_validate(
            icjm.Cohort(PLAIN.patients, rows), MODEL, [1], 3, folds=2, seed=SEED, **QUICK | {"draws": 30}
        )
        return result.forecasts.set_index("patient_id").risk

    rows, first = PLAIN.measurements, risks(PLAIN.measurements)
    patient = PLAIN.patients.patient_id[PLAIN.patients.exit_time.idxmax()]
    rows.loc[(rows.patient_id == patient) & (rows.time > 1), "y"] += 3
    second = risks(rows)
    # His own fold's fit is unchanged, and the other fold's is not.
    assert 0.3 < np.mean(first == second) < 0.7
    assert first[patient] == second[patient]


@short_chains
def test_a_riskier_centre_is_found_out_and_recalibration_mends_it(tmp_path, monkeypatch):
    monkeypatch.setattr("icjm_utils.fit.on_cohort.BASELINE_DRAWS", 50)
    published, rng = draws_of(icjm.published("icjm1")), np.random.default_rng(SEED)
    centre = replace(published, baseline=published.baseline + np.log([[2], [1]]))
    men = draw_patients(centre, 700, rng)
    cohort = observe(men, "clinic")
    result = icjm.validate(PUBLISHED, cohort, [2], 3, SEED, **QUICK)
    assert list(result.accuracy) == ["landmark", "measure", "estimate", "lower", "upper"]
    found = result.accuracy.set_index("measure")
    who = pd.Index(cohort.patients.patient_id).get_indexer(result.forecasts.patient_id)
    true = Scorer(result.forecasts.risk.to_numpy()).accuracy(
        true_weights(men.primary_time[who], men.competing_time[who], 2, 5)
    )
    for measure, value in true.items():
        assert abs(found.estimate[measure] - value) < 0.75 * (found.upper - found.lower)[measure]
    assert found.lower["observed_expected"] > 1.1
    assert 0.3 < result.landmarks.filled_in.item() < 0.8
    assert set(result.comparators.comparator) == {"covariates", "latest psa"}

    PUBLISHED.recalibrate(cohort, SEED, progress=False).save(tmp_path / "local.nc")
    local, new = draws_of(icjm.load_fit(tmp_path / "local.nc")).thin(8), draw_patients(centre, 2500, rng)
    risk = predict_window(Forecaster.of(local, 32, rng), new.histories, 2, 5)
    after = Scorer(risk).accuracy(true_weights(new.primary_time, new.competing_time, 2, 5))
    assert after["observed_expected"] == pytest.approx(1, abs=0.25)


@short_chains
def test_recalibration_keeps_all_else_and_gives_each_draw_its_own_posterior():
    """Two far-apart draws take turns, which is the hardest case. Each must get what NUTS gives it alone."""
    fit = quick_fit(PLAIN, MODEL)
    pair = draws_of(fit).mean().take([0, 0])
    pair = replace(pair, log_hazard_ratio=pair.log_hazard_ratio + np.array([0, 0.4])[:, None, None])
    found = draws_of(fit_of(pair.take(np.arange(1600) % 2)).recalibrate(PLAIN, SEED, progress=False))
    for name in set(VARIABLES) - {"baseline"}:
        np.testing.assert_array_equal(getattr(found.take([0, 1]), name), getattr(pair, name))
    for draw in (0, 1):
        problem, rng = Problem.around(pair.take([draw]), records_of(PLAIN)), np.random.default_rng(SEED)
        alone = sample(prepared(problem, rng, only=[]), Run(2, 600, 200), rng)["posterior"]["baseline"]
        mean, sd = alone.mean(["chain", "draw"]).to_numpy(), alone.std(["chain", "draw"]).to_numpy()
        assert (np.abs(found.baseline[draw::2].mean(axis=0) - mean) / sd).max() < 0.25
        np.testing.assert_allclose(found.baseline[draw::2].std(axis=0), sd, rtol=0.2)


def test_integrated_log_likelihood_matches_reference():
    expected = reference("likelihood/expected_marginal.csv").set_index("patient_id")
    found = PUBLISHED.log_likelihood(icjm.read_cohort(REFERENCE / "likelihood"), seed=SEED)
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=0.03)


@short_chains
def test_loo_agrees_with_refitting_without_each_fold():
    """Even knots and the paper's priors keep the model the same whoever is left out."""
    model = MODEL | {"priors": "paper", "hazard": {"knots": "even"}}
    patients = PLAIN.patients.head(60)
    cohort, rng = PLAIN.subset(patients.patient_id), np.random.default_rng(SEED)
    fit = quick_fit(cohort, model, draws=250, tune=150)
    found = {part: fit.loo(cohort, part, SEED, progress=False) for part in ("joint", "events")}
    expected = []
    ids = patients.patient_id.drop(patients.exit_time.idxmax())
    for fold in np.array_split(ids.to_numpy(), 15):
        others = draws_of(
            quick_fit(
                cohort.subset(patients.patient_id[~patients.patient_id.isin(fold)]),
                model,
                draws=150,
                tune=120,
            )
        )
        by_draw = marginal_by_draw(
            others, *arrays_of(others.design, records_of(cohort.subset(fold))), rng, False
        )
        joint, markers = logsumexp(by_draw, axis=-1) - np.log(len(others))
        expected.append(pd.DataFrame({"joint": joint, "events": joint - markers}, sorted(fold)))
    for part, refitted in pd.concat(expected).items():
        error = found[part].elpd_i.to_series()[refitted.index] - refitted
        # Scoring the patients in their own fit would be wrong by p, which this tolerance tells apart.
        assert abs(error.sum()) < 0.5 * found["joint"].p
        assert error.abs().median() < 0.1
    assert 0 < found["events"].p < found["joint"].p < 25


@short_chains
def test_loo_prefers_the_generating_model_and_refuses_what_is_not_comparable():
    cohort = icjm.Cohort(
        PLAIN.patients,
        PLAIN.measurements.assign(noise=np.random.default_rng(0).normal(size=len(PLAIN.measurements))),
    )
    marker = MODEL["markers"]["y"]
    others = {
        "right": {"y": marker},
        "flat": {"y": marker | {"time": LINE | {"degree": 0}}},
        "noise": {"noise": marker | {"association": []}},
    }
    fits = {
        name: quick_fit(cohort, MODEL | {"markers": markers}, draws=100, tune=100)
        for name, markers in others.items()
    }
    events, joint = (
        {name: fits[name].loo(cohort, part, SEED, progress=False) for name in names}
        for part, names in (("events", ["right", "noise"]), ("joint", fits))
    )
    with warnings.catch_warnings(action="ignore"):
        assert az.compare({name: events[name] for name in ("noise", "right")}).index[0] == "right"
        assert az.compare({name: joint[name] for name in ("flat", "right")}).index[0] == "right"
    assert "Pareto k" in str(events["right"])
    for mixed in ({"a": joint["right"], "b": joint["noise"]}, {"a": joint["right"], "b": events["right"]}):
        with pytest.raises(ValueError, match="Cannot compare"):
            az.compare(mixed)
    with pytest.raises(icjm.InputError, match="not the one that was fitted"):
        fits["right"].loo(cohort.subset(cohort.patients.patient_id[:50]))
    with pytest.raises(icjm.InputError, match="needs a posterior"):
        PUBLISHED.loo(cohort)


@short_chains
@rough()
def test_awkward_requests_name_their_cause():
    fit, patients = quick_fit(PLAIN, MODEL), PLAIN.patients
    for cohort, landmark, message in (
        (PLAIN, 30, "Nobody is followed past the landmark 30"),
        (icjm.Cohort(patients.replace("active", "new"), PLAIN.measurements), 1, "level 'new' is unseen"),
        (
            icjm.Cohort(patients, PLAIN.measurements.rename(columns={"y": "z"})),
            1,
            "'y': there is no such column",
        ),
        (
            icjm.Cohort(patients, PLAIN.measurements.assign(y=np.nan)),
            1,
            "behind the weights(.|\n)*no measurements",
        ),
    ):
        with pytest.raises(icjm.InputError, match=message):
            icjm.validate(fit, cohort, [landmark], 3, **QUICK)
    late = icjm.Cohort(
        patients.assign(status=patients.status.mask((patients.status == 1) & (patients.exit_time > 3), 0)),
        PLAIN.measurements,
    )
    with pytest.warns(icjm.DataWarning, match="No case was found.*between years 3 and 4"):
        result = icjm.validate(fit, late, [1, 3], 1, SEED, **QUICK)
    assert result.accuracy.query("measure == 'auc'").estimate.isna().tolist() == [False, True]
    assert "NOT CONVERGED" in result.label
    one_arm = PLAIN.subset(patients.patient_id[patients.arm == "active"])
    assert icjm.validate(fit, one_arm, [1], 3, SEED, **QUICK).comparators.estimate[0] == pytest.approx(0.5)


def test_aalen_johansen_without_censoring_is_a_proportion():
    time, status = np.array([0, 0, 1, 1, 1, 2, 3, 3.0]), np.array([1, 2, 1, 1, 2, 2, 1, 2])
    curves = aalen_johansen(time, status, np.array([0, 1.5, 2.5]), 0 * time)
    np.testing.assert_allclose(curves["mean"], np.array([1, 3, 3, 1, 2, 3]) / 8)
    assert ((curves.lower < curves["mean"]) & (curves["mean"] < curves.upper)).all()


def test_predictive_checks_pass_the_right_model_and_fail_a_wrong_one(reference_fit, reference_cohort):
    def inside(table):
        return table.observed.between(table.lower, table.upper).mean()

    rng, draws = np.random.default_rng(SEED), draws_of(reference_fit)
    wrong = fit_of(replace(draws, baseline=draws.baseline + 2, sigma=draws.sigma * 5))
    for fit, low, high in ((reference_fit, 0.8, 1), (wrong, 0, 0.4)):
        fitted, right = Fitted.of(fit, reference_cohort, rng), fit is reference_fit
        assert low <= inside(fitted.check_marker(0, rng)) <= high
        assert low <= inside(check_events(fit, reference_cohort, rng).query("time > 1")) <= high
        assert (kstest(fitted.marker_residuals(0, rng).residual, "norm").statistic < 0.04) == right
        assert (np.abs(fitted.event_residuals().mean(axis=1)) < 0.05).tolist() == [right, right]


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
