"""Everything a sampler needs of one cohort and one model, and the constants of the paper's priors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.settings import COMPETING, PRIMARY
from icjm_utils.errors import Problems, warn
from icjm_utils.model.basis import BASELINE_TERMS, baseline_penalty
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.data import Events, Histories, histories_of, learn_design
from icjm_utils.model.design import Design
from icjm_utils.model.likelihood import Factor, event_factors
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import Spec
from icjm_utils.model.stand_in import StandIn, fit_markers

COEFFICIENT_SD = 10.0
# Gamma priors, as shape and rate.
RESIDUAL_PRECISION_PRIOR = (0.01, 0.01)
SMOOTHING_PRIOR = (5.0, 0.5)
WISHART_SCALE_PRIOR = (0.5, 0.01)

PENALTY_VALUES, PENALTY_VECTORS = np.linalg.eigh(baseline_penalty())


@dataclass(frozen=True)
class Problem:
    design: Design
    histories: Histories
    events: Events
    factors: list[Factor]
    rough: Parameters  # the EM estimates, from which sampling starts
    stand_in: StandIn
    typical: np.ndarray  # (hazard terms,): their average over patients, halfway through follow-up
    baseline_information: np.ndarray  # (2,): about what the events say of one spline coefficient

    @classmethod
    def of(cls, cohort: Cohort, spec: Spec, hazard_knots: tuple[float, ...] | None = None) -> Self:
        records, problems = records_of(cohort), Problems()
        check_for_fitting(spec, records, problems)
        problems.raise_any()
        design, events = learn_design(spec, records), Events.of(records)
        design = replace(design, hazard_knots=hazard_knots or design.hazard_knots)
        histories = histories_of(design, records)
        rough, stand_in = fit_markers(design, histories)
        for (marker, term, _), estimate in zip(design.fixed_terms, rough.beta[0], strict=True):
            if abs(estimate) > 3 * COEFFICIENT_SD:
                warn(
                    f"The {term} of {marker} is about {estimate:.3g}, which its N(0, {COEFFICIENT_SD:g}²) "
                    "prior will pull towards zero. Transform or rescale the marker; centre its covariates."
                )
        associations = stand_in.mode @ design.association_basis(events.exit_time / 2)
        typical = np.r_[histories.covariates.mean(axis=0), associations.mean(axis=(0, 1))]
        counts = np.array([np.sum(events.status == cause) for cause in (PRIMARY, COMPETING)])
        return cls(
            design,
            histories,
            events,
            event_factors(events),
            rough,
            stand_in,
            typical,
            counts / BASELINE_TERMS,
        )

    def start(self) -> dict[str, np.ndarray]:
        """The population parameters in the sampler's coordinates: EM for the markers, flat hazards."""
        root = np.linalg.cholesky(self.rough.covariance[0])
        smoothing = SMOOTHING_PRIOR[0] / SMOOTHING_PRIOR[1]
        rates = self.baseline_information * BASELINE_TERMS / self.events.exit_time.sum()
        precision = smoothing * PENALTY_VALUES + self.baseline_information[:, None]
        return {
            "beta": self.rough.beta[0],
            "residual_precision_log__": -2 * np.log(self.rough.sigma[0]),
            "root_log_diagonal": np.log(np.diag(root)),
            "root_below": root[np.tril_indices(len(root), -1)],
            "smoothing_log__": np.full(2, np.log(smoothing)),
            "baseline_raw": np.log(rates)[:, None] * PENALTY_VECTORS.sum(axis=0) * np.sqrt(precision),
            "log_hazard_ratio": np.zeros((2, len(self.typical))),
        }
