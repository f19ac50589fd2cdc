"""What policies save: in replicates of simulated patients, and in a replay's single decisions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published_parameters
from icjm_utils.fit.simulation import SimulatedPatients
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import MEAN_CENSORING, Patients, draw_patients, observe
from icjm_utils.paper.replicate import CLINIC, FIXED, KEPT_DRAWS, Result, about, stream, study_fit
from icjm_utils.policies.replay import replay
from icjm_utils.policies.scoring import (
    PAPER_RULE,
    PAPER_SETTING,
    PROTOCOL_SETTING,
    Truth,
    follow_all,
    personalised_rules,
    priced,
    score,
)
from icjm_utils.prediction.effects import Points
from icjm_utils.runs import generator

RETAINED = 1 - CLINIC.grid / (2 * MEAN_CENSORING)  # the study's uniform censoring
STUDY_PRICES = (0.5, 1, 2, 3, 4, 6, 9, 14, 25)
FIXED_PATHS = {(name, PROTOCOL_SETTING): path for name, path in FIXED.items()}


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
        parameters,
        unseen.seen_by(parameters.design),
        CLINIC,
        personalised_rules(population, STUDY_PRICES),
        points,
    )

    # The two searches of the paper's loss once more, planned at entry and never remade.
    truth_by_man, at_entry = truth_of(true, unseen), personalised_rules(population, ())
    at_visits = truth_by_man.at_visits()
    for (policy, setting), rule in at_entry.items():
        if policy != "threshold_min_gap":
            paths[f"{policy}_true_curve", setting] = rule.choose(at_visits)
    return {"scores": score(truth_by_man, paths | FIXED_PATHS, population)}


def saving_replicate(
    replicate: int,
    truth: str | Result,
    training: int,
    seed: int,
    tiny: bool,
    patients: int,
    cores: bool = True,
) -> Result:
    """The paper's rule and `cost` under any model, which is fitted to so many `training` men or else known.

    Without `cores`, the planner sees only the first marker.
    """
    true = published_parameters(truth) if isinstance(truth, str) else Parameters.from_dict(truth)
    parameters, result = true, {}
    if training:
        cohort = observe(draw_patients(true, training, stream(seed, replicate, "training")), "clinic")
        fit = study_fit(cohort, true.design.spec, stream(seed, replicate, "sampler"), tiny, replicate)
        parameters, result = draws_of(fit).thin(KEPT_DRAWS // 4), about(fit)
    points = Points.draw(parameters, 512 // len(parameters), stream(seed, replicate, "forecasts"))
    unseen = draw_patients(true, patients, stream(seed, replicate, "unseen"))
    first, *others = (seen := unseen.seen_by(parameters.design)).markers
    others = [replace(data, present=data.present & cores) for data in others]
    histories = replace(seen, markers=(first, *others))
    rules = priced("cost", STUDY_PRICES) | {("threshold", PAPER_SETTING): PAPER_RULE}
    paths = follow_all(parameters, histories, CLINIC, rules, points)
    population = Truth.of_population(parameters, CLINIC, RETAINED, stream(seed, replicate, "population"))
    return result | {"scores": score(truth_of(true, unseen), paths | FIXED_PATHS, population)}


def replayed_tests(
    model: Any, cohort: Cohort, seed: int, folds: int, followed: Cohort | None = None, **sampling: Any
) -> pd.DataFrame:
    """A row for each test after entry that a policy of `replay_policies` does, on `followed` if given."""
    found = replay(model, cohort, generator(seed), folds, sampling | {"progress": False}, followed=followed)
    policy, patient, visit = np.nonzero(found.done & ~found.occasions.certain)
    table = found.policies.iloc[policy].reset_index(drop=True)
    table.attrs["label"] = found.label
    return table.assign(patient_id=found.ids[patient], time=found.occasions.times[patient, visit])
