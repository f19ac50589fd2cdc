"""The ICJM as a PyMC model. This defines the model; `kernel` is a faster copy that is tested against it."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.errors import InputError, one_of, quoted
from icjm_utils.inference.graph import coordinates
from icjm_utils.inference.graph.coordinates import Rescaled, data, flat, observed_records, product, started
from icjm_utils.inference.graph.shortcut import KernelModel
from icjm_utils.inference.posterior import DIMENSIONS, labels_of, names_of
from icjm_utils.inference.problem import Problem, population_scales
from icjm_utils.model.basis import Steps, baseline_penalty
from icjm_utils.model.design import Design, hazard_design
from icjm_utils.model.likelihood import Factor, Selection
from icjm_utils.model.spec import Priors


class _Priors:
    """Adds each population variable, with the user's prior if there is one."""

    def __init__(self, problem: Problem, given: Mapping[str, Any]) -> None:
        spec, scales = problem.design.spec, population_scales(problem)
        start = problem.coordinates(problem.rough)
        self.rescaled = {
            name: Rescaled(start[name][0], scales[name], log=name == "log_precision") for name in scales
        }
        smoothing = Rescaled(start["log_smoothing"][0], np.eye(problem.design.n_causes) / 2, log=True)
        ratio_prior = pm.Normal.dist(0, spec.priors.hazard_ratio_sd)
        self.usual: dict[str, Any] = {
            "beta": (pm.Normal.dist(0, Priors.coefficient_sd), self.rescaled["beta"]),
            "residual_precision": (pm.Gamma.dist(*Priors.residual_precision), self.rescaled["log_precision"]),
            "log_hazard_ratio": (ratio_prior, self.rescaled["log_hazard_ratio"]),
            "smoothing": (pm.Gamma.dist(*astuple(spec.priors.smoothing)), smoothing),
        }
        self.usual = {name: pair for name, pair in self.usual.items() if pair[1].centre.size}
        for name, limits in spec.estimated_chances.items():
            self.usual[name] = pm.Uniform.dist(*limits), None
        for name, prior in given.items():
            if name not in self.usual:
                remedy = one_of(name, self.usual)
                raise InputError(f"priors has {quoted(name)}, which this model cannot take. {remedy}")
            if not (isinstance(prior, Tensor) and prior.owner and hasattr(prior.owner.op, "ndim_supp")):
                raise InputError(f"priors[{name!r}] is not a distribution. Write it as pm.Normal.dist(0, 1).")
            if rvs_in_graph(pm.logp(prior, prior.type(), warn_rvs=False)):
                raise InputError(
                    f"priors[{name!r}] has a random parameter, which is no variable of this model. Give it a "
                    "wide prior here. Then under `with model:`, add the hyperprior as a variable, and "
                    "a pm.Potential of the pm.logp that it gives."
                )
        self._given = given
        self.added: dict[str, Tensor] = {}

    def __call__(self, name: str, shown_as: str, dims: tuple[str, ...]) -> Tensor:
        model = pm.modelcontext(None)
        shape = tuple(len(model.coords[dim] or ()) for dim in dims)
        if name not in self.usual:
            return pt.zeros(shape)
        prior, transform = (self._given[name], None) if name in self._given else self.usual[name]
        prior = _sized(name, prior, shape)
        if transform is None:
            self.added[name] = model.register_rv(prior, shown_as, dims=dims or None)
        else:
            options = {"dims": dims, "default_transform": transform}
            self.added[name] = started(shown_as, prior, transform.start, **options)
        return self.added[name]


def _sized(name: str, prior: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A prior for the whole variable. A multivariate one covers its last axes."""
    given = prior.type.shape if None not in prior.type.shape else tuple(prior.shape.eval(mode="FAST_COMPILE"))
    last_axes = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(own not in (1, size) for own, size in last_axes):
        raise InputError(f"priors[{name!r}] has the shape {given}. Give it the variable's, {shape}, or none.")
    return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])


def build_model(
    problem: Problem, parameterisation: str = "whitened", priors: Mapping[str, Any] | None = None
) -> pm.Model:
    """The variables of `DIMENSIONS`, and `coefficients`, are in the user's units whatever the priors' are."""
    design, prior = problem.design, _Priors(problem, priors or {})
    scaled = "scaled_" * (design.spec.priors.units == "scaled")
    coords = labels_of(design) | {"patient": list(problem.ids), "coefficient": range(design.n_coefficients)}
    with KernelModel(coords=coords) as model:
        beta = prior("beta", f"{scaled}beta", DIMENSIONS["beta"])
        precision = prior("residual_precision", f"{scaled}residual_precision", DIMENSIONS["sigma"])
        root, *_ = omega = covariance_prior(design.n_effects, prior.rescaled["root"])
        mean = product(data(problem.histories.fixed) * beta, design.fixed_to_coefficient)
        coefficients = coordinates.patient_coefficients(problem, mean, omega, precision, parameterisation)
        marker_likelihood(problem, coefficients, precision)

        name = f"{scaled}log_hazard_ratio" if design.in_hazard.all() else "unmasked_log_hazard_ratio"
        log_ratio = prior("log_hazard_ratio", name, DIMENSIONS["log_hazard_ratio"]) * design.in_hazard
        baseline = baseline_prior(problem, prior("smoothing", "smoothing", ("cause",)), log_ratio)
        limits = design.spec.chances
        chances = [prior(name, name, ()) if low < high else low for name, (low, high) in limits.items()]
        hazards = EventModel(design, baseline, log_ratio, chances)
        covariates = problem.histories.covariates
        events = hazards.log_likelihood(problem.factors, covariates, coefficients[..., None])[:, 0]
        if selection := problem.selection:
            events = events[data(selection.patients)].inc(-hazards.log_selected(selection, mean, root))
        observed_records("events", events, len(problem.ids), dims="patient")

        values = {"beta": beta, "sigma": precision**-0.5, "covariance": pt.sum(root[:, None] * root, axis=2)}
        values |= {"baseline": baseline, "log_hazard_ratio": log_ratio}
        values = problem.units.restore(values) if scaled else values
        for name in names_of(design):
            if name not in model.named_vars:
                pm.Deterministic(name, values[name], dims=DIMENSIONS[name])
        shown = problem.units.restore_coefficients(coefficients) if scaled else coefficients
        pm.Deterministic("coefficients", shown, dims=("patient", "coefficient"))
    if parameterisation == "whitened" and not set(priors or ()) & set(design.spec.chances):
        model.use_kernel(problem, prior.added, {name: prior.usual[name] for name in priors or ()})
        if priors and model.shortcut is None:
            build_model(problem)  # which raises if the fault is the kernel's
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
    (shape, rate), df = Priors.wishart_scale, q + 1
    log_prior = -(df + q + 1) * log_diagonal - (df / 2 + shape) * pt.log(rate + 2 * pt.diagonal(w))
    log_jacobian = (q + 1 - np.arange(q)) * log_diagonal
    pm.Potential("covariance_prior", pt.sum(log_prior + log_jacobian))
    return root, log_diagonal, w


def baseline_prior(problem: Problem, smoothing: Tensor, log_ratio: Tensor) -> Tensor:
    """Each cause's P-spline coefficients, whose second differences are penalised."""
    baseline, log_jacobian = coordinates.baseline_coefficients(problem, smoothing, log_ratio)
    size = problem.design.n_splines
    roughness = pt.sum(product(baseline, baseline_penalty(size)) * baseline, axis=1)
    log_prior = size / 2 * pt.log(smoothing) - smoothing / 2 * roughness
    pm.Potential("baseline_prior", log_prior.sum() + log_jacobian)
    return baseline


def marker_likelihood(problem: Problem, coefficients: Tensor, precision: Tensor) -> None:
    """Equations 1 and 2: each marker scatters around m_i(t), on its own time grid."""
    design = problem.design
    for each, block in zip(problem.histories.measured, design.all_blocks, strict=True):
        marker, seen = each.marker, each.present & ~each.below
        name = "observed_" + marker.name.replace("/", "_").replace(":", "_").rstrip("_")
        level, below = (
            pt.sum(data(each.basis[where]) * coefficients[:, block][data(np.nonzero(where)[0])], axis=1)
            for where in (seen, each.below)
        )
        tau = precision[design.with_sigma.index(marker.name)] if marker.name in design.with_sigma else 1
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


class Rows(NamedTuple):
    """The spans of all the factors' integrals, in one table. That compiles several times faster."""

    integral: np.ndarray  # the one that this span adds to, counted over all the factors
    patient: np.ndarray
    cause: np.ndarray
    times: np.ndarray  # (rows, K)
    weights: np.ndarray

    @classmethod
    def of(cls, factors: list[Factor], points: int) -> "Rows":
        parts, before = [], 0
        for factor in factors:
            nodes, weights = factor.times, factor.weights
            if factor.kind == "exact":  # its one time, as a span of equal points
                nodes, weights = nodes.repeat(points, axis=1), weights.repeat(points, axis=1) / points
            used = weights[:, ::points] > 0
            row = np.nonzero(used)[0]
            spans = (each.reshape(*used.shape, points)[used] for each in (nodes, weights))
            parts.append((before + row, factor.patients[row], np.full(len(row), factor.cause), *spans))
            before += len(factor.patients)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _dot(columns: np.ndarray, multipliers: Tensor) -> Any:
    """From the shapes (rows, K, terms) and (rows, terms, M) to (rows, K, M)."""
    return pt.sum(data(columns[..., None]) * multipliers[:, None], axis=2) if columns.size else 0.0


@dataclass(frozen=True)
class EventModel:
    """The event model. It takes M values of each patient's coefficients at once, in the shape (n, Q, M)."""

    design: Design
    baseline: Tensor
    log_ratio: Tensor
    chances: list[Any]

    def log_hazard(self, rows: Rows, covariates: Steps, coefficients: Tensor) -> Tensor:
        """Section 3.2: log h_0(t) + gamma' w_i(t) + the sum of alpha f(m_i(t)). Shape (rows, K, M)."""
        columns, cause = hazard_design(self.design, rows.times), data(rows.cause)
        w = columns.covariates(covariates[rows.patient])
        gamma_h0 = self.baseline[cause][..., None]
        gamma = self.log_ratio[:, : self.design.n_hazard_covariates][cause][..., None]
        alpha = self.log_ratio[:, columns.term][cause][..., None]
        c = coefficients[:, columns.coefficient][data(rows.patient)]
        return _dot(columns.baseline, gamma_h0) + _dot(w, gamma) + _dot(columns.markers, alpha * c)

    def _log_chance_of_results(self, factor: Factor, integral: Tensor) -> Tensor:
        """The sum of weight times probability, over entry, the spans between tests, and "not yet"."""
        assert factor.stretches and factor.spans is not None
        hazards = pt.zeros((*factor.spans.shape, integral.shape[1]))[np.nonzero(factor.spans)].set(integral)
        total = pt.cumsum(hazards, axis=1)
        weights = factor.stretches.terms(self.chances).sum(axis=0)[..., None]
        onsets = -pt.exp(hazards - total) * pt.expm1(-hazards)
        not_yet = pt.exp(-pt.sum(hazards, axis=1))
        return pt.log(weights[:, 0] + pt.sum(onsets * weights[:, 1:-1], axis=1) + not_yet * weights[:, -1])

    def log_likelihood(self, factors: list[Factor], covariates: Steps, coefficients: Tensor) -> Tensor:
        """Section 3.3: each factor integrates one cause's hazard over one stretch of time. Shape (n, M)."""
        rows, count = Rows.of(factors, self.design.spec.points), coefficients.type.shape[2]
        weighted = data(rows.weights[..., None]) * pt.exp(self.log_hazard(rows, covariates, coefficients))
        kinds = np.concatenate([np.full((len(factor.patients), 1), factor.kind) for factor in factors])
        integral = _added_up(pt.sum(weighted, axis=1), rows.integral, (len(kinds), count))
        survived, within, exact = (data(kinds == kind) for kind in ("survived", "within", "exact"))
        otherwise = pt.where(exact, pt.log(integral), -integral * survived)
        log_factor = pt.where(within, pt.log1mexp(-integral), otherwise)
        patients = np.concatenate([factor.patients for factor in factors])
        total = _added_up(log_factor, patients, (len(covariates), count))
        if (tested := factors[0]).stretches:
            total += self._log_chance_of_results(tested, integral[: len(tested.patients)])
        return total

    def log_selected(self, selection: Selection, mean: Tensor, root: Tensor) -> Tensor:
        """The chance of a patient's record on joining, averaged over the population's effects."""
        loading = product(self.design.effect_to_coefficient.T, root)
        effects = pt.sum(loading[..., None] * data(selection.points[:, None]), axis=2)
        coefficients = mean[data(selection.patients)][..., None] + effects
        each = self.log_likelihood(selection.factors, selection.covariates, coefficients)
        return pt.logsumexp(each, axis=1) - np.log(selection.points.shape[-1])


def _added_up(values: Tensor, row: np.ndarray, shape: tuple[int, Any]) -> Tensor:
    return pt.zeros(shape)[data(row)].inc(pt.broadcast_to(values, (len(row), shape[1])))
