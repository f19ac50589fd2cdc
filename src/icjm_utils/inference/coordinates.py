"""The coordinates in which PyMC's sampler moves. They change how fast it mixes, and never the posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.inference.algebra import affine, data
from icjm_utils.inference.kernel.layout import pack_patients
from icjm_utils.inference.problem import PENALTY_VALUES, PENALTY_VECTORS, Problem
from icjm_utils.inference.whitening import Whiten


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
        x = pt.specify_shape(x, self.centre.shape)
        return affine(lambda x: self.centre + (x.ravel() @ self.factor).reshape(x.shape), x)

    def forward(self, value: Tensor, *_: Any) -> Tensor:
        value, inverse = pt.specify_shape(value, self.centre.shape), np.linalg.inv(self.factor)
        linear = pt.log(value) if self.log else value
        return affine(lambda x: ((x - self.centre).ravel() @ inverse).reshape(x.shape), linear)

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
    if parameterisation == "centred":
        own = pm.MvNormal("random_coefficients", mean @ embed.T, chol=root, dims=dims, initval=mode @ embed.T)
        return mean + (own - mean @ embed.T) @ embed
    if parameterisation == "non_centred":
        effects = (mode - problem.rough.expected_coefficients(problem.histories.fixed)[:, 0]) @ embed.T
        start = np.linalg.solve(np.linalg.cholesky(problem.rough.covariance[0]), effects.T).T
        return mean + pm.Normal("z", dims=dims, initval=start) @ root.T @ embed

    # Whitened: z_i is close to standard normal in the posterior, whatever the population parameters are.
    patients, place = pack_patients(problem, slice(None)), design.sigma_of_coefficient[design.random]
    trust = affine(lambda precision: np.append(precision * problem.rough.sigma[0] ** 2, 1)[place], precision)
    z = pm.Flat("z", dims=dims, shape=(len(mode), design.n_effects))
    inputs = *map(data, patients), w, trust, mean, z, np.zeros((0, 0)), pt.constant(1.0, dtype="float64")
    coefficients, total = Whiten().make_node(*inputs).outputs[:2]
    rows = patients.shift.size // design.n_effects  # those that fill up the last block cancel here
    constant = len(mode) * design.n_effects * np.log(2 * np.pi) / 2
    pm.Potential("effects_prior", total - rows * log_diagonal.sum() - constant)
    return coefficients


def baseline_coefficients(problem: Problem, smoothing: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The spline coefficients and the log Jacobian.

    The sampler moves a typical patient's log hazard, in the penalty's eigenbasis and at about unit scale.
    """
    raw = pm.Flat(
        "baseline_raw", dims=("cause", "spline"), shape=(problem.design.n_causes, len(PENALTY_VALUES))
    )
    information, typical = problem.baseline_information[:, None], problem.hazard_terms.mean(axis=0)
    precision = affine(lambda smoothing: smoothing[:, None] * PENALTY_VALUES + information, smoothing)
    level = affine(
        lambda ratio: np.outer(problem.log_rates - ratio @ typical, np.ones(len(PENALTY_VALUES))), log_ratio
    )
    shape = affine(lambda along: along @ PENALTY_VECTORS.T, raw / pt.sqrt(precision))
    return shape + level, -pt.log(precision).sum() / 2
