"""The hazard's integrals, and covariates and effects that change with time."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import REFERENCE, ROOT, SEED, beside, fit_of, notebook_names, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from rough import rough
from scipy.interpolate import BSpline

import icjm_utils as icjm
from benchmarks.cohorts import DRUG, DRUG_MODEL, DRUG_TRUTH, LINE, drug_cohort
from icjm_utils.cohort.cohort import records_of
from icjm_utils.fit import self_check
from icjm_utils.fit.fit import draws_of
from icjm_utils.model.basis import Steps
from icjm_utils.model.data import Events, hazard_knots
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid

CASES = ROOT / "tests/cases"
AUTO = {"seed": SEED, "draws": "auto", "progress": False}
COHORT = drug_cohort(400, SEED)
short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
together = pytest.mark.xdist_group("drug")


def risks(fit, times):
    return fit.predict(None, last_negative=0, now=0, seed=1).risk(times)["mean"].to_numpy()


class Rough:
    """Random knots, a rough baseline, a dose that changes, and effects that change with time."""

    def __init__(self, seed, sensitivity=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.end = rng.uniform(5, 30)
        knots = np.r_[0, np.cumsum(np.exp(rng.normal(0, 1.5, 9)))]
        self.knots = knots / knots[-1] * self.end
        self.baseline = rng.normal(0, 1.5, (2, 12)).cumsum(axis=1)
        self.baseline[0, 0] += rng.uniform(0, 4)
        self.changes = np.sort(self.end * rng.uniform(0.01, 1, rng.integers(6)) ** 2)
        self.doses = rng.normal(0, 1, len(self.changes) + 1)
        self.ratios = rng.normal(0, 0.7, (2, 4)) / [1, self.end, 1, self.end]
        self.beta = np.array([0.3, rng.normal(0, 2 / self.end)])
        for cause in (0, 1):  # so that about one event of each cause is expected
            self.baseline[cause] -= np.log(self.cumulative(cause, self.end) / rng.uniform(0.5, 3))
        marker = LINE | {"association": ["value", "value_by_time"]}
        hazard = {"covariates": [{"column": "dose", "changes": True, "over_time": True}]}
        spec = {"markers": {"y": marker}, "hazard": hazard, "tests": {"sensitivity": sensitivity}}
        spread = {"dose": (0, 9), "y": (0, 9)}
        design = Design(icjm.load_spec(spec), {}, tuple(self.knots), {}, spread)
        values = self.beta, [1.0], 1e-10 * np.eye(2), self.baseline, self.ratios, [sensitivity, 0]
        self.parameters = Parameters(design, *(np.array([value]) for value in values))

    def hazard(self, cause, t):
        baseline = BSpline(np.r_[[0] * 3, self.knots, [self.end] * 3], self.baseline[cause], 3)(t)
        dose, level = self.doses[np.searchsorted(self.changes, t)], self.beta[0] + self.beta[1] * t
        return np.exp(baseline + self.ratios[cause] @ [dose, dose * t, level, level * t])

    def cumulative(self, cause, time):
        """By the midpoint rule, with 500 points between any two knots or changes."""
        edges = np.unique(np.r_[self.knots, self.changes, time].clip(max=time))
        edges = np.interp(np.arange(500 * len(edges) - 499) / 500, range(len(edges)), edges)
        return self.hazard(cause, (edges[1:] + edges[:-1]) / 2) @ np.diff(edges)

    def rows(self, until):
        rows = pd.DataFrame({"patient_id": "a", "time": np.r_[0, self.changes], "dose": self.doses})
        return rows.assign(y=np.nan).query("time <= @until")


def log_likelihood_error(seed, status, exact, sensitivity):
    case = Rough(seed, 1 if exact else sensitivity)
    first, left, right = np.sort(case.end * case.rng.random(3) ** 2)
    free = np.exp([-case.cumulative(0, time) for time in (first, left, right)])
    miss = 1 - case.parameters.chances[0, 0]
    missed = (1 - free[0]) * miss**2 + (free[0] - free[1]) * miss
    primary = (missed + free[1] - free[2]) * (1 - miss) if status == 1 else missed + free[1]
    if exact:
        primary = free[2] * (case.hazard(0, right) if status == 1 else 1)
    expected = np.log(primary * (case.hazard(1, right) if status == 2 else 1)) - case.cumulative(1, right)
    patients = pd.DataFrame({"patient_id": ["a"], "exit_time": right, "status": status})
    tests = pd.DataFrame({"patient_id": "a", "time": [first, left, right], "result": [0, 0, 1]})
    tests = None if exact else tests[: 2 + (status == 1)]
    cohort = icjm.Cohort(patients, case.rows(right), tests, exact_events=exact)
    found = fit_of(case.parameters).log_likelihood(cohort, pd.DataFrame([[0, 0]], index=["a"]))
    return abs(found.events.item() - expected)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2]), st.booleans(), st.sampled_from([1, 0.7]))
def test_the_log_likelihood_is_that_of_brute_force(seed, status, exact, sensitivity):
    assert log_likelihood_error(seed, status, exact, sensitivity) < 0.005


@given(st.integers(0, 10**6))
def test_cumulative_hazards_never_fall_and_forecasts_are_those_of_brute_force(seed):
    case = Rough(seed)
    fit, times = fit_of(case.parameters), case.end * np.linspace(0.001, 1, 60) ** 3
    patients = pd.DataFrame({"patient_id": range(60), "exit_time": times, "status": 0})
    rows = pd.concat(case.rows(time).assign(patient_id=number) for number, time in enumerate(times))
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        cohort = icjm.Cohort(patients, rows, exact_events=True)
    found = fit.log_likelihood(cohort, pd.DataFrame(np.zeros((60, 2)))).events
    assert (np.diff(found[patients.patient_id.astype(str)]) <= 0).all()

    some = np.r_[times[:-1:8], case.end * 0.999]
    expected = np.array([case.cumulative(0, time) for time in some])
    forecast = fit.predict(case.rows(case.end), last_negative=0, now=case.end, seed=1)
    np.testing.assert_allclose(forecast.risk(some)["mean"], -np.expm1(-expected), atol=0.002)

    # On a grid that patients share, a change need not lie on the grid.
    grid, doses = fine_grid(np.r_[0, some], 0.125), np.repeat(case.doses[None, :, None], 2, axis=2)
    on_grid = CumulativeHazard(case.parameters, 0, grid)
    shared = on_grid(Steps(case.changes[None], doses), case.beta[None, None, :, None]).ravel()
    assert (np.diff(shared) >= 0).all()
    np.testing.assert_allclose(np.exp(-shared[np.searchsorted(grid, some)]), np.exp(-expected), atol=0.01)


def test_early_events_give_their_true_shares():
    fit = icjm.fit_model(icjm.read_cohort(CASES / "early_events"), CASES / "early_events/model.yml", **AUTO)
    np.testing.assert_allclose(risks(fit, [1, 5]), [0.42, 0.47], atol=0.025)
    assert fit.idata["sample_stats"].attrs["baseline_check"] == "passed"


def test_a_baseline_that_misses_the_events_gets_more_knots_unless_the_user_set_them(tmp_path):
    cohort, spec = icjm.read_cohort(CASES / "sudden_drop"), icjm.load_spec(CASES / "sudden_drop/model.yml")
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        with pytest.warns(icjm.DataWarning, match="A first fit failed its own checks.*`knots: ") as said:
            mended = icjm.fit_model(cohort, spec, **AUTO)
        assert mended.notes == [str(each.message) for each in said] and not mended.failed_checks
        knots = hazard_knots(spec, Events.of(records_of(cohort)))[1:-1]
        with pytest.warns(icjm.DataWarning, match="misses the cohort's own events.*`knots: "):
            fit = icjm.fit_model(cohort, spec.to_dict() | {"hazard": {"knots": knots}}, **AUTO)
        assert "baseline" in fit.failed_checks and fit.spec.knots == knots
        assert str(list(map(float, fit.idata["sample_stats"].attrs["advised_knots"]))) in fit.notes[-1]
        with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
            recalibrated = fit.recalibrate(cohort, SEED, knots=mended.spec.knots, progress=False)
        for each in (mended, recalibrated):
            np.testing.assert_allclose(risks(each, [0.12, 0.5, 3]), [0.33, 0.365, 0.43], atol=0.02)


def test_a_fit_doubles_its_points_once_unless_the_user_set_them(monkeypatch):
    cohort, spec = icjm.read_cohort(CASES / "plain"), icjm.load_spec(CASES / "plain/model.yml").to_dict()
    monkeypatch.setattr(self_check, "MOST_ERROR", 0)
    for hazard, points in ((spec["hazard"], 8), (spec["hazard"] | {"points": 4}, 4)):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = icjm.fit_model(cohort, spec | {"hazard": hazard}, SEED, chains=2, min_ess=200)
        assert fit.spec.points == points


def test_a_rule_that_is_too_coarse_warns_and_more_points_mend_it(monkeypatch):
    cohort, spec = icjm.read_cohort(CASES / "early_events"), icjm.load_spec(CASES / "early_events/model.yml")
    monkeypatch.setattr(self_check, "CLEAR_Z", np.inf)
    with pytest.warns(icjm.DataWarning, match="a finer rule.*`points: 4`"):
        icjm.fit_model(cohort, spec.to_dict() | {"hazard": {"points": 2}}, **AUTO)
    fit = icjm.fit_model(cohort, spec.to_dict() | {"hazard": {"points": 4}}, **AUTO)
    assert 0 < fit.idata["sample_stats"].attrs["integration_error"] < 0.005


def test_pbc_with_changing_oedema_matches_jmbayes2():
    fit = icjm.fit_model(
        icjm.read_cohort(REFERENCE / "pbc_changing"), REFERENCE / "pbc_changing/model.yml", **AUTO
    )
    distance, ratio = beside(fit, "pbc_changing/expected.csv")
    assert distance.max() < 0.5
    assert ratio.between(0.65, 1.35).all()


@short_chains
def test_a_changing_covariate_that_never_changes_is_the_fixed_one():
    rows = COHORT.measurements.merge(COHORT.patients[["patient_id", "x"]])
    by_visit = icjm.Cohort(COHORT.patients.drop(columns="x"), rows)
    fixed = {"markers": {"y": LINE}, "hazard": {"covariates": ["x"]}}
    changing = fixed | {"hazard": {"covariates": [{"column": "x", "changes": True}]}}
    expected = quick_fit(COHORT, fixed).idata["posterior"]
    for cohort in (by_visit, COHORT):
        xr.testing.assert_equal(quick_fit(cohort, changing).idata["posterior"], expected)


@pytest.fixture(scope="module")
def drug_fit():
    return icjm.fit_model(COHORT, DRUG_MODEL, **AUTO)


@together
def test_a_drug_that_halves_the_marker_is_recovered(drug_fit):
    found = drug_fit.summary().set_index(["submodel", "term"]).loc[list(DRUG_TRUTH)]
    assert ((found["mean"] - list(DRUG_TRUTH.values())) / found.sd).abs().max() < 3.7
    assert found.sd["y", "drug"] < 0.03


@together
def test_starting_the_drug_is_no_fall_in_the_marker(drug_fit):
    """Without an effect on the hazard, the halved values give the same risk."""
    true = draws_of(drug_fit).mean()
    fit = fit_of(replace(true, log_hazard_ratio=true.log_hazard_ratio * [1, 0, 1]))
    without = pd.DataFrame({"time": [0, 1, 2, 3], "y": [5, 6, 7, 8.0], "drug": 0})
    factor = np.exp(true.beta[0, -1])
    taking = without.assign(drug=[0, None, 1, None], y=without.y * [1, 1, factor, factor])
    a, b = (fit.predict(rows, {"x": 0}, last_negative=1, now=3, seed=1) for rows in (without, taking))
    pd.testing.assert_frame_equal(a.risk([5, 8]), b.risk([5, 8]), atol=1e-6)
    levels = b.trajectory("y", [1.9, 2, 6])["mean"] / a.trajectory("y", [1.9, 2, 6])["mean"]
    np.testing.assert_allclose(levels, [1, factor, factor])


@together
def test_a_forecast_for_a_cohort_uses_no_later_change(drug_fit):
    part = icjm.Cohort(COHORT.patients[:40], COHORT.measurements.query("patient_id < 'p00040'"))
    found = drug_fit.predict_cohort(part, 2, 3, seed=1, progress=False)
    rows = part.measurements
    other = icjm.Cohort(part.patients, rows.assign(drug=rows.drug.where(rows.time <= 2, 1 - rows.drug)))
    pd.testing.assert_frame_equal(drug_fit.predict_cohort(other, 2, 3, seed=1, progress=False), found)
    started = rows.query("time <= 2 and drug == 1 and patient_id in @found.patient_id").patient_id.iloc[0]
    man = part.patients.set_index("patient_id").loc[started]
    own = rows.query("patient_id == @started and time <= 2")
    alone = drug_fit.predict(own, man, last_negative=2, now=2, seed=1).cumulative_incidence([5])
    assert found.set_index("patient_id")["mean"][started] == pytest.approx(alone["mean"].item(), abs=0.01)
    with pytest.warns(icjm.DataWarning, match="first value of drug comes after the landmark 0 "):
        drug_fit.predict_cohort(icjm.Cohort(part.patients, rows[1:]), 0, 3, seed=1, progress=False)


@together
def test_draws_are_shared_by_patients_and_average_to_the_risk(drug_fit):
    a, b = (
        drug_fit.predict(None, {"x": x, "drug": 0}, last_negative=0, now=0, seed=seed)
        for x, seed in ((0, 1), (0.1, 2))
    )
    assert a.draws([1, 5]).shape == (128, 2)
    np.testing.assert_allclose(a.draws([1, 5]).mean(axis=0), a.risk([1, 5])["mean"])
    np.testing.assert_allclose(a.draws([5], competing=True).mean(), a.cumulative_incidence([5])["mean"])
    assert np.corrcoef(a.draws([5]).T, b.draws([5]).T)[0, 1] > 0.8


@together
@short_chains
@rough()
def test_levels_that_change_work_everywhere(drug_fit, tmp_path):
    rows = COHORT.measurements.query("patient_id < 'p00150'")
    cohort = icjm.Cohort(COHORT.patients[:150], rows.assign(drug=rows.drug.map({0: "no", 1: "yes"})))
    cohort.save(tmp_path / "cohort")
    assert icjm.read_cohort(tmp_path / "cohort", spec=DRUG_MODEL) == cohort
    quick_fit(cohort, DRUG_MODEL).save(tmp_path / "fit.nc")
    fit, quick = icjm.load_fit(tmp_path / "fit.nc"), {"chains": 2, "draws": 30, "tune": 60, "progress": False}
    estimates = fit.recalibrate(cohort, SEED, progress=False).summary().set_index(["submodel", "term"])
    assert estimates["mean"]["y", "drug[yes]"] == pytest.approx(-np.log(2), abs=0.1)
    assert np.isfinite(fit.loo(cohort, progress=False).elpd)
    result = icjm.cross_validate(cohort, DRUG_MODEL, [2], 3, 2, SEED, **quick)
    assert 0.5 < result.accuracy.set_index("measure").estimate["observed_expected"] < 2
    assert len(icjm.compare_policies(fit, [2, 4, 6], SEED, visit_interval=1, patients=8))
    assert set(icjm.simulate_cohort(fit, 30, seed=1).measurements.drug) == {"no"}
    for draw in (icjm.plot.marker_check, icjm.plot.event_check, icjm.plot.residuals):
        assert draw(fit, cohort).axes
    assert (
        icjm.plot.trajectories(cohort, fit, 5).axes and icjm.plot.typical(fit, {"x": 0, "drug": "yes"}).axes
    )
    titles = [axes.get_title("left") for axes in icjm.plot.hazard_ratios(fit).axes]
    assert titles == ["x, per unit", "drug: yes against no", "y, per doubling"]
    own = pd.DataFrame({"time": [0, 1], "y": 4.0, "drug": ["no", "stopped"]})
    with pytest.raises(icjm.InputError, match=r"row 2, patient 'new', column 'drug'.*'stopped' is unseen"):
        fit.predict(own, {"x": 0}, last_negative=0, now=1)


@short_chains
def test_no_origin_or_unit_of_a_covariate_changes_a_risk():
    """The standardised problem is the same, so this checks the way back from it."""
    hazard = {"covariates": [{"column": "x", "over_time": True}, DRUG | {"over_time": True}]}
    marker = LINE | {"covariates": [DRUG], "association": ["value", "value_by_time"]}
    model, found = {"markers": {"y": marker}, "hazard": hazard}, []
    for shift, scale in ((0, 1), (64, 4)):
        rows, patients = COHORT.measurements, COHORT.patients
        rows = rows.assign(drug=rows.drug * scale + shift, y=rows.y * scale)
        cohort = icjm.Cohort(patients.assign(x=patients.x * scale + shift), rows)
        fit = icjm.fit_model(cohort, model, SEED, chains=2, draws=500, tune=150, progress=False)
        own = rows.query("patient_id == 'p00001' and time <= 1")
        with pytest.warns(icjm.DataWarning, match="past the last knot"):
            found.append(fit.predict(own, {"x": shift}, last_negative=0, now=1, seed=1).risk([3, 6, 12]))
    np.testing.assert_allclose(found[0]["mean"], found[1]["mean"], atol=0.03)


def test_the_check_of_proportional_hazards_finds_an_effect_that_wanes():
    names, cohort = notebook_names("31_own_model", "proportional"), drug_cohort(600, SEED, waning=0.25)
    wider = icjm.fit_model(cohort, names["with_time_slopes"](icjm.load_spec(DRUG_MODEL)), **AUTO)
    slopes, p_value = names["wald_test"](wider, pd.DataFrame(list(DRUG_TRUTH), columns=["submodel", "term"]))
    assert len(slopes) == 6 and p_value < 0.01
    assert slopes["mean"]["primary", "x:time"] == pytest.approx(
        -0.25, abs=3.7 * slopes.sd["primary", "x:time"]
    )


def with_rows(change, patients=COHORT.patients):
    return lambda: icjm.Cohort(patients, change(COHORT.measurements))


MANY = pd.DataFrame({"patient_id": "p00000", "time": np.arange(1, 300) / 1e4, "drug": np.arange(299) % 2})
FAULTS = {
    "no value": (
        with_rows(lambda rows: rows.assign(drug=rows.drug.mask(rows.patient_id == "p00002"))),
        "patients, row 3, patient 'p00002', column 'drug'.*no value.*add a row",
    ),
    "two values": (
        with_rows(lambda rows: pd.concat([rows[:1].assign(drug=1), rows])),
        r"row \d, patient 'p00000', column 'drug'.*another row of the same time",
    ),
    "in both tables": (
        with_rows(lambda rows: rows, COHORT.patients.assign(drug=1)),
        "row 1, patient 'p00000', column 'drug': 1 differs from his first value",
    ),
    "too many": (with_rows(lambda rows: pd.concat([rows, MANY])), "patient 'p00000'.*over the limit of 200"),
    "constant": (with_rows(lambda rows: rows.assign(drug=0)), "column 'drug': the covariate is constant"),
    "absent": (with_rows(lambda rows: rows.drop(columns="drug")), "measurements, column 'drug': there is no"),
}


@pytest.mark.parametrize(("cohort", "message"), FAULTS.values(), ids=FAULTS)
def test_a_fault_in_a_changing_covariate_is_named(cohort, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.fit_model(cohort(), DRUG_MODEL)


def test_a_covariate_that_changes_must_be_declared():
    with pytest.raises(icjm.InputError, match=r"row \d+, patient 'p\d+'.*\{column: drug, changes: true\}"):
        icjm.fit_model(COHORT, {"markers": {"y": LINE}, "hazard": {"covariates": ["drug"]}})


def test_describe_counts_missing_values_and_changes():
    patients = pd.DataFrame({"patient_id": list("abcd"), "exit_time": 3, "status": 0, "x": [1, 2, 3, None]})
    rows = {"patient_id": list("aabc"), "time": [0, 1, 0, 0], "y": [1, None, 2, 3], "drug": [0, 1, 0, None]}
    cohort = icjm.Cohort(patients, pd.DataFrame(rows), exact_events=True)
    table = cohort.describe(icjm.load_spec(DRUG_MODEL)).set_index("item").value
    assert table["x: missing"] == table["y: patients with none"] == "1 (25.0%)"
    assert table["drug: patients with a change"] == "1 (25.0%)"
    assert "y: missing at a visit" not in table  # that row is the drug's own
    assert table["drug: missing"] == table["drug at entry: 0"] == "2 (50.0%)"
