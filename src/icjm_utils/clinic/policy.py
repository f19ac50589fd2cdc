"""A clinic's way of planning: its protocol, the safeguards that follow from it, and the price of delay."""

import inspect
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.times import MAX_YEARS, SAME_TIME, checked_protocol, checked_time
from icjm_utils.errors import InputError, one_of
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.checks import kind_of_test
from icjm_utils.model.simulate import draw_patients
from icjm_utils.model.spec import Spec
from icjm_utils.policies.following import Clinic, simulate_surveillance
from icjm_utils.policies.scoring import Truth
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.schedule.plan import checked_rule
from icjm_utils.schedule.search import MAX_EXACT_VISITS_IF_MISSING, Rule

PASS_PROTOCOL = (1, 2, 4, 6, 8, 10)
LONGEST_GAP = 1.5  # times the protocol's
PRICED_PATIENTS = 800
PRICES = np.geomspace(0.5, 500, 10)  # for a protocol of ten years and a risk of a half
OPTIONS = [*inspect.signature(checked_rule).parameters, "years_ahead", "visit_interval", "kind", "test_name"]


@dataclass(frozen=True)
class ClinicPolicy:
    rule: Rule
    has_price: bool  # false until one is found for the method `cost`
    protocol: tuple[float, ...]
    interval: float  # the years between visits
    steps: int  # the visits that a plan looks ahead
    kind: str | None
    test_name: str | None

    @classmethod
    def checked(
        cls, spec: Spec, protocol: Any, years_ahead: Any, visit_interval: Any, **options: Any
    ) -> Self:
        for name in sorted(options.keys() - OPTIONS):
            raise InputError(f"{name} is not an option of a plan. {one_of(name, [*OPTIONS, 'protocol'])}")
        kind, test_name = options.pop("kind", None), options.pop("test_name", None)
        kind_of_test(spec, kind)
        times, interval = checked_protocol(protocol), checked_time("visit_interval", visit_interval, 1e-3)
        steps = int(checked_time("years_ahead", years_ahead, interval) / interval + SAME_TIME)
        if steps >= (most := MAX_EXACT_VISITS_IF_MISSING):
            raise InputError(f"That makes over {most} visits. Lower years_ahead, or lengthen visit_interval.")
        is_papers = options.get("threshold") is not None or "weights" in options
        gap = max(LONGEST_GAP * np.diff(times, prepend=0).max(), interval)
        defaults = {"method": "threshold" if is_papers else "cost", "required": times[:1], "max_gap": gap}
        options = defaults | options
        has_price = options["method"] != "cost" or options.get("delay_price") is not None
        if not has_price:
            options["delay_price"] = 0
        rule = checked_rule(**options)
        if rule.safeguards.max_gap < interval:
            raise InputError(f"max_gap is under visit_interval ({interval:g}). Change either.")
        return cls(rule, has_price, tuple(times.tolist()), interval, steps, kind, test_name)

    @property
    def ahead(self) -> np.ndarray:
        return self.interval * np.arange(self.steps + 1)

    @property
    def continued(self) -> np.ndarray:
        """The protocol's times, which go on at its last gap."""
        before, last = (0, *self.protocol)[-2:]
        return np.r_[self.protocol[:-1], np.arange(last, MAX_YEARS, last - before)]

    def unserved(self, times: Any, last_test: float) -> np.ndarray:
        """Of set times for tests. One that came up to half a visit interval early serves."""
        return np.asarray(times, dtype=float)[np.greater(times, last_test and last_test + self.interval / 2)]

    def at_price(self, price: float) -> Self:
        return replace(self, rule=replace(self.rule, delay_price=price), has_price=True)

    def priced(self, fit: Fit) -> Self:
        return self if self.has_price else self.at_price(_protocols_price(fit, self))

    def in_words(self, tests: str) -> str:
        rule, guards = self.rule, self.rule.safeguards
        if rule.method == "cost":
            price = f"{rule.delay_price:.3g} {tests}"
            words = f"Fewest {tests} for the delay, where a year of delay counts as {price}."
        elif rule.threshold is not None:
            words = f"A test once the risk reaches {rule.threshold:.1%}."
        else:
            words = "The loss of Yang et al., which hardly responds to the level of risk."
        words += f" Required at year {listed(guards.required)}." * bool(guards.required)
        words += f" At most {guards.max_gap:.3g} years between {tests}." * bool(np.isfinite(guards.max_gap))
        return f"{words} The clinic's protocol has {tests} at years {listed(self.protocol)}."


def listed(years: Any) -> str:
    return ", ".join(f"{year:.3g}" for year in years)


@lru_cache(8)
def _protocols_price(fit: Fit, policy: ClinicPolicy) -> float:
    """The price at which simulated patients, planned as the list plans them, have the protocol's mean delay.

    The seed is fixed, so that a fit and its settings always have one price.
    """
    truth, rng, end = draws_of(fit).mean(), np.random.default_rng(0), policy.protocol[-1]
    required = [time for time in policy.rule.safeguards.required if time < end]
    regular = np.arange(0, end, max(policy.interval, end / 40))
    visits = np.unique(np.r_[regular, policy.protocol, required].round(9))
    clinic = Clinic(visits, np.arange(len(visits)), policy.kind, policy.ahead)
    men = draw_patients(truth, PRICED_PATIENTS, rng, visits=visits)
    actual = Truth.of(truth, men.histories.covariates, men.coefficients, clinic)
    prices = PRICES * 10 / end * 0.5 / max(actual.risk[:, -1].mean(), 1e-6)
    rules = [policy.at_price(price).rule for price in prices]
    paths = simulate_surveillance(Forecaster.of(truth, 128, rng), men.histories, clinic, rules)
    delays = actual.totals(paths.swapaxes(0, 1), "everyone")["delay"]
    wanted = actual.totals(np.isin(visits, [0, *policy.protocol])[None, None], "everyone")["delay"]
    price = np.exp(np.interp(-np.log(wanted), -np.log(np.minimum.accumulate(delays)), np.log(prices)))
    return float(f"{price.item():.3g}")
