"""The coordinates in which PyMC's sampler moves. They change how fast it mixes, and never the posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.inference.graph_variables import flat, started
from icjm_utils.inference.problem import Problem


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


def patient_coefficients(
    problem: Problem,
    mean: Tensor,
    root: Tensor,
    log_diagonal: Tensor,
    w: Tensor,
    precision: Tensor,
    parameterisation: str,
) -> Any:
    """c_i = mean_i + u_i with u_i ~ Normal(0, Omega), in any of three coordinates. Shape (n, Q)."""
    design, dims = problem.design, ("patient", "effect")
    embed, mode = design.effect_to_coefficient, problem.approximation.mode[:, 0]
    shape = len(mode), design.n_effects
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
    trust = pt.concatenate([precision * problem.rough.sigma[0] ** 2, [1]])[
        design.sigma_of_coefficient[random]
    ]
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
