"""What a cell, or a column of some type, stands for."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.settings import UNITS_PER_YEAR, key

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", ".", "-", "–", "—", "?"})
MISSING_OR_ZERO = ("nd", "none")  # not done, or not detected
MISSING_NUMBER = MISSING | {"missing", "unknown", "--", "\\n", *MISSING_OR_ZERO}
UNDER = re.compile(r"^(?:<=?|≤) ?(?=[-−.,\d])")
EITHER_MARK = re.compile(r"(?:<=?|≤)? ?[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = re.compile(r"(?:<=?|≤)? ?[+-]?\d*([.,])\d+(e[+-]?\d+)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \xa0\u202f'.,])\d{3}(\1\d{3})*")


def each(cells: Any, read: Callable[[Any], Any], dtype: type = object) -> np.ndarray:
    """`read` of every cell, called once for each distinct one."""
    places, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([read(cell) for cell in distinct], dtype=dtype)[places]


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def word(cell: Any) -> str | None:
    text = as_text(cell)
    return None if text.casefold() in MISSING else text


def without_zero_decimals(text: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def code(cell: Any) -> str:
    """As it is looked up: `1.0` is `1`, `No Cancer` is `no_cancer`, and missing is empty."""
    return without_zero_decimals(key(word(cell) or ""))


def proven_decimal(cells: Iterable[Any]) -> str | None:
    """The mark that most of these numbers have. `1,234` could have either, and proves nothing."""
    marked = (_WITH_MARK.fullmatch(cell) for cell in cells if isinstance(cell, str))
    marks = [match[1] for match in marked if match and not EITHER_MARK.fullmatch(match[0])]
    return max(".,", key=marks.count) if marks else None


def number(cell: str | float, decimal: str | None, is_stated: bool) -> float:
    """NaN if it is missing, and infinity if it is no number.

    Only if the user has stated the `decimal` mark may the other one separate thousands.
    """
    if not isinstance(cell, str) or (decimal == "." and _NUMBER.fullmatch(cell)):
        return float(cell)
    if cell.casefold() in MISSING_NUMBER:
        return np.nan
    whole, mark, fraction = cell.replace("−", "-").partition(decimal or "\0")
    if (grouped := _GROUPED.fullmatch(whole)) and (is_stated or grouped[1] not in ".,"):
        whole = whole.replace(grouped[1], "")
    cell = whole + ("." if mark else "") + fraction
    return float(cell) if "." not in whole and _NUMBER.fullmatch(cell) else np.inf


_NOT_GIVEN = {"", "missing", "unknown", "na", "n/a", "refused", "declined", "don't_know", "no_answer"}
_NOT_GIVEN |= {f"not_{word}" for word in ("done", "measured", "known", "recorded", "available", "applicable")}
_UNREAD = (list, tuple, dict, set, bytes, np.ndarray, complex, pd.Period, pd.Interval)


def as_numbers(values: Any, time_unit: str = "years") -> np.ndarray | None:
    """Numbers, or durations in this unit, as floats. None if the values are of any other type.

    A single-precision number becomes the shortest decimal that it stands for: 2.1, and not 2.0999999.
    """
    column = values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
    if pd.api.types.infer_dtype(column) in ("timedelta", "timedelta64") or column.dtype.kind == "m":
        days = pd.to_timedelta(column).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) / 86_400
        return days / (UNITS_PER_YEAR["days"] / UNITS_PER_YEAR[time_unit])
    if column.dtype.kind not in "iuf":
        return None
    numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8
    return numbers.astype(np.float32).astype(str).astype(float) if is_single else numbers


def _cell(value: Any) -> str | float:
    """Among text, a number stays one: the table's decimal mark does not apply to it."""
    return value if isinstance(value, float) and np.isfinite(value) else as_text(value)


def as_cells(column: pd.Series, time_unit: str) -> np.ndarray:
    numbers = as_numbers(column, time_unit)
    return each(column, _cell) if numbers is None else numbers


def unknown_class(column: pd.Series) -> str:
    """The name of a type that holds no single number, date or word in each cell; otherwise nothing."""
    types = set(map(type, column.to_numpy())) if column.dtype.kind in "OcS" else set()
    unread = [each.__name__ for each in types if issubclass(each, _UNREAD)]
    return column.attrs.get("unread") or min(unread, default="")


def levels_of(column: pd.Series) -> list[str] | None:
    """Categories are levels, even if they look like numbers. A mix of both is a partly labelled number."""
    if str(column.dtype).startswith("dictionary"):  # Arrow's name for them
        column = pd.Series(column.to_numpy(dtype=object), dtype="category")
    if column.dtype != "category" or len({isinstance(level, str) for level in column.cat.categories}) > 1:
        return None
    return [as_text(level) for level in column.cat.categories]


def with_labels(column: pd.Series, labels: Mapping[Any, str], is_code: bool) -> tuple[pd.Series, list[str]]:
    """A column with value labels as categories; or as numbers, if some of its values have no label.

    A label such as "not measured" then makes a value missing, and the other labels in use are returned.
    """
    used = {value: labels.get(value) for value in column.dropna().unique().tolist()}
    not_given = [value for value, label in used.items() if label is not None and key(label) in _NOT_GIVEN]
    if is_code or (None not in used.values() and len(not_given) < len(used)):
        return column.map(lambda value: labels.get(value, as_text(value))).astype("category"), []
    ignored = [label for value, label in used.items() if label is not None and value not in not_given]
    return column.mask(column.isin(not_given)), ignored
