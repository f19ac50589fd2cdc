"""The model sampled by PyMC itself, and its way back to a fit. Each compiled model takes about a minute."""

import numpy as np
import pymc as pm
import pytest
from conftest import MAN, ROOT, SEED, beside, psa_rows, quick_fit

import icjm_utils as icjm

pytestmark = [
    pytest.mark.xdist_group("pymc"),
    pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def sampled(reference_cohort):
    model = icjm.pymc_model(reference_cohort, "icjm1")
    return model, pm.sample(model=model, chains=4, random_seed=SEED, progressbar=False)


def test_pm_sample_converges_and_matches_reference(sampled, tmp_path):
    icjm.Fit.from_pymc(*sampled).save(tmp_path / "fit.nc")
    fit = icjm.load_fit(tmp_path / "fit.nc")
    distance, ratio = beside(fit, "posterior/expected.csv")
    assert fit.diagnostics.mixed()
    assert fit.diagnostics.divergences <= 2  # of 4,000: at PyMC's default step size, a seed may give one
    assert distance.max() < 0.25
    assert ratio.between(0.8, 1.2).all()
    assert 0 < fit.predict(psa_rows([0, 1], [5, 6]), MAN, last_negative=1, now=1).risk([5])["mean"].item() < 1


def test_the_pymc_engine_agrees_with_the_kernel_in_scaled_units():
    cohort, model = (
        icjm.read_cohort(ROOT / "tests/cases/large_units"),
        ROOT / "tests/cases/large_units/model.yml",
    )
    ours, theirs = (
        quick_fit(cohort, model, engine=engine, draws=500, tune=200) for engine in ("pymc", "kernel")
    )
    assert ((ours.summary()["mean"] - theirs.summary()["mean"]).abs() / theirs.summary().sd).max() < 0.3
    levels = [
        fit.idata["patients"]["coefficients"].sel(effect=0).mean(["chain", "draw"]).to_series()
        for fit in (ours, theirs)
    ]
    assert (levels[0] - levels[1]).abs().mean() < 3


def test_a_changed_prior_and_an_added_term_are_in_the_density_and_the_label(sampled, reference_cohort):
    usual, idata = sampled
    model = icjm.pymc_model(reference_cohort, "icjm1", priors={"log_hazard_ratio": pm.Laplace.dist(0, 2)})
    with model:
        pm.Normal("outside_study", model["log_hazard_ratio"][0, 0], 0.1, observed=0.3)
    assert pm.logp(model["log_hazard_ratio"], np.ones((2, 3))).eval().sum() == pytest.approx(
        6 * (-np.log(4) - 0.5)
    )
    assert icjm.Fit.from_pymc(model, idata).label.endswith(
        "(own prior for log_hazard_ratio, added outside_study)"
    )
    assert "(" not in icjm.Fit.from_pymc(usual, idata).label


def test_what_cannot_be_carried_is_refused(sampled, reference_cohort):
    _, idata = sampled

    def changed(change):
        with icjm.pymc_model(reference_cohort, "icjm1") as model:
            change(model)
        return model

    other = icjm.Cohort(reference_cohort.patients, reference_cohort.measurements.eval("psa = psa + 1"))
    for model, message in (
        (
            changed(lambda m: pm.Normal("scan", m["coefficients"][:, 0], 1, observed=np.zeros(300))),
            "'scan'.*own coefficients",
        ),
        (changed(lambda m: m.potentials.pop()), "'events'.*removed or replaced"),
        (changed(lambda m: pm.Normal("extra")), "idata lacks.*'extra'"),
        (icjm.pymc_model(other, "icjm1"), "another model or cohort"),
        (pm.Model(), "not made by pymc_model"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            icjm.Fit.from_pymc(model, idata)
    for priors, message in (
        ({"covariance": pm.Normal.dist()}, "cannot take"),
        ({"beta": 3}, "not a distribution"),
    ):
        with pytest.raises(icjm.InputError, match=message):
            icjm.pymc_model(reference_cohort, "icjm1", priors=priors)
