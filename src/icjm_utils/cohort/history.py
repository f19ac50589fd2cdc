"""One new patient's rows and covariates, checked as a cohort's are."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.layouts import widen
from icjm_utils.cohort.records import OUTCOME_COLUMNS, Records, check_records
from icjm_utils.cohort.settings import CENSORED, Settings, key
from icjm_utils.cohort.table import Table, as_text
from icjm_utils.cohort.times import MAX_YEARS
from icjm_utils.errors import InputError, Problems, require_number


def read_history(
    measurements: pd.DataFrame | None,
    covariates: Mapping[str, Any] | pd.Series,
    last_negative: float,
    now: float,
    used: Iterable[str],
    text_columns: Iterable[str],
    problems: Problems,
) -> Records:
    """A cohort of one, censored at `now`. Only the columns in `used` are read."""
    require_number("now", now, 0, MAX_YEARS)
    require_number("last_negative", last_negative, 0, MAX_YEARS)
    if last_negative > now:
        raise InputError(
            f"The last negative test ({last_negative:g}) is after now ({now:g}). Correct either."
        )
    if not isinstance(covariates, Mapping | pd.Series):
        raise InputError(f"covariates is a {type(covariates).__name__}. Give a dict of names and values.")
    settings = Settings(text_columns=list(text_columns))
    visits = Table.from_frame(
        "measurements", pd.DataFrame() if measurements is None else measurements, settings
    )
    ids = set(visits.places.ids) - {""}
    if len(ids) > 1:
        raise InputError(f"measurements holds {len(ids)} values of patient_id. Give one patient's rows.")
    patient = ids.pop() if ids else "new"
    used = {"time", *used}
    same_id = np.full(len(visits.places.ids), patient, dtype=object)
    visits.columns["patient_id"] = same_id
    visits.places = replace(visits.places, ids=same_id)
    visits = visits if "value" in used else widen(visits, settings, problems)
    visits = visits.only(name for name in visits.columns if name in (*used, "patient_id"))

    row = dict(zip(OUTCOME_COLUMNS, (patient, float(last_negative), float(now), CENSORED), strict=True))
    row |= {name: value for name, value in covariates.items() if key(name) in used}
    named = [(name, np.array([as_text(value)], dtype=object)) for name, value in row.items()]
    tables = {"patients": Table.build("covariates", named, [0], settings), "measurements": visits}
    return check_records(tables, settings, problems, end="now")
