"""Any model's forecasts as a table, checked against the cohort that they are for."""

import numpy as np
import pandas as pd

from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import Settings
from icjm_utils.cohort.table import Table
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.errors import Problems, counted, quoted
from icjm_utils.fit.on_cohort import followed_at

SOURCE = "forecasts"


def read_forecasts(frame: pd.DataFrame, records: Records, landmarks: list[float]) -> dict[float, np.ndarray]:
    """At each landmark, every patient's forecast in the cohort's order. It is NaN if he had left by then."""
    problems = Problems()
    ids = pd.Index(records.patients.places.ids)
    table = Table.from_frame(SOURCE, frame, Settings(), problems)
    if not table.require("patient_id", "landmark", "mean"):
        problems.raise_any()
    time, risk = table.finite("landmark"), table.finite("mean")
    owner = ids.get_indexer(table.places.ids)
    remedy = "Correct the id (ids are text: 007 is not 7), or drop the row."
    table.report(owner < 0, "patient_id", "this id is unknown in the cohort", remedy)
    if ((risk > 1) & (risk <= 100)).any():
        fault = f"it goes up to {np.nanmax(risk):g}, so it seems to hold percentages"
        problems.add(SOURCE, fault, "Divide by 100, to give chances from 0 to 1.", column="mean")
    table.report((risk < 0) | (risk > 100), "mean", "{} is not a chance", "Give one from 0 to 1.")
    forecasts = {}
    for landmark in landmarks:
        own, followed = (np.abs(time - landmark) <= SAME_TIME) & (owner >= 0), followed_at(records, landmark)
        repeated = own & pd.Series(np.where(own, owner, -1)).duplicated(keep=False).to_numpy()
        fault = f"this patient is repeated at the landmark {landmark:g}"
        table.report(repeated, "patient_id", fault, "Give one row for each patient and landmark.")
        given = pd.Series(risk[own]).groupby(owner[own]).first()
        forecasts[landmark] = given.reindex(followed).reindex(range(len(ids))).to_numpy()
        if not own.any():
            fault = (
                f"there is no row for the landmark {landmark:g}, only for {quoted(np.unique(time).tolist())}"
            )
            problems.add(SOURCE, fault, "Add its forecasts, with the landmark in years, or leave it out.")
        elif len(lacking := ids[followed[np.isnan(forecasts[landmark][followed])]]):
            fault = (
                f"the forecast at the landmark {landmark:g} is missing for "
                f"{counted(len(lacking), 'patient')} still followed then ({quoted(list(lacking))})"
            )
            problems.add(SOURCE, fault, "Add them, or leave those patients out of the cohort.")
    problems.raise_any()
    return forecasts
