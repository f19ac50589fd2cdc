"""The validation jobs' results as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published
from icjm_utils.study.accuracy import MEASURES, Weights, accuracy, calibration
from icjm_utils.study.jobs import Result
from icjm_utils.study.summary import BOOTSTRAPS, with_error
from icjm_utils.study.validation import SHORTCUT_YEARS

MODELS = ("with marker", "without marker")


def estimator_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each estimator minus the value from the same patients' true event times."""
    scores = pd.DataFrame(
        [{"replicate": result["replicate"]} | row for result in results for row in result["scores"]]
    )
    long = scores.melt(["replicate", "landmark", "weights"], MEASURES, var_name="measure")
    is_true = long.weights == "true times"
    long = long[~is_true].merge(long[is_true].drop(columns="weights").rename(columns={"value": "true"}))
    by = ["measure", "landmark", "weights"]
    table = with_error(long.assign(error=long.value - long.true), by, "error").rename(
        columns={"estimate": "bias"}
    )
    return long.groupby(by, sort=False).true.mean().rename("from_true_times").reset_index().merge(table)


def _held_out(results: Sequence[Result]) -> dict[float, tuple[dict[str, np.ndarray], Weights]]:
    """By landmark: each model's forecasts, and the weights of the model with the marker, which score both."""
    table = pd.concat(pd.DataFrame(result["forecasts"]) for result in results).sort_values("patient_id")
    found = {}
    for landmark, rows in table.groupby("landmark"):
        scoring = rows[rows.model == MODELS[0]]
        risks = {model: rows.risk[rows.model == model].to_numpy() for model in MODELS}
        found[landmark] = risks, Weights(scoring.at_risk.to_numpy(), scoring.case.to_numpy())
    return found


def cross_validation_table(results: Sequence[Result]) -> pd.DataFrame:
    """Errors resample the patients and hold the folds' fits fixed."""
    rows, rng = [], np.random.default_rng(0)
    for landmark, (risks, weights) in _held_out(results).items():
        n = len(weights.case)
        samples = [np.arange(n), *rng.integers(n, size=(BOOTSTRAPS, n))]
        ours, blind = (
            pd.DataFrame([accuracy(risks[model][who], weights.take(who)) for who in samples])
            for model in MODELS
        )
        for measure in MEASURES:
            row = {
                "landmark": landmark,
                "at_risk": weights.at_risk.sum(),
                "cases": weights.case.sum(),
                "measure": measure,
            }
            for name, values in (
                ("with_marker", ours),
                ("without_marker", blind),
                ("difference", ours - blind),
            ):
                row |= {name: values[measure].iloc[0], f"{name}_se": values[measure].iloc[1:].std()}
            rows.append(row)
    return pd.DataFrame(rows)


def calibration_table(results: Sequence[Result]) -> pd.DataFrame:
    return pd.concat(
        calibration(risks[model], weights).assign(landmark=landmark, model=model)
        for landmark, (risks, weights) in _held_out(results).items()
        for model in MODELS
    )


def shortcut_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each method's bias in the progression incidence by given years, and in the log hazard ratios."""
    truth = draws_of(published(results[0]["settings"]["truth"]))
    years = [f"incidence by year {year}" for year in SHORTCUT_YEARS]
    quantities = [*years, *(f"log hazard ratio of {term}" for term in truth.design.hazard_terms)]
    frames = []
    for result in results:
        true = np.r_[result["true_incidence"], truth.log_hazard_ratio[0, 0]]
        for fit in result["fits"]:
            error = np.r_[fit["incidence"], fit["log_hazard_ratio"]] - true
            frames.append(
                pd.DataFrame({"method": fit["method"], "quantity": quantities, "truth": true, "error": error})
            )
        columns = {
            "quantity": years,
            "truth": result["true_incidence"],
            "error": result["kaplan_meier_excess"],
        }
        frames.append(pd.DataFrame({"method": "1 - Kaplan-Meier"} | columns))
    long = pd.concat(frames)
    table = with_error(long, ["quantity", "method"], "error").rename(columns={"estimate": "bias"})
    return long.groupby("quantity", sort=False).truth.mean().reset_index().merge(table)
