"""Covariates with gaps, and a cohort's tables for a paper."""

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, ROOT, SEED, psa_rows, quick_fit
from rough import rough
from scipy import stats

import icjm_utils as icjm
from icjm_utils.fit.fit import draws_of

pytestmark = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
CASE, PASS = ROOT / "tests/cases/missing_size", icjm.published("icjm1")
ROWS = psa_rows([0, 1, 2, 3], [5.1, 5.6, 6.3, 7.9])
QUICK = {"chains": 2, "draws": 20, "tune": 40, "progress": False}
says_so = pytest.mark.filterwarnings("ignore:.* is missing.*, and is")


def with_patients(cohort, **columns):
    return icjm.Cohort(cohort.patients.assign(**columns), cohort.measurements, cohort.tests)


@pytest.fixture(scope="module")
def men():
    cohort = icjm.simulate_cohort(PASS, 120, seed=2)
    return with_patients(cohort, psa_density=cohort.patients.psa_density.mask(np.arange(120) % 4 == 0))


@pytest.mark.filterwarnings("ignore:.*past the last knot")
def test_hazard_ratios_are_those_of_the_cohort_without_gaps(tmp_path):
    with pytest.warns(
        icjm.DataWarning, match=r"size is missing for \d+ of [\d,]+ patients \(27%\).*at random"
    ):
        icjm.fit_model(icjm.read_cohort(CASE), CASE / "model.yml", SEED, chains=2, min_ess=300).save(
            tmp_path / "f"
        )
    fit = icjm.load_fit(tmp_path / "f")
    found = fit.summary().set_index(["submodel", "term"])["mean"]
    np.testing.assert_allclose(found["primary"][["size", "y:value"]], [0.88, 0.38], atol=0.07)
    assert found["y", "intercept"] == pytest.approx(1.96, abs=0.03)
    assert fit.spec == icjm.load_spec(CASE / "model.yml") and "missing at random" in fit.notes[0]
    drawn = icjm.simulate_cohort(fit, 2000, seed=SEED)
    first = drawn.measurements.groupby("patient_id").y.first().to_numpy()
    omega = draws_of(fit).covariance.mean(axis=0)
    assert np.cov(first, np.log(drawn.patients["size"]))[0, 1] == pytest.approx(omega[0, 2], rel=0.2)


@says_so
@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_forecast_without_psa_density_is_that_of_brute_force(missing):
    """Men alike but for their density, each weighted by its chance and by that of his negative biopsy."""
    densities = np.exp(stats.norm.ppf((np.arange(60) + 0.5) / 60, -2.273, 0.604))
    particles, weights = [], []
    for density in densities:
        forecast = PASS.predict(ROWS, MAN | {"psa_density": density}, last_negative=0, now=3, seed=SEED)
        (by_2, by_6), weight = forecast._at(np.array([2.0, 6.0]))
        particles.append((by_6 - by_2) / (1 - by_2))
        weights.append(weight * (1 - by_2))
    particles, weights = np.ravel(particles), np.ravel(weights)
    found = PASS.predict(ROWS, MAN | {"psa_density": missing}, last_negative=2, now=3, seed=SEED).risk([6])
    assert found["mean"].item() == pytest.approx(np.average(particles, weights=weights), abs=0.01)
    limits = np.quantile(particles, [0.025, 0.975], weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(found[["lower", "upper"]].iloc[0], limits, atol=0.03)


@says_so
def test_other_patients_gaps_change_no_forecast(men):
    whole = men.subset(men.patients.dropna().patient_id)
    found, alone = (PASS.predict_cohort(each, 1, 3, SEED).set_index("patient_id") for each in (men, whole))
    assert found.notna().all(axis=None) and (found["mean"] - alone["mean"]).abs().max() < 0.01


@says_so
@pytest.mark.filterwarnings("ignore:The level")
def test_a_missing_level_is_a_level_or_is_averaged_over(men):
    site = np.resize(["west", "york", None], len(men))
    spec = PASS.spec.to_dict() | {"priors": {"hazard_ratio_sd": 0.5}, "hazard": {"covariates": ["site"]}}
    fit = quick_fit(with_patients(men, site=site), spec)
    assert {"site[york]", "site[unknown]"} <= set(
        fit.summary().term
    ) and "as the level 'unknown'" in " ".join(fit.notes)

    def risk(fit, site):
        return fit.predict(ROWS, {"age": 64, "site": site}, last_negative=0, now=3, seed=1).draws([5]).mean()

    assert risk(fit, None) == risk(fit, "unknown") != risk(fit, "west")
    fit = quick_fit(with_patients(men, site=np.resize(list("abc"), len(men))), spec)
    assert risk(fit, None) == pytest.approx(np.mean([risk(fit, level) for level in "abc"]), abs=0.015)


@pytest.mark.parametrize(
    ("hazard", "columns", "message"),
    [
        ([], {"age": np.r_[np.nan, np.linspace(50, 70, 119)]}, "row 1.*'age'.*the mean of psa needs it"),
        ([{"column": "psa_density", "power": 2}], {}, "has a power"),
        (["volume"], {"volume": np.r_[30:40, [np.nan] * 110]}, "missing for 92%.*limit of 80%"),
    ],
)
def test_what_cannot_be_integrated_over_is_refused(men, hazard, columns, message):
    with pytest.raises(icjm.InputError, match=message):
        quick_fit(with_patients(men, **columns), PASS.spec.to_dict() | {"hazard": {"covariates": hazard}})


@pytest.mark.filterwarnings("ignore::icjm_utils.DataWarning")
@rough()
def test_everything_downstream_takes_patients_with_gaps(men):
    followed = (men.patients.exit_time > 1).sum()
    assert icjm.validate(PASS, men, [1], 3, SEED, **QUICK).landmarks.followed.item() == followed
    assert icjm.cross_validate(men, "icjm1", [1], 3, 2, SEED, **QUICK).forecasts.risk.count() == followed
    assert icjm.replay_policies(PASS, men, folds=2).attrs["patients"] == len(men)
    assert np.isfinite(PASS.log_likelihood(men)).all(axis=None)
    for fit in (PASS.recalibrate(men, SEED), own := quick_fit(men, "icjm1")):
        assert np.isfinite(fit.loo(men).elpd) and any("missing at random" in note for note in fit.notes)
        assert icjm.plot.trajectories(men, fit, 4).axes
    assert icjm.compare_policies(own, [1, 2], 1, visit_interval=1, patients=8).mean_delay.notna().all()
    hazards = [
        icjm.plot.typical(own, MAN | {"psa_density": d}).axes[1].lines[0].get_ydata() for d in (0.1, 0.2)
    ]
    ratio = np.exp(np.log(2) * draws_of(own).log_hazard_ratio[:, 0, 0])
    assert ratio.min() < np.median(hazards[1] / hazards[0]) < ratio.max()


def test_the_list_and_the_sheet_say_which_value_is_missing():
    patients = pd.DataFrame({"patient_id": ["a", "b"], "last_negative": 1, "exit_time": 3, "status": 0})
    patients = patients.assign(age=64, psa_density=[np.nan, 0.1])
    cohort = icjm.Cohort(patients, patients[["patient_id"]].merge(ROWS, how="cross"))
    table = icjm.plan_cohort(PASS, cohort, delay_price=4).set_index("patient_id")
    assert ["psa_density is missing" in note for note in table.note[["a", "b"]]] == [True, False]
    assert (table.upper - table.lower)["a"] > (table.upper - table.lower)["b"] and "review" not in set(
        table.action
    )
    page = " ".join(text.get_text() for text in icjm.plot.sheet(PASS, cohort, "a", delay_price=4).texts)
    assert "psa density not recorded" in " ".join(page.split())


def test_tables_for_a_paper(men):
    cohort = with_patients(men, hospital=np.resize(["north", "south", "south"], len(men)))
    table = cohort.describe(PASS.spec, by="hospital").set_index("item")
    assert table.loc["Patients"].tolist() == ["120", "40", "80"]
    tests = table.loc["Tests after entry"].astype(int).tolist()
    assert tests[0] == tests[1] + tests[2] == (cohort.tests.time > 0).sum()
    for tick in icjm.plot.incidence(cohort).axes[0].get_xticklabels():
        year, at_risk = tick.get_text().split()
        assert at_risk == f"({(cohort.patients.exit_time >= float(year)).sum()})"
    ratios, logs = PASS.hazard_ratios(), draws_of(PASS).log_hazard_ratio[0]
    np.testing.assert_allclose(ratios.hazard_ratio[:2], [2 ** logs[0, 0], np.exp(logs[0, 1])])
    assert ratios.meaning[2] == "PSA + 1, per doubling over the past year"
