"""From a cohort and a model to a fit, or to the PyMC model for the user to sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from icjm_utils.cohort.cohort import Cohort, notes_of, records_of
from icjm_utils.errors import InputError, Seed, generator, quoted, require_choice, require_number, warn
from icjm_utils.fit.fit import Fit, new_fit
from icjm_utils.inference.kernel.chain import kernel_chains
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import AUTO_TUNE, Chain, Run, sample
from icjm_utils.model.spec_file import SpecLike, load_spec

if TYPE_CHECKING:
    import pymc as pm

PARAMETERISATIONS = ("whitened", "centred", "non_centred")
FIXED_TUNE = 500
FIXED_MAX_STEP = 0.3


def _problem(cohort: Cohort, spec: SpecLike) -> tuple[Problem, list[str], tuple[str, ...]]:
    problem = Problem.of(cohort, load_spec(spec))
    for note in problem.notes:
        warn(note)
    return problem, list(records_of(cohort).patients.places.ids), notes_of(cohort) + problem.notes


def checked_run(
    chains: int = 4,
    draws: int | Literal["auto"] = "auto",
    tune: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    target_accept: float = 0.8,
) -> Run:
    if isinstance(draws, str) and draws != "auto":
        raise InputError(
            f"draws is {quoted(draws)}. Give a whole number, or 'auto' to sample until converged."
        )
    number = None if draws == "auto" else draws
    tune = (FIXED_TUNE if number else AUTO_TUNE) if tune is None else tune
    require_number("chains", chains, 1 if draws != "auto" else 2, 64, whole=True)
    require_number("draws", 1 if draws == "auto" else draws, 1, 10**6, whole=True)
    require_number("tune", tune, 1, 10**6, whole=True)
    require_number("cores", 1 if cores is None else cores, 1, 1024, whole=True)
    require_number("target_accept", target_accept, 0.1, 0.999)
    run = Run(chains, number, tune, cores, target_accept, progress)
    # Long steps can diverge on a small cohort, and a run of a given length has no second try.
    return replace(run, max_step=FIXED_MAX_STEP) if number else run


def fit_model(
    cohort: Cohort,
    spec: SpecLike,
    seed: Seed = None,
    *,
    chains: int = 4,
    draws: int | Literal["auto"] = 1000,
    tune: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    target_accept: float = 0.8,
    engine: str | None = None,
    parameterisation: str = "whitened",
) -> Fit:
    """Sample the posterior with NUTS, and warn with `ConvergenceWarning` if the chains fall short.

    `draws="auto"` samples until the chains have converged, with smaller steps after a divergence, and gives
    up at 5,000 draws a chain. `tune` is 500 unless given, or 150 with "auto".

    `engine="pymc"` samples the PyMC model itself. The default, `"kernel"`, samples a compiled copy of its
    whitened density, several times faster. `parameterisation` may also be `centred` or `non_centred`,
    which only PyMC has. All have the same posterior.
    """
    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    engines = ["kernel", "pymc"] if parameterisation == "whitened" else ["pymc"]
    require_choice("engine", engine := engine or engines[0], engines)
    run, rng = checked_run(chains, draws, tune, cores, progress, target_accept), generator(seed)
    problem, ids, notes = _problem(cohort, spec)
    make_chain: Callable[[Run], Chain]
    if engine == "kernel":
        make_chain = kernel_chains(problem, rng)
    else:
        from icjm_utils.inference.graph_chain import graph_chains

        make_chain = graph_chains(problem, ids, parameterisation)
    tree = sample(problem, make_chain, run, rng)
    tree["patients"] = tree["patients"].to_dataset().assign_coords(patient=np.array(ids, dtype=object))
    return new_fit(problem.design, tree, cohort.label, notes)


def pymc_model(
    cohort: Cohort,
    spec: SpecLike,
    *,
    priors: Mapping[str, Any] | None = None,
    parameterisation: str = "whitened",
) -> "pm.Model":
    """The model in PyMC, in coordinates that `pm.sample` starts well in. `Fit.from_pymc` takes it from there.

    `priors` replaces those of `beta`, `residual_precision`, `log_hazard_ratio`, `smoothing` or `sensitivity`,
    as in `{"log_hazard_ratio": pm.Normal.dist(0, 1)}`. They are on the scale that the model file's are.
    """
    from icjm_utils.inference.graph import build_model
    from icjm_utils.inference.graph_chain import Making, terms_of

    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors is {quoted(priors)}. Give a dict of names and PyMC distributions.")
    problem, ids, notes = _problem(cohort, spec)
    model = build_model(problem, ids, parameterisation, priors)
    model.icjm = Making(problem.design, cohort.label, notes, terms_of(model), tuple(priors or ()))
    return model
