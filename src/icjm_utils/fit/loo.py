"""Leaving out one patient at a time, by Pareto-smoothed importance sampling."""

import hashlib
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDDataLOO
from scipy.special import logsumexp

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import key
from icjm_utils.errors import ConvergenceWarning, InputError, warn
from icjm_utils.fit.on_cohort import applied
from icjm_utils.model.data import Events, Histories, arrays_of, cohort_digest, hazard_knots
from icjm_utils.model.design import Design
from icjm_utils.model.families import log_jacobian
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.results import SCAN
from icjm_utils.prediction.effects import marginal_by_draw

LOO_DRAWS = 500


@dataclass(kw_only=True, repr=False)
class PatientLoo(ELPDDataLOO):
    """ArviZ compares only results of one `kind`, so here that says what was scored, and on which data."""

    scored: str
    _display_kind = "loo"

    @property
    def kind(self) -> str:
        return f"loo of {self.scored}"

    def _header(self) -> str:
        return f"{super()._header()}\nScored: {self.scored}."


def _scored(records: Records, histories: Histories, events: Events, part: str) -> str:
    scored = events.outcomes
    what = "events given markers"
    of_scans = events.tests.time[events.tests.kind == SCAN] if events.tests and part != "markers" else ()
    if part != "events":
        markers = sorted(histories.markers, key=lambda data: key(data.marker.name))
        forms = [key(data.marker.name) + " as counts" * (not data.marker.continuous) for data in markers]
        what = ", ".join(forms)
        what += "".join(f", {data.marker.name}" for data in histories.gaps)
        what = f"events and {what}" if part == "joint" else what
        columns = (records.measurements.values[key(data.marker.name)] for data in markers)
        scored = (scored if part == "joint" else []) + list(columns)
    if len(of_scans):
        what, scored = f"scans and {what}", [*scored, np.array(of_scans)]
    digest = hashlib.sha256(repr([column.tolist() for column in scored]).encode()).hexdigest()
    return f"{what}, on these {len(histories):,} patients and no others (data {digest[:6]})"


def _is_fitted_cohort(design: Design, records: Records) -> bool:
    """An older fit has no digest, but its knots depend on the outcomes."""
    if design.cohort_digest:
        return cohort_digest(design.spec, records) == design.cohort_digest
    return np.allclose(hazard_knots(design.spec, Events.of(records)), design.hazard_knots)


def loo(
    parameters: Parameters, cohort: Cohort, part: str, rng: np.random.Generator, progress: bool
) -> PatientLoo:
    """Leaving a patient out takes all his data out, so the importance ratios are always the joint ones."""
    draws, records = applied(parameters.thin(LOO_DRAWS), cohort)
    if not _is_fitted_cohort(parameters.design, records):
        raise InputError(
            "cohort is not the one that was fitted, so its patients cannot be left out of the fit. "
            "For new patients, use log_likelihood or validate."
        )
    histories, events = arrays_of(draws.design, records)
    joint, markers = marginal_by_draw(draws, histories, events, rng, progress)
    # A patient with no data has a likelihood of one under every draw, and so has no tail to smooth.
    informative = events.exit_time > 0
    informative |= events.status > 0
    informative |= np.any([data.present.any(axis=1) for data in histories.measured], axis=0)
    log_weights, pareto_k = np.full(joint.shape, -np.log(len(draws))), np.zeros(len(joint))
    joint[~informative] = markers[~informative] = 0
    informative &= np.ptp(joint, axis=1) > 1e-9
    with np.errstate(all="ignore"):
        log_weights[informative], pareto_k[informative] = array_stats.psislw(joint[informative])

    def scores(weights: np.ndarray) -> np.ndarray:
        """On the markers' own scales, so that models with other transforms can be compared."""
        jacobian = sum(log_jacobian(data) for data in histories.markers)
        of_both, of_markers = (logsumexp(values + weights, axis=1) + jacobian for values in (joint, markers))
        return {"joint": of_both, "markers": of_markers, "events": of_both - of_markers}[part]

    left_out, inside = scores(log_weights), scores(np.full(len(draws), -np.log(len(draws))))
    good_k = min(1 - 1 / np.log10(len(draws)), 0.7)
    if doubtful := int(np.sum(~(pareto_k <= good_k))):
        warn(
            f"Pareto k is above {good_k:.2f} for {doubtful} of {len(pareto_k)} patients, whose scores are "
            "then unreliable. See the result's pareto_k, and use cross_validate if they matter.",
            ConvergenceWarning,
        )
    by_patient = {"patient": records.ids}
    return PatientLoo(
        scored=_scored(records, histories, events, part),
        elpd=float(left_out.sum()),
        se=float(left_out.std() * np.sqrt(len(left_out))),
        p=float(np.sum(inside - left_out)),
        n_samples=len(draws),
        n_data_points=len(left_out),
        scale="log",
        warning=doubtful > 0,
        good_k=good_k,
        elpd_i=xr.DataArray(left_out, by_patient),
        pareto_k=xr.DataArray(pareto_k, by_patient),
    )
