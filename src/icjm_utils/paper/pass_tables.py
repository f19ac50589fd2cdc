"""Tables that set a PASS-shaped cohort, or a fit to it, beside the paper's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.describe import mean_sd, median_iqr
from icjm_utils.fit.fit import Fit
from icjm_utils.model.published import PUBLISHED, published_estimates
from icjm_utils.model.spec import CAUSES
from icjm_utils.paper.claims import paper_claims


def table_s1(cohort: Cohort) -> pd.DataFrame:
    patients, visits = cohort.patients.set_index("patient_id"), cohort.measurements
    biopsies = visits.dropna(subset="positive_cores")

    def per_patient(values: pd.Series, total: str) -> str:
        return median_iqr(values.groupby(visits.patient_id).agg(total).reindex(patients.index, fill_value=0))

    ours = {
        "Patients": f"{len(cohort)}",
        "Years of observation": median_iqr(patients.exit_time),
        "PSA density (ng/ml²)": mean_sd(patients.psa_density),
        "Age at entry": median_iqr(patients.age),
        "PSA measurements": f"{visits.psa.count()}",
        "PSA measurements per patient": per_patient(visits.psa, "count"),
        "PSA (ng/ml)": mean_sd(visits.psa),
        "Positive cores per patient": per_patient(visits.positive_cores, "sum"),
        "Core ratio (%)": median_iqr(100 * biopsies.positive_cores / biopsies.total_cores),
        "Biopsies per patient": per_patient(visits.positive_cores, "count"),
    }
    for status, name in ((1, "progressed"), (2, "treated"), (0, "censored")):
        ours[f"Percentage {name}, observed"] = f"{100 * (patients.status == status).mean():.2f}"
    forms = {1: ("", "{}"), 2: ("mean (SD)", "{} ({})"), 3: ("median (IQR)", "{} ({} to {})")}
    claims = paper_claims()
    printed = claims.groupby(claims.claim.str.partition(":")[0]).published.agg(list)
    rows = [
        (item, forms[len(printed[item])][0], forms[len(printed[item])][1].format(*printed[item]), value)
        for item, value in ours.items()
    ]
    return pd.DataFrame(rows, columns=["item", "summary", "published", "this_cohort"])


def _intervals(summary: pd.DataFrame, scale: Callable[[Any], Any]) -> pd.Series:
    values = scale(summary.set_index(["submodel", "term"])[["mean", "lower", "upper"]])
    return values.apply(lambda row: "{:.2f} ({:.2f} to {:.2f})".format(*row), axis=1)


def estimates_table(fits: Mapping[str, Fit], *, hazard_ratios: bool) -> pd.DataFrame:
    """Table 1 with `hazard_ratios`, and Table S3 without."""
    scale, columns = np.exp if hazard_ratios else lambda values: values, {}
    for name, fit in fits.items():
        columns[f"{PUBLISHED[name]}, published"] = _intervals(published_estimates(name), scale)
        columns[f"{PUBLISHED[name]}, this fit"] = _intervals(fit.summary(), scale)
    rows = published_estimates("icjm2")[["submodel", "term"]]
    rows = rows[rows.submodel.isin(CAUSES)] if hazard_ratios else rows
    return pd.DataFrame(columns).reindex(pd.MultiIndex.from_frame(rows)).reset_index()
