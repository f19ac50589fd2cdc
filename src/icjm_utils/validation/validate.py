"""Forecasts tested on a cohort: a fit's, any other model's, or a model's own by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of, subset
from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.settings import PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME, checked_time, checked_times
from icjm_utils.errors import (
    InputError,
    Problems,
    Seed,
    collecting_warnings,
    generator,
    one_of,
    quoted,
    require_number,
    warn,
)
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.on_cohort import checked_records, followed_at, is_followed
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.covariates import recorded
from icjm_utils.model.data import Events, Histories, arrays_of, histories_of, learn_design
from icjm_utils.model.spec import Spec
from icjm_utils.model.spec_file import SpecLike, load_spec
from icjm_utils.prediction.effects import Points
from icjm_utils.validation.accuracy import regression_risk
from icjm_utils.validation.forecast_table import read_forecasts
from icjm_utils.validation.outcomes import Censored, Outcomes, Weights, known_cases, model_weights
from icjm_utils.validation.result import Validation, scored
from icjm_utils.validation.weights_fit import fit_for_weights, forecasts_as_marker, quiet_fit

WEIGHT_DRAWS, WEIGHT_POINTS = 32, 32
MOST_LANDMARKS = MOST_GROUPS = 20
FEWEST_CASES = 10  # and non-cases, in a subgroup
EVERYONE = "everyone"

type Forecasts = dict[float, np.ndarray]  # by landmark, in the cohort's order, with NaN for those not scored


@dataclass(frozen=True)
class _Request:
    """What is to be scored, checked before anything is fitted."""

    cohort: Cohort
    landmarks: list[float]
    window: float
    weights: str | Spec
    groups: dict[str, np.ndarray]

    @classmethod
    def checked(cls, cohort: Cohort, landmarks: Any, window: Any, weights: Any, by: str | None) -> "_Request":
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
        if weights == "censoring" and (open_times := np.sum((events.status == PRIMARY) & ~events.exact)):
            raise InputError(
                f"weights='censoring' needs exactly observed events, and {open_times:,} are "
                "interval-censored. Use weights='model', or a model file."
            )
        if isinstance(weights, str) and weights.isalpha() and weights not in ("model", "censoring"):
            raise InputError(
                f"weights is {quoted(weights)}. {one_of(weights, ['model', 'censoring', 'a model file'])}"
            )
        weights = weights if weights in ("model", "censoring") else load_spec(weights)
        return cls(cohort, times, window, weights, _groups(cohort, by))


def _groups(cohort: Cohort, by: str | None) -> dict[str, np.ndarray]:
    groups, patients = {EVERYONE: np.ones(len(cohort), dtype=bool)}, cohort.patients
    if by is None:
        return groups
    if (name := records_of(cohort).settings.name_of(by)) not in patients:
        raise InputError(
            f"by is {quoted(by)}, which is no column of the patients. {one_of(by, list(patients)[4:])}"
        )
    if (count := patients[name].nunique()) > MOST_GROUPS:
        raise InputError(
            f"by is {quoted(by)}, which has {count:,} values. Group them into at most {MOST_GROUPS}."
        )
    levels = patients[name].map(as_text).replace({"": "(missing)", EVERYONE: f"{by}: {EVERYONE}"})
    return groups | {
        level: (levels == level).to_numpy() for level in levels[patients[name].sort_values().index].unique()
    }


def _comparators(histories: Histories, landmark: float, weights: Weights) -> dict[str, np.ndarray]:
    """A marker's latest value comes with the covariates that had shifted it."""
    known, now = histories.select(until=landmark + SAME_TIME), np.array([landmark + SAME_TIME])
    covariates = [known.covariates, *(data.shifts for data in known.markers)]
    columns = np.hstack([known.fixed, *(each.at(now)[:, 0] for each in covariates)])
    risks = {"covariates": regression_risk(np.unique(columns, axis=1), weights)}
    for data in known.markers:
        values = np.where(data.present, data.value / data.trials.clip(1), np.nan)
        latest = (
            pd.DataFrame(np.column_stack([np.full(len(values), np.nan), values])).ffill(axis=1).iloc[:, -1]
        )
        latest = latest.fillna(latest.median() if latest.count() else 0).to_numpy()
        shifts = data.shifts.at(np.max(data.time * data.present, axis=1, initial=0, keepdims=True))[:, 0]
        risks[f"latest {data.marker.name}"] = regression_risk(np.column_stack([latest, shifts]), weights)
    return risks


def _outcomes(
    request: _Request,
    spec: Spec | None,
    forecasts: Forecasts,
    rng: np.random.Generator,
    sampling: dict[str, Any],
) -> tuple[Sequence[Outcomes], Fit | None]:
    """Every patient's at each landmark, and the fit that filled them in."""
    cohort, windows = request.cohort, [(start, start + request.window) for start in forecasts]
    if request.weights == "censoring":
        return [Censored(Events.of(records_of(cohort)), stop) for _, stop in windows], None
    spec = request.weights if isinstance(request.weights, Spec) else spec
    if spec is None:
        cohort, spec = forecasts_as_marker(cohort, forecasts)
    local = fit_for_weights(cohort, spec, rng, sampling)
    parameters = draws_of(local).thin(WEIGHT_DRAWS)
    histories, events = arrays_of(parameters.design, checked_records(parameters.design, cohort))
    points = Points.draw(parameters, WEIGHT_POINTS, rng)
    return model_weights(parameters, histories, events, windows, points), local


def _withhold(tables: dict[str, pd.DataFrame], only: str | None = None) -> None:
    for table in tables.values():
        if only is None or "measure" in table:
            rows = np.full(len(table), True) if only is None else (table.measure == only).to_numpy()
            table.loc[rows, table.columns.str.match("estimate|observed|lower|upper|difference")] = np.nan


def _validation(
    request: _Request,
    forecasts: Forecasts,
    spec: Spec | None,
    histories: Histories | None,
    label: str,
    converged: bool,
    rng: np.random.Generator,
    sampling: dict[str, Any],
) -> Validation:
    """`spec` is the form of the model under test, and `histories` are what its comparators know."""
    all_outcomes, local = _outcomes(request, spec, forecasts, rng, sampling)
    records, parts = records_of(request.cohort), []
    for (start, risk), everyones in zip(forecasts.items(), all_outcomes, strict=True):
        stop = start + request.window
        for group, members in request.groups.items():
            if not len(who := np.flatnonzero(members & ~np.isnan(risk))):
                warn(
                    f"Nobody of the group {quoted(group)} is followed at year {start:g}, so it is not scored."
                )
                continue
            outcomes, events = everyones.take(who), Events.of(records).select(who)
            weights = outcomes.weights()
            others = _comparators(histories.select(who), start, weights) if histories else {}
            tables = scored({"model": risk[who]} | others, outcomes, rng)
            at_risk, cases = weights.at_risk.sum(), weights.case.sum()
            known = known_cases(events, start, stop, local is not None and local.spec.tests_can_miss).sum()
            counts = {"followed": len(who), "at_risk": at_risk, "cases": cases}
            counts["filled_in"] = max(1 - known / cases, 0) if cases else 0.0
            if len(request.groups) > 1:
                counts["too_few"] = group != EVERYONE and min(cases, at_risk - cases) < FEWEST_CASES
            if counts.get("too_few"):
                warn(
                    f"The group {quoted(group)} has too few cases or non-cases from year {start:g}: "
                    f"{cases:.1f} and {at_risk - cases:.1f}, where {FEWEST_CASES} of each are needed. It "
                    "gets no estimates."
                )
                _withhold(tables)
            elif not ((events.status == PRIMARY) & (events.last_negative <= stop + SAME_TIME)).any():
                warn(
                    f"No case was found that could lie between years {start:g} and {stop:g}, so there is no "
                    "AUC, and the other measures rest on the weights alone. Take another landmark or a "
                    "longer window."
                )
                _withhold(tables, "auc")
            elif len(undefined := tables["accuracy"].query("~(abs(estimate) < inf)").measure):
                warn(
                    f"From year {start:g}, {' and '.join(undefined)} cannot be estimated for "
                    f"{quoted(group)}: the forecasts or the outcomes are all equal."
                )
            tables["landmarks"] = pd.DataFrame([counts])
            ids = records.patients.places.ids[who]
            tables["forecasts"] = pd.DataFrame({"patient_id": ids, "risk": risk[who]} | vars(weights))
            for table in tables.values():
                table.insert(0, "landmark", start)
                if len(request.groups) > 1:
                    table.insert(1, "group", group)
            parts.append(tables)
    stacked = {name: pd.concat([part[name] for part in parts], ignore_index=True) for name in parts[0]}
    converged = converged and (local is None or local.converged)
    flag = "" if converged or "NOT CONVERGED" in label else "; A FIT DID NOT CONVERGE"
    return Validation(**stacked, window=request.window, label=label + flag, converged=converged)


def _in_order(cohort: Cohort, table: pd.DataFrame) -> np.ndarray:
    return table.set_index("patient_id")["mean"].reindex(records_of(cohort).patients.places.ids).to_numpy()


def validate(
    fit: Fit | pd.DataFrame,
    cohort: Cohort,
    landmarks: Sequence[float],
    window: float,
    seed: Seed = None,
    *,
    weights: SpecLike = "model",
    by: str | None = None,
    **sampling: Any,
) -> Validation:
    """Score forecasts made at each landmark against what happened within the window.

    A forecast is the chance that the primary event comes within the window and before the competing one, for
    a patient who has had neither. A patient who joined late counts only at landmarks from then on.

    Parameters
    ----------
    fit : Fit or DataFrame
        A fit that has not seen the cohort. Or any model's forecasts, with the columns `patient_id`,
        `landmark` (years) and `mean` (from 0 to 1), and a row for everyone still followed at each landmark.
    cohort : Cohort
        For a table of forecasts it needs no markers.
    landmarks : array_like
        Years since entry, at most 20.
    window : float
        The years after each landmark. It must end within the cohort's follow-up.
    seed : int, optional
        For the random numbers.
    weights : "model", "censoring", path or dict, default "model"
        How outcomes that the records leave open are counted. "model" fills them in from a new fit to this
        cohort, of the same form as `fit`; for a table, the forecast itself is that fit's marker. A model
        file or dict gives that fit another form. "censoring" weights by the inverse chance of staying
        uncensored, and needs exactly observed events.
    by : str, optional
        A column of the patients, with at most 20 values. Each is scored as a `group`, beside "everyone".
        A group with under 10 cases or non-cases gets a warning and no estimates.
    **sampling
        Options of `fit_model` for the fit behind the weights, whose `draws` are "auto" unless given.

    Returns
    -------
    Validation

    Raises
    ------
    InputError
        If the window passes the follow-up, or the table or the weights do not suit the cohort.

    Examples
    --------
    >>> patients = pd.DataFrame({"patient_id": list("abcd"), "exit_time": [1, 2, 4, 4]})
    >>> patients["status"] = [1, 1, 0, 0]
    >>> cohort = icjm.Cohort(patients, None, exact_events=True)
    >>> forecasts = patients.assign(landmark=0, mean=[0.8, 0.3, 0.4, 0.1])
    >>> result = icjm.validate(forecasts, cohort, [0], 3, seed=1, weights="censoring")
    >>> result.accuracy.query("measure == 'auc'").estimate.tolist()
    [0.75]
    """
    request, rng = _Request.checked(cohort, landmarks, window, weights, by), generator(seed)
    if isinstance(fit, pd.DataFrame):
        forecasts = read_forecasts(fit, records_of(cohort), request.landmarks)
        label = f"{fit.attrs.get('label', 'A table of forecasts')}; tested on {cohort.label}"
        return _validation(request, forecasts, None, None, label, True, rng, sampling)
    design, progress = draws_of(fit).design, sampling.get("progress", True)
    histories = histories_of(design, checked_records(design, cohort, outcomes=False))
    forecasts = {
        landmark: _in_order(
            cohort, fit.predict_cohort(cohort, landmark, request.window, rng, progress=progress)
        )
        for landmark in request.landmarks
    }
    label = f"{fit.label}; tested on {cohort.label}"
    return _validation(request, forecasts, fit.spec, histories, label, fit.converged, rng, sampling)


def _folds(cohort: Cohort, spec: Spec, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Dealt out within status and levels. A level that no other fold has is never held out, and is -1."""
    columns = {key(entry.column): recorded(entry, records_of(cohort)) for entry in spec.covariates}
    labels = {name: rows for name, rows in columns.items() if rows.values.dtype == object}
    last = {name: pd.Series(rows.values).groupby(rows.owner).last() for name, rows in labels.items()}
    patients = pd.DataFrame(last | {"status": cohort.patients.status})
    order = patients.sample(frac=1, random_state=rng).sort_values(list(patients), kind="stable").index
    fold = np.empty(len(patients), dtype=int)
    fold[order] = np.arange(len(patients)) % folds
    for rows in labels.values():
        fold[rows.owner[pd.Series(fold[rows.owner]).groupby(rows.values).transform("nunique") == 1]] = -1
    if kept := int(np.sum(fold < 0)):
        warn(
            f"{kept} of the patients have a level that the other folds lack. They are fitted and not scored."
        )
    return fold


def cross_validate(
    cohort: Cohort,
    spec: SpecLike,
    landmarks: Sequence[float],
    window: float,
    folds: int = 5,
    seed: Seed = None,
    *,
    weights: SpecLike = "model",
    by: str | None = None,
    **sampling: Any,
) -> Validation:
    """As `validate`, with each patient forecast by a fit to the other folds.

    The intervals hold those fits fixed, so they leave out how much a refit would vary.

    Parameters
    ----------
    cohort : Cohort
        From `read_cohort` or `Cohort`.
    spec : str, path, dict or model
        Whatever `load_spec` takes.
    landmarks : array_like
        Years since entry, at most 20.
    window : float
        The years after each landmark. It must end within the cohort's follow-up.
    folds : int, default 5
        The number of parts, each balanced in status and levels.
    seed : int, optional
        For the random numbers.
    weights : "model", "censoring", path or dict, default "model"
        How outcomes that the records leave open are counted: from a fit of `spec` to the whole cohort, by
        inverse-censoring weights if events are seen exactly, or from a fit of another model.
    by : str, optional
        A column of the patients, each value of which is scored as a `group` beside "everyone".
    **sampling
        Options of `fit_model` for every fit, whose `draws` are "auto" unless given.

    Returns
    -------
    Validation

    Raises
    ------
    InputError
        If the model cannot be fitted, the window passes the follow-up, or the weights do not suit the cohort.
    """
    spec, problems, rng, records = load_spec(spec), Problems(), generator(seed), records_of(cohort)
    check_for_fitting(spec, records, problems)
    problems.raise_any()
    require_number("folds", folds, 2, min(len(cohort), 100), whole=True)
    request = _Request.checked(cohort, landmarks, window, weights, by)
    parts: dict[float, list[pd.DataFrame]] = {time: [] for time in request.landmarks}
    patients, converged = cohort.patients, True
    fold = _folds(cohort, spec, folds, rng)
    for number in range(folds):
        training, held = (
            subset(cohort, patients.patient_id[where]) for where in (fold != number, fold == number)
        )
        fit = quiet_fit(training, spec, rng, sampling, f"The fit without fold {number + 1}")
        converged = converged and fit.converged
        for landmark in [time for time in parts if is_followed(records_of(held), time).any()]:
            with collecting_warnings():  # said above, or of one fold only
                parts[landmark].append(
                    fit.predict_cohort(held, landmark, request.window, rng, progress=False)
                )
    forecasts = {time: _in_order(cohort, pd.concat(tables)) for time, tables in parts.items()}
    histories = histories_of(learn_design(spec, records), records)
    label = f"{cohort.label}, {folds}-fold cross-validation"
    return _validation(request, forecasts, spec, histories, label, converged, rng, sampling)
