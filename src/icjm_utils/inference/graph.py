"""The ICJM as a PyMC model. This defines the model; `kernel` is a faster copy that is tested against it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.errors import InputError, one_of, quoted
from icjm_utils.inference.coordinates import (
    Rescaled,
    baseline_coefficients,
    data,
    patient_coefficients,
    product,
)
from icjm_utils.inference.graph_events import EventModel
from icjm_utils.inference.graph_kernel import KernelDensity, KernelModel, KernelValues
from icjm_utils.inference.graph_variables import flat, observed_records, started
from icjm_utils.inference.kernel.density import COORDINATES
from icjm_utils.inference.posterior import DIMENSIONS, coordinates, names_of
from icjm_utils.inference.problem import (
    COEFFICIENT_SD,
    RESIDUAL_PRECISION_PRIOR,
    WISHART_SCALE_PRIOR,
    Problem,
)
from icjm_utils.inference.scales import population_scales
from icjm_utils.model.basis import baseline_penalty


class _Priors:
    """Adds each population variable, with the user's prior if there is one."""

    def __init__(self, problem: Problem, given: Mapping[str, Any]) -> None:
        spec, scales = problem.design.spec, population_scales(problem)
        start = problem.coordinates(problem.rough)
        self.rescaled = {
            name: Rescaled(start[name][0], scales[name], log=name == "log_precision") for name in scales
        }
        smoothing = Rescaled(start["log_smoothing"][0], np.eye(problem.design.n_causes) / 2, log=True)
        self._usual: dict[str, Any] = {
            "beta": (pm.Normal.dist(0, COEFFICIENT_SD), self.rescaled["beta"]),
            "residual_precision": (pm.Gamma.dist(*RESIDUAL_PRECISION_PRIOR), self.rescaled["log_precision"]),
            "log_hazard_ratio": (
                pm.Normal.dist(0, spec.priors.hazard_ratio_sd),
                self.rescaled["log_hazard_ratio"],
            ),
            "smoothing": (pm.Gamma.dist(*spec.priors.smoothing), smoothing),
        }
        self._usual = {name: pair for name, pair in self._usual.items() if pair[1].centre.size}
        for name, limits in spec.estimated_chances.items():
            self._usual[name] = pm.Uniform.dist(*limits), None
        for name, prior in given.items():
            if name not in self._usual:
                raise InputError(
                    f"priors has {quoted(name)}, which this model cannot take. {one_of(name, self._usual)}"
                )
            if (
                not isinstance(prior, Tensor)
                or prior.owner is None
                or not hasattr(prior.owner.op, "ndim_supp")
            ):
                raise InputError(f"priors[{name!r}] is not a distribution. Write it as pm.Normal.dist(0, 1).")
            if rvs_in_graph(pm.logp(prior, prior.type(), warn_rvs=False)):
                raise InputError(
                    f"priors[{name!r}] has a random parameter, which is no variable of this model. Give it a "
                    "wide prior here. Then under `with model:`, add the hyperprior as a variable, and "
                    "a pm.Potential of the pm.logp that it gives."
                )
        self._given = given
        self._added: dict[str, Tensor] = {}

    def __call__(self, name: str, shown_as: str, dims: tuple[str, ...]) -> Tensor:
        model = pm.modelcontext(None)
        shape = tuple(len(model.coords[dim] or ()) for dim in dims)
        if name not in self._usual:
            return pt.zeros(shape)
        prior, transform = (self._given[name], None) if name in self._given else self._usual[name]
        prior = _sized(name, prior, shape)
        if transform is None:
            self._added[name] = model.register_rv(prior, shown_as, dims=dims or None)
        else:
            self._added[name] = started(
                shown_as, prior, transform.start, dims=dims, default_transform=transform
            )
        return self._added[name]

    def use_kernel(self, model: KernelModel, problem: Problem) -> None:
        """The kernel has the usual priors. For one that the user gave, the usual one is taken out again."""
        parts, correction = [], pt.zeros(())
        in_pymc = {"log_precision": ["residual_precision"], "log_smoothing": ["smoothing"]}
        in_pymc["logit_chances"] = list(problem.design.spec.chances)
        names = [name for variable in COORDINATES for name in in_pymc.get(variable, [variable])]
        for name in (*names, "z"):
            variable = self._added.get(name, model.named_vars.get(name))
            if variable not in model.free_RVs:
                continue
            coordinates = model.rvs_to_values[variable]
            if name in self._given:
                (usual, rescaled), [value] = self._usual[name], model.replace_rvs_by_values([variable])
                coordinates = rescaled.forward(value)
                correction += model.logp([variable])
                correction -= pt.sum(pm.logp(usual, value) + rescaled.log_jac_det(coordinates))
            parts.append(coordinates.ravel())
        recorded = [model[name] for name in (*DIMENSIONS, "coefficients") if name in model.named_vars]
        recorded = [variable for variable in recorded if variable.name not in self._given]
        x = pt.concatenate(parts)
        density = KernelDensity(problem).make_node(x).outputs[0] + correction
        model.take_from_kernel(density, KernelValues(problem, recorded).make_node(x).outputs)


def _sized(name: str, prior: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A prior for the whole variable. A multivariate one covers its last axes."""
    given = prior.type.shape if None not in prior.type.shape else tuple(prior.shape.eval(mode="FAST_COMPILE"))
    if len(given) > len(shape) or any(
        own not in (1, size) for own, size in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"priors[{name!r}] has the shape {given}. Give it the variable's, {shape}, or none.")
    return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])


def build_model(
    problem: Problem,
    ids: Sequence[str],
    parameterisation: str = "whitened",
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """The variables of `DIMENSIONS`, and `coefficients`, are in the user's units whatever the priors' are."""
    design, prior = problem.design, _Priors(problem, priors or {})
    scaled = "scaled_" * (design.spec.priors.units == "scaled")
    coords = coordinates(design) | {"patient": list(ids), "coefficient": range(design.n_coefficients)}
    with KernelModel(coords=coords) as model:
        beta = prior("beta", f"{scaled}beta", DIMENSIONS["beta"])
        precision = prior("residual_precision", f"{scaled}residual_precision", DIMENSIONS["sigma"])
        root, log_diagonal, w = covariance_prior(design.n_effects, prior.rescaled["root"])
        mean = product(data(problem.histories.fixed) * beta, design.fixed_to_coefficient)
        coefficients = patient_coefficients(problem, mean, root, log_diagonal, w, precision, parameterisation)
        marker_likelihood(problem, coefficients, precision)

        name = f"{scaled}log_hazard_ratio" if design.in_hazard.all() else "unmasked_log_hazard_ratio"
        log_ratio = prior("log_hazard_ratio", name, DIMENSIONS["log_hazard_ratio"]) * design.in_hazard
        baseline = baseline_prior(problem, prior("smoothing", "smoothing", ("cause",)), log_ratio)
        chances = [
            prior(name, name, ()) if low < high else low for name, (low, high) in design.spec.chances.items()
        ]
        hazards = EventModel(design, baseline, log_ratio, chances)
        covariates = problem.histories.covariates
        events = hazards.log_likelihood(problem.factors, covariates, coefficients[..., None])[:, 0]
        if selection := problem.selection:
            events = events[data(selection.patients)].inc(-hazards.log_selected(selection, mean, root))
        observed_records("events", events, len(ids), dims="patient")

        values = {"beta": beta, "sigma": precision**-0.5, "covariance": pt.sum(root[:, None] * root, axis=2)}
        values |= {"baseline": baseline, "log_hazard_ratio": log_ratio}
        values = problem.units.restore(values) if scaled else values
        for name in names_of(design):
            if name not in model.named_vars:
                pm.Deterministic(name, values[name], dims=DIMENSIONS[name])
        pm.Deterministic(
            "coefficients",
            problem.units.restore_coefficients(coefficients) if scaled else coefficients,
            dims=("patient", "coefficient"),
        )
    if parameterisation == "whitened" and not set(priors or ()) & set(design.spec.chances):
        prior.use_kernel(model, problem)
    return model


def covariance_prior(q: int, rescaled: Rescaled) -> tuple[Tensor, Tensor, Tensor]:
    """Omega ~ InverseWishart(q + 1, 4 diag(a)) with each Gamma-distributed a_j integrated out.

    Gives Omega's Cholesky factor, the logs of that factor's diagonal, and Omega's inverse.
    """
    entries = flat("root", rescaled.start, default_transform=rescaled)
    log_diagonal, below = entries[:q], np.zeros((q, q), dtype=int)
    below[np.tril_indices(q, -1)] = np.arange(q, len(rescaled.centre))
    root = pt.exp(log_diagonal) * np.eye(q) + entries[below] * np.tri(q, k=-1)
    inverse = pt.linalg.solve_triangular(root, pt.as_tensor(np.eye(q)), lower=True)
    w = product(inverse.T, inverse)
    (shape, rate), df = WISHART_SCALE_PRIOR, q + 1
    log_prior = -(df + q + 1) * log_diagonal - (df / 2 + shape) * pt.log(rate + 2 * pt.diagonal(w))
    log_jacobian = (q + 1 - np.arange(q)) * log_diagonal
    pm.Potential("covariance_prior", pt.sum(log_prior + log_jacobian))
    return root, log_diagonal, w


def baseline_prior(problem: Problem, smoothing: Tensor, log_ratio: Tensor) -> Tensor:
    """Each cause's P-spline coefficients, whose second differences are penalised."""
    baseline, log_jacobian = baseline_coefficients(problem, smoothing, log_ratio)
    size = problem.design.n_splines
    roughness = pt.sum(product(baseline, baseline_penalty(size)) * baseline, axis=1)
    log_prior = size / 2 * pt.log(smoothing) - smoothing / 2 * roughness
    pm.Potential("baseline_prior", log_prior.sum() + log_jacobian)
    return baseline


def marker_likelihood(problem: Problem, coefficients: Tensor, precision: Tensor) -> None:
    """Equations 1 and 2: each marker scatters around m_i(t), on its own time grid."""
    design = problem.design
    for each, block in zip(problem.histories.markers, design.blocks, strict=True):
        marker, seen = each.marker, each.present & ~each.below
        name = "observed_" + marker.name.replace("/", "_").replace(":", "_").rstrip("_")
        level, below = (
            pt.sum(data(each.basis[where]) * coefficients[:, block][data(np.nonzero(where)[0])], axis=1)
            for where in (seen, each.below)
        )
        tau = precision[design.with_sigma.index(marker.name)] if marker.has_sigma else 1
        observed = each.value[seen]
        if marker.family == "binomial":
            pm.Binomial(name, n=each.trials[seen], logit_p=level, observed=observed)
        elif marker.family == "poisson":
            pm.Poisson(name, mu=pt.exp(level), observed=observed)
        elif marker.family == "negative_binomial":
            pm.NegativeBinomial(name, mu=pt.exp(level), alpha=tau, observed=observed)
        else:
            family, shape = (pm.StudentT, {"nu": marker.df}) if marker.df else (pm.Normal, {})
            family(name, mu=level, sigma=tau**-0.5, observed=observed, **shape)
            if each.below.any():
                residuals = family.dist(mu=below, sigma=tau**-0.5, **shape)
                limits = each.value[each.below]
                observed_records(f"{name}_below_limit", pm.logcdf(residuals, limits), len(limits))
