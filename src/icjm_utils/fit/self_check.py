"""A finished fit's checks on itself: its integrals, its baseline hazards, and its markers' errors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import kl_div

from icjm_utils.inference.posterior import parameters_of
from icjm_utils.inference.problem import Problem
from icjm_utils.model import likelihood
from icjm_utils.model.basis import subdivided
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import Priors, Spec

SAID_LITTLE = 0.6  # a posterior SD above this share of the prior's
PAIRED_DRAWS = 8
CHECKED_AT_ONCE = 128
FINER = np.array([0, 1 / 8, 1 / 2])  # where each span is cut again; knots crowd where a hazard starts high
MOST_ERROR = 0.005  # in one patient's log-likelihood
# The baseline misses the events of a period if the gap is both clear and large.
CLEAR_Z = 4.0
LARGE_SHARE = 0.02  # of the patients
WIDER = 3.0  # the most by which a span between the advised knots is wider than its neighbour
PRIORS_SHARE = 0.2  # of sigma squared, which is a tenth of sigma
SELECTED_PATIENTS, SELECTION_POINTS = 128, 256
MOST_SELECTION_ERROR = 0.1  # its root mean square; the errors of different patients cancel


def _paired_draws(problem: Problem, tree: xr.DataTree) -> tuple[Parameters, np.ndarray]:
    """A few draws of the parameters, and the patients' coefficients at them. Shape (n, D, Q, 1)."""
    kept = tree["patients"]["coefficients"]
    chains, draws = kept.shape[:2]
    chosen = np.unique(np.linspace(0, chains * draws - 1, PAIRED_DRAWS).astype(int))
    chain, draw = np.divmod(chosen, draws)
    places = chain * tree["posterior"].sizes["draw"] + kept.draw.to_numpy()[draw]
    coefficients = kept.to_numpy()[chain, draw].swapaxes(0, 1)
    return parameters_of(problem.design, tree).take(places), coefficients[..., None]


def _check_baseline(problem: Problem, edges: np.ndarray, counts: np.ndarray, found: Any) -> Iterator[str]:
    """By the period with the clearest gap between observed and expected events."""
    first, last = np.triu_indices(len(edges), 1)
    totals = np.cumulative_sum(counts, axis=-1, include_initial=True)
    observed, expected = (totals[..., last] - totals[..., first]).clip(1e-9)
    z = np.sqrt(2 * kl_div(observed, expected).clip(0))  # Poisson deviance residuals
    z[np.abs(observed - expected) < LARGE_SHARE * len(problem.ids)] = 0
    cause, k = np.unravel_index(z.argmax(), z.shape)
    found["baseline_check"] = "passed" if z[cause, k] < CLEAR_Z else "failed"
    if found["baseline_check"] == "failed":
        design, (start, stop) = problem.design, edges[[first[k], last[k]]]
        found["advised_knots"] = knots = _advised_knots(np.array(design.hazard_knots), start, stop)
        yield (
            f"The baseline hazard misses the cohort's own events. From year {start:.3g} to {stop:.3g} it "
            f"expects {expected[cause, k]:.0f} of {design.event_names[cause]}, and the records give "
            f"{observed[cause, k]:.0f}. Risks near those years are wrong. Fit again with `knots: {knots}` "
            "under `hazard` in the model, or give these knots to recalibrate."
        )


def _advised_knots(knots: np.ndarray, start: float, stop: float) -> list[float]:
    """One more in each span of the period, and then more until the spans widen gradually."""
    middles = (knots[:-1] + knots[1:]) / 2
    knots = np.union1d(knots, middles[(knots[1:] > start) & (knots[:-1] < stop)])
    while True:
        widths = np.diff(knots)
        narrowest = np.minimum(np.r_[np.inf, widths[:-1]], np.r_[widths[1:], np.inf])
        if not (wide := widths > WIDER * narrowest).any():
            return sorted({float(f"{knot:.3g}") for knot in knots[1:-1]})
        knots = np.union1d(knots, (knots[:-1] + widths / 2)[wide])


def _selection_error(problem: Problem, parameters: Parameters, late: np.ndarray) -> float:
    who = late[:: 1 + len(late) // SELECTED_PATIENTS]
    patients = parameters, problem.given.select(who), problem.events.select(who)
    usual = likelihood.log_selected(*patients, likelihood.EFFECTS_FOR_A_POINT * problem.design.spec.points)
    return float(np.sqrt(np.mean(np.square(usual - likelihood.log_selected(*patients, SELECTION_POINTS)))))


def _sigmas_from_the_prior(problem: Problem, parameters: Parameters) -> Iterator[str]:
    """The posterior rate of a residual precision is the prior's, plus half the sum of squared errors."""
    standardised = problem.units.standardise_parameters(parameters)
    for data in problem.given.markers:
        marker = data.marker
        spare = (data.present.sum(axis=1) - 1 - marker.time_terms * marker.random_time).clip(0).sum()
        rate = spare * np.mean(standardised.scale(marker.name) ** 2) / 2
        if marker.continuous and spare and Priors.residual_precision[1] > PRIORS_SHARE * rate:
            yield (
                f"The errors of {marker.name} are so small that their prior raises its sigma, "
                f"{parameters.scale(marker.name).mean():.2g}. For a weaker one, sample pymc_model with "
                'priors={"residual_precision": pm.Gamma.dist(0.01, 1e-9)}.'
            )


def said_little(spec: Spec, tree: xr.DataTree) -> Iterator[str]:
    for name, (low, high) in spec.estimated_chances.items():
        if (share := tree["posterior"][name].std().item() / ((high - low) / np.sqrt(12))) > SAID_LITTLE:
            whose = f"scans' {name.removeprefix('scans_')}" if name.startswith("scans_") else f"tests' {name}"
            yield (
                f"The data have said little about the {whose}: its posterior SD is {share:.0%} of its "
                "prior's. The results rest on the prior's limits, so take them from a study of the test."
            )


def self_check(problem: Problem, tree: xr.DataTree, *, mixed: bool) -> Iterator[str]:
    """What the user should hear. The findings go into the attributes of `sample_stats` too.

    Chains that have not `mixed` could miss the events for that reason alone, and so are not judged by them.
    """
    design, found = problem.design, tree["sample_stats"].attrs
    parameters, coefficients = _paired_draws(problem, tree)
    edges, errors, counts = subdivided(design.span_edges, FINER), [], []
    order = np.argsort(problem.events.exit_time)  # so that a batch has little padding
    for who in np.array_split(order, 1 + len(order) // CHECKED_AT_ONCE):
        events, covariates = problem.events.select(who), problem.given.covariates[who]
        factors = likelihood.event_factors(design, events, covariates)
        usual = likelihood.event_log_likelihood(parameters, factors, covariates, coefficients[who])
        finer = likelihood.events_by_period(parameters, events, covariates, coefficients[who], edges)
        errors.append(np.abs(finer.log_likelihood - usual).mean(axis=1).max())
        counts.append(np.sum([finer.residual + finer.expected, finer.expected], axis=2))
    found["integration_error"] = float(max(errors))
    remedy = f"Fit again with `points: {2 * design.spec.points}` under `hazard` in the model."
    if problem.selection:
        found["selection_error"] = error = _selection_error(problem, parameters, problem.selection.patients)
        if error > MOST_SELECTION_ERROR:
            yield (
                "The chance of being in the cohort is not integrated well: more points move a patient's "
                f"log-likelihood by about {error:.2g}, where {MOST_SELECTION_ERROR} is allowed. {remedy}"
            )
    if max(errors) > MOST_ERROR:
        yield (
            "The hazard changes too fast for its integrals: a finer rule moves a patient's log-likelihood "
            f"by {max(errors):.2g}, where {MOST_ERROR} is allowed. {remedy}"
        )
    if not mixed:
        return
    if "own_prior_for_sigma" not in found:
        for note in _sigmas_from_the_prior(problem, parameters):
            found["sigma_check"] = "failed"
            yield note
    yield from _check_baseline(problem, edges, np.sum(counts, axis=0), found)


def failed_checks(found: Mapping[Any, Any]) -> list[str]:
    """From the attributes of `sample_stats`."""
    errors = {
        "integrals": found.get("integration_error", 0) > MOST_ERROR,
        "selection": found.get("selection_error", 0) > MOST_SELECTION_ERROR,
    }
    errors |= {name: found.get(f"{name}_check") == "failed" for name in ("sigma", "baseline")}
    return [name for name in errors if errors[name]]
