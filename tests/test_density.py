"""The PyMC graph against NumPy and SciPy, against itself in other coordinates, and against the kernel."""

from dataclasses import astuple, replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from models import MODELS, awkward_cohort
from scipy import stats
from scipy.integrate import quad

import icjm_utils as icjm
from icjm_utils.cohort.cohort import records_of
from icjm_utils.inference.graph.definition import build_model
from icjm_utils.inference.graph.shortcut import QUICK_TO_COMPILE
from icjm_utils.inference.kernel import target as entry
from icjm_utils.inference.kernel.layout import patient_order
from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.posterior import names_of
from icjm_utils.inference.problem import Problem
from icjm_utils.model.basis import baseline_penalty
from icjm_utils.model.data import histories_of
from icjm_utils.model.likelihood import event_log_likelihood, marker_log_likelihood
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.spec import Gamma

pytestmark = pytest.mark.xdist_group("density")


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    cohort = awkward_cohort(request.param)
    return cohort, Problem.of(cohort, icjm.load_spec(MODELS[request.param]))


@pytest.fixture
def problem(case):
    return case[1]


def model_of(problem, parameterisation="whitened"):
    return build_model(problem, parameterisation)


def evaluate(model, outputs, points, replace=True):
    function = model.compile_fn(
        model.replace_rvs_by_values(outputs) if replace else outputs,
        inputs=model.value_vars,
        mode=QUICK_TO_COMPILE,
        on_unused_input="ignore",
    )
    return [function({value.name: point[role(value)] for value in model.value_vars}) for point in points]


def role(value):
    """The kernel's name for one of PyMC's variables."""
    name = value.name.removeprefix("scaled_").removeprefix("unmasked_").split("_rescaled")[0]
    others = {"residual_precision": "log_precision", "smoothing": "log_smoothing"}
    return others.get(name, name.removesuffix("_interval__"))


def point_of(target, x):
    """The kernel's vector as the PyMC model's point. They start in the same coordinates."""
    size, problem = target.n_population, target.problem
    point = target.variables(x[:size])
    point["log_smoothing"] = 2 * point["log_smoothing"]
    point |= dict(zip(problem.design.spec.estimated_chances, point["logit_chances"], strict=True))
    point["z"] = x[size:].reshape(problem.design.n_effects, -1).T[np.argsort(patient_order(problem))]
    point["coefficients"] = target.coefficients(x[None])[0]
    return point | {"random_coefficients": point["coefficients"][:, problem.design.random]}


def random_points(target, count=3):
    for x in np.random.default_rng(0).normal(0, 0.5, (count, target.size)):
        yield x, point_of(target, x)


def test_kernel_equals_the_pymc_model(problem):
    target, model, names = Target(problem), model_of(problem), names_of(problem.design)
    vectors, points = zip(*random_points(target), strict=True)
    density = pm.Model.logp(model)  # of its own terms, which `model.logp` would take from the kernel
    outputs, gaps = [density, model["coefficients"], *(model[name] for name in names)], []
    for x, point, (logp, coefficients, *values) in zip(
        vectors, points, evaluate(model, outputs, points), strict=True
    ):
        gaps.append(target(x)[0] - logp)
        np.testing.assert_allclose(
            problem.units.restore_coefficients(point["coefficients"]), coefficients, atol=1e-9
        )
        natural = problem.units.restore(target.parameters(x[: target.n_population]))
        natural |= dict(zip(problem.design.spec.chances, natural["chances"], strict=True))
        for name, value in zip(names, values, strict=True):
            np.testing.assert_allclose(natural[name], value, atol=1e-9)
    assert np.ptp(gaps) < 1e-3  # the kernel leaves out constants, and has the likelihood in single precision

    # The gradient, by differences of PyMC's density along a random direction within each variable.
    x, sizes = vectors[0], np.diff(np.r_[target.population.starts, target.size])
    within = np.repeat(np.eye(len(sizes)), sizes, axis=1)[sizes > 0]
    steps = 1e-5 * within * np.random.default_rng(1).normal(size=target.size)
    moved = [point_of(target, each) for each in (*(x + steps), *(x - steps))]
    above, below = np.reshape(evaluate(model, [density], moved), (2, -1))
    np.testing.assert_allclose(steps @ target(x)[1], (above - below) / 2, rtol=1e-4, atol=2e-8)


@pytest.mark.parametrize("case", ["counts", "icjm2"], indirect=True)
def test_a_model_takes_from_the_kernel_what_its_own_terms_give(problem):
    """With a prior of the user's and an added term, which the kernel does not know."""
    with build_model(problem, priors={"smoothing": pm.Exponential.dist(0.2)}) as model:
        pm.Normal("outside_study", model["beta"][0], 2, observed=1)
    recorded = pm.Model.unobserved_value_vars.fget(model), model.unobserved_value_vars
    rng, options = np.random.default_rng(0), {"inputs": model.value_vars, "mode": QUICK_TO_COMPILE}
    point = {value.name: rng.normal(0, 0.5, value.type.shape) for value in model.value_vars}
    density = model.logp()
    plain = model.compile_fn([pm.Model.logp(model), *recorded[0]], **options)
    quick = model.compile_fn([density, *recorded[1]], **options)
    assert "KernelDensity" in str(quick.f.maker.fgraph)
    for expected, found in zip(plain(point), quick(point), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-3)
    slopes = model.compile_fn(pytensor.grad(density, model.value_vars), **options)(point)
    for (name, value), slope in zip(point.items(), slopes, strict=True):
        step = rng.normal(0, 1e-5, value.shape)
        above, below = (plain(point | {name: value + each})[0] for each in (step, -step))
        assert np.sum(slope * step) == pytest.approx((above - below) / 2, rel=1e-4, abs=2e-8)


def test_decorrelated_kernel_has_the_gradient_of_its_density(problem):
    target, rng = Target(problem), np.random.default_rng(1)
    target.decorrelate(rng)
    x = rng.normal(0, 0.5, target.size)
    for direction in [*np.eye(target.n_population, target.size), rng.normal(0, 0.1, target.size)]:
        far, near = (
            (target(x + step * direction)[0] - target(x - step * direction)[0]) / (2 * step)
            for step in (0.1, 0.05)
        )
        assert target(x)[1] @ direction == pytest.approx((4 * near - far) / 3, abs=0.01)


def test_pymc_likelihood_equals_numpy(case):
    """NumPy's is taken in the user's units, so this checks the way back from standardised ones too."""
    cohort, problem = case
    target, model = Target(problem), model_of(problem, "centred")
    x, point = next(random_points(target))
    events = model.logp([model["events"]])
    markers = model.observedlogp - events
    [(found_markers, found_events)] = evaluate(model, [markers, events], [point], replace=False)
    slopes = pm.pytensorf.gradient(markers + events, [model.rvs_to_values[model["random_coefficients"]]])
    assert np.isfinite(evaluate(model, [slopes], [point], replace=False)).all()
    values = problem.units.restore(target.parameters(x[None, : target.n_population]))
    parameters = Parameters(problem.design, *(values[name] for name in VARIABLES))
    coefficients = problem.units.restore_coefficients(point["coefficients"])[:, None, :, None]
    histories = histories_of(problem.design, records_of(cohort))
    jacobian = sum(
        np.sum(data.present & ~data.below) * np.log(problem.units.coefficient_scale[block.start])
        for data, block in zip(histories.markers, problem.design.blocks, strict=True)
    )
    assert found_markers - jacobian == pytest.approx(
        marker_log_likelihood(parameters, histories, coefficients).sum()
    )
    expected = event_log_likelihood(parameters, problem.factors, histories.covariates, coefficients).sum()
    if problem.selection:
        late = histories.select(problem.selection.patients)
        selection = replace(problem.selection, fixed=late.fixed, covariates=late.covariates)
        expected -= selection.log_chance(parameters).sum()
    assert found_events == pytest.approx(expected)
    back = problem.units.standardise_parameters(parameters)
    for name in VARIABLES:
        np.testing.assert_allclose(
            getattr(back, name), target.parameters(x[None, : target.n_population])[name], atol=1e-9
        )
    np.testing.assert_allclose(
        parameters.expected_coefficients(histories.fixed),
        problem.units.restore_coefficients(back.expected_coefficients(problem.histories.fixed)),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("case", "other"),
    [("three markers", "whitened"), ("limits", "whitened"), ("limits", "non_centred")],
    indirect=["case"],
)
def test_parameterisations_differ_from_centred_by_their_jacobian(problem, other):
    model, centred, random = model_of(problem, other), model_of(problem, "centred"), problem.design.random
    _, point = next(random_points(Target(problem)))
    shifted = [point | {"z": point["z"] + unit} for unit in np.eye(len(random))]
    standardised = (
        (model["coefficients"] - problem.units.coefficient_centre) / problem.units.coefficient_scale
    )[:, random]
    (logp, coefficients), *moved = evaluate(model, [pm.Model.logp(model), standardised], [point, *shifted])
    jacobians = np.stack([each - coefficients for _, each in moved], axis=-1)  # exact, as the map is linear
    [(expected,)] = evaluate(centred, [centred.logp()], [point | {"random_coefficients": coefficients}])
    assert logp == pytest.approx(expected + np.linalg.slogdet(jacobians)[1].sum(), rel=1e-9, abs=1e-4)


def papers_prior(values, priors):
    """Web Appendices 2 and 3.1 by SciPy, with the Wishart's scales integrated out numerically."""
    omega, q, (shape, rate) = values["covariance"], len(values["covariance"]), astuple(priors.smoothing)
    total = stats.norm.logpdf(values["beta"], 0, 10).sum()
    total += stats.norm.logpdf(values["log_hazard_ratio"], 0, priors.hazard_ratio_sd).sum()
    total += stats.gamma.logpdf(values["sigma"] ** -2, 0.01, scale=100).sum()
    total += stats.gamma.logpdf(values["smoothing"], shape, scale=1 / rate).sum()
    for smoothing, baseline in zip(values["smoothing"], values["baseline"], strict=True):
        precision = stats.Covariance.from_precision(smoothing * baseline_penalty())
        total += stats.multivariate_normal.logpdf(baseline, np.zeros(12), precision)
    anchor = 1 / np.diag(np.linalg.inv(omega))
    at_anchor = stats.invwishart.logpdf(omega, q + 1, 4 * np.diag(anchor))
    for j in range(q):  # the density is a product over the a_j, so each can be integrated alone

        def ratio(factor, j=j):
            scales = np.where(np.arange(q) == j, factor * anchor, anchor)
            wishart = stats.invwishart.logpdf(omega, q + 1, 4 * np.diag(scales)) - at_anchor
            return np.exp(wishart) * stats.gamma.pdf(scales[j], 0.5, scale=100) * anchor[j]

        total += np.log(quad(ratio, 0, 30)[0])
    return total + at_anchor


@pytest.mark.parametrize("case", ["icjm2", "counts", "one cause"], indirect=True)
def test_priors_are_the_papers(problem):
    target, model, design = Target(problem), model_of(problem, "centred"), problem.design
    size, lower = target.n_population, np.tril_indices(design.n_effects)
    assert icjm.load_spec("icjm1").priors.smoothing == Gamma(shape=5, rate=0.5)
    assert icjm.load_spec("icjm1").priors.hazard_ratio_sd == 10

    def unmasked(x):
        theta = target.population.centre + x @ target.population.scaling
        return target.parameters(x) | {"log_hazard_ratio": target.variables(theta)["log_hazard_ratio"]}

    def natural(x):
        values = unmasked(x)
        values |= {"sigma": values["sigma"] ** -2, "covariance": values["covariance"][lower]}
        values |= dict(zip(design.spec.chances, values["chances"], strict=True))
        return np.concatenate([values[name].ravel() for name in names_of(design)])

    priors = [model["covariance_prior"], model["baseline_prior"]]
    priors += [variable for variable in model.free_RVs if variable.name != "random_coefficients"]
    vectors, points = zip(*random_points(target), strict=True)
    gaps = []
    for x, (found,) in zip(vectors, evaluate(model, [model.logp(priors)], points), strict=True):
        x = x[:size]
        jacobian = np.array([natural(x + step) - natural(x - step) for step in 1e-4 * np.eye(size)]) / 2e-4
        gaps.append(found - papers_prior(unmasked(x), design.spec.priors) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


def test_another_layout_of_numbas_arrays_is_refused(monkeypatch):
    entry._require_known_layout()
    monkeypatch.setattr(entry, "_ARRAY_LAYOUT", entry._ARRAY_LAYOUT[::-1])
    with pytest.raises(RuntimeError, match="Install the Numba"):
        entry._require_known_layout()
