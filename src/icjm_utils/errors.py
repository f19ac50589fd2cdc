"""The package's errors and warnings, and the list that gathers every problem before raising."""

import difflib
import reprlib
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path

import numpy as np

LISTED_PER_REMEDY = 50
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_FILTERS = threading.RLock()


class InputError(ValueError):
    """Input that cannot be used. It is a `ValueError`.

    Parameters
    ----------
    message : str
        What is wrong, and the remedy.
    problems : iterable of str, optional
        One line for each fault, with its file, row, patient and column. It is kept as `.problems`.
    """

    def __init__(self, message: str, problems: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems) or [message]


class FileError(InputError):
    """A fault that keeps one file from being read. It is listed with the faults of the other files."""

    def __init__(self, source: str, fault: str, remedy: str) -> None:
        super().__init__(f"{source}: {fault}. {remedy}")
        self.parts = source, fault, remedy


class ConvergenceWarning(UserWarning):
    """A fit or forecast whose Monte Carlo output is too imprecise to be trusted as it stands."""


class DataWarning(UserWarning):
    """Rows left out or merged, a doubt about the data, an extrapolation, or a limit that is not met."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """The package's warnings in this thread go into the list, and the user's filters are left alone."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def ignoring_library(name: str) -> Iterator[None]:
    """Without one library's warnings. Threads take turns, or one could restore another's filters."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=name)
        yield


def quoted(value: object) -> str:
    """A user's value as it should appear in a message: quoted if text, and never very long."""
    if isinstance(value, float):
        return f"{value:g}"
    return reprlib.Repr(maxstring=80, maxlevel=2).repr(str(value) if isinstance(value, str) else value)


def type_name(value: object) -> str:
    """With its library, since two libraries may each have a DataFrame."""
    library = type(value).__module__.partition(".")[0]
    name = type(value).__name__
    return name if library in ("builtins", "icjm_utils") else f"{library} {name}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def one_of(value: object, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(value, choices, n=1) if isinstance(value, str) else []
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Use one of: {', '.join(choices)}."


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {quoted(value)}. {one_of(value, choices)}")


def require_number(name: str, value: object, low: float, high: float, *, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real)
    if not is_number or isinstance(value, bool | np.timedelta64) or not low <= float(value) <= high:  # type: ignore[arg-type]
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} is {quoted(value)}. Give {kind} from {low:,} to {high:,}.")


@dataclass
class Problems:
    """Faults found so far. A cell is reported once, for the first fault found in it.

    `notes` are doubts that stop nothing. They stay with a fit when it is shared, so none names a patient.
    A note's `details` do, and are shown only in its warning.
    """

    found: dict[tuple[str, int, str], tuple[str, str]] = field(default_factory=dict)
    by_patient: dict[str, list[str]] = field(default_factory=dict)  # the same lines; "" has the general ones
    notes: list[str] = field(default_factory=list)
    details: dict[str, str] = field(default_factory=dict)

    def note(self, text: str, details: str = "") -> None:
        self.notes.append(text)
        self.details[text] = details and f" {details}"

    def warn_of_notes(self) -> None:
        for note in self.notes:
            warn(note + self.details.get(note, ""))

    def add(
        self, source: str, fault: str, remedy: str, *, row: int = 0, patient: str = "", column: str = ""
    ) -> None:
        place = source + (f", row {row}" if row else "")
        place += f", patient {quoted(patient)}" if patient else ""
        place += f", column {quoted(column)}" if column else ""
        cell, line = (source, row, column or fault + remedy), f"{place}: {fault}. {remedy}"
        if cell not in self.found:
            self.found[cell] = line, remedy
            self.by_patient.setdefault(patient, []).append(line)

    @classmethod
    def raise_from(cls, check: Callable[..., object], *arguments: object) -> None:
        """All that one check finds. It takes a list of problems after these arguments."""
        check(*arguments, problems := cls())
        problems.raise_any()

    def raise_any(self) -> None:
        if self.found:
            raise self.error()

    def error(self) -> InputError:
        ordered = [self.found[key] for key in sorted(self.found, key=lambda key: key[:2])]
        seen: Counter[str] = Counter()
        lines = []
        for line, remedy in ordered:
            seen[remedy] += 1
            if seen[remedy] <= LISTED_PER_REMEDY:
                lines.append(line)
        if len(lines) < len(ordered):
            lines.append(f"and {len(ordered) - len(lines)} more like these, all in this error's .problems")
        heading = f"{counted(len(ordered), 'problem')} in the input:"
        return InputError("\n- ".join([heading, *lines]), [line for line, _ in ordered])
