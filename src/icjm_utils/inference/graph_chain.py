"""One chain of the PyMC model, as `sampling` takes it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import nutpie

from icjm_utils.inference.graph import build_model
from icjm_utils.inference.posterior import names_of
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run, Trace
from icjm_utils.model.design import Design


class GraphChain:
    def __init__(self, compiled: Any, design: Design, run: Run) -> None:
        self.compiled, self._design, self.finished = compiled, design, 0

    def watch(self, progress: list[Any]) -> None:
        self.finished = progress[0].finished_draws

    def parameters(self, trace: Trace, draws: int) -> dict[str, np.ndarray]:
        return {
            name: trace.variable(name, self.compiled.shapes[name])[:draws] for name in names_of(self._design)
        }

    def coefficients(self, trace: Trace, kept: range) -> np.ndarray:
        return trace.variable("coefficients", self.compiled.shapes["coefficients"])[kept]


def graph_chains(problem: Problem, ids: Sequence[str], parameterisation: str) -> Callable[[Run], GraphChain]:
    model = build_model(problem, ids, parameterisation)
    # Only whitened patients have the unit scale that PyMC's jitter assumes.
    jittered = {
        rv
        for rv in model.free_RVs
        if parameterisation == "whitened" or rv.name not in ("z", "random_coefficients")
    }
    names = [*names_of(problem.design), "coefficients"]
    return partial(
        GraphChain, nutpie.compile_pymc_model(model, var_names=names, jitter_rvs=jittered), problem.design
    )
