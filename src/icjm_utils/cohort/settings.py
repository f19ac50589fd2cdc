"""How to read a cohort's tables: the keys of `cohort.yml`, which are also keyword arguments."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from icjm_utils.errors import Problems, one_of, quoted

CENSORED, PRIMARY, COMPETING = 0, 1, 2
STATUS = {"0": CENSORED, "1": PRIMARY, "2": COMPETING, "censored": CENSORED}
STATUS |= {"progressed": PRIMARY, "treated": COMPETING, "primary": PRIMARY, "competing": COMPETING}
DAYS_IN_A_YEAR = 365.25
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": DAYS_IN_A_YEAR / 7, "days": DAYS_IN_A_YEAR}
ORIGINS = {"real": "Real data", "simulated": "Simulated data", "unstated": "Own data, origin not stated"}
TABLES = ("patients", "measurements", "tests")
VISITS_TABLE = "visits"  # one table that holds them all
BELOW_LIMIT = "_below_limit"  # after a marker's name: the column that is 1 where its value is a limit
OF_THE_PATIENT = ("entry_date", "observed_from", "last_negative", "exit_time", "status")
TIME_COLUMNS = ("entry_date", "observed_from", "last_negative", "exit_time", "time")
# The columns that the reader knows, and the tables that have each.
STANDARD_COLUMNS: dict[str, tuple[str, ...]] = {"patient_id": TABLES, "time": TABLES[1:]}
STANDARD_COLUMNS |= dict.fromkeys(OF_THE_PATIENT, TABLES[:1])
STANDARD_COLUMNS |= dict.fromkeys(["result", "gleason"], TABLES[2:])
_CHOICES = {
    "time_unit": list(UNITS_PER_YEAR),
    "date_order": ["dmy", "mdy"],
    "decimal": [".", ","],
    "origin": list(ORIGINS),
}


def key(name: object) -> str:
    """A header or word without its letter case and stray spaces: ` Exit Time` is `exit_time`."""
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "")
    return re.sub(r"\s+", "_", text.strip()).casefold()


@dataclass(frozen=True)
class Settings:
    """See docs/cohort.md for each key."""

    time_unit: str = "years"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    status_words: Mapping[str, str] = field(default_factory=dict)
    text_columns: Sequence[str] = ()
    name: str = ""
    origin: str = "unstated"
    primary_event: str = "progression"
    competing_event: str = "treatment"
    entry_column: str | None = None
    exact_events: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any], source: str) -> Self:
        problems = Problems()
        known = [entry.name for entry in fields(cls)]
        given = {name: value for name, value in given.items() if value is not None or name not in known}
        for name, value in given.items():
            fault = f"{name} is {quoted(value)}"
            if name not in known:
                problems.add(source, f"{quoted(name)} is not a setting", one_of(name, known))
            elif name in ("columns", "status_words"):
                kinds = (str, list, tuple) if name == "columns" else (str, int)
                if not isinstance(value, Mapping) or not all(isinstance(v, kinds) for v in value.values()):
                    problems.add(source, fault, "Give pairs of names.")
            elif name == "text_columns":
                if not isinstance(value, list | tuple) or not all(isinstance(v, str) for v in value):
                    problems.add(source, fault, "Give a list of column names.")
            elif name == "exact_events":
                given[name] = key(value) in ("true", "yes")
                if key(value) not in ("true", "yes", "false", "no"):
                    problems.add(source, fault, "Write true or false.")
            elif not isinstance(value, str):
                problems.add(source, fault, "Give a word.")
            elif name in _CHOICES and value not in _CHOICES[name]:
                problems.add(source, fault, one_of(value, _CHOICES[name]))
        problems.raise_any()
        settings = cls(**given)
        for theirs, ours in settings.renames().items():
            if theirs in ("patient_id", "last_negative", "entry_date") and ours not in STANDARD_COLUMNS:
                fault = f"columns maps {quoted(ours)} to {quoted(theirs)}"
                problems.add(source, fault, f"Put the standard name first, as in {theirs}: {ours}.")
        for word, meaning in settings.status_words.items():
            if key(meaning) not in STATUS:
                fault = f"status_words maps {quoted(word)} to {quoted(meaning)}"
                problems.add(source, fault, one_of(meaning, STATUS))
        problems.raise_any()
        return settings

    @property
    def entry(self) -> str | None:
        """The package's name for `entry_column`."""
        return self.entry_column and self.name_of(self.entry_column)

    def name_of(self, header: object) -> str:
        """The package's name for one of the user's columns."""
        return self.renames().get(key(header), key(header))

    def statuses(self) -> dict[str, int]:
        return STATUS | {key(word): STATUS[key(meaning)] for word, meaning in self.status_words.items()}

    def renames(self) -> dict[str, str]:
        """The package's name for each of the user's columns."""
        listed = {
            ours: [theirs] if isinstance(theirs, str) else theirs for ours, theirs in self.columns.items()
        }
        return {key(header): key(ours) for ours, theirs in listed.items() for header in theirs}

    def for_table(self, table: str) -> Self:
        """Without the names of other tables' columns, so that a header can mean something else in each."""
        if table == VISITS_TABLE:
            return self
        columns = {
            ours: theirs
            for ours, theirs in self.columns.items()
            if table in STANDARD_COLUMNS.get(key(ours), TABLES)
        }
        return replace(self, columns=columns)
