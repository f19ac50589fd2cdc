"""What a validation is asked to score, checked before anything is fitted."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, cohort_of, groups_of, records_of
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import PRIMARY, Settings
from icjm_utils.cohort.table import Reader
from icjm_utils.cohort.times import SAME_TIME, checked_time, checked_times
from icjm_utils.errors import InputError, counted, one_of, quoted, type_name
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.on_cohort import followed_at
from icjm_utils.model.data import Events
from icjm_utils.model.spec import Spec, load_spec
from icjm_utils.runs import Seed, generator

MOST_LANDMARKS = 20
SAMPLING_OPTIONS = list(inspect.signature(fit_model).parameters)[3:]

type Forecasts = dict[float, np.ndarray]  # by landmark, in the cohort's order, with NaN for those not scored
SOURCE = "forecasts"


def require_sampling_options(sampling: Mapping[str, Any], others: list[str]) -> None:
    for name in sorted(sampling.keys() - SAMPLING_OPTIONS):
        choices = one_of(name, [*others, *SAMPLING_OPTIONS])
        raise InputError(f"{name} is not an option of a validation. {choices}")


def _checked_weights(weights: Any, events: Events) -> str | Spec:
    if not isinstance(weights, str | PathLike | Mapping | Spec):
        raise InputError(
            f"weights is a {type_name(weights)}, but it says how open outcomes are counted: give 'model', "
            "'censoring' or a model file. Patients cannot be given weights of their own."
        )
    if weights == "censoring" and (open_times := np.sum((events.status == PRIMARY) & ~events.exact)):
        raise InputError(
            f"weights='censoring' needs exactly observed events, and {open_times:,} are "
            "interval-censored. Use weights='model', or a model file."
        )
    if weights in ("model", "censoring"):
        return str(weights)
    if isinstance(weights, str) and weights.isalpha():
        choices = one_of(weights, ["model", "censoring", "a model file"])
        raise InputError(f"weights is {quoted(weights)}. {choices}")
    return load_spec(weights)


@dataclass(frozen=True)
class Request:
    cohort: Cohort
    landmarks: list[float]
    window: float
    weights: str | Spec
    by: str | None
    groups: dict[str, np.ndarray]
    sampling: dict[str, Any]
    rng: np.random.Generator

    @classmethod
    def checked(
        cls, cohort: Cohort, landmarks: Any, window: Any, seed: Seed, weights: Any, by: Any, sampling: Any
    ) -> Self:
        require_sampling_options(sampling, ["weights", "by"])
        times = np.unique(checked_times("landmarks", landmarks)).tolist()
        window = checked_time("window", window, 1e-3)
        if len(times) > MOST_LANDMARKS:
            raise InputError(f"landmarks has {len(times)} times. Give at most {MOST_LANDMARKS}.")
        for landmark in times:
            followed_at(records_of(cohort), landmark)
        events = Events.of(records_of(cohort))
        if times[-1] + window > (last := events.exit_time.max()) + SAME_TIME:
            raise InputError(
                f"The window ends at year {times[-1] + window:g}, after the follow-up: the last exit is at "
                f"year {last:.4g}. Nothing is known of later events. Shorten the window, or take an earlier "
                "landmark."
            )
        weights = _checked_weights(weights, events)
        return cls(cohort, times, window, weights, by, groups_of(cohort, by), sampling, generator(seed))

    def by_their_data(self, forecasts: Forecasts) -> tuple[Self, Forecasts]:
        """With the patients in an order that their ids do not decide, since random numbers go by position."""
        records = records_of(self.cohort)
        order = records.by_their_data(*forecasts.values(), *Events.of(records).outcomes)
        groups = {name: members[order] for name, members in self.groups.items()}
        request = replace(self, cohort=cohort_of(records.take(order)), groups=groups)
        return request, {landmark: risk[order] for landmark, risk in forecasts.items()}


def read_forecasts(frame: pd.DataFrame, records: Records, landmarks: list[float]) -> dict[float, np.ndarray]:
    """At each landmark, every patient's forecast in the cohort's order. It is NaN if he had left by then."""
    table = Reader(Settings()).from_frame(SOURCE, frame)
    ids, problems = pd.Index(records.ids), table.problems
    if not table.require("patient_id", "landmark", "mean"):
        problems.raise_any()
    time, risk = table.finite("landmark"), table.finite("mean")
    owner = ids.get_indexer(table.places.ids)
    remedy = "Correct the id (ids are text: 007 is not 7), or drop the row."
    table.report(owner < 0, "patient_id", "this id is unknown in the cohort", remedy)
    if ((risk > 1) & (risk <= 100)).any():
        fault = f"it goes up to {np.nanmax(risk):g}, so it seems to hold percentages"
        problems.add(SOURCE, fault, "Divide by 100, to give chances from 0 to 1.", column="mean")
    table.report((risk < 0) | (risk > 100), "mean", "{} is not a chance", "Give one from 0 to 1.")
    forecasts = {}
    for landmark in landmarks:
        own, followed = (np.abs(time - landmark) <= SAME_TIME) & (owner >= 0), followed_at(records, landmark)
        repeated = own & pd.Series(np.where(own, owner, -1)).duplicated(keep=False).to_numpy()
        fault = f"this patient is repeated at the landmark {landmark:g}"
        table.report(repeated, "patient_id", fault, "Give one row for each patient and landmark.")
        given = pd.Series(risk[own]).groupby(owner[own]).first()
        forecasts[landmark] = given.reindex(followed).reindex(range(len(ids))).to_numpy()
        if not own.any():
            fault = (
                f"there is no row for the landmark {landmark:g}, only for {quoted(np.unique(time).tolist())}"
            )
            problems.add(SOURCE, fault, "Add its forecasts, with the landmark in years, or leave it out.")
        elif len(lacking := ids[followed[np.isnan(forecasts[landmark][followed])]]):
            fault = (
                f"the forecast at the landmark {landmark:g} is missing for "
                f"{counted(len(lacking), 'patient')} still followed then ({quoted(list(lacking))})"
            )
            problems.add(SOURCE, fault, "Add them, or leave those patients out of the cohort.")
    problems.raise_any()
    return forecasts
