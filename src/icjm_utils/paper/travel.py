"""Replicates of PASS's selection, of one model planning for another's men, and of Tomer's study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import collecting_warnings
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.published import fit_of, published_parameters
from icjm_utils.model.basis import baseline_spline
from icjm_utils.model.families import untransform
from icjm_utils.model.parameters import Parameters, fine_grid
from icjm_utils.model.simulate import VISITS, Patients, draw_covariates, draw_patients, observe
from icjm_utils.paper.replicate import (
    CLINIC_VISITS,
    CONFIRMATORY,
    HORIZON,
    PASS_BIOPSY_YEARS,
    Result,
    about,
    stream,
    study_fit,
)
from icjm_utils.paper.savings import FIXED_PATHS, RETAINED
from icjm_utils.policies.following import Clinic, Policy, risk_at_entry
from icjm_utils.policies.scoring import (
    PAPER_RULE,
    PRICES,
    UNGUARDED,
    Paths,
    Truth,
    follow_all,
    totals_by_path,
)
from icjm_utils.prediction.effects import Points
from icjm_utils.prediction.forecast import true_risk
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import Rule

PRIAS_CLINIC = Clinic(CLINIC_VISITS, np.arange(len(CLINIC_VISITS)))  # markers are measured only then
LONG_DELAY = 2.0  # years
FIXED_PRICES = (0.5, *PRICES)


def with_hazard_factors(name: str, factors: Sequence[float]) -> Fit:
    """A published model of one cause, whose hazard has a factor for each of equal steps to the horizon."""
    published, steps = published_parameters(name), len(factors)
    times = (np.arange(8 * steps) + 0.5) * HORIZON / (8 * steps)
    wanted = published.hazard(0, times).log_baseline[0] + np.log(np.repeat(factors, 8))
    knots = tuple(np.linspace(0, HORIZON, 2 * steps + 1).tolist())
    baseline = np.linalg.lstsq(baseline_spline(times, knots), wanted)[0]
    design = replace(published.design, hazard_knots=knots, n_causes=1)
    changed = replace(
        published,
        design=design,
        baseline=baseline[None, None],
        log_hazard_ratio=published.log_hazard_ratio[:, :1],
    )
    return fit_of(changed, "Simulated data: a published model with another baseline hazard")


def _prias_protocol(men: Patients) -> np.ndarray:
    """Years 1, 4, 7 and 10, and yearly while PSA doubles within ten years, by least squares on its log2."""
    log_psa = np.log2(untransform("log2p1", men.histories.markers[0].value).clip(0.01))
    done, last = np.zeros(log_psa.shape, dtype=bool), np.zeros(len(men))
    for visit, now in list(enumerate(CLINIC_VISITS))[1:]:
        slope = np.polyfit(CLINIC_VISITS[: visit + 1], log_psa[:, : visit + 1].T, 1)[0]
        scheduled = last < max(year for year in (0, 1, 4, 7) if year <= now)
        done[:, visit] = ((scheduled | (slope > 1 / 10)) & (now - last >= 1)) | (now == HORIZON)
        last[done[:, visit]] = now
    return done


def _scores(true: Parameters, men: Patients, paths: Paths) -> list[Result]:
    truth = Truth.of(true, men.histories.covariates, men.coefficients, PRIAS_CLINIC, RETAINED)
    paths = paths | FIXED_PATHS | {("prias_protocol", "fixed"): _prias_protocol(men)}
    return [
        row
        for yardstick in ("everyone", "progressed")
        for row in totals_by_path(truth, paths, yardstick, LONG_DELAY)
    ]


def _from_confirmatory(risk: np.ndarray) -> np.ndarray:
    """Risk curves on the clinic's grid, given no onset by that biopsy."""
    by_then = risk[:, PRIAS_CLINIC.grid == CONFIRMATORY]
    return ((risk - by_then) / (1 - by_then)).clip(0)


def _scores_if_eligible(true: Parameters, men: Patients, paths: Paths, population: Truth) -> list[Result]:
    """For the men whom PASS would keep, from their confirmatory biopsy on, under each path that has one."""
    who = np.flatnonzero(np.minimum(men.primary_time, men.competing_time) > CONFIRMATORY)
    truth = Truth.of(true, men.histories.covariates[who], men.coefficients[who], PRIAS_CLINIC, RETAINED)
    shape, later = (len(men), len(CLINIC_VISITS)), CLINIC_VISITS > CONFIRMATORY
    population = replace(population, risk=_from_confirmatory(population.risk.mean(axis=0, keepdims=True)))
    paths = {name: path for name, path in paths.items() if path[..., CLINIC_VISITS == CONFIRMATORY].all()}
    paths |= _best_fixed(population)
    paths = {name: np.broadcast_to(path, shape)[who] & later for name, path in paths.items()}
    return totals_by_path(replace(truth, risk=_from_confirmatory(truth.risk)), paths, "everyone", LONG_DELAY)


def _best_fixed(population: Truth) -> Paths:
    return {
        ("best_fixed", f"price {price:g}"): population.cheapest("everyone", price, UNGUARDED, together=True)
        for price in FIXED_PRICES
    }


def _rule(
    min_gap: float = 0, max_gap: float | None = None, required: Sequence[float] = (), **settings: Any
) -> Rule:
    return Rule(safeguards=Safeguards.checked(min_gap, max_gap, required), **settings)


def tomer_study(replicate: int, rules: Result, seed: int, tiny: bool, patients: int) -> Result:
    """Men from the PRIAS model, which also plans. `rules` has each one's options of `plan_schedule`."""
    true, rng = published_parameters("prias"), stream(seed, replicate, "tomer")
    men = draw_patients(true, patients, rng, visits=CLINIC_VISITS)
    named: dict[tuple[str, str], Policy] = {(name, ""): _rule(**options) for name, options in rules.items()}
    paths = follow_all(true, men.histories, PRIAS_CLINIC, named, Points.draw(true, 512, rng))
    return {"scores": _scores(true, men, paths)}


def _local_men(planner: Parameters, true: Parameters, n: int, rng: np.random.Generator) -> Patients:
    """With the covariates that only the planner uses as noise."""
    covariates = draw_covariates(planner.design, n, rng) | draw_covariates(true.design, n, rng)
    return draw_patients(true, n, rng, covariates)


def selection_replicate(
    replicate: int, joining: str, allowed: bool, years: Sequence[float], seed: int, tiny: bool, patients: int
) -> Result:
    """ICJM 1 fitted to those PRIAS men who are free of progression on `joining`, and its risk by `years`.

    They join at "diagnosis"; or at their "confirmatory" biopsy; or, as "transfers", half do by year 4.
    """
    planner, true = published_parameters("icjm1"), published_parameters("prias")
    rng = stream(seed, replicate, "selection")
    men = _local_men(planner, true, patients, rng)
    cohort = observe(men, "clinic", PASS_BIOPSY_YEARS)
    joined = {
        "diagnosis": np.zeros(patients),
        "confirmatory": men.visit_times[:, VISITS == CONFIRMATORY].ravel(),
        "transfers": rng.uniform(1, 4, patients) * (rng.random(patients) < 0.5),
    }[joining]
    table = cohort.patients.assign(observed_from=joined * allowed)
    kept = cohort.subset(table.patient_id[table.exit_time > joined])
    cohort = Cohort(table[table.exit_time > joined], kept.measurements, kept.tests)
    fit = study_fit(cohort, planner.design.spec, stream(seed, replicate, "sampler"), tiny, replicate)

    def risks(parameters: Parameters, each: int) -> np.ndarray:
        """For all the men, selected or not."""
        fixed, covariates = parameters.design.covariate_matrices(men.covariates, patients)
        grid = fine_grid(np.r_[0, years], 0.25)
        curves = true_risk(parameters, covariates, parameters.draw_coefficients(fixed, rng, each), grid)
        return curves.mean(axis=0)[np.searchsorted(grid, years)]

    return about(fit) | {"risk": risks(draws_of(fit).thin(32), 1), "true_risk": risks(true, 32)}


def travel_replicate(
    replicate: int,
    planner: str,
    truth: str,
    rules: Result,
    seed: int,
    tiny: bool,
    patients: int,
    factors: Sequence[float] = (),
    local_men: int = 0,
    refit: bool = False,
) -> Result:
    """The paper's rule from `planner`, with each of the `rules`' safeguards, for men drawn from `truth`.

    `factors` change the truth's hazard. With `local_men`, the planner is first recalibrated or refitted.
    """
    true = draws_of(with_hazard_factors(truth, factors)) if factors else published_parameters(truth)
    parameters = published_parameters(planner)
    result: Result = {}
    rng = stream(seed, replicate, "travel")
    if local_men:
        local = stream(seed, replicate, "local")
        cohort = observe(_local_men(parameters, true, local_men, local), "clinic", PASS_BIOPSY_YEARS)
        if refit:
            fit = study_fit(cohort, parameters.design.spec, local, tiny, replicate)
        else:
            with collecting_warnings():
                fit = fit_of(parameters, planner).recalibrate(cohort, local, progress=False)
        parameters, result = draws_of(fit).thin(8), about(fit)
    men = draw_patients(true, patients, rng, visits=CLINIC_VISITS)
    histories = men.seen_by(parameters.design, rng)
    points = Points.draw(parameters, 256 // len(parameters), rng)
    named = {(name, ""): _rule(max_delay=PAPER_RULE.max_delay, **options) for name, options in rules.items()}
    paths = follow_all(parameters, histories, PRIAS_CLINIC, named, points)

    forecasts = risk_at_entry(parameters, histories, PRIAS_CLINIC, points)
    believed = Truth(PRIAS_CLINIC, forecasts, np.ones_like(forecasts), 1.0)
    first_plans = {name: rule.choose(believed.at_visits()) for name, rule in named.items()}
    # The best form of a fixed schedule is tuned on other men from the true model.
    population = Truth.of_population(true, PRIAS_CLINIC, RETAINED, stream(seed, replicate, "population"))
    return result | {
        "scores": _scores(true, men, paths | _best_fixed(population)),
        "eligible": _scores_if_eligible(true, men, paths | FIXED_PATHS, population),
        "predicted": totals_by_path(believed, first_plans | FIXED_PATHS, "everyone"),
    }
