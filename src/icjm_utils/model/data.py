"""A cohort as the arrays that the likelihood reads."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.records import OUTCOME_COLUMNS, Records, below_limit
from icjm_utils.cohort.settings import CENSORED, COMPETING, PRIMARY, key
from icjm_utils.model.basis import BASELINE_TERMS, DEGREE, even_knots, quantile_knots
from icjm_utils.model.checks import marker_numbers, number_columns
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, transform
from icjm_utils.model.spec import Spec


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
    one at `exit_time`, which is also what a forecast conditions on. Where tests can miss, he is not, and
    `negatives` has the times of all his negative tests, shape (n, tests), rising and padded with infinity.
    """

    last_negative: np.ndarray
    exit_time: np.ndarray
    status: np.ndarray
    negatives: np.ndarray | None = None

    @classmethod
    def of(cls, records: Records, *, with_tests: bool = False) -> Self:
        left, right, status = (records.patients.values[name] for name in OUTCOME_COLUMNS[1:])
        if not with_tests or records.tests is None:
            return cls(left, right, status)
        negative = ~records.tests.positive
        present = _padding(records.tests.owner[negative], len(records.patients.places.ids))
        negatives = np.full(present.shape, np.inf)
        negatives[present] = records.tests.time[negative]
        return cls(left, right, status, negatives)

    @classmethod
    def event_free(
        cls, last_negative: np.ndarray, untreated_until: float, negatives: np.ndarray | None = None
    ) -> Self:
        n = len(last_negative)
        return cls(last_negative, np.full(n, float(untreated_until)), np.full(n, CENSORED), negatives)

    def select(self, patients: Any) -> "Events":
        negatives = None if self.negatives is None else self.negatives[patients]
        return Events(
            self.last_negative[patients], self.exit_time[patients], self.status[patients], negatives
        )


def _padding(owner: np.ndarray, n: int) -> np.ndarray:
    """Where rows sorted by their `owner` go in an array with a row for each patient."""
    counts = np.bincount(owner, minlength=n)
    return np.arange(counts.max()) < counts[:, None]


def hazard_knots(spec: Spec, events: Events) -> tuple[float, ...]:
    interior, end = BASELINE_TERMS - DEGREE - 1, float(events.exit_time.max())
    if spec.knots == "even":
        return even_knots(interior, end)
    return quantile_knots(np.r_[events.last_negative, events.exit_time], interior, end)


def learn_design(spec: Spec, records: Records) -> Design:
    """Knots, levels and spreads from a training cohort."""
    events, visits = Events.of(records), records.measurements.values
    time_knots, limits, levels, two_valued = {}, {}, {}, {}
    for marker in spec.markers:
        values = marker_numbers(marker, records)
        if marker.basis == "natural_spline":
            times, end = visits["time"][~np.isnan(values)], float(events.exit_time.max())
            time_knots[marker.name] = quantile_knots(times, marker.time_terms - 1, end)
        if (below := below_limit(records, marker.name) & ~np.isnan(values)).any():
            limits[marker.name] = float(np.median(values[below]))
    for name in (key(covariate.column) for covariate in spec.covariates):
        values = records.patients.values[name]
        distinct = sorted(set(values))
        if values.dtype == object:
            levels[name] = {level: float(np.mean(values == level)) for level in distinct}
        elif len(distinct) == 2:
            two_valued[name] = float(distinct[0]), float(distinct[1]), float(np.mean(values == distinct[1]))
    spread = {
        name: (float(transform(scale, values).mean()), float(transform(scale, values).std()))
        for name, scale, values in number_columns(spec, records)
    }
    return Design(
        spec,
        time_knots,
        hazard_knots(spec, events),
        levels,
        spread,
        n_causes=2 if (events.status == COMPETING).any() else 1,
        two_valued=two_valued,
        limits=limits,
        exact_events=bool((events.last_negative == events.exit_time)[events.status == PRIMARY].all()),
        event_names=(records.settings.primary_event, records.settings.competing_event),
    )


def histories_of(design: Design, records: Records) -> Histories:
    n, visits = len(records.patients.places.ids), records.measurements.values
    markers = []
    for marker in design.spec.markers:
        values = marker_numbers(marker, records)
        measured = ~np.isnan(values)
        present = _padding(records.owner[measured], n)
        time, value, trials = np.zeros((3, *present.shape))
        time[present], value[present] = (
            visits["time"][measured],
            transform(marker.transform, values[measured]),
        )
        trials[present] = visits[key(marker.trials)][measured] if marker.trials and measured.any() else 1
        below = np.zeros_like(present)
        below[present] = below_limit(records, marker.name)[measured]
        markers.append(
            MarkerData(marker, time, value, trials, present, below, design.time_basis(marker, time))
        )
    return Histories(*design.covariate_matrices(records.patients.values, n), tuple(markers))


def arrays_of(design: Design, records: Records) -> tuple[Histories, Events]:
    return histories_of(design, records), Events.of(records, with_tests=design.spec.tests_can_miss)
