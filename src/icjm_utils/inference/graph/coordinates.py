"""The PyMC model's variables, and the coordinates in which its sampler moves.

They never change the posterior.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import _support_point
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.basic import GammaRV, MvNormalRV, NormalRV

from icjm_utils.inference.problem import Problem


class _Started:
    """A distribution whose chains begin at `start`. With an `initval`, PyMC could not copy the model."""

    def __init__(self, start: tuple[float, ...], **properties: Any) -> None:
        super().__init__(**properties)
        self.start = start


class _Normal(_Started, NormalRV):
    __props__: Any = (*NormalRV.__props__, "start")


class _Gamma(_Started, GammaRV):
    __props__: Any = (*GammaRV.__props__, "start")


class _MvNormal(_Started, MvNormalRV):
    __props__: Any = (*MvNormalRV.__props__, "start")


class _Flat(_Started, FlatRV):
    __props__: Any = (*FlatRV.__props__, "start")

    @classmethod
    def rng_fn(cls, rng: Any, size: Any) -> Any:
        raise NotImplementedError(
            "PyMC cannot draw from this model's prior: those of the covariance, the baseline hazards and the "
            "patients' effects are potentials on flat variables. Name only `beta`, `log_hazard_ratio` or "
            "others in var_names, or draw patients from a fit with icjm.SimulatedPatients."
        )


_STARTED: dict[Any, Any] = {NormalRV: _Normal, GammaRV: _Gamma, MvNormalRV: _MvNormal, FlatRV: _Flat}


@_support_point.register(_Started)
def _start(op: _Started, variable: Tensor, *_: Any) -> Tensor:
    return pt.as_tensor(np.reshape(op.start, variable.type.shape))


def started(name: str, prior: Any, start: np.ndarray, **options: Any) -> Tensor:
    """Add a variable to the model. `prior` is an unnamed distribution of the shape of `start`."""
    node = prior.owner
    op = _STARTED[type(node.op)](tuple(start.ravel().tolist()), **node.op._props_dict())
    return pm.modelcontext(None).register_rv(op.make_node(*node.inputs).default_output(), name, **options)


def flat(name: str, start: np.ndarray, **options: Any) -> Tensor:
    return started(name, pm.Flat.dist(shape=start.shape), start, **options)


def _weighted(weight: Tensor, log_likelihood: Tensor) -> Tensor:
    return weight * log_likelihood


def _not_drawn(log_likelihood: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
    return np.full(np.shape(log_likelihood) if size is None else size, np.nan)


def observed_records(name: str, log_likelihood: Tensor, count: int, **options: Any) -> None:
    """As an observed variable, since PyMC leaves a potential out of the log-likelihood.

    Its value is each record's weight. A record is no single number, so its predictive draws are NaN.
    """
    pm.CustomDist(name, log_likelihood, logp=_weighted, random=_not_drawn, observed=np.ones(count), **options)


def data(array: np.ndarray) -> Tensor:
    """An array that the compiled model reads from memory. A constant would be compiled into the code."""
    array = np.array(array, order="C")
    return pytensor.shared(array, shape=array.shape)


def product(rows: Any, matrix: Any) -> Tensor:
    """`rows @ matrix` as a sum, which compiles several times faster than a call to BLAS."""
    return pt.sum(rows[..., None] * matrix, axis=-2)


class Rescaled(Transform):
    """A variable, or its logarithm, as `centre + x @ factor`. Any x near zero is then a good start."""

    name = "rescaled"
    ndim_supp = 0

    def __init__(self, centre: np.ndarray, factor: np.ndarray, *, log: bool = False) -> None:
        self.centre, self.factor, self.log = centre, factor, log

    @property
    def start(self) -> np.ndarray:
        return np.exp(self.centre) if self.log else self.centre

    def _linear(self, x: Tensor) -> Tensor:
        return self.centre + product(x.ravel(), self.factor).reshape(self.centre.shape)

    def forward(self, value: Tensor, *_: Any) -> Tensor:
        shift = (pt.log(value) if self.log else value) - self.centre
        return product(shift.ravel(), np.linalg.inv(self.factor)).reshape(self.centre.shape)

    def backward(self, value: Tensor, *_: Any) -> Tensor:
        return pt.exp(self._linear(value)) if self.log else self._linear(value)

    def log_jac_det(self, value: Tensor, *_: Any) -> Tensor:
        constant = np.log(np.diag(self.factor)).reshape(self.centre.shape)  # the factor is triangular
        return constant + self._linear(value) if self.log else pt.as_tensor(constant)


type Covariance = tuple[Tensor, Tensor, Tensor]  # its Cholesky factor, the logs of that diagonal, its inverse


def patient_coefficients(
    problem: Problem, mean: Tensor, omega: Covariance, precision: Tensor, parameterisation: str
) -> Any:
    """c_i = mean_i + u_i with u_i ~ Normal(0, Omega), in any of three coordinates. Shape (n, Q)."""
    design, dims = problem.design, ("patient", "effect")
    embed, mode = design.effect_to_coefficient, problem.approximation.mode[:, 0]
    (root, log_diagonal, w), shape = omega, (len(mode), design.n_effects)
    if parameterisation == "centred":
        prior = pm.MvNormal.dist(mean @ embed.T, chol=root, shape=shape)
        own = started("random_coefficients", prior, mode @ embed.T, dims=dims)
        return mean + (own - mean @ embed.T) @ embed
    if parameterisation == "non_centred":
        effects = (mode - problem.rough.expected_coefficients(problem.histories.fixed)[:, 0]) @ embed.T
        start = np.linalg.solve(np.linalg.cholesky(problem.rough.covariance[0]), effects.T).T
        return mean + started("z", pm.Normal.dist(shape=shape), start, dims=dims) @ root.T @ embed

    # Whitened: z_i is close to standard normal in the posterior, whatever the population parameters are.
    # A patient's markers say about c'b - c'Ac/2 of his coefficients c, each in step with its precision.
    random, local = design.random, problem.approximation
    a, b = data(local.precision[:, 0, random]), data(local.shift[:, 0, random])
    by_marker = pt.concatenate([precision * problem.rough.sigma[0] ** 2, [1]])
    trust = by_marker[design.sigma_of_coefficient[random]]
    factor = pt.linalg.cholesky(w + trust[:, None] * a[..., random])
    score = trust * (b - pt.sum(a * mean[:, None], axis=2))
    z = flat("z", np.zeros(shape), dims=dims)
    centre = pt.linalg.solve_triangular(factor, score, lower=True, b_ndim=1)
    effects = pt.linalg.solve_triangular(factor.mT, centre + z, lower=False, b_ndim=1)
    log_prior = -pt.sum(product(effects, w) * effects) / 2
    log_prior -= len(mode) * pt.sum(log_diagonal + np.log(2 * np.pi) / 2)
    log_jacobian = -pt.log(pt.diagonal(factor, axis1=1, axis2=2)).sum()
    pm.Potential("effects_prior", log_prior + log_jacobian)
    return mean + product(effects, embed)


def baseline_coefficients(problem: Problem, smoothing: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The spline coefficients and the log Jacobian.

    The sampler moves a typical patient's log hazard, in the penalty's eigenbasis and at about unit scale.
    """
    values, vectors = problem.penalty
    raw = flat("baseline_raw", np.zeros((problem.design.n_causes, len(values))), dims=("cause", "spline"))
    information, typical = problem.baseline_information[:, None], problem.hazard_terms.mean(axis=0)
    precision = smoothing[:, None] * values + information
    level = problem.log_rates - pt.sum(log_ratio * typical, axis=1)
    shape = product(raw / pt.sqrt(precision), vectors.T)
    return shape + level[:, None], -pt.log(precision).sum() / 2
