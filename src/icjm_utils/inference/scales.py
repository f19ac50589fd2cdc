"""Rough posterior scales of the population's variables, from their Fisher information.

They only shape the samplers' coordinates, so that a step of one is about one posterior SD.
"""

import numpy as np

from icjm_utils.inference.approximation import uncertainty
from icjm_utils.inference.problem import COEFFICIENT_SD, Problem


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
    beta = (loading @ marginal @ loading.mT).sum(axis=0) + np.eye(loading.shape[1]) / COEFFICIENT_SD**2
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
