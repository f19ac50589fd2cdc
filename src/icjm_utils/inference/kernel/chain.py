"""One chain of the kernel, as nutpie takes it. This uses nutpie's internals, so its version is pinned."""

import ctypes
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run, Trace

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_Recorder = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_uint64, ctypes.c_uint64, ctypes.c_void_p, _DOUBLES, ctypes.c_void_p
)


class KernelChain:
    """Draws are kept here and not in nutpie's trace, which would hold every patient's z at every draw."""

    def __init__(self, target: Target, run: Run) -> None:
        from nutpie.compile_pymc import CompiledPyMCModel

        self.target, self._run, self.finished = target, run, 0
        self.population: list[np.ndarray] = []
        self.points: dict[int, np.ndarray] = {}
        self._recorder = _Recorder(self._record)
        self.compiled = CompiledPyMCModel(
            dims={},
            compiled_logp_func=target.entry.function,
            compiled_expand_func=SimpleNamespace(address=ctypes.cast(self._recorder, ctypes.c_void_p).value),
            # nutpie takes its first scales from the gradient here, so each coordinate starts one SD out.
            initial_point_func=lambda seed: np.random.default_rng(seed).choice([-1.0, 1.0], target.size),
            shared_data={},
            shared_var_keys={},
            user_data=target.entry.header,
            n_expanded=1,
            shape_info=(["unused"], [slice(0, 1)], [()]),
            logp_func=None,
            expand_func=None,
            _n_dim=target.size,
            _shapes={"unused": ()},
            _coords={},
        )

    def _record(self, size: int, _: int, address: int, out: Any, __: int) -> int:
        out[0], draw = 0.0, self.finished - self._run.tune
        if draw >= 0:
            whole = draw % self._run.stride == 0
            x = np.frombuffer(ctypes.string_at(address, 8 * (size if whole else self.target.n_population)))
            self.population.append(x[: self.target.n_population])
            if whole:
                self.points[draw] = x
        self.finished += 1
        return 0

    def watch(self, progress: list[Any]) -> None:
        """The recorder counts the draws."""

    def parameters(self, trace: Trace, draws: int) -> dict[str, np.ndarray]:
        return self.target.problem.units.restore(self.target.parameters(np.array(self.population[:draws])))

    def coefficients(self, trace: Trace, kept: range) -> np.ndarray:
        found = self.target.coefficients(np.array([self.points[draw] for draw in kept]))
        return self.target.problem.units.restore_coefficients(found)


def prepared(problem: Problem, rng: np.random.Generator, *, baseline_only: bool = False) -> Target:
    with threadpool_limits(1):
        target = Target(problem, baseline_only=baseline_only)
        target.decorrelate(rng)
    return target


def kernel_chains(problem: Problem, rng: np.random.Generator) -> Callable[[Run], KernelChain]:
    return partial(KernelChain, prepared(problem, rng))
