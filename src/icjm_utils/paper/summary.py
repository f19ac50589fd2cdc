"""The simulation study's results as tables, each estimate with its Monte Carlo standard error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icjm_utils.fit.published import published
from icjm_utils.model.published import published_parameters
from icjm_utils.paper.fitting import Result
from icjm_utils.paper.missed import TRUTH as MISSED_TRUTH
from icjm_utils.paper.protocol import FIXED
from icjm_utils.paper.replicate import HAZARD_TIMES, cumulative_risks, log_hazards

# What each personalised schedule adds to the names of the savings against it.
PERSONALISED = {"personalised": "", "as_released": "_as_released"}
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
    return {"scheme": result["settings"].get("scheme", "clinic"), "replicate": result["replicate"]}


def _variant(result: Result) -> str:
    settings = result["settings"]
    if "assumed" in settings:
        return f"sensitivity {settings['assumed']:g}"
    return (
        "true knots"
        if settings.get("true_knots")
        else "weaker prior"
        if settings.get("weaker_prior")
        else "as in the paper"
    )


def _schedules(outcomes: Result) -> list[str]:
    return [name for name in outcomes if name != "progressed"]


def patient_table(results: Sequence[Result]) -> pd.DataFrame:
    """One row for each test patient and schedule."""
    frames = []
    for result in results:
        outcomes = result["schedules"]
        progressed = np.array(outcomes["progressed"])
        for schedule in _schedules(outcomes):
            biopsies, delay = np.array(outcomes[schedule]["biopsies"]), np.full(len(progressed), np.nan)
            delay[progressed] = outcomes[schedule]["delay"]
            columns = {"group": np.where(progressed, "progressed", "not_progressed"), "schedule": schedule}
            columns |= {"biopsies": biopsies, "delay": delay}
            for ours, suffix in PERSONALISED.items():
                if schedule in FIXED and ours in outcomes:
                    saved = biopsies - outcomes[ours]["biopsies"]
                    columns |= {
                        f"biopsies_saved{suffix}": saved,
                        f"percent_saved{suffix}": 100 * saved / biopsies,
                    }
            frames.append(pd.DataFrame(_about(result) | columns))
    return pd.concat(frames, ignore_index=True)


def study_summary(results: Sequence[Result]) -> pd.DataFrame:
    """Means are over replicates. Medians pool the patients, and their error resamples whole replicates."""
    rows, rng, table = [], np.random.default_rng(0), patient_table(results)
    for names, patients in table.groupby(["scheme", "group", "schedule"], sort=False):
        about = dict(zip(("scheme", "group", "schedule"), names, strict=True))
        for value in patients.loc[:, "biopsies":].dropna(axis=1, how="all"):
            values = np.array([part.to_numpy() for _, part in patients.groupby("replicate")[value]])
            mean = values.mean(), pd.Series(values.mean(axis=1)).sem()
            measures = {value if "saved" in value else f"mean_{value}": mean}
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
        for schedule in _schedules(result["schedules"]):
            biopsies = np.array(result["schedules"][schedule]["biopsies"])
            row[f"{schedule}_biopsies_progressed"] = biopsies[progressed].mean()
            row[f"{schedule}_biopsies_not_progressed"] = biopsies[~progressed].mean()
            row[f"{schedule}_median_delay"] = np.median(result["schedules"][schedule]["delay"])
        rows.append(row)
    return pd.DataFrame(rows)


def convergence_table(results: Sequence[Result]) -> pd.DataFrame:
    """Of every fit behind these results. None is left out of any of them."""
    rows = []
    for result in results:
        name = "ICJM 2" if result["settings"].get("truth") == "icjm2" else _variant(result)
        for fit in result.get("fits", [result]):
            rows.append(_about(result) | {"fit": fit.get("method", name)} | fit["diagnostics"])
    return (
        pd.DataFrame(rows)
        .groupby(["fit", "scheme"], sort=False)
        .agg(
            fits=("attempts", "size"),
            with_smaller_steps=("attempts", lambda attempts: (attempts > 1).sum()),
            still_short=("converged", lambda converged: (~converged).sum()),
            with_divergences=("divergences", np.count_nonzero),
            worst_r_hat=("r_hat", "max"),
            least_ess=("ess_bulk", "min"),
        )
        .reset_index()
    )


def true_name(results: Sequence[Result]) -> str:
    return results[0]["settings"].get("truth", MISSED_TRUTH)


def hazard_ratio_table(results: Sequence[Result]) -> pd.DataFrame:
    """Bias of the posterior mean log hazard ratios, and coverage of their 95% intervals."""
    truth = published(true_name(results)).summary().rename(columns={"mean": "truth"})
    table = pd.DataFrame(
        [
            _about(result) | {"fit": _variant(result)} | entry
            for result in results
            for entry in result["log_hazard_ratios"]
        ]
    )
    table = table.merge(truth[["submodel", "term", "truth"]])
    table = table.assign(
        error=table["mean"] - table.truth, covered=100.0 * table.truth.between(table.lower, table.upper)
    )
    measures = {"bias": ("error", "mean"), "bias_mcse": ("error", "sem"), "coverage": ("covered", "mean")}
    measures |= {"coverage_mcse": ("covered", "sem"), "replicates": ("error", "size")}
    by = "fit" if table.fit.nunique() > 1 else "scheme"
    return table.groupby(["submodel", "term", "truth", by], sort=False).agg(**measures).reset_index()


def curve_table(results: Sequence[Result]) -> pd.DataFrame:
    """Each fit's curves through time, the true ones, and their difference.

    They are the log `baseline` hazard of progression, that of the `average_patient`, and the `risk`.
    """
    truth = published_parameters(true_name(results))
    true, frames = log_hazards(truth, truth) | {"risk": cumulative_risks(truth, truth)[0]}, []
    for result in results:
        curves = result["log_hazard"] | ({"risk": result["risk"]} if "risk" in result else {})
        for curve, values in curves.items():
            columns = {"fit": _variant(result), "curve": curve, "time": HAZARD_TIMES, "estimate": values}
            frames.append(
                pd.DataFrame(_about(result) | columns | {"truth": true[curve], "error": values - true[curve]})
            )
    return pd.concat(frames, ignore_index=True)


def bias_table(curves: pd.DataFrame, years: Sequence[float]) -> pd.DataFrame:
    """The mean error of each fit's risk, in percentage points, and of the average patient's log hazard."""
    rows = curves[curves.time.isin(years) & (curves.curve != "baseline") & (curves.fit != "true knots")]
    scale = np.where(rows.curve == "risk", 100, 1)
    rows = rows.assign(
        quantity=np.where(rows.curve == "risk", "risk (%)", "log hazard"),
        error=scale * rows.error,
        truth=scale * rows.truth,
    )
    table = with_error(rows, ["quantity", "scheme", "fit", "time", "truth"], "error").rename(
        columns={"estimate": "bias"}
    )
    return table.sort_values("quantity", ascending=False, kind="stable", ignore_index=True)


def late_hazard_table(curves: pd.DataFrame) -> pd.DataFrame:
    """The bias at year 7 under each scheme and knot rule, and the paired effect of changing either."""
    late = curves[(curves.time == LATE_YEAR) & (curves.curve != "risk") & (curves.fit != "weaker prior")]
    late = late.assign(knots=np.where(late.fit == "true knots", "true", "quantile"))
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
