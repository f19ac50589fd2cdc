"""A check, on any cohort, that the compiled kernel and the PyMC model are one density."""

from typing import Any

import numpy as np

from icjm_utils.model.kernel.layout import patient_order
from icjm_utils.model.kernel.target import Target
from icjm_utils.model.problem import Problem


def pymc_point(target: Target, x: np.ndarray) -> dict[str, np.ndarray]:
    """The whitened PyMC model's point for the kernel's vector."""
    size, problem = target.n_population, target.problem
    z = x[size:].reshape(problem.design.n_effects, -1).T[np.argsort(patient_order(problem))]
    return target.free_variables(x[:size]) | {"z": z}


def kernel_disagreement(problem: Problem, model: Any, rng: np.random.Generator) -> float:
    """The relative error in how the log density changes among five random points. Constants may differ."""
    target, logp = Target(problem), model.compile_logp(mode="FAST_COMPILE")
    vectors = rng.normal(0, 0.1, (5, target.size))
    points = [pymc_point(target, x) for x in vectors]
    expected = np.array(
        [logp({value.name: point[value.name] for value in model.value_vars}) for point in points]
    )
    return float(np.ptp([target(x)[0] for x in vectors] - expected) / np.ptp(expected))
