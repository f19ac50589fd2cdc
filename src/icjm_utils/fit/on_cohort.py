"""A fit's draws applied to a whole cohort: its likelihood, its forecasts, and new baseline hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.records import Records, observed_from
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import InputError, Problems, quoted
from icjm_utils.inference.baselines import sample_baselines
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run
from icjm_utils.model import data_warnings, likelihood
from icjm_utils.model.checks import check_follow_up, check_outcomes, check_values
from icjm_utils.model.data import arrays_of, histories_of, of_outcomes
from icjm_utils.model.parameters import Parameters
from icjm_utils.prediction.effects import MARGINAL_POINTS, Forecaster
from icjm_utils.prediction.forecast import weighted_band, window_particles
from icjm_utils.runs import progress_bar

COHORT_DRAWS, COHORT_PARTICLES = 64, 2048
BASELINE_CHAINS, BASELINE_DRAWS = 4, 500  # for a fit that has one draw


def applied(parameters: Parameters, cohort: Cohort, *, outcomes: bool = True) -> tuple[Parameters, Records]:
    """A cohort's checked records, and the draws with room for the covariates that its patients lack."""
    records, problems, design = records_of(cohort), Problems(), parameters.design
    check_values(design.spec, records, problems, design)
    if outcomes:
        check_outcomes(design.spec, records, problems, design)
    problems.raise_any()
    return parameters.with_gaps(records.patients.values), records


def _given_effects(effects: pd.DataFrame, ids: pd.Index, q: int) -> np.ndarray:
    effects = (effects.set_index("patient_id") if "patient_id" in effects else effects).rename(index=as_text)
    names = [f"u{j}" for j in range(q)]
    effects = effects[names] if set(names) <= set(effects.columns) else effects
    if effects.shape[1] != q or not effects.index.is_unique:
        remedy = f"Give one row a patient, with columns u0 to u{q - 1}."
        raise InputError(f"effects has shape {effects.shape}. {remedy}")
    values = effects.reindex(ids).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if len(lacking := ids[~np.isfinite(values).all(axis=1)]):
        raise InputError(f"effects lacks numbers for the patients {quoted(list(lacking))}. Add them.")
    return values


def log_likelihood(
    parameters: Parameters, cohort: Cohort, effects: pd.DataFrame | None, rng: np.random.Generator
) -> pd.DataFrame:
    mean, records = applied(parameters.mean(), cohort)
    design = mean.design
    ids = pd.Index(records.ids, name="patient_id")
    histories, events = arrays_of(design, records)
    if effects is None:
        joint, markers = Forecaster.of(mean, MARGINAL_POINTS, rng).marginal(histories, events)[..., 0]
        return pd.DataFrame({"events": joint - markers, "markers": markers}, index=ids)
    own = _given_effects(effects, ids, design.n_effects) @ design.effect_to_coefficient
    coefficients = (mean.expected_coefficients(histories.fixed) + own[:, None])[..., None]
    factors = likelihood.event_factors(design, events, histories.covariates)
    of_events = likelihood.event_log_likelihood(mean, factors, histories.covariates, coefficients)
    of_events[..., 0] -= likelihood.log_selected(mean, histories, events)
    markers = likelihood.marker_log_likelihood(mean, histories, coefficients)
    return pd.DataFrame({"events": of_events.ravel(), "markers": markers.ravel()}, index=ids)


def is_followed(records: Records, landmark: float) -> np.ndarray:
    """Whether each patient has joined by the landmark, and exits after it."""
    then = landmark + SAME_TIME
    return (observed_from(records) <= then) & (records.patients.values["exit_time"] > then)


def followed_at(records: Records, landmark: float) -> np.ndarray:
    if not len(who := np.flatnonzero(is_followed(records, landmark))):
        last = records.patients.values["exit_time"].max()
        fault = f"Nobody is followed past the landmark {landmark:g}: the last exit is at year {last:.4g}."
        remedy = "Give an earlier one"
        if last > landmark + SAME_TIME:
            fault = f"Nobody is in the cohort at the landmark {landmark:g}."
            remedy = "Those who exit after it have a later observed_from. Give a later one"
        raise InputError(f"{fault} {remedy}, in years since entry.")
    return who


def predict_cohort(
    draws: Parameters, cohort: Cohort, start: float, stop: float, rng: np.random.Generator, progress: bool
) -> pd.DataFrame:
    draws, records = applied(draws.thin(COHORT_DRAWS), cohort, outcomes=False)
    design, who = draws.design, followed_at(records, start)
    data_warnings.warn_of_doubts(design, records)
    data_warnings.warn_if_unobserved(design, start, stop)
    data_warnings.warn_if_first_recorded_later(design, records, who, start)
    forecaster = Forecaster.sharing(draws, COHORT_PARTICLES, rng)
    histories, bands = histories_of(design, records).select(who), []
    with progress_bar("Patients", len(who), progress) as bar:
        for risks, weights in window_particles(forecaster, histories, start + SAME_TIME, stop):
            bands.append(pd.DataFrame(weighted_band(risks, weights)).clip(0, 1))
            bar.update(len(risks))
    table = pd.concat(bands, ignore_index=True)
    table.insert(0, "patient_id", records.ids[who])
    return table


def recalibrate(
    held: Parameters, chains: int, cohort: Cohort, rng: np.random.Generator, progress: bool
) -> tuple[Problem, xr.DataTree]:
    held, records = applied(held, cohort)
    spec = held.design.spec.for_cohort(records.has_scans)
    Problems.raise_from(check_follow_up, records)
    data_warnings.warn_if_far_outside(held.design, records)
    design = replace(held.design, spec=spec, **of_outcomes(spec, records))
    causes = design.n_causes
    new = [name for name in spec.chances if name not in held.design.spec.chances]
    starts = [np.mean(spec.chances[name]) for name in new]
    held = replace(held, chances=np.insert(held.chances, [spec.n_kinds] * len(new), starts, axis=1))
    flat = np.zeros((len(held), causes, design.n_splines))
    held = replace(held, design=design, baseline=flat, log_hazard_ratio=held.log_hazard_ratio[:, :causes])
    if len(held) == 1:
        chains, held = BASELINE_CHAINS, held.exactly(BASELINE_CHAINS * BASELINE_DRAWS)
    problem = Problem.around(held.mean(), records)
    return problem, sample_baselines(problem, held, new, Run(chains, progress=progress), rng)
