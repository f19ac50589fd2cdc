import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE, reference
from scipy import stats
from scipy.integrate import fixed_quad

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.basis import baseline_spline, natural_spline, quantile_knots
from icjm_utils.model.data import learn_design
from icjm_utils.model.parameters import Parameters

KNOTS = (0, 1.36, 2.96, 12.48)


def test_natural_spline_matches_r():
    expected = [
        [0.24920936, -0.54030264, 0.29109328],
        [-0.11899647, 0.26338668, -0.14190213],
        [0.06115343, 0.61133089, -0.31734915],
        [-0.24271335, 0.36235332, 0.88036003],
    ]
    np.testing.assert_allclose(natural_spline(np.array([-1, 0.5, 3, 13]), KNOTS), expected, atol=1e-8)


@pytest.mark.parametrize("times", [[0] * 50 + [1] * 30 + [2] * 20, [0] * 99 + [2], [2] * 9, [0, 1, 1, 1, 2]])
def test_tied_quantiles_give_a_full_basis(times):
    knots = quantile_knots(np.array(times, dtype=float), 8, 2.0)
    basis = baseline_spline(np.linspace(0, 2, 2000), knots)
    assert np.linalg.matrix_rank(basis) == 12
    np.testing.assert_allclose(basis.sum(axis=1), 1)


def test_knots_follow_the_quantile_rule(reference_cohort):
    design = learn_design(icjm.load_spec("icjm1"), records_of(reference_cohort))
    pooled = reference("posterior/patients.csv")[["last_negative", "exit_time"]].to_numpy()
    np.testing.assert_allclose(design.hazard_knots, np.quantile(pooled, np.arange(10) / 9))
    thirds = reference("posterior/measurements.csv").time.quantile([1 / 3, 2 / 3])
    np.testing.assert_allclose(design.time_knots["psa"], [0, *thirds, pooled.max()])


def test_baseline_is_held_past_the_last_knot():
    log_baseline = draws_of(icjm.published("icjm1")).hazard(0, np.array([12.48, 15, 40])).log_baseline
    np.testing.assert_allclose(log_baseline, -2.422253)


@pytest.mark.parametrize("model", ["icjm1", "icjm2"])
def test_log_likelihood_matches_reference(model):
    expected = reference("likelihood/expected.csv").query("model == @model").set_index("patient_id")
    effects = reference("likelihood/effects.csv").set_index("patient_id")[::-1]
    found = icjm.published(model).log_likelihood(icjm.read_cohort(REFERENCE / "likelihood"), effects)
    pd.testing.assert_frame_equal(found, expected[["events", "markers"]], rtol=0, atol=0.002)


def by_hand(cause, time, effects, age=60, density=0.2):
    """ICJM 1's hazard, written out from Section 3.2."""
    truth = draws_of(icjm.published("icjm1"))
    beta, (gamma, value, change) = truth.beta[0], truth.log_hazard_ratio[0, cause]

    def level(t):
        return (
            beta[0]
            + effects[0]
            + natural_spline(np.array(t), KNOTS) @ (beta[1:4] + effects[1:])
            + beta[4] * (age - 62)
        )

    baseline = baseline_spline(np.array(time), truth.design.hazard_knots) @ truth.baseline[0, cause]
    return np.exp(
        baseline + gamma * np.log(density) + value * level(time) + change * (level(time) - level(time - 1))
    )


@pytest.mark.parametrize(
    ("left", "right", "status"),
    [(1, 3, 1), (0, 1, 1), (2.5, 2.5, 1), (0, 0, 1), (0, 0, 0), (0, 0, 2), (1, 2, 2)],
)
def test_event_likelihood_matches_the_double_integral(left, right, status):
    effects = np.array([0.3, 0.5, -0.2, 0.8])

    def survival(cause, time):
        return np.exp(-fixed_quad(lambda t: by_hand(cause, t, effects), 0, time, n=200)[0])

    if status == 1 and left < right:
        density = np.vectorize(lambda s: by_hand(0, s, effects) * survival(0, s))
        primary = fixed_quad(density, left, right, n=100)[0]
    else:
        primary = survival(0, left) * (by_hand(0, right, effects) if status == 1 else 1)
    expected = primary * survival(1, right) * (by_hand(1, right, effects) if status == 2 else 1)
    row = {
        "patient_id": "a",
        "last_negative": left,
        "exit_time": right,
        "status": status,
        "age": 60,
        "psa_density": 0.2,
    }
    cohort = icjm.Cohort(pd.DataFrame([row]), pd.DataFrame())
    found = icjm.published("icjm1").log_likelihood(cohort, pd.DataFrame([effects], index=["a"]))
    assert found.events.item() == pytest.approx(np.log(expected), abs=1e-4)
    assert found.markers.item() == 0


def test_gaussian_marker_matches_scipy(pbc):
    from icjm_utils.model.data import histories_of
    from icjm_utils.model.likelihood import marker_log_likelihood

    spec = {
        "markers": {
            "bilirubin": {
                "family": "gaussian",
                "transform": "log",
                "time": {"basis": "polynomial", "degree": 1},
            }
        }
    }
    design = learn_design(icjm.load_spec(spec), records_of(pbc))
    parameters = Parameters(
        design,
        np.zeros((1, 2)),
        np.array([[0.4]]),
        np.eye(2)[None],
        np.zeros((1, 2, 12)),
        np.zeros((1, 2, 1)),
        np.ones(1),
    )
    coefficients = np.broadcast_to(np.array([[0.5], [0.1]]), (len(pbc), 1, 2, 1))
    found = marker_log_likelihood(parameters, histories_of(design, records_of(pbc)), coefficients)
    rows = pbc.measurements
    expected = (
        pd.Series(stats.norm.logpdf(np.log(rows.bilirubin), 0.5 + 0.1 * rows.time, 0.4))
        .groupby(rows.patient_id)
        .sum()
    )
    np.testing.assert_allclose(found.ravel(), expected)
