"""Patients drawn from one model, as another model sees them."""

from dataclasses import replace

import numpy as np

from icjm_utils.cohort.settings import key
from icjm_utils.errors import InputError, quoted
from icjm_utils.model.covariates import constant_steps
from icjm_utils.model.data import Histories
from icjm_utils.model.design import Design
from icjm_utils.model.families import outside_domain, transform, untransform
from icjm_utils.model.simulate import Patients, draw_covariates


def _columns(design: Design) -> set[str]:
    return {key(covariate.column) for covariate in design.spec.covariates}


def differences(planner: Design, truth: Design) -> list[str]:
    """What the planner uses and the truth lacks, in words, after refusing what they use differently."""
    shared = _columns(planner) & _columns(truth)
    conflicts = [
        name
        for name in shared
        if (name in planner.levels) != (name in truth.levels)
        or not set(truth.levels.get(name, ())) <= set(planner.levels.get(name, ()))
    ]
    drawn = {key(marker.name): marker for marker in truth.spec.markers}
    for marker in planner.spec.markers:
        other = drawn.get(key(marker.name), marker)
        if (other.continuous, other.family == "binomial") != (marker.continuous, marker.family == "binomial"):
            conflicts.append(marker.name)
    if conflicts:
        raise InputError(
            f"truth gives {quoted(sorted(conflicts))} values that fit cannot take: other levels, or another "
            "family. Use models that agree on them."
        )
    notes = [f"{name} is drawn from the planner's cohort" for name in sorted(_columns(planner) - shared)]
    return notes + [f"{m.name} is unmeasured" for m in planner.spec.markers if key(m.name) not in drawn]


def seen_by(design: Design, patients: Patients, rng: np.random.Generator) -> Histories:
    """A covariate that only `design` uses is drawn as in its own cohort, and such a marker is unmeasured."""
    covariates = patients.covariates
    if _columns(design) - set(covariates):
        covariates = draw_covariates(design, len(patients), rng) | covariates
    drawn, markers = {key(data.marker.name): data for data in patients.histories.markers}, []
    for marker in design.spec.markers:
        data = drawn.get(key(marker.name), patients.histories.markers[0])
        value, present = data.value, data.present & (key(marker.name) in drawn)
        if data.marker.transform != marker.transform:
            natural = untransform(data.marker.transform, value)
            present &= ~outside_domain(marker.transform, natural)
            value = transform(marker.transform, np.where(present, natural, 1))
        seen = {"value": value * present, "present": present, "below": data.below & present}
        shifts = constant_steps(design.shifts(marker), covariates, len(patients))
        basis = design.marker_basis(marker, data.time, shifts)
        markers.append(replace(data, marker=marker, basis=basis, shifts=shifts, **seen))
    return Histories(*design.covariate_matrices(covariates, len(patients)), tuple(markers))
