"""What a model asks of the data, beyond what any cohort must satisfy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.cohort import Cohort, read_folder
from icjm_utils.cohort.layouts import differs_within
from icjm_utils.cohort.outcomes import yes_or_no
from icjm_utils.cohort.records import Columns, Records, Tests, observed_from
from icjm_utils.cohort.settings import BELOW_LIMIT, COMPETING, PRIMARY, key
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import InputError, Problems, one_of, quoted
from icjm_utils.files import PathLike
from icjm_utils.model.covariates import Recorded, change_times, recorded, share_missing, table_of
from icjm_utils.model.design import Design
from icjm_utils.model.families import outside_domain
from icjm_utils.model.spec import Covariate, Marker, Spec, SpecLike, load_spec

MAX_LEVELS = 50
MOST_MISSING = 0.8  # the share of patients who may lack a covariate
MAX_CHANGES = 200  # of one patient's covariates
MAX_PADDED_VISITS = 20_000_000
MISSING_CODES = (-9, -99, -999, -9999)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    return cells.each(values, yes_or_no, float) if values.dtype == object else values


def below_limit(records: Records, marker: str) -> np.ndarray:
    """The visits at which this marker's value is a detection limit, under which the measurement lies."""
    return _as_numbers(records.measurements.values.get(key(marker) + BELOW_LIMIT, 0 * records.owner)) == 1


def marker_numbers(marker: Marker, records: Records) -> np.ndarray:
    """A checked marker at every visit, with 1 and 0 for yes and no.

    It is NaN where it was not measured, before entry, and where a continuous value is sent a second time.
    """
    time = records.measurements.values["time"]
    values = _as_numbers(records.measurements.values.get(key(marker.name), np.full(len(time), np.nan)))
    unused = time < 0
    if marker.continuous and (np.diff(time) == 0).any():
        rows = np.column_stack([records.owner, time, values, below_limit(records, marker.name)])
        unused |= pd.DataFrame(rows).duplicated().to_numpy()
    return np.where(unused, np.nan, values)


def number_columns(spec: Spec, records: Records) -> Iterator[tuple[str, str, Recorded]]:
    """Each continuous column's name, its transform and its values."""
    uses = [(key(entry.column), entry.transform, recorded(entry, records)) for entry in spec.covariates]
    for marker in [marker for marker in spec.markers if marker.continuous]:
        rows = Recorded(records.owner, records.measurements.values["time"], marker_numbers(marker, records))
        uses.append((key(marker.name), marker.transform, rows.take(~np.isnan(rows.values))))
    seen = set()
    for name, scale, rows in uses:
        if rows.values.dtype != object and name not in seen:
            seen.add(name)
            yield name, scale, rows


def _numbers(table: Columns, name: str, scale: str, problems: Problems) -> np.ndarray | None:
    """The column's values, or None after reporting why it holds no numbers."""
    values = table.values.get(name)
    if values is None:
        table.places.report_missing(problems, name)
        return None
    if values.dtype == object:
        read = cells.each(values, lambda cell: cells.number(cell, table.places.decimal, False), float)
        odd = np.isinf(read)
        table.places.report_no_number(problems, odd, name, values, "")
        if not odd.any():
            fault = "the model needs numbers, but it is read as text"
            remedy = "Take it out of `text_columns`, or store it as numbers and not as categories."
            problems.add(table.places.source, fault, remedy, column=name)
        return None
    remedy = "Correct it, or leave the cell blank if it stands for a missing value."
    fault = f"{{}} is outside the domain of the {scale} transform"
    table.places.report(problems, outside_domain(scale, values), name, values, fault, remedy)
    coded = np.isin(values, MISSING_CODES)
    if (values[~coded] >= 0).any() and not (values[~coded] < 0).any():
        table.places.report(problems, coded, name, values, "{} looks like a code for missing", remedy)
    return values


def _could_start(covariate: Covariate, values: np.ndarray) -> bool:
    """Whether `starts_as` is a value that a column of these values could have."""
    if isinstance(start := covariate.starts_as, str):
        return values.dtype == object or not len(values)
    if values.dtype == object:
        return cells.as_text(start) in values or all(map(str.isdigit, values))
    return not outside_domain(covariate.transform, np.array(start))


def _check_changes(covariate: Covariate, spec: Spec, records: Records, problems: Problems) -> None:
    """Every patient has one value at each time."""
    patients, visits, name = records.patients, records.measurements, key(covariate.column)
    ids, source, time = patients.places.ids, visits.places.source, visits.values["time"]
    given = pd.notna(visits.values[name])
    rows, places = Recorded(records.owner, time, visits.values[name]).take(given), visits.places.take(given)
    if covariate.starts_as is not None and not _could_start(covariate, rows.values):
        start, levels = quoted(covariate.starts_as), quoted(sorted(set(rows.values)))
        fault = f"the model's starts_as is {start}, which is unlike its values {levels}"
        return problems.add(source, fault, "Write it as the column would.", column=name)
    tied = rows.is_change & (np.diff(rows.time, prepend=0) <= SAME_TIME)
    fault = "{} differs from another row of the same time"
    remedy = "Keep one value, or give the change a time of its own."
    places.report(problems, tied, name, rows.values, fault, remedy)
    rows = recorded(covariate, records)
    first_time = np.full(len(ids), np.inf)
    first_time[rows.owner[rows.is_first]] = rows.time[rows.is_first]
    remedy = (
        f"Say in the model what it is before a patient's first row, as in {{column: {name}, changes: true, "
        "starts_as: 0}. Or add a row with his value at entry."
    )
    fault = f"this covariate has no value in {source} within his follow-up"
    patients.places.report(problems, np.isinf(first_time), name, ids, fault, remedy)
    measured = np.any([~np.isnan(marker_numbers(marker, records)) for marker in spec.markers], axis=0)
    unknown = np.isin(records.owner, records.owner[measured & (time < first_time[records.owner] - SAME_TIME)])
    fault = "his first value, {}, comes after a measurement, and nothing says what it was until then"
    is_first = given & (time == first_time[records.owner])
    visits.places.report(problems, unknown & is_first, name, visits.values[name], fault, remedy)
    if name in patients.values:
        own = patients.values[name][rows.owner[rows.is_first]]
        differs = pd.notna(own) & (own != rows.values[rows.is_first])
        fault = f"{{}} differs from his first value in {source}"
        remedy = f"Give a covariate that changes in {source} alone, with a row for each change."
        patients.places.take(rows.owner[rows.is_first]).report(problems, differs, name, own, fault, remedy)


def _refuse_undeclared_changes(name: str, records: Records, problems: Problems) -> None:
    visits, fault = records.measurements, "{} differs from this patient's other rows"
    remedy = (
        f"If it changes during follow-up, write {{column: {name}, changes: true}} in the model. Otherwise "
        "give it one value for each patient, or make it a marker."
    )
    odd = differs_within(visits.values[name], records.owner)
    visits.places.report(problems, odd, name, visits.values[name], fault, remedy)
    if not odd.any():
        problems.add(visits.places.source, "it is recorded by visit", remedy, column=name)


def _why_it_may_not_be_missing(name: str, spec: Spec) -> str:
    """A missing value is one more of a patient's effects, in which the log hazards must be linear."""
    for marker in spec.markers:
        if name in (key(entry.column) for entry in marker.covariates):
            return f"and the mean of {marker.name} needs it: only the hazards' own covariates may be missing"
    if any(entry.power > 1 or entry.changes for entry in spec.covariates if key(entry.column) == name):
        return "and one that changes or has a power cannot be integrated over"
    return ""


def _check_covariate(
    covariate: Covariate, spec: Spec, records: Records, problems: Problems, design: Design | None
) -> None:
    table, name = table_of(covariate, records), key(covariate.column)
    values, source = table.values.get(name), table.places.source
    if values is None and name in records.measurements.values:
        _refuse_undeclared_changes(name, records, problems)
        return
    table.check(name, problems)
    plain = covariate.transform == "none" and covariate.center == 0 and covariate.power == 1
    is_text = name in design.levels if design else values is not None and values.dtype == object and plain
    if values is None or not is_text:
        values = _numbers(table, name, covariate.transform, problems)
        if values is not None and covariate.reference is not None:
            fault = f"it holds numbers, but has the reference level {quoted(covariate.reference)}"
            problems.add(source, fault, "List it in `text_columns`, or delete `reference`.", column=name)
    elif design:
        levels = design.levels[name]
        unseen = np.array([value not in levels for value in values], dtype=bool) & pd.notna(values)
        remedy = f"Use one of the fit's levels: {', '.join(map(quoted, levels))}."
        if values.dtype != object:
            remedy = f"List the column in `text_columns`. {remedy}"
        table.places.report(problems, unseen, name, values, "the level {} is unseen in training", remedy)
    elif covariate.reference and key(covariate.reference) not in map(key, [*values, covariate.starts_as]):
        fault = f"no patient has the reference level {quoted(covariate.reference)}"
        remedy = one_of(covariate.reference, sorted(set(values[pd.notna(values)]))[:MAX_LEVELS])
        problems.add(source, fault, remedy, column=name)
    if values is not None and table is records.measurements:
        _check_changes(covariate, spec, records, problems)
    elif values is not None and (reason := _why_it_may_not_be_missing(name, spec)):
        remedy = "Fill it in, or leave the patient or the covariate out."
        fault = f"the covariate is missing, {reason}"
        table.places.report(problems, pd.isna(values), name, values, fault, remedy)


def marker_trials(marker: Marker, records: Records) -> np.ndarray:
    """At each visit. In a cohort of one table, a column that never changes was taken for the patient's."""
    name, patients = key(marker.trials), records.patients.values
    if marker.trials and name in patients:
        return records.measurements.values.get(name, patients[name][records.owner])
    return records.measurements.values.get(name, np.ones(len(records.owner)))


def _check_marker(marker: Marker, records: Records, problems: Problems) -> None:
    records = records.with_visits(records.measurements.values["time"] >= 0)
    visits, name = records.measurements, key(marker.name)
    visits.check(name, problems, "unit")
    report, written = visits.places.report, visits.values.get(name)
    one_trial = marker.family == "binomial" and not marker.trials
    if written is None and name in records.patients.values:
        remedy = "Make it a covariate, or give its measurements with their times."
        problems.add(records.patients.places.source, "it has one value for each patient", remedy, column=name)
        return
    if one_trial and written is not None and written.dtype == object:
        remedy = "Write yes or 1, no or 0, or leave it blank."
        report(problems, np.isinf(_as_numbers(written)), name, written, "{} is neither yes nor no", remedy)
        return
    values = _numbers(visits, name, marker.transform, problems)
    for table in (visits, records.patients) if marker.trials else ():
        table.check(key(marker.trials), problems)
    if marker.trials and (column := key(marker.trials)) in records.patients.values.keys() - visits.values:
        visits = Columns({column: marker_trials(marker, records)}, visits.places)
    trials = _numbers(visits, key(marker.trials), "none", problems) if marker.trials else None
    if values is None or marker.continuous:
        return
    measured, counts = ~np.isnan(values), {name: values}
    fault = "{} is given as a detection limit, which a count cannot have"
    report(problems, below_limit(records, name), name, values, fault, "Give the count itself.")
    if trials is not None:
        counts[key(marker.trials)] = trials
        lacking = measured & np.isnan(trials)
        report(problems, lacking, key(marker.trials), trials, "it is missing", "Fill it in.")
    for column, numbers in counts.items():
        odd = measured & ((numbers < 0) | (np.mod(numbers, 1) > 0))
        report(problems, odd, column, numbers, "{} is not a count", "Give a whole number, 0 or more.")
    if trials is not None:
        fault = f"{{}} is more than {marker.trials}"
        report(problems, values > trials, name, values, fault, "Correct either.")
    elif one_trial:
        remedy = "Write 1 or 0, or name the column of `trials` in the model."
        report(problems, values > 1, name, values, "{} is more than one trial can give", remedy)


def check_values(spec: Spec, records: Records, problems: Problems, design: Design | None = None) -> None:
    """Every value can be used: by a new fit, or by the fit whose `design` is given."""
    patients, visits = records.patients, records.measurements
    for covariate in spec.covariates:
        _check_covariate(covariate, spec, records, problems, design)
    for marker in spec.markers if len(records.owner) else ():
        _check_marker(marker, records, problems)
    changes = np.bincount(change_times(spec.covariates, records)[0], minlength=len(patients.places.ids))
    fault = f"his covariates change at {{}} times, over the limit of {MAX_CHANGES}"
    remedy = "Round the values or record them less often. One that follows the disease should be a marker."
    patients.places.report(problems, changes > MAX_CHANGES, "patient_id", changes.tolist(), fault, remedy)
    counts = np.bincount(records.owner, minlength=len(patients.places.ids))
    if counts.max() * len(counts) > MAX_PADDED_VISITS:
        fault = f"{counts.max():,} visits of one patient times {len(counts):,} patients is over the limit"
        remedy = f"Thin the visits until the product is under {MAX_PADDED_VISITS:,}."
        problems.add(visits.places.source, fault, remedy, patient=patients.places.ids[counts.argmax()])


def kind_of_test(spec: Spec, kind: str | None, argument: str = "kind") -> int:
    """The place of a kind of test among the model's."""
    names = spec.kind_names
    if kind is None and len(names) <= 1:
        return 0
    if not names:
        raise InputError(
            f"The kind of test is {quoted(kind)}, but this model has no kinds. Leave the kind out, or give "
            "each a sensitivity, in the model file or by fit.assuming."
        )
    if key(kind) not in names:
        fault = "is missing" if kind is None else f"{quoted(kind)} is unknown"
        raise InputError(f"The kind of test {fault}, and {argument} must name it. {one_of(kind, names)}")
    return names.index(key(kind))


def _check_kinds(spec: Spec, tests: Tests, problems: Problems) -> None:
    names = spec.kind_names
    if "kind" not in tests.places.headers:
        fault = f"the model has a sensitivity for each kind of test ({', '.join(names)}), but no such column"
        problems.add(tests.places.source, fault, "Add it, or give the model one sensitivity.", column="kind")
        return
    wrong = np.array([kind not in names for kind in tests.kind], dtype=bool)
    remedy = f"Use one of the model's kinds: {', '.join(names)}."
    tests.places.report(problems, tests.kind == "", "kind", tests.kind, "the test's kind is missing", remedy)
    tests.places.report(problems, wrong, "kind", tests.kind, "{} is not a known kind of test", remedy)


def check_outcomes(spec: Spec, records: Records, problems: Problems, design: Design | None = None) -> None:
    """The model can give the recorded outcomes a likelihood."""
    source = records.patients.places.source
    if (spec.tests_can_miss or spec.kinds) and records.tests is None:
        columns = "patient_id, time, kind and result" if spec.kinds else "patient_id, time and result"
        remedy = f"Add a table `tests` with every test's {columns}, or use a sensitivity of 1."
        problems.add(source, "the model's tests can miss, but only the last negative one is given", remedy)
    elif spec.kinds and records.tests:
        _check_kinds(spec, records.tests, problems)
    if design and design.n_causes == 1 and (records.patients.values["status"] == COMPETING).any():
        remedy = "Use a fit with both causes, or record those patients as censored."
        problems.add(source, "it has competing events, and the fit has one cause", remedy, column="status")


def check_follow_up(records: Records, problems: Problems) -> None:
    """The cohort says something about the primary hazard."""
    source, outcomes = records.patients.places.source, records.patients.values
    if not (outcomes["status"] == PRIMARY).any() and (outcomes["status"] >= 0).any():
        problems.add(source, "the primary (1, progressed) cause has no events", "Check the column status.")
    if (outcomes["exit_time"] == observed_from(records)).all():
        problems.add(source, "nobody is followed past entry", "Check the times.", column="exit_time")


def check_for_fitting(spec: Spec, records: Records, problems: Problems) -> None:
    """Every value can be used, and the cohort says something about every parameter."""
    check_values(spec, records, problems)
    check_outcomes(spec, records, problems)
    check_follow_up(records, problems)
    patients, visits = records.patients, records.measurements
    for covariate in spec.covariates:
        name, source = key(covariate.column), table_of(covariate, records).places.source
        values = recorded(covariate, records).values
        distinct = set(values)
        missing = share_missing(covariate, records)
        if missing > MOST_MISSING:
            fault = f"it is missing for {missing:.0%} of the patients, over the limit of {MOST_MISSING:.0%}"
            problems.add(source, fault, "Take it out of the model.", column=name)
        elif len(distinct) == 1:
            problems.add(source, "the covariate is constant", "Take it out of the model.", column=name)
        elif values.dtype == object and len(distinct) > MAX_LEVELS:
            fault = f"it has {len(distinct)} levels, over the limit of {MAX_LEVELS}"
            problems.add(source, fault, "Group them, or write numbers without units.", column=name)
        elif values.dtype == object and len(set(map(key, distinct))) < len(distinct):
            fault = f"levels differ only in case or spacing ({', '.join(map(quoted, sorted(distinct)))})"
            problems.add(source, fault, "Spell each level one way.", column=name)
    for marker in spec.markers:
        values = visits.values.get(key(marker.name), np.full(len(records.owner), np.nan))
        values = values[visits.values["time"] >= 0]
        if len(set(values[pd.notna(values)])) < 2 and key(marker.name) not in patients.values:
            fault = "the marker has no measurements in follow-up, or only one value"
            problems.add(visits.places.source, fault, "Take it out of the model.", column=key(marker.name))


def read_cohort(folder: PathLike, *, spec: SpecLike | None = None, **settings: Any) -> Cohort:
    """Read a cohort from files. docs/cohort.md describes the tables and their formats.

    Parameters
    ----------
    folder : path
        A folder with the tables `patients`, `measurements` and perhaps `tests` and `scans`, or one table
        `visits`: as text, Excel, Stata, SAS, SPSS, R or Parquet files. Or one workbook with such sheets.
    spec : str, path, dict or model, optional
        With a model, whatever would stop it from being fitted is listed with the files' own faults.
    **settings
        These take the place of the same keys in the folder's `cohort.yml`.

        - `time_unit`: "years" (the default), "months", "weeks" or "days", for times that are plain numbers.
        - `entry_column`: the patients' column of entry, if times are ages or on another clock.
        - `exact_events`: True if the primary event is seen when it happens.
        - `columns`: your header for each standard name, as in ``{"patient_id": "MRN"}``.
        - `status_words`: the meaning of your words, as in ``{"surgery": "treated"}``.
        - `text_columns`: the columns of labels that look like numbers.
        - `date_order` ("dmy" or "mdy"), `decimal` ("." or ",") and `encoding`, if a file leaves them open.
        - `origin` ("real", "simulated" or "unstated"), `name`, `primary_event` and `competing_event`: text
          for figures.

    Returns
    -------
    Cohort

    Raises
    ------
    InputError
        Listing every fault with its file, row, patient, column and remedy.

    Warns
    -----
    DataWarning
        If rows are left out or merged, or the data look mistaken.
    """
    check = None if spec is None else partial(check_for_fitting, load_spec(spec))
    return read_folder(folder, settings, check)
