"""A patient's plan: chosen from his forecast, or evaluated for given times."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.errors import InputError, quoted, require_choice, require_number, warn
from icjm_utils.prediction.forecast import Forecast, checked_times, mean_risk, sensitivity_of
from icjm_utils.schedule.risk_at_visits import TOLERANCE, RiskAtVisits
from icjm_utils.schedule.search import (
    METHODS,
    THRESHOLDS,
    Rule,
    cheapest_schedules,
    pareto_schedules,
    threshold_schedules,
)

MAX_VISITS = 1000
MAX_EXACT_VISITS = 60
MAX_EXACT_VISITS_IF_MISSING = 40


@dataclass(frozen=True, eq=False)
class Plan:
    """`expected_biopsies` and `expected_delay` condition on progression by the horizon, as in the paper.

    `overall_biopsies` and `overall_delay` do not: they count the biopsies of a patient who never
    progresses, and his delay as zero. None of the four counts past biopsies. `missed` is the chance that
    no planned test finds a progression by the horizon; delay then runs to the horizon.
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
    missed: float = 0.0


def _risk_at_visits(forecast: Forecast, name: str, times: ArrayLike) -> RiskAtVisits:
    """Times that are past, or at the last negative biopsy itself, are dropped."""
    if not isinstance(forecast, Forecast):
        raise InputError(f"forecast is a {type(forecast).__name__}. Make one with fit.predict.")
    visits = np.unique(checked_times(name, times))
    visits = visits[(visits >= forecast.now - TOLERANCE) & (visits > forecast.last_negative + TOLERANCE)]
    if not 0 < len(visits) <= MAX_VISITS:
        raise InputError(
            f"{name} has {len(visits)} times from now ({forecast.now:g}) on and after last_negative "
            f"({forecast.last_negative:g}). Give 1 to {MAX_VISITS:,}, in years since entry."
        )
    grid, risk = mean_risk(forecast, visits)
    return RiskAtVisits.of(grid, risk[None], np.array([forecast.last_negative]), visits, sensitivity_of(forecast))


def _plan(
    forecast: Forecast,
    at_visits: RiskAtVisits,
    schedules: np.ndarray,
    rule: Rule,
    thresholds: np.ndarray | None = None,
) -> Plan:
    costs = at_visits.costs(schedules[None])
    biopsies, delay, overall_biopsies, overall_delay = (
        values[0] for values in (*costs.if_progressed, *costs.overall)
    )
    loss = (
        overall_biopsies + rule.delay_price * overall_delay
        if rule.method == "cost"
        else rule.loss(biopsies, delay)
    )
    best, visits = int(rule.best(biopsies, delay, loss)), at_visits.times[0, 1:]
    measures = {
        "expected_biopsies": biopsies,
        "expected_delay": delay,
        "overall_biopsies": overall_biopsies,
        "overall_delay": overall_delay,
        "loss": loss,
        "meets_delay_limit": delay <= rule.max_delay,
        "missed": costs.missed[0],
    }
    times = [tuple(visits[schedule[1:]].tolist()) for schedule in schedules]
    if delay[best] > rule.max_delay:
        warn(
            f"No candidate schedule meets max_delay = {rule.max_delay:g}. "
            f"This is the one with the least expected delay, {delay[best]:.2f} years."
        )
    return Plan(
        times=np.array(times[best]),
        threshold=None if thresholds is None else float(thresholds[best]),
        label=forecast.label,
        candidates=pd.DataFrame(
            {"threshold": np.nan if thresholds is None else thresholds, "times": times} | measures
        ),
        **{name: values[best].item() for name, values in measures.items()},
    )


def evaluate_schedule(forecast: Forecast, times: ArrayLike) -> Plan:
    """The plan with biopsies at the given times, of which the last is the horizon. Past ones are dropped."""
    at_visits = _risk_at_visits(forecast, "times", times)
    return _plan(forecast, at_visits, np.ones_like(at_visits.times, dtype=bool), Rule())


def _rule(
    method: str,
    max_delay: float | None,
    min_gap: float,
    weights: Sequence[float],
    threshold: float | None,
    delay_price: float | None,
) -> Rule:
    require_choice("method", method, METHODS)
    if np.shape(weights) != (2,):
        raise InputError(f"weights is {quoted(weights)}. Give two numbers, for biopsies and for delay.")
    max_delay = np.inf if max_delay is None else max_delay
    for name, value in (("max_delay", max_delay), ("min_gap", min_gap)):
        require_number(name, value, 0, np.inf)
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
    return Rule(method, max_delay, min_gap, (weights[0], weights[1]), delay_price or 0.0)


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
) -> Plan:
    """Choose biopsy times among `visits`. The last visit is the horizon and always has one.

    - `threshold`, the paper's rule: the risk threshold whose schedule has the least loss,
      sqrt(weights[0] (E(Nb) - 1)^2 + weights[1] E(Dd)^2), or the `threshold` given.
    - `exact`: the least of the same loss over every subset of the visits.
    - `cost`: the least `overall_biopsies + delay_price * overall_delay` over every subset.

    `max_delay` limits E(Dd); if no candidate meets it, the one with the least delay is returned with a
    warning. `min_gap` separates any two biopsies, the last negative one and the horizon's included.
    """
    rule = _rule(method, max_delay, min_gap, weights, threshold, delay_price)
    at_visits = _risk_at_visits(forecast, "visits", visits)
    if not at_visits.allowed(min_gap)[0, 0, -1]:
        raise InputError(
            f"min_gap ({min_gap:g}) is longer than from last_negative to the horizon. Change either."
        )
    if method == "threshold":
        thresholds = THRESHOLDS if threshold is None else np.array([threshold])
        return _plan(
            forecast, at_visits, threshold_schedules(at_visits, thresholds, min_gap)[0], rule, thresholds
        )
    if method == "cost":
        cheapest = cheapest_schedules(at_visits, rule.delay_price, min_gap)
        if at_visits.if_progressed(cheapest[None])[1].item() <= rule.max_delay:
            return _plan(forecast, at_visits, cheapest, rule)
    limit = MAX_EXACT_VISITS if at_visits.sensitivity == 1 else MAX_EXACT_VISITS_IF_MISSING
    if (count := at_visits.times.size - 1) > limit:
        raise InputError(f"visits has {count} times, over the exact search's limit of {limit}. Give fewer.")
    return _plan(forecast, at_visits, pareto_schedules(at_visits, min_gap, overall=method == "cost"), rule)


def restarted_risks(forecast: Forecast, plan: Plan) -> list[pd.DataFrame]:
    """The mean risk from each biopsy to the next, given that none so far is positive."""
    grid, risk = mean_risk(forecast, plan.times)
    curves, found = [], 0.0
    for a, b in itertools.pairwise(np.searchsorted(grid, [forecast.last_negative, *plan.times])):
        undetected = (risk[a : b + 1] - found) / max(1 - found, TOLERANCE)
        curves.append(pd.DataFrame({"time": grid[a : b + 1], "mean": undetected}))
        found += sensitivity_of(forecast) * (risk[b] - found)
    return curves
