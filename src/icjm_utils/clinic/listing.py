"""The clinic's list: who is due for a test on a given day."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.clinic.consultation import Consultation, Consulting
from icjm_utils.clinic.policy import PASS_PROTOCOL, ClinicPolicy
from icjm_utils.cohort.cohort import Cohort, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.errors import Seed, counted, progress_bar, warn
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound

COSTS = ["expected_biopsies", "expected_delay", "overall_biopsies", "overall_delay"]
TIMES = ["next_test", "last_negative", "last_measured"]
COLUMNS = [
    "patient_id",
    "risk_now",
    "lower",
    "upper",
    "due",
    *TIMES,
    "times",
    *COSTS,
    "note",
    "action",
    "reason",
]


def _row(found: Consultation) -> dict[str, Any]:
    row = {name: getattr(found, name) for name in ("due", "times", "action", "reason")}
    row |= {"note": " ".join(found.notes), "next_test": min(found.times, default=np.nan)}
    row |= {
        "latest": {each.marker: (each.said(), each.time[-1]) for each in found.readings if len(each.time)}
    }
    row |= {"last_measured": max((time for _, time in row["latest"].values()), default=np.nan)}
    if found.plan:
        row |= (
            found.risk
            | {"risk_now": found.risk["mean"]}
            | {name: getattr(found.plan, name) for name in COSTS}
        )
    return row


def listing(consulting: Consulting, progress: bool) -> pd.DataFrame:
    """In years, with each one's `latest` values, and indexed by his place in the day."""
    day, n = consulting.day, len(consulting.day.now)
    found = progress_bar("Patients", n, progress, iterable=consulting.consultations(np.arange(n)))
    rows = {place: _row(each) for place, each in found}
    table = pd.DataFrame([rows[place] for place in range(n)], columns=[*COLUMNS, "latest"])
    table = table.assign(patient_id=day.records.patients.places.ids, last_negative=day.last_negative)
    return table.iloc[
        np.lexsort([-table.risk_now.round(5), (table.next_test - day.now).round(6), ~table.due])
    ]


def plan_cohort(
    fit: Fit,
    cohort: Cohort,
    on: Any = None,
    seed: Seed = 1,
    years_ahead: float = 5,
    visit_interval: float = 0.5,
    progress: bool = True,
    *,
    protocol: ArrayLike = PASS_PROTOCOL,
    **options: Any,
) -> pd.DataFrame:
    """Say what everyone under surveillance should do on a given day, from nothing dated later.

    By default each plan has the fewest tests for the protocol's mean delay, keeps the protocol's first test,
    and has no gap over one and a half times its longest. A patient whom the model does not describe is for
    review, and is tested no later than the protocol says. His visits are counted from his last test, so the
    advice is the same however often the list is made.

    Parameters
    ----------
    fit : Fit
        The model that makes the forecasts.
    cohort : Cohort
        A patient is listed if he has joined by that day, has had neither event, and has not left.
    on : str, date or float, optional
        A date, such as "2026-03-02", if the cohort has entry dates; or a number of years since entry. By
        default today or, without dates, each patient's last record.
    seed : int, default 1
        For the Monte Carlo integration over the patients' effects.
    years_ahead : float, default 5
        How far each plan reaches. Its last visit always has a test.
    visit_interval : float, default 0.5
        The years between visits.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    protocol : array_like, default (1, 2, 4, 6, 8, 10)
        The years since entry of the clinic's fixed tests. It goes on at its last gap.
    **options
        Those of `plan_schedule`, in place of the defaults above, and `test_name`, the clinic's word for a
        test. With `method` "cost" and no `delay_price`, finding the price takes a few seconds. None for
        `required` or `max_gap` turns that safeguard off.

    Returns
    -------
    DataFrame
        A row for each patient. Those who are `due` that day come first, by falling risk, and the others by
        the wait for their `next_test`. His `action` is "await" a result, "review" by a person, "book" a test
        or "none", with its `reason` and any further `note`. `risk_now` is the chance that the event is there
        and unfound, with the 95% limits `lower` and `upper`. The row also has his `last_negative` test (or
        entry), when he was `last_measured`, the planned `times`, and the four expected costs of a `Plan`.
        Times are dates if the cohort has entry dates, and otherwise years since entry. A patient with a
        value that cannot be used comes last, with no risk and no plan. ``attrs`` has the origin as `label`,
        the `policy` in words, and its `delay_price`.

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
    >>> table = icjm.plan_cohort(fit, icjm.simulate_cohort(fit, 20, seed=1), on=4, delay_price=8)
    >>> set(table.next_test[table.due])
    {4.0}
    """
    policy = ClinicPolicy.checked(draws_of(fit).design.spec, protocol, years_ahead, visit_interval, **options)
    day = OnDay.of(register_of(cohort), on).require_anyone()
    warn_if_unsound(fit)
    consulting = Consulting(fit, policy, day, seed)
    table = listing(consulting, progress)[COLUMNS]
    if unplanned := int(table.risk_now.isna().sum()):
        warn(
            f"There is no plan for {counted(unplanned, 'patient')}. The notes at the end of the list say why."
        )
    dates = iter(
        day.dated(table.index.repeat(table.times.map(len)), np.concatenate(table.times.tolist())).tolist()
    )
    dated = {name: day.dated(table.index, table[name].to_numpy()) for name in TIMES}
    table = table.assign(times=[tuple(next(dates) for _ in times) for times in table.times], **dated)
    table.attrs = {"label": f"{fit.label}; planned for {cohort.label}"}
    table.attrs |= {
        "policy": consulting.policy.in_words(consulting.tests),
        "delay_price": consulting.policy.rule.delay_price,
    }
    return table.reset_index(drop=True)
