"""Policies of testing, scored on simulated patients by three yardsticks.

A policy's biopsies depend on a patient's markers until one is positive. So each patient's path is found
once, as if none were, and scored under his true risk curve. That averages over his onset and his results
exactly, where drawing them would only add noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.model.cumulative import CumulativeHazard
from icjm_utils.model.data import Histories
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import draw_covariates
from icjm_utils.model.steps import Steps
from icjm_utils.prediction.curves import true_risk
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.policy import Policy
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import Rule, cheapest_schedules
from icjm_utils.validation.surveillance import Clinic, simulate_surveillance

# Whose biopsies are counted: everyone's; everyone's, until treatment or dropout; those who progress.
YARDSTICKS = ("everyone", "with_dropout", "progressed")
PRICES = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 40.0)  # biopsies for a year of delay
LATE_AFTER = 3.0  # years
PAPER_RULE = Rule(max_delay=1.5)
PAPER_SETTING = "delay weight 1"
PROTOCOL_SETTING = "fixed"
UNGUARDED = Safeguards()

type Paths = dict[tuple[str, str], np.ndarray]
type Rules = Mapping[tuple[str, str], Rule]


@dataclass(frozen=True)
class Truth:
    """n patients' own curves on a clinic's grid, shape (n, grid)."""

    clinic: Clinic
    risk: np.ndarray
    staying: np.ndarray  # the chance of neither treatment nor dropout so far
    sensitivity: float

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        covariates: Steps,
        coefficients: np.ndarray,
        clinic: Clinic,
        retained: np.ndarray,
    ) -> Self:
        """`retained` is the chance of no dropout by each time of the grid."""
        grid, sensitivity = clinic.grid, parameters.sensitivity(clinic.kind_in(parameters))
        competing = CumulativeHazard(parameters, 1, grid)(covariates, coefficients).reshape(len(grid), -1).T
        risk = true_risk(parameters, covariates, coefficients, grid)
        return cls(clinic, risk, np.exp(-competing) * retained, sensitivity)

    @classmethod
    def of_population(
        cls, parameters: Parameters, clinic: Clinic, retained: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Patients drawn from a fit and its cohort's covariates, on whom a fixed schedule can be tuned."""
        n = 4096 // len(parameters)
        fixed, covariates = parameters.design.covariate_matrices(
            draw_covariates(parameters.design, n, rng), n
        )
        return cls.of(parameters, covariates, parameters.draw_coefficients(fixed, rng), clinic, retained)

    def at_visits(self) -> RiskAtVisits:
        entry = np.zeros(len(self.risk))
        return RiskAtVisits.of(self.clinic.grid, self.risk, entry, self.clinic.visits[1:], self.sensitivity)

    def totals(
        self, paths: np.ndarray, yardstick: str, late_after: float = LATE_AFTER
    ) -> dict[str, np.ndarray]:
        """For `paths` of shape (n or 1, S, visits), means over the patients, each of shape (S,).

        `biopsies` over `counted` is the mean number after entry. `delay` and `late` over `risk` are the mean
        delay of those who progress, and the share of them whose delay passes `late_after`. With dropout,
        both run only while the patient stays.
        """
        grid, visits, risk = self.clinic.grid, self.clinic.visits, self.risk
        staying = self.staying if yardstick == "with_dropout" else np.ones_like(risk)
        counted = risk[:, -1] if yardstick == "progressed" else np.ones(len(risk))

        def by_gap(values: np.ndarray) -> np.ndarray:  # Simpson's rule, from each visit to the next
            return (values[:, :-2:2] + 4 * values[:, 1::2] + values[:, 2::2]) * np.diff(visits) / 6

        present, burden = by_gap(staying), by_gap(staying * risk)
        biopsies, delay, found = np.zeros((3, len(risk), paths.shape[1]))
        for visit in range(1, len(visits)):
            done = paths[:, :, visit]
            delay += burden[:, visit - 1, None] - found * present[:, visit - 1, None]
            biopsies += done * staying[:, 2 * visit, None] * (counted[:, None] - found)
            found += done * (self.sensitivity * (risk[:, 2 * visit, None] - found))

        # An onset is at entry, or in the middle of a step of the grid.
        onset_times, onsets = np.r_[0, (grid[1:] + grid[:-1]) / 2], np.diff(risk, prepend=0)
        deadlines = onset_times + late_after
        in_time = (visits[:, None] > onset_times) & (visits[:, None] <= deadlines)
        still_there = staying[:, np.searchsorted(grid, deadlines).clip(max=len(grid) - 1)] * (
            deadlines < grid[-1]
        )
        all_missed = (1 - self.sensitivity) ** (paths @ in_time.astype(float))
        late = np.vecdot(all_missed, (onsets * still_there)[:, None])
        in_surveillance = risk[:, 0] + np.vecdot(onsets[:, 1:], (staying[:, 1:] + staying[:, :-1]) / 2)
        sums = {
            "biopsies": biopsies,
            "counted": counted[:, None],
            "delay": delay,
            "late": late,
            "risk": in_surveillance[:, None],
        }
        return {name: np.broadcast_to(values.mean(axis=0), paths.shape[1]) for name, values in sums.items()}

    def cheapest(self, yardstick: str, price: float, safeguards: Safeguards, *, together: bool) -> np.ndarray:
        """The schedules with the least biopsies plus price times delay: one for all, or one each."""
        risk, staying = self.risk, self.staying[:, ::2] if yardstick == "with_dropout" else None
        if together and staying is not None:  # the onsets that count are those of the patients who are left
            onsets = np.average(np.diff(risk, prepend=0), axis=0, weights=self.staying + 1e-300)
            risk, staying = onsets.cumsum()[None], staying.mean(axis=0)
        elif together:
            risk = risk.mean(axis=0, keepdims=True)
        if yardstick == "progressed":  # at the same price for a man of average risk
            risk, price = risk / risk[:, -1:].clip(1e-300), price * self.risk[:, -1].mean()
        return cheapest_schedules(replace(self, risk=risk).at_visits(), price, safeguards, staying)


def price_setting(price: float) -> str:
    return f"price {price:.3g}"


def priced(policy: str, prices: Sequence[float], **settings: Any) -> dict[tuple[str, str], Rule]:
    return {(policy, price_setting(price)): Rule("cost", delay_price=price, **settings) for price in prices}


def _with_min_gap(safeguards: Safeguards, visits: np.ndarray) -> Safeguards:
    """A year and a half between tests, or as near to it as the other safeguards allow."""
    widest = min(1.5, visits[-1] / 2)
    options = (replace(safeguards, min_gap=gap) for gap in np.linspace(widest, 0, 31))
    return next(option for option in options if option.can_be_met(visits[None]))


def personalised_rules(
    population: Truth, prices: Sequence[float], safeguards: Safeguards = UNGUARDED
) -> Rules:
    """The paper's rule and its variants, and the cost-optimal rule with and without allowing for leaving."""
    clinic, rule = population.clinic, replace(PAPER_RULE, safeguards=safeguards)
    leaving = clinic.grid, population.staying.mean(axis=0)
    return {
        ("threshold", PAPER_SETTING): rule,
        ("threshold_min_gap", PAPER_SETTING): replace(
            rule, safeguards=_with_min_gap(safeguards, clinic.visits)
        ),
        ("exact", PAPER_SETTING): replace(rule, method="exact"),
        **priced("cost", prices, safeguards=safeguards),
        **priced("cost_leaving", prices, safeguards=safeguards, staying=leaving),
    }


def follow_all(
    parameters: Parameters,
    histories: Histories,
    clinic: Clinic,
    policies: Mapping[tuple[str, str], Policy],
    points: Points,
) -> Paths:
    paths = simulate_surveillance(parameters, histories, clinic, list(policies.values()), points)
    return dict(zip(policies, paths, strict=True))


def totals_by_path(
    truth: Truth, paths: Paths, yardstick: str, late_after: float = LATE_AFTER
) -> list[dict[str, Any]]:
    """`Truth.totals`, as a row for each path. One that all the patients share also has its `times`."""
    visits = truth.clinic.visits
    shape = len(truth.risk), len(visits)
    stacked = np.stack([np.broadcast_to(path, shape) for path in paths.values()], axis=1)
    totals = truth.totals(stacked, yardstick, late_after)
    return [
        {"yardstick": yardstick, "policy": policy, "setting": setting}
        | {name: float(values[place]) for name, values in totals.items()}
        | {"times": visits[path.ravel() & (visits > 0)].tolist() if path.size == len(visits) else None}
        for place, ((policy, setting), path) in enumerate(paths.items())
    ]


def yardstick_paths(
    truth: Truth, population: Truth, yardstick: str, prices: Sequence[float], safeguards: Safeguards
) -> Paths:
    """The best fixed schedules, tuned on other patients; and as a bound, plans from each one's true curve."""
    return {
        (policy, price_setting(price)): tuned_on.cheapest(yardstick, price, safeguards, together=together)
        for policy, tuned_on, together in (("best_fixed", population, True), ("true_curve", truth, False))
        for price in prices
    }


def score(
    truth: Truth, paths: Paths, population: Truth, yardsticks: Sequence[str] = YARDSTICKS
) -> list[dict[str, Any]]:
    """The `paths` and the `yardstick_paths`, by each yardstick."""
    rows = []
    for yardstick in yardsticks:
        tuned = yardstick_paths(truth, population, yardstick, PRICES, UNGUARDED)
        rows += totals_by_path(truth, paths | tuned, yardstick)
    return rows
