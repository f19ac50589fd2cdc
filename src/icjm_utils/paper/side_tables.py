"""The side studies' results as tables: validation, the shortcuts, and biopsies that can miss."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icjm_utils.model.published import published_parameters
from icjm_utils.paper import missed
from icjm_utils.paper.fitting import Result, stream
from icjm_utils.paper.replicate import HAZARD_TIMES, cumulative_risks
from icjm_utils.paper.shortcuts import SHORTCUT_YEARS
from icjm_utils.paper.summary import patient_table, with_error
from icjm_utils.validation.accuracy import MEASURES


def _long(results: Sequence[Result], rows: str, by: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(
        [{"replicate": result["replicate"]} | row for result in results for row in result[rows]]
    )
    return table.melt(["replicate", *by], MEASURES, var_name="measure")


def new_patient_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each model's measures on new patients of the riskier centre, from their true event times."""
    results = [
        result
        | {"rows": [row | {"model": name} for name, rows in result["new_patients"].items() for row in rows]}
        for result in results
    ]
    return with_error(
        _long(results, "rows", ["landmark", "model"]), ["measure", "landmark", "model"], "value"
    )


def estimator_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each estimator less the value from the same patients' true times; and how often `validate`'s intervals
    hold the centre's own value, which is taken from the new patients of all replicates."""
    keys, others = ["replicate", "landmark", "measure"], _long(results, "others", ["landmark", "weights"])
    ours = pd.DataFrame(
        [{"replicate": result["replicate"]} | row for result in results for row in result["accuracy"]]
    )
    centre = new_patient_table(results).query("model == 'published'").rename(columns={"estimate": "centre"})
    ours = ours.rename(columns={"estimate": "value"}).merge(centre[["measure", "landmark", "centre"]])
    ours = ours.assign(
        weights="fit to the cohort", covered=100.0 * ours.centre.between(ours.lower, ours.upper)
    )
    true = others[others.weights == "true times"].rename(columns={"value": "true"})[[*keys, "true"]]
    long = pd.concat([ours, others[others.weights != "true times"]]).merge(true).eval("error = value - true")
    measures = {"from_true_times": ("true", "mean"), "bias": ("error", "mean"), "mcse": ("error", "sem")}
    measures |= {
        "coverage": ("covered", "mean"),
        "coverage_mcse": ("covered", "sem"),
        "replicates": ("error", "size"),
    }
    return long.groupby(["weights", "measure", "landmark"], sort=False).agg(**measures).reset_index()


def shortcut_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each method's bias in the progression incidence by given years, and in the log hazard ratios."""
    truth = published_parameters(results[0]["settings"]["truth"])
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


def promise_table(results: Sequence[Result]) -> pd.DataFrame:
    """For each assumed sensitivity: the five-year risk, its coverage, and the delay promised under PASS."""
    truth = published_parameters(missed.TRUTH)
    year = np.searchsorted(HAZARD_TIMES, missed.RISK_YEAR)
    risk = cumulative_risks(truth, truth)[0, year]
    delay = np.mean([missed.pass_delay(truth, stream(0, number, "truth")) for number in range(10)])
    rows = []
    for result in results:
        (lower, upper), assumed = result["risk_limits"], result["settings"]["assumed"]
        rows += [
            ("five-year risk (%)", 100 * risk, assumed, 100 * result["risk"][year]),
            ("its intervals' coverage (%)", 95.0, assumed, 100.0 * (lower <= risk <= upper)),
            ("delay promised under PASS (years)", delay, assumed, result["promised_delay"]),
        ]
    table = with_error(
        pd.DataFrame(rows, columns=["quantity", "truth", "assumed", "value"]),
        ["quantity", "truth", "assumed"],
        "value",
    )
    return table.sort_values("truth", kind="stable", ignore_index=True)


def savings_table(results: Sequence[Result]) -> pd.DataFrame:
    """The paper's measures under each hazard and sensitivity, from `missed.missed_savings`."""
    rows = []
    for result in results:
        for scenario in result["scenarios"]:
            patients = patient_table([result | scenario])
            saved = patients.groupby(["group", "schedule"]).percent_saved.mean().dropna()
            measures = {
                f"% saved against {schedule}, {group.replace('_', ' ')}": value
                for (group, schedule), value in saved.items()
            }
            measures |= {
                f"mean delay, {name}": value
                for name, value in patients.groupby("schedule").delay.mean().items()
            }
            about = {name: scenario[name] for name in ("hazard", "sensitivity", "assumed")}
            rows += [about | {"measure": name, "value": value} for name, value in measures.items()]
    return with_error(pd.DataFrame(rows), ["hazard", "sensitivity", "assumed", "measure"], "value")
