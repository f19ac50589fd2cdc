"""A typed column as cells. Its type says what its values mean, so none is read as its raw numbers."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from icjm_utils.cohort.settings import UNITS_PER_YEAR, key

_NOT_GIVEN = {"", "missing", "unknown", "na", "n/a", "refused", "declined", "don't_know", "no_answer"}
_NOT_GIVEN |= {f"not_{word}" for word in ("done", "measured", "known", "recorded", "available", "applicable")}


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def as_numbers(values: Any, time_unit: str = "years") -> np.ndarray | None:
    """Numbers, or durations in this unit, as floats. None if the values are of any other type.

    A single-precision number becomes the shortest decimal that it stands for: 2.1, and not 2.0999999.
    """
    column = values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
    if column.dtype == object and len(given := column.dropna()):
        if not all(isinstance(cell, dt.timedelta | np.timedelta64) for cell in given):
            return None
        column = pd.to_timedelta(column)
    if column.dtype.kind == "m":
        days = column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) / 86_400
        return days / (UNITS_PER_YEAR["days"] / UNITS_PER_YEAR[time_unit])
    if column.dtype.kind not in "iuf":
        return None
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8
    return numbers.astype(np.float32).astype(str).astype(float) if is_single else numbers


def unknown_class(column: pd.Series) -> str:
    """The name of a type that holds no single number, date or word in each cell; otherwise nothing."""
    if column.dtype.kind == "c" or isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return str(column.dtype)
    types = set(map(type, column.to_numpy())) if column.dtype == object else set()
    odd = [
        each.__name__ for each in types if issubclass(each, list | tuple | dict | set | bytes | np.ndarray)
    ]
    return min(odd, default="")


def from_arrow(column: pd.Series) -> pd.Series:
    """Arrow's dictionary type is what pandas calls categories."""
    if isinstance(column.dtype, pd.ArrowDtype) and pyarrow.types.is_dictionary(column.dtype.pyarrow_dtype):
        return pyarrow.array(column).to_pandas()
    return column


def has_levels(column: pd.Series) -> bool:
    """Categories are levels, even if they look like numbers. A mix of both is a partly labelled number."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return len({isinstance(level, str) for level in column.cat.categories}) < 2


def with_labels(
    column: pd.Series, labels: Mapping[Any, str], is_code: bool
) -> tuple[pd.Series, dict[Any, str]]:
    """A column with value labels as categories; or as numbers, if some of its values have no label.

    A label such as "not measured" then makes a value missing, and the other labels in use are returned.
    """
    used = {value: labels.get(value) for value in column.dropna().unique().tolist()}
    not_given = [value for value, label in used.items() if label is not None and key(label) in _NOT_GIVEN]
    if is_code or (None not in used.values() and len(not_given) < len(used)):
        return column.map(lambda value: labels.get(value, as_text(value))).astype("category"), {}
    ignored = {value: label for value, label in used.items() if label is not None and value not in not_given}
    return column.mask(column.isin(not_given)), ignored
