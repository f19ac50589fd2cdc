"""What a validation is asked to score: its options, its groups, and follow-up that falls short."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SEED
from hypothesis import given, settings
from hypothesis import strategies as st
from rough import rough

import icjm_utils as icjm
from benchmarks.cohorts import LINE, two_sites

CASES = ROOT / "tests/cases"


PUBLISHED = icjm.published("icjm1")


QUICK = {"chains": 2, "draws": 20, "tune": 40, "progress": False}


short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


def case(name):
    patients, forecasts = (pd.read_csv(CASES / name / f"{table}.csv") for table in ("patients", "forecasts"))
    return forecasts, icjm.Cohort(patients, None, exact_events=True)


def ratios(result):
    return result.accuracy.query("measure == 'observed_expected'").set_index("group")


def renamed(tables, rng):
    ids = tables[0].patient_id
    names = dict(zip(ids, rng.permutation(len(ids)).astype(str), strict=True))
    return [t.assign(patient_id=t.patient_id.map(names)).sample(frac=1, random_state=rng) for t in tables]


def test_a_site_that_is_not_followed_to_the_windows_end_gets_no_estimate():
    with pytest.warns(icjm.DataWarning, match=r"'new' is followed only to year [23].*Shorten the window"):
        result = icjm.validate(*case("short_site"), [0], 5, SEED, weights="censoring", by="site")
    assert result.accuracy.query("group == 'new'").estimate.isna().all()
    assert "followed only" in result.landmarks.set_index("group").reason["new"]
    assert ratios(result).lower["old"] < 1 < ratios(result).upper["old"]
    shorter = icjm.validate(*case("short_site"), [0], 2, SEED, weights="censoring", by="site")
    assert shorter.accuracy.estimate.notna().all()
    assert "least squares" in repr(result) and "least squares" in result.accuracy.attrs["note"]


def test_a_result_that_rests_on_one_patient_says_so():
    forecasts, cohort = case("unlike_sites")
    patients = cohort.patients.drop(columns="last_negative")
    later = patients.exit_time > 1826 / 365.25
    patients.loc[later, ["exit_time", "status"]] = 1826 / 365.25, 0
    patients.loc[later.idxmax(), "exit_time"] = 1830 / 365.25
    with pytest.warns(icjm.DataWarning, match=r"only 1 of [\d,]+ patients are followed.*one has \d\d% of"):
        icjm.validate(forecasts, icjm.Cohort(patients, None, exact_events=True), [0], 5, weights="censoring")


@short_chains
@pytest.mark.parametrize("fewest", [25, 1000], ids=["a fit each", "one fit"])
def test_each_site_gets_weights_of_its_own(monkeypatch, fewest):
    monkeypatch.setattr("icjm_utils.validation.weights.FEWEST_EVENTS", fewest)
    options = {"by": "site", "chains": 2, "draws": 150, "tune": 150, "progress": False}
    found = ratios(icjm.validate(*case("unlike_sites"), [0], 5, SEED, **options))
    assert found.lower["A"] < 0.58 and 0.56 < found.upper["A"] < 0.8
    assert 1.55 < found.lower["B"] < 1.79 < found.upper["B"]


@short_chains
@pytest.mark.filterwarnings("ignore::icjm_utils.DataWarning")
@pytest.mark.parametrize("tested", ["censoring", "table", "fit", "folds"])
@settings(max_examples=2)
@given(st.integers(0, 10**6))
@rough()
def test_no_result_depends_on_the_patients_order_or_ids(tested, seed):
    if tested in ("censoring", "table"):
        cohort, forecasts, _ = two_sites(200, seed, exact=tested == "censoring")
        tables = [cohort.patients, forecasts.assign(mean=forecasts["mean"].round(1))]
    else:
        cohort = icjm.simulate_cohort(PUBLISHED, 60, seed=seed)
        tables = [cohort.patients, cohort.measurements, cohort.tests]

    def validated(patients, *others):
        if tested == "folds":
            spec = {"markers": {"psa": LINE | {"transform": "log2p1"}}}
            return icjm.cross_validate(icjm.Cohort(patients, *others), spec, [1], 3, 2, 1, **QUICK)
        if tested == "fit":
            return icjm.validate(PUBLISHED, icjm.Cohort(patients, *others), [1], 3, 1, **QUICK)
        weights = "censoring" if tested == "censoring" else "model"
        return icjm.validate(
            *others, icjm.Cohort(patients, None), [0], 3, 1, weights=weights, by="site", **QUICK
        )

    first, second = validated(*tables), validated(*renamed(tables, np.random.default_rng(seed)))
    for name in ("accuracy", "calibration", "comparators", "net_benefit", "landmarks"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))


def test_equal_forecasts_stay_in_one_group_of_the_calibration():
    cohort, forecasts, _ = two_sites(300, SEED, exact=True)
    forecasts["mean"] = np.where(forecasts["mean"] > 0.3, 0.45, 0.2)
    result = icjm.validate(forecasts, cohort, [0], 3, SEED, weights="censoring")
    np.testing.assert_allclose(result.calibration.predicted, [0.2, 0.45])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"cause": 2}, "cause is not an option"),
        ({"sample_weight": [1, 2]}, "sample_weight is not an option"),
        ({"weights": pd.Series([1, 2])}, "weights is a pandas Series"),
        ({"weights": [1, 2]}, "weights is a list"),
    ],
)
def test_an_option_that_a_validation_lacks_is_named(option, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.validate(*case("unlike_sites"), [0], 5, **{"weights": "censoring"} | option)
    with pytest.raises(icjm.InputError, match="unknown key 'colour'"):
        icjm.read_cohort(CASES / "plain", colour=None)


def test_groups_keep_the_order_of_their_categories_and_near_twins_are_named():
    cohort, forecasts, _ = two_sites(900, SEED, exact=True)

    def groups(values):
        own = icjm.Cohort(cohort.patients.assign(grade=values), None)
        return list(icjm.validate(forecasts, own, [0], 3, weights="censoring", by="grade").landmarks.group)

    levels = ["low", "middle", "high"]
    assert groups(pd.Categorical(np.resize(levels, 900), levels, ordered=True)) == ["everyone", *levels]
    with pytest.warns(icjm.DataWarning, match=r"\['Low', 'low'\].*differ only in case"):
        groups(np.resize(["low", "Low"], 900))


def test_a_wrong_type_is_called_by_its_own_name():
    with pytest.raises(icjm.InputError, match=r"truth is the name 'prias'.*icjm.published\('prias'\)"):
        icjm.compare_policies(PUBLISHED, [1, 2], truth="prias")
    other = type("DataFrame", (), {"__module__": "polars.dataframe.frame", "to_pandas": None})()
    for call in (
        lambda: icjm.Cohort(other, None),
        lambda: icjm.validate(other, case("short_site")[1], [0], 2),
    ):
        with pytest.raises(icjm.InputError, match=r"is a polars DataFrame.*to_pandas"):
            call()
