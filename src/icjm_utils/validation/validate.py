"""A fit's forecasts tested on a cohort: one that it has not seen, or its own by cross-validation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, records_of, subset
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import PRIMARY, key
from icjm_utils.errors import ConvergenceWarning, InputError, Problems, Seed, generator, require_number, warn
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.on_cohort import checked_records, followed_at
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.data import Histories, arrays_of
from icjm_utils.model.spec import Covariate, Priors, Spec
from icjm_utils.model.spec_file import SpecLike, load_spec
from icjm_utils.prediction.effects import Points
from icjm_utils.prediction.forecast import checked_times
from icjm_utils.validation.accuracy import MEASURES, Scorer, regression_risk, resamples, with_limits
from icjm_utils.validation.outcomes import Weights, known_cases, model_weights

WEIGHT_DRAWS, WEIGHT_POINTS = 32, 32
MOST_FITTED = 3000  # patients in the fit behind the weights, whose uncertainty the intervals include
MOST_LANDMARKS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Made by `validate` or `cross_validate`. Intervals are 95%.

    - `accuracy`: each `measure` of the model's forecasts at each `landmark`.
    - `comparators`: the same for simpler forecasts, with the model's `difference` from each.
    - `calibration`: the mean forecast and the share of cases, in fifths of the forecasts.
    - `landmarks`: the patients followed, those at risk, the cases, and the share of cases `filled_in`.
    - `forecasts`: each patient's `risk`, with his weights `at_risk` and `case`.
    """

    accuracy: pd.DataFrame
    comparators: pd.DataFrame
    calibration: pd.DataFrame
    landmarks: pd.DataFrame
    forecasts: pd.DataFrame
    window: float
    label: str
    converged: bool

    def __repr__(self) -> str:
        shares = " to ".join(
            dict.fromkeys(f"{share:.0%}" for share in self.landmarks.filled_in.agg(["min", "max"]))
        )
        return (
            f"Forecasts over {self.window:g} years ({self.label})\n"
            f"{self.accuracy.to_string(index=False, float_format='{:.3f}'.format)}\n"
            f"A fit to this cohort fills in {shares} of the cases, whose records leave them open."
        )


def _own_spec(spec: Spec, records: Records) -> Spec:
    """The same model for this cohort alone: in its units, and without what does not vary in it."""

    def varying(covariates: tuple[Covariate, ...]) -> tuple[Covariate, ...]:
        kept = [entry for entry in covariates if len(set(records.patients.values[key(entry.column)])) > 1]
        return tuple(replace(entry, reference=None) for entry in kept)

    primary, competing = map(varying, spec.hazard_covariates_by_cause)
    markers = tuple(replace(marker, covariates=varying(marker.covariates)) for marker in spec.markers)
    priors = replace(spec.priors, units=Priors().units)
    return replace(spec, markers=markers, hazard_covariates_by_cause=(primary, competing), priors=priors)


def _fit_for_weights(cohort: Cohort, spec: Spec, rng: np.random.Generator, sampling: dict[str, Any]) -> Fit:
    patients, spec = cohort.patients, _own_spec(spec, records_of(cohort))
    if len(cohort) > MOST_FITTED:  # a random part, with one patient at least of each level and status
        chosen = rng.permutation(len(cohort)) < MOST_FITTED
        for name in ("status", *(key(entry.column) for entry in spec.covariates)):
            chosen |= ~patients[name].duplicated().to_numpy() & (patients[name].nunique() <= 50)
        cohort = subset(cohort, patients.patient_id[chosen])
    return _quiet_fit(cohort, spec, rng, sampling, "The fit behind the weights")


def _quiet_fit(
    cohort: Cohort, spec: Spec, rng: np.random.Generator, sampling: dict[str, Any], name: str
) -> Fit:
    """Doubts about a part of a model that only serves here are not the user's; a failure to converge is."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            options: dict[str, Any] = {"draws": "auto", **sampling}
            fit = fit_model(cohort, spec, rng, **options)
    except InputError as error:
        raise InputError(f"{name} cannot be made. {error}", error.problems) from None
    if not fit.converged:
        warn(f"{name} is {fit.diagnostics}. The results are flagged.", ConvergenceWarning)
    return fit


def _comparators(histories: Histories, landmark: float, weights: Weights) -> dict[str, np.ndarray]:
    risks = {
        "covariates": regression_risk(
            np.unique(np.hstack([histories.fixed, histories.covariates]), axis=1), weights
        )
    }
    for data in histories.select(until=landmark + 1e-9).markers:
        values = np.where(data.present, data.value / data.trials.clip(1), np.nan)
        latest = (
            pd.DataFrame(np.column_stack([np.full(len(values), np.nan), values])).ffill(axis=1).iloc[:, -1]
        )
        latest = latest.fillna(latest.median() if latest.count() else 0).to_numpy()
        risks[f"latest {data.marker.name}"] = regression_risk(latest[:, None], weights)
    return risks


def _score(
    risks: dict[str, np.ndarray], by_draw: Weights, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The first of the `risks` is the model's. All are scored on the same resamples."""
    cohorts, scorers = (
        [by_draw.mean(), *resamples(by_draw, rng)],
        {name: Scorer(risk) for name, risk in risks.items()},
    )
    model, *others = scorers
    scores = {name: pd.DataFrame(map(scorer.accuracy, cohorts)) for name, scorer in scorers.items()}

    def summarised(table: pd.DataFrame) -> pd.DataFrame:
        return with_limits(table.iloc[0], table.iloc[1:]).rename_axis("measure")

    comparators = {}
    for name in others:  # a regression on these outcomes has them in the right number by construction
        difference = summarised(scores[model] - scores[name]).add_prefix("difference_")
        comparators[name] = summarised(scores[name]).join(difference).loc[list(MEASURES[:3])]
    groups = np.array([scorers[model].calibration(each) for each in cohorts])
    calibration = summarised(pd.DataFrame(groups[:, 1])).rename(columns={"estimate": "observed"})
    calibration.insert(0, "predicted", groups[0, 0])
    return {
        "accuracy": summarised(scores[model]).reset_index(),
        "comparators": pd.concat(comparators, names=["comparator"])
        .rename(columns={"difference_estimate": "difference"})
        .reset_index(),
        "calibration": calibration.reset_index(drop=True),
    }


def _checked_landmarks(cohort: Cohort, landmarks: Sequence[float], window: float) -> list[float]:
    times = np.unique(checked_times("landmarks", landmarks)).tolist()
    if len(times) > MOST_LANDMARKS:
        raise InputError(f"landmarks has {len(times)} times. Give at most {MOST_LANDMARKS}.")
    followed_at(records_of(cohort), times[-1], window)
    return times


def _validation(
    cohort: Cohort,
    spec: Spec,
    forecasts: dict[float, pd.DataFrame],
    window: float,
    label: str,
    converged: bool,
    rng: np.random.Generator,
    sampling: dict[str, Any],
) -> Validation:
    local = _fit_for_weights(cohort, spec, rng, sampling)
    parameters, ids = draws_of(local).thin(WEIGHT_DRAWS), pd.Index(cohort.patients.patient_id)
    histories, events = arrays_of(parameters.design, records_of(cohort))
    windows = [(landmark, landmark + window) for landmark in forecasts]
    all_weights = model_weights(
        parameters, histories, events, windows, Points.draw(parameters, WEIGHT_POINTS, rng)
    )
    tables = {}
    for (start, stop), by_draw in zip(windows, all_weights, strict=True):
        who, risk = ids.get_indexer(forecasts[start].patient_id), forecasts[start]["mean"].to_numpy()
        by_draw, own = by_draw.take(who), events.select(who)
        weights = by_draw.mean()
        tables[start] = found = _score(
            {"model": risk} | _comparators(histories.select(who), start, weights), by_draw, rng
        )
        if not ((own.status == PRIMARY) & (own.last_negative <= stop + 1e-9)).any():
            warn(
                f"No case was found that could lie between years {start:g} and {stop:g}, so there is no AUC, "
                "and the other measures rest on the weights alone. Take another landmark or a longer window."
            )
            for table in (found["accuracy"], found["comparators"]):
                table.loc[table.measure == "auc", "estimate":] = np.nan
        cases = weights.case.sum()
        filled = 1 - known_cases(own, start, stop).sum() / cases if cases else 0.0
        counts = {
            "followed": len(who),
            "at_risk": weights.at_risk.sum(),
            "cases": cases,
            "filled_in": max(filled, 0),
        }
        found["landmarks"] = pd.DataFrame([counts])
        found["forecasts"] = pd.DataFrame({"patient_id": ids[who], "risk": risk} | vars(weights))
    stacked = {
        name: pd.concat({start: tables[start][name] for start in tables}, names=["landmark"])
        .reset_index(0)
        .reset_index(drop=True)
        for name in found
    }
    converged = converged and local.converged
    flag = "" if converged or "NOT CONVERGED" in label else "; A FIT DID NOT CONVERGE"
    return Validation(**stacked, window=window, label=label + flag, converged=converged)


def validate(
    fit: Fit, cohort: Cohort, landmarks: Sequence[float], window: float, seed: Seed = None, **sampling: Any
) -> Validation:
    """Score `fit.predict_cohort` at each landmark against what happened within the window.

    Outcomes that the records leave open are filled in by a new fit to this cohort, never by the one under
    test. `sampling` has options of `fit_model` for that fit, whose `draws` are "auto" unless given.
    """
    checked_records(draws_of(fit).design, cohort, outcomes=False)
    rng, progress = generator(seed), sampling.get("progress", True)
    forecasts = {
        landmark: fit.predict_cohort(cohort, landmark, window, rng, progress=progress)
        for landmark in _checked_landmarks(cohort, landmarks, window)
    }
    label = f"{fit.label}; tested on {cohort.label}"
    return _validation(cohort, fit.spec, forecasts, window, label, fit.converged, rng, sampling)


def _folds(patients: pd.DataFrame, spec: Spec, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Dealt out within status and levels. A level that no other fold has is never held out, and is -1."""
    labels = [name for entry in spec.covariates if patients[name := key(entry.column)].dtype == object]
    fold = np.empty(len(patients), dtype=int)
    order = (
        patients.sample(frac=1, random_state=rng)
        .sort_values([*dict.fromkeys(labels), "status"], kind="stable")
        .index
    )
    fold[order] = np.arange(len(patients)) % folds
    for name in labels:
        fold[pd.Series(fold).groupby(patients[name]).transform("nunique") == 1] = -1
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
    **sampling: Any,
) -> Validation:
    """As `validate`, with each patient forecast by a fit to the other folds.

    The intervals hold those fits fixed, so they leave out how much a refit would vary.
    """
    spec, problems, rng = load_spec(spec), Problems(), generator(seed)
    check_for_fitting(spec, records_of(cohort), problems)
    problems.raise_any()
    require_number("folds", folds, 2, min(len(cohort), 100), whole=True)
    parts: dict[float, list[pd.DataFrame]] = {
        time: [] for time in _checked_landmarks(cohort, landmarks, window)
    }
    patients, converged = cohort.patients, True
    fold = _folds(patients, spec, folds, rng)
    for number in range(folds):
        training, held = (
            subset(cohort, patients.patient_id[where]) for where in (fold != number, fold == number)
        )
        fit = _quiet_fit(training, spec, rng, sampling, f"The fit without fold {number + 1}")
        converged = converged and fit.converged
        for landmark in [time for time in parts if held.patients.exit_time.max() > time + 1e-9]:
            with warnings.catch_warnings(
                action="ignore", category=UserWarning
            ):  # said above, or of one fold only
                parts[landmark].append(fit.predict_cohort(held, landmark, window, rng, progress=False))
    forecasts = {time: pd.concat(tables).sort_values("patient_id") for time, tables in parts.items()}
    label = f"{cohort.label}, {folds}-fold cross-validation"
    return _validation(cohort, spec, forecasts, window, label, converged, rng, sampling)
