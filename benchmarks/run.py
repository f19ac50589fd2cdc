"""`make bench`: the figures of docs/performance.md. Name parts of it to run only those.

Each measurement has a process of its own, one at a time, so that compile times and memory do not mix.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests/reference/posterior"

type Rows = list[dict[str, Any]]


def fastest(function: Callable[[], Any], number: int) -> float:
    function()
    return min(timeit.repeat(function, number=number, repeat=5)) / number


def sampling(engine: str, parameterisation: str) -> Rows:
    """Two chains of 400 + 500 on one core, mean of two seeds. Warm-up counts; a cold compile is apart."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")
        import nutpie  # noqa: F401 (so that importing it is not timed)

        import icjm_utils as icjm
        from icjm_utils.inference.kernel.target import Target
        from icjm_utils.inference.posterior import Diagnostics, summarise
        from icjm_utils.inference.problem import Problem
        from icjm_utils.inference.sampling import Run, compile_pymc, sample_kernel, sample_pymc

        prepare = partial(Problem.of, icjm.read_cohort(REFERENCE), icjm.load_spec("icjm1"))
        started = time.perf_counter()
        if engine == "kernel":
            target, sample = Target(prepare()), sample_kernel
            target(np.zeros(target.size))
        else:
            sample = partial(sample_pymc, compiled=compile_pymc(prepare(), parameterisation))
        compiling, runs = time.perf_counter() - started, []
        for seed in (1, 2):
            started = time.process_time()
            problem = prepare()
            tree = sample(problem, run=Run(2, 500, 400, cores=1), rng=np.random.default_rng(seed))
            seconds, worst = (
                time.process_time() - started,
                Diagnostics.of(summarise(problem.design, tree), tree),
            )
            runs.append(
                {
                    "cpu_s": seconds,
                    "steps_a_draw": tree["sample_stats"]["n_steps"].mean().item(),
                    "least_ess": worst.ess_bulk,
                }
            )
    mean = pd.DataFrame(runs).mean()
    about = {"engine": engine, "parameterisation": parameterisation, "compile_s": compiling}
    return [about | mean.to_dict() | {"ess_per_cpu_s": mean.least_ess / mean.cpu_s}]


def scaling(n: int) -> Rows:
    """ICJM 1 on simulated patients: two chains of 400 + 500 on two cores."""
    import icjm_utils as icjm
    from icjm_utils.inference.kernel.target import Target
    from icjm_utils.inference.problem import Problem

    cohort = icjm.simulate_cohort(icjm.published("icjm1"), n, seed=1)
    target = Target(Problem.of(cohort, icjm.load_spec("icjm1")))
    gradient = fastest(partial(target, np.zeros(target.size)), 300_000 // n)
    started = time.perf_counter()
    with warnings.catch_warnings(
        action="ignore", category=icjm.ConvergenceWarning
    ):  # the ESS is in the table
        fit = icjm.fit_model(cohort, "icjm1", seed=1, chains=2, draws=500, tune=400, progress=False)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row = {"patients": n, "gradient_us": 1e6 * gradient, "us_a_patient": 1e6 * gradient / n, "fit_s": seconds}
    return [
        row
        | {
            "least_ess": fit.diagnostics.ess_bulk,
            "peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e3),
        }
    ]


def planning() -> Rows:
    """One man with nine PSA values and 20 visits, from a full posterior; then the study's batched loop."""
    import icjm_utils as icjm
    from icjm_utils.fit.fit import draws_of
    from icjm_utils.model.simulate import draw_patients
    from icjm_utils.prediction.effects import Points
    from icjm_utils.validation.follow import CLINIC_VISITS, PAPER_RULE, follow

    fit, rng = (
        icjm.fit_model(icjm.read_cohort(REFERENCE), "icjm1", seed=1, progress=False),
        np.random.default_rng(1),
    )
    history = pd.DataFrame({"time": np.linspace(0, 0.5, 9), "psa": np.linspace(5, 6, 9)})

    def plan(**options: Any) -> None:
        forecast = fit.predict(history, {"age": 64, "psa_density": 0.11}, last_negative=0, now=0.5, seed=1)
        icjm.plan_schedule(forecast, CLINIC_VISITS, 1.5, **options)

    seconds = {
        f"forecast and {method} schedule": fastest(partial(plan, method=method, delay_price=price), 10)
        for method, price in (("threshold", None), ("exact", None), ("cost", 5))
    }
    draws, men = draws_of(fit).thin(32), draw_patients(draws_of(fit).mean(), 200, rng)
    batch = partial(follow, draws, men.histories, [PAPER_RULE], Points.draw(draws, 64, rng))
    seconds["forecast and threshold schedule, batched"] = fastest(batch, 1) / (
        len(men) * (len(CLINIC_VISITS) - 2)
    )
    return [{"task": task, "ms": 1e3 * each, "per_s": 1 / each} for task, each in seconds.items()]


def reading(copies: int) -> Rows:
    """The stand-in cohort, repeated under new ids."""
    import icjm_utils as icjm

    one = icjm.read_cohort(ROOT / "data/pass_synthetic")
    tables = [
        pd.concat([table.assign(patient_id=table.patient_id + f"-{copy}") for copy in range(copies)])
        for table in (one.patients, one.measurements)
    ]
    with tempfile.TemporaryDirectory() as folder:
        icjm.Cohort(*tables).save(folder)
        seconds = fastest(partial(icjm.read_cohort, folder), 1)
        tracemalloc.start()
        icjm.read_cohort(folder)
    return [
        {"patients": len(tables[0]), "ms": 1e3 * seconds, "peak_mb": tracemalloc.get_traced_memory()[1] / 1e6}
    ]


PARTS: dict[Callable[..., Rows], list[tuple[Any, ...]]] = {
    sampling: [("kernel", "whitened"), ("pymc", "centred"), ("pymc", "non_centred")],
    scaling: [(300,), (833,), (8330,)],
    planning: [()],
    reading: [(1,), (10,)],
}

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for part, cases in PARTS.items():
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                print(f"\n{part.__name__}: {part.__doc__}", flush=True)
                table = pd.DataFrame([row for case in cases for row in pool.submit(part, *case).result()])
                print(table.to_string(index=False, float_format="{:.2f}".format), flush=True)
