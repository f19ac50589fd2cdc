"""The Aalen-Johansen curves and their bands, with and without late entry."""

import numpy as np
import pandas as pd
import pytest
from conftest import SEED
from lifelines import AalenJohansenFitter

import icjm_utils as icjm
from icjm_utils.cohort.describe import aalen_johansen, years_with_enough
from icjm_utils.validation.predictive import check_events


@pytest.mark.filterwarnings("ignore:::lifelines", "ignore::RuntimeWarning")
@pytest.mark.parametrize("late", [0, 0.5])
def test_the_curve_and_its_band_are_those_of_lifelines(late):
    rng = np.random.default_rng(SEED)
    joined = late * rng.random(200) * (rng.random(200) < 0.5)
    exit_time, status = joined + rng.exponential(2, 200), rng.integers(3, size=200)
    times = np.r_[0, np.quantile(exit_time, [0.3, 0.6, 0.9])]
    ours = aalen_johansen(exit_time, status, times, joined).query("cause == 1 and time > 0")
    theirs = AalenJohansenFitter().fit(exit_time, status, 1, entry=joined if late else None)
    np.testing.assert_allclose(ours["mean"], theirs.cumulative_density_.asof(times[1:]).iloc[:, 0])
    limits = np.sort(theirs.confidence_interval_.asof(times[1:]))
    np.testing.assert_allclose(ours[["lower", "upper"]], limits, atol=1e-4)


def test_the_band_holds_its_curve_when_the_last_man_has_an_event():
    exit_time, status = np.arange(1.0, 7), np.array([2, 1, 0, 1, 0, 1])
    curves = aalen_johansen(exit_time, status, np.arange(8.0), np.zeros(6))
    assert curves["mean"][7] == pytest.approx(5 / 6)
    assert (curves.lower <= curves["mean"]).all() and (curves["mean"] <= curves.upper).all()
    assert curves.lower[7] < 0.6 and 5 / 6 < curves.upper[7] < 1


def test_a_curve_starts_where_enough_are_at_risk():
    columns = {"observed_from": [1, 3, 3, 3, 3], "exit_time": [2, 4, 5, 6, 7], "status": [1, 0, 1, 0, 0]}
    patients = pd.DataFrame({"patient_id": list("abcde")} | columns)
    figure = icjm.plot.incidence(icjm.Cohort(patients, None, exact_events=True))
    time, risk = figure.axes[0].lines[0].get_data()
    assert (time[0], risk[0], risk[-1]) == pytest.approx((3, 0, 1 / 3))
    assert "at year 3. Before then, too few are at risk" in figure.get_suptitle()


def test_a_curve_ends_before_a_time_when_nobody_is_at_risk():
    joined, exit_time = np.repeat([0.0, 5], [30, 20]), np.r_[np.linspace(1, 3, 30), np.linspace(6, 9, 20)]
    assert years_with_enough(exit_time, joined, 1)[[0, -1]].tolist() == [0, 3]


def test_two_early_events_do_not_decide_the_check_of_a_fit():
    joined = np.r_[0.5, 0.5, np.full(95, 3)]
    patients = pd.DataFrame({"patient_id": range(97), "observed_from": joined, "age": 64, "psa_density": 0.1})
    patients = patients.assign(
        exit_time=np.r_[1, 2, np.linspace(4, 8, 95)], status=np.repeat([1, 0], [2, 95])
    )
    cohort, fit = icjm.Cohort(patients, None, exact_events=True), icjm.published("icjm1")
    table = check_events(fit, cohort, np.random.default_rng(SEED))
    assert (table.time.min(), table.observed.max()) == (3, 0)
    assert "year 3" in icjm.plot.event_check(fit, cohort).get_suptitle()
