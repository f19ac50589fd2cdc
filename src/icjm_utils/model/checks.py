"""What a model asks of the data, beyond what any cohort must satisfy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.records import Columns, Records
from icjm_utils.cohort.settings import COMPETING, PRIMARY, Settings, key
from icjm_utils.cohort.table import Table, report_missing_column
from icjm_utils.errors import Problems, quoted, warn
from icjm_utils.model.design import DOMAIN_ABOVE, Design, transform
from icjm_utils.model.spec import Spec

MAX_LEVELS = 50
MAX_PADDED_VISITS = 20_000_000
FAR_OUTSIDE_SDS = 5
MISSING_CODES = (-9, -99, -999, -9999)


def number_columns(spec: Spec, records: Records) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each continuous column's name, transform and recorded values."""
    uses = [(records.patients, entry.column, entry.transform) for entry in spec.covariates]
    uses += [(records.measurements, m.name, m.transform) for m in spec.markers if m.family != "binomial"]
    seen = set()
    for table, name, scale in uses:
        values = table.values.get(key(name))
        if values is not None and values.dtype != object and key(name) not in seen:
            seen.add(key(name))
            yield key(name), scale, values[~np.isnan(values)]


def _numbers(table: Columns, name: str, scale: str, problems: Problems) -> np.ndarray | None:
    """The column's values, or None after reporting why it holds no numbers."""
    values = table.values.get(name)
    if values is None:
        report_missing_column(problems, table.places, name)
        return None
    if values.dtype == object:
        written = Table({name: np.array([cell or "" for cell in values], dtype=object)}, table.places)
        parsed = cells.parse(written, name, Settings())
        cells.finite(written, name, parsed, problems)
        if not np.isinf(parsed).any():
            fault, remedy = (
                "the model needs numbers, but it is read as text",
                "Take it out of `text_columns`.",
            )
            problems.add(table.places.source, fault, remedy, column=name)
        return None
    remedy = "Correct it, or leave the cell blank if it stands for a missing value."
    fault = f"{{}} is outside the domain of the {scale} transform"
    table.places.report(problems, values <= DOMAIN_ABOVE[scale], name, values, fault, remedy)
    coded = np.isin(values, MISSING_CODES)
    if (values[~coded] >= 0).any() and not (values[~coded] < 0).any():
        table.places.report(problems, coded, name, values, "{} looks like a code for missing", remedy)
    return values


def check_values(spec: Spec, records: Records, problems: Problems, design: Design | None = None) -> None:
    """Every value can be used: by a new fit, or by the fit whose `design` is given."""
    patients, visits = records.patients, records.measurements
    for covariate in spec.covariates:
        name = key(covariate.column)
        values = patients.values.get(name)
        plain = covariate.transform == "none" and covariate.center == 0
        is_text = name in design.levels if design else values is not None and values.dtype == object and plain
        if values is None or not is_text:
            values = _numbers(patients, name, covariate.transform, problems)
        elif design:
            levels = design.levels[name]
            unseen = np.array([value not in levels for value in values], dtype=bool) & pd.notna(values)
            remedy = f"Use one of the fit's levels: {', '.join(map(quoted, levels))}."
            patients.places.report(
                problems, unseen, name, values, "the level {} is unseen in training", remedy
            )
        if values is not None:
            remedy = "Fill it in, or leave the patient or the covariate out."
            patients.places.report(
                problems, pd.isna(values), name, values, "the covariate is missing", remedy
            )

    for marker in spec.markers if len(records.owner) else ():
        name = key(marker.name)
        values = _numbers(visits, name, marker.transform, problems)
        trials = _numbers(visits, key(marker.trials), "none", problems) if marker.trials else None
        if values is None or trials is None:
            continue
        report, measured = visits.places.report, ~np.isnan(values)
        report(
            problems, measured & np.isnan(trials), key(marker.trials), trials, "it is missing", "Fill it in."
        )
        for column, counts in ((name, values), (key(marker.trials), trials)):
            odd = measured & ((counts < 0) | (np.mod(counts, 1) > 0))
            report(problems, odd, column, counts, "{} is not a count", "Give a whole number, 0 or more.")
        report(
            problems, values > trials, name, values, f"{{}} is more than {marker.trials}", "Correct either."
        )

    counts = np.bincount(records.owner, minlength=len(patients.places.ids))
    if counts.max() * len(counts) > MAX_PADDED_VISITS:
        fault = f"{counts.max():,} visits of one patient times {len(counts):,} patients is over the limit"
        remedy = f"Thin the visits until the product is under {MAX_PADDED_VISITS:,}."
        problems.add(visits.places.source, fault, remedy, patient=patients.places.ids[counts.argmax()])


def check_for_fitting(spec: Spec, records: Records, problems: Problems) -> None:
    """Every value can be used, and the cohort says something about every parameter."""
    check_values(spec, records, problems)
    patients, visits = records.patients, records.measurements
    source, status = patients.places.source, patients.values["status"]
    for code, cause in ((PRIMARY, "primary (1, progressed)"), (COMPETING, "competing (2, treated)")):
        if not (status == code).any() and (status >= 0).any():
            remedy = "The model needs both causes: check the column status."
            problems.add(source, f"the {cause} cause has no events", remedy)
    if (patients.values["exit_time"] == 0).all():
        problems.add(source, "nobody is followed past entry", "Check the times.", column="exit_time")
    for name in dict.fromkeys(key(covariate.column) for covariate in spec.covariates):
        if name not in patients.values:
            continue
        values = patients.values[name]
        distinct = set(values[pd.notna(values)])
        if len(distinct) == 1:
            problems.add(source, "the covariate is constant", "Take it out of the model.", column=name)
        elif values.dtype == object and len(distinct) > MAX_LEVELS:
            fault = f"it has {len(distinct)} levels, over the limit of {MAX_LEVELS}"
            problems.add(source, fault, "Group them, or write numbers without units.", column=name)
        elif values.dtype == object and len(set(map(key, distinct))) < len(distinct):
            fault = f"levels differ only in case or spacing ({', '.join(map(quoted, sorted(distinct)))})"
            problems.add(source, fault, "Spell each level one way.", column=name)
    for marker in spec.markers:
        values = visits.values.get(key(marker.name), np.zeros(0))
        if len(set(values[pd.notna(values)])) < 2:
            fault = "the marker has no measurements in follow-up, or only one value"
            problems.add(visits.places.source, fault, "Take it out of the model.", column=key(marker.name))


def warn_if_far_outside(design: Design, records: Records) -> None:
    far = []
    for name, scale, values in number_columns(design.spec, records):
        mean, sd = design.spread[name]
        distance = np.abs(transform(scale, values) - mean)
        if (distance > FAR_OUTSIDE_SDS * sd).any():
            far.append(f"{name} = {values[distance.argmax()]:g}")
    if far:
        warn(
            f"Far outside the training data (over {FAR_OUTSIDE_SDS} SD from its mean): {', '.join(far)}. "
            "Check the units; the forecast is an extrapolation."
        )
