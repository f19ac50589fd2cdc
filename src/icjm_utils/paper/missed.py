"""Replicates of the study of biopsies that can miss, under the authors' fit with a sensitivity of 75%."""

from dataclasses import replace
from typing import Any

import numpy as np

from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published, published_parameters
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.paper.replicate import (
    CLINIC,
    HAZARD_TIMES,
    KEPT_DRAWS,
    PASS_BIOPSY_YEARS,
    TRAINING_PATIENTS,
    Result,
    about,
    cumulative_risks,
    draw_test_patients,
    log_hazards,
    schedule_outcomes,
    stream,
    study_fit,
)
from icjm_utils.paper.savings import FIXED_PATHS, RETAINED, STUDY_PRICES, truth_of
from icjm_utils.policies.scoring import (
    PAPER_RULE,
    PAPER_SETTING,
    PRICES,
    UNGUARDED,
    Truth,
    follow_all,
    priced,
    score,
    totals_by_path,
    yardstick_paths,
)
from icjm_utils.prediction.effects import Points

TRUTH = "mcicjm75"
RISK_YEAR = 5


def with_tests(tests: dict[str, Any] | None, name: str = TRUTH) -> Parameters:
    """A published model, with these arguments of `Fit.assuming`."""
    return draws_of(published(name).assuming(**tests) if tests else published(name))


def missed_fit(
    replicate: int, assumed: dict[str, Any], seed: int, tiny: bool, actual: dict[str, Any] | None = None
) -> Result:
    """The same cohort, whose tests are as `actual` says, for every fit that takes them to be as `assumed`."""
    true = with_tests(actual)
    patients = draw_patients(true, TRAINING_PATIENTS // (2 if tiny else 1), stream(seed, replicate, "missed"))
    cohort, spec = observe(patients, "clinic", PASS_BIOPSY_YEARS), with_tests(assumed).design.spec
    fit = study_fit(cohort, spec, stream(seed, replicate, "sampler"), tiny, replicate)
    risks = cumulative_risks(draws_of(fit).thin(400), true)
    return about(fit) | {
        "log_hazard": log_hazards(draws_of(fit), true),
        "risk": risks.mean(axis=0),
        "risk_limits": np.quantile(risks[:, np.searchsorted(HAZARD_TIMES, RISK_YEAR)], [0.025, 0.975]),
        "draws": draws_of(fit).thin(KEPT_DRAWS).to_dict(),
    }


def missed_kinds(replicate: int, actual: dict[str, Any], seed: int, tiny: bool, patients: int) -> Result:
    """The same men under each kind of test alone, with the parameters known."""
    true, rows = with_tests(actual), []
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    points = Points.draw(true, 256, stream(seed, replicate, "forecasts"))
    for kind in true.design.spec.kind_names:
        clinic = replace(CLINIC, kind=kind)
        truth = Truth.of(true, unseen.histories.covariates, unseen.coefficients, clinic, RETAINED)
        population = Truth.of_population(true, clinic, RETAINED, stream(seed, replicate, "population"))
        paths = follow_all(true, unseen.histories, clinic, priced("cost", STUDY_PRICES), points)
        paths |= FIXED_PATHS | yardstick_paths(truth, population, "everyone", PRICES, UNGUARDED)
        rows += [
            row | {"policy": f"{row['policy']}_{kind}"} for row in totals_by_path(truth, paths, "everyone")
        ]
    return {"scores": rows}


def missed_policies(
    replicate: int, knowing: Result, ignoring: Result, seed: int, tiny: bool, patients: int
) -> Result:
    """Planners from one cohort's fits with the right sensitivity and with none, scored under the truth."""
    true = published_parameters(TRUTH)
    unseen, paths = draw_patients(true, patients, stream(seed, replicate, "unseen")), dict(FIXED_PATHS)
    for name, draws in (("ignoring", ignoring), ("knowing", knowing)):
        parameters = Parameters.from_dict(draws)
        rules = priced(f"cost_{name}", STUDY_PRICES) | {(f"threshold_{name}", PAPER_SETTING): PAPER_RULE}
        points = Points.draw(parameters, 32, stream(seed, replicate, "forecasts"))
        paths |= follow_all(parameters, unseen.seen_by(parameters.design), CLINIC, rules, points)
    population = Truth.of_population(parameters, CLINIC, RETAINED, stream(seed, replicate, "population"))
    return {"scores": score(truth_of(true, unseen), paths, population)}


def missed_savings(replicate: int, seed: int, tiny: bool) -> Result:
    """The paper's test of its rule, with the parameters known, for each hazard and each sensitivity."""
    rows = []
    for hazard in ("icjm1", TRUTH):
        for actual, assumed in ((1.0, 1.0), (0.75, 1.0), (0.75, 0.75)):
            true, planner = (with_tests({"sensitivity": r}, hazard) for r in (actual, assumed))
            test = draw_test_patients(true, stream(seed, replicate, "test"), tiny)
            points = Points.draw(planner, 512, stream(seed, replicate, "forecasts"))
            outcomes = schedule_outcomes(planner, test, {"personalised": PAPER_RULE}, points)
            rows.append({"hazard": hazard, "sensitivity": actual, "assumed": assumed, "schedules": outcomes})
    return {"scenarios": rows}
