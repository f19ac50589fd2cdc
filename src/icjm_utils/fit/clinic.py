"""The clinic's list: who is due for a test on a given day."""

from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.errors import InputError, Seed, collecting_warnings, counted, progress_bar, warn
from icjm_utils.fit.consultation import Consultation, Planner
from icjm_utils.fit.fit import Fit
from icjm_utils.prediction.forecast import risk_now

COSTS = ["expected_biopsies", "expected_delay", "overall_biopsies", "overall_delay"]
TIMES = ["next_test", "last_negative", "last_measured"]
COLUMNS = ["patient_id", "risk_now", "lower", "upper", "due", *TIMES, "times", *COSTS, "note"]


def _row(found: Consultation) -> dict[str, Any]:
    row = {"due": found.due, "times": (), "note": " ".join(found.notes)}
    if not (found.forecast and found.plan):
        return row
    with collecting_warnings():  # the plan reaches further, and has noted them
        risk = risk_now(found.forecast)
    row |= {"risk_now": risk["mean"], "lower": risk["lower"], "upper": risk["upper"]}
    row |= {"next_test": found.plan.times[0], "times": tuple(found.plan.times.tolist())}
    row |= {"last_measured": found.last_measured if found.last_measured >= 0 else np.nan}
    return row | {name: getattr(found.plan, name) for name in COSTS}


def plan_cohort(
    fit: Fit,
    cohort: Cohort,
    on: Any = None,
    seed: Seed = 1,
    years_ahead: float = 5,
    visit_interval: float = 0.5,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Plan the tests of everyone who is under surveillance on a given day, from nothing dated later.

    Each patient's visits start on that day. By default the plans follow the paper's rule, which hardly
    responds to the level of risk: see `plan_schedule`. docs/clinic.md explains the notes.

    Parameters
    ----------
    fit : Fit
        The model that makes the forecasts.
    cohort : Cohort
        A patient is listed if he has joined by that day, and neither event has been recorded by then.
    on : str, date or float, optional
        A date, such as "2026-03-02", if the cohort has entry dates; or a number of years since entry. By
        default, the end of each patient's own follow-up.
    seed : int, default 1
        For the Monte Carlo integration over the patients' effects.
    years_ahead : float, default 5
        How far each plan reaches. Its last visit always has a test.
    visit_interval : float, default 0.5
        The years between visits.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    **options
        Those of `plan_schedule`, such as ``method="cost", delay_price=8, max_gap=3``. Each `required` time,
        in years since entry, gets a visit of its own. One that has passed without a test is due today.

    Returns
    -------
    DataFrame
        A row for each patient. Those who are `due` that day come first, by falling risk, and the others by
        the wait for their `next_test`. `risk_now` is the chance that the event is there and unfound, with
        the 95% limits `lower` and `upper`. The row also has his `last_negative` test (or entry), when he was
        `last_measured`, the planned `times`, the four expected costs of a `Plan`, and a `note`. Times are
        dates if the cohort has entry dates, and otherwise years since entry. A patient with a value that
        cannot be used comes last, with no risk and no plan, and his note says why.

    Raises
    ------
    InputError
        If `on` is a date and the cohort has none, nobody is under surveillance, the options conflict, or the
        cohort lacks a column that the model needs.

    Warns
    -----
    DataWarning
        If some patients have no plan.

    Examples
    --------
    >>> fit = icjm.published("icjm1")
    >>> cohort = icjm.simulate_cohort(fit, 20, seed=1)
    >>> table = icjm.plan_cohort(fit, cohort, on=3, method="cost", delay_price=8)
    >>> set(table.next_test[table.due])
    {3.0}
    """
    planner = Planner.of(fit, seed, years_ahead, visit_interval, options)
    day = OnDay.of(register_of(cohort), on)
    if not (n := len(day.now)):
        raise InputError(
            "Nobody is under surveillance then: each patient has had an event, or has not yet joined. "
            "Check on, and the patients' status."
        )
    found = progress_bar("Patients", n, progress, iterable=planner.consultations(day))
    rows = {place: _row(each) for place, each in found}
    table = pd.DataFrame([rows[place] for place in range(n)], columns=COLUMNS)
    table = table.assign(patient_id=day.records.patients.places.ids, last_negative=day.last_negative)
    order = np.lexsort([-table.risk_now, (table.next_test - day.now).round(6)])
    if unplanned := int(table.next_test.isna().sum()):
        warn(
            f"There is no plan for {counted(unplanned, 'patient')}. The notes at the end of the list say why."
        )
    dates = iter(day.dated(np.repeat(range(n), table.times.map(len)), np.concatenate(table.times)).tolist())
    table["times"] = [tuple(next(dates) for _ in times) for times in table.times]
    table = table.assign(**{name: day.dated(slice(None), table[name]) for name in TIMES})
    table.attrs["label"] = f"{fit.label}; planned for {cohort.label}"
    return table.iloc[order].reset_index(drop=True)
