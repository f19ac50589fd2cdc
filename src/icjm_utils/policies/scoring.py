"""Policies of testing, scored on simulated patients by three yardsticks.

A policy's biopsies depend on a patient's markers until one is positive. So each patient's path is found
once, as if none were, and scored under his true risk curve. That averages over his onset and his results
exactly, where drawing them would only add noise.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.model.basis import Steps
from icjm_utils.model.data import Histories
from icjm_utils.model.parameters import CumulativeHazard, Parameters
from icjm_utils.model.simulate import draw_covariates
from icjm_utils.policies.following import Clinic, risk_at_entry, simulate_surveillance
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.prediction.forecast import true_risk
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import Rule, cheapest_schedules

# Whose biopsies are counted: everyone's; everyone's, until treatment or dropout; those who progress.
YARDSTICKS = ("everyone", "with_dropout", "progressed")
PRICES = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 40.0)  # biopsies for a year of delay
LATE_AFTER = 3.0  # years
PAPER_RULE = Rule(max_delay=1.5)
PROTOCOL_SETTING = "fixed"

type Paths = dict[tuple[str, str], np.ndarray]
type Rules = Mapping[tuple[str, str], Rule]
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
    late_after: float = LATE_AFTER
    since: float = 0.0  # the time of a negative test, from which everything is counted

    @classmethod
    def of(cls, parameters: Parameters, covariates: Steps, coefficients: np.ndarray, clinic: Clinic) -> Self:
        grid, sensitivity = clinic.grid, parameters.sensitivity(clinic.kind_in(parameters))
        competing = CumulativeHazard(parameters, 1, grid)(covariates, coefficients).reshape(len(grid), -1).T
        risk = true_risk(parameters, covariates, coefficients, grid)
        return cls(clinic, risk, np.exp(-competing) * clinic.retained(grid), sensitivity)

    @classmethod
    def of_population(cls, parameters: Parameters, clinic: Clinic, rng: np.random.Generator) -> Self:
        """Patients drawn from a fit and its cohort's covariates, on whom a fixed schedule can be tuned."""
        n = 4096 // len(parameters)
        design = parameters.design
        fixed, covariates = design.covariate_matrices(draw_covariates(design, n, rng), n)
        return cls.of(parameters, covariates, parameters.draw_coefficients(fixed, rng), clinic)

    @property
    def mean_staying(self) -> tuple[np.ndarray, np.ndarray]:
        return self.clinic.grid, self.staying.mean(axis=0)

    def given_negative(self, time: float) -> Self:
        """Given that a perfect test at this visit was negative. Leaving before then is not conditioned on."""
        by_then = self.risk[:, self.clinic.grid == time] * (time > 0)
        return replace(self, risk=((self.risk - by_then) / (1 - by_then).clip(1e-12)).clip(0), since=time)

    def at_visits(self, curves: np.ndarray | None = None) -> RiskAtVisits:
        """Of the risk, or of other curves on the grid."""
        curves = self.risk if curves is None else curves
        return RiskAtVisits.of(self.clinic.grid, curves, self.clinic.visits, self.sensitivity)

    def _squared_delay(self, paths: np.ndarray, staying: np.ndarray) -> np.ndarray:
        """Its expectation, with onsets spread evenly within each step of the grid. Shape (n, S)."""
        unfound = self.risk[:, :1] * np.ones(paths.shape[1])  # the chance of an onset that is not yet found
        waited, squared = np.zeros((2, *unfound.shape))  # that chance times its delay so far, and the total
        for step, length in enumerate(np.diff(self.clinic.grid), start=1):
            new = self.risk[:, step, None] - self.risk[:, step - 1, None]
            there = staying[:, step - 1 : step + 1].mean(axis=1, keepdims=True)
            squared += there * (2 * waited * length + (unfound + new / 3) * length**2)
            missed = 1 if step % 2 else 1 - self.sensitivity * paths[..., step // 2]
            waited = missed * (waited + (unfound + new / 2) * length)
            unfound = missed * (unfound + new)
        return squared

    def totals(self, paths: np.ndarray, yardstick: str) -> dict[str, np.ndarray]:
        """For `paths` of shape (n or 1, S, visits), means over the patients, each of shape (S,).

        `biopsies` over `counted` is the mean number after entry. `delay`, `squared` and `late` over `risk`
        are the mean delay of those who progress, its mean square, and the share in whom it passes
        `late_after`. With dropout, all run only while the patient stays.
        """
        grid, visits, risk = self.clinic.grid, self.clinic.visits, self.risk
        paths = paths & (visits > self.since)
        staying = self.staying if yardstick == "with_dropout" else np.ones_like(risk)
        counted = risk[:, -1] if yardstick == "progressed" else np.ones(len(risk))
        # Delay adds up only while he stays, so both the clock and the area under the risk are weighted.
        weighted = {"times": self.at_visits(staying).area, "area": self.at_visits(staying * risk).area}
        costs = replace(self.at_visits(), **weighted).costs(paths, staying[:, ::2])  # type: ignore[arg-type]

        # An onset is at entry, or in the middle of a step of the grid.
        onset_times, onsets = np.r_[0, (grid[1:] + grid[:-1]) / 2], np.diff(risk, prepend=0)
        deadlines = onset_times + self.late_after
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
            "squared": self._squared_delay(paths, staying),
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


def priced(policy: str, rule: Rule, prices: Iterable[float]) -> dict[tuple[str, str], Rule]:
    return {(policy, price_setting(price)): replace(rule, delay_price=price) for price in prices}


@dataclass(frozen=True)
class Trial:
    """A planner's rules, beside the best fixed schedules for a `population` at each of the `prices`."""

    planner: Forecaster
    rules: Rules
    population: Truth
    prices: Iterable[float]
    safeguards: Safeguards  # of those fixed schedules

    def _tuned(self, policy: str, truth: Truth, yardstick: str) -> Paths:
        """One schedule for all if the policy is `best_fixed`, and otherwise one from each curve."""
        together = policy == "best_fixed"
        cheapest = partial(truth.cheapest, yardstick, safeguards=self.safeguards, together=together)
        return {(policy, price_setting(price)): cheapest(price) for price in self.prices}

    def scores(self, seen: Histories, actual: Truth, fixed: Paths) -> list[dict[str, Any]]:
        """`Truth.totals` for each yardstick and policy, with the delay that was predicted at entry.

        The policies include the `fixed` ones, and as a bound the plans from each patient's true curve. A path
        that all the patients share also has its `times`.
        """
        visits, rows = actual.clinic.visits, []
        paths = simulate_surveillance(self.planner, seen, actual.clinic, list(self.rules.values()))
        forecasts = risk_at_entry(self.planner, seen, actual.clinic)
        believed = replace(self.population, risk=forecasts, staying=self.population.mean_staying[1][None])
        believed = believed.given_negative(actual.since)
        first_plans = [rule.choose(believed.at_visits()) for rule in self.rules.values()]
        for yardstick in YARDSTICKS:
            others = fixed | self._tuned("best_fixed", self.population, yardstick)
            others |= self._tuned("true_curve", actual, yardstick)
            done = [*paths, *others.values()]
            delivered = actual.totals(_stacked(done), yardstick)
            predicted = believed.totals(_stacked([*first_plans, *others.values()]), yardstick)
            for place, ((policy, setting), path) in enumerate(zip([*self.rules, *others], done, strict=True)):
                plan = delivered if policy == "true_curve" else predicted
                totals = delivered | {"predicted_delay": plan["delay"], "predicted_risk": plan["risk"]}
                row = {"yardstick": yardstick, "policy": policy, "setting": setting, "times": None}
                if path.size == len(visits):
                    row["times"] = visits[path.ravel() & (visits > 0)].tolist()
                rows.append(row | {name: float(values[place]) for name, values in totals.items()})
        return rows


def _stacked(paths: Sequence[np.ndarray]) -> np.ndarray:
    """Shape (n, paths, visits), from paths that are each patient's own or are shared."""
    return np.stack(np.broadcast_arrays(*paths), axis=1)


def _scores(result: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(result["scores"]).assign(batches=1).set_index(INDEX)


def _of_sums(sums: pd.DataFrame, statistic: Statistic) -> pd.DataFrame:
    means = {
        "mean_biopsies": sums.biopsies / sums.counted,
        "mean_delay": sums.delay / sums.risk,
        "percent_late": 100 * sums.late / sums.risk,
        "predicted_delay": sums.predicted_delay / sums.predicted_risk,
    }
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


def _at_equal_delay(means: pd.DataFrame, pairs: Sequence[tuple[str, str]], delay: str) -> pd.DataFrame:
    policies, rows = means.index.get_level_values("policy"), []
    for policy, comparator in pairs:
        single = [name for name in (policy, comparator) if sum(policies == name) == 1]
        at = means.mean_delay[[*single, delay][0]].item()
        row = {"delay": at}
        for prefix, name in (("", policy), ("comparator_", comparator)):
            read = _at_delay(means, name, at)
            row[f"{prefix}biopsies"] = float(read["mean_biopsies"])
            row[f"{prefix}percent_late"] = float(read["percent_late"])
        rows.append(row | {"percent_saved": 100 * (1 - row["biopsies"] / row["comparator_biopsies"])})
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["policy", "comparator"]))


def equal_delay_table(
    results: Scores, pairs: Sequence[tuple[str, str]], delay: str = "threshold", *, within_each: bool = False
) -> pd.DataFrame:
    """For each (policy, comparator): their biopsies at one mean delay, pooled or `within_each` replicate.

    If either has only one setting, that is its own delay. Otherwise it is that of the policy `delay`.
    """
    summarised = _within_each if within_each else _pooled
    return summarised(results, partial(_at_equal_delay, pairs=pairs, delay=delay))
