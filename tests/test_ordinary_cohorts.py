"""Cohorts as people have them give the right answer, or a note that names the doubt."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE, ROOT, SEED, beside, fit_of, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from models import FLAT, LINE, MODELS, awkward_cohort
from scipy import stats
from scipy.integrate import quad

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.fit.fit import draws_of
from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.problem import Problem
from icjm_utils.model.data import histories_of
from icjm_utils.model.design import hazard_design
from icjm_utils.model.likelihood import marker_log_likelihood
from icjm_utils.model.parameters import VARIABLES, Parameters

CASES = ROOT / "tests" / "cases"
HISTORY = pd.DataFrame({"time": [0, 0.5, 1, 1.5, 2], "y": [2.1, 2.4, 2.3, 2.9, 2.8]})


def fitted(case, **settings):
    cohort = icjm.read_cohort(CASES / case, **settings)
    fit = icjm.fit_model(cohort, CASES / case / "model.yml", seed=SEED, draws="auto", progress=False)
    assert fit.converged
    return fit


def estimates(fit):
    return fit.summary().set_index(["submodel", "term"]).sort_index()


def five_year_risk(fit, rows=HISTORY):
    return fit.predict(rows, {"arm": "active"}, last_negative=2, now=2, seed=SEED).risk([5])["mean"].item()


@pytest.fixture(scope="module")
def plain():
    return fitted("plain")


def assert_near(fit, truth, sds=3.5):
    table = estimates(fit).loc[list(truth)]
    assert (np.abs(table["mean"] - list(truth.values())) / table.sd).max() < sds, table


def test_plain_recovers_its_truth(plain):
    assert_near(
        plain,
        {("y", "intercept"): 2, ("y", "time_1"): 0.15, ("y", "sigma"): 0.3, ("primary", "y:value"): 0.8},
    )
    assert plain.notes == []


@pytest.mark.parametrize(("case", "scale", "shift"), [("small_units", 0.01, 0), ("large_units", 100, 100)])
def test_other_units_give_the_same_fit(plain, case, scale, shift):
    fit = fitted(case)
    ours, theirs = estimates(fit), estimates(plain)
    assert ours["mean"]["y", "intercept"] == pytest.approx(
        scale * theirs["mean"]["y", "intercept"] + shift, abs=0.01 * scale
    )
    assert ours["mean"]["primary", "y:value"] * scale == pytest.approx(
        theirs["mean"]["primary", "y:value"], abs=0.04
    )
    assert five_year_risk(fit, HISTORY.assign(y=scale * HISTORY.y + shift)) == pytest.approx(
        five_year_risk(plain), abs=0.025
    )


@settings(max_examples=12)
@given(st.lists(st.tuples(st.floats(-4, 4), st.floats(-1000, 1000)), min_size=3, max_size=3))
def test_rescaling_and_shifting_leaves_the_posterior_and_its_risks_unchanged(changes):
    """The same point of the sampler has the same density and risk, so the posteriors are one."""
    cohort = icjm.read_cohort(CASES / "plain")
    marker = {"family": "student_t", "time": LINE, "association": ["value", "slope", "average"]}
    marker["covariates"] = [{"column": "age", "over_time": True}]
    spec = icjm.load_spec({"markers": {"y": marker}, "hazard": {"covariates": ["age", "dose"]}})
    found = []
    for moved in (False, True):
        y, age, dose = (
            (lambda x, a=10.0**a, b=b: a * (x + b)) if moved else (lambda x: x) for a, b in changes
        )
        patients = cohort.patients.assign(
            age=age(cohort.patients.age), dose=dose(1.0 * (cohort.patients.arm == "active"))
        )
        problem = Problem.of(
            icjm.Cohort(patients, cohort.measurements.assign(y=y(cohort.measurements.y))), spec
        )
        target = Target(problem)
        x = np.random.default_rng(0).normal(0, 0.5, target.size)
        values = problem.units.restore(target.parameters(x[None, : target.n_population]))
        fit = fit_of(Parameters(problem.design, *(values[name] for name in VARIABLES)))
        forecast = fit.predict(
            HISTORY.assign(y=y(HISTORY.y)), {"age": age(60), "dose": dose(1)}, last_negative=1, now=2, seed=1
        )
        found.append(
            [target(x)[0], *forecast.risk([3, 5])["mean"], *forecast.cumulative_incidence([5])["mean"]]
        )
    assert found[0][0] == pytest.approx(found[1][0], abs=2e-3)
    np.testing.assert_allclose(found[0][1:], found[1][1:], atol=1e-5)


def test_one_cause():
    fit = fitted("one_cause")
    assert "competing" not in set(fit.summary(full=True).submodel)
    assert_near(fit, {("primary", "y:value"): 0.8})
    forecast = fit.predict(HISTORY, {"arm": "active"}, last_negative=1, now=2, seed=SEED)
    pd.testing.assert_frame_equal(forecast.risk([3, 5]), forecast.cumulative_incidence([3, 5]))
    with pytest.warns(icjm.DataWarning, match="past the last knot"):
        assert set(icjm.simulate_cohort(fit, 200, seed=SEED).patients.status) == {0, 1}
    with pytest.raises(icjm.InputError, match="competing events, and the fit has one cause"):
        fit.log_likelihood(icjm.read_cohort(CASES / "plain"))


def test_r_status_coding_is_noticed_and_stays_with_the_fit(tmp_path):
    with pytest.warns(icjm.DataWarning, match="Nobody is censored.*status_words"):
        cohort = icjm.read_cohort(CASES / "status_1_2")
    quick_fit(cohort, CASES / "plain/model.yml").save(tmp_path / "fit.nc")
    with pytest.warns(icjm.ConvergenceWarning):
        assert "Note: Nobody is censored" in repr(icjm.load_fit(tmp_path / "fit.nc"))
    mended = icjm.read_cohort(CASES / "status_1_2", status_words={1: "censored", 2: "progressed"})
    assert (mended.patients.status == 1).equals(icjm.read_cohort(CASES / "plain").patients.status == 1)


def test_ages_as_times():
    with pytest.warns(icjm.DataWarning, match="do not start near entry.*entry_column"):
        icjm.read_cohort(CASES / "ages_as_times", columns={"recorded_age": "age"})
    with pytest.raises(icjm.InputError, match=r"years old.*entry_column"):
        icjm.read_cohort(CASES / "ages_as_times")
    cohort, plain = (
        icjm.read_cohort(CASES / "ages_as_times", entry_column="entry_age"),
        icjm.read_cohort(CASES / "plain"),
    )
    assert icjm.Cohort(cohort.patients.drop(columns="entry_age"), cohort.measurements) == plain
    with pytest.raises(icjm.InputError, match="entry_column"):
        icjm.Cohort(plain.patients.eval("exit_time = exit_time + 70"), plain.measurements)


def test_arm_by_time():
    assert_near(
        fitted("arm_by_time"),
        {("y", "arm[active]:time_1"): -0.2, ("y", "arm[active]"): 0, ("y", "time_1"): 0.15},
    )


def test_yes_no():
    fit = fitted("yes_no")
    assert list(estimates(fit).loc["effects"].index) == ["sd_0"]
    assert estimates(fit).lower["primary", "y:value"] > 0
    risks = [five_year_risk(fit, HISTORY.assign(y=word)) for word in ("no", "Yes", 1, True)]
    assert risks[0] < risks[1] == risks[2] == risks[3]


def test_values_below_a_limit_give_nearly_the_fit_with_all_values(plain, tmp_path):
    fit, cohort = fitted("below_limit"), icjm.read_cohort(CASES / "below_limit")
    assert ((estimates(fit)["mean"] - estimates(plain)["mean"]).abs() / estimates(plain).sd).max() < 1.5
    assert (
        cohort.measurements.y_below_limit.sum()
        == (icjm.read_cohort(CASES / "plain").measurements.y < 1.7).sum()
    )
    cohort.save(tmp_path)
    assert icjm.read_cohort(tmp_path) == cohort
    assert five_year_risk(fit, HISTORY.assign(y="<1.7")) < five_year_risk(fit, HISTORY.assign(y=1.7)) - 0.02


def test_tied_exits():
    patients = icjm.read_cohort(CASES / "tied_exits").patients
    exits, status = patients.exit_time.to_numpy(), patients.status.to_numpy()
    curves = aalen_johansen(exits, status, np.array([0, 1.5, 2]), np.zeros(len(patients)))
    np.testing.assert_allclose(curves["mean"], np.array([0, 1, 21, 0, 1, 1]) / 102)


def test_pbc_wide_matches_jmbayes2():
    folder = REFERENCE / "pbc_wide"
    fit = icjm.fit_model(
        icjm.read_cohort(folder), folder / "model.yml", seed=SEED, progress=False, target_accept=0.9
    )
    distance, ratio = beside(fit, "pbc_wide/expected.csv")
    assert distance.max() < 0.5
    assert ratio.between(0.65, 1.35).all()


def test_marker_densities_are_scipys():
    for name in ("counts", "limits"):
        cohort = awkward_cohort(name)
        truth = Problem.of(
            cohort, replace(icjm.load_spec(MODELS[name]), priors=icjm.load_spec("icjm1").priors)
        ).rough
        histories = histories_of(truth.design, records_of(cohort))
        coefficients, expected = truth.draw_coefficients(histories.fixed, np.random.default_rng(0)), 0
        for data, block in zip(histories.markers, truth.design.blocks, strict=True):
            level, [sigma] = (
                np.matvec(data.basis, coefficients[:, 0, block, 0]),
                truth.scale(data.marker.name),
            )
            if data.marker.continuous:
                law = stats.t(4, level, sigma) if data.marker.df else stats.norm(level, sigma)
                terms = np.where(data.below, law.logcdf(data.value), law.logpdf(data.value))
            else:
                terms = {
                    "poisson": stats.poisson(np.exp(level)),
                    "negative_binomial": stats.nbinom(sigma**-2, 1 / (1 + sigma**2 * np.exp(level))),
                    "binomial": stats.bernoulli(1 / (1 + np.exp(-level))),
                }[data.marker.family].logpmf(data.value)
            expected += np.sum(terms, axis=1, where=data.present)
        np.testing.assert_allclose(
            marker_log_likelihood(truth, histories, coefficients).ravel(), expected, atol=1e-8
        )


@pytest.mark.parametrize("time", [{"basis": "natural_spline", "df": 3}, {"basis": "polynomial", "degree": 3}])
def test_slope_and_average_are_the_derivative_and_the_mean(time):
    marker = {"family": "gaussian", "time": time, "association": ["value", "slope", "average"]}
    design = Problem.of(icjm.read_cohort(CASES / "plain"), icjm.load_spec({"markers": {"y": marker}})).design

    def terms(t):
        columns = hazard_design(design, np.array(t))
        return np.bincount(columns.term, columns.markers * np.array([1, -2, 0.5, 3])[columns.coefficient])

    assert terms(0.0)[2] == pytest.approx(terms(0.0)[0], abs=1e-6)
    for t in (0.7, 4.0, 15.0):
        assert terms(t)[1] == pytest.approx((terms(t + 1e-5)[0] - terms(t - 1e-5)[0]) / 2e-5)
        assert terms(t)[2] == pytest.approx(quad(lambda u: terms(u)[0], 0, t)[0] / t)


RECOVERED = {
    "counts": {
        "markers": {
            "visits_made": {"family": "poisson", "time": LINE | {"random": False}},
            "episodes": {
                "family": "negative_binomial",
                "time": FLAT,
                "association": {"competing": ["value"]},
            },
            "pain": MODELS["counts"]["markers"]["pain"],
        },
        "hazard": MODELS["counts"]["hazard"],
    },
    "limits": {
        "markers": {
            "low": {
                "family": "gaussian",
                "transform": "sqrt",
                "time": LINE,
                "covariates": [{"column": "site", "over_time": True}],
                "association": ["slope", "average"],
            },
            "lower": {"family": "student_t", "df": 4, "transform": "log", "time": FLAT},
        },
    },
}


@pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The data have said little about the scans")
@pytest.mark.parametrize("name", RECOVERED)
def test_a_fit_recovers_the_values_that_simulated_its_data(name, tmp_path):
    spec = icjm.load_spec(RECOVERED[name] | {"priors": "paper"})
    rough = Problem.of(awkward_cohort(name), spec).rough
    terms = [0.5 if "slope" not in term else 2 for term in rough.design.hazard_terms]
    ratios = np.where(np.array(rough.design.hazard_terms) == "age", 0.02, terms) * rough.design.in_hazard
    variances = np.diag([0.4, 0.5, 0.8] if name == "counts" else [0.2, 0.08, 0.3])
    truth = replace(
        rough, log_hazard_ratio=ratios[None], baseline=rough.baseline - 4, covariance=variances[None]
    )
    truth = fit_of(replace(truth, sigma=np.full_like(rough.sigma, 0.4)))
    cohort = icjm.simulate_cohort(truth, 600, seed=SEED)
    fit = quick_fit(cohort, RECOVERED[name], tune=200, draws=300)
    expected = estimates(truth)["mean"]
    apart = (estimates(fit)["mean"] - expected) / estimates(fit).sd
    assert apart.abs().max() < 5, apart
    assert (apart**2).mean() < 3, apart  # one, if all is right
    # The data must have spoken, or any value would be near.
    assert (estimates(fit).sd < 1).all()

    fit.save(tmp_path / "fit.nc")
    first, loaded = cohort.patients.iloc[0], icjm.load_fit(tmp_path / "fit.nc")
    assert draws_of(loaded).design == draws_of(fit).design
    rows = cohort.measurements.query("patient_id == @first.patient_id")
    risks = [
        each.predict(rows, first, last_negative=0, now=first.exit_time, seed=1).risk([8])["mean"].item()
        for each in (loaded, fit)
    ]
    assert 0 < risks[0] == risks[1] < 1


def test_priors_can_be_set():
    spec = icjm.load_spec(CASES / "plain/model.yml").to_dict() | {"priors": {"hazard_ratio_sd": 0.01}}
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        assert (
            abs(estimates(quick_fit(icjm.read_cohort(CASES / "plain"), spec))["mean"]["primary", "y:value"])
            < 0.05
        )


@pytest.mark.parametrize(
    ("rows", "settings", "time", "message"),
    [
        ("time == 0", {}, LINE, "only 1 distinct time, which cannot support"),
        (
            "time in [0, 0.5] and (time == 0) == (patient_id < 'p2')",
            {},
            LINE,
            "more than 1 time.*random: false",
        ),
        ("time >= 0", {"time_unit": "months"}, FLAT, "times are in months.*forecasts.*years"),
    ],
)
def test_doubts_are_named_and_kept(rows, settings, time, message):
    plain = icjm.read_cohort(CASES / "plain")
    cohort = icjm.Cohort(plain.patients, plain.measurements.query(rows), **settings)
    with pytest.warns(icjm.DataWarning, match=message) as caught:
        fit = quick_fit(cohort, {"markers": {"y": {"family": "gaussian", "time": time}}})
    assert fit.notes == [str(warning.message) for warning in caught]


def test_a_negative_test_after_a_positive_one_is_named():
    tests = pd.DataFrame({"patient_id": "a", "time": [1, 2, 3], "result": [0, 1, 0]})
    with pytest.warns(icjm.DataWarning) as caught:
        cohort = icjm.Cohort(
            pd.DataFrame({"patient_id": ["a"], "exit_time": [4], "status": [0]}), pd.DataFrame(), tests
        )
    assert "negative test follows a positive one for 1 patient" in str(caught[-1].message)
    assert cohort.patients.iloc[0, 1:].tolist() == [1, 2, 1]


def test_description_counts_a_covariate_of_two_values():
    table = icjm.read_cohort(REFERENCE / "pbc_wide").describe().set_index("item").value
    assert (table["trt: 0"], table["trt: 1"]) == ("154 (49.4%)", "158 (50.6%)")
