"""One replicate of the comparison of policies, on unseen patients followed for ten years without dropout.

A policy's biopsies depend on a patient's markers until one is positive. So each patient's path is found
once, as if none were, and scored under his true risk curve. That averages over his progression time
exactly, where drawing one would only add noise.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published
from icjm_utils.model.parameters import CumulativeHazard, Parameters
from icjm_utils.model.simulate import Patients, draw_covariates, draw_patients
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.outlook import Outlook
from icjm_utils.schedule.search import Rule, cheapest_schedules, pareto_schedules
from icjm_utils.study.follow import CLINIC_VISITS, FIXED, GRID, PAPER_RULE, follow
from icjm_utils.study.jobs import Result, stream

PRICES = (2, 3, 4, 5, 6, 8, 12, 20)
CORE_RATIO_PRICES = (3, 4, 6, 8, 12)
DELAY_WEIGHTS = (0.25, 1, 4)
PAPER_SETTING = "delay weight 1"
MATCHED = "matched in training"

type Paths = dict[tuple[str, str], np.ndarray]


def _outlook(risk: np.ndarray) -> Outlook:
    return Outlook.of(GRID, risk, np.zeros(len(risk)), CLINIC_VISITS[1:])


def population_outlook(parameters: Parameters, rng: np.random.Generator) -> Outlook:
    """The risk curve of a patient of whom nothing is known, from a fit and its cohort's covariates."""
    n = 16_000 // len(parameters)
    fixed, covariates = parameters.design.covariate_matrices(draw_covariates(parameters.design, n, rng), n)
    total = CumulativeHazard(parameters, 0, GRID)(covariates, parameters.draw_coefficients(fixed, rng))
    return _outlook(-np.expm1(-total).mean(axis=(1, 2, 3))[None])


def score(truth: Parameters, patients: Patients, paths: Paths) -> list[Result]:
    """Means over the patients of biopsies after entry, of delay (zero without progression) and of risk."""
    total = CumulativeHazard(truth, 0, GRID)(patients.histories.covariates, patients.coefficients)
    outlook = _outlook(-np.expm1(-total[:, :, 0, 0].T))
    stacked = np.stack([np.broadcast_to(path, outlook.times.shape) for path in paths.values()], axis=1)
    biopsies, delay = (values.mean(axis=0) for values in outlook.overall(stacked))
    return [
        {
            "policy": policy,
            "setting": setting,
            "biopsies": spent,
            "delay": waited,
            "risk": outlook.total_risk.mean(),
        }
        for (policy, setting), spent, waited in zip(paths, biopsies, delay, strict=True)
    ]


def _follow_all(
    parameters: Parameters, patients: Patients, rules: Mapping[tuple[str, str], Rule], points: Points
) -> Paths:
    return dict(zip(rules, follow(parameters, patients.histories, list(rules.values()), points), strict=True))


def _priced(policy: str, prices: tuple[int, ...]) -> dict[tuple[str, str], Rule]:
    return {(policy, f"price {price}"): Rule("cost", delay_price=price) for price in prices}


def _fixed_paths(population: Outlook) -> Paths:
    best = {
        name: cheapest_schedules(population, rule.delay_price, 0)[0]
        for name, rule in _priced("best_fixed", PRICES).items()
    }
    return best | {(name, "fixed"): path for name, path in FIXED.items()}


def policies(replicate: int, draws: Mapping[str, Any], truth: str, seed: int, patients: int) -> Result:
    """`draws` are a study replicate's fit. The truth only makes and scores the unseen patients."""
    parameters, true = Parameters.from_dict(draws), draws_of(published(truth))
    points = Points.draw(parameters, 64, stream(seed, replicate, "forecasts"))
    population = population_outlook(parameters, stream(seed, replicate, "population"))
    rules = _priced("cost", PRICES)

    # On patients drawn from the fit, find the price and the fixed schedule with the paper rule's delay.
    rehearsal = draw_patients(parameters.mean(), patients, stream(seed, replicate, "rehearsal"))
    tried = _follow_all(parameters, rehearsal, rules | {("threshold", PAPER_SETTING): PAPER_RULE}, points)
    *delays, target = (row["delay"] / row["risk"] for row in score(parameters.mean(), rehearsal, tried))
    price = float(np.exp(np.interp(-target, np.maximum.accumulate(np.negative(delays)), np.log(PRICES))))
    front = pareto_schedules(population, 0, overall=True)
    spent, waited = (values[0] for values in population.overall(front[None]))
    matched = front[Rule(max_delay=target).best(spent, waited / population.total_risk, spent)]

    rules["cost", MATCHED] = Rule("cost", delay_price=price)
    for method in ("threshold", "exact"):
        for weight in DELAY_WEIGHTS:
            rules[method, f"delay weight {weight:g}"] = replace(
                PAPER_RULE, method=method, weights=(1, weight)
            )
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    paths = (
        _follow_all(parameters, unseen, rules, points)
        | _fixed_paths(population)
        | {("best_fixed", MATCHED): matched}
    )
    return {"scores": score(true, unseen, paths), "price": price, "fixed_times": CLINIC_VISITS[matched][1:]}


def core_ratio(replicate: int, seed: int, patients: int) -> Result:
    """Under ICJM 2 with its published means known: the same men, planned with and without their cores."""
    true = draws_of(published("icjm2"))
    points = Points.draw(true, 512, stream(seed, replicate, "forecasts"))
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    psa, cores = unseen.histories.markers
    withheld = replace(unseen.histories, markers=(psa, replace(cores, present=~cores.present)))
    paths = _follow_all(true, replace(unseen, histories=withheld), _priced("cost_psa_only", PRICES), points)
    for name, rule in _priced(
        "cost_with_cores", CORE_RATIO_PRICES
    ).items():  # each has its own biopsies' cores
        paths |= _follow_all(true, unseen, {name: rule}, points)
    paths |= _fixed_paths(population_outlook(true, stream(seed, replicate, "population")))
    return {"scores": score(true, unseen, paths)}
