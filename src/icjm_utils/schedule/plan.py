"""A patient's plan: chosen from his forecast, or evaluated for given times."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.cohort.times import SAME_TIME, checked_time, checked_times
from icjm_utils.errors import InputError, quoted, require_choice, require_number, type_name, warn
from icjm_utils.model.checks import kind_of_test
from icjm_utils.prediction.forecast import Forecast, mean_risk
from icjm_utils.schedule.risk_at_visits import TOLERANCE, RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import METHODS, Rule

MAX_VISITS = 1000
COSTS = ["expected_biopsies", "expected_delay", "overall_biopsies", "overall_delay"]


@dataclass(frozen=True, eq=False)
class Plan:
    """A schedule of tests and what it is expected to cost, made by `plan_schedule` or `evaluate_schedule`.

    Past tests are not counted. Delay runs from the onset to the first positive test, or else to the horizon.

    Attributes
    ----------
    times : ndarray
        The years of the planned tests. The last is the horizon.
    threshold : float or None
        The risk at which the paper's rule plans a test.
    expected_biopsies, expected_delay : float
        The tests, and the years of delay, given the event by the horizon, as in the paper.
    overall_biopsies, overall_delay : float
        The same without that condition. A patient who never has the event has a delay of zero.
    loss : float
        What the method minimised.
    meets_delay_limit : bool
        Whether `expected_delay` is within `max_delay`.
    label : str
        The origin of the fit.
    candidates : DataFrame
        Every schedule compared, with these measures: one for each threshold, or for `exact` those that no
        other beats on both tests and delay.
    missed : float
        The chance that no planned test finds an event that comes by the horizon.
    sensitivity : float
        That of each planned test.
    """

    times: np.ndarray
    threshold: float | None
    expected_biopsies: float
    expected_delay: float
    overall_biopsies: float
    overall_delay: float
    loss: float
    meets_delay_limit: bool
    label: str
    candidates: pd.DataFrame = field(repr=False)
    missed: float
    sensitivity: float


def risk_at_visits(
    forecast: Forecast, name: str, times: ArrayLike, kind: str | None, start: float | None = None
) -> RiskAtVisits:
    """Times before `start`, which is now unless given, or at the last negative biopsy itself, are dropped."""
    if not isinstance(forecast, Forecast):
        raise InputError(f"forecast is a {type_name(forecast)}. Make one with fit.predict.")
    visits = np.unique(checked_times(name, times))
    first = forecast.now if start is None else start
    visits = visits[(visits >= first - SAME_TIME) & (visits > forecast.last_negative + SAME_TIME)]
    if not 0 < len(visits) <= MAX_VISITS:
        raise InputError(
            f"{name} has {len(visits)} times from now ({forecast.now:g}) on and after last_negative "
            f"({forecast.last_negative:g}). Give 1 to {MAX_VISITS:,}, in years since entry."
        )
    grid, risk = mean_risk(forecast, visits)
    sensitivity = forecast._parameters.sensitivity(kind_of_test(forecast._parameters.design.spec, kind))
    return RiskAtVisits.of(grid, risk[None], np.r_[forecast.last_negative, visits], sensitivity)


def best_plan(forecast: Forecast, at_visits: RiskAtVisits, rule: Rule, schedules: np.ndarray) -> Plan:
    """The rule's choice among one patient's `schedules`, with the measures of them all."""
    costs, visits = at_visits.costs(schedules), at_visits.times[0, 1:].tolist()
    columns = np.vstack([*costs.if_progressed, *costs.overall, rule.loss(costs)])
    measures = dict(zip([*COSTS, "loss"], columns, strict=True))
    measures |= {"meets_delay_limit": columns[1] <= rule.max_delay, "missed": costs.missed[0]}
    best = rule.best(costs).item()
    chosen: dict[str, Any] = {name: values[best].item() for name, values in measures.items()}
    if not chosen["meets_delay_limit"]:
        warn(
            f"No candidate schedule meets max_delay = {rule.max_delay:g}. "
            f"This is the one with the least expected delay, {chosen['expected_delay']:.2f} years."
        )
    times = [tuple(itertools.compress(visits, row)) for row in schedules[0, :, 1:].tolist()]
    by_threshold = rule.method == "threshold"
    thresholds = rule.thresholds if by_threshold else np.nan
    return Plan(
        times=np.array(times[best]),
        threshold=rule.thresholds[best].item() if by_threshold else None,
        label=forecast.label,
        sensitivity=at_visits.sensitivity,
        candidates=pd.DataFrame({"threshold": thresholds, "times": times} | measures),
        **chosen,
    )


def evaluate_schedule(forecast: Forecast, times: ArrayLike, *, kind: str | None = None) -> Plan:
    """The expected tests and delay of a schedule that you choose.

    Parameters
    ----------
    forecast : Forecast
        One patient's risk, from `Fit.predict`.
    times : array_like
        Years since entry, or durations. Past times are dropped, and the last is the horizon.
    kind : str, optional
        The kind of all these tests. It is needed if the model has several kinds.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If no time is left, or the kind is missing or unknown.

    Examples
    --------
    >>> icjm.evaluate_schedule(forecast, [1, 2, 4, 6]).times
    array([2., 4., 6.])
    """
    at_visits = risk_at_visits(forecast, "times", times, kind)
    return best_plan(forecast, at_visits, Rule("exact"), np.ones((1, *at_visits.times.shape), dtype=bool))


def checked_rule(
    max_delay: float | None = None,
    min_gap: float = 0.0,
    weights: Sequence[float] = (1.0, 1.0),
    threshold: float | None = None,
    method: str = "threshold",
    delay_price: float | None = None,
    required: ArrayLike | None = None,
    max_gap: float | None = None,
) -> Rule:
    """From the options of `plan_schedule`."""
    safeguards = Safeguards.checked(min_gap, max_gap, required)
    require_choice("method", method, METHODS)
    if np.shape(weights) != (2,):
        raise InputError(f"weights is {quoted(weights)}. Give two numbers, for biopsies and for delay.")
    max_delay = np.inf if max_delay is None else checked_time("max_delay", max_delay, high=np.inf)
    for weight in weights:
        require_number("weights", weight, 0, 10**12)
    if threshold is not None:
        require_number("threshold", threshold, 0, 1)
    if threshold is not None and method != "threshold":
        raise InputError(f"threshold does not apply to method={method!r}. Leave it out.")
    if (delay_price is None) == (method == "cost"):
        raise InputError("delay_price and method='cost' go together. Give both or neither.")
    if delay_price is not None:
        require_number("delay_price", delay_price, 0, 10**12)
    return Rule(method, max_delay, safeguards, (weights[0], weights[1]), delay_price or 0.0, threshold)


def plan_schedule(
    forecast: Forecast,
    visits: ArrayLike,
    max_delay: float | None = None,
    *,
    min_gap: float = 0.0,
    weights: Sequence[float] = (1.0, 1.0),
    threshold: float | None = None,
    method: str = "threshold",
    delay_price: float | None = None,
    required: ArrayLike | None = None,
    max_gap: float | None = None,
    kind: str | None = None,
) -> Plan:
    """Choose the times of a patient's tests. Every time is in years since entry, or is a duration.

    The default is the paper's rule. **It hardly responds to the level of risk**: its costs are conditional on
    having the event by the horizon, so they depend on when the event is likely, and not on how likely it is.
    A man at 4% can be due while one at 33% is not. **It also depends on the horizon**, the last of `visits`.
    Use it to reproduce the paper. To give more tests to patients at higher risk, choose ``method="cost"``,
    with the `delay_price` that `compare_policies` finds for your protocol's delay.

    Calendar years and months differ in length. So a safeguard of whole years is met within a day, and one of
    whole months within two and a half.

    Parameters
    ----------
    forecast : Forecast
        One patient's risk, from `Fit.predict`.
    visits : array_like
        When a test is possible. Past times are dropped. The last is the horizon, which always has a test.
    max_delay : float, optional
        A limit on `expected_delay`; the paper uses 1.5. If no schedule meets it, the one with the least
        delay comes with a warning.
    min_gap : float, default 0
        The least time between tests, counting the last negative one and the horizon's.
    weights : pair of float, default (1, 1)
        The a and b of the paper's loss, ``sqrt(a * (expected_biopsies - 1)**2 + b * expected_delay**2)``.
    threshold : float, optional
        A risk at which to test, in place of the best of 0.003 to 0.3 by 0.003 and 0.31 to 1 by 0.01.
    method : {"threshold", "exact", "cost"}, default "threshold"
        "threshold" is the paper's rule: test whenever the risk reaches the threshold with the least loss.
        "exact" finds the least loss over every subset of the visits. "cost" finds the least
        ``overall_biopsies + delay_price * overall_delay`` over every subset.
    delay_price : float, optional
        For "cost": how many tests a year of delay is worth.
    required : array_like, optional
        Visits that have a test whatever the risk. One that has passed without a test since gives a warning.
    max_gap : float, optional
        The most time between tests, counting the last negative one. If the first visit is later than that,
        it has a test, with a warning.
    kind : str, optional
        The kind of all the planned tests. It is needed if the model has several kinds.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If the options conflict, or no schedule can keep to `min_gap`, `max_gap` and `required`.

    Examples
    --------
    >>> plan = icjm.plan_schedule(forecast, np.arange(2, 10.1, 0.5), max_delay=1.5, required=[3], max_gap=3)
    >>> 3 in plan.times, plan.meets_delay_limit
    (True, True)
    """
    rule = checked_rule(max_delay, min_gap, weights, threshold, method, delay_price, required, max_gap)
    at_visits = risk_at_visits(forecast, "visits", visits, kind)
    rule.safeguards.require_possible(at_visits.times, forecast.now)
    return best_plan(forecast, at_visits, rule, rule.candidates(at_visits, rivals=method != "cost"))


def restarted_risks(forecast: Forecast, plan: Plan) -> list[pd.DataFrame]:
    """The mean risk from each biopsy to the next, given that none so far is positive."""
    grid, risk = mean_risk(forecast, plan.times)
    curves, found = [], 0.0
    for a, b in itertools.pairwise(np.searchsorted(grid, [forecast.last_negative, *plan.times])):
        undetected = (risk[a : b + 1] - found) / max(1 - found, TOLERANCE)
        curves.append(pd.DataFrame({"time": grid[a : b + 1], "mean": undetected}))
        found += plan.sensitivity * (risk[b] - found)
    return curves
