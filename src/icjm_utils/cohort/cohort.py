"""The `Cohort`, read from a folder or made from DataFrames."""

from collections.abc import Callable, Mapping
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import yaml

from icjm_utils.cohort.describe import describe
from icjm_utils.cohort.formats import read_tables
from icjm_utils.cohort.layouts import split_visits
from icjm_utils.cohort.records import Records, check_records
from icjm_utils.cohort.settings import BELOW_LIMIT, ORIGINS, VISITS_TABLE, Settings, key
from icjm_utils.cohort.table import Table
from icjm_utils.cohort.times import dates_of
from icjm_utils.errors import InputError, Problems, type_name
from icjm_utils.files import PathLike, csv_text, listed, read_yaml, write_together, writing

SETTINGS_FILE = "cohort.yml"
_DESCRIPTION = ("name", "origin", "primary_event", "competing_event")

type Check = Callable[[Records, Problems], object]


class Cohort:
    """Patients, their measurements and their tests: checked, sorted by id and time, in years since entry.

    A column's type is honoured: categories are levels, and durations and dates are converted to years.

    Parameters
    ----------
    patients : DataFrame
        A row for each patient: `patient_id`, `last_negative`, `exit_time`, `status` (0 censored, 1 the
        primary event, 2 the competing one), and then the covariates. If patients joined late, add
        `observed_from`: the time by which each had to be free of both events to be in the cohort. With an
        `entry_date`, any time may be a date, and `plan_cohort` gives dates.
    measurements : DataFrame or None
        A row for each visit: `patient_id`, `time` and a column for each marker. With None, the cohort can
        be described, and a table of forecasts validated on it.
    tests : DataFrame, optional
        A row for each test: `patient_id`, `time`, `result` or `gleason`, and perhaps `kind`. It takes the
        place of `last_negative`, and a model whose tests can miss needs it.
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
        **settings: Any,
    ) -> None:
        checked, problems = Settings.checked(settings, "Cohort"), Problems()
        frames = {
            "patients": patients,
            "measurements": pd.DataFrame() if measurements is None else measurements,
        }
        frames |= {} if tests is None else {"tests": tests}
        tables = {
            name: Table.from_frame(name, frame, checked.for_table(name), problems)
            for name, frame in frames.items()
        }
        self._load(tables, checked, problems, None)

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
        checked, problems = Settings.checked(settings, "Cohort.from_visits"), Problems()
        cohort = cls.__new__(cls)
        cohort._load(
            {VISITS_TABLE: Table.from_frame(VISITS_TABLE, visits, checked, problems)}, checked, problems, None
        )
        return cohort

    def _load(
        self, tables: Mapping[str, Table], settings: Settings, problems: Problems, check: Check | None
    ) -> None:
        if VISITS_TABLE in tables:
            split = split_visits(tables[VISITS_TABLE], settings, problems)
            if "tests" in split and "tests" in tables:
                source = tables["tests"].places.source
                problems.add(source, f"{VISITS_TABLE} has test results too", "Keep them in one place.")
            tables = split | {name: table for name, table in tables.items() if name != VISITS_TABLE}
        self._settings = settings
        self._records = check_records(tables, settings, problems)
        if check:
            check(self._records, problems)
        problems.raise_any()
        self._notes = tuple(problems.notes)
        problems.warn_of_notes()

    @property
    def patients(self) -> pd.DataFrame:
        """A copy of the table of `patient_id`, `last_negative`, `exit_time`, `status` and the covariates."""
        return pd.DataFrame(self._records.patients.values)

    @property
    def measurements(self) -> pd.DataFrame:
        """A copy of the table of `patient_id`, `time` and the markers."""
        return pd.DataFrame(self._records.measurements.values)

    @property
    def tests(self) -> pd.DataFrame | None:
        """`patient_id`, `time`, `result` and any `kind` of the tests up to the first positive, or None."""
        if (tests := self._records.tests) is None:
            return None
        result = np.where(tests.positive, "positive", "negative").astype(object)
        table = pd.DataFrame({"patient_id": tests.places.ids, "time": tests.time, "result": result})
        return table.assign(kind=tests.kind) if "kind" in tests.places.headers else table

    @property
    def entry_dates(self) -> pd.Series | None:
        """Each patient's `entry_date`, indexed by `patient_id`. None if the cohort has no dates."""
        if self._records.entry_days is None:
            return None
        ids = pd.Index(self._records.patients.places.ids, name="patient_id")
        return pd.Series(dates_of(self._records.entry_days), ids, name="entry_date")

    @property
    def label(self) -> str:
        """What figures and tables say of the data's origin."""
        return ORIGINS[self._settings.origin] + (f": {self._settings.name}" if self._settings.name else "")

    def __len__(self) -> int:
        return len(self._records.patients.places.ids)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cohort):
            return NotImplemented
        pairs = [(self.patients, other.patients), (self.measurements, other.measurements)]
        if self.tests is not None and other.tests is not None:
            pairs.append((self.tests, other.tests))
        if self.entry_dates is not None and other.entry_dates is not None:
            pairs.append((self.entry_dates.to_frame(), other.entry_dates.to_frame()))
        return all(ours.sort_index(axis=1).equals(theirs.sort_index(axis=1)) for ours, theirs in pairs)

    def __repr__(self) -> str:
        return f"Cohort of {len(self):,} patients and {len(self._records.owner):,} visits ({self.label})"

    def describe(self, spec: Any = None) -> pd.DataFrame:
        """Counts and medians of the outcomes, the covariates and the markers, with any missing values.

        Parameters
        ----------
        spec : optional
            A model from `load_spec`, to describe only the columns that it uses.

        Returns
        -------
        DataFrame
            `item` and `value`, both as text.
        """
        patients, visits = self.patients, self.measurements
        covariates = [name for name in list(patients)[4:] if name != "observed_from"]
        markers = [name for name in list(visits)[2:] if not name.endswith(BELOW_LIMIT)]
        changing = []
        if spec is not None:
            covariates = [entry.column for entry in spec.covariates]
            changing = [key(entry.column) for entry in spec.covariates if entry.changes]
            markers = [marker.name for marker in spec.markers if key(marker.name) in visits]
        return describe(patients, visits, event_names(self), covariates, markers, set(changing) & set(visits))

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
        patients, dates = self.patients, self.entry_dates
        tables = {
            "patients.csv": patients if dates is None else patients.join(dates, on="patient_id"),
            "measurements.csv": self.measurements,
            "tests.csv": self.tests,
        }
        if not overwrite and (
            taken := [name for name in (*tables, SETTINGS_FILE) if (folder / name).exists()]
        ):
            raise InputError(f"{folder / taken[0]} exists. Choose another folder, or pass overwrite=True.")
        texts = {name: None if table is None else csv_text(table) for name, table in tables.items()}
        texts[SETTINGS_FILE] = yaml.safe_dump(standard_settings(self), sort_keys=False, allow_unicode=True)
        with writing(folder):
            write_together(folder, texts)


def records_of(cohort: Cohort) -> Records:
    if not isinstance(cohort, Cohort):
        raise InputError(f"cohort is a {type_name(cohort)}. Make one with read_cohort or Cohort.")
    return cohort._records


def notes_of(cohort: Cohort) -> tuple[str, ...]:
    return cohort._notes


def home_of(path: Path) -> Path:
    """The folder that holds a cohort's settings and model: its own, or its workbook's."""
    return path if path.is_dir() else path.parent


def event_names(cohort: Cohort) -> tuple[str, str]:
    return cohort._settings.primary_event, cohort._settings.competing_event


def standard_settings(cohort: Cohort) -> dict[str, Any]:
    """The settings that still apply once the tables are in standard form."""
    columns = cohort._records.patients.values | cohort._records.measurements.values
    text = [name for name, values in columns.items() if values.dtype == object and name != "patient_id"]
    return {name: getattr(cohort._settings, name) for name in _DESCRIPTION} | (
        {"text_columns": text} if text else {}
    )


def with_records(cohort: Cohort, records: Records) -> Cohort:
    other = copy(cohort)
    other._records = records
    return other


def subset(cohort: Cohort, ids: Any) -> Cohort:
    records = records_of(cohort)
    return with_records(cohort, records.take(np.flatnonzero(pd.Index(records.patients.places.ids).isin(ids))))


def read_folder(folder: PathLike, given: Mapping[str, Any], check: Check | None) -> Cohort:
    """The problems that `check` finds are listed together with the reader's own."""
    folder = Path(folder).expanduser()
    if not (
        folder.is_dir()
        or (folder.is_file() and (folder.suffix.lower() == ".xlsx" or key(folder.stem) == VISITS_TABLE))
    ):
        raise InputError(
            f"{folder} is not a folder or an xlsx workbook. Give the folder that holds the tables; "
            f"one table for all is called {VISITS_TABLE}."
        )
    files = [path for path in listed(home_of(folder)) if path.name.lower() in (SETTINGS_FILE, "cohort.yaml")]
    if len(files) > 1:
        raise InputError(f"{files[0].name} and {files[1].name} both hold settings. Keep one.")
    stored = read_yaml(files[0]) if files else {}
    Settings.checked(stored, SETTINGS_FILE)
    settings = Settings.checked(stored | dict(given), "read_cohort")
    problems = Problems()
    tables = read_tables(folder, settings, problems)
    if VISITS_TABLE not in tables and not {"patients", "measurements"} <= set(tables):
        problems.raise_any()
    cohort = Cohort.__new__(Cohort)
    cohort._load(tables, settings, problems, check)
    return cohort
