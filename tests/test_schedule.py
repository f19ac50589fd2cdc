import datetime as dt
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, psa_rows
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import icjm_utils as icjm
from icjm_utils.model.parameters import fine_grid
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import (
    THRESHOLDS,
    Rule,
    cheapest_schedules,
    pareto_schedules,
    threshold_schedules,
)

VISITS = np.arange(0, 10.1, 0.5)


def curve_at_visits(curve, visits, sensitivity=1):
    grid = fine_grid(np.r_[0, visits], 0.125)
    return RiskAtVisits.of(grid, curve(grid)[None], np.r_[0.0, visits], sensitivity)


def test_thresholds_are_the_authors_grid():
    np.testing.assert_allclose(THRESHOLDS, np.r_[np.linspace(0.003, 0.3, 100), np.linspace(0.31, 1, 70)])


def test_expectations_match_their_definitions():
    times, at_visits = [0, 1, 2.5, 6], curve_at_visits(lambda t: 1 - np.exp(-0.3 * t), [1, 2, 2.5, 6])
    schedule = np.array([[[True, True, False, True, True]]])
    pairs, total = list(itertools.pairwise(times)), 1 - np.exp(-0.3 * 6)
    biopsies = sum(g * (np.exp(-0.3 * a) - np.exp(-0.3 * b)) for g, (a, b) in enumerate(pairs, start=1))
    delay = sum(quad(lambda t, b=b: (b - t) * 0.3 * np.exp(-0.3 * t), a, b)[0] for a, b in pairs)
    np.testing.assert_allclose(
        np.ravel(at_visits.costs(schedule).if_progressed), [biopsies / total, delay / total], rtol=1e-6
    )
    np.testing.assert_allclose(
        np.ravel(at_visits.costs(schedule).overall), [biopsies + 3 * (1 - total), delay], rtol=1e-6
    )


def test_a_missed_event_carries_over_to_the_next_biopsy():
    """With 10% a year and half missed, the risks at the visits are 10%, 16% and 20% if each has a biopsy."""
    at_visits = curve_at_visits(lambda t: 0.1 * t, [1, 2, 3, 4], sensitivity=0.5)
    assert threshold_schedules(at_visits, np.array([0.099, 0.21]), Safeguards())[0].tolist() == [
        [1, 1, 1, 1, 1],
        [1, 0, 0, 1, 1],
    ]
    costs = at_visits.costs(np.array([[[True, False, True, False, True]]]))
    np.testing.assert_allclose(np.ravel([*costs.overall, costs.missed]), [1.9, 0.8 - 0.1 * 2, 0.15 / 0.4])


@given(st.floats(0.05, 1), st.floats(0.5, 30), st.floats(0, 0.5))
def test_allowing_for_leaving_equals_brute_force(sensitivity, price, rate):
    at_visits = curve_at_visits(lambda t: 1 - np.exp(-0.2 * t), np.arange(1, 8), sensitivity)
    staying = np.exp(-rate * at_visits.times[0])

    def cost(schedule):
        total = found = 0
        for b in range(1, 8):
            total += price * (staying[b] + staying[b - 1]) / 2 * (np.diff(at_visits.area[0])[b - 1] - found)
            total += schedule[b] * staying[b] * (1 - found)
            found += schedule[b] * sensitivity * (at_visits.risk[0, b] - found)
        return total

    best = min(cost([1, *inner, 1]) for inner in itertools.product([0, 1], repeat=6))
    assert cost(cheapest_schedules(at_visits, price, Safeguards(), staying)[0]) == pytest.approx(best)


def test_risk_restarts_at_each_planned_biopsy():
    """The risk is 0.139 after 1.5 years, and 0.181 after 2."""
    at_visits = curve_at_visits(lambda t: 1 - np.exp(-0.1 * t), VISITS[1:])
    schedule = threshold_schedules(at_visits, np.array([0.15]), Safeguards())[0, 0]
    assert VISITS[schedule].tolist() == [0, 2, 4, 6, 8, 10]


@st.composite
def small_problems(draw):
    count = draw(st.integers(1, 8))
    visits = np.cumsum(draw(st.lists(st.sampled_from([0.25, 0.5, 1, 2]), min_size=count, max_size=count)))
    hazards = draw(
        st.lists(st.sampled_from([0, 0.01, 0.05, 0.2, 1.0, 3.0]), min_size=count, max_size=count).filter(any)
    )
    sensitivity = draw(st.just(1) | st.floats(0.05, 1))
    before = 0 if sensitivity == 1 else draw(st.floats(0, 0.5))  # missed by the tests so far
    at_visits = curve_at_visits(
        lambda t: 1 - np.exp(-before - np.interp(t, [0, *visits], np.r_[0, np.cumsum(hazards)])),
        visits,
        sensitivity,
    )
    guards = Safeguards(
        min_gap=draw(st.sampled_from([0, 0, 0.5, 1, 2])),
        max_gap=draw(st.sampled_from([np.inf, np.inf, 2, 2.5, 4])),
        required=tuple(sorted(draw(st.sets(st.sampled_from(visits.tolist()), max_size=2)))),
    )

    def keeps_to_them(times):
        gaps = np.diff(times)
        return (
            gaps.min() >= guards.min_gap and gaps.max() <= guards.max_gap and {*guards.required} <= {*times}
        )

    subsets = np.array([[True, *inner, True] for inner in itertools.product([False, True], repeat=count - 1)])
    subsets = np.array([row for row in subsets if keeps_to_them(at_visits.times[0, row])])
    assert guards.can_be_met(at_visits.times) == bool(len(subsets))
    assume(len(subsets))
    return at_visits, guards, subsets


@settings(max_examples=100)
@given(small_problems())
def test_the_threshold_rule_keeps_to_the_safeguards(problem):
    at_visits, guards, subsets = problem
    found = threshold_schedules(at_visits, THRESHOLDS, guards)[0]
    assert set(map(tuple, found)) <= set(map(tuple, subsets))


@settings(max_examples=200)
@given(small_problems(), st.sampled_from([0.1, 0.5, 1.5, np.inf]), st.sampled_from([0.25, 1, 9]))
def test_exact_search_equals_brute_force(problem, limit, weight):
    at_visits, guards, subsets = problem
    (biopsies,), (delay,) = at_visits.costs(subsets[None]).if_progressed
    (on_front,), (front_delay,) = at_visits.costs(pareto_schedules(at_visits, guards)).if_progressed
    covered = (on_front <= biopsies[:, None] + 1e-9) & (front_delay <= delay[:, None] + 1e-9)
    beaten = (biopsies < on_front[:, None] - 1e-9) & (delay < front_delay[:, None] - 1e-9)
    assert covered.any(axis=1).all()
    assert not beaten.any()

    chosen = Rule("exact", limit, guards, (1, weight)).choose(at_visits)
    assert (subsets == chosen).all(axis=1).any()
    found_biopsies, found_delay = np.ravel(at_visits.costs(chosen[None]).if_progressed)
    if (within := delay <= limit - 1e-9).any():
        assert (found_biopsies - 1) ** 2 + weight * found_delay**2 <= (
            (biopsies - 1) ** 2 + weight * delay**2
        )[within].min() + 1e-9
    assert found_delay <= max(limit, delay.min()) + 1e-9


@settings(max_examples=200)
@given(small_problems(), st.floats(0, 30))
def test_cheapest_schedule_equals_brute_force(problem, price):
    at_visits, guards, subsets = problem
    chosen = cheapest_schedules(at_visits, price, guards)
    assert (subsets == chosen).all(axis=1).any()
    (biopsies,), (delay,) = at_visits.costs(np.vstack([chosen, subsets])[None]).overall
    assert (biopsies + price * delay)[0] == pytest.approx((biopsies + price * delay)[1:].min())


@given(
    visits=st.lists(st.floats(0, 9.9), max_size=15),
    gap=st.floats(0, 3),
    limit=st.floats(0.1, 3),
    last_psa=st.floats(2, 15),
)
def test_plans_are_sorted_spaced_and_end_at_the_horizon(visits, gap, limit, last_psa):
    forecast = icjm.published("icjm1").predict(
        psa_rows([0, 2], [5, last_psa]), MAN, last_negative=1, now=2, seed=1
    )
    with warnings.catch_warnings(action="ignore", category=icjm.DataWarning):
        plans = [
            icjm.plan_schedule(forecast, [10, *visits], limit, min_gap=gap, **options)
            for options in ({}, {"method": "exact"}, {"method": "cost", "delay_price": 5})
        ]
    for plan in plans:
        assert plan.times[0] >= 2 - 1e-9
        assert plan.times[-1] == 10
        assert set(plan.times) <= {10, *visits}
        assert np.diff([1, *plan.times]).min() > max(gap - 1e-8, 0)
        assert plan.meets_delay_limit == (plan.expected_delay <= limit)
    threshold, exact, cost = plans
    assert cost.meets_delay_limit == exact.meets_delay_limit
    if threshold.meets_delay_limit:
        assert exact.meets_delay_limit
        assert exact.loss <= threshold.loss + 1e-9


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"method": "cost", "delay_price": 0.5}])
def test_safeguards_drop_the_past_and_do_an_overdue_test_first(forecast, options):
    """His last test was at year 1, and it is now year 2."""
    plan = icjm.plan_schedule(forecast, VISITS, required=[0.7, 1, 6.5], max_gap=3, **options)
    assert 6.5 in plan.times
    assert np.diff([1, *plan.times]).max() <= 3
    with pytest.warns(icjm.DataWarning, match=r"max_gap.*is broken"):
        assert (
            icjm.plan_schedule(forecast, VISITS, max_gap=0.5, **options).times.tolist() == VISITS[4:].tolist()
        )


def test_unreachable_limit_gives_least_delay_and_says_so(forecast):
    with pytest.warns(icjm.DataWarning, match="No candidate schedule meets"):
        plan = icjm.plan_schedule(forecast, VISITS, max_delay=0.01)
    assert not plan.meets_delay_limit
    assert plan.expected_delay == plan.candidates.expected_delay.min()


def test_given_threshold_and_weights(forecast):
    best = icjm.plan_schedule(forecast, VISITS)
    assert (
        icjm.plan_schedule(forecast, VISITS, threshold=best.threshold).times.tolist() == best.times.tolist()
    )
    assert icjm.plan_schedule(forecast, VISITS, threshold=1).times.tolist() == [10]
    assert icjm.plan_schedule(forecast, VISITS, weights=(1, 10)).expected_delay < best.expected_delay
    assert icjm.evaluate_schedule(forecast, best.times).expected_delay == pytest.approx(
        best.expected_delay, abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visits": [0.5, 1]}, "visits has 0 times"),
        ({"visits": "yearly"}, "visits is"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"method": "cost"}, "delay_price"),
        ({"delay_price": 3}, "delay_price"),
        ({"method": "exact", "threshold": 0.1}, "threshold"),
        ({"min_gap": 20}, "min_gap"),
        ({"min_gap": 2, "max_gap": 1}, r"min_gap \(2\) is over max_gap \(1\)"),
        ({"required": [2.7]}, "required has year 2.7, which is no visit: the nearest is 2.5"),
        ({"required": [3, 3.5], "min_gap": 1}, r"min_gap \(1\) conflicts with required \(3, 3.5\)"),
        ({"max_gap": 0.25}, "shorter than the 0.5 years between two of the visits"),
        ({"kind": "targeted"}, "kind"),
        ({"max_delay": -1}, "max_delay"),
        ({"weights": 1}, "weights"),
        ({"method": "exact", "visits": np.linspace(2, 10, 100)}, "limit of 60"),
    ],
)
def test_bad_request_is_named(forecast, options, message):
    with pytest.raises(icjm.InputError, match=message):
        icjm.plan_schedule(forecast, **{"visits": VISITS} | options)


PUBLISHED = icjm.published("icjm1")


def planned(last_negative, now, visits, **options):
    forecast = PUBLISHED.predict(None, MAN, last_negative=last_negative, now=now, seed=1)
    return icjm.plan_schedule(forecast, visits, **options).times


def test_a_first_visit_beyond_the_longest_gap_is_named():
    with pytest.warns(icjm.DataWarning, match=r"max_gap \(2\) is broken.*year 5, is 3 years after"):
        assert planned(2, 2, [5, 6, 7], max_gap=2)[0] == 5


@pytest.mark.parametrize("months", [12, 6])
def test_anniversaries_are_whole_years_and_months(months):
    entered = pd.Timestamp("2019-08-31")
    visits = [entered + pd.DateOffset(months=months * k) - entered for k in range(1, 9)]
    gap = months / 12
    assert len(planned(0, 0, visits, min_gap=gap, threshold=0)) == 8
    assert len(planned(0, 0, visits, max_gap=gap, threshold=1)) == 8
    np.testing.assert_allclose(
        planned(0, 0, visits, required=[gap, 3 * gap], threshold=1), gap * np.r_[1, 3, 8], atol=0.01
    )
    assert len(planned(0, 0, [dt.timedelta(days) for days in (360, 800)], min_gap=1, threshold=0)) == 1


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(["threshold", "exact", "cost"]))
def test_every_safeguard_is_kept_or_named(seed, method):
    rng = np.random.default_rng(seed)
    last, now = np.sort(rng.integers(0, 12, 2)) / 4
    visits = np.unique(rng.integers(0, 32, 16)) / 4
    least, most = rng.choice([0, 0.5, 1]), rng.choice([1, 2, 3, 30])
    required = rng.choice(visits, rng.integers(3))
    options = {"min_gap": least, "max_gap": most, "required": required, "method": method}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            times = planned(last, now, visits, **options, delay_price=5 if method == "cost" else None)
        except icjm.InputError as error:
            assert re.match("min_gap|max_gap", str(error))
            return
    said, gaps = " ".join(str(each.message) for each in caught), np.diff(times, prepend=last)
    assert gaps.min() >= least
    assert (gaps.max() > most) == ("max_gap" in said)
    assert (not set(required[required > last]) <= set(times)) == ("required" in said)
