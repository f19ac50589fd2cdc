"""A cohort before any model, as a table."""

import pandas as pd

from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, COMPETING, PRIMARY, key


def median_iqr(values: pd.Series) -> str:
    low, median, high = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def _described(name: str, values: pd.Series) -> dict[str, str]:
    """Labels and numbers with two values are counted."""
    if values.dtype != object and values.nunique() > 2:
        return {f"{name}, median (IQR)": median_iqr(values)}
    counts = values.value_counts().sort_index()
    return {
        f"{name}: {as_text(level)}": f"{count:,} ({count / len(values):.1%})"
        for level, count in counts.items()
    }


def describe(
    patients: pd.DataFrame,
    visits: pd.DataFrame,
    events: tuple[str, str],
    covariates: list[str],
    markers: list[str],
) -> pd.DataFrame:
    rows = {"Patients": f"{len(patients):,}"}
    for status, name in zip((PRIMARY, COMPETING, CENSORED), (*events, "censored"), strict=True):
        share = patients.status == status
        if status != COMPETING or share.any():
            rows[f"Status {status}: {name}"] = f"{share.sum():,} ({share.mean():.1%})"
    rows["Years to exit, median (IQR)"] = median_iqr(patients.exit_time)
    for name in map(key, covariates):
        rows |= _described(name, patients[name])
    for name in map(key, markers):
        rows[f"{name}: measurements"] = f"{visits[name].count():,}"
        if name + BELOW_LIMIT in visits:
            rows[f"{name}: below a detection limit"] = f"{(visits[name + BELOW_LIMIT] == 1).sum():,}"
        rows |= _described(name, visits[name].dropna())
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})
