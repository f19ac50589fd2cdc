"""The patients whom a model does not describe, each with the reason in a nurse's words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icjm_utils.cohort.cells import as_text, each
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.outcomes import yes_or_no
from icjm_utils.cohort.records import POSITIVE, Records
from icjm_utils.cohort.settings import BELOW_LIMIT, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.model.checks import below_limit, marker_numbers, marker_trials, number_columns
from icjm_utils.model.covariates import Recorded
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.data_warnings import is_far_outside
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, distribution
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import Marker, Spec
from icjm_utils.prediction.effects import Forecaster

EXPECTED_RANGE = 0.99
CHECK_DRAWS, CHECK_POINTS = 4, 128


class Readings(NamedTuple):
    """One patient's values of a marker, in order of time."""

    marker: Marker
    time: np.ndarray
    value: np.ndarray
    trials: np.ndarray
    below: np.ndarray

    def said(self, place: int = -1) -> str:
        """As it was recorded."""
        if self.marker.family == "binomial" and not self.marker.trials:
            return "yes" if self.value[place] else "no"
        out_of = f" of {self.trials[place]:g}" if self.marker.trials else ""
        return f"{'under ' * bool(self.below[place])}{self.value[place]:.7g}{out_of}"


def readings_of(marker: Marker, records: Records) -> list[Readings]:
    values = marker_numbers(marker, records)
    rows = ~np.isnan(values)
    cuts = np.searchsorted(records.owner[rows], np.arange(1, len(records.ids)))
    time, below = records.measurements.values["time"], below_limit(records, marker.name)
    columns = time, values, marker_trials(marker, records), below
    by_patient = (np.split(each[rows], cuts) for each in columns)
    return [Readings(marker, *own) for own in zip(*by_patient, strict=True)]


def _is_latest(data: MarkerData) -> np.ndarray:
    return data.present & (data.present.cumsum(axis=1) == data.present.sum(axis=1, keepdims=True))


def unexpected(
    parameters: Parameters, histories: Histories, events: Events, rng: np.random.Generator
) -> np.ndarray:
    """Whether each marker's latest value is above (1) or below (-1) the range that his other records give it.

    The t errors would take such a value for an outlier, and so hardly move his risk. Shape (n, markers).
    """
    parameters, found = parameters.thin(CHECK_DRAWS), np.zeros((len(histories), len(histories.markers)))
    earlier = tuple(replace(data, present=data.present & ~_is_latest(data)) for data in histories.markers)
    forecaster, tail = Forecaster.of(parameters, CHECK_POINTS, rng), (1 - EXPECTED_RANGE) / 2
    for some, particles in forecaster.in_batches(replace(histories, markers=earlier), events):
        for number, data in enumerate(histories.select(some).markers):
            latest, block = _is_latest(data), parameters.design.blocks[number]
            who = np.flatnonzero(latest.any(axis=1))
            level = np.einsum("nq,ndqm->ndm", data.basis[latest], particles.coefficients[who, :, block])
            values = {name: getattr(data, name)[latest, None, None] for name in ("value", "trials", "below")}
            last = replace(data, **values)
            chances = distribution(last, parameters.scale(data.marker.name)[:, None], level)
            under, up_to = np.vecdot(chances, particles.weights[who]).mean(axis=-1)
            found[some.start + who, number] = 1 * (under > 1 - tail) - (up_to < tail)
    return found


def far_outside(design: Design, day: OnDay) -> Iterator[tuple[int, str]]:
    for name, scale, rows in number_columns(design.spec, day.records):
        far = rows.take(is_far_outside(design, name, scale, rows.values))
        for patient, time, value in zip(*far, strict=True):
            when = f" ({day.said(patient, time)})" if name in day.records.measurements.values else ""
            doubt = f"His {name} of {value:.7g}{when} is far outside the data that the model learnt from"
            yield patient, doubt


def unknown_changes(spec: Spec, day: OnDay) -> Iterator[tuple[int, str]]:
    """In the yes/no columns of the measurements that the model lacks, such as a drug."""
    records, time = day.records, day.records.measurements.values["time"]
    used = {key(name) for marker in spec.markers for name in (marker.name, marker.trials)}
    used |= {"patient_id", "time", *(key(entry.column) for entry in spec.covariates if entry.changes)}
    first_time = np.full(len(day.now), np.inf)
    np.minimum.at(first_time, records.owner, time.clip(0))
    for name, written in records.measurements.values.items():
        is_used = name in used or name.endswith(BELOW_LIMIT)
        if is_used or np.isinf(values := each(written, yes_or_no, float)).any():
            continue
        rows, texts = Recorded(records.owner, time, values).take(given := ~np.isnan(values)), written[given]
        started = rows.is_first & (rows.values == 1) & (rows.time > first_time[rows.owner] + SAME_TIME)
        for row in np.flatnonzero((rows.is_change & (rows.time > 0)) | started):
            change = f"changed to {as_text(texts[row])} on {day.said(rows.owner[row], rows.time[row])}"
            yield rows.owner[row], f"His {name} {change}, which the model does not allow for"


def unanswered_scans(day: OnDay, test: str) -> Iterator[tuple[int, str]]:
    if scans := day.records.scans:
        suspicious = scans.latest(len(day.now), POSITIVE)
        unanswered = suspicious > np.fmax(day.last_negative, day.awaited) + SAME_TIME
        for patient in np.flatnonzero(unanswered).tolist():
            when = day.said(patient, suspicious[patient])
            yield patient, f"His scan of {when} was suspicious, and he has had no {test} since"
