import _thread
import inspect
import threading
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import MAN, ROOT, SEED, beside, psa_rows, quick_fit

import icjm_utils as icjm
from icjm_utils.fit.fitting import obstacles
from icjm_utils.inference import sampling
from icjm_utils.inference.problem import Problem
from icjm_utils.paper.claims import published_estimates

ROWS = psa_rows([0, 1], [5.0, 6.0])


def test_posterior_matches_reference(reference_fit):
    distance, ratio = beside(reference_fit, "posterior/expected.csv")
    assert reference_fit.converged
    assert distance.max() < 0.25
    assert ratio.between(0.8, 1.2).all()


def test_pbc_matches_jmbayes2(pbc):
    fit = icjm.fit_model(pbc, ROOT / "data/pbc/model.yml", seed=SEED, draws="auto", progress=False)
    assert fit.converged
    assert beside(fit, "pbc/expected.csv")[0].max() < 1


def test_summary_agrees_with_arviz(reference_fit):
    import arviz as az

    expected = az.summary(
        reference_fit.idata, var_names=["beta"], ci_prob=0.95, ci_kind="eti", round_to="none"
    )
    found = reference_fit.summary().head(5)
    assert list(found) == ["submodel", "term", "mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
    columns = ["mean", "sd", "eti95_lb", "eti95_ub", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(found.iloc[:, 2:], expected[columns], rtol=1e-3)


@pytest.mark.parametrize("model", ["icjm1", "icjm2"])
def test_published_means_are_named_as_the_published_table(model):
    expected = published_estimates(model)
    found = expected[["submodel", "term"]].merge(icjm.published(model).summary())
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=6e-5)


def test_short_chains_warn_wherever_the_fit_is_used(reference_cohort, tmp_path):
    with pytest.warns(icjm.ConvergenceWarning, match="NOT CONVERGED"):
        fit = icjm.fit_model(reference_cohort, "icjm1", seed=1, chains=1, draws=20, tune=30, progress=False)
    fit.save(tmp_path / "fit.nc")
    for use in (fit.summary, lambda: icjm.load_fit(tmp_path / "fit.nc")):
        with pytest.warns(icjm.ConvergenceWarning):
            use()
    with pytest.warns(icjm.ConvergenceWarning):
        forecast = fit.predict(ROWS, MAN, last_negative=0, now=1)
    assert all(
        "NOT CONVERGED" in repr(shown) for shown in (fit, forecast, icjm.plan_schedule(forecast, [2, 4]))
    )


def test_one_divergence_is_not_convergence(reference_fit):
    tree = reference_fit.idata.copy(deep=True)
    tree["sample_stats"]["diverging"].values[0, 0] = True
    assert not icjm.Fit(reference_fit._design, tree, "").converged


def test_seed_fixes_the_draws_whatever_the_cores_and_row_order(reference_cohort):
    shuffled = icjm.Cohort(
        *(
            table.sample(frac=1, random_state=1)
            for table in (reference_cohort.patients, reference_cohort.measurements)
        )
    )
    first, second = quick_fit(reference_cohort, "icjm1", cores=1), quick_fit(shuffled, "icjm1", cores=2)
    xr.testing.assert_identical(first.idata, second.idata)
    assert not first.idata["posterior"].equals(
        quick_fit(reference_cohort, "icjm1", seed=SEED + 1).idata["posterior"]
    )


def test_a_fit_that_stops_by_itself_has_a_margin_and_one_result_on_any_cores(pbc):
    first, second = (
        icjm.fit_model(pbc, ROOT / "data/pbc/model.yml", SEED, draws="auto", cores=cores, progress=False)
        for cores in (1, 3)
    )
    xr.testing.assert_identical(first.idata, second.idata)
    assert first.diagnostics.r_hat <= 1.008
    assert first.diagnostics.ess_bulk >= 600


def test_given_numbers_are_obeyed(reference_cohort):
    assert inspect.signature(icjm.fit_model).parameters["draws"].default == "auto"
    fit = quick_fit(reference_cohort, "icjm1", chains=3, draws=17)
    assert (fit.idata["posterior"].sizes["chain"], fit.idata["posterior"].sizes["draw"]) == (3, 17)


def test_a_run_of_given_length_keeps_its_steps_short(pbc):
    fit = quick_fit(pbc, ROOT / "data/pbc/model.yml", tune=150, target_accept=0.6)
    assert fit.idata["sample_stats"]["step_size"].max() <= 0.3 * 1.1  # nutpie jitters them by a tenth


def test_a_fit_gives_up_at_its_bound_and_names_the_worst_parameter(pbc, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 40)
    with pytest.warns(icjm.ConvergenceWarning, match=r"the worst parameter is \w+ \S+\."):
        fit = icjm.fit_model(pbc, ROOT / "data/pbc/model.yml", SEED, draws="auto", progress=False)
    assert fit.idata["posterior"].sizes["draw"] == 40


@pytest.mark.parametrize("options", [{"draws": "auto"}, {"draws": 600, "tune": 150}], ids=["auto", "given"])
def test_divergences_bring_smaller_steps(pbc, monkeypatch, options):
    """The first attempt's draws are marked as divergent, since real divergences come by chance."""
    tree, steps = sampling._Chains.tree, []

    def diverging_at_first(chains, *arguments):
        found = tree(chains, *arguments)
        found["sample_stats"]["diverging"].values[0, 0] |= not steps
        steps.append(found["sample_stats"]["step_size"].mean().item())
        return found

    monkeypatch.setattr(sampling._Chains, "tree", diverging_at_first)
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):  # of R-hat, by chance
        fit = icjm.fit_model(pbc, ROOT / "data/pbc/model.yml", SEED, **options)
    assert fit.diagnostics.divergences == 0
    assert steps[-1] < 0.9 * steps[0]


def test_interrupt_raises_and_gives_no_partial_fit(reference_cohort, reference_fit):
    threading.Timer(2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        quick_fit(reference_cohort, "icjm1", draws=200_000)


def test_kept_effects_belong_to_their_patients(reference_fit, reference_cohort):
    at_entry = reference_cohort.measurements.query("time == 0").set_index("patient_id").psa
    intercepts = (
        reference_fit.idata["patients"]["coefficients"].sel(effect=0).mean(["chain", "draw"]).to_series()
    )
    assert intercepts.corr(np.log2(at_entry + 1)) > 0.9


def test_saved_fit_is_the_same_fit_without_patients(reference_fit, tmp_path):
    reference_fit.save(tmp_path / "fit.nc")
    loaded = icjm.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(full=True), reference_fit.summary(full=True))
    risks = [
        fit.predict(ROWS, MAN, last_negative=0, now=1, seed=1).risk([5]) for fit in (loaded, reference_fit)
    ]
    pd.testing.assert_frame_equal(*risks)
    assert set(loaded.idata.children) == {"posterior", "sample_stats"}
    assert b"P001" not in (tmp_path / "fit.nc").read_bytes()
    reference_fit.save(tmp_path / "fit.nc", patients=True)
    xr.testing.assert_equal(icjm.load_fit(tmp_path / "fit.nc").idata, reference_fit.idata)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_version_1_fit_still_opens():
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        fit = icjm.load_fit(ROOT / "tests/stored/fit_v1.nc")
        pd.testing.assert_frame_equal(
            fit.summary(full=True), pd.read_csv(ROOT / "tests/stored/fit_v1.csv"), rtol=1e-4
        )
        risk = (
            fit.predict(ROWS, MAN | {"site": "north"}, last_negative=0, now=1, seed=1)
            .risk([3])["mean"]
            .item()
        )
    assert risk == pytest.approx(float((ROOT / "tests/stored/fit_v1_risk.txt").read_text()), abs=0.01)


def test_version_1_fit_keeps_the_papers_priors_and_version_2_opens():
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        assert icjm.load_fit(ROOT / "tests/stored/fit_v1.nc").spec.priors.units == "paper"
        fit = icjm.load_fit(ROOT / "tests/stored/fit_v2.nc")
        pd.testing.assert_frame_equal(
            fit.summary(full=True), pd.read_csv(ROOT / "tests/stored/fit_v2.csv"), rtol=1e-4
        )
    assert "sensitivity" in fit.spec.estimated_chances
    assert "said little" in fit.notes[-1]


@pytest.mark.parametrize(
    ("version", "terms"),
    [
        (3, {"sensitivity_systematic", "present_at_entry", "age^2"}),
        (4, {"stage[ii]:time_1", "age:time", "psa:value_by_time"}),
        (5, {"drug", "never_seen", "x_mean"}),
    ],
)
def test_later_versions_of_a_fit_open(version, terms):
    with warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning):
        found = icjm.load_fit(ROOT / f"tests/stored/fit_v{version}.nc").summary(full=True)
    pd.testing.assert_frame_equal(found, pd.read_csv(ROOT / f"tests/stored/fit_v{version}.csv"), rtol=1e-4)
    assert terms <= set(found.term)


def test_version_1_cohort_and_model_file_open(tmp_path):
    cohort = icjm.read_cohort(ROOT / "tests/stored/cohort_v1")
    cohort.save(tmp_path)
    for path in (ROOT / "tests/stored/cohort_v1").glob("*.*"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()
    assert icjm.load_spec(ROOT / "tests/stored/model_v1.yml").markers == icjm.load_spec("icjm1").markers


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["icjm_format"] = 99


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:4000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("a,b\n1,2\n"), "another program"),
        (lambda path: xr.Dataset({"x": ("t", [1.0])}).to_netcdf(path, engine="h5netcdf"), "another program"),
        (newer, "format 99.*Upgrade"),
        (lambda path: path.unlink(), "no file"),
    ],
)
def test_spoilt_fit_gets_a_clear_error(tmp_path, spoil, message):
    icjm.published("icjm2").save(tmp_path / "fit.nc")
    spoil(tmp_path / "fit.nc")
    with pytest.raises(icjm.InputError, match=message):
        icjm.load_fit(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "option",
    [
        {"chains": 0},
        {"draws": 1.5},
        {"draws": "all"},
        {"draws": 0},
        {"seed": -1},
        {"min_ess": 1},
        {"cores": 0},
    ],
)
def test_bad_option_is_named(reference_cohort, option):
    with pytest.raises(icjm.InputError, match=next(iter(option))):
        quick_fit(reference_cohort, "icjm1", **option)


CASES = ROOT / "tests/cases"


PUBLISHED = icjm.published("icjm1")


short_chains = pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning")


def test_a_fit_that_cannot_be_written_can_be_saved_elsewhere(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    (tmp_path / "fit.nc").write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(icjm.InputError, match="cannot be written"):
            PUBLISHED.save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    PUBLISHED.save(tmp_path / "other.nc")
    assert icjm.load_fit(tmp_path / "other.nc").label == PUBLISHED.label


@short_chains
def test_a_sigma_that_its_prior_raises_is_named():
    rng, patients = np.random.default_rng(SEED), icjm.read_cohort(CASES / "plain").patients
    rows = pd.concat([patients.assign(time=share * patients.exit_time) for share in (0, 0.5, 1)])
    rows["y"] = np.tile(rng.normal(2, 0.45, len(patients)), 3) + rng.normal(0, 0.001, len(rows))
    spec = {"markers": {"y": {"family": "gaussian", "time": {"basis": "polynomial", "degree": 0}}}}
    with pytest.warns(icjm.DataWarning, match="errors of y are so small.*residual_precision"):
        icjm.fit_model(
            icjm.Cohort(patients, rows[["patient_id", "time", "y"]]), spec, SEED, chains=2, draws=300
        )


def hard_cohort(pbc, kind):
    patients, rows, rng = pbc.patients, pbc.measurements, np.random.default_rng(SEED)
    spec = icjm.load_spec(ROOT / "data/pbc/model.yml").to_dict()
    if kind == "shuffled":
        return icjm.Cohort(patients, rows.assign(bilirubin=rng.permutation(rows.bilirubin)), pbc.tests), spec
    if kind == "coin":
        spec["markers"]["coin"] = {"family": "binomial", "time": {"basis": "polynomial", "degree": 1}}
        return icjm.Cohort(patients, rows.assign(coin=1 * (rng.random(len(rows)) < 0.15)), pbc.tests), spec
    patients["observed_from"] = patients.age - 26
    for name in ("last_negative", "exit_time"):
        patients[name] += patients.observed_from
    rows["time"] += rows.patient_id.map(patients.set_index("patient_id").observed_from)
    return icjm.Cohort(patients, rows), spec | {"hazard": {}}


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("shuffled", "bilirubin does not differ"), ("coin", "coin does not differ"), ("age", "far apart")],
)
def test_what_keeps_a_fit_from_converging_is_found_in_the_data(pbc, kind, cause):
    cohort, spec = hard_cohort(pbc, kind)
    [found] = obstacles(Problem.of(cohort, icjm.load_spec(spec)))
    assert cause in found
    assert not list(obstacles(Problem.of(pbc, icjm.load_spec(ROOT / "data/pbc/model.yml"))))


def test_a_fit_that_cannot_converge_stops_early_and_names_the_cause(pbc):
    with pytest.warns(icjm.ConvergenceWarning, match="bilirubin does not differ between patients"):
        stats = icjm.fit_model(*hard_cohort(pbc, "shuffled"), SEED, chains=2).idata["sample_stats"]
    assert stats["n_steps"].sum() <= 2 * sampling.MOST_STEPS
