"""A typed column as cells. Its type says what its values mean, so none is read as its raw numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cells import as_text, each
from icjm_utils.cohort.settings import UNITS_PER_YEAR, key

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
    return column.attrs.get("unread") or min(
        (t.__name__ for t in types if issubclass(t, _UNREAD)), default=""
    )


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
