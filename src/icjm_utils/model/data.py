"""A cohort as the arrays that the likelihood reads."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import CENSORED, key
from icjm_utils.model.basis import BASELINE_TERMS, DEGREE, quantile_knots
from icjm_utils.model.checks import number_columns
from icjm_utils.model.design import Design, transform
from icjm_utils.model.spec import Marker, Spec


@dataclass(frozen=True)
class MarkerData:
    """One marker's measurements in time order, padded to shape (n, J); `present` marks the real ones."""

    marker: Marker
    time: np.ndarray
    value: np.ndarray  # on the model's scale
    trials: np.ndarray
    present: np.ndarray
    basis: np.ndarray  # (n, J, 1 + time terms)

    def select(self, patients: Any, until: float = np.inf) -> Self:
        present = self.present[patients] & (self.time[patients] <= until)
        used = present.any(axis=0)
        time, value, trials, basis = (
            array[patients][:, used] for array in (self.time, self.value, self.trials, self.basis)
        )
        return replace(self, time=time, value=value, trials=trials, present=present[:, used], basis=basis)


@dataclass(frozen=True)
class Histories:
    """What is known of n patients apart from their events."""

    fixed: np.ndarray  # (n, fixed terms)
    covariates: np.ndarray  # (n, hazard covariate terms)
    markers: tuple[MarkerData, ...]

    def __len__(self) -> int:
        return len(self.fixed)

    def select(self, patients: Any = slice(None), until: float = np.inf) -> "Histories":
        """Some of the patients, with only the measurements made by the time `until`."""
        markers = tuple(marker.select(patients, until) for marker in self.markers)
        return Histories(self.fixed[patients], self.covariates[patients], markers)


@dataclass(frozen=True)
class Events:
    """The paper's T_i and delta_i, each of shape (n,).

    A censored patient is known to be free of the primary event at `last_negative` and of the competing
    one at `exit_time`, which is also what a forecast conditions on.
    """

    last_negative: np.ndarray
    exit_time: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, records: Records) -> Self:
        return cls(*(records.patients.values[name] for name in ("last_negative", "exit_time", "status")))

    @classmethod
    def event_free(cls, last_negative: np.ndarray, untreated_until: float) -> Self:
        n = len(last_negative)
        return cls(last_negative, np.full(n, float(untreated_until)), np.full(n, CENSORED))

    def select(self, patients: Any) -> "Events":
        return Events(self.last_negative[patients], self.exit_time[patients], self.status[patients])


def learn_design(spec: Spec, records: Records) -> Design:
    """Knots, levels and spreads from a training cohort."""
    events, visits = Events.of(records), records.measurements.values
    end = float(events.exit_time.max())
    time_knots = {
        marker.name: quantile_knots(
            visits["time"][~np.isnan(visits[key(marker.name)])], marker.time_terms - 1, end
        )
        for marker in spec.markers
        if marker.basis == "natural_spline"
    }
    hazard_knots = quantile_knots(
        np.r_[events.last_negative, events.exit_time], BASELINE_TERMS - DEGREE - 1, end
    )
    levels = {}
    for covariate in spec.covariates:
        values = records.patients.values[key(covariate.column)]
        if values.dtype == object:
            levels[key(covariate.column)] = {
                level: float(np.mean(values == level)) for level in sorted(set(values))
            }
    spread = {
        name: (float(transform(scale, values).mean()), float(transform(scale, values).std()))
        for name, scale, values in number_columns(spec, records)
    }
    return Design(spec, time_knots, hazard_knots, levels, spread)


def histories_of(design: Design, records: Records) -> Histories:
    n, visits = len(records.patients.places.ids), records.measurements.values
    blank = np.full(len(records.owner), np.nan)
    markers = []
    for marker in design.spec.markers:
        values = visits.get(key(marker.name), blank).astype(float)
        trials = visits.get(key(marker.trials), blank) if marker.trials else np.ones(len(values))
        measured = ~np.isnan(values)
        counts = np.bincount(records.owner[measured], minlength=n)
        present = np.arange(counts.max()) < counts[:, None]
        time, value, size = np.zeros((3, *present.shape))
        time[present], size[present] = visits["time"][measured], trials[measured]
        value[present] = transform(marker.transform, values[measured])
        markers.append(MarkerData(marker, time, value, size, present, design.time_basis(marker, time)))
    return Histories(*design.covariate_matrices(records.patients.values, n), tuple(markers))
