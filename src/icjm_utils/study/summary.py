"""The simulation study's results as tables, each estimate with its Monte Carlo standard error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published
from icjm_utils.study.follow import FIXED
from icjm_utils.study.jobs import Result
from icjm_utils.study.replicate import HAZARD_TIMES, log_hazards

SCHEDULES = ("personalised", *FIXED)
STATUSES = ("censored", "progressed", "treated")
LATE_YEAR = 7
BOOTSTRAPS = 400


def with_error(table: pd.DataFrame, by: list[str], value: str) -> pd.DataFrame:
    """The mean of one value a replicate."""
    return (
        table.groupby(by, sort=False)[value]
        .agg(estimate="mean", mcse="sem", replicates="count")
        .reset_index()
    )


def _about(result: Result) -> Result:
    return {"scheme": result["settings"]["scheme"], "replicate": result["replicate"]}


def patient_table(results: Sequence[Result]) -> pd.DataFrame:
    """One row for each test patient and schedule."""
    frames = []
    for result in results:
        outcomes = result["schedules"]
        progressed = np.array(outcomes["progressed"])
        for schedule in SCHEDULES:
            biopsies, delay = np.array(outcomes[schedule]["biopsies"]), np.full(len(progressed), np.nan)
            delay[progressed] = outcomes[schedule]["delay"]
            saved = biopsies - outcomes["personalised"]["biopsies"] if schedule in FIXED else np.nan
            columns = {"group": np.where(progressed, "progressed", "not_progressed"), "schedule": schedule}
            columns |= {"biopsies": biopsies, "delay": delay, "biopsies_saved": saved}
            frames.append(pd.DataFrame(_about(result) | columns | {"percent_saved": 100 * saved / biopsies}))
    return pd.concat(frames, ignore_index=True)


def study_summary(results: Sequence[Result]) -> pd.DataFrame:
    """Means are over replicates. Medians pool the patients, and their error resamples whole replicates."""
    rows, rng = [], np.random.default_rng(0)
    for names, patients in patient_table(results).groupby(["scheme", "group", "schedule"], sort=False):
        about = dict(zip(("scheme", "group", "schedule"), names, strict=True))
        for value in ("biopsies", "delay", "biopsies_saved", "percent_saved"):
            if patients[value].isna().all():
                continue
            values = np.array([part.to_numpy() for _, part in patients.groupby("replicate")[value]])
            measures = {
                value if "saved" in value else f"mean_{value}": (
                    values.mean(),
                    pd.Series(values.mean(axis=1)).sem(),
                )
            }
            if "saved" not in value:
                medians = [np.median(rng.choice(values, len(values))) for _ in range(BOOTSTRAPS)]
                measures[f"median_{value}"] = (
                    np.median(values),
                    np.std(medians) if len(values) > 1 else np.nan,
                )
            for measure, (estimate, mcse) in measures.items():
                rows.append(
                    about
                    | {"measure": measure, "estimate": estimate, "mcse": mcse, "replicates": len(values)}
                )
    return pd.DataFrame(rows)


def replicate_table(results: Sequence[Result]) -> pd.DataFrame:
    """One row for each replicate, with enough to recognise it when it is run again."""
    rows = []
    for result in results:
        row = _about(result) | {name: result["settings"][name] for name in ("truth", "seed", "tiny")}
        row |= result["diagnostics"]
        row |= {
            f"percent_{name}": 100 * share
            for name, share in zip(STATUSES, result["status_shares"], strict=True)
        }
        row |= {
            f"{entry['submodel']}:{entry['term']}": entry["mean"] for entry in result["log_hazard_ratios"]
        }
        row["log_baseline_late"] = np.interp(LATE_YEAR, HAZARD_TIMES, result["log_hazard"]["baseline"])
        progressed = np.array(result["schedules"]["progressed"])
        for schedule in SCHEDULES:
            biopsies = np.array(result["schedules"][schedule]["biopsies"])
            row[f"{schedule}_biopsies_progressed"] = biopsies[progressed].mean()
            row[f"{schedule}_biopsies_not_progressed"] = biopsies[~progressed].mean()
            row[f"{schedule}_median_delay"] = np.median(result["schedules"][schedule]["delay"])
        rows.append(row)
    return pd.DataFrame(rows)


def convergence_table(diagnostics: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """`diagnostics` has a row for each fit. No fit is left out of any result."""
    return (
        diagnostics.groupby(by, sort=False)
        .agg(
            fits=("attempts", "size"),
            sampled_again=("attempts", lambda attempts: (attempts > 1).sum()),
            still_short=("converged", lambda converged: (~converged).sum()),
            with_divergences=("divergences", np.count_nonzero),
            worst_r_hat=("r_hat", "max"),
            least_ess=("ess_bulk", "min"),
        )
        .reset_index()
    )


def hazard_ratio_table(results: Sequence[Result]) -> pd.DataFrame:
    """Bias of the posterior mean log hazard ratios, and coverage of their 95% intervals."""
    truth = published(results[0]["settings"]["truth"]).summary().rename(columns={"mean": "truth"})
    table = pd.DataFrame(
        [_about(result) | entry for result in results for entry in result["log_hazard_ratios"]]
    )
    table = table.merge(truth[["submodel", "term", "truth"]])
    table = table.assign(
        error=table["mean"] - table.truth, covered=100.0 * table.truth.between(table.lower, table.upper)
    )
    measures = {"bias": ("error", "mean"), "bias_mcse": ("error", "sem"), "coverage": ("covered", "mean")}
    measures |= {"coverage_mcse": ("covered", "sem"), "replicates": ("error", "size")}
    return table.groupby(["submodel", "term", "truth", "scheme"], sort=False).agg(**measures).reset_index()


def hazard_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each fit's log progression hazard through time, the true one, and their difference."""
    truth = draws_of(published(results[0]["settings"]["truth"]))
    true, frames = log_hazards(truth, truth), []
    for result in results:
        about = _about(result) | {"knots": "true" if result["settings"].get("true_knots") else "quantile"}
        for curve, values in result["log_hazard"].items():
            columns = {"curve": curve, "time": HAZARD_TIMES, "estimate": values, "truth": true[curve]}
            frames.append(pd.DataFrame(about | columns | {"error": values - true[curve]}))
    return pd.concat(frames, ignore_index=True)


def late_hazard_table(hazards: pd.DataFrame) -> pd.DataFrame:
    """The bias at year 7 under each scheme and knot rule, and the paired effect of changing either."""
    late = hazards[hazards.time == LATE_YEAR]
    errors = late.pivot(index=["curve", "replicate"], columns=["scheme", "knots"], values="error")
    quantities = {
        f"bias: {scheme} scheme, {knots} knots": errors[scheme, knots] for scheme, knots in errors.columns
    }
    quantities["effect of the scheme: paper - clinic"] = (
        errors["paper", "quantile"] - errors["clinic", "quantile"]
    )
    quantities["effect of the knots: quantile - true"] = errors["paper", "quantile"] - errors["paper", "true"]
    long = pd.DataFrame(quantities).reset_index().melt(["curve", "replicate"], var_name="quantity")
    return with_error(long, ["curve", "quantity"], "value").sort_values("curve", kind="stable")


def prediction_errors(results: Sequence[Result]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(_about(result) | {"landmark": int(landmark), "error": errors})
        for result in results
        for landmark, errors in result["prediction_errors"].items()
    ]
    return pd.concat(frames, ignore_index=True)
