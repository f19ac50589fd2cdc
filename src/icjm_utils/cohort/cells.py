"""One cell as a word or as a number, with the marks that people use for decimals and for missing values."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.settings import key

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


def code(cell: Any) -> str:
    """As it is looked up: `1.0` is `1`, `No Cancer` is `no_cancer`, and missing is empty."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", key(word(cell) or ""))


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
