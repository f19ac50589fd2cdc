"""The `Cohort`, read from a folder or made from DataFrames."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import yaml

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.checking import add_doubts, check_records
from icjm_utils.cohort.describe import describe
from icjm_utils.cohort.formats import read_tables
from icjm_utils.cohort.layouts import split_visits
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import ORIGINS, TABLES, VISITS_TABLE, Settings, key
from icjm_utils.cohort.table import Reader, Table
from icjm_utils.cohort.times import dates_of
from icjm_utils.errors import InputError, Problems, one_of, quoted, type_name, warn
from icjm_utils.files import PathLike, csv_text, listed, read_yaml, write_together, writing

SETTINGS_FILE = "cohort.yml"
EVERYONE, MOST_GROUPS = "everyone", 20
_DESCRIPTION = ("name", "origin", "primary_event", "competing_event")

type Check = Callable[[Records, Problems], object]


class Cohort:
    """Patients, their measurements and their tests: checked, sorted by id and time, in years since entry.

    It keeps every record. A fit uses those up to each patient's `exit_time`, and a list all those up to its
    day. A column's type is honoured: categories are levels, and durations and dates are converted to years.

    Parameters
    ----------
    patients : DataFrame
        A row for each patient: `patient_id`, `last_negative`, `exit_time`, `status` (0 censored, 1 the
        primary event, 2 the competing one, or "left"), and then the covariates. A censored patient with no
        `exit_time` is followed to his last record. If patients joined late, add
        `observed_from`: the time by which each had to be free of both events to be in the cohort. With an
        `entry_date`, any time may be a date, and `plan_cohort` gives dates.
    measurements : DataFrame or None
        A row for each visit: `patient_id`, `time` and a column for each marker. With None, the cohort can
        be described, and a table of forecasts validated on it.
    tests : DataFrame, optional
        A row for each test: `patient_id`, `time`, `result`, `gleason` or `grade_group`, and perhaps `kind`
        and `status`. One with no result is awaited. The table takes the
        place of `last_negative`, and a model whose tests can miss needs it.
    scans : DataFrame, optional
        A row for each scan: `patient_id`, `time`, and a `result` of "clear" or "suspicious", or a `pirads` or
        `precise` score, of which 4 or more is suspicious. It needs `tests`.
    **settings
        Those of `read_cohort`, such as ``time_unit="days"`` or ``exact_events=True``.

    Raises
    ------
    InputError
        Listing every fault with its table, row, patient, column and remedy.

    Examples
    --------
    >>> patients = pd.DataFrame(
    ...     {"patient_id": ["a", "b"], "last_negative": [1, 2], "exit_time": [2, 3.5], "status": [1, 0]}
    ... )
    >>> icjm.Cohort(patients, pd.DataFrame({"patient_id": ["a", "b"], "time": 0, "psa": [4.1, 6.0]}))
    Cohort of 2 patients and 2 visits (Own data, origin not stated)
    """

    def __init__(
        self,
        patients: pd.DataFrame,
        measurements: pd.DataFrame | None,
        tests: pd.DataFrame | None = None,
        scans: pd.DataFrame | None = None,
        **settings: Any,
    ) -> None:
        reader = Reader(Settings.checked(settings, "Cohort"))
        tables = {"patients": reader.from_frame("patients", patients)}
        self._load(tables | reader.from_frames(measurements, tests=tests, scans=scans), reader.problems)

    @classmethod
    def from_visits(cls, visits: pd.DataFrame, **settings: Any) -> Self:
        """A cohort from one table.

        Parameters
        ----------
        visits : DataFrame
            A row for each visit, on which the patient's own columns are repeated or left blank. A column
            that never changes within a patient is a covariate. It may hold the tests' `result` and `kind`.
        **settings
            Those of `read_cohort`.

        Returns
        -------
        Cohort

        Raises
        ------
        InputError
            Listing every fault with its row, patient, column and remedy.
        """
        cohort, reader = cls.__new__(cls), Reader(Settings.checked(settings, "Cohort"))
        cohort._load({VISITS_TABLE: reader.from_frame(VISITS_TABLE, visits)}, reader.problems)
        return cohort

    def _load(self, tables: dict[str, Table], problems: Problems, check: Check | None = None) -> None:
        if VISITS_TABLE in tables:
            split = split_visits(tables.pop(VISITS_TABLE))
            if "tests" in split and "tests" in tables:
                source = tables["tests"].places.source
                problems.add(source, f"{VISITS_TABLE} has test results too", "Keep them in one place.")
            tables = split | tables
        if "scans" in tables and "tests" not in tables:
            remedy = "Add a table `tests` with every test's patient_id, time and result."
            fault = "a scan can be used only beside the tests, and the cohort has no table of them"
            tables["scans"].report(np.arange(len(tables["scans"])) == 0, "time", fault, remedy)
        self._hold(check_records(tables), problems.notes)
        add_doubts(self._register, self._followed, problems)
        if check:
            check(self._followed, problems)
        problems.raise_any()
        problems.warn_of_notes()

    def _hold(self, records: Records, notes: list[str]) -> None:
        self._register, self._notes = records, notes
        self._followed = records.until(records.patients.values["exit_time"])

    @property
    def patients(self) -> pd.DataFrame:
        """A copy of the table of `patient_id`, `last_negative`, `exit_time`, `status` and the covariates.

        A patient who has left is censored, and has a 1 in the column `has_left`.
        """
        return self._register.patients.frame()

    @property
    def measurements(self) -> pd.DataFrame:
        """A copy of the table of `patient_id`, `time` and the markers, with any rows outside follow-up."""
        return self._register.measurements.frame()

    @property
    def tests(self) -> pd.DataFrame | None:
        """Every test's `patient_id`, `time`, `result`, and any `kind` and scores; or None.

        A `result` is "negative", "positive", "awaited" or "retracted".
        """
        return self._register.tests and self._register.tests.frame()

    @property
    def scans(self) -> pd.DataFrame | None:
        """Every scan's `patient_id`, `time`, `result` and any scores; or None.

        A `result` is "clear", "suspicious", "awaited" or "retracted".
        """
        return self._register.scans and self._register.scans.frame()

    @property
    def entry_dates(self) -> pd.Series | None:
        """Each patient's `entry_date`, indexed by `patient_id`. None if the cohort has no dates."""
        if self._register.entry_days is None:
            return None
        ids = pd.Index(self._register.ids, name="patient_id")
        return pd.Series(dates_of(self._register.entry_days), ids, name="entry_date")

    @property
    def label(self) -> str:
        """What figures and tables say of the data's origin."""
        settings = self._register.settings
        return ORIGINS[settings.origin] + (f": {settings.name}" if settings.name else "")

    def __len__(self) -> int:
        return len(self._register.ids)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cohort):
            return NotImplemented
        pairs = [(getattr(self, name), getattr(other, name)) for name in (*TABLES, "entry_dates")]
        tables = [[pd.DataFrame(each).sort_index(axis=1) for each in pair] for pair in pairs]
        shared = [pair for pair in tables if all(each.shape[1] for each in pair)]  # either may lack a table
        return self._register.has_scans == other._register.has_scans and all(a.equals(b) for a, b in shared)

    def __repr__(self) -> str:
        return f"Cohort of {len(self):,} patients and {len(self._register.owner):,} visits ({self.label})"

    def describe(self, spec: Any = None, by: str | None = None) -> pd.DataFrame:
        """Counts and medians of the outcomes, the covariates and the markers, with any missing values.

        Parameters
        ----------
        spec : optional
            A model from `load_spec`, to describe only the columns that it uses.
        by : str, optional
            A column of the patients, such as their hospital, with at most 20 values.

        Returns
        -------
        DataFrame
            `item` and `value`, both as text, and a column for each value of `by`.
        """
        table = describe(self._followed, spec)
        for name, members in groups_of(self, by).items():
            own = describe(self._followed.take(np.flatnonzero(members)), spec).set_index("item").value
            table[f"{by}: {name}"] = table.item.map(own).fillna("")
        return table

    def subset(self, patient_ids: Any) -> "Cohort":
        """Some of the patients, with all their records.

        Parameters
        ----------
        patient_ids : array_like of str
            Those to keep.

        Returns
        -------
        Cohort

        Raises
        ------
        InputError
            If there is none, or one is not in the cohort.
        """
        wanted, ids = pd.Index(patient_ids), pd.Index(self._register.ids)
        if len(unknown := wanted[~wanted.isin(ids)]) or wanted.empty:
            raise InputError(f"patient_ids has {quoted(list(unknown))}. Give ids of the cohort, as text.")
        return cohort_of(self._register.take(np.flatnonzero(ids.isin(wanted))), self._notes)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a folder of CSV files that `read_cohort` reads back as an equal cohort, with its dates.

        Parameters
        ----------
        folder : path
            It is made if need be.
        overwrite : bool, default False
            Whether to replace a cohort that is there. If writing fails, that cohort is left whole.

        Raises
        ------
        InputError
            If a file exists and `overwrite` is false, or the folder cannot be written.
        """
        folder = Path(folder).expanduser()
        tables = {f"{name}.csv": getattr(self, name) for name in TABLES}
        if (dates := self.entry_dates) is not None:
            tables["patients.csv"] = self.patients.join(dates, on="patient_id")
        taken = [name for name in (*tables, SETTINGS_FILE) if (folder / name).exists()]
        if taken and not overwrite:
            raise InputError(f"{folder / taken[0]} exists. Choose another folder, or pass overwrite=True.")
        texts = {name: None if table is None else csv_text(table) for name, table in tables.items()}
        texts[SETTINGS_FILE] = _standard_settings(self._register)
        with writing(folder):
            write_together(folder, texts)


def cohort_of(records: Records, notes: Iterable[str] = ()) -> Cohort:
    """From records that need no checking."""
    cohort = Cohort.__new__(Cohort)
    cohort._hold(records, list(notes))
    return cohort


def _require_cohort(cohort: Cohort) -> Cohort:
    if not isinstance(cohort, Cohort):
        raise InputError(f"cohort is a {type_name(cohort)}. Make one with read_cohort or Cohort.")
    return cohort


def records_of(cohort: Cohort) -> Records:
    """Those up to each patient's exit, which a fit uses."""
    return _require_cohort(cohort)._followed


def register_of(cohort: Cohort) -> Records:
    """Every record."""
    return _require_cohort(cohort)._register


def notes_of(cohort: Cohort) -> tuple[str, ...]:
    return tuple(cohort._notes)


def home_of(path: Path) -> Path:
    """The folder that holds a cohort's settings and model: its own, or its workbook's."""
    return path if path.is_dir() else path.parent


def _standard_settings(records: Records) -> str:
    """The settings that still apply once the tables are in standard form."""
    columns = records.patients.values | records.measurements.values
    text = [name for name, values in columns.items() if values.dtype == object and name != "patient_id"]
    kept = {name: getattr(records.settings, name) for name in _DESCRIPTION}
    kept |= {"text_columns": text} if text else {}
    return yaml.safe_dump(kept, sort_keys=False, allow_unicode=True)


def groups_of(cohort: Cohort, by: str | None) -> dict[str, np.ndarray]:
    if by is None:
        return {}
    records, patients = records_of(cohort), cohort.patients
    if (name := records.settings.name_of(by)) not in patients:
        remedy = one_of(by, list(patients)[4:])
        raise InputError(f"by is {quoted(by)}, which is no column of the patients. {remedy}")
    Problems.raise_from(records.patients.check, name)
    if (count := patients[name].nunique()) > MOST_GROUPS:
        remedy = f"Group them into at most {MOST_GROUPS}."
        raise InputError(f"by is {quoted(by)}, which has {count:,} values. {remedy}")
    values = patients[name].map(as_text)
    in_order = [*records.patients.places.levels.get(name, ()), *patients[name].sort_values().map(as_text)]
    levels = [level for level in dict.fromkeys(in_order) if (values == level).any()]
    if alike := [level for level in levels if list(map(key, levels)).count(key(level)) > 1]:
        warn(
            f"The groups {quoted(alike)} of {quoted(by)} differ only in case or spacing, and are scored "
            "apart. If they are one group, spell it one way."
        )
    names = {"": "(missing)", EVERYONE: f"{by}: {EVERYONE}"}
    return {names.get(level, level): (values == level).to_numpy() for level in levels}


def read_folder(folder: PathLike, given: Mapping[str, Any], check: Check | None) -> Cohort:
    """The problems that `check` finds are listed together with the reader's own."""
    folder = Path(folder).expanduser()
    is_table = folder.is_file() and (folder.suffix.lower() == ".xlsx" or key(folder.stem) == VISITS_TABLE)
    if not (folder.is_dir() or is_table):
        raise InputError(
            f"{folder} is not a folder or an xlsx workbook. Give the folder that holds the tables; "
            f"one table for all is called {VISITS_TABLE}."
        )
    files = {path.name.lower(): path for path in listed(home_of(folder))}
    if "cohort.yaml" in files:
        raise InputError(f"cohort.yaml is not read. Rename it to {SETTINGS_FILE}.")
    stored = read_yaml(files[SETTINGS_FILE]) if SETTINGS_FILE in files else {}
    Settings.checked(stored, SETTINGS_FILE)
    tables = read_tables(folder, reader := Reader(Settings.checked(stored | dict(given), "read_cohort")))
    if VISITS_TABLE not in tables and not {"patients", "measurements"} <= set(tables):
        reader.problems.raise_any()
    cohort = Cohort.__new__(Cohort)
    cohort._load(tables, reader.problems, check)
    return cohort
