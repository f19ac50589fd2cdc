"""Policies of testing, scored on simulated patients by three yardsticks.

A policy's biopsies depend on a patient's markers until one is positive. So each patient's path is found
once, as if none were, and scored under his true risk curve. That averages over his onset and his results
exactly, where drawing them would only add noise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.model.basis import Steps
from icjm_utils.model.data import Histories
from icjm_utils.model.parameters import CumulativeHazard, Parameters
from icjm_utils.model.simulate import draw_covariates
from icjm_utils.policies.following import Clinic, Policy, simulate_surveillance
from icjm_utils.prediction.effects import Points
from icjm_utils.prediction.forecast import true_risk
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import Rule, cheapest_schedules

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
PAPER_POLICY = ("threshold", PAPER_SETTING)
INDEX = ["yardstick", "policy", "setting"]
READ_AT = "at the delay of"  # begins the setting of a row that is interpolated between two prices
ON_LOG_SCALE = ("mean_biopsies", "delay_price")  # each is nearly linear in the logarithm of the delay
# With dropout, a schedule of the last test alone has almost no tests, and that logarithm would bend the
# frontier. So a fixed schedule with under this share of the most tests is not compared with.
FEWEST_TESTS = 1 / 40

type Scores = Sequence[Mapping[str, Any]]  # each has the `scores` of one batch or replicate
type Statistic = Callable[[pd.DataFrame], pd.DataFrame]  # of one yardstick's means, by policy and setting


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

    def at_visits(self, curves: np.ndarray | None = None) -> RiskAtVisits:
        """Of the risk, or of other curves on the grid."""
        curves, (grid, visits) = (
            self.risk if curves is None else curves,
            (self.clinic.grid, self.clinic.visits),
        )
        return RiskAtVisits.of(grid, curves, np.zeros(len(curves)), visits[1:], self.sensitivity)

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
        # Delay adds up only while he stays, so both the clock and the area under the risk are weighted by
        # that.
        weighted = {"times": self.at_visits(staying).area, "area": self.at_visits(staying * risk).area}
        costs = replace(self.at_visits(), **weighted).costs(paths, staying[:, ::2])  # type: ignore[arg-type]

        # An onset is at entry, or in the middle of a step of the grid.
        onset_times, onsets = np.r_[0, (grid[1:] + grid[:-1]) / 2], np.diff(risk, prepend=0)
        deadlines = onset_times + late_after
        in_time = (visits[:, None] > onset_times) & (visits[:, None] <= deadlines)
        at_deadline = staying[:, np.searchsorted(grid, deadlines).clip(max=len(grid) - 1)]
        still_there = at_deadline * (deadlines < grid[-1])
        all_missed = (1 - self.sensitivity) ** (paths @ in_time.astype(float))
        late = np.vecdot(all_missed, (onsets * still_there)[:, None])
        in_surveillance = risk[:, 0] + np.vecdot(onsets[:, 1:], (staying[:, 1:] + staying[:, :-1]) / 2)
        sums = {
            "biopsies": costs.planned * counted[:, None] - costs.spared,
            "counted": counted[:, None],
            "delay": costs.delay,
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
        return cheapest_schedules(self.at_visits(risk), price, safeguards, staying)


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


def _scores(result: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(result["scores"]).assign(batches=1).set_index(INDEX)


def _of_sums(sums: pd.DataFrame, statistic: Statistic) -> pd.DataFrame:
    means = {
        "mean_biopsies": sums.biopsies / sums.counted,
        "mean_delay": sums.delay / sums.risk,
        "percent_late": 100 * sums.late / sums.risk,
    }
    if "predicted_delay" in sums:
        means["predicted_delay"] = sums.predicted_delay / sums.predicted_risk
    if "delay_price" in sums:
        means["delay_price"] = sums.delay_price / sums.batches
    by_yardstick = pd.DataFrame(means).groupby("yardstick", sort=False)
    return pd.concat({name: statistic(rows.droplevel(0)) for name, rows in by_yardstick}, names=["yardstick"])


def _with_errors(table: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    order = [name + suffix for name in table for suffix in ("", "_mcse")]
    return table.join(errors.add_suffix("_mcse"))[order]


def _pooled(results: Scores, statistic: Statistic) -> pd.DataFrame:
    """For batches of patients who had the same planner."""
    sums = [_scores(result).drop(columns="times") for result in results]
    total = sum(sums[1:], sums[0])
    table = _of_sums(total, statistic)
    errors = table * np.nan
    if len(sums) > 1:
        without_each = [_of_sums(total - one, statistic) for one in sums]
        errors[:] = np.std(without_each, axis=0) * np.sqrt(len(sums) - 1)
    return _with_errors(table, errors).assign(replicates=len(sums)).reset_index()


def _within_each(results: Scores, statistic: Statistic) -> pd.DataFrame:
    """For replicates with fits of their own. Their delays differ, so pooling would mislead."""
    each = pd.concat(_of_sums(_scores(result), statistic) for result in results)
    rows = each.groupby(each.index.names, sort=False)
    return _with_errors(rows.mean(), rows.sem()).assign(replicates=rows.percent_saved.count()).reset_index()


def _along(curve: pd.DataFrame, delay: Any, column: str) -> Any:
    """Interpolated by the logarithm of the delay. NaN outside the curve."""
    at = partial(np.interp, np.log(delay), np.log(curve.mean_delay), left=np.nan, right=np.nan)
    return np.exp(at(np.log(curve[column]))) if column in ON_LOG_SCALE else at(curve[column])


def _at_delay(means: pd.DataFrame, policy: str, delay: Any) -> dict[Any, Any]:
    """Each column, between a policy's settings."""
    curve = priced = means.xs(policy, level="policy", drop_level=False).sort_values("mean_delay")
    if policy == "best_fixed":
        # A protocol is a fixed schedule too, and may be the best between two prices.
        protocols = means[means.index.get_level_values("setting") == PROTOCOL_SETTING]
        between = _along(curve, protocols.mean_delay, "mean_biopsies")
        curve = pd.concat([curve, protocols[protocols.mean_biopsies < between]]).sort_values("mean_delay")
    return {name: _along(priced if name == "delay_price" else curve, delay, name) for name in means}


def _with_savings(means: pd.DataFrame, at_delay_of: tuple[str, str] | None) -> pd.DataFrame:
    if at_delay_of:
        delay, policies = means.mean_delay[at_delay_of], means.index.get_level_values("policy")
        rows = {}
        for policy in policies[policies.duplicated()].unique():
            read = _at_delay(means, policy, delay)
            rows[policy, f"{READ_AT} {at_delay_of[0]}"] = read | {"mean_delay": delay}
        means = pd.concat([means, pd.DataFrame(rows).T.rename_axis(means.index.names)])
    usable = means[means.mean_biopsies > FEWEST_TESTS * means.mean_biopsies.max()]
    fixed = _at_delay(usable, "best_fixed", means.mean_delay.to_numpy())["mean_biopsies"]
    return means.assign(percent_saved=100 * (1 - means.mean_biopsies / fixed))


def frontier_table(results: Scores, at_delay_of: tuple[str, str] | None = None) -> pd.DataFrame:
    """Each policy's means, and the percentage of biopsies saved on the best fixed schedule of equal delay.

    With `at_delay_of`, each policy that has a price gets one more row, read at that policy's delay. A fixed
    schedule has its `times`: the commonest, if the replicates differ.
    """
    table = _pooled(results, partial(_with_savings, at_delay_of=at_delay_of))
    times = pd.concat(_scores(result).times for result in results).dropna().map(tuple)
    commonest = times.groupby(INDEX).agg(lambda schedules: schedules.value_counts().index[0])
    return table.join(commonest, on=INDEX)


def _at_equal_delay(
    means: pd.DataFrame, pairs: Sequence[tuple[str, str]], delay: float | tuple[str, str]
) -> pd.DataFrame:
    policies, rows = means.index.get_level_values("policy"), []
    for policy, comparator in pairs:
        single = [name for name in (policy, comparator) if sum(policies == name) == 1]
        at = means.mean_delay[single[0]].item() if single else means.mean_delay.to_dict().get(delay, delay)
        row = {"delay": at}
        for prefix, name in (("", policy), ("comparator_", comparator)):
            read = _at_delay(means, name, at)
            row[f"{prefix}biopsies"] = float(read["mean_biopsies"])
            row[f"{prefix}percent_late"] = float(read["percent_late"])
        rows.append(row | {"percent_saved": 100 * (1 - row["biopsies"] / row["comparator_biopsies"])})
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["policy", "comparator"]))


def equal_delay_table(
    results: Scores,
    pairs: Sequence[tuple[str, str]],
    delay: float | tuple[str, str] = PAPER_POLICY,
    *,
    within_each: bool = False,
) -> pd.DataFrame:
    """For each (policy, comparator): their biopsies at one mean delay, pooled or `within_each` replicate.

    If either has only one setting, that is its own delay. Otherwise it is `delay`, or that policy's.
    """
    summarised = _within_each if within_each else _pooled
    return summarised(results, partial(_at_equal_delay, pairs=pairs, delay=delay))
