"""NUTS by nutpie, on the compiled kernel or on the PyMC model itself."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from icjm_utils.model.posterior import DIMENSIONS, to_tree
from icjm_utils.model.problem import Problem

PARAMETERISATIONS = ("whitened", "centred", "non_centred")
KEPT_PATIENT_DRAWS = 200
STATISTICS = ["diverging", "energy", "logp", "n_steps", "step_size", "depth"]


@dataclass(frozen=True)
class Run:
    chains: int
    draws: int
    tune: int
    cores: int | None = None
    target_accept: float = 0.8
    progress: bool = False

    @property
    def kept(self) -> range:
        """The draws of each chain at which the patients' coefficients are kept, since they are many."""
        return range(0, self.draws, max(1, self.draws * self.chains // KEPT_PATIENT_DRAWS))


def _nuts(compiled: Any, run: Run, rng: np.random.Generator) -> xr.DataTree:
    import nutpie

    with tqdm(
        total=run.chains * (run.tune + run.draws), desc="Sampling", disable=not run.progress, leave=False
    ) as bar:
        finished = [0]

        def note(chains: list[Any]) -> None:
            finished[0] = sum(chain.finished_draws for chain in chains)

        # A blocking call would swallow an interrupt and hand back a partial trace.
        sampler = nutpie.sample(
            compiled,
            chains=run.chains,
            draws=run.draws,
            tune=run.tune,
            cores=run.cores,
            target_accept=run.target_accept,
            seed=int(rng.integers(2**62)),
            save_warmup=False,
            progress_bar=False,
            progress_callback=note if run.progress else None,
            blocking=False,
        )
        try:
            while True:
                try:
                    return sampler.wait(timeout=0.5)
                except TimeoutError:
                    bar.update(finished[0] - bar.n)
        except KeyboardInterrupt:
            sampler.cancel()
            raise


def _result(
    problem: Problem, run: Run, draws: dict[str, np.ndarray], kept: np.ndarray, trace: xr.DataTree
) -> xr.DataTree:
    stats = trace["sample_stats"].to_dataset()[STATISTICS].drop_attrs()
    tree = to_tree(problem.design, draws, stats)
    coefficients = (("chain", "draw", "patient", "effect"), kept)
    tree["patients"] = xr.Dataset({"coefficients": coefficients}, coords={"draw": list(run.kept)})
    return tree


def sample_kernel(problem: Problem, run: Run, rng: np.random.Generator) -> xr.DataTree:
    from nutpie.compiled_pyfunc import from_pyfunc

    from icjm_utils.model.kernel.target import Target

    target = Target(problem)
    with threadpool_limits(1):  # matrices this small gain nothing from threads
        target.decorrelate(rng)
    size = target.n_population
    kept: dict[int, list[np.ndarray]] = {}
    recorders = itertools.count()

    def recorder(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        # nutpie does not say which chain a recorder serves, so each signs its draws.
        number, draws = next(recorders), itertools.count(-run.tune)

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            if next(draws) in run.kept:
                kept.setdefault(number, []).append(target.coefficients(x))
            return {"x": np.append(x[:size], number)}

        return record

    def start(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal(target.size) * 0.7

    compiled = from_pyfunc(
        target.size,
        lambda: target,
        recorder,
        [np.dtype(float)],
        [(size + 1,)],
        ["x"],
        make_initial_point_fn=start,
    )
    trace = _nuts(compiled, run, rng)
    x = trace["posterior"]["x"].to_numpy()
    by_chain = np.array([kept[int(number)] for number in x[:, 0, -1]])
    return _result(problem, run, target.parameters(x[..., :-1]), by_chain, trace)


def compile_pymc(problem: Problem, parameterisation: str) -> Any:
    import nutpie

    from icjm_utils.model.graph import build_model

    model = build_model(problem, parameterisation)
    mode = problem.stand_in.mode[:, 0]
    effects = mode - problem.rough.expected_coefficients(problem.histories.fixed)[:, 0]
    standardised = np.linalg.solve(np.linalg.cholesky(problem.rough.covariance[0]), effects.T).T
    values = problem.start() | {"coefficients": mode, "z": standardised * (parameterisation == "non_centred")}
    point = np.concatenate([values[variable.name].ravel() for variable in model.value_vars])

    def start(
        seed: int,
    ) -> np.ndarray:  # the jitter also avoids a gradient of exactly zero, which nutpie rejects
        return point + np.random.default_rng(seed).normal(0, 0.01, len(point))

    return replace(nutpie.compile_pymc_model(model), initial_point_func=start)


def sample_pymc(problem: Problem, compiled: Any, run: Run, rng: np.random.Generator) -> xr.DataTree:
    with threadpool_limits(1):
        trace = _nuts(compiled, run, rng)
    posterior = trace["posterior"]
    draws = {name: posterior[name].to_numpy() for name in DIMENSIONS if name in posterior}
    return _result(problem, run, draws, posterior["coefficients"].to_numpy()[:, run.kept], trace)
