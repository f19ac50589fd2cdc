"""Variables with which PyMC can copy and transform the model, and give its pointwise log-likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import _support_point
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.basic import GammaRV, MvNormalRV, NormalRV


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
