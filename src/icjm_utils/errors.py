"""The package's errors and warnings, and the list that gathers every problem before raising."""

import difflib
import reprlib
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path

import numpy as np

LISTED_PER_REMEDY = 50

type Seed = int | np.random.SeedSequence | np.random.Generator | None


class InputError(ValueError):
    """Input that cannot be used. `problems` has one line for each fault found."""

    def __init__(self, message: str, problems: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems) or [message]


class ConvergenceWarning(UserWarning):
    """Monte Carlo output that should not be trusted as it stands."""


class DataWarning(UserWarning):
    """Data left out, or a request that goes beyond what the data support."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent),))


def quoted(value: object) -> str:
    """A user's value as it should appear in a message: quoted if text, and never very long."""
    if isinstance(value, float):
        return f"{value:g}"
    return reprlib.Repr(maxstring=80, maxlevel=2).repr(str(value) if isinstance(value, str) else value)


def one_of(value: object, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(value, choices, n=1) if isinstance(value, str) else []
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Use one of: {', '.join(choices)}."


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {quoted(seed)}. Give a whole number, 0 or more.") from None


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {quoted(value)}. {one_of(value, choices)}")


def require_number(name: str, value: object, low: float, high: float, *, whole: bool = False) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral if whole else Real)
        or not low <= float(value) <= high  # type: ignore[arg-type]
    ):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} is {quoted(value)}. Give {kind} from {low:,} to {high:,}.")


@dataclass
class Problems:
    """Faults found so far. A cell is reported once, for the first fault found in it.

    `notes` are doubts that stop nothing. They stay with a fit when it is shared, so none names a patient.
    """

    found: dict[tuple[str, int, str], tuple[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(
        self, source: str, fault: str, remedy: str, *, row: int = 0, patient: str = "", column: str = ""
    ) -> None:
        place = source + (f", row {row}" if row else "")
        place += f", patient {quoted(patient)}" if patient else ""
        place += f", column {quoted(column)}" if column else ""
        self.found.setdefault((source, row, column or fault), (f"{place}: {fault}. {remedy}", remedy))

    def raise_any(self) -> None:
        if not self.found:
            return
        ordered = [self.found[key] for key in sorted(self.found, key=lambda key: key[:2])]
        seen: Counter[str] = Counter()
        lines = []
        for line, remedy in ordered:
            seen[remedy] += 1
            if seen[remedy] <= LISTED_PER_REMEDY:
                lines.append(line)
        if len(lines) < len(ordered):
            lines.append(f"and {len(ordered) - len(lines)} more like these, all in this error's .problems")
        heading = f"{len(ordered)} problem{'s' * (len(ordered) > 1)} in the input:"
        raise InputError("\n- ".join([heading, *lines]), [line for line, _ in ordered])
