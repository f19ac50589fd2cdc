import runpy

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED, quick_fit

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.simulate import draw_patients, record_events


def shares(cohort):
    return 100 * cohort.patients.status.value_counts(normalize=True)[[1, 2, 0]].to_numpy()


def test_event_shares():
    rng, found = np.random.default_rng(SEED), []
    for _ in range(10):  # in parts, to spare memory
        men = icjm.SimulatedPatients(icjm.published("icjm1"), 5000, rng)
        found.append([shares(men.record(scheme)) for scheme in ("paper", "clinic")])
    expected = [[27.94, 7.98, 64.08], [22.8, 8.7, 68.5]]
    np.testing.assert_allclose(np.mean(found, axis=0), expected, atol=1)  # five standard errors


@pytest.mark.parametrize(
    ("times", "clinic", "paper"),
    [
        ((1.5, 9, 9), (1, 2, 1), (1, 2, 1)),
        ((1.5, 1.7, 9), (1, 1.7, 2), (1, 2, 1)),
        ((1.5, 9, 1.7), (1, 1.7, 0), (1, 2, 1)),
        ((3, 2.5, 9), (2, 2.5, 2), (2, 2.5, 2)),
        ((np.inf, np.inf, 0.5), (0, 0.5, 0), (0, 0.5, 0)),
    ],
)
def test_what_each_scheme_records(times, clinic, paper):
    for scheme, expected in (("clinic", clinic), ("paper", paper)):
        events = record_events(np.roll(times, 1)[:, None], np.array([[0, 1, 2, 4.0]]), scheme=scheme)
        assert (events.last_negative.item(), events.exit_time.item(), events.status.item()) == expected


def test_event_times_follow_the_forecast_for_a_man_without_history():
    fit, n = icjm.published("icjm2"), 50_000
    covariates = {"age": np.full(n, 70.0), "psa_density": np.full(n, 0.2)}
    men = draw_patients(draws_of(fit), n, np.random.default_rng(SEED), covariates, visits=np.zeros(1))
    forecast = fit.predict(None, {"age": 70, "psa_density": 0.2}, last_negative=0, now=0, seed=SEED)
    by = men.primary_time <= np.array([[1], [3], [8]])
    np.testing.assert_allclose(by.mean(axis=1), forecast.risk([1, 3, 8])["mean"], atol=0.012)
    first = by & (men.primary_time < men.competing_time)
    np.testing.assert_allclose(
        first.mean(axis=1), forecast.cumulative_incidence([1, 3, 8])["mean"], atol=0.012
    )


def test_stand_in_resembles_pass():
    cohort = icjm.read_cohort(ROOT / "data/pass_synthetic")
    assert len(cohort) == 833
    np.testing.assert_allclose(shares(cohort), [21.97, 10.44, 67.59], atol=3)
    assert cohort.measurements.psa.count() == pytest.approx(8262, rel=0.1)


def test_pbc_has_its_known_counts(pbc):
    assert pbc.patients.status.value_counts().to_dict() == {1: 79, 2: 85, 0: 124}
    assert pbc.measurements.bilirubin.count() == 1734
    assert (pbc.tests.result == "positive").sum() == 79


@pytest.mark.parametrize(
    ("script", "function", "folder"),
    [("simulate_pass", "simulate", "pass_synthetic"), ("derive_pbc", "derive", "pbc")],
)
def test_scripts_make_the_committed_data(script, function, folder):
    made, kept = (
        runpy.run_path(str(ROOT / f"data/{script}.py"))[function](),
        icjm.read_cohort(ROOT / "data" / folder),
    )
    pd.testing.assert_frame_equal(made.patients, kept.patients)
    pd.testing.assert_frame_equal(made.measurements, kept.measurements)
    assert kept.tests is None or made.tests.equals(kept.tests)


short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


@short_chains
def test_simulated_patients_past_the_last_knot_get_the_warning_of_a_forecast(reference_cohort):
    short = reference_cohort.subset(reference_cohort.patients.query("exit_time < 4").patient_id)
    fit = quick_fit(short, "icjm1")
    with pytest.warns(icjm.DataWarning, match="past the last knot"):
        men = icjm.SimulatedPatients(fit, 5, SEED)
    assert men.true_risk([3]).shape == (5, 1)
    with pytest.warns(icjm.DataWarning, match="Year 10 is past the last knot"):
        men.true_risk([10])
