"""NUTS by nutpie, for a given number of draws or until the chains have converged."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow
import xarray as xr
from threadpoolctl import threadpool_limits

from icjm_utils.errors import progress_bar
from icjm_utils.inference.posterior import Diagnostics, patients_group, summarise, to_tree
from icjm_utils.inference.problem import Problem

KEPT_PATIENT_DRAWS = 200
STATISTICS = ["diverging", "energy", "logp", "n_steps", "step_size", "depth"]

# A run that stops by itself asks for more than the verdict does, so that a lucky look cannot flatter it.
STOP_R_HAT, STOP_ESS = 1.008, 600
AUTO_TUNE = 150
MOST_DRAWS = 5000  # a chain, in each attempt
ATTEMPTS = 3
FEWEST_TO_RETRY = 100  # draws in all: a shorter run cannot converge, however it is repeated
FIXED_MAX_STEP = 0.3
GROWTH = 1.25
TURN = 60  # draws by which a running chain may get ahead of a waiting one
_SPARE = 10_000  # so that a chain is paused and looked at, and never ends by itself


@dataclass(frozen=True)
class Run:
    """With no number of `draws`, the chains stop once they are within `max_r_hat` and `min_ess`."""

    chains: int
    draws: int | None
    tune: int
    cores: int | None = None
    target_accept: float = 0.8
    progress: bool = False
    max_r_hat: float = STOP_R_HAT
    min_ess: float = STOP_ESS
    attempt: int = 1

    @property
    def max_step(self) -> float:
        """A run of a given length is long and so dear to repeat, and takes shorter steps from the start."""
        return FIXED_MAX_STEP / self.attempt if self.draws else np.pi

    def should_retry(self, tree: xr.DataTree) -> bool:
        could_converge = self.draws is None or self.draws * self.chains >= FEWEST_TO_RETRY
        return could_converge and self.attempt < ATTEMPTS and bool(tree["sample_stats"]["diverging"].any())

    def with_smaller_steps(self) -> "Run":
        accept = 1 - (1 - self.target_accept) / 3
        return replace(self, tune=2 * self.tune, target_accept=accept, attempt=self.attempt + 1)

    @property
    def stride(self) -> int:
        """The patients' coefficients are many, so they are kept at one draw in this many."""
        return max(1, (self.draws * self.chains if self.draws else 2000) // KEPT_PATIENT_DRAWS)


class Trace:
    """One chain so far, read from nutpie's tables. Its own conversion takes longer than a short fit."""

    def __init__(self, raw: Any, tune: int) -> None:
        [self._draws], [self._statistics] = raw.get_arrow_trace()
        self._tune = tune

    def statistic(self, name: str, draws: int) -> np.ndarray:
        column = pyarrow.record_batch(self._statistics).column(name)
        return column.to_numpy(zero_copy_only=False)[self._tune :][:draws]

    def variable(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        column = pyarrow.record_batch(self._draws).column(name)
        values = column.flatten() if shape else column
        return values.to_numpy(zero_copy_only=False).reshape(-1, *shape)[self._tune :]


class Chain(Protocol):
    """One chain of either engine."""

    compiled: Any  # as nutpie takes it
    finished: int  # draws so far, warm-up included

    def watch(self, progress: list[Any]) -> None: ...

    def parameters(self, trace: Trace, draws: int) -> dict[str, np.ndarray]:
        """The first `draws` of each population variable, in the user's units."""

    def coefficients(self, trace: Trace, kept: range) -> np.ndarray: ...


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Chains:
    """Each chain has a sampler and a seed of its own, and is paused once it has the draws asked for.

    What it draws beyond them before it pauses is not looked at, so no result depends on timing or on cores.
    """

    def __init__(
        self, make_chain: Callable[[Run], Chain], run: Run, rng: np.random.Generator, stack: ExitStack
    ) -> None:
        self.run, self._stack = run, stack
        self.chains = [make_chain(run) for _ in range(run.chains)]
        self._seeds = rng.integers(2**62, size=run.chains).tolist()
        self._samplers: dict[int, Any] = {}
        self._bar = stack.enter_context(progress_bar("Sampling", 0, run.progress))

    def _start(self, number: int) -> None:
        import nutpie

        if number in self._samplers:
            self._samplers[number].resume()
            return
        # A blocking call would swallow an interrupt and hand back a partial trace.
        self._samplers[number] = nutpie.sample(
            self.chains[number].compiled,
            chains=1,
            cores=1,
            draws=(self.run.draws or MOST_DRAWS) + _SPARE,
            tune=self.run.tune,
            target_accept=self.run.target_accept,
            # The whitened posterior is nearly normal, and this integrator follows that part without error.
            exact_normal_trajectory=True,
            max_step_size=self.run.max_step,
            seed=self._seeds[number],
            return_raw_trace=True,
            progress_bar=False,
            progress_callback=self.chains[number].watch,
            progress_rate=20,
            blocking=False,
        )
        self._stack.callback(self._samplers[number].cancel)

    def advance(self, draws: int) -> list[Trace]:
        # A draw is counted just before it is stored, so one more is waited for.
        total, running = self.run.tune + draws + 1, set[int]()
        self._bar.total = total * len(self.chains)
        while True:
            left = {number: total - chain.finished for number, chain in enumerate(self.chains)}
            wanted = [number for number in left if left[number] > 0]
            # Chains take turns, so that no core idles while the last one finishes.
            wanted.sort(key=lambda number: -left[number] - TURN * (number in running))
            wanted = wanted[: self.run.cores or available_cores()]
            for number in running.difference(wanted):
                self._samplers[number].pause()
            for number in set(wanted) - running:
                self._start(number)
            if not (running := set(wanted)):
                return [Trace(self._samplers[number].inspect(), self.run.tune) for number in left]
            self._bar.update(sum(min(chain.finished, total) for chain in self.chains) - self._bar.n)
            for number in running:
                with suppress(TimeoutError):  # a chain ends only by an error, which this raises
                    self._samplers[number].wait(timeout=0.01 / len(running))

    def tree(self, problem: Problem, traces: list[Trace], draws: int) -> xr.DataTree:
        each = [chain.parameters(trace, draws) for chain, trace in zip(self.chains, traces, strict=True)]
        stats = {
            name: (("chain", "draw"), np.array([trace.statistic(name, draws) for trace in traces]))
            for name in STATISTICS
        }
        values = {name: np.array([one[name] for one in each]) for name in each[0]}
        return to_tree(
            problem.design, values, xr.Dataset(stats, {"chain": range(len(traces)), "draw": range(draws)})
        )

    def patients(self, traces: list[Trace], draws: int) -> xr.Dataset:
        stride = self.run.stride
        kept = range(0, draws, stride * max(1, draws * len(traces) // (stride * KEPT_PATIENT_DRAWS)))
        values = np.array(
            [chain.coefficients(trace, kept) for chain, trace in zip(self.chains, traces, strict=True)]
        )
        return patients_group(values, kept)


def _attempt(problem: Problem, chains: _Chains) -> tuple[xr.DataTree, list[Trace]]:
    """Sample the draws asked for; or else until the chains converge, diverge or reach their limit."""
    run = chains.run
    draws = run.draws or min(int(np.ceil(2 * run.min_ess / run.chains)), MOST_DRAWS)
    while True:
        traces = chains.advance(draws)
        tree = chains.tree(problem, traces, draws)
        if run.draws or run.should_retry(tree) or draws == MOST_DRAWS:
            return tree, traces
        found = Diagnostics.of(summarise(problem.design, tree), tree)
        if found.mixed(run.max_r_hat, run.min_ess):
            return tree, traces
        needed = np.nan_to_num(
            max(run.min_ess / found.ess_bulk, (found.r_hat - 1) / (run.max_r_hat - 1)), nan=2
        )
        draws = min(int(draws * np.clip(needed, GROWTH, 2)), MOST_DRAWS)


def sample(
    problem: Problem,
    make_chain: Callable[[Run], Chain],
    run: Run,
    rng: np.random.Generator,
    *,
    patients: bool = True,
) -> xr.DataTree:
    """After a divergence the chains start again with smaller steps. `sample_stats` counts the `attempts`."""
    while True:
        with ExitStack() as stack, threadpool_limits(1):  # matrices this small gain nothing from threads
            chains = _Chains(make_chain, run, rng, stack)
            tree, traces = _attempt(problem, chains)
            if not run.should_retry(tree):
                if patients:
                    tree["patients"] = chains.patients(traces, tree["posterior"].sizes["draw"])
                tree["sample_stats"].attrs["attempts"] = run.attempt
                return tree
        run = run.with_smaller_steps()
