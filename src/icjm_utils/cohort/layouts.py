"""Other layouts of the same records: one table of visits, and markers in long form."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import code, without_zero_decimals, word
from icjm_utils.cohort.settings import OF_THE_PATIENT, OF_THE_TEST, UNIT
from icjm_utils.cohort.table import Table, check_size
from icjm_utils.errors import FileError, counted, quoted

_OF_REDCAP = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
# Typing errors may affect 2% of the patients, or two of a small cohort, but never over a fifth.
SLIP_RATE, FEW_SLIPS, HIGHEST_SLIP_RATE = 0.02, 2, 0.2


def _name_column(table: Table) -> str | None:
    """The column that names each row's marker, if the table is in long form."""
    labels = set(map(table.settings.name_of, table.settings.text_columns))
    names = [name for name in ("marker", "name") if name in table and name not in labels]
    return names[0] if names and "value" in table and np.isinf(table.numbers(names[0])).any() else None


def _first_given(table: Table, name: str, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first row with a value (or else its first row), and the rows that disagree with that."""
    words = table.read(name, lambda cell: without_zero_decimals(word(cell) or ""))
    order = np.lexsort([words == "", group])
    first = order[np.unique(group[order], return_index=True)[1]]
    return first, (words != "") & (words != words[first[group]])


def differs_within(values: np.ndarray, patient: np.ndarray) -> np.ndarray:
    """The rows whose value is not their patient's most common one."""
    rows = pd.DataFrame({"patient": patient, "value": values}).dropna()
    count = rows.groupby(["patient", "value"]).patient.transform("size")
    usual = rows.value[count.groupby(rows.patient).transform("idxmax")].to_numpy()
    return np.isin(np.arange(len(values)), rows.index[rows.value.to_numpy() != usual])


def _note_if_nearly_fixed(visits: Table, name: str, patient: np.ndarray, differs: np.ndarray) -> None:
    """So few changes within patients suggest a covariate with a typing error."""
    could_vary = np.sum(np.bincount(patient) > 1)
    most_slips = min(max(FEW_SLIPS, SLIP_RATE * could_vary), HIGHEST_SLIP_RATE * could_vary)
    if len(set(patient[differs])) <= most_slips:
        odd = np.flatnonzero(differs_within(visits.read(name), patient))
        places = [f"patient {quoted(visits.places.ids[i])}, row {visits.places.rows[i]}" for i in odd[:20]]
        visits.note(
            f"the column {quoted(visits.places.headers[name])} is constant within patients but for "
            f"{counted(len(odd), 'row')}, so it is read as a marker, or a covariate that changes. If it is "
            "a fixed covariate, give each patient one value.",
            f"See {'; '.join(places)}.",
        )


def _tests_of(visits: Table, results: list[str]) -> Table:
    """A visit with a blank result had no test. In long form, a test stands on the row of each marker."""
    tested = np.any([pd.notna(visits.read(name)) for name in results], axis=0)
    columns = ["patient_id", "time", *results, *{"kind"} & set(visits.columns)]
    return visits.only(columns).take(tested).distinct()


def split_visits(visits: Table) -> dict[str, Table]:
    """A column is the patient's if all of each patient's rows agree on it."""
    if not visits.require("patient_id", "time"):
        visits.problems.raise_any()
    # REDCap gives a patient's own columns a row with no time, and names the form of each row.
    visits = visits.only(name for name in visits.columns if name not in _OF_REDCAP).distinct()
    patient, has_no_time = pd.factorize(visits.places.ids)[0], pd.isna(visits.read("time"))
    has_outcomes = "last_negative" in visits or visits.settings.exact_events  # so that a score is a covariate
    results = [name for name in OF_THE_TEST[: 1 if has_outcomes else None] if name in visits]
    long_form = [name, "value"] if (name := _name_column(visits)) else []
    rows = {"patient_id": np.unique(patient, return_index=True)[1]}
    measured = ["patient_id", "time", *long_form, *(["unit"] if long_form and "unit" in visits else [])]
    for name in [name for name in visits.columns if name not in (*measured, *results[:1])]:
        first, differs = _first_given(visits, name, patient)
        if name in (*OF_THE_PATIENT, visits.settings.entry):
            odd = differs_within(visits.read(name), patient) if differs.any() else differs
            fault = "{} differs from this patient's other rows"
            visits.report(odd, name, fault, "Repeat his own value on each row.")
            rows[name] = first
            continue
        if not differs.any():
            rows[name] = first
        elif name != "kind":
            _note_if_nearly_fixed(visits, name, patient, differs)
        # A column with one value for each patient could be a covariate or a marker, and is offered as both.
        given = pd.notna(visits.read(name))
        once = np.bincount(patient, given).max(initial=0) <= 1 and not (given & has_no_time).any()
        if differs.any() or once or name == "unit" or name.endswith(UNIT):
            measured.append(name)
    tables = {"patients": visits.gather(rows), "measurements": visits.only(measured)}
    return tables | ({"tests": _tests_of(visits, results)} if results else {})


def widen(table: Table) -> Table:
    """From a row for each value, with its marker's name, to a column for each marker and one for its unit."""
    if (column := _name_column(table)) is None or not ("patient_id" in table and "time" in table):
        return table
    table = table.distinct()
    names = table.read(column, lambda cell: code(cell) and table.settings.name_of(cell, "measurements"))
    unnamed = (names == "") & pd.notna(table.read("value"))
    table.report(unnamed, column, "the value's marker is missing", "Fill it in.")
    frame = pd.DataFrame({"id": table.places.ids, "time": table.read("time", code)})
    # A marker's second value at one time goes into a second row.
    frame["repeat"] = frame.assign(name=names).groupby(["id", "time", "name"]).cumcount()
    visit = frame.groupby(["id", "time", "repeat"], sort=False).ngroup().to_numpy()
    spread = {"": "value"} | ({UNIT: "unit"} if "unit" in table else {})
    others = [name for name in table.columns if name not in (column, *spread.values())]
    wide = table.gather({name: _first_given(table, name, visit)[0] for name in others})
    markers = sorted(set(names) - {""})
    check_size(table.places.source, columns=len(markers))
    if taken := set(markers) & set(others):
        fault = f"{min(taken)!r} is both a marker and a column"
        raise FileError(table.places.source, fault, "Rename either.")
    letters = [re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)) for name in markers]
    if alike := [name for name, own in zip(markers, letters, strict=True) if letters.count(own) > 1]:
        table.note(
            f"the markers {quoted(alike)} are spelt nearly alike, and are kept apart. If they are one, "
            "spell it one way."
        )
    cell_rows = dict(wide.places.cell_rows)
    for name in markers:
        own = names == name
        for ending, source in spread.items():
            wide.columns[name + ending] = np.full(len(wide), "", dtype=object)
            wide.columns[name + ending][visit[own]] = table.columns[source][own]
        cell_rows[name] = wide.places.rows.copy()
        cell_rows[name][visit[own]] = table.places.rows[own]
    headers = {**wide.places.headers, **{name: name for name in markers}}
    return replace(wide, places=replace(wide.places, cell_rows=cell_rows, headers=headers))
