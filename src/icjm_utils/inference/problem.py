"""Everything a sampler needs of one cohort and one model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logit

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.records import Records
from icjm_utils.errors import Problems
from icjm_utils.inference.approximation import Approximation, approximate, fit_markers, uncertainty
from icjm_utils.inference.units import Units
from icjm_utils.model.basis import baseline_penalty
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.data import Events, Histories, arrays_of, learn_design
from icjm_utils.model.data_warnings import notes_on_fitting
from icjm_utils.model.design import Design, hazard_design
from icjm_utils.model.likelihood import Factor, Selection, event_factors
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import Priors, Spec


@dataclass(frozen=True)
class Problem:
    """All of it is in the standardised `units`, but for `given`."""

    ids: np.ndarray
    units: Units
    given: Histories
    events: Events
    rough: Parameters  # from which sampling starts
    approximation: Approximation
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, cohort: Cohort, spec: Spec) -> Self:
        records = records_of(cohort)
        spec = spec.for_cohort(records.has_scans)
        Problems.raise_from(check_for_fitting, spec, records)
        design = learn_design(spec, records)
        histories, events = arrays_of(design, records)
        notes, units = list(notes_on_fitting(design, records, histories)), Units.of(design, histories)
        rough, approximation = fit_markers(design, units.standardise(histories))
        if spec.scans:  # this refuses results that contradict a perfect scan, before any sampling
            events.results.stretches(events.results.between_tests()[1], spec).by_draw(rough.chances)
        for term, estimate in zip(design.fixed_terms, rough.beta[0], strict=True):
            if abs(estimate) > 3 * Priors.coefficient_sd and spec.priors.units == "paper":
                notes.append(
                    f"The {term.name} of {term.marker} is about {estimate:.3g}, which its N(0, "
                    f"{Priors.coefficient_sd:g}²) prior will pull towards zero. Use `priors: scaled`, or "
                    "rescale it."
                )
        return cls(records.ids, units, histories, events, rough, approximation, tuple(notes))

    @classmethod
    def around(cls, parameters: Parameters, records: Records) -> Self:
        """For a cohort whose parameters, but for the baseline hazards, are known to be near one draw."""
        histories, events = arrays_of(parameters.design, records)
        units = Units.of(parameters.design, histories)
        rough = units.standardise_parameters(parameters)
        local = approximate(rough, units.standardise(histories), 10)
        return cls(records.ids, units, histories, events, rough, local)

    @cached_property
    def histories(self) -> Histories:
        return self.units.standardise(self.given)

    @cached_property
    def factors(self) -> list[Factor]:
        return event_factors(self.design, self.events, self.histories.covariates)

    @cached_property
    def selection(self) -> Selection | None:
        return Selection.of(self.rough, self.histories, self.events)

    @cached_property
    def penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the baseline's."""
        return np.linalg.eigh(baseline_penalty(self.design.n_splines))

    @property
    def design(self) -> Design:
        return self.units.design

    @cached_property
    def hazard_terms(self) -> np.ndarray:
        """About what each patient's are, halfway through his follow-up. Shape (n, hazard terms)."""
        columns = hazard_design(self.design, self.events.exit_time[:, None] / 2)
        parts = columns.markers[:, 0] * self.approximation.mode[:, 0, columns.coefficient]
        terms = parts @ np.eye(len(self.design.hazard_terms))[columns.term]
        terms[:, : self.design.n_hazard_covariates] += columns.covariates(self.histories.covariates)[:, 0]
        return terms

    @property
    def event_counts(self) -> np.ndarray:
        return np.bincount(self.events.status, minlength=3)[1 : 1 + self.design.n_causes]

    @property
    def baseline_information(self) -> np.ndarray:
        """About what each cause's events say of one of its spline coefficients."""
        return self.event_counts / self.design.n_splines

    @property
    def log_rates(self) -> np.ndarray:
        return np.log(self.event_counts / np.sum(self.events.exit_time - self.events.observed_from))

    def coordinates(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """Each draw as the samplers' unconstrained variables, in the kernel's order, with flat baselines."""
        spec, count, causes = self.design.spec, len(parameters), self.design.n_causes
        root, smoothing = np.linalg.cholesky(parameters.covariance), spec.priors.smoothing
        below = root[:, *np.tril_indices(root.shape[1], -1)]
        low, high = np.transpose(list(spec.chances.values()))
        share = (parameters.chances - low)[:, low < high] / (high - low)[low < high]
        return {
            "beta": parameters.beta,
            "log_precision": -2 * np.log(parameters.sigma),
            "root": np.hstack([np.log(np.diagonal(root, 0, 1, 2)), below]),
            "log_hazard_ratio": parameters.log_hazard_ratio,
            "logit_chances": logit(share),
            "log_smoothing": np.full((count, causes), np.log(smoothing.shape / smoothing.rate)),
            "baseline_raw": np.zeros((count, causes, self.design.n_splines)),
        }


def _factor(information: np.ndarray) -> np.ndarray:
    """F, such that x @ F has this precision if x is standard normal."""
    return np.linalg.inv(np.linalg.cholesky(information))


def _root_information(covariance: np.ndarray, marginal: np.ndarray) -> np.ndarray:
    """Of the logs of the Cholesky factor's diagonal, then its entries below, with a little for the prior."""
    root, q = np.linalg.cholesky(covariance), len(covariance)
    rows, columns = (np.r_[np.arange(q), places] for places in np.tril_indices(q, -1))
    change = np.zeros((len(rows), q, q))
    change[np.arange(len(rows)), rows, columns] = np.where(rows == columns, root[rows, columns], 1)
    slopes = (change @ root.T + root @ change.mT).reshape(len(rows), q * q)
    flat = np.vstack([marginal.reshape(-1, q * q), 2 * np.linalg.inv(covariance).reshape(1, -1)])
    pairs = (flat.T @ flat).reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, q * q)
    return slopes @ pairs @ slopes.T / 2


def population_scales(problem: Problem) -> dict[str, np.ndarray]:
    """A square factor for four of the variables of `Problem.coordinates`, flattened."""
    design, histories, random = problem.design, problem.histories, problem.design.random
    marginal = uncertainty(problem.rough, problem.approximation)[1]
    loading = histories.fixed[:, :, None] * design.fixed_to_coefficient
    beta = (loading @ marginal @ loading.mT).sum(axis=0) + np.eye(loading.shape[1]) / Priors.coefficient_sd**2
    counts = [data.present.sum() for data in histories.markers if data.marker.has_sigma]
    terms = problem.hazard_terms - problem.hazard_terms.mean(axis=0)
    used = design.in_hazard.ravel()
    ratios = np.kron(np.diag(problem.event_counts), terms.T @ terms / len(terms)) * np.outer(used, used)
    prior = np.where(used, 0.1, 0) + design.spec.priors.hazard_ratio_sd**-2
    return {
        "beta": _factor(beta),
        "log_precision": np.diag(2 / np.sqrt(counts)),
        "root": _factor(_root_information(problem.rough.covariance[0], marginal[:, random[:, None], random])),
        "log_hazard_ratio": _factor(ratios + np.diag(prior)),
    }
