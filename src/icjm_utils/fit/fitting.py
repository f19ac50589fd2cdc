"""From a cohort and a model to a fit, with advice if it fails; or to the PyMC model for the user."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from icjm_utils.cohort.cohort import Cohort, notes_of, records_of
from icjm_utils.errors import InputError, counted, quoted, require_choice, require_number, warn
from icjm_utils.fit.fit import Fit, announced, new_fit, taking_its_advice
from icjm_utils.inference.kernel.target import prepared
from icjm_utils.inference.posterior import Diagnostics
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import STOP_ESS, Run, sample
from icjm_utils.model.data_warnings import notes_on_gaps
from icjm_utils.model.families import MarkerData
from icjm_utils.model.spec import Spec, SpecLike, load_spec
from icjm_utils.runs import Seed, generator

CLEARLY_DIFFER = 2.5  # the z of the score test that patients differ in a marker
FAR_APART = 2.0  # the SD of the times of joining, over the typical years of a patient's measurements


if TYPE_CHECKING:
    import pymc as pm

PARAMETERISATIONS = ("whitened", "centred", "non_centred")
AUTO_TUNE, FIXED_TUNE = 150, 500


def _notes(cohort: Cohort, problem: Problem) -> list[str]:
    """The cohort's, which its reader has warned of, and those that are known before any sampling."""
    notes = [*problem.notes, *notes_on_gaps(problem.design, records_of(cohort))]
    if (unit := records_of(cohort).settings.time_unit) != "years":
        notes.append(
            f"The cohort's times are in {unit}, but the fit works in years: its forecasts and plans take and "
            "give years since entry, and its time terms are per year."
        )
    for note in notes:
        warn(note)
    return [*notes_of(cohort), *notes]


def fit_model(
    cohort: Cohort,
    spec: SpecLike,
    seed: Seed = None,
    *,
    chains: int = 4,
    draws: int | Literal["auto"] = "auto",
    tune: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    target_accept: float = 0.8,
    min_ess: float = STOP_ESS,
) -> Fit:
    """Fit a joint model to a cohort by NUTS.

    It samples a compiled copy of the density of `pymc_model`. After a divergence the chains start again, at
    most twice, with smaller steps and twice the warm-up. A trial run of under 100 draws in all is not
    repeated. Chains that are not going to converge are stopped, and the warning names a likely cause.

    If the fit finds its integrals too coarse or its baseline hazard wrong, it is made once more with more
    points or knots, unless the model sets them.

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
    draws : int or "auto", default "auto"
        For each chain. "auto" samples until the chains have converged, and takes at most 5,000. One chain
        cannot show that, and gets 1,000.
    tune : int, optional
        Warm-up draws for each chain: by default 150 with "auto", and otherwise 500.
    cores : int, optional
        By default, all that are available.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    target_accept : float, default 0.8
        A higher value gives smaller steps.
    min_ess : float, default 600
        The bulk ESS at which "auto" stops. Every R-hat must then be within 4.8 / `min_ess` of one.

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
    >>> icjm.fit_model(cohort, "icjm1", seed=1).summary().term[:2].tolist()
    ['intercept', 'time_1']
    """
    if isinstance(draws, str) and draws != "auto":
        remedy = "Give a whole number, or 'auto' to sample until converged."
        raise InputError(f"draws is {quoted(draws)}. {remedy}")
    number = draws if draws != "auto" else 1000 if chains == 1 else None
    tune = (AUTO_TUNE if number is None else FIXED_TUNE) if tune is None else tune
    limits = {"chains": (chains, 64), "draws": (number, 10**6), "tune": (tune, 10**6), "cores": (cores, 1024)}
    for name, (value, most) in limits.items():
        require_number(name, 1 if value is None else value, 1, most, whole=True)
    require_number("target_accept", target_accept, 0.1, 0.999)
    require_number("min_ess", min_ess, 50, 10**5)
    run, rng = Run(chains, number, tune, cores, target_accept, progress, min_ess), generator(seed)
    first = Problem.of(cohort, spec := load_spec(spec))
    notes = _notes(cohort, first)

    def fitted(own: Spec) -> Fit:
        problem = first if own is spec else Problem.of(cohort, own)
        causes = list(obstacles(problem))
        tree = sample(prepared(problem, rng), replace(run, suspect=bool(causes)), rng)
        return new_fit(problem, tree, cohort.label, notes, partial(_advice, problem, run, causes))

    return announced(taking_its_advice(fitted, spec), notes)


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
    kernel, which spares most of the compiling. The two are first compared near the starting point.
    docs/model.md lists what PyMC cannot do with this model.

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
    RuntimeError
        If the kernel's density is not the model's.
    """
    from icjm_utils.inference.graph.definition import build_model
    from icjm_utils.inference.graph.trace import note_origin

    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors is {quoted(priors)}. Give a dict of names and PyMC distributions.")
    problem = Problem.of(cohort, load_spec(spec))
    model = build_model(problem, parameterisation, priors)
    note_origin(model, problem, cohort.label, tuple(_notes(cohort, problem)), tuple(priors or ()))
    return model


def _patients_alike(data: MarkerData) -> bool:
    """By a score test: whether one patient's residuals around the mean curve are unrelated."""
    basis, value = data.basis[data.present], (data.value / data.trials.clip(1))[data.present]
    residual = np.zeros(data.present.shape)
    residual[data.present] = value - basis @ np.linalg.lstsq(basis, value)[0]
    squares = np.sum(residual**2, axis=1)
    variance = 2 * np.sum(squares**2 - np.sum(residual**4, axis=1))
    return bool(variance > 0 and np.sum(residual.sum(axis=1) ** 2 - squares) < CLEARLY_DIFFER * variance**0.5)


def _seen_far_apart(data: MarkerData) -> bool:
    """Whether each patient's own course is followed for a short time, and extrapolated a long way."""
    times = np.ma.array(data.time, mask=~data.present)
    has_slopes = data.marker.random_time and data.marker.time_terms > 0
    return bool(has_slopes and times.min(axis=1).std() > FAR_APART * np.ma.median(times.ptp(axis=1)))


def obstacles(problem: Problem) -> Iterator[str]:
    """What in the data is known to keep chains from mixing. It matters only if they do not."""
    for data in problem.given.markers:
        if _patients_alike(data):
            yield (
                f"{data.marker.name} does not differ between patients beyond its own noise, so the data "
                "cannot tell its random effects or its hazard ratios. Check that its values are on the "
                "right patients' rows, or take it out of the model."
            )
        elif _seen_far_apart(data):
            yield (
                f"Patients' values of {data.marker.name} lie far apart on this clock, as when it is age, so "
                "each one's own slope is stretched over years in which he was not seen. Count time from each "
                "patient's joining and make age a covariate, or set `random: false` under its `time`."
            )


def _little_data(problem: Problem, worst: str) -> str:
    design = problem.design
    for k, cause in enumerate(design.causes):
        if worst.startswith(f"{cause} "):
            return (
                f"The {cause} cause has {counted(problem.event_counts[k], 'event')} for its baseline and "
                f"{counted(design.in_hazard[k].sum(), 'term')}. Drop a term, or narrow `hazard_ratio_sd`."
            )
    values = np.median(sum(data.present.sum(axis=1) for data in problem.histories.markers))
    return (
        f"The {len(problem.histories):,} patients have a median of {values:g} marker values each, for "
        f"{counted(design.n_effects, 'random effect')}. Lower a marker's `df` or `degree`, or set `random: "
        "false`."
    )


def _advice(problem: Problem, run: Run, causes: list[str], found: Diagnostics) -> str:
    """`causes` are the problem's `obstacles`."""
    if run.draws and not (found.divergences or causes):
        return " ".join(["Use draws='auto', or raise draws.", *problem.notes])
    opening = "More draws are unlikely to help" + ("." if run.draws else ", so sampling was stopped.")
    causes = [*causes, *problem.notes] or [_little_data(problem, found.worst)]
    return " ".join([opening, "A likely cause lies in the data.", *causes])
