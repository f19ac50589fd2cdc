"""A cohort before any model: its table of counts, and its curves of incidence."""

from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import BELOW_LIMIT, CENSORED, COMPETING, OF_THE_PATIENT, PRIMARY, UNIT, key

ENOUGH_AT_RISK = 10  # or half of the most who ever are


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
    covariates = [name for name in list(patients)[1:] if name not in OF_THE_PATIENT]
    recorded = markers = [name for name in list(visits)[2:] if not name.endswith((BELOW_LIMIT, UNIT))]
    changing = []
    if spec is not None:
        covariates = [key(entry.column) for entry in spec.covariates]
        changing = [key(entry.column) for entry in spec.covariates if entry.changes]
        changing = [name for name in changing if name in visits]
        markers = [key(marker.name) for marker in spec.markers if key(marker.name) in visits]
    rows = {"Patients": f"{len(patients):,}"}
    names = *records.settings.event_names, "censored"
    for status, name in zip((PRIMARY, COMPETING, CENSORED), names, strict=True):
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
    tests = records.tests and records.tests.take(records.tests.time > 0)
    findings = [("Tests after entry", tests, "positive"), ("Scans", records.scans, "suspicious")]
    for name, done, word in findings:
        if done and len(done.time):
            counts = pd.Series(np.bincount(done.owner, minlength=len(patients)))
            rows |= {name: f"{len(done.time):,}", f"{name}, median a patient (IQR)": median_iqr(counts)}
            rows[f"{name}: {word}"] = _share(pd.Series(done.positive))
    visits = visits[visits.time >= 0]
    # A row that records only something else, such as a drug, is no visit.
    has_marker = visits[markers].notna().any(axis=1) & (spec is not None)
    is_visit = has_marker | visits[recorded].isna().all(axis=1)
    for name in markers:
        rows[f"{name}: measurements"] = f"{visits[name].count():,}"
        measured = patients.patient_id.isin(visits.patient_id[visits[name].notna()])
        rows |= _missing(f"{name}: missing at a visit", visits[name][is_visit | visits[name].notna()].isna())
        rows |= _missing(f"{name}: patients with none", ~measured)
        if name + BELOW_LIMIT in visits:
            rows[f"{name}: below a detection limit"] = f"{(visits[name + BELOW_LIMIT] == 1).sum():,}"
        rows |= _described(name, visits[name].dropna())
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})


def at_risk(exit_time: np.ndarray, observed_from: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A patient is at risk from just after he joins, or from entry itself, up to and including his exit."""
    joined = np.sort(np.where(observed_from > 0, observed_from, -1))
    return np.searchsorted(joined, times) - np.searchsorted(np.sort(exit_time), times)


def years_with_enough(exit_time: np.ndarray, observed_from: np.ndarray, share: float) -> np.ndarray:
    """A curve's times, up to this `share` of the exits. While few have joined, one event would decide it."""
    joins = np.union1d(observed_from, 0)
    after = at_risk(exit_time, observed_from, np.nextafter(joins, np.inf))
    before = at_risk(exit_time, observed_from, joins)
    too_few = before < min(ENOUGH_AT_RISK, after.max() / 2)
    start = joins[: after.argmax() + 1][too_few[: after.argmax() + 1]].max(initial=0)
    next_gap = joins[(joins > start) & (before == 0)].min(initial=np.inf)
    exits = exit_time[(exit_time >= start) & (exit_time < next_gap)]
    return np.linspace(start, np.quantile(exits, share), 400)


def aalen_johansen(
    exit_time: np.ndarray, status: np.ndarray, times: np.ndarray, observed_from: np.ndarray
) -> pd.DataFrame:
    """Each cause's cumulative incidence of *recorded* events, among those who are free of both at `times[0]`.

    The 95% band is from the delta method's variance (Marubini and Valsecchi), on the log(-log) scale.
    """
    joined = np.maximum(observed_from, times[0])
    kept = (exit_time > joined) | (joined == 0)
    exit_time, status, joined = exit_time[kept], status[kept], joined[kept]
    steps, events = np.unique(exit_time[status != CENSORED], return_counts=True)
    n, passed, curves = at_risk(exit_time, joined, steps), np.searchsorted(steps, times, side="right"), []
    free_before = np.cumulative_prod(1 - events / n, include_initial=True)[:-1]

    def so_far(terms: np.ndarray) -> np.ndarray:
        return np.cumulative_sum(terms, include_initial=True)[passed]

    for cause in (PRIMARY, COMPETING):
        own = np.bincount(np.searchsorted(steps, exit_time[status == cause]), minlength=len(steps))
        rise = free_before * own / n
        then, mean = rise.cumsum(), so_far(rise).clip(max=1)
        # The sum over the steps of (mean - then)² a + rise² (n - own) / (n own) - 2 (mean - then) rise / n.
        a = events / (n * (n - events).clip(1))
        variance = mean**2 * so_far(a) - 2 * mean * so_far(then * a + rise / n)
        variance += so_far(then**2 * a + free_before * rise * (n - own) / n**2 + 2 * then * rise / n)
        slope = -mean * np.log(mean.clip(1e-9))  # of the mean in log(-log(mean))
        width = np.exp((1.96 * np.sqrt(variance.clip(0)) / slope.clip(1e-6)).clip(max=50))
        limits = {"lower": mean**width, "upper": mean ** (1 / width)}
        curves.append(pd.DataFrame({"cause": cause, "time": times, "mean": mean} | limits))
    return pd.concat(curves, ignore_index=True)
