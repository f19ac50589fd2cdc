"""Ordinary awkward data either works or is reported, all at once, by file, row and patient."""

import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from conftest import MAN, quick_fit

import icjm_utils as icjm

pytestmark = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")
MODEL = icjm.load_spec("icjm2").to_dict()
MODEL["hazard"]["covariates"].append("site")
BASE = icjm.simulate_cohort(icjm.published("icjm2"), 120, seed=2)


def tables():
    patients = BASE.patients.assign(site=np.resize(["north", "south"], len(BASE)))
    return {"patients": patients.astype(object), "measurements": BASE.measurements.astype(object)}


def change(name, rows, columns, value):
    def apply(t):
        t[name].loc[rows, columns] = value

    return apply


def drop(name, column):
    return lambda t: t[name].pop(column)


OUTCOME = ["last_negative", "exit_time", "status"]


@pytest.mark.parametrize(
    "outcome",
    [[0, 1, 1], [0, 0, 2], [0, 0, 1]],
    ids=["first biopsy positive", "exit at zero", "positive at entry"],
)
def test_awkward_cohort_is_fitted_whole_and_predicts(outcome):
    """Two men have no measurements, the third has tied times and no cores, and the fourth his own level."""
    patients, rows = tables().values()
    patients.loc[0, OUTCOME], patients.loc[3, "site"] = outcome, "west"
    rows = rows.query("patient_id > 'P002'").reset_index(drop=True)
    rows.loc[:1, "time"], rows.loc[:80, "positive_cores"] = 0, None
    cohort = icjm.Cohort(patients, rows)
    with warnings.catch_warnings(record=True, action="always", category=icjm.DataWarning):
        fit = quick_fit(cohort, MODEL)
    assert {"'west' of site has no events" in note for note in fit.notes} == {True}
    assert fit.idata["patients"].sizes["patient"] == len(BASE)
    assert fit.summary().set_index(["submodel", "term"])["mean"]["psa", "intercept"] == pytest.approx(
        2.35, abs=0.25
    )
    for _, man in cohort.patients.head(4).iterrows():
        own = cohort.measurements.query("patient_id == @man.patient_id")
        forecast = fit.predict(own, man, last_negative=man.last_negative, now=man.exit_time, seed=1)
        assert 0 < forecast.risk([man.last_negative + 1])["mean"].item() < 1


def test_text_levels_are_kept_by_the_fit(tmp_path):
    quick_fit(icjm.Cohort(**tables()), MODEL).save(tmp_path / "fit.nc")
    fit = icjm.load_fit(tmp_path / "fit.nc")
    assert "site[south]" in set(fit.summary().term)
    contrasts = [
        fit.predict(None, MAN | {"site": site}, last_negative=0, now=0)._history.covariates.values[0, 0, 1]
        for site in ("north", "south")
    ]
    assert contrasts == [0, 1]
    with pytest.raises(icjm.InputError, match=r"'east' is unseen.*'north', 'south'"):
        fit.predict(None, MAN | {"site": "east"}, last_negative=0, now=0)
    assert set(icjm.simulate_cohort(fit, 50, seed=1).patients.site) == {"north", "south"}


@pytest.mark.filterwarnings("ignore:The baseline hazard misses")  # so short a fit of so wrong a model may
def test_a_marker_on_a_scale_that_the_prior_would_shrink_warns():
    model = {
        "priors": "paper",
        "markers": {"psa": {"family": "gaussian", "time": {"basis": "polynomial", "degree": 0}}},
    }
    with pytest.warns(icjm.DataWarning, match="intercept of psa.*rescale"):
        quick_fit(icjm.Cohort(BASE.patients, BASE.measurements.eval("psa = psa + 300")), model)


def test_rows_outside_follow_up_are_kept_and_a_fit_leaves_them_out():
    extra = pd.DataFrame({"patient_id": "P001", "time": [-0.1, 30, 31], "psa": 5.0})
    with pytest.warns(
        icjm.DataWarning, match="1 measurement before entry, 2 measurements after exit"
    ) as caught:
        cohort = icjm.Cohort(BASE.patients, pd.concat([BASE.measurements, extra]))
    assert len(caught) == 1
    assert len(cohort.measurements) == len(BASE.measurements) + 3
    fit = icjm.published("icjm2")
    pd.testing.assert_frame_equal(fit.log_likelihood(cohort), fit.log_likelihood(BASE))


EVERY = slice(None)
FAULTS = {
    "missing column": (drop("patients", "status"), "patients.csv, column 'status': there is no such column"),
    "missing marker": (
        drop("measurements", "psa"),
        "measurements.csv, column 'psa': there is no such column",
    ),
    "missing covariate column": (drop("patients", "age"), "column 'age': there is no such column"),
    "late negative": (
        change("patients", 3, "last_negative", 40),
        "row 5, patient 'P004', column 'last_negative'.*after exit_time",
    ),
    "unknown status": (
        change("patients", 4, "status", "dead"),
        "row 6, patient 'P005', column 'status': 'dead'",
    ),
    "duplicated id": (change("patients", 1, "patient_id", "P001"), "row 3, patient 'P001'.*duplicated"),
    "unknown id": (
        change("measurements", 0, "patient_id", "P999"),
        "measurements.csv, row 2, patient 'P999'.*unknown",
    ),
    "missing covariate": (change("patients", 5, "age", None), "row 7, patient 'P006', column 'age'.*missing"),
    "outside domain": (
        change("measurements", 1, "psa", -99),
        "row 3, patient 'P001', column 'psa': -99 is outside",
    ),
    "missing code": (
        change("patients", 6, "age", -99),
        "row 8, patient 'P007', column 'age': -99 looks like a code",
    ),
    "text in numbers": (
        change("measurements", 0, "psa", ">100"),
        "row 2, patient 'P001', column 'psa': '>100' is not a number",
    ),
    "units in every cell": (
        change("measurements", EVERY, "psa", "4 ng/ml"),
        "row 2.*'4 ng/ml' is not a number",
    ),
    "too many cores": (
        change("measurements", 0, "positive_cores", 13),
        "row 2, patient 'P001'.*13 is more than total_cores",
    ),
    "fraction of cores": (change("measurements", 0, "positive_cores", 0.25), "row 2.*not a count"),
    "no total": (change("measurements", 0, "total_cores", None), "row 2.*'total_cores': it is missing"),
    "days": (change("patients", 7, "exit_time", 1461), "row 9, patient 'P008'.*look like days.*time_unit"),
    "no events": (change("patients", BASE.patients.status == 1, "status", 0), "primary.*has no events"),
    "constant": (change("patients", EVERY, "psa_density", 0.1), "'psa_density': the covariate is constant"),
    "levels by case": (change("patients", 0, "site", "North"), "differ only in case"),
}


def write(folder, *faults):
    given = tables()
    for fault in faults:
        FAULTS[fault][0](given)
    for name, table in given.items():
        table.to_csv(folder / f"{name}.csv", index=False)


@pytest.mark.parametrize("fault", FAULTS)
def test_fault_is_named(tmp_path, fault):
    write(tmp_path, fault)
    with pytest.raises(icjm.InputError, match=FAULTS[fault][1]):
        quick_fit(icjm.read_cohort(tmp_path), MODEL)


def test_faults_of_both_tables_and_of_the_model_are_listed_at_once(tmp_path):
    faults = [
        "late negative",
        "unknown status",
        "missing covariate",
        "outside domain",
        "text in numbers",
        "too many cores",
        "days",
        "constant",
    ]
    write(tmp_path, *faults)
    (tmp_path / "model.yml").write_text(yaml.dump(MODEL))
    with pytest.raises(icjm.InputError) as caught:
        icjm.read_cohort(tmp_path, spec=tmp_path / "model.yml")
    assert len(caught.value.problems) == len(faults)
    assert all(caught.match(FAULTS[fault][1]) for fault in faults)


GOOD = "markers:\n  psa: {family: gaussian, time: {basis: polynomial, degree: 1}}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("family", "familly"), "'familly'. Did you mean 'family'"),
        (GOOD + "hazzard: {}", "'hazzard'. Did you mean 'hazard'"),
        (GOOD.replace("gaussian", "normal"), "family is 'normal'"),
        (GOOD.replace("gaussian", "poisson, trials: n"), "trials applies only to the family binomial"),
        (GOOD.replace("degree: 1", "degree: 1.5"), "whole number"),
        (GOOD.replace("degree: 1", "degree: 1, df: 3"), "by `degree` alone"),
        (GOOD + "hazard: {covariates: [{column: age, centre: 3}]}", "Did you mean 'center'"),
        (GOOD + "hazard: {covariates: [exit_time]}", "other than the id"),
        (GOOD + GOOD, "'markers' is given twice"),
        ("markers: !!python/object/apply:os.getcwd []", "tags are not allowed"),
        ("markers: &a [*a]", "model.yml"),
        ("markers: " + "[" * 1000, "model.yml"),
        ("#" * 200_000, "over the limit"),
        ("", "markers is missing"),
        (GOOD + "priors: vague", "priors.units is 'vague'"),
        (GOOD + "priors: {hazard_ratio_sd: 0}", "hazard_ratio_sd is '0'"),
        (GOOD + "tests: {sensitivity: 75}", "sensitivity is '75'.*0.01 to 1"),
        (GOOD + "tests: {sensitivity: {between: [0.9, 0.6]}}", "or a range such as"),
        (GOOD + "hazard: {covariates: [{column: age, change: true}]}", "Did you mean 'changes'"),
        (GOOD + "hazard: {knots: [2, 1]}", "increasing order"),
        (GOOD + "hazard: {points: 1}", "hazard.points is '1'"),
        (GOOD + "hazard: {covariates: {primary: [age], competing: [{column: age, center: 1}]}}", "two forms"),
        (GOOD.replace("degree: 1}", "degree: 0}, association: [slope]"), "slope, but the marker is flat"),
        (GOOD.replace("degree: 1", "degree: 1, random: maybe"), "true or false"),
    ],
    ids=range(24),
)
def test_bad_model_file_is_named(tmp_path, text, message):
    (tmp_path / "model.yml").write_text(text)
    with pytest.raises(icjm.InputError, match=message):
        icjm.load_spec(tmp_path / "model.yml")
