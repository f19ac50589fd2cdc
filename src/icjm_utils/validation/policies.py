"""Policies of testing, scored on simulated patients by three yardsticks.

A policy's biopsies depend on a patient's markers until one is positive. So each patient's path is found
once, as if none were, and scored under his true risk curve. That averages over his onset and his results
exactly, where drawing them would only add noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.model.parameters import CumulativeHazard, Parameters
from icjm_utils.model.simulate import Patients, draw_covariates
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.search import Rule, cheapest_schedules
from icjm_utils.validation.surveillance import Clinic, simulate_surveillance

# Whose biopsies are counted: everyone's; everyone's, until treatment or dropout; those who progress.
YARDSTICKS = ("everyone", "with_dropout", "progressed")
PRICES = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 40.0)  # biopsies for a year of delay
LATE = 3.0  # years
PAPER_RULE = Rule(max_delay=1.5)
PAPER_SETTING = "delay weight 1"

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
        covariates: np.ndarray,
        coefficients: np.ndarray,
        clinic: Clinic,
        retained: np.ndarray,
    ) -> Self:
        """`retained` is the chance of no dropout by each time of the grid."""
        primary, competing = (
            CumulativeHazard(parameters, cause, clinic.grid)(covariates, coefficients)
            .reshape(len(clinic.grid), -1)
            .T
            for cause in (0, 1)
        )
        return cls(
            clinic, -np.expm1(-primary), np.exp(-competing) * retained, float(parameters.sensitivity.mean())
        )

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

    def at_visits(self, risk: np.ndarray) -> RiskAtVisits:
        return RiskAtVisits.of(
            self.clinic.grid, risk, np.zeros(len(risk)), self.clinic.visits[1:], self.sensitivity
        )

    def totals(self, paths: np.ndarray, yardstick: str) -> dict[str, np.ndarray]:
        """For `paths` of shape (n or 1, S, visits), means over the patients, each of shape (S,).

        `biopsies` over `counted` is the mean number after entry. `delay` and `late` over `risk` are the mean
        delay of those who progress, and the share of them whose delay passes three years. With dropout,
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

        middles, onsets = (grid[1:] + grid[:-1]) / 2, np.diff(risk)
        in_time = (visits[:, None] > middles) & (visits[:, None] <= middles + LATE)
        still_there = staying[:, np.searchsorted(grid, middles + LATE).clip(max=len(grid) - 1)] * (
            middles + LATE < grid[-1]
        )
        late = np.vecdot(
            (1 - self.sensitivity) ** (paths @ in_time.astype(float)), (onsets * still_there)[:, None]
        )
        in_surveillance = np.vecdot(onsets, (staying[:, 1:] + staying[:, :-1]) / 2)
        sums = {
            "biopsies": biopsies,
            "counted": counted[:, None],
            "delay": delay,
            "late": late,
            "risk": in_surveillance[:, None],
        }
        return {name: np.broadcast_to(values.mean(axis=0), paths.shape[1]) for name, values in sums.items()}

    def cheapest(self, yardstick: str, price: float, *, together: bool) -> np.ndarray:
        """The schedules with the least biopsies plus price times delay: one for all, or one each."""
        risk, staying = self.risk, self.staying[:, ::2] if yardstick == "with_dropout" else None
        if together and staying is not None:  # the onsets that count are those of the patients who are left
            onsets = np.average(np.diff(risk), axis=0, weights=self.staying[:, 1:] + 1e-300)
            risk, staying = np.cumulative_sum(onsets, include_initial=True)[None], staying.mean(axis=0)
        elif together:
            risk = risk.mean(axis=0, keepdims=True)
        if yardstick == "progressed":  # at the same price for a man of average risk
            risk, price = risk / risk[:, -1:].clip(1e-300), price * self.risk[:, -1].mean()
        return cheapest_schedules(self.at_visits(risk), price, 0, staying)


def priced(policy: str, prices: Sequence[float], staying: Any = None) -> dict[tuple[str, str], Rule]:
    return {
        (policy, f"price {price:.3g}"): Rule("cost", delay_price=price, staying=staying) for price in prices
    }


def personalised_rules(population: Truth, prices: Sequence[float]) -> Rules:
    """The paper's rule and its variants, and the cost-optimal rule with and without allowing for leaving."""
    leaving = population.clinic.grid, population.staying.mean(axis=0)
    return {
        ("threshold", PAPER_SETTING): PAPER_RULE,
        ("threshold_min_gap", PAPER_SETTING): replace(
            PAPER_RULE, min_gap=min(1.5, population.clinic.visits[-1] / 2)
        ),
        ("exact", PAPER_SETTING): replace(PAPER_RULE, method="exact"),
        **priced("cost", prices),
        **priced("cost_leaving", prices, leaving),
    }


def follow_all(
    parameters: Parameters, patients: Patients, clinic: Clinic, rules: Rules, points: Points
) -> Paths:
    """Where biopsies measure a marker, each rule sees its own and so is followed alone."""
    alone = any(data.marker.trials and data.present.any() for data in patients.histories.markers)
    groups = [[rule] for rule in rules.values()] if alone else [list(rules.values())]
    paths = [
        path for group in groups for path in simulate_surveillance(parameters, patients.histories, clinic, group, points)
    ]
    return dict(zip(rules, paths, strict=True))


def best_fixed(population: Truth, yardstick: str, prices: Sequence[float]) -> Paths:
    """A fixed schedule for each price, tuned for the yardstick on a population that is not the one scored."""
    return {
        ("best_fixed", f"price {price:.3g}"): population.cheapest(yardstick, price, together=True)
        for price in prices
    }


def score(
    truth: Truth,
    paths: Paths,
    population: Truth,
    prices: Sequence[float],
    yardsticks: Sequence[str] = YARDSTICKS,
) -> list[dict[str, Any]]:
    """The `paths`, the best fixed schedules, and as a bound the plans from each patient's true curve."""
    rows = []
    for yardstick in yardsticks:
        knowing = {
            ("true_curve", f"price {price:.3g}"): truth.cheapest(yardstick, price, together=False)
            for price in prices
        }
        every = paths | best_fixed(population, yardstick, prices) | knowing
        shape = len(truth.risk), len(truth.clinic.visits)
        totals = truth.totals(
            np.stack([np.broadcast_to(path, shape) for path in every.values()], axis=1), yardstick
        )
        for place, (policy, setting) in enumerate(every):
            about = {"yardstick": yardstick, "policy": policy, "setting": setting}
            rows.append(about | {name: float(values[place]) for name, values in totals.items()})
    return rows
