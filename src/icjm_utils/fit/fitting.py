"""From a cohort and a model to a fit, or to the PyMC model for the user to sample."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from icjm_utils.cohort.cohort import Cohort, notes_of, records_of
from icjm_utils.errors import InputError, Seed, generator, quoted, require_choice, require_number, warn
from icjm_utils.fit.advice import advice
from icjm_utils.fit.fit import Fit, new_fit
from icjm_utils.inference.kernel.chain import kernel_chains
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import AUTO_TUNE, Chain, Run, sample
from icjm_utils.model.spec_file import SpecLike, load_spec

if TYPE_CHECKING:
    import pymc as pm

PARAMETERISATIONS = ("whitened", "centred", "non_centred")
FIXED_TUNE = 500


def _problem(cohort: Cohort, spec: SpecLike) -> tuple[Problem, list[str], tuple[str, ...]]:
    problem, records = Problem.of(cohort, load_spec(spec)), records_of(cohort)
    notes = problem.notes
    if (unit := records.settings.time_unit) != "years":
        notes += (
            f"The cohort's times are in {unit}, but the fit works in years: its forecasts and plans take and "
            "give years since entry, and its time terms are per year.",
        )
    for note in notes:
        warn(note)
    return problem, list(records.patients.places.ids), notes_of(cohort) + notes


def _checked_run(
    chains: int,
    draws: int | Literal["auto"],
    tune: int | None,
    cores: int | None,
    accept: float,
    progress: bool,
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
    require_number("target_accept", accept, 0.1, 0.999)
    return Run(chains, number, tune, cores, accept, progress)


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
    """Fit a joint model to a cohort by NUTS.

    After a divergence the chains start again, at most twice, with smaller steps and twice the warm-up.
    A trial run of under 100 draws in all is not repeated.

    Parameters
    ----------
    cohort : Cohort
        From `read_cohort` or `Cohort`.
    spec : str, path, dict or model
        Whatever `load_spec` takes.
    seed : int, optional
        One seed gives one result, on any number of cores.
    chains : int, default 4
        The number of chains.
    draws : int or "auto", default 1000
        For each chain. "auto" samples until the chains have converged, and gives up at 5,000.
    tune : int, optional
        Warm-up draws for each chain: by default 500, or 150 with "auto".
    cores : int, optional
        By default, all that are available.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    target_accept : float, default 0.8
        A higher value gives smaller steps.
    engine : {"kernel", "pymc"}, optional
        "pymc" compiles and samples the model of `pymc_model`. "kernel", the default, samples a compiled copy
        of its density directly, and is several times faster. Both have the same posterior.
    parameterisation : {"whitened", "centred", "non_centred"}, default "whitened"
        The coordinates of the patients' effects. The last two mix slowly, and only PyMC has them.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the cohort lacks what the model needs, listing every fault.

    Warns
    -----
    ConvergenceWarning
        If the chains fall short, with advice.
    DataWarning
        If the data say little about a part of the model, if a finer rule changes the hazard's integrals, or
        if the baseline hazard misses the cohort's own events. These are kept in `Fit.notes`.

    Examples
    --------
    >>> cohort = icjm.simulate_cohort(icjm.published("icjm1"), n=200, seed=1)
    >>> icjm.fit_model(cohort, "icjm1", seed=1, draws="auto").summary().term[:2].tolist()
    ['intercept', 'time_1']
    """
    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    engines = ["kernel", "pymc"] if parameterisation == "whitened" else ["pymc"]
    require_choice("engine", engine := engine or engines[0], engines)
    run, rng = _checked_run(chains, draws, tune, cores, target_accept, progress), generator(seed)
    problem, ids, notes = _problem(cohort, spec)
    make_chain: Callable[[Run], Chain]
    if engine == "kernel":
        make_chain = kernel_chains(problem, rng)
    else:
        from icjm_utils.inference.graph_chain import graph_chains

        make_chain = graph_chains(problem, ids, parameterisation)
    tree = sample(problem, make_chain, run, rng)
    tree["patients"] = tree["patients"].to_dataset().assign_coords(patient=np.array(ids, dtype=object))
    return new_fit(problem, tree, cohort.label, notes, lambda found: advice(problem, run, found))


def pymc_model(
    cohort: Cohort,
    spec: SpecLike,
    *,
    priors: Mapping[str, Any] | None = None,
    parameterisation: str = "whitened",
) -> "pm.Model":
    """The model in PyMC, ready for `pm.sample`. `Fit.from_pymc` turns the result into a fit.

    Every term is an ordinary PyMC variable or potential. The observed `events` has each patient's event
    log-likelihood. In the whitened form, `model.logp()` takes the terms' sum from the package's compiled
    kernel if the two agree near the starting point, which spares most of the compiling. docs/model.md lists
    what PyMC cannot do with this model.

    Parameters
    ----------
    cohort : Cohort
        From `read_cohort` or `Cohort`.
    spec : str, path, dict or model
        Whatever `load_spec` takes.
    priors : dict, optional
        Distributions in place of the priors of `beta`, `residual_precision`, `log_hazard_ratio` or
        `smoothing`, or of an estimated `sensitivity`, `sensitivity_<kind>` or `present_at_entry`, as in
        ``{"log_hazard_ratio": pm.Normal.dist(0, 1)}``. They are on the scale of the model file's priors.
    parameterisation : {"whitened", "centred", "non_centred"}, default "whitened"
        The coordinates of the patients' effects. The last two mix slowly.

    Returns
    -------
    pm.Model

    Raises
    ------
    InputError
        If the cohort lacks what the model needs, or a prior has the wrong name or shape.
    """
    from icjm_utils.inference.graph import build_model
    from icjm_utils.inference.graph_trace import note_origin

    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors is {quoted(priors)}. Give a dict of names and PyMC distributions.")
    problem, ids, notes = _problem(cohort, spec)
    model = build_model(problem, ids, parameterisation, priors)
    note_origin(model, problem, cohort.label, notes, tuple(priors or ()))
    return model
