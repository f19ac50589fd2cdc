"""One replicate of the paper's simulation study (Section 6 and Web Appendix 3), and fits that vary it."""

from dataclasses import replace

import numpy as np

from icjm_utils.inference.problem import Problem
from icjm_utils.model.cumulative import fine_grid
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.model.steps import Steps
from icjm_utils.paper.fitting import KEPT_DRAWS, Result, stream, study_fit
from icjm_utils.paper.protocol import (
    CONFIRMATORY,
    HORIZON,
    draw_test_patients,
    leaving_times,
    schedule_outcomes,
)
from icjm_utils.paper.released import ReleasedPlanner
from icjm_utils.prediction.curves import predict_window, true_risk, window_incidence
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.policy import Policy
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.validation.policies import PAPER_RULE

TRAINING_PATIENTS = 300
PASS_PATIENTS = 833
POINTS_PER_DRAW = 32
LANDMARKS = (0, 1, 2, 3, 4, 6)
WINDOW = 2
HAZARD_TIMES = np.arange(0, HORIZON + 0.125, 0.25)
WEAKER_SMOOTHING = (5.0, 5.0)  # a prior mean of 1, for the paper's 10


def _average_man(parameters: Parameters, truth: Parameters) -> tuple[np.ndarray, Steps]:
    spread = truth.design.spread
    average = {"age": np.array([spread["age"][0]]), "psa_density": np.exp([spread["psa_density"][0]])}
    return parameters.design.covariate_matrices(average, 1)


def log_hazards(parameters: Parameters, truth: Parameters) -> Result:
    """Posterior means of the progression hazard's log: its baseline, and that of an average patient.

    The baseline is the hazard at PSA 0 and density 1, far from any patient, and so is much the noisier.
    """
    (fixed, covariates), hazard = _average_man(parameters, truth), parameters.hazard(0, HAZARD_TIMES)
    log_hazard = hazard.log(covariates, parameters.expected_coefficients(fixed)[..., None])
    return {
        "baseline": hazard.log_baseline.mean(axis=0),
        "average_patient": log_hazard[0, :, :, 0].mean(axis=0),
    }


def cumulative_risks(parameters: Parameters, truth: Parameters) -> np.ndarray:
    """Each draw's risk for men of average age and density, over their effects. Shape (D, times).

    Every draw of every fit has the same points for the effects, so differences between them are precise.
    """
    from scipy.stats import qmc

    (fixed, covariates), grid = _average_man(parameters, truth), fine_grid(HAZARD_TIMES, np.inf)
    standard = qmc.MultivariateNormalQMC(np.zeros(parameters.design.n_effects), rng=0).random(256).T
    effects = np.linalg.cholesky(parameters.covariance) @ standard
    coefficients = (parameters.expected_coefficients(fixed)[..., None] + effects).astype(np.float32)
    risk = true_risk(parameters, covariates, coefficients, grid)[:, ::2]
    return risk.reshape(len(parameters), -1, len(HAZARD_TIMES)).mean(axis=1)


def _prediction_errors(parameters: Parameters, truth: Parameters, test: Patients, points: Points) -> Result:
    """True minus estimated risk by equation 8, for those still event-free and followed at each landmark."""
    first = np.min([test.primary_time, test.competing_time, test.censoring_time], axis=0)
    errors = {}
    for landmark in LANDMARKS:
        at_risk, window = test.take(np.flatnonzero(first > landmark)), (landmark, landmark + WINDOW)
        true = window_incidence(truth, at_risk.histories.covariates, at_risk.coefficients, *window).ravel()
        errors[str(landmark)] = true - predict_window(parameters, at_risk.histories, *window, points)
    return errors


def simulation(
    replicate: int,
    scheme: str,
    truth: str,
    seed: int,
    tiny: bool,
    true_knots: bool = False,
    weaker_prior: bool = False,
    path: int = 0,
) -> Result:
    """Both schemes see the same patients. With `true_knots` or `weaker_prior`, only that fit is made.

    Another `path` sends the sampler another way through the same posterior, as another processor would.
    """
    true = published_parameters(truth)
    training = draw_patients(
        true, TRAINING_PATIENTS // (2 if tiny else 1), stream(seed, replicate, "training")
    )
    spec = true.design.spec
    if weaker_prior:
        spec = replace(spec, priors=replace(spec.priors, smoothing=WEAKER_SMOOTHING))
    problem = Problem.of(observe(training, scheme), spec, true.design.hazard_knots if true_knots else None)
    fit = study_fit(problem, stream(seed, replicate, "sampler" + "+" * path), tiny)
    result = {
        "diagnostics": fit.diagnostics,
        "status_shares": np.bincount(problem.events.status, minlength=3) / len(training),
        "log_hazard_ratios": fit.log_hazard_ratios,
        "log_hazard": log_hazards(fit.parameters, true),
        "risk": cumulative_risks(fit.parameters.thin(128), true).mean(axis=0),
    }
    if true_knots or weaker_prior:
        return result
    parameters = fit.parameters.thin(KEPT_DRAWS)
    test = draw_test_patients(true, stream(seed, replicate, "test"), tiny)
    points = Points.draw(parameters, POINTS_PER_DRAW, stream(seed, replicate, "forecasts"))
    rules: dict[str, Policy] = {"personalised": PAPER_RULE, "as_released": ReleasedPlanner()}
    if scheme == "paper":
        rules["confirmed"] = replace(PAPER_RULE, safeguards=Safeguards(required=(CONFIRMATORY,)))
    outcomes = schedule_outcomes(parameters, test, rules, points)
    return result | {
        "confirmed": outcomes.pop("confirmed", None),
        "test_set": {"onset": test.primary_time, "leaves": leaving_times(test)},
        "draws": parameters.to_dict(),
        "schedules": outcomes,
        "prediction_errors": _prediction_errors(parameters, true, test, points),
    }


def planners(replicate: int, draws: Result, truth: str, seed: int, tiny: bool) -> Result:
    """A replicate's test patients again, to tell the released planner's differences apart."""
    parameters = Parameters.from_dict(draws)
    test = draw_test_patients(published_parameters(truth), stream(seed, replicate, "test"), tiny)
    points = Points.draw(parameters, POINTS_PER_DRAW, stream(seed, replicate, "forecasts"))
    rules: dict[str, Policy] = {
        "personalised": PAPER_RULE,
        "within_draws": ReleasedPlanner(denominator=False),
        "as_released": ReleasedPlanner(),
    }
    return {"schedules": schedule_outcomes(parameters, test, rules, points)}


def two_markers(replicate: int, truth: str, seed: int, tiny: bool) -> Result:
    """ICJM 2 fitted to a cohort of PASS's size, under the `clinic` scheme."""
    true, rng = published_parameters(truth), stream(seed, replicate, "two markers")
    cohort = observe(draw_patients(true, 150 if tiny else PASS_PATIENTS, rng), "clinic")
    fit = study_fit(Problem.of(cohort, true.design.spec), rng, tiny)
    return {"diagnostics": fit.diagnostics, "log_hazard_ratios": fit.log_hazard_ratios}
