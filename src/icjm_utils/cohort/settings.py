"""How to read a cohort's tables: the keys of `cohort.yml`, which are also keyword arguments."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import BeforeValidator

from icjm_utils.schema import Flag, Keys, advising, among

CENSORED, PRIMARY, COMPETING = 0, 1, 2
LEFT = 3  # while the words are read; a cohort has such a patient as censored, with a 1 in `has_left`
STATUS = {"0": CENSORED, "1": PRIMARY, "2": COMPETING, "censored": CENSORED, "active": CENSORED}
STATUS |= {"progressed": PRIMARY, "treated": COMPETING, "primary": PRIMARY, "competing": COMPETING}
STATUS |= dict.fromkeys(["left", "transferred", "discharged", "watchful_waiting"], LEFT)
# These have no meaning of their own, as death may be the competing event.
DEATHS = ("died", "dead", "deceased")
DAYS_IN_A_YEAR = 365.25
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": DAYS_IN_A_YEAR / 7, "days": DAYS_IN_A_YEAR}
ORIGINS = {"real": "Real data", "simulated": "Simulated data", "unstated": "Own data, origin not stated"}
TITLES = {"psa": ("PSA", "ng/ml"), "positive_cores": ("Core ratio", "%"), "bilirubin": ("Bilirubin", "mg/dl")}
TITLES |= {"age": ("Age", "year"), "psa_density": ("PSA density", "ng/ml²")}
TABLES = ("patients", "measurements", "tests", "scans")
VISITS_TABLE = "visits"  # one table that holds them all
BELOW_LIMIT = "_below_limit"  # after a marker's name: the column that is 1 where its value is a limit
UNIT = "_unit"  # after a column's name: the column that has its unit
OUTCOME_COLUMNS = ("patient_id", "last_negative", "exit_time", "status")
OF_THE_PATIENT = ("entry_date", "observed_from", "last_negative", "exit_time", "status", "has_left")
OF_THE_TEST = ("result", "gleason", "grade_group")
TIME_COLUMNS = ("entry_date", "observed_from", "last_negative", "exit_time", "time")
# The columns that the reader knows, and the tables that have each.
STANDARD_COLUMNS: dict[str, tuple[str, ...]] = dict.fromkeys(OF_THE_PATIENT, TABLES[:1])
STANDARD_COLUMNS |= dict.fromkeys(OF_THE_TEST, TABLES[2:]) | dict.fromkeys(["pirads", "precise"], TABLES[3:])
STANDARD_COLUMNS |= {"patient_id": TABLES, "status": TABLES, "time": TABLES[1:]}

type Headers = Annotated[
    list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]
type Meaning = Annotated[str, among(STATUS), BeforeValidator(key)]


def key(name: object) -> str:
    """A header or word without its letter case and stray spaces: ` Exit Time` is `exit_time`."""
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "")
    return re.sub(r"\s+", "_", text.strip()).casefold()


@dataclass(frozen=True)
class Settings(Keys):
    """See docs/cohort.md for each key."""

    time_unit: Annotated[str, among(UNITS_PER_YEAR)] = "years"
    date_order: Annotated[str, among(["dmy", "mdy"])] | None = None
    decimal: Annotated[str, among([".", ","])] | None = None
    encoding: str | None = None
    columns: Annotated[dict[str, Headers], advising("Give pairs of names.")] = field(default_factory=dict)
    status_words: dict[Annotated[str, BeforeValidator(key)], Meaning] = field(default_factory=dict)
    text_columns: Annotated[tuple[str, ...], advising("Give a list of column names.")] = ()
    name: str = ""
    origin: Annotated[str, among(ORIGINS)] = "unstated"
    primary_event: str = "progression"
    competing_event: str = "treatment"
    entry_column: str | None = None
    exact_events: Flag = False

    def __post_init__(self) -> None:
        for theirs in ("patient_id", "last_negative", "entry_date"):
            if (ours := self.name_of(theirs)) not in STANDARD_COLUMNS:
                raise ValueError(f"Under `columns`, put the standard name first, as in {theirs}: {ours}.")

    @property
    def entry(self) -> str | None:
        """The package's name for `entry_column`."""
        return self.entry_column and self.name_of(self.entry_column)

    @property
    def event_names(self) -> tuple[str, str]:
        return self.primary_event, self.competing_event

    def name_of(self, header: object, table: str = VISITS_TABLE) -> str:
        """The package's name for one of the user's columns.

        A header can mean something else in each table.
        """
        for ours, theirs in self.columns.items():
            belongs = table == VISITS_TABLE or table in STANDARD_COLUMNS.get(key(ours), TABLES)
            if belongs and key(header) in map(key, theirs):
                return key(ours)
        return "unit" if key(header) == "units" else key(header)

    def statuses(self) -> dict[str, int]:
        """A word that says that a patient has gone still says so if it is mapped to `censored`."""
        own = {word: STATUS[meaning] for word, meaning in self.status_words.items()}
        censored = [word for word in own if own[word] == CENSORED]
        gone = [word for word in censored if word in DEATHS or STATUS.get(word) == LEFT]
        return STATUS | own | dict.fromkeys(gone, LEFT)

    def unclear_statuses(self) -> list[str]:
        """If several words are mapped to `censored`, some of them may stand for patients who have left."""
        codes = self.statuses()
        meanings = self.status_words
        words = [word for word in meanings if codes[word] == CENSORED and meanings[word] != "active"]
        return [word for word in words if word not in ("active", "censored")] if len(words) > 1 else []
