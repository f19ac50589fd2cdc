"""A cohort before any model, as a table."""

from typing import Any

import pandas as pd

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, COMPETING, OF_THE_PATIENT, PRIMARY, UNIT, key


def median_iqr(values: pd.Series) -> str:
    low, median, high = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def _share(among: pd.Series) -> str:
    return f"{among.sum():,} ({among.mean():.1%})"


def _described(name: str, values: pd.Series) -> dict[str, str]:
    """Labels and numbers with two values are counted."""
    if values.dtype.kind in "if" and values.nunique() > 2:
        return {f"{name}, median (IQR)": median_iqr(values)}
    return {f"{name}: {as_text(level)}": _share(values == level) for level in sorted(set(values.dropna()))}


def _missing(item: str, lacking: pd.Series) -> dict[str, str]:
    return {item: _share(lacking)} if lacking.any() else {}


def describe(records: Records, spec: Any) -> pd.DataFrame:
    """Without a model, every column of the measurements is taken for a marker."""
    patients, visits = pd.DataFrame(records.patients.values), pd.DataFrame(records.measurements.values)
    events = records.settings.primary_event, records.settings.competing_event
    covariates = [name for name in list(patients)[1:] if name not in OF_THE_PATIENT]
    recorded = markers = [name for name in list(visits)[2:] if not name.endswith((BELOW_LIMIT, UNIT))]
    changing = []
    if spec is not None:
        covariates = [key(entry.column) for entry in spec.covariates]
        changing = [
            key(entry.column) for entry in spec.covariates if entry.changes and key(entry.column) in visits
        ]
        markers = [key(marker.name) for marker in spec.markers if key(marker.name) in visits]
    rows = {"Patients": f"{len(patients):,}"}
    for status, name in zip((PRIMARY, COMPETING, CENSORED), (*events, "censored"), strict=True):
        share = patients.status == status
        if status != COMPETING or share.any():
            rows[f"Status {status}: {name}"] = _share(share)
    rows["Years to exit, median (IQR)"] = median_iqr(patients.exit_time)
    if (late := patients.get("observed_from", 0 * patients.exit_time) > 0).any():
        rows["Joined late"] = _share(late)
        rows["Years to joining late, median (IQR)"] = median_iqr(patients.observed_from[late])
    for name in covariates:
        if name in changing:
            by_patient = visits.dropna(subset=name).groupby("patient_id")[name]
            first = by_patient.first().reindex(patients.patient_id)
            rows |= _described(f"{name} at entry", first) | _missing(f"{name}: missing", first.isna())
            rows[f"{name}: patients with a change"] = _share(by_patient.nunique().reindex(first.index) > 1)
        elif name in patients:
            rows |= _described(name, patients[name]) | _missing(f"{name}: missing", patients[name].isna())
    visits = visits[visits.time >= 0]
    # A row that records only something else, such as a drug, is no visit.
    is_visit = visits[recorded].isna().all(axis=1) | (
        visits[markers].notna().any(axis=1) & (spec is not None)
    )
    for name in markers:
        rows[f"{name}: measurements"] = f"{visits[name].count():,}"
        measured = patients.patient_id.isin(visits.patient_id[visits[name].notna()])
        rows |= _missing(f"{name}: missing at a visit", visits[name][is_visit | visits[name].notna()].isna())
        rows |= _missing(f"{name}: patients with none", ~measured)
        if name + BELOW_LIMIT in visits:
            rows[f"{name}: below a detection limit"] = f"{(visits[name + BELOW_LIMIT] == 1).sum():,}"
        rows |= _described(name, visits[name].dropna())
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})
