"""Other layouts of the same records: one table of visits, and markers in long form."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from icjm_utils.cohort import cells
from icjm_utils.cohort.settings import OF_THE_PATIENT, Settings
from icjm_utils.cohort.table import Table, check_size
from icjm_utils.errors import InputError, Problems, counted, quoted

_OF_REDCAP = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_OF_THE_TEST = ("result", "gleason")
# Typing errors may affect 2% of the patients, or two of a small cohort, but never over a fifth.
SLIP_RATE, FEW_SLIPS, HIGHEST_SLIP_RATE = 0.02, 2, 0.2


def _name_column(table: Table, settings: Settings) -> str | None:
    """The column that names each row's marker, if the table is in long form."""
    names = [
        name
        for name in ("marker", "name")
        if name in table.columns and name not in cells.text_columns(settings)
    ]
    if not names or "value" not in table.columns or table.columns[names[0]].dtype != object:
        return None
    return names[0] if np.isinf(cells.parse(table, names[0], settings)).any() else None


def _first_given(table: Table, name: str, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first row with a value (or else its first row), and the rows that disagree with that."""
    words = cells.words(table, name)
    blank = pd.isna(words)
    order = np.lexsort([blank, group])
    first = order[np.unique(group[order], return_index=True)[1]]
    same = pd.Series(words).map(lambda word: word and cells.without_decimal_zeros(word)).to_numpy()
    return first, ~blank & (same != same[first[group]])


def differs_within(values: np.ndarray, patient: np.ndarray) -> np.ndarray:
    """The rows whose value is not their patient's most common one."""
    rows = pd.DataFrame({"patient": patient, "value": values}).dropna()
    count = rows.groupby(["patient", "value"]).patient.transform("size")
    usual = rows.value[count.groupby(rows.patient).transform("idxmax")].to_numpy()
    return np.isin(np.arange(len(values)), rows.index[rows.value.to_numpy() != usual])


def _most_with_typing_errors(patient: np.ndarray) -> int:
    """If a column varies within no more patients than this, it was probably meant to be fixed."""
    could_vary = np.sum(np.bincount(patient) > 1)
    plausible = max(FEW_SLIPS, SLIP_RATE * could_vary)
    return int(min(plausible, HIGHEST_SLIP_RATE * could_vary))


def _note_if_nearly_fixed(visits: Table, name: str, patient: np.ndarray, problems: Problems) -> None:
    """So few changes within patients suggest a covariate with a typing error."""
    odd = np.flatnonzero(differs_within(cells.words(visits, name), patient))
    places = [f"patient {quoted(visits.places.ids[i])}, row {visits.places.rows[i]}" for i in odd[:20]]
    problems.note(
        f"In {visits.places.source}, the column {quoted(visits.places.headers[name])} is constant within "
        f"patients but for {counted(len(odd), 'row')}, so it is read as a marker, or a covariate that "
        "changes. If it is a fixed covariate, give each patient one value.",
        f"See {'; '.join(places)}.",
    )


def _tests_of(visits: Table, results: list[str], long_form: bool) -> Table:
    """In long form, a visit's test stands on the row of each of its markers."""
    names = ["patient_id", "time", *results, *(["kind"] if "kind" in visits.columns else [])]
    repeated = pd.DataFrame({name: cells.words(visits, name) for name in names}).duplicated().to_numpy()
    return visits.gather(dict.fromkeys(names, np.flatnonzero(~(repeated & long_form))))


def split_visits(visits: Table, settings: Settings, problems: Problems) -> dict[str, Table]:
    """A column is the patient's if all of each patient's rows agree on it."""
    if not visits.require(problems, "patient_id", "time"):
        problems.raise_any()
    # REDCap gives a patient's own columns a row with no time, and names the form of each row.
    visits = visits.only(name for name in visits.columns if name not in _OF_REDCAP)
    patient, has_no_time = pd.factorize(visits.places.ids)[0], pd.isna(cells.words(visits, "time"))
    own = [*OF_THE_PATIENT, settings.entry]
    few_patients = _most_with_typing_errors(patient)
    result = [name for name in _OF_THE_TEST if name in visits.columns]
    if "last_negative" in visits.columns or settings.exact_events:
        result = [name for name in result if name == "result"]
    long_form = [name, "value"] if (name := _name_column(visits, settings)) else []
    rows, measured = {"patient_id": np.unique(patient, return_index=True)[1]}, ["patient_id", "time"]
    for name in [name for name in visits.columns if name not in (*measured, *result[:1])]:
        first, differs = _first_given(visits, name, patient)
        if name in own:
            fault = "{} differs from this patient's other rows"
            odd = differs_within(cells.words(visits, name), patient) if differs.any() else differs
            visits.report(problems, odd, name, fault, "Repeat the patient's own value on each row.")
        is_fixed = name in own or not (differs.any() or name in long_form)
        if is_fixed:
            rows[name] = first
        elif name not in (*long_form, "kind") and len(set(patient[differs])) <= few_patients:
            _note_if_nearly_fixed(visits, name, patient, problems)
        # A column with one value for each patient could be a covariate or a marker, and is offered as both.
        given = pd.notna(cells.words(visits, name))
        once = np.bincount(patient, given).max(initial=0) <= 1 and not (given & has_no_time).any()
        if not is_fixed or (once and name not in own):
            measured.append(name)
    tables = {"patients": visits.gather(rows), "measurements": visits.only(measured)}
    return tables | ({"tests": _tests_of(visits, result, bool(long_form))} if result else {})


def widen(table: Table, settings: Settings, problems: Problems) -> Table:
    """From a row for each value, with its marker's name, to a column for each marker."""
    column = _name_column(table, settings)
    if column is None or not {"patient_id", "time"} <= set(table.columns):
        return table
    written = cells.words(table, column)
    unnamed = pd.isna(written) & pd.notna(cells.words(table, "value"))
    table.report(problems, unnamed, column, "the value's marker is missing", "Fill it in.")
    name_of = {word: settings.name_of(word or "") for word in set(written)}
    names = np.array([name_of[word] for word in written], dtype=object)
    times = [cells.without_decimal_zeros(word or "") for word in cells.words(table, "time")]
    frame = pd.DataFrame({"id": table.places.ids, "time": times})
    # A marker's second value at one time goes into a second row.
    frame["repeat"] = frame.assign(name=names).groupby(["id", "time", "name"]).cumcount()
    visit = frame.groupby(["id", "time", "repeat"], sort=False).ngroup().to_numpy()
    others = [name for name in table.columns if name not in (column, "value")]
    wide = table.gather({name: _first_given(table, name, visit)[0] for name in others})
    markers = sorted(set(names) - {""})
    check_size(table.places.source, len(wide.places.ids), len(markers))
    if taken := set(markers) & set(others):
        raise InputError(
            f"{table.places.source}: {min(taken)!r} is both a marker and a column. Rename either."
        )
    letters = [re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)) for name in markers]
    if alike := [name for name, own in zip(markers, letters, strict=True) if letters.count(own) > 1]:
        problems.notes.append(
            f"In {table.places.source}, the markers {quoted(alike)} are spelt nearly alike, and are kept "
            "apart. If they are one marker, spell it one way."
        )
    cell_rows = dict(wide.places.cell_rows)
    for name in markers:
        own = names == name
        wide.columns[name] = np.full(len(wide.places.ids), "", dtype=object)
        wide.columns[name][visit[own]] = table.columns["value"][own]
        cell_rows[name] = wide.places.rows.copy()
        cell_rows[name][visit[own]] = table.places.rows[own]
    wide.places = replace(
        wide.places, cell_rows=cell_rows, headers={**wide.places.headers, **{name: name for name in markers}}
    )
    return wide
