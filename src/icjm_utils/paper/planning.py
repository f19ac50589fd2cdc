"""Replicates beyond the paper's: a fit to any model's men, and any planner's policies tried on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import collecting_warnings
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.simulation import SimulatedPatients
from icjm_utils.model.simulate import VISITS, Patients, draw_covariates, draw_patients, observe
from icjm_utils.paper import replicate as study
from icjm_utils.paper.replicate import CLINIC, CLINIC_VISITS, Model, Result, parameters_from, stream
from icjm_utils.policies.replay import replay
from icjm_utils.policies.scoring import LATE_AFTER, PRICES, PROTOCOL_SETTING, Rules, Trial, Truth, priced
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.runs import generator
from icjm_utils.schedule.plan import checked_rule
from icjm_utils.schedule.search import Rule

FOLLOWED_PRICES = (0.5, 1, 2, 3, 4, 6, 9, 14, 25)
TUNED_PRICES = sorted([0.5, 7, 10, 15, *PRICES])  # more of them, so that no good fixed schedule is missed
RISK_YEAR = 5


def _selected(men: Patients, cohort: Cohort, joining: str, allowed: bool, rng: np.random.Generator) -> Cohort:
    """Those with no event on joining: at their "confirmatory" biopsy; or, as "transfers", half by year 4."""
    joined = rng.uniform(1, 4, len(men)) * (rng.random(len(men)) < 0.5)
    if joining == "confirmatory":
        joined = men.visit_times[:, VISITS == study.CONFIRMATORY].ravel()
    table = cohort.patients.assign(observed_from=joined * allowed)[cohort.patients.exit_time > joined]
    kept = cohort.subset(table.patient_id)
    return Cohort(table, kept.measurements, kept.tests)


def fit_replicate(
    replicate: int,
    name: str,
    truth: Model,
    patients: int,
    seed: int,
    tiny: bool,
    model: Model = "",
    biopsy_years: Sequence[float] = (),
    joining: str = "",
    allowed: bool = False,
    recalibrate: bool = False,
    curves: bool = False,
) -> Result:
    """A cohort of `truth` under the `clinic` scheme, fitted in the form of `model` or with that recalibrated.

    Studies of one `name` share their random numbers. Covariates that only `model` has are noise. If men are
    selected on `joining`, that is `allowed` for or ignored. `curves` are for models of PASS.
    """
    true, form, rng = parameters_from(truth), parameters_from(model or truth), stream(seed, replicate, name)
    count = min(patients, 150) if tiny else patients
    has_others = form.design.spec.columns - true.design.spec.columns
    noise = draw_covariates(form.design, count, rng) if has_others else {}
    men = draw_patients(true, count, rng, noise | draw_covariates(true.design, count, rng))
    cohort = observe(men, "clinic", tuple(biopsy_years))
    if joining:
        cohort = _selected(men, cohort, joining, allowed, rng)
    if recalibrate:
        with collecting_warnings():  # `about` records how the chains did
            fit = study.fit_from(model).recalibrate(cohort, rng, progress=False)
    else:
        fit = study.study_fit(cohort, form.design.spec, rng, tiny, replicate)
    result = study.about(fit) | {"draws": draws_of(fit).thin(study.KEPT_DRAWS).to_dict()}
    if curves:
        risks = study.cumulative_risks(draws_of(fit).thin(400), true)
        result |= {"log_hazard": study.log_hazards(draws_of(fit), true), "risk": risks.mean(axis=0)}
        result["risk_limits"] = np.quantile(risks[:, study.HAZARD_TIMES == RISK_YEAR], [0.025, 0.975])
    return result


def _rules(options: Result, population: Truth) -> Rules:
    """From the options of `plan_schedule`, by name. `cost` and `cost_leaving` get several prices."""
    rules: dict[tuple[str, str], Rule] = {}
    for name, own in options.items():
        if own.get("method") in ("cost", "cost_leaving"):
            staying = population.mean_staying if own["method"] == "cost_leaving" else None
            rule = replace(checked_rule(**own | {"method": "cost", "delay_price": 0}), staying=staying)
            rules |= priced(name, rule, FOLLOWED_PRICES)
        else:
            rules[name, ""] = checked_rule(**own)
    return rules


def policy_replicate(
    replicate: int,
    truth: Model,
    rules: Result,
    seed: int,
    tiny: bool,
    patients: int,
    planner: Model = "",
    tuned_on: Model = "",
    safeguards: Result | None = None,
    fixed: Result | None = None,
    from_true_curve: Result | None = None,
    kind: str | None = None,
    quarterly: bool = True,
    markers: int | None = None,
    since: float = 0,
    late_after: float = LATE_AFTER,
) -> Result:
    """The `Trial` of `compare_policies`, with the study's visits and censoring and any `rules`.

    The `planner` is by default the truth, and sees its first so many `markers`. The best fixed schedules are
    `tuned_on` the planner unless another model is given, and keep the same `safeguards` as the rules.
    `fixed` has further lists of schedules by name. The rules `from_true_curve` plan once, from each man's
    true risk. With `since`, only men with no onset by that year count, and only from then on.
    """
    true, parameters, guards = parameters_from(truth), parameters_from(planner or truth), safeguards or {}
    clinic, rng = replace(CLINIC, kind=kind), stream(seed, replicate, "unseen")
    if not quarterly:
        clinic = replace(clinic, measured=np.arange(len(CLINIC_VISITS)))
    men = draw_patients(true, patients, rng, visits=None if quarterly else CLINIC_VISITS)
    men = men.take(np.flatnonzero(men.primary_time >= since))
    actual = Truth.of(true, men.histories.covariates, men.coefficients, clinic)
    actual = replace(actual, late_after=late_after).given_negative(since)
    seen = men.seen_by(parameters.design, rng)
    hidden = [replace(data, present=data.present & False) for data in seen.markers[markers:] if markers]
    seen = replace(seen, markers=(*seen.markers[:markers], *hidden))

    tuned = parameters_from(tuned_on) if tuned_on else parameters
    population = Truth.of_population(tuned, clinic, stream(seed, replicate, "population"))
    paths = {(name, PROTOCOL_SETTING): path for name, path in study.FIXED.items()}
    for name, schedules in (fixed or {}).items():
        paths |= {(name, str(years)): np.isin(CLINIC_VISITS, years) for years in schedules}
    once = _rules(from_true_curve or {}, population)
    paths |= {name: rule.choose(actual.at_visits()) for name, rule in once.items()}
    followed = _rules({name: guards | own for name, own in rules.items()}, population)
    forecaster = Forecaster.of(parameters, 512 // len(parameters), stream(seed, replicate, "forecasts"))
    limits = checked_rule(**guards).safeguards
    trial = Trial(forecaster, followed, population.given_negative(since), TUNED_PRICES, limits)
    return {"scores": trial.scores(seen, actual, paths)}


def score_path(men: SimulatedPatients, biopsies: np.ndarray, yardstick: str) -> dict[str, float]:
    """What the studies make of one schedule, a mask of the half-yearly visits, for these men."""
    truth = Truth.of(men._truth, men._drawn.histories.covariates, men._drawn.coefficients, CLINIC)
    totals = {name: value.item() for name, value in truth.totals(biopsies[None, None], yardstick).items()}
    return {"biopsies": totals["biopsies"] / totals["counted"], "delay": totals["delay"] / totals["risk"]}


def replayed_tests(
    model: Any, cohort: Cohort, seed: int, folds: int, followed: Cohort | None = None, **sampling: Any
) -> pd.DataFrame:
    """A row for each test after entry that a policy of `replay_policies` does, on `followed` if given."""
    found = replay(model, cohort, generator(seed), folds, sampling | {"progress": False}, followed=followed)
    policy, patient, visit = np.nonzero(found.done & ~found.occasions.certain)
    table = found.policies.iloc[policy].reset_index(drop=True)
    table.attrs["label"] = found.label
    return table.assign(patient_id=found.ids[patient], time=found.occasions.times[patient, visit])
