"""One replicate of the paper's simulation study (Section 6 and Web Appendix 3), and fits that vary it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.errors import collecting_warnings, require_choice
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.fitting import fit_model, pymc_model
from icjm_utils.fit.published import fit_of, published_parameters
from icjm_utils.model.basis import Steps
from icjm_utils.model.data import Events, hazard_knots
from icjm_utils.model.parameters import Parameters, fine_grid
from icjm_utils.model.simulate import MEAN_CENSORING, VISITS, Patients, draw_patients, observe
from icjm_utils.model.spec import Gamma, Spec
from icjm_utils.paper.released import ReleasedPlanner
from icjm_utils.policies.following import Clinic, Policy, simulate_surveillance
from icjm_utils.policies.scoring import PAPER_RULE
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import predict_window, true_risk, window_incidence
from icjm_utils.schedule.safeguards import Safeguards

# A study averages over its fits, so each may be less precise than one that is reported alone.
STUDY_R_HAT, STUDY_ESS = 1.02, 200
SAMPLING: dict[str, Any] = {"chains": 2, "cores": 1, "progress": False, "target_accept": 0.75, "min_ess": 300}
TINY: dict[str, Any] = {"draws": 40, "tune": 60}
KEPT_DRAWS = 32
_checked: set[Spec] = set()

type Result = dict[str, Any]
type Model = str | Result  # a published one's name, or draws as plain data
HORIZON = 10.0
CONFIRMATORY = 1.0  # the year of the biopsy that PASS required to be negative
CLINIC_VISITS = np.arange(0, HORIZON + 0.25, 0.5)  # the first is entry, which has a biopsy
_MEASURED = np.searchsorted(VISITS, CLINIC_VISITS)
CLINIC = Clinic(CLINIC_VISITS, _MEASURED, retained=lambda time: 1 - time / (2 * MEAN_CENSORING))
FIXED = {"pass": np.isin(CLINIC_VISITS, (0, 1, 2, 4, 6, 8, 10)), "annual": CLINIC_VISITS % 1 == 0}
TEST_PATIENTS = (100, 30, 70)  # progressed, treated, censored
TRAINING_PATIENTS = 300
PARTICLES = 1024  # for a forecast, over all the draws
LANDMARKS = (0, 1, 2, 3, 4, 6)
WINDOW = 2
HAZARD_TIMES = np.arange(0, HORIZON + 0.125, 0.25)
WEAKER_SMOOTHING = Gamma(5.0, 5.0)  # a prior mean of 1, for the paper's 10


def stream(seed: int, replicate: int, purpose: str) -> np.random.Generator:
    """Each replicate has its own independent stream for each purpose, whoever runs it and in any order."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, *purpose.encode())))


def parameters_from(model: Model) -> Parameters:
    return published_parameters(model) if isinstance(model, str) else Parameters.from_dict(model)


def fit_from(model: Model) -> Fit:
    """Such as the `draws` that a replicate kept of its fit."""
    return fit_of(parameters_from(model), "Simulated data: a model of the study")


def means_of(fit: Fit) -> Result:
    """A fit's posterior means as plain data, to be the truth of a study."""
    return draws_of(fit).mean().to_dict()


def study_fit(cohort: Cohort, spec: Spec, rng: np.random.Generator, tiny: bool, replicate: int) -> Fit:
    """It is kept whatever it shows. Its knots and points are set, so that it stays the paper's model.

    A study's first replicate builds the PyMC model too, which raises unless the kernel has its density.
    """
    knots = hazard_knots(spec, Events.of(records_of(cohort)))[1:-1]
    with collecting_warnings():  # `about` records how the chains did
        if replicate == 0 and (kind := replace(spec, knots="")) not in _checked:
            pymc_model(cohort, spec)
            _checked.add(kind)
        as_set = replace(spec, knots=knots, has_own_points=True)
        return fit_model(cohort, as_set, rng, **SAMPLING | (TINY if tiny else {}))


def about(fit: Fit) -> Result:
    """A replicate's record of its fit: the `diagnostics` and the `log_hazard_ratios`."""
    worst, stats, design = fit.diagnostics, fit.idata["sample_stats"], draws_of(fit).design
    assert worst
    effort = {"attempts": stats.attrs.get("attempts", 1), "draws": stats.sizes["draw"]}
    summary = fit._summary
    rows = summary[summary.submodel.isin(design.causes) & summary.term.isin(design.hazard_terms)]
    return {
        "diagnostics": vars(worst) | effort | {"converged": worst.mixed(STUDY_R_HAT, STUDY_ESS)},
        "log_hazard_ratios": rows[["submodel", "term", "mean", "lower", "upper"]].to_dict("records"),
    }


def draw_test_patients(truth: Parameters, rng: np.random.Generator, tiny: bool = False) -> Patients:
    """The first patients of each kind from a pool: progressed first and by the horizon, treated, censored."""
    counts = [count // (10 if tiny else 1) for count in TEST_PATIENTS]
    size = 5 * sum(counts)
    while True:
        pool = draw_patients(truth, size, rng)
        first = np.argmin([pool.primary_time, pool.competing_time, pool.censoring_time], axis=0)
        first[(first == 0) & (pool.primary_time >= HORIZON)] = -1
        chosen = np.concatenate([np.flatnonzero(first == kind)[:count] for kind, count in enumerate(counts)])
        if len(chosen) == sum(counts):
            return pool.take(chosen)
        size *= 2


def leaving_times(test: Patients) -> np.ndarray:
    """Infinite for a man who progresses first, as the paper follows him to his detection."""
    leaving = np.minimum(test.competing_time, test.censoring_time)
    return np.where(test.primary_time < leaving, np.inf, leaving)


def schedule_outcomes(forecaster: Forecaster, test: Patients, rules: Mapping[str, Policy]) -> Result:
    """Biopsies, with the one at entry, to detection or leaving; and delay, to detection or the horizon."""
    leaving = leaving_times(test)
    progressed = np.isinf(leaving)
    positive = (test.primary_time[:, None] <= CLINIC_VISITS) & ~test.would_miss[:, CLINIC.measured]
    ending = {"positive": positive & (CLINIC_VISITS > 0), "attended": leaving[:, None] >= CLINIC_VISITS}
    seen = test.seen_by(forecaster.parameters.design)
    paths = simulate_surveillance(forecaster, seen, CLINIC, list(rules.values()), **ending)
    outcomes: Result = {"progressed": progressed}
    for name, planned in (dict(zip(rules, paths, strict=True)) | FIXED).items():
        detection = np.where(planned & positive, CLINIC_VISITS, HORIZON).min(axis=1)
        biopsies = np.sum(planned & (np.minimum(detection, leaving)[:, None] >= CLINIC_VISITS), axis=1)
        outcomes[name] = {"biopsies": biopsies, "delay": (detection - test.primary_time)[progressed]}
    return outcomes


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


def _prediction_errors(forecaster: Forecaster, truth: Parameters, test: Patients) -> Result:
    """True minus estimated risk by equation 8, for those still event-free and followed at each landmark."""
    first = np.min([test.primary_time, test.competing_time, test.censoring_time], axis=0)
    errors = {}
    for landmark in LANDMARKS:
        at_risk, window = test.take(np.flatnonzero(first > landmark)), (landmark, landmark + WINDOW)
        true = window_incidence(truth, at_risk.histories.covariates, at_risk.coefficients, *window).ravel()
        seen = at_risk.seen_by(forecaster.parameters.design)
        errors[str(landmark)] = true - predict_window(forecaster, seen, *window)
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
    require_choice("truth", truth, ("icjm1", "appendix"))
    true = published_parameters(truth)
    men = TRAINING_PATIENTS // (2 if tiny else 1)
    training = draw_patients(true, men, stream(seed, replicate, "training"))
    spec = true.design.spec
    if weaker_prior:
        spec = replace(spec, priors=replace(spec.priors, smoothing=WEAKER_SMOOTHING))
    if true_knots:
        spec = replace(spec, knots=true.design.hazard_knots[1:-1])
    cohort = observe(training, scheme)
    fit = study_fit(cohort, spec, stream(seed, replicate, "sampler" + "+" * path), tiny, replicate)
    result = about(fit) | {
        "status_shares": np.bincount(cohort.patients.status, minlength=3) / len(training),
        "log_hazard": log_hazards(draws_of(fit), true),
        "risk": cumulative_risks(draws_of(fit).thin(128), true).mean(axis=0),
    }
    if true_knots or weaker_prior:
        return result
    parameters = draws_of(fit).thin(KEPT_DRAWS)
    test = draw_test_patients(true, stream(seed, replicate, "test"), tiny)
    forecaster = Forecaster.of(parameters, PARTICLES // KEPT_DRAWS, stream(seed, replicate, "forecasts"))
    rules: dict[str, Policy] = {"personalised": PAPER_RULE, "as_released": ReleasedPlanner()}
    if scheme == "paper":
        rules["confirmed"] = replace(PAPER_RULE, safeguards=Safeguards(required=(CONFIRMATORY,)))
    outcomes = schedule_outcomes(forecaster, test, rules)
    return result | {
        "confirmed": outcomes.pop("confirmed", None),
        "test_set": {"onset": test.primary_time, "leaves": leaving_times(test)},
        "draws": parameters.to_dict(),
        "schedules": outcomes,
        "prediction_errors": _prediction_errors(forecaster, true, test),
    }


def planners(replicate: int, planner: Model, truth: Model, released: bool, seed: int, tiny: bool) -> Result:
    """The paper's test of its rule for any planner and truth, and of the `released` planner's differences."""
    parameters = parameters_from(planner)
    test = draw_test_patients(parameters_from(truth), stream(seed, replicate, "test"), tiny)
    forecaster = Forecaster.of(parameters, PARTICLES // len(parameters), stream(seed, replicate, "forecasts"))
    rules: dict[str, Policy] = {"personalised": PAPER_RULE}
    if released:
        rules |= {"within_draws": ReleasedPlanner(denominator=False), "as_released": ReleasedPlanner()}
    return {"schedules": schedule_outcomes(forecaster, test, rules)}
