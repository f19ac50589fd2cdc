"""NUTS by nutpie on the kernel, until the chains converge or are seen not to.

This drives nutpie by its private parts, which docs/development.md lists, and so its version is pinned.
"""

import ctypes
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow
import xarray as xr
from threadpoolctl import threadpool_limits

from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.posterior import MIN_ESS, Diagnostics, patients_group, summarise, to_tree
from icjm_utils.runs import progress_bar

KEPT_PATIENT_DRAWS = 200
STATISTICS = ["diverging", "energy", "logp", "n_steps", "step_size", "depth"]

# A run that stops by itself asks for more than the verdict does, so that a lucky look cannot flatter it.
STOP_ESS = 600
R_HAT_TIMES_ESS = 4.8  # its limit for R-hat is one plus this over the ESS asked for, and so 1.008
ATTEMPTS = 3
FEWEST_TO_RETRY = 100  # draws in all: a shorter run cannot converge, however it is repeated
FIXED_MAX_STEP = 0.3
GROWTH = 1.25
# When to give up. A sound model takes 7 to 15 steps a draw, and under 10,000 in a chain.
MOST_DRAWS = 5000  # a chain, in each attempt
MOST_DEPTH = 7  # or 127 steps a draw
MOST_STEPS = 150_000  # a chain, in all attempts
FAR_FROM_MIXED = 1.1  # an R-hat
TURN = 60  # draws by which a running chain may get ahead of a waiting one
_SPARE = 10_000  # so that a chain is paused and looked at, and never ends by itself

_Recorder = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_uint64] * 2, ctypes.c_void_p, ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
)


@dataclass(frozen=True)
class Run:
    """With no number of `draws`, the chains stop once they have `min_ess`, and an R-hat to match."""

    chains: int
    draws: int | None = None
    tune: int = 0
    cores: int | None = None
    target_accept: float = 0.8
    progress: bool = False
    min_ess: float = STOP_ESS
    suspect: bool = False  # whether the data show a reason why the model may not converge
    attempt: int = 1
    steps_left: float = MOST_STEPS

    def again(self, steps_taken: float) -> "Run":
        """With smaller steps and twice the warm-up."""
        changes: Any = {"tune": 2 * self.tune, "target_accept": 1 - (1 - self.target_accept) / 3}
        return replace(self, attempt=self.attempt + 1, steps_left=self.steps_left - steps_taken, **changes)

    @property
    def stride(self) -> int:
        """The patients' coefficients are many, so they are kept at one draw in this many."""
        return max(1, (self.draws * self.chains if self.draws else 2000) // KEPT_PATIENT_DRAWS)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Chain:
    """It has a sampler of its own. Draws are kept here, as nutpie's trace would hold every patient's."""

    def __init__(self, target: Target, run: Run, seed: int) -> None:
        self.target, self.run, self.seed, self.finished = target, run, seed, 0
        self.population: list[np.ndarray] = []
        self.points: dict[int, np.ndarray] = {}
        self.sampler: Any = None
        self._recorder = _Recorder(self._record)

    def _record(self, size: int, _: int, address: int, out: Any, __: int) -> int:
        out[0], draw = 0.0, self.finished - self.run.tune
        if draw >= 0:
            whole = draw % self.run.stride == 0
            x = np.frombuffer(ctypes.string_at(address, 8 * (size if whole else self.target.n_population)))
            self.population.append(x[: self.target.n_population])
            if whole:
                self.points[draw] = x
        self.finished += 1
        return 0

    def start(self) -> Any:
        import nutpie
        from nutpie.compile_pymc import CompiledPyMCModel

        target, run = self.target, self.run
        compiled = CompiledPyMCModel(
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
        self.sampler = nutpie.sample(
            compiled,
            chains=1,
            draws=(run.draws or MOST_DRAWS) + _SPARE,
            tune=run.tune,
            target_accept=run.target_accept,
            maxdepth=MOST_DEPTH,
            # The whitened posterior is nearly normal, and this integrator follows that part without error.
            exact_normal_trajectory=True,
            # A run of a given length is dear to repeat, and so takes shorter steps from the start.
            max_step_size=FIXED_MAX_STEP / run.attempt if run.draws else np.pi,
            seed=self.seed,
            cores=1,
            return_raw_trace=True,
            progress_bar=False,
            blocking=False,  # a blocking call would swallow an interrupt and hand back a partial trace
        )
        return self.sampler

    def statistics(self, draws: int) -> dict[str, np.ndarray]:
        """From nutpie's table, as its own conversion takes longer than a short fit."""
        whole = pyarrow.record_batch(self.sampler.inspect().get_arrow_trace()[1][0])
        table = whole.slice(self.run.tune, draws)
        return {name: table.column(name).to_numpy(zero_copy_only=False) for name in STATISTICS}


class _Chains:
    """Each chain is paused once it has the draws asked for.

    What it draws beyond them before it pauses is not looked at, so no result depends on timing or on cores.
    """

    def __init__(self, target: Target, run: Run, rng: np.random.Generator, stack: ExitStack) -> None:
        self.target, self.run, self._stack = target, run, stack
        self.chains = [_Chain(target, run, seed) for seed in rng.integers(2**62, size=run.chains).tolist()]
        self._bar = stack.enter_context(progress_bar("Sampling", 0, run.progress))

    def advance(self, draws: int) -> None:
        # A draw is counted just before it is stored, so one more is waited for.
        total, running = self.run.tune + draws + 1, list[_Chain]()
        self._bar.total = total * len(self.chains)
        while True:
            wanted = [chain for chain in self.chains if chain.finished < total]
            # Chains take turns, so that no core idles while the last one finishes.
            wanted.sort(key=lambda chain: chain.finished - TURN * (chain in running))
            wanted = wanted[: self.run.cores or available_cores()]
            for chain in set(running) - set(wanted):
                chain.sampler.pause()
            for chain in set(wanted) - set(running):
                if chain.sampler is None:
                    self._stack.callback(chain.start().cancel)
                else:
                    chain.sampler.resume()
            if not (running := wanted):
                return
            self._bar.update(sum(min(chain.finished, total) for chain in self.chains) - self._bar.n)
            for chain in running:
                with suppress(TimeoutError):  # a chain ends only by an error, which this raises
                    chain.sampler.wait(timeout=0.01 / len(running))

    def tree(self, draws: int) -> xr.DataTree:
        self.advance(draws)
        each, problem = [chain.statistics(draws) for chain in self.chains], self.target.problem
        stats = {name: (("chain", "draw"), np.array([one[name] for one in each])) for name in STATISTICS}
        values = self.target.parameters(np.array([chain.population[:draws] for chain in self.chains]))
        numbers = {"chain": range(len(each)), "draw": range(draws)}
        return to_tree(problem.design, problem.units.restore(values), xr.Dataset(stats, numbers))

    def patients(self, draws: int) -> xr.Dataset:
        stride, problem = self.run.stride, self.target.problem
        kept = range(0, draws, stride * max(1, draws * len(self.chains) // (stride * KEPT_PATIENT_DRAWS)))
        values = [self.target.coefficients([chain.points[draw] for draw in kept]) for chain in self.chains]
        return patients_group(problem.units.restore_coefficients(np.array(values)), kept, problem.ids)


def _attempt(chains: _Chains) -> tuple[xr.DataTree, Run | None]:
    """The draws asked for; or else until the chains converge, diverge or are given up. And the next run."""
    run, design = chains.run, chains.target.problem.design
    draws = first = run.draws or min(int(np.ceil(2 * run.min_ess / run.chains)), MOST_DRAWS)
    while True:
        tree, max_r_hat = chains.tree(draws), 1 + R_HAT_TIMES_ESS / run.min_ess
        if run.draws and not tree["sample_stats"]["diverging"].any():
            return tree, None
        tree.encoding["summary"] = summary = summarise(design, tree)  # which the fit takes over
        found = Diagnostics.of(summary, tree)
        steps = tree["sample_stats"]["n_steps"].mean().item()
        affordable = MOST_DRAWS if run.draws else min(MOST_DRAWS, run.steps_left / steps - run.tune)
        too_slow = draws > first and found.ess_bulk * MOST_DRAWS / draws < MIN_ESS / 2
        if too_slow or (run.suspect and found.r_hat > FAR_FROM_MIXED):
            return tree, None
        if found.divergences and run.attempt < ATTEMPTS and draws * run.chains >= FEWEST_TO_RETRY:
            again = run.again(steps * (run.tune + draws))
            return tree, again if run.draws or again.steps_left > steps * (again.tune + first) else None
        if run.draws or draws >= int(affordable) or found.mixed(max_r_hat, run.min_ess):
            return tree, None
        needed = np.nan_to_num(max(run.min_ess / found.ess_bulk, (found.r_hat - 1) / (max_r_hat - 1)), nan=2)
        draws = int(min(draws * np.clip(needed, GROWTH, 2), affordable))


def sample(target: Target, run: Run, rng: np.random.Generator) -> xr.DataTree:
    """After a divergence the chains start again with smaller steps. `sample_stats` counts the `attempts`."""
    with ExitStack() as stack, threadpool_limits(1):  # matrices this small gain nothing from threads
        tree, again = _attempt(chains := _Chains(target, run, rng, stack))
        if again is None:
            tree["patients"] = chains.patients(tree["posterior"].sizes["draw"])
            tree["sample_stats"].attrs["attempts"] = run.attempt
            return tree
    return sample(target, again, rng)
