"""One replicate of the paper's simulation study (Section 6 and Web Appendix 3)."""

import numpy as np

from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.problem import Problem
from icjm_utils.model.simulate import Patients, draw_patients, observe
from icjm_utils.model.spec import CAUSES
from icjm_utils.prediction.curves import predict_window, window_incidence
from icjm_utils.prediction.effects import Points
from icjm_utils.study.fitting import KEPT_DRAWS, fit_until_converged
from icjm_utils.study.follow import CLINIC_VISITS, FIXED, HORIZON, PAPER_RULE, follow
from icjm_utils.study.jobs import Result, stream

TRAINING_PATIENTS = 300
TEST_PATIENTS = (100, 30, 70)  # progressed, treated, censored
POINTS_PER_DRAW = 64
LANDMARKS = (0, 1, 2, 3, 4, 6)
WINDOW = 2
HAZARD_TIMES = np.arange(0, HORIZON + 0.125, 0.25)


def draw_test_patients(truth: Parameters, counts: tuple[int, ...], rng: np.random.Generator) -> Patients:
    """The first patients of each kind from a pool: progressed first and by the horizon, treated, censored."""
    size = 5 * sum(counts)
    while True:
        pool = draw_patients(truth, size, rng)
        first = np.argmin([pool.primary_time, pool.competing_time, pool.censoring_time], axis=0)
        first[(first == 0) & (pool.primary_time >= HORIZON)] = -1
        chosen = np.concatenate([np.flatnonzero(first == kind)[:count] for kind, count in enumerate(counts)])
        if len(chosen) == sum(counts):
            return pool.take(chosen)
        size *= 2


def log_hazards(parameters: Parameters, truth: Parameters) -> Result:
    """Posterior means of the progression hazard's log: its baseline, and that of an average patient.

    The baseline is the hazard at PSA 0 and density 1, far from any patient, and so is much the noisier.
    """
    spread = truth.design.spread
    average = {"age": np.array([spread["age"][0]]), "psa_density": np.exp([spread["psa_density"][0]])}
    fixed, covariates = parameters.design.covariate_matrices(average, 1)
    hazard = parameters.hazard(0, HAZARD_TIMES)
    log_hazard = hazard.log(covariates, parameters.expected_coefficients(fixed)[..., None])
    return {
        "baseline": hazard.log_baseline.mean(axis=0),
        "average_patient": log_hazard[0, :, :, 0].mean(axis=0),
    }


def _schedules(parameters: Parameters, test: Patients, points: Points) -> Result:
    leaving = np.minimum(test.competing_time, test.censoring_time)
    progressed = test.primary_time < leaving
    leaving[progressed] = np.inf
    personalised = follow(parameters, test.histories, [PAPER_RULE], points, test.primary_time, leaving)[0]
    outcomes: Result = {"progressed": progressed}
    for name, planned in ({"personalised": personalised} | FIXED).items():
        detection = np.where(
            planned & (test.primary_time[:, None] <= CLINIC_VISITS), CLINIC_VISITS, np.inf
        ).min(axis=1)
        biopsies = np.sum(planned & (np.minimum(detection, leaving)[:, None] >= CLINIC_VISITS), axis=1)
        outcomes[name] = {
            "biopsies": biopsies,
            "delay": detection[progressed] - test.primary_time[progressed],
        }
    return outcomes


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
    replicate: int, scheme: str, truth: str, seed: int, tiny: bool, true_knots: bool = False
) -> Result:
    """Both schemes see the same patients. With `true_knots` only a fit is made, on the truth's knots."""
    true = draws_of(published(truth))
    training = draw_patients(
        true, TRAINING_PATIENTS // (2 if tiny else 1), stream(seed, replicate, "training")
    )
    problem = Problem.of(
        observe(training, scheme), true.design.spec, true.design.hazard_knots if true_knots else None
    )
    fit = fit_until_converged(problem, stream(seed, replicate, "sampler"), tiny)
    parameters = fit.parameters.thin(KEPT_DRAWS)
    ratios = fit.summary[fit.summary.submodel.isin(CAUSES) & fit.summary.term.isin(true.design.hazard_terms)]
    result = {
        "diagnostics": fit.diagnostics,
        "status_shares": np.bincount(problem.events.status, minlength=3) / len(training),
        "log_hazard_ratios": ratios[["submodel", "term", "mean", "lower", "upper"]].to_dict("records"),
        "log_hazard": log_hazards(fit.parameters, true),
    }
    if true_knots:
        return result
    counts = tuple(count // (10 if tiny else 1) for count in TEST_PATIENTS)
    test = draw_test_patients(true, counts, stream(seed, replicate, "test"))
    points = Points.draw(parameters, POINTS_PER_DRAW, stream(seed, replicate, "forecasts"))
    return result | {
        "draws": parameters.to_dict(),
        "schedules": _schedules(parameters, test, points),
        "prediction_errors": _prediction_errors(parameters, true, test, points),
    }
