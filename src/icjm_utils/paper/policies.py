"""Replicates of the comparison of policies, on unseen patients followed for ten years."""

from dataclasses import replace

import numpy as np

from icjm_utils.fit.simulation import SimulatedPatients
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import MEAN_CENSORING, Patients, draw_patients
from icjm_utils.paper.fitting import Result, stream
from icjm_utils.paper.protocol import CLINIC, FIXED
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.policies import Truth, follow_all, personalised_rules, priced, score

RETAINED = 1 - CLINIC.grid / (2 * MEAN_CENSORING)  # the study's uniform censoring
FOLLOWED_PRICES = (2, 3, 4, 5, 6, 8, 12, 20)
CORE_RATIO_PRICES = (3, 4, 6, 8, 12)
FIXED_PATHS = {(name, "fixed"): path for name, path in FIXED.items()}


def truth_of(true: Parameters, patients: Patients) -> Truth:
    return Truth.of(true, patients.histories.covariates, patients.coefficients, CLINIC, RETAINED)


def score_path(men: SimulatedPatients, biopsies: np.ndarray, yardstick: str) -> dict[str, float]:
    """What the studies make of one schedule, a mask of the half-yearly visits, for these men."""
    totals = truth_of(men._truth, men._drawn).totals(biopsies[None, None], yardstick)
    return {
        "biopsies": (totals["biopsies"] / totals["counted"]).item(),
        "delay": (totals["delay"] / totals["risk"]).item(),
    }


def policies_replicate(
    replicate: int, draws: Result, truth: str, seed: int, tiny: bool, patients: int
) -> Result:
    """`draws` are a study replicate's fit. The truth only makes and scores the unseen patients."""
    parameters, true = Parameters.from_dict(draws), published_parameters(truth)
    points = Points.draw(parameters, 32, stream(seed, replicate, "forecasts"))
    population = Truth.of_population(parameters, CLINIC, RETAINED, stream(seed, replicate, "population"))
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    paths = follow_all(
        parameters, unseen.histories, CLINIC, personalised_rules(population, FOLLOWED_PRICES), points
    )

    # The two searches of the paper's loss once more, planned at entry and never remade.
    truth_by_man, at_entry = truth_of(true, unseen), personalised_rules(population, ())
    at_visits = truth_by_man.at_visits()
    for (policy, setting), rule in at_entry.items():
        if policy != "threshold_min_gap":
            paths[f"{policy}_true_curve", setting] = rule.choose(at_visits)
    return {"scores": score(truth_by_man, paths | FIXED_PATHS, population)}


def core_ratio(replicate: int, seed: int, tiny: bool, patients: int) -> Result:
    """Under ICJM 2 with its published means known: the same men, planned with and without their cores."""
    true = published_parameters("icjm2")
    points = Points.draw(true, 512, stream(seed, replicate, "forecasts"))
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    psa, cores = unseen.histories.markers
    withheld = replace(unseen.histories, markers=(psa, replace(cores, present=np.zeros_like(cores.present))))
    paths = follow_all(true, withheld, CLINIC, priced("cost_psa_only", FOLLOWED_PRICES), points)
    paths |= follow_all(true, unseen.histories, CLINIC, priced("cost_with_cores", CORE_RATIO_PRICES), points)
    population = Truth.of_population(true, CLINIC, RETAINED, stream(seed, replicate, "population"))
    return {"scores": score(truth_of(true, unseen), paths | FIXED_PATHS, population, ["everyone"])}
