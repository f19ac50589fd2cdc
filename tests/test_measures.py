"""The measures of a validation for a table of any model's forecasts, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from conftest import SEED
from lifelines import KaplanMeierFitter
from scipy.optimize import least_squares

import icjm_utils as icjm
from icjm_utils.plot.style import stamp_of

WINDOW, COMPETING_HAZARD = 3, 0.05
QUICK = {"chains": 2, "draws": 100, "tune": 100, "progress": False}


def incidence(hazard):
    total = hazard + COMPETING_HAZARD
    return hazard / total * -np.expm1(-WINDOW * total)


def simulate(n, censoring=8):
    """Constant hazards, with a log hazard ratio of 0.7 for `x`. `risk` is the right forecast."""
    rng = np.random.default_rng(SEED)
    x = rng.normal(size=n)
    hazard = 0.1 * np.exp(0.7 * x)
    times = [
        rng.uniform(0, censoring, n),
        rng.exponential(1 / hazard),
        rng.exponential(1 / COMPETING_HAZARD, n),
    ]
    men = pd.DataFrame({"patient_id": [f"{i:05d}" for i in range(n)], "x": x, "risk": incidence(hazard)})
    men["exit_time"], men["status"] = np.min(times, axis=0).clip(max=50), np.argmin(times, axis=0)
    men["leaves"], men["competes"] = np.minimum(times[0], times[2]), times[2] < times[0]
    men["case"] = (times[1] < times[2]) & (times[1] <= WINDOW)
    men["site"] = np.where(np.arange(n) < 12, "tiny", rng.choice(["north", "south"], n))
    return men


def validated(men, risk=None, **options):
    forecasts = men[["patient_id"]].assign(landmark=0, mean=men.risk if risk is None else risk)
    cohort = icjm.Cohort(men.drop(columns="case"), None, exact_events=True)
    return icjm.validate(forecasts, cohort, [0], WINDOW, SEED, **{"weights": "censoring"} | options)


def measures(result):
    return result.accuracy.set_index("measure")


def cloglog(risk):
    return np.log(-np.log1p(-risk))


def test_each_measure_is_its_definition_under_censoring_weights():
    men = simulate(600)
    result, risk = validated(men), men.risk.to_numpy()
    staying = (
        KaplanMeierFitter().fit(men.exit_time, men.status == 0).predict(men.exit_time.clip(upper=WINDOW))
    )
    weight = ((men.status > 0) | (men.exit_time >= WINDOW)).to_numpy() / staying.to_numpy()
    case = ((men.status == 1) & (men.exit_time <= WINDOW)).to_numpy()

    def fitted(linear, start):
        return least_squares(lambda b: np.sqrt(weight) * (case + np.expm1(-np.exp(linear(b)))), start).x

    share, brier = np.average(case, weights=weight), np.average((case - risk) ** 2, weights=weight)
    expected = {
        "brier": brier,
        "scaled_brier": 1 - brier / (share * (1 - share)),
        "calibration_intercept": fitted(lambda b: b[0] + cloglog(risk), [0])[0],
        "calibration_slope": fitted(lambda b: b[0] + b[1] * cloglog(risk), [0, 1])[1],
    }
    np.testing.assert_allclose(measures(result).estimate[list(expected)], list(expected.values()), atol=2e-3)
    assert list(result.net_benefit) == ["landmark", "threshold", "strategy", "estimate", "lower", "upper"]
    benefit = result.net_benefit.pivot(index="threshold", columns="strategy", values="estimate")
    np.testing.assert_allclose(benefit.index, np.arange(1, 100) / 100)
    for threshold, row in benefit.iterrows():
        gain = case - ~case * threshold / (1 - threshold)
        expected = [np.average(tested * gain, weights=weight) for tested in (risk > threshold, 1, 0)]
        np.testing.assert_allclose(row[["model", "all", "none"]], expected, atol=1e-9)
    # Tests avoided, less the missed cases at their exchange rate: three tests each at a threshold of 25%.
    avoided = 100 * np.average((risk <= 0.25) * (~case - 3 * case), weights=weight)
    assert result.tests_avoided.query("threshold == 0.25").estimate.item() == pytest.approx(avoided)


def test_the_right_forecast_is_calibrated_and_doubled_log_ratios_halve_the_slope():
    men = simulate(20_000)
    right, doubled = validated(men), validated(men, incidence(0.1 * np.exp(1.4 * men.x)))
    assert measures(right).estimate["calibration_slope"] == pytest.approx(1, abs=0.09)
    assert measures(right).estimate["calibration_intercept"] == pytest.approx(0, abs=0.06)
    assert measures(doubled).estimate["calibration_slope"] == pytest.approx(0.5, abs=0.06)
    curve = right.calibration_curve
    assert (abs(curve.observed - curve.predicted) < curve.upper - curve.lower).all()


def test_an_interval_without_censoring_has_the_textbook_width():
    men = simulate(2000, censoring=1e9)
    with pytest.warns(icjm.DataWarning, match="Nobody is censored"):
        row = measures(validated(men)).loc["brier"]
    assert row.upper - row.lower == pytest.approx(3.92 * ((men.case - men.risk) ** 2).sem(), rel=0.17)


@pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
def test_a_table_is_validated_under_interval_censoring_with_no_markers():
    men = simulate(1500)
    exact = measures(validated(men))
    # Tests are 0.8 years apart. An onset is found only if the next one comes before he leaves.
    last_negative = np.floor(men.exit_time / 0.8) * 0.8
    seen = (men.status == 1) & (last_negative + 0.8 <= men.leaves)
    patients = men[["patient_id"]].assign(
        last_negative=last_negative,
        exit_time=np.where(seen, last_negative + 0.8, men.leaves),
        status=np.where(seen, 1, 2 * men.competes),
    )
    cohort, forecasts = icjm.Cohort(patients, None), men.assign(landmark=0, mean=men.risk)
    found = measures(icjm.validate(forecasts, cohort, [0], WINDOW, SEED, **QUICK))
    assert (abs(found.estimate - exact.estimate) < 0.6 * (found.upper - found.lower)).all()
    with pytest.raises(icjm.InputError, match=r"interval-censored\. Use weights='model'"):
        icjm.validate(forecasts, cohort, [0], WINDOW, weights="censoring")


def test_a_group_is_scored_as_its_own_cohort_unless_it_is_too_small():
    men = simulate(800)
    with pytest.warns(icjm.DataWarning, match="'tiny' has too few cases"):
        result = validated(men, by="site")
    for table in (
        result.accuracy,
        result.net_benefit,
        result.calibration,
        result.landmarks,
        result.forecasts,
    ):
        assert list(table.group.unique()) == ["everyone", "north", "south", "tiny"]
    by_group = result.accuracy.groupby("group").estimate
    assert by_group.get_group("tiny").isna().all()
    np.testing.assert_allclose(
        by_group.get_group("north"), validated(men[men.site == "north"]).accuracy.estimate, atol=1e-6
    )
    for draw in (icjm.plot.accuracy, icjm.plot.calibration, icjm.plot.net_benefit):
        assert stamp_of(draw(result, "north")).endswith("group: north")
        assert draw(result, "tiny")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(icjm.InputError, match="Did you mean 'site'"):
        validated(men, by="sites")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.replace("00003", "stranger"), "'stranger'.*unknown in the cohort"),
        (lambda table: table.drop(3), r"missing for 1 patient.*'00003'"),
        (lambda table: table.assign(mean=table["mean"].mask(table.index == 3)), "missing for 1 patient"),
        (lambda table: pd.concat([table, table[3:4]]), "'00003'.*repeated at the landmark 0"),
        (lambda table: table.assign(landmark=1), "no row for the landmark 0"),
        (lambda table: table.assign(mean=100 * table["mean"]), "percentages.*Divide by 100"),
        (lambda table: table.drop(columns="mean"), "'mean': there is no such column"),
    ],
)
def test_a_table_that_does_not_match_names_the_cause(spoil, message):
    men = simulate(50)
    forecasts = spoil(men[["patient_id"]].assign(landmark=0, mean=men.risk))
    with pytest.raises(icjm.InputError, match=message):
        icjm.validate(forecasts, icjm.Cohort(men, None, exact_events=True), [0], WINDOW, weights="censoring")


def test_forecasts_of_zero_and_one_give_no_silent_nan():
    men = simulate(300)
    result = validated(men, np.r_[0, 1, 0, 1, men.risk[4:]])
    assert np.isfinite(result.accuracy[["estimate", "lower", "upper"]]).all(axis=None)
    with pytest.warns(icjm.DataWarning, match="cannot be estimated"):
        validated(men, 0.0)
