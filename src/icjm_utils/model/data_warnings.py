"""What a model can be given, but the user should hear about. No note names a patient: notes are shared."""

from collections.abc import Iterator

import numpy as np

from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import counted, quoted, warn
from icjm_utils.model.checks import number_columns
from icjm_utils.model.covariates import UNKNOWN, recorded, share_missing
from icjm_utils.model.data import Histories
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, transform, untransform

FAR_OUTSIDE_SDS = 5
LONGEST_UNOBSERVED = 0.1  # years, which a forecast may cross without a warning
MOST_TIED = 0.4  # the share of a continuous marker's values that may be equal


def _time_terms(data: MarkerData) -> Iterator[str]:
    marker, terms = data.marker, data.marker.time_terms
    distinct = len(np.unique(data.time[data.present].round(6)))
    moved = np.diff(data.time, axis=1, prepend=-1.0) > 0
    most = int((moved & data.present).sum(axis=1).max())
    if distinct <= terms:
        yield (
            f"{marker.name} is measured at only {counted(distinct, 'distinct time')}, which cannot "
            f"support its {counted(terms, 'time term')}: the priors decide its course. "
            "Lower its `degree` or `df`."
        )
    elif marker.random_time and most <= terms:
        yield (
            f"No patient has {marker.name} at more than {counted(most, 'time')}, which cannot support "
            f"{terms + 1} random effects. Lower its `degree` or `df`, or set `random: false` under `time`."
        )


def _tied_values(data: MarkerData) -> Iterator[str]:
    values, counts = np.unique(data.value[data.present & ~data.below], return_counts=True)
    if data.marker.continuous and (share := counts.max(initial=0) / data.present.sum()) > MOST_TIED:
        tied = untransform(data.marker.transform, values[counts.argmax()])
        yield (
            f"{share:.0%} of the values of {data.marker.name} are tied at {tied:.6g}, which a continuous "
            "marker's errors cannot explain. If that is a detection limit, write those values as "
            f"<{tied:.6g}. Otherwise model the marker as yes/no or as a count."
        )


def _levels_without_events(design: Design, records: Records) -> Iterator[str]:
    status = records.patients.values["status"]
    for k, name in enumerate(design.event_names[: design.n_causes]):
        for covariate in design.spec.hazard_covariates_by_cause[k]:
            column, rows = key(covariate.column), recorded(covariate, records)
            levels = list(design.levels.get(column, ())) or design.two_valued.get(column, ())[:2]
            for level in levels:
                if not (status[rows.owner[rows.values == level]] == k + 1).any():
                    yield (
                        f"The level {quoted(level)} of {column} has no events of the {design.causes[k]} "
                        f"cause ({name}), so the prior decides its hazard ratio. Merge it with another "
                        "level, leave the covariate out of that cause, or narrow `hazard_ratio_sd`."
                    )


def notes_on_gaps(design: Design, records: Records) -> Iterator[str]:
    for name, covariate in {key(entry.column): entry for entry in design.spec.hazard_covariates}.items():
        if count := round(len(records.ids) * (share := share_missing(covariate, records))):
            whom = f" for {count:,} of {len(records.ids):,} patients ({share:.0%})" * (len(records.ids) > 1)
            if UNKNOWN in design.levels.get(name, ()):
                yield f"{name} is missing{whom}, and is taken as the level {UNKNOWN!r}."
            else:
                yield (
                    f"{name} is missing{whom}, and is integrated over. That takes it to be normal, and "
                    "missing at random: why it is missing may depend on what was recorded, but not on its "
                    "own value."
                )


def notes_on_fitting(design: Design, records: Records, histories: Histories) -> Iterator[str]:
    """What in the data could keep a fit from converging, or leave it to the priors."""
    for data in histories.markers:
        yield from _time_terms(data)
        yield from _tied_values(data)
    yield from _levels_without_events(design, records)


def is_far_outside(design: Design, name: str, scale: str, values: np.ndarray) -> np.ndarray:
    if name in design.two_valued:
        low, high, _ = design.two_valued[name]
        return np.abs(values - (low + high) / 2) > high - low
    mean, sd = design.spread[name]
    return np.abs(transform(scale, values) - mean) > FAR_OUTSIDE_SDS * sd


def warn_if_far_outside(design: Design, records: Records) -> None:
    """Of one patient, by his furthest value; of a cohort, by its median, since every cohort has outliers."""
    far = []
    for name, scale, (_, _, values) in number_columns(design.spec, records):
        if len(values) and len(records.ids) > 1:
            values = np.median(values, keepdims=True)
        if is_far_outside(design, name, scale, values).any():
            distance = np.abs(transform(scale, values) - design.spread[name][0])
            far.append(f"{name} = {values[distance.argmax()]:g}")
    if far:
        warn(
            f"Far outside the training data (over {FAR_OUTSIDE_SDS} SD from its mean): {', '.join(far)}. "
            "Check the units; the forecast is an extrapolation."
        )


def warn_of_doubts(design: Design, records: Records) -> None:
    """Of patients who are to be forecast."""
    warn_if_far_outside(design, records)
    for note in notes_on_gaps(design, records):
        warn(note)


def warn_if_first_recorded_later(design: Design, records: Records, who: np.ndarray, landmark: float) -> None:
    for name, covariate in {entry.column: entry for entry in design.spec.covariates if entry.changes}.items():
        rows = recorded(covariate, records)
        if later := int(np.sum(rows.time[rows.is_first][who] > landmark + SAME_TIME)):
            warn(
                f"The first value of {name} comes after the landmark {landmark:g} for "
                f"{counted(later, 'patient')}, and is taken to hold from entry. Add their values at entry."
            )


def warn_if_unobserved(design: Design, start: float, time: float) -> None:
    """Of a forecast from `start` to `time`, over years that the training data do not cover."""
    for first, last in design.unobserved:
        if min(last, time) - max(first, start) > LONGEST_UNOBSERVED:
            warn(
                f"Nobody in the training cohort was observed from year {first:.3g} to {last:.3g}, as its "
                "patients joined later. The hazard there is an extrapolation, so forecast from a later test."
            )
    if time > (last := design.hazard_knots[-1]):
        warn(
            f"Year {time:g} is past the last knot ({last:.4g}), where the training data end. "
            "The baseline hazard is held at its last value."
        )
