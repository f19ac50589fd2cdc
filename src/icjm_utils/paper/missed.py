"""Replicates of the study of biopsies that can miss, under the authors' fit with a sensitivity of 75%."""

from dataclasses import replace

import numpy as np

from icjm_utils.inference.problem import Problem
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import END, draw_patients, observe
from icjm_utils.paper.fitting import KEPT_DRAWS, Result, stream, study_fit
from icjm_utils.paper.policies import FIXED_PATHS, RETAINED, truth_of
from icjm_utils.paper.protocol import CLINIC, FIXED, draw_test_patients, schedule_outcomes
from icjm_utils.paper.replicate import HAZARD_TIMES, TRAINING_PATIENTS, cumulative_risks, log_hazards
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.policies import PAPER_RULE, PAPER_SETTING, PRICES, Truth, follow_all, priced, score

TRUTH = "mcicjm75"
ASSUMED = (1.0, 0.9, 0.75, 0.6)
BIOPSY_YEARS = (0, 1, 2, 4, 6, 8, 10, 12, END)
RISK_YEAR = 5
FOLLOWED_PRICES = (2, 3, 4, 6, 9, 14, 25)


def pass_delay(parameters: Parameters, rng: np.random.Generator) -> float:
    """The mean delay under the PASS protocol that a model promises."""
    totals = Truth.of_population(parameters, CLINIC, RETAINED, rng).totals(
        FIXED["pass"][None, None], "everyone"
    )
    return (totals["delay"] / totals["risk"]).item()


def missed_fit(replicate: int, assumed: float, seed: int, tiny: bool) -> Result:
    """The same cohort for every `assumed` sensitivity."""
    true = published_parameters(TRUTH)
    patients = draw_patients(true, TRAINING_PATIENTS // (2 if tiny else 1), stream(seed, replicate, "missed"))
    spec = replace(true.design.spec, sensitivity=(assumed, assumed))
    fit = study_fit(
        Problem.of(observe(patients, "clinic", BIOPSY_YEARS), spec), stream(seed, replicate, "sampler"), tiny
    )
    risks, parameters = cumulative_risks(fit.parameters.thin(400), true), fit.parameters.thin(KEPT_DRAWS)
    return {
        "diagnostics": fit.diagnostics,
        "log_hazard_ratios": fit.log_hazard_ratios,
        "log_hazard": log_hazards(fit.parameters, true),
        "risk": risks.mean(axis=0),
        "risk_limits": np.quantile(risks[:, np.searchsorted(HAZARD_TIMES, RISK_YEAR)], [0.025, 0.975]),
        "promised_delay": pass_delay(parameters, stream(seed, replicate, "population")),
        "draws": parameters.to_dict(),
    }


def missed_policies(replicate: int, knowing: Result, ignoring: Result, seed: int, patients: int) -> Result:
    """Planners from one cohort's fits with the right sensitivity and with none, scored under the truth."""
    true = published_parameters(TRUTH)
    unseen, paths = draw_patients(true, patients, stream(seed, replicate, "unseen")), dict(FIXED_PATHS)
    for name, draws in (("ignoring", ignoring), ("knowing", knowing)):
        parameters = Parameters.from_dict(draws)
        rules = priced(f"cost_{name}", FOLLOWED_PRICES) | {(f"threshold_{name}", PAPER_SETTING): PAPER_RULE}
        points = Points.draw(parameters, 32, stream(seed, replicate, "forecasts"))
        paths |= follow_all(parameters, unseen, CLINIC, rules, points)
    population = Truth.of_population(parameters, CLINIC, RETAINED, stream(seed, replicate, "population"))
    return {"scores": score(truth_of(true, unseen), paths, population, PRICES)}


def missed_savings(replicate: int, seed: int, tiny: bool) -> Result:
    """The paper's test of its rule, with the parameters known, for each hazard and each sensitivity."""
    rows = []
    for hazard in ("icjm1", TRUTH):
        for actual, assumed in ((1.0, 1.0), (0.75, 1.0), (0.75, 0.75)):
            true, planner = (
                replace(published_parameters(hazard), sensitivity=np.array([r])) for r in (actual, assumed)
            )
            test = draw_test_patients(true, stream(seed, replicate, "test"), tiny)
            points = Points.draw(planner, 512, stream(seed, replicate, "forecasts"))
            outcomes = schedule_outcomes(planner, test, {"personalised": PAPER_RULE}, points)
            rows.append({"hazard": hazard, "sensitivity": actual, "assumed": assumed, "schedules": outcomes})
    return {"scenarios": rows}
