import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, SEED, fit_of, psa_rows, reference
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.likelihood import marker_log_likelihood
from icjm_utils.model.parameters import CumulativeHazard
from icjm_utils.prediction.forecast import predict_window

PATIENTS = reference("prediction/patients.csv").set_index("patient_id")
CASES = [(model, patient) for model in ("icjm1", "icjm2") for patient in PATIENTS.index]


def reference_forecast(model, patient):
    man, rows = (
        PATIENTS.loc[patient],
        reference("prediction/measurements.csv").query("patient_id == @patient"),
    )
    return icjm.published(model).predict(rows, man, last_negative=man.last_negative, now=man.now, seed=SEED)


@pytest.mark.parametrize(("model", "patient"), CASES)
def test_risks_match_reference(model, patient):
    expected = reference("prediction/expected_risk.csv").query("model == @model and patient_id == @patient")
    forecast = reference_forecast(model, patient)
    np.testing.assert_allclose(forecast.risk(expected.time)["mean"], expected.risk, atol=0.015)
    np.testing.assert_allclose(
        forecast.cumulative_incidence(expected.time)["mean"], expected.cumulative_incidence, atol=0.015
    )


@pytest.mark.parametrize(("model", "patient"), CASES)
def test_schedules_match_reference(model, patient):
    expected = reference("prediction/expected_schedules.csv").query(
        "model == @model and patient_id == @patient"
    )
    forecast = reference_forecast(model, patient)
    for row in expected.itertuples():
        plan = icjm.evaluate_schedule(forecast, [float(time) for time in row.times.split()])
        assert (plan.expected_biopsies, plan.expected_delay) == pytest.approx(
            (row.expected_biopsies, row.expected_delay), abs=0.04
        )
        if row.schedule == "best_threshold":
            best = icjm.plan_schedule(forecast, np.arange(0, 10.1, 0.5), max_delay=1.5)
            assert best.loss == pytest.approx(
                np.hypot(row.expected_biopsies - 1, row.expected_delay), abs=0.04
            )


def test_constant_hazards_give_the_closed_forms():
    truth, (a, b) = draws_of(icjm.published("icjm1")), (0.2, 0.1)
    flat = replace(truth, baseline=np.log([[[a], [b]]]) * np.ones(12), log_hazard_ratio=np.zeros((1, 2, 3)))
    forecast = fit_of(flat).predict(None, MAN, last_negative=1, now=3, seed=SEED)
    times = np.array([7.0, 0.5, 2, 3])
    np.testing.assert_allclose(forecast.risk(times)["mean"], 1 - np.exp(-a * (times - 1).clip(0)))
    by_now = 1 - np.exp(-a * (times.clip(1, 3) - 1))
    expected = by_now + (1 - by_now) * a / (a + b) * (1 - np.exp(-(a + b) * (times - 3).clip(0)))
    np.testing.assert_allclose(forecast.cumulative_incidence(times)["mean"], expected, atol=1e-4)
    window = predict_window(forecast._forecaster, forecast._history, 2, 4)
    assert window.item() == pytest.approx(a / (a + b) * (1 - np.exp(-2 * (a + b))), abs=1e-4)


@pytest.mark.parametrize(
    ("times", "values", "last_negative"),
    [
        ([0, 0.5, 1], [5, 5, 14], 1),
        ([0, 0.1, 2, 2.1], [4, 4, 3, 12], 0),
        ([0, 2], [3, 15], 2),
        ([0, 1, 2], [4, 8, 16], 2),
        ([], [], 8),
    ],
    ids=["last value outlying", "two modes", "two distant values", "fast rise yet negative", "only survival"],
)
def test_awkward_histories_match_brute_force(times, values, last_negative):
    """Against a million draws from the prior, weighted by the likelihood."""
    fit, now = icjm.published("icjm1"), max([last_negative, *times])
    forecast = fit.predict(psa_rows(times, values), MAN, last_negative=last_negative, now=now, seed=SEED)
    truth, history, rng = draws_of(fit), forecast._history, np.random.default_rng(SEED)
    hazard = CumulativeHazard(truth, 0, np.arange(0, now + 2.01, 0.1).round(6))
    log_weights, risks = [], []
    for _ in range(20):
        coefficients = truth.draw_coefficients(history.fixed, rng, 50_000)
        before, after = hazard(history.covariates, coefficients)[[10 * last_negative, -1], 0, 0]
        log_weights.append(marker_log_likelihood(truth, history, coefficients)[0, 0] - before)
        risks.append(1 - np.exp(before - after))
    weights, risks = softmax(np.concatenate(log_weights)), np.concatenate(risks)
    band = np.quantile(risks, [0.025, 0.975], weights=weights, method="inverted_cdf")
    found = forecast.risk([now + 2]).iloc[0]
    assert found["mean"] == pytest.approx(weights @ risks, abs=0.015)
    assert [found.lower, found.upper] == pytest.approx(band, abs=0.04)


def test_parameter_draws_count_equally_however_well_they_explain_the_patient():
    truth = draws_of(icjm.published("icjm1"))
    both = replace(truth.take([0, 0]), baseline=truth.baseline + np.array([0, 2])[:, None, None])
    risks = [
        fit_of(draws).predict(None, MAN, last_negative=5, now=5, seed=SEED).risk([7])["mean"].item()
        for draws in (both, both.take([0]), both.take([1]))
    ]
    assert risks[0] == pytest.approx(np.mean(risks[1:]), abs=0.005)


def test_monte_carlo_error_covers_the_spread_over_seeds(reference_fit):
    for fit in (reference_fit, icjm.published("icjm1")):
        forecasts = [
            fit.predict(psa_rows([0, 1], [5, 7]), MAN, last_negative=1, now=1, seed=seed)
            for seed in range(10)
        ]
        spread = np.std([forecast.risk([5])["mean"].item() for forecast in forecasts])
        assert 0 < spread < forecasts[0].monte_carlo_error([5]).item() < 0.01


def test_trajectory_follows_many_measurements():
    times = np.linspace(0, 4, 40)
    forecast = icjm.published("icjm1").predict(
        psa_rows(times, np.full(40, 7.0)), MAN, last_negative=4, now=4, seed=1
    )
    band = forecast.trajectory("psa", [2]).iloc[0]
    assert 6.5 < band.lower < 7 < band.upper < 7.5


@given(
    model=st.sampled_from(["icjm1", "icjm2"]),
    rows=st.lists(st.tuples(st.floats(0, 1), st.floats(0, 80), st.integers(0, 12)), max_size=8),
    now=st.floats(0, 9),
    share=st.floats(0, 1),
    times=st.lists(st.floats(0, 20), min_size=1, max_size=12),
)
def test_risk_is_monotone_and_bounded(model, rows, now, share, times):
    table = pd.DataFrame(rows, columns=["time", "psa", "positive_cores"]).assign(total_cores=12)
    table = table.groupby(table.time * now).head(3)  # more at one time are taken for several patients
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        forecast = icjm.published(model).predict(
            table.assign(time=table.time * now), MAN, last_negative=now * share, now=now, seed=1
        )
        bands = forecast.risk(sorted(times)), forecast.cumulative_incidence(sorted(times))
    for band in bands:
        values = band[["mean", "lower", "upper"]].to_numpy()
        assert ((values >= 0) & (values <= 1)).all()
        assert (np.diff(values, axis=0) >= -1e-12).all()
        assert (band.lower <= band.upper).all()


def risk_of(rows, covariates=MAN, model="icjm1", time=5, **when):
    return (
        icjm.published(model)
        .predict(rows, covariates, **{"last_negative": 1, "now": 2, "seed": 1} | when)
        .risk([time])
    )


def test_row_order_and_later_rows_change_nothing():
    rows = psa_rows([0, 1, 1, 2], [4, 5, 6, 7])
    pd.testing.assert_frame_equal(risk_of(rows), risk_of(rows[::-1]), check_exact=True)
    with pytest.warns(icjm.DataWarning, match="1 row before entry and 2 after now") as caught:
        found = risk_of(pd.concat([psa_rows([3, -1, 2.01], [50, 9, 9]), rows]))
    assert len(caught) == 1
    pd.testing.assert_frame_equal(risk_of(rows), found, check_exact=True)


def test_a_marker_may_be_absent():
    rows = psa_rows([0, 1], [4, 5])
    with pytest.warns(icjm.DataWarning, match="no column 'positive_cores'"):
        absent = risk_of(rows, model="icjm2")
    pd.testing.assert_frame_equal(
        absent, risk_of(rows.assign(positive_cores=np.nan, total_cores=None), model="icjm2")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": psa_rows([0], [500])}, "Far outside.*psa = 500"),
        ({"rows": None, "covariates": MAN | {"age": 640}}, "Far outside.*age = 640"),
        ({"rows": None, "time": 13}, "past the last knot"),
    ],
)
def test_extrapolation_warns(arguments, message):
    with pytest.warns(icjm.DataWarning, match=message):
        risk_of(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": {"age": 60}}, "psa_density"),
        ({"covariates": MAN | {"age": None}}, "'age': the covariate is missing"),
        ({"covariates": MAN | {"age": "old"}}, "'old' is not a number"),
        ({"covariates": MAN | {"psa_density": 0}}, "domain of the log"),
        ({"rows": psa_rows([0, 1], [4, -99])}, "row 2.*-99 is outside"),
        ({"rows": psa_rows([0, 1], ["4", ">100"])}, "row 2.*'>100' is not a number"),
        ({"rows": psa_rows([0, 365], [4, 5])}, "look like days"),
        ({"rows": pd.DataFrame({"time": [0], "pas": [4]})}, "'psa': there is no such column"),
        ({"rows": psa_rows([0, 1], [4, 5]).assign(patient_id=["a", "b"])}, "one patient"),
        (
            {"rows": psa_rows([0], [4]).assign(positive_cores=13, total_cores=12), "model": "icjm2"},
            "more than total_cores",
        ),
        ({"last_negative": 3}, "after now"),
        ({"now": 730}, "now is 730"),
        ({"time": np.nan}, "times is"),
    ],
)
def test_bad_history_is_named(arguments, message):
    with pytest.raises(icjm.InputError, match=message):
        risk_of(**{"rows": None} | arguments)
