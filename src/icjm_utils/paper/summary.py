"""The studies' results as tables, and in words that depend on them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.paper.replicate import FIXED, HAZARD_TIMES, Result, cumulative_risks, log_hazards
from icjm_utils.policies.scoring import equal_delay_table as equal_delay_table
from icjm_utils.policies.scoring import frontier_table as frontier_table

# What each personalised schedule adds to the names of the savings against it.
PERSONALISED = {"personalised": "", "as_released": "_as_released"}
STATUSES = ("censored", "progressed", "treated")
LATE_YEAR = 7

type Fits = Mapping[str, Sequence[Result]]  # replicates, under the name of their way of fitting
STANDARD_ERRORS = 2.58  # 99%, as a notebook judges many results at once


def with_error(table: pd.DataFrame, by: list[str], value: str) -> pd.DataFrame:
    """The mean of one value a replicate."""
    groups = table.groupby(by, sort=False)[value]
    return groups.agg(estimate="mean", mcse="sem", replicates="count").reset_index()


def _about(result: Result) -> Result:
    return {"scheme": result["settings"].get("scheme", "clinic"), "replicate": result["replicate"]}


def _schedules(outcomes: Result) -> list[str]:
    return [name for name in outcomes if name != "progressed"]


def patient_table(results: Sequence[Result]) -> pd.DataFrame:
    """One row for each test patient and schedule."""
    frames = []
    for result in results:
        outcomes = result["schedules"]
        progressed = np.array(outcomes["progressed"])
        men = {"man": range(len(progressed)), "group": np.where(progressed, "progressed", "not_progressed")}
        for schedule in _schedules(outcomes):
            biopsies, delay = np.array(outcomes[schedule]["biopsies"]), np.full(len(progressed), np.nan)
            delay[progressed] = outcomes[schedule]["delay"]
            columns = men | {"schedule": schedule, "biopsies": biopsies, "delay": delay}
            for ours, suffix in PERSONALISED.items():
                if schedule in FIXED and ours in outcomes:
                    saved = biopsies - outcomes[ours]["biopsies"]
                    columns[f"biopsies_saved{suffix}"] = saved
                    columns[f"percent_saved{suffix}"] = 100 * saved / biopsies
            frames.append(pd.DataFrame(_about(result) | columns))
    return pd.concat(frames, ignore_index=True)


def replicate_table(results: Sequence[Result]) -> pd.DataFrame:
    """One row for each replicate, with enough to recognise it when it is run again."""
    rows = []
    for result in results:
        row = _about(result) | {name: result["settings"][name] for name in ("truth", "seed", "tiny")}
        row |= result["diagnostics"]
        for name, share in zip(STATUSES, result["status_shares"], strict=True):
            row[f"percent_{name}"] = 100 * share
        for entry in result["log_hazard_ratios"]:
            row[f"{entry['submodel']}:{entry['term']}"] = entry["mean"]
        row["log_baseline_late"] = np.interp(LATE_YEAR, HAZARD_TIMES, result["log_hazard"]["baseline"])
        progressed = np.array(result["schedules"]["progressed"])
        for schedule in _schedules(result["schedules"]):
            biopsies = np.array(result["schedules"][schedule]["biopsies"])
            row[f"{schedule}_biopsies_progressed"] = biopsies[progressed].mean()
            row[f"{schedule}_biopsies_not_progressed"] = biopsies[~progressed].mean()
            row[f"{schedule}_median_delay"] = np.median(result["schedules"][schedule]["delay"])
        rows.append(row)
    return pd.DataFrame(rows)


def convergence_table(fits: Fits) -> pd.DataFrame:
    """Of every fit behind these results. None is left out of any of them."""
    table = pd.DataFrame([{"fit": name} | result["diagnostics"] for name in fits for result in fits[name]])
    columns = {
        "fits": ("attempts", "size"),
        "with_smaller_steps": ("attempts", lambda attempts: (attempts > 1).sum()),
        "still_short": ("converged", lambda converged: (~converged).sum()),
        "with_divergences": ("divergences", np.count_nonzero),
        "worst_r_hat": ("r_hat", "max"),
        "least_ess": ("ess_bulk", "min"),
    }
    return table.groupby("fit", sort=False).agg(**columns).reset_index()


def hazard_ratio_table(fits: Fits, truth: Fit) -> pd.DataFrame:
    """Bias of the posterior mean log hazard ratios, and coverage of their 95% intervals."""
    ratios = [(name, result["log_hazard_ratios"]) for name in fits for result in fits[name]]
    rows = [{"fit": name} | row for name, own in ratios for row in own]
    true = truth.summary()[["submodel", "term", "mean"]].rename(columns={"mean": "truth"})
    table = pd.DataFrame(rows).merge(true)
    table["error"] = table["mean"] - table.truth
    table["covered"] = 100.0 * table.truth.between(table.lower, table.upper)
    measures = {"bias": ("error", "mean"), "bias_mcse": ("error", "sem"), "coverage": ("covered", "mean")}
    measures |= {"coverage_mcse": ("covered", "sem"), "replicates": ("error", "size")}
    return table.groupby(["submodel", "term", "truth", "fit"], sort=False).agg(**measures).reset_index()


def curve_table(fits: Fits, truth: Fit) -> pd.DataFrame:
    """Each replicate's curves through time, the true ones, and their difference.

    They are the log `baseline` hazard of progression, that of the `average_patient`, and the `risk`.
    """
    parameters, frames = draws_of(truth), []
    true = log_hazards(parameters, parameters) | {"risk": cumulative_risks(parameters, parameters)[0]}
    for name, results in fits.items():
        for result in results:
            for curve, values in (result["log_hazard"] | {"risk": result["risk"]}).items():
                about = {"fit": name, "replicate": result["replicate"], "curve": curve, "time": HAZARD_TIMES}
                frames.append(pd.DataFrame(about | {"estimate": values, "truth": true[curve]}))
    return pd.concat(frames, ignore_index=True).eval("error = estimate - truth")


def judge_difference(difference: float, mcse: float, replicates: float = np.inf) -> str:
    """Such as "2.1 standard errors, which chance could give but seldom does"."""
    if not mcse > 0 or replicates < 5:  # so few would often give many standard errors by chance
        return "a difference that so few replicates cannot judge"
    errors = abs(difference) / mcse
    verdicts = ["which chance explains", "which chance gives only seldom", "more than chance explains"]
    return f"{errors:.1f} standard errors, {verdicts[np.searchsorted([1.96, STANDARD_ERRORS], errors)]}"


def judge_coverage(percent: float, replicates: int) -> str:
    """Such as "82% of 40 cohorts, which is too low to be chance"."""
    verdict = "which is consistent with 95%" if replicates >= 20 else "too few cohorts to judge by"
    if binomtest(round(percent * replicates / 100), int(replicates), 0.95).pvalue < 0.02:
        verdict = f"which is too {'low' if percent < 95 else 'high'} to be chance"
    return f"{percent:.0f}% of {replicates} cohorts, {verdict}"


def saving(table: pd.DataFrame, yardstick: str, policy: str, comparator: str = "best_fixed") -> str:
    """Such as "6% fewer biopsies (MCSE 0.5)", from an `equal_delay_table`.

    It gives whole percentages, since another grid of prices can move the result by half of one.
    """
    row = table.set_index(["yardstick", "policy", "comparator"]).loc[yardstick, policy, comparator]
    amount = f"{abs(row.percent_saved):.0f}% {'fewer' if row.percent_saved > 0 else 'more'}"
    amount = "about as many" if abs(row.percent_saved) < 0.5 else amount
    error = row.percent_saved_mcse
    return f"{amount} biopsies" + (f" (MCSE {error:.1f})" if error >= 0.1 else "")
