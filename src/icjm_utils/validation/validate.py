"""Forecasts tested on a cohort: a fit's, any other model's, or a model's own by cross-validation."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import EVERYONE, Cohort, cohort_of, records_of
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import CENSORED, PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import Problems, collecting_warnings, quoted, require_number, warn
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.on_cohort import applied, is_followed
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.covariates import recorded
from icjm_utils.model.data import Events, Histories, histories_of, learn_design
from icjm_utils.model.spec import Spec, SpecLike, load_spec
from icjm_utils.runs import Seed, progress_bar
from icjm_utils.validation.request import Forecasts, Request, read_forecasts
from icjm_utils.validation.result import LEAST_SQUARES, Validation, regression_risk, scored
from icjm_utils.validation.weights import Weights, known_cases, outcomes_for, quiet_fit

FEWEST = 10  # cases and non-cases in a subgroup, and patients who are followed to a window's end
MOST_WEIGHT = 0.05  # one patient's share
SOME_FIT_FAILED = "; A FIT DID NOT CONVERGE"


def _comparators(histories: Histories, landmark: float, weights: Weights) -> dict[str, np.ndarray]:
    """A marker's latest value comes with the covariates that had shifted it."""
    known, now = histories.select(until=landmark + SAME_TIME), np.array([landmark + SAME_TIME])
    covariates = [known.covariates, *(data.shifts for data in known.markers)]
    columns = np.hstack([known.fixed, *(each.at(now)[:, 0] for each in covariates)])
    columns = np.hstack([columns, *(gap.value for gap in known.gaps), *(gap.present for gap in known.gaps)])
    risks = {"covariates": regression_risk(np.unique(columns, axis=1), weights)}
    for data in known.markers:
        latest = pd.Series(data.latest)
        latest = latest.fillna(latest.median() if latest.count() else 0).to_numpy()
        shifts = data.shifts.at(np.max(data.time * data.present, axis=1, initial=0, keepdims=True))[:, 0]
        risks[f"latest {data.marker.name}"] = regression_risk(np.column_stack([latest, shifts]), weights)
    return risks


def _reason_not_to_score(events: Events, weights: Weights, start: float, stop: float) -> str:
    """For a subgroup. It is empty if there is none."""
    if events.exit_time.max() < stop - SAME_TIME and (events.status == CENSORED).any():
        return (
            f"is followed only to year {events.exit_time.max():.4g}, and the window ends at year {stop:g}. "
            f"Shorten the window: after that year, even {quoted(EVERYONE)} rests on the other groups"
        )
    cases, others = weights.case.sum(), np.sum(weights.at_risk - weights.case)
    if min(cases, others) < FEWEST:
        return (
            f"has too few cases or non-cases from year {start:g}: {cases:.1f} and {others:.1f}, where "
            f"{FEWEST} of each are needed"
        )
    return ""


def _warn_if_few_last(group: str, events: Events, weights: Weights, stop: float) -> None:
    lasting = events.exit_time >= stop - SAME_TIME
    lost, heaviest = np.sum(~lasting & (events.status == CENSORED)), weights.at_risk.max()
    share = heaviest / weights.at_risk.sum()
    uneven = heaviest > FEWEST and share > MOST_WEIGHT
    if uneven or lasting.sum() < FEWEST <= lost:
        weight = f", and one has {share:.0%} of the weight" if uneven else ""
        warn(
            f"Of {quoted(group)}, only {lasting.sum():,} of {len(lasting):,} patients are followed to the "
            f"window's end, year {stop:g}{weight}. The measures "
            "rest on those few. Shorten the window."
        )


def _withhold(tables: dict[str, pd.DataFrame], only: str | None = None) -> None:
    for table in tables.values():
        if only is None or "measure" in table:
            rows = np.full(len(table), True) if only is None else (table.measure == only).to_numpy()
            table.loc[rows, table.columns.str.match("estimate|observed|lower|upper|difference")] = np.nan


def _withhold_what_is_undefined(
    tables: dict[str, pd.DataFrame], group: str, events: Events, start: float, stop: float
) -> None:
    if not ((events.status == PRIMARY) & (events.last_negative <= stop + SAME_TIME)).any():
        warn(
            f"No case was found that could lie between years {start:g} and {stop:g}, so there is no AUC, and "
            "the other measures rest on the weights alone. Take another landmark or a longer window."
        )
        _withhold(tables, "auc")
    elif len(undefined := tables["accuracy"].query("~(abs(estimate) < inf)").measure):
        warn(
            f"From year {start:g}, {' and '.join(undefined)} cannot be estimated for {quoted(group)}: the "
            "forecasts or the outcomes are all equal."
        )


def _validation(
    request: Request, forecasts: Forecasts, model: tuple[Spec, Histories] | None, label: str, converged: bool
) -> Validation:
    """`model` has the form of the one under test, and what its comparators know. A table brings neither."""
    spec, histories = model or (None, None)
    all_outcomes, local = outcomes_for(request, spec, forecasts)
    records, parts = records_of(request.cohort), []
    groups = {EVERYONE: np.ones(len(request.cohort), dtype=bool)} | request.groups
    for (start, risk), everyones in zip(forecasts.items(), all_outcomes, strict=True):
        stop = start + request.window
        for group, members in groups.items():
            if not len(who := np.flatnonzero(members & ~np.isnan(risk))):
                warn(f"Nobody of the group {quoted(group)} is followed at year {start:g}. It is not scored.")
                continue
            outcomes, events = everyones.take(who), Events.of(records).select(who)
            weights = outcomes.weights()
            others = _comparators(histories.select(who), start, weights) if histories else {}
            tables = scored({"model": risk[who]} | others, outcomes, request.rng)
            cases = weights.case.sum()
            known = known_cases(events, start, stop, any(fit.spec.tests_can_miss for fit in local)).sum()
            counts = {"followed": len(who), "at_risk": weights.at_risk.sum(), "cases": cases}
            counts["filled_in"] = max(1 - known / cases, 0) if cases else 0.0
            reason = "" if group == EVERYONE else _reason_not_to_score(events, weights, start, stop)
            if request.groups:
                counts |= {"too_few": bool(reason), "reason": reason}
            if reason:
                warn(f"The group {quoted(group)} {reason}. It gets no estimates.")
                _withhold(tables)
            else:
                _warn_if_few_last(group, events, weights, stop)
                _withhold_what_is_undefined(tables, group, events, start, stop)
            tables["landmarks"] = pd.DataFrame([counts])
            columns = {"patient_id": records.ids[who], "risk": risk[who]} | vars(weights)
            tables["forecasts"] = pd.DataFrame(columns).sort_values("patient_id")
            for table in tables.values():
                table.insert(0, "landmark", start)
                if request.groups:
                    table.insert(1, "group", group)
            parts.append(tables)
    stacked = {name: pd.concat([part[name] for part in parts], ignore_index=True) for name in parts[0]}
    stacked["accuracy"].attrs["note"] = LEAST_SQUARES
    if converged and not all(fit.converged for fit in local):  # otherwise the label says so already
        label, converged = label + SOME_FIT_FAILED, False
    return Validation(**stacked, window=request.window, label=label, converged=converged)


def _in_order(cohort: Cohort, table: pd.DataFrame) -> np.ndarray:
    return table.set_index("patient_id")["mean"].reindex(records_of(cohort).ids).to_numpy()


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
        Its weights are its own. A group with under 10 cases or non-cases, or that is not followed to the
        window's end, gets a warning and no estimates.
    **sampling
        Options of `fit_model` for the fit behind the weights.

    Returns
    -------
    Validation

    Raises
    ------
    InputError
        If the window passes the follow-up, an option is unknown, or the table or the weights do not suit the
        cohort.

    Warns
    -----
    DataWarning
        If few patients are followed to the window's end.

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
    request = Request.checked(cohort, landmarks, window, seed, weights, by, sampling)
    if isinstance(fit, pd.DataFrame) or hasattr(fit, "to_pandas"):  # the reader names the remedy
        request, forecasts = request.by_their_data(read_forecasts(fit, records_of(cohort), request.landmarks))
        label = f"{getattr(fit, 'attrs', {}).get('label', 'A table of forecasts')}; tested on {cohort.label}"
        return _validation(request, forecasts, None, label, True)
    request, _ = request.by_their_data({})
    cohort = request.cohort
    draws, records = applied(draws_of(fit), cohort, outcomes=False)
    histories, progress = histories_of(draws.design, records), sampling.get("progress", True)
    predict = partial(fit.predict_cohort, cohort, window=request.window, seed=request.rng, progress=progress)
    forecasts = {landmark: _in_order(cohort, predict(landmark)) for landmark in request.landmarks}
    label = f"{fit.label}; tested on {cohort.label}"
    return _validation(request, forecasts, (fit.spec, histories), label, fit.converged)


def _draw_folds(records: Records, spec: Spec | None, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Dealt out within status and levels. A level that no other fold has is never held out, and is -1."""
    columns = {key(entry.column): recorded(entry, records) for entry in (spec.covariates if spec else ())}
    labels = {name: rows for name, rows in columns.items() if rows.values.dtype == object}
    last = {name: pd.Series(rows.values).groupby(rows.owner).last() for name, rows in labels.items()}
    patients = pd.DataFrame(last | {"status": records.patients.values["status"]})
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


def in_folds(
    model: Fit | Spec, records: Records, folds: int, rng: np.random.Generator, sampling: dict[str, Any]
) -> Iterator[tuple[Fit, np.ndarray, np.ndarray]]:
    """For each fold: the given fit or one to the other patients, their places, and the fold's."""
    require_number("folds", folds, 2, min(len(records.ids), 100), whole=True)
    fold = _draw_folds(records, None if isinstance(model, Fit) else model, folds, rng)
    for number in progress_bar("Folds", folds, sampling.get("progress", True), iterable=range(folds)):
        others, name = np.flatnonzero(fold != number), f"The fit without fold {number + 1}"
        if not isinstance(fit := model, Fit):
            fit = quiet_fit(cohort_of(records.take(others)), fit, rng, sampling | {"progress": False}, name)
        yield fit, others, np.flatnonzero(fold == number)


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
        Options of `fit_model` for every fit.

    Returns
    -------
    Validation

    Raises
    ------
    InputError
        If the model cannot be fitted, the window passes the follow-up, or the weights do not suit the cohort.
    """
    Problems.raise_from(check_for_fitting, spec := load_spec(spec), records_of(cohort))
    request, _ = Request.checked(cohort, landmarks, window, seed, weights, by, sampling).by_their_data({})
    cohort, records, converged = request.cohort, records_of(request.cohort), True
    parts: dict[float, list[pd.DataFrame]] = {time: [] for time in request.landmarks}
    for fit, _, who in in_folds(spec, records, folds, request.rng, sampling):
        converged, held = converged and fit.converged, cohort_of(records.take(who))
        for time in [time for time in parts if is_followed(records, time)[who].any()]:
            with collecting_warnings():  # said above, or of one fold only
                table = fit.predict_cohort(held, time, request.window, request.rng, progress=False)
            parts[time].append(table)
    forecasts = {time: _in_order(cohort, pd.concat(tables)) for time, tables in parts.items()}
    histories = histories_of(learn_design(spec, records), records)
    label = f"{cohort.label}, {folds}-fold cross-validation" + ("" if converged else SOME_FIT_FAILED)
    return _validation(request, forecasts, (spec, histories), label, converged)
