"""The PyMC graph against NumPy and SciPy, against itself in other coordinates, and against the kernel."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import icjm_utils as icjm
from icjm_utils.model.agreement import pymc_point
from icjm_utils.model.basis import baseline_penalty
from icjm_utils.model.graph import build_model
from icjm_utils.model.kernel.layout import patient_order
from icjm_utils.model.kernel.target import Target
from icjm_utils.model.likelihood import event_log_likelihood, marker_log_likelihood
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.problem import Problem

FLAT = {"basis": "polynomial", "degree": 0}
CORES = {"family": "binomial", "trials": "total_cores", "time": FLAT}
MODELS = {
    "icjm2": "icjm2",
    "three markers": {
        "markers": {
            "positive_cores": CORES | {"covariates": ["site"]},
            "psa": {
                "family": "gaussian",
                "transform": "log2p1",
                "time": {"basis": "natural_spline", "df": 2},
                "association": ["yearly_change"],
            },
            "other": {"family": "student_t", "df": 7, "time": {"basis": "polynomial", "degree": 1}},
        },
        "hazard": {"covariates": ["site", {"column": "age", "center": 60}]},
    },
    "least": {"markers": {"positive_cores": CORES | {"association": []}}},
}


@pytest.fixture(scope="module", params=MODELS)
def problem(request):
    """Two blocks of patients, with exact events, exits at zero, and men without measurements."""
    rng = np.random.default_rng(3)
    cohort = icjm.simulate_cohort(icjm.published("icjm2"), 90, seed=rng)
    patients, rows = cohort.patients, cohort.measurements.query("patient_id > 'P06'")
    patients.loc[:2, ["last_negative", "exit_time", "status"]] = [[0, 0, 0], [0, 0, 1], [0, 0, 2]]
    exact = patients.index[patients.status == 1][-3:]
    patients.loc[exact, "last_negative"] = patients.exit_time[exact]
    patients["site"] = rng.choice(["a", "b", "c"], len(patients))
    rows = rows.assign(other=np.where(rng.random(len(rows)) < 0.3, rng.normal(size=len(rows)), np.nan))
    return Problem.of(icjm.Cohort(patients, rows), icjm.load_spec(MODELS[request.param]))


def evaluate(model, outputs, points):
    function = model.compile_fn(
        model.replace_rvs_by_values(outputs),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    return [
        function({variable.name: point[variable.name] for variable in model.value_vars}) for point in points
    ]


def random_points(target, count=3):
    """Each as the kernel's vector and as the PyMC model's point."""
    for x in np.random.default_rng(0).normal(0, 0.1, (count, target.size)):
        yield x, pymc_point(target, x) | {"coefficients": target.coefficients(x)}


def test_kernel_equals_the_pymc_model(problem):
    target, model = Target(problem), build_model(problem)
    vectors, points = zip(*random_points(target), strict=True)
    names = [name for name in (*VARIABLES, "smoothing") if name in model]
    outputs = [model.logp(), model["coefficients"], *(model[name] for name in names)]
    gradient = model.compile_fn(
        [model.dlogp([variable]) for variable in model.free_RVs],
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    gaps = []
    for x, point, (logp, coefficients, *values) in zip(
        vectors, points, evaluate(model, outputs, points), strict=True
    ):
        found, slope = target(x)
        gaps.append(found - logp)
        np.testing.assert_allclose(target.coefficients(x), coefficients, atol=1e-9)
        for name, value in zip(names, values, strict=True):
            np.testing.assert_allclose(target.parameters(x[: target.n_population])[name], value, atol=1e-9)
        names_in_order = [variable.name for variable in model.value_vars]
        expected = dict(
            zip(names_in_order, gradient({name: point[name] for name in names_in_order}), strict=True)
        )
        d_z = expected["z"].reshape(len(problem.histories), -1)[patient_order(problem)].T.ravel()
        expected = np.concatenate([*(expected.get(name, []) for name in problem.start()), d_z])
        np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-3)
    assert np.ptp(gaps) < 1e-3  # the kernel leaves out constants, and stores the design in single precision


def test_decorrelated_kernel_has_the_gradient_of_its_density(problem):
    target, rng = Target(problem), np.random.default_rng(1)
    target.decorrelate(rng)
    x, direction = rng.normal(0, 0.5, (2, target.size))
    numerical = (target(x + 1e-5 * direction)[0] - target(x - 1e-5 * direction)[0]) / 2e-5
    assert target(x)[1] @ direction == pytest.approx(numerical, rel=1e-5)


def test_pymc_likelihood_equals_numpy(problem):
    target, model = Target(problem), build_model(problem, "centred")
    x, point = next(random_points(target))
    events = sum(model[factor.name].sum() for factor in problem.factors)
    [(found_markers, found_events)] = evaluate(model, [model.observedlogp, events], [point])
    values = target.parameters(x[None, : target.n_population])
    parameters = Parameters(problem.design, *(values[name] for name in VARIABLES))
    coefficients, histories = point["coefficients"][:, None, :, None], problem.histories
    assert found_markers == pytest.approx(marker_log_likelihood(parameters, histories, coefficients).sum())
    assert found_events == pytest.approx(
        event_log_likelihood(parameters, problem.factors, histories.covariates, coefficients).sum()
    )


@pytest.mark.parametrize("other", ["whitened", "non_centred"])
def test_parameterisations_differ_from_centred_by_their_jacobian(problem, other):
    model, q = build_model(problem, other), problem.design.n_effects
    for _, point in random_points(Target(problem), 2):
        shifted = [point | {"z": point["z"] + unit} for unit in np.eye(q)]
        (logp, coefficients), *moved = evaluate(
            model, [model.logp(), model["coefficients"]], [point, *shifted]
        )
        jacobians = np.stack(
            [each - coefficients for _, each in moved], axis=-1
        )  # exact, as the map is linear
        centred = build_model(problem, "centred")
        [(expected,)] = evaluate(centred, [centred.logp()], [point | {"coefficients": coefficients}])
        assert logp == pytest.approx(expected + np.linalg.slogdet(jacobians)[1].sum(), rel=1e-9)


def papers_prior(values):
    """Web Appendices 2 and 3.1 by SciPy, with the Wishart's scales integrated out numerically."""
    omega, q = values["covariance"], len(values["covariance"])
    total = stats.norm.logpdf(np.r_[values["beta"], values["log_hazard_ratio"].ravel()], 0, 10).sum()
    total += stats.gamma.logpdf(values["sigma"] ** -2, 0.01, scale=100).sum()
    total += stats.gamma.logpdf(values["smoothing"], 5, scale=2).sum()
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


def test_priors_are_the_papers(problem):
    target, model = Target(problem), build_model(problem, "centred")
    size, lower = target.n_population, np.tril_indices(problem.design.n_effects)

    def natural(x):
        values = target.parameters(x)
        values |= {"sigma": values["sigma"] ** -2, "covariance": values["covariance"][lower]}
        return np.concatenate([value.ravel() for value in values.values()])

    priors = [
        model["covariance_prior"],
        model["baseline_prior"],
        *(v for v in model.free_RVs if v.name != "coefficients"),
    ]
    gaps = []
    for x, point in random_points(target):
        x = x[:size]
        jacobian = np.array([natural(x + step) - natural(x - step) for step in 1e-5 * np.eye(size)]) / 2e-5
        [(found,)] = evaluate(model, [model.logp(priors)], [point])
        gaps.append(found - papers_prior(target.parameters(x)) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4
