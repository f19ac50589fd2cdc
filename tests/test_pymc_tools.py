"""What PyMC documents for any model, on ours."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from conftest import ROOT, SEED
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.initial_point import make_initial_point_fn

import icjm_utils as icjm
from icjm_utils.inference.graph.shortcut import QUICK_TO_COMPILE

QUICK = {"mode": QUICK_TO_COMPILE}
PLAIN = icjm.read_cohort(ROOT / "tests/cases/below_limit")
FEW = PLAIN.subset(PLAIN.patients.patient_id[:40])
SPEC = icjm.load_spec(ROOT / "tests/cases/plain/model.yml").to_dict()
pytestmark = [
    pytest.mark.filterwarnings("ignore:The effect of Potentials"),
    pytest.mark.xdist_group("pymc tools"),
    pytest.mark.filterwarnings("ignore::icjm_utils.ConvergenceWarning"),
]


def logp(model, point, density=None):
    density = model.logp() if density is None else density
    function = model.compile_fn(density, inputs=model.value_vars, on_unused_input="ignore", **QUICK)
    return function({value.name: point[value.name] for value in model.value_vars})


def start(model):
    return make_initial_point_fn(model=model, return_transformed=True, overrides=None, jitter_rvs=set())(SEED)


@pytest.fixture(scope="module")
def model():
    return icjm.pymc_model(FEW, SPEC)


@pytest.fixture(scope="module")
def idata(model):
    options = {"nuts_sampler": "pymc", "compile_kwargs": QUICK, "nuts": {"max_treedepth": 2}}
    return pm.sample(6, tune=10, chains=1, model=model, random_seed=SEED, progressbar=False, **options)


@pytest.mark.parametrize("parameterisation", ["whitened", "centred", "non_centred"])
def test_a_copy_has_the_same_start_and_density(parameterisation):
    model = icjm.pymc_model(FEW, SPEC, parameterisation=parameterisation)
    copy, point = model.copy(), start(model)
    np.testing.assert_equal(start(copy), point)
    assert all(np.allclose(value, 0) for name, value in point.items() if "rescaled" in name)
    assert logp(copy, point) == pytest.approx(logp(model, point), abs=0.005)


def test_do_observe_and_other_observed_values_reach_the_density(model):
    point = start(model)
    ratios = np.full(model["scaled_log_hazard_ratio"].type.shape, 0.3)
    done, observed = (change(model, {"scaled_log_hazard_ratio": ratios}) for change in (pm.do, pm.observe))
    prior = pm.logp(pm.Normal.dist(0, 10), ratios).sum().eval(**QUICK)
    assert logp(observed, point) - logp(done, point) == pytest.approx(prior)

    own = icjm.pymc_model(FEW, SPEC)
    values = own.rvs_to_values[own["observed_y"]] + 0.5
    expected = logp(pm.observe(model, {"observed_y": values.eval(**QUICK)}), point)
    own.rvs_to_values[own["observed_y"]] = values
    assert logp(own, point) == pytest.approx(expected)
    assert expected < logp(model, point) - 10


def test_the_log_likelihood_has_the_events_and_the_values_below_a_limit(model, idata):
    options = {"model": model, "progressbar": False, "compile_kwargs": QUICK}
    found = pm.compute_log_likelihood(idata, extend_inferencedata=False, **options).isel(chain=0, draw=-1)
    assert set(found.data_vars) == {"observed_y", "observed_y_below_limit", "events"}
    fit = icjm.Fit.from_pymc(model, idata.isel(draw=[-1]))
    draw = idata["posterior"].to_dataset().isel(chain=0, draw=-1)
    mean = fit._parameters.expected_coefficients(model.icjm.problem.given.fixed)[:, 0]
    expected = fit.log_likelihood(FEW, (draw["coefficients"] - mean).to_pandas())
    xr.testing.assert_allclose(
        found["events"].reset_coords(drop=True), xr.DataArray(expected.events).rename(patient_id="patient")
    )
    again = pm.sample_posterior_predictive(idata, random_seed=SEED, **options)["posterior_predictive"]
    assert np.isfinite(again["observed_y"]).all() and np.isnan(again["events"]).all()


def test_the_hessian_is_the_slope_of_the_gradient(model):
    point, variable = start(model), model["smoothing"]
    name = model.rvs_to_values[variable].name
    hessian = logp(model, point, model.d2logp([variable], negate_output=False))
    above, below = (
        logp(model, point | {name: point[name] + [step, 0]}, model.dlogp([variable]))
        for step in (0.02, -0.02)
    )
    np.testing.assert_allclose(hessian[0], (above - below) / 0.04, atol=0.005)


def test_the_prior_cannot_be_drawn_whole_and_the_message_says_what_can(model):
    with pytest.raises(NotImplementedError, match=r"potentials on flat variables.*var_names"):
        pm.sample_prior_predictive(2, model=model, compile_kwargs=QUICK)
    drawn = pm.sample_prior_predictive(200, model=model, var_names=["scaled_beta"], compile_kwargs=QUICK)
    assert drawn["prior"]["scaled_beta"].std() == pytest.approx(10, rel=0.2)


PRIORS = [
    {"log_hazard_ratio": lambda: pm.Uniform.dist(0, 30)},
    {"log_hazard_ratio": lambda: pm.Truncated.dist(pm.Normal.dist(0, 1), lower=0)},
    {"log_hazard_ratio": lambda: pm.Truncated.dist(pm.Laplace.dist(0, 1), lower=-2, upper=2)},
    {"smoothing": lambda: pm.Normal.dist(10, 1)},
    {"beta": lambda: pm.StudentT.dist(3, sigma=5), "residual_precision": lambda: pm.LogNormal.dist(1, 2)},
]


@pytest.mark.parametrize("priors", PRIORS, ids=range(len(PRIORS)))
@settings(max_examples=2)
@given(st.sampled_from(["paper", "scaled"]), st.floats(-3, 3), st.integers(0, 1000))
def test_the_density_is_the_sum_of_its_terms_under_any_prior_and_scale(priors, units, power, seed):
    rng = np.random.default_rng(seed)
    cohort = icjm.Cohort(FEW.patients.assign(x=10**power * rng.normal(3, 1, len(FEW))), FEW.measurements)
    spec = SPEC | {"priors": units, "hazard": {"covariates": ["x"]}}
    model = icjm.pymc_model(cohort, spec, priors={name: prior() for name, prior in priors.items()})
    point = {name: value + rng.normal(0, 0.3, value.shape) for name, value in start(model).items()}
    with np.errstate(all="ignore"):
        found, *terms = logp(model, point, [model.logp(), *model.logp(sum=False)])
    assert found == pytest.approx(sum(term.sum() for term in terms), rel=1e-6, abs=0.01)
