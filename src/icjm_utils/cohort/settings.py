"""How to read a cohort's tables: the keys of `cohort.yml`, which are also keyword arguments."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from icjm_utils.errors import Problems, one_of, quoted

CENSORED, PRIMARY, COMPETING = 0, 1, 2
STATUS = {"0": CENSORED, "1": PRIMARY, "2": COMPETING, "censored": CENSORED}
STATUS |= {"progressed": PRIMARY, "treated": COMPETING, "primary": PRIMARY, "competing": COMPETING}
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
ORIGINS = {"real": "Real data", "simulated": "Simulated data", "unstated": "Own data, origin not stated"}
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
    columns: Mapping[str, str] = field(default_factory=dict)
    status_words: Mapping[str, str] = field(default_factory=dict)
    text_columns: Sequence[str] = ()
    name: str = ""
    origin: str = "unstated"
    primary_event: str = "progression"
    competing_event: str = "treatment"

    @classmethod
    def checked(cls, given: Mapping[str, Any], source: str) -> Self:
        problems = Problems()
        known = [entry.name for entry in fields(cls)]
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            fault = f"{name} is {quoted(value)}"
            if name not in known:
                problems.add(source, f"{quoted(name)} is not a setting", one_of(name, known))
            elif name in ("columns", "status_words"):
                if not isinstance(value, Mapping) or not all(
                    isinstance(v, str | int) for v in value.values()
                ):
                    problems.add(source, fault, "Give pairs of names.")
            elif name == "text_columns":
                if not isinstance(value, list | tuple) or not all(isinstance(v, str) for v in value):
                    problems.add(source, fault, "Give a list of column names.")
            elif not isinstance(value, str):
                problems.add(source, fault, "Give a word.")
            elif name in _CHOICES and value not in _CHOICES[name]:
                problems.add(source, fault, one_of(value, _CHOICES[name]))
        problems.raise_any()
        settings = cls(**given)
        for word, meaning in settings.status_words.items():
            if key(meaning) not in STATUS:
                fault = f"status_words maps {quoted(word)} to {quoted(meaning)}"
                problems.add(source, fault, one_of(meaning, STATUS))
        problems.raise_any()
        return settings

    def statuses(self) -> dict[str, int]:
        return STATUS | {key(word): STATUS[key(meaning)] for word, meaning in self.status_words.items()}

    def renames(self) -> dict[str, str]:
        """The package's name for each of the user's columns."""
        return {key(theirs): key(ours) for ours, theirs in self.columns.items()}
