"""The model sampled by PyMC itself, and its way back to a fit."""

import numpy as np
import pymc as pm
import pytest
from conftest import MAN, ROOT, SEED, beside, psa_rows, quick_fit

import icjm_utils as icjm
from icjm_utils.inference.graph.shortcut import QUICK_TO_COMPILE, KernelModel
from icjm_utils.model.spec import Priors

pytestmark = [
    pytest.mark.xdist_group("make"),  # after those tests, as compiling needs much memory too
    pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning"),
]
UNCOMPILED = {
    "nuts_sampler": "pymc",
    "compile_kwargs": {"mode": QUICK_TO_COMPILE},
    "nuts": {"max_treedepth": 2, "early_max_treedepth": 2},
}


@pytest.fixture(scope="module")
def sampled(reference_cohort):
    model = icjm.pymc_model(reference_cohort, "icjm1")
    nuts = {"exact_normal_trajectory": True, "max_step_size": 0.3}  # as notebook 03 has them
    return model, pm.sample(
        model=model, draws=750, chains=4, tune=200, nuts=nuts, random_seed=SEED, progressbar=False
    )


def test_pm_sample_converges_and_matches_reference(sampled, tmp_path):
    icjm.Fit.from_pymc(*sampled).save(tmp_path / "fit.nc")
    fit = icjm.load_fit(tmp_path / "fit.nc")
    distance, ratio = beside(fit, "posterior/expected.csv")
    assert fit.diagnostics.mixed(1.015)
    assert fit.diagnostics.divergences <= 4  # of 3,000: PyMC does not start again if a seed gives one
    assert distance.max() < 0.25
    assert ratio.between(0.8, 1.2).all()
    assert 0 < fit.predict(psa_rows([0, 1], [5, 6]), MAN, last_negative=1, now=1).risk([5])["mean"].item() < 1
    assert "(" not in fit.label


def test_one_chain_of_a_trace_makes_a_fit(sampled):
    model, idata = sampled
    fit = icjm.Fit.from_pymc(model, idata.sel(chain=1))
    expected = idata["posterior"]["beta"].sel(chain=1).mean("draw")
    np.testing.assert_allclose(fit.summary()["mean"][:5], expected)


@pytest.mark.parametrize("terms", ["from the kernel", pytest.param("compiled anew", marks=pytest.mark.slow)])
def test_pymcs_own_sampler_agrees_with_fit_model_in_scaled_units(monkeypatch, terms):
    """`test_density` holds PyMC's own terms equal to the kernel. The slow case shows that they compile."""
    if terms == "compiled anew":
        monkeypatch.setattr(KernelModel, "use_kernel", lambda *_: None)
    cohort, spec = icjm.read_cohort(folder := ROOT / "tests/cases/large_units"), folder / "model.yml"
    model, length = icjm.pymc_model(cohort, spec), {"chains": 2, "draws": 300, "tune": 150}
    idata = pm.sample(model=model, random_seed=SEED, progressbar=False, quiet=True, **length)
    ours, theirs = icjm.Fit.from_pymc(model, idata), quick_fit(cohort, spec, **length)
    assert ((ours.summary()["mean"] - theirs.summary()["mean"]).abs() / theirs.summary().sd).max() < 0.3
    levels = [
        fit.idata["patients"]["coefficients"].sel(effect=0).mean(["chain", "draw"]).to_series()
        for fit in (ours, theirs)
    ]
    assert (levels[0] - levels[1]).abs().mean() < 3


def test_changed_priors_and_added_terms_are_in_the_density_and_the_label(reference_cohort):
    priors = {"log_hazard_ratio": pm.Laplace.dist(0, 2), "beta": pm.MvNormal.dist(np.zeros(5), 4 * np.eye(5))}
    few = reference_cohort.subset(reference_cohort.patients.patient_id[:60])
    with icjm.pymc_model(few, "icjm1", priors=priors) as model:
        offsets = pm.Normal("offsets", shape=2, dims="study")  # a dimension with no coordinates
        pm.Normal("outside", model["log_hazard_ratio"][0, 0] + offsets, 0.1, observed=[0.3, 0.4])
        idata = pm.sample(20, tune=10, chains=1, random_seed=SEED, progressbar=False, **UNCOMPILED)
    found = pm.logp(model["log_hazard_ratio"], np.ones((2, 3))).eval(mode=QUICK_TO_COMPILE)
    assert found.sum() == pytest.approx(6 * (-np.log(4) - 0.5))
    changes = "(own prior for log_hazard_ratio, own prior for beta, added offsets, added outside)"
    with pytest.warns(icjm.DataWarning, match=r"Forecasts leave out the added variables \['offsets'\]"):
        assert changes in icjm.Fit.from_pymc(model, idata).label


def test_what_cannot_be_carried_is_refused(sampled, reference_cohort):
    _, idata = sampled
    patients, rows = reference_cohort.patients, reference_cohort.measurements

    def changed(change):
        with icjm.pymc_model(reference_cohort, "icjm1") as model:
            change(model)
        return model

    other_outcomes = icjm.Cohort(patients.assign(status=patients.status.replace({0: 2, 2: 0})), rows)
    for model, message in (
        (
            changed(lambda m: pm.Normal("scan", m["coefficients"][:, 0], 1, observed=np.zeros(300))),
            "'scan'.*own coefficients",
        ),
        (changed(lambda m: m.observed_RVs.pop()), "'events'.*removed or replaced"),
        (changed(lambda m: pm.Normal("extra")), "idata lacks.*'extra'"),
        (changed(lambda m: pm.Potential("pull", -(m["beta"][1] ** 2))), "added after sampling"),
        (
            icjm.pymc_model(icjm.Cohort(patients, rows.eval("psa = psa + 1")), "icjm1"),
            "another model or cohort",
        ),
        (icjm.pymc_model(other_outcomes, "icjm1"), "another model or cohort"),
        (pm.Model(), "not made by pymc_model"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            icjm.Fit.from_pymc(model, idata)
    for priors, message in (
        ({"covariance": pm.Normal.dist()}, "cannot take"),
        ({"beta": 3}, "not a distribution"),
        ({"beta": pm.Normal.dist(0, pm.HalfNormal.dist())}, "random parameter.*pm.Potential"),
        ({"beta": pm.MvNormal.dist(np.zeros(3), np.eye(3))}, r"has the shape \(3,\)"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            icjm.pymc_model(reference_cohort, "icjm1", priors=priors)


def test_a_kernel_that_disagrees_with_the_model_raises(monkeypatch, reference_cohort):
    other = type("Other", (Priors,), {"coefficient_sd": 0.5})
    monkeypatch.setattr("icjm_utils.inference.graph.definition.Priors", other)
    with pytest.raises(RuntimeError, match="kernel's log density differs"):
        icjm.pymc_model(reference_cohort, "icjm1")
